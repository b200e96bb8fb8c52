"""The final refinement over the whole time axis."""

from lightning.pytorch import LightningModule, Trainer

from lightning_pmsm.training import fallback
from lightning_pmsm.training.callbacks.base import PhaseCallback, solver
from lightning_pmsm.training.module import SolverModule


class RefinementCallback(PhaseCallback):
    """It returns to the true initial condition, and gives Gauss-Newton its full momentum.

    A network that follows another in time returns to that one's last state.

    >>> any(isinstance(c, pmsm.RefinementCallback) for c in trainer.callbacks)  # `PMSMModule`'s example has added it
    True
    """

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Set aside the answer of a run that is to be refined. The new pieces start from it, and have to beat it."""
        if (module := solver(pl_module)).data.refinement_due:
            fallback.offer(module)

    def before_phase(self, module: SolverModule) -> None:
        if module.data.phase.stage == "refinement":
            module.anchor_to(module.handover.network)
            self.after_step(module)

    def after_step(self, module: SolverModule) -> None:
        data = module.data
        if data.phase.stage != "refinement":
            return
        settings, group = (
            module.settings.optimizer_in(data.phase.stage),
            module.optimizer_for(data.phase).param_groups[0],
        )
        if settings.name == "gauss_newton":
            group["momentum"] = settings.momentum
