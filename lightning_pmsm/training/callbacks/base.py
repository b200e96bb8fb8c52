"""Hooks in terms of phases and steps."""

from collections.abc import Callable
from contextlib import nullcontext
from datetime import timedelta
from typing import Any, TypeVar, cast

import torch.distributed
from lightning.pytorch import Callback, LightningModule, Trainer

from lightning_pmsm.errors import InputError, TrainingError
from lightning_pmsm.signals import Stopped, abandoned_on_stop
from lightning_pmsm.training.module import SolverModule

_Result = TypeVar("_Result")
_LONGEST_WAIT = timedelta(days=365)


def solver(module: LightningModule) -> SolverModule:
    """Give the module that Lightning passes to a hook its own type."""
    return cast(SolverModule, module)


def on_first_rank(trainer: Trainer, work: Callable[[], _Result], heeds_stops: bool = False) -> _Result:
    """Let the first rank do some work for all. It may take any time, and a signal or an error ends it on all ranks.

    The others wait in a gloo group of their own, which notices if the first dies. The usual group keeps its timeout.
    A signal abandons the work at once, unless that `heeds_stops` itself.
    """
    group = torch.distributed.new_group(backend="gloo", timeout=_LONGEST_WAIT) if trainer.world_size > 1 else None
    outcome: list[Any] = [None]
    if trainer.is_global_zero:
        try:
            with nullcontext() if heeds_stops else abandoned_on_stop():
                outcome = [work()]
        except (Stopped, InputError, TrainingError, OSError) as error:
            outcome = [error]
    if group is not None:
        torch.distributed.broadcast_object_list(outcome, 0, group)
        torch.distributed.destroy_process_group(group)
    if isinstance(outcome[0], BaseException):
        raise outcome[0]
    return outcome[0]


class PhaseCallback(Callback):
    """A phase may span several epochs; these hooks run once for each phase and step, however it is cut."""

    def before_phase(self, module: SolverModule) -> None:
        """Act before the phase's first batch is drawn."""

    def after_step(self, module: SolverModule) -> None:
        """Act after each optimizer step."""

    def after_phase(self, module: SolverModule) -> None:
        """Act after the phase's last step, before the checkpoint."""

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if (module := solver(pl_module)).data.phase_starting:
            self.before_phase(module)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        self.after_step(solver(pl_module))

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if (module := solver(pl_module)).data.phase_done:
            self.after_phase(module)
