"""Real solves of problems with interfaces, sudden data, shocks and terminal data, against closed forms."""

import io
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import onnxruntime
import pytest
import torch
from helpers import (
    CONTROLLED,
    TINY,
    assert_same_run,
    kill_at,
    points_in,
    problem,
    problem_file,
    settings_words,
)
from scipy.special import erf, erfc

import lightning_pmsm as pmsm
from lightning_pmsm.results.folder import RunFolder

SMALL = CONTROLLED | {"network.width": 8, "network.depth": 3, "budget.rows": 300, "budget.condition_rows": 60}
SMALL |= {"network.first_width": 7}


def error(solution, true, norm=2):
    """Over the variation, of a function of the coordinates."""
    z = points_in(solution.problem, 5000).numpy()
    values = true(*z.T)
    return np.linalg.norm(solution.predict(z)[:, 0] - values, norm) / np.linalg.norm(values - values.mean(), norm)


@pytest.mark.slow
def test_the_steady_temperature_between_conductors_a_thousand_times_apart():
    layers = problem(
        time=[0, 3],
        time_step=None,
        equations="u_t = (where(x < 0.4, 1000, 1)*u_x)_x",
        initial="u = 1 - max((x - 0.4)/0.6, 0)^2",
        boundary={"x_min": "u = 1", "x_max": "u = 0"},
        exact=None,
    )
    solution, flux = pmsm.solve(layers, **SMALL), 1 / (0.4 / 1000 + 0.6)
    assert 1 - solution.predict([[0.4, 3]])[0, 0] == pytest.approx(0.4 * flux / 1000, rel=0.05)
    slopes = solution.derivatives([[0.39, 3], [0.41, 3]], ["u_x"])[:, 0]
    np.testing.assert_allclose(slopes, [-flux / 1000, -flux], rtol=0.05)


@pytest.mark.slow
def test_a_round_inclusion_in_a_uniform_gradient():
    """Maxwell's solution, for a disc that conducts ten times as well, growing with time."""

    def true(x, y, t):
        return (1 + t) * x * (1 - 9 / 11 * np.minimum(0.25 / (x**2 + y**2), 1))

    disc = problem(
        domain={"x": [-1, 1], "y": [-1, 1]},
        definitions={"r2": "x^2 + y^2", "f": "x*where(r2 < 0.25, 2/11, 1 - 9/44/r2)"},
        equations="u_t = div(where(r2 < 0.25, 10, 1)*grad(u)) + f",
        initial="u = f",
        boundary={"all": "u = (1 + t)*f"},
        exact=None,
    )
    solution = pmsm.solve(disc, **SMALL)
    assert error(solution, true) < 1e-3 and solution.summary["verdict"]["converged"]


SWITCHED = {
    "name": "switched",
    "domain": {"x": [0, 4]},
    "time": [0, 0.25],
    "equations": "u_t = u_xx",
    "initial": "u = 0",
    "boundary": {"x_min": "u = (t < 0.1)", "x_max": "u = 0"},
}


@pytest.fixture(scope="module")
def switched(tmp_path_factory):
    return pmsm.solve(problem(SWITCHED), run_dir=tmp_path_factory.mktemp("switched") / "run", **SMALL)


def test_a_wall_that_is_switched_on_and_off(switched):
    def true(x, t):
        return erfc(x / np.sqrt(4 * t)) - erfc(x / np.sqrt(4 * np.maximum(t - 0.1, 1e-300)))

    assert error(switched, true) < 1e-3 and switched.summary["verdict"]["converged"]
    assert np.isclose(switched.network.handovers, 0.1).any()


@pytest.mark.slow
def test_a_run_with_jumps_is_killed_and_resumed(switched):
    phase = int(RunFolder(switched.run_dir).read_metrics()[-3]["phase"])
    words = ["train", problem_file(SWITCHED), "run_dir=r", *settings_words(SMALL)]
    kill_at(f"{phase - 1}.1", words)
    pmsm.resume("r")
    assert_same_run("r", switched)


