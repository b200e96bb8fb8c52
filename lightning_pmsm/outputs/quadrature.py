"""Many integrals along one variable at once, each by adaptive quadrature."""

from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from torch import Tensor

NODES = 16
"""A panel has so many intervals between its nodes."""
_DEEPEST, _MOST_PANELS = 30, 200
"""A panel is halved at most so often, and an integral has on average at most so many that are unfinished."""
_INSET = 1e-10
"""The outermost nodes lie this share of a panel within it, since an integrand may be singular on a wall."""

Along = Callable[[Tensor, Tensor], Tensor]
"""It gives the values (m,) of the functions with these numbers (m,), each at its own place (m,)."""


@cache
def _rule() -> tuple[Tensor, Tensor]:
    """Return the nodes in [0, 1] of Clenshaw and Curtis's rule, and as columns its weights and those of the half."""
    nodes, weights = -np.cos(np.pi * np.arange(NODES + 1) / NODES), np.zeros((NODES + 1, 2))
    for column, stride in enumerate((1, 2)):
        degree = NODES // stride
        means = [0.0 if k % 2 else 1 / (1 - k * k) for k in range(degree + 1)]
        weights[::stride, column] = np.linalg.solve(
            np.polynomial.chebyshev.chebvander(nodes[::stride], degree).T, means
        )
    return torch.from_numpy((nodes + 1) / 2).clamp(_INSET, 1 - _INSET), torch.from_numpy(weights)


def integrals(function: Along, lower: Tensor, upper: Tensor, panels: int, tolerance: float) -> Tensor:
    """Integrate from `lower` to `upper` (n,), to a tolerance that is relative to the mean integral of the size.

    The interval starts with so many panels, and each is halved until its two rules agree. The nodes include the ends
    of a panel, so that no jump goes unnoticed.
    """
    (nodes, weights), total = _rule(), torch.zeros_like(lower)
    rows = torch.arange(len(lower)).repeat_interleave(panels)
    width = ((upper - lower) / panels)[rows]
    start, allowed = lower[rows] + width * torch.arange(panels).repeat(len(lower)), 0.0
    for depth in range(_DEEPEST + 1):
        places = start[:, None] + width[:, None] * nodes
        values = function(rows.repeat_interleave(len(nodes)), places.flatten()).view_as(places)
        fine, coarse = (width[:, None] * (values @ weights)).T
        if not depth:
            allowed = tolerance * (width.abs() * (values.abs() @ weights[:, 0])).nansum().item() / len(lower)
        halved = (fine - coarse).abs() > allowed
        if depth == _DEEPEST or halved.sum() > max(_MOST_PANELS, panels) * len(lower):
            halved[:] = False
        total.index_add_(0, rows[~halved], fine[~halved])
        if not halved.any():
            break
        rows, width = rows[halved].repeat(2), width[halved].repeat(2) / 2
        start = torch.cat([start[halved], start[halved] + width.chunk(2)[0]])
    return total
