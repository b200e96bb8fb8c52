"""Points in and values out: files of any supported kind, and regular grids."""

import csv
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from lightning_pmsm.errors import InputError, located, shorten, unknown
from lightning_pmsm.files import written_whole
from lightning_pmsm.memory import available_memory
from lightning_pmsm.problem.parser import Parser
from lightning_pmsm.problem.tokens import normalised
from lightning_pmsm.results.arrays import SUFFIXES, match_names, read_arrays, require_finite
from lightning_pmsm.results.solution import Array
from lightning_pmsm.results.text_table import read_text_table

OUTPUT_SUFFIXES = (".csv", ".tsv", ".npz")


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


def assignments(words: Sequence[str], names: Sequence[str], kind: str = "coordinate") -> dict[str, str]:
    """Options such as x=0.5 y=1, or x=0.5,y=1."""
    given = {}
    for word in ",".join(words).split(",") if words else ():
        name, equals, value = (normalised(part) for part in word.partition("="))
        if not equals:
            raise InputError(f"'{shorten(word)}' should be name=value")
        if name not in names:
            raise unknown(kind, name, names)
        given[name] = value
    return given


def grid_points(spans: Mapping[str, tuple[float, float]], words: Sequence[str], values: int) -> Array:
    """A regular grid from a count for every axis, or from x=0.5 (one value) and x=0:1:11 (from, to, count).

    There must be memory for so many `values` at each point.
    """
    counts = [word for word in words if word.isdecimal()]
    given = assignments([word for word in words if not word.isdecimal()], list(spans))
    if len(counts) not in (0, 1, len(spans) - len(given)):
        raise InputError(f"give one count, or one for each of {', '.join(n for n in spans if n not in given)}")
    counts, axes = counts * len(spans) if len(counts) == 1 else counts, []
    for name, span in spans.items():
        if name not in given and not counts:
            raise InputError(
                f"nothing is said about {name}; add {name}=VALUE, {name}=FROM:TO:COUNT or a count for the rest"
            )
        with located(name):
            parts = (
                [Parser().constant(part) for part in given[name].split(":")]
                if name in given
                else [*span, int(counts.pop(0))]
            )
            if len(parts) == 1:
                parts = [parts[0], parts[0], 1]
            if len(parts) != 3 or parts[2] < 1 or parts[2] != int(parts[2]):
                raise InputError("write VALUE or FROM:TO:COUNT, with a whole count of at least 1")
            axes.append((parts[0], parts[1], int(parts[2])))
    total = math.prod(count for *_, count in axes)
    if 8 * total * (len(axes) + values) > available_memory():
        raise InputError(
            f"a grid of {total:,} points does not fit in memory; fix some axes, as in {next(iter(spans))}=0"
        )
    mesh = np.meshgrid(*(np.linspace(*axis) for axis in axes), indexing="ij", copy=False)
    return np.stack(mesh, -1).reshape(total, -1)


def as_text(cell: str) -> str:
    """A cell that no spreadsheet will take for a formula. A negative number stays as it is."""
    if re.fullmatch(r"-[0-9.]+(e[-+]?[0-9]+)?", cell):
        return cell
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r")) else cell


def write_text_table(stream: TextIO, names: Sequence[str], parts: Sequence[NDArray[Any]], delimiter: str = ",") -> None:
    """Arrays (n, k) side by side under a header, each number with the digits that give it back exactly."""
    csv.writer(stream, delimiter=delimiter, lineterminator="\n").writerow(map(as_text, names))
    line = delimiter.join(["%r"] * len(names)) + "\n"
    for start in range(0, len(parts[0]), 20_000):
        block = np.hstack([part[start : start + 20_000] for part in parts], dtype=np.float64)
        stream.write(line * len(block) % tuple(block.ravel().tolist()))


def write_table(path: Path, names: Sequence[str], parts: Sequence[NDArray[Any]]) -> None:
    """Write CSV, TSV or .npz by the path's suffix, whole or not at all."""
    with written_whole(path) as scratch:
        if path.suffix.lower() == ".npz":
            with scratch.open("wb") as binary:
                np.savez(binary, **dict(zip(names, (column for part in parts for column in part.T), strict=True)))
        else:
            with scratch.open("w", encoding="utf-8", newline="") as stream:
                write_text_table(stream, names, parts, "\t" if path.suffix.lower() == ".tsv" else ",")
