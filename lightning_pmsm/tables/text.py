"""Reading columns of numbers from CSV, TSV or whitespace text, as people and spreadsheets save them."""

import csv
import itertools
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lightning_pmsm.errors import InputError, shorten
from lightning_pmsm.files import text_lines
from lightning_pmsm.tables.arrays import Array, bare, match_names

_DELIMITERS = ("\t", ";", ",", "|", None)
_HEADER_WITHIN = 200
_BLOCK = 50_000
_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eEdD][-+]?[0-9]+)?")
_UNIT = re.compile(r"(?!(nan?|n/a|null|none|inf|infinity)$)([^\W\d]|[\[(°%]|1/\D)", re.IGNORECASE)
_GAPS = ("", "nan", "na", "n/a", "#n/a")
_AS_PYTHON = str.maketrans(",dD", ".ee")


def _cells(line: str, delimiter: str | None) -> list[str]:
    """A line's cells, without the empty ones at its end."""
    line = line.replace("\u2212", "-")
    if delimiter is None:
        return [cell.strip('"') for cell in line.split()]
    try:
        row = (
            next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            if '"' in line
            else line.split(delimiter)
        )
    except csv.Error:
        row = [line]
    cells = [cell.strip() for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%")) and not re.match(r"\s*#[A-Z/0-9]+[!?A]", line)  # not #N/A or #DIV/0!


def _is_numbers(cells: list[str]) -> bool:
    return bool(cells) and all(_NUMBER.fullmatch(cell) for cell in cells)


@dataclass
class _Layout:
    delimiter: str | None
    width: int
    places: dict[str, int]
    first_row: int
    decimal: str | None = None
    header: Sequence[str] = ()
    gappy: Sequence[str] = ()
    """The columns in which a cell may be empty."""

    def block(self, lines: list[str], start: int) -> Array:
        """The wanted columns of some lines, the first of which is row `start` of the file."""
        quick = self._by_numpy(lines)
        if quick is not None:
            return quick
        rows = [(start + k, _cells(line, self.delimiter)) for k, line in enumerate(lines) if not _is_comment(line)]
        return np.array([self._row(number, cells) for number, cells in rows if cells]).reshape(-1, len(self.places))

    def _by_numpy(self, lines: list[str]) -> Array | None:
        """Clean lines by NumPy's parser; None if anything about them needs a closer look."""
        if self.decimal == ",":
            if self.delimiter == "," or any("." in line for line in lines):
                return None
            lines = [line.replace(",", ".") for line in lines]
        try:
            with warnings.catch_warnings(action="error"):
                values = np.loadtxt(lines, delimiter=self.delimiter, comments=None, ndmin=2)
        except (ValueError, UserWarning):
            return None
        if values.shape[1] != self.width or not np.isfinite(values).all():
            return None
        self.decimal = self.decimal or ("." if any("." in line for line in lines) else None)
        return values[:, list(self.places.values())]

    def _row(self, number: int, cells: list[str]) -> list[float]:
        if len(cells) > self.width or (self.delimiter is None and len(cells) < self.width):
            lacking = [name for name, place in self.places.items() if place >= len(cells)]
            hint = f"; is '{lacking[0]}' missing?" if lacking else ""
            raise InputError(f"row {number} has {len(cells)} cells, but the table has {self.width} columns{hint}")
        values = []
        for name, place in self.places.items():
            cell, where = cells[place] if place < len(cells) else "", f"row {number}, column '{name}'"
            if name in self.gappy and cell.casefold() in _GAPS:
                values.append(np.nan)
                continue
            if not cell:
                raise InputError(f"{where}: the cell is empty")
            if not _NUMBER.fullmatch(cell) or not np.isfinite(value := float(cell.translate(_AS_PYTHON))):
                raise InputError(f"{where}: '{shorten(cell)}' is not a finite number")
            if mark := next((c for c in ".," if c in cell), None):
                self.decimal = self.decimal or mark
                if mark != self.decimal:
                    raise InputError(
                        f"{where}: '{cell}' has '{mark}' where earlier numbers have '{self.decimal}'; "
                        "use one decimal sign, and no thousands separator"
                    )
            values.append(value)
        return values


def _unlabelled_index(header: list[str], rows: list[list[str]]) -> bool:
    """Whether every row starts with a running number that the header has no cell for, as R and pandas write."""
    if len(rows) < 2 or any(len(row) != len(header) + 1 or not row[0].isdecimal() for row in rows):
        return False
    return all(int(b[0]) - int(a[0]) == 1 for a, b in itertools.pairwise(rows))


def _is_units(lines: list[str], delimiter: str | None, width: int) -> bool:
    """Whether there is a line, and it gives units: m, [s], W/m2, - or 1. A row of missing values does not."""
    cells = _cells(lines[0], delimiter) if lines and not _is_comment(lines[0]) else []
    words = [cell for cell in cells if cell not in ("", "-", "1")]
    return bool(words) and len(cells) <= width + 1 and all(_UNIT.match(word) for word in words)


def _find_layout(lines: list[str], required: Sequence[str], optional: Sequence[str]) -> _Layout:
    """The header is the last line above the numbers that names the most columns."""
    wanted, best, data_row = [*required, *optional], None, len(lines)
    for k, line in enumerate(lines):
        splits = {delimiter: _cells(line, delimiter) for delimiter in _DELIMITERS}
        if not _is_comment(line) and any(len(cells) > 1 and _is_numbers(cells) for cells in splits.values()):
            data_row = k
            break
        for delimiter in reversed(_DELIMITERS):
            header = _cells(line.lstrip("#% ") if _is_comment(line) else line, delimiter)
            try:
                places = match_names(wanted, header)
            except InputError as error:
                if _is_comment(line) or delimiter is None:  # a sentence may well repeat a name
                    continue
                raise InputError(f"row {k + 1}: {error}") from None
            if places and (best is None or len(places) >= len(best[3])):
                best = (k, delimiter, header, places)
    if best is None or (_is_comment(lines[best[0]]) and len(best[3]) < len(best[2]) / 2):
        return _without_header(lines, data_row, wanted, bool(required))
    k, delimiter, header, places = best
    if missing := [name for name in required if name not in places]:
        raise InputError(
            f"row {k + 1}: the column '{missing[0]}' is missing; the header has {shorten(', '.join(header))}"
        )
    commented = _is_comment(lines[k])
    k += _is_units(lines[k + 1 : k + 2], delimiter, len(header))
    body = [line for line in lines[k + 1 :] if line.strip() and not _is_comment(line)]
    if commented and body:  # np.savetxt does not make its header follow its delimiter
        delimiter = next((d for d in (delimiter, *_DELIMITERS) if len(_cells(body[0], d)) == len(header)), delimiter)
    shift = int(_unlabelled_index(header, [_cells(line, delimiter) for line in body]))
    shifted = {name: places[name] + shift for name in wanted if name in places}
    return _Layout(delimiter, len(header) + shift, shifted, k + 1, header=header)


def _without_header(lines: list[str], first: int, wanted: list[str], any_required: bool) -> _Layout:
    """Bare numbers are taken in the problem's order, if they have exactly its columns and no other names above."""
    names = ", ".join(wanted)
    above = [(k, line) for k, line in enumerate(lines[:first]) if line.strip() and not _is_comment(line)]
    if above and not any_required:
        raise InputError(f"row {above[-1][0] + 1}: no column is named after a coordinate; name them among {names}")
    if above:
        raise InputError(f"row {above[-1][0] + 1}: the column '{wanted[0]}' is missing; the header must name {names}")
    if first == len(lines):
        raise InputError("the file holds no rows")
    for delimiter in ("\t", ";", None, ",", "|"):
        if _is_numbers(cells := _cells(lines[first], delimiter)) and len(cells) == len(wanted):
            return _Layout(delimiter, len(wanted), {name: k for k, name in enumerate(wanted)}, first, header=wanted)
    raise InputError(f"row {first + 1}: without a header there must be exactly {len(wanted)} columns, {names}")


def header_of(path: Path, expected: Sequence[str]) -> list[str]:
    """The names of all columns, in a header that has some of the expected ones."""
    head = list(itertools.islice(text_lines(path), _HEADER_WITHIN))
    return [bare(label) for label in _find_layout(head, (), expected).header]


def read_text_table(
    path: Path, required: Sequence[str], optional: Sequence[str] = (), gaps: bool = False
) -> tuple[list[str], Array]:
    """The names found, and their columns (n, names). Rows are numbered as lines of the file.

    With `gaps`, an empty cell in an optional column is NaN.
    """
    lines: Iterator[str] = text_lines(path)
    head = list(itertools.islice(lines, _HEADER_WITHIN))
    layout = _find_layout(head, required, optional)
    layout.gappy = optional if gaps else ()
    lines = itertools.chain(head[layout.first_row :], lines)
    blocks, start = [np.empty((0, len(layout.places)))], layout.first_row + 1
    while block := list(itertools.islice(lines, _BLOCK)):
        blocks.append(layout.block(block, start))
        start += len(block)
    values = np.concatenate(blocks)
    if len(values) == 0:
        raise InputError("the file holds no rows of numbers")
    return list(layout.places), values
