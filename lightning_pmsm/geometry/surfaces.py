"""The surfaces on which formulas switch, each as the zeros of a smooth function of the coordinates."""

from collections.abc import Iterable
from functools import cached_property

import sympy
import torch
from sympy import Expr, Symbol
from torch import Tensor

from lightning_pmsm.errors import InputError
from lightning_pmsm.geometry.axes import Span, at_random_times, moved_to
from lightning_pmsm.geometry.box import Box, Face, negligible
from lightning_pmsm.geometry.constants import constant
from lightning_pmsm.geometry.operators import Operator, Scope
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.algebra import calls_in
from lightning_pmsm.symbolic.calculus import Calculus
from lightning_pmsm.symbolic.switches import leading_factor

KINKED = ("abs", *algebra.EXTREMA)
SWITCHING = (*algebra.JUMPING, *KINKED)
SIGMOIDAL = ("tanh", "sigmoid", "erf", "erfc", "atan", "cosh", "sinh")
"""All that these functions do, or one over them does, happens where the argument is near zero."""
MAX_BRANCHES = 200
_DIGITS = 13
"""Levels that agree to so many digits are one."""
_SEARCH_POINTS = 2000
_NEWTON_STEPS, _LONGEST_STEP = 40, 0.25


def argument_of(switch: Expr) -> Expr:
    """Return the expression that is zero where a jump or kink lies."""
    return switch.args[0] - switch.args[1] if algebra.is_call(switch, *algebra.EXTREMA) else switch.args[0]


def is_geometric(expression: Expr) -> bool:
    """Tell whether an expression holds nothing but coordinates."""
    others = any(":" in symbol.name or "@" in symbol.name for symbol in expression.free_symbols)
    return not others and not algebra.table_calls_in(expression)


def levels_of(argument: Expr) -> list[Expr]:
    """Return smooth functions whose zeros hold all sign changes of the argument: x - 1 and x + 1 for |x| - 1."""
    found: dict[Expr, None] = {}
    pending = [argument]
    for _ in range(MAX_BRANCHES):
        if not pending:
            return sorted(found, key=sympy.default_sort_key)
        level = pending.pop()
        if inner := calls_in(level, SWITCHING):
            switch = max(inner, key=sympy.default_sort_key)
            pending += [algebra.substituted(level, {switch: branch}) for branch in _branches(switch)]
            if algebra.is_call(switch, *algebra.JUMPING):
                pending.append(switch.args[0])
        elif not level.is_Number:
            found[_canonical(level)] = None
    raise InputError(f"a condition has more than the limit of {MAX_BRANCHES} branches; simplify it")


def _branches(switch: Expr) -> tuple[Expr, ...]:
    if algebra.is_call(switch, *algebra.EXTREMA):
        return tuple(switch.args)
    if algebra.is_call(switch, "abs"):
        return switch.args[0], -switch.args[0]
    return sympy.S.One, -sympy.S.One if algebra.is_call(switch, "sign") else sympy.S.Zero


def _canonical(level: Expr) -> Expr:
    """Put a level in canonical form. The root in sqrt(x^2 + y^2) - 1 goes, as it has a kink of its own."""
    level = sympy.Add(*(term / leading_factor(level) for term in sympy.Add.make_args(level)))
    constant, rest = level.as_coeff_Add()
    rest = rest.as_coeff_Mul()[1] if rest.is_Mul else rest
    if rest.is_Pow and rest.exp.is_Number and 0 < rest.exp < 1 and constant <= 0:
        return _canonical(rest.base - algebra.power(-constant, 1 / rest.exp))
    numbers = {n: algebra.number(float(f"{float(n):.{_DIGITS}g}")) for n in level.atoms(sympy.Number)}
    return algebra.substituted(level, numbers)


def levels_in(expressions: Iterable[Expr], names: tuple[str, ...]) -> list[Expr]:
    """Return the levels of those calls of the named functions that depend on the coordinates alone."""
    arguments = {argument_of(switch) for expression in expressions for switch in calls_in(expression, names)}
    levels = {level for argument in arguments if is_geometric(argument) for level in levels_of(argument)}
    return sorted(levels, key=sympy.default_sort_key)


def levels_where(level: Expr, values: dict[Expr, Expr]) -> list[Expr]:
    """Fix some coordinates in a level, and return what is left of it unless that is constant or not finite."""
    try:
        return levels_of(algebra.substituted(level, values))
    except ValueError:
        return []


