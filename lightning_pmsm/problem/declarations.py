"""The names that a problem declares, and the domain and the measurements that follow from them."""

from functools import partial
from typing import Any

import sympy
from torch import Tensor

from lightning_pmsm.errors import InputError, located, shorten
from lightning_pmsm.geometry.axes import Axis, Role
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.cuts import Cut
from lightning_pmsm.geometry.operators import Scope
from lightning_pmsm.geometry.shape import MAX_CUTS, Shape
from lightning_pmsm.problem import unknowns
from lightning_pmsm.problem.conditions import Boundary
from lightning_pmsm.problem.definitions.callables import PythonDefinition, is_placeholder
from lightning_pmsm.problem.definitions.named_tables import count_from_one_instant, read_source, remarks_on
from lightning_pmsm.problem.definitions.tabulated import TABLE, Property, TableDefinition, is_table, sources_in
from lightning_pmsm.problem.source import ReadTable, entries_of, field_names, interval
from lightning_pmsm.problem.unknowns import MAX_UNKNOWNS, Unknown
from lightning_pmsm.symbolic import algebra, families
from lightning_pmsm.symbolic.calculus import Calculus
from lightning_pmsm.symbolic.parser import Parser
from lightning_pmsm.symbolic.switches import is_condition
from lightning_pmsm.tables.columns import read_function, read_measurements

MAX_DIMENSION = 100
MAX_TABLES = 16


