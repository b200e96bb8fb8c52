"""Steady equations of second order as div F(x, u, ∇u) + g(x, u, ∇u) = 0, with the fluxes that the user has written."""

import itertools
from dataclasses import dataclass

import sympy
from sympy import Expr

from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.surfaces import SWITCHING, is_geometric, levels_in
from lightning_pmsm.grid.flux_form import flux_form
from lightning_pmsm.problem.caching import cached_on_problem
from lightning_pmsm.problem.interfaces import space_order
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.algebra import jet
from lightning_pmsm.symbolic.basis import Basis


class NoWeakFormError(Exception):
    """The problem has no weak form of this kind, for the reason in the message."""


@dataclass(frozen=True)
class WeakForm:
    """∫ v g - ∇v · F dx + ∮ v F · n ds = 0 for all test functions v."""

    sources: list[Expr]
    fluxes: list[list[Expr]]
    """g and the components of F for each equation. A constraint, such as div u = 0, has no flux."""
    multipliers: list[bool]
    """Whether each field is one that enforces a constraint, as a pressure does. It has no second derivative."""
    levels: list[Expr]
    """The formulas on whose zeros the domain ends, or the data have a jump or a kink."""
    basis: Basis
    """The value and the gradient."""

    @property
    def constraints(self) -> list[bool]:
        return [not any(flux) for flux in self.fluxes]


@cached_on_problem
def weak_form(problem: Problem) -> WeakForm:
    """Integrate each equation by parts, after multiplying it by the volume of any curved coordinates."""
    box, fields = problem.box, problem.real_fields
    if problem.span or not problem.is_local or problem.has_data or box.space_dimension not in (2, 3):
        raise NoWeakFormError("it is no steady problem in two or three dimensions without integrals or data")
    conditions = [condition for wall in problem.walls for condition in wall.conditions.expressions]
    orders = [[_order(e, field) for field in fields] for e in problem.equations.expressions]
    multipliers = [max(column) < 2 for column in zip(*orders, strict=True)]
    if max(map(max, orders)) != 2 or any(space_order(condition, problem.scope) > 1 for condition in conditions):
        raise NoWeakFormError("it is not of second order")
    if sum(multipliers) != sum(max(row) < 2 for row in orders):
        raise NoWeakFormError("its constraints do not match its fields")
    if not all(is_geometric(argument) for cut in problem.cuts for argument in cut.arguments):
        raise NoWeakFormError("its shape is no formula")
    whole, inner = flux_form(problem, tuple(range(len(problem.equations))))
    named = [(axis, flux) for axis, operator in enumerate(inner) for flux in operator.expressions]
    derivatives = {jet(name): [entry] for name, entry in zip(whole.scope.fields[len(fields) :], named, strict=True)}
    for field, is_multiplier in zip(fields, multipliers, strict=True):
        if is_multiplier:
            derivatives |= {jet(field, (a,)): [(a, jet(field))] for a in range(box.space_dimension)}
        for a, b in itertools.combinations_with_replacement(range(box.space_dimension), 2):
            derivatives[jet(field, (a, b))] = [(a, jet(field, (b,)) / 2), (b, jet(field, (a,)) / 2)]
    parts = [
        _by_parts(problem, problem.system.volume * kept, derivatives)
        if max(row) == 2
        else (problem.system.volume * expanded, [sympy.S.Zero] * box.space_dimension)
        for kept, expanded, row in zip(whole.expressions, problem.equations.expressions, orders, strict=True)
    ]
    levels = [level for cut in problem.cuts for level in cut.levels]
    levels += levels_in([*problem.equations.expressions, *conditions], SWITCHING)
    sources, fluxes = map(list, zip(*parts, strict=True))
    gradient = Basis.of([(axis,) for axis in range(box.space_dimension)])
    return WeakForm(sources, fluxes, multipliers, list(dict.fromkeys(levels)), gradient)


def _order(expression: Expr, field: str) -> int:
    return max((len(index) for _, index in algebra.jets_in([expression], [field])), default=0)


def _by_parts(problem: Problem, equation: Expr, derivatives: dict[Expr, list[tuple[int, Expr]]]) -> tuple[Expr, list]:
    """Write each term c ∂f/∂a as ∂(c f)/∂a - f ∂c/∂a. `derivatives` gives the a and f that each symbol stands for."""
    present = {symbol: terms for symbol, terms in derivatives.items() if equation.has(symbol)}
    source, flux = equation.xreplace(dict.fromkeys(present, 0)), [sympy.S.Zero] * problem.box.space_dimension
    for symbol, terms in present.items():
        factor = algebra.partial(equation, symbol)
        if factor.has(*present) or space_order(factor, problem.scope) or algebra.calls_in(factor, algebra.JUMPING):
            raise NoWeakFormError("its highest derivatives are not the divergence of a flux")
        for axis, formula in terms:
            flux[axis] += factor * formula
            source -= formula * problem.calculus.derivative(factor, (axis,))
    if len(Operator([source, *flux], problem.scope).basis) > 1 + len(flux):
        raise NoWeakFormError("its fluxes hold second derivatives")
    return source, flux
