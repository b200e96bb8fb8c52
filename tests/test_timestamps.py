"""Timestamps in tables, and dates where numbers belong."""

import datetime
from pathlib import Path

import numpy as np
import pytest
from helpers import HEAT, problem, problem_file

from lightning_pmsm import InputError
from lightning_pmsm.problem.problem import SavedProblem
from lightning_pmsm.results.reference import read_reference
from lightning_pmsm.tables.columns import read_function
from lightning_pmsm.tables.points import read_points

DAY = 86400


def seconds(*stamps, header="time"):
    Path("log.csv").write_text(f"{header};T\n" + "".join(f"{stamp};1\n" for stamp in stamps))
    return read_function(Path("log.csv"), ("x", "t"), ("u",), "wall")["t"].tolist()


@pytest.mark.parametrize(
    ("stamps", "expected"),
    [
        (["2024-02-28", "2024-03-01"], [0, 2 * DAY]),
        (["2024-01-01T06:00", "2024-01-01 06:00:01.5"], [0, 1.5]),
        (["2024/01/02 00:00", "2024/01/01 23:00"], [3600, 0]),
        (["2024-03-31T01:30+01:00", "2024-03-31T03:30+02:00", "2024-03-31T02:30Z"], [0, 3600, 7200]),
        (["2024-01-01 00:00 -0330", "2024-01-01 04:00 UTC"], [0, 1800]),
        (["01/02/2024", "13/02/2024"], [0, 12 * DAY]),
        (["01/02/2024 11:00 PM", "01/13/2024 12:00 AM"], [0, 10 * DAY + 3600]),
        (["01.02.2024", "02.02.2024"], [0, DAY]),
        (["31-Jan-2024", "February 1, 2024"], [0, DAY]),
        (["09:00:00", "25:00:30"], [0, 16 * 3600 + 30]),
    ],
)
def test_timestamps_are_seconds_since_the_first(stamps, expected):
    assert seconds(*stamps) == expected


def test_a_date_may_have_a_column_of_its_own():
    assert seconds("2024-01-01;23:00", "2024-01-03;01:00", header="Date;Time") == [0, DAY + 7200]
    assert seconds("2024-01-01", "2024-01-02", header="Date") == [0, DAY]
    with pytest.raises(InputError, match="'date' holds a number"):
        seconds(20240101, 20240102, header="Date")


@pytest.mark.parametrize(
    ("stamps", "message"),
    [
        (["01/02/2024", "01/03/2024"], "row 2.*the day or the month first"),
        (["13/01/2024", "01/13/2024"], "row 3.*another order"),
        (["13/01/24", "14/01/24"], "year of four digits"),
        (["2024-01-01 00:00Z", "2024-01-01 01:00"], "row 3.*without a time zone"),
        (["2024-01-01 00:00 CST"], "write the offset"),
        (["2024-02-30"], "no date of the calendar"),
        (["12:30", "12:45"], "hours and minutes, or minutes and seconds"),
        (["23:30:00", "00:30:00"], "row 3.*next day"),
        (["2024-01-01", "60"], "row 2 has a timestamp, but row 3 has a number"),
    ],
)
def test_timestamps_in_doubt_are_refused(stamps, message):
    with pytest.raises(InputError, match=message):
        seconds(*stamps)


STAMPS = np.array(["2024-01-01T06:00:00", "2024-01-01T06:00:00.5"], dtype="datetime64[ns]")


@pytest.mark.parametrize("times", [STAMPS, STAMPS - STAMPS[0], STAMPS.astype("datetime64[us]").tolist()])
def test_arrays_of_times_from_python(times):
    fit = problem(data={"x": [0.5, 0.5], "t": times, "u": [1, 2]})
    assert fit.data["u"][:, 1].tolist() == [0, 0.5]


def test_points_and_references_say_how_their_timestamps_were_read():
    np.savez("a.npz", x=[0.1, 0.2], time=STAMPS, u=[1, 2])
    Path("a.csv").write_text(f"x,when,u\n0.1,{STAMPS[0]},1\n0.2,{STAMPS[1]},2\n")
    for read in (
        lambda: read_points(Path("a.npz"), ("x", "t")),
        lambda: read_reference(Path("a.npz"), problem()).points,
        lambda: read_reference(Path("a.csv"), problem(), {"t": "when"}).points,
    ):
        with pytest.warns(UserWarning, match="seconds since 2024-01-01 06:00:00, which is t = 0"):
            assert read().tolist() == [[0.1, 0], [0.2, 0.5]]


def test_the_tables_of_a_problem_count_from_one_instant(cli):
    Path("wall.csv").write_text("time,T\n2024-01-01 06:00,0\n2024-01-01 07:00,1\n")
    Path("probe.csv").write_text("x,time,u\n0.5,2024-01-01 06:10,1\n")
    keys = {"definitions": {"wall": {"table": "wall.csv"}}, "data": "probe.csv", "boundary": "u = wall"}
    keys |= {"time": [0, 3600], "exact": None, "time_step": None}
    fit = problem(**keys)
    assert fit.data["u"].tolist() == fit.replace(name="again").data["u"].tolist() == [[0.5, 600, 1]]
    assert cli("check", problem_file(**keys))[1].count("seconds since 2024-01-01 06:00:00") == 2
    Path("probe.csv").write_text("x,time,u\n0.5,2024-01-01 06:10Z,1\n")
    with pytest.raises(InputError, match="cannot be compared"):
        problem(**keys)


@pytest.mark.parametrize(
    "keys",
    [
        {"time": ["2024-03-15", "2024-01-01"]},
        {"time": [0, "2024-3-15"]},
        {"time": [0, "12:30"]},
        {"time": [0, "2024-01-01T06:00"]},
        {"time": [0, "15 Mar 2024"]},
        {"time": ["2024-03", "2024-01"]},
        {"time": ["1/2/24", "3/4/24"]},
        {"time": [20240101, 20240315]},
        {"time": [0, datetime.date(2024, 3, 15)]},
        {"domain": {"x": [0, "01/02/2024"]}},
        {"parameters": {"start": "3/15/2024"}},
        {"parameters": {"start": "15.03.2024"}},
        {"time_step": "01/02/24"},
        {"boundary": "u = (t > 2024-01-15)"},
    ],
    ids=str,
)
def test_a_date_is_not_read_as_arithmetic(keys):
    with pytest.raises(InputError, match="looks like a date or a time of day"):
        problem(**keys)


def test_arithmetic_that_is_no_date_stays():
    formulas = {"a": "1/24/3600", "b": "2024 - 1 - 1", "c": "1/2/10", "d": "3*1/4/2000", "e": "1e-3-1-2000"}
    assert list(problem(parameters=formulas).parameters.values()) == pytest.approx(
        [1 / 86400, 2022, 0.05, 3 / 8000, -2000.999]
    )


def test_a_saved_problem_with_a_date_still_opens():
    keys = {"time": ["2024-03-15", "2024-01-01"], "initial": None, "terminal": "u = 0", "exact": None}
    assert SavedProblem.from_dict(HEAT | keys).forward.time == (-2022, -2006)
