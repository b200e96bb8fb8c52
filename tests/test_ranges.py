"""Problems with ranges: reading them, solving them, and all that is asked of the solution."""

import io
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import COOLING, QUIET, SMALL, assert_same_run, kill_at, problem, problem_file, settings_words
from scipy import stats

import lightning_pmsm as pmsm
from lightning_pmsm.first_guess import first_guess
from lightning_pmsm.formulations import formulate
from lightning_pmsm.geometry.portable import from_text
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.results.folder import RunFolder
from lightning_pmsm.sampling.region import INTERIOR, Region

PI = np.pi
OUTPUTS = {"stored": "integral(u)", "middle": "u(x=0.5, t=0.5)", "single": "u(x=0.5, t=0.25, D=0.2, a=1)"}


@pytest.fixture(scope="module")
def family(tmp_path_factory):
    cooling = problem(COOLING, outputs=OUTPUTS, definitions={"vega": "u_D"})
    folder = tmp_path_factory.mktemp("family") / "run"
    return pmsm.load(pmsm.solve(cooling, run_dir=folder, tolerance=1e-3, **SMALL | {"figures": True}).run_dir)


def anywhere(solution, n=2000):
    axes = solution.problem.box.axes
    return np.random.default_rng(0).uniform([a.lower for a in axes], [a.upper for a in axes], (n, len(axes)))


def relative(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true - true.mean())


def test_a_range_is_a_column_but_no_axis_of_space():
    plate = problem(
        COOLING, domain={"x": [0, 1], "y": [0, 1]}, ranges={"c1..c2": [1, 2], "n": [1, 2]}, parameters={"u_c1": 3},
        equations="u_t = laplacian(c1*c2*u) + u_c1", initial="u = 0", boundary="u_n = n", exact=None,
    )  # fmt: skip
    assert plate.coordinates == ("x", "y", "c1", "c2", "n", "t")
    lines = plate.describe()
    assert "-c1*c2*u_xx - c1*c2*u_yy + u_t - 3 = 0" in lines and "on x_min, x_max, y_min, y_max\n" in f"{lines}\n"
    assert "-n + n_x*u_x + n_y*u_y = 0" in lines


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"ranges": {"D": [0.3, 0.1], "a": [1, 2]}}, r"ranges.D: the range is reversed; write \[0.1, 0.3\]"),
        ({"ranges": {"D": [0.1, 0.1], "a": [1, 2]}}, "the range is empty.*put D: 0.1 under parameters"),
        ({"ranges": {"D": 0.1, "a": [1, 2]}}, "A single value goes under parameters"),
        ({"ranges": {"D": {"gauss": [1, 2]}, "a": [1, 2]}}, "unknown distribution 'gauss'"),
        ({"ranges": {"D": {"normal": [1, -2]}, "a": [1, 2]}}, "a positive deviation"),
        ({"ranges": {"D": {"loguniform": [-2, 0]}, "a": [1, 2]}}, "not of its logarithm"),
        ({"ranges": {"c1..c21": [0, 1]}}, "limit of 20"),
        ({"ranges": {"x": [0, 1]}}, "'x' is already a coordinate"),
        ({"ranges": {"a": [1, 2]}, "parameters": {"D": [0.5, 2]}}, r"write ranges: \{D: \[0.5, 2\]\}"),
        ({"parameters": {"D": 1}}, "D is under parameters too"),
        ({"parameters": {"rate": "D*a"}}, "D is a range. A formula of ranges goes under definitions"),
        ({"time": [0, "a"]}, "a is a range"),
        ({"equations": "u_t = D*u_xx + u_D"}, "would couple its settings"),
        ({"domain": {"x": [1.5, "a"]}}, "empty, reversed or not finite at a = 1"),
        (
            {"domain": {"x": [0, "a"]}, "boundary": {"x": "periodic"}},
            "a periodic axis cannot have a range or a field in its ends",
        ),
        ({"domain": {"x": [0, "a"]}, "boundary": {"x_min": "u = 0"}}, "the face x_max has no condition"),
        ({"domain": {"x": [0, "a"]}, "outputs": {"far": "u(x=1.5)"}}, "x = 1.5 lies outside the domain"),
    ],
)
def test_a_faulty_range_is_refused_with_its_fix(changes, words):
    with pytest.raises(pmsm.InputError, match=words):
        problem(COOLING, **changes)


