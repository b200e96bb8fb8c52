"""Smooth functions on a steady problem's domain that owe nothing to a network: polynomials, and poles in holes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lightning_pmsm.analysis.boundary import BoundaryPart
from lightning_pmsm.analysis.polynomials import Polynomials
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.geometry.shape import Shape
from lightning_pmsm.geometry.surfaces import Surface
from lightning_pmsm.symbolic.algebra import Index

_LEAST_DEGREE = 7
"""Polynomials of a lower degree resolve too little to be worth asking."""
_MOST_HOLES, _POLE_ORDER = 6, 6
_WALL_POINTS = 300


class Hole(NamedTuple):
    """A disc within a hole of a plane domain, with its centre as a complex number."""

    centre: complex
    radius: float

    def poles(self, points: Tensor, index: Index) -> NDArray[np.float64]:
        """Return a derivative (n, K) of log|z|, and of the parts of z^-m and conj(z)·z^(-m-1), in rising order m.

        These are the singular terms of Michell's solution (1899), which every harmonic or biharmonic field has around
        a hole. For an analytic g, ∂x^a ∂y^b (conj(z)·g) = i^b (conj(z)·g^(a+b) + (a - b)·g^(a+b-1)).
        """
        z = (points[:, 0].numpy() + 1j * points[:, 1].numpy() - self.centre) / self.radius
        a, b = index.count(0), index.count(1)

        def power(m: int, order: int) -> NDArray[np.complex128]:
            return np.asarray(math.prod(range(-m, -m - order, -1)) * z ** (-m - order))

        columns = [1j**b * (power(1, a + b - 1) if index else np.log(z))]
        for m in range(_POLE_ORDER + 1):
            mixed = z.conj() * power(m + 1, a + b) + (a - b) * power(m + 1, a + b - 1)
            columns += [1j**b * part * pole for pole in (power(m + 1, a + b), mixed) for part in (1, -1j)]
        return np.stack(columns, 1).real / self.radius ** len(index)

    def around(self, n: int, random: Random) -> Tensor:
        """Draw points within five radii, where the poles have most of their weight."""
        unit = random.uniform(n, 2)
        z = self.centre + torch.polar(self.radius * 5 ** unit[:, 0], 2 * math.pi * unit[:, 1])
        return torch.view_as_real(z)


@dataclass(frozen=True)
class TrialFunctions:
    """The polynomials, and then the poles of each hole."""

    polynomials: Polynomials
    holes: Sequence[Hole] = ()

    @staticmethod
    def on(box: Box, most: int, highest_degree: int) -> "TrialFunctions | None":
        """Take up to `most` polynomials, or none in so many dimensions that their degree would be too low."""
        polynomials = Polynomials.up_to(box, most, highest_degree)
        return TrialFunctions(polynomials, _holes(box)) if polynomials.degree >= _LEAST_DEGREE else None

    @property
    def fineness(self) -> Tensor:
        """The degree (K,) of each. The poles' orders are spread over the same range."""
        orders = np.append(0, np.arange(_POLE_ORDER + 1).repeat(4)) * self.polynomials.degree / _POLE_ORDER
        return torch.cat([self.polynomials.powers.sum(1), *[torch.from_numpy(orders)] * len(self.holes)])

    def derivative(self, points: Tensor, index: Index) -> Tensor:
        """Return a derivative (n, K) of each."""
        poles = (torch.from_numpy(hole.poles(points, index)) for hole in self.holes)
        return torch.cat([self.polynomials.derivative(points, index), *poles], 1)


def _holes(box: Box) -> list[Hole]:
    """Find the holes of a plane domain, each as the middle of a region's wall or of a curve in that."""
    if not isinstance(box, Shape) or box.dimension != 2 or any(box.periodic):
        return []
    holes: list[Hole] = []
    for cut in box.cuts:
        wall = BoundaryPart(box, cut, ()).placed(box.points(_WALL_POINTS, None, Random("holes")))
        curves = [Surface(level, box).sample(None) for level in cut.levels]
        for curve in (curve for curve in (*curves, wall) if len(curve) and len(wall)):
            middle = (curve.amin(0) + curve.amax(0)) / 2
            hole = Hole(complex(*middle.tolist()), (wall - middle).norm(dim=1).min().item())
            is_new = all(abs(hole.centre - other.centre) > other.radius for other in holes)
            if is_new and box.removed(middle[None], slack=1e-6).item():
                holes.append(hole)
    return holes[:_MOST_HOLES]
