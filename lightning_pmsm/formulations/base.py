"""A formulation: a problem, its kind, and the parts that this kind is put together from."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from torch import Tensor, nn

from lightning_pmsm.analysis.scales import Scales
from lightning_pmsm.config.settings import Settings
from lightning_pmsm.estimation.verdict import DEFAULT_TOLERANCE
from lightning_pmsm.first_guess import FirstGuess
from lightning_pmsm.formulations.families import NetworkFamily, TanhNetworks
from lightning_pmsm.formulations.parts.course import Course
from lightning_pmsm.formulations.parts.examiner import Examiner
from lightning_pmsm.formulations.parts.loss import Loss
from lightning_pmsm.formulations.parts.placement import Placement
from lightning_pmsm.formulations.pilot import Pilot
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.smoothing import Smoothing
from lightning_pmsm.smoothing.base import Smoother


class Offer(NamedTuple):
    """Whether a kind takes a problem, and any line that `pmsm check` should print about that."""

    takes: bool
    remark: str = ""


@dataclass(frozen=True)
class Kind:
    """How a kind of problem is solved. Training and the verdict ask its parts, and never which kind it is."""

    name: str
    """This is its key in checkpoints."""
    offer: Callable[[Problem, FirstGuess, Settings], Offer]
    course: type[Course]
    examiner: type[Examiner]
    loss: type[Loss] = Loss
    placement: type[Placement] = Placement
    networks: Callable[[Problem, FirstGuess, Settings], NetworkFamily] = TanhNetworks
    rewritten: Callable[[Problem], Problem] | None = None
    """It gives the problem that is solved, if that is not the written one with its smoothing."""
    label: Mapping[str, str] = field(default_factory=dict)
    """The entries that results name among what was run."""
    not_extensible: str = ""
    """Why a finished run cannot go on to a later time, if it cannot."""
    takes_pilot: bool = False
    """Whether a grid's solution of the problem as it was written is the one that is wanted."""
    sized_by_settings: bool = True
    """Whether its networks and rows are those that the settings describe, so that their memory follows from those."""
    is_trained: bool = True
    """Whether the Trainer takes a turn at it. If not, another solver has to."""
    is_density: bool = False
    """Whether its solution is a few narrow peaks. Figures in many dimensions then show marginals, not slices."""
    follows_a_law: bool = False
    """Whether it has a feedback law whose paths are drawn, even where the problem names no controls."""


@dataclass(frozen=True, eq=False)
class Formulation:
    """A problem as it was written, with its kind and all that has been chosen or found for it."""

    kind: Kind
    posed: Problem
    guess: FirstGuess
    smoothing: Smoothing = field(default_factory=Smoothing)
    remarks: tuple[str, ...] = ()
    pilot: Pilot = field(default_factory=Pilot)

    @cached_property
    def unsmoothed(self) -> Problem:
        """The problem forward in time, with all its interfaces. A run from before those were known has none."""
        forward = self.posed.forward
        if crossings := tuple(self.guess.contacts.interfaces(forward)):
            return forward.changed(interfaces=(*forward.interfaces, *crossings))
        return forward.changed(interfaces=()) if forward.interfaces and not self.guess.knows_jumps else forward

    @cached_property
    def problem(self) -> Problem:
        """The problem as it is solved."""
        rewritten = self.kind.rewritten
        return rewritten(self.posed) if rewritten else self.smoothing.applied(self.unsmoothed, self.guess)

    @property
    def _known(self) -> tuple[Problem, Problem, Problem, FirstGuess, Smoothing, Pilot]:
        return self.posed, self.unsmoothed, self.problem, self.guess, self.smoothing, self.pilot

    @cached_property
    def loss(self) -> Loss:
        return self.kind.loss(*self._known)

    @cached_property
    def placement(self) -> Placement:
        return self.kind.placement(*self._known)

    @cached_property
    def course(self) -> Course:
        return self.kind.course(*self._known)

    @cached_property
    def examiner(self) -> Examiner:
        return self.kind.examiner(*self._known)

    def networks(self, settings: Settings) -> NetworkFamily:
        """Return the networks that a run with these settings may use."""
        return self.kind.networks(self.problem, self.guess, settings)

    @property
    def label(self) -> dict[str, str]:
        """The entries that results name among what was run."""
        return {**self.course.label, **self.kind.label, **self.pilot.label}

    def piloted_by(self, pilot: Pilot) -> "Formulation":
        """Return the same with a pilot, and with the scales that this has found."""
        return replace(self, pilot=pilot, guess=pilot.scaled(self.guess))

    def extended(self, longer: Problem, settings: Settings) -> "Formulation":
        """Return the formulation for the same problem over a longer time."""
        extended = replace(self, posed=longer, guess=self.guess.extended(longer)).with_first_smoothing(settings)
        extended.course.require_extensible()
        return extended

    def with_first_smoothing(self, settings: Settings) -> "Formulation":
        """Add the smoothing that the formulas show to be needed. Only error control can thin it, and so adds any."""
        if not (settings.controlled and self.guess.knows_jumps):
            return self
        return self._completed(lambda s, width: s.first_size(self.unsmoothed, self.guess, width), settings)

    def after_attempt(self, trained: nn.Module, scales: Scales, points: Tensor, settings: Settings) -> "Formulation":
        """Add the smoothing that a network, trained on a piece of time, shows to be needed from now on."""

        def size_for(smoother: Smoother, width: float) -> float:
            return smoother.size_after(self.problem, self.guess, width, trained, scales, points)

        return self._completed(size_for, settings) if self.course.marches else self

    def _completed(self, size_for: Callable[[Smoother, float], float], settings: Settings) -> "Formulation":
        smoothing = self.smoothing.completed(size_for, settings.tolerance or DEFAULT_TOLERANCE)
        return self if smoothing == self.smoothing else replace(self, smoothing=smoothing)

    def halved(self, times: int) -> "Formulation":
        """Return the same with its smoothing halved so many times."""
        return replace(self, smoothing=self.smoothing.halved(times)) if self.smoothing and times else self
