"""Tables as definitions."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import HEAT, SMALL, TINY, points_in, problem, problem_file

import lightning_pmsm as pmsm
from lightning_pmsm.tables.interpolation import Table

LOGGED = HEAT | {"definitions": {"wall": {"table": "wall.csv"}}, "boundary": {"x_min": "u = wall", "x_max": "u = 0"}}
LOGGED.pop("exact")


def write(path, **columns):
    np.savetxt(path, np.column_stack(list(columns.values())), delimiter=",", header=",".join(columns), comments="")


def smooth(points):
    return np.sin(points @ np.arange(1, points.shape[1] + 1))


@pytest.mark.parametrize(("axes", "on_grid"), [(1, True), (1, False), (2, True), (2, False), (3, True), (3, False)])
def test_values_and_derivatives_follow_the_function_that_was_sampled(axes, on_grid):
    random = np.random.default_rng(axes)
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 15)] * axes), -1).reshape(-1, axes)
    points = random.permutation(grid) if on_grid else random.random((60 * axes**2, axes))
    spline, inner = Table("xyz"[:axes], points, smooth(points)).spline(2), random.uniform(0.2, 0.8, (50, axes))
    assert spline(inner, (0,) * axes) == pytest.approx(smooth(inner), abs=2e-3)
    assert spline(inner, (2,) + (0,) * (axes - 1)) == pytest.approx(-smooth(inner), abs=0.3)


def test_a_logged_step_does_not_ring():
    t = np.arange(20.0)[:, None]
    values = Table("t", t, 1.0 * (t[:, 0] > 9)).spline(0)(np.linspace(0, 19, 200)[:, None], (0,))
    assert values.min() == 0 and values.max() == pytest.approx(1)


def test_a_tabulated_coefficient_gives_the_equation_of_its_formula():
    x = np.linspace(0, 1, 80)
    given = problem(equations="u_t = (k*u_x)_x", definitions={"k": {"table": {"x": x, "value": 2 + np.sin(3 * x)}}})
    written = problem(equations="u_t = (k*u_x)_x", definitions={"k": "2 + sin(3*x)"})
    points = points_in(written)
    jets = torch.ones(len(written.equations.basis), len(points), 1, dtype=torch.float64)
    torch.testing.assert_close(given.equations(points, jets), written.equations(points, jets), atol=1e-4, rtol=0)


def test_a_terminal_problem_reads_its_table_in_the_users_time():
    t = np.linspace(0, 0.5, 9)
    keys = {"equations": "u_t + u_xx = q", "initial": None, "terminal": "u = 0", "exact": None}
    forward = problem(definitions={"q": {"table": {"t": t, "q": t**2}}}, **keys).forward
    points = torch.tensor([[0.5, -0.2]], dtype=torch.float64)
    jets = torch.zeros(len(forward.equations.basis), 1, 1, dtype=torch.float64)
    assert forward.equations(points, jets).item() == pytest.approx(-0.04)


def test_a_measured_profile_and_a_logged_wall_give_the_solution_that_they_came_from():
    x, t = np.linspace(0, 1, 40), np.linspace(0, 0.5, 30)
    tables = {"start": {"table": {"x": x, "T": np.cos(x)}}, "wall": {"table": {"t": t, "T": np.exp(-0.1 * t)}}}
    keys = {"initial": "u = start", "boundary": {"all": "u = wall*start"}, "exact": "u = exp(-0.1*t)*cos(x)"}
    assert pmsm.solve(problem(definitions=tables, **keys), tolerance=1e-4, **SMALL).summary["over_variation"] < 1e-4


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("t,T\n0,0\n0.1,1\n0.2,2\n", "does not cover"),
        ("t,T\n0,0\n0.25,1\n0.25,2\n0.5,0\n", "two values at t = 0.25"),
        ("t,T\n0,0\n0.25,\n0.5,0\n", "row 3"),
        ("t,T,p\n0,0,1\n0.5,0,1\n", "one column of values"),
        ("s,h\n0,0\n0.5,0\n", "no column is named after a coordinate"),
        ("t,T\n0,0\n", "only one value"),
        (None, "wall.csv"),
    ],
)
def test_a_bad_table_is_refused_with_its_file(cli, text, words):
    if text:
        Path("wall.csv").write_text(text)
    code, _, error = cli("train", problem_file(LOGGED), "run_dir=r")
    assert code == 2 and "wall.csv" in error and words in error and not Path("r").exists()


def test_a_table_need_not_cover_where_it_is_switched_off():
    write("wall.csv", t=[0, 0.1, 0.2], T=[0, 1, 2])
    assert problem(LOGGED, boundary={"all": "u = where(t < 0.2, wall, 0)"}).walls


@pytest.fixture
def logged_run():
    Path("inputs").mkdir()
    write("inputs/wall.csv", time=np.linspace(0, 1, 11), T=np.linspace(0, 1, 11) / 3)
    pmsm.solve(problem_file(LOGGED, "inputs/logged.yaml"), run_dir="first", **TINY)
    shutil.rmtree("inputs")
    return Path(shutil.move("first", "moved"))


def test_a_run_folder_keeps_its_own_copy(logged_run):
    longer = pmsm.resume(logged_run, until=0.75, run_dir="longer")
    assert longer.finished and Path("longer/tables/table_1.csv").read_text().startswith("t,wall")
    with pytest.raises(pmsm.InputError, match="does not cover"):
        pmsm.resume(logged_run, until=2, run_dir="too_long")


@pytest.mark.parametrize("way", ["path", "link"])
def test_a_run_folder_reads_nothing_outside_itself(logged_run, cli, way):
    table, config = logged_run / "tables/table_1.csv", logged_run / "config.yaml"
    outside = Path(shutil.move(table, "outside.csv")).resolve()
    if way == "link":
        table.symlink_to(outside)
    else:
        config.write_text(config.read_text().replace("tables/table_1.csv", "../outside.csv"))
    code, _, error = cli("resume", logged_run, "--until", "0.75", "run_dir=longer")
    assert code == 2 and "only its own tables" in error
