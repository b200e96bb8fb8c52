"""The controller for a march whose handovers are dear, as a fit across all settings or a whole body is."""

import math

from lightning_pmsm.control.controller import SAFETY
from lightning_pmsm.control.levers import Lever, Move
from lightning_pmsm.control.marching import MarchingController
from lightning_pmsm.control.pacing import Pacing
from lightning_pmsm.control.state import LOST, State
from lightning_pmsm.estimation.error_budget import ErrorBudget
from lightning_pmsm.estimation.measurement import worst_ratio

_OVER_MISFIT = 2.0


class FewHandovers(MarchingController):
    """It cuts the time only when steps and size no longer help."""

    _worth_keeping = LOST

    def _is_unforced(self, state: State) -> bool:
        """What spreads from a sudden start is self-similar, and so is no easier on a shorter piece."""
        return super()._is_unforced(state) or state.piece.start in self.longest_from

    def _work_on_the_whole(self, move: Move, blocks: int) -> float:
        return math.inf if move.lever is Lever.LENGTH else super()._work_on_the_whole(move, blocks)

    def _target(self, state: State, budget: ErrorBudget, pacing: Pacing) -> float:
        """No piece is asked to beat its handover, or the pieces would dwindle and each add a handover's error.

        That holds up to the whole aim, and for more near the end, where an error has little time left to last.
        """
        usual, misfit = super()._target(state, budget, pacing), budget.measured[-1].misfit
        floor = _OVER_MISFIT * worst_ratio(misfit, self._sizes(state, budget)) if len(budget.measured) > 1 else 0.0
        lasting = min(2 * (1 - pacing.share(state.piece.start)), 1)
        return max(usual, min(floor, SAFETY * self.tolerance / lasting**0.5))

    def _worth_another_pass(self, state: State, budget: ErrorBudget, estimate: float, pacing: Pacing) -> bool:
        """Another pass would make the same handovers, so it is of no use if those alone miss the aim."""
        misfits = (worst_ratio(piece.misfit, budget.variation_so_far()) for piece in budget.measured[1:])
        return math.hypot(*misfits) <= self.accepted and super()._worth_another_pass(state, budget, estimate, pacing)

    def _start_excess(self, budget: ErrorBudget) -> float:
        """After a handover this is above one if its misfit makes over half of the squared error."""
        if len(budget.measured) == 1:
            return super()._start_excess(budget)
        latest, sizes = budget.measured[-1], budget.variation_so_far()
        return 2**0.5 * worst_ratio(latest.misfit, sizes) / max(worst_ratio(latest.own_error, sizes), 1e-300)
