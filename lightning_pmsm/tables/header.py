"""Splitting the lines of a table into cells, finding its header, and in that the columns that are wanted."""

import csv
import itertools
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from lightning_pmsm.errors import InputError, located, shorten
from lightning_pmsm.tables.columns import Wanted
from lightning_pmsm.tables.labels import bare, match_names, unit_of
from lightning_pmsm.tables.numbers import NUMBER
from lightning_pmsm.tables.timestamps import is_timestamp

SPACES = " "
DELIMITERS = ("\t", ";", ",", "|", SPACES)
SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0-9]+[!?])")
HEADER_WITHIN = 200
"""The first header must lie within this many lines."""
_UNIT = re.compile(r"(?!(nan?|n/a|null|none|inf|infinity)$)([^\W\d]|[\[(°%]|1/\D)", re.IGNORECASE)


def record_at(lines: Sequence[str], k: int, delimiter: str) -> tuple[list[str], int]:
    """Return the cells that start on the k-th line, without the empty ones at their end, and the next line's index.

    A quoted cell may go on over several lines, if it is closed as it should be and is no ditto mark.
    """

    def texts(last: int) -> Iterator[str]:
        for line in map(lines.__getitem__, range(k, last)):
            yield (" ".join(line.split()) if delimiter == SPACES else line).replace("\u2212", "-") + "\n"

    for last in (k + 1 if is_comment(lines[k]) else len(lines), k + 1):
        reader = csv.reader(texts(last), delimiter=delimiter, skipinitialspace=True, strict=last > k + 1)
        with suppress(csv.Error):
            row = next(reader)
            if reader.line_num == 1 or not any(cell.startswith("\n") and cell.endswith(delimiter) for cell in row):
                cells = [cell.replace("\n", " ").strip() for cell in row]
                while cells and not cells[-1]:
                    cells.pop()
                return cells, k + reader.line_num
    return [lines[k]], k + 1


def split_cells(line: str, delimiter: str) -> list[str]:
    return record_at([line], 0, delimiter)[0]


def is_comment(line: str) -> bool:
    """Tell whether a line starts with a comment sign that is not part of an error such as #N/A."""
    text = line.lstrip()
    return text.startswith(("#", "%")) and not SPREADSHEET_ERROR.match(text)


def is_value(cell: str) -> bool:
    """Tell whether a cell holds a number or a timestamp."""
    return NUMBER.fullmatch(cell) is not None or is_timestamp(cell)


def _are_numbers(cells: list[str]) -> bool:
    """Tell whether there are cells, and all hold numbers."""
    return bool(cells) and all(NUMBER.fullmatch(cell) for cell in cells)


class NoSuchColumnsError(InputError):
    """The text is not a table of the columns that are wanted."""


@dataclass(frozen=True)
class Header:
    """The columns of the rows below a line. `row` is its last line, counted from 1, or 0 if there is no header."""

    row: int
    delimiter: str
    labels: Sequence[str]
    places: dict[str, int]
    commented: bool = False
    units: Sequence[str] = ()
    """The cells of a row of units below it."""

    @property
    def width(self) -> int:
        return len(self.labels)

    @property
    def other_labels(self) -> set[str]:
        """The labels of the columns that are not read."""
        return {bare(label).casefold() for k, label in enumerate(self.labels) if k not in self.places.values()} - {""}

    def unit(self, name: str) -> str:
        """Return the unit of a column that is read, or nothing if none is given."""
        place = self.places[name]
        return unit_of(self.labels[place]) or (self.units[place].strip("[]()") if place < len(self.units) else "")

    def has_values(self, cells: Sequence[str]) -> bool:
        """Tell whether at least half of the wanted cells of a line hold values, as those of a row do."""
        values = sum(place < len(cells) and is_value(cells[place]) for place in self.places.values())
        return 2 * values >= len(self.places)

    def fits_marked_row(self, cells: Sequence[str]) -> bool:
        """Tell whether a line that starts with a comment sign is a full row, in which the sign begins a label."""
        sign_at = next(k for k, cell in enumerate(cells) if cell)
        fits = len(cells) == self.width or (self.delimiter != SPACES and len(cells) < self.width)
        return fits and sign_at not in self.places.values() and self.has_values(cells)

    def is_units_row(self, cells: Sequence[str], wanted: Wanted) -> bool:
        """Tell whether a line gives units: m, [s], W/m2, - or 1. A row of missing values does not, nor one of ones."""
        words = [cell for cell in cells if cell not in ("", "-", "1")]
        if not words:
            return "1" not in cells
        if len(cells) > self.width + 1 or not all(_UNIT.match(word) for word in words):
            return False
        required = [cells[place] for name in wanted.required if (place := self.places[name]) < len(cells)]
        return not (required and all(map(is_value, required))) or words[0].casefold().startswith("unit")


def header_in(lines: Sequence[str], k: int, wanted: Wanted, delimiters: Sequence[str]) -> Header | None:
    """Read the k-th line as a header, by the delimiter that finds the most wanted names; None if it has none."""
    commented, best = is_comment(lines[k]), None
    for delimiter in delimiters:
        labels, row = record_at(lines, k, delimiter)
        labels = split_cells(lines[k].lstrip("#% "), delimiter) if commented else labels
        try:
            with located(f"row {row}"):
                places = match_names(wanted.names, labels)
        except InputError:
            if commented or (delimiter == SPACES and not _holds_only_names(labels, wanted)):
                continue  # a sentence may well repeat a name
            raise
        if places and (best is None or len(places) > len(best.places)):
            ordered = {name: places[name] for name in wanted.names if name in places}
            best = Header(row, delimiter, labels, ordered, commented)
    return best


