"""Writing columns of numbers."""

import csv
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from lightning_pmsm.files import written_whole

OUTPUT_SUFFIXES = (".csv", ".tsv", ".npz")


def as_text(cell: str) -> str:
    """Escape a cell so that no spreadsheet takes it for a formula. A negative number stays as it is."""
    if re.fullmatch(r"-[0-9.]+(e[-+]?[0-9]+)?", cell):
        return cell
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r")) else cell


def write_text_table(stream: TextIO, names: Sequence[str], parts: Sequence[NDArray[Any]], delimiter: str = ",") -> None:
    """Write arrays (n, k) side by side under a header, each number with the digits that give it back exactly."""
    csv.writer(stream, delimiter=delimiter, lineterminator="\n").writerow(map(as_text, names))
    line = delimiter.join(["%r"] * len(names)) + "\n"
    for start in range(0, len(parts[0]), 20_000):
        block = np.hstack([part[start : start + 20_000] for part in parts], dtype=np.float64)
        stream.write(line * len(block) % tuple(block.ravel().tolist()))


def write_table(path: Path, names: Sequence[str], parts: Sequence[NDArray[Any]]) -> None:
    """Write CSV, TSV or .npz by the path's suffix, whole or not at all."""
    with written_whole(path) as scratch:
        if path.suffix.lower() == ".npz":
            with zipfile.ZipFile(scratch, "w") as archive:  # np.savez would take a column named file for its argument
                for name, column in zip(names, (column for part in parts for column in part.T), strict=True):
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.save(member, column)
        else:
            with scratch.open("w", encoding="utf-8", newline="") as stream:
                write_text_table(stream, names, parts, "\t" if path.suffix.lower() == ".tsv" else ",")
