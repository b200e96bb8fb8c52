"""Points that paths reach ever more rarely, with their probabilities, by subset simulation (Au and Beck, 2001).

A particle is a vector z of standard normal numbers. It stands for a start in the focus, a later moment on the path from
there, and the noise in between, and so for a point y(z). For a level function φ, the quarter of the particles with the
highest φ(y) is kept, which defines a threshold c. They are multiplied, and mixed by the steps

    z' = √(1 - ρ²) z + ρ ξ,    taken only if φ(y(z')) > c,

which leave the normal distribution above the threshold unchanged in any dimension. After l such rounds, the particles
are a sample of a stratum whose probability is about 4^-l. No network takes part, so this is done once for a problem.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_pmsm.formulations.paths.features import Levels
from lightning_pmsm.formulations.paths.process import Process
from lightning_pmsm.geometry.random import Random

_KEPT, _ORDINARY_ROUNDS, _ROUNDS = 0.25, 4, 26
"""The strata go from a probability of 1e-3, which a batch of ordinary paths still meets, to 2e-16."""
_SWEEPS, _ACCEPTED = 2, 0.4
"""A round has so many steps in the noise, and as many in the time. Their sizes ρ aim at that share being taken."""
_NUMBERS, _FEWEST, _MOST = 40_000, 48, 1536
"""All particles together hold about so many numbers, which takes half a second. The others bound a stratum's size."""
_KINSHIP = 4.0
"""Particles with a common ancestor raise the variance of a round so many times, as measured on normal tails."""
_SHORTER = 4.0
"""A visit is so many times shorter than the steps suggest, since most of those overshoot."""
_STEPS, _AGREED, _APART = (1, 2, 4, 8, 16), 0.05, 0.3
"""A path takes the fewest steps whose ends spread as those of the most do, to the first share. Each end may be off by
the second share of that spread, over the effort."""


class Strata(NamedTuple):
    """N particles in each of L strata of each of J level functions."""

    starts: Tensor
    points: Tensor
    """(L, J, N, columns), as the starts are."""
    thresholds: Tensor
    probabilities: Tensor
    """(L, J), as the thresholds and the two that follow are."""
    variances: Tensor
    """The variance of the logarithm of each probability."""
    touched: Tensor
    """About how likely a path is to touch a stratum at any time, which is P over the share of the time that one visit
    lasts. That share is ρ² for the noise, or ρ for the time. No stratum is touched more often than one around it."""


def strata_of(levels: Levels, chosen: Tensor, effort: int, random: Random) -> Strata:
    """Split the paths of a process along the `chosen` level functions, with `effort` times the usual particles."""
    process, count = levels.process, len(chosen)
    columns, steps = len(process.equation.problem.coordinates), _fewest_steps(process, _APART / effort, random)
    size = effort * min(max(_NUMBERS // (count * (steps + 1) * columns), _FEWEST), _MOST)
    functions = torch.arange(count, device="cpu")

    def located(z: Tensor) -> tuple[Tensor, Tensor]:
        ends = torch.stack(_ends_of(process, z.flatten(0, 1)), 1)
        heights = levels(ends[:, 1]).reshape(count, size, -1)[functions, :, chosen]
        return ends.unflatten(0, (count, size)), heights

    z = random.normal(count, size, steps + 1, columns)
    (ends, heights), sizes, found = located(z), z.new_ones(2, count), []
    probability, variance, touched = z.new_ones(count), z.new_zeros(count), z.new_ones(count)
    for _ in range(_ROUNDS):
        ordered, order = heights.sort(1, descending=True)
        threshold = ordered[:, round(_KEPT * size), None]
        kept = (heights > threshold).sum(1)
        probability = probability * kept / size
        variance = variance + _KINSHIP * (1 / kept.clamp_min(1) - 1 / size)
        parents = functions[:, None], order.gather(1, random.permutation(size) % kept.clamp_min(1)[:, None])
        z, ends, heights = z[parents], ends[parents], heights[parents]
        for in_time in (1, 0) * _SWEEPS:
            trial, part = z.clone(), (..., slice(2), slice(-1, None)) if in_time else (..., slice(-1))
            rho = sizes[in_time, :, None, None, None]
            trial[part] = (1 - rho**2).sqrt() * z[part] + rho * random.normal(*z[part].shape)
            new_ends, new_heights = located(trial)
            taken = new_heights > threshold
            z, ends = trial.where(taken[..., None, None], z), new_ends.where(taken[..., None, None], ends)
            heights = new_heights.where(taken, heights)
            sizes[in_time] = (sizes[in_time] * (taken.double().mean(1) / _ACCEPTED).clamp(0.25, 2)).clamp_max(1)
        touched = touched.minimum(_SHORTER * probability / torch.minimum(sizes[0] ** 2, sizes[1]))
        found.append((ends[:, :, 0], ends[:, :, 1], threshold[:, 0], probability, variance, touched))
    return Strata(*map(torch.stack, zip(*found[_ORDINARY_ROUNDS:], strict=True)))


def _ends_of(process: Process, z: Tensor) -> tuple[Tensor, Tensor]:
    """Return the starts and the ends of the paths with the numbers z (n, 1 + steps, columns).

    The first row places the start. The last column of the second says which share of the time from there has passed.
    """
    starts = points = process.spread_over_focus(torch.special.ndtr(z[:, 0]))
    durations = (starts[:, -1] - process.span[0]) * torch.special.ndtr(z[:, 1, -1]) / (z.shape[1] - 1)
    for normal in z[:, 1:].unbind(1):
        points = process.stepped(points, process.equation.plain_drift(points), durations, normal)
    return starts, points


def _fewest_steps(process: Process, apart: float, random: Random) -> int:
    """Return how many steps a path needs. One is exact where the drift and the noise are constant, or in proportion."""
    most = _STEPS[-1]
    z = random.normal(4 * _FEWEST, most + 1, len(process.equation.problem.coordinates))
    starts, wanted = _ends_of(process, z)
    for steps in _STEPS[:-1]:
        coarse = torch.cat([z[:, :1], z[:, 1:].unflatten(1, (steps, -1)).sum(2) * math.sqrt(steps / most)], 1)
        coarse[:, 1, -1] = z[:, 1, -1]
        ends = _ends_of(process, coarse)[1]
        own, true, off = (way[:, :-1].norm(dim=0) for way in (ends - starts, wanted - starts, ends - wanted))
        if ((own - true).abs() <= _AGREED * true).all() and (off <= apart * true).all():
            return steps
    return most
