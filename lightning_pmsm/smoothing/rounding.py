"""Rounding a cusp, such as |h|^0.5. Its slope has no bound, so no fit of a field that rests on it is close enough."""

import sympy
from sympy import Expr

from lightning_pmsm.first_guess import FirstGuess
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.problem.caching import cached_on_problem
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.smoothing.base import Smoother
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.algebra import call, calls_in, number, power

_FLOOR = 3e-9
"""Below this share of z's scale, a formula such as (1 + |z|^1.5)^m - 1 would keep none of its digits."""


class Rounding(Smoother):
    """It puts sqrt(z² + w²) - w for each abs(z) under a root. Its size is the width w over z's scale."""

    name = "rounding"

    def first_size(self, problem: Problem, guess: FirstGuess, width: float) -> float:
        return width if cusps(problem) else 0.0

    def applied(self, problem: Problem, guess: FirstGuess, size: float) -> Problem:
        return _with_rounding(problem, size, guess.scales.scale)

    def describe(self, size: float) -> str:
        return f"rounding   of cusps, over {size:.2g} of the scale at first, halved as needed"


def cusps(problem: Problem) -> dict[Expr, list[float]]:
    """Find each z in an abs(z) under a root that is linear in the fields' values, with its slope in each field."""
    roots = [p.base for e in problem.equations.expressions for p in e.atoms(sympy.Pow) if not p.exp.is_Integer]
    arguments = sorted({bend.args[0] for base in roots for bend in calls_in(base, ("abs",))}, key=str)
    found = {}
    for argument in arguments:
        slopes = [algebra.partial(argument, algebra.jet(field)) for field in problem.real_fields]
        derivatives = any(index for _, index in algebra.jets_in([argument], problem.real_fields))
        if all(slope.is_Number for slope in slopes) and any(slopes) and not derivatives:
            found[argument] = [float(slope) for slope in slopes]
    return found


@cached_on_problem
def _with_rounding(problem: Problem, share: float, scales: tuple[float, ...]) -> Problem:
    rounded: dict[Expr, Expr] = {}
    for z, slopes in cusps(problem).items():
        size = sum(abs(slope) * scale for slope, scale in zip(slopes, scales[: len(slopes)], strict=True))
        width, floor = number(share * size), number(_FLOOR * size)
        radius = power(z**2 + width**2, sympy.S.Half)
        rounded |= {call("abs", z): z**2 / (radius + width) + floor, call("sign", z): z / radius}
    equations = [equation.xreplace(rounded) for equation in problem.equations.expressions]
    return problem.changed(equations=Operator(equations, problem.scope))