class Declarations:
    """A problem's names, declared in `parser`. Each table in the `source` is replaced by its columns.

    Without `from_files` the source has been accepted before, so no file is read and nothing is taken for a date.
    """

    def __init__(
        self, source: dict[str, Any], direction: int, from_files: bool, calculus: Calculus | None = None
    ) -> None:
        self._source, self._direction, self._from_files = source, direction, from_files
        axes = self._axes()
        self.parser = parser = Parser(tuple(axes), calculus or Calculus((*axes, "t"), direction))
        parser.refuses_dates = from_files
        with located("domain"):
            for axis, coordinate in enumerate([*axes, "t"] if "time" in source else axes):
                parser.declare(coordinate, parser.calculus.coordinate(axis))
        with located("fields"):
            self.fields = field_names(source.get("fields", ["u"]))
            for field in self.fields:
                parser.declare(field, algebra.jet(field))
        parser.example_field = self.fields[0]
        self.parameters = self._declare_parameters(parser)
        space = [Axis(name, *interval(f"domain.{name}", value, parser)) for name, value in axes.items()]
        time = self._time_axes()
        regions = entries_of(source, "without")
        with located("boundary"):
            self.boundary = Boundary(source.get("boundary", {}), tuple(axes), regions, parser.constant, self.fields[0])
            space = [axis._replace(periodic=self.boundary.is_periodic(k)) for k, axis in enumerate(space)]
        self.box = Box((*space, *time))
        self.unknowns = self._declare_unknowns()
        self._tables, self._measured = self._read_definition_tables(), self._read_data_tables()
        count_from_one_instant([*self._tables.values(), *self._measured])
        self.properties: dict[str, Property] = {}
        """The definitions that are tables against a field."""
        self.functions = self._declare_definitions()
        self.cuts = self._cuts(regions)

    def _declare_parameters(self, parser: Parser) -> dict[str, float]:
        """Declare the parameters, and return their values. A list m stands for m1, m2 and so on."""
        parameters = {}
        for key, value in entries_of(self._source, "parameters").items():
            with located(f"parameters.{shorten(key)}"):
                numbered = isinstance(value, list) and len(value) > 1
                items = {f"{key}{k}": item for k, item in enumerate(value, 1)} if numbered else {key: value}
                for name, item in items.items():
                    parameters[name] = parser.constant(item)
                    parser.declare(name, algebra.number(parameters[name]))
        return parameters

    def _time_axes(self) -> list[Axis]:
        """Read the time axis, of which a steady problem has none."""
        if "time" not in self._source:
            return []
        first, last = interval("time", self._source["time"], self.parser)
        start, end = (first, last) if self._direction > 0 else (-last, -first)
        return [Axis("t", start, end, role=Role.TIME)]

    def _axes(self) -> dict[str, Any]:
        """Return the entries of `domain`, with ranges written out."""
        if "domain" not in self._source:
            return {}
        entries, constants, axes = entries_of(self._source, "domain"), Parser(), {}
        constants.refuses_dates = self._from_files
        if any(".." in key for key in entries):
            self._declare_parameters(constants)
        with located("domain"):
            for key, ends in entries.items():
                for name in families.members(key, constants.constant):
                    if name in axes:
                        raise InputError(f"the axis {shorten(name)} is given twice")
                    axes[name] = ends
            if not 1 <= len(axes) <= MAX_DIMENSION:
                raise InputError(f"give between 1 and the limit of {MAX_DIMENSION} axes, not {len(axes)}")
            if "t" in axes or "all" in axes:
                raise InputError("'t' and 'all' cannot name a space axis; the span of t goes under time")
        return axes

    def _declare_unknowns(self) -> tuple[Unknown, ...]:
        """Declare the unknowns, and return them with the functions before the constants."""
        entries, found = entries_of(self._source, "unknowns"), []
        if len(entries) > MAX_UNKNOWNS:
            raise InputError(f"unknowns: there are more than the limit of {MAX_UNKNOWNS}")
        for key, value in entries.items():
            with located(f"unknowns.{shorten(key)}"):
                name, axes = unknowns.declared(key, self.box, self.fields[0])
                guess = None if value is None else self.parser.formula(value)
                if guess is None or guess.free_symbols - {sympy.Symbol(self.box.coordinates[a]) for a in axes}:
                    raise InputError("give a first guess: a number, or for a function a formula of its coordinates")
                self.parser.declare(name, algebra.jet(name))
                self.parser.calculus.axes_of[name] = axes
                found.append(Unknown(name, axes, guess))
        return tuple(sorted(found, key=lambda unknown: not unknown.axes))

    def _read_definition_tables(self) -> dict[str, ReadTable]:
        entries = {key: value for key, value in entries_of(self._source, "definitions").items() if is_table(value)}
        if len(entries) > MAX_TABLES:
            raise InputError(f"definitions: there are more than the limit of {MAX_TABLES} tables")
        for key, value in entries.items():
            read = partial(read_function, coordinates=self.box.coordinates, fields=self.fields, name=key)
            with located(f"definitions.{shorten(key)}"):
                value[TABLE] = read_source(value[TABLE], read, self._from_files)
        return {key: value[TABLE] for key, value in entries.items()}

    def _read_data_tables(self) -> list[ReadTable]:
        if "data" not in self._source:
            return []
        read = partial(read_measurements, coordinates=self.box.coordinates, fields=self._measurable)
        sources = sources_in(self._source["data"])
        with located("data"):
            if not 0 < len(sources) <= MAX_TABLES:
                raise InputError(f"give between 1 and the limit of {MAX_TABLES} tables")
            self._source["data"] = [read_source(source, read, self._from_files) for source in sources]
        return list(self._source["data"])

    @property
    def _measurable(self) -> list[str]:
        return [*self.fields, *(unknown.name for unknown in self.unknowns if unknown.axes)]

    def remarks(self) -> list[str]:
        """Return what the user should know about how the tables were read."""
        found = [words for key, table in self._tables.items() for words in remarks_on(f"definitions.{key}", table)]
        return found + [words for table in self._measured for words in remarks_on("data", table)]

    def _declare_property(self, key: str, columns: ReadTable) -> None:
        with located(columns.label):
            self.properties[key] = table = Property(columns, columns.label)
        self.parser.declare(key, algebra.table_call(table, [self.parser.names[name] for name in table.names]))

    def _declare_definitions(self) -> dict[str, PythonDefinition | TableDefinition]:
        """Declare all definitions, and return those that are functions of the coordinates but no formulas."""
        functions: dict[str, PythonDefinition | TableDefinition] = {}
        for key, value in entries_of(self._source, "definitions").items():
            with located(f"definitions.{shorten(key)}"):
                columns = self._tables.get(key)
                if columns is not None and any(name in self.fields for name in list(columns)[:-1]):
                    self._declare_property(key, columns)
                    continue
                if columns is not None:
                    with located(columns.label):
                        functions[key] = table = TableDefinition(columns, columns.label, self.box, self._direction)
                    self.parser.calculus.axes_of[key] = table.axes
                elif callable(value) or is_placeholder(value):
                    function = value if callable(value) else None
                    functions[key] = PythonDefinition(key, function, self.box, self._direction)
                elif isinstance(value, dict):
                    raise InputError("expected a number or a formula, or a table as in {table: values.csv}")
                self.parser.declare(key, algebra.jet(key) if key in functions else self.parser.definition(value))
        return functions

    def _cuts(self, regions: dict[str, Any]) -> tuple[Cut, ...]:
        if len(regions) > MAX_CUTS:
            raise InputError(f"without: there are more than the limit of {MAX_CUTS} regions; join some with or")
        scope, cuts = Scope(self.box, (), self.functions), []
        for name, text in regions.items():
            with located(f"without.{shorten(name)}"):
                Parser().declare(name, sympy.S.Zero)
                condition = self.parser.formula(text)
                if not is_condition(condition) or condition.is_Number:
                    squares = " + ".join(f"{axis}^2" for axis in self.box.names[:2])
                    raise InputError(f"a region is an inequality in the coordinates, as in {squares} < 0.1^2")
                if found := algebra.jets_in([condition], self.outputs):
                    raise InputError(f"a region cannot depend on {found[0][0]}, which is not known in advance")
                cuts.append(Cut(name, condition, scope))
        return tuple(cuts)

    @property
    def outputs(self) -> tuple[str, ...]:
        """The fields and the unknowns."""
        return (*self.fields, *(unknown.name for unknown in self.unknowns))

    def domain(self) -> Box:
        """Return the box less its cuts. A cut that needs a Python function which was not saved is not made."""
        box, lost = self.box, [name for name, definition in self.functions.items() if definition.lost]
        if not (cuts := tuple(cut for cut in self.cuts if not algebra.jets_in([cut.condition], lost))):
            return box
        return Shape(box.axes, cuts=cuts)

    def measurements(self, domain: Box) -> dict[str, Tensor]:
        """Return rows of a point and the value there, for each field or unknown function that is measured."""
        rows = []
        for table in self._measured:
            with located(f"data: {table.label}"):
                rows.append(unknowns.measured_rows(table, domain, self._direction))
        return unknowns.joined(rows, self._measurable)
