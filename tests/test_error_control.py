"""Real solves under error control, on a small network, against closed forms."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
from helpers import (
    CONTROLLED,
    ROOT,
    SMALL,
    STEEPENING,
    TINY,
    assert_same_run,
    fit,
    kill_at,
    mostly_slow,
    points_in,
    problem,
    problem_file,
    settings_words,
    wandb_records,
    weights,
)
from scipy.integrate import solve_ivp

import lightning_pmsm as pmsm
from lightning_pmsm.control.controller import Controller, Decision
from lightning_pmsm.control.state import Action, TimePiece
from lightning_pmsm.estimation.meter import ErrorMeter, _NormPoints
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.results.folder import RunFolder
from lightning_pmsm.results.trust import judge
from lightning_pmsm.sampling.region import Region
from lightning_pmsm.sampling.rows import PointCloud
from lightning_pmsm.training.callbacks import effort
from lightning_pmsm.training.schedule import Schedule

TOO_SMALL = CONTROLLED | {"network.first_width": 5}
"""Growth alone does not bring this network to the tolerance on STEEPENING."""


def assert_estimated(summary, factor=5):
    assert 1 / factor < summary["verdict"]["error_estimate"] / summary["over_variation"] < factor


@pytest.fixture(scope="module")
def retried(tmp_path_factory):
    folder = tmp_path_factory.mktemp("retried") / "run"
    return pmsm.solve(problem(STEEPENING), run_dir=folder, **TOO_SMALL)


def test_pieces_are_retried_and_networks_grow_until_the_tolerance_is_met(retried):
    summary, verdict = retried.summary, retried.summary["verdict"]
    sizes = [int(row["parameters"]) for row in RunFolder(retried.run_dir).read_metrics() if "parameters" in row]
    assert summary["retries"] >= 1 and summary["networks"] >= 2 and sizes[-1] > sizes[0]
    assert summary["schedule"] == "controlled" and verdict["converged"] and verdict["trusted_until"] == 2
    x, t = points_in(retried.problem, 2000).numpy().T
    true = np.sin(x - 8 * t + 2 * t * np.sin(x + 3 * t))
    assert np.sqrt(np.mean((retried.predict(np.stack([x, t], 1))[:, 0] - true) ** 2)) < 1e-3 * true.std()
    assert_estimated(summary)
    assert [slab["from"] for slab in verdict["by_time"]] == [0, *(slab["to"] for slab in verdict["by_time"][:-1])]


@pytest.mark.slow
def test_the_tolerance_works_in_both_directions():
    made = problem(STEEPENING, time=[0, 0.75])
    loose, tight = (pmsm.solve(made, **CONTROLLED | {"tolerance": tolerance}).summary for tolerance in (3e-2, 1e-5))
    for summary, tolerance in ((loose, 3e-2), (tight, 1e-5)):
        assert summary["verdict"]["converged"] and summary["verdict"]["bar"] == tolerance
        assert summary["over_variation"] < 3 * tolerance
    assert loose["work"] < tight["work"] / 2


@pytest.mark.slow
def test_growth_from_a_tiny_seed_is_followed():
    logistic = problem(
        time=[0, 20], time_step=None, equations="u_t = u*(1 - u)", initial="u = 1e-6*(1 + x)", boundary={"x": "free"},
        exact="u = 1/(1 + (1e6/(1 + x) - 1)*exp(-t))",
    )  # fmt: skip
    summary = pmsm.solve(logistic, **CONTROLLED).summary
    assert summary["over_variation"] < 1e-3 and summary["verdict"]["converged"]


@pytest.mark.slow
def test_a_sudden_jump_after_a_slow_phase_is_followed():
    """Van der Pol's oscillator, against SciPy."""
    oscillator = problem(
        time=[0, 7], time_step=None, fields=["u", "v"], equations=["u_t = v", "v_t = 5*(1 - u^2)*v - u"],
        initial=["u = 2", "v = 0"], boundary={"x": "free"}, exact=None,
    )  # fmt: skip
    t = np.linspace(0, 7, 500)
    true = solve_ivp(lambda t, y: [y[1], 5 * (1 - y[0] ** 2) * y[1] - y[0]], (0, 7), [2, 0], t_eval=t, rtol=1e-10).y.T
    error = pmsm.solve(oscillator, **CONTROLLED).predict(np.stack([0 * t + 0.5, t], 1)) - true
    assert (np.sqrt(np.mean(error**2, 0)) < 1e-3 * true.std(0)).all()


