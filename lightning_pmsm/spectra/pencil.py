"""An eigenvalue problem as a table of coefficients: each equation and condition is Σ μ^k c(x) ∂^β u_f = 0.

μ is the eigenvalue itself, or the one power of it that is written, such as ω² or 1/k. A complex field counts once,
and has complex coefficients. Of a nonlinear equation, the table holds the part that is left where the fields are faint.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
import sympy
import torch
from sympy import Expr, Symbol
from torch import Tensor

from lightning_pmsm.errors import InputError
from lightning_pmsm.geometry.operators import Operator, Scope
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.problem.caching import cached_on_problem
from lightning_pmsm.problem.eigenvalue import Eigenvalue
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.algebra import Index, jet
from lightning_pmsm.symbolic.integrals import IntegralTerm, holds_any

_HIGHEST_POWER = 4
_FAINT = algebra.number(1e-30)
"""Slopes are taken at this value of the fields, since that of |u|^(2/3) u is 0/0 at zero."""
_MU = Symbol("mu@")


class Term(NamedTuple):
    """In this `row`, μ to a `power` multiplies the derivative β of a field: at the point, or at another `place`."""

    row: int
    field: int
    beta: Index
    power: int
    place: tuple[Expr, ...] | None = None


@dataclass(frozen=True)
class Form:
    """Some linear equations, with the real and the imaginary part of each term's coefficient."""

    rows: int
    terms: dict[Term, tuple[Expr, Expr]]
    scope: Scope

    @cached_property
    def is_complex(self) -> bool:
        return any(im != 0 for _, im in self.terms.values())

    @cached_property
    def _operator(self) -> Operator:
        return Operator([part for pair in self.terms.values() for part in pair[: 1 + self.is_complex]], self.scope)

    def at(self, points: Tensor) -> dict[Term, Tensor]:
        """Return each term's coefficient (n,) at points."""
        values = self._operator(points)
        values = torch.complex(values[:, ::2], values[:, 1::2]) if self.is_complex else values
        return dict(zip(self.terms, values.T, strict=True))


