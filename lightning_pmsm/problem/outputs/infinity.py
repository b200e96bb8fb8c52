"""Integrals and extremes that run to an infinite end.

A solver covers the way only up to a far wall, so such an output is a number only if nothing is left beyond that.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import sympy
from sympy import Expr, Symbol

from lightning_pmsm.errors import InputError
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.problem.focus import FarWall
from lightning_pmsm.problem.outputs.functionals import BIAS, Functional, Limits, Output, Place
from lightning_pmsm.problem.statement import Statement
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.algebra import call, number, power
from lightning_pmsm.symbolic.complex_numbers import on_parts, parts

_FADED_DATA, _FADED_SOLUTION = 1e-4, 3e-2
"""Further boxes behind the walls may add this share to the integral of a formula's size: with the data, and with the
solution. Its errors alone add 1e-2 in two dimensions, where a converged network is off by 1e-4 on the walls."""
_SETTLED = 1e-3
"""The last strip may move an extreme by this share of its distance from the opposite one."""
_STRIP, _STEADY_STRIP = 0.01, 0.2
"""The strip is this share of a wall's margin. In a steady problem, a condition may force the field to fade there."""
_FEW_AXES = 2
"""With more axes, one integral over all space is cheaper than one over each wall."""
_HUGE = 1e200


def require_covered(output: Output, box: Box, horizon: Sequence[FarWall]) -> None:
    """Refuse an output that runs to an infinite end toward which the solution is not known."""
    margins = {wall.face: wall.margin for wall in horizon}
    for face in (face for face in output.infinite_ends if not margins.get(face)):
        axis = box.axes[face[0]]
        lower, upper = axis.shown
        limits = f"give it limits within the focus, as in integral(f, {axis.name}, {lower:g}, {upper:g})"
        if horizon:
            reason = f"the data do not settle within 20 times the focus; widen that if they do further out, or {limits}"
        else:
            reason = (
                f"a solution along paths is known only in its focus; {limits}. In up to six dimensions without an "
                "obstacle, an entry of outputs may cover all space"
            )
        raise InputError(f"this runs to infinity at {box.face_name(face)}, but {reason}")


@dataclass(frozen=True)
class FarField:
    """It writes the test of whether a formula has faded at the `walls` that some `limits` end on, as a formula too."""

    problem: Statement
    walls: Sequence[FarWall]
    limits: Sequence[Limits]
    functionals: Mapping[str, Functional]
    reduced: Callable[[str, Expr, Sequence[Limits]], Expr]
    """It makes an integral, a maximum or a minimum."""
    at: Callable[[Expr, Mapping[str, Expr]], Expr]
    """It makes a place."""

    def guarded(self, name: str, inner: Expr, value: Expr, in_time: bool) -> Expr:
        """Return the `value` of an integral or an extreme of `inner`, or NaN where it would go on beyond the walls."""
        if not (self.walls and all(wall.margin for wall in self.walls)):
            return _unless_positive(1 + parts(value)[0] ** 2, value)
        if name == "integral":
            beyond = self._behind(
                _magnitude(self._at_the_start(inner)) / _FADED_DATA + _magnitude(inner) / _FADED_SOLUTION
            )
            size = self.reduced(name, _magnitude(inner), self.limits)
        else:
            beyond = call("abs", value - self.reduced(name, inner, self._short_of_the_walls())) / _SETTLED
            size = call("abs", value - self.reduced("minimum" if name == "maximum" else "maximum", inner, self.limits))
        if in_time:  # A field that starts from nothing is at first no larger than its errors.
            last = {"t": number((self.problem.end_time or 0.0) * self.problem.direction)}
            size = self.at(size, last) + _magnitude(value - on_parts(lambda part: self.at(part, last), value))
        unknown = BIAS * beyond * (_FADED_SOLUTION if name == "integral" else _SETTLED / _STRIP)
        return _unless_positive(beyond - size, on_parts(lambda part: part + unknown, value))

    def _strip(self, wall: FarWall) -> float:
        """Return the width of the strip before a wall, with the sign of the way inward."""
        return (1 - 2 * wall.face[1]) * (_STRIP if self.problem.span else _STEADY_STRIP) * wall.margin

    def _short_of_the_walls(self) -> list[Limits]:
        names = self.problem.box.names
        ends = {(names[wall.face[0]], wall.face[1]): number(wall.place + self._strip(wall)) for wall in self.walls}
        return [Limits(x, ends.get((x, 0), lower), ends.get((x, 1), upper)) for x, lower, upper in self.limits]

    def _behind(self, size: Expr) -> Expr:
        """Return the integral of a size over another box behind each wall, if it stayed as it is in the strip.

        In many dimensions that is ∫ size · Σ (n + 1) ξⁿ, where ξ rises from 0 to 1 across the box toward each wall.
        """
        box, weights, found = self.problem.box, [], []
        for wall in self.walls:
            axis, length, strip = box.names[wall.face[0]], box.lengths[wall.face[0]], self._strip(wall)
            if len(self.limits) > _FEW_AXES:
                n = min(round(length / abs(strip)), algebra.MAX_EXPONENT)
                weights.append((n + 1) * (1 - (Symbol(axis) - wall.place) / math.copysign(length, strip)) ** n)
            else:
                on_wall = self.reduced("integral", size, [other for other in self.limits if other.name != axis])
                found.append(number(length) * self.at(on_wall, {axis: number(wall.place + strip)}))
        return self.reduced("integral", size * sympy.Add(*weights), self.limits) if weights else sympy.Add(*found)

    def _at_the_start(self, formula: Expr) -> Expr:
        """Return a formula with the data in place of the fields at any time, or zero if it needs more than those."""
        problem, values = self.problem, {Symbol("t"): number(self.problem.start_time or 0.0)}
        for name, index in algebra.jets_in([formula], [*problem.scope.fields, *self.functionals]):
            found = self.functionals.get(name)
            if isinstance(found, Place) and dict(found.values).keys() == {"t"}:
                data = self._at_the_start(found.inner)
            elif (data := problem.start.get((name, 0))) is None:
                return sympy.S.Zero
            slope = sympy.S.Zero if problem.box.dimension in index else problem.calculus.derivative(data, index)
            values[algebra.jet(name, index)] = slope.xreplace(values)
        try:
            return algebra.substituted(formula, values)
        except InputError:  # It is undefined at the start, as u/t is.
            return sympy.S.Zero


def _magnitude(formula: Expr) -> Expr:
    return sympy.Add(*(call("abs", part) for part in parts(formula)))


def _unless_positive(excess: Expr, value: Expr) -> Expr:
    """Return value · √(1 - k max(excess, 0)) with a huge k. A comparison would have quadratures look for a jump."""
    factor = power(1 - number(_HUGE) * call("max", excess, sympy.S.Zero), number(0.5))
    return on_parts(lambda part: part * factor, value)
