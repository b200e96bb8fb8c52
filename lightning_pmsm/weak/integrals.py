"""The integrals of a weak residual, over the domain and over each wall. galerkin.py has the formula."""

from collections.abc import Callable, Sequence
from itertools import compress

import sympy
import torch
from torch import Tensor

from lightning_pmsm.analysis.boundary import BoundaryPart, boundary_parts
from lightning_pmsm.geometry.operators import Operator, Scope
from lightning_pmsm.geometry.surfaces import Surface
from lightning_pmsm.problem.caching import cached_on_problem
from lightning_pmsm.problem.interfaces import space_order
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.symbolic.algebra import jet
from lightning_pmsm.weak.form import weak_form
from lightning_pmsm.weak.nodes import Nodes, grouping
from lightning_pmsm.weak.splines import DEGREE, Splines

_PENALTY = 30.0
"""In units of the stiffness of a cell. Far more would lock the cells that a curved wall cuts."""
_EXACTLY = 1e4
"""A multiplier weighs so much more in the least squares for P, and so cancels from the wall's term."""


@cached_on_problem
def integrands(problem: Problem) -> tuple[Operator, list[tuple[BoundaryPart, Operator]], list[Surface]]:
    """Return g and -F for each equation; each part of the boundary, with F and then its B; and all surfaces."""
    form = weak_form(problem)
    scopes: dict[object, Scope] = {wall.cut: wall.conditions.scope for wall in problem.walls}
    inside = [term for g, flux in zip(form.sources, form.fluxes, strict=True) for term in (g, *(-f for f in flux))]
    fluxes = sympy.flatten(form.fluxes)
    walls = [
        (part, Operator([*fluxes, *_completed(problem, part.conditions)], scopes.get(part.place, problem.scope)))
        for part in boundary_parts(problem)
    ]
    return Operator(inside, problem.scope), walls, [Surface(level, problem.box) for level in form.levels]


def _completed(problem: Problem, conditions: Sequence[sympy.Expr]) -> list[sympy.Expr]:
    """Add the constraints to a wall that gives a pressure, since it is div u = 0 that then gives the viscous flux."""
    form = weak_form(problem)
    multipliers = [jet(field) for field in compress(problem.real_fields, form.multipliers)]
    gives_one = any(c.has(*multipliers) and not space_order(c, problem.scope) for c in conditions)
    return [*conditions, *(compress(form.sources, form.constraints) if gives_one else ())]


class Integral:
    """The integral over the domain, or with `normals` over a part of its boundary."""

    def __init__(
        self,
        problem: Problem,
        splines: Splines,
        operator: Operator,
        nodes: Nodes,
        normals: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        self._inside = integrands(problem)[0]
        self._form, dimension = weak_form(problem), len(splines.lines)
        size = (DEGREE + 1) ** (dimension - bool(normals))
        order, counts = grouping(splines.cells(nodes.points), size)
        self.points, self.weights = nodes.points[order], nodes.weights[order] * counts
        self._operator = operator.at(self.points, self._form.basis)
        self._normals = normals(self.points)[:, :dimension] if normals else None
        self.widths = torch.stack(
            [
                x.new_tensor(line.breaks).diff()[line.cells(x)]
                for line, x in zip(splines.lines, self.points.T, strict=False)
            ],
            1,
        )
        numbers, jets = splines.at(self.points, self._form.basis.indices)
        self.numbers, self.splines = numbers[::size], jets.unflatten(0, (-1, size))
        """The splines on G groups of q nodes, each within a cell: their numbers (G, m), and their jets (G, q, C, m)."""

    def jets_of(self, coefficients: Tensor) -> Tensor:
        """Return the jets (C, n, F) of combinations of the splines."""
        jets = self.splines.flatten(1, 2) @ coefficients[self.numbers]
        return jets.view(len(self.points), -1, jets.shape[2]).transpose(0, 1)

    def values(self, jets: Tensor, pairing: Tensor | None) -> Tensor:
        """Return the factors (n, E, C) of the test functions' jets."""
        return self._paired(self._operator.values(jets)[:, :, None], pairing)[..., 0]

    def linearised(self, jets: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return the slopes (n, E, C, F, C) of those factors, and on a wall the pairing P (n, E, C, conditions)."""
        slopes = self._operator.linearised(jets)[1].permute(2, 0, 3, 1)
        pairing = None if self._normals is None else self._pairing(slopes, jets)
        return self._paired(slopes.flatten(2), pairing).unflatten(3, slopes.shape[2:]), pairing

    def _paired(self, values: Tensor, pairing: Tensor | None) -> Tensor:
        if pairing is None:
            return values.unflatten(1, (len(self._form.fluxes), -1))
        outflows, conditions = self._split(values)
        factors = -torch.einsum("necb,nbk->neck", pairing, conditions)
        factors[:, :, 0] += outflows
        return factors

    def _split(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Turn what the operator of a wall gives into F · n and B."""
        assert self._normals is not None
        equations, dimension = len(self._form.fluxes), self._normals.shape[1]
        fluxes = values[:, : equations * dimension].unflatten(1, (equations, dimension))
        return torch.einsum("nea...,na->ne...", fluxes, self._normals), values[:, equations * dimension :]

    def _pairing(self, slopes: Tensor, jets: Tensor) -> Tensor:
        """Return L B₁⁺ for the conditions on fluxes, and (γ L / h + S · n) B₀⁺ for those on values.

        L and B₁ are the slopes of F · n and B in the normal derivatives and the multipliers, B₀ those of B in the
        values, and S those of (g, -F) in the gradient: a misfit on the wall counts as a jump of the fields there.
        """
        assert self._normals is not None
        multipliers, (outflows, conditions) = torch.tensor(self._form.multipliers), self._split(slopes)
        leading, given = (
            torch.where(multipliers, part[..., 0], torch.einsum("nefa,na->nef", part[..., 1:], self._normals))
            for part in (outflows, conditions)
        )
        units = _unit_rows(leading * ~multipliers, leading).abs().amax(1, keepdim=True).clamp_min(1e-300)
        units = units / torch.where(multipliers, _EXACTLY, 1.0)
        on_values = ~given.any(2, keepdim=True)
        cells = (self._normals / self.widths).norm(dim=1)[:, None, None]
        natural = (leading / units) @ _inverse(given / units)
        misfits, inside = _inverse(conditions[..., 0] * on_values), self._inside.at(self.points, self._form.basis)
        across = torch.einsum("kanf,na->nkf", inside.linearised(jets)[1][:, 1:].nan_to_num(0, 0, 0), self._normals)
        pairing = (across @ misfits).unflatten(1, (natural.shape[1], -1))
        pairing[:, :, 0] += natural + _PENALTY * cells * (leading * ~multipliers) @ misfits
        return pairing


def _unit_rows(like: Tensor, matrices: Tensor) -> Tensor:
    return (matrices / like.norm(dim=2, keepdim=True)).nan_to_num(0, 0, 0)


def _inverse(matrices: Tensor) -> Tensor:
    """Return pseudo-inverses that do not depend on the units of the rows."""
    return _unit_rows(matrices, torch.linalg.pinv(_unit_rows(matrices, matrices), rtol=1e-9).mT).mT