def test_a_normal_range_that_is_clearly_positive_stays_so():
    (narrow, wide) = problem(COOLING, ranges={"D": {"normal": [1, 0.3]}, "a": {"normal": [1, 1]}}).ranges
    assert (narrow.lower, wide.lower) == pytest.approx((0.1, -3))


def test_the_width_of_an_onset_follows_the_ranges():
    ranges = {"D": [0.001, 0.1], "R": [1, 3], "k": [0, 1]}
    column = problem(COOLING, ranges=ranges, equations="R*u_t = D*u_xx - k*u", initial="u = 1", exact=None)
    onset = first_guess(column).onsets.onsets[0]
    points = torch.tensor([[0, 0.002, 1, 0.1, 0], [0, 0.08, 2.5, 0.9, 0]], dtype=torch.float64)
    np.testing.assert_allclose(onset.rate * from_text((onset.factor,), 4)(points)[:, 0], [0.008, 0.128], rtol=0.1)


def inputs_at(family, *points):
    """The values (points, inputs) of the formulas that the first network gets."""
    formulas = first_guess(family).inputs(family.box, family.span, True, True).formulas
    operator = from_text(tuple(formula.text for formula in formulas), family.box.dimension)
    return operator(torch.tensor(points, dtype=torch.float64)).numpy()


def has_column(inputs, wanted):
    """Whether some input is a multiple of these values."""
    lengths = np.linalg.norm(inputs, axis=0) * np.linalg.norm(wanted)
    return (abs(wanted @ inputs) > (1 - 1e-5) * lengths).any()


def test_an_input_follows_a_front_at_the_speed_that_ranges_give_it():
    column = problem(
        COOLING, ranges={"v": [0.5, 1.5], "R": [1, 3]}, equations="R*u_t + v*u_x = u_xx/1000", initial="u = 0",
        boundary={"x_min": "u = 1", "x_max": "u_x = 0"}, exact=None,
    )  # fmt: skip
    points = [[v * t / R + gap, v, R, t] for v, R, t in ((1.4, 1.1, 0.4), (0.6, 2.5, 0.5)) for gap in (-0.1, 0, 0.1)]
    assert (abs(abs(inputs_at(column, *points).T) - [1, 0, 1] * 2).max(1) < 0.05).any()


def test_inputs_run_along_and_across_the_path_of_a_source():
    plate = problem(
        COOLING, domain={"x": [-1, 1], "y": [-1, 1]}, ranges={"angle": [0, 1.5], "w": [0.05, 0.1]}, initial="u = 0",
        equations="u_t = laplacian(u)/100 + exp(-((x - t*cos(angle))^2 + (y - t*sin(angle))^2)/w^2)", exact=None,
    )  # fmt: skip
    x, y, angle, w, t = (points := np.random.default_rng(0).uniform(0.05, 0.5, (20, 5))).T
    inputs = inputs_at(plate, *points.tolist())
    assert has_column(inputs, (x * np.cos(angle) + y * np.sin(angle) - t) / w)
    assert has_column(inputs, (x * np.sin(angle) - y * np.cos(angle)) / w)


def test_an_input_has_the_slope_that_a_flux_makes_in_a_layer():
    wall = problem(
        COOLING,
        ranges={"k": [0.02, 0.2]},
        equations="u_t = (where(x < 0.5, 1, k)*u_x)_x",
        exact=None,
        initial="u = sin(pi*x)",
    )
    x, k, _ = (points := np.random.default_rng(0).uniform([0, 0.02, 0], [1, 0.2, 0.5], (20, 3))).T
    assert has_column(inputs_at(wall, *points.tolist()), np.maximum(x - 0.5, 0) / k)


