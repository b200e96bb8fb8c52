"""Timestamps in tables, and dates where numbers belong."""

import datetime
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import HEAT, TINY, problem, problem_file

import lightning_pmsm as pmsm
from lightning_pmsm import InputError
from lightning_pmsm.plain_yaml import dump_yaml, read_yaml
from lightning_pmsm.problem.problem import SavedProblem
from lightning_pmsm.problem.sensors import sensors_in
from lightning_pmsm.results.reference import read_reference
from lightning_pmsm.tables.points import read_points
from lightning_pmsm.tables.reading import read_function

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
        (["09:00:00", "25:00:30"], [9 * 3600, 25 * 3600 + 30]),
        (["0 days 00:01:00", "1 day, 0:00:00.25"], [60, DAY + 0.25]),
        (["2024-01-01 24:00", "2024-01-02 00:00:00,000125"], [0, 125e-6]),
        (["2024-01-01 06:00 GMT+1", "2024-01-01 06:00 GMT"], [0, 3600]),
    ],
)
def test_timestamps_are_seconds_since_the_first(stamps, expected):
    assert seconds(*stamps) == expected


def test_a_date_may_have_a_column_of_its_own():
    assert seconds("2024-01-01;23:00", "2024-01-03;01:00", header="Date;Time") == [0, DAY + 7200]
    assert seconds("2024-01-01", "2024-01-02", header="Date") == [0, DAY]


