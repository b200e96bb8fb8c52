"""A steady problem R(u) = 0 near a solution u, for changes v = Σ c_k φ_k among trial functions, at fixed points."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from lightning_pmsm.analysis.scales import smoothest_jets
from lightning_pmsm.analysis.trial_functions import TrialFunctions
from lightning_pmsm.geometry.operators import BoundOperator, Operator
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.approximation import jets_on_cpu
from lightning_pmsm.problem.problem import Problem

_POINTS_PER_FUNCTION, _FEWEST_POINTS = 3, 300
_POINTS_AROUND_A_HOLE = 100
_DEPENDENT = 1e-9
"""A combination of trial functions that is so much smaller on the domain than the largest is left out."""


class PointSet(NamedTuple):
    """The equations, or the conditions of one wall, at n points."""

    operator: BoundOperator
    jets: Tensor
    """The solution's jets (C, n, F)."""
    trial_jets: Tensor
    """The trial functions' jets (C, n, K)."""
    values: Tensor
    slopes: Tensor
    """The residuals (n, E) on the solution, and their derivatives (E, C, n, F) in its jets."""
    weights: Tensor
    """Each residual (E, n) counts relative to its largest term on the smoothest fields, in a mean over the points."""


class Collocation:
    """The coefficients c (F, K) of a change are in units of the fields' `scale`."""

    def __init__(self, problem: Problem, network: nn.Module, scale: Sequence[float], trial: TrialFunctions) -> None:
        self.problem, self.trial, box, random = problem, trial, problem.box, Random("resonance")
        inside = box.points(max(_POINTS_PER_FUNCTION * len(trial.polynomials.powers), _FEWEST_POINTS), None, random)
        on_walls = []
        for wall in problem.walls:
            points = wall.placed(box, inside[: max(len(inside) * wall.weight // (4 * box.dimension), 2)], random)
            on_walls.append((wall.conditions, points[wall.applies(box, points)]))
        # Between even points, a polynomial could hide a layer at a wall, and a pole most of its weight.
        near = [box.jitter(points, random) for _, points in on_walls]
        near += [hole.around(_POINTS_AROUND_A_HOLE, random) for hole in trial.holes]
        self.points = torch.cat([inside, *(points[box.holds(points)] for points in near if len(points))])
        self.scale = inside.new_tensor(scale)
        places = [(problem.equations, self.points), *on_walls]
        self.rows = [self._rows(operator, points, network) for operator, points in places if len(points)]
        """The equations' rows come first."""

    def _rows(self, operator: Operator, points: Tensor, network: nn.Module) -> PointSet:
        jets = jets_on_cpu(network, points, operator.basis)
        values, slopes = (bound := operator.at(points)).linearised(jets)
        slopes, smoothest = slopes.nan_to_num(0, 0, 0), smoothest_jets(operator.basis, self.problem.box, None)
        sizes = (slopes.abs() * self.scale * points.new_tensor(smoothest)[:, None, None]).amax((1, 3))
        weights = torch.where((sizes > 1e-300) & values.T.isfinite(), 1 / sizes, 0) / len(points) ** 0.5
        trial_jets = operator.basis.assemble(partial(self.trial.derivative, points))
        return PointSet(bound, jets, trial_jets, values, slopes, weights)

    def _changed(self, rows: PointSet, c: Tensor) -> Tensor:
        return rows.jets + rows.trial_jets @ c.T * self.scale

    def fields(self, c: Tensor) -> Tensor:
        """Return the fields u + v (n, F) at all points, those on the walls included."""
        return torch.cat([self._changed(rows, c)[0] for rows in self.rows])

    def residuals(self, c: Tensor) -> Tensor:
        """Return R(u + v) - R(u), from which the error of u cancels."""
        changes = ((rows.operator.values(self._changed(rows, c)) - rows.values).T for rows in self.rows)
        pairs = zip(self.rows, changes, strict=True)
        return torch.cat([torch.where(rows.weights > 0, rows.weights * change, 0).flatten() for rows, change in pairs])

    def jacobian(self, c: Tensor | None = None) -> Tensor:
        """Return the derivatives (rows, F, K) of the `residuals` in c, by default at c = 0."""
        blocks = []
        for rows in self.rows:
            slopes = rows.slopes if c is None else rows.operator.linearised(self._changed(rows, c))[1]
            weighted = slopes.nan_to_num(0, 0, 0) * self.scale * rows.weights[:, None, :, None]
            blocks.append(torch.einsum("ecnf,cnk->enfk", weighted, rows.trial_jets).flatten(0, 1))
        return torch.cat(blocks)

    @cached_property
    def values(self) -> Tensor:
        """The trial functions (n, K) at the `points`."""
        return self.rows[0].trial_jets[0]

    def orthonormal(self, floating: Sequence[int], used: Tensor | None = None) -> Tensor:
        """Return the coefficients (F·K, M) of orthonormal changes, made of all trial functions or the `used` ones.

        The mean of a `floating` field does not count, and so is not among them.
        """
        used = torch.ones_like(self.values[0], dtype=torch.bool) if used is None else used
        kinds = [f in floating for f in range(len(self.scale))]
        blocks = {}
        for centred in set(kinds):
            values = self.values[:, used] - centred * self.values[:, used].mean(0)
            _, sizes, directions = torch.linalg.svd(values / len(values) ** 0.5, full_matrices=False)
            kept = sizes > _DEPENDENT * sizes[0]
            blocks[centred] = values.new_zeros(len(used), int(kept.sum()))
            blocks[centred][used] = (directions.T / sizes)[:, kept]
        return torch.block_diag(*(blocks[centred] for centred in kinds))


def collocation(
    problem: Problem, network: nn.Module, scale: Sequence[float], unknowns: int, highest_degree: int
) -> Collocation | None:
    """Set it up with about so many unknowns, in up to about four dimensions, without ranges, integrals or kinks."""
    if problem.interfaces or problem.ranges or not problem.is_local:
        return None
    trial = TrialFunctions.on(problem.box, unknowns // len(problem.real_fields), highest_degree)
    return None if trial is None else Collocation(problem, network, scale, trial)
