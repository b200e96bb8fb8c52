"""What the user's process has set is left as it was, and what it imposes on a run is recorded."""

import ast
import random
from pathlib import Path

import numpy as np
import pytest
import torch
import wandb
from helpers import COOLING, TINY, exactly_solved, package_modules, problem, wandb_records

import lightning_pmsm as pmsm
from lightning_pmsm.results.folder import RunFolder
from lightning_pmsm.training.module import SolverModule

BRIEF = TINY | {"trainer.max_steps": 2}


def generators():
    return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()


def torch_settings():
    filled = torch.utils.deterministic.fill_uninitialized_memory
    return torch.get_deterministic_debug_mode(), torch.backends.cudnn.benchmark, filled, torch.get_num_threads()


@pytest.mark.filterwarnings("ignore:the chains")
def test_no_generator_of_the_users_is_seeded_or_drawn_from(monkeypatch):
    seeded, t = [], np.linspace(0, 0.5, 9)
    for name in ("manual_seed", "manual_seed_all"):
        monkeypatch.setattr(torch.cuda, name, seeded.append)
    solution, before = exactly_solved(problem(COOLING)).at(D=0.2), generators()
    pmsm.solve(problem(), **TINY)
    solution.calibrate({"x": 0.5 + 0 * t, "t": t, "u": 1.5 * np.exp(-2 * t)}, draws=40)
    assert not seeded and generators() == before


@pytest.mark.parametrize(
    ("users", "flags", "in_training"),
    [(0, {}, 1), (2, {}, 2), (0, {"deterministic": True}, 2), (1, {"deterministic": False, "benchmark": False}, 0)],
)
def test_training_is_deterministic_and_torchs_settings_are_put_back(monkeypatch, users, flags, in_training):
    step, seen = SolverModule.training_step, set()

    def looking(*given):
        seen.add(torch.get_deterministic_debug_mode())
        step(*given)

    monkeypatch.setattr(SolverModule, "training_step", looking)
    monkeypatch.setattr(torch.backends.cudnn, "benchmark", True)
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    torch.set_deterministic_debug_mode(users)
    try:
        before = torch_settings()
        pmsm.solve(problem(), trainer=flags, **BRIEF)
        assert seen == {in_training} and torch_settings() == before
    finally:
        torch.use_deterministic_algorithms(False)


@pytest.mark.slow
def test_under_a_sweep_agent_the_config_names_the_run_that_wandb_made(monkeypatch):
    for name, value in {"SWEEP_ID": "sweep", "RUN_ID": "agents", "PROJECT": "swept", "ENTITY": "lab"}.items():
        monkeypatch.setenv(f"WANDB_{name}", value)
    wandb.teardown()  # W&B reads the environment once.
    pmsm.solve(problem(), run_dir="r", logger="wandb", **BRIEF)
    assert list(wandb_records("r")) == ["agents"]
    logger = RunFolder(Path("r")).read_config()[1]["logger"]
    assert (logger["id"], logger["project"], logger["entity"]) == ("agents", "swept", "lab")


def test_no_private_name_of_a_library_is_imported():
    imported = [
        f"{getattr(node, 'module', '')}.{alias.name}"
        for nodes in package_modules().values()
        for node in nodes
        if isinstance(node, ast.Import | ast.ImportFrom)
        for alias in node.names
    ]
    assert imported and not [name for name in imported if "._" in name and not name.startswith("lightning_pmsm.")]
