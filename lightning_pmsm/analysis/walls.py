"""What the conditions on the walls ask for, and where they jump or disagree with each other."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from sympy import Expr
from torch import Tensor

from lightning_pmsm.analysis.amplitudes import InitialState
from lightning_pmsm.analysis.scales import smoothest_jets
from lightning_pmsm.analysis.switches import levels_on
from lightning_pmsm.geometry.axes import at_time
from lightning_pmsm.geometry.box import Face
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.surfaces import SWITCHING, Surface, face_level, levels_in
from lightning_pmsm.problem.conditions import Wall
from lightning_pmsm.problem.interfaces import space_order
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.seeds import start_values
from lightning_pmsm.symbolic import algebra

SIGNIFICANT = 2e-3
"""A disagreement below this share of a field's scale, such as the tail of a peak on a wall, needs no care."""
POINTS, _STEP = 200, 1e-5


class WallJump(NamedTuple):
    """Where the conditions on a face jump: on a surface that cuts it, or where it meets another face."""

    face: Face
    surface: Surface
    words: str
    in_values: bool = True
    """If not, the solution is continuous there, and only its slopes have no bound."""


def fields_in(problem: Problem, expressions: Sequence[Expr]) -> frozenset[int]:
    """Return the numbers of the fields that some expressions hold."""
    return frozenset(problem.real_fields.index(name) for name, _ in algebra.jets_in(expressions, problem.real_fields))


def fields_of(problem: Problem, wall: Wall) -> frozenset[int]:
    """Return the numbers of the fields that a wall bounds, which are those with its axes."""
    across = {axis for axis, _ in wall.faces}
    return frozenset(f for f, axes in enumerate(problem.field_axes.values()) if not across or across & set(axes))


