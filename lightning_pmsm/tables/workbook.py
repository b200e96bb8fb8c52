"""Reading the sheets of an .xlsx workbook as lines of cells between tabs. No formula or macro is run."""

import datetime
import io
import math
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning_pmsm.errors import InputError, shorten
from lightning_pmsm.tables.header import is_value
from lightning_pmsm.tables.numbers import EITHER_WAY
from lightning_pmsm.tables.rows import Sheet

MAX_UNPACKED_BYTES = 256 * 2**20
MAX_CELLS = 20_000_000
"""A sheet may have this many cells, counting the empty ones before the last of each row. A tenth may be merged."""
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
            f"the file is damaged, has a password, or is no .xlsx workbook ({shorten(error)}); save it again as a "
            "plain .xlsx or .csv"
        ) from None


class Workbook:
    """A workbook, opened twice: whole for its layout and formulas, and without styles for the values that were saved.

    With styles, openpyxl would round each time to milliseconds.
    """

    def __init__(self, path: Path) -> None:
        import openpyxl

        unstyled, merged, self._never_calculated = io.BytesIO(), 0, False
        with _damage_reported(), zipfile.ZipFile(path) as archive, path.open("rb") as stream:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise InputError(
                    f"the file unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 20} MiB; save the sheet as .csv"
                )
            with zipfile.ZipFile(unstyled, "w") as copy:
                for name in set(archive.namelist()) - {"xl/styles.xml"}:
                    copy.writestr(name, content := archive.read(name))
                    merged += _merged_cells(content)
                    # Some programs write 0 as the value of every formula, and ask for it to be calculated on opening.
                    self._never_calculated |= re.search(rb'fullCalcOnLoad="(1|true)"', content) is not None
            if merged > MAX_CELLS // 10:
                raise InputError(f"more than the limit of {MAX_CELLS // 10:,} cells are merged; save the table as .csv")
            self._book = openpyxl.load_workbook(stream, keep_links=False)
            self._saved = openpyxl.load_workbook(unstyled, read_only=True, data_only=True, keep_links=False)
        self.visible = {sheet.title: sheet.sheet_state == "visible" for sheet in self._book.worksheets}
        """Whether each sheet is shown, by its name."""

    def sheet(self, name: str) -> Sheet:
        """Return a sheet, with the value of a merged cell in each row that it spans."""
        layout, saved, count = self._book[name], self._saved[name], 0
        saved.reset_dimensions()  # the size that a sheet declares may be wrong, and would cut its rows short
        rows: list[list[str]] = []
        with _damage_reported():
            for r, row in enumerate(saved.iter_rows(), 1):
                if (count := count + len(row)) > MAX_CELLS or r > _MAX_SHEET_ROWS:
                    raise InputError(f"the sheet spans more than the limit of {MAX_CELLS:,} cells; save it as .csv")
                rows.append(
                    [self._text(layout.cell(r, cell.column), cell) if hasattr(cell, "column") else "" for cell in row]
                )
        for area in layout.merged_cells.ranges:
            spanned, first = rows[area.min_row - 1 : area.max_row], area.min_col - 1
            if spanned and first < len(top := spanned[0]) and is_value(top[first]):
                width = area.size["columns"] if sum(map(bool, top)) > 1 else 1  # A date may be a title.
                for row in spanned:
                    row += [""] * (first - len(row))
                    row[first : first + width] = [top[first]] * width
        hidden = [number for number, row in layout.row_dimensions.items() if row.hidden]
        return Sheet(["\t".join(row) for row in rows], ("\t",), hidden)

    def _text(self, cell: Any, saved: Any) -> str:
        """Write a cell as a CSV file would have it. A formula that has no value stays a formula."""
        value = saved.value
        if cell.data_type == "f" and (
            (value is None and saved.data_type != "str") or (self._never_calculated and value == 0)
        ):
            value = cell.value if isinstance(cell.value, str) else "=..."
        if value is None or isinstance(value, str):
            return " ".join((value or "").replace('"', "'").split())
        if saved.data_type == "n" and (time := self._time(value, cell.number_format)):
            return time
        return f"{value}0" if EITHER_WAY.fullmatch(str(value)) else str(value)

    def _time(self, days: float, form: str) -> str:
        """Write a number that is formatted as a date, a time of day or a duration; else nothing."""
        from openpyxl.styles.numbers import is_date_format, is_timedelta_format

        if form == "General" or not is_date_format(form) or not 0 <= days < 2.9e6:
            return ""
        span = datetime.timedelta(seconds=float(f"{days * 86400:.15g}"))  # A spreadsheet keeps 15 digits.
        shown = re.sub(r'\[.*?\]|".*?"', "", form).lower()
        if is_timedelta_format(form) or ("s" in shown and not re.search("[hdy]", shown)):
            return f"{span.days} days {span - datetime.timedelta(span.days)}"
        return str(span) if days < 1 else str(self._book.epoch + span)


def _merged_cells(xml: bytes) -> int:
    """Count the cells that a part of the file merges, for each of which openpyxl would make an object."""
    from openpyxl.worksheet.cell_range import CellRange

    areas = re.findall(rb"""mergeCell\s+ref=["']([^"']+)""", xml)
    return sum(math.prod(CellRange(area.decode()).size.values()) for area in areas)
