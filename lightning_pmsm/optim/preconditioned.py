"""Least squares beyond the reach of the normal equations, by shifted Cholesky QR (Fukaya et al., 2020).

Rounding in JᵀJ hides all singular values of J below 1e-8 of the largest. With UᵀU = JᵀJ + Λ for a ridge Λ that is still
above the rounding, Q = J U⁻¹ has a far better condition, and

    Uᵀ (QᵀQ + β) U = (1 + β) JᵀJ + β Λ.

So a shift β ≪ 1 of its Gram matrix stands for the ridge β Λ.
"""

from functools import partial, reduce

import torch
from torch import Tensor

from lightning_pmsm.optim.jacobians import gram_of
from lightning_pmsm.optim.matrices import Solver, lower_gram, over_factor
from lightning_pmsm.optim.world import World

_ROWS_AT_ONCE = 2000


class PreconditionedGram:
    """The matrix QᵀQ, for each process's rows of J and their common `factor` U."""

    def __init__(self, jacobian: Tensor, factor: Tensor, world: World) -> None:
        parts = (lower_gram(over_factor(rows, factor)) for rows in jacobian.split(_ROWS_AT_ONCE))
        self._factor, self._gram = factor, gram_of(reduce(Tensor.add_, parts), world)

    def solver(self, share: float) -> Solver | None:
        """Return the inverse of JᵀJ with this share β of the ridge, or None if rounding leaves none."""
        inverse = self._gram.solver(torch.full_like(self._gram.diagonal, share))
        return inverse and partial(self._solved, inverse)

    def _solved(self, inverse: Solver, right: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self._factor.T, right.reshape(len(right), -1), upper=False)
        return torch.linalg.solve_triangular(self._factor, inverse(half), upper=True).reshape(right.shape)
