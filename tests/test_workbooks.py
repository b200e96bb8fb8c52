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
    with pytest.warns(UserWarning, match="count from 2024-01-02 00:00:00"):
        assert points() == [[0, 0], [1, 86407]]


def edited(change):
    book = openpyxl.load_workbook("book.xlsx")
    change(book)
    book.save("book.xlsx")


@pytest.mark.parametrize("form", ["[h]:mm:ss", "mm:ss.000"])
def test_durations_keep_their_start_and_their_microseconds(form):
    save(Log=[["x", "t"], [1.125, 7200.000125 / 86400], [200, 90000 / 86400]])
    edited(lambda book: [setattr(book["Log"][cell], "number_format", form) for cell in ("B2", "B3")])
    assert points() == [[1.125, 7200.000125], [200, 90000]]


def test_dates_keep_what_is_less_than_a_millisecond():
    save(Log=[["x", "t"], [0, 45366.25], [1, 45366.25 + 0.00025 / 86400]])
    edited(lambda book: [setattr(book["Log"][cell], "number_format", "yyyy-mm-dd hh:mm:ss") for cell in ("B2", "B3")])
    with pytest.warns(UserWarning, match="count from 2024-03-15 06:00:00,"):
        assert points() == [[0, 0], [1, 0.00025]]


def test_a_merged_cell_holds_in_all_its_rows():
    save(Log=[[datetime.date(2024, 1, 2)], ["x", "t", "u"], [0.5, 0, 1], [None, 0.25], [0.75, 0.25, 3]])
    edited(lambda book: [book["Log"].merge_cells(area) for area in ("A1:C1", "A3:A4", "C3:C4")])
    assert problem(data="book.xlsx").data["u"].tolist() == [[0.5, 0, 1], [0.5, 0.25, 1], [0.75, 0.25, 3]]
    edit_first_sheet("A3:A4", "E1:XFD1048576")
    with pytest.raises(InputError, match="cells are merged"):
        points()


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_what_is_hidden_is_not_read_without_a_word(state):
    save(Shown=TABLE, Old=[["x", "t"], [9, 9]])
    edited(lambda book: setattr(book["Old"], "sheet_state", state))
    edited(lambda book: setattr(book["Shown"].row_dimensions[1], "hidden", True))
    assert points() == POINTS and points("book.xlsx#Old") == [[9, 9]]
    edited(lambda book: setattr(book["Shown"].row_dimensions[5], "hidden", True))
    with pytest.raises(InputError, match="row 5 is hidden or filtered out"):
        points()
    edited(lambda book: book["Shown"].delete_rows(3))
    with pytest.raises(InputError, match="only a hidden sheet fits, 'Old'"):
        points()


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
