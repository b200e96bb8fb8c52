"""Finite volumes as a solver: before the network, after one that is slow, or alone."""

import math
from dataclasses import replace
from typing import cast

import torch

from lightning_pmsm.errors import InputError, TrainingError
from lightning_pmsm.estimation.estimate import MOST_ERROR
from lightning_pmsm.estimation.measurement import stop_of
from lightning_pmsm.estimation.verdict import Cause, Check, Circumstances, allowed_error
from lightning_pmsm.formulations.pilot import GridPilot, Pilot
from lightning_pmsm.grid.answer import GridAnswer, GridReport
from lightning_pmsm.grid.layout import NoGridError, coupled_axes, most_axes
from lightning_pmsm.grid.requirements import why_no_grid
from lightning_pmsm.results.overview import OUTPUT_PASSES, tolerance_for_outputs
from lightning_pmsm.results.solution import Solution
from lightning_pmsm.solvers.base import Result, Solver, Task
from lightning_pmsm.solvers.splines import CoarseSplines

FIRST_SHARE, WHOLE_SHARE = 0.15, 0.4
"""Grids may take the first share of the budget to become useful, and the second in all."""
_USEFUL = 3e-3
"""A grid with a larger error is given up, unless the tolerance is larger still."""
_COARSE_SHARE, _MISJUDGED = 0.025, 10.0
"""In two dimensions and time grids get only this share at first, unless a guessed scale is off by that factor."""
_THRIFT = 8.0
"""Before the network, a useful grid is refined only if so many times the work so far will meet the tolerance."""
_WORK = 3000.0
"""This is the limit of method=grid under a budget that sets none."""


class _Grids(Solver):
    """It refines grids until two agree, and further if an output's tolerance asks for that."""

    name = "grid"

    def _refined(self, task: Task, work: float, useful: float = math.inf, **limits: float) -> Result:
        """Spend up to so much `work`. The other arguments are those of `Refinement`."""
        from lightning_pmsm.grid import newton, refinement  # They load much of SciPy.
        from lightning_pmsm.grid.work import OutOfWork, WorkAccount

        formulation, before = task.formulation, task.latest(self.name)
        account, tolerance = WorkAccount(work), task.settings.tolerance
        result = None
        for _ in range(1 + OUTPUT_PASSES):
            account.limit, aim = work, allowed_error(tolerance)
            try:
                with torch.device("cpu"):
                    grids = refinement.Refinement(
                        formulation.unsmoothed, formulation.guess.scales, aim, account, useful, **limits
                    ).answer()
            except (newton.GridFailure, NoGridError) as failure:
                report = GridReport([], account.steps, account.spent, MOST_ERROR, 0.0, limit=str(failure))
                result = result or Result(self.name, pilot=Pilot(report))
                break
            found = self._result(task, grids)
            result = found if result is None or found.error < result.error else result
            tighter = None if found.settles else tolerance_for_outputs(cast(Solution, found.solution), tolerance)
            if (tolerance := tighter) is None:
                break
        assert result is not None and result.pilot is not None and result.pilot.report is not None
        spent, out_of_work = account.spent + (before.work if before else 0.0), str(OutOfWork())
        return replace(result, work=spent, short_of_work=result.pilot.report.limit == out_of_work)

    def _result(self, task: Task, grids: GridAnswer) -> Result:
        report, run = grids.report, Circumstances(task.settings.label())
        pilot = GridPilot(report, task.formulation.problem, grids)
        coarse = Cause(f"the grids missed the tolerance: {report.limit}", [run.more_work, "a larger tolerance"])
        piloted, checks = task.after(Result(self.name, pilot=pilot)), [Check(cause=coarse if report.limit else None)]
        solution = piloted.answer(self.name, grids.fine, pilot.whole, checks)
        solution.coarser = {0: (grids.coarse, grids.factor)}
        if (stop := stop_of(solution.measured)) is not None:
            solution.reached = task.formulation.problem.direction * stop
        if task.earlier is not None and not (task.formulation.posed.events or report.events):
            solution = _after(task.earlier, solution, grids)
        return Result(
            self.name, solution, pilot=pilot, settles=bool(report.flaw or report.events) or task.is_met_by(solution)
        )


def _after(earlier: Solution, whole: Solution, grids: GridAnswer) -> Solution:
    """Let the answer that a run extends stand for its own time, and the grid's for the rest."""
    problem, pieces = whole.problem.forward, list(earlier.network.networks)
    assert earlier.problem.forward.span is not None and problem.span is not None
    span = (earlier.problem.forward.span[1], problem.span[1])
    handovers = [*earlier.network.handovers.tolist(), span[0]]
    joined = Solution(whole.formulation, [*pieces, grids.fine], handovers, whole.label)
    joined.measured, joined.checks = [*earlier.measured, grids.measurement(problem.box.bare, span)], whole.checks
    joined.error_parts, joined.coarser = earlier.error_parts, earlier.coarser | {len(pieces): whole.coarser[0]}
    return joined


