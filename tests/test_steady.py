"""Problems without a time, or without a space."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import SMALL, TINY, problem, problem_file, weights
from scipy.integrate import solve_ivp

import lightning_pmsm as pmsm

LAYER = {
    "domain": {"x": [0, 1]},
    "equations": "u_x = 0.002*u_xx",
    "boundary": {"x_min": "u = 0", "x_max": "u = 1"},
    "exact": "u = exp(500*(x - 1))",
}
PREY = {
    "time": [0, 3],
    "fields": ["a", "b"],
    "equations": ["a_t = a - a*b", "b_t = a*b - b"],
    "initial": ["a = 2", "b = 1"],
}


def solved(base, factory):
    return pmsm.solve(problem(base), run_dir=factory.mktemp("solved") / "run", tolerance=1e-4, **SMALL)


@pytest.fixture(scope="module")
def layer(tmp_path_factory):
    return solved(LAYER, tmp_path_factory)


@pytest.fixture(scope="module")
def prey(tmp_path_factory):
    return solved(PREY, tmp_path_factory)


def test_samples_gather_in_a_steady_layer(layer):
    assert layer.problem.coordinates == ("x",) and layer.summary["verdict"]["converged"]
    assert layer.predict([[0.998]])[0, 0] == pytest.approx(np.exp(-1), abs=1e-4)
    assert np.nanmedian(np.load(layer.run_dir / "samples.npz")["x"][-1]) > 0.99


def test_an_ode_system_agrees_with_runge_kutta(prey):
    t = np.linspace(0, 3, 31)
    true = solve_ivp(lambda _, y: [y[0] - y.prod(), y.prod() - y[1]], (0, 3), [2, 1], t_eval=t, rtol=1e-10, atol=1e-12)
    assert prey.problem.coordinates == ("t",)
    assert prey.predict(t[:, None]) == pytest.approx(true.y.T, abs=3e-4)
    assert prey.derivatives([[0.0]], "b_t")[0, 0] == pytest.approx(1, abs=1e-2)


@pytest.mark.parametrize(("name", "header"), [("layer", "x,u"), ("prey", "t,a,b")])
def test_every_command_does_without_the_missing_coordinate(name, header, request, cli):
    solution = request.getfixturevalue(name)
    run = shutil.copytree(solution.run_dir, "run")
    assert cli("predict", run, "--grid", "5", "-o", "values.csv")[0] == 0
    assert Path("values.csv").read_text().splitlines()[0] == header
    assert json.loads(cli("evaluate", run, "--reference", "values.csv", "--json")[1])["linf"] < 1e-12
    assert cli("plot", run)[0] == 0 and Path("run/figures/solution.png").exists()
    assert cli("export", run, "-o", "solution.pt2")[0] == 0
    points = torch.tensor([[0.3], [0.9], [1.0]], dtype=torch.float64)
    exported = torch.export.load("solution.pt2").module()(points)
    assert exported.detach().numpy() == pytest.approx(solution.predict(points.numpy()), abs=1e-10)


def test_what_needs_the_missing_coordinate_is_refused(layer, prey, cli):
    for words, cause in [
        (("resume", layer.run_dir, "--until", "2", "run_dir=longer"), "no time"),
        (("stats", prey.run_dir), "no space"),
        (("predict", layer.run_dir, "--grid", "3", "t=0"), "'t'"),
        (("check", problem_file(LAYER, "a.yaml", equations="u_t = u_xx")), "time"),
        (("check", problem_file(LAYER, "b.yaml", initial="u = 0")), "time: this key is missing"),
        (("check", problem_file(PREY, "c.yaml", equations=["a_t = a_x", "b_t = a"])), "x"),
    ]:
        code, _, error = cli(*words)
        assert code == 2 and cause in error, (words, error)


def test_a_steady_run_resumes_to_the_same_weights(layer):
    stopped = pmsm.solve(problem(LAYER), run_dir="r", tolerance=1e-4, **SMALL | {"trainer.max_steps": 12})
    assert not stopped.finished
    assert torch.equal(weights(pmsm.resume("r")), weights(layer))


@pytest.mark.parametrize("base", [LAYER, PREY], ids=["steady", "ode"])
@pytest.mark.parametrize("words", [{"method": "pinn"}, {"method": "msm", "sampler": "paper"}, {"method": "wr_pmsm"}])
def test_every_method_takes_them(base, words):
    solution = pmsm.solve(problem(base), **TINY | words)
    assert solution.finished and np.isfinite(solution.residual([[0.5]])).all()


def test_an_own_network_gets_only_the_coordinates_that_there_are():
    network = torch.nn.Sequential(torch.nn.Linear(1, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1))
    solution = pmsm.solve(problem(LAYER, equations="u_xx = 0"), network=network, **TINY)
    assert solution.predict([[0.25]])[0, 0] == pytest.approx(0.25, abs=1e-2)
