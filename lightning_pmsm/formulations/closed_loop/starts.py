"""Where paths start. The residual costs no path, and shows the rare places at which a value is far off."""

import torch
from torch import Tensor, nn

from lightning_pmsm.formulations.paths.equation import Equation
from lightning_pmsm.formulations.paths.meter import by_sizes
from lightning_pmsm.formulations.paths.residuals import at_obstacles
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.symbolic.basis import with_gradient

POOL = 8
"""Starts are chosen among so many times as many points."""
_AT_ONCE, _SLABS, _UNLEARNED = 2000, 5, 0.5


def residuals(equation: Equation, network: nn.Module, points: Tensor) -> Tensor:
    """Return u_t - H (n,), or where the value rests on an obstacle, its distance from that as a rate."""
    parts = [with_gradient(lambda z: network(z)[:, 0], part) for part in points.split(_AT_ONCE)]
    u, gradient = (torch.cat(part).detach() for part in zip(*parts, strict=True))
    found = gradient[:, -1] - equation.linearised(points, u, gradient).values
    return at_obstacles(equation, u, equation.bounds_at(points), found)[0]


def by_residual(equation: Equation, network: nn.Module, pool: Tensor, n: int, random: Random) -> tuple[Tensor, Tensor]:
    """Draw n of these points, half evenly and half by their residuals, with the weights that undo that."""
    return by_sizes(pool, residuals(equation, network, pool).abs(), n, random)


def horizon(equation: Equation, network: nn.Module, points: Tensor, variation: float) -> float:
    """Return the time up to which paths may start. It grows as the value is learned, since a poor law gets lost.

    That is the end of the first slab of these points whose median residual would add up to a share of the variation.
    """
    (start, end), sizes = equation.span, residuals(equation, network, points[points[:, -1].argsort()]).abs()
    for k, slab in enumerate(sizes.nan_to_num(torch.inf).tensor_split(_SLABS)[:-1], 1):
        if slab.quantile(0.5) * (age := (end - start) * k / _SLABS) > _UNLEARNED * variation:
            return start + age
    return end
