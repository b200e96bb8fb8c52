"""The splines of a mesh at one setting of any ranges, and the integrals of their products."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from sympy import Expr
from torch import Tensor

from lightning_pmsm.analysis.features import features_of
from lightning_pmsm.errors import InputError
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.spectra.mesh import Mesh, Setting
from lightning_pmsm.spectra.pencil import Term
from lightning_pmsm.symbolic.algebra import Index
from lightning_pmsm.tables.labels import place_of
from lightning_pmsm.weak.nodes import CellRule, Nodes, grouping
from lightning_pmsm.weak.splines import Splines

_FAINT = 1e-7
"""A spline that stays below this in the domain is left out."""
_VALUES_AT_ONCE, _POINTS_AT_ONCE = 1_500_000, 8000

Integrand = dict[Term, dict[Index, Tensor]]
"""For each term, the factors (n,) of the derivatives of its row's test functions."""
Matrices = dict[int, Any]
"""Sparse matrices, by the power of μ."""


def on_values(coefficients: Mapping[Term, Tensor]) -> Integrand:
    """Return the integrand in which these terms multiply the test functions themselves."""
    return {term: {(): values} for term, values in coefficients.items()}


class Discretisation:
    """The coefficients of all fields stand in one vector, field after field."""

    def __init__(self, mesh: Mesh, setting: Setting) -> None:
        self.mesh, self.pencil, self.problem, self.setting = mesh, mesh.pencil, mesh.pencil.problem, setting
        self.trials = self.tests = mesh.splines(setting)
        if self.pencil.is_odd:
            self.tests = [*map(_lowered, self.trials, self.pencil.orders)]
        self.starts = np.cumsum([0, *map(len, self.trials)]).tolist()
        self.finest = self.trials[int(np.argmax(self.pencil.orders))]
        self.rule = CellRule(self.finest, setting, mesh.planes.surfaces, features_of(self.problem).placed)

    @cached_property
    def inside(self) -> Nodes:
        nodes = self.rule.inside()
        return nodes.where(~self.problem.box.removed(nodes.points))

    @cached_property
    def coefficients(self) -> dict[Term, Tensor]:
        """Those of the equations, at the nodes `inside`."""
        found = self.pencil.equations.at(self.inside.points)
        if len(faulty := self.inside.points[~torch.stack(list(found.values())).isfinite().all(0)]):
            where = place_of(self.problem.coordinates, faulty[0].tolist())
            raise InputError(f"equations: a coefficient is not finite at {where}; change the formula or the domain")
        return found

    @cached_property
    def present(self) -> NDArray[np.bool_]:
        """Which splines reach into the domain."""
        if not self.problem.regions:
            return np.ones(self.starts[-1], bool)
        found = {splines: torch.zeros(len(splines), dtype=torch.float64) for splines in self.trials}
        for splines, heights in found.items():
            for numbers, jets in (splines.at(part, [()]) for part in self.inside.points.split(_POINTS_AT_ONCE)):
                heights.scatter_reduce_(0, numbers.flatten(), jets.flatten(), "amax")
        return torch.cat([found[splines] > _FAINT for splines in self.trials]).numpy()

    def values(self, coefficients: Tensor, points: Tensor, indices: Sequence[Index] = ((),)) -> Tensor:
        """Return the derivatives (C, n, F, K) of K combinations of the splines."""
        found = []
        for splines, own in zip(self.trials, coefficients.tensor_split(self.starts[1:-1]), strict=True):
            pieces = (splines.at(part, indices) for part in points.split(_POINTS_AT_ONCE))
            found.append(torch.cat([jets.to(own) @ own[numbers] for numbers, jets in pieces]))
        return torch.stack(found, 2).transpose(0, 1)

    def placed(self, points: Tensor, place: tuple[Expr, ...] | None) -> Tensor:
        """Return where a term takes its field."""
        return points if place is None else Operator(place, self.problem.scope)(points)

    def integrated(self, nodes: Nodes, integrand: Integrand, on_trials: bool = False) -> Matrices:
        """Assemble matrices whose rows are those of the tests, or of the trial splines."""
        from scipy.sparse import coo_array

        tests, total = self.trials if on_trials else self.tests, Matrices()
        firsts, groups = np.cumsum([0, *map(len, tests)]).tolist(), defaultdict[tuple, Integrand](dict)
        for term, factors in integrand.items():
            groups[tests[term.row], self.trials[term.field], term.place][term] = factors
        for (left, right, place), terms in groups.items():
            places, d, width = self.placed(nodes.points, place), len(right.lines), right.lines[0].degree + 1
            size = width ** (d if nodes is self.inside else d - 1)
            order, counts = grouping(left.cells(nodes.points) * len(right) + right.cells(places), size)
            alphas, betas = sorted(set().union(*terms.values())), sorted({term.beta for term in terms})
            chunk = size * max(_VALUES_AT_ONCE // (size * width**d), 1)
            for part, weights in zip(order.split(chunk), (nodes.weights[order] * counts).split(chunk), strict=True):
                (rows, v), (columns, u) = left.at(nodes.points[part], alphas), right.at(places[part], betas)
                i, j = (
                    own.flatten().numpy()
                    for own in torch.broadcast_tensors(rows[::size, :, None], columns[::size, None])
                )
                weighted = {
                    term: {a: weights * own[part] for a, own in factors.items()} for term, factors in terms.items()
                }
                v_by, u_by = dict(zip(alphas, v.unbind(1), strict=True)), dict(zip(betas, u.unbind(1), strict=True))
                for (power, row, field), blocks in _cell_matrices(weighted, v_by, u_by, size).items():
                    entries = (blocks.flatten().numpy(), (firsts[row] + i, self.starts[field] + j))
                    total[power] = total.get(power, 0) + coo_array(entries, (self.starts[-1],) * 2).tocsr()
        return total


def _cell_matrices(
    integrand: Integrand, v: Mapping[Index, Tensor], u: Mapping[Index, Tensor], size: int
) -> dict[tuple[int, int, int], Tensor]:
    """Add up the products of tests v and trials u (n, m) over each run of so many nodes, by power, row and field."""
    sums: dict[tuple[int, int, int, Index], Tensor] = {}
    for term, factors in integrand.items():
        for alpha, values in factors.items():
            key = (term.power, term.row, term.field, alpha)
            sums[key] = sums.get(key, 0) + values[:, None] * u[term.beta]
    found: dict[tuple[int, int, int], Tensor] = {}
    for key, trials in sums.items():
        blocks = v[key[3]].to(trials).unflatten(0, (-1, size)).mT @ trials.unflatten(0, (-1, size))
        found[key[:3]] = found.get(key[:3], 0) + blocks
    return found


def _lowered(splines: Splines, order: int) -> Splines:
    """Return the derivatives of that order of splines on a line."""
    (line,) = splines.lines
    return Splines((replace(line, degree=line.degree - order, smoothness=tuple(k - order for k in line.smoothness)),))
