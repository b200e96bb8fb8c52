"""Grids beside the network: what they give it, when they are left out, and which answer a run returns."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import HEAT, QUIET, TINY, assert_same_run, fit, points_in, problem, problem_file, settings_words

import lightning_pmsm as pmsm
from lightning_pmsm.config.problems import find_problem
from lightning_pmsm.control.controller import CHEAP_WORK
from lightning_pmsm.estimation.meter import ErrorMeter
from lightning_pmsm.first_guess import first_guess
from lightning_pmsm.formulations import formulate
from lightning_pmsm.solvers import BEFORE_TRAINING
from lightning_pmsm.solvers.base import Task, in_turn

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


def before_training(posed, **settings):
    settings = pmsm.configure(**settings)
    return in_turn(BEFORE_TRAINING, Task(formulate(posed, settings), settings))


@pytest.fixture(scope="module")
def uptake(tmp_path_factory):
    return pmsm.solve(problem(UPTAKE), run_dir=tmp_path_factory.mktemp("uptake") / "r", tolerance=1e-3, **PILOTED)


def test_the_grid_answers_under_its_name_after_a_brief_training(uptake):
    summary = uptake.summary
    assert (summary["method"], summary["pilot"], summary["answer"]) == ("pmsm", "grid", "grid")
    assert summary["verdict"]["converged"] and summary["steps"] > 0 and summary["networks"] == 0
    assert summary["work"] - summary["grid"]["work"] < 1.2 * CHEAP_WORK
    assert error_of(uptake, uptake_at) < min(1e-3, 3 * summary["verdict"]["error_estimate"])
    assert pmsm.load(uptake.run_dir).label == uptake.label
    assert [path.name for path in (uptake.run_dir / "checkpoints").iterdir()] == ["last.ckpt"]


def test_the_answer_of_a_grid_is_extended_and_keeps_its_old_times(uptake):
    longer = pmsm.resume(uptake.run_dir, until=5)
    points = points_in(uptake.problem)
    assert np.array_equal(pmsm.load(longer.run_dir).predict(points), uptake.predict(points))
    assert longer.summary["verdict"]["converged"] and error_of(longer, uptake_at) < 1e-3
    late = uptake_at(np.array([[0.0, 4.5]]))[0, 0]
    assert abs(longer.output("c(x=0, t=4.5)") - late) < 5 * longer.output_error("c(x=0, t=4.5)") < 5e-3


@pytest.mark.slow
def test_the_answer_of_a_grid_is_refined_and_exported(uptake, cli):
    finer = pmsm.resume(uptake.run_dir, tolerance=3e-5)
    assert finer.summary["verdict"]["converged"] and error_of(finer, uptake_at) < 3e-5
    for name in ("finer.pt2", "finer.onnx"):
        assert cli("export", finer.run_dir, "-o", name)[0] == 0
    points = points_in(finer.problem)
    np.testing.assert_allclose(torch.export.load("finer.pt2").module()(points), finer.predict(points), rtol=1e-12)


@pytest.mark.slow
def test_the_network_covers_the_whole_time_if_the_grids_that_would_extend_an_answer_give_up(monkeypatch):
    monkeypatch.setattr("lightning_pmsm.runs.neural.CHEAP_WORK", 1.0)
    first = pmsm.solve(problem(), tolerance=1e-3, **PILOTED)
    for name in ("FIRST_SHARE", "WHOLE_SHARE"):
        monkeypatch.setattr(f"lightning_pmsm.solvers.grids.{name}", 1e-6)
    pmsm.resume(first.run_dir, until=0.7, run_dir="r", **{"trainer.max_steps": 5})
    summary = pmsm.resume("r").summary
    assert first.label["answer"] == "grid" and summary["pilot"] == "gave_up"
    assert summary["verdict"]["converged"] and summary["over_variation"] < 1e-3


@pytest.fixture(scope="module")
def heat(tmp_path_factory):
    return pmsm.solve(problem(), run_dir=tmp_path_factory.mktemp("heat") / "r", **PILOTED)


def test_a_brief_training_takes_a_smooth_problem_far_below_the_grid(heat):
    assert heat.label["answer"] == "network_on_equations"
    assert heat.summary["over_variation"] < heat.summary["grid"]["error_estimate"] / 30


def test_a_run_that_is_stopped_resumes_to_the_same_end_without_solving_its_grids_again(heat, monkeypatch):
    assert not pmsm.solve(problem(), run_dir="r", **PILOTED | {"trainer.max_steps": 12}).finished
    monkeypatch.delattr("lightning_pmsm.grid.refinement.Refinement")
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
    assert solution.label["answer"] == "grid" and solution.reached == 0.5
    assert solution.summary["over_variation"] < 2 * solution.summary["grid"]["error_estimate"]


def test_the_grid_stands_if_the_brief_training_fails(monkeypatch):
    def failing(*_):
        raise pmsm.TrainingError("the loss is not finite")

    monkeypatch.setattr("lightning_pmsm.training.module.SolverModule._descend", failing)
    summary = pmsm.solve(problem(), **PILOTED).summary
    assert summary["answer"] == "grid" and summary["verdict"]["converged"]


def test_it_gives_up_early_on_the_front_of_the_paper():
    (result,) = before_training(find_problem("burgers2d")).results
    assert result.solution is None and result.short_of_work and result.work < 5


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
    assert not before_training(problem(), **settings).results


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
    solution = module.solution()
    assert solution.label["pilot"] == "grid" and solution.summary["verdict"]["converged"]
    assert solution.summary["over_variation"] < 1e-3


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
        ("pmsm", "network_on_equations", "True"),
    ]
    assert cli("plot", "s/0", "s/1", "-o", "compared")[0] == 0


@pytest.mark.slow
def test_grids_that_have_waited_take_over_from_a_network_that_fails(monkeypatch):
    monkeypatch.setattr("lightning_pmsm.solvers.grids._COARSE_SHARE", 1e-4)
    monkeypatch.setattr("lightning_pmsm.formulations.families.MOST_PARAMETERS", 15)
    plate = problem(
        domain={"x": [0, 1], "y": [0, 1]}, time=[0, 0.1], equations="u_t = laplacian(u)/10", boundary="u = 0",
        initial="u = sin(pi*x)*sin(pi*y)", exact="u = exp(-pi^2*t/5)*sin(pi*x)*sin(pi*y)",
    )  # fmt: skip
    feeble = QUIET | {"network.width": 1, "network.depth": 1, "tolerance": 1e-2, "budget.work": 400}
    assert before_training(plate, **feeble).results[0].solution is None
    summary = pmsm.solve(plate, **feeble).summary
    assert summary["pilot"] == "grid" and summary["verdict"]["converged"] and summary["over_variation"] < 1e-2
