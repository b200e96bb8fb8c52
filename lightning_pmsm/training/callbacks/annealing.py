"""Adam's learning rates, which fall geometrically over a phase."""

from lightning_pmsm.config.settings import Settings
from lightning_pmsm.methods import Phase
from lightning_pmsm.training.callbacks.base import PhaseCallback
from lightning_pmsm.training.module import SolverModule


class AnnealingCallback(PhaseCallback):
    """At a constant rate, Adam's own noise moves a thin front by more than its width, and the samples follow that."""

    def before_phase(self, module: SolverModule) -> None:
        self.after_step(module)

    def after_step(self, module: SolverModule) -> None:
        data = module.data
        if rates := _rates(module.settings, data.phase):
            first, last = rates
            rate = first * (last / first) ** (data.position.step / data.phase_steps)
            module.optimizer_for(data.phase).param_groups[0]["lr"] = rate


def _rates(settings: Settings, phase: Phase) -> tuple[float, float] | None:
    """Return the learning rates at the start and the end of the phase, if they differ."""
    if phase.network == "potential":
        sampler = settings.sampler
        return (sampler.potential_lr, sampler.potential_final_lr) if sampler.potential_final_lr else None
    optimizer = settings.optimizer_in(phase.stage)
    if optimizer.name != "adam" or optimizer.final_lr is None:
        return None
    if optimizer.restart_lr is None:
        return (optimizer.lr, optimizer.final_lr) if phase.stage == "refinement" else None
    return optimizer.lr if phase.stage == "initial" else optimizer.restart_lr, optimizer.final_lr
