"""Finding where a problem's data and coefficients jump, kink or disagree, from its formulas."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import torch
from sympy import Symbol
from torch import Tensor

from lightning_pmsm.analysis.amplitudes import InitialState
from lightning_pmsm.analysis.switches import margin_of, stop_times, switch_times
from lightning_pmsm.analysis.walls import POINTS, SIGNIFICANT, Walls, fields_in, fields_of
from lightning_pmsm.geometry.axes import at_time
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.surfaces import SWITCHING, Surface, face_level, levels_in, levels_where, opposite_points
from lightning_pmsm.problem.conditions import Wall
from lightning_pmsm.problem.interfaces import space_order, surfaces_of_jumps
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.seeds import start_values
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.basis import Basis, autograd_jets
from lightning_pmsm.symbolic.integrals import IntegralTerm, integrals_in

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


class _Part(NamedTuple):
    """A smooth piece of a wall."""

    name: str
    surface: Surface
    points: Callable[[float], Tensor]
    """It gives points on the piece at a time."""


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

    @cached_property
    def stops(self) -> list[float]:
        """The times at which a piece ends."""
        return stop_times(self.problem, self.switches)

    @cached_property
    def walls(self) -> Walls:
        return Walls(self.start, self.scale, self.sizes)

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
        walls = [found for wall in problem.walls for part in self._parts(wall) for found in self._on(wall, part)]
        passed_on = (own for found in walls for own in self._passed_on(found))
        return [*self._in_initial_data(), *self._on_seams(), *self._on_interfaces(), *walls, *passed_on]

    def _passed_on(self, singularity: Singularity) -> Iterator[Singularity]:
        """Find the walls of other fields whose conditions take a field where that is singular."""
        problem = self.problem
        for wall in (wall for wall in problem.walls if not fields_of(problem, wall) & singularity.fields):
            for condition in wall.conditions.expressions:
                places = (found for found in integrals_in([condition]) if found.local is not None)
                if any(self._lies_on(found, singularity) for found in places):
                    order, fields = space_order(condition, problem.scope), fields_in(problem, [condition])
                    for part in self._parts(wall):
                        values = self._initial(points := part.points(singularity.time))
                        yield Singularity(
                            part.surface, singularity.time, order, fields, points, (values, values), singularity.words
                        )

    def _lies_on(self, found: IntegralTerm, singularity: Singularity) -> bool:
        there = Operator(found.integrand.args, self.problem.scope)(singularity.points)
        levels = (singularity.surface.at(points)[0].abs().max() for points in (there, self.start.pool))
        return bool(fields_in(self.problem, [found.local]) & singularity.fields and next(levels) < 1e-9 * next(levels))

    def _initial(self, points: Tensor) -> Tensor:
        return start_values(self.problem, 0)(points)

    def _when(self, t: float) -> str:
        return f"t = {self.problem.direction * t + 0.0:g}"

    def _names(self, fields: frozenset[int]) -> str:
        return ", ".join(self.problem.real_fields[f] for f in sorted(fields))

    def _break_between(self, surface: Surface, above: Tensor, below: Tensor, place: str) -> Iterator[Singularity]:
        """Find the lowest derivative in which the initial fields differ between two sets of points, if any does.

        With the fields' scale U, the longest side L and ε = `SIGNIFICANT`, that is a jump if |[u]| > ε U, and else a
        kink if |[∇u]| > ε max(|∇u|, U/L).
        """
        box = self.problem.box
        basis = Basis.of([(axis,) for axis in range(box.space_dimension)])
        first, second = (autograd_jets(self._initial, z, basis).nan_to_num(0, 0, 0) for z in (above, below))
        change = (first - second).abs().amax(1) / self.scale
        slopes = torch.maximum(first[1:].abs(), second[1:].abs()).amax((0, 1)) / self.scale
        steep = SIGNIFICANT * torch.maximum(slopes, slopes.new_tensor(1 / max(box.space_lengths)))
        for order, differs in enumerate((change[0] > SIGNIFICANT, change[1:].amax(0) > steep)):
            if fields := frozenset(differs.nonzero()[:, 0].tolist()):
                words = f"the {self.problem.start_key} {self._names(fields)} {('jumps', 'has a kink')[order]} {place}"
                yield Singularity(surface, self._first_time, order, fields, above, (first[0], second[0]), words)
                return

    def _in_initial_data(self) -> Iterator[Singularity]:
        problem, t = self.problem, self._first_time
        levels = levels_in([problem.start[key] for key in problem.start if key[1] == 0], SWITCHING)
        for level in dict.fromkeys(
            part for whole in levels for part in levels_where(whole, {_TIME: algebra.number(t)})
        ):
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
            for level in levels_where(interface.surface.level, {_TIME: algebra.number(t)}):
                surface, flux = Surface(level, problem.box), interface.conditions
                if not len(points := surface.sample((t, t))):
                    continue
                sides = surface.sides(points)
                above, below = (flux(z, self.start.state(flux, z)).nan_to_num(0, 0, 0) for z in sides)
                if ((above - below).abs() > SIGNIFICANT * above.new_tensor(self.sizes[interface.name])).any():
                    words = f"the {problem.start_key} flux jumps at {problem.calculus.equality(level)}"
                    states = (self._initial(sides[0]), self._initial(sides[1]))
                    yield Singularity(surface, t, 1, fields_in(problem, flux.expressions), points, states, words)

    def _parts(self, wall: Wall) -> Iterator[_Part]:
        box = self.problem.box
        for face in wall.faces:
            yield _Part(box.face_name(face), Surface(face_level(box, face), box), partial(self.walls.on_face, face))
        for level in wall.cut.levels if wall.cut else ():
            surface = Surface(level, box)
            yield _Part(wall.key, surface, partial(self._on_cut, wall, surface))

    def _on_cut(self, wall: Wall, surface: Surface, t: float) -> Tensor:
        """Return those points of a cut's wall that lie on one of its surfaces; there may be none."""
        box = self.problem.box
        points = wall.placed(box, at_time(box.space(self.start.pool[: POINTS * wall.weight]), t))
        above, below = (surface.at(side)[0] for side in surface.sides(points, 100))
        return points[wall.applies(box, points) & (above * below < 0)]

    def _on(self, wall: Wall, part: _Part) -> Iterator[Singularity]:
        """Find a condition that the initial fields do not meet, or whose data jump in time."""
        assert self.problem.span is not None
        problem, conditions, stops, margin = self.problem, wall.conditions, self.stops, margin_of(self.problem.span)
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
            broken = (change > SIGNIFICANT * change.new_tensor(self.sizes[wall.name])).tolist()
            broken = [
                own or bool(algebra.jets_in([e], list(problem.switched)))
                for own, e in zip(broken, conditions.expressions, strict=True)
            ]
            if unmet := [e for e, *both in zip(conditions.expressions, broken, timeless, strict=True) if all(both)]:
                order = min(space_order(e, problem.scope) for e in unmet)
                words = (
                    f"the data on {name} switch at {self._when(t + margin)}"
                    if t in stops
                    else f"the {problem.start_key} data do not meet the condition on {name}"
                )
                states = (state[0], self.walls.values(wall, points))
                yield Singularity(
                    surface, t, order, fields_in(problem, unmet) & fields_of(problem, wall), points, states, words
                )
