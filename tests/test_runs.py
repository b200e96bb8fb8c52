import errno
import itertools
import json
import os
import shutil
import signal
import subprocess
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import (
    FRONT,
    ROOT,
    TINY,
    Payload,
    assert_same_run,
    command,
    history,
    kill_at,
    log_entries,
    mostly_slow,
    points_in,
    problem,
    problem_file,
    settings_words,
    wandb_records,
    weights,
)
from wandb.proto.wandb_internal_pb2 import Record

import lightning_pmsm as pmsm
from lightning_pmsm.optim.gauss_newton import GaussNewton
from lightning_pmsm.results.folder import RunFolder
from lightning_pmsm.results.versions import FORMAT_VERSION
from lightning_pmsm.training.callbacks.advection import AdvectionCallback


@pytest.mark.parametrize(
    ("settings", "spots"),
    [
        ({"method": "wr_pmsm", "checkpoint_seconds": 1e-9}, ["0.3", "5.1", "6.2", "10.2"]),
        ({"method": "msm", "sampler": "paper", "optimizer": "adam", "refinement": "lbfgs"}, ["3.2", "11.3"]),
    ],
)
@pytest.mark.slow
def test_a_run_killed_in_each_kind_of_phase_resumes_to_the_same_end(cli, settings, spots):
    settings = TINY | {"budget.round_steps": 4, "trainer.log_every_n_steps": 1} | settings
    words = ["train", problem_file(FRONT), "run_dir=killed", *settings_words(settings)]
    for spot in spots:
        kill_at(spot, words)
        words = ["resume", "killed"]
    assert cli("resume", "killed")[0] == 0
    assert_same_run("killed", pmsm.solve(problem(FRONT), **settings))


@pytest.mark.parametrize("optimizer", mostly_slow(["gauss_newton", "adam_annealed", "lbfgs"]))
def test_a_stop_inside_any_phase_keeps_the_optimizers_state(optimizer):
    settings = (
        TINY
        | {
            "optimizer": optimizer,
            "optimizer.step_factor": 1,
            "network.max_time_steps": 2,
            "sampler": "paper",
        }
        | ({"optimizer.batch_size": 16} if optimizer == "adam_annealed" else {})
    )
    solution = pmsm.solve(problem(), run_dir="stopped", trainer={"max_steps": 4}, **settings)
    assert solution.summary["status"] == "stopped"
    while not solution.finished:
        solution = pmsm.resume("stopped", trainer={"max_steps": 7})
    assert_same_run("stopped", pmsm.solve(problem(), **settings))


@pytest.mark.parametrize(
    ("number", "flags"),
    [(signal.SIGINT, []), pytest.param(signal.SIGTERM, ["trainer.devices=2"], marks=pytest.mark.slow)],
)
def test_a_signal_saves_and_says_how_to_resume(cli, number, flags):
    words = command(
        "train", problem_file(), "run_dir=my run", *settings_words(TINY), "budget.final_steps=100000", *flags
    )
    environment = os.environ | {"MASTER_ADDR": "127.0.0.1"}
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True, env=environment) as child:
        try:
            deadline = time.monotonic() + 200
            while not any(row["stage"] == "refinement" for row in RunFolder(Path("my run")).read_metrics()):
                assert child.poll() is None and time.monotonic() < deadline
                time.sleep(0.1)
            code, _, error = cli("resume", "my run")
            assert code == 2 and "in use by another process" in error
        finally:
            child.send_signal(number)
        error = child.communicate(timeout=100)[1]
    assert child.returncode == 128 + number
    assert "pmsm resume 'my run'" in error and "Traceback" not in error
    summary = json.loads(Path("my run/summary.json").read_text())
    saved = torch.load("my run/checkpoints/last.ckpt", weights_only=True)["CollocationDataModule"]["position"]
    assert summary["status"] == "interrupted" and summary["steps"] == saved["solution_steps"] and saved["step"] >= 10


def test_a_finished_run_is_extended_in_a_new_folder(cli):
    first = pmsm.solve(problem(), **TINY | {"budget.initial_steps": 15, "budget.final_steps": 25})
    before = {path: path.read_bytes() for path in first.run_dir.rglob("*") if path.is_file()}
    assert "already complete" in cli("resume", first.run_dir)[1]
    assert "later than" in cli("resume", first.run_dir, "--until", "0.4")[2]
    assert "cannot change" in cli("resume", first.run_dir, "seed=1")[2]
    assert cli("resume", first.run_dir, "--until", "0.9", "run_dir=longer")[0] == 0
    longer, z = pmsm.load("longer"), points_in(first.problem)
    assert longer.problem.time == (0, 0.9) and longer.summary["rel_l2"] < 1e-3
    np.testing.assert_array_equal(longer.predict(z), first.predict(z))
    assert history("longer")[: len(history(first.run_dir))] == history(first.run_dir)
    assert all(path.read_bytes() == content for path, content in before.items())


def test_a_loss_that_is_not_finite_names_term_and_phase(cli):
    code, _, error = cli("train", problem_file(equations="u_t = log(u - 5)"), "run_dir=r", *settings_words(TINY))
    assert code == 1 and "'equations' is not finite at step 4 of phase 1 (initial" in error
    assert weights(pmsm.load("r")).isfinite().all() and pmsm.load("r").summary["status"] == "failed"


