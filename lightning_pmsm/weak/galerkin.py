"""The finite cell method (Parvizian, Düster and Rank, 2007): splines on the box, and quadrature on the domain alone.

For each test spline v, the weak residual of any fields u is

    r_v(u) = ∫ v g - ∇v · F dx + ∮ v F · n - (v, ∇v) · P B(u) ds,

where B(u) = 0 are the wall's conditions. It is zero for the solution whatever P is. For a condition on a flux, P
cancels the flux that it gives; for a given value, it makes the terms of Nitsche's method (1971). With K = ∂r/∂u among
the splines, K⁻¹ r(u) is the part of the error of u that they can hold.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from lightning_pmsm.analysis.features import features_of
from lightning_pmsm.analysis.posedness import floating_fields
from lightning_pmsm.geometry.cuts import Cut
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.symbolic.algebra import Index
from lightning_pmsm.symbolic.basis import Basis
from lightning_pmsm.weak.form import weak_form
from lightning_pmsm.weak.integrals import Integral, integrands
from lightning_pmsm.weak.nodes import CellRule, joined
from lightning_pmsm.weak.sparse import factorised, stabilisation
from lightning_pmsm.weak.splines import Splines

_FAINT = 1e-8
"""A spline that stays below this in the domain is left out."""

Fields = Callable[[Tensor, Basis], Tensor]
"""It gives the jets (C, n, F) of some fields at points."""


@dataclass(frozen=True)
class SplineFields:
    """A combination of the splines for each field, with the `coefficients` (splines, F)."""

    splines: Splines
    coefficients: Tensor

    def derivatives(self, points: Tensor, indices: Sequence[Index]) -> Tensor:
        """Return these derivatives (C, n, F)."""
        numbers, jets = self.splines.at(points, indices)
        return (jets @ self.coefficients[numbers]).transpose(0, 1)

    def __call__(self, points: Tensor, basis: Basis) -> Tensor:
        return self.derivatives(points, basis.indices)


class Galerkin:
    """The weak residuals of a problem at one `setting` of its ranges. Fields come as their jets on each integral."""

    def __init__(self, problem: Problem, splines: Splines, setting: Sequence[float]) -> None:
        self.problem, self.form, self.splines, self.setting = problem, weak_form(problem), splines, setting
        (inside, walls, surfaces), box = integrands(problem), problem.box
        rule = CellRule(splines, setting, surfaces, features_of(problem).placed)
        nodes = rule.inside()
        self.inside = Integral(problem, splines, inside, nodes.where(~box.removed(nodes.points)))
        self.integrals = [self.inside]
        for part, operator in walls:
            if isinstance(cut := part.place, Cut):
                nodes = joined([rule.on_surface(surface) for surface in surfaces if surface.level in cut.levels])
            else:
                nodes = rule.on_face(cut)
            if len((nodes := nodes.where(part.bounds(nodes.points))).points):
                normals = cut.normals if isinstance(cut, Cut) else lambda z, part=part: -part.inward(z)
                self.integrals.append(Integral(problem, splines, operator, nodes, normals))

    def jets(self, fields: Fields) -> list[Tensor]:
        """Evaluate any fields on all nodes."""
        if self.holds(fields):
            return [integral.jets_of(cast(SplineFields, fields).coefficients) for integral in self.integrals]
        points = [integral.points for integral in self.integrals]
        return list(fields(torch.cat(points), self.form.basis).split([*map(len, points)], 1))

    def holds(self, fields: Fields) -> bool:
        """Tell whether some fields are made of this system's splines."""
        return isinstance(fields, SplineFields) and fields.splines == self.splines

    def tested(self, factors: Sequence[Tensor]) -> Tensor:
        """Integrate the factors (n, E, C) on each integral with the jets of every spline: (splines, E)."""
        sums = torch.zeros(len(self.splines), len(self.form.fluxes), dtype=torch.float64)
        for integral, values in zip(self.integrals, factors, strict=True):
            tests = integral.splines.flatten(1, 2)
            weighted = (values * integral.weights[:, None, None]).mT.reshape(len(tests), -1, sums.shape[1])
            sums.index_add_(0, integral.numbers.flatten(), (tests.mT @ weighted).flatten(0, 1))
        return sums

    def block(self, slopes: Sequence[Tensor], equation: int, field: int) -> Any:
        """Assemble the sparse block of K for an equation and a field."""
        from scipy.sparse import coo_array

        places, ranks = self._pattern
        entries = torch.zeros(len(places), dtype=torch.float64)
        for integral, part, rank in zip(self.integrals, slopes, ranks, strict=True):
            if (own := part[:, equation, :, field]).any():
                weighted = (own * integral.weights[:, None, None]).unflatten(0, integral.splines.shape[:2])
                tests = integral.splines.flatten(1, 2)
                entries.index_add_(0, rank, (tests.mT @ (weighted @ integral.splines).flatten(1, 2)).flatten())
        count, kept = len(self.splines), entries != 0
        return coo_array((entries[kept].numpy(), divmod(places[kept].numpy(), count)), (count, count)).tocsr()

    @cached_property
    def _pattern(self) -> tuple[Tensor, list[Tensor]]:
        """The places in a block that can have an entry, and for each integral the one of each pair of its splines."""
        count = len(self.splines)
        pairs = [(part.numbers[:, :, None] * count + part.numbers[:, None]).flatten() for part in self.integrals]
        filled = torch.zeros(count**2, dtype=torch.bool).index_fill_(0, torch.cat(pairs), True)
        ranks = filled.cumsum(0, dtype=torch.int32) - 1
        return filled.nonzero()[:, 0], [ranks[own] for own in pairs]

    @cached_property
    def present(self) -> Tensor:
        """Which splines reach into the domain."""
        numbers, heights = self.inside.numbers.flatten(), self.inside.splines[:, :, 0].amax(1).flatten()
        return heights.new_zeros(len(self.splines)).scatter_reduce(0, numbers, heights, "amax") > _FAINT


