"""In which pieces of time and which phases a network is trained, and which controller decides that."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import ClassVar, cast

from lightning_pmsm.analysis.counting import count_conditions, excess_conditions
from lightning_pmsm.config.settings import Settings
from lightning_pmsm.control.at_once import AtOnceController
from lightning_pmsm.control.controller import CHEAP_WORK, POLISHED, Controller
from lightning_pmsm.control.few_handovers import FewHandovers
from lightning_pmsm.control.marching import MarchingController
from lightning_pmsm.estimation.verdict import (
    allowed_error,
)
from lightning_pmsm.formulations.parts.base import Part
from lightning_pmsm.geometry.axes import Span, duration_of
from lightning_pmsm.methods import METHODS, Method, Phase, at_once, attempt_at_once, block_at_once, pmsm, wr_pmsm
from lightning_pmsm.sampling.trajectories import slice_times

_FEWEST_STEPS = 8
"""However fast the motion seems, it alone does not cut the time into pieces of fewer steps."""
_POLISHING_FOR_SENSITIVITIES = (400.0, 1e-4)
"""Slopes along ranges are far less accurate than values, so such a run polishes for this work, down to that error."""


class Course(Part, ABC):
    """The interface."""

    marches: ClassVar[bool]
    """Whether errors pass from earlier times to later ones only."""
    has_rounds: ClassVar[bool] = True
    label: ClassVar[Mapping[str, str]] = {}
    """The entries that results name among what was run."""
    warm_damping: ClassVar[float] = 1e-4
    """Gauss-Newton starts on a network that continues a trained one with at most this damping."""
    candidate_allowance: ClassVar[float] = 1.0
    """A later network for a piece replaces an earlier one unless its error is so many times larger."""

    @abstractmethod
    def method(self, settings: Settings) -> Method:
        """Return the method that the settings name, in the form that this kind of problem allows."""

    @abstractmethod
    def fewest_pieces(self, span: Span, settings: Settings) -> int:
        """Tell how many networks a span of time needs at least."""

    @abstractmethod
    def controller(self, settings: Settings, step_work: Sequence[float]) -> Controller:
        """Return the controller for a run under error control."""

    @abstractmethod
    def attempt_phases(self, first: int, last: int, settings: Settings) -> list[Phase]:
        """Return the phases of an attempt on these slices, up to its first block."""

    def block_phases(self, refinement: Phase, settings: Settings) -> list[Phase]:
        """Return the phases of a block, given its usual refinement."""
        return [refinement]

    def require_extensible(self) -> None:
        """Refuse the longer time of a run that is extended, if this course cannot cover it."""


class Marching(Course):
    """Each piece of time has its own network, whose initial condition is the last state of the one before."""

    marches = True

    @property
    def span(self) -> Span:
        """The whole time, forward."""
        return cast(Span, self.posed.forward.span)

    def method(self, settings: Settings) -> Method:
        return METHODS[settings.method.name]

    def fewest_pieces(self, span: Span, settings: Settings) -> int:
        network, steps = settings.network, len(slice_times(span, cast(float, self.guess.time_step))) - 1
        if not network.max_time_steps:
            return network.pieces
        by_travel = min(duration_of(span) / (self.guess.network_span or math.inf), steps / _FEWEST_STEPS)
        return max(network.pieces, math.ceil(steps / network.max_time_steps), math.ceil(by_travel))

    def controller(self, settings: Settings, step_work: Sequence[float]) -> MarchingController:
        """Return a controller for the time that this run adds, which is all unless it extends another."""
        span = (max([self.span[0], *settings.extended_from]), self.span[1])
        ranges = bool(self.problem.ranges)
        cheap_work, polished = _POLISHING_FOR_SENSITIVITIES if ranges else (CHEAP_WORK, POLISHED)
        return (FewHandovers if ranges or not self.has_rounds else MarchingController)(
            cheap_work=cheap_work,
            polished=polished,
            span=span,
            tolerance=allowed_error(settings.tolerance),
            work=cast(float, settings.budget.work),
            step_work=step_work,
            guessed_scale=self.guess.scales.scale,
            polish=settings.tolerance is None and not self.smoothing,
            first_length=duration_of(span) / self.fewest_pieces(span, settings),
            longest=duration_of(span) / settings.network.pieces,
            may_start_again=not settings.extended_from,
            stops=self.guess.stops,
            longest_from=self.guess.onsets.longest_pieces(),
            variation=self.guess.variation,
        )

    def attempt_phases(self, first: int, last: int, settings: Settings) -> list[Phase]:
        return self.method(settings)(first, last, settings)[:-1]


class WithoutRounds(Course):
    """Each network is trained on its whole span from the start."""

    has_rounds = False
    label: ClassVar[Mapping[str, str]] = {"span": "at_once"}

    def attempt_phases(self, first: int, last: int, settings: Settings) -> list[Phase]:
        return attempt_at_once(first, last, settings)

    def block_phases(self, refinement: Phase, settings: Settings) -> list[Phase]:
        return block_at_once(refinement, settings)


class AllAtOnce(WithoutRounds):
    """One network covers the whole problem. Before each block, the samples gather on its present structure."""

    marches = False

    def method(self, settings: Settings) -> Method:
        named = METHODS[settings.method.name]
        return at_once if named in (pmsm, wr_pmsm) else named

    def fewest_pieces(self, span: Span, settings: Settings) -> int:
        return 1

    def controller(self, settings: Settings, step_work: Sequence[float]) -> Controller:
        return AtOnceController(
            span=self.problem.span,
            tolerance=allowed_error(settings.tolerance),
            work=cast(float, settings.budget.work),
            step_work=step_work,
            guessed_scale=self.guess.scales.scale,
            polish=settings.tolerance is None and not self.smoothing,
            overdetermined=self.overdetermined,
        )

    @property
    def overdetermined(self) -> bool:
        """Whether a face has more conditions than the equations take."""
        return bool(excess_conditions(count_conditions(self.unsmoothed)))
