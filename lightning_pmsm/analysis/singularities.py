"""Finding where a problem's data and coefficients jump, kink or disagree, from its formulas."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import torch
from sympy import Expr, Symbol
from torch import Tensor

from lightning_pmsm.analysis.amplitudes import InitialState
from lightning_pmsm.analysis.features import features_of, passages_of
from lightning_pmsm.analysis.scales import smoothest_jets
from lightning_pmsm.geometry.axes import Span, at_time, duration_of
from lightning_pmsm.geometry.box import Face
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.surfaces import KINKED, Surface, face_level, levels_in, levels_of, opposite_points
from lightning_pmsm.problem.conditions import Wall
from lightning_pmsm.problem.interfaces import space_order, surfaces_of_jumps
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.seeds import start_values
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.basis import Basis, autograd_jets

MOST_SWITCHES = 200
_SWITCHING = (*algebra.JUMPING, *KINKED)
_SIGNIFICANT = 2e-3
"""A disagreement below this share of a field's scale, such as the tail of a peak on a wall, needs no care."""
_POINTS, _SCAN, _STEP = 200, 20_001, 1e-5
_JUST_BEFORE = 1e-12
"""A piece ends so much of the time before a switch, so that no row of it sees the data that follow."""
_SHORT = 0.1
"""A pulse that is over within this share of the time gets a piece of its own."""
_TIME = Symbol("t")


class Singularity(NamedTuple):
    """A surface from which a jump in a derivative of that `order` spreads, with points on it and states beside it."""

    surface: Surface
    time: float
    order: int
    fields: frozenset[int]
    points: Tensor
    states: tuple[Tensor, Tensor]
    """The fields (n, F) on its two sides."""
    words: str


class WallJump(NamedTuple):
    """Where the conditions on a face jump: on a surface that cuts it, or where it meets another face."""

    face: Face
    surface: Surface
    words: str
    in_values: bool = True
    """If not, the solution is continuous there, and only its slopes have no bound."""


class _Part(NamedTuple):
    """A smooth piece of a wall."""

    name: str
    surface: Surface
    points: Callable[[float], Tensor]
    """It gives points on the piece at a time."""


def switch_times(problem: Problem) -> list[float]:
    """Find the times just before the equations or the boundary data jump or kink."""
    if problem.span is None:
        return []
    levels = levels_in(problem.equations.expressions, _SWITCHING)
    for wall in problem.walls:
        levels += [level for face in wall.faces for level in _levels_on(problem, wall, face, _SWITCHING)]
        levels += levels_in(wall.conditions.expressions, _SWITCHING) if wall.cut else []
    (start, end), times, margin = problem.span, set(), _margin(problem.span)
    windows = [feature.cores[:, -1] for feature in features_of(problem).placed]
    for level in (level for level in set(levels) if level.free_symbols == {_TIME}):
        times |= set(_roots(Operator([level], problem.scope), problem.span, windows))
    gap, kept = 1e3 * margin, [start]
    for t in sorted(times):
        kept += [t - margin] if kept[-1] + gap < t < end - gap else []
    return kept[1:]


def _margin(span: Span) -> float:
    return _JUST_BEFORE * max(duration_of(span), *(abs(t) / 100 for t in span))


def _roots(level: Operator, span: Span, windows: list[Tensor]) -> list[float]:
    """Find where a level changes its sign between even times, and times that may lie within narrow `windows`."""

    def above(t: Tensor) -> Tensor:
        return level(at_time(t.new_zeros(len(t), level.scope.box.dimension), t))[:, 0] > 0

    marks = torch.cat([torch.linspace(*span, _SCAN, dtype=torch.float64), *windows]).unique()
    changes = above(marks).diff().nonzero()[:, 0]
    low, high = marks[changes], marks[changes + 1]
    for _ in range(50):
        middle = (low + high) / 2
        same = above(middle) == above(low)
        low, high = torch.where(same, middle, low), torch.where(same, high, middle)
    return list(low.tolist())


def _levels_on(problem: Problem, wall: Wall, face: Face, names: tuple[str, ...]) -> list[Expr]:
    box, (axis, side) = problem.box, face
    place = {Symbol(box.names[axis]): algebra.number((box.lower, box.upper)[side][axis])}
    return [part for level in levels_in(wall.conditions.expressions, names) for part in _with(level, place)]


def _with(level: Expr, values: dict[Expr, Expr]) -> list[Expr]:
    """Fix some coordinates in a level, and return what is left of it unless that is constant or not finite."""
    try:
        return levels_of(algebra.substituted(level, values))
    except ValueError:
        return []


