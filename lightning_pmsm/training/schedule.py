"""A method is a list of phases. These functions are the only place where the methods differ."""

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

from lightning_pmsm.config.settings import Settings
from lightning_pmsm.control.defaults import Defaults
from lightning_pmsm.sampling.trajectories import slice_times
from lightning_pmsm.training.samplers import potential_steps

_FEWEST_STEPS = 8
"""However fast the motion seems, it alone does not cut the axis into pieces shorter than this."""


@dataclass(frozen=True)
class Phase:
    """One network trained on the time slices first .. last for a number of steps."""

    stage: str
    """initial, extension, iteration, refinement or correction."""
    network: str
    """solution or potential."""
    first: int
    last: int
    steps: int
    particles: tuple[int, int] = (0, 0)
    """The slots that the solution trains on, or that the potential moves when its phase ends."""
    predict: bool = False
    """Whether the last slice first gets temporary samples from the present velocity."""
    conserve: bool = False
    """Whether the velocity loss keeps MSM's G_t term."""
    piece: int = 0
    """Which of the networks that follow each other in time is being trained."""
    level: int = 0
    """Under error control: the size of that network."""
    rows: int | None = None
    """Under error control: the equations' rows, in place of the budget's."""
    afresh: bool = False
    """Under error control: whether an initial stage discards the last attempt's network."""
    easing: int = 0
    """Under error control: how often the viscosity is halved in this phase, down to its value."""


def pmsm(first: int, last: int, settings: Settings, window: float = math.inf) -> list[Phase]:
    """Algorithm 1: an initial block, then predict, train and update one slice at a time, then refine."""
    budget, everyone = settings.budget, (0, settings.budget.particles)
    start = _initial_end(first, last, settings)
    phases = [
        Phase("initial", "solution", first, start, budget.initial_steps),
        Phase("initial", "potential", first, start, potential_steps(settings), everyone),
    ]
    for new in range(start + 1, last + 1):
        oldest = int(max(first, new + 1 - window))
        phases += [
            Phase("extension", "solution", oldest, new, budget.round_steps, everyone, predict=True),
            Phase("extension", "potential", new - 1, new, potential_steps(settings), everyone),
        ]
    return [*phases, _refinement(first, last, settings)]


def wr_pmsm(first: int, last: int, settings: Settings) -> list[Phase]:
    """Algorithm 2: as PMSM, but a round trains on the last W slices. The reference is reset when they move on."""
    return pmsm(first, last, settings, settings.method.window)


def msm(first: int, last: int, settings: Settings) -> list[Phase]:
    """Pretrain on uniform points; add moved samples over the whole axis in several iterations; refine."""
    budget = settings.budget
    iterations = min(settings.method.iterations, budget.particles)
    slots = _cuts(0, budget.particles, iterations)
    steps = _cuts(0, _extension_steps(first, last, settings), iterations)
    phases = [Phase("initial", "solution", first, last, budget.initial_steps)]
    for added, (before, after) in zip(slots, steps, strict=True):
        phases += [
            Phase("iteration", "potential", first, last, potential_steps(settings), added, conserve=True),
            Phase("iteration", "solution", first, last, after - before, (0, added[1])),
        ]
    return [*phases, _refinement(first, last, settings)]


def pinn(first: int, last: int, settings: Settings) -> list[Phase]:
    """The same numbers of points and steps on the whole axis, with samples that never move."""
    steps = settings.budget.initial_steps + _extension_steps(first, last, settings)
    everyone = (0, settings.budget.particles)
    return [Phase("initial", "solution", first, last, steps, everyone), _refinement(first, last, settings)]


METHODS: dict[str, Callable[[int, int, Settings], list[Phase]]] = {f.__name__: f for f in (pmsm, wr_pmsm, msm, pinn)}


def at_once(first: int, last: int, settings: Settings) -> list[Phase]:
    """PMSM for a problem that cannot be marched through: train on all of it, gather the samples, and refine."""
    solution, refinement = pinn(first, last, settings)
    return [solution, gathering(solution, settings), refinement]


def gathering(like: Phase, settings: Settings) -> Phase:
    """The samples on all slices of a phase move to the solution's structure."""
    return replace(
        like, stage="iteration", network="potential", steps=potential_steps(settings), easing=0, afresh=False
    )


def method_for(defaults: Defaults, settings: Settings) -> Callable[[int, int, Settings], list[Phase]]:
    """The one that the settings name, in the form that the problem allows."""
    marches = METHODS[settings.method.name] in (pmsm, wr_pmsm)
    return at_once if marches and defaults.at_once else METHODS[settings.method.name]


