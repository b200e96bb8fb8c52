"""Opening the table that a path names: a text file, or one sheet of a workbook, as in book.xlsx#Sheet2."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

from lightning_pmsm.errors import InputError, located, shorten, unknown
from lightning_pmsm.files import existing_file, text_lines
from lightning_pmsm.tables.header import NoSuchColumnsError, Wanted
from lightning_pmsm.tables.text import Rows, Sheet
from lightning_pmsm.tables.workbook import Workbook

_WORKBOOKS = (".xlsx", ".xlsm")
_OTHER_SPREADSHEETS = (".xls", ".xlsb", ".ods", ".fods", ".numbers")
_ZIP_SIGNATURE, _OLD_OFFICE_SIGNATURE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_WITH_SHEET = re.compile(r"(.+?\.xls[xm])#(.+)", re.IGNORECASE)


def split_sheet_name(path: Path) -> tuple[Path, str | None]:
    """Return the file that a path names, and the sheet in it if one is named."""
    found = None if path.is_file() else _WITH_SHEET.fullmatch(path.name)
    return (path.with_name(found[1]), found[2]) if found else (path, None)


@contextmanager
def opened_sheet(path: Path, wanted: Wanted) -> Iterator[Sheet]:
    """Open a text file, or the sheet of a workbook that is named or that alone has the wanted columns."""
    file, name = split_sheet_name(path)
    suffix = existing_file(file).suffix.lower()
    with file.open("rb") as stream:
        start = stream.read(4)
    is_packed = start in (_ZIP_SIGNATURE, _OLD_OFFICE_SIGNATURE)
    if suffix in _OTHER_SPREADSHEETS and (is_packed or suffix != ".xls"):  # instruments write text as .xls
        raise InputError(f"{suffix} files are not read; save the table as .xlsx or .csv")
    if suffix not in _WORKBOOKS and not is_packed:
        yield Sheet(partial(text_lines, file))
        return
    if start == _OLD_OFFICE_SIGNATURE:
        raise InputError("the workbook has a password, or is an old .xls file; save it as a plain .xlsx")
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
