"""Taking a problem's equation apart into its noise, the rest, and its obstacles."""

from collections import defaultdict
from contextlib import suppress

import sympy
from sympy import Expr, Symbol

from lightning_pmsm.errors import InputError
from lightning_pmsm.formulations.paths.equation import Equation, NoPathsError, Obstacle
from lightning_pmsm.formulations.paths.steered_noise import SteeredNoise
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.problem import process
from lightning_pmsm.problem.caching import cached_on_problem
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.integrals import integrals_in

_POINTS = 12


@cached_on_problem
def equation_of(problem: Problem) -> Equation:
    """Take the equation of a forward problem apart, or raise NoPathsError."""
    objections = {
        "it has no time": problem.span is None,
        "it has several fields": len(problem.equations) > 1,
        "it is fitted to data": problem.has_data,
        "it has events, or fields on their own axes": problem.events or len(problem.subsystems) > 1,
        "it has walls": problem.walls or problem.cuts,
        "it has a table or a Python function": problem.scope.functions or problem.properties,
        "it has an interface": problem.interfaces,
        "it has an integral": integrals_in(problem.expressions),
        "its coordinates are curved": problem.system.is_curved,
    }
    for words, holds in objections.items():
        if holds:
            raise NoPathsError(words)
    fields, time = problem.real_fields, problem.box.dimension
    jets = {algebra.jet(*jet): jet[1] for jet in algebra.jets_in(problem.equations.expressions, fields)}
    if any(len(index) > 2 - (time in index) for index in jets.values()):
        raise NoPathsError("it is of more than first order in time, or of more than second in space")
    try:
        residual, stated = process.without_obstacles(problem)
    except InputError as error:
        raise NoPathsError(str(error)) from None
    rate = algebra.jet(fields[0], (time,))
    in_rate = _linear_parts(residual, frozenset([rate]))
    if algebra.jets_in([pace := in_rate[rate]], fields):
        raise NoPathsError("the factor of its time derivative depends on the solution")
    obstacles, whole = tuple(_checked(problem, own, pace) for own in stated), in_rate.get(sympy.S.One, sympy.S.Zero)
    seconds: dict[Symbol, algebra.Index] = {symbol: index for symbol, index in jets.items() if len(index) == 2}
    per_rate = -1 / pace
    with suppress(NoPathsError):
        parts = _linear_parts(whole, frozenset(seconds))
        rest = parts.pop(sympy.S.One, sympy.S.Zero)
        if not algebra.jets_in(list(parts.values()), fields):
            factors = {
                seconds[symbol]: factor if per_rate == 1 else factor * per_rate for symbol, factor in parts.items()
            }
            return Equation(problem, factors, rest * per_rate, obstacles)
    if not problem.controls and problem.direction > 0:
        raise NoPathsError("it is not linear in its highest derivatives")
    return SteeredNoise.of(problem, whole * per_rate, obstacles)


def _linear_parts(formula: Expr, unknown: frozenset[Symbol]) -> dict[Expr, Expr]:
    """Return the factor of each of these symbols in a formula that is linear in them, and under 1 what is left."""
    if unknown.isdisjoint(algebra.symbols_in(formula)):
        return {sympy.S.One: formula}
    if formula.is_Symbol:
        return {formula: sympy.S.One}
    if formula.is_Add:
        found = defaultdict(list)
        for term in formula.args:
            for symbol, factor in _linear_parts(term, unknown).items():
                found[symbol].append(factor)
        return {symbol: sympy.Add(*factors) for symbol, factors in found.items()}
    holding = [part for part in formula.args if not unknown.isdisjoint(algebra.symbols_in(part))]
    if not formula.is_Mul or len(holding) > 1:
        raise NoPathsError("it is not linear in its time derivative")
    others = [part for part in formula.args if part is not holding[0]]
    return {symbol: sympy.Mul(*others, factor) for symbol, factor in _linear_parts(holding[0], unknown).items()}


def _checked(problem: Problem, obstacle: process.Obstacle, pace: Expr) -> Obstacle:
    """Bind an obstacle to the problem, given the factor of the equation's time derivative."""
    signs = Operator([pace * obstacle.slope], problem.scope)(problem.box.points(_POINTS, problem.span, Random()))
    if (signs <= 0).any():
        extreme = "min" if (obstacle.side > 0) == (obstacle.slope > 0) else "max"
        raise InputError(
            f"equations: the two sides of {extreme} have opposite signs, so they state no obstacle; negate one of them"
        )
    return Obstacle(Operator([obstacle.bound], problem.scope), obstacle.side)
