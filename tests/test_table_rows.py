"""No row of a table is dropped or misread without a word."""

from pathlib import Path

import numpy as np
import pytest
from helpers import problem

from lightning_pmsm import InputError
from lightning_pmsm.tables.points import read_points
from lightning_pmsm.tables.reading import read_function, read_measurements

ROWS = [[0.2, 0.1, 5.0], [0.4, 0.3, 6.0], [0.6, 0.2, 8.0]]
FIRST = "probe,x,t,u\nA,0.2,0.1,5\nA,0.4,0.3,6\n"


def saved(text):
    Path("table.csv").write_text(text, encoding="utf-8")
    return Path("table.csv")


def measured(text, fields=("u",)):
    return np.stack(list(read_measurements(saved(text), ("x", "t"), fields).values()), 1)


@pytest.mark.parametrize(
    "text",
    [
        FIRST + "probe,x,t,u\nB,0.6,0.2,8\n",
        FIRST + "\nU,Time,x,probe\n8,0.2,0.6,B\n",
        FIRST + "t;u;x\n0.2;8;0.6\n",
        FIRST + "# t,x,u\n0.2,0.6,8\n",
        "x,t,u\nm,s,K\n0.2,0.1,5\n0.4,0.3,6\nt,x,u\ns,m,K\n0.2,0.6,8\n",
        "# x t u\n0.2 0.1 5\n0.4 0.3 6\n# t x u\n0.2 0.6 8\n",
        "probe,x,t,u\n#1,0.2,0.1,5\n#2,0.4,0.3,6\nprobe,x,t,u\n%3,0.6,0.2,8\n",
        "x,t,u\n0.2,0.1,5\n#0.3,0.1,7\n0.4,0.3,6\n% 0.3,0.1,7\n# x and t were reset here\n0.6,0.2,8\n",
        FIRST + "# probe A failed, so B follows\nB,0.6,0.2,8\n",
        "kind,x,t,u\nmean,0.2,0.1,5\nmean,0.4,0.3,6\nmean,0.6,0.2,8\n",
        "Operator,Ada\nStarted,2024-03-15 06:00\n" + FIRST + "total pressure,0.6,0.2,8\n",
        "x,t,u\n-,-,-\n0.2,0.1,5\n0.4,0.3,6\n0.6,0.2,8\n",
        "x,t,u\n-,,-\n0.2,0.1,5\n0.4,0.3,6\n0.6,0.2,8\n",
    ],
    ids=range(13),
)
def test_every_row_is_read(text):
    assert measured(text).tolist() == ROWS


def test_a_header_may_come_again_anywhere():
    rows = measured("x,t,u\n" + "1,2,3\n" * 251 + "u,x,t\nK,m,s\n" + "3,1,2\n" * 30)
    assert rows.tolist() == [[1, 2, 3]] * 281


def test_blocks_may_measure_different_fields():
    rows = measured("x,t,u\n1,2,3\nx,t,v\n4,5,6\n", ("u", "v"))
    np.testing.assert_array_equal(rows, [[1, 2, 3, np.nan], [4, 5, np.nan, 6]])


def test_a_first_row_of_ones_is_no_row_of_units():
    assert measured("probe,x,t,u\nA,1,1,1\nB,2,1,3\n").tolist() == [[1, 1, 1], [2, 1, 3]]


