"""Polynomials on a box, as a basis that owes nothing to a network."""

import itertools
import math
from dataclasses import dataclass
from functools import cache, cached_property, reduce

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

    @cached_property
    def _factors(self) -> Tensor:
        """For each, the places (K, m) of its factors in a table by axis and degree. Those of degree zero come last."""
        places = self.powers + (self.degree + 1) * torch.arange(self.box.dimension, device="cpu")
        return places.gather(1, (self.powers == 0).argsort(dim=1, stable=True))[:, : max(self.degree, 1)]

    def derivative(self, points: Tensor, index: Index) -> Tensor:
        """Return a derivative (n, K) of each."""
        return self.jets(points, Basis((index,)))[0]

    def _along(self, axis: int, unit: np.ndarray, order: int) -> np.ndarray:
        numbers, length = np.arange(self.degree + 1), self.box.lengths[axis]
        if not self.box.periodic[axis]:
            coefficients = chebyshev.chebder(np.eye(len(numbers)), order, 2 / length)
            return coefficients.T @ chebyshev.chebvander(2 * unit - 1, len(coefficients) - 1).T
        waves, quarters = 2 * np.pi * ((numbers[:, None] + 1) // 2), order + numbers[:, None] % 2
        return (waves / length) ** order * np.cos(waves * unit + np.pi / 2 * quarters)

    def jets(self, points: Tensor, basis: Basis) -> Tensor:
        """Return the jets (C, n, K) of all."""
        units = self.box.to_unit(points).T.numpy()
        along = cache(lambda axis, order: self._along(axis, units[axis], order))
        jets = points.new_zeros(len(basis), len(self.powers), len(points))
        for channel, terms in zip(jets, basis.channels, strict=True):
            for weight, index in terms:
                table = np.concatenate([along(axis, index.count(axis)) for axis in range(self.box.dimension)])
                rows = (self.powers[:, list(index)] > 0).all(1).nonzero()[:, 0]
                factors = (torch.from_numpy(table).index_select(0, places) for places in self._factors[rows].T)
                channel.index_add_(0, rows, reduce(Tensor.mul_, factors), alpha=weight)
        return jets.mT
