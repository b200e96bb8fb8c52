"""A run that fails or is stopped gives the best that it has, and says how far that goes."""

import gc
import json
import signal
import weakref
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import CONTROLLED, TINY, points_in, problem, problem_file, settings_words, weights

import lightning_pmsm as pmsm
from lightning_pmsm.control.controller import Controller, Decision
from lightning_pmsm.control.marching import MarchingController
from lightning_pmsm.control.state import Action, TimePiece
from lightning_pmsm.results import stored
from lightning_pmsm.training.module import SolverModule

BRIEF = CONTROLLED | {"budget.work": 30}


@pytest.mark.slow
def test_a_piece_of_a_billionth_of_the_time_is_measured(monkeypatch):
    first_state = MarchingController.first_state
    monkeypatch.setattr(
        MarchingController, "first_state", lambda *given: replace(first_state(*given), piece=TimePiece((0.0, 5e-10), 0))
    )
    solution = pmsm.solve(problem(), **BRIEF)
    assert solution.finished and solution.summary["verdict"]["by_time"][0]["to"] == 5e-10


@pytest.mark.parametrize(("fault", "raised"), [(ZeroDivisionError, pmsm.TrainingError), (IndexError, IndexError)])
def test_a_run_that_fails_in_its_second_piece_is_trusted_to_the_end_of_its_first(monkeypatch, fault, raised):
    step = SolverModule.training_step

    def failing(module, *batch):
        if module.data.phase.piece == 1 and module.data.phase.stage == "refinement":
            raise fault("made up")
        step(module, *batch)

    monkeypatch.setattr(SolverModule, "training_step", failing)
    with pytest.raises(raised, match="made up"):
        pmsm.solve(problem(), run_dir="r", checkpoint_seconds=1e-9, **CONTROLLED | {"network.pieces": 2})
    failed = pmsm.load("r")
    verdict = failed.summary["verdict"]
    assert failed.summary["status"] == "failed" and "made up" in verdict["cause"]
    assert (verdict["converged"], verdict["error_estimate"], verdict["trusted_until"]) == (False, 1, 0.25)
    assert failed.predict([[0.5, 0.2]])[0, 0] == pytest.approx(np.exp(-0.02 * np.pi**2), rel=1e-3)


def test_a_run_that_fails_at_once_prints_a_verdict(cli, monkeypatch):
    def failing(*_):
        raise pmsm.TrainingError("the loss is not finite")

    monkeypatch.setattr(SolverModule, "training_step", failing)
    code, out, _ = cli("train", problem_file(), "run_dir=r", *settings_words(TINY | {"progress": True}))
    assert code == 1 and "NOT converged" in out and "training failed: the loss is not finite" in out
    assert json.loads(Path("r/summary.json").read_text())["verdict"]["trusted_until"] == 0


@pytest.mark.parametrize("status", ["stopped", "interrupted"])
def test_a_run_that_is_stopped_in_its_second_piece_prints_its_verdict_so_far(cli, monkeypatch, status):
    step = SolverModule.training_step

    def stopping(module, *batch):
        step(module, *batch)
        if module.data.phase.piece == 1 and status == "stopped":
            module.trainer.should_stop = True
        elif module.data.phase.piece == 1:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(SolverModule, "training_step", stopping)
    settings = settings_words(CONTROLLED | {"network.pieces": 2, "progress": True})
    code, out, _ = cli("train", problem_file(), "run_dir=r", *settings)
    summary = json.loads(Path("r/summary.json").read_text())
    assert (code, summary["status"]) == (0 if status == "stopped" else 130, status)
    assert "NOT converged" in out and "trusted    up to t = 0.25" in out and f"the run was {status}" in out
    assert not summary["verdict"]["converged"] and summary["verdict"]["trusted_until"] == 0.25


@pytest.mark.filterwarnings("error::lightning_pmsm.results.evaluator.OutsideDomainWarning")
def test_a_run_that_is_stopped_in_its_second_pass_answers_with_its_first(monkeypatch):
    decide, first = Controller.decide, pmsm.solve(problem(), **CONTROLLED)

    def once_more(controller, state, *findings):
        action, state = decide(controller, state, *findings)
        if action is Action.FINISH and state.passes == 1:
            state.piece, state.passes = TimePiece((0.0, 0.1), 0), 2
            action = Action.START_AGAIN
        return Decision(action, state)

    monkeypatch.setattr(Controller, "decide", once_more)
    stopped = pmsm.solve(problem(), trainer={"max_steps": first.summary["steps"] + 12}, **CONTROLLED)
    assert stopped.summary["passes"] == 2 and not stopped.finished
    assert not stopped.summary["verdict"]["converged"] and stopped.summary["verdict"]["error_estimate"] < 1e-3
    points = points_in(first.problem)
    for solution in (stopped, pmsm.load(stopped.run_dir)):
        np.testing.assert_array_equal(solution.predict(points), first.predict(points))


@pytest.mark.parametrize(("own", "smoothing", "chosen"), [(1e-3, 1e-3, "present"), (1e-4, 1e-2, "kept")])
def test_the_choice_between_two_answers_counts_the_smoothing(own, smoothing, chosen):
    def entry(own, smoothing):
        slab = {"span": (0, 1), "mean": [0], "variance": [1], "error": [own], "smoothing_error": [smoothing]}
        findings = {"own_error": [own], "misfit": [0], "by_origin": [], "residuals": {}, "worst": {}, "overfit": 1}
        formulation = {"guess": {"scales": {"scale": [1]}}, "smoothing": {"viscosity": 1e-3}}
        return {"formulation": formulation, "measured": [{"slabs": [slab], **findings}]}

    answers = {"present": entry(own, smoothing), "kept": entry(4e-4, 2e-3)}
    assert stored.best_entry(**answers) is answers[chosen]


def test_error_control_ignores_the_steps_of_a_fixed_refinement():
    hard = problem(initial="u = sin(5*pi*x)", exact=None)
    few, many = (pmsm.solve(hard, **BRIEF | {"budget.final_steps": steps}) for steps in (0, 500))
    assert weights(few).equal(weights(many))


def test_nothing_keeps_a_solved_density_in_memory():
    density = problem(equations="u_t = u_xx/100", initial="u = exp(-200*(x - 0.5)^2)", exact=None)
    assert pmsm.PMSMModule(density).label["network"] == "density"
    density = weakref.ref(density)
    gc.collect()
    assert density() is None
