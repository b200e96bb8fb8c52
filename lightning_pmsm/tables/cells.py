"""Cutting a line of a table into cells, and telling what kind of thing a line or a cell is."""

import csv
import re

from lightning_pmsm.tables.timestamps import is_timestamp

Delimiter = str | None
"""None stands for any run of spaces."""

DELIMITERS: tuple[Delimiter, ...] = ("\t", ";", ",", "|", None)
NUMBER = re.compile(r"[-+]?([0-9]+([.,][0-9]*)?|[.,][0-9]+)([eEdD][-+]?[0-9]+)?")
SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0-9]+[!?])")
_SUMMARY = re.compile(
    r"""((grand|sub|overall|column)[- ]?)?
    (totals?|totale|totaal|sums?|summe|somme|suma|gesamt|σ|∑|means?|averages?|avg|mittelwert|moyenne|promedio|median
     |min|minimum|max|maximum|count|std|std\.?[ _]?dev|stdev|sd|standard\ deviation|variance)
    (\ (of|for|over)\ .*|\ values?|\ all|\ \w{1,3}|\ ?\(.*\))?[.:]?
    |.*\ (sub)?total:?""",
    re.VERBOSE | re.IGNORECASE,
)


def split_cells(line: str, delimiter: Delimiter) -> list[str]:
    """Return a line's cells, without the empty ones at its end."""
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


def is_comment(line: str) -> bool:
    """Say whether a line starts with a comment sign that is not part of an error such as #N/A."""
    text = line.lstrip()
    return text.startswith(("#", "%")) and not SPREADSHEET_ERROR.match(text)


def is_value(cell: str) -> bool:
    """Say whether a cell holds a number or a timestamp."""
    return NUMBER.fullmatch(cell) is not None or is_timestamp(cell)


def are_numbers(cells: list[str]) -> bool:
    """Say whether there are cells, and all hold numbers."""
    return bool(cells) and all(NUMBER.fullmatch(cell) for cell in cells)


def is_summary_label(cell: str) -> bool:
    """Say whether a cell is a word such as Total or Mean, with which people mark a row that sums up others."""
    return _SUMMARY.fullmatch(cell) is not None
