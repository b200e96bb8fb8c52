"""The equations with their fluxes kept whole, so that a grid can conserve what they conserve."""

import itertools
from dataclasses import replace
from typing import NamedTuple

from sympy import Expr

from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.grid.layout import NoGridError
from lightning_pmsm.problem.caching import cached_on_problem
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.calculus import Calculus, Derivative
from lightning_pmsm.symbolic.integrals import fields_under


class FluxForm(NamedTuple):
    """Equations in which the divergence of each flux is a further field, with the fluxes along each axis."""

    equations: Operator
    fluxes: list[Operator]
    """The further fields are the derivatives of these along their axes, in this order."""


class _FluxKeeper(Calculus):
    """It leaves the outermost derivative in space of a formula of the fields as a symbol, and expands all others."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem.calculus.coordinates, problem.direction)
        self._problem = problem
        self.fluxes: dict[str, Derivative] = {}
        self._expansions: dict[Expr, Expr] = {}

    def _along(self, expression: Expr, axis: int) -> Expr:
        flux = expression.xreplace(self._expansions)
        derivative = super()._along(flux, axis)
        in_time = axis == self._problem.box.dimension
        if in_time or derivative == 0 or flux.is_Symbol or not algebra.jets_in([flux], self._problem.real_fields):
            return derivative
        self.fluxes[name := f"flux {len(self.fluxes)}"] = Derivative(flux, axis)
        self._expansions[algebra.jet(name)] = derivative
        return algebra.jet(name)


@cached_on_problem
def _with_fluxes(problem: Problem) -> tuple[list[Expr], _FluxKeeper]:
    return problem.equations_in(keeper := _FluxKeeper(problem)), keeper


@cached_on_problem
def flux_form(problem: Problem, numbers: tuple[int, ...]) -> FluxForm:
    """Read some of a forward problem's equations again, without expanding a derivative such as (k*T_x)_x."""
    every, keeper = _with_fluxes(problem)
    equations = [every[k] for k in numbers]
    if fields_under(equations, keeper.fluxes):
        raise NoGridError("a grid takes no divergence at a place; write its derivatives out")
    used = {name for name, _ in algebra.jets_in(equations, list(keeper.fluxes))}
    by_axis = [
        [name for name, flux in keeper.fluxes.items() if name in used and flux.axis == axis]
        for axis in range(problem.box.dimension)
    ]
    scope = replace(problem.scope, fields=(*problem.real_fields, *itertools.chain(*by_axis)))
    fluxes = [Operator([keeper.fluxes[name].formula for name in names], problem.scope) for names in by_axis]
    return FluxForm(Operator(equations, scope), fluxes)