def _holds_only_names(words: Sequence[str], wanted: Wanted) -> bool:
    return {bare(word).casefold() for word in words} <= {"time", *(name.casefold() for name in wanted.names)}


def require_columns(header: Header, wanted: Wanted) -> None:
    """Refuse a header that lacks a required column."""
    if missing := [name for name in wanted.required if name not in header.places]:
        raise NoSuchColumnsError(
            f"row {header.row}: the column '{missing[0]}' is missing; "
            f"the header has {shorten(', '.join(header.labels))}"
        )


def first_header(lines: Sequence[str], wanted: Wanted, delimiters: Sequence[str]) -> Header:
    """Find the header in the first lines of a table: the last line above its rows that names the most columns."""
    best, first_row = None, len(lines)
    for k, line in enumerate(lines):
        if best is not None and k < best.row:
            continue
        numbers = not is_comment(line) and any(
            len(cells := split_cells(line, delimiter)) > 1 and _are_numbers(cells) for delimiter in delimiters
        )
        if numbers or (best is not None and _is_row_under(best, lines, k, wanted)):
            first_row = k
            break
        header = header_in(lines, k, wanted, delimiters)
        if header is not None and (best is None or len(header.places) >= len(best.places)):
            best = header
    if best is None or (best.commented and len(best.places) < best.width / 2):
        return _without_header(lines, first_row, wanted, delimiters)
    require_columns(best, wanted)
    best = fitted_to_rows(best, lines[best.row :], wanted, delimiters)
    _require_no_rows_above(best, lines)
    return best


def _is_row_under(header: Header, lines: Sequence[str], k: int, wanted: Wanted) -> bool:
    """Tell whether a line is a row of the table that this header begins. A title or a setting begins none."""
    if any(name not in header.places for name in wanted.required) or any(map(is_value, header.labels)):
        return False
    if not (cells := record_at(lines, k, header.delimiter)[0]) or (header.commented and is_comment(lines[k])):
        return False
    if is_comment(lines[k]):
        return header.fits_marked_row(cells)
    return all(place < len(cells) and is_value(cells[place]) for place in header.places.values())


def fitted_to_rows(header: Header, below: Sequence[str], wanted: Wanted, delimiters: Sequence[str]) -> Header:
    """Adapt a header to the lines below it, which may have another delimiter, or an index that it has no cell for."""
    body = [line for line in below if line.strip() and not is_comment(line)]
    if body and header.is_units_row(split_cells(body[0], header.delimiter), wanted):
        body = body[1:]
    if header.commented and body:  # np.savetxt does not make its header follow its delimiter
        fitting = (d for d in (header.delimiter, *delimiters) if len(split_cells(body[0], d)) == header.width)
        header = replace(header, delimiter=next(fitting, header.delimiter))
    split = (split_cells(line, header.delimiter) for line in body)
    rows = list(itertools.takewhile(lambda cells: any(map(is_value, cells)), filter(None, split)))
    if not _has_unlabelled_index(header, rows):
        return header
    return replace(header, labels=["", *header.labels], places={name: k + 1 for name, k in header.places.items()})


def _has_unlabelled_index(header: Header, rows: list[list[str]]) -> bool:
    """Tell whether every row starts with a running number that the header has no cell for, as R and pandas write."""
    if len(rows) < 2 or any(len(row) != header.width + 1 or not re.fullmatch("[0-9]{1,18}", row[0]) for row in rows):
        return False
    return all(int(b[0]) - int(a[0]) == 1 for a, b in itertools.pairwise(rows))


def _require_no_rows_above(header: Header, lines: Sequence[str]) -> None:
    """Refuse to pass over a line as a title if it is a row of this table, or of one with another header."""
    widths = {header.width}
    for k, line in enumerate(lines[: header.row - 1]):
        if is_comment(line) or not (cells := split_cells(line, header.delimiter)):
            continue
        values = sum(map(is_value, cells))
        if values == 0:
            widths.add(len(cells))
        elif len(cells) in widths and values >= max(min(2, header.width), len(header.places) - 1):
            raise InputError(
                f"row {k + 1} holds values, but stands above the header in row {header.row}; give its rows a header "
                f"with the names {', '.join(header.places)}, or put # before it if it is a title"
            )


def _without_header(lines: Sequence[str], first: int, wanted: Wanted, delimiters: Sequence[str]) -> Header:
    """Take bare numbers in the problem's order, if they have exactly its columns and no other names above."""
    order = list(wanted.bare_order or wanted.names)
    names = ", ".join(wanted.names)
    above = [k + 1 for k, line in enumerate(lines[:first]) if line.strip() and not is_comment(line)]
    if above and not wanted.required:
        raise NoSuchColumnsError(
            f"row {above[0]}: no column is named after a coordinate or a field; name them among {names}"
        )
    if above:
        raise NoSuchColumnsError(f"row {above[0]}: the column '{order[0]}' is missing; the header must name {names}")
    if first == len(lines):
        raise NoSuchColumnsError(
            f"the file holds no rows{f' in its first {first} lines' if first == HEADER_WITHIN else ''}"
        )
    for delimiter in (d for d in ("\t", ";", SPACES, ",", "|") if d in delimiters):
        if _are_numbers(cells := split_cells(lines[first], delimiter)) and len(cells) == len(order):
            return Header(0, delimiter, order, {name: k for k, name in enumerate(order)})
    raise NoSuchColumnsError(
        f"row {first + 1}: without a header there must be exactly {len(order)} columns, {', '.join(order)}"
    )
