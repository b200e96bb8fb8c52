"""The names that a problem declares, and the domain and the tables that go with them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import sympy
from sympy import Expr

from lightning_pmsm.errors import InputError, located, shorten, unknown
from lightning_pmsm.geometry.axes import Axis, Role
from lightning_pmsm.geometry.box import Box, Face
from lightning_pmsm.geometry.cuts import Cut
from lightning_pmsm.geometry.operators import Scope
from lightning_pmsm.geometry.shape import MAX_CUTS, Shape
from lightning_pmsm.problem import variables
from lightning_pmsm.problem.conditions import Boundary
from lightning_pmsm.problem.controls import ControlParser
from lightning_pmsm.problem.coordinates import centres_of, is_full_turn, read_system
from lightning_pmsm.problem.definitions.named_tables import read_conventions, remarks_on
from lightning_pmsm.problem.definitions.reading import MAX_TABLES, Definitions
from lightning_pmsm.problem.definitions.tabulated import sources_in
from lightning_pmsm.problem.eigenvalue import declare_eigenvalue
from lightning_pmsm.problem.ends import end_cuts, read_axis
from lightning_pmsm.problem.events import switched_parameters
from lightning_pmsm.problem.focus import FarWall, focus_of_modes, focused, is_open, open_ends, require_axes
from lightning_pmsm.problem.free_ends import read_free_ends
from lightning_pmsm.problem.parameters import declare_parameters
from lightning_pmsm.problem.places import Domain
from lightning_pmsm.problem.ranges import MAX_RANGES, Range, read_range
from lightning_pmsm.problem.recordings import Recording, read_recording
from lightning_pmsm.problem.source import MAX_FIELDS, entries_of, field_names, interval
from lightning_pmsm.problem.subsystems import Axes, read_fields
from lightning_pmsm.problem.variables import MAX_UNKNOWNS, Variable
from lightning_pmsm.symbolic import algebra, families
from lightning_pmsm.symbolic.calculus import Calculus
from lightning_pmsm.symbolic.complex_numbers import joined
from lightning_pmsm.symbolic.curvilinear import AXES, CARTESIAN
from lightning_pmsm.symbolic.parser import Parser
from lightning_pmsm.symbolic.switches import is_condition
from lightning_pmsm.symbolic.values import Value
from lightning_pmsm.tables.arrays import part_names

MAX_DIMENSION = 100


class Declarations:
    """A problem's names, declared in `parser`. Each table in the `source` is replaced by its columns.

    Without `from_files` the source has been accepted before, so no file is read, nothing is taken for a date, and
    no coordinates are asked for. The definitions that are `known` are not read again. With `holds_ends`, an axis with
    a free end runs from 0 to 1.
    """

    def __init__(
        self,
        source: dict[str, Any],
        direction: int,
        from_files: bool,
        calculus: Calculus | None = None,
        horizon: Sequence[FarWall] = (),
        known: Mapping[str, Value] | None = None,
        holds_ends: bool = False,
    ) -> None:
        self._holds_ends, self._free = holds_ends, list[int]()
        self._source, self._direction, self._from_files = source, direction, from_files
        axes, ranges = self._axes(), self._ranges()
        self.parser = parser = ControlParser(tuple(axes), calculus or Calculus((*axes, *ranges, "t"), direction))
        with located("coordinates"):
            parser.system = read_system(source.get("coordinates", CARTESIAN), list(axes))
        is_state = "controls" in source and not any(axes.keys() <= set(names) for names in AXES.values())
        parser.system = replace(parser.system, assumed=from_files and "coordinates" not in source and not is_state)
        parser.refuses_dates = from_files
        with located("domain"):
            for name in [*axes, "t"] if "time" in source else axes:
                self._declare_coordinate(name)
        self._declare_fields()
        with located("ranges"):
            for name in ranges:
                self._declare_coordinate(name)
        self._declare_parameters(switched_parameters(source))
        self.ranges = tuple(self._read_range(name, value) for name, value in ranges.items())
        open_axes, space = [entry.axis for entry in self.ranges], []
        self.ends: dict[Face, Expr] = {}
        """The formula of each end of each space axis."""
        self.infinite: list[Face] = []
        foci, far = self._numbered("focus", "axis"), {wall.face: wall.place for wall in horizon}
        require_axes(foci, list(axes))
        for k, (name, value) in enumerate(axes.items()):
            focus = foci.get(name)
            if focus is None and "eigenvalue" in source and is_open(value, parser):
                focus = focus_of_modes(open_ends(name, value, parser), [wall for wall in horizon if wall.face[0] == k])
            space.append(self._read_space_axis(k, name, value, focus, open_axes, far))
        time = self._time_axes()
        regions = entries_of(source, "without")
        self.centres = centres_of(parser.system, space, self.ends | self._written_ends)
        with located("boundary"):
            self.boundary = Boundary(source.get("boundary", {}), tuple(axes), regions, parser.constant, self.fields[0])
            space = [axis._replace(periodic=self._is_periodic(k, axis)) for k, axis in enumerate(space)]
        self.box = Box((*space, *open_axes, *time))
        self._require_fixed_periods()
        self.eigenvalue = declare_eigenvalue(source, parser, bool(self.complex_fields))
        self.unknowns = tuple(self.eigenvalue.variables) if self.eigenvalue else self._declare_unknowns()
        parser.domain = Domain(self.box, self.ends, self.centres, self.real_fields)
        parser.regions, parser.infinite = (
            regions,
            () if self.eigenvalue else self.infinite,
        )  # Modes fade before any walls.
        parser.declare_controls(self._numbered("controls", "control"))
        definitions = Definitions(entries_of(source, "definitions"), parser, from_files)
        self.tables, self.recordings = definitions.tables, self._read_recordings()
        tables = [*self.tables.values(), *(recording.table for recording in self.recordings)]
        self.conventions = read_conventions(source, self.box.span, self.vectors).imposed_on(tables)
        self.functions, self.properties = definitions.declare(known or {}), definitions.properties
        self.cuts = self._cuts(regions)
        self._require_only_formulas_between_free_ends(foci)

    def _declare_fields(self) -> None:
        """Declare the fields. A vector stands for its components and a complex one for its parts, which have names."""
        space, calculus = self.parser.system.axes, self.parser.calculus
        own_axes = read_fields(
            self._source.get("fields", ["u"]),
            calculus.coordinates[: len(space)],
            calculus.coordinates[len(space) : -1],
            "time" in self._source,
        )
        written = tuple(own_axes)
        with located("vectors"):
            self.vectors = {name: self._components(name) for name in self._among("vectors", written)}
            self.fields = self._by_component(written)
            for name in (name for name in self.vectors if len(own_axes[name]) < len(space)):
                raise InputError(f"{name} lacks an axis, and a vector has all; list its components under fields")
            if len(self.fields) > MAX_FIELDS:
                raise InputError(f"with their components there are more than the limit of {MAX_FIELDS} fields")
        with located("complex"):
            self.complex_fields = self._by_component(self._among("complex", (*written, *self.fields)))
        self.parser.knows_i, self.parser.example_field = bool(self.complex_fields), self.fields[0]
        by_field = [part_names(field) if field in self.complex_fields else (field,) for field in self.fields]
        self.real_fields = tuple(name for names in by_field for name in names)
        self.field_axes: dict[str, Axes] = {}
        with located("fields"):
            for field, names in zip(self.fields, by_field, strict=True):
                for name in names:
                    self.parser.declare(name, algebra.jet(name))
                    self.field_axes[name] = axes = own_axes.get(field, tuple(range(len(space))))
                    if len(axes) < len(space):
                        calculus.axes_of[name] = (*axes, *range(len(space), len(calculus.coordinates)))
                if field in self.complex_fields:
                    self.parser.declare(field, joined(*map(algebra.jet, names)))
            for vector, names in self.vectors.items():
                self.parser.declare(vector, self.parser.frame.literal([self.parser.names[name] for name in names]))
        self.parser.vectors = self.vectors

    def _among(self, key: str, fields: Sequence[str]) -> tuple[str, ...]:
        """Read a key that lists some of the fields."""
        names = field_names(self._source[key]) if self._source.get(key, []) != [] else ()
        for name in (name for name in names if name not in fields):
            raise unknown("field", name, dict.fromkeys(fields), "Declare it under fields too")
        return names

    def _components(self, vector: str) -> tuple[str, ...]:
        if not (axes := self.parser.system.axes):
            raise InputError("a vector has a component for each space axis; in an ODE system, list them under fields")
        self.parser.system.require_known_for("a vector")
        return tuple(f"{vector}{k + 1}" for k in range(len(axes)))

    def _by_component(self, names: Sequence[str]) -> tuple[str, ...]:
        return tuple(field for name in names for field in self.vectors.get(name, (name,)))

    def _is_periodic(self, k: int, axis: Axis) -> bool:
        """Tell whether an axis closes on itself, as a full turn does unless it is given conditions of its own."""
        system, boundary = self.parser.system, self.boundary
        if system.is_curved and axis.name in ("r", "theta") and boundary.is_periodic(k):
            raise InputError(f"{axis.name} cannot be periodic; name the axes that are, and not all")
        is_slit = any(boundary.names_face((k, side)) for side in (0, 1))
        return boundary.is_periodic(k) or (is_full_turn(system, axis) and not is_slit)

    def _read_space_axis(
        self, k: int, name: str, value: Any, focus: object, ranges: Sequence[Axis], far: Mapping[Face, float]
    ) -> Axis:
        """Read an axis with its focus, and note its ends. An infinite one is at its place in `far`, if it has one."""
        if ends := read_free_ends(name, value, self.parser, self._own_axes, [axis.name for axis in ranges]):
            return self._free_axis(k, name, ends)
        if not is_open(value, self.parser):
            axis, (self.ends[k, 0], self.ends[k, 1]) = read_axis(name, value, self.parser, ranges)
            return focused(axis, focus, self.parser)
        limits = open_ends(name, value, self.parser)
        self.infinite += [(k, side) for side, end in enumerate(limits) if math.isinf(end)]
        axis = focused(Axis(name, *limits), focus, self.parser)
        axis = axis._replace(lower=far.get((k, 0), axis.lower), upper=far.get((k, 1), axis.upper))
        self.ends[k, 0], self.ends[k, 1] = algebra.number(axis.lower), algebra.number(axis.upper)
        return axis

    @property
    def _written_ends(self) -> dict[Face, Expr]:
        return {(k, side): ends[side] for k, ends in self.parser.calculus.stretched.items() for side in (0, 1)}

    @property
    def _own_axes(self) -> dict[str, Axes]:
        return {name: axes for name, axes in self.field_axes.items() if name not in self.switched}

    def _free_axis(self, k: int, name: str, ends: tuple[Expr, Expr]) -> Axis:
        """Note an axis with a free end. Until it is solved, its box runs from 0 to 1."""
        parser, system = self.parser, self.parser.system
        if system.is_curved and (name in ("theta", "phi") or self.vectors):
            raise InputError(f"domain.{name}: in curved coordinates, only r and z may have a free end, and no vector")
        self._free.append(k)
        self.ends[k, 0], self.ends[k, 1] = ends
        if self._holds_ends:
            parser.calculus.stretch(k, ends)
            parser.names[name] = parser.calculus.coordinate(k)
            parser.system = replace(system, radius=parser.names[name]) if name == "r" else system
            self.ends[k, 0], self.ends[k, 1] = algebra.number(0), algebra.number(1)
        return Axis(name, 0.0, 1.0)

    def _require_only_formulas_between_free_ends(self, foci: Mapping[str, Any]) -> None:
        """Refuse what is given at fixed places along an axis with a free end, other than by a formula."""
        for k, name in ((k, self.box.names[k]) for k in self._free):
            varying = [f for f in self.functions if k in self.parser.calculus.axes_of.get(f, [k])]
            varying += [key for key, table in self.properties.items() if name in table.names]
            found = {
                "a focus": name in foci,
                "regions under without": "without" in self._source,
                f"a table or a Python function along it, as {', '.join(varying)} is": varying,
            }
            for words in (words for words, holds in found.items() if holds):
                raise InputError(
                    f"domain.{name}: an axis with a free end cannot have {words}; write formulas in its place"
                )

    def _declare_coordinate(self, name: str) -> None:
        calculus = self.parser.calculus
        self.parser.declare(name, calculus.coordinate(calculus.coordinates.index(name)))

    def _read_range(self, name: str, value: object) -> Range:
        with located(f"ranges.{shorten(name)}"):
            return read_range(name, value, self.parser)

    def _require_fixed_periods(self) -> None:
        for (axis, side), end in (self.ends | self._written_ends).items():
            if self.box.periodic[axis] and (axis, side) in self.infinite:
                raise InputError(f"domain.{self.box.names[axis]}: a periodic axis is finite; give it one period")
            if self.box.periodic[axis] and not end.is_Number:
                name = self.box.names[axis]
                raise InputError(
                    f"domain.{name}: a periodic axis cannot have a range or a field in its ends. Let {name} run from "
                    f"0 to 1, and divide each derivative in {name} by the length"
                )

    def _declare_parameters(self, switched: Sequence[str]) -> None:
        """Declare the parameters. Those that events set are the last real fields, and have no space axis."""
        calculus, space = self.parser.calculus, len(self.parser.system.axes)
        calculus.axes_of |= dict.fromkeys(switched, tuple(range(space, len(calculus.coordinates))))
        self.parameters = declare_parameters(self._source, self.parser, switched)
        self.switched = {name: self.parameters[name].real for name in switched}
        self.real_fields, self.field_axes = (
            (*self.real_fields, *switched),
            self.field_axes | dict.fromkeys(switched, ()),
        )

    def _time_axes(self) -> list[Axis]:
        """Read the time axis, of which a steady problem has none."""
        if "time" not in self._source:
            return []
        first, last = interval("time", self._source["time"], self.parser)
        start, end = (first, last) if self._direction > 0 else (-last, -first)
        return [Axis("t", start, end, role=Role.TIME)]

    def _numbered(self, key: str, kind: str) -> dict[str, Any]:
        """Return the entries under a key, with those such as x1..x5 written out."""
        entries, constants, found = entries_of(self._source, key), Parser(), {}
        constants.refuses_dates, constants.knows_i = self._from_files, "complex" in self._source
        if any(".." in names for names in entries):
            declare_parameters(self._source, constants)
        with located(key):
            for names, value in entries.items():
                for name in families.members(names, constants.constant):
                    if name in found:
                        raise InputError(f"the {kind} {shorten(name)} is given twice")
                    found[name] = value
        return found

    def _axes(self) -> dict[str, Any]:
        axes = self._numbered("domain", "axis")
        if "domain" in self._source and not 1 <= len(axes) <= MAX_DIMENSION:
            raise InputError(f"domain: give between 1 and the limit of {MAX_DIMENSION} axes, not {len(axes)}")
        if "t" in axes or "all" in axes:
            raise InputError("domain: 't' and 'all' cannot name a space axis; the span of t goes under time")
        return axes

    def _ranges(self) -> dict[str, Any]:
        ranges = self._numbered("ranges", "range")
        if len(ranges) > MAX_RANGES:
            raise InputError(f"ranges: there are {len(ranges)}, which is more than the limit of {MAX_RANGES}")
        if "t" in ranges:
            raise InputError("ranges: 't' cannot name a range; the span of t goes under time")
        if twice := ranges.keys() & entries_of(self._source, "parameters").keys():
            raise InputError(f"ranges: {shorten(min(twice))} is under parameters too; keep it under one of them")
        return ranges

    def _declare_unknowns(self) -> tuple[Variable, ...]:
        """Declare the unknowns, and return them with the functions before the constants."""
        entries, found = entries_of(self._source, "unknowns"), []
        if len(entries) > MAX_UNKNOWNS:
            raise InputError(f"unknowns: there are more than the limit of {MAX_UNKNOWNS}")
        for key, value in entries.items():
            with located(f"unknowns.{shorten(key)}"):
                name, axes = variables.declared(key, self.box, self.real_fields[0])
                guess = None if value is None else self.parser.formula(value)
                if guess is None or guess.free_symbols - {sympy.Symbol(self.box.coordinates[a]) for a in axes}:
                    raise InputError("give a first guess: a number, or for a function a formula of its coordinates")
                self.parser.declare(name, algebra.jet(name))
                self.parser.calculus.axes_of[name] = axes
                found.append(Variable(name, axes, guess))
        return tuple(sorted(found, key=lambda unknown: not unknown.axes))

    def _read_recordings(self) -> list[Recording]:
        if "data" not in self._source:
            return []
        entries, named = sources_in(self._source["data"]), list(entries_of(self._source, "outputs"))
        own_axes = len(set(self.field_axes.values())) > 1
        with located("data"):
            if len(entries) > MAX_TABLES or (self._from_files and not entries):
                raise InputError(f"give between 1 and the limit of {MAX_TABLES} tables")
            found = [
                read_recording(entry, self.box, self._measurable, named, self._from_files, own_axes)
                for entry in entries
            ]
        self._source["data"] = [recording.entry for recording in found]
        return found

    @property
    def _measurable(self) -> list[str]:
        return [*self.real_fields, *(unknown.name for unknown in self.unknowns if unknown.axes)]

    def remarks(self) -> list[str]:
        """Return what the user should know about how the tables were read."""
        found = [words for key, table in self.tables.items() for words in remarks_on(f"definitions.{key}", table)]
        return found + [words for r in self.recordings for words in (*remarks_on("data", r.table), *r.remarks())]

    def _cuts(self, regions: dict[str, Any]) -> tuple[Cut, ...]:
        if len(regions) > MAX_CUTS:
            raise InputError(f"without: there are more than the limit of {MAX_CUTS} regions; join some with or")
        scope = Scope(self.box, (), self.functions)
        cuts = end_cuts({face: end for face, end in self.ends.items() if face[0] not in self._free}, scope)
        for name, text in regions.items():
            with located(f"without.{shorten(name)}"):
                Parser().declare(name, sympy.S.Zero)
                condition = self.parser.formula(text)
                if not is_condition(condition) or condition.is_Number:
                    squares = " + ".join(f"{axis}^2" for axis in self.box.space_names[:2])
                    raise InputError(f"a region is an inequality in the coordinates, as in {squares} < 0.1^2")
                if found := algebra.jets_in([condition], self.real_outputs):
                    raise InputError(f"a region cannot depend on {found[0][0]}, which is not known in advance")
                cuts.append(Cut(name, condition, scope))
        return tuple(cuts)

    @property
    def real_outputs(self) -> tuple[str, ...]:
        """The fields and the unknowns."""
        return (*self.real_fields, *(unknown.name for unknown in self.unknowns))

    def domain(self) -> Box:
        """Return the box less its cuts. A cut that needs a Python function which was not saved is not made."""
        box, lost = self.box, [name for name, definition in self.functions.items() if definition.lost]
        if not (cuts := tuple(cut for cut in self.cuts if not algebra.jets_in([cut.condition], lost))):
            return box
        return Shape(box.axes, cuts=cuts)
