"""The best setting of the ranges, on closed forms that stand in for a network."""

import json

import numpy as np
import pytest
import torch
from helpers import COOLING, HEAT, exactly_solved, problem

from lightning_pmsm.cli import outputs
from lightning_pmsm.errors import InputError
from lightning_pmsm.outputs.places import Places
from lightning_pmsm.results import optimum

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def _few_starts(monkeypatch):
    monkeypatch.setattr(optimum, "_STARTS", (4, 4))


def beam(metre=1.0, error=1e-6):
    """A cantilever of width b and height h under a load at its tip, with a metre as so many units of length."""
    keys = {
        "domain": {"x": [0, metre]},
        "ranges": {"b": [0.01 * metre, 0.1 * metre], "h": {"loguniform": [1e-3 * metre, metre]}},
        "parameters": {"L": metre, "c": 1e-7 * metre**2},
        "equations": "u_xx = 6*c*(L - x)/(b*h^3)",
        "boundary": {"x_min": ["u = 0", "u_x = 0"], "x_max": "free"},
        "exact": "u = c*x^2*(3*L - x)/(b*h^3)",
        "outputs": {"tip": "u(x=L)", "mass": "b*h*L"},
    }
    return exactly_solved(problem(keys), error)


@pytest.fixture(scope="module")
def cooling():
    named = {"stored": "integral(u)", "ready": "first_time(u(x=0.5) < 0.9)", "middle": "u(x=0.5, t=0.5)"}
    return exactly_solved(problem(COOLING, outputs=named, units={"middle": "K"}), error=1e-5)


@pytest.mark.parametrize("metre", [1e-6, 1.0, 1e3])
def test_the_lightest_stiff_beam_is_found_in_any_units(metre):
    solution = beam(metre)
    best = solution.optimize("mass", subject_to=[f"tip < {1e-3 * metre}", "h < 20*b", "b < 1e9"])
    b = (2e-4 / 20**3) ** 0.25 * metre
    assert best["setting"] == pytest.approx({"b": b, "h": 20 * b}, rel=1e-5)
    assert best["value"] == pytest.approx(20 * b**2 * metre, rel=1e-5) and not best["bounds"]
    stiff, slender, idle = best["constraints"].values()
    assert stiff["value"] <= stiff["limit"] and stiff["error"] == pytest.approx(1e-9 * metre, rel=0.01)
    assert [(c["active"], c["sure"]) for c in (stiff, slender, idle)] == [(True, False), (True, True), (False, True)]


def test_the_value_and_error_are_the_outputs_and_ends_are_named(cooling):
    best = cooling.optimize("stored", maximize=True, t=0.25)
    assert (best["setting"], best["bounds"]) == ({"D": 0.1, "a": 2}, {"D": "lower", "a": "upper"})
    assert best["value"] == pytest.approx(4 / np.pi * np.exp(-0.025 * np.pi**2))
    assert best["error"] == cooling.output_error("stored", t=0.25, **best["setting"]) > 0


@pytest.mark.parametrize("constraint", ["middle = 0.6", "0.6 <= middle < 0.7", "0.6 < middle and D > 0"])
def test_values_hold_ranges_and_constraints_take_several_forms(cooling, constraint):
    for best in (cooling.optimize("-D", constraint, a=1.5), cooling.at(a=1.5).optimize("-D", constraint)):
        assert best["setting"] == pytest.approx({"D": np.log(1.5 / 0.6) / (0.5 * np.pi**2)}, rel=1e-6)
        assert next(iter(best["constraints"].values()))["value"] == pytest.approx(0.6)


@pytest.mark.parametrize("seed", range(3))
def test_the_deepest_of_many_minima_is_found(cooling, seed):
    D, a = np.random.default_rng(seed).uniform([0.1, 1], [0.3, 2]).tolist()
    p, q = f"(40*(D - {D}))", f"(8*(a - {a}))"
    best = cooling.optimize(f"{p}^2 + {q}^2 - 10*cos(2*pi*{p}) - 10*cos(2*pi*{q})")  # Rastrigin's function
    assert best["setting"] == pytest.approx({"D": D, "a": a}, rel=1e-4)


def test_a_kink_a_small_island_and_an_undefined_part_are_no_obstacle(cooling):
    kink = cooling.optimize("max(abs(a - 1.3), 5*abs(D - 0.17)) + middle/100")
    assert kink["setting"] == pytest.approx({"D": 0.17, "a": 1.3}, abs=1e-3)
    island = cooling.optimize("a", "min((a - 1.2)^2 + 25*(D - 0.2)^2 - 1e-6, 1.8 - a) < 0")
    assert island["value"] == pytest.approx(1.199, abs=1e-5)
    edge = cooling.optimize("a + 1e-3*sqrt(a - 1.2)", D=0.2)
    assert edge["value"] == pytest.approx(1.2, abs=1e-5) and 0.15 < edge["undefined"] < 0.25


