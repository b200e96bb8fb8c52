"""Whether some shape solves a steady problem without any source or data, so that it has no solution or many.

The equations and conditions are linearised on a solution, and the polynomial that they feel least is looked for.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from numpy.polynomial import chebyshev
from numpy.typing import NDArray
from torch import Tensor, nn

from lightning_pmsm.analysis.scales import smoothest_jets
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.approximation import evaluate_jets
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.symbolic.algebra import Index

_MOST_POLYNOMIALS, _DEGREES, _ROWS_PER_POLYNOMIAL = 600, range(30, 6, -1), 3
_SINGULAR, _SUSPECT, _FALL = 1e-7, 1e-4, 10.0
"""A shape's residuals, over their largest terms, are below the first; or below the second, and still fall that much."""


def is_resonant(problem: Problem, network: nn.Module, scale: Sequence[float], floating: Sequence[int]) -> bool:
    """Test a steady problem in up to about four dimensions, without ranges, integrals or the kinks of an interface."""
    dimension, most = problem.box.dimension, _MOST_POLYNOMIALS // len(problem.real_fields)
    degree = next((d for d in _DEGREES if math.comb(d + dimension, dimension) <= most), None)
    if degree is None or problem.interfaces or problem.ranges or problem.integrals:
        return False
    powers = np.array([p for p in itertools.product(range(degree + 1), repeat=dimension) if sum(p) <= degree])
    random, basis = Random("resonance"), _Polynomials(problem.box, powers)
    inside = problem.box.points(_ROWS_PER_POLYNOMIAL * len(powers), None, random)
    places = [(problem.equations, inside)]
    for wall in problem.walls:
        points = wall.placed(problem.box, inside[: max(len(inside) * wall.weight // (4 * dimension), 2)], random)
        places.append((wall.conditions, points[wall.applies(problem.box, points)]))
    rows = torch.cat([_rows(operator, points, network, scale, basis) for operator, points in places if len(points)])
    values = basis.derivative(inside, ()) / len(inside) ** 0.5
    felt, coarser = (
        _least_felt(rows, values, torch.from_numpy(powers.sum(1) <= d), floating) for d in (degree, degree - 3)
    )
    return felt < _SINGULAR or felt < min(_SUSPECT, coarser / _FALL)


@dataclass(frozen=True)
class _Polynomials:
    """The products of Chebyshev's polynomials with these `powers` (K, d) on a box, or on a periodic axis of waves."""

    box: Box
    powers: NDArray[np.int64]

    def derivative(self, points: Tensor, index: Index) -> Tensor:
        """Return a derivative (n, K) of each."""
        product, count = np.ones((len(points), len(self.powers))), self.powers.max() + 1
        for axis, unit in enumerate(self.box.to_unit(points).T.numpy()):
            order, length = index.count(axis), self.box.lengths[axis]
            if self.box.periodic[axis]:
                numbers, quarters = 2 * np.pi * ((np.arange(count) + 1) // 2), order + np.arange(count) % 2
                factors = (numbers / length) ** order * np.cos(numbers * unit[:, None] + np.pi / 2 * quarters)
            else:
                factors = chebyshev.chebval(2 * unit - 1, chebyshev.chebder(np.eye(count), order, 2 / length)).T
            product *= factors[:, self.powers[:, axis]]
        return torch.from_numpy(product)


def _rows(
    operator: Operator, points: Tensor, network: nn.Module, scale: Sequence[float], basis: _Polynomials
) -> Tensor:
    """Return the linearised residuals (rows, F, K), each over its largest term on the smoothest fields."""
    jets = evaluate_jets(network, points.to(next(network.parameters())), operator.basis).double().cpu()
    slopes = operator.at(points).linearised(jets)[1].nan_to_num(0, 0, 0) * points.new_tensor(scale)
    smoothest = points.new_tensor(smoothest_jets(operator.basis, basis.box, None))
    sizes = (slopes.abs() * smoothest[:, None, None]).amax((1, 3), keepdim=True).clamp_min(1e-300)
    polynomials = operator.basis.assemble(partial(basis.derivative, points))
    return torch.einsum("ecnf,cnk->enfk", slopes / sizes, polynomials).flatten(0, 1) / len(points) ** 0.5


def _least_felt(rows: Tensor, values: Tensor, used: Tensor, floating: Sequence[int]) -> float:
    """Return the least norm of the residuals of a shape whose norm is one. A floating field's mean does not count."""
    columns = []
    for f in range(rows.shape[1]):
        own = values[:, used] - (values[:, used].mean(0) if f in floating else 0)
        _, sizes, directions = torch.linalg.svd(own, full_matrices=False)
        columns.append(rows[:, f, used] @ (directions.T / sizes)[:, sizes > 1e-9 * sizes[0]])
    return torch.linalg.svdvals(torch.cat(columns, 1))[-1].item()
