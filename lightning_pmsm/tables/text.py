"""Reading columns of numbers from the lines of a table, as people and spreadsheets save them.

Every line below the header is read as a row, is known to be none, or is refused.
"""

import itertools
import math
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from lightning_pmsm.errors import InputError, shorten
from lightning_pmsm.files import text_lines
from lightning_pmsm.tables.arrays import Array
from lightning_pmsm.tables.header import (
    DELIMITERS,
    HEADER_WITHIN,
    NUMBER,
    SPREADSHEET_ERROR,
    Delimiter,
    Header,
    Wanted,
    first_header,
    fitted_to_rows,
    header_in,
    is_comment,
    is_value,
    require_columns,
    split_cells,
)
from lightning_pmsm.tables.labels import bare
from lightning_pmsm.tables.timestamps import Origin, elapsed_in_texts, is_time_of_day, is_timestamp

_BLOCK = 50_000
_GAPS = ("", "nan", "na", "n/a", "#n/a")
_AS_PYTHON = str.maketrans(",dD", ".ee")
_SUMMARY = re.compile(
    r"""((grand|sub|overall|column)[- ]?)?
    (totals?|totale|totaal|sums?|summe|somme|suma|gesamt|σ|∑|means?|averages?|avg|mittelwert|moyenne|promedio|median
     |min|minimum|max|maximum|count|std|std\.?[ _]?dev|stdev|sd|standard\ deviation|variance)
    (\ (of|for|over)\ .*|\ values?|\ all|\ \w{1,3}|\ ?\(.*\))?[.:]?
    |.*\ (sub)?total:?""",
    re.VERBOSE | re.IGNORECASE,
)
"""People mark a row that sums up others with a word such as Total or Mean."""


@dataclass(frozen=True)
class Rows:
    """The values (n, names) of the wanted columns that a table has."""

    names: list[str]
    values: Array
    origin: Origin | None = None
    """The instant that is t = 0, if the time was given by timestamps."""


@dataclass
class _AmbiguousRows:
    """Rows that may not be data. They are taken as data if every row of the table is like them."""

    count: int = 0
    message: str = ""

    def add(self, message: str) -> None:
        self.count += 1
        self.message = self.message or message


