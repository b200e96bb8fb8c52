"""The parts of a domain's boundary, each a face or the wall of a region, with the conditions that they have."""

from dataclasses import replace
from typing import NamedTuple, cast

import torch
from sympy import Expr
from torch import Tensor

from lightning_pmsm.geometry.axes import duration_of
from lightning_pmsm.geometry.box import Box, Face
from lightning_pmsm.geometry.cuts import Cut
from lightning_pmsm.geometry.operators import Operator, Scope
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.geometry.shape import Shape
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.symbolic.algebra import holds_normal

_INSTANT = 1e-4
"""A wall's speed is a central difference over this share of the time, which a clock far from zero still resolves."""


class BoundaryPart(NamedTuple):
    """A face or a region's wall. Its directions and distances are those of the box when scaled to the unit cube."""

    box: Box
    place: Face | Cut
    conditions: tuple[Expr, ...]

    @property
    def name(self) -> str:
        """Its name under `boundary`."""
        return self.place.name if isinstance(self.place, Cut) else self.box.face_name(self.place)

    def independent_conditions(self, scope: Scope, points: Tensor) -> int:
        """Count the conditions at points on it. The three components of cross(E, normal) = 0 are only two.

        The count is the rank of their slopes and values for random fields, with rows and columns of unit size.
        """
        operator = Operator(self.conditions, replace(scope, normals=getattr(self.place, "normals", None)))
        if len(operator) < 2 or operator.integrals or not any(map(holds_normal, self.conditions)):
            return len(operator)
        jets = 0.5 + Random("conditions").uniform(len(operator.basis), len(points), len(scope.fields))
        values, slopes = operator.at(points).linearised(jets)
        rows = torch.cat([slopes.permute(2, 0, 1, 3).flatten(2), values[:, :, None]], 2)
        rows = (rows / rows[:, :, :-1].norm(dim=2, keepdim=True)).nan_to_num(0, 1, -1)
        return int(torch.linalg.matrix_rank(torch.nn.functional.normalize(rows, dim=1, eps=1e-300), rtol=1e-10).max())

    def placed(self, points: Tensor) -> Tensor:
        """Project points onto it, and keep those at which it bounds the domain."""
        place = self.place
        points = place.projected(points) if isinstance(place, Cut) else self.box.onto([place], points)
        return points[self.bounds(points)]

    def bounds(self, points: Tensor) -> Tensor:
        """Tell at which of these points on it the domain ends."""
        if isinstance(self.place, Cut):
            return cast(Shape, self.box).on_wall(self.place, points)
        return self.box.exposed(points)

    def depth(self, points: Tensor) -> Tensor:
        """Return how far (n,) points lie behind it, which is negative on the domain's side."""
        if isinstance(self.place, Cut):
            return self.place.depth(points).distance
        axis, side = self.place
        unit = self.box.to_unit(self.box.space(points))[:, axis]
        return unit - 1 if side else -unit

    def inward(self, points: Tensor) -> Tensor:
        """Return its unit normals (n, d) into the domain."""
        if isinstance(self.place, Cut):
            return -self.place.depth(points).inward
        normals = torch.zeros_like(self.box.space(points))
        normals[:, self.place[0]] = -1 if self.place[1] else 1
        return normals

    def speed(self, points: Tensor) -> Tensor:
        """Return the speed (n,) at which it advances into the domain."""
        if self.box.span is None:
            return points.new_zeros(len(points))
        earlier, later = points.clone(), points.clone()
        earlier[:, -1] -= _INSTANT * duration_of(self.box.span)
        later[:, -1] += _INSTANT * duration_of(self.box.span)
        return (self.depth(later) - self.depth(earlier)) / (later[:, -1] - earlier[:, -1])


def boundary_parts(problem: Problem) -> list[BoundaryPart]:
    """List the faces that the domain touches, but for the centres and poles, and then the regions' walls."""
    box = problem.box
    places: list[Face | Cut] = [face for face in box.walls if box.has_face(face) and face not in problem.centres]
    places += box.cuts if isinstance(box, Shape) else ()
    given: dict[Face | Cut, tuple[Expr, ...]] = {}
    for wall in problem.walls:
        given |= dict.fromkeys([wall.cut] if wall.cut else wall.faces, wall.conditions.expressions)
    return [BoundaryPart(box, place, given.get(place, ())) for place in places]
