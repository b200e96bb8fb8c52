"""Unknowns fitted to measurements."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import HEAT, SMALL, TINY, problem, problem_file, weights
from scipy.optimize import curve_fit

import lightning_pmsm as pmsm
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.optim.gauss_newton import assign
from lightning_pmsm.optim.objective import Objective

NOISE = 0.02
DECAY = {"time": [0, 2], "unknowns": {"k": 0.5, "start": 1}, "equations": "u_t = -k*u", "initial": "u = start"}
PROBED = HEAT | {"unknowns": {"D": 0.3}, "equations": "u_t = D*u_xx", "data": "probes.csv"}


def decay_data():
    t = np.linspace(0, 2, 60)
    return {"t": t, "u": 3 * np.exp(-1.5 * t) + np.random.default_rng(0).normal(0, NOISE, len(t))}


@pytest.fixture(scope="module")
def decay(tmp_path_factory):
    return pmsm.solve(problem(DECAY, data=decay_data()), run_dir=tmp_path_factory.mktemp("decay") / "run", **SMALL)


def test_constants_and_their_deviations_are_those_of_a_fit_of_the_closed_form(decay):
    t, u = decay_data().values()
    best, covariance = curve_fit(lambda t, k, start: start * np.exp(-k * t), t, u)
    for name, value, deviation in zip(("k", "start"), best, np.diag(covariance) ** 0.5, strict=True):
        assert decay.unknowns[name]["value"] == pytest.approx(value, abs=0.1 * deviation)
        assert decay.unknowns[name]["std"] == pytest.approx(deviation, rel=0.15)
    left = u - best[1] * np.exp(-best[0] * t)
    assert decay.summary["noise"]["u"] == pytest.approx((left @ left / (len(t) - 2)) ** 0.5, rel=0.02)


def test_unknowns_in_a_walls_condition_get_the_deviations_of_least_squares():
    def heated(x, k, h):
        return x * (1 - x) / (2 * k) + 1 / (2 * h)

    x = np.linspace(0, 1, 40)
    u = heated(x, 0.5, 4) + np.random.default_rng(0).normal(0, 0.005, len(x))
    wall = pmsm.Problem(
        domain={"x": [0, 1]}, unknowns={"k": 1, "h": 2}, equations="k*u_xx = -1", boundary="k*u_n = -h*u",
        data={"x": x, "u": u},
    )  # fmt: skip
    found, (best, covariance) = pmsm.solve(wall, **SMALL).unknowns, curve_fit(heated, x, u)
    for name, value, deviation in zip("kh", best, np.diag(covariance) ** 0.5, strict=True):
        assert found[name]["value"] == pytest.approx(value, abs=0.2 * deviation)
        assert found[name]["std"] == pytest.approx(deviation, rel=0.15)


def test_the_fit_is_saved_and_drawn(decay, cli):
    assert pmsm.load(decay.run_dir).unknowns == decay.unknowns == decay.summary["unknowns"]
    assert json.loads(cli("evaluate", decay.run_dir, "--json")[1])["unknowns"] == decay.unknowns
    assert cli("plot", decay.run_dir, "-o", "pictures")[0] == 0 and Path("pictures/data.png").exists()


def test_a_fit_resumes_to_the_same_weights(decay):
    pmsm.solve(problem(DECAY, data=decay_data()), run_dir="r", **SMALL | {"trainer.max_steps": 70})
    assert torch.equal(weights(pmsm.resume("r")), weights(decay))


def test_constants_that_only_count_together_are_named():
    keys = {"unknowns": {"a": 1, "b": 1, "start": 1}, "equations": "u_t = -a*b*u", "data": decay_data()}
    solution = pmsm.solve(problem(DECAY, **keys), **SMALL)
    found, verdict = solution.unknowns, solution.summary["verdict"]
    assert verdict["undetermined"] == ["a", "b"] and not verdict["converged"]
    assert found["a"]["std"] is None and found["start"]["std"] < NOISE
    assert found["a"]["value"] * found["b"]["value"] == pytest.approx(1.5, abs=0.03)


def test_an_unknown_function_follows_the_signal_and_not_the_noise():
    x = np.linspace(0, 1, 200)
    data = {"x": x, "u": np.sin(np.pi * x) + np.random.default_rng(0).normal(0, NOISE, len(x))}
    keys = {"domain": {"x": [0, 1]}, "unknowns": {"q(x)": 1}, "equations": "-u_xx = q", "boundary": {"x": "u = 0"}}
    solution = pmsm.solve(pmsm.Problem(data=data, **keys), tolerance=0.1, **SMALL)
    u, q = solution.predict(x[20:-20, None]).T
    assert np.abs(u - np.sin(np.pi * x[20:-20])).max() < NOISE / 2
    assert np.abs(q / np.pi**2 - np.sin(np.pi * x[20:-20])).max() < 0.15
    assert solution.summary["noise"]["u"] == pytest.approx(NOISE, rel=0.15)


def test_an_empty_cell_is_no_measurement_and_tables_add_up():
    Path("a.csv").write_text("t,u,v\n0.1,1,\n0.2,,2\n0.3,3,4\n")
    keys = {"fields": ["u", "v"], "equations": ["u_t = -k*v", "v_t = start*u"], "initial": None}
    data = problem(DECAY, data=["a.csv", {"t": [1], "v": [5]}], **keys).data
    assert {name: rows[:, -2:].tolist() for name, rows in data.items()} == {
        "u": [[0.1, 1], [0.3, 3]],
        "v": [[0.2, 2], [0.3, 4], [1, 5]],
    }


@pytest.mark.parametrize(
    ("changes", "rows", "words"),
    [
        ({}, "x,t,u\n0.5,0.1,1\n1.5,0.1,1\n", "probes.csv: 1 of 2 measurements lie outside"),
        ({}, "x,t,u\n0.5,0.7,1\n", "lie outside"),
        ({"without": {"gap": "x > 0.8"}}, "x,t,u\n0.9,0.1,1\n", "lie outside"),
        ({}, "x,u\n0.5,1\n", "'t'"),
        ({}, "x,t,T\n0.5,0.1,1\n", "add a column for u"),
        ({"unknowns": {"D": 0.3, "E": 1}}, "x,t,u\n0.5,0.1,1\n", "unknowns.E: no equation or condition uses it"),
        ({"unknowns": {"D(u)": 0.3}}, "x,t,u\n0.5,0.1,1\n", "not among the coordinates"),
        ({"unknowns": {"D": "x"}}, "x,t,u\n0.5,0.1,1\n", "first guess"),
        ({"data": None}, "", "add 'data: FILE'"),
    ],
)
def test_bad_unknowns_and_data_are_refused_before_training(cli, changes, rows, words):
    Path("probes.csv").write_text(rows)
    code, _, error = cli("train", problem_file(PROBED, **changes), "run_dir=r")
    assert code == 2 and "problem.yaml" in error and words in error and not Path("r").exists()


@pytest.mark.parametrize(
    ("optimizer", "settings"), [("gauss_newton", {}), ("adam", {"optimizer.lr": 0.03, "budget.final_steps": 300})]
)
@pytest.mark.slow
def test_a_fixed_schedule_fits_too(optimizer, settings):
    x, t = np.random.default_rng(0).uniform(0, (1, 0.5), (30, 2)).T
    data = {"x": x, "t": t, "u": np.exp(-0.1 * np.pi**2 * t) * np.sin(np.pi * x)}
    solution = pmsm.solve(problem(PROBED, data=data), optimizer=optimizer, **TINY | settings)
    assert abs(solution.unknowns["D"]["value"] - 0.1) < (0.01 if optimizer == "gauss_newton" else 0.02)


def logger_fit(**data):
    """A cooling rod, seen by a thermocouple, a flux meter and a balance."""
    t, random = np.linspace(0.02, 0.5, 25), np.random.default_rng(0)
    height = np.exp(-0.2 * np.pi**2 * t)
    clean = {"TC, 1": height, "=q": -0.2 * np.pi * height, "total": 2 / np.pi * height}
    table = {"time": t} | {name: values + random.normal(0, 0.01, 25) for name, values in clean.items()}
    columns = {"TC, 1": "u(x=0.5)", "=q": "-D*u_x(x=0)", "total": "integral(u)"}
    changes = {"unknowns": {"D": 0.3}, "equations": "u_t = D*u_xx", "exact": None}
    return problem(data={"file": table, "columns": columns} | data, **changes)


def test_a_probes_rows_have_the_jacobian_of_differences():
    module = pmsm.PMSMModule(logger_fit(), pmsm.configure(**SMALL))
    rows, terms = module.formulation.loss.lasting_rows(module.network, 0, Random(0)), module.terms()
    objective = Objective(module.network, [(terms[name], points) for name, points in rows.items()])
    residuals, jacobian = objective.linearise()
    theta = torch.cat([p.detach().flatten() for p in objective.parameters])
    assign(objective.parameters, theta + 1e-7 * (change := torch.linspace(-1, 1, len(theta)).double()))
    torch.testing.assert_close(jacobian.times(change), (objective.residuals() - residuals) / 1e-7, rtol=1e-3, atol=1e-5)


@pytest.mark.slow
def test_a_loggers_columns_are_fitted_as_plain_least_squares_would():
    fit = logger_fit(noise=0.01)
    solution = pmsm.load(pmsm.solve(fit, tolerance=3e-4, **SMALL | {"figures": True}).run_dir)
    t, measured = fit.sensors["total"].places["t"].numpy(), np.concatenate([s.values for s in fit.sensors.values()])

    def readings(_, D):
        return np.outer([1, -D * np.pi, 2 / np.pi], np.exp(-D * np.pi**2 * t)).ravel()

    (best,), ((variance,),) = curve_fit(readings, None, measured, 0.3, np.full(75, 0.01), absolute_sigma=True)
    found, verdict = solution.unknowns["D"], solution.summary["verdict"]
    assert abs(found["value"] - best) < 0.2 * variance**0.5 and found["std"] == pytest.approx(variance**0.5, rel=0.15)
    assert verdict["converged"] and verdict["solver_error"] < 1e-3 < verdict["noise_error"]
    assert pmsm.resume(solution.run_dir).problem.sensors.keys() == {"TC, 1", "=q", "total"}


def test_a_fit_refuses_an_extreme_and_points_to_a_calibration():
    with pytest.raises(pmsm.InputError, match=r"column total: a fit takes .* calibrate takes any output"):
        logger_fit(columns={"total": "maximum(u)"})
