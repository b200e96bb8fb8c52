"""The tables that a problem names: columns for its coordinates, and others with values."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lightning_pmsm.errors import InputError, shorten
from lightning_pmsm.files import existing_file
from lightning_pmsm.tables.arrays import SUFFIXES, UNNAMED, Array, bare, match_names, read_arrays, require_finite
from lightning_pmsm.tables.points import as_columns
from lightning_pmsm.tables.text import header_of, read_text_table

MAX_ROWS = 300_000
MAX_BYTES = 64 * 2**20

Columns = dict[str, Array]
"""All of one length, by name."""
Source = Path | Mapping[str, Any]
"""A file, or arrays by name."""


def read_function(source: Source, coordinates: Sequence[str], name: str) -> Columns:
    """Columns for some of the coordinates, and last `name`: the column of that name, or the only other one."""
    arrays = _arrays(source, [*coordinates, name])
    labels = header_of(Path(str(source)), [*coordinates, name]) if arrays is None else list(arrays)
    places = match_names([*coordinates, name], labels)
    others = [label for k, label in enumerate(labels) if label and k not in places.values()]
    if not others and name not in places:  # beside x alone, T is the values and not the time
        others = [labels[k] for axis, k in places.items() if bare(labels[k]).swapcase() == axis][-1:]
        places = {axis: k for axis, k in places.items() if labels[k] not in others}
    if not (axes := [axis for axis in coordinates if axis in places]):
        raise InputError(f"no column is named after a coordinate; name them among {shorten(', '.join(coordinates))}")
    if name not in places and len(others) != 1:
        raise InputError(
            f"besides {', '.join(axes)} there must be one column of values, and there are "
            f"{shorten(', '.join(others)) or 'none'}; name the one that is meant {name}"
        )
    *columns, values = _read(source, arrays, [*axes, name if name in places else others[0]], len(axes)).values()
    return dict(zip(axes, columns, strict=True)) | {name: values}


def read_measurements(source: Source, coordinates: Sequence[str], fields: Sequence[str]) -> Columns:
    """Columns for all the coordinates, and for those fields that are there. NaN is no measurement."""
    columns = _read(source, _arrays(source, [*coordinates, *fields]), coordinates, len(coordinates), fields)
    if not any(np.isfinite(columns[field]).any() for field in fields if field in columns):
        raise InputError(f"there is no measurement; add a column for {' or '.join(fields)}")
    return columns


def _arrays(source: Source, order: Sequence[str]) -> dict[str, NDArray[Any]] | None:
    """None for a text file. The columns of a bare array are taken to be in this order."""
    if isinstance(source, Mapping):
        return {label: _numbers(label, values) for label, values in source.items()}
    if existing_file(source).stat().st_size > MAX_BYTES:
        raise InputError(f"the file is larger than the limit of {MAX_BYTES >> 20} MiB; thin it out")
    if source.suffix.lower() not in SUFFIXES:
        return None
    if UNNAMED not in (arrays := read_arrays(source, 4 * MAX_BYTES)):
        return arrays
    if arrays[UNNAMED].shape[1:] != (len(order),):
        raise InputError(f"an array without names needs the columns {', '.join(order)}; or save named ones as .npz")
    return dict(zip(order, arrays[UNNAMED].T, strict=True))


def _numbers(label: str, values: object) -> NDArray[Any]:
    try:
        return np.atleast_1d(np.asarray(values, dtype=complex if np.iscomplexobj(values) else float))  # type: ignore[arg-type]
    except (TypeError, ValueError):
        raise InputError(f"'{shorten(label)}' must be an array of numbers") from None


def _read(
    source: Source, arrays: dict[str, NDArray[Any]] | None, names: Sequence[str], axes: int, gappy: Sequence[str] = ()
) -> Columns:
    """The first `axes` of the names are coordinates. Those that are `gappy` may be missing, in whole or in part."""
    if arrays is None:
        found, table = read_text_table(Path(str(source)), names, gappy, gaps=True)
    else:
        places, listed = match_names([*names, *gappy], list(arrays)), list(arrays.values())
        if missing := [name for name in names if name not in places]:
            raise InputError(f"the array '{missing[0]}' is missing; there are {shorten(', '.join(arrays)) or 'none'}")
        found = [name for name in (*names, *gappy) if name in places]
        table = as_columns(_on_their_grid({name: listed[places[name]] for name in found}, axes))
        if table.dtype.kind == "c":
            raise InputError("the numbers are complex; give the real and imaginary parts by themselves")
        require_finite(np.where(np.isnan(table) & np.isin(found, gappy), 0, table), found)
    if not 0 < len(table) <= MAX_ROWS:
        raise InputError(f"there are {len(table):,} rows; give between 1 and the limit of {MAX_ROWS:,}")
    return {name: np.array(column, dtype=float) for name, column in zip(found, table.T, strict=True)}


def _on_their_grid(arrays: dict[str, NDArray[Any]], axes: int) -> dict[str, NDArray[Any]]:
    """Values may come as blocks, with an axis for each coordinate's vector, in the problem's order."""
    names, blocks = list(arrays)[:axes], [block.squeeze().shape for block in list(arrays.values())[axes:]]
    shape = tuple(arrays[name].size for name in names)
    if axes < 2 or not blocks or len(blocks[0]) != axes or any(arrays[name].squeeze().ndim > 1 for name in names):
        return arrays
    if any(block != shape for block in blocks):
        raise InputError(f"the values have shape {blocks[0]}, but the grid of {', '.join(names)} has {shape}")
    return arrays | dict(zip(names, np.meshgrid(*(arrays[name].ravel() for name in names), indexing="ij"), strict=True))
