"""A solver that is defined here alone takes its turn, wins or loses, and is saved, judged and used like any other."""

import numpy as np
import pytest
import torch
from helpers import QUIET, problem

import lightning_pmsm as pmsm
from lightning_pmsm import solvers
from lightning_pmsm.estimation.measurement import Slab
from lightning_pmsm.estimation.verdict import Check
from lightning_pmsm.grid.answer import as_measurement
from lightning_pmsm.grid.comparison import Comparison
from lightning_pmsm.networks import saving
from lightning_pmsm.networks.approximation import Approximation
from lightning_pmsm.solvers.base import Result, Solver

ROD = {"domain": {"x": [0, 1]}, "equations": "u_xx = 9*u", "boundary": "u = exp(3*x)", "exact": "u = exp(3*x)"}
SETTINGS = QUIET | {"budget.work": 12, "pilot": False}


class Powers(Approximation):
    def __init__(self, coefficients):
        super().__init__()
        self.coefficients = torch.nn.Parameter(coefficients, requires_grad=False)

    def forward(self, points):
        value = 0 * points
        for coefficient in self.coefficients:
            value = value * (2 * points - 1) + coefficient
        return value

    @classmethod
    def restored(cls, box, quadratic, state):
        return cls(state["coefficients"]) if "coefficients" in state else None


class Collocation(Solver):
    """Least squares among polynomials, for one linear equation on [0, 1]. Two degrees give the error."""

    name = "collocation"

    def __init__(self, degree, spoiled_by=0.0):
        self.degree, self.spoiled_by = degree, spoiled_by

    def objection(self, task):
        posed = task.formulation.posed
        return "" if posed.coordinates == ("x",) and posed.equations.is_linear else "it takes one linear ODE"

    def solve(self, task):
        posed, x = task.formulation.posed, torch.linspace(0, 1, 60, dtype=torch.float64)[:, None]

        def residuals(coefficients):
            rows = [(posed.equations, x), (posed.walls[0].conditions, x[[0, -1]])]
            return torch.cat([op(z, Powers(coefficients).jets(z, op.basis)).ravel() for op, z in rows])

        def solved(degree):
            units = torch.eye(degree + 1, dtype=torch.float64)
            source = residuals(0 * units[0])
            matrix = torch.stack([residuals(unit) - source for unit in units], 1)
            return Powers(torch.linalg.lstsq(matrix, -source).solution + self.spoiled_by * units[-1])

        fine, coarse = solved(self.degree), solved(self.degree - 1)
        values, error = fine(x), (fine(x) - coarse(x)).square().mean().sqrt().item()
        slab = Slab(None, [values.mean().item()], [values.var().item()], [error])
        measurement = as_measurement(Comparison([slab], [0.5]), {"difference between degrees": error})
        solution = task.answer(self.name, fine, measurement, [Check({"degree": self.degree})])
        return Result(self.name, solution, work=1.0, settles=task.is_met_by(solution))


@pytest.fixture
def add():
    def added(solver):
        solvers.BEFORE_TRAINING.insert(0, solver)
        saving.CLASSES.insert(0, Powers)

    yield added
    del solvers.BEFORE_TRAINING[0], saving.CLASSES[0]


def test_its_answer_wins_and_is_loaded_judged_and_asked(add):
    add(Collocation(17))
    summary = pmsm.solve(problem(ROD), run_dir="r", **SETTINGS).summary
    assert (summary["answer"], summary["verdict"]["degree"]) == ("collocation", 17)
    assert summary["verdict"]["converged"] and summary["over_variation"] < 1e-10 and summary["steps"] > 0
    loaded = pmsm.load("r")
    assert loaded.derivatives([[0.5]], "u_xx")[0, 0] == pytest.approx(9 * np.exp(1.5), rel=1e-9)
    assert loaded.output("integral(u)") == pytest.approx(np.expm1(3) / 3, rel=1e-9)


def test_it_loses_to_a_better_answer(add):
    add(Collocation(3))
    summary = pmsm.solve(problem(ROD), **SETTINGS | {"budget.work": 30}).summary
    assert summary.get("answer") != "collocation" and summary["networks"] == 1 and summary["over_variation"] < 1e-3


def test_the_witnesses_do_not_take_its_word(add):
    add(Collocation(17, spoiled_by=1.0))
    verdict = pmsm.solve(problem(ROD), **SETTINGS).summary["verdict"]
    assert verdict["degree"] == 17 and not verdict["converged"] and verdict["error_estimate"] > 0.03
