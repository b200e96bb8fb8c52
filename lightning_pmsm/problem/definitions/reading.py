"""Reading the entries of `definitions`: formulas with or without arguments, tables, and Python functions."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from lightning_pmsm.errors import InputError, located, shorten
from lightning_pmsm.problem.definitions.callables import PythonDefinition, is_placeholder
from lightning_pmsm.problem.definitions.named_tables import read_source
from lightning_pmsm.problem.definitions.tabulated import TABLE, Property, TableDefinition, is_table
from lightning_pmsm.problem.integrals import EquationParser
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.complex_numbers import joined
from lightning_pmsm.symbolic.values import Value
from lightning_pmsm.tables.arrays import part_names
from lightning_pmsm.tables.columns import Columns
from lightning_pmsm.tables.reading import read_complex_function, read_function

MAX_TABLES = 16


class Definitions:
    """The entries, whose `tables` are read at once. Each of those is replaced by its columns."""

    def __init__(self, entries: dict[str, Any], parser: EquationParser, from_files: bool) -> None:
        self._entries, self._parser, self._direction = entries, parser, parser.calculus.direction
        self._box, self._fields = parser.domain.box, parser.domain.fields
        self.tables = self._read_tables(from_files)
        self.properties: dict[str, Property] = {}
        """The definitions that are tables against a field."""

    def _read_tables(self, from_files: bool) -> dict[str, Columns]:
        entries = {key: value for key, value in self._entries.items() if is_table(value)}
        if len(entries) > MAX_TABLES:
            raise InputError(f"definitions: there are more than the limit of {MAX_TABLES} tables")
        for key, value in entries.items():
            coordinates = [name for name in self._box.coordinates if name not in self._box.range_names]
            reader = read_complex_function if self._parser.knows_i else read_function
            read = partial(reader, coordinates=coordinates, fields=self._fields, name=key)
            with located(f"definitions.{shorten(key)}"):
                if "(" in key:
                    raise InputError("a table's arguments are its columns; leave them out of its name")
                value[TABLE] = read_source(value[TABLE], read, from_files)
        return {key: value[TABLE] for key, value in entries.items()}

    def _declare_table(self, key: str, columns: Columns) -> dict[str, TableDefinition]:
        """Declare a table, or both parts of a complex one. Return those that are functions of the coordinates alone."""
        names, functions = (key,) if key in columns else part_names(key), {}
        for name in names:
            own = columns.renamed({label: label for label in columns if label == name or label not in names})
            with located(columns.label):
                if any(label in self._fields for label in list(own)[:-1]):
                    self.properties[name] = table = Property(own)
                    meaning = algebra.table_call(table, [self._parser.names[argument] for argument in table.names])
                else:
                    functions[name] = TableDefinition(own, self._box, self._direction)
                    self._parser.calculus.axes_of[name], meaning = functions[name].axes, algebra.jet(name)
            self._parser.declare(name, meaning)
        if key not in columns:
            self._parser.declare(key, joined(*(self._parser.names[name] for name in names)))
        return functions

    def declare(self, known: Mapping[str, Value]) -> dict[str, PythonDefinition | TableDefinition]:
        """Declare all definitions, and return those that are functions of the coordinates but no formulas."""
        functions: dict[str, PythonDefinition | TableDefinition] = {}
        for key, value in self._entries.items():
            with located(f"definitions.{shorten(key)}"):
                if key in self.tables:
                    functions |= self._declare_table(key, self.tables[key])
                elif "(" in key:
                    self._parser.declare_macro(key, value)
                elif callable(value) or is_placeholder(value):
                    functions[key] = PythonDefinition(
                        key, value if callable(value) else None, self._box, self._direction
                    )
                    self._parser.declare(key, algebra.jet(key))
                elif isinstance(value, dict):
                    raise InputError("expected a number or a formula, or a table as in {table: values.csv}")
                else:
                    self._parser.declare(key, known[key] if key in known else self._parser.definition(value))
        return functions
