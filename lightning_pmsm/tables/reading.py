"""The tables that a problem names: columns for its coordinates or fields, and others with values."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lightning_pmsm.errors import InputError, shorten, unknown
from lightning_pmsm.files import existing_file
from lightning_pmsm.tables.arrays import (
    SUFFIXES,
    UNNAMED,
    as_numbers,
    flattened,
    part_names,
    read_arrays,
    require_finite,
    with_parts,
)
from lightning_pmsm.tables.columns import Columns, Wanted
from lightning_pmsm.tables.labels import TIME, bare, in_capitals, is_date_label, match_names
from lightning_pmsm.tables.rows import Sheet
from lightning_pmsm.tables.sheets import opened_sheet, split_sheet_name

MAX_ROWS = 300_000
MAX_BYTES = 64 * 2**20
_FEWEST_SUMMED = 5
"""The last of fewer rows may well be the sum of the others by chance, as in 0, 1, 2, 3."""

Source = Path | Mapping[str, Any]
"""A file, or arrays by name."""
_Arrays = dict[str, NDArray[Any]]


def read_function(source: Source, coordinates: Sequence[str], fields: Sequence[str], name: str) -> Columns:
    """Read columns for some coordinates and fields, and last `name`: the column of that name, or the only other one.

    A column named after a field is an argument only if the values are not a function of the coordinates alone, since a
    log of t, T and q gives q(t).
    """
    wanted = Wanted((), [*coordinates, *fields, name], bare_order=[*coordinates, name])
    with _opened(source, wanted) as table:
        labels = _labels(table, wanted)
        places, values = _choose_columns(labels, coordinates, fields, name)
        axes = [axis for axis in coordinates if axis in places]
        against = [field for field in fields if field in places]
        if "T" in against and TIME in coordinates and TIME not in axes and in_capitals(labels, coordinates):
            raise InputError(
                "the header is in capitals, so T could be the time or the field; write x and t in small letters"
            )
        columns, remarks = None, []
        values = values.upper() if values == TIME and TIME in axes else values  # t (°C) beside the time
        if axes and against:
            with suppress(InputError):  # whatever is wrong comes up again when all the columns are read
                columns = _read(table, Wanted([*axes, values]), len(axes))
        if columns is None or not _is_function(columns):
            columns = _read(table, Wanted([*axes, *against, values]), len(axes) + len(against))
        elif values != name:
            raise _no_single_column(axes, [*against, values], name)
        else:
            remarks.append(
                f"the column {against[0]} is not used, as {name} has one value at each {', '.join(axes)}; to make it "
                f"depend on {against[0]} too, give several values of {against[0]} at each"
            )
        if isinstance(table, Sheet):
            _require_no_total(columns, [np.sum])
    if TIME in places and bare(labels[places[TIME]]) == "T":
        remarks.append(f"the column T was read as the time; if it is a field, name it {' or '.join(fields)}")
    columns = columns.renamed({label: name if label == values else label for label in columns})
    columns.remarks += tuple(remarks)
    columns.quantities[name] = [name, values] if values in fields else [name]
    return columns


def read_complex_function(source: Source, coordinates: Sequence[str], fields: Sequence[str], name: str) -> Columns:
    """Read as `read_function` does. If the values are complex, end with the columns `name`_re and `name`_im."""
    wanted = Wanted((), [*coordinates, *fields, name, *part_names(name)], bare_order=[*coordinates, name])
    with _opened(source, wanted) as table:
        labels = [bare(label) for label in _labels(table, wanted)]
        stems = [] if isinstance(table, Sheet) else [label for label in table if table[label].dtype.kind == "c"]
    stems += [label[:-3] for label in labels if label.endswith("_re") and part_names(label[:-3])[1] in labels]
    if name not in stems and (len(stems) != 1 or name in labels):
        return read_function(source, coordinates, fields, name)
    theirs = part_names(name if name in stems else stems[0])
    others = [field for field in fields if field not in theirs]
    columns, second = (read_function(source, coordinates, others, label) for label in theirs)
    columns[theirs[1]], columns.units = second[theirs[1]], columns.units | second.units
    columns.quantities = {part: [name] for part in theirs}
    return columns.renamed({label: label for label in columns} | dict(zip(theirs, part_names(name), strict=True)))


def _choose_columns(
    labels: list[str], coordinates: Sequence[str], fields: Sequence[str], name: str
) -> tuple[dict[str, int], str]:
    """Return the places of the columns that may be arguments, and the label of the one with the values."""
    places = match_names([*coordinates, *fields, name], labels)
    labels = [bare(label) for label in labels]
    named = places.pop(name, None) is not None
    if TIME in places and is_date_label(labels[places[TIME]]) and named and len(places.keys() & coordinates) > 1:
        del places[TIME]  # the day on which a profile was measured
    others = [label for k, label in enumerate(labels) if label and k not in places.values()]
    if TIME in places:
        others = [label for label in others if not is_date_label(label)]
    if not named and not others:
        others = _values_among_arguments(labels, places, coordinates)
        places = {argument: k for argument, k in places.items() if labels[k] not in others}
    if not places:
        names = shorten(", ".join([*coordinates, *fields]))
        raise InputError(f"no column is named after a coordinate or a field; name them among {names}")
    if not named and len(others) != 1:
        raise _no_single_column(list(places), others, name)
    return places, name if named else others[0]


def _values_among_arguments(labels: list[str], places: dict[str, int], coordinates: Sequence[str]) -> list[str]:
    """Return the labels that may be of values if all spell some name: beside x alone, T is no field or time."""
    if not places.keys() & coordinates:
        return []
    of_fields = [labels[k] for name, k in places.items() if name not in coordinates]
    other_case = [labels[k] for name, k in places.items() if labels[k].swapcase() == name]
    return of_fields or (other_case[-1:] if other_case[-1:] == labels[-1:] else other_case)


def _no_single_column(arguments: Sequence[str], others: Sequence[str], name: str) -> InputError:
    return InputError(
        f"besides {', '.join(arguments) or 'the coordinates'} there must be one column of values, and there are "
        f"{shorten(', '.join(others)) or 'none'}; name the one that is meant {name}"
    )


def _is_function(columns: Columns) -> bool:
    """Tell whether the last column has one value for each combination of the others."""
    table = columns.stacked()
    table = table[np.lexsort(table[:, :-1].T)]
    same_place = (table[1:, :-1] == table[:-1, :-1]).all(1)
    return bool(np.allclose(table[1:, -1][same_place], table[:-1, -1][same_place], rtol=1e-12, atol=0))


def read_measurements(source: Source, coordinates: Sequence[str], fields: Sequence[str]) -> Columns:
    """Read columns for all the coordinates, and for those fields that are there. NaN is no measurement."""
    wanted = Wanted(coordinates, fields, gaps=True)
    with _opened(source, wanted) as table:
        return _read_measured(table, wanted, len(coordinates), fields)


def read_labelled(
    source: Source,
    coordinates: Sequence[str],
    exact: Sequence[str],
    labels: Sequence[str],
    time: str = TIME,
    all_needed: bool = False,
) -> Columns:
    """Read those of the coordinates and labels that are there, and any column that is spelled as one in `exact`.

    NaN is no measurement. There must be some under one of the labels, or if they are `all_needed`, a column for each.
    """
    optional = [name for name in (*coordinates, *labels) if name != time]
    anything = Wanted((), [*coordinates, *labels], gaps=True, time=time)
    with _opened(source, anything) as table:
        present = _labels(table, anything)
        found = match_names(anything.names, present)
        if missing := [label for label in labels if all_needed and label not in found]:
            raise unknown("column", missing[0], [bare(label) for label in present if label])
        required = [time] if time in found else []
        spelled = [name for name in exact if name in map(bare, present)]
        wanted = Wanted(required, [*optional, *spelled], True, time, anything.names)
        return _read_measured(table, wanted, 1, labels)


def _read_measured(table: Sheet | _Arrays, wanted: Wanted, axes: int, labels: Sequence[str]) -> Columns:
    """Read as `_read` does, and require a measurement under one of the labels."""
    columns = _read(table, wanted, axes)
    if not any(np.isfinite(columns[label]).any() for label in labels if label in columns):
        raise InputError(f"there is no measurement; add a column for {shorten(' or '.join(labels))}")
    if isinstance(table, Sheet):
        _require_no_total(columns, [np.sum, np.mean])
    return columns


def _require_no_total(columns: Columns, summaries: Sequence[Any]) -> None:
    """Refuse a last row that has no label, but is in every column the sum or the mean of the rows above."""
    table = columns.stacked()
    above, last = table[:-1], table[-1]
    if len(above) < _FEWEST_SUMMED or not np.ptp(above[:, -1]) > 0 or last[-1] == 0:
        return
    for summary in summaries:
        if np.allclose(last, summary(above, axis=0), rtol=1e-6, atol=0):
            raise InputError(
                f"the last row is the {summary.__name__} of the rows above it; delete it, or move it up if it is a row "
                "like the others"
            )


@contextmanager
def _opened(source: Source, wanted: Wanted) -> Iterator[Sheet | _Arrays]:
    """Open a table as lines of cells, or as arrays by name."""
    if isinstance(source, Mapping):
        yield with_parts({label: _as_array(label, values) for label, values in source.items()}, wanted.names)
    elif existing_file(split_sheet_name(source)[0]).stat().st_size > MAX_BYTES:
        raise InputError(f"the file is larger than the limit of {MAX_BYTES >> 20} MiB; thin it out")
    elif source.suffix.lower() in SUFFIXES:
        yield with_parts(_named(read_arrays(source, 4 * MAX_BYTES), wanted.bare_order or wanted.names), wanted.names)
    else:
        with opened_sheet(source, wanted) as sheet:
            if len(sheet.lines) > 4 * MAX_ROWS:  # A spreadsheet may save a million empty ones.
                raise InputError(f"there are more rows than the limit of {MAX_ROWS:,}; thin them out")
            yield sheet


def _labels(table: Sheet | _Arrays, wanted: Wanted) -> list[str]:
    return list(table.header(wanted).labels if isinstance(table, Sheet) else table)


def _as_array(label: str, values: object) -> NDArray[Any]:
    try:
        return np.atleast_1d(np.asarray(values))
    except (TypeError, ValueError):
        raise InputError(f"'{shorten(label)}' must be an array of numbers") from None


def _named(arrays: _Arrays, order: Sequence[str]) -> _Arrays:
    """Name the columns of a bare array, which are taken to be in this order."""
    if UNNAMED not in arrays:
        return arrays
    if arrays[UNNAMED].shape[1:] != (len(order),):
        raise InputError(f"an array without names needs the columns {', '.join(order)}; or save named ones as .npz")
    return dict(zip(order, arrays[UNNAMED].T, strict=True))


def _read(table: Sheet | _Arrays, wanted: Wanted, axes: int) -> Columns:
    """Read the wanted columns, of which the first `axes` say where a value belongs."""
    columns = table.read(wanted) if isinstance(table, Sheet) else _read_arrays(table, wanted, axes)
    if not 0 < (count := len(columns.stacked())) <= MAX_ROWS:
        raise InputError(f"there are {count:,} rows; give between 1 and the limit of {MAX_ROWS:,}")
    return columns


def _read_arrays(arrays: _Arrays, wanted: Wanted, axes: int) -> Columns:
    places = match_names(wanted.names, list(arrays))
    if missing := [name for name in wanted.required if name not in places]:
        raise InputError(f"the array '{missing[0]}' is missing; there are {shorten(', '.join(arrays)) or 'none'}")
    labels = {name: list(arrays)[places[name]] for name in wanted.names if name in places}
    named = flattened(_broadcast_to_grid({name: arrays[label] for name, label in labels.items()}, axes))
    columns = as_numbers(named, labels, wanted.time)
    table = columns.stacked()
    require_finite(np.where(np.isnan(table) & np.isin(list(columns), wanted.optional), 0, table), list(columns))
    return columns


def _broadcast_to_grid(arrays: _Arrays, axes: int) -> _Arrays:
    """Expand the coordinates' vectors to a grid, if the values are blocks with an axis for each, in their order."""
    names, blocks = list(arrays)[:axes], [block.squeeze().shape for block in list(arrays.values())[axes:]]
    shape = tuple(arrays[name].size for name in names)
    if axes < 2 or not blocks or len(blocks[0]) != axes or any(arrays[name].squeeze().ndim > 1 for name in names):
        return arrays
    if any(block != shape for block in blocks):
        raise InputError(f"the values have shape {blocks[0]}, but the grid of {', '.join(names)} has {shape}")
    return arrays | dict(zip(names, np.meshgrid(*(arrays[name].ravel() for name in names), indexing="ij"), strict=True))
