"""Mini-batches by importance sampling, for a fixed set of n points of which a few hold nearly all of the loss.

Point i has the chance p_i = s |r_i| / Σ|r| + (1 - s) / n and the weight 1 / (n p_i), so the loss stays unbiased.
"""

import torch
from torch import Tensor

from lightning_pmsm.geometry.random import Random
from lightning_pmsm.sampling.rows import Rows, Score

STEPS_PER_SCORE = 100
"""The residuals of all points serve for drawing mini-batches for so many steps."""


def cumulative_chances(residuals: Tensor, share: float) -> Tensor:
    """Return the sums (n + 1,) of the first 0, 1, ..., n chances, for s = `share`."""
    sizes = residuals.cpu().double().clamp_min(1e-300)
    chances = share * sizes / sizes.sum() + (1 - share) / len(sizes)
    return torch.nn.functional.pad(chances.cumsum(0), (1, 0))


def by_importance(points: Tensor, bounds: Tensor, size: int, random: Random) -> tuple[Tensor, Tensor]:
    """Draw one point from each of `size` equal strata of the cumulative chances, and return them with their weights."""
    offsets = torch.rand(size, generator=random.generator, dtype=bounds.dtype, device="cpu")
    marks = (torch.arange(size, device="cpu") + offsets) / size
    chosen = torch.searchsorted(bounds[1:], marks).clamp_max(len(points) - 1)
    weights = 1 / (len(points) * (bounds[chosen + 1] - bounds[chosen]))
    return points[chosen.to(points.device)], weights.to(points)


def _larger_than(size: int, rows: Rows) -> Rows:
    return {name: points for name, points in rows.items() if len(points) > size}


def evenly(rows: Rows, size: int, random: Random) -> Rows:
    """Draw at most `size` points of each term, with equal chances."""
    large = _larger_than(size, rows)
    return rows | {name: points[random.permutation(len(points))[:size]] for name, points in large.items()}


def chances_of(rows: Rows, size: int, score: Score, share: float) -> dict[str, Tensor]:
    """Return `cumulative_chances` for each term that has more than `size` points."""
    return {name: cumulative_chances(score(name, points), share) for name, points in _larger_than(size, rows).items()}


def by_chances(rows: Rows, chances: dict[str, Tensor], size: int, random: Random) -> tuple[Rows, dict[str, Tensor]]:
    """Draw at most `size` points of each term by their chances, and return them with their weights."""
    rows, weights = dict(rows), {}
    for name, bounds in chances.items():
        rows[name], weights[name] = by_importance(rows[name], bounds, size, random)
    return rows, weights
