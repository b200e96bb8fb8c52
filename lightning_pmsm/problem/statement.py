"""What a problem says, once it has been read. problem.py reads it, and the checks and descriptions take it so."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import cast

import torch
from sympy import Expr, Symbol
from torch import Tensor

from lightning_pmsm.geometry.axes import Span, instant
from lightning_pmsm.geometry.box import Box, Face
from lightning_pmsm.geometry.cuts import Cut
from lightning_pmsm.geometry.operators import Operator, Scope
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.problem.conditions import Wall
from lightning_pmsm.problem.definitions.tabulated import Property
from lightning_pmsm.problem.eigenvalue import Eigenvalue
from lightning_pmsm.problem.events import Event
from lightning_pmsm.problem.interfaces import Interface
from lightning_pmsm.problem.outputs.functionals import Output, Sensor
from lightning_pmsm.problem.ranges import Range
from lightning_pmsm.problem.subsystems import Axes, Subsystem, axes_in
from lightning_pmsm.problem.variables import Control, Variable
from lightning_pmsm.symbolic import algebra, switches
from lightning_pmsm.symbolic.calculus import Calculus
from lightning_pmsm.symbolic.curvilinear import CoordinateSystem
from lightning_pmsm.symbolic.integrals import IntegralTerm
from lightning_pmsm.symbolic.parser import Parser
from lightning_pmsm.symbolic.values import Value
from lightning_pmsm.tables.arrays import part_names
from lightning_pmsm.tables.conventions import Conventions

_GONE = 1e-3
"""A domain is gone at this share of its first length. Its equations have no limit at zero."""


class Statement:
    """The names, domain, equations, conditions and measurements of a problem."""

    name: str
    box: Box
    ends: dict[Face, Expr]
    """The formula of each end of each space axis. One that depends on ranges is among the cuts too."""
    infinite: tuple[Face, ...]
    """The ends that are infinite. The box ends at their far walls, or without those at the edge of the focus."""
    centres: tuple[Face, ...]
    """The ends that are a centre, an axis or a pole of its coordinate system, and so no walls."""
    cuts: tuple[Cut, ...]
    fields: tuple[str, ...]
    """The fields as they were declared, with the components of each vector in its place."""
    vectors: Mapping[str, tuple[str, ...]]
    """The names of each vector's components: U1, U2 and so on for U."""
    complex_fields: tuple[str, ...]
    real_fields: tuple[str, ...]
    """The fields as they are solved for. A complex one such as psi is two of these, psi_re and psi_im."""
    field_axes: Mapping[str, Axes]
    """The space axes of each of those."""
    subsystems: tuple[Subsystem, ...]
    parameters: dict[str, complex]
    ranges: tuple[Range, ...]
    unknowns: tuple[Variable, ...]
    eigenvalue: Eigenvalue | None = None
    """Its parts are the last of the unknowns."""
    normalisation: tuple[Expr, ...] = ()
    """The residuals of any equation that gives a mode its size. They are not among the `equations`."""
    controls: tuple[Control, ...] = ()
    properties: dict[str, Property]
    """The definitions that are tables against a field."""
    conventions: Conventions
    """The units and the origin of time, as they were given or as its tables gave them."""
    names: dict[str, Value]
    """What each declared name stands for in a formula."""
    parser: Parser
    """The parser that read it, from which others learn its names."""
    scope: Scope
    calculus: Calculus
    equations: Operator
    time_orders: tuple[int, ...]
    """The order of each field's highest derivative in time."""
    start_key: str
    """`initial` or `terminal`."""
    start: dict[tuple[str, int], Expr]
    """The formula for each field, and for each of its rates, at the start."""
    initial: Operator
    """The residuals of those formulas."""
    guess: Mapping[str, Expr]
    """For some of a steady problem's real fields, the formula of the coordinates from which the solver starts."""
    walls: tuple[Wall, ...]
    terminal: Wall | None = None
    """If it has both initial and terminal data, the latter. They are among the walls too."""
    free_walls: tuple[str, ...]
    """The names of the faces and cuts that have no condition."""
    interfaces: tuple[Interface, ...] = ()
    named_outputs: dict[str, Output]
    """The entries of the key `outputs`."""
    output_names: dict[str, Value]
    """What their names stand for. Of a vector or a complex one, only the real parts are `named_outputs`."""
    sensors: dict[str, Sensor]
    has_data: bool
    """Whether the solution is fitted to the sensors. If not, they are kept for a calibration."""
    exact: Operator | None
    exact_fields: tuple[str, ...]
    events: tuple[Event, ...] = ()
    switched: Mapping[str, float]
    """The first value of each parameter that an event sets. These are the last of the real fields."""
    is_posed = True
    """This is false for the form in which a problem is solved, if that is read anew."""
    direction = 1
    """This is -1 for the forward form of a terminal problem, whose t is the negative of the user's."""

    @property
    def coordinates(self) -> tuple[str, ...]:
        """The names of a point's columns."""
        return self.box.coordinates

    @property
    def variables(self) -> tuple[Variable, ...]:
        """All that is solved for, in the order of a network's columns: the real fields, then the unknowns."""
        every_axis = tuple(range(len(self.coordinates)))
        return (*(Variable(name, every_axis) for name in self.real_fields), *self.unknowns)

    def whole_of(self, name: str) -> str:
        """Return the vector of which a real field is a component, or a part of one. Any other name is its own."""
        field = next((field for field in self.complex_fields if name in part_names(field)), name)
        return next((vector for vector, names in self.vectors.items() if field in names), name)

    @cached_property
    def components(self) -> list[list[int]]:
        """The numbers of the real fields that make up each vector."""
        wholes = [*map(self.whole_of, self.real_fields)]
        return [[f for f, whole in enumerate(wholes) if whole == vector] for vector in self.vectors]

    @property
    def span(self) -> Span | None:
        """The interval of time, which a steady problem lacks."""
        return self.box.span

    @cached_property
    def data(self) -> dict[str, Tensor]:
        """For each sensor that is fitted, rows of a point followed by the value there."""
        fitted = self.sensors.items() if self.has_data else ()
        return {name: torch.column_stack([sensor.points(self.box), sensor.values]) for name, sensor in fitted}

    def measured(self, field: str) -> Tensor:
        """Return the values of a field itself that the solution is fitted to."""
        sensors = (self.sensors[name] for name in self.data)
        values = [sensor.values for sensor in sensors if sensor.output.plain_field([field])]
        return torch.cat([torch.empty(0, dtype=torch.float64, device="cpu"), *values])

    def axes_in(self, formula: Expr) -> Axes:
        """Return the space axes on which a formula depends."""
        return axes_in(formula, self.calculus, self.box.space_dimension)

    def coordinates_of(self, formulas: Sequence[Expr]) -> tuple[str, ...]:
        """Return the coordinates over which formulas are shown: all, but for space axes that their own fields lack."""
        space, own = self.box.space_dimension, {axis for formula in formulas for axis in self.axes_in(formula)}
        return tuple(
            name for k, name in enumerate(self.coordinates) if k >= space or k in own or len(self.subsystems) == 1
        )

    def conditions_on(self, subsystem: Subsystem, conditions: Sequence[Expr], axis: int) -> list[Expr]:
        """Return those conditions on a face or an interface across this axis that hold over a subsystem's axes."""
        if len(self.subsystems) == 1:
            return list(conditions)
        return [own for own in conditions if {*self.axes_in(own), axis} == set(subsystem.axes)]

    @property
    def free_axes(self) -> list[int]:
        """The axes with an end that is a field."""
        return sorted({axis for (axis, _), end in self.ends.items() if algebra.jets_in([end], self.real_fields)})

    @cached_property
    def watched(self) -> tuple[Event, ...]:
        """The events of a forward problem, and one for each axis whose free ends may meet."""
        first = {algebra.jet(field): formula for (field, order), formula in self.start.items() if not order}
        found, stretched = list(self.events), () if self.is_global else self.calculus.stretched
        for axis in stretched:
            length = self.calculus.length(axis)
            least = _GONE * length.xreplace(first).xreplace({Symbol("t"): algebra.number(cast(float, self.start_time))})
            found.append(Event(f"{self.box.names[axis]} shrinks to nothing", "", switches.positive(least - length), {}))
        return tuple(found)

    @property
    def terminal_fields(self) -> list[str]:
        """The real fields that run back from `terminal`, while others run on from `initial`."""
        timed = (field for field, order in zip(self.real_fields, self.time_orders, strict=True) if order)
        return [field for field in timed if (field, 0) not in self.start] if self.terminal else []

    @property
    def constant_fields(self) -> list[int]:
        """The numbers of the real fields that have neither a space axis nor the time."""
        return [f for f, axes in enumerate(self.field_axes.values()) if not axes and self.span is None]

    @property
    def is_local(self) -> bool:
        """Whether there are no events, all fields have all axes, and each equation looks at them in one point alone."""
        return len(self.subsystems) == 1 and not self.integrals and not self.events

    @property
    def regions(self) -> list[Cut]:
        """The cuts that are named under `without`."""
        return [cut for cut in self.cuts if cut.name not in map(self.box.face_name, self.ends)]

    @property
    def is_global(self) -> bool:
        """Whether every part of the solution depends on every other, as there is no time, or data tie all times."""
        return self.span is None or self.has_data or self.terminal is not None

    @property
    def system(self) -> CoordinateSystem:
        """The coordinate system of its space axes."""
        return self.parser.system

    @property
    def outputs(self) -> tuple[str, ...]:
        """The columns that a solution predicts: the fields, then the unknown functions."""
        return (*self.fields, *self.real_outputs[len(self.real_fields) :])

    @property
    def real_outputs(self) -> tuple[str, ...]:
        """The same as its networks give them, with each complex field in two parts."""
        return tuple(variable.name for variable in self.variables if variable.axes)

    @property
    def backward(self) -> bool:
        """Whether the fields are given at the last time."""
        return self.start_key == "terminal" and self.direction > 0

    @property
    def start_time(self) -> float | None:
        """The time at which the fields are given."""
        return None if self.span is None else self.span[self.backward]

    @property
    def end_time(self) -> float | None:
        """The time that the solver reaches last."""
        return None if self.span is None else self.span[not self.backward]

    def focal_points(self, n: int, random: Random) -> Tensor:
        """Return the focal point at the last time: once, or with ranges at n random settings."""
        points = self.box.points(n if self.ranges else 1, instant(self.end_time), random)
        points[:, : self.box.space_dimension] = points.new_tensor(self.box.focal_point)
        return points

    @property
    def conditions(self) -> tuple[Wall | Interface, ...]:
        """All conditions that hold on a surface."""
        return (*self.walls, *self.interfaces)

    @property
    def expressions(self) -> list[Expr]:
        """The residuals of all equations and conditions."""
        operators = (self.equations, self.initial, *(wall.conditions for wall in self.walls))
        return [expression for operator in operators for expression in operator.expressions]

    @property
    def integrals(self) -> list[IntegralTerm]:
        """The integrals of the fields or the unknowns in its equations and conditions, and their values at places."""
        operators = (self.equations, *(wall.conditions for wall in self.walls))
        return list(dict.fromkeys(found for operator in operators for found in operator.integrals))
