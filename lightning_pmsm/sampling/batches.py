"""Mini-batches that stand in for a fixed set of points, of which a few hold nearly all of the loss."""

from typing import NamedTuple

import torch
from torch import Tensor

from lightning_pmsm.problem.domain import Random


class Batch(NamedTuple):
    """Some of a set's points. Their squared residuals times the `weights` have the whole set's mean, on average."""

    points: Tensor
    weights: Tensor


def cumulative_chances(residuals: Tensor, share: float) -> Tensor:
    """The bounds (n + 1,) of each point's part of [0, 1]: that share goes by residual, and the rest evenly."""
    sizes = residuals.cpu().double().clamp_min(1e-300)
    chances = share * sizes / sizes.sum() + (1 - share) / len(sizes)
    return torch.nn.functional.pad(chances.cumsum(0), (1, 0))


def by_importance(points: Tensor, bounds: Tensor, size: int, random: Random) -> Batch:
    """A stratified draw, with weights that undo the unequal chances."""
    offsets = torch.rand(size, generator=random.generator, dtype=bounds.dtype, device="cpu")
    marks = (torch.arange(size, device="cpu") + offsets) / size
    chosen = torch.searchsorted(bounds[1:], marks).clamp_max(len(points) - 1)
    weights = 1 / (len(points) * (bounds[chosen + 1] - bounds[chosen]))
    return Batch(points[chosen.to(points.device)], weights.to(points))