def on_face(box: Box, face: Face) -> dict[Expr, Expr]:
    """Return the coordinate that a face fixes, with its value there."""
    axis, side = face
    return {Symbol(box.names[axis]): algebra.number((box.lower, box.upper)[side][axis])}


def face_level(box: Box, face: Face) -> Expr:
    """Return the inward distance from a face, as an expression."""
    ((x, place),) = on_face(box, face).items()
    return place - x if face[1] else x - place


class Surface:
    """The zero set of the function `level`. It may move in time."""

    def __init__(self, level: Expr, box: Box) -> None:
        self.level, self.box = level, box
        calculus = Calculus((*box.names, "t"))
        slopes = (calculus.derivative(level, (axis,)) for axis in range(box.space_dimension))
        self.gradient = (*slopes, *[sympy.S.Zero] * len(box.ranges))
        """The level's derivatives in space, and zero along the ranges."""
        self.rate = calculus.derivative(level, (box.dimension,))
        """The level's derivative in time."""

    @cached_property
    def _operator(self) -> Operator:
        return Operator([self.level, *self.gradient], Scope(self.box, (), {}))

    @property
    def moves(self) -> bool:
        return bool(self.rate != 0)

    def at(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return the level (n,) and its gradient in space (n, d)."""
        values = self._operator(points)
        return values[:, 0], values[:, 1:]

    def projected(self, points: Tensor) -> Tensor:
        """Project points onto the surface by Newton's method, at their own times. Some may not reach it."""
        lower, upper, lengths = (constant(v, points) for v in (self.box.lower, self.box.upper, self.box.lengths))
        for _ in range(_NEWTON_STEPS):
            level, gradient = self.at(points)
            slopes = gradient * lengths
            step = (slopes * (level / slopes.square().sum(1))[:, None]).nan_to_num(0, 0, 0)
            step *= (_LONGEST_STEP / step.norm(dim=1, keepdim=True)).clamp_max(1)
            x = (self.box.space(points) - step * lengths).clamp(lower, upper)
            settled = ((x - self.box.space(points)).abs() <= self._offset(points) / 10).all()
            points = moved_to(points, x)
            if settled:
                break
        return points

    def _offset(self, points: Tensor) -> Tensor:
        """Return a distance (d,) that is far above rounding, and far below any feature of a solution."""
        rounding, lengths = torch.finfo(points.dtype).eps, constant(self.box.lengths, points)
        return negligible(points) * lengths + 100 * rounding * constant(self.box.lower, points).abs()

    def _across(self, points: Tensor, times: float) -> Tensor:
        slopes = self.at(points)[1] * constant(self.box.lengths, points)
        direction = (slopes / slopes.norm(dim=1, keepdim=True)).nan_to_num(0, 0, 0)
        return self.box.space(points) + times * direction * self._offset(points)

    def sides(self, points: Tensor, apart: float = 1.0) -> tuple[Tensor, Tensor]:
        """Return points just beside these, or `apart` times further, where the level is positive and where negative."""
        above, below = (moved_to(points, self.box.wrap(self._across(points, s))) for s in (apart, -apart))
        return above, below

    def sample(self, span: Span | None) -> Tensor:
        """Return points at which the surface cuts through the box in that span, or none if it does not."""
        random = Random("surface")
        points = self.projected(at_random_times(self.box.sample(_SEARCH_POINTS, random), span, random))
        above, below = (self._across(points, times) for times in (1.0, -1.0))
        crossed = (self.at(moved_to(points, above))[0] > 0) & (self.at(moved_to(points, below))[0] < 0)
        above, below = (moved_to(points, self.box.wrap(side)) for side in (above, below))
        return points[crossed & self.box.holds(above) & self.box.holds(below)]

    def differs_between_ends(self, axis: int, span: Span | None) -> bool:
        """Tell whether the level's sign differs between the two faces of an axis."""
        lower, upper = (self.at(points)[0] for points in opposite_points(self.box, axis, span))
        return bool((lower * upper < 0).any())


def opposite_points(box: Box, axis: int, span: Span | None) -> tuple[Tensor, Tensor]:
    """Return points on the lower face of an axis, and the same on the upper."""
    random = Random("opposite")
    x = box.sample(_SEARCH_POINTS, random)
    lower = at_random_times(box.onto([(axis, 0)], x), span, random)
    return lower, box.onto([(axis, 1)], lower)