class Linearisation:
    """K and P on some fields, given by their jets."""

    def __init__(self, system: Galerkin, jets: Sequence[Tensor]) -> None:
        self.system = system
        linearised = (integral.linearised(own) for integral, own in zip(system.integrals, jets, strict=True))
        self.slopes, self._pairings = zip(*linearised, strict=True)

    def factors(self, jets: Sequence[Tensor]) -> list[Tensor]:
        """Return the factors of the test functions for any fields."""
        return [part.values(*own) for part, *own in zip(self.system.integrals, jets, self._pairings, strict=True)]

    def linear_factors(self, jets: Sequence[Tensor]) -> list[Tensor]:
        """Return what a change of the fields adds to those, to first order."""
        return [torch.einsum("netfc,cnf->net", *pair) for pair in zip(self.slopes, jets, strict=True)]

    @cached_property
    def _solver(self) -> Callable[[Tensor], Tensor]:
        system, count = self.system, len(self.system.form.fluxes)
        blocks = [[system.block(self.slopes, e, f) for f in range(count)] for e in range(count)]
        pairs = zip(
            *(np.flatnonzero(flags) for flags in (system.form.constraints, system.form.multipliers)), strict=True
        )
        for e, f in pairs:
            blocks[e][f] = blocks[e][f] + stabilisation(blocks, e, f, system.splines, system.present)
        return factorised(blocks, system.present, floating_fields(system.problem))

    def solved(self, factors: Sequence[Tensor]) -> SplineFields:
        """Return the splines e with K e = r, for the r that these factors give. A floating field has the mean zero."""
        system, inside = self.system, self.system.inside
        coefficients = self._solver(system.tested(factors))
        if floating := floating_fields(system.problem):
            coefficients[:, floating] -= (
                inside.weights @ inside.jets_of(coefficients[:, floating])[0] / inside.weights.sum()
            )
        return SplineFields(system.splines, coefficients)
