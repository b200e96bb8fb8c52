"""Narrow features: finding them in formulas, tables and Python functions, and giving them rows, cells and nodes."""

import math

import numpy as np
import pytest
import torch
from helpers import HEAT, QUIET, SMALL, mostly_slow, problem, problem_file
from scipy.integrate import quad
from scipy.special import erf
from test_controller import measurement
from test_integrals import PLANE, values_of

import lightning_pmsm as pmsm
from lightning_pmsm.analysis.features import features_of
from lightning_pmsm.control.state import TimePiece
from lightning_pmsm.estimation.verdict import Circumstances, verdict
from lightning_pmsm.first_guess import first_guess
from lightning_pmsm.formulations import formulate
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.sampling.region import INTERIOR, Region

ROD = HEAT | {"exact": None}
PLATE = ROD | {"domain": {"x": [0, 1], "y": [0, 1]}}
BUMPS = {
    "gaussian": "exp(-(d/w)^2)",
    "lorentzian": "1/(1 + (d/w)^2)",
    "sech": "sech(d/w)^2",
    "cusp": "exp(-abs(d)/w)",
    "top hat": "(abs(d) < w)",
    "two comparisons": "(d > -w)*(d < w)",
    "tent": "max(0, 1 - abs(d)/w)",
    "two fronts": "tanh((d + w)/w) - tanh((d - w)/w)",
    "logistic": "1/(1 + exp((d - w)/w)) - 1/(1 + exp((d + w)/w))",
    "times a field": "exp(-(d/w)^2 - u)",
}


def with_source(source, base=ROD, w=1e-5, **changes):
    return problem(base, equations=f"u_t = laplacian(u) + 1 + x + ({source})/w", parameters={"w": w}, **changes)


def assert_found(made, axis, place, width):
    """All features lie at the place, and say about how wide they are."""
    found = features_of(made)
    assert found.placed and not found.unplaced
    for feature in found.placed:
        places, widths = feature.along(axis)
        assert len(places) and (places - place).abs().max() < 3 * width
        assert width / 3 < widths.min() <= widths.max() < 8 * width


@pytest.mark.parametrize("shape", BUMPS)
@pytest.mark.parametrize(("axis", "name"), [(0, "x"), (1, "t")])
def test_a_bump_of_any_shape_is_found_with_its_width(shape, axis, name):
    assert_found(with_source(BUMPS[shape], definitions={"d": f"{name} - 0.37"}), axis, 0.37, 1e-5)


@pytest.mark.parametrize(
    "source", ["exp(-10*x^2)", "tanh((x - 0.4)/w)", "(x < 0.4)", "sin(40*x)", "abs(x - 0.3)", "1/(x + 1e-30)^0.5"]
)
def test_a_swell_a_front_a_wave_and_a_pole_are_no_features(source):
    assert not features_of(with_source(source)).placed


@pytest.mark.parametrize(
    ("term", "changes"),
    [
        ("equations", {"equations": "u_t = ((1 - 0.99*b)*u_x)_x"}),
        ("initial", {"initial": "u = sin(pi*x) + b"}),
        ("boundary_y", {"boundary": {"x": "u = 0", "y": "u_n = 1 + b"}}),
    ],
)
def test_coefficients_and_data_have_features_too(term, changes):
    made = problem(PLATE, definitions={"b": "exp(-((x - 0.6)/1e-4)^2)"}, **changes)
    assert_found(made, 0, 0.6, 1e-4)
    assert {feature.term for feature in features_of(made).placed} == {term}


def test_a_flash_is_found_in_one_exponent_with_a_wide_shape():
    assert_found(with_source("exp(-((t - 0.31)/1e-6)^2 - 9*x^2)"), 1, 0.31, 1e-6)


def test_half_a_bump_against_a_wall_is_one():
    assert_found(with_source("exp(-x/w)"), 0, 0, 1e-5)


def test_a_spike_is_found_in_a_noisy_table():
    t = np.linspace(0, 0.5, 5001)
    values = np.sin(9 * t) + 0.02 * np.random.default_rng(0).normal(size=len(t))
    assert not features_of(with_source("q", definitions={"q": {"table": {"t": t, "q": values}}})).placed
    values[3000] += 2
    assert_found(with_source("q", definitions={"q": {"table": {"t": t, "q": values}}}), 1, 0.3, 1e-4)


def test_a_python_function_is_heard_out():
    def spot(x, y):
        return 1 + torch.exp(-((x - 0.2) ** 2) / 1e-10) * (abs(y - 0.7) < 1e-5)

    made = with_source("q", PLATE, definitions={"q": spot})
    assert_found(made, 0, 0.2, 1e-5)
    assert_found(made, 1, 0.7, 1e-5)


def test_rows_follow_a_moving_spot():
    made = with_source("exp(-((x - 0.2 - t)^2 + (y - 0.5 - 0.3*sin(9*t))^2)/w^2)", PLATE, w=1e-4)
    region, random = Region(made.box, made.conditions, (0.2, 0.3), features_of(made).placed), Random(0)
    x, y, t = region.onto_features(INTERIOR, region.uniform(INTERIOR, 2000, random), random).T
    on_spot = t[torch.hypot(x - 0.2 - t, y - 0.5 - 0.3 * (9 * t).sin()) < 4e-4]
    assert len(on_spot) > 200 and on_spot.histc(5, 0.2, 0.3).min() > 10 and not first_guess(made).stops


