"""The final refinement over the whole time axis."""

from lightning_pmsm.training.callbacks.base import PhaseCallback
from lightning_pmsm.training.module import SolverModule


class RefinementCallback(PhaseCallback):
    """It returns to the true initial condition, and turns on Gauss-Newton's momentum.

    A network that follows another in time returns to that one's last state.
    """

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