def test_rows_crowd_toward_the_ends_of_the_ranges_alone():
    cooling = problem(COOLING)
    region = Region(cooling.box, cooling.conditions, cooling.span)
    even = cooling.box.points(4000, cooling.span, Random("even"))
    crowded = region.toward_extreme_settings(INTERIOR, even)
    torch.testing.assert_close(crowded[:, [0, 3]], even[:, [0, 3]])
    assert stats.kstest(crowded[:, 2], stats.arcsine(1, 1).cdf).statistic < 0.03


def test_one_solve_covers_the_ranges_with_their_sensitivities(family):
    x, D, a, t = (points := anywhere(family)).T
    true, verdict = a * np.exp(-D * PI**2 * t) * np.sin(PI * x), family.summary["verdict"]
    error = relative(family.predict(points)[:, 0], true)
    assert verdict["converged"] and verdict["error_estimate"] / 3 < error < 3 * verdict["error_estimate"]
    assert relative(family.derivatives(points, "u_D")[:, 0], -(PI**2) * t * true) < 0.01
    assert list(verdict["worst_setting"]) == ["D", "a"] and verdict["worst_setting_error"] > verdict["error_estimate"]


def test_outputs_have_errors_of_the_right_size(family):
    _, D, a, t = anywhere(family, 200).T
    true = 2 / PI * a * np.exp(-D * PI**2 * t)
    errors = family.output("stored", D=D, a=a, t=t) - true, family.output_error("stored", D=D, a=a, t=t)
    assert 1 / 3 < np.linalg.norm(errors[0]) / np.linalg.norm(errors[1]) < 3
    single = family.summary["outputs"]["single"]
    assert abs(single["value"] - np.exp(-0.05 * PI**2)) < 4 * single["error"] < 4e-3
    assert family.summary["outputs"]["stored"]["variables"] == ["D", "a", "t"]
    assert (family.run_dir / "figures" / "outputs.png").is_file()


def test_a_solution_at_a_setting_is_one_without_those_ranges(family):
    one, z = family.at(a=1.5).at(D=0.2), np.array([[0.3, 0.1], [0.6, 0.4]])
    whole = np.insert(z, [1, 1], [0.2, 1.5], 1)
    assert one.problem.coordinates == ("x", "t") and one.problem.parameters == {"a": 1.5, "D": 0.2}
    names = ["u", "u_xt", "vega", "D*u_x"]
    np.testing.assert_allclose(one.derivatives(z, names), family.derivatives(whole, names))
    np.testing.assert_allclose(one.residual(z), family.residual(whole), atol=1e-12)
    np.testing.assert_allclose(one.network(torch.from_numpy(z)), family.predict(whole))
    assert one.statistics(0.5, draws=4096).mass.value == pytest.approx(one.output("stored", t=0.5), rel=5e-3)
    assert one.on_grid(5).u.shape == (5, 5) and "at a = 1.5, D = 0.2" in one.plot(field="vega").get_suptitle()
    with pytest.raises(pmsm.InputError, match="give every range a value first"):
        family.statistics(0.5)


def test_a_setting_outside_the_ranges_gets_a_warning(family):
    for ask in (lambda: family.at(D=0.4), lambda: family.predict([[0.5, 0.4, 1.5, 0.1]])):
        with pytest.warns(UserWarning, match=r"D = 0.4 lies outside its range \[0.1, 0.3\]") as caught:
            ask()
        assert len(caught) == 1


def test_sliders_redraw_the_picture(family):
    *sliders, picture = family.explore().children
    assert [slider.description for slider in sliders] == ["t", "D", "a"]
    before, sliders[1].value = bytes(picture.value), 0.3
    assert before.startswith(b"\x89PNG") and bytes(picture.value) != before


