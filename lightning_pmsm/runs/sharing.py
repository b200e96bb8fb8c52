"""When the other ranks join the first. Until a step is worth their meetings, it trains alone, at its full speed."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import cast

import torch
from lightning.pytorch import Trainer

from lightning_pmsm.config.settings import Settings
from lightning_pmsm.optim.matrices import with_threads
from lightning_pmsm.results.solution import Solution
from lightning_pmsm.runs.trainer import STOPPING_FLAGS
from lightning_pmsm.signals import Stopped
from lightning_pmsm.solvers.base import Result
from lightning_pmsm.training.callbacks.base import PhaseCallback, on_first_rank
from lightning_pmsm.training.module import SolverModule

_LEAST_WORK_OF_A_GRADIENT, _LEAST_WORK_OF_A_STEP = 0.3, 2.5
"""From so much work on, sharing pays for a gradient's one meeting, and for those of a Gauss-Newton step."""
_ON_GPUS = 0.2
"""GPUs are taken to meet in this share of the time that CPUs do."""


class OutgrownError(Exception):
    """The first rank has stopped and saved, so that all ranks can go on from its checkpoint."""


class PausedError(Exception):
    """A trainer flag such as max_steps has stopped the training, whose `solution` is unfinished."""

    def __init__(self, solution: Solution) -> None:
        super().__init__()
        self.solution = solution


class CallForRanks(PhaseCallback):
    """It ends a fit after the first step that is worth sharing."""

    is_due = False

    def after_step(self, module: SolverModule) -> None:
        phase = module.data.phase
        optimizer = module.settings.optimizer_in(phase.stage)
        gradients = optimizer.iterations if optimizer.name == "lbfgs" else 1
        least = _LEAST_WORK_OF_A_STEP if optimizer.name == "gauss_newton" else gradients * _LEAST_WORK_OF_A_GRADIENT
        least *= 1 if module.template.is_cpu else _ON_GPUS
        if phase.network == "solution" and phase.stage != "correction" and module.data.position.last_work >= least:
            self.is_due = module.trainer.should_stop = True


def shares_from_the_start(settings: Settings) -> bool:
    """Tell whether all ranks train throughout. A flag such as max_time would start anew with a second fit."""
    return settings.always_share or any(settings.trainer.get(flag) not in (None, -1) for flag in STOPPING_FLAGS)


def alone_at_first(
    ranks: Trainer, threads: int, train: Callable[[torch.device | None], Result], idle: Result
) -> Result:
    """Let the first rank `train` alone on its device with all `threads`, and all ranks if it outgrows that.

    Ranks that never join have the `idle` result, or stop if the first has been paused.
    """
    outcomes = list[Result | PausedError]()

    def ends_alone() -> bool:
        with suppress(OutgrownError), with_threads(threads):
            try:
                outcomes.append(train(ranks.strategy.root_device))
            except PausedError as paused:
                outcomes.append(paused)
        return bool(outcomes)

    if not on_first_rank(ranks, ends_alone, heeds_stops=True):
        return train(None)
    if on_first_rank(ranks, lambda: isinstance(outcomes[0], Result)):
        return cast(Result, outcomes[0]) if outcomes else idle
    raise cast(PausedError, outcomes[0]) if outcomes else Stopped


@contextmanager
def on_each_rank(trainer: Trainer, file: Path | None) -> Iterator[Path | None]:
    """Yield the first rank's file, and to the others a copy, since their nodes may not see its folder."""
    content = on_first_rank(trainer, file.read_bytes) if file and trainer.world_size > 1 else b""
    if file is None or trainer.is_global_zero:
        yield file
        return
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, file.name)).write_bytes(content)
        yield copy
