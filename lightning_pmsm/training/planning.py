"""Under error control the schedule is written as the run goes. These are the phases for each decision."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from torch import nn

from lightning_pmsm.config.settings import Settings
from lightning_pmsm.control.controller import POLISHED, Controller, Outcome
from lightning_pmsm.control.state import TimePiece
from lightning_pmsm.estimation.review import ROWS_PER_PARAMETER
from lightning_pmsm.formulations.base import Formulation
from lightning_pmsm.formulations.families import FinishedPiece, NetworkFamily
from lightning_pmsm.geometry.axes import Span, duration_of, start_of
from lightning_pmsm.methods import Phase, gathering
from lightning_pmsm.sampling.trajectories import slice_times
from lightning_pmsm.training.schedule import Schedule, without_motion

_FEWEST_ROUNDS = 10
"""An easy round takes one step, and with few rounds a sudden change in the solution is lost."""
_WARM_STEPS = 4
"""A network that starts from a trained one has an initial stage of so many steps."""
_FIRST_BLOCK, _LONGEST_BLOCK = 12, 60
_LEAST_BLOCK_WORK = 5.0
"""Cheap steps come in blocks of this much work, or measuring would cost more than training."""
_BESIDE_A_STEP = 0.2
"""Whatever the network's size, this much work of measuring and of moving the samples falls to each step."""
_GATHERINGS = 4
"""The corrector acts on so many slices of a piece whose samples are in place."""
_OVERFIT = 2.0
"""From this ratio of held-out to fitted residual, the next defect correction gets twice the rows. So do all for a
tolerance below `POLISHED`. There the steps stall, and more rows still lower the error, as their root."""
_MOST_JACOBIAN_ENTRIES = 4e7
"""The equations get at most so many. With the conditions and the held-out rows, that takes 0.6 GiB."""


@dataclass(frozen=True)
class Planner:
    """It turns the pieces that the controller chooses into phases."""

    formulation: Formulation
    networks: NetworkFamily
    settings: Settings

    @cached_property
    def controller(self) -> Controller:
        """The controller of the run."""
        levels = range(len(self.networks.sizes))
        return self._controller(
            [_BESIDE_A_STEP + self.networks.step_work(level, self.networks.rows(level)) for level in levels]
        )

    def _controller(self, step_work: list[float]) -> Controller:
        return self.formulation.course.controller(self.settings, step_work)

    def attempt(self, schedule: Schedule, number: int, piece: TimePiece, warm: bool, afresh: bool) -> Schedule:
        """Plan an attempt on piece `number`, in place of that and any later ones.

        A `warm` network starts from a trained one. With `afresh`, that is not the last attempt's.
        """
        formulation, guess, settings = self.formulation, self.formulation.guess, self.settings
        first = schedule.pieces[number - 1][1] if number else 0
        times = (*schedule.times[:first], *self._slice_times(piece))
        last = max(len(times) - 1, 0)
        opening, *rounds = self._attempt_phases(first, last)
        easing = formulation.smoothing.easing(guess, start_of(piece.span), duration_of(formulation.problem.span))
        if warm and not easing and start_of(piece.span) not in guess.stops:
            opening = replace(opening, steps=_WARM_STEPS)
        opening = replace(opening, afresh=afresh or easing > 0, easing=easing)
        rows = self.networks.rows(piece.level)
        phases = [replace(phase, piece=number, level=piece.level, rows=rows) for phase in (opening, *rounds)]
        schedule = replace(schedule, times=times, pieces=(*schedule.pieces[:number], (first, last)))
        return self.block(schedule.then(without_motion(phases, formulation, settings)), piece)

    def _attempt_phases(self, first: int, last: int) -> list[Phase]:
        return self.formulation.course.attempt_phases(first, last, self.settings)

    def fitted(self, span: Span | None) -> nn.Module | None:
        """Return a network that already holds the solution on this span, if there is one."""
        return None

    def _slice_times(self, piece: TimePiece) -> list[float]:
        if piece.span is None or (step := self.formulation.guess.time_step) is None:
            return []
        if piece.span != self.controller.span:
            step = min(step, piece.length / _FEWEST_ROUNDS)
        return slice_times(piece.span, max(step, piece.length / (self.settings.network.max_time_steps or math.inf)))

    def block(
        self,
        schedule: Schedule,
        piece: TimePiece,
        earlier_blocks: int = 0,
        overfit: float = 1.0,
        grows: bool = False,
        latest: Outcome | None = None,
    ) -> Schedule:
        """Plan another refinement of the last piece, and the defect correction after it."""
        size = self.networks.sizes[piece.level]
        parameters, step_rows = size.parameters, self.networks.rows(piece.level)
        steps, everyone = _FIRST_BLOCK * 2**earlier_blocks, (0, self.settings.budget.particles)
        refinement = Phase("refinement", "solution", *schedule.pieces[-1], steps, everyone)
        refinement = replace(refinement, piece=len(schedule.pieces) - 1, level=piece.level, rows=step_rows)
        *gather, refinement = self.formulation.course.block_phases(refinement, self.settings)
        fewest = round(_LEAST_BLOCK_WORK / self.networks.step_work(piece.level, step_rows))
        steps = min(max(refinement.steps, fewest), _LONGEST_BLOCK)
        enough = 0.0 if self.formulation.smoothing else self.controller.enough(piece, latest)
        phases = [*gather, replace(refinement, steps=steps, grows=grows, enough=enough)]
        is_sparse = overfit > _OVERFIT or self.controller.tolerance < POLISHED
        wanted = ROWS_PER_PARAMETER * parameters * (2 if is_sparse else 1)
        rows = max(
            round(min(wanted, _MOST_JACOBIAN_ENTRIES / (parameters / size.patches * min(size.patches, 2)))),
            2 * step_rows,
        )
        correction = replace(refinement, stage="correction", steps=1, rows=rows)
        return schedule.then(without_motion([*phases, correction], self.formulation, self.settings))


@dataclass(frozen=True)
class WarmPlanner(Planner):
    """Every attempt starts from a network that already holds the solution there, and so needs no rounds."""

    starts: Sequence[FinishedPiece]

    def _controller(self, step_work: list[float]) -> Controller:
        return super()._controller(step_work).within([start.piece for start in self.starts])

    def _attempt_phases(self, first: int, last: int) -> list[Phase]:
        opening = Phase("initial", "solution", first, last, 1, (0, self.settings.budget.particles))
        gather = replace(gathering(opening, self.settings), stride=max((last - first) // _GATHERINGS, 1))
        return [opening, gather] if self.formulation.course.marches else [opening]

    def fitted(self, span: Span | None) -> nn.Module:
        return next(start.network for start in self.starts if span is None or span[0] < start.piece.end)


def planner_for(
    formulation: Formulation, networks: NetworkFamily, settings: Settings, refined: Sequence[FinishedPiece] = ()
) -> Planner | None:
    """Return the planner of a run, which it has only under error control. It may have pieces that are to be `refined`.

    Smoothed jumps have to be eased in anew, so no earlier network serves for them.
    """
    if not settings.controlled:
        return None
    if refined and not formulation.smoothing:
        return WarmPlanner(formulation, networks, settings, refined)
    return Planner(formulation, networks, settings)
