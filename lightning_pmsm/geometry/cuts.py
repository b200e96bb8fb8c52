"""A region that is cut from the box: how deep a point lies in it, and the way to its wall."""

from collections.abc import Iterator, Mapping
from functools import cached_property, reduce
from typing import NamedTuple

import sympy
import torch
from sympy import Expr
from torch import Tensor

from lightning_pmsm.geometry.axes import moved_to
from lightning_pmsm.geometry.box import negligible
from lightning_pmsm.geometry.constants import constant
from lightning_pmsm.geometry.operators import Operator, Scope
from lightning_pmsm.geometry.surfaces import is_geometric, levels_of
from lightning_pmsm.symbolic.calculus import Calculus

_NEWTON_STEPS, _LONGEST_STEP = 25, 0.3


class Depth(NamedTuple):
    """How deep points lie in a cut, in a box that is scaled to the unit cube."""

    distance: Tensor
    """The signed distance (n,) from the wall, to first order; negative outside the region."""
    inward: Tensor
    """The unit direction (n, d) into the region."""


class Cut:
    """The region where a condition holds. `arguments` are the left sides of its comparisons less the right."""

    def __init__(self, name: str, condition: Expr, scope: Scope) -> None:
        self.name, self.condition, self._box = name, condition, scope.box
        self.arguments = sorted(set(_arguments(condition)), key=sympy.default_sort_key)
        derivative, axes = Calculus((*scope.box.names, "t")).derivative, range(scope.box.dimension)
        self._operator = Operator([e for a in self.arguments for e in (a, *(derivative(a, (k,)) for k in axes))], scope)

    @cached_property
    def moves(self) -> bool:
        """Whether the region may depend on the time, as it may through a table or a Python function."""
        return self.condition.has(sympy.Symbol("t")) or not is_geometric(self.condition)

    @cached_property
    def levels(self) -> list[Expr]:
        """Smooth formulas of the coordinates, on whose zeros its wall lies."""
        return list(dict.fromkeys(level for a in self.arguments if is_geometric(a) for level in levels_of(a)))

    def depth(self, points: Tensor) -> Depth:
        """Return the depth of each point in the region, by the comparison that decides there."""
        values = self._operator(points.detach()).unflatten(1, (len(self.arguments), -1))
        slopes = self._box.in_space(values[:, :, 1:]) * constant(self._box.lengths, points)
        sizes = slopes.norm(dim=2, keepdim=True)
        rows = (torch.cat([values[:, :, :1], slopes], 2) / sizes).nan_to_num(0, 1, -1)
        rows[:, :, 0] = torch.where(sizes[:, :, 0] > 0, rows[:, :, 0], values[:, :, 0].sign())
        deciding = _combined(self.condition, dict(zip(self.arguments, rows.unbind(1), strict=True)))
        return Depth(deciding[:, 0], deciding[:, 1:])

    def normals(self, points: Tensor) -> Tensor:
        """Return the normals (n, d) of the wall. They point out of the domain, and so into the region."""
        direction = self.depth(points).inward / constant(self._box.lengths, points)
        return (direction / direction.norm(dim=1, keepdim=True)).nan_to_num(0, 0, 0)

    def moved(self, points: Tensor, inward: Tensor, distance: Tensor | float) -> Tensor:
        """Move points by a distance along these directions, both measured in the unit cube."""
        step = (inward.T * distance).T * constant(self._box.lengths, points)
        return moved_to(points, self._box.wrap(self._box.space(points) + step))

    def projected(self, points: Tensor) -> Tensor:
        """Project points onto the wall by Newton's method, at their own times. Some may not reach it."""
        lower, upper, lengths = (constant(v, points) for v in (self._box.lower, self._box.upper, self._box.lengths))
        for _ in range(_NEWTON_STEPS):
            distance, inward = self.depth(points)
            stepped = self.moved(points, inward, -distance.clamp(-_LONGEST_STEP, _LONGEST_STEP))
            x = self._box.space(stepped).clamp(lower, upper)
            settled = ((x - self._box.space(points)).abs() <= negligible(points) * lengths).all()
            points = moved_to(points, x)
            if settled:
                break
        return points


def _parts(condition: Expr) -> tuple[Expr, ...]:
    """Return the factors of a condition, or the one condition that it is the complement of."""
    return (1 - condition,) if condition.is_Add else (condition.base,) if condition.is_Pow else tuple(condition.args)


def _arguments(condition: Expr) -> Iterator[Expr]:
    if condition.is_Function:
        yield condition.args[0]
    else:
        yield from (argument for part in _parts(condition) for argument in _arguments(part))


def _combined(condition: Expr, rows: Mapping[Expr, Tensor]) -> Tensor:
    """Combine the comparisons' rows of a distance and a direction: `and` takes the least, and `not` negates."""
    if condition.is_Function:
        return rows[condition.args[0]]
    parts = (_combined(part, rows) for part in _parts(condition))
    least = reduce(lambda a, b: torch.where(a[:, :1] <= b[:, :1], a, b), parts)
    return -least if condition.is_Add else least
