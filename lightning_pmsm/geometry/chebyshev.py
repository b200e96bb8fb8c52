"""Chebyshev's polynomials, and the points at which they interpolate well."""

import math

import torch
from torch import Tensor

from lightning_pmsm.geometry.constants import constant


def chebyshev(x: Tensor, count: int) -> Tensor:
    """Evaluate the first polynomials (..., count) at x in [-1, 1]."""
    values = [torch.ones_like(x), x]
    while len(values) < count:
        values.append(2 * x * values[-1] - values[-2])
    return torch.stack(values[:count], -1)


def chebyshev_points(count: int) -> list[float]:
    """Return the zeros of the polynomial of that degree, as shares of an interval."""
    return [(1 - math.cos(math.pi * (k + 0.5) / count)) / 2 for k in range(count)]


def chebyshev_transform(count: int, template: Tensor) -> Tensor:
    """Return the matrix that turns values at `chebyshev_points` into the coefficients of the polynomials."""
    factors = constant([1.0] + [2.0] * (count - 1), template) / count
    return (chebyshev(2 * constant(chebyshev_points(count), template) - 1, count) * factors).T
