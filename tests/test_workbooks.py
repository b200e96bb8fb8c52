"""Tables in .xlsx files."""

import datetime
import zipfile
from pathlib import Path

import openpyxl
import pytest
from helpers import problem

from lightning_pmsm import InputError
from lightning_pmsm.results.reference import read_reference
from lightning_pmsm.tables import workbook
from lightning_pmsm.tables.points import read_points

TABLE = [["Probes"], [], [None, "x (m)", "Time", "u"], [None, 0.25, 0, 1.5], [None, 1 / 3, "0.5", 2]]
POINTS = [[0.25, 0], [1 / 3, 0.5]]


def save(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save("book.xlsx")


def edit_first_sheet(old, new):
    with zipfile.ZipFile("book.xlsx") as archive:
        members = {name: archive.read(name).decode() for name in archive.namelist()}
    sheet = members["xl/worksheets/sheet1.xml"].replace("<v />", "<v></v>").replace("<v/>", "<v></v>")
    assert old in sheet
    with zipfile.ZipFile("book.xlsx", "w") as archive:
        for name, text in (members | {"xl/worksheets/sheet1.xml": sheet.replace(old, new)}).items():
            archive.writestr(name, text)


def points(name="book.xlsx"):
    return read_points(Path(name), ("x", "t")).tolist()


def test_a_workbook_serves_wherever_a_table_does():
    save(Notes=[["measured by Ada"]], Empty=[], Probes=TABLE)
    assert points() == POINTS
    assert read_reference(Path("book.xlsx"), problem()).values.tolist() == [[1.5], [2]]
    assert problem(data="book.xlsx").data["u"].tolist() == [[0.25, 0, 1.5], [1 / 3, 0.5, 2]]
    save(Steel=[["u", "k"], [0, 1], [1, 3]], Copper=[["u", "k"], [0, 5], [2, 7]])
    assert problem(definitions={"k": {"table": "book.xlsx#Copper"}}).properties["k"].range_of("u") == (0, 2)


def test_one_of_several_sheets_that_fit_must_be_named():
    save(Monday=[["x", "t"], [9, 9]], Tuesday=TABLE)
    with pytest.raises(InputError, match=r"'Monday', 'Tuesday' all fit.*book\.xlsx#Monday"):
        points()
    assert points("book.xlsx#Tuesday") == POINTS
    with pytest.raises(InputError, match="did you mean 'Tuesday'"):
        points("book.xlsx#Tusday")
    save(A=[["x", "y"], [1, 2]], B=[])
    with pytest.raises(InputError, match=r"no sheet has.*in 'A', row 1: the column 't' is missing"):
        points()


def test_date_cells_are_seconds_since_the_first():
    start = datetime.datetime(2024, 1, 2)
    save(Log=[["x", "t"], [0, start], [1, start + datetime.timedelta(days=1, seconds=7)]])
    with pytest.warns(UserWarning, match="seconds since 2024-01-02 00:00:00"):
        assert points() == [[0, 0], [1, 86407]]


@pytest.mark.parametrize("placeholder", ["", "0"])
def test_a_formula_needs_its_saved_value(placeholder):
    save(Log=[["x", "t", "u"], [0.5, 0, 1], [0.5, 0.25, "=C2*3"]])
    edit_first_sheet("<v></v>", f"<v>{placeholder}</v>")
    with pytest.raises(InputError, match=r"sheet 'Log': row 3, column 'u'.*value was not saved"):
        problem(data="book.xlsx")
    edit_first_sheet(f"</f><v>{placeholder}</v>", "</f><v>3</v>")
    assert problem(data="book.xlsx").data["u"][:, 2].tolist() == [1, 3]


@pytest.mark.parametrize(
    ("cell", "message"),
    [("#DIV/0!", "the error #DIV/0!"), (True, "'True' is not"), (datetime.date(2024, 1, 2), "only the time")],
)
def test_a_cell_that_is_no_number_is_refused(cell, message):
    save(Log=[["u", "x", "t"], [1, 0.5, 0], [cell, 0.5, 0.25]])
    with pytest.raises(InputError, match=f"row 3, column 'u'.*{message}"):
        problem(data="book.xlsx")


def test_a_sheet_that_declares_too_few_rows_is_read_whole():
    save(Probes=TABLE)
    edit_first_sheet('ref="A1:D5"', 'ref="A1:D4"')
    assert points() == POINTS


def test_damaged_huge_and_other_files_are_refused(monkeypatch):
    save(Probes=TABLE)
    whole = Path("book.xlsx").read_bytes()
    for name, content, message in [
        ("cut.xlsx", whole[:2000], "damaged"),
        ("locked.xlsx", b"\xd0\xcf\x11\xe0", "password"),
        ("old.xls", b"\xd0\xcf\x11\xe0", "save the table as .xlsx or .csv"),
        ("open.ods", whole, "save the table as .xlsx or .csv"),
    ]:
        Path(name).write_bytes(content)
        with pytest.raises(InputError, match=message):
            points(name)
    edit_first_sheet("</sheetData>", "")
    with pytest.raises(InputError, match="damaged"):
        points()
    monkeypatch.setattr(workbook, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(InputError, match="unpacks to more than the limit"):
        points()
