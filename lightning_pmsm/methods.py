"""The paper's methods, each as a list of phases. These functions are the only place where the methods differ."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from lightning_pmsm.config.settings import Settings


@dataclass(frozen=True)
class Phase:
    """One network trained on the time slices first .. last for a number of steps."""

    stage: str
    """This is initial, extension, iteration, refinement or correction."""
    network: str
    """This is solution or potential."""
    first: int
    last: int
    steps: int
    particles: tuple[int, int] = (0, 0)
    """The slots that the solution trains on, or that the potential moves when its phase ends."""
    predict: bool = False
    """Whether the new slices first get temporary samples from the present velocity."""
    stride: int = 1
    """How many slices a round adds. The corrector acts on the last slice, and on every so many before it."""
    conserve: bool = False
    """Whether the velocity loss keeps MSM's G_t term."""
    piece: int = 0
    """Which of the networks that follow each other in time is being trained."""
    level: int = 0
    """Under error control: the size of that network."""
    grows: bool = False
    """Under error control: whether the network is enlarged to that size as this phase begins."""
    rows: int | None = None
    """Under error control: the equations' rows, in place of the budget's."""
    afresh: bool = False
    """Under error control: whether an initial stage discards the last attempt's network."""
    enough: float = 0.0
    """Under error control: the residual at which a refinement ends before its steps are used up."""
    easing: int = 0
    """Under error control: how often the smoothing is halved in this phase, down to its size."""


def pmsm(first: int, last: int, settings: Settings, window: float = math.inf) -> list[Phase]:
    """Algorithm 1: fit u and then ψ on an initial block, add one slice k in each round, and refine u on all slices.

    A round predicts X_k from X_(k-1) by V = ∇ψ, minimises J_u up to k and J_V on k - 1 and k, and moves X_k anew.
    """
    budget, everyone = settings.budget, (0, settings.budget.particles)
    start = _initial_end(first, last, settings)
    phases = [
        Phase("initial", "solution", first, start, budget.initial_steps),
        Phase("initial", "potential", first, start, settings.potential_steps, everyone),
    ]
    for new in range(start + 1, last + 1):
        oldest = int(max(first, new + 1 - window))
        phases += [
            Phase("extension", "solution", oldest, new, budget.round_steps, everyone, predict=True),
            Phase("extension", "potential", new - 1, new, settings.potential_steps, everyone),
        ]
    return [*phases, _refinement(first, last, settings)]


def wr_pmsm(first: int, last: int, settings: Settings) -> list[Phase]:
    """Algorithm 2: as PMSM, but a round trains on the last W slices. The reference is reset when they move on."""
    return pmsm(first, last, settings, settings.method.window)


def msm(first: int, last: int, settings: Settings) -> list[Phase]:
    """Pretrain on uniform points; add moved samples over the whole axis in several iterations; refine."""
    budget = settings.budget
    iterations = min(settings.method.iterations, budget.particles)
    slots = even_parts(0, budget.particles, iterations)
    steps = even_parts(0, _extension_steps(first, last, settings), iterations)
    phases = [Phase("initial", "solution", first, last, budget.initial_steps)]
    for added, (before, after) in zip(slots, steps, strict=True):
        phases += [
            Phase("iteration", "potential", first, last, settings.potential_steps, added, conserve=True),
            Phase("iteration", "solution", first, last, after - before, (0, added[1])),
        ]
    return [*phases, _refinement(first, last, settings)]


def pinn(first: int, last: int, settings: Settings) -> list[Phase]:
    """Take the same numbers of points and steps on the whole axis, with samples that never move."""
    steps = settings.budget.initial_steps + _extension_steps(first, last, settings)
    everyone = (0, settings.budget.particles)
    return [Phase("initial", "solution", first, last, steps, everyone), _refinement(first, last, settings)]


Method = Callable[[int, int, Settings], list[Phase]]
"""A method gives the phases for the slices from the first to the last."""
METHODS: dict[str, Method] = {f.__name__: f for f in (pmsm, wr_pmsm, msm, pinn)}


def at_once(first: int, last: int, settings: Settings) -> list[Phase]:
    """Train on a whole problem that cannot be marched through, gather the samples, and refine."""
    solution, refinement = pinn(first, last, settings)
    return [solution, gathering(solution, settings), refinement]


def attempt_at_once(first: int, last: int, settings: Settings) -> list[Phase]:
    """Return the phases with which error control opens a span that has no rounds."""
    return [Phase("initial", "solution", first, last, settings.budget.initial_steps, (0, settings.budget.particles))]


def block_at_once(refinement: Phase, settings: Settings) -> list[Phase]:
    """Gather the samples, and refine for twice as long as usual, since no rounds have come before."""
    return [gathering(refinement, settings), replace(refinement, steps=2 * refinement.steps)]


def gathering(like: Phase, settings: Settings) -> Phase:
    """Return the phase that moves the samples on all slices of another to the solution's structure."""
    return replace(like, stage="iteration", network="potential", steps=settings.potential_steps, easing=0, afresh=False)


def _initial_end(first: int, last: int, settings: Settings) -> int:
    return min(first + settings.budget.initial_slices - 1, last)


def _extension_steps(first: int, last: int, settings: Settings) -> int:
    return (last - _initial_end(first, last, settings)) * settings.budget.round_steps


def _refinement(first: int, last: int, settings: Settings) -> Phase:
    return Phase("refinement", "solution", first, last, settings.budget.final_steps, (0, settings.budget.particles))


def even_parts(start: int, end: int, parts: int) -> list[tuple[int, int]]:
    """Split a range of whole numbers into so many even parts."""
    return list(itertools.pairwise(start + (end - start) * k // parts for k in range(parts + 1)))
