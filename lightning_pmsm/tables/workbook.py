"""Reading the sheets of an .xlsx workbook as lines of cells between tabs. No formula or macro is run."""

import datetime
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

from lightning_pmsm.errors import InputError, shorten

MAX_UNPACKED_BYTES = 256 * 2**20
MAX_CELLS = 20_000_000
"""A sheet may have this many cells, counting the empty ones before the last of each row."""
_MAX_SHEET_ROWS = 2**20
"""The .xlsx format allows no more rows than this."""


@contextmanager
def _damage_reported() -> Iterator[None]:
    """Turn whatever openpyxl raises into a message. Its warnings are about styles and the like, which are not read."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"the file is damaged or is no .xlsx workbook ({shorten(error)}); save it again as .xlsx or .csv"
        ) from None


class Workbook:
    """An open workbook. Its files are closed along with `stack`."""

    def __init__(self, path: Path, stack: ExitStack) -> None:
        self._path, self._stack = path, stack
        with _damage_reported(), zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise InputError(
                    f"the file unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 20} MiB; save the sheet as .csv"
                )
            settings = archive.read("xl/workbook.xml") if "xl/workbook.xml" in archive.namelist() else b""
            self._never_calculated = re.search(rb'fullCalcOnLoad="(1|true)"', settings) is not None
            """Some programs write 0 as the value of every formula, and ask for it to be calculated on opening."""
            self._formulas = self._load(data_only=False)
            self.sheets: list[str] = [sheet.title for sheet in self._formulas.worksheets]

    def _load(self, data_only: bool) -> Any:
        import openpyxl

        stream = self._stack.enter_context(self._path.open("rb"))
        return openpyxl.load_workbook(stream, read_only=True, data_only=data_only, keep_links=False)

    @cached_property
    def _values(self) -> Any:
        """The same workbook with the saved value of each formula in its place. openpyxl gives one or the other."""
        return self._load(data_only=True)

    def lines(self, sheet: str) -> Iterator[str]:
        """Yield a line for each row of a sheet, from its first on."""
        rows = self._texts(sheet)
        while True:
            with _damage_reported():
                batch = list(itertools.islice(rows, 200))
            if not batch:
                return
            yield from batch

    def _texts(self, sheet: str) -> Iterator[str]:
        saved_rows, cells = None, 0
        for k, row in enumerate(_rows_of(self._formulas[sheet])):
            cells += len(row)
            if cells > MAX_CELLS or k >= _MAX_SHEET_ROWS:
                raise InputError(f"the sheet spans more than the limit of {MAX_CELLS:,} cells; save the table as .csv")
            if saved_rows is None and any(cell.data_type == "f" for cell in row):
                saved_rows = itertools.islice(_rows_of(self._values[sheet]), k, None)
            saved = row if saved_rows is None else next(saved_rows)
            yield "\t".join(map(self._text, row, saved))

    def _text(self, cell: Any, saved: Any) -> str:
        """Write a cell as a CSV file would have it. A formula that has no value stays a formula."""
        if cell.data_type == "f":
            lacking = saved.value is None and saved.data_type != "str"
            if lacking or (self._never_calculated and saved.value == 0):
                return _as_text(cell.value if isinstance(cell.value, str) else "=...")
        return _as_text(saved.value)


def _rows_of(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # the size that a sheet declares may be wrong, and would cut its rows short
    return iter(sheet.iter_rows())


def _as_text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, str):
        return " ".join(value.replace('"', "'").split())
    return str(value)
