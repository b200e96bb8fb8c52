"""SLURM's layouts of tasks, imitated by the variables that it sets."""

import os
import socket
import subprocess
from pathlib import Path

import pytest
from helpers import TINY, command, problem_file, settings_words

import lightning_pmsm as pmsm
from lightning_pmsm.runs.trainer import build_trainer


def srun(tasks, nodes=1, task=0, **others):
    """The variables of one task of `srun -n TASKS -N NODES`."""
    node, local_task = divmod(task, max(tasks // nodes, 1))
    variables = {"JOB_ID": 7, "STEP_ID": 0, "NTASKS": tasks, "NNODES": nodes, "NODELIST": "127.0.0.1"}
    variables |= {"PROCID": task, "NODEID": node, "LOCALID": local_task} | others
    return {f"SLURM_{name}": str(value) for name, value in variables.items()}


def batch_script(tasks, nodes=1):
    """The variables of a command that stands in a batch script without srun."""
    variables = srun(tasks, nodes, NTASKS_PER_NODE=tasks // nodes) | {"ENVIRONMENT": "BATCH"}
    del variables["SLURM_STEP_ID"]
    return variables


@pytest.fixture
def within(monkeypatch):
    """Sets variables in a copy of the environment, which also takes those that Lightning adds."""
    monkeypatch.setattr("lightning.fabric.utilities.rank_zero.rank_zero_only.rank", 0)
    return lambda variables: monkeypatch.setattr(os, "environ", dict(os.environ) | variables)


@pytest.mark.parametrize(
    ("variables", "devices", "nodes", "rank", "starts_processes"),
    [
        (srun(8, task=5), 8, 1, 5, False),
        (srun(8, 2, task=5, NTASKS_PER_NODE=4, TASKS_PER_NODE="4(x2)"), 4, 2, 5, False),
        (srun(2, task=1, NTASKS_PER_NODE=8), 2, 1, 1, False),
        (srun(1), 2, 1, 0, True),
        (srun(1, NTASKS_PER_NODE=1), 2, 1, 0, True),
        (srun(1) | {"LOCAL_RANK": "1", "NODE_RANK": "0"}, 2, 1, 1, False),
        (srun(2, 2, task=1), 4, 2, 4, True),
        (srun(2, 2, task=1) | {"LOCAL_RANK": "3", "NODE_RANK": "1"}, 4, 2, 7, False),
        (batch_script(8), 2, 1, 0, True),
        (srun(8, JOB_NAME="bash"), 2, 1, 0, True),
        (srun(1, JOB_NAME="bash") | {"NODE_RANK": "1"}, 2, 2, 2, True),
    ],
)
def test_a_layout_that_works_uses_every_device(within, variables, devices, nodes, rank, starts_processes):
    within(variables)
    trainer = build_trainer(pmsm.configure(trainer={"devices": devices, "num_nodes": nodes}), [])
    environment = trainer.strategy.cluster_environment
    environment.validate_settings(devices, nodes)
    assert (trainer.world_size, trainer.global_rank) == (devices * nodes, rank)
    assert environment.creates_processes_externally != starts_processes


@pytest.mark.parametrize(
    ("variables", "devices", "nodes", "fix"),
    [
        (srun(8), 1, 1, "trainer.devices=8 trainer.num_nodes=1"),
        (srun(8, task=3), 2, 1, "srun --nodes=1 --ntasks-per-node=2"),
        (srun(2, NTASKS_PER_NODE=2), 4, 1, "trainer.devices=2 trainer.num_nodes=1"),
        (srun(8, 2), 8, 1, "trainer.devices=4 trainer.num_nodes=2"),
        (srun(2, 2), 4, 1, "trainer.devices=4 trainer.num_nodes=2"),
        (srun(1), 1, 2, "srun --nodes=2 --ntasks-per-node=1"),
        (srun(3, 2), 1, 2, "unevenly"),
        (srun(8, 2, TASKS_PER_NODE="5,3"), 4, 2, "srun --nodes=2 --ntasks-per-node=4"),
        (batch_script(8, 2), 4, 2, "srun --nodes=2 --ntasks-per-node=4"),
        ({"SLURM_JOB_ID": "7", "SLURM_NNODES": "2"}, 1, 2, "srun --nodes=2"),
        (srun(2, NTASKS="many"), 2, 1, "SLURM_NTASKS is 'many'"),
    ],
)
def test_any_other_layout_is_refused_with_the_fix(cli, within, variables, devices, nodes, fix):
    within(variables)
    code, _, error = cli("train", problem_file(), f"trainer.devices={devices}", f"trainer.num_nodes={nodes}")
    assert code == 2 and fix in error
    assert [path.name for path in Path().iterdir()] == ["problem.yaml"]


@pytest.mark.slow
@pytest.mark.usefixtures("_loopback")
@pytest.mark.parametrize(("tasks", "devices", "nodes"), [(1, 2, 1), (2, 2, 1), (2, 2, 2)])
def test_the_tasks_train_one_run_together(tasks, devices, nodes):
    with socket.create_server(("127.0.0.1", 0)) as unused:
        meeting = {"MASTER_PORT": str(unused.getsockname()[1])}
    flags = [f"trainer.devices={devices}", f"trainer.num_nodes={nodes}"]
    words = command("train", problem_file(), "run_dir=run", *settings_words(TINY), *flags)
    children = [subprocess.Popen(words, env=os.environ | meeting | srun(tasks, nodes, k)) for k in range(tasks)]
    try:
        assert [child.wait(300) for child in children] == [0] * tasks
    finally:
        for child in children:
            child.kill()
    summary = pmsm.load("run").summary
    assert (summary["status"], summary["ranks"]) == ("completed", devices * nodes)