def test_a_velocity_that_is_not_finite_keeps_the_last_good_state(monkeypatch):
    def spoil(self, module):
        if module.data.position.phase == 4:
            module.potential.output.data[0] = torch.nan
        predict(self, module)

    predict = AdvectionCallback.before_phase
    with monkeypatch.context() as patch:
        patch.setattr(AdvectionCallback, "before_phase", spoil)
        with pytest.raises(pmsm.TrainingError, match=r"velocity is not finite .* phase 5 \(extension"):
            pmsm.solve(problem(), run_dir="r", **TINY)
    pmsm.resume("r")
    assert_same_run("r", pmsm.solve(problem(), **TINY))


def test_a_full_disk_keeps_the_last_checkpoint(cli, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def step(self, closure):
        patch.setattr(os, "fsync", full)
        return original(self, closure)

    original = GaussNewton.step
    with monkeypatch.context() as patch:
        patch.setattr(GaussNewton, "step", step)
        code, _, error = cli("train", problem_file(), "run_dir=r", *settings_words(TINY))
    assert code == 1 and "last.ckpt: No space left on device" in error and "pmsm resume r" in error
    assert not list(Path("r").rglob(".partial*"))
    assert cli("resume", "r")[0] == 0 and pmsm.load("r").finished


def flipped(path):
    content = bytearray(path.read_bytes())
    middle = len(content) // 2
    content[middle : middle + 200] = bytes(b ^ 1 for b in content[middle : middle + 200])
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), "damaged"),
        (flipped, "damaged"),
        (lambda path: torch.save({"format_version": 1}, path), "damaged"),
        (lambda path: torch.save({"format_version": 1, "solution": Payload()}, path), "not loaded"),
        (lambda path: torch.save(torch.load(path) | {"format_version": 99}, path), "format version 99, newer"),
        (Path.unlink, "no such file"),
    ],
)
def test_a_bad_checkpoint_gets_one_message(cli, run, spoil, message):
    spoil(run / "checkpoints" / "last.ckpt")
    for words in (["resume", run], ["evaluate", run]):
        code, _, error = cli(*words)
        assert code == 2 and "last.ckpt" in error and message in error
    assert not Path("pwned").exists()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("seed: 0", "seed: ${oc.env:HOME}", "seed"),
        ("  devices: 1", "  callbacks: {_target_: os.mkdir, path: pwned}", "trainer.callbacks"),
        ("seed: 0", "seed: 1", "has been changed"),
        (f"format_version: {FORMAT_VERSION}", f"format_version: {FORMAT_VERSION + 1}", "upgrade"),
    ],
)
def test_a_changed_config_is_refused_and_runs_nothing(cli, run, old, new, message):
    (run / "config.yaml").write_text((run / "config.yaml").read_text().replace(old, new))
    code, _, error = cli("resume", run, "--until", "2")
    assert code == 2 and message in error and not Path("pwned").exists()


@pytest.mark.filterwarnings("ignore:.*unfinished")
def test_a_format_1_run_folder_loads_and_resumes(cli):
    """The fixture is a WR-PMSM run stopped after a window reset in its second network. Never regenerate it."""
    shutil.copytree(ROOT / "tests" / "fixtures" / "run_format_1", "old")
    recorded = np.loadtxt("old/expected.csv", delimiter=",", skiprows=1)
    solution, before = pmsm.load("old"), history("old")
    np.testing.assert_allclose(solution.predict(recorded[:, :2], extrapolate=True), recorded[:, 2:], rtol=0, atol=1e-12)
    assert not solution.finished and cli("plot", "old", "--kind", "samples,history")[0] == 0
    assert cli("resume", "old")[0] == 0
    assert pmsm.load("old").summary["rel_l2"] < 1e-2
    assert history("old")[: len(before)] == before
    assert cli("resume", "old", "--until", "0.75", "run_dir=longer")[0] == 0
    longer = pmsm.load("longer")
    assert longer.summary["rel_l2"] < 1e-2 and longer.summary["schedule"] == "fixed"
    np.testing.assert_array_equal(longer.predict(recorded[:, :2]), pmsm.load("old").predict(recorded[:, :2]))


def test_each_command_has_its_own_allowance_of_time(monkeypatch):
    """The timer's clock moves by a second whenever it is read, which is once in a step."""
    ticks = itertools.count()
    monkeypatch.setattr("lightning.pytorch.callbacks.timer.time", SimpleNamespace(monotonic=lambda: next(ticks)))
    allowance = {"max_time": "00:00:00:05"}
    first = pmsm.solve(problem(), run_dir="r", trainer=allowance, **TINY | {"budget.initial_steps": 20}).summary[
        "steps"
    ]
    assert first > 0 and pmsm.resume("r", trainer=allowance).summary["steps"] == 2 * first
    with pytest.raises(pmsm.InputError, match="DD:HH:MM:SS"):
        pmsm.resume("r", trainer={"max_time": 60})


def test_the_parts_of_an_offline_wandb_run_continue_each_other():
    pmsm.solve(problem(), run_dir="r", logger="wandb", trainer={"max_epochs": 3}, **TINY)
    pmsm.resume("r")
    (logged,) = wandb_records("r").values()
    assert [row["_step"] for row in logged["history"]] == list(range(len(history("r"))))
    parts = [path.read_bytes() for path in Path("r").glob("wandb/offline-run-*/*.wandb")]
    records = [Record.FromString(entry) for part in parts for entry in log_entries(part)]
    assert len(parts) == 2 and {record.run.resume for record in records if record.HasField("run")} == {True}
