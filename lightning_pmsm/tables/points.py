"""Points from a file of any supported kind."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lightning_pmsm.errors import InputError, located, shorten
from lightning_pmsm.tables.arrays import SUFFIXES, as_numbers, read_arrays, require_finite
from lightning_pmsm.tables.header import Wanted
from lightning_pmsm.tables.labels import match_names
from lightning_pmsm.tables.sheets import read_table
from lightning_pmsm.tables.timestamps import Origin


def read_points(path: Path, coordinates: Sequence[str], fields: Sequence[str] = ()) -> NDArray[Any]:
    """Read points from a table or an array file. A column named after a field is never a coordinate."""
    lookalikes = [field for field in fields if field.casefold() in map(str.casefold, coordinates)]
    with located(path):
        if path.suffix.lower() in SUFFIXES:
            points, origin = _points_in_arrays(read_arrays(path), coordinates, lookalikes)
        else:
            rows = read_table(path, Wanted(coordinates, lookalikes, gaps=True, bare_order=coordinates))
            points, origin = rows.values[:, : len(coordinates)], rows.origin
    tell_of_timestamps(path, origin)
    return points


def _points_in_arrays(
    arrays: dict[str, NDArray[Any]], coordinates: Sequence[str], fields: Sequence[str]
) -> tuple[NDArray[Any], Origin | None]:
    places, listed, origin = match_names([*coordinates, *fields], list(arrays)), list(arrays.values()), None
    if not (missing := [name for name in coordinates if name not in places]):
        numbers, origin = as_numbers({name: listed[places[name]] for name in coordinates})
        points = as_columns(numbers)
    elif "points" in arrays or (len(arrays) == 1 and not places):
        points = arrays.get("points", listed[0])
    else:
        raise InputError(
            f"the array '{missing[0]}' is missing; the file has {shorten(', '.join(arrays)) or 'no numbers'}"
        )
    require_table(points, coordinates)
    return points, origin


def tell_of_timestamps(path: Path, origin: Origin | None) -> None:
    """Warn that a file's timestamps count from its own first one, which need not be the problem's."""
    if origin is not None:
        warnings.warn(
            f"{path}: {origin.describe()}. If the problem's t = 0 is another instant, give t in seconds", stacklevel=3
        )


def as_columns(arrays: dict[str, NDArray[Any]]) -> NDArray[Any]:
    """Stack arrays of one shape as the columns of a table."""
    (first, model), *_ = arrays.items()
    for name, array in arrays.items():
        if array.squeeze().shape != model.squeeze().shape:
            raise InputError(
                f"'{name}' has shape {array.shape} but '{first}' has {model.shape}; each needs a value per point"
            )
    return np.stack([array.ravel() for array in arrays.values()], 1)


def require_table(values: NDArray[Any], names: Sequence[str]) -> None:
    """Refuse anything but finite real numbers with one column for each name."""
    if values.ndim != 2 or values.shape[1] != len(names) or len(values) == 0 or values.dtype.kind not in "fiu":
        raise InputError(
            f"expected real numbers of shape (n, {len(names)}), with the columns {', '.join(names)}; "
            f"got {values.dtype} of shape {values.shape}"
        )
    require_finite(values, names)
