"""The tables under `data`, with what each of their columns has measured."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from lightning_pmsm.errors import InputError, located, shorten, unknown
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.problem.definitions.named_tables import read_source
from lightning_pmsm.problem.definitions.tabulated import FILE, is_recording
from lightning_pmsm.symbolic.tokens import normalised
from lightning_pmsm.tables.columns import Columns
from lightning_pmsm.tables.header import NoSuchColumnsError
from lightning_pmsm.tables.labels import TIME, bare
from lightning_pmsm.tables.reading import Source, read_labelled, read_measurements

MAX_SENSORS = 100
_KEYS = (FILE, "columns", "noise")


@dataclass(frozen=True)
class Column:
    """One column of measurements."""

    name: str
    key: str
    """Its name in the table as that is kept, which holds none of the user's labels."""
    formula: object
    noise: object


@dataclass(frozen=True)
class Recording:
    """A table that has been read. Its other columns are named after coordinates."""

    table: Columns
    columns: Sequence[Column]
    entry: Any
    """What stands for it in the problem from now on."""

    def remarks(self) -> list[str]:
        """Tell of the columns that hold no measurement."""
        empty = [column.name for column in self.columns if not np.isfinite(self.table[column.key]).any()]
        return [f"data: the column {shorten(name)} is empty, and is left out" for name in empty]


def read_recording(
    entry: Any, box: Box, measurable: Sequence[str], named: Sequence[str], from_files: bool, own_axes: bool
) -> Recording:
    """Read a path, arrays, or {file, columns, noise}.

    Without `columns`, those count that are named after one of the `measurable` functions or a `named` output. If
    the fields have their `own_axes`, a table needs only some.
    """
    parts = dict(entry) if is_recording(entry) else {FILE: entry}
    for key in parts.keys() - set(_KEYS):
        raise unknown("key", key, _KEYS)
    if FILE not in parts:
        raise InputError("name the table too, as in {file: lab.csv, columns: {...}}; in Python, file may be arrays")
    formulas: dict[str, object] = {}
    if parts.get("columns") is None:
        table = read_source(parts[FILE], partial(_by_names, box, measurable, named, own_axes), from_files)
        keys = {name: name for name in (*measurable, *named) if name in table}
    else:
        formulas, axes = _meanings(parts["columns"], box)
        keys = {label: f"column_{k}" for k, label in enumerate(formulas, 1)}
        table = read_source(parts[FILE], partial(_by_labels, box, keys, axes), from_files)
        for label, key in keys.items():  # A field at a place has that field's unit.
            found = re.fullmatch(r"(\w+) *(\([^()]*=[^()]*\))?", normalised(str(formulas[label])))
            table.quantities[key] = [normalised(bare(label)), *(found.groups()[:1] if found else ())]
    noise = _noise(parts.get("noise"), list(keys))
    columns = [Column(label, key, formulas.get(label, label), noise.get(label)) for label, key in keys.items()]
    return Recording(table, columns, parts | {FILE: table} if is_recording(entry) else table)


def _meanings(columns: object, box: Box) -> tuple[dict[str, object], dict[str, str]]:
    """Split `columns` into the formula of each sensor, and the label of each coordinate that it names."""
    if not isinstance(columns, Mapping) or not 0 < len(columns) <= MAX_SENSORS:
        raise InputError(
            f'columns: say what up to {MAX_SENSORS} columns have measured, as in {{TC1: "{_example(box)}"}}'
        )
    axes = {normalised(str(text)): label for label, text in columns.items() if normalised(str(text)) in box.coordinates}
    if not (formulas := {label: text for label, text in columns.items() if label not in axes.values()}):
        raise InputError(f'columns: there is no sensor among them; add one, as in TC1: "{_example(box)}"')
    return formulas, axes


def _example(box: Box, field: str = "u") -> str:
    return f"{field}({box.names[0]}={box.upper[0]:g})" if box.space_dimension else field


def _noise(given: object, labels: Sequence[str]) -> Mapping[str, object]:
    if not isinstance(given, Mapping):
        return dict.fromkeys(labels, given)
    with located("noise"):
        for label in given.keys() - set(labels):
            raise unknown("column", label, labels)
    return given


def _by_names(box: Box, measurable: Sequence[str], named: Sequence[str], own_axes: bool, source: Source) -> Columns:
    """Read columns that are named as in the problem. One for a range must be spelled exactly."""
    optional = box.names if own_axes else box.range_names
    ordinary = [name for name in box.coordinates if name not in optional]
    try:
        if not named and not optional:
            return read_measurements(source, ordinary, measurable)
        return read_labelled(source, ordinary, optional, [*measurable, *named])
    except InputError as error:
        if not isinstance(error, NoSuchColumnsError) and not any(
            w in str(error) for w in ("no measurement", "missing")
        ):
            raise
        raise InputError(
            f"{error}. If each column is a sensor, say what it has measured, as in "
            f'data: {{file: lab.csv, columns: {{TC1: "{_example(box, measurable[0])}"}}}}'
        ) from None


def _by_labels(box: Box, keys: Mapping[str, str], axes: Mapping[str, str], source: Source) -> Columns:
    """Read the user's labels, or the `keys` of a table that has been kept."""
    if isinstance(source, Mapping) and all(key in source for key in keys.values()):
        keys, axes = {key: key for key in keys.values()}, {}
    sensors = {bare(label): key for label, key in keys.items()}
    if len(sensors) < len(keys):
        raise InputError("columns: two labels differ only in their units; rename one, here and in the table")
    coordinates = {bare(axes.get(name, name)): name for name in box.coordinates}
    coordinates = {label: name for label, name in coordinates.items() if label not in sensors}
    ranges = [label for label, name in coordinates.items() if name in box.range_names and name not in axes]
    ordinary = [label for label in coordinates if label not in ranges]
    found = read_labelled(source, ordinary, ranges, list(sensors), bare(axes.get(TIME, TIME)), all_needed=True)
    if missing := [label for label in map(bare, axes.values()) if label not in found]:
        raise InputError(f"the column '{shorten(missing[0])}' is missing")
    if not found.keys() & coordinates.keys():  # A table that is kept begins with a column that has no gaps.
        found[""], coordinates = np.arange(len(found.stacked()), dtype=float), {"": "row"}
    return found.renamed(coordinates | sensors)
