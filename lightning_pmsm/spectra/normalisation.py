"""The size that a user's own equation gives a mode, such as integral(rho*u^2) = 1 or u(x=0) = 1."""

import cmath
import math

import torch
from sympy import Symbol
from torch import Tensor

from lightning_pmsm.errors import InputError
from lightning_pmsm.geometry.operators import Operator, Scope
from lightning_pmsm.spectra.discretisation import Discretisation
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.integrals import index_of, integrals_in

_FORMS = "normalise a mode by one integral over all of the domain, or by its value at a place, as in u(x=0) = 1"


class Normalisation:
    """The residual N(c u) = N(0) + a c^q of a multiple of a mode, whose zero gives the factor c."""

    def __init__(self, system: Discretisation) -> None:
        self._system, problem = system, system.problem
        self._terms, box = integrals_in(problem.normalisation), problem.box
        self._parts: list[tuple[Operator, Tensor, Tensor]] = []
        for term in self._terms:
            jets = {place: algebra.jet(place.func.table.name, index_of(place)) for place in term.places}
            (place, *others), d = {own.args for own in term.places}, box.space_dimension
            ends = {limit.variable: tuple(limit[1:]) for limit in term.limits}
            is_whole = all(ends.get(x) == (problem.ends[k, 0], problem.ends[k, 1]) for k, x in enumerate(place[:d]))
            if others or (ends and not is_whole) or term.variables & {*map(Symbol, box.space_names)}:
                raise InputError(f"equations: {_FORMS}")
            names = dict(zip(place, map(Symbol, box.space_names), strict=False)) if ends else {}
            operator, (points, weights, _) = (
                Operator([term.integrand.xreplace(jets).xreplace(names)], problem.scope),
                system.inside,
            )
            if not ends:
                points, weights = Operator(place, problem.scope)(points[:1]), weights.new_ones(1)
            self._parts.append((operator, points, weights))
        named = {term: algebra.jet(term.name) for term in self._terms}
        scope = Scope(box, tuple(term.name for term in self._terms), problem.scope.functions)
        self._residuals = Operator([residual.xreplace(named) for residual in problem.normalisation], scope)
        if len(self._residuals) > 1 + bool(problem.complex_fields):
            raise InputError(f"equations: {_FORMS}")

    def factor(self, coefficients: Tensor) -> complex:
        """Return the c for which c times the mode with these coefficients meets the equation."""
        jets = []
        for operator, points, _ in self._parts:
            values = self._system.values(coefficients[:, None], points, operator.basis.indices)[..., 0]
            jets.append(values.to(torch.complex128))
        zero, once, twice = (self._residual(jets, c) for c in (0, 1, 2))
        if zero and once != zero and twice != zero:
            power = math.log2(abs((twice - zero) / (once - zero)))
            factor = cmath.exp(cmath.log(-zero / (once - zero)) / power) if power else 1.0
            factor = factor if self._system.pencil.is_complex else factor.real
            if abs(self._residual(jets, factor)) < 1e-8 * abs(zero):
                return factor
        raise InputError(f"equations: no multiple of a mode meets the normalisation; {_FORMS}")

    def _residual(self, jets: list[Tensor], factor: complex) -> complex:
        totals = []
        for (operator, points, weights), own in zip(self._parts, jets, strict=True):
            parts = torch.view_as_real(factor * own)[..., : 1 + bool(self._system.problem.complex_fields)]
            totals.append(weights @ operator(points, parts.flatten(2))[:, 0])
        return complex(*self._residuals(self._parts[0][1][:1], torch.stack(totals)[None, None])[0].tolist())
