"""Opening the table that a path names: a text file, or one sheet of a workbook, as in book.xlsx#Sheet2."""

import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lightning_pmsm.errors import InputError, located, shorten, unknown
from lightning_pmsm.files import existing_file, read_text
from lightning_pmsm.tables.columns import Wanted
from lightning_pmsm.tables.header import NoSuchColumnsError
from lightning_pmsm.tables.rows import Sheet
from lightning_pmsm.tables.workbook import Workbook

_OTHER_SPREADSHEETS = (".xlsb", ".ods", ".fods", ".numbers")
_WITH_SHEET = re.compile(r"(.+?\.xls[xm])#(.+)", re.IGNORECASE)


def split_sheet_name(path: Path) -> tuple[Path, str | None]:
    """Return the file that a path names, and the sheet in it if one is named."""
    found = None if path.is_file() else _WITH_SHEET.fullmatch(path.name)
    return (path.with_name(found[1]), found[2]) if found else (path, None)


@contextmanager
def opened_sheet(path: Path, wanted: Wanted) -> Iterator[Sheet]:
    """Open a text file, or the sheet of a workbook that is named or that alone has the wanted columns."""
    file, name = split_sheet_name(path)
    if (suffix := existing_file(file).suffix.lower()) in _OTHER_SPREADSHEETS:
        raise InputError(f"{suffix} files are not read; save the table as .xlsx or .csv")
    if suffix not in (".xlsx", ".xlsm") and not zipfile.is_zipfile(file):  # Instruments write text as .xls.
        yield Sheet(read_text(file, "save the table as .xlsx or .csv").split("\n"))
        return
    book = Workbook(file)
    if name is not None and name not in book.visible:
        raise unknown("sheet", name, book.visible)
    name, sheet = (name, book.sheet(name)) if name else _only_fitting(book, wanted, file)
    with located(f"sheet '{shorten(name)}'"):
        yield sheet


def _only_fitting(book: Workbook, wanted: Wanted, file: Path) -> tuple[str, Sheet]:
    """Return the one visible sheet that has the wanted columns, with its name."""
    fitting, faults = {name: book.sheet(name) for name in book.visible}, []
    for name, sheet in list(fitting.items()) if len(fitting) > 1 else ():
        try:
            sheet.header(wanted)
        except NoSuchColumnsError as error:
            faults.append(f"in '{shorten(name)}', {error}")
            del fitting[name]
        except InputError:
            pass  # it has the columns and some fault, which reading it will name
    if not fitting:
        raise InputError(f"no sheet has the columns that are needed: {'; '.join(faults[:4]) or 'there is none'}")
    if len(shown := [name for name in fitting if book.visible[name]]) == 1:
        return shown[0], fitting[shown[0]]
    names = shorten(", ".join(map(repr, shown or fitting)), 200)
    cause = f"the sheets {names} all fit" if shown else f"only a hidden sheet fits, {names}"
    raise InputError(
        f"{cause}; name the one that is meant after the file, as in {file.name}#{shorten(next(iter(shown or fitting)))}"
    )
