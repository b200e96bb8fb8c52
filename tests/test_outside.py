"""Outside the domain, the focus, the ranges and the time that was reached, a solution gives no number."""

import warnings

import numpy as np
import pytest
from helpers import COOLING, TINY, exactly_solved, problem

import lightning_pmsm as pmsm
from lightning_pmsm.outputs.extent import OutsideDomainWarning


def warned_once(ask, words):
    with pytest.warns(OutsideDomainWarning, match=words) as caught:
        answer = ask()
    assert len(caught) == 1 and caught[0].filename == __file__
    return answer


def cooled(x, D, a, t):
    return a * np.exp(-D * np.pi**2 * t) * np.sin(np.pi * x)


@pytest.fixture(autouse=True)
def no_other_warning():
    with warnings.catch_warnings(action="error", category=OutsideDomainWarning):
        yield


def test_every_way_of_asking_gives_nan_outside_unless_it_is_to_extrapolate():
    solution = exactly_solved(problem(COOLING))
    points = np.array([[1 + 9e-7, 0.2, 1, 0.1], [1 + 2e-6, 0.2, 1, 0.1], [0.5, 0.4, 1, 0.1], [0.5, 0.2, 1, 0.6]])
    values = dict(zip(solution.problem.coordinates, points.T, strict=True))
    for ask in (
        lambda **option: solution.predict(points, **option),
        lambda **option: solution.derivatives(points, "x + D", **option),
        lambda **option: solution.residual(points, **option),
        lambda **option: solution.output("u", **values, **option),
        lambda **option: solution.output_error("u", **values, **option),
    ):
        found = warned_once(ask, r"1 of 4 .* D = 0.4 lies outside its range.* 2 of 4 points lie outside the domain")
        assert np.isnan(found).ravel().tolist() == [False, True, True, True]
        assert np.isfinite(ask(extrapolate=True)).all()
    np.testing.assert_allclose(solution.predict(points, extrapolate=True)[:, 0], cooled(*points.T), atol=1e-12)
    assert np.isnan(warned_once(lambda: solution.output("u(x=2*maximum(u))", D=0.2, a=1, t=0), "the domain"))
    with pytest.raises(pmsm.InputError, match="outside the domain or the time span"):
        solution.study("u(x=0.5)", t=0.6)


def test_a_setting_outside_the_ranges_has_no_values():
    solution = exactly_solved(problem(COOLING))
    held = warned_once(lambda: solution.at(D=0.4), "outside its range").at(a=1)
    assert np.isnan(warned_once(lambda: held.predict([[0.5, 0.1]]), "D = 0.4")).all()
    assert np.isnan(warned_once(lambda: held.output("integral(u)", t=0.1), "D = 0.4"))
    with pytest.raises(pmsm.InputError, match=r"D = 0.4"):
        held.statistics(0.1)
    for found in (
        held.on_grid(3, t=0.1, extrapolate=True),
        solution.at(D=0.4, a=1, extrapolate=True).on_grid(3, t=0.1),
    ):
        assert found.u[1] == pytest.approx(cooled(0.5, 0.4, 1, 0.1))


@pytest.mark.parametrize(
    ("focus", "known"), [([0.2, 0.5], [True, True, True, False]), (0.5, [True, False, False, False])]
)
def test_only_the_focus_has_values(focus, known):
    solution = exactly_solved(problem(focus={"x": focus}))
    found = warned_once(lambda: solution.predict([[0.5, 0.5], [0.49, 0.5], [0.5, 0.2], [0.9, 0.5]]), "the focus")
    assert np.isfinite(found[:, 0]).tolist() == known
    assert np.isnan(warned_once(lambda: solution.output("u(x=0.9)", t=0.5), "the focus"))


def test_an_output_that_needs_a_time_that_was_not_reached_is_nan():
    solution = exactly_solved(problem(COOLING)).at(D=0.2, a=1)
    solution.reached = solution.family.reached = 0.25
    for formula in ("u(0.5, 0.4)", "integral(u(x=0.5), t)", "minimum(u(x=0.5), t)", "first_time(u(0.5) < 0.5)"):
        assert np.isnan(warned_once(lambda f=formula: solution.output(f), "this run has"))
    assert solution.output("first_time(u(0.5) < 0.9)") == pytest.approx(-np.log(0.9) / (0.2 * np.pi**2))
    with pytest.raises(pmsm.InputError, match=r"as far as t = 0.25"):
        solution.statistics(0.3)
    with pytest.raises(pmsm.InputError, match="1 of 2 points lie after"):
        solution.family.calibrate({"x": [0.5, 0.5], "t": [0.1, 0.4], "u": [1, 1]})


def test_the_commands_give_nan_and_say_so_once(cli):
    warnings.simplefilter("always")
    run = pmsm.solve(problem(), trainer={"max_epochs": 3}, **TINY).run_dir
    for words in (["predict", run, "--grid", "x=0.5", "t=0.5"], ["output", run, "integral(u)", "t=0.5"]):
        code, out, error = cli(*words)
        assert code == 0 and "nan" in out and error.count("--extrapolate") == 1
        code, out, error = cli(*words, "--extrapolate")
        assert code == 0 and "nan" not in out and "--extrapolate" not in error
    np.savez("true.npz", x=[0.5, 0.5, 0.5], t=[0.1, 0.2, 0.5], u=[0.9, 0.8, 0.6])
    code, out, error = cli("evaluate", run, "--reference", "true.npz")
    assert code == 0 and "2 points" in out and "left out" in error
    assert "t = 0.25" in cli("stats", run, "--draws", "1024")[1]


def test_a_table_that_no_equation_uses_is_not_extrapolated_either():
    x = np.linspace(0, 0.5, 9)
    solution = exactly_solved(problem(definitions={"k": {"table": {"x": x, "k": x * x}}}))
    found = warned_once(lambda: solution.derivatives([[0.4, 0], [0.9, 0]], ["k", "k*(x < 0.5)"]), "table k has no rows")
    np.testing.assert_allclose(found, [[0.16, 0.16], [np.nan, 0]])
    assert np.isnan(warned_once(lambda: solution.output("integral(k)"), "table k has no rows"))
    assert solution.output("integral(k*(x < 0.5))") == pytest.approx(1 / 24)