@dataclass(frozen=True)
class Survey:
    """A problem's start, with the guessed `scale` (F,) of its fields and the `sizes` of its loss terms."""

    start: InitialState
    scale: Tensor
    sizes: dict[str, tuple[float, ...]]

    @property
    def problem(self) -> Problem:
        return self.start.problem

    @property
    def _first_time(self) -> float:
        assert self.problem.span is not None
        return self.problem.span[0]

    @cached_property
    def switches(self) -> list[float]:
        """The times at which the data switch."""
        return switch_times(self.problem)

    @property
    def stops(self) -> list[float]:
        """The times at which a piece ends: the switches, and both ends of a short pulse that has none."""
        if self.problem.span is None or self.problem.is_global:
            return []
        (first, last), stops = self.problem.span, list(self.switches)
        for start, end, width in sorted(passages_of(self.problem)):
            if end - start < _SHORT * (last - first) and not any(start + width <= t <= end - width for t in stops):
                stops += [t for t in (start, end) if all(abs(t - other) > width for other in stops)]
        stops = sorted(t for t in stops if first < t < last)
        return stops if len(stops) <= MOST_SWITCHES else []

    @cached_property
    def layers(self) -> list[Surface]:
        """The surfaces on which the equations jump, other than the interfaces."""
        problem, interfaces = self.problem, [interface.surface.level for interface in self.problem.interfaces]
        surfaces = surfaces_of_jumps(problem.equations.expressions, problem.scope, problem.span)
        return [surface for surface in surfaces if surface.level not in interfaces]

    @cached_property
    def singularities(self) -> list[Singularity]:
        """The jumps and kinks that spread from a surface, at the start or from one of the stops."""
        problem = self.problem
        if len(problem.initial) < len(problem.start):  # The start is only a guess.
            return []
        walls = (found for wall in problem.walls for part in self._parts(wall) for found in self._on(wall, part))
        return [*self._in_initial_data(), *self._on_seams(), *self._on_interfaces(), *walls]

    def _initial(self, points: Tensor) -> Tensor:
        return start_values(self.problem, 0)(points)

    def _when(self, t: float) -> str:
        return f"t = {self.problem.direction * t + 0.0:g}"

    def _names(self, fields: frozenset[int]) -> str:
        return ", ".join(self.problem.real_fields[f] for f in sorted(fields))

    def _break_between(self, surface: Surface, above: Tensor, below: Tensor, place: str) -> Iterator[Singularity]:
        """Find the lowest derivative in which the initial fields differ between two sets of points, if any does."""
        box = self.problem.box
        basis = Basis.of([(axis,) for axis in range(box.space_dimension)])
        first, second = (autograd_jets(self._initial, z, basis).nan_to_num(0, 0, 0) for z in (above, below))
        change = (first - second).abs().amax(1) / self.scale
        slopes = torch.maximum(first[1:].abs(), second[1:].abs()).amax((0, 1)) / self.scale
        steep = _SIGNIFICANT * torch.maximum(slopes, slopes.new_tensor(1 / max(box.space_lengths)))
        for order, differs in enumerate((change[0] > _SIGNIFICANT, change[1:].amax(0) > steep)):
            if fields := frozenset(differs.nonzero()[:, 0].tolist()):
                words = f"the {self.problem.start_key} {self._names(fields)} {('jumps', 'has a kink')[order]} {place}"
                yield Singularity(surface, self._first_time, order, fields, above, (first[0], second[0]), words)
                return

    def _in_initial_data(self) -> Iterator[Singularity]:
        problem, t = self.problem, self._first_time
        levels = levels_in([problem.start[key] for key in problem.start if key[1] == 0], _SWITCHING)
        for level in dict.fromkeys(part for whole in levels for part in _with(whole, {_TIME: algebra.number(t)})):
            surface = Surface(level, problem.box)
            if len(points := surface.sample((t, t))):
                yield from self._break_between(
                    surface, *surface.sides(points), f"at {problem.calculus.equality(level)}"
                )

    def _on_seams(self) -> Iterator[Singularity]:
        box, t = self.problem.box, self._first_time
        for axis in (axis for axis in range(box.dimension) if box.periodic[axis]):
            surface = Surface(face_level(box, (axis, 0)), box)
            lower, upper = surface.sides(opposite_points(box, axis, (t, t))[0])
            yield from self._break_between(surface, lower, upper, f"where the periodic {box.names[axis]} closes")

    def _on_interfaces(self) -> Iterator[Singularity]:
        """Find initial data whose flux is not continuous."""
        problem, t = self.problem, self._first_time
        for interface in problem.interfaces:
            for level in _with(interface.surface.level, {_TIME: algebra.number(t)}):
                surface, flux = Surface(level, problem.box), interface.conditions
                if not len(points := surface.sample((t, t))):
                    continue
                sides = surface.sides(points)
                above, below = (flux(z, self.start.state(flux, z)).nan_to_num(0, 0, 0) for z in sides)
                if ((above - below).abs() > _SIGNIFICANT * above.new_tensor(self.sizes[interface.name])).any():
                    words = f"the {problem.start_key} flux jumps at {problem.calculus.equality(level)}"
                    states = (self._initial(sides[0]), self._initial(sides[1]))
                    yield Singularity(surface, t, 1, self._fields_in(flux.expressions), points, states, words)

    def _fields_in(self, expressions: tuple[Expr, ...] | list[Expr]) -> frozenset[int]:
        fields = self.problem.real_fields
        return frozenset(fields.index(name) for name, _ in algebra.jets_in(expressions, fields))

    def on_face(self, face: Face, t: float | None = None) -> Tensor:
        """Return points on a face, at one time or at any."""
        box, pool = self.problem.box, self.start.pool[:_POINTS]
        pool = pool if t is None else at_time(box.space(pool), t)
        return box.landed(lambda z, _: box.onto([face], z), box.exposed, pool, None)

    def _parts(self, wall: Wall) -> Iterator[_Part]:
        box = self.problem.box
        for face in wall.faces:
            yield _Part(box.face_name(face), Surface(face_level(box, face), box), partial(self.on_face, face))
        for level in wall.cut.levels if wall.cut else ():
            surface = Surface(level, box)
            yield _Part(wall.key, surface, partial(self._on_cut, wall, surface))

    def _on_cut(self, wall: Wall, surface: Surface, t: float) -> Tensor:
        """Return those points of a cut's wall that lie on one of its surfaces; there may be none."""
        box = self.problem.box
        points = wall.placed(box, at_time(box.space(self.start.pool[: _POINTS * wall.weight]), t))
        above, below = (surface.at(side)[0] for side in surface.sides(points, 100))
        return points[wall.applies(box, points) & (above * below < 0)]

    def _on(self, wall: Wall, part: _Part) -> Iterator[Singularity]:
        """Find a condition that the initial fields do not meet, or whose data jump in time."""
        assert self.problem.span is not None
        problem, conditions, stops, margin = self.problem, wall.conditions, self.stops, _margin(self.problem.span)
        name, surface, time = part.name, part.surface, problem.box.dimension
        timeless = [
            all(time not in i for _, i in algebra.jets_in([e], problem.real_fields)) for e in conditions.expressions
        ]
        for t in (self._first_time, *stops):
            if not len(points := part.points(t + 2 * margin)):
                continue
            above, below = surface.sides(points)
            state = self.start.state(conditions, torch.where(problem.box.removed(above)[:, None], below, above))
            before = conditions(at_time(problem.box.space(points), t), state) if t in stops else 0.0
            change = (conditions(points, state) - before).nan_to_num(0, 0, 0).abs().amax(0)
            broken = (change > _SIGNIFICANT * change.new_tensor(self.sizes[wall.name])).tolist()
            if unmet := [e for e, *both in zip(conditions.expressions, broken, timeless, strict=True) if all(both)]:
                order = min(space_order(e, problem.scope) for e in unmet)
                words = (
                    f"the data on {name} switch at {self._when(t + margin)}"
                    if t in stops
                    else f"the {problem.start_key} data do not meet the condition on {name}"
                )
                states = (state[0], self.wall_values(wall, points))
                yield Singularity(surface, t, order, self._fields_in(unmet), points, states, words)

    def wall_values(self, wall: Wall, points: Tensor) -> Tensor:
        """Return the fields (n, F) that a wall's conditions on values ask for, or else the initial ones."""
        values = self._initial(points).nan_to_num(0, 0, 0)
        given = [
            e
            for e in wall.conditions.expressions
            if not any(i for _, i in algebra.jets_in([e], self.problem.real_fields))
        ]
        if given:
            conditions = Operator(given, self.problem.scope).at(points)
            for _ in range(3):
                residuals, slopes = (part.nan_to_num(0, 0, 0) for part in conditions.linearised(values[None]))
                values = values - (torch.linalg.pinv(slopes[:, 0].transpose(0, 1)) @ residuals[:, :, None])[:, :, 0]
        return values

    @cached_property
    def wall_jumps(self) -> list[WallJump]:
        """The jumps in the conditions along a face, and between two faces that meet."""
        problem, box, found = self.problem, self.problem.box, []
        faces = [(wall, face) for wall in problem.walls for face in wall.faces] if box.space_dimension > 1 else []
        for wall, face in faces:
            for level in _levels_on(problem, wall, face, algebra.JUMPING):
                surface = Surface(level, box)
                if len(points := surface.sample(problem.span)[:_POINTS]):
                    sides = surface.sides(box.onto([face], points))
                    in_values = self._disagree((wall, sides[0]), (wall, sides[1]))
                    if in_values or self._differs(wall, *sides):
                        words = f"the data on {box.face_name(face)} jump at {problem.calculus.equality(level)}"
                        found.append(WallJump(face, surface, words, in_values))
        for (wall, face), (other_wall, other) in itertools.combinations(faces, 2):
            if face[0] != other[0] and (wall is not other_wall or levels_in(wall.conditions.expressions, _SWITCHING)):
                first, second = (Surface(face_level(box, f), box) for f in (face, other))
                edge, names = second.projected(self.on_face(face)), f"{box.face_name(face)} and {box.face_name(other)}"
                one, another = (wall, second.sides(edge)[0]), (other_wall, first.sides(edge)[0])
                if self._disagree(one, another):
                    found.append(WallJump(face, second, f"the data on {names} disagree where they meet"))
                elif self._strains(one, another, other[0]) or self._strains(another, one, face[0]):
                    found.append(WallJump(face, second, f"the kind of condition changes where {names} meet", False))
        return found

    def _given_on(self, wall: Wall) -> frozenset[int]:
        """Return the fields whose values a wall gives."""
        return self._fields_in([e for e in wall.conditions.expressions if space_order(e, self.problem.scope) == 0])

    def _disagree(self, *sides: tuple[Wall, Tensor]) -> bool:
        """Tell whether two walls both give the value of a field, and differ in it."""
        first, second = (self.wall_values(wall, points) for wall, points in sides)
        differs = ((first - second).abs() > _SIGNIFICANT * self.scale).any(0)
        return any(differs[f] for f in self._given_on(sides[0][0]) & self._given_on(sides[1][0]))

    def _differs(self, wall: Wall, above: Tensor, below: Tensor) -> bool:
        """Tell whether a wall asks other things of the same fields at two sets of points, as where a flux jumps."""
        conditions = wall.conditions
        smoothest = above.new_tensor(smoothest_jets(conditions.basis, self.problem.box, self.problem.span))
        varied = self.start.random.normal(len(smoothest), len(above), len(self.scale)) * self.scale
        state = self.start.state(conditions, above) + smoothest[:, None, None] * varied
        change = (conditions(above, state) - conditions(below, state)).nan_to_num(0, 0, 0).abs().amax(0)
        return bool((change > _SIGNIFICANT * change.new_tensor(self.sizes[wall.name])).any())

    def _strains(self, holding: tuple[Wall, Tensor], meeting: tuple[Wall, Tensor], axis: int) -> bool:
        """Tell whether the values on one face are at odds with the fluxes on a face across that axis, where they meet.

        They are if their slope breaks those conditions, or if the conditions hold slopes along their own face too, as
        a traction does.
        """
        (wall, points), (other, beside), box = holding, meeting, self.problem.box
        conditions, given = other.conditions, self._given_on(wall)
        fluxes = [
            k
            for k, e in enumerate(conditions.expressions)
            if space_order(e, self.problem.scope) == 1 and self._fields_in([e]) <= given
        ]
        if not fluxes or not len(points):
            return False
        inward = torch.zeros_like(points)
        inward[:, axis] = _STEP * box.lengths[axis] * (0.5 - box.to_unit(box.space(points))[:, axis]).sign()
        values, indices = self.wall_values(wall, points), conditions.basis.indices
        state = points.new_zeros(len(conditions.basis), *values.shape)
        state[0] = values
        if (axis,) in indices:
            state[indices.index((axis,))] = (self.wall_values(wall, points + inward) - values) / inward[:, axis, None]
        residuals, slopes = (part.nan_to_num(0, 0, 0) for part in conditions.at(beside).linearised(state))
        oblique = [c for c, index in enumerate(indices) if len(index) == 1 and index[0] not in (axis, box.dimension)]
        broken = residuals.abs().amax(0) > _SIGNIFICANT * residuals.new_tensor(self.sizes[other.name])
        return bool(broken[fluxes].any() or slopes[fluxes][:, oblique].any())
