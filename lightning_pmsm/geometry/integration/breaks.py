"""Where the panels of a quadrature have to end: at the integrand's jumps and kinks, and around its narrow features."""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import sympy
import torch
from sympy import Expr, Symbol
from torch import Tensor

from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.portable import to_expression
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.geometry.surfaces import SIGMOIDAL, SWITCHING, argument_of, is_geometric, levels_of
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.integrals import IntegralTerm
from lightning_pmsm.symbolic.program import program_of

_MOST_BREAKS, _MOST_CONTOURS = 8, 32
_STEEP = 32.0
"""A function is steep along a variable if that runs through so many of its widths."""
_IN_WIDTHS = {
    "exp": (1.0, 6.0, 25.0),
    "sigmoidal": (-14.0, -5.0, -1.5, 1.5, 5.0, 14.0),
    "pole": tuple(16.0**k for k in range(8)),
}
"""Panels end where the argument has these values, between which eight nodes hold each kind to about six digits."""
_POINTS = 200


class Break(NamedTuple):
    """One of the two zeros of a level along a variable. A level that is linear in it has only the first."""

    level: Expr
    second: bool

    def share(self, variable: Symbol, values: Mapping[Symbol, Tensor], lower: Tensor, upper: Tensor) -> Tensor:
        """Return the share (n, M, 1) of the way at which the level is zero. It is exact for a line or a parabola.

        The parabola as² + bs + c through its values at s = 0, 1/2 and 1 has the zeros c/q and q/a, where
        q = -(b + sign(b) √(b² - 4ac))/2. That form has no cancellation as a vanishes.
        """
        first, middle, last = (
            evaluated([self.level], {**values, variable: lower.lerp(upper, at)[..., 0]})[0] for at in (0.0, 0.5, 1.0)
        )
        bend, slope = 2 * (first + last) - 4 * middle, 4 * middle - 3 * first - last
        pivot = -(slope + (slope**2 - 4 * bend * first).clamp_min(0).sqrt().copysign(slope)) / 2
        return (pivot / bend if self.second else first / pivot).nan_to_num(0, 0, 0).clamp(0, 1).detach()[..., None]


@lru_cache(maxsize=256)
def breaks_of(integral: IntegralTerm, fronts: tuple[str, ...], box: Box) -> list[list[Break]]:
    """Return for each variable where panels end along it, whatever the inner variables are."""
    switches = algebra.calls_in(integral.integrand, SWITCHING)
    levels = {level for switch in switches for level in levels_of(argument_of(switch))}
    for place in integral.places:
        there = dict(zip(map(Symbol, box.coordinates), place.args, strict=True))
        levels |= {algebra.substituted(to_expression(text, box), there) for text in fronts}
    left = sorted((level for level in levels if not algebra.table_calls_in(level)), key=str)
    found: list[list[Break]] = []
    for k, (s, _, _) in reversed(list(enumerate(integral.limits))):
        own, left = [level for level in left if level.has(s)], [level for level in left if not level.has(s)]
        contours = sorted(set(_contours(integral, k, box)), key=str)
        found.insert(0, _zeros(own, s)[:_MOST_BREAKS] + _zeros(contours, s)[:_MOST_CONTOURS])
    return found


def _zeros(levels: Sequence[Expr], s: Symbol) -> list[Break]:
    return [Break(level, k > 0) for level in levels for k in range(1 + algebra.partial(level, s).has(s))]


def _contours(integral: IntegralTerm, k: int, box: Box) -> Iterator[Expr]:
    """Yield levels whose zeros enclose whatever is steep along the k-th variable, at a few multiples of its width."""
    s, inner = integral.limits[k].variable, [limits.variable for limits in integral.limits[k + 1 :]]
    for kind, argument in _steep_arguments(integral.integrand):
        level = sympy.Add(*(term for term in sympy.Add.make_args(argument) if not term.has(*inner)))
        if level.has(s) and is_geometric(level.xreplace({limits.variable: Symbol("s") for limits in integral.limits})):
            values = evaluated([level], _tried_values(integral, box))[0].nan_to_num()
            is_line = not any(algebra.partial(branch, s).has(s) for branch in levels_of(level))
            if values.max() - values.min() > _STEEP ** (1 if is_line else 2):
                shifted = (branch for value in _IN_WIDTHS[kind] for branch in levels_of(level - value))
                yield from (branch for branch in shifted if branch.has(s))


def _steep_arguments(integrand: Expr) -> Iterator[tuple[str, Expr]]:
    """Yield g for each exp(-g), tanh(g) and the like, and 1/(1 + g)."""
    for call in algebra.calls_in(integrand, ("exp", *SIGMOIDAL)):
        yield ("exp", -call.args[0]) if algebra.is_call(call, "exp") else ("sigmoidal", call.args[0])
    for base in (power.base for power in integrand.atoms(sympy.Pow) if power.exp.is_Number and power.exp < 0):
        constant, rest = base.as_coeff_Add()
        if constant != 0 and not rest.atoms(sympy.Function):
            yield "pole", rest / constant


def _tried_values(integral: IntegralTerm, box: Box) -> dict[Symbol, Tensor]:
    random = Random("contours")
    with torch.device("cpu"):
        values = dict(zip(map(Symbol, box.coordinates), box.points(_POINTS, box.span, random).T, strict=True))
        for variable, *ends in integral.limits:
            lower, upper = evaluated(ends, values)
            values[variable] = lower.lerp(upper, random.uniform(_POINTS))
    return values


def evaluated(
    formulas: Sequence[Expr], values: Mapping[Symbol, Tensor], template: Tensor | None = None
) -> list[Tensor]:
    """Evaluate formulas of the coordinates and the variables of integration.

    A constant gets the shape of the template, or else of the first value.
    """
    program, first = program_of(tuple(formulas)), next(iter(values.values())) if template is None else template
    return program.finish(program.prepare({s: values[s] for s in program.symbols}), {}, first)