@dataclass(frozen=True)
class Walls:
    """The walls of a `Survey`."""

    start: InitialState
    scale: Tensor
    sizes: dict[str, tuple[float, ...]]

    @property
    def problem(self) -> Problem:
        return self.start.problem

    def on_face(self, face: Face, t: float | None = None) -> Tensor:
        """Return points on a face, at one time or at any."""
        box, pool = self.problem.box, self.start.pool[:POINTS]
        pool = pool if t is None else at_time(box.space(pool), t)
        return box.landed(lambda z, _: box.onto([face], z), box.exposed, pool, None)

    def values(self, wall: Wall, points: Tensor) -> Tensor:
        """Return the fields (n, F) that a wall's conditions on values ask for, or else the initial ones.

        They are three steps of Newton's method, u ← u - B'(u)⁺ B(u), from the initial fields.
        """
        values = start_values(self.problem, 0)(points).nan_to_num(0, 0, 0)
        fields = self.problem.real_fields
        given = [e for e in wall.conditions.expressions if not any(i for _, i in algebra.jets_in([e], fields))]
        if given:
            conditions = Operator(given, self.problem.scope).at(points)
            for _ in range(3):
                residuals, slopes = (part.nan_to_num(0, 0, 0) for part in conditions.linearised(values[None]))
                slopes[..., sorted(set(range(len(fields))) - fields_of(self.problem, wall))] = 0
                values = values - (torch.linalg.pinv(slopes[:, 0].transpose(0, 1)) @ residuals[:, :, None])[:, :, 0]
        return values

    @cached_property
    def jumps(self) -> list[WallJump]:
        """The jumps in the conditions along a face, and between two faces that meet."""
        problem, box, found = self.problem, self.problem.box, []
        faces = [(wall, face) for wall in problem.walls for face in wall.faces] if box.space_dimension > 1 else []
        for wall, face in faces:
            for level in levels_on(problem, wall, face, algebra.JUMPING):
                surface = Surface(level, box)
                if len(points := surface.sample(problem.span)[:POINTS]):
                    sides = surface.sides(box.onto([face], points))
                    in_values = self._disagree((wall, sides[0]), (wall, sides[1]))
                    if in_values or self._differs(wall, *sides):
                        words = f"the data on {box.face_name(face)} jump at {problem.calculus.equality(level)}"
                        found.append(WallJump(face, surface, words, in_values))
        for (wall, face), (other_wall, other) in itertools.combinations(faces, 2):
            if face[0] != other[0] and (wall is not other_wall or levels_in(wall.conditions.expressions, SWITCHING)):
                first, second = (Surface(face_level(box, f), box) for f in (face, other))
                edge, names = second.projected(self.on_face(face)), f"{box.face_name(face)} and {box.face_name(other)}"
                one, another = (wall, second.sides(edge)[0]), (other_wall, first.sides(edge)[0])
                if self._disagree(one, another):
                    found.append(WallJump(face, second, f"the data on {names} disagree where they meet"))
                elif self._incompatible(one, another, other[0]) or self._incompatible(another, one, face[0]):
                    found.append(WallJump(face, second, f"the kind of condition changes where {names} meet", False))
        return found

    def _given_on(self, wall: Wall) -> frozenset[int]:
        """Return the fields whose values a wall gives."""
        on_values = [e for e in wall.conditions.expressions if space_order(e, self.problem.scope) == 0]
        return fields_in(self.problem, on_values) & fields_of(self.problem, wall)

    def _disagree(self, *sides: tuple[Wall, Tensor]) -> bool:
        """Tell whether two walls both give the value of a field, and differ in it."""
        first, second = (self.values(wall, points) for wall, points in sides)
        differs = ((first - second).abs() > SIGNIFICANT * self.scale).any(0)
        return any(differs[f] for f in self._given_on(sides[0][0]) & self._given_on(sides[1][0]))

    def _differs(self, wall: Wall, above: Tensor, below: Tensor) -> bool:
        """Tell whether a wall asks other things of the same fields at two sets of points, as where a flux jumps."""
        conditions = wall.conditions
        smoothest = above.new_tensor(smoothest_jets(conditions.basis, self.problem.box, self.problem.span))
        varied = self.start.random.normal(len(smoothest), len(above), len(self.scale)) * self.scale
        state = self.start.state(conditions, above) + smoothest[:, None, None] * varied
        change = (conditions(above, state) - conditions(below, state)).nan_to_num(0, 0, 0).abs().amax(0)
        return bool((change > SIGNIFICANT * change.new_tensor(self.sizes[wall.name])).any())

    def _incompatible(self, holding: tuple[Wall, Tensor], meeting: tuple[Wall, Tensor], axis: int) -> bool:
        """Tell whether the values on one face are at odds with the fluxes on a face across that axis, where they meet.

        They are if their slope breaks those conditions, or if the conditions hold slopes along their own face too, as
        a traction does.
        """
        (wall, points), (other, beside), box = holding, meeting, self.problem.box
        conditions, given = other.conditions, self._given_on(wall)
        fluxes = [
            k
            for k, e in enumerate(conditions.expressions)
            if space_order(e, self.problem.scope) == 1 and fields_in(self.problem, [e]) <= given
        ]
        if not fluxes or not len(points):
            return False
        inward = torch.zeros_like(points)
        inward[:, axis] = _STEP * box.lengths[axis] * (0.5 - box.to_unit(box.space(points))[:, axis]).sign()
        values, indices = self.values(wall, points), conditions.basis.indices
        state = points.new_zeros(len(conditions.basis), *values.shape)
        state[0] = values
        if (axis,) in indices:
            state[indices.index((axis,))] = (self.values(wall, points + inward) - values) / inward[:, axis, None]
        residuals, slopes = (part.nan_to_num(0, 0, 0) for part in conditions.at(beside).linearised(state))
        oblique = [c for c, index in enumerate(indices) if len(index) == 1 and index[0] not in (axis, box.dimension)]
        broken = residuals.abs().amax(0) > SIGNIFICANT * residuals.new_tensor(self.sizes[other.name])
        return bool(broken[fluxes].any() or slopes[fluxes][:, oblique].any())
