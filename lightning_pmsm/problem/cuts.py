"""A region that is cut from the box: how deep a point lies in it, and the way to its wall."""

from collections.abc import Iterator, Mapping
from functools import cached_property, reduce
from typing import NamedTuple

import sympy
import torch
from sympy import Expr
from torch import Tensor

from lightning_pmsm.problem.calculus import Calculus
from lightning_pmsm.problem.constants import constant
from lightning_pmsm.problem.domain import at_time, negligible
from lightning_pmsm.problem.operators import Operator, Scope
from lightning_pmsm.problem.surfaces import is_geometric, levels_of

_NEWTON_STEPS, _LONGEST_STEP = 25, 0.3


class Depth(NamedTuple):
    """In a box that is scaled to the unit cube."""

    distance: Tensor
    """(n,) from the wall, to first order; negative outside the region."""
    inward: Tensor
    """(n, d), of length one."""


class Cut:
    """Where a condition holds. It is built of comparisons, and `arguments` are their left sides less their right."""

    def __init__(self, name: str, condition: Expr, scope: Scope) -> None:
        self.name, self.condition, self._box = name, condition, scope.box
        self.arguments = sorted(set(_arguments(condition)), key=sympy.default_sort_key)
        derivative, axes = Calculus((*scope.box.names, "t")).derivative, range(scope.box.dimension)
        self._operator = Operator([e for a in self.arguments for e in (a, *(derivative(a, (k,)) for k in axes))], scope)

    @cached_property
    def moves(self) -> bool:
        """Whether it may depend on the time. A table or a function may."""
        return self.condition.has(sympy.Symbol("t")) or not is_geometric(self.condition)

    @cached_property
    def levels(self) -> list[Expr]:
        """Smooth formulas of the coordinates, on whose zeros its wall lies."""
        return list(dict.fromkeys(level for a in self.arguments if is_geometric(a) for level in levels_of(a)))

    def depth(self, points: Tensor) -> Depth:
        """By the comparison that decides at each point."""
        values = self._operator(points.detach()).unflatten(1, (len(self.arguments), -1))
        slopes = values[:, :, 1:] * constant(self._box.lengths, points)
        sizes = slopes.norm(dim=2, keepdim=True)
        rows = (torch.cat([values[:, :, :1], slopes], 2) / sizes).nan_to_num(0, 1, -1)
        rows[:, :, 0] = torch.where(sizes[:, :, 0] > 0, rows[:, :, 0], values[:, :, 0].sign())
        deciding = _combined(self.condition, dict(zip(self.arguments, rows.unbind(1), strict=True)))
        return Depth(deciding[:, 0], deciding[:, 1:])

    def normals(self, points: Tensor) -> Tensor:
        """Those (n, d) of its wall. They point out of the domain, and so into the region."""
        direction = self.depth(points).inward / constant(self._box.lengths, points)
        return (direction / direction.norm(dim=1, keepdim=True)).nan_to_num(0, 0, 0)

    def moved(self, points: Tensor, inward: Tensor, distance: Tensor | float) -> Tensor:
        """The points, so much further along these directions."""
        step = (inward.T * distance).T * constant(self._box.lengths, points)
        return at_time(self._box.wrap(points[:, :-1] + step), points[:, -1])

    def projected(self, points: Tensor) -> Tensor:
        """The points after Newton's steps toward its wall, at their own times. Some may not have reached it."""
        lower, upper, lengths = (constant(v, points) for v in (self._box.lower, self._box.upper, self._box.lengths))
        for _ in range(_NEWTON_STEPS):
            distance, inward = self.depth(points)
            x = self.moved(points, inward, -distance.clamp(-_LONGEST_STEP, _LONGEST_STEP))[:, :-1].clamp(lower, upper)
            settled = ((x - points[:, :-1]).abs() <= negligible(points) * lengths).all()
            points = at_time(x, points[:, -1])
            if settled:
                break
        return points


def _parts(condition: Expr) -> tuple[Expr, ...]:
    """What a condition is the product of; or the one that it is the complement of."""
    return (1 - condition,) if condition.is_Add else (condition.base,) if condition.is_Pow else tuple(condition.args)


def _arguments(condition: Expr) -> Iterator[Expr]:
    if condition.is_Function:
        yield condition.args[0]
    else:
        yield from (argument for part in _parts(condition) for argument in _arguments(part))


def _combined(condition: Expr, rows: Mapping[Expr, Tensor]) -> Tensor:
    """Rows of a distance and a direction. `and` takes the least distance, and `not` turns it round."""
    if condition.is_Function:
        return rows[condition.args[0]]
    least = reduce(
        lambda a, b: torch.where(a[:, :1] <= b[:, :1], a, b), (_combined(p, rows) for p in _parts(condition))
    )
    return -least if condition.is_Add else least
