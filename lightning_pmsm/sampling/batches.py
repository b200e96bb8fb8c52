"""Mini-batches that stand in for a fixed set of points, of which a few hold nearly all of the loss."""

from typing import NamedTuple

import torch
from torch import Tensor

from lightning_pmsm.geometry.random import Random
from lightning_pmsm.sampling.rows import Rows, Score

STEPS_PER_SCORE = 100
"""The residuals of all points serve for drawing mini-batches for so many steps."""


class Batch(NamedTuple):
    """Some of a set's points. Their squared residuals times the `weights` have the whole set's mean, on average."""

    points: Tensor
    weights: Tensor


def cumulative_chances(residuals: Tensor, share: float) -> Tensor:
    """Return the bounds (n + 1,) of each point's part of [0, 1]. That share goes by residual, the rest evenly."""
    sizes = residuals.cpu().double().clamp_min(1e-300)
    chances = share * sizes / sizes.sum() + (1 - share) / len(sizes)
    return torch.nn.functional.pad(chances.cumsum(0), (1, 0))


def by_importance(points: Tensor, bounds: Tensor, size: int, random: Random) -> Batch:
    """Draw a stratified sample, with importance weights that undo the unequal chances."""
    offsets = torch.rand(size, generator=random.generator, dtype=bounds.dtype, device="cpu")
    marks = (torch.arange(size, device="cpu") + offsets) / size
    chosen = torch.searchsorted(bounds[1:], marks).clamp_max(len(points) - 1)
    weights = 1 / (len(points) * (bounds[chosen + 1] - bounds[chosen]))
    return Batch(points[chosen.to(points.device)], weights.to(points))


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
    drawn = {name: by_importance(rows[name], bounds, size, random) for name, bounds in chances.items()}
    weights = {name: batch.weights for name, batch in drawn.items()}
    return rows | {name: batch.points for name, batch in drawn.items()}, weights