def riemann(left, right, flux="u^2/2", **settings):
    made = problem(
        domain={"x": [-1, 1]},
        equations=f"u_t + ({flux})_x = 0",
        initial=f"u = where(x < -0.2, {left}, {right})",
        boundary={"x_min": f"u = {left}", "x_max": f"u = {right}"},
        time_step=None,
        exact=None,
    )
    return pmsm.solve(made, **SMALL | {"tolerance": 1e-2} | settings)


@pytest.mark.parametrize(("flux", "speed"), [("u^3/3", 1.75), ("u^2/2", 1.25)])
@pytest.mark.slow
def test_a_shock_has_rankine_and_hugoniots_speed_and_the_samples_ride_it(flux, speed):
    solution, x = riemann(2, 0.5, flux), np.linspace(-1, 1, 2001)
    front = x[np.abs(solution.predict(np.column_stack([x, 0.5 + 0 * x]))[:, 0] - 1.25).argmin()]
    assert (front + 0.2) / 0.5 == pytest.approx(speed, rel=0.02)
    assert np.mean(np.abs(RunFolder(solution.run_dir).read_samples(1)[1][-1] - front) < 0.1) > 0.85
    verdict, true = solution.summary["verdict"], error(solution, lambda x, t: 0.5 + 1.5 * (x + 0.2 < speed * t), 1)
    assert verdict["norm"] == "L1" and verdict["viscosity"] > 0 and verdict["smoothing_error"] > 0
    assert 1 / 3 < verdict["error_estimate"] / true < 3


@pytest.mark.slow
def test_a_step_opens_into_a_fan_and_does_not_stand():
    solution = riemann(-1, 1)
    assert error(solution, lambda x, t: np.clip((x + 0.2) / t, -1, 1), 1) < 1e-2
    assert solution.summary["verdict"]["converged"]


@pytest.mark.slow
def test_a_run_is_resumed_while_its_second_piece_is_sharpened():
    settings = {"network.pieces": 2, "tolerance": 3e-2}
    whole = riemann(2, 0.5, run_dir="whole", **settings)
    assert (
        len(whole.measured) == 2
        and whole.measured[1].smoothing["viscosity"] < whole.formulation.smoothing.sizes["viscosity"]
    )
    last_phase = int(RunFolder(whole.run_dir).read_metrics()[-1]["phase"])
    stopped = riemann(2, 0.5, run_dir="r", trainer={"max_epochs": last_phase - 2}, **settings)
    assert stopped.measured[1].smoothing["viscosity"] > whole.measured[1].smoothing["viscosity"]
    pmsm.resume("r")
    assert_same_run("r", whole)


@pytest.mark.parametrize(
    ("momentum", "settings", "cause"),
    [
        ("(h*u)_t + (h*u^2 + h^2/2)_x = 0", TINY, "only error control adds the viscosity"),
        ("u_t + u*u_x + (1 + u^2)*h_x = 0", SMALL | {"budget.work": 1}, "not conservation laws"),
    ],
)
def test_a_shock_that_cannot_be_right_is_never_called_converged(momentum, settings, cause):
    dam = problem(
        fields=["h", "u"],
        equations=["h_t + (h*u)_x = 0", momentum],
        initial=["h = 2 - step(x - 0.5)", "u = 0"],
        boundary={"x": "u = 0"},
        exact=None,
    )
    verdict = pmsm.solve(dam, **settings | {"tolerance": 0.5}).summary["verdict"]
    assert not verdict["converged"] and cause in verdict["cause"]


TERMINAL = {
    "name": "terminal",
    "domain": {"x": [-3, 3]},
    "time": [1, 2],
    "equations": "V_t + V_xx/8 = 0",
    "fields": ["V"],
    "terminal": "V = abs(x)",
    "boundary": {"x": "V = 3"},
}


def rounded_kink(x, t):
    width = np.sqrt((2 - t) / 2)
    return x * erf(x / width) + width / np.sqrt(np.pi) * np.exp(-((x / width) ** 2))


@pytest.fixture(scope="module")
def terminal(tmp_path_factory):
    return pmsm.solve(problem(TERMINAL), run_dir=tmp_path_factory.mktemp("terminal") / "run", **SMALL)


