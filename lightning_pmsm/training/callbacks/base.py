"""Hooks in terms of phases and steps."""

from typing import Any, cast

from lightning.pytorch import Callback, LightningModule, Trainer

from lightning_pmsm.training.module import SolverModule


def solver(module: LightningModule) -> SolverModule:
    """Give the module that Lightning passes to a hook its own type."""
    return cast(SolverModule, module)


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
