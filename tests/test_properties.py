"""Tables against a field."""

import copy
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import SMALL, TINY, mostly_slow, points_in, problem, problem_file

import lightning_pmsm as pmsm
from lightning_pmsm.tables.interpolation import Table

T = np.linspace(0, 2, 21)
ROD = {
    "domain": {"x": [0, 1]},
    "time": [0, 1],
    "fields": ["T"],
    "definitions": {"k": {"table": {"T": T, "k": np.exp(T)}}},
    "equations": "T_t = div(k*grad(T))",
    "initial": "T = x",
    "boundary": {"x_min": "T = 0", "x_max": "k*T_n = 1"},
}


def with_table(columns, **keys):
    return problem(ROD, definitions={"k": {"table": columns}}, **keys)


def random_jets(operator, count, low=0.2, high=1.8):
    return torch.from_numpy(np.random.default_rng(0).uniform(low, high, (len(operator.basis), count, 1)))


def grid(axis):
    a, field = np.meshgrid(np.linspace(0, 1, 5), np.linspace(0, 2, 6))
    return {axis: a.ravel(), "T": field.ravel(), "value": (1 + a**2 * field + field**3).ravel()}


@pytest.mark.parametrize(
    ("columns", "formula", "keys"),
    [
        ({"T": T, "k": 1 + T**3}, "1 + T^3", {}),
        (grid("x"), "1 + x^2*T + T^3", {}),
        (grid("t"), "1 + t^2*T + T^3", {"initial": None, "terminal": "T = x", "equations": "(k*T)_t = -(k*T_x)_x"}),
    ],
)
def test_residuals_and_jacobians_are_those_of_the_formula(columns, formula, keys):
    given, written = with_table(columns, **keys).forward, problem(ROD, definitions={"k": formula}, **keys).forward
    points = points_in(written)
    for ours, theirs in (
        (given.equations, written.equations),
        (given.walls[1].conditions, written.walls[1].conditions),
    ):
        jets = random_jets(theirs, len(points))
        torch.testing.assert_close(ours.at(points).linearised(jets), theirs.at(points).linearised(jets))


def test_beyond_the_table_the_slopes_are_still_those_of_the_values():
    equations, points = with_table(grid("x")).equations, points_in(problem(ROD), 20)
    jets = random_jets(equations, 20, -1, 3).requires_grad_()
    assert torch.autograd.gradcheck(lambda j: equations(points, j), jets, fast_mode=True)
    (by_autograd,) = torch.autograd.grad(equations(points, jets).sum(), jets)
    torch.testing.assert_close(equations.at(points).linearised(jets)[1][0], by_autograd)


def test_a_property_stays_positive_and_does_not_ring():
    spline = Table("T", np.arange(6.0)[:, None], np.array([0.01, 1, 1, 50, 1, 1])).property_spline()
    values = spline(np.linspace(-100, 100, 20001)[:, None], (0,))
    assert values.min() >= 0.005 - 1e-9 and values.max() == pytest.approx(50)
    for order in (0, 1):
        assert np.ptp(spline(np.array([[-1e-12], [1e-12]]), (order,))) < 1e-6
    with pytest.raises(pmsm.InputError, match="derivative of order 3"):
        with_table({"T": range(6), "k": [0, 1, 1, 50, 1, 1]}, equations="T_t = diff(k, x, 3)")


def test_a_solve_agrees_with_the_kirchhoff_transform_and_its_folder_keeps_the_table():
    np.savetxt("k.csv", np.column_stack([T, np.exp(T)]), delimiter=",", header="T,k", comments="")
    keys = {"time": None, "initial": None, "equations": "div(k*grad(T)) = 0"}
    pmsm.solve(with_table("k.csv", **keys), tolerance=1e-4, run_dir="run", **SMALL)
    Path("k.csv").unlink()
    solution, x = pmsm.load("run"), np.linspace(0, 1, 11)[:, None]
    assert solution.predict(x) == pytest.approx(np.log(1 + x), abs=1e-4)  # exp(T) is linear in x
    assert np.abs(solution.residual(x)).max() < 0.05
    assert pmsm.resume("run").finished


def test_check_says_what_a_table_is_a_function_of(cli):
    Path("k.csv").write_text("T (°C),k (W/mK)\n0,1\n1,2\n2,2.5\n", encoding="utf-8")
    code, out, _ = cli("check", problem_file(ROD, definitions={"k": {"table": "k.csv"}}))
    assert code == 0 and "k: a function of T; 3 values" in out and "T_x^2*k_T(T)" in out and "note" not in out


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"initial": "T = 300"}, "T reaches 300 in initial"),
        ({"boundary": "2*T + 10 = 0"}, "T reaches -5 in boundary.all"),
        ({"data": {"x": [0.5], "t": [0.5], "T": [7]}}, "T reaches 7 in data"),
    ],
)
def test_the_user_is_told_of_values_beyond_the_table(keys, words):
    (note,) = problem(ROD, **keys).notes()
    assert words in note and "T in [0, 2]" in note


@pytest.mark.parametrize(("source", "count"), mostly_slow([(4, 1), (0, 0)]))
def test_a_run_warns_if_its_solution_leaves_the_table(source, count, recwarn):
    """The solution is 1 + source t, so the initial and boundary data do not show it."""
    keys = {"equations": f"T_t = k*T_xx + {source}", "initial": "T = 1", "boundary": "T_n = 0"}
    heated = with_table({"T": T, "k": 0.1 + T / 100}, **keys)
    assert not heated.notes()
    pmsm.solve(heated, **TINY)
    told = [str(warning.message) for warning in recwarn if "in the solution" in str(warning.message)]
    assert len(told) == count
    for words in told:
        assert "T in [0, 2]" in words and float(words.split()[2]) == pytest.approx(5, abs=0.3)


def test_the_coordinates_must_be_covered_where_it_is_used():
    with pytest.raises(pmsm.InputError, match="does not cover"):
        with_table(grid("x"), domain={"x": [0, 2]})
    keys = {"equations": "T_t = where(x < 1, k, 1)*T_xx", "boundary": "T = 0"}
    assert with_table(grid("x"), domain={"x": [0, 2]}, **keys).properties["k"].names == ["x", "T"]


def test_a_log_of_a_field_is_still_a_function_of_time():
    assert "k: a function of t;" in with_table({"time": [0, 1], "T": [5, 6]}).describe()
    logged = with_table({"t": [0, 1], "T": [5, 6], "k": [1, 2]})
    assert "k: a function of t;" in logged.describe() and "the column T is not used" in logged.notes()[0]


def test_a_property_may_jump_to_another_material_and_be_copied():
    layered = problem(ROD, equations="T_t = (where(x < 0.5, k, 9)*T_x)_x")
    assert len(layered.interfaces) == 1
    assert copy.deepcopy(layered).equations.expressions == layered.equations.expressions
