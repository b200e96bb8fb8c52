"""Reading columns of numbers from the lines of a table, as people and spreadsheets save them.

Every line below the header is read as a row, is known to be none, or is refused.
"""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lightning_pmsm.errors import InputError, shorten
from lightning_pmsm.tables.columns import Columns, Wanted
from lightning_pmsm.tables.header import (
    DELIMITERS,
    HEADER_WITHIN,
    SPACES,
    SPREADSHEET_ERROR,
    Header,
    first_header,
    fitted_to_rows,
    header_in,
    is_comment,
    is_value,
    record_at,
    require_columns,
    split_cells,
)
from lightning_pmsm.tables.labels import bare, is_duration_label
from lightning_pmsm.tables.numbers import EITHER_WAY, NUMBER, decimal_sign, values_of
from lightning_pmsm.tables.timestamps import MIDNIGHT, Kind, elapsed_in_texts, has_date, is_timestamp

_GAPS = ("", "nan", "na", "n/a", "#n/a")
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
class Sheet:
    """The lines of a text file or of a sheet. Messages number the rows as the lines are numbered."""

    lines: Sequence[str]
    delimiters: Sequence[str] = DELIMITERS
    hidden: Sequence[int] = ()
    """The numbers of the rows that a spreadsheet does not show."""

    def header(self, wanted: Wanted) -> Header:
        """Find the table's first header."""
        return first_header(self.lines[:HEADER_WITHIN], wanted, self.delimiters)

    def read(self, wanted: Wanted) -> Columns:
        """Read those of the wanted columns that are there."""
        header = self.header(wanted)
        columns = None if self.hidden else _plain_numbers(self.lines[header.row :], header)
        return _Reader(self, header, wanted).read() if columns is None else columns


def _plain_numbers(lines: Sequence[str], header: Header) -> Columns | None:
    """Read lines at NumPy's speed, if they are full rows of numbers and the first ones show their decimal sign."""
    delimiter = header.delimiter
    top = (cell for line in lines[:HEADER_WITHIN] for cell in split_cells(line, delimiter))
    shown = "".join(cell for cell in top if not EITHER_WAY.fullmatch(cell))
    if delimiter != "," and "." not in shown:
        if any("." in line or ("," in line and "," not in shown) for line in lines):
            return None
        lines = [line.replace(",", ".") for line in lines]
    try:
        with warnings.catch_warnings(action="error"):
            values = np.loadtxt(lines, delimiter=None if delimiter == SPACES else delimiter, comments=None, ndmin=2)
    except (ValueError, UserWarning):
        return None
    if values.shape[1] != header.width or not np.isfinite(values).all():
        return None
    return _labelled(Columns((name, values[:, place].copy()) for name, place in header.places.items()), header)


def _labelled(columns: Columns, header: Header) -> Columns:
    for name, place in header.places.items():
        columns.labels[name] = bare(header.labels[place])
        if (unit := header.unit(name)) and columns.units.setdefault(name, unit) != unit:
            raise InputError(
                f"row {header.row}: the column '{name}' is in {shorten(unit)} from here on, but in "
                f"{shorten(columns.units[name])} above; give all rows in one unit, or make two files"
            )
    return columns


