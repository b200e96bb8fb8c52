"""Outputs, studies and calibrations, on closed forms that stand in for a network."""

from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import COOLING, HEAT, exactly_solved, problem
from scipy import stats

import lightning_pmsm as pmsm
from lightning_pmsm.errors import InputError
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.outputs.emulation import _within_the_ranges, emulated
from lightning_pmsm.outputs.likelihood import Channel, Posterior
from lightning_pmsm.outputs.study import Study
from lightning_pmsm.outputs.whitening import Whitening
from lightning_pmsm.problem.sensors import sensors_in

PI = np.pi


@pytest.fixture(scope="module")
def cooling():
    outputs = {"stored": "integral(u)", "ready": "first_time(u(x=0.5) < 0.9)", "middle": "u(x=0.5, t=0.5)"}
    return exactly_solved(problem(COOLING, outputs=outputs), error=1e-5)


def height(D, a, t):
    return a * np.exp(-D * PI**2 * t)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("u(x=0.25)", lambda D, a, t: height(D, a, t) / 2**0.5),
        ("u(0.25)", lambda D, a, t: height(D, a, t) / 2**0.5),
        ("u(x=D)", lambda D, a, t: height(D, a, t) * np.sin(PI * D)),
        ("(-D*u_x)(x=0)", lambda D, a, t: -D * PI * height(D, a, t)),
        ("u_n(x=1)", lambda D, a, t: -PI * height(D, a, t)),
        ("stored", lambda D, a, t: 2 / PI * height(D, a, t)),
        ("stored_D", lambda D, a, t: -2 * PI * t * height(D, a, t)),
        ("stored/stored(t=0)", lambda D, a, t: height(D, 1, t)),
        ("integral(u, x, 0, 0.5)", lambda D, a, t: height(D, a, t) / PI),
        ("integral(s*u(s), s, 0, 1)", lambda D, a, t: height(D, a, t) / PI),
        ("integral(u(x=0.5), t, 0, t)", lambda D, a, t: (a - height(D, a, t)) / (D * PI**2)),
        ("integral(-D*u_n, x_max)", lambda D, a, t: D * PI * height(D, a, t)),
        ("integral(-D*u_n, all)", lambda D, a, t: 2 * D * PI * height(D, a, t)),
        ("integral(u > 0.2)", lambda D, a, t: 1 - 2 / PI * np.arcsin(0.2 / height(D, a, t))),
        ("integral((u - integral(u))^2)", lambda D, a, t: height(D, a, t) ** 2 * (0.5 - 4 / PI**2)),
        ("maximum(u)", height),
        ("minimum(u_x)", lambda D, a, t: -PI * height(D, a, t)),
        ("maximum(x*u)", lambda D, a, t: height(D, a, t) * 1.8197057411596531 / PI),
        ("maximum(u, x_max)", lambda D, a, t: 0 * t),
    ],
)
def test_outputs_agree_with_closed_forms(cooling, formula, expected):
    D, t = np.linspace(0.1, 0.3, 5)[:, None], np.linspace(0, 0.5, 4)
    np.testing.assert_allclose(cooling.output(formula, D=D, a=1.5, t=t), expected(D, 1.5, t) + 0 * D, atol=3e-4)


def test_a_first_time_is_the_start_a_crossing_or_never(cooling):
    found = cooling.output("ready", D=[0.3, 0.2, 0.1], a=[1.0, 1.5, 2.0])
    np.testing.assert_allclose(found, [np.log(1 / 0.9) / (0.3 * PI**2), np.log(1.5 / 0.9) / (0.2 * PI**2), np.nan])
    assert cooling.output("first_time(maximum(u) > 0.5)", D=0.2, a=1) == 0
    assert cooling.output("u(x=0.5, t=ready)", D=0.2, a=1.5) == pytest.approx(0.9)


