"""The process whose cost an equation gives, from the equation's linearisation on its solution."""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import sympy
from sympy import Expr, Symbol

from lightning_pmsm.errors import InputError
from lightning_pmsm.problem.statement import Statement
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.algebra import Index


class Obstacle(NamedTuple):
    """A bound on the solution: from below if the `side` is 1, and from above if it is -1."""

    bound: Expr
    side: int
    slope: Expr
    """The factor of the field, where the equation states this obstacle."""


@dataclass(frozen=True)
class Process:
    """With s the time along a path, towards the data, the equation is u_s + F(x, t, u, p, M) = 0, for p = ∇u, M = ∇²u.

    Then dX = F_p ds + √(2 F_M) dW, costs grow at the rate F_u, and F - u F_u - p·F_p - M:F_M is paid on the way.
    All of these are formulas of the coordinates and the solution's derivatives.
    """

    drift: list[Expr]
    diffusion: dict[Index, Expr]
    """The entries of F_M that are not zero, on and above the diagonal."""
    growth: Expr
    running: Expr
    gain: Expr
    """u_s + F, which is zero unless the solution rests on an obstacle."""
    obstacles: list[Obstacle]
    """The outermost comes first."""


def process_of(problem: Statement) -> Process:
    """Take apart the equation of a problem as it was written, or refuse it."""
    field, time = problem.real_fields[0], problem.box.dimension
    indices = {algebra.jet(field, index): index for _, index in algebra.jets_in(problem.equations.expressions, [field])}
    needs = {
        "space and time": problem.span is None or not problem.box.space_dimension,
        "one real field with one equation": len(problem.equations) > 1,
        "first order in time, and at most second in space": any(len(i) > 2 - (time in i) for i in indices.values()),
        "a flux without an interface; smooth the jump in its coefficient": problem.interfaces,
    }
    for words in (words for words, fails in needs.items() if fails):
        raise InputError(f"paths need {words}")
    rate, (residual, obstacles) = algebra.jet(field, (time,)), without_obstacles(problem)
    if rate in algebra.symbols_in(pace := algebra.partial(residual, rate)) or pace == 0:
        raise InputError(f"paths need an equation that is linear in {field}_t; solve it for that")
    sign = 1 if problem.backward else -1
    f = algebra.substituted(residual, {rate: sympy.S.Zero}) * (sign / pace)
    slopes, running = defaultdict[Index, list[Expr]](list), []
    for term in sympy.Add.make_args(f):  # Term by term, all that is linear cancels from the running cost.
        own: dict[Symbol, Expr] = {s: algebra.partial(term, s) for s in algebra.symbols_in(term) if s in indices}
        running += [term, *(-symbol * slope for symbol, slope in own.items())]
        for symbol, slope in own.items():
            slopes[indices[symbol]].append(slope)
    return Process(
        [sympy.Add(*slopes[axis,]) for axis in range(problem.box.space_dimension)],
        {index: sympy.Add(*slopes[index]) / len(set(index)) for index in sorted(slopes) if len(index) == 2},
        sympy.Add(*slopes[()]),
        sympy.Add(*running),
        sign * rate + f,
        obstacles,
    )


def without_obstacles(problem: Statement) -> tuple[Expr, list[Obstacle]]:
    """Peel the obstacles off an equation such as max(min(u_t + F, l - u), g - u) = 0, the outermost first."""
    field, residual, obstacles = problem.real_fields[0], problem.equations.expressions[0], []
    rate = algebra.jet(field, (problem.box.dimension,))
    while algebra.is_call(extreme := residual.as_coeff_Mul()[1], *algebra.EXTREMA):
        if not (sides := [side for side in extreme.args if rate not in algebra.symbols_in(side)]):
            break
        obstacles.append(_obstacle(sides[0], algebra.function_name(extreme), field))
        residual = next(side for side in extreme.args if side not in sides)
    return residual, obstacles


def _obstacle(formula: Expr, extreme: str, field: str) -> Obstacle:
    """Read the side of a `max` or `min` that holds no rate."""
    u = algebra.jet(field)
    slope = algebra.partial(formula, u)
    if algebra.jets_in([formula], [field]) != [(field, ())] or not slope.is_Number or not slope:
        raise InputError(f"paths need an obstacle such as payoff - {field} on the other side of the {extreme}")
    bound = -algebra.substituted(formula, {u: sympy.S.Zero}) / slope
    return Obstacle(bound, 1 if (extreme == "min") == (slope > 0) else -1, slope)
