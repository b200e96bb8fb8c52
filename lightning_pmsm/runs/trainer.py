"""Building the Trainer from `trainer.*`, and refusing settings that cannot work."""

import inspect
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Timer
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy, StrategyRegistry
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch import nn

from lightning_pmsm.config.settings import Settings
from lightning_pmsm.errors import InputError, located, shorten, unknown
from lightning_pmsm.estimation.review import ROWS_PER_PARAMETER
from lightning_pmsm.formulations.base import Formulation
from lightning_pmsm.formulations.families import tanh_parameters
from lightning_pmsm.memory import available_memory
from lightning_pmsm.networks.jets.activations import Fused
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.runs.checkpoints import WholeFileIO
from lightning_pmsm.runs.slurm import slurm_launch
from lightning_pmsm.signals import hold_stops
from lightning_pmsm.symbolic.basis import Basis
from lightning_pmsm.training.own_network import require_usable
from lightning_pmsm.training.samplers import sampler_for
from lightning_pmsm.training.schedule import Schedule

STOPPING_FLAGS = ("max_epochs", "max_steps", "max_time")
_OURS = {
    "logger": "use logger=csv or logger=wandb",
    "default_root_dir": "use run_dir",
    "fast_dev_run": "use budget=smoke",
    **dict.fromkeys(("callbacks", "plugins", "enable_checkpointing", "barebones"), "build your own Trainer in Python"),
    **dict.fromkeys(("gradient_clip_val", "accumulate_grad_batches"), "it does not apply to manual optimization"),
}
_CHOICES = {
    "precision": ("64-true", "32-true", "64", "32"),
    "accelerator": ("cpu", "gpu", "cuda", "mps", "auto"),
    "strategy": ("auto", *(name for name in StrategyRegistry if name.startswith("ddp"))),
}


class _CommandTimer(Timer):
    """A timer for `max_time` that counts only this command's training. Lightning's adds the checkpoint's time."""

    def state_dict(self) -> dict[str, Any]:
        return {}


def checked_flags(settings: Settings) -> dict[str, Any]:
    """Return the Trainer's keywords, as far as they can be checked without its devices."""
    flags: dict[str, Any] = {"max_epochs": -1, "enable_model_summary": False} | settings.trainer
    known = [name for name in inspect.signature(Trainer.__init__).parameters if name != "self"]
    for name, value in settings.trainer.items():
        if name not in known:
            raise unknown("setting", f"trainer.{name}", [f"trainer.{flag}" for flag in known])
        if name == "enable_progress_bar":
            del flags[name]
        elif name in _OURS:
            raise InputError(f"trainer.{name} cannot be set here; {_OURS[name]}")
        elif name in _CHOICES and str(value) not in _CHOICES[name]:
            raise unknown(f"trainer.{name}", value, _CHOICES[name])
        elif name == "max_time" and value is not None and not re.fullmatch(r"\d+(:\d\d){3}", str(value).strip()):
            raise InputError(f"trainer.max_time is DD:HH:MM:SS, as in 00:01:30:00 for 90 minutes, not {shorten(value)}")
    return flags


def build_trainer(settings: Settings, callbacks: list[Callback], alone_on: torch.device | None = None) -> Trainer:
    """Build a Trainer that runs until the schedule ends. Its loggers are attached later, on the first rank.

    One that trains `alone_on` a device knows nothing of the other ranks.
    """
    flags = checked_flags(settings)
    if alone_on:
        flags |= {"strategy": SingleDeviceStrategy(alone_on), "devices": 1, "num_nodes": 1}
    elif "TORCHELASTIC_RUN_ID" in os.environ and flags.get("devices") == 1:
        flags["devices"] = int(os.environ["LOCAL_WORLD_SIZE"])
        flags["num_nodes"] = int(os.environ["WORLD_SIZE"]) // flags["devices"]
    # Under SLURM, Lightning writes hpc_ckpt files to its root folder, and starts any new fit from one that it finds.
    flags["default_root_dir"] = os.devnull
    plugins: list[Any] = [WholeFileIO(), LightningEnvironment()] if alone_on else [WholeFileIO()]
    if launch := None if alone_on else slurm_launch():
        plugins.append(launch.environment())
    if max_time := flags.pop("max_time", None):
        callbacks = [*callbacks, _CommandTimer(max_time)]
    with located("trainer"):
        try:
            trainer = Trainer(**flags, callbacks=callbacks, plugins=plugins, logger=False, enable_progress_bar=False)
        except (MisconfigurationException, ValueError, TypeError, RuntimeError) as error:
            raise InputError(shorten(error, 300)) from None
        if launch:
            launch.require_match(trainer.num_devices, trainer.num_nodes)
        strategy = trainer.strategy
        forks = strategy.launcher and strategy.launcher.is_interactive_compatible
        spawns = "spawn" in str(settings.trainer.get("strategy"))
        if forks or spawns or not isinstance(strategy, SingleDeviceStrategy | DDPStrategy):
            raise InputError("several devices need trainer.strategy=ddp, from the command line or a script")
        if strategy.root_device.type == "mps" and str(flags.get("precision")).startswith("64"):
            raise InputError("Apple's MPS has no float64; add trainer.precision=32-true")
    return trainer


