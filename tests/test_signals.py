"""A signal ends a run wherever it comes, and leaves a folder that resumes to the undisturbed result."""

import json
import os
import signal
import sys
from pathlib import Path

import pytest
from helpers import SMALL, assert_same_run, in_new_process, problem, problem_file, settings_words

import lightning_pmsm as pmsm
from lightning_pmsm.cli import sweep
from lightning_pmsm.cli.main import main
from lightning_pmsm.grid import refinement
from lightning_pmsm.results import trust
from lightning_pmsm.results.folder import RunFolder

PILOTED = SMALL | {"pilot": True, "tolerance": 0.03, "budget.test_points": 500}
FINER = {"tolerance": 1e-13, "budget.work": 30}
STEADY = {"domain": {"x": [0, 1]}, "equations": "u_xx = 9*u", "boundary": "u = exp(3*x)"}


def status(folder):
    return json.loads(Path(folder, "summary.json").read_text())["status"]


@pytest.fixture
def interrupted(cli, monkeypatch):
    """Runs a command, with a signal as a function is called. That function must not get any further."""

    def run(owner, name, number, *words):
        def signalled(*_):
            signal.raise_signal(number)
            pytest.fail("the run went on")

        with monkeypatch.context() as patch:
            patch.setattr(owner, name, signalled)
            code, _, error = cli(*words, "run_dir=r")
        assert (code, status("r")) == (128 + number, "interrupted") and "pmsm resume r" in error

    return run


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    return pmsm.solve(problem(STEADY), run_dir=tmp_path_factory.mktemp("undisturbed") / "r", **PILOTED)


@pytest.mark.parametrize(
    ("owner", "name", "number"),
    [(refinement, "solved_level", signal.SIGTERM), (trust, "measure", signal.SIGINT)],
    ids=["pilot", "closing"],
)
def test_a_signal_before_or_after_the_training(interrupted, undisturbed, owner, name, number):
    interrupted(owner, name, number, "train", problem_file(STEADY), *settings_words(PILOTED))
    assert pmsm.resume("r").summary["verdict"] == undisturbed.summary["verdict"]
    assert_same_run("r", undisturbed)


@pytest.mark.slow
def test_a_signal_in_the_pilot_of_a_refinement(interrupted, undisturbed):
    interrupted(refinement, "solved_level", signal.SIGTERM, "resume", undisturbed.run_dir, *settings_words(FINER))
    pmsm.resume("r")
    assert_same_run("r", pmsm.resume(undisturbed.run_dir, **FINER))


@pytest.mark.slow
def test_a_signal_in_the_pilot_of_an_extension(interrupted):
    first = pmsm.solve(problem(), **PILOTED)
    interrupted(refinement, "solved_level", signal.SIGTERM, "resume", first.run_dir, "--until", "0.7")
    pmsm.resume("r")
    assert_same_run("r", pmsm.resume(first.run_dir, until=0.7))


@pytest.mark.slow
def test_a_run_that_has_blown_up_trains_no_further_when_it_is_resumed(interrupted):
    keys = {"time": [0, 2], "equations": "u_t = u^2", "initial": "u = 1"}
    settings = SMALL | {"tolerance": 1e-2}
    interrupted(trust, "measure", signal.SIGTERM, "train", problem_file(keys), *settings_words(settings))
    steps = RunFolder(Path("r")).read_summary()["steps"]
    summary = pmsm.resume("r").summary
    assert summary["steps"] == steps and summary["verdict"]["blow_up_time"] == pytest.approx(1, rel=0.05)


def test_a_requeued_job_continues_a_folder_that_has_no_checkpoint(cli, monkeypatch):
    def signalled(words):
        with monkeypatch.context() as patch:
            patch.setattr(refinement, "solved_level", lambda *_: signal.raise_signal(signal.SIGTERM))
            return main(words)

    def requeueing(_, job, count, folder):
        with monkeypatch.context() as patch:
            patch.setattr(sweep, "_run", signalled)
            assert job(0) == 143 and not Path("s/0/checkpoints").exists()
        return [job(0)]

    monkeypatch.setattr(sweep, "_run", main)
    monkeypatch.setattr(sweep.Launcher, "launch", requeueing)
    words = [problem_file(STEADY), "hydra/launcher=basic", "run_dir=s", *settings_words(PILOTED)]
    assert cli("train", "-m", *words)[0] == 0 and status("s/0") == "completed"


SIGNALLING = """
import os, signal, sys

if os.environ.get("LOCAL_RANK") == "1" and os.environ["WHEN"] == "loading":
    os.killpg(0, signal.SIGTERM)

from lightning_pmsm.cli.main import main
from lightning_pmsm.grid import refinement

def signalled(*_):
    os.kill(os.getpid() if os.environ["WHEN"] == "pilot, first rank" else 0, signal.SIGTERM)
    signal.pause()

refinement.solved_level = signalled
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.slow
@pytest.mark.usefixtures("_loopback")
@pytest.mark.parametrize("when", ["loading", "pilot, first rank", "pilot, all ranks"])
def test_a_signal_ends_two_ranks_before_they_train(cli, when):
    """The ranks have a process group of their own, and the signal goes to no one else."""
    Path("signalling.py").write_text(SIGNALLING)
    words = ["train", problem_file(STEADY), "run_dir=r", "trainer.devices=2", *settings_words(PILOTED)]
    done = in_new_process(
        [sys.executable, "signalling.py", *words], env=os.environ | {"WHEN": when}, start_new_session=True
    )
    assert (done.returncode, status("r")) == (143, "interrupted"), done.stderr
    assert "pmsm resume r" in done.stderr and "Traceback" not in done.stderr and "terminate" not in done.stderr
    assert cli("resume", "r", "trainer.devices=1")[0] == 0 and status("r") == "completed"


IMPATIENT = """
import datetime, os, sys, time
import torch.distributed
from lightning_pmsm.cli.main import main
from lightning_pmsm.runs.solvers import Journal
from lightning_pmsm.solvers.grids import FirstGrids

def slowly(*given):
    time.sleep(1)
    return solve(*given)

def impatiently(journal, solver, task):
    patience = datetime.timedelta(seconds=300 if solver.on_all_ranks else 0.1)
    torch.distributed.group.WORLD.set_timeout(patience)
    return turn(journal, solver, task)

solve, FirstGrids.solve = FirstGrids.solve, slowly
turn, Journal.turn = Journal.turn, impatiently
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.slow
@pytest.mark.usefixtures("_loopback")
def test_a_rank_waits_for_the_pilot_beyond_the_timeout_of_its_process_group():
    Path("impatient.py").write_text(IMPATIENT)
    words = ["train", problem_file(STEADY), "run_dir=r", "trainer.devices=2", *settings_words(PILOTED)]
    done = in_new_process([sys.executable, "impatient.py", *words])
    assert done.returncode == 0, done.stderr
    assert (pmsm.load("r").summary["ranks"], pmsm.load("r").summary["pilot"]) == (2, "grid")
