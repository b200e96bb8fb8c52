"""Units: converting tables, and labelling what is drawn and reported."""

from pathlib import Path

import pytest
from helpers import TINY, problem

import lightning_pmsm as pmsm
from lightning_pmsm import InputError
from lightning_pmsm.tables.points import read_points
from lightning_pmsm.tables.units import converted, is_unit

PROBES = {"file": "lab.csv", "columns": {"elapsed": "t", "TC1": "u(x=0.5)", "meter": "u_x(x=0)"}}


def saved(name, text):
    Path(name).write_text(text, encoding="utf-8")
    return Path(name)


@pytest.mark.parametrize(
    ("unit", "wanted", "expected"),
    [
        ("min", "s", 120),
        ("µm", "mm", 0.002),
        ("°C", "K", 275.15),
        ("C", "deg F", 35.6),
        ("kW/m2", "W/m^2", 2000),
        ("W/mK", "mW/(m*K)", 2000),
        ("J/kg K", "kJ/(kg °C)", 0.002),
        ("g cm-3", "kg/m3", 2000),
        ("%", "1", 0.02),
    ],
)
def test_units_as_people_write_them(unit, wanted, expected):
    assert converted(2.0, unit, wanted) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("text", ["top", "probe 1", "m**9**9**9", "(9)^(9)^(9)^9", "m/", "((", "__import__('os')"])
def test_other_text_is_no_unit(text):
    assert not is_unit(text)


def test_columns_are_converted_to_the_units_of_what_they_measure():
    saved("lab.csv", "elapsed (ms),TC1 (K),meter\n100,300.15,1\n200,310.15,2\n")
    saved("wall.csv", "time,wall\nms,°F\n0,32\n500,212\n")
    keys = {"data": PROBES, "definitions": {"wall": {"table": "wall.csv"}}, "boundary": "u = wall"}
    posed = problem(units={"t": "s", "u": "degC", "wall": "degC"}, **keys)
    for again in (posed, posed.replace(name="again"), pmsm.Problem.from_dict(posed.to_dict())):
        assert again.data["TC1"][:, 1:].ravel().tolist() == pytest.approx([0.1, 27, 0.2, 37])
        table = again.to_dict()["definitions"]["wall"]["table"]
        assert table == {"t": [0, 0.5], "wall": pytest.approx([0, 100], abs=1e-12)}
    with pytest.raises(InputError, match=r"wall.csv: column 'wall': it is in °F, but u is in degC.*\{wall: °F\}"):
        problem(units={"t": "s", "u": "degC"}, **keys)


@pytest.mark.parametrize("first", ["t (s),wall\n0,0\n60,1\n", "t,wall\n2024-01-01 06:00,0\n2024-01-01 06:01,1\n"])
def test_tables_that_disagree_are_refused_without_units(first):
    saved("lab.csv", "elapsed (min),TC1,meter\n0.1,1,1\n")
    with pytest.raises(InputError, match=r"lab.csv: column 'elapsed': it is in min, but wall.csv has t in s"):
        problem(data=PROBES, definitions={"wall": {"table": saved("wall.csv", first)}})


def test_a_problem_takes_the_units_of_its_tables_and_says_so():
    saved("lab.csv", "elapsed (min),TC1 (top),meter\n0.1,1,1\n")
    posed = pmsm.Problem.from_dict((first := problem(data=PROBES)).to_dict())
    assert "taken to have t in min" in first.notes()[0] and posed.conventions.units == {"t": "min"}
    assert read_points(saved("p.csv", "x,t (s)\n0.5,30\n"), ("x", "t"), (), posed.conventions).tolist() == [[0.5, 0.5]]


@pytest.mark.parametrize(
    ("units", "message"),
    [
        ({"y": "m"}, "units: unknown name 'y'"),
        ({"x": ["m"]}, "units.x: expected a unit"),
        ({"x": "$\\frac$"}, "units.x: expected a unit"),
        ("m", "units: expected 'name: value'"),
        ({"t": "kg"}, "min cannot be converted to kg"),
        ({"t": "ticks"}, "'ticks' is no known unit"),
    ],
)
def test_bad_units_are_refused(units, message):
    saved("lab.csv", "elapsed (min),TC1,meter\n0.1,1,1\n")
    with pytest.raises(InputError, match=message):
        problem(units=units, data=PROBES)


def test_a_run_labels_its_results_and_converts_later_files(cli):
    units = {"x": "mm", "t": "s", "u": "degC", "middle": "degC"}
    solution = pmsm.solve(problem(units=units, outputs={"middle": "u(x=0.5, t=0.5)"}), run_dir="run", **TINY)
    labels = {label for axes in solution.plot().axes for label in (axes.get_xlabel(), axes.get_ylabel())}
    assert labels == {"x (mm)", "t (s)", "u (degC)", ""} and solution.summary["units"] == units
    metres, plain = saved("m.csv", "x (m),t\n0.0005,0.25\n"), saved("mm.csv", "x,t\n0.5,0.25\n")
    assert cli("predict", "run", metres)[1] == cli("predict", "run", plain)[1] != ""