class Pencil:
    """The equations of a problem, in the order of the fields whose highest derivatives they hold."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.wanted = problem, cast(Eigenvalue, problem.eigenvalue)
        if len(problem.subsystems) > 1:
            raise InputError("eigenvalue: every field of a mode has all the axes; list the fields without their own")
        if set(problem.complex_fields) not in (set(), set(problem.fields)):
            raise InputError("complex: a mode is complex in all of its fields, or in none; list them all")
        self._parts = 1 + bool(problem.complex_fields)
        self.names = problem.real_fields[:: self._parts]
        """The symbols' names of the fields, or of their real parts."""
        self.exponent = self._exponent()
        """μ is the eigenvalue to this power."""
        written = self._pairs(problem.equations.expressions)
        if len(written) != len(self.names):
            raise InputError(f"equations: modes of {len(self.names)} field(s) need as many equations at each point")
        self.is_linear = not any(self._is_nonlinear(part) for pair in written for part in pair)
        self.is_complex = self._parts == 2 and self.is_linear
        self._require_solvable(written)
        matched, self.orders = self._matched(self._form(written, problem.scope))
        """The order of each field in its own equation. That of a multiplier, such as a pressure, is zero."""
        self.residuals = [self._weighted(written[row], field) for field, row in enumerate(matched)]
        self.equations = self._form(self.residuals, problem.scope)

    def conditions(self, operator: Operator) -> Form:
        """Return the form of the conditions on a wall or an interface."""
        pairs = self._pairs(operator.expressions)
        if any(self._is_nonlinear(part) for pair in pairs for part in pair):
            raise InputError("boundary: the conditions on a mode are linear in its fields; linearise them")
        return self._form(pairs, operator.scope)

    @property
    def is_odd(self) -> bool:
        """Whether a field's order is odd, so that it has more conditions on one end than on the other."""
        return any(order % 2 for order in self.orders)

    @property
    def near(self) -> complex | None:
        """The value of μ near which eigenvalues are wanted."""
        near = self.wanted.near
        if near == 0 and self.exponent < 0:
            raise InputError(f"eigenvalue.near: the equations divide by {self.wanted.name}; give another value")
        return None if near is None else near**self.exponent

    def _pairs(self, residuals: Sequence[Expr]) -> list[tuple[Expr, Expr]]:
        """Return both parts of each residual for real fields and a real eigenvalue. Those say all of a linear one."""
        imaginary = [*self.problem.real_fields[1::2], *self.wanted.parts[1:]] if self._parts == 2 else []
        zero = {s: sympy.S.Zero for e in residuals for s in algebra.symbols_in(e) if holds_any(s, imaginary)}
        value = jet(self.wanted.parts[0])
        named = {value: _MU} if self.exponent == 1 else {value ** algebra.number(self.exponent): _MU}
        found = [algebra.substituted(residual, zero).xreplace(named) for residual in residuals]
        return list(zip(found[:: self._parts], found[1::2] if imaginary else [sympy.S.Zero] * len(found), strict=True))

    def _exponent(self) -> float:
        value, zero = jet(self.wanted.parts[0]), {jet(name): sympy.S.Zero for name in self.wanted.parts[1:]}
        residuals = [residual.xreplace(zero) for residual in self.problem.expressions]
        powers = {power for residual in residuals for power in residual.atoms(sympy.Pow) if power.base == value}
        bare = any(residual.xreplace(dict.fromkeys(powers, _MU)).has(value) for residual in residuals)
        exponents = {power.exp for power in powers}
        return float(*exponents) if len(exponents) == 1 and not bare and min(exponents).is_Number else 1.0

    def _unknowns(self, formula: Expr) -> list[Symbol]:
        return sorted((s for s in algebra.symbols_in(formula) if holds_any(s, self.names)), key=str)

    def _is_nonlinear(self, residual: Expr) -> bool:
        slopes = (algebra.partial(residual, symbol) for symbol in self._unknowns(residual))
        return any(holds_any(part, self.names) for part in (*slopes, *algebra.calls_in(residual, algebra.JUMPING)))

    def _require_solvable(self, written: Sequence[tuple[Expr, Expr]]) -> None:
        problem, u = self.problem, self.problem.fields[0]
        if self.is_complex:
            _require_analytic(problem)
        if self.is_linear:
            if problem.normalisation and problem.ranges:
                raise InputError(
                    "equations: with ranges, the integral of a linear mode's square is one; remove the other"
                )
            return
        if not problem.normalisation:
            raise InputError(f"equations: a nonlinear one needs its own normalisation, such as integral({u}^2) = 1")
        if self.wanted.count > 1 or self.wanted.near is not None:
            raise InputError("eigenvalue: a nonlinear equation gives its ground state alone; remove count and near")
        if any(im != 0 for _, im in written):
            raise InputError("equations: a nonlinear ground state is found only for real coefficients")

    def _form(self, pairs: Sequence[tuple[Expr, Expr]], scope: Scope) -> Form:
        terms: dict[Term, tuple[Expr, Expr]] = {}
        for row, pair in enumerate(pairs):
            symbols = self._unknowns(sympy.Tuple(*pair))
            for symbol in symbols:
                if (local := symbol.local if isinstance(symbol, IntegralTerm) else symbol) is None:
                    raise InputError(
                        "eigenvalue: an integral of a mode may only normalise it, in an equation of its own"
                    )
                name, index = cast(tuple[str, Index], algebra.split_jet(local))
                place = tuple(symbol.integrand.args) if isinstance(symbol, IntegralTerm) else None
                slopes = [algebra.substituted(algebra.partial(e, symbol), dict.fromkeys(symbols, _FAINT)) for e in pair]
                for power, (re, im) in enumerate(zip(*map(self._taylor, slopes), strict=True)):
                    if re != 0 or im != 0:
                        terms[Term(row, self.names.index(name), index, power, place)] = re, im
        return Form(len(pairs), terms, scope)

    def _taylor(self, coefficient: Expr) -> list[Expr]:
        """Return the factors of the powers of μ."""
        slopes = [coefficient]
        for _ in range(_HIGHEST_POWER + 1):
            slopes.append(algebra.partial(slopes[-1], _MU))
        if slopes.pop() != 0 or any(call.has(_MU) for call in algebra.calls_in(coefficient, algebra.JUMPING)):
            name = self.wanted.name
            raise InputError(
                f"eigenvalue: the equations must be polynomials in {name} of degree {_HIGHEST_POWER} at most, or hold "
                f"one power such as 1/{name}. Multiply by any denominator"
            )
        return [algebra.substituted(slope, {_MU: sympy.S.Zero}) / math.factorial(k) for k, slope in enumerate(slopes)]

    def _matched(self, form: Form) -> tuple[list[int], list[int]]:
        """Give each field an equation, such that their orders add up to the most. A constraint gets a multiplier."""
        from scipy.optimize import linear_sum_assignment

        orders = np.full((form.rows, form.rows), -1.0)
        for term in (term for term in form.terms if term.place is None):
            orders[term.field, term.row] = max(orders[term.field, term.row], len(term.beta))
        multipliers, constraints = (orders.max(axis) < min(orders.max(), 2) for axis in (1, 0))
        gains = np.where(multipliers[:, None] == constraints, orders, -np.inf)
        if orders.max() < 1 or multipliers.sum() != constraints.sum():
            raise InputError(
                "equations: modes need derivatives, and as many fields of lower order as equations of lower order; "
                "eliminate a field"
            )
        rows = linear_sum_assignment(gains + 0.1 * np.eye(form.rows), maximize=True)[1]
        return rows.tolist(), np.where(multipliers, 0, orders[range(form.rows), rows]).astype(int).tolist()

    def _weighted(self, pair: tuple[Expr, Expr], field: int) -> tuple[Expr, Expr]:
        """Multiply an equation by the volume. One such as c² u_xx, whose c jumps outside any flux, is divided by c²."""
        leading = [algebra.partial(part, jet(self.names[field], (0,) * self.orders[field])) for part in pair]
        size, weight = (
            sympy.Add(*(part**2 for part in leading)).xreplace({_MU: sympy.S.One}),
            self.problem.system.volume,
        )
        if self.orders[field] and algebra.calls_in(size, algebra.JUMPING) and not self.problem.interfaces:
            weight /= algebra.power(size, algebra.number(0.5))
        return weight * pair[0], weight * pair[1]

    @cached_property
    def nonlinear_part(self) -> Operator:
        """What the table leaves out of each equation. It is free of the eigenvalue and of the highest derivatives."""
        found = []
        for residual, _ in self.residuals:
            faint = dict.fromkeys(self._unknowns(residual), _FAINT)
            slopes = {symbol: algebra.partial(residual, symbol) for symbol in faint}
            varying = [symbol for symbol, slope in slopes.items() if holds_any(slope, self.names)]
            if holds_any(algebra.partial(algebra.partial(residual, _MU), jet(self.names[0])), self.names) or any(
                isinstance(s, IntegralTerm) or len(cast(tuple, algebra.split_jet(s))[1]) > 1 for s in varying
            ):
                raise InputError(
                    "equations: a nonlinear term may not hold the eigenvalue, a second derivative or a place"
                )
            kept = residual.xreplace({s: sympy.S.Zero for s in (*faint, _MU) if s not in varying})
            linear = (algebra.substituted(slopes[s], faint | {_MU: sympy.S.Zero}) * s for s in varying)
            found.append(kept - sympy.Add(*linear))
        return Operator(found, Scope(self.problem.box, self.names, self.problem.scope.functions))


def _require_analytic(problem: Problem) -> None:
    """Test Cauchy and Riemann's equations, which conj, re, im and abs of a field or of the eigenvalue break."""
    for operator in (problem.equations, *(wall.conditions for wall in problem.walls)):
        if not operator.integrals:
            points = problem.box.points(20, None, random := Random("analytic"))
            jets = 0.5 + random.uniform(len(operator.basis), len(points), len(problem.scope.fields))
            slopes = operator.at(points).linearised(jets)[1].nan_to_num(0, 0, 0)
            by_real, by_imaginary = (torch.complex(slopes[::2, ..., k::2], slopes[1::2, ..., k::2]) for k in (0, 1))
            if ((1j * by_real - by_imaginary).abs() > 1e-8 * by_real.abs().amax(2, True)).any():
                raise InputError(
                    "eigenvalue: conj, re, im or abs of a complex mode has no spectrum; use two real fields"
                )


@cached_on_problem
def pencil_of(problem: Problem) -> Pencil:
    """Read the coefficients of a problem with an eigenvalue."""
    return Pencil(problem)
