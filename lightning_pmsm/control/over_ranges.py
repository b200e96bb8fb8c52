"""The controller for a problem with ranges, where every handover is a fit across all settings."""

from dataclasses import dataclass

from lightning_pmsm.control.levers import Lever, Move
from lightning_pmsm.control.marching import MarchingController
from lightning_pmsm.estimation.error_budget import ErrorBudget
from lightning_pmsm.estimation.measurement import worst_ratio


@dataclass(frozen=True)
class ControllerOverRanges(MarchingController):
    """It makes as few handovers as it can."""

    ranges: int = 1

    def _work_on_the_whole(self, move: Move, blocks: int) -> float:
        """A time that one network holds is cut only if that promises a large saving."""
        return super()._work_on_the_whole(move, blocks) * (1 + self.ranges if move.lever is Lever.LENGTH else 1)

    def _start_excess(self, budget: ErrorBudget) -> float:
        """After a handover this is above one if its misfit makes over half of the squared error."""
        if len(budget.measured) == 1:
            return super()._start_excess(budget)
        latest, sizes = budget.measured[-1], budget.variation_so_far()
        return 2**0.5 * worst_ratio(latest.misfit, sizes) / max(worst_ratio(latest.own_error, sizes), 1e-300)
