"""What a problem asks of its grids: whether they can solve it, and where their cells must end."""

from dataclasses import dataclass

import sympy
from sympy import Expr, Symbol

from lightning_pmsm.analysis.posedness import floating_fields
from lightning_pmsm.geometry.surfaces import KINKED, levels_in
from lightning_pmsm.problem.caching import cached_on_problem
from lightning_pmsm.problem.interfaces import Interface
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.integrals import IntegralTerm, index_of

MOST_DIMENSIONS, _MOST_RANGES = 2, 3
_APART = 1e-9
"""Places that are closer than this share of an axis are one."""


class NoGridError(Exception):
    """A grid cannot solve the problem. The message says why."""


@dataclass(frozen=True)
class AxisLayout:
    """The segments of one axis. A periodic axis with interfaces starts and ends on its first one."""

    cuts: tuple[float, ...]
    """The ends of the segments, in order."""
    interfaces: tuple[Interface | None, ...]
    """The interface on each cut, or None on a wall."""
    breaks: tuple[float, ...]
    """Further places where data or coefficients jump, and where a cell should end."""
    period: float | None
    orders: tuple[int, ...]
    """The order of each field's highest derivative along this axis."""

    @property
    def seamless(self) -> bool:
        """Whether the axis closes on itself without an interface."""
        return self.period is not None and self.interfaces[0] is None


@cached_on_problem
def layouts_of(problem: Problem) -> list[AxisLayout]:
    """Lay out each space axis of a forward problem, or raise NoGridError."""
    box = problem.box
    if problem.has_data:
        raise NoGridError("a grid does not fit measurements")
    if len(problem.ranges) > _MOST_RANGES:
        raise NoGridError(f"a grid takes up to {_MOST_RANGES} ranges; give the others values under parameters")
    if (most := most_axes(problem)) > MOST_DIMENSIONS:
        raise NoGridError(f"a grid takes up to {MOST_DIMENSIONS} space dimensions, and this has {most}")
    if problem.terminal and most > 1:
        raise NoGridError("with both initial and terminal data, a grid takes one space dimension")
    if problem.cuts:
        raise NoGridError("a grid takes a whole box, and no regions under without")
    for found in problem.integrals:
        place_of(found, problem)
    if len(problem.equations) > len(problem.real_fields):
        raise NoGridError("a grid needs as many equations as fields, and this has more")
    if pressure := _pressure(problem):
        raise NoGridError(
            f"all fields share a grid's cells, which cannot hold the pressure {pressure} of an incompressible flow"
        )
    if problem.span and (floating := floating_fields(problem)):
        raise NoGridError(f"any function of time may be added to {problem.real_fields[floating[0]]}; fix it on a wall")
    interfaces = [(_plane(interface.surface.level, problem), interface) for interface in problem.interfaces]
    if any(plane is None for plane, _ in interfaces):
        raise NoGridError("a grid takes only interfaces that stand still and are parallel to a face")
    breaks = [_plane(level, problem) for level in levels_in(problem.expressions, (*algebra.JUMPING, *KINKED))]
    layouts = []
    for axis in range(box.space_dimension):
        across = {plane[1]: interface for plane, interface in interfaces if plane and plane[0] == axis}
        layouts.append(_layout(problem, axis, across, [plane[1] for plane in breaks if plane and plane[0] == axis]))
    return layouts


def most_axes(problem: Problem) -> int:
    """Return the most space axes that one field has."""
    return max(map(len, problem.field_axes.values()))


def coupled_axes(problem: Problem) -> int:
    """Return the most axes along which the cells of one field are coupled, which decides what a grid costs."""
    if len(problem.subsystems) == 1:
        return problem.box.space_dimension
    jets = algebra.jets_in(problem.equations.expressions, problem.real_fields)
    along = [{axis for name, index in jets if name == field for axis in index} for field in problem.real_fields]
    return max(len(axes - {problem.box.dimension}) for axes in along)


def place_of(found: IntegralTerm, problem: Problem) -> tuple[int, algebra.Index, dict[int, float]]:
    """Return the field, the derivative and the fixed axes of a field at a place, or raise NoGridError."""
    if found.local is None:
        raise NoGridError("a grid takes no integral of the fields, which would tie all its cells together")
    name, values = found.integrand.func.table.name, found.integrand.args
    held = {
        axis: values[axis] for axis in problem.field_axes[name] if values[axis] != Symbol(problem.coordinates[axis])
    }
    if not all(value.is_Number for value in held.values()):
        raise NoGridError("a grid takes only places that stand still")
    return (
        problem.real_fields.index(name),
        index_of(found.integrand),
        {axis: float(value) for axis, value in held.items()},
    )


def _pressure(problem: Problem) -> str | None:
    """Name a field that enters two dimensions' equations by its gradient alone, beside others of a higher order."""
    jets = algebra.jets_in(problem.equations.expressions, problem.real_fields)
    if most_axes(problem) < 2 or all(len(index) < 2 for _, index in jets):
        return None
    return next((f for f in problem.real_fields if {index for name, index in jets if name == f} == {(0,), (1,)}), None)


def _layout(problem: Problem, axis: int, interfaces: dict[float, Interface], breaks: list[float]) -> AxisLayout:
    box, places = problem.box, sorted(interfaces)
    lower, length, periodic = box.lower[axis], box.lengths[axis], box.periodic[axis]
    cuts = [*places, places[0] + length] if periodic and places else [lower, *places, box.upper[axis]]
    on_cuts = [*places, places[0]] if periodic and places else [None, *places, None]
    kept: list[float] = []
    for place in sorted(b + length if b < cuts[0] and periodic else b for b in breaks):
        if cuts[0] < place < cuts[-1] and all(abs(place - other) > _APART * length for other in (*cuts, *kept)):
            kept.append(place)
    jets = algebra.jets_in(problem.equations.expressions, problem.real_fields)
    orders = tuple(
        max((index.count(axis) for name, index in jets if name == field), default=0) for field in problem.real_fields
    )
    found = tuple(None if place is None else interfaces[place] for place in on_cuts)
    return AxisLayout(tuple(cuts), found, tuple(kept), length if periodic else None, orders)


def _plane(level: Expr, problem: Problem) -> tuple[int, float] | None:
    """Return the axis and the place at which a level is zero, if it is linear in one space axis alone."""
    names = [symbol.name for symbol in level.free_symbols]
    if len(names) != 1 or names[0] not in problem.box.space_names:
        return None
    slope, value = algebra.partial(level, Symbol(names[0])), level.xreplace({Symbol(names[0]): sympy.S.Zero})
    return (problem.box.names.index(names[0]), float(-value / slope)) if slope.is_Number and slope != 0 else None