def test_the_commands_for_outputs(family, cli):
    run = family.run_dir
    code, out, _ = cli("output", run, "stored", "D=0.2", "a=1", "t=0:0.5:3")
    table = np.genfromtxt(io.StringIO(out), delimiter=",", names=True)
    assert code == 0 and table.dtype.names == ("D", "a", "t", "stored", "error")
    np.testing.assert_allclose(table["stored"], 2 / PI * np.exp(-0.2 * PI**2 * table["t"]), atol=2e-3)
    assert "output     single = 0.61" in cli("output", run)[1]
    assert cli("output", run, "single")[1].startswith("single,error\n0.61")
    study = json.loads(cli("study", run, "middle", "--settings", 1000, "--json", "-o", "study.png")[1])
    assert study["mean"] == pytest.approx(
        1.5 * (np.exp(-0.05 * PI**2) - np.exp(-0.15 * PI**2)) / (0.1 * PI**2), rel=2e-3
    )
    assert Path("study.png").is_file() and "exists" in cli("study", run, "middle", "-o", "study.png")[2]
    assert "give t a value" in cli("study", run, "stored")[2]
    assert cli("predict", run, "--grid", 2, "--at", "D=0.2", "a=1")[1].startswith("x,t,u\n")


def test_calibrating_from_the_command_line(family, cli):
    t = np.linspace(0, 0.5, 20)
    noisy = 1.4 * np.exp(-0.17 * PI**2 * t) + np.random.default_rng(0).normal(0, 0.02, 20)
    np.savetxt("lab.csv", np.c_[t, noisy], delimiter=",", header="elapsed,TC1", comments="")
    Path("lab.yaml").write_text('data: {file: lab.csv, columns: {elapsed: t, TC1: "u(x=0.5)"}}')
    code, out, _ = cli("calibrate", family.run_dir, "lab.yaml", "--draws", 100, "--json", "--save-draws", "draws.csv")
    found = json.loads(out)
    assert (
        code == 0
        and Path(found["figure"]).is_file()
        and np.loadtxt("draws.csv", delimiter=",", skiprows=1).shape == (100, 2)
    )
    assert all(
        abs(found["ranges"][name]["value"] - true) < 3 * found["ranges"][name]["std"] < 0.05
        for name, true in (("D", 0.17), ("a", 1.4))
    )


def test_a_steady_problem_whose_end_and_layer_are_ranges():
    wall = pmsm.Problem(
        domain={"x": [0, "L"]}, ranges={"L": [1, 2], "d": [0.3, 0.7]}, equations="(where(x < d, 1, 3)*u_x)_x = 0",
        boundary={"x_min": "u = 0", "x_max": "u = 1"}, outputs={"flux": "integral(3*u_n, x_max)"},
    )  # fmt: skip
    solution, L, d = pmsm.solve(wall, tolerance=3e-3, **SMALL), np.linspace(1, 2, 5)[:, None], np.linspace(0.3, 0.7, 5)
    np.testing.assert_allclose(solution.output("flux", L=L, d=d), 1 / (d + (L - d) / 3), rtol=0.02)
    assert solution.at(L=1.2, d=0.5).on_grid(3).x.values.tolist() == [0, 0.6, 1.2]


def test_only_a_linear_family_goes_without_rounds():
    nonlinear = problem(COOLING, equations="u_t = D*u_xx - u^3", exact=None)
    cases = [(problem(COOLING), {}), (nonlinear, {}), (problem(COOLING), {"method": "wr_pmsm"})]
    labels = [formulate(posed, pmsm.configure(**settings)).label for posed, settings in cases]
    assert labels == [{"span": "at_once"}, {}, {}]


def test_the_integral_of_a_medium_is_an_input():
    medium = problem(COOLING, equations="u_t = D*u_xx + (1 + a*sin(2*x) + D*cos(3*x))*u^2", exact=None)
    texts = tuple(formula.text for formula in first_guess(medium).inputs(medium.box, medium.span, True, True).formulas)
    x, D, a, _ = (points := medium.box.points(50, medium.span, Random())).T
    inputs = from_text(texts, 3)(points)
    total = -a * (2 * x).cos() / 2 + D * (3 * x).sin() / 3
    assert (inputs + total[:, None]).std(0).min() < 1e-12


