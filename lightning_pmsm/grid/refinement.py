"""Solving on ever finer grids until two of them agree, and what can be said of the last one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from lightning_pmsm.analysis.scales import Scales
from lightning_pmsm.estimation.estimate import MOST_ERROR, Estimate
from lightning_pmsm.estimation.events import piling
from lightning_pmsm.estimation.flatness import with_flat_fields
from lightning_pmsm.estimation.measurement import Firing
from lightning_pmsm.estimation.verdict import RESONANCE, Cause
from lightning_pmsm.geometry.axes import duration_of
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.grid.answer import GridAnswer, GridReport, aligned, as_measurement, until_a_stop
from lightning_pmsm.grid.comparison import compared
from lightning_pmsm.grid.features import error_of_coarse_cells, time_marks
from lightning_pmsm.grid.layout import layouts_of, most_axes
from lightning_pmsm.grid.level import Level, solved_level, time_tolerance
from lightning_pmsm.grid.newton import ROUNDING, GridFailure, LostInRounding
from lightning_pmsm.grid.work import OutOfWork, WorkAccount
from lightning_pmsm.problem.problem import Problem

_AIM = 0.9
"""Refinement stops at this share of the tolerance."""
_LEAST_GAIN, _FIRST_GAIN, _MOST_GAIN = 1.25, 2.0, 3.0
"""A grid is taken to be so many times better than the one before. In the limit it is four times."""
_LEAST_STEP, _SPARE = 0.5, 1.15
"""In two dimensions the last grid is only as fine as it needs to be, with that factor to spare."""
_MOST_UNKNOWNS, _FINEST_TIME_TOLERANCE = 400_000, 1e-12
_MOST_FAILURES, _LEAST_GROWTH = (2, 6, 3), (1.5, 1.5, 3.0)
"""By the number of axes: so many grids may fail, and each takes at least so many times the work of the one before."""
_RESONANT_GAIN, _SAME_SHAPE, _RESONANT_LEVELS = 1.5, 0.1, {1: 4, 2: 2}
"""A response to a source has no bound if it keeps its shape but changes by that factor on so many grids in a row."""
_UNBALANCED = 0.02
"""From this share, what the time steps lose of a conserved quantity counts as an error, even if two grids agree."""
_STEPS_IN_A_PULSE = 20
"""A short pulse in the data leaves up to so many times the error that one time step is allowed."""
UNBALANCED = Cause(
    "the problem has no solution: the fluxes through the walls do not balance the sources",
    ["checking the signs of the fluxes, or giving a value on one wall"],
)


@dataclass
class Refinement:
    """The grids of a forward problem, which may take the work of an `account`."""

    problem: Problem
    guessed: Scales
    tolerance: float
    account: WorkAccount
    useful: float = math.inf
    patience: float = math.inf
    """This much work must be seen to suffice for the `useful` error. More is spent only to meet the tolerance."""
    thrift: float | None = None
    cheap: float = 0.0
    """With a thrift, a useful grid is refined only if that times the work so far, or the cheap work, will do."""
    most_failures: float | None = None
    """So many grids may fail, in place of the usual number."""
    _gain: float = field(default=_FIRST_GAIN, init=False)
    """How many times better a grid is with twice the cells, as far as that has been seen."""
    _difference: float = field(default=math.inf, init=False)
    _thrifty: float = field(default=math.inf, init=False)
    _failures: int = field(default=0, init=False)

    def answer(self) -> GridAnswer:
        """Refine. This raises NoGridError if grids do not apply, and GridFailure if no two of them were solved."""
        answer, resonant, step, limit = None, 0, 1.0, self.account.limit
        layouts_of(self.problem)
        # A first grid is of no use unless there is work left for two more.
        self.account.limit = min(limit, self.patience) / (1 + _LEAST_GROWTH[most_axes(self.problem)]) ** 2
        coarse = self._solved(0, None)
        try:
            while True:
                self.account.limit = limit if answer else min(limit, self.patience)
                answer = self._judged(fine := self._solved(coarse.number + step, coarse), coarse)
                resonant = resonant + 1 if self._resonates(fine, coarse) else 0
                if resonant == _RESONANT_LEVELS.get(most_axes(self.problem), math.inf):
                    return _with(answer, flaw=RESONANCE)
                if answer.report.flaw:
                    return answer
                if self._is_unbalanced(fine, coarse):
                    return _with(answer, flaw=UNBALANCED)
                if answer.report.error <= _AIM * self.tolerance and not resonant:
                    return answer
                step, coarse = self._next_step(fine, coarse, None if resonant else answer.report.error), fine
        except GridFailure as failure:
            if answer is None:
                raise
            error = MOST_ERROR if resonant else answer.report.error
            return _with(answer, limit=str(failure), work=self.account.spent, error=error)

    def _solved(self, number: float, last: Level | None) -> Level:
        """Solve on that grid or on a finer one. A coarse grid may fail where a finer one does not."""
        try:
            return solved_level(self.problem, number, last, self.guessed, self.account)
        except GridFailure as failure:
            self._failures += 1
            allowed = self.most_failures or _MOST_FAILURES[most_axes(self.problem)]
            if isinstance(failure, OutOfWork | LostInRounding) or self._failures == allowed:
                raise
        return self._solved(number + 1, last)

    def _judged(self, fine: Level, coarse: Level) -> GridAnswer:
        """Estimate a grid's error as ‖fine - coarse‖ / (g^s - 1) (Richardson, 1911), where it has 2^s times the cells.

        The gain g is the ratio of the last two differences, within _LEAST_GAIN and _MOST_GAIN, which are our own.
        """
        box, step = self.problem.box, min(fine.number - coarse.number, 1)
        span = until_a_stop(box.span, events := fine.history.firings)
        coarse_times = _paired(events, coarse.history.firings, box.span[1] if box.span else 0.0)
        (apart,) = compared(box, fine.function, span, [aligned(fine.function, coarse.function, events, coarse_times)])
        measurement = with_flat_fields(as_measurement(apart, {}), self.problem, fine.function, self.guessed.scale)
        lags = [abs(event.t - t) for event, t in zip(events, coarse_times, strict=True)]
        difference = max([Estimate.of([measurement]).error, *(lag / duration_of(span) for lag in lags)])
        if step > 1 - 1e-9:
            if math.isfinite(self._difference):
                self._gain = min(max(self._difference / max(difference, 1e-300), _LEAST_GAIN), _MOST_GAIN)
            self._difference = difference
        least = max(self._error_of_pulses(fine), error_of_coarse_cells(self.problem, fine.system.lines))
        factor = max(1 / (self._gain**step - 1), least / max(difference, ROUNDING))
        imbalance = fine.imbalance if box.span is None or fine.imbalance > _UNBALANCED else 0.0
        error = min(max(factor * difference, imbalance), MOST_ERROR)
        cells = [len(line.cells) for line in fine.system.lines]
        report = GridReport(cells, self.account.steps, self.account.spent, error, fine.imbalance, flat=measurement.flat)
        least = time_tolerance(self.problem, fine.number) * duration_of(span) if events else 0.0
        events = [replace(event, error=max(factor * lag, least)) for event, lag in zip(events, lags, strict=True)]
        report = replace(report, events=events, coarse_times=coarse_times, flaw=piling(events))
        return GridAnswer(fine.function, coarse.function, factor, report)

    def _error_of_pulses(self, level: Level) -> float:
        """Return what the steps through a short pulse may lose. They are so few that two grids can agree by chance."""
        if not len(time_marks(self.problem)):
            return 0.0
        return _STEPS_IN_A_PULSE * time_tolerance(self.problem, level.number)

    def _next_step(self, fine: Level, coarse: Level, error: float | None) -> float:
        """Return by how much the next grid's number is to grow, or raise GridFailure if it is not worth its work."""
        lines, axes, aim = fine.system.lines, most_axes(self.problem), _AIM * self.tolerance
        growth = (fine.work / coarse.work) ** (1 / (fine.number - coarse.number))
        growth = min(max(growth, _LEAST_GROWTH[axes]), 2 ** (axes + 1 + len(self.problem.ranges)))
        gain = 2 ** min((line.accuracy for line in lines), default=4)

        def steps_to(wanted: float) -> float:
            return 1.0 if error is None else max(math.log(max(_SPARE * error / wanted, 1), gain), _LEAST_STEP)

        def work_after(steps: float) -> float:
            return float(self.account.spent + fine.work * growth**steps)

        settled = axes > 1 and self._gain == _MOST_GAIN
        step = min(steps_to(aim), 1.0) if settled else 1.0
        if 2 ** (step * axes) * fine.system.size > _MOST_UNKNOWNS:
            raise GridFailure(f"a finer grid would have more than the limit of {_MOST_UNKNOWNS:,} unknowns")
        if self.problem.span and time_tolerance(self.problem, fine.number + step) < _FINEST_TIME_TOLERANCE:
            raise GridFailure("shorter time steps would be lost in rounding")
        patience = min(self.patience, self.account.limit)
        if error is not None and error > self.useful:
            worthwhile = work_after(max(steps_to(self.useful), step)) <= patience
        elif error is not None and self.thrift:
            self._thrifty = min(self._thrifty, max(self.thrift * self.account.spent, self.cheap), self.account.limit)
            worthwhile = work_after(max(steps_to(aim), step)) <= max(self._thrifty, self.cheap)
        else:
            worthwhile = work_after(step) <= patience or work_after(max(steps_to(aim), step)) <= self.account.limit
        if not worthwhile:
            raise OutOfWork
        return step

    def _is_unbalanced(self, fine: Level, coarse: Level) -> bool:
        """Tell whether a steady problem's imbalance is no error of the grids, since refining leaves it as it is."""
        lasts = abs(fine.imbalance - coarse.imbalance) < 0.1 * fine.imbalance
        return self.problem.span is None and lasts and fine.imbalance > self.tolerance

    def _resonates(self, fine: Level, coarse: Level) -> bool:
        if fine.response is None or coarse.response is None:
            return False
        points = self.problem.box.points(1000, None, Random("resonance"))
        now, before = fine.response(points), coarse.response(points)
        reshaped = min((now / now.norm() - sign * before / before.norm()).norm() for sign in (1, -1))
        return bool((now.norm() / before.norm()).log().abs() > math.log(_RESONANT_GAIN) and reshaped < _SAME_SHAPE)


def _paired(fine: Sequence[Firing], coarse: Sequence[Firing], end: float) -> list[float]:
    """Return the coarse grid's time for the n-th firing of each event, or the `end` if it has none."""
    earlier = {name: iter([own.t for own in coarse if own.name == name]) for name in {own.name for own in fine}}
    return [next(earlier[own.name], end) for own in fine]


def _with(answer: GridAnswer, **changes: Any) -> GridAnswer:
    return replace(answer, report=replace(answer.report, **changes))
