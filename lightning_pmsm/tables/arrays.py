"""Reading .npy, .npz and .mat files as plain numbers, and matching users' names to ours."""

import math
import re
import unicodedata
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lightning_pmsm.errors import InputError, shorten
from lightning_pmsm.files import existing_file

Array = NDArray[np.float64]

SUFFIXES = (".npy", ".npz", ".mat")
UNNAMED = ""
"""The name under which a .npy file's one array is returned."""


def read_arrays(path: Path, most_bytes: float = math.inf) -> dict[str, NDArray[Any]]:
    """The numeric arrays in a file, by name, unless they unpack to more than that. Pickles are never read."""
    existing_file(path)
    if most_bytes < math.inf and _unpacked_bytes(path) > most_bytes:
        raise InputError(f"the file unpacks to more than the limit of {most_bytes / 2**20:.0f} MiB; thin it out")
    try:
        arrays = _read_mat(path) if path.suffix.lower() == ".mat" else _read_numpy(path)
    except NotImplementedError:
        raise InputError("this is a version 7.3 .mat file; save it again with save(..., '-v7')") from None
    except Exception as error:
        if "pickle" in str(error) or "Python objects" in str(error):
            raise InputError("the file is not an array file, or holds Python objects, which are never loaded") from None
        raise InputError(f"the file is damaged or not of its kind ({shorten(error)})") from None
    for name, array in list(arrays.items()):
        if array.dtype.names:
            arrays |= {column: arrays.pop(name, array)[column] for column in array.dtype.names}
    return {name: array for name, array in arrays.items() if array.dtype.kind in "fiuc"}


def _unpacked_bytes(path: Path) -> int:
    """Zero for a file that does not say. Reading it will show what is wrong."""
    from scipy.io import whosmat

    try:
        if path.suffix.lower() == ".mat":
            return sum(8 * math.prod(shape) for _, shape, _ in whosmat(path))
        with zipfile.ZipFile(path) as archive:
            return sum(member.file_size for member in archive.infolist())
    except Exception:
        return 0


def _read_numpy(path: Path) -> dict[str, NDArray[Any]]:
    loaded = np.load(path, mmap_mode="r", allow_pickle=False)
    if isinstance(loaded, np.ndarray):
        return {UNNAMED: loaded}
    with loaded:
        return {name: array for name, array in loaded.items() if isinstance(array, np.ndarray)}


def _read_mat(path: Path) -> dict[str, NDArray[Any]]:
    from scipy.io import loadmat

    return {name: array for name, array in loadmat(path).items() if isinstance(array, np.ndarray)}


def bare(label: str) -> str:
    """A column's label without spaces, quotes, a comment sign or a unit in brackets."""
    text = unicodedata.normalize("NFKC", label).replace("\u200b", "").strip().lstrip("#%").strip().strip("\"'")
    return re.sub(r"\s*[\[(][^\[(]*[\])]$", "", text).strip()


def match_names(wanted: Sequence[str], labels: Sequence[str]) -> dict[str, int]:
    """The place among `labels` of each wanted name that is there. Case counts only where it must: t and T."""
    plain = [bare(label) for label in labels]
    found: dict[str, int] = {}
    spellings = (
        lambda name, label: label == name,
        lambda name, label: name == "t" and label.casefold() == "time",
        lambda name, label: label.casefold() == name.casefold(),
    )
    for same in spellings:
        for name in wanted:
            places = [k for k, label in enumerate(plain) if same(name, label) and k not in found.values()]
            if name not in found and len(places) > 1:
                raise InputError(f"the column '{name}' is there {len(places)} times; keep one")
            if name not in found and places:
                found[name] = places[0]
    return found


def require_finite(values: NDArray[Any], names: Sequence[str]) -> None:
    """Refuse an array (n, columns) with a NaN or infinity, naming the first."""
    for start in range(0, len(values), 1 << 20):
        if len(bad := np.argwhere(~np.isfinite(values[start : start + (1 << 20)]))):
            raise InputError(f"row {start + bad[0, 0] + 1}, column '{names[bad[0, 1]]}': the value is not finite")