def test_each_pulse_of_a_train_gets_a_piece_of_time_also_backward():
    keys = {"initial": None, "terminal": "u = 0", "equations": "u_t + u_xx + exp(-(sin(pi*(t - 0.05)/0.2)/1e-4)^2) = 0"}
    stops = -np.array(first_guess(problem(ROD, **keys)).stops)
    np.testing.assert_allclose(stops, np.repeat([0.45, 0.25, 0.05], 2), atol=1e-4)


@pytest.mark.parametrize(
    ("source", "words"), [("exp(-(sin(2000*t)/w)^2)", "repeats more than"), ("exp(-((t - 0.3)/1e-13)^2)", "too narrow")]
)
def test_a_feature_that_cannot_be_placed_denies_convergence(source, words):
    formulation, found = formulate(with_source(source), pmsm.configure()), {"equations": 1e-9}
    perfect = [measurement(TimePiece((0, 0.5), 0), 1e-9, [], 0, residuals=found, worst={"equations": [0, 0]})]
    entry = verdict(formulation.problem, perfect, run := Circumstances({}), formulation.examiner.checks(perfect, run))
    assert not entry["converged"] and words in entry["cause"] and words in formulation.examiner.objections()[0]


@pytest.mark.parametrize(
    ("bump", "total"),
    [
        ("exp(-((s - 0.7)/1e-5)^2)", np.pi**0.5),
        ("exp(-abs(s - 0.7)/1e-5)", 2),
        ("sech((s - 0.7)/1e-5)^2", 2),
        ("1/(1 + ((s - 0.7)/1e-5)^2)", np.pi),
    ],
)
def test_an_integral_holds_a_narrow_factor(bump, total):
    values = values_of(f"integral((1 + {bump}/1e-5)*u(s), s, 0, 2)", field="x")[1]
    np.testing.assert_allclose(values, 2 + 0.7 * total, rtol=5e-5)


def test_an_integral_holds_a_small_spot_and_a_narrow_kernel():
    spot = values_of("integral(exp(-((x - 0.7)^2 + (y - 0.4)^2)/1e-8)*u)", PLANE, field="x + y")[1]
    np.testing.assert_allclose(spot, 1.1e-8 * np.pi, rtol=1e-5)
    points, smeared = values_of("integral(exp(-((x - s)/1e-4)^2)*u(s), s, 0, 2)", field="x")
    np.testing.assert_allclose(smeared, 1e-4 * np.pi**0.5 * points[:, 0], rtol=1e-5)


FOIL = {
    "domain": {"x": [0, 1]},
    "equations": "-u_xx = 1 + exp(-((x - 0.6)/1e-4)^2)/(1e-4*sqrt(pi))",
    "boundary": "u = 0",
}


@pytest.mark.parametrize("settings", [QUIET | {"method": "grid"}, SMALL], ids=["grid", "network"])
def test_a_foil_is_solved(settings):
    solution, x = pmsm.solve(problem(FOIL), tolerance=1e-3, **settings), np.linspace(0, 1, 41) ** 1.1
    true = x * (1 - x) / 2 + np.minimum(0.4 * x, 0.6 * (1 - x))
    assert solution.summary["verdict"]["converged"]
    assert np.std(solution.predict(x[:, None])[:, 0] - true) < 1e-3 * true.std()


@pytest.mark.parametrize(
    "settings", [QUIET | {"method": "grid"}, pytest.param(SMALL, marks=pytest.mark.slow)], ids=["grid", "network"]
)
def test_a_flash_on_a_far_clock_is_solved(settings):
    keys = {"time": [1e6, 1e6 + 100], "equations": "u_t = exp(-((t - 1000071)/0.01)^2)", "initial": "u = 1"}
    solution, t = pmsm.solve(problem(keys), tolerance=1e-3, **settings), np.array([0, 70, 70.99, 71, 71.02, 100])
    true = 1 + 0.005 * np.pi**0.5 * (1 + erf((t - 71) / 0.01))
    assert solution.summary["verdict"]["converged"]
    np.testing.assert_allclose(solution.predict(1e6 + t[:, None])[:, 0], true, atol=5e-5)


def test_check_lists_the_features(cli):
    assert "narrow     equations, at x = 0.6 ± 1e-04" in cli("check", problem_file(FOIL))[1]


@pytest.mark.parametrize("width", mostly_slow([1.2e-3, 4e-4], quick=0))
def test_a_spot_that_moves_over_a_block_heats_it_as_greens_function_says(width):
    """The wider one is narrow in time alone, as it passes by."""
    block = {"domain": {"x": [0, 0.03], "y": [0, 0.012], "z": [0, 0.012]}, "time": [0, 0.6], "initial": "u = 0"}
    spot = f"20*u_n = 40/(2*pi*{width}^2)*exp(-((x - 0.012 - 0.012*t)^2 + y^2)/(2*{width}^2))"
    posed = problem(block, equations="4e6*u_t = 20*laplacian(u)", boundary={"all": "u_n = 0", "z_min": spot})
    solution = pmsm.solve(posed, **QUIET)

    def heating(root):
        spread = 2 * width**2 + 2e-5 * root**2
        return 2e-5 / math.sqrt(5e-6 * math.pi) * math.exp(-((0.012 * root**2) ** 2) / spread) / (math.pi * spread)

    assert solution.summary["verdict"]["converged"]
    assert solution.predict([[0.018, 0, 0, 0.5]]).item() == pytest.approx(quad(heating, 0, 0.5**0.5)[0], rel=2e-3)
