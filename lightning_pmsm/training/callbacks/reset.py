"""Resetting the initial condition to a frozen reference."""

from __future__ import annotations

from typing import TYPE_CHECKING

from lightning_pmsm.training.callbacks.base import PhaseCallback

if TYPE_CHECKING:
    from lightning_pmsm.training.module import PMSMModule


class ResetCallback(PhaseCallback):
    """Freezes the solution as the reference whenever the start of the training window moves on.

    That is every round of WR-PMSM once its window is full, and wherever a new network takes over the time axis.
    """

    def before_phase(self, module: PMSMModule) -> None:
        phase = module.data.phase
        if phase.piece > len(module.earlier):
            module.anchor_to(module.network)
            module.hand_over(phase.piece)
        elif phase.network == "solution" and phase.first > module.schedule.pieces[phase.piece][0]:
            module.anchor_to(module.network)