@pytest.mark.slow
def test_a_run_at_its_cap_covers_the_time_and_says_how_far_to_trust_it():
    late = problem(STEEPENING, definitions={"f": "sin(x - t + t^7*sin(2*x)/4)"}, time_step=0.04)
    solution = pmsm.solve(late, **CONTROLLED | {"budget.work": 120, "network.max_time_steps": 15})
    verdict = solution.summary["verdict"]
    assert solution.finished and solution.summary["work"] < 160 and not verdict["converged"]
    assert "budget" in verdict["cause"] and 0 < verdict["trusted_until"] < 2
    points = points_in(late, 2000)
    points = points[points[:, -1] <= verdict["trusted_until"]]
    assert (torch.from_numpy(solution.predict(points)) - late.exact(points)).square().mean().sqrt() < 3e-3


@pytest.mark.parametrize(
    "settings",
    mostly_slow(
        [
            {"budget.final_steps": 6},
            {"budget.final_steps": 20, "network.max_time_steps": 2},
            {"optimizer": "adam", "trainer.precision": "32-true"},
        ]
    ),
)
def test_the_error_of_a_fixed_schedule_is_measured(settings):
    assert_estimated(pmsm.solve(problem(), **TINY | settings).summary, factor=1.5)


def measured_growth(monkeypatch, **changes):
    found, measure = [], ErrorMeter._growth
    monkeypatch.setattr(ErrorMeter, "_growth", lambda *arguments: found.append(measure(*arguments)) or found[-1])
    pmsm.solve(problem(boundary={"x": "free"}, exact=None, **changes), **TINY | {"budget.final_steps": 20})
    return found[-1].item()


@pytest.mark.parametrize("rate", [-2, 6])
def test_the_growth_of_errors_within_a_piece_is_measured(monkeypatch, rate):
    """It is taken over the last sixteenth of the time."""
    growth = measured_growth(monkeypatch, equations=f"u_t = {rate}*u")
    assert growth == pytest.approx(np.exp(rate * 0.5 * 31 / 32), rel=0.4)


def test_errors_that_only_pass_to_another_field_have_not_grown(monkeypatch):
    equations, initial = ["u_t = 0*u", "v_t = 1e4*(u - sin(pi*x))"], ["u = sin(pi*x)", "v = 0"]
    assert measured_growth(monkeypatch, fields=["u", "v"], equations=equations, initial=initial) < 1.4


def test_a_jump_at_the_first_times_is_no_unseen_change():
    """The points for shocks come in order of time, and crowd into the jump, which passes them at once."""

    class Shock(torch.nn.Linear):
        def forward(self, z):
            return torch.tanh((z[:, :1] - 0.3 - z[:, 1:]) / 1e-5)

    posed, shock = problem(), Shock(1, 1).double()
    region = Region(posed.box, (), posed.span)
    t = torch.linspace(0, 0.5, 20_000).double()
    points = torch.stack([torch.where(t < 0.01, 0.3002, Random(0).uniform(len(t))), t], 1)
    meter = ErrorMeter(posed, None, {}, PointCloud(region, points[:1, :1], points), Random(0))
    assert meter._unseen_change(shock, _NormPoints(points, shock(points), None)).item() == 0


def test_a_block_that_has_reached_the_tolerance_is_cut_short():
    steps = [pmsm.solve(problem(), tolerance=tolerance, **SMALL).summary["steps"] for tolerance in (3e-2, 1e-6)]
    assert steps[0] < steps[1] - 20


def test_the_error_is_told_by_field_and_by_time():
    pair = problem(
        fields=["u", "v"], equations=["u_t = 0.1*u_xx", "v_t = 4*v"], initial=["u = sin(pi*x)", "v = 300*cos(2*x)"],
        boundary={"x": "u = 0"}, exact=["u = exp(-0.1*pi^2*t)*sin(pi*x)", "v = 300*cos(2*x)*exp(4*t)"],
    )  # fmt: skip
    solution = pmsm.solve(pair, **TINY | {"budget.final_steps": 30})
    points, verdict = points_in(pair, 5000), solution.summary["verdict"]
    true = pair.exact(points).numpy()
    squares, t = ((solution.predict(points) - true) / true.std(0)) ** 2, points[:, -1].numpy()
    assert list(verdict["by_field"].values()) == pytest.approx(squares.mean(0) ** 0.5, rel=0.5)
    for slab in verdict["by_time"]:
        during = (slab["from"] <= t) & (t < slab["to"])
        assert slab["error"] == pytest.approx(squares[during].mean(0).max() ** 0.5, rel=0.5)


