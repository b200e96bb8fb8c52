"""Resetting the initial condition to a frozen reference."""

from lightning_pmsm.training.callbacks.base import PhaseCallback
from lightning_pmsm.training.module import SolverModule


class ResetCallback(PhaseCallback):
    """It freezes the solution as the reference whenever the start of the training window moves on.

    That is every round of WR-PMSM once its window is full, and wherever a new network takes over the time axis.
    """

    def before_phase(self, module: SolverModule) -> None:
        phase = module.data.phase
        if phase.stage == "initial" and phase.network == "solution":
            if phase.piece > len(module.pieces.networks) or module.planner:
                module.start_piece(phase)
            module.anchor_to(module.handover.network)
        elif phase.network == "solution" and phase.first > module.schedule.pieces[phase.piece][0]:
            module.anchor_to(module.network)