def test_an_outputs_error_is_what_the_solutions_makes_of_it(cooling):
    assert cooling.output_error("middle", D=0.2, a=2) == pytest.approx(1e-5 * height(0.2, 2, 0.5), rel=1e-3)
    assert cooling.output_error("ready", D=0.2, a=1.5) == pytest.approx(1e-5 / (0.2 * PI**2), rel=0.01)


def test_a_thin_peak_is_found_wherever_it_has_moved():
    moving = problem(exact="u = exp(-((x - 0.1 - 1.3*t)/0.002)^2)")
    solution, t = exactly_solved(moving), np.random.default_rng(0).uniform(0, 0.5, 300)
    np.testing.assert_allclose(solution.output("integral(u)", t=t), 0.002 * PI**0.5, rtol=1e-3)
    np.testing.assert_allclose(solution.output("maximum(u)", t=t), 1, rtol=1e-5)


def test_integrals_follow_a_hole_and_an_end_that_are_ranges():
    plate = pmsm.Problem(
        domain={"x": [-1, "L"], "y": [-1, 1]},
        ranges={"L": [1, 2], "R": [0.2, 0.5]},
        without={"hole": "x^2 + y^2 < R^2"},
        equations="laplacian(u) = 4",
        boundary="u = x^2 + y^2",
        exact="u = x^2 + y^2",
    )
    solution, at = exactly_solved(plate), {"L": 1.5, "R": 0.3}
    area = 5 - PI * 0.09
    assert solution.output("integral(1)", **at) == pytest.approx(area, rel=1e-3)
    assert solution.output("integral(u_n, hole)", **at) == pytest.approx(-4 * PI * 0.09, rel=1e-3)
    assert solution.output("integral(u_n, x_max)", **at) == pytest.approx(6)
    assert solution.output("integral(u_n, all)", **at) == pytest.approx(4 * area, rel=1e-3)
    assert solution.output("minimum(u)", **at) == pytest.approx(0.09, rel=2e-3)


def test_a_narrow_peak_in_six_dimensions_has_its_mass_and_height():
    peak = problem(
        domain={"x1..x6": [-1, 1]},
        exact="u = exp(-sum((x[i] - t)^2, i, 1, 6)/0.02)",
        initial="u = 0",
        equations="u_t = 0",
    )
    solution = exactly_solved(peak)
    assert solution.output("integral(u)", t=0.3) == pytest.approx((0.02 * PI) ** 3, rel=0.01)
    assert solution.output("maximum(u)", t=0.3) == pytest.approx(1, rel=1e-3)


def test_a_terminal_problems_outputs_are_in_the_users_time():
    backward = {key: value for key, value in HEAT.items() if key != "initial"} | {"terminal": "u = 0"}
    solution = exactly_solved(problem(backward, exact="u = t*x"))
    assert solution.output("first_time(u(x=1) > 0.2)") == pytest.approx(0.2)
    assert solution.output("integral(u_t(x=1)*t, t, 0.1, 0.3)") == pytest.approx(0.04)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("u(x=1.5)", r"x = 1.5 lies outside the domain, which there is \[0, 1\]"),
        ("u(x=4*D)", "lies outside the domain"),
        ("u(x=0.5, t=2)", "t = 2 lies outside"),
        ("integral(u, x, 0, 2)", "x = 2 lies outside"),
        ("u(y=0)", "unknown coordinate 'y'"),
        ("u(x=0, x=1)", "each coordinate once"),
        ("u(1 + u)", r"u\*\(...\) for a product"),
        ("(1 + u)(2)", r"write \* between two brackets"),
        ("u_n", "a normal derivative needs a wall"),
        ("integral(u, top)", "unknown axis or wall 'top'"),
        ("integral(u, x, 0)", "write integral"),
        ("first_time(u(x=0.5))", "a condition must be a comparison"),
        ({"formula": "u(x=0)", "tolerance": -1}, "must be positive"),
        ({"tolerance": 1}, "give its formula"),
    ],
)
def test_a_faulty_output_is_refused_with_its_fix(formula, words):
    with pytest.raises(pmsm.InputError, match=f"outputs.wanted: .*{words}"):
        problem(COOLING, outputs={"wanted": formula})