@contextmanager
def deterministic() -> Iterator[None]:
    """Use torch's deterministic kernels for a while, and then undo that and whatever a Trainer's flags have set.

    An operation that has none, as a user's network may hold, only warns. New tensors are not filled, which costs time.
    """
    mode, benchmark = torch.get_deterministic_debug_mode(), torch.backends.cudnn.benchmark
    filling: Any = torch.utils.deterministic
    filled, filling.fill_uninitialized_memory = filling.fill_uninitialized_memory, False
    torch.use_deterministic_algorithms(True, warn_only=mode < 2)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(mode > 0, warn_only=mode == 1)
        torch.backends.cudnn.benchmark, filling.fill_uninitialized_memory = benchmark, filled


def start_ranks(trainer: Trainer) -> None:
    """Start any further processes and join them, so that the first can share what it finds before the training."""
    if launcher := trainer.strategy.launcher:
        try:
            hold_stops(True)  # A rank would die of them as it loads.
            launcher.launch(trainer.strategy.setup_environment, trainer=trainer)
        finally:
            hold_stops(False)


def require_trainable(
    formulation: Formulation, settings: Settings, network: nn.Module | None, trainer: Trainer
) -> None:
    """Refuse a network, a size or a compiler that would fail once the run has begun."""
    if settings.method.name == "grid":
        if network is not None:
            raise InputError("method=grid trains no network; leave out one or the other")
        if trainer.world_size > 1:
            raise InputError("method=grid runs in one process; leave out trainer.devices and trainer.num_nodes")
        return
    if formulation.kind.sized_by_settings:
        own = network and sum(p.numel() for p in network.parameters())
        _require_room(formulation.posed, settings, Schedule.of(formulation, settings), own or None, trainer)
    if network is not None:
        require_usable(network.cpu().double(), formulation.posed)
    if settings.compile:
        _require_compiler(trainer.strategy.root_device)


def _require_compiler(device: torch.device) -> None:
    """Compile a small loop, so that a machine without the tools for that fails before a run begins."""
    try:
        Fused(torch.zeros(2, 2, 2, device=device), Basis.of([(0,)]))
    except RuntimeError as error:
        cause = shorten(str(error).strip().splitlines()[0], 200)
        raise InputError(f"compile=true needs a C++ compiler, or Triton on a GPU, and failed: {cause}") from None


def _require_room(
    problem: Problem, settings: Settings, schedule: Schedule, own_parameters: int | None, trainer: Trainer
) -> None:
    """Estimate the largest arrays before any is made, and refuse a run that cannot hold them."""
    budget, shape, d = settings.budget, settings.network, problem.box.dimension
    inputs = (3 if shape.quadratic else 1) * len(problem.coordinates)
    parameters = own_parameters or tanh_parameters(inputs, shape.width, shape.depth, len(problem.real_fields))
    sampler = sampler_for(problem, settings)
    points = sampler.points(max((last - first + 1 for first, last in schedule.pieces), default=2))
    rows, sizes = points * (1 if sampler.redraws else len(problem.equations)), sampler.rows_setting
    if settings.controlled:
        rows += 2 * ROWS_PER_PARAMETER * parameters
    particles = budget.particles + budget.initial_points
    needs = {
        "the samples; lower budget.particles": (2 * len(schedule.times) + 200) * particles * d,
        f"the points; lower {sizes}": points * (len(problem.equations.basis) * inputs + 30),
        "the network; lower network.width": 8 * parameters,
        "the potential; lower network.potential_width or budget.uniform_points": 4 * shape.potential_width**2
        + 200 * budget.uniform_points * d,
    }
    if "gauss_newton" in settings.label()["optimizer"]:
        advice = f"Gauss-Newton on {parameters:,} parameters; lower network.width or {sizes}, or use optimizer=adam"
        needs[advice] = rows * parameters // trainer.world_size + 3 * parameters**2
    device = trainer.strategy.root_device
    room = torch.cuda.mem_get_info(device)[0] if device.type == "cuda" else available_memory() // trainer.num_devices
    needed = sum(needs.values()) * (8 if str(trainer.precision).startswith("64") else 4)
    if needed > room:
        raise InputError(
            f"these settings need about {needed / 2**30:,.1f} GiB of memory, and {room / 2**30:.1f} GiB are free. "
            f"Most is for {max(needs, key=needs.__getitem__)}"
        )
