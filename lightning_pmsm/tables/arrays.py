"""Reading .npy, .npz and .mat files as plain numbers."""

import math
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lightning_pmsm.errors import InputError, shorten
from lightning_pmsm.files import existing_file
from lightning_pmsm.tables.columns import Array as Array
from lightning_pmsm.tables.columns import Columns
from lightning_pmsm.tables.labels import TIME, unit_of
from lightning_pmsm.tables.timestamps import elapsed_in_array, holds_timestamps

SUFFIXES = (".npy", ".npz", ".mat")
UNNAMED = ""
"""The name under which a .npy file's one array is returned."""


def read_arrays(path: Path, most_bytes: float = math.inf) -> dict[str, NDArray[Any]]:
    """Read a file's arrays of numbers or times by name, unless they unpack to more than that. No pickle is read."""
    existing_file(path)
    if most_bytes < math.inf and _unpacked_bytes(path) > most_bytes:
        raise InputError(f"the file unpacks to more than the limit of {most_bytes / 2**20:.0f} MiB; thin it out")
    try:
        arrays = _load(path)
    except NotImplementedError:
        raise InputError("this is a version 7.3 .mat file; save it again with save(..., '-v7')") from None
    except Exception as error:
        if "pickle" in str(error) or "Python objects" in str(error):
            raise InputError("the file is not an array file, or holds Python objects, which are never loaded") from None
        raise InputError(f"the file is damaged or not of its kind ({shorten(error)})") from None
    for name, array in list(arrays.items()):
        if array.dtype.names:
            arrays |= {column: arrays.pop(name, array)[column] for column in array.dtype.names}
    return {name: array for name, array in arrays.items() if array.dtype.kind in "fiucmM" or holds_timestamps(array)}


def _unpacked_bytes(path: Path) -> int:
    """Return the unpacked size of a file, or zero if it does not say. Reading it will show what is wrong."""
    from scipy.io import whosmat

    try:
        if path.suffix.lower() == ".mat":
            return sum(8 * math.prod(shape) for _, shape, _ in whosmat(path))
        with zipfile.ZipFile(path) as archive:
            return sum(member.file_size for member in archive.infolist())
    except Exception:
        return 0


def _load(path: Path) -> dict[str, NDArray[Any]]:
    from scipy.io import loadmat

    if path.suffix.lower() == ".mat":
        return {name: array for name, array in loadmat(path).items() if isinstance(array, np.ndarray)}
    loaded = np.load(path, mmap_mode="r", allow_pickle=False)
    if isinstance(loaded, np.ndarray):
        return {UNNAMED: loaded}
    with loaded:
        return {name: array for name, array in loaded.items() if isinstance(array, np.ndarray)}


def part_names(name: str) -> tuple[str, ...]:
    """Return the names of the real and the imaginary part of a complex field, table or output."""
    return f"{name}_re", f"{name}_im"


def with_parts(arrays: dict[str, NDArray[Any]], wanted: Sequence[str]) -> dict[str, NDArray[Any]]:
    """Split each complex array of which a part is wanted into its two parts. A gap in either is one in both."""
    split: dict[str, NDArray[Any]] = {}
    for name, array in arrays.items():
        if array.dtype.kind == "c" and set(part_names(name)) & set(wanted):
            parts = (np.where(np.isnan(array), np.nan, part) for part in (array.real, array.imag))
            split |= dict(zip(part_names(name), parts, strict=True))
        else:
            split[name] = array
    return split


def as_numbers(arrays: Mapping[str, NDArray[Any]], labels: Mapping[str, str], time: str = TIME) -> Columns:
    """Convert arrays, named as in the problem, to real numbers. Their `labels` in the file may give units."""
    numbers = Columns()
    numbers.units = {name: unit for name, label in labels.items() if (unit := unit_of(label))}
    for name, array in arrays.items():
        if holds_timestamps(array) and name != time:
            raise InputError(f"'{shorten(name)}' must be an array of numbers; only the time may be given by timestamps")
        if holds_timestamps(array):
            (array, numbers.time_origin), numbers.units[name] = elapsed_in_array(array, name), "s"
        if array.dtype.kind == "c":
            raise InputError("the numbers are complex; list the field under complex, or give a real part")
        try:
            numbers[name] = array.astype(float)
        except (TypeError, ValueError):
            raise InputError(f"'{shorten(name)}' must be an array of numbers") from None
    return numbers


def flattened(arrays: Mapping[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
    """Return arrays of one shape as the columns of a table."""
    (first, model), *_ = arrays.items()
    for name, array in arrays.items():
        if array.squeeze().shape != model.squeeze().shape:
            raise InputError(
                f"'{name}' has shape {array.shape} but '{first}' has {model.shape}; each needs a value per point"
            )
    return {name: array.ravel() for name, array in arrays.items()}


def require_table(values: NDArray[Any], names: Sequence[str]) -> NDArray[Any]:
    """Return finite real numbers with one column for each name, and refuse anything else."""
    if values.ndim != 2 or values.shape[1] != len(names) or len(values) == 0 or values.dtype.kind not in "fiu":
        raise InputError(
            f"expected real numbers of shape (n, {len(names)}), with the columns {', '.join(names)}; "
            f"got {values.dtype} of shape {values.shape}"
        )
    require_finite(values, names)
    return values


def require_finite(values: NDArray[Any], names: Sequence[str]) -> None:
    """Refuse an array (n, columns) with a NaN or infinity, naming the first."""
    for start in range(0, len(values), 1 << 20):
        if len(bad := np.argwhere(~np.isfinite(values[start : start + (1 << 20)]))):
            raise InputError(f"row {start + bad[0, 0] + 1}, column '{names[bad[0, 1]]}': the value is not finite")
