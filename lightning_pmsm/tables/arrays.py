"""Reading .npy, .npz and .mat files as plain numbers."""

import math
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lightning_pmsm.errors import InputError, shorten
from lightning_pmsm.files import existing_file
from lightning_pmsm.tables.labels import TIME
from lightning_pmsm.tables.timestamps import Origin, elapsed_in_array, holds_timestamps

Array = NDArray[np.float64]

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


def as_numbers(arrays: dict[str, NDArray[Any]]) -> tuple[dict[str, NDArray[Any]], Origin | None]:
    """Convert arrays, named as in the problem, to numbers. If the time has timestamps, also return which is t = 0."""
    numbers, origin = {}, None
    for name, array in arrays.items():
        if name == TIME:
            array, origin = elapsed_in_array(array, name)
        elif array.dtype.kind == "m" or holds_timestamps(array):
            raise InputError(f"'{shorten(name)}' must be an array of numbers; only the time may be given by timestamps")
        try:
            numbers[name] = array if array.dtype.kind in "fiuc" else array.astype(float)
        except (TypeError, ValueError):
            raise InputError(f"'{shorten(name)}' must be an array of numbers") from None
    return numbers, origin


def require_finite(values: NDArray[Any], names: Sequence[str]) -> None:
    """Refuse an array (n, columns) with a NaN or infinity, naming the first."""
    for start in range(0, len(values), 1 << 20):
        if len(bad := np.argwhere(~np.isfinite(values[start : start + (1 << 20)]))):
            raise InputError(f"row {start + bad[0, 0] + 1}, column '{names[bad[0, 1]]}': the value is not finite")
