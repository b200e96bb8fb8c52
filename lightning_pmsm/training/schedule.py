"""The time axis of a run, and the phases that are planned on it."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import cast

from lightning_pmsm.config.settings import Settings
from lightning_pmsm.formulations.base import Formulation
from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.methods import Phase, even_parts
from lightning_pmsm.sampling.trajectories import slice_times


def without_motion(phases: Iterable[Phase], formulation: Formulation, settings: Settings) -> list[Phase]:
    """Leave out all that moves the samples, if they stand still or their paths are given."""
    if settings.sampler.moving and formulation.placement.learns_velocity and formulation.problem.box.space_dimension:
        return list(phases)
    return [replace(phase, predict=False) for phase in phases if phase.network == "solution"]


@dataclass(frozen=True)
class Schedule:
    """The times of the slices, the slices that each network covers, and the phases from number `first_phase` on.

    A steady problem has a single slice, and no times.
    """

    times: tuple[float, ...]
    pieces: tuple[tuple[int, int], ...] = ()
    phases: tuple[Phase, ...] = ()
    first_phase: int = 0
    moving: bool = True
    """Whether the samples are ever moved."""

    @staticmethod
    def of(formulation: Formulation, settings: Settings) -> "Schedule":
        """Plan a fixed schedule, on which each network runs the whole method. Error control plans nothing yet."""
        span, time_step = formulation.problem.span, formulation.guess.time_step
        times = [span[0]] if span else []
        if settings.controlled:
            return Schedule(
                tuple(times), moving=settings.sampler.moving and formulation.problem.box.space_dimension > 0
            )
        pieces = [] if span else [(0, 0)]
        for part in itertools.pairwise([span[0], *settings.extended_from, span[1]]) if span else ():
            added = slice_times(part, cast(float, time_step))[1:]
            count = min(formulation.course.fewest_pieces(part, settings), len(added))
            pieces += even_parts(len(times) - 1, len(times) - 1 + len(added), count)
            times += added
        method = formulation.course.method(settings)
        planned = (replace(p, piece=k) for k, piece in enumerate(pieces) for p in method(*piece, settings) if p.steps)
        phases = without_motion(planned, formulation, settings)
        moving = any(phase.network == "potential" for phase in phases)
        return Schedule(tuple(times), tuple(pieces), tuple(phases), moving=moving)

    @property
    def end(self) -> int:
        """The number that follows the last phase's."""
        return self.first_phase + len(self.phases)

    def phase(self, number: int) -> Phase:
        """Return the phase of that number, or the last one."""
        return self.phases[min(number, self.end - 1) - self.first_phase]

    def time(self, index: int) -> float | None:
        """Return a slice's time."""
        return self.times[index] if self.times else None

    def span(self, piece: int) -> Span | None:
        """Return the times that one network covers."""
        first, last = self.pieces[piece]
        return (self.times[first], self.times[last]) if self.times else None

    def covers(self, whole: Span | None) -> bool:
        """Tell whether the pieces reach the end of the whole time."""
        return bool(self.pieces) and (whole is None or self.times[-1] >= whole[1])

    def then(self, phases: Iterable[Phase]) -> "Schedule":
        """Add phases."""
        return replace(self, phases=(*self.phases, *phases))

    def with_longer_round(self, number: int, slices: int) -> "Schedule":
        """Let the first round after the phase with that number add up to so many slices, in place of several rounds."""
        phases, later = list(self.phases), range(number + 1 - self.first_phase, len(self.phases))
        rounds = [k for k in later if (phases[k].stage, phases[k].network) == ("extension", "solution")][:slices]
        if len(rounds) < 2:
            return self
        kept, stride = rounds[-1], len(rounds)
        phases[kept] = replace(phases[kept], stride=stride)
        if phases[kept + 1].network == "potential":
            phases[kept + 1] = replace(phases[kept + 1], first=phases[kept].last - stride, stride=stride)
        return replace(self, phases=(*phases[: rounds[0]], *phases[kept:]))

    def since(self, number: int) -> "Schedule":
        """Drop the phases before that number."""
        return replace(self, phases=self.phases[number - self.first_phase :], first_phase=number)
