"""Hooks in terms of phases and steps."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, cast

from lightning.pytorch import Callback, LightningModule, Trainer

if TYPE_CHECKING:
    from lightning_pmsm.training.module import PMSMModule


class PhaseCallback(Callback):
    """A phase may span several epochs; these hooks run once for each phase and step, however it is cut."""

    def before_phase(self, module: PMSMModule) -> None:
        """Runs before the phase's first batch is drawn."""

    def after_step(self, module: PMSMModule) -> None:
        """Runs after each optimizer step."""

    def after_phase(self, module: PMSMModule) -> None:
        """Runs after the phase's last step, before the checkpoint."""

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if (module := cast("PMSMModule", pl_module)).data.phase_starting:
            self.before_phase(module)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        self.after_step(cast("PMSMModule", pl_module))

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if (module := cast("PMSMModule", pl_module)).data.phase_done:
            self.after_phase(module)
