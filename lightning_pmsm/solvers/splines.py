"""The pilot of a steady problem that no grid has solved: coarse splines, which give the network its weak rows."""

import torch

from lightning_pmsm.errors import InputError
from lightning_pmsm.formulations.pilot import SplinePilot
from lightning_pmsm.memory import keep_freed_memory
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.solvers.base import Result, Solver, Task
from lightning_pmsm.weak.balance import softness, why_it_moves
from lightning_pmsm.weak.coarse import CoarseSolver
from lightning_pmsm.weak.form import NoWeakFormError, weak_form
from lightning_pmsm.weak.sparse import SingularError

_SOFT = 10.0


class CoarseSplines(Solver):
    """It gives a pilot, and no answer."""

    name = "coarse_splines"

    def objection(self, task: Task) -> str:
        formulation = task.formulation
        if not (task.settings.weak_rows and task.settings.controlled and formulation.kind.takes_pilot):
            return "the settings or the kind of problem rule it out"
        if formulation.pilot.sees_all or formulation.smoothing:
            return "a grid has solved it, or it is smoothed"
        try:
            weak_form(formulation.problem)
        except NoWeakFormError as reason:
            return str(reason)
        return ""

    def describe(self, task: Task) -> list[str]:
        if self.objection(task):
            return []
        with torch.device("cpu"):
            if reason := why_it_moves(task.formulation.problem):
                raise InputError(f"boundary: {reason}")
        return ["pilot      where they are needed, coarse splines give the scales, a first guess and weak rows"]

    def solve(self, task: Task) -> Result:
        keep_freed_memory()
        solver = CoarseSolver(problem := task.formulation.problem)
        try:
            with torch.device("cpu"):
                report = None if _needs_none(problem) else solver.report()
        except (NoWeakFormError, SingularError):
            return Result(self.name, work=solver.work)
        return Result(self.name, work=solver.work, pilot=SplinePilot(report, problem) if report else None)


def _needs_none(problem: Problem) -> bool:
    """One linear equation has no scales to find and no state to miss. Least squares locks on it only if it is soft."""
    is_linear = problem.equations.is_linear and all(wall.conditions.is_linear for wall in problem.walls)
    return len(problem.real_fields) == 1 and is_linear and softness(problem) < _SOFT
