"""A density without noise, against a flow that has a closed form."""

import numpy as np
import pytest
import torch
from helpers import QUIET, problem

import lightning_pmsm as pmsm
from lightning_pmsm.cli.main import main
from lightning_pmsm.formulations import formulate
from lightning_pmsm.formulations.density.examination import examination_of
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.solvers.base import Task
from lightning_pmsm.solvers.characteristics import Characteristics

BENT = {
    "domain": {"x": [-3, 3], "y": [-3, 4], "z": [-3, 3]},
    "time": [1, 2],
    "definitions": {"bump(a, b, c)": "exp(-((a - 0.5)^2 + b^2 + c^2)/0.05)", "s": "t - 1"},
    "equations": "u_t - (x*u)_x + (3*x^2*u)_y + (cos(t)*u)_z = -u/4",
    "initial": "u = bump(x, y, z)",
    "boundary": {"all": "u = 0"},
    "exact": "u = exp(3*s/4)*bump(x*exp(s), y - 1.5*x^2*(exp(2*s) - 1), z - sin(t) + sin(1))",
}


def task_for(keys, **settings):
    return Task(formulate(problem(keys), configured := pmsm.configure(**settings)), configured)


def test_the_steps_follow_the_tolerance_and_the_estimate_is_true():
    found = {}
    for tolerance in (1e-2, 1e-6):
        result = Characteristics().solve(task := task_for(BENT, tolerance=tolerance))
        points = examination_of(task.formulation.posed).ensemble.draw((1.0, 2.0), 2000, Random())
        true = task.formulation.posed.exact(points)
        found[tolerance] = error = ((result.solution.network(points) - true).square().mean().sqrt() / true.std()).item()
        assert result.settles and result.error / 4 < error < 1.5 * result.error < tolerance
    assert found[1e-6] < found[1e-2] / 10
    assert result.solution.network(torch.tensor([[3.0, -3.0, 3.0, 2.0]], dtype=torch.float64)) < 1e-100


def test_it_leaves_noise_and_other_settings_to_the_network():
    assert Characteristics().objection(task_for(BENT, pilot=False))
    noisy = BENT | {"equations": "u_t - (x*u)_x + (3*x^2*u)_y = u_zz/100", "exact": None}
    assert Characteristics().objection(task_for(noisy)) == "it has noise"


@pytest.mark.slow
def test_its_answer_is_saved_asked_exported_and_extended():
    run = pmsm.solve(problem(BENT), tolerance=1e-5, **QUIET)
    assert run.summary["answer"] == "characteristics" and run.summary["verdict"]["converged"]
    solution, point = pmsm.load(run.run_dir), [[0.2, 0.3, 0.1, 2.0]]
    assert solution.derivatives(point, "u_t - (x*u)_x + (3*x^2*u)_y + (cos(t)*u)_z + u/4") == pytest.approx(0, abs=1e-3)
    mass = solution.statistics(2.0).mass
    assert mass.value == pytest.approx((0.05 * np.pi) ** 1.5 * np.exp(-0.25), abs=3 * mass.error + 1e-6)
    assert main(["export", str(run.run_dir), "-o", "u.onnx"]) == 0
    longer = pmsm.resume(run.run_dir, until=2.2).summary
    assert longer["verdict"]["converged"] and longer["over_variation"] < 1e-4