def test_questions_need_the_values_of_their_variables(cooling):
    with pytest.raises(pmsm.InputError, match="depends on a, t; give a a value"):
        cooling.output("stored", D=0.2)
    with pytest.raises(pmsm.InputError, match="did you mean 'stored'"):
        cooling.output("stord")
    with pytest.raises(pmsm.InputError, match="does not depend on t"):
        cooling.output("middle", D=0.2, a=1, t=0)
    with pytest.warns(UserWarning, match=r"D = 0.5 lies outside its range \[0.1, 0.3\]"):
        cooling.output("middle", D=0.5, a=1)
    assert cooling.at(D=0.2).output("middle", a=1) == pytest.approx(height(0.2, 1, 0.5))


def test_a_study_gives_the_indices_of_ishigamis_function():
    ranges = {"p1..p3": ["-pi", "pi"]}
    formula = "u = sin(p1) + 7*sin(p2)^2 + 0.1*p3^4*sin(p1)"
    found = exactly_solved(
        pmsm.Problem(time=[0, 1], ranges=ranges, equations="u_t = 0", initial=formula, exact=formula)
    )
    study = found.study("u", t=1)
    assert (study["mean"], study["std"]) == pytest.approx((3.5, 13.8446**0.5), rel=2e-3)
    assert list(study["first"].values()) == pytest.approx([0.3139, 0.4424, 0], abs=0.01)
    assert list(study["total"].values()) == pytest.approx([0.5576, 0.4424, 0.2437], abs=0.01)


@pytest.mark.parametrize(
    ("written", "law"),
    [
        ({"normal": [20, 3]}, stats.norm(20, 3)),
        ({"loguniform": [0.01, 1]}, stats.loguniform(0.01, 1)),
        ({"lognormal": [2, 0.4]}, stats.lognorm(np.log(1.04) ** 0.5, scale=2 / 1.04**0.5)),
    ],
)
def test_a_study_draws_from_each_distribution(written, law):
    held = pmsm.Problem(time=[0, 1], ranges={"h": written}, equations="u_t = h", initial="u = 0", exact="u = h*t")
    study = exactly_solved(held).study("u", 4000, t=[0.5, 1])
    np.testing.assert_allclose([study["mean"], study["std"]], np.outer([law.mean(), law.std()], [0.5, 1]), rtol=5e-3)
    assert study["quantiles"][0.95][1] == pytest.approx(law.ppf(0.95), rel=5e-3)


def test_a_study_leaves_out_what_never_happens(cooling):
    with pytest.warns(UserWarning, match="undefined at"):
        study = cooling.study("ready", 1000, D=0.1)
    assert study["undefined"] == pytest.approx(2 - 0.9 * np.exp(0.05 * PI**2), abs=0.01)


def test_the_indices_are_those_of_the_settings_at_which_an_output_is_defined():
    shares = torch.rand(4, 64, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    shares[2:] = torch.where(torch.eye(2, dtype=torch.bool)[:, None], shares[1], shares[0])
    values, ranges = 1e3 + shares[..., 0] + 2 * shares[..., 1], problem(COOLING).ranges
    half = Study(ranges, shares[:, :32], values[:, :32].clone(), 0.0).summary()
    values[2, 32:] = torch.nan
    whole = Study(ranges, shares, values, 0.0).summary()
    assert [whole[kind] for kind in ("first", "total")] == [pytest.approx(half[kind]) for kind in ("first", "total")]
    assert np.isnan(Study(ranges, shares, values * torch.nan, 0.0).summary()["first"]["D"])
    assert Study(ranges, shares, torch.ones_like(values), 0.0).summary()["total"] == {"D": 0, "a": 0}


def test_a_single_range_causes_all_of_the_spread(cooling):
    study = cooling.study("middle", 1000, D=0.1)
    assert (study["first"]["a"], study["total"]["a"]) == pytest.approx((1, 1), abs=0.01)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda s: s.study("middle", 10**10), "settings must be at most 100,000,000, not 10000000000"),
        (lambda s: s.study("stored", 10**8, t=np.linspace(0, 0.5, 1000)), "study of .* does not fit in memory"),
        (lambda s: s.calibrate(draws=10**10), "draws must be at most"),
        (lambda s: s.calibrate(seed=2**64), "seed must be at most"),
        (lambda s: s.output("middle", D=np.full((10**6, 1), 0.2), a=np.ones(10**6)), "array of .* does not fit"),
        (lambda s: s.at(D=0.2, a=1).statistics(0.5, draws=10**30), "draws must be at most"),
        (lambda s: s.on_grid(np.int64(10**10)), "grid of .* does not fit in memory"),
    ],
)
def test_a_count_that_is_too_large_is_refused(cooling, ask, message):
    with pytest.raises(InputError, match=message):
        ask(cooling)