TIGHT = problem(outputs={"edge": {"formula": "u_x(x=0, t=0.5)", "tolerance": 2e-5}}, exact=None)


@pytest.mark.parametrize("pilot", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_run_aims_at_an_outputs_tolerance(pilot):
    summary = pmsm.solve(TIGHT, tolerance=1e-2, **SMALL | {"pilot": pilot}).summary
    edge = summary["outputs"]["edge"]
    assert summary["verdict"]["converged"] and edge["error"] <= 2e-5
    assert abs(edge["value"] - PI * np.exp(-0.05 * PI**2)) < 6e-5


def test_an_output_above_its_tolerance_denies_convergence():
    verdict = pmsm.solve(
        TIGHT.replace(outputs={"edge": {"formula": "u_x(0, 0.5)", "tolerance": 1e-12}}),
        tolerance=1e-2,
        **SMALL | {"budget.work": 15},
    ).summary["verdict"]
    assert not verdict["converged"] and "the output edge" in verdict["cause"] and verdict["trusted_until"] == 0.5


@pytest.mark.slow
def test_a_run_that_is_killed_on_its_way_to_an_outputs_tolerance_resumes():
    path, settings = problem_file(TIGHT.to_dict()), SMALL | {"tolerance": 1e-2}
    whole = pmsm.solve(path, run_dir="whole", **settings)
    last = int(float(RunFolder(whole.run_dir).read_metrics()[-1]["phase"]))
    kill_at(f"{last - 2}.1", ["train", path, *settings_words(settings), "checkpoint_seconds=1e-9", "run_dir=killed"])
    pmsm.resume("killed")
    assert_same_run("killed", whole)


@pytest.mark.slow
def test_a_grids_outputs_have_errors_too():
    edge = pmsm.load(pmsm.solve(TIGHT, method="grid", **QUIET).run_dir).summary["outputs"]["edge"]
    assert 0.1 < abs(edge["value"] - PI * np.exp(-0.05 * PI**2)) / edge["error"] < 3


@pytest.mark.slow
def test_an_ode_whose_input_stops_at_a_range():
    dose = pmsm.Problem(
        time=[0, 2],
        ranges={"k": {"loguniform": [0.5, 3]}, "stop": [0.5, 1.5]},
        equations="u_t = (t < stop) - k*u",
        initial="u = 0",
    )
    solution = pmsm.solve(dose, **QUIET | {"figures": True})
    k, stop, t = (points := anywhere(solution)).T
    assert relative(solution.predict(points)[:, 0], (np.exp(-k * np.maximum(t - stop, 0)) - np.exp(-k * t)) / k) < 1e-3


@pytest.mark.slow
def test_a_floating_field_has_the_mean_zero_at_every_setting():
    rod = pmsm.Problem(
        domain={"x": [0, 1]}, ranges={"a": [1, 3]}, equations="u_xx = a^2*exp(a*x)", boundary="u_x = a*exp(a*x)"
    )
    x, a = (points := anywhere(solution := pmsm.solve(rod, **QUIET))).T
    assert relative(solution.predict(points)[:, 0], np.exp(a * x) - np.expm1(a) / a) < 1e-3
    assert solution.summary["verdict"]["converged"]


@pytest.mark.slow
def test_a_family_is_extended_refined_and_exported(family, cli):
    longer = pmsm.resume(family.run_dir, until=0.8, run_dir="longer")
    finer = pmsm.resume(family.run_dir, tolerance=family.summary["verdict"]["error_estimate"] / 4, run_dir="finer")
    assert (
        longer.summary["over_variation"] < 2e-3 and finer.summary["over_variation"] < family.summary["over_variation"]
    )
    assert longer.output_error("stored", D=0.2, a=1, t=0.7) < 2e-3
    for words in (["-o", "whole.onnx"], ["-o", "one.onnx", "--at", "D=0.2"], ["-o", "one.pvd", "--frames", 2]):
        assert cli("export", family.run_dir, *words)[0] == 0
