"""The surfaces on which formulas switch, each as the zeros of a smooth function of the coordinates."""

from collections.abc import Iterable
from functools import cached_property

import sympy
import torch
from sympy import Expr, Symbol
from torch import Tensor

from lightning_pmsm.errors import InputError
from lightning_pmsm.problem import algebra
from lightning_pmsm.problem.calculus import Calculus, calls_in
from lightning_pmsm.problem.constants import constant
from lightning_pmsm.problem.domain import Box, Face, Random, at_random_times, at_time, negligible
from lightning_pmsm.problem.operators import Operator, Scope
from lightning_pmsm.problem.switches import leading_factor

KINKED = ("abs", *algebra.EXTREMA)
MAX_BRANCHES = 200
_DIGITS = 13
"""Levels that agree to so many digits are one."""
_SEARCH_POINTS = 2000
_NEWTON_STEPS, _LONGEST_STEP = 40, 0.25


def argument_of(switch: Expr) -> Expr:
    """What is zero where a jump or kink lies."""
    return switch.args[0] - switch.args[1] if algebra.is_call(switch, *algebra.EXTREMA) else switch.args[0]


def is_geometric(expression: Expr) -> bool:
    """Whether an expression holds nothing but coordinates."""
    others = any(":" in symbol.name or "@" in symbol.name for symbol in expression.free_symbols)
    return not others and not algebra.table_calls_in(expression)


def levels_of(argument: Expr) -> list[Expr]:
    """Smooth functions among whose zeros are all changes of the argument's sign: |x| - 1 gives x - 1 and x + 1."""
    found: dict[Expr, None] = {}
    pending = [argument]
    for _ in range(MAX_BRANCHES):
        if not pending:
            return sorted(found, key=sympy.default_sort_key)
        level = pending.pop()
        if inner := calls_in(level, (*algebra.JUMPING, *KINKED)):
            switch = max(inner, key=sympy.default_sort_key)
            pending += [algebra.substituted(level, {switch: branch}) for branch in _branches(switch)]
            pending += [switch.args[0]] * algebra.is_call(switch, *algebra.JUMPING)
        elif not level.is_Number:
            found[_standard(level)] = None
    raise InputError(f"a condition has more than the limit of {MAX_BRANCHES} branches; simplify it")


def _branches(switch: Expr) -> tuple[Expr, ...]:
    if algebra.is_call(switch, *algebra.EXTREMA):
        return tuple(switch.args)
    if algebra.is_call(switch, "abs"):
        return switch.args[0], -switch.args[0]
    return sympy.S.One, -sympy.S.One if algebra.is_call(switch, "sign") else sympy.S.Zero


def _standard(level: Expr) -> Expr:
    """One of the ways to write a surface. The root in sqrt(x^2 + y^2) - 1 goes, as it has a kink of its own."""
    level = sympy.Add(*(term / leading_factor(level) for term in sympy.Add.make_args(level)))
    constant, rest = level.as_coeff_Add()
    rest = rest.as_coeff_Mul()[1] if rest.is_Mul else rest
    if rest.is_Pow and rest.exp.is_Number and 0 < rest.exp < 1 and constant <= 0:
        return _standard(rest.base - algebra.power(-constant, 1 / rest.exp))
    numbers = {n: algebra.number(float(f"{float(n):.{_DIGITS}g}")) for n in level.atoms(sympy.Number)}
    return algebra.substituted(level, numbers)


def levels_in(expressions: Iterable[Expr], names: tuple[str, ...]) -> list[Expr]:
    """The levels of those calls of the named functions that depend on the coordinates alone."""
    arguments = {argument_of(switch) for expression in expressions for switch in calls_in(expression, names)}
    levels = {level for argument in arguments if is_geometric(argument) for level in levels_of(argument)}
    return sorted(levels, key=sympy.default_sort_key)


def face_level(box: Box, face: Face) -> Expr:
    """The distance from a face, inward."""
    axis, side = face
    x = Symbol(box.names[axis])
    return algebra.number(box.upper[axis]) - x if side else x - algebra.number(box.lower[axis])


