"""Opening the table that a path names: a text file, or one sheet of a workbook, as in book.xlsx#Sheet2."""

import itertools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

from lightning_pmsm.errors import InputError, located, shorten, unknown
from lightning_pmsm.files import existing_file, text_lines
from lightning_pmsm.tables.cells import DELIMITERS, Delimiter
from lightning_pmsm.tables.header import HEADER_WITHIN, Header, NoSuchColumnsError, Wanted, first_header
from lightning_pmsm.tables.text import Rows, read_lines
from lightning_pmsm.tables.workbook import Workbook

_WORKBOOKS = (".xlsx", ".xlsm")
_OTHER_SPREADSHEETS = (".xls", ".xlsb", ".ods", ".fods", ".numbers")
_WITH_SHEET = re.compile(r"(.+?\.xls[xm])#(.+)", re.IGNORECASE)


class Address(NamedTuple):
    """A file, and the sheet in it if one is named."""

    file: Path
    sheet: str | None


def address_of(path: Path) -> Address:
    """Split a sheet's name from a path."""
    found = None if path.is_file() else _WITH_SHEET.fullmatch(path.name)
    return Address(path.with_name(found[1]), found[2]) if found else Address(path, None)


@dataclass(frozen=True)
class Sheet:
    """A table whose lines can be gone through any number of times."""

    lines: Callable[[], Iterator[str]]
    delimiters: Sequence[Delimiter] = DELIMITERS

    def header(self, wanted: Wanted) -> Header:
        """Find its first header."""
        return first_header(list(itertools.islice(self.lines(), HEADER_WITHIN)), wanted, self.delimiters)

    def read(self, wanted: Wanted, most_rows: float = math.inf) -> Rows:
        """Read the wanted columns."""
        return read_lines(self.lines(), wanted, self.delimiters, most_rows)


@contextmanager
def opened_sheet(path: Path, wanted: Wanted) -> Iterator[Sheet]:
    """Open a text file, or the sheet of a workbook that is named or that alone has the wanted columns."""
    file, name = address_of(path)
    suffix = existing_file(file).suffix.lower()
    with file.open("rb") as stream:
        start = stream.read(4)
    is_packed = start in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
    if suffix in _OTHER_SPREADSHEETS and (is_packed or suffix != ".xls"):  # instruments write text as .xls
        raise InputError(f"{suffix} files are not read; save the table as .xlsx or .csv")
    if suffix not in _WORKBOOKS and not is_packed:
        yield Sheet(partial(text_lines, file))
        return
    with ExitStack() as stack:
        book = Workbook(file, stack)
        sheets = {title: Sheet(partial(book.lines, title), ("\t",)) for title in book.sheets}
        if name is not None and name not in sheets:
            raise unknown("sheet", name, sheets)
        name = name or _only_fitting(sheets, wanted, file)
        with located(f"sheet '{shorten(name)}'"):
            yield sheets[name]


def _only_fitting(sheets: dict[str, Sheet], wanted: Wanted, file: Path) -> str:
    """Return the name of the one sheet that has the wanted columns."""
    if len(sheets) == 1:
        return next(iter(sheets))
    fitting, faults = [], []
    for name, sheet in sheets.items():
        try:
            sheet.header(wanted)
        except NoSuchColumnsError as error:
            faults.append(f"in '{shorten(name)}', {error}")
            continue
        except InputError:
            pass  # it has the columns and some fault, which reading it will name
        fitting.append(name)
    if not fitting:
        raise InputError(f"no sheet has the columns that are needed: {'; '.join(faults[:4]) or 'there is none'}")
    if len(fitting) > 1:
        raise InputError(
            f"the sheets {shorten(', '.join(map(repr, fitting)), 200)} all fit; name the one that is meant after "
            f"the file, as in {file.name}#{shorten(fitting[0])}"
        )
    return fitting[0]


def read_table(path: Path, wanted: Wanted) -> Rows:
    """Read the wanted columns of a text file or a workbook."""
    with opened_sheet(path, wanted) as sheet:
        return sheet.read(wanted)
