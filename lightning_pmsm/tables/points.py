"""Points from a file of any supported kind."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lightning_pmsm.errors import InputError, located, shorten
from lightning_pmsm.tables.arrays import SUFFIXES, match_names, read_arrays, require_finite
from lightning_pmsm.tables.text import read_text_table


def read_points(path: Path, coordinates: Sequence[str]) -> NDArray[Any]:
    """Points (n, d + 1) from a text table or an array file."""
    with located(path):
        if path.suffix.lower() not in SUFFIXES:
            return read_text_table(path, coordinates)[1]
        arrays = read_arrays(path)
        places, listed = match_names(coordinates, list(arrays)), list(arrays.values())
        if len(places) == len(coordinates):
            points = as_columns({name: listed[places[name]] for name in coordinates})
        elif "points" in arrays or (len(arrays) == 1 and not places):
            points = arrays.get("points", listed[0])
        else:
            missing = next(name for name in coordinates if name not in places)
            raise InputError(
                f"the array '{missing}' is missing; the file has {shorten(', '.join(arrays)) or 'no numbers'}"
            )
        require_table(points, coordinates)
        return points


def as_columns(arrays: dict[str, NDArray[Any]]) -> NDArray[Any]:
    """Arrays of one shape as the columns of a table."""
    (first, model), *_ = arrays.items()
    for name, array in arrays.items():
        if array.squeeze().shape != model.squeeze().shape:
            raise InputError(
                f"'{name}' has shape {array.shape} but '{first}' has {model.shape}; each needs a value per point"
            )
    return np.stack([array.ravel() for array in arrays.values()], 1)


def require_table(values: NDArray[Any], names: Sequence[str]) -> None:
    """Refuse anything but finite real numbers with one column for each name."""
    if values.ndim != 2 or values.shape[1] != len(names) or len(values) == 0 or values.dtype.kind == "c":
        raise InputError(
            f"expected real numbers of shape (n, {len(names)}), with the columns {', '.join(names)}; "
            f"got {values.dtype} of shape {values.shape}"
        )
    require_finite(values, names)
