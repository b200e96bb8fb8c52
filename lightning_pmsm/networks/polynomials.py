"""Polynomials of several variables, up to a total degree."""

import itertools
import math
from functools import cache

import torch
from torch import Tensor

from lightning_pmsm.geometry.chebyshev import chebyshev
from lightning_pmsm.geometry.constants import constant

_HIGHEST_DEGREE = 16


@cache
def _powers(variables: int, most: int) -> tuple[tuple[int, ...], ...]:
    degree = max(d for d in range(_HIGHEST_DEGREE + 1) if math.comb(d + variables, d) <= most)
    factors = itertools.combinations_with_replacement(range(variables + 1), degree)
    return tuple(tuple(chosen.count(k) for k in range(variables)) for chosen in factors)


def chebyshev_products(x: Tensor, most: int) -> Tensor:
    """Evaluate (n, m) all products of Chebyshev's polynomials in x (n, k) up to the degree at which m <= `most`."""
    powers = _powers(x.shape[1], most)
    by_degree, degrees = chebyshev(x, max(map(max, powers)) + 1), constant(powers, x, torch.long)
    product = by_degree[:, 0, degrees[:, 0]]
    for k in range(1, x.shape[1]):
        product = product * by_degree[:, k, degrees[:, k]]
    return product