def test_a_field_that_stays_flat_does_not_spoil_the_verdict():
    pair = problem(fields=["u", "v"], equations=["u_t = 0.1*u_xx", "v_t = -u*v"], initial=["u = sin(pi*x)", "v = 0"])
    summary = pmsm.solve(pair, **CONTROLLED).summary
    assert summary["verdict"]["converged"] and summary["work"] < 150


def test_what_still_samples_measured_is_checked_by_a_search():
    """Samples that have lost the structure measure next to no error, as these are made to."""
    stuck = CONTROLLED | {"sampler.moving": False, "budget.work": 1}
    solution = pmsm.solve(problem(initial="u = exp(-2000*(x - 0.3)^2)", exact=None), **stuck)
    for slab in (slab for piece in solution.measured for slab in piece.slabs):
        slab.error[0] = 1e-9
    verdict = judge(solution)["verdict"]
    assert (
        solution.summary["samples"] == "still" and not verdict["converged"] and "sampler.moving=true" in verdict["try"]
    )
    solution.label["samples"] = "without_velocity"
    assert not judge(solution)["verdict"]["converged"]
    del solution.label["samples"]
    verdict = judge(solution)["verdict"]  # No search is made now, and only the witnesses are left to object.
    assert verdict["error_estimate"] == pytest.approx(verdict["witness_error"]) and not verdict["converged"]


@pytest.mark.parametrize(("settings", "width"), [({}, 7), ({"network.width": 20}, 20)])
def test_a_run_starts_small_unless_a_width_is_asked_for(settings, width):
    assert pmsm.PMSMModule(problem(), pmsm.configure(**settings)).network.hidden == [width] * 6


def test_step_counts_ask_for_a_fixed_schedule():
    assert pmsm.configure().controlled and pmsm.configure(budget="thorough", method="wr_pmsm").controlled
    for settings in ({"budget.final_steps": 50}, {"optimizer": "adam"}, {"method": "pinn"}, {"budget.work": None}):
        assert pmsm.configure(**settings).label()["schedule"] == "fixed"


@pytest.mark.slow
def test_a_run_killed_around_retries_resumes_to_the_same_end(cli, retried):
    rows = RunFolder(retried.run_dir).read_metrics()
    corrections = [int(row["phase"]) - 1 for row in rows if row["stage"] == "correction"]
    words = [
        "train",
        problem_file(STEEPENING),
        "run_dir=killed",
        "checkpoint_seconds=1e-9",
        *settings_words(TOO_SMALL),
    ]
    for spot in (f"{corrections[0] + 1}.1", f"{corrections[-1]}.1"):
        kill_at(spot, words)
        words = ["resume", "killed"]
    assert cli("resume", "killed")[0] == 0
    assert_same_run("killed", retried)
    assert pmsm.load("killed").summary["verdict"] == retried.summary["verdict"]


@pytest.mark.slow
def test_stops_anywhere_and_wandb_leave_the_run_as_it_is(retried):
    solution = pmsm.solve(problem(STEEPENING), run_dir="r", logger="wandb", trainer={"max_epochs": 20}, **TOO_SMALL)
    while not solution.finished:
        solution = pmsm.resume("r", trainer={"max_steps": 23})
    assert_same_run("r", retried)
    (logged,) = wandb_records("r").values()
    assert len({row["parameters"] for row in logged["history"] if "parameters" in row}) > 1
    assert max(row.get("piece", 0) for row in logged["history"]) == retried.summary["networks"]


@pytest.mark.slow
def test_a_controlled_run_is_extended_drawn_and_exported(cli, retried):
    assert cli("resume", retried.run_dir, "--until", "2.3", "run_dir=longer")[0] == 0
    longer, points = pmsm.load("longer"), points_in(retried.problem)
    np.testing.assert_array_equal(longer.predict(points), retried.predict(points))
    assert longer.summary["over_variation"] < 1e-3 and longer.summary["verdict"]["by_time"][-1]["to"] == 2.3
    assert cli("plot", "longer", "--kind", "solution,samples,history")[0] == 0
    assert cli("export", "longer", "-o", "u.onnx")[0] == 0
    (exported,) = onnxruntime.InferenceSession("u.onnx").run(None, {"points": points.numpy()})
    np.testing.assert_allclose(exported, longer.predict(points), atol=1e-7)
    report = json.loads(cli("evaluate", "longer", "--json")[1])
    assert report["over_variation"] == pytest.approx(report["rel_l2"], rel=0.1)  # a sine has no mean