def test_a_single_column_keeps_its_first_block():
    assert read_points(saved("t\n1\n2\nt\n3\n"), ["t"]).tolist() == [[1], [2], [3]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (FIRST + "probe,x,t,temp\nB,0.6,0.2,8\n", "rows 1 and 4 differ: only one has the column 'u'"),
        (FIRST + "probe,pos,t,u\nB,0.6,0.2,8\n", "row 4: the column 'x' is missing"),
        (FIRST + "name,a,b,c\nB,0.6,0.2,8\n", "row 4, column 'x'.*a header must name x, t, u"),
        ("name,a,b,c\nB,0.6,0.2,8\n" + FIRST, "row 2 holds values, but stands above the header in row 3"),
        ("B,0.6,0.2,8\n" + FIRST, "row 1 holds values"),
        ("0.6,0.2,8\nt,x,u\n1,2,3\n", "row 2 is a header, but the rows above it have none"),
        ("x (m),t,u\n1,2,3\nx,t,u\nmm,s,K\n1,2,3\n", "row 3: the column 'x' is in mm from here on, but in m above"),
        (FIRST + "#3,0.6,0.2,8\n", "row 4 starts with '#' but is a full row"),
        ("probe x t u\n%1 0.6 0.2 8\nA 1 2 3\n", "row 2 starts with '%'"),
        (FIRST + "Total,0.6,0.4,11\n", "row 4 is marked 'Total'"),
        (FIRST + "Mean of A:,0.3,0.2,5.5\nB,0.6,0.2,8\n", "row 4 is marked 'Mean of A:'"),
        ("x,t,u,note\n1,2,3\n1,2,3,avg.\n", "row 3 is marked 'avg.'"),
        ("x,t,u\n1,2,3\nSum,,3\n", "row 3.*'Sum' marks a row that sums up others"),
        ("x,t,u\n" + "1,2,3\n2,1,4\n" * 3 + "9,9,21\n", "the last row is the sum"),
        ("x,t,u\n" + "1,2,3\n2,1,4\n" * 3 + "1.5,1.5,3.5\n", "the last row is the mean"),
        ("x,time,t,u\n1,2,3,4\n", "both 'time' and 't' could be the time"),
        ("x time t\n1 2 3\n", "both 'time' and 't' could be the time"),
    ],
)
def test_a_row_in_doubt_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        measured(text)


def test_a_label_that_spells_two_names_is_refused():
    with pytest.raises(InputError, match="'ca' could be Ca or CA"):
        measured("x,t,ca\n1,2,3\n", ("Ca", "CA"))
    with pytest.raises(InputError, match="both 'Time' and 't' could be the time"):
        read_function({"Time": [0, 1], "t": [5, 6]}, ("x", "t"), ("u",), "wall")


def test_a_unit_of_temperature_tells_a_column_from_the_time():
    logged = read_function(saved("time,t (°C)\n0,5\n1,6\n"), ("x", "t"), ("u",), "wall")
    assert {name: column.tolist() for name, column in logged.items()} == {"t": [0, 1], "wall": [5, 6]}
    assert list(read_function(saved("t [K],k\n0,5\n1,6\n"), ("x", "t"), ("T",), "k")) == ["T", "k"]


def test_a_field_is_not_taken_for_the_time():
    with pytest.raises(InputError, match="the column 't' is missing"):
        read_points(saved("x,T\n0.5,300\n"), ("x", "t"), ("T",))
    assert read_points(saved("x,T,t\n0.5,300,2\n"), ("x", "t"), ("T",)).tolist() == [[0.5, 2]]
    assert read_points(saved("X,T\n0.5,2\n"), ("x", "t"), ("T",)).tolist() == [[0.5, 2]]
    assert list(read_function(saved("X,T\n0,5\n1,6\n"), ("x", "t"), ("T",), "start")) == ["x", "start"]
    with pytest.raises(InputError, match="T could be the time or the field"):
        read_function(saved("X,T,Q\n0,5,1\n1,6,2\n"), ("x", "t"), ("T",), "q")


def test_a_small_t_is_refused_where_it_may_be_the_temperature():
    def posed(header, equation):
        keys = {"fields": ["T"], "initial": "T = 0", "boundary": "T = 0", "exact": None, "equations": equation}
        return problem(definitions={"k": {"table": saved(f"{header}\n0,5\n1,4\n")}}, **keys)

    for equation in ("T_t = (k*T_x)_x", "k*T_t = T_xx"):
        with pytest.raises(InputError, match="the column t could be the time or the field T"):
            posed("t,k", equation)
        assert not posed("time,k", equation).properties and posed("T,k", equation).properties
    assert not posed("t,k", "T_t + k*T_x = T_xx + k").properties


def test_the_user_is_told_when_a_capital_t_is_read_as_the_time():
    (note,) = problem(definitions={"k": {"table": {"T": [0, 1], "k": [1, 2]}}}).notes()
    assert "the column T was read as the time; if it is a field, name it u" in note