def _initial_end(first: int, last: int, settings: Settings) -> int:
    return min(first + settings.budget.initial_slices - 1, last)


def _extension_steps(first: int, last: int, settings: Settings) -> int:
    return (last - _initial_end(first, last, settings)) * settings.budget.round_steps


def _refinement(first: int, last: int, settings: Settings) -> Phase:
    return Phase("refinement", "solution", first, last, settings.budget.final_steps, (0, settings.budget.particles))


def _cuts(start: int, end: int, parts: int) -> list[tuple[int, int]]:
    return list(itertools.pairwise(start + (end - start) * k // parts for k in range(parts + 1)))


def without_motion(phases: list[Phase], settings: Settings, given_paths: bool = False) -> list[Phase]:
    """The phases, less all that moves the samples if the sampler keeps them still or their paths are given."""
    if settings.sampler.moving and not given_paths:
        return phases
    return [replace(phase, predict=False) for phase in phases if phase.network == "solution"]


def _fewest_pieces(span: tuple[float, float], defaults: Defaults, settings: Settings) -> int:
    network, steps = settings.network, len(slice_times(span, defaults.time_step)) - 1
    if defaults.at_once or not network.max_time_steps:
        return 1 if defaults.at_once else network.pieces
    by_travel = min((span[1] - span[0]) / (defaults.network_span or math.inf), steps / _FEWEST_STEPS)
    return max(network.pieces, math.ceil(steps / network.max_time_steps), math.ceil(by_travel))


def longest_piece(span: tuple[float, float], defaults: Defaults, settings: Settings) -> float:
    """The most time that the settings and the speed of transport allow one network."""
    return (span[1] - span[0]) / _fewest_pieces(span, defaults, settings)


@dataclass(frozen=True)
class Schedule:
    """The global time axis, the slices that each network covers, and the phases from number `first_phase` on."""

    times: tuple[float, ...]
    pieces: tuple[tuple[int, int], ...] = ()
    phases: tuple[Phase, ...] = ()
    first_phase: int = 0
    moving: bool = True
    """Whether the samples are ever moved."""

    @staticmethod
    def of(span: tuple[float, float], defaults: Defaults, settings: Settings) -> "Schedule":
        """Each network runs the whole method on its piece of the axis. Extending a run appends pieces.

        Under error control nothing is planned in advance.
        """
        if settings.controlled:
            return Schedule((span[0],), moving=settings.sampler.moving and not defaults.lumped)
        times, pieces = [span[0]], []
        for part in itertools.pairwise([span[0], *settings.extended_from, span[1]]):
            added = slice_times(part, defaults.time_step)[1:]
            count = min(_fewest_pieces(part, defaults, settings), len(added))
            pieces += _cuts(len(times) - 1, len(times) - 1 + len(added), count)
            times += added
        method = method_for(defaults, settings)
        phases = [replace(p, piece=k) for k, piece in enumerate(pieces) for p in method(*piece, settings) if p.steps]
        phases = without_motion(phases, settings, defaults.lumped)
        moving = any(phase.network == "potential" for phase in phases)
        return Schedule(tuple(times), tuple(pieces), tuple(phases), moving=moving)

    @property
    def end(self) -> int:
        """The number after the last phase's."""
        return self.first_phase + len(self.phases)

    def phase(self, number: int) -> Phase:
        """The phase of that number, or the last one."""
        return self.phases[min(number, self.end - 1) - self.first_phase]

    def span(self, piece: int) -> tuple[float, float]:
        """The times that one network covers."""
        first, last = self.pieces[piece]
        return self.times[first], self.times[last]

    def then(self, phases: Iterable[Phase]) -> "Schedule":
        """The schedule with more phases."""
        return replace(self, phases=(*self.phases, *phases))

    def since(self, number: int) -> "Schedule":
        """The schedule without the phases before that number."""
        return replace(self, phases=self.phases[number - self.first_phase :], first_phase=number)

    def to_dict(self) -> dict[str, Any]:
        """Plain data, for a checkpoint."""
        return vars(self) | {"phases": [vars(phase) for phase in self.phases]}

    @staticmethod
    def from_dict(data: dict[str, Any]) -> "Schedule":
        """The inverse of `to_dict`."""
        return replace(Schedule(**data), phases=tuple(Phase(**phase) for phase in data["phases"]))