@pytest.mark.slow
def test_a_run_whose_retries_end_worse_returns_to_its_best_answer(cli, monkeypatch):
    """The controller is made to give up a good answer, and to leave the retry neither that start nor any steps."""
    waves = problem(initial="u = sin(3*pi*x)", exact="u = exp(-0.9*pi^2*t)*sin(3*pi*x)")
    good, decide, given_up = pmsm.solve(waves, **CONTROLLED), Controller.decide, effort._given_up

    def retry_in_vain(self, state, *arguments):
        action, state = (Action.FINISH, state) if state.retries else decide(self, state, *arguments)
        if action is Action.FINISH and (not state.retries or state.piece.end < 0.5):
            span, action = ((0.25, 0.5), Action.ADVANCE) if state.retries else ((0.0, 0.25), Action.RETRY_AFRESH)
            state = replace(state, piece=TimePiece(span, 0), retries=1)
        return Decision(action, state)

    monkeypatch.setattr(Controller, "decide", retry_in_vain)
    monkeypatch.setattr(pmsm.PMSMModule, "refined_pieces", lambda _: [])
    monkeypatch.setattr(effort, "_given_up", lambda module: module.control.retries > 0)
    solution = pmsm.solve(waves, run_dir="r", trainer={"max_epochs": 12}, **CONTROLLED)
    while not solution.finished:
        solution = pmsm.resume("r", trainer={"max_steps": 2})
    assert torch.equal(weights(solution), weights(good)) and solution.summary["verdict"] == good.summary["verdict"]
    assert solution.summary["work"] > good.summary["work"] and solution.summary["networks"] == 1
    np.testing.assert_array_equal(*(RunFolder(run.run_dir).read_samples(1)[1] for run in (solution, good)))
    monkeypatch.setattr(Controller, "decide", decide)
    monkeypatch.setattr(effort, "_given_up", given_up)
    assert pmsm.resume("r", until=0.6, run_dir="longer").summary["over_variation"] < 1e-3


@pytest.mark.slow
def test_a_users_own_trainer_is_controlled_too_and_gets_its_threads_back():
    settings, callbacks = CONTROLLED | {"method": "wr_pmsm", "network.pieces": 2}, [pmsm.RefinementCallback()]
    own = fit(problem(), callbacks, **settings).solution()
    assert len(own.network.networks) == 2 and torch.equal(weights(own), weights(pmsm.solve(problem(), **settings)))
    torch.set_num_threads(2)
    try:
        fit(problem(), **CONTROLLED)
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(1)


@pytest.mark.filterwarnings("ignore:.*unfinished")
def test_a_format_2_run_folder_loads_and_resumes(cli):
    """The fixture is a controlled run, stopped in its second piece after its network grew. Never regenerate it."""
    shutil.copytree(ROOT / "tests" / "fixtures" / "run_format_2", "old")
    recorded = np.loadtxt(Path("old", "expected.csv"), delimiter=",", skiprows=1)
    np.testing.assert_allclose(
        pmsm.load("old").predict(recorded[:, :2], extrapolate=True), recorded[:, 2:], rtol=0, atol=1e-9
    )
    assert cli("resume", "old")[0] == 0 and pmsm.load("old").summary["over_variation"] < 1e-3


def test_without_a_velocity_only_the_corrector_moves_the_samples():
    module = fit(problem(), **CONTROLLED | {"sampler.velocity": False, "sampler.corrector_moves": 2})
    paths = module.data.trajectories
    assert module.label["samples"] == "without_velocity" and not module.potential.output.any()
    assert paths.shift.abs().max() < 1e-12 and (paths.x[-1] != paths.x[0]).any()


def test_easy_rounds_add_several_slices_and_leave_none_empty():
    solution = pmsm.solve(problem(time_step=0.0125), **CONTROLLED)
    rows = RunFolder(solution.run_dir).read_metrics()
    rounds = [row for row in rows if row["stage"] == "extension" and row["network"] == "potential"]
    times, positions = RunFolder(solution.run_dir).read_samples(1)
    assert len(rounds) < len(times) / 2 and np.isfinite(positions).all()


def test_a_tolerance_at_which_the_steps_stall_doubles_the_rows_of_a_correction():
    def rows(tolerance):
        planner = pmsm.PMSMModule(problem(), pmsm.configure(tolerance=tolerance, pilot=False)).planner
        schedule = planner.attempt(Schedule((), (), ()), 0, planner.controller.first_state().piece, False, True)
        return next(phase.rows for phase in schedule.phases if phase.stage == "correction")

    assert rows(1e-7) == 2 * rows(1e-6) == 2 * rows(1e-3)
