"""The rules Σ w_k f(x_k) ≈ ∫ f dx on [0, 1], and their sums over panels, for many functions at once.

An equation's integral needs fixed nodes, at which it can be differentiated, and takes Gauss's. An output needs its own
error, and takes Clenshaw and Curtis's, which are nested. Over many axes both take Sobol's points.
"""

from functools import cache, lru_cache

import numpy as np
import torch
from torch import Tensor

from lightning_pmsm.geometry.constants import constant
from lightning_pmsm.geometry.random import sobol
from lightning_pmsm.geometry.roots import Along, in_order

GAUSS_NODES, INTERVALS = 8, 16
"""A fixed panel has so many nodes, and an adaptive one so many intervals between its nodes."""
_DEEPEST, _MOST_PANELS = 30, 200
"""A panel is halved at most so often, and an integral has on average at most so many that are unfinished."""
_INSET = 1e-10
"""The outermost nodes lie this share of a panel within it, since an integrand may be singular on a wall."""

cached_sobol = lru_cache(maxsize=24)(sobol)


@cache
def _gauss_legendre(count: int) -> tuple[list[float], list[float]]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return ((nodes + 1) / 2).tolist(), (weights / 2).tolist()


def gauss_panels(edges: Tensor, count: int = GAUSS_NODES) -> tuple[Tensor, Tensor]:
    """Return the nodes a + (b - a) x_k and the weights (b - a) w_k on each panel [a, b] between edges (..., P + 1).

    Both have the shape (..., P n). With a `count` of n nodes, a panel is exact for polynomials of degree 2n - 1.
    """
    (nodes, weights), widths = (constant(own, edges) for own in _gauss_legendre(count)), edges.diff(dim=-1)[..., None]
    return (edges[..., :-1, None] + widths * nodes).flatten(-2), (widths * weights).flatten(-2)


@cache
def _clenshaw_curtis() -> tuple[Tensor, Tensor]:
    """Return the nodes (1 - cos(πk/N))/2, and as columns the weights of the rule on all and on every second one.

    The weights solve Σ w_k T_j(2x_k - 1) = 1/(1 - j²) for even j, and 0 for odd (Clenshaw and Curtis, 1960).
    """
    nodes, weights = -np.cos(np.pi * np.arange(INTERVALS + 1) / INTERVALS), np.zeros((INTERVALS + 1, 2))
    for column, stride in enumerate((1, 2)):
        degree = INTERVALS // stride
        means = [0.0 if k % 2 else 1 / (1 - k * k) for k in range(degree + 1)]
        weights[::stride, column] = np.linalg.solve(
            np.polynomial.chebyshev.chebvander(nodes[::stride], degree).T, means
        )
    return torch.from_numpy((nodes + 1) / 2).clamp(_INSET, 1 - _INSET), torch.from_numpy(weights)


def adaptive(function: Along, rows: Tensor, edges: Tensor, count: int, tolerance: float, bias: float = 0.0) -> Tensor:
    """Integrate `count` functions over [0, 1]. That with the number rows[k] has the edge of a first panel at edges[k].

    With the fine sum Q and the coarse sum q on a panel, it is halved until |Q - q| ≤ tolerance · mean ∫ |f| dx. The
    result is Σ (Q + bias · |Q - q|). The nodes include the ends of a panel, so that no jump goes unnoticed.
    """
    (nodes, weights), total, size = _clenshaw_curtis(), edges.new_zeros(count), 0.0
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