class _Reader:
    """A collector of the rows of a table, whose header may come again with the columns in another order."""

    def __init__(self, header: Header, wanted: Wanted, delimiters: Sequence[Delimiter]) -> None:
        self._header, self._wanted, self._delimiters = header, wanted, delimiters
        self._columns = {name: k for k, name in enumerate(wanted.names)}
        self._found = set(header.places)
        self._units: dict[str, str] = {}
        self._at_start = header.row > 0
        """Whether no row has come since the header, so that one of units may."""
        self._decimal: str | None = None
        self._blocks: list[Array] = []
        self._stamps: list[str] = []
        self._stamp_rows: list[int] = []
        self._first_plain_time: int | None = None
        self._marked, self._summaries = _AmbiguousRows(), _AmbiguousRows()
        self.count = 0

    def add(self, lines: list[str], start: int) -> None:
        """Read some lines, the first of which is row `start` of the file."""
        block = self._read_by_numpy(lines, start)
        if block is None:
            rows = (self._read_line(lines, k, start + k) for k in range(len(lines)))
            block = np.array([row for row in rows if row is not None]).reshape(-1, len(self._columns))
        self._blocks.append(block)
        self.count += len(block)

    def finish(self) -> Rows:
        """Return all that was read, unless it is in doubt which lines were rows."""
        if self.count == 0:
            raise InputError("the file holds no rows of numbers")
        for ambiguous in (self._marked, self._summaries):
            if 0 < ambiguous.count < self.count:
                raise InputError(ambiguous.message)
        values, origin, time = np.concatenate(self._blocks), None, self._wanted.time
        if self._stamps and self._first_plain_time is not None:
            raise InputError(
                f"column '{time}': row {self._stamp_rows[0]} has a timestamp, but row {self._first_plain_time} has a "
                "number; write all alike"
            )
        if self._stamps:
            values[:, self._columns[time]], origin = elapsed_in_texts(
                self._stamps, lambda k: f"row {self._stamp_rows[k]}, column '{time}'"
            )
        names = [name for name in self._columns if name in self._found]
        return Rows(names, values if len(names) == values.shape[1] else values[:, self._places_of(names)], origin)

    def _places_of(self, names: Iterable[str]) -> list[int]:
        return [self._columns[name] for name in names]

    def _read_by_numpy(self, lines: list[str], start: int) -> Array | None:
        """Read clean lines by NumPy's parser. Return None if anything about them needs a closer look."""
        header = self._header
        if self._decimal == ",":
            if header.delimiter == "," or any("." in line for line in lines):
                return None
            lines = [line.replace(",", ".") for line in lines]
        try:
            with warnings.catch_warnings(action="error"):
                values = np.loadtxt(lines, delimiter=header.delimiter, comments=None, ndmin=2)
        except (ValueError, UserWarning):
            return None
        if values.shape[1] != header.width or not np.isfinite(values).all():
            return None
        self._decimal = self._decimal or ("." if any("." in line for line in lines) else None)
        self._begin_rows()
        self._note_plain_time(start)
        block = np.full((len(values), len(self._columns)), np.nan)
        block[:, self._places_of(header.places)] = values[:, list(header.places.values())]
        return block

    def _read_line(self, lines: list[str], k: int, number: int) -> list[float] | None:
        """Read the k-th of the lines, or return None if it is no row."""
        line, header = lines[k], self._header
        if not (cells := split_cells(line, header.delimiter)):
            return None
        if is_comment(line) and header.fits_marked_row(cells):
            self._marked.add(
                f"row {number} starts with '{shorten(line.lstrip()[0])}' but is a full row, so "
                f"'{shorten(next(filter(None, cells)), 20)}' may be a label or the row may be commented out; take the "
                "sign away to use the row, or delete the row"
            )
        elif is_comment(line) or not header.has_values(cells):
            if (again := self._repeated_header(line, number)) is not None:
                self._change_header(again, lines[k + 1 : k + HEADER_WITHIN])
                return None
            if is_comment(line):
                return None
        if self._at_start and header.is_units_row(cells, self._wanted):
            self._header = replace(header, units=cells)
            self._begin_rows()
            return None
        self._begin_rows()
        return self._row(number, cells)

    def _repeated_header(self, line: str, number: int) -> Header | None:
        """Read a line among the rows as a header, if it is one and not a sentence that has some of the names."""
        header = header_in(line, number, self._wanted, (self._header.delimiter, *self._delimiters))
        if header is None or any(map(is_value, header.labels)):
            return None
        if not header.commented:
            return header if header.delimiter == self._header.delimiter or header.other_labels == set() else None
        as_wide = header.width == self._header.width and 2 * len(header.places) > header.width
        complete = all(name in header.places for name in self._wanted.required)
        return header if as_wide or (complete and header.other_labels <= self._header.other_labels) else None

    def _change_header(self, header: Header, below: list[str]) -> None:
        """Go on under another header, unless it would leave a column of values unread."""
        require_columns(header, self._wanted)
        earlier = self._header
        if earlier.row == 0 and header.places != earlier.places:
            raise InputError(f"row {header.row} is a header, but the rows above it have none; give them theirs")
        if changed := set(header.places) ^ set(earlier.places):
            has_values = all(set(h.places) - set(self._wanted.required) for h in (header, earlier))
            if not (self._wanted.gaps and has_values and header.other_labels == earlier.other_labels):
                raise InputError(
                    f"the headers in rows {earlier.row} and {header.row} differ: only one has the column "
                    f"'{min(changed)}'. Use the same names in both, or make two files"
                )
        self._header = fitted_to_rows(header, below, self._wanted, self._delimiters)
        self._found.update(header.places)
        self._at_start = True

    def _begin_rows(self) -> None:
        """Refuse other units than earlier headers gave, if this is the first row under a header."""
        if not self._at_start:
            return
        self._at_start = False
        for name in self._header.places:
            if (unit := self._header.unit(name)) and self._units.setdefault(name, unit) != unit:
                raise InputError(
                    f"row {self._header.row}: the column '{name}' is in {shorten(unit)} from here on, but in "
                    f"{shorten(self._units[name])} above; units are not converted, so give all rows in one"
                )

    def _row(self, number: int, cells: list[str]) -> list[float]:
        header = self._header
        if label := next((cell for cell in cells if not NUMBER.fullmatch(cell) and _SUMMARY.fullmatch(cell)), None):
            self._summaries.add(
                f"row {number} is marked '{shorten(label)}', so it seems to sum up other rows; delete it, or give it "
                "another label if it is a row like the others"
            )
        try:
            self._require_width(number, cells)
            values = [math.nan] * len(self._columns)
            for name, place in header.places.items():
                values[self._columns[name]] = self._value(number, name, cells, place)
        except InputError as error:
            if label is not None:
                raise InputError(f"{error}. If '{shorten(label)}' marks a row that sums up others, delete it") from None
            if not any(map(is_value, cells)):
                raise InputError(
                    f"{error}. If the row is a title or a remark, put # before it; a header must name "
                    f"{', '.join(header.places)}"
                ) from None
            raise
        return values

    def _require_width(self, number: int, cells: list[str]) -> None:
        header = self._header
        if len(cells) > header.width or (header.delimiter is None and len(cells) < header.width):
            lacking = [name for name, place in header.places.items() if place >= len(cells)]
            hint = f"; is '{lacking[0]}' missing?" if lacking else ""
            raise InputError(f"row {number} has {len(cells)} cells, but the table has {header.width} columns{hint}")

    def _value(self, number: int, name: str, cells: list[str], place: int) -> float:
        cell = cells[place] if place < len(cells) else ""
        if NUMBER.fullmatch(cell) and math.isfinite(value := float(cell.translate(_AS_PYTHON))):
            self._require_one_decimal_sign(number, name, cell)
            if name == self._wanted.time:
                self._note_plain_time(number)
            return value
        if self._wanted.gaps and name in self._wanted.optional and cell.casefold() in _GAPS:
            return math.nan
        if name == self._wanted.time and is_timestamp(cell):
            self._stamps.append(self._with_its_date(cell, cells))
            self._stamp_rows.append(number)
            return math.nan
        raise InputError(f"row {number}, column '{name}': {_fault_of(cell)}")

    def _require_one_decimal_sign(self, number: int, name: str, cell: str) -> None:
        if sign := "." if "." in cell else "," if "," in cell else None:
            self._decimal = self._decimal or sign
            if sign != self._decimal:
                raise InputError(
                    f"row {number}, column '{name}': '{cell}' has '{sign}' where earlier numbers have "
                    f"'{self._decimal}'; use one decimal sign, and no thousands separator"
                )

    def _note_plain_time(self, number: int) -> None:
        """Remember where the time was first a number. Under the label `date`, 20240315 or 45366 is none of seconds."""
        place = self._header.places.get(self._wanted.time)
        if place is None or self._first_plain_time is not None:
            return
        self._first_plain_time = number
        if self._wanted.time.casefold() != "date" and bare(self._header.labels[place]).casefold() == "date":
            raise InputError(
                f"row {number}: the column 'date' holds a number; write dates as 2024-03-15, or name the column t"
            )

    def _with_its_date(self, stamp: str, cells: list[str]) -> str:
        """Join a time of day to the date in another column, as loggers write them."""
        if not is_time_of_day(stamp):
            return stamp
        dates = [cell for cell in cells if is_timestamp(cell) and not is_time_of_day(cell)]
        return f"{dates[0].removesuffix(' 00:00:00')} {stamp}" if dates else stamp