def logged(count=150, seed=0, noise=(0.02, 0.05)):
    t, random = np.linspace(0, 0.5, count), np.random.default_rng(seed)
    middle, flux = height(0.17, 1.4, t), -0.17 * PI * height(0.17, 1.4, t)
    return {
        "time": t,
        "TC 1 (°C)": middle + random.normal(0, noise[0], count),
        "q": flux + random.normal(0, noise[1], count),
    }


SENSORS = {"TC 1": "u(x=0.5)", "q": "(-D*u_x)(x=0)"}


@pytest.mark.slow
def test_a_calibration_agrees_with_the_posterior_on_a_grid(cooling):
    table = logged()
    Path("lab.csv").write_text(
        ",".join(table) + "\n" + "\n".join(",".join(map(str, row)) for row in zip(*table.values(), strict=True)),
        encoding="utf-8",
    )
    found = cooling.calibrate({"file": "lab.csv", "columns": SENSORS, "noise": {"q": 0.05}}, draws=400)
    D, a = np.meshgrid(np.linspace(0.16, 0.18, 101), np.linspace(1.37, 1.43, 101))
    middle = height(D[..., None], a[..., None], table["time"])
    energy = 75 * np.log(((middle - table["TC 1 (°C)"]) ** 2).sum(2))
    energy += ((-D[..., None] * PI * middle - table["q"]) ** 2).sum(2) / (2 * 0.05**2)
    weights = np.exp(energy.min() - energy) / np.exp(energy.min() - energy).sum()
    for name, values in (("D", D), ("a", a)):
        mean = (weights * values).sum()
        deviation = (weights * (values - mean) ** 2).sum() ** 0.5
        assert abs(found[name]["value"] - mean) < 0.25 * deviation
        assert found[name]["std"] == pytest.approx(deviation, rel=0.2) and len(found[name]["draws"]) == 400
    assert not found.diagnostics["doubts"] and len(found.plot().axes) == 3


@pytest.mark.parametrize(("formula", "smooth"), [("u(x=0.5)", True), ("u(x=0.5) + abs(a - 1.4)", False)])
def test_a_polynomial_stands_for_the_readings_only_where_it_is_true_to_them(cooling, formula, smooth):
    t = np.linspace(0, 0.5, 20)
    data = {"file": {"t": t, "TC": height(0.17, 1.4, t)}, "columns": {"TC": formula}, "noise": 0.02}
    (sensor,) = sensors_in(cooling.problem, data).values()
    true = Posterior(cooling.problem.ranges, {}, [Channel(sensor, cooling.measurer(formula), torch.arange(20))])
    best = torch.special.ndtri(torch.tensor([0.35, 0.4], dtype=torch.float64))
    quick = emulated(true, best, 400 * torch.eye(2, dtype=torch.float64), Random("emulation"))
    assert (quick is not true) == smooth
    for z in (best[None] + 0.05, best[None] + 2):
        torch.testing.assert_close(quick.misfits(z), true.misfits(z), atol=1e-4, rtol=0)


