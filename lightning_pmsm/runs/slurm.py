"""Matching the tasks that SLURM has started with `trainer.devices` and `trainer.num_nodes`.

Two layouts work. Either SLURM starts a task for each device, or it starts one task on each node, which then starts a
process for each of its devices.
"""

import os
import re
import signal
from dataclasses import dataclass

from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

from lightning_pmsm.errors import InputError, shorten

_SHELL_JOBS = ("bash", "interactive")
"""By Lightning's convention, a job with one of these names is a shell, in which processes are started by hand."""


class _TaskForEachDevice(SLURMEnvironment):
    """An environment with all ranks from SLURM. `Launch` checks the layout, as Lightning's checks refuse `srun -n`."""

    def __init__(self) -> None:
        self.auto_requeue, self.requeue_signal = False, signal.SIGTERM  # The signal is unused, but may not be None.

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        pass


class _TaskForEachNode(LightningEnvironment):
    """An environment that starts its node's processes. SLURM tells it which node that is and where the nodes meet."""

    @property
    def main_address(self) -> str:
        return _TaskForEachDevice().main_address

    @property
    def main_port(self) -> int:
        return _TaskForEachDevice().main_port

    def node_rank(self) -> int:
        return int(os.environ["SLURM_PROCID"])


@dataclass(frozen=True)
class Launch:
    """The copies of this command that run in a SLURM job."""

    tasks: int
    nodes: int
    evenly_spread: bool = True

    def environment(self) -> ClusterEnvironment:
        """Return the plugin that tells Lightning the ranks, and whether it has to start processes itself."""
        if self.tasks == 1:
            return LightningEnvironment()
        return _TaskForEachNode() if self.tasks == self.nodes else _TaskForEachDevice()

    def require_match(self, devices: int, num_nodes: int) -> None:
        """Refuse settings under which a device would stay idle, or a rank would wait for one that never comes."""
        layout_works = self.evenly_spread and self.tasks in (self.nodes, self.nodes * devices)
        if layout_works and self.nodes == num_nodes:
            return
        fix = f"Start the command with srun --nodes={num_nodes} --ntasks-per-node={devices}"
        if self.evenly_spread:
            matching_devices = devices if layout_works else self.tasks // self.nodes
            fix += f", or set trainer.devices={matching_devices} trainer.num_nodes={self.nodes}"
        raise InputError(
            f"under SLURM this command runs as {self.tasks} task(s){'' if self.evenly_spread else ', spread unevenly'} "
            f"on {self.nodes} node(s), which does not match trainer.devices={devices} "
            f"trainer.num_nodes={num_nodes}. {fix}"
        )


def slurm_launch() -> Launch | None:
    """Tell how SLURM started this command: None outside a job, and where torchrun or the user assigns the ranks."""
    if not any(name in os.environ for name in ("SLURM_JOB_ID", "SLURM_NTASKS")) or TorchElasticEnvironment.detect():
        return None
    if "NODE_RANK" in os.environ and not SLURMEnvironment.detect():
        return None
    tasks = (_count("SLURM_NTASKS") or 1) if _started_by_srun() else 1
    if tasks == 1:
        return Launch(tasks=1, nodes=1)
    nodes = _count("SLURM_STEP_NUM_NODES") or _count("SLURM_NNODES") or _count("SLURM_JOB_NUM_NODES")
    nodes = min(nodes or max(tasks // (_count("SLURM_NTASKS_PER_NODE") or tasks), 1), tasks)
    # A list such as 4(x2),3 gives the tasks on each node.
    listing = os.environ.get("SLURM_STEP_TASKS_PER_NODE") or os.environ.get("SLURM_TASKS_PER_NODE", "")
    different_counts = set(re.findall(r"(?:^|,)(\d+)", listing))
    return Launch(tasks, nodes, evenly_spread=tasks % nodes == 0 and len(different_counts) <= 1)


def _started_by_srun() -> bool:
    """Tell whether srun started this command. Batch scripts and shells see the task count too, but run it once."""
    in_batch_script = os.environ.get("ENVIRONMENT") == "BATCH" and "SLURM_STEP_ID" not in os.environ
    in_shell = os.environ.get("SLURM_JOB_NAME") in _SHELL_JOBS or "SLURM_PROCID" not in os.environ
    return not (in_batch_script or in_shell)


def _count(variable: str) -> int | None:
    """Return the whole number in one of SLURM's variables, if it is set."""
    if not (text := os.environ.get(variable)):
        return None
    if not text.isdecimal():
        raise InputError(f"{variable} is '{shorten(text)}', but should be a whole number; correct it or unset it")
    return int(text)
