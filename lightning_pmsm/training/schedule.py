"""A method is a list of phases. These four functions are the only place where the methods differ."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from lightning_pmsm.config.settings import Settings
from lightning_pmsm.sampling.defaults import Defaults

_FEWEST_STEPS = 8
"""However fast the motion seems, it alone does not cut the axis into pieces shorter than this."""


@dataclass(frozen=True)
class Phase:
    """One network trained on the time slices first .. last for a number of steps."""

    stage: str
    """initial, extension, iteration or refinement."""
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


def pmsm(first: int, last: int, settings: Settings, window: float = math.inf) -> list[Phase]:
    """Algorithm 1: an initial block, then predict, train and update one slice at a time, then refine."""
    budget, everyone = settings.budget, (0, settings.budget.particles)
    start = _initial_end(first, last, settings)
    phases = [
        Phase("initial", "solution", first, start, budget.initial_steps),
        Phase("initial", "potential", first, start, _potential_steps(settings), everyone),
    ]
    for new in range(start + 1, last + 1):
        oldest = int(max(first, new + 1 - window))
        phases += [
            Phase("extension", "solution", oldest, new, budget.round_steps, everyone, predict=True),
            Phase("extension", "potential", new - 1, new, _potential_steps(settings), everyone),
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
            Phase("iteration", "potential", first, last, _potential_steps(settings), added, conserve=True),
            Phase("iteration", "solution", first, last, after - before, (0, added[1])),
        ]
    return [*phases, _refinement(first, last, settings)]


def pinn(first: int, last: int, settings: Settings) -> list[Phase]:
    """The same numbers of points and steps on the whole axis, with samples that never move."""
    steps = settings.budget.initial_steps + _extension_steps(first, last, settings)
    everyone = (0, settings.budget.particles)
    return [Phase("initial", "solution", first, last, steps, everyone), _refinement(first, last, settings)]


METHODS: dict[str, Callable[[int, int, Settings], list[Phase]]] = {f.__name__: f for f in (pmsm, wr_pmsm, msm, pinn)}


def _initial_end(first: int, last: int, settings: Settings) -> int:
    return min(first + settings.budget.initial_slices - 1, last)


def _extension_steps(first: int, last: int, settings: Settings) -> int:
    return (last - _initial_end(first, last, settings)) * settings.budget.round_steps


def _potential_steps(settings: Settings) -> int:
    """The tracked sampler fits the potential in a single least-squares step."""
    return settings.budget.potential_steps if settings.sampler.name == "paper" else 1


def _refinement(first: int, last: int, settings: Settings) -> Phase:
    return Phase("refinement", "solution", first, last, settings.budget.final_steps, (0, settings.budget.particles))


def _cuts(start: int, end: int, parts: int) -> list[tuple[int, int]]:
    return list(itertools.pairwise(start + (end - start) * k // parts for k in range(parts + 1)))


@dataclass(frozen=True)
class Schedule:
    """The global time axis, the slices that each network covers, and all phases in order."""

    times: tuple[float, ...]
    pieces: tuple[tuple[int, int], ...]
    phases: tuple[Phase, ...]

    @staticmethod
    def of(span: tuple[float, float], defaults: Defaults, settings: Settings) -> "Schedule":
        """Each network runs the whole method on its piece of the axis. Extending a run appends pieces."""
        times, pieces, network = [span[0]], [], settings.network
        for start, end in itertools.pairwise([span[0], *settings.extended_from, span[1]]):
            steps = max(1, math.ceil((end - start) / defaults.time_step - 1e-6))
            parts = network.pieces
            if network.max_time_steps:
                by_travel = min((end - start) / (defaults.network_span or math.inf), steps / _FEWEST_STEPS)
                parts = max(parts, math.ceil(steps / network.max_time_steps), math.ceil(by_travel))
            pieces += _cuts(len(times) - 1, len(times) - 1 + steps, min(parts, steps))
            times += [start + (end - start) * k / steps for k in range(1, steps)] + [end]
        method = METHODS[settings.method.name]
        phases = [replace(p, piece=k) for k, piece in enumerate(pieces) for p in method(*piece, settings) if p.steps]
        if not settings.sampler.moving:
            phases = [replace(p, predict=False) for p in phases if p.network == "solution"]
        return Schedule(tuple(times), tuple(pieces), tuple(phases))

    @property
    def moving(self) -> bool:
        """Whether the samples are ever moved."""
        return any(phase.network == "potential" for phase in self.phases)

    def span(self, piece: int) -> tuple[float, float]:
        """The times that one network covers."""
        first, last = self.pieces[piece]
        return self.times[first], self.times[last]