def test_the_solvers_error_widens_a_posterior_however_many_the_data():
    rough, t = exactly_solved(problem(COOLING), error=0.01), np.linspace(0, 0.5, 200)
    with pytest.warns(UserWarning, match="much of the deviation of a is the solver's"):
        found = rough.at(D=0.2).calibrate({"x": 0.5 + 0 * t, "t": t, "u": height(0.2, 1.5, t)}, draws=200)
    assert list(found) == ["a"] and found["a"]["std"] == pytest.approx(0.015, rel=0.25)


def test_a_calibration_doubts_data_that_the_ranges_cannot_explain(cooling):
    t = np.linspace(0, 0.5, 20)
    data = {"file": {"t": t, "TC": height(0.2, 2.5, t)}, "columns": {"TC": "u(x=0.5)"}, "noise": 0.02}
    with pytest.warns(UserWarning) as caught:
        cooling.at(D=0.2).calibrate(data, draws=100)
    assert any("pressed against an end" in str(w.message) for w in caught)
    assert any("times its noise" in str(w.message) for w in caught)


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ({"columns": {"TC 2": "u(x=0.5)"}}, "unknown column 'TC 2'"),
        ({"columns": {"q": None}}, "column q: say what it has measured"),
        ({"columns": {"q": "D*t"}}, "holds no field"),
        ({"columns": {"q": "u"}}, "depends on x, for which the table has no column"),
        ({"columns": {"q": "u(x=3)"}}, "x = 3 lies outside the domain"),
        ({"columns": SENSORS, "noise": {"TC9": 1}}, "noise: unknown column 'TC9'"),
        ({"columns": SENSORS, "noise": {"q": 0}}, "must be a positive standard deviation"),
        ({"colums": SENSORS}, "did you mean 'columns'"),
        ({}, "If each column is a sensor, say what it has measured"),
    ],
)
def test_a_column_without_a_meaning_is_refused_with_its_fix(entry, words):
    with pytest.raises(pmsm.InputError, match=words):
        problem(COOLING, data={"file": logged(), **entry})


def test_the_polynomial_is_fitted_within_its_ball_also_on_a_ridge_that_a_range_cuts_off():
    centre, to_ball = torch.tensor([0.03, 0.5]).double(), torch.tensor([[200.0, 1], [-200, 1]]).double()
    w = torch.nn.functional.normalize(Random("ball").normal(200, 2)) * Random("radii").uniform(200, 1)
    shares = _within_the_ranges(centre, w, to_ball)
    assert shares.min() >= 0 and ((shares - centre) @ to_ball).norm(dim=1).max() <= 1 and shares[:, 0].max() > 0.3


def test_whitening_maps_onto_the_ranges_with_the_volume_that_it_states():
    curvature = torch.tensor([[900.0, 880, 0], [880, 900, 5], [0, 5, 2]], dtype=torch.float64)
    whitening = Whitening.around(torch.tensor([2.0, -1.5, 0.3], dtype=torch.float64), curvature)
    w = torch.cat([3 * Random("whitening").normal(20, 3), torch.zeros(1, 3, dtype=torch.float64)])
    shares = lambda one: torch.special.ndtr(whitening(one[None])[0][0])  # noqa: E731
    nudges = 1e-5 * torch.eye(3, dtype=torch.float64)
    volumes = [torch.stack([shares(one + h) - shares(one - h) for h in nudges]).logdet() for one in w]
    assert (torch.stack(volumes) - whitening(w)[1]).std() < 1e-3
    assert whitening(1e3 * w)[0].isfinite().all()


def test_an_empty_sensor_column_gets_a_note():
    columns = {"TC1": "u(x=0.25)", "TC2": "u(x=0.5)"}
    Path("lab.csv").write_text("t,TC1,TC2\n0.1,0.6,\n0.2,0.5,\n")
    posed = problem(COOLING, data={"file": "lab.csv", "columns": columns})
    assert list(posed.sensors) == ["TC1"] and posed.notes() == ["data: the column TC2 is empty, and is left out"]
