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


def integrals(function: Along, rows: Tensor, edges: Tensor, count: int, tolerance: float, bias: float = 0.0) -> Tensor:
    """Integrate so many functions over [0, 1], to a tolerance that is relative to the mean integral of their size.

    The function with the number rows[k] has the edge of a first panel at edges[k]. Each panel is halved until its two
    rules agree. The nodes include the ends of a panel, so that no jump goes unnoticed. The result has `bias` times
    its own estimated error added to it, which is the sum over the panels of |fine rule - coarse rule|.
    """
    (nodes, weights), total, size = _rule(), edges.new_zeros(count), 0.0
    rows, edges = in_order(rows, edges)
    kept = (rows[1:] == rows[:-1]) & (edges[1:] > edges[:-1])
    rows, start, width = rows[1:][kept], edges[:-1][kept], edges.diff()[kept]
    most = max(_MOST_PANELS * count, len(rows))
    for depth in range(_DEEPEST + 1):
        places = start[:, None] + width[:, None] * nodes
        values = function(rows.repeat_interleave(len(nodes)), places.flatten()).view_as(places)
        (fine, coarse), sizes = (width[:, None] * (values @ weights)).T, width * (values.abs() @ weights[:, 0])
        errors = (fine - coarse).abs()
        halved = errors > tolerance * (size + sizes.nansum().item()) / count
        if depth == _DEEPEST or halved.sum() > most:
            halved[:] = False
        total.index_add_(0, rows[~halved], (fine + bias * errors if bias else fine)[~halved])
        if not halved.any():
            break
        size += sizes[~halved].nansum().item()
        rows, width = rows[halved].repeat(2), width[halved].repeat(2) / 2
        start = torch.cat([start[halved], start[halved] + width.chunk(2)[0]])
    return total


def in_order(rows: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """Sort places by the number of their function, and those of one function by their value."""
    order = x.argsort()
    order = order[rows[order].argsort(stable=True)]
    return rows[order], x[order]