class FirstGrids(_Grids):
    """Grids before any training, as far as they are cheap. They give the scales, and bear witness on the network."""

    def objection(self, task: Task) -> str:
        if not (task.settings.piloted and task.formulation.kind.takes_pilot) or needs_grids(task):
            return "the settings or the kind of problem rule it out"
        if task.formulation.problem.ranges and len(task.formulation.problem.subsystems) == 1:
            return "one network for all settings is cheaper than a grid for each"
        if len(task.formulation.problem.real_fields) > 1 and not CoarseSplines().objection(task):
            return "grids converge slowly on a steady system, so coarse splines give the scales and the weak rows"
        return why_no_grid(task.formulation.unsmoothed, task.formulation.guess)

    def describe(self, task: Task) -> list[str]:
        problem = task.formulation.posed
        if (
            not (task.settings.piloted and task.formulation.kind.takes_pilot)
            or (problem.ranges and len(problem.subsystems) == 1)
            or problem.events
            or most_axes(problem) > 2
        ):
            return []
        plan = "grids come first, and their scales replace the guessed ones"
        return [f"pilot      {f'none: {reason}' if (reason := self.objection(task)) else plan}"]

    def solve(self, task: Task) -> Result:
        budget = cast(float, task.settings.budget.work)
        if coupled_axes(task.formulation.problem) > 1 and task.formulation.posed.span:
            coarse = self._refined(
                task, _COARSE_SHARE * budget, allowed_error(task.settings.tolerance), most_failures=1
            )
            if coarse.settles:
                return coarse
            guessed, measured = (t.formulation.guess.scales.scale for t in (task, task.after(coarse)))
            coarse = replace(_if_within(coarse, 0.0), short_of_work=True)
            if all(1 / _MISJUDGED < a / b < _MISJUDGED for a, b in zip(measured, guessed, strict=True)):
                return coarse
            task = task.after(coarse)
        limits = {"patience": FIRST_SHARE * budget, "thrift": _THRIFT, "cheap": _COARSE_SHARE * budget}
        return _if_within(self._refined(task, WHOLE_SHARE * budget, useful := _useful(task), **limits), useful)


class FinerGrids(_Grids):
    """Grids with all the work that they may have, once the network has missed the tolerance or is slow."""

    def objection(self, task: Task) -> str:
        if task.is_settled or needs_grids(task) or not ((first := task.latest(self.name)) and first.short_of_work):
            return "they are not needed, or more work would not help them"
        return (
            "" if task.work_of_all() < (1 - WHOLE_SHARE) * cast(float, task.settings.budget.work) else "no work is left"
        )

    def solve(self, task: Task) -> Result:
        work = WHOLE_SHARE * cast(float, task.settings.budget.work)
        result = _if_within(self._refined(task, work, useful := _useful(task), patience=work), useful)
        is_better = result.error <= cast(Result, task.latest(self.name)).error
        return result if is_better else replace(result, pilot=None)


class GridsAlone(_Grids):
    """The solver of method=grid, and of the problems with events that grids take."""

    def objection(self, task: Task) -> str:
        return "" if needs_grids(task) else "another method is asked for"

    def describe(self, task: Task) -> list[str]:
        if not self.objection(task) and (reason := why_no_grid(task.formulation.unsmoothed, task.formulation.guess)):
            raise InputError(f"method=grid cannot solve this problem: {reason}")
        return []

    def solve(self, task: Task) -> Result:
        result = self._refined(task, task.settings.budget.work or _WORK)
        assert result.pilot is not None and result.pilot.report is not None
        if result.solution is None:
            reason = result.pilot.report.limit
            advice = "The default method" if task.settings.method.name == "grid" else "With pilot=false, networks"
            raise TrainingError(f"no grid could be solved: {reason}. {advice} may still solve it")
        if task.settings.method.name == "grid":
            result.solution.label = task.settings.label() | {"seed": str(task.settings.seed)}
        return replace(result, effort={"steps": result.pilot.report.steps})


def needs_grids(task: Task) -> bool:
    """Tell whether grids alone are to solve a task. They cannot pilot a network whose events fire at other times."""
    formulation, settings = task.formulation, task.settings
    if formulation.posed.events and settings.piloted and not why_no_grid(formulation.unsmoothed, formulation.guess):
        return True
    return settings.method.name == "grid"


def _useful(task: Task) -> float:
    return max(_USEFUL, task.settings.tolerance or 0.0)


def _if_within(result: Result, useful: float) -> Result:
    """Keep only the report of grids that have not settled the task, and whose error is larger than is useful."""
    assert result.pilot is not None
    if result.settles or result.error <= useful:
        return result
    return replace(result, solution=None, pilot=Pilot(result.pilot.report))