def test_a_constraints_error_widens_the_intervals_to_both_sides():
    best = beam(error=3e-2).optimize("mass", "tip < 1e-3", b=0.025)
    assert best["intervals"]["h"] == pytest.approx([0.2 / 1.03 ** (1 / 3), 0.2 / 0.97 ** (1 / 3)], rel=1e-4)


def test_the_intervals_are_where_the_output_is_within_its_error():
    solution = exactly_solved(problem(COOLING), error=1e-3)
    best = solution.optimize("u(x=0.5, t=0)/a + 1000*(D - 0.2)^2 + 10*(a - 1.4)^2")
    assert best["intervals"]["D"] == pytest.approx([0.199, 0.201], abs=2e-5)
    assert best["intervals"]["a"] == pytest.approx([1.39, 1.41], abs=2e-4)


def test_a_valley_a_rival_and_an_unknown_error_are_doubts(cooling):
    with pytest.warns(UserWarning, match="flat"):
        valley = cooling.optimize("middle", "middle > 0.7")
    assert valley["intervals"]["a"] == pytest.approx([0.7 * np.exp(0.05 * np.pi**2), 2], abs=0.01)
    with pytest.warns(UserWarning, match="another setting is as good"):
        cooling.optimize("middle/a + ((a - 1.2)*(a - 1.8))^2", D=0.2)
    unknown = exactly_solved(problem(COOLING))
    unknown.finished = False
    with pytest.warns(UserWarning, match="not known"):
        assert unknown.optimize("u(x=0.5, t=0.5)")["error"] == np.inf


def test_constraints_that_no_setting_meets(cooling):
    most = 2 * np.exp(-0.05 * np.pi**2)
    with pytest.raises(InputError, match=rf"nearest is D = 0.1, a = 2, where middle is {most:.6g}.* by {2 - most:.3g}"):
        cooling.optimize("a", ["middle > 2", "D < 1"])
    with pytest.warns(UserWarning, match="only within their errors"):
        best = cooling.optimize("a", f"middle > {most + 5e-6}")
    assert best["setting"] == pytest.approx({"D": 0.1, "a": 2}, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("midle", {}, "did you mean 'middle'"),
        ("middle", {"subject_to": ["storde < 1"]}, "subject_to 'storde < 1'.*did you mean 'stored'"),
        ("stored", {}, r"varies with t.*give t a value, or write maximum\(stored, t\)"),
        ("middle", {"subject_to": "u < 1"}, "varies with x, t"),
        ("middle", {"subject_to": "stored"}, "is no constraint"),
        ("middle", {"subject_to": "a < 1.2 or a > 1.8"}, "is no constraint"),
        ("middle", {"subject_to": {"a": 2}}, "list of comparisons"),
        ("middle", {"D": 0.2, "a": 1}, "every range has been given a value"),
        ("middle", {"D": 5}, "not known there"),
        ("middle", {"D": [0.1, 0.2]}, "one value"),
        ("middle", {"t": 0.1}, "no formula depends on t"),
        ("middle", {"maximise": True}, "unknown range or variable"),
        ("middle", {"maximize": "stored"}, "True or False"),
        ("sqrt(-a)", {}, "undefined at all"),
    ],
)
def test_bad_input_gets_the_fix(cooling, name, options, message):
    with pytest.raises(InputError, match=message):
        cooling.optimize(name, **options)


def test_a_mass_counts_as_work_and_a_maximum_follows_a_curved_wall():
    """The search would else scan thousands of integrals, and lean on a maximum that falls short."""
    keys = {"domain": {"x": [-1, 1], "y": [-1, 1]}, "ranges": {"R": [0.2, 0.5]}, "without": {"hole": "x^2 + y^2 < R^2"}}
    dipole, radii = "u = (x + 2*y)/(x^2 + y^2)", np.linspace(0.2, 0.5, 5)
    plate = exactly_solved(problem(keys, equations="laplacian(u) = 0", boundary=dipole, exact=dipole))
    np.testing.assert_allclose(plate.output("maximum(u)", R=radii), 5**0.5 / radii, rtol=1e-5)
    assert plate.measurer("integral(1, x_min)").cost(Places(5, {"R": torch.from_numpy(radii)})) > 100


def test_a_problem_without_ranges_is_refused():
    with pytest.raises(InputError, match="has no ranges"):
        exactly_solved(problem(HEAT)).optimize("u(x=0.5, t=0.5)")


def test_the_command(cli, cooling, monkeypatch):
    monkeypatch.setattr(outputs, "loaded", lambda _: cooling)
    words = ["optimize", "run", "middle", "a=1.5", "--maximize", "--subject-to", "middle < 0.6", "D > 0"]
    code, text, _ = cli(*words)
    assert code == 0 and "middle (K) = 0.6" in text and "only within its error" in text
    assert json.loads(cli(*words, "--json")[1])["setting"]["D"] == pytest.approx(np.log(2.5) / (0.5 * np.pi**2))
    assert "put --subject-to before it" in cli("optimize", "run", "middle", "a < 2")[2]