class Surface:
    """Where `level` is zero. It may move."""

    def __init__(self, level: Expr, box: Box) -> None:
        self.level, self.box = level, box
        calculus = Calculus((*box.names, "t"))
        self.gradient = tuple(calculus.derivative(level, (axis,)) for axis in range(box.dimension + 1))
        """In space and time."""

    @cached_property
    def _operator(self) -> Operator:
        return Operator([self.level, *self.gradient[:-1]], Scope(self.box, (), {}))

    @property
    def moves(self) -> bool:
        return bool(self.gradient[-1] != 0)

    def at(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The level (n,) and its gradient in space (n, d)."""
        values = self._operator(points)
        return values[:, 0], values[:, 1:]

    def projected(self, points: Tensor) -> Tensor:
        """The points after Newton's steps toward the surface, at their own times. Some may not have reached it."""
        lower, upper, lengths = (constant(v, points) for v in (self.box.lower, self.box.upper, self.box.lengths))
        for _ in range(_NEWTON_STEPS):
            level, gradient = self.at(points)
            slopes = gradient * lengths
            step = (slopes * (level / slopes.square().sum(1))[:, None]).nan_to_num(0, 0, 0)
            step *= (_LONGEST_STEP / step.norm(dim=1, keepdim=True)).clamp_max(1)
            x = (points[:, :-1] - step * lengths).clamp(lower, upper)
            settled = ((x - points[:, :-1]).abs() <= self._offset(points) / 10).all()
            points = at_time(x, points[:, -1])
            if settled:
                break
        return points

    def _offset(self, points: Tensor) -> Tensor:
        """A distance (d,) that is far above rounding, and far below any feature of a solution."""
        rounding, lengths = torch.finfo(points.dtype).eps, constant(self.box.lengths, points)
        return negligible(points) * lengths + 100 * rounding * constant(self.box.lower, points).abs()

    def _across(self, points: Tensor, times: float) -> Tensor:
        slopes = self.at(points)[1] * constant(self.box.lengths, points)
        direction = (slopes / slopes.norm(dim=1, keepdim=True)).nan_to_num(0, 0, 0)
        return points[:, :-1] + times * direction * self._offset(points)

    def sides(self, points: Tensor, apart: float = 1.0) -> tuple[Tensor, Tensor]:
        """Points just beside these, or so many times further, where the level is above and where it is below."""
        above, below = (at_time(self.box.wrap(self._across(points, s)), points[:, -1]) for s in (apart, -apart))
        return above, below

    def sample(self, span: tuple[float, float]) -> Tensor:
        """Points (n, d + 1) at which the surface cuts through the box in that time; none if it does not."""
        random = Random("surface")
        points = self.projected(at_random_times(self.box.sample(_SEARCH_POINTS, random), span, random))
        above, below = (self._across(points, times) for times in (1.0, -1.0))
        crossed = (self.at(at_time(above, points[:, -1]))[0] > 0) & (self.at(at_time(below, points[:, -1]))[0] < 0)
        above, below = (at_time(self.box.wrap(side), points[:, -1]) for side in (above, below))
        return points[crossed & self.box.holds(above) & self.box.holds(below)]

    def differs_between_ends(self, axis: int, span: tuple[float, float]) -> bool:
        """Whether the level's sign differs between the two faces of an axis."""
        lower, upper = (self.at(points)[0] for points in opposite_points(self.box, axis, span))
        return bool((lower * upper < 0).any())


def opposite_points(box: Box, axis: int, span: tuple[float, float]) -> tuple[Tensor, Tensor]:
    """Points on the lower face of an axis, and the same on the upper."""
    random = Random("opposite")
    x = box.sample(_SEARCH_POINTS, random)
    lower = at_random_times(box.onto([(axis, 0)], x), span, random)
    return lower, at_time(box.onto([(axis, 1)], x), lower[:, -1])