def _fault_of(cell: str) -> str:
    """Say why a cell gives no number."""
    if not cell:
        return "the cell is empty"
    if SPREADSHEET_ERROR.fullmatch(cell):
        return f"the cell holds the error {cell}; correct its formula, or delete the row"
    fault = f"'{shorten(cell)}' is not a finite number"
    if cell.startswith("="):
        return f"{fault} but a formula whose value was not saved; recalculate the file in a spreadsheet and save it"
    return f"{fault}; only the time may be given by timestamps" if is_timestamp(cell) else fault


@dataclass(frozen=True)
class Sheet:
    """A table whose lines can be gone through any number of times."""

    lines: Callable[[], Iterator[str]]
    delimiters: Sequence[Delimiter] = DELIMITERS

    def header(self, wanted: Wanted) -> Header:
        """Find the table's first header."""
        return first_header(list(itertools.islice(self.lines(), HEADER_WITHIN)), wanted, self.delimiters)

    def read(self, wanted: Wanted, most_rows: float = math.inf) -> Rows:
        """Read the wanted columns. Messages number the rows as the lines are numbered."""
        lines = self.lines()
        head = list(itertools.islice(lines, HEADER_WITHIN))
        header = first_header(head, wanted, self.delimiters)
        reader, start = _Reader(header, wanted, self.delimiters), header.row + 1
        lines = itertools.chain(head[header.row :], lines)
        while block := list(itertools.islice(lines, _BLOCK)):
            reader.add(block, start)
            start += len(block)
            if reader.count > most_rows:
                raise InputError(f"there are more rows than the limit of {most_rows:,}; thin them out")
        return reader.finish()


def read_text_table(
    path: Path, required: Sequence[str], optional: Sequence[str] = (), gaps: bool = False
) -> tuple[list[str], Array]:
    """Return the names found in a text file, and their columns (n, names). With `gaps`, optional cells may be empty."""
    rows = Sheet(partial(text_lines, path)).read(Wanted(required, optional, gaps))
    return rows.names, rows.values
