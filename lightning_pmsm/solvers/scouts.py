"""The pilot of a problem with ranges: coarse grids at a few settings, which give its scales and check its answer."""

from dataclasses import replace
from typing import cast

import torch

from lightning_pmsm.errors import InputError
from lightning_pmsm.formulations.pilot import Scouts
from lightning_pmsm.geometry.axes import with_columns
from lightning_pmsm.geometry.random import Random, sobol
from lightning_pmsm.grid.answer import GridReport
from lightning_pmsm.grid.comparison import weighted_points
from lightning_pmsm.grid.layout import NoGridError, most_axes
from lightning_pmsm.grid.requirements import why_no_grid
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.problem.setting import at_setting, columns_of
from lightning_pmsm.solvers.base import Result, Solver, Task

SETTINGS = 4
_TOLERANCE, _USEFUL = 5e-3, 5e-2
_SHARE = 0.02
"""All the grids together may take this share of the budget."""
_SPOTS = 400


def _settings(problem: Problem) -> list[dict[str, float]]:
    """Spread the settings so that each range has one in every quarter of its distribution."""
    shares = sobol(SETTINGS, len(problem.ranges))
    return [{r.name: r.quantiles(share).item() for r, share in zip(problem.ranges, row, strict=True)} for row in shares]


class ScoutingGrids(Solver):
    """It solves at each setting in turn, as long as grids apply and are cheap. That gives a pilot, and no answer."""

    name = "scouts"

    def objection(self, task: Task) -> str:
        formulation = task.formulation
        if not (task.settings.piloted and formulation.kind.takes_pilot and formulation.posed.ranges):
            return "the settings or the kind of problem rule it out"
        if formulation.pilot.has_solved or task.settings.method.name == "grid":
            return "grids have solved all settings"
        try:
            return why_no_grid(
                at_setting(formulation.posed, _settings(formulation.posed)[0]).forward, formulation.guess
            )
        except InputError as reason:
            return str(reason)

    def describe(self, task: Task) -> list[str]:
        problem = task.formulation.posed
        if (
            not (task.settings.piloted and task.formulation.kind.takes_pilot and problem.ranges)
            or most_axes(problem) > 2
        ):
            return []
        plan = f"grids at up to {SETTINGS} settings come first, and their scales replace the guessed ones"
        return [f"pilot      {f'none: {reason}' if (reason := self.objection(task)) else plan}"]

    def solve(self, task: Task) -> Result:
        from lightning_pmsm.grid import newton, refinement, work  # They load much of SciPy.

        limit, problem = _SHARE * cast(float, task.settings.budget.work), task.formulation.posed
        account, reports, spots = work.WorkAccount(limit), list[GridReport](), []
        with torch.device("cpu"):
            for setting in _settings(problem):
                try:
                    single, account.limit = at_setting(problem, setting).forward, limit
                    answer = refinement.Refinement(single, task.formulation.guess.scales, _TOLERANCE, account).answer()
                except (NoGridError, InputError, newton.GridFailure):
                    break
                if answer.report.error > _USEFUL and not answer.report.flaw:
                    break
                points, weights = weighted_points(single.box, answer.fine, single.span, 10 * _SPOTS, Random("spots"))
                points = points[Random("scouts").weighted(weights, _SPOTS)]
                spots.append(torch.cat([with_columns(points, columns_of(problem, setting)), answer.fine(points)], 1))
                reports.append(answer.report)
        if not reports:
            return Result(self.name, work=account.spent)
        worst = max(reports, key=lambda report: (bool(report.flaw), report.error))
        report = replace(worst, steps=account.steps, work=account.spent, spots=torch.cat(spots).tolist())
        return Result(self.name, work=account.spent, pilot=Scouts(report, problem.forward))
