"""The pilot: what it gives a run, when it is left out, and that the answer is never clearly worse than it."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import HEAT, QUIET, TINY, assert_same_run, fit, points_in, problem, problem_file, settings_words, weights

import lightning_pmsm as pmsm
from lightning_pmsm.config.problems import find_problem
from lightning_pmsm.estimation.meter import ErrorMeter
from lightning_pmsm.first_guess import first_guess
from lightning_pmsm.formulations import formulate
from lightning_pmsm.formulations.piloting import flown
from lightning_pmsm.grid.guidance import Clock, samples_at

PILOTED = QUIET | {"network.width": 9, "network.depth": 3, "budget.rows": 300, "budget.test_points": 5000}
PILOTED |= {"network.first_width": 7}
LINE = {"domain": {"x": [0, 1]}}
UPTAKE = LINE | {
    "time": [0, 4],
    "fields": ["c", "q"],
    "equations": ["c_t = c_xx", "q_t = 1e6*c"],
    "initial": ["c = 0", "q = 0"],
    "boundary": {"x_min": "c_x = 0", "x_max": "c = (t > 2)"},
}
"""Nothing happens until the wall is switched on, and q is then a million times as large as c."""
BEAD = {"domain": {"r": [0, 0.01]}, "time": [0, 10], "equations": "u_t = u_rr + 2*u_r/r", "initial": "u = 20"}
BEAD |= {"boundary": {"r_min": "u_r = 0", "r_max": "u_r = 100 - u"}}


def uptake_at(points):
    x, age = points[:, :1], np.maximum(points[:, 1:] - 2, 0)
    k = np.pi * (np.arange(400) + 0.5)
    modes = 2 * (-1.0) ** np.arange(400) / k * np.cos(k * x)
    c, q = 1 - (modes * np.exp(-(k**2) * age)).sum(1), age[:, 0] + (modes * np.expm1(-(k**2) * age) / k**2).sum(1)
    return np.column_stack([c, 1e6 * q]) * (age > 0)


def error_of(solution, true_at):
    points = points_in(solution.problem, 4000).numpy()
    true = true_at(points)
    return (np.sqrt(((solution.predict(points) - true) ** 2).mean(0)) / true.std(0)).max()


@pytest.fixture(scope="module")
def uptake(tmp_path_factory):
    return pmsm.solve(problem(UPTAKE), run_dir=tmp_path_factory.mktemp("uptake") / "r", tolerance=1e-3, **PILOTED)


def test_a_coupled_problem_with_a_switch_is_fitted_and_says_so(uptake):
    summary = uptake.summary
    assert (summary["pilot"], summary["answer"]) == ("grid", "network_fitted_to_grid")
    assert summary["verdict"]["converged"] and summary["steps"] > 0
    assert summary["grid"]["error_estimate"] <= summary["verdict"]["error_estimate"]
    assert error_of(uptake, uptake_at) < min(1e-3, 3 * summary["verdict"]["error_estimate"])
    assert min(abs(uptake.network.handovers - 2)) < 1e-9
    assert pmsm.load(uptake.run_dir).label == uptake.label


def test_the_fit_holds_at_the_very_start_of_a_piece(uptake):
    x = np.linspace(0, 0.95, 20)
    assert np.abs(uptake.predict(np.column_stack([x, 2 + 0 * x]))[:, 0]).max() < 3e-3


def test_a_fit_is_extended_by_another(uptake):
    longer = pmsm.resume(uptake.run_dir, until=5)
    points = points_in(uptake.problem)
    assert np.array_equal(longer.predict(points), uptake.predict(points))
    assert longer.summary["verdict"]["converged"] and error_of(longer, uptake_at) < 1e-3


def test_a_fit_is_extended_by_the_equations_if_the_grids_give_up(monkeypatch):
    first = pmsm.solve(problem(), tolerance=1e-3, **PILOTED)
    monkeypatch.setattr("lightning_pmsm.formulations.piloting._FIRST_SHARE", 1e-6)
    summary = pmsm.resume(first.run_dir, until=0.7).summary
    assert summary["pilot"] == "gave_up" and summary["verdict"]["converged"] and summary["over_variation"] < 1e-3


@pytest.fixture(scope="module")
def heat(tmp_path_factory):
    return pmsm.solve(problem(), run_dir=tmp_path_factory.mktemp("heat") / "r", **PILOTED | {"budget.work": 200})


def test_the_equations_take_a_smooth_fit_far_below_the_grid(heat):
    assert heat.label["answer"] == "network_on_equations"
    assert heat.summary["over_variation"] < heat.summary["grid"]["error_estimate"] / 30


def test_a_run_that_is_stopped_in_the_fit_and_on_the_equations_resumes_to_the_same_end(heat):
    pmsm.solve(problem(), run_dir="r", **PILOTED | {"budget.work": 200, "trainer.max_steps": 12})
    stopped = pmsm.resume("r", **{"trainer.max_steps": 30})
    assert not stopped.finished and stopped.label["answer"] == "network_fitted_to_grid"
    pmsm.resume("r")
    assert_same_run("r", heat)


def test_the_grid_catches_a_spoiled_network_that_the_error_equation_misses(monkeypatch):
    measure = ErrorMeter.measure

    def spoiled(meter, inherited):
        measurement, errors = measure(meter, inherited)
        errors.network.offset += 0.01
        slabs = [replace(slab, error=[1e-9]) for slab in measurement.slabs]
        return replace(measurement, slabs=slabs, own_error=[1e-9]), errors

    monkeypatch.setattr(ErrorMeter, "measure", spoiled)
    solution = pmsm.solve(problem(), **PILOTED)
    assert solution.label["answer"] == "network_fitted_to_grid" and solution.reached == 0.5
    assert 2 * solution.summary["parameters"] == len(weights(solution))  # Its correction has as many.
    assert solution.summary["over_variation"] < 2 * solution.summary["grid"]["error_estimate"] + 1e-4


@pytest.mark.slow
def test_the_grid_is_the_answer_if_no_network_comes_near_it(monkeypatch):
    monkeypatch.setattr("lightning_pmsm.formulations.families.MOST_PARAMETERS", 1)
    ripple = LINE | {"equations": "u_xx + 1000*u = 0", "boundary": {"x_min": "u = 0", "x_max": "u = sin(sqrt(1000))"}}
    settings = PILOTED | {"network.width": 2, "network.depth": 1, "budget.work": 100}
    solution = pmsm.solve(problem(ripple, exact="u = sin(sqrt(1000)*x)"), run_dir="r", **settings)
    assert solution.label["answer"] == pmsm.load("r").label["answer"] == "grid"
    assert solution.summary["verdict"]["converged"] and solution.summary["over_variation"] < 1e-3


def test_it_gives_up_early_on_the_front_of_the_paper():
    pilot = flown(formulate(find_problem("burgers2d"), settings := pmsm.configure()), settings)
    assert pilot.role == "waiting" and pilot.report.work < 5


@pytest.mark.parametrize(
    "settings",
    [
        {"pilot": False},
        {"budget.work": None},
        {"method": "pinn"},
        {"sampler.moving": False},
        {"experiment": "paper_burgers2d"},
    ],
)
def test_settings_that_rule_it_out(settings):
    assert flown(formulate(problem(), configured := pmsm.configure(**settings)), configured) is None


def test_check_says_whether_there_is_one(cli):
    assert "pilot      grids come first" in cli("check", problem_file())[1]
    assert (
        "pilot      none: a grid takes no shock"
        in cli("check", problem_file(equations="u_t + u*u_x = 0", exact=None))[1]
    )
    assert "pilot" not in cli("check", problem_file(), "pilot=false")[1].split("chosen from")[1]


def test_your_own_trainer_gets_it_too():
    module = fit(
        problem(HEAT),
        **{key: value for key, value in PILOTED.items() if key not in TINY},
        budget="standard",
        tolerance=1e-3,
    )
    assert module.solution().label["answer"] == "network_fitted_to_grid"


def test_the_samples_travel_with_a_front():
    keys = {"definitions": {"w": "tanh(30*(x - 0.2 - t))"}, "equations": "u_t + u_x = 0.01*(u_xx - w_xx)"}
    made = problem(LINE | keys | {"time": [0, 0.6], "initial": "u = w", "boundary": "u = w"})
    grid = flown(formulate(made, settings := pmsm.configure()), settings).answer.fine
    shares = torch.linspace(0.05, 0.95, 19).double()[:, None]
    for t in (0.1, 0.5):
        true = 0.2 + t + torch.atanh(2 * shares - 1) / 30
        torch.testing.assert_close(samples_at(made.box, grid, [1.0], t, shares), true, atol=2e-3, rtol=0)


def test_a_piece_ends_soon_after_a_burst():
    t = np.concatenate([[0], np.geomspace(1e-6, 10, 500)])
    clock = Clock(t, -np.expm1(-t / 1e-3) + 1e-3 * t)
    assert 5e-3 < (end := clock.end_of_piece(0, 10, 10, negligible=1e-3)) < 3e-2
    assert clock.end_of_piece(end, 10, 10, negligible=1e-3) == 10


@pytest.mark.parametrize(("keys", "true"), [(UPTAKE, [1, 2e6]), (BEAD, [80])], ids=["coupled", "flux"])
def test_without_it_scales_pass_from_a_wall_through_the_fields(keys, true):
    ratios = np.array(first_guess(problem(keys)).scales.scale) / true
    assert ratios.min() > 0.3 and ratios.max() < 3


@pytest.mark.slow
def test_a_sweep_sets_the_grid_beside_the_default_and_says_which_answer_each_gave(cli):
    words = settings_words(PILOTED | {"tolerance": 1e-3, "run_dir": "s", "logger": "wandb"})
    assert cli("train", "-m", problem_file(), "method=grid,pmsm", *words)[0] == 0
    rows = list(csv.DictReader(Path("s/sweep.csv").read_text().splitlines()))
    assert [(row["method"], row["answer"], row["converged"]) for row in rows] == [
        ("grid", "", "True"),
        ("pmsm", "network_fitted_to_grid", "True"),
    ]
    assert cli("plot", "s/0", "s/1", "-o", "compared")[0] == 0


@pytest.mark.slow
def test_grids_that_have_waited_take_over_from_a_network_that_fails(monkeypatch):
    monkeypatch.setattr("lightning_pmsm.formulations.piloting._GLANCE", 1e-4)
    monkeypatch.setattr("lightning_pmsm.formulations.families.MOST_PARAMETERS", 15)
    plate = problem(
        domain={"x": [0, 1], "y": [0, 1]}, time=[0, 0.1], equations="u_t = laplacian(u)/10", boundary="u = 0",
        initial="u = sin(pi*x)*sin(pi*y)", exact="u = exp(-pi^2*t/5)*sin(pi*x)*sin(pi*y)",
    )  # fmt: skip
    feeble = QUIET | {"network.width": 1, "network.depth": 1, "tolerance": 1e-2, "budget.work": 400}
    assert flown(formulate(plate, settings := pmsm.configure(**feeble)), settings).role == "waiting"
    summary = pmsm.solve(plate, **feeble).summary
    assert summary["pilot"] == "grid" and summary["verdict"]["converged"] and summary["over_variation"] < 1e-2