def test_a_terminal_problem_is_predicted_and_judged_in_the_users_time(cli, terminal):
    assert error(pmsm.load(terminal.run_dir), rounded_kink) < 1e-3
    out = cli("predict", terminal.run_dir, "--grid", "x=0", "t=1.5", "--derivatives", "V_t", "--residual")[1]
    row = np.genfromtxt(io.StringIO(out), delimiter=",", names=True)
    assert row["t"] == 1.5 and abs(row["residual"]) < 3e-3
    assert row["V_t"] == pytest.approx(-0.5 / np.sqrt(np.pi), rel=1e-2)
    verdict, (t, _) = terminal.summary["verdict"], RunFolder(terminal.run_dir).read_samples(1)
    assert verdict["converged"] and verdict["trusted_until"] == 1 and 1 <= verdict["worst_point"]["t"] <= 2
    assert (verdict["by_time"][0]["from"], verdict["by_time"][-1]["to"]) == (t[0], t[-1]) == (1, 2)


@pytest.mark.slow
def test_a_terminal_problem_is_plotted_and_exported(cli, terminal):
    assert cli("plot", terminal.run_dir, "--times", "1", "2", "-o", "pictures")[0] == 0
    assert {"solution.png", "samples.png"} <= {path.name for path in Path("pictures").iterdir()}
    z = points_in(terminal.problem, 33)
    for name in ("V.onnx", "V.pt2", "V.pvd"):
        assert cli("export", terminal.run_dir, "-o", name)[0] == 0
    from_onnx = onnxruntime.InferenceSession("V.onnx").run(["fields"], {"points": z.numpy()})[0]
    for values in (from_onnx, torch.export.load("V.pt2").module()(z).detach()):
        np.testing.assert_allclose(values, terminal.predict(z), atol=1e-6)
    times = [float(frame.get("timestep")) for frame in ElementTree.parse("V.pvd").findall("Collection/DataSet")]
    assert (times[0], times[-1]) == (1, 2)


def test_a_terminal_problem_is_resumed_and_extended_to_earlier_times(terminal):
    stopped = pmsm.solve(problem(TERMINAL), run_dir="r", trainer={"max_epochs": 5}, **SMALL)
    with pytest.warns(UserWarning, match="1 of 2 points lie before t = 1"):
        stopped.predict([[0, 1.0], [0, 2.0]])
    pmsm.resume("r")
    assert_same_run("r", terminal)
    with pytest.raises(pmsm.InputError, match="earlier than the run's end, t = 1"):
        pmsm.resume("r", until=3)
    longer = pmsm.resume("r", until=0.5, run_dir="longer")
    assert longer.problem.time == (0.5, 2) and error(longer, rounded_kink) < 1e-3


CARRIED = {
    "domain": {"x": [0, 2]},
    "time": [0, 1],
    "time_step": 0.25,
    "fields": ["u", "v"],
    "equations": ["u_t + u_x = 0", "v_t = u"],
    "initial": ["u = 0", "v = 0"],
    "boundary": {"x_min": "u = 1", "x_max": "free"},
    "exact": ["u = 1*(x < t)", "v = max(t - x, 0)"],
}


def test_a_jump_at_a_constant_speed_stays_exact_and_a_field_that_crosses_it_does_not_jump():
    solution = pmsm.solve(problem(CARRIED), **SMALL | {"tolerance": 1e-4})
    verdict = solution.summary["verdict"]
    assert verdict["converged"] and verdict["norm"] == "L2" and solution.summary["over_variation"] < 1e-4
    np.testing.assert_allclose(solution.predict([[0.499, 0.5], [0.501, 0.5]]), [[1, 1e-3], [0, 0]], atol=5e-4)


@pytest.mark.parametrize(
    "changes",
    [
        {"equations": ["u_t + (1 + x)*u_x = 0", "v_t = u"]},
        {"equations": ["u_t + u_x = 0", "v_t = v_x"], "boundary": {"x_min": "u = 1", "x_max": "v = u"}},
        {"initial": ["u = 1*(x < 1)", "v = 0"], "boundary": {"x": "periodic"}},
    ],
    ids=["a speed that varies", "a reflection", "a ring"],
)
def test_a_jump_whose_path_is_not_that_plain_gets_a_viscosity(cli, changes):
    assert "viscosity" in cli("check", problem_file(CARRIED, exact=None, **changes))[1]
