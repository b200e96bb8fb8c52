"""Polynomials on a box, as a basis that owes nothing to a network."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from lightning_pmsm.geometry.box import Box
from lightning_pmsm.symbolic.algebra import Index
from lightning_pmsm.symbolic.basis import Basis


@dataclass(frozen=True)
class Polynomials:
    """The products of Chebyshev's polynomials up to a total degree. A periodic axis has waves in their place."""

    box: Box
    degree: int

    @staticmethod
    def up_to(box: Box, most: int, highest: int) -> "Polynomials":
        """Take the highest degree that has no more than `most` of them, but at least the first."""
        degrees = (degree for degree in range(1, highest + 1) if math.comb(degree + box.dimension, degree) <= most)
        return Polynomials(box, max(degrees, default=1))

    @cached_property
    def powers(self) -> Tensor:
        """The degree (K, d) of each along each axis."""
        axes = range(self.box.dimension)
        factors = itertools.combinations_with_replacement([None, *axes], self.degree)
        return torch.tensor([[chosen.count(axis) for axis in axes] for chosen in factors], device="cpu")

    def derivative(self, points: Tensor, index: Index) -> Tensor:
        """Return a derivative (n, K) of each."""
        units, product = self.box.to_unit(points).T.numpy(), points.new_ones(len(self.powers), len(points))
        varying = (self.powers[:, list(index)] > 0).all(1)
        for axis, powers in enumerate(self.powers.T):
            if len(rows := (varying & (powers > 0)).nonzero()[:, 0]):
                product[rows] *= torch.from_numpy(self._along(axis, units[axis], index.count(axis)))[powers[rows]]
        return product.T * varying

    def _along(self, axis: int, unit: np.ndarray, order: int) -> np.ndarray:
        numbers, length = np.arange(self.degree + 1), self.box.lengths[axis]
        if not self.box.periodic[axis]:
            return chebyshev.chebval(2 * unit - 1, chebyshev.chebder(np.eye(len(numbers)), order, 2 / length))
        waves, quarters = 2 * np.pi * ((numbers[:, None] + 1) // 2), order + numbers[:, None] % 2
        return (waves / length) ** order * np.cos(waves * unit + np.pi / 2 * quarters)

    def jets(self, points: Tensor, basis: Basis) -> Tensor:
        """Return the jets (C, n, K) of all."""
        return basis.assemble(lambda index: self.derivative(points, index))
