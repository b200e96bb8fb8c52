"""Resetting the initial condition to a frozen reference."""

from lightning_pmsm.training.callbacks.base import PhaseCallback
from lightning_pmsm.training.module import SolverModule


class ResetCallback(PhaseCallback):
    """It freezes the solution as the reference û whenever the start t_s of the training window moves on.

    The initial term then asks for u(x, t_s) = û(x, t_s). That happens in every round of WR-PMSM once its window is
    full, and wherever a new network takes over the time axis. With the names from the example of `solve`:

    >>> solution = pmsm.solve(problem, method="wr_pmsm", callbacks=[pmsm.ResetCallback()], **quick)  # or a subclass
    """

    def before_phase(self, module: SolverModule) -> None:
        phase = module.data.phase
        if phase.stage == "initial" and phase.network == "solution":
            if phase.piece > len(module.pieces.networks) or module.planner:
                module.start_piece(phase)
            module.anchor_to(module.handover.network)
        elif phase.network == "solution" and phase.first > module.schedule.pieces[phase.piece][0]:
            module.anchor_to(module.network)