class _Reader:
    """A collector of the rows of a table, whose header may come again with the columns in another order."""

    def __init__(self, sheet: Sheet, header: Header, wanted: Wanted) -> None:
        self._lines, self._delimiters, self._header, self._wanted = sheet.lines, sheet.delimiters, header, wanted
        self._hidden, self._columns = set(sheet.hidden), Columns()
        self._at_start = header.row > 0
        """Whether no row has come since the header, so that one of units may."""
        self._rows: dict[int, tuple[list[str], Header]] = {}
        self._marked: list[str] = []
        self._summaries: list[str] = []
        """Refusals of rows that may not be data. They are taken as data if every row of the table is like them."""

    def read(self) -> Columns:
        k = self._header.row
        while k < len(self._lines):
            k = self._read_record(k)
        if not self._rows:
            raise InputError("the file holds no rows of numbers")
        for refusals in (self._marked, self._summaries):
            if 0 < len(refusals) < len(self._rows):
                raise InputError(refusals[0])
        if hidden := self._hidden & self._rows.keys():
            raise InputError(f"row {min(hidden)} is hidden or filtered out; show it to use it, or delete it")
        return self._converted()

    def _read_record(self, k: int) -> int:
        """Take the k-th line as a row, a header or neither. Return the index of the next."""
        line, header = self._lines[k], self._header
        cells, following = record_at(self._lines, k, header.delimiter)
        if not cells:
            return following
        if is_comment(line) and header.fits_marked_row(cells):
            self._marked.append(
                f"row {k + 1} starts with '{shorten(line.lstrip()[0])}' but is a full row, so "
                f"'{shorten(next(filter(None, cells)), 20)}' may be a label or the row may be commented out; take the "
                "sign away to use the row, or delete the row"
            )
        elif is_comment(line) or not header.has_values(cells):
            if (again := self._repeated_header(k)) is not None:
                self._change_header(again)
                return again.row
            if is_comment(line):
                return following
        if self._at_start and header.is_units_row(cells, self._wanted):
            self._header = replace(header, units=cells)
        else:
            self._add_row(k + 1, cells)
        if self._at_start or not self._columns.labels:
            _labelled(self._columns, self._header)
        self._at_start = False
        return following

    def _repeated_header(self, k: int) -> Header | None:
        """Read a line among the rows as a header, if it is one and not a sentence that has some of the names."""
        header = header_in(self._lines, k, self._wanted, (self._header.delimiter, *self._delimiters))
        if header is None or any(map(is_value, header.labels)):
            return None
        if not header.commented:
            return header if header.delimiter == self._header.delimiter or header.other_labels == set() else None
        as_wide = header.width == self._header.width and 2 * len(header.places) > header.width
        complete = all(name in header.places for name in self._wanted.required)
        return header if as_wide or (complete and header.other_labels <= self._header.other_labels) else None

    def _change_header(self, header: Header) -> None:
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
        below = self._lines[header.row : header.row + HEADER_WITHIN]
        self._header = fitted_to_rows(header, below, self._wanted, self._delimiters)
        self._at_start = True

    def _add_row(self, number: int, cells: list[str]) -> None:
        header, wanted = self._header, self._wanted
        self._rows[number] = cells, header
        if label := next((cell for cell in cells if not NUMBER.fullmatch(cell) and _SUMMARY.fullmatch(cell)), None):
            self._summaries.append(
                f"row {number} is marked '{shorten(label)}', so it seems to sum up other rows; delete it, or give it "
                "another label if it is a row like the others"
            )
        fault = None
        for name in reversed(header.places):
            cell = _cell(cells, header, name)
            is_gap = wanted.gaps and name in wanted.optional and cell.casefold() in _GAPS
            if not (NUMBER.fullmatch(cell) or is_gap or (name == wanted.time and is_timestamp(cell))):
                fault = f"row {number}, column '{name}': {_fault_of(cell)}"
        if len(cells) > header.width or (header.delimiter == SPACES and len(cells) < header.width):
            lacking = [name for name, place in header.places.items() if place >= len(cells)]
            hint = f"; is '{lacking[0]}' missing?" if lacking else ""
            fault = f"row {number} has {len(cells)} cells, but the table has {header.width} columns{hint}"
        if fault and label:
            raise InputError(f"{fault}. If '{shorten(label)}' marks a row that sums up others, delete it")
        if fault and not any(map(is_value, cells)):
            names = ", ".join(header.places)
            raise InputError(f"{fault}. If the row is a title or a remark, put # before it; a header must name {names}")
        if fault:
            raise InputError(fault)

    def _converted(self) -> Columns:
        """Turn the cells of all rows into numbers."""
        columns, numbers, time = self._columns, list(self._rows), self._wanted.time
        names = [name for name in self._wanted.names if name in columns.labels]
        texts = {name: [_cell(*row, name) for row in self._rows.values()] for name in names}
        every_cell = (cell for cells, _ in self._rows.values() for cell in cells)
        sign = decimal_sign(texts, numbers, every_cell, self._header.delimiter)
        for name, cells in texts.items():
            if name == time and any(map(is_timestamp, cells)):
                self._read_timestamps(cells)
                continue
            columns[name] = np.array(values_of((cell if NUMBER.fullmatch(cell) else "nan" for cell in cells), sign))
            if (overflows := np.isinf(columns[name])).any():
                k = int(overflows.argmax())
                raise InputError(f"row {numbers[k]}, column '{name}': {_fault_of(cells[k])}")
            if grouped := next((cell for cell in cells if sign not in cell and EITHER_WAY.fullmatch(cell)), None):
                columns.remarks += (f"{grouped} in the column {name} was read as {values_of([grouped], sign)[0]:g}",)
        return columns

    def _read_timestamps(self, stamps: list[str]) -> None:
        """Read the time. A time of day is joined to a date in another column, unless the label calls it a duration."""
        columns, numbers, time = self._columns, list(self._rows), self._wanted.time
        is_duration = is_duration_label(columns.labels[time])
        for k, (cells, _) in enumerate(() if is_duration else self._rows.values()):
            if not has_date(stamps[k]) and ":" in stamps[k] and (date := next(filter(has_date, cells), None)):
                stamps[k] = f"{date.removesuffix(' 00:00:00')} {stamps[k]}"
        seconds, origin = elapsed_in_texts(stamps, lambda k: f"row {numbers[k]}, column '{time}'")
        if is_duration and origin and origin.kind is Kind.CLOCK:
            seconds, origin = seconds + origin.seconds_after(MIDNIGHT), None
        columns[time], columns.time_origin, columns.units[time] = seconds, origin, "s"


def _cell(cells: list[str], header: Header, name: str) -> str:
    return cells[place] if (place := header.places.get(name, len(cells))) < len(cells) else ""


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