@pytest.mark.parametrize(
    ("stamps", "message"),
    [
        (["01/02/2024", "01/03/2024"], "row 2.*the day or the month first"),
        (["13/01/2024", "01/13/2024"], "row 3.*another order"),
        (["13/01/24", "14/01/24"], "year of four digits"),
        (["2024-01-01 00:00Z", "2024-01-01 01:00"], "row 3.*is not a date with a time zone"),
        (["2024-01-01 00:00 CST"], "write the offset"),
        (["2024-02-30"], "no date of the calendar"),
        (["1 Mayhem 2024"], "no date of the calendar"),
        (["2024-01-01 00:00 +99"], "no time zone has"),
        (["12:30", "12:45"], "hours and minutes, or minutes and seconds"),
        (["23:30:00", "00:30:00"], "row 3.*next day"),
        (["2024-01-01", "60"], "row 3.*'60' is no timestamp"),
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
        with pytest.warns(UserWarning, match="count from 2024-01-01 06:00:00, which is t = 0"):
            assert read().tolist() == [[0.1, 0], [0.2, 0.5]]


def test_the_tables_of_a_problem_count_from_one_instant(cli):
    Path("wall.csv").write_text("time,T\n2024-01-01 06:00,0\n2024-01-01 07:00,1\n")
    Path("probe.csv").write_text("x,time,u\n0.5,2024-01-01 06:10,1\n")
    keys = {"definitions": {"wall": {"table": "wall.csv"}}, "data": "probe.csv", "boundary": "u = wall"}
    keys |= {"time": [0, 3600], "exact": None, "time_step": None}
    fit = problem(**keys)
    assert fit.data["u"].tolist() == fit.replace(name="again").data["u"].tolist() == [[0.5, 600, 1]]
    assert cli("check", problem_file(**keys))[1].count("count from 2024-01-01 06:00:00") == 2
    Path("probe.csv").write_text("x,time,u\n0.5,2024-01-01 06:10Z,1\n")
    with pytest.raises(InputError, match="cannot be compared"):
        problem(**keys)


LOGGED = {"domain": None, "boundary": None, "exact": None, "time_step": None, "time": [0, 14400], "fields": ["T"]}
LOGGED |= {"equations": "3600*T_t = air - T", "initial": "T = 0", "definitions": {"air": {"table": "air.csv"}}}


def saved(name, header, *rows):
    Path(name).write_text("\n".join([header, *map(str, rows)]))
    return Path(name)


def logged(**keys):
    saved("air.csv", "timestamp,air", *(f"2024-03-15 {6 + k:02}:00:00,{10 * k}" for k in range(5)))
    return problem(**LOGGED | keys)


def times_in(posed, header, *rows):
    return read_points(saved("points.csv", header, *rows), ["t"], (), posed.conventions)[:, 0].tolist()


def test_later_files_count_from_the_origin_that_a_run_keeps(cli):
    pmsm.solve(logged(), run_dir="run", **TINY)
    Path("air.csv").unlink()
    saved("stamps.csv", "timestamp,T", "2024-03-15 09:00:00,20.5", "2024-03-15 10:00:00,30.2")
    saved("seconds.csv", "t,T", "10800,20.5", "14400,30.2")
    for command in (["predict", "run"], ["evaluate", "run", "--reference"]):
        assert cli(*command, "stamps.csv")[:2] == (0, cli(*command, "seconds.csv")[1])
    assert sensors_in(pmsm.load("run").problem, "stamps.csv")["T"].places["t"].tolist() == [10800, 14400]
    longer = pmsm.resume("run", until=14500, run_dir="longer")
    assert times_in(longer.problem, "time", "2024-03-15 06:01") == [60]


def test_a_run_that_did_not_keep_its_origin_says_so(cli):
    pmsm.solve(logged(), run_dir="run", **TINY)
    checkpoint, config = torch.load("run/checkpoints/last.ckpt"), read_yaml("run/config.yaml")
    for older, stored in ((checkpoint, checkpoint["solution"]["problem"]), (config, config["problem"])):
        del stored["time_origin"], stored["units"]
        older["format_version"] = 3
    torch.save(checkpoint, "run/checkpoints/last.ckpt")
    Path("run/config.yaml").write_text(dump_yaml(config))
    pmsm.resume("run", until=14500, run_dir="longer")
    for run in ("run", "longer"):
        code, _, error = cli("predict", run, saved("stamps.csv", "time", "2024-03-15 09:00"))
        assert code == 2 and "older release, which did not keep the instant that is t = 0" in error
        assert cli("predict", run, saved("seconds.csv", "t", 60))[0] == 0


def test_the_origin_may_be_given():
    for origin in ("2024-03-15 07:00", datetime.datetime(2024, 3, 15, 7)):
        posed = logged(time_origin=origin, time=[0, 7200])
        assert posed.to_dict()["definitions"]["air"]["table"]["t"][0] == -3600
        assert times_in(posed, "time", "2024-03-15 07:30") == [1800]
    with pytest.raises(InputError, match="time_origin: 'noon' is no timestamp"):
        logged(time_origin="noon")


def test_timestamps_become_the_unit_of_time():
    posed = logged(units={"t": "h"}, time=[0, 4])
    assert times_in(posed, "time", "2024-03-15 07:30") == times_in(posed, "t (min)", 90) == [1.5]
    assert posed.replace(name="again").to_dict()["definitions"] == posed.to_dict()["definitions"]
    durations = problem(units={"t": "min"}, data={"x": [0.5], "t": np.array([6], "m8[s]"), "u": [1]})
    assert durations.data["u"][0, 1] == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("header", "rows", "expected"),
    [
        ("elapsed", ["02:00:00", "03:00:00"], [7200, 10800]),
        ("time", ["00:01:00", "00:08:00"], [60, 480]),
        ("timestamp", ["45366.2569444444", "45366.375"], [600, 10800]),
        ("time", ["45366.2569444444", "45366.375"], [600, 10800]),
        ("time (s)", ["45366.25"], [45366.25]),
        ("t", ["43200.5", "43201"], [43200.5, 43201]),
    ],
)
def test_durations_keep_their_start_and_serial_numbers_are_dates(header, rows, expected):
    assert times_in(logged(), header, *rows) == expected


def test_a_clock_is_told_from_a_stopwatch_or_refused():
    with pytest.warns(UserWarning, match="count from 09:00:00"):
        assert times_in(problem(), "time", "09:00:00", "09:00:00.5") == [0, 0.5]
    day = problem(time=[0, DAY], time_step=None)
    assert times_in(day.replace(time_origin="06:00:00"), "time", "09:00:00") == [10800]
    with pytest.warns(UserWarning, match="count from 2024-03-15 06:00:00"):
        assert times_in(day, "datetime", 45366.25, 45366.5) == [0, 21600]
    for header, rows, message in [
        ("time", ["09:00:00", "10:00:00"], "a stopwatch's or a clock's"),
        ("time", [45366.25, 45366.5], "seconds or a spreadsheet's serial numbers"),
        ("Date", [20240101, 20240102], "'date' holds a number"),
    ]:
        with pytest.raises(InputError, match=message):
            times_in(day, header, *rows)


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
