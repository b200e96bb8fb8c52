"""The controller for a problem that one network solves at once. With no time to cut, it has steps and size to give."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from lightning_pmsm.control.controller import CHEAP_WORK, LOST, POLISHED, SAFETY, Controller
from lightning_pmsm.control.sharpening import sharpening
from lightning_pmsm.control.state import Action, State, TimePiece
from lightning_pmsm.estimation.estimate import ErrorParts
from lightning_pmsm.estimation.measurement import Measurement

_LEAST_GAIN = 1.6
"""Two blocks must gain so much, or the network is too small."""
_LAST_GAIN = 1.1
"""Where there is no larger network, they must gain so much for training to go on."""
_FEWEST_BLOCKS = 3
_PATIENCE = 6
_BELOW_NOISE = 0.1
"""The solver's error need not be smaller than this share of what the noise in the data leaves."""
_WORTH_GROWING = 60
"""So many steps must be left for a larger network."""


@dataclass(frozen=True)
class AtOnceController(Controller):
    """It trains in blocks while they gain, then enlarges the network, until the tolerance is met."""

    overdetermined: bool = False
    """Whether there are more conditions than the equations take, so that a large error means that they disagree."""

    def first_state(self, spent: float = 0.0, level: int = 0) -> State:
        return State(TimePiece(self.span, level), spent, spent, spent)

    def own_error(self, state: State, measured: Sequence[Measurement]) -> float:
        return ErrorParts.of(measured, self.guessed_scale).solver

    def share_done(self, state: State, spent: float) -> float:
        return min(1 - self.work_left(state, spent) / self.work, 1)

    def _act(self, state: State, measured: Sequence[Measurement], slipped: float | None) -> Action:
        parts, spent, level = ErrorParts.of(measured, self.guessed_scale), state.work[-1], state.piece.level
        state.errors.append(error := parts.solver)
        left, blocks = self.work_left(state, spent), len(state.errors)
        if self.overdetermined and error > LOST and blocks > 1:
            return Action.FINISH
        if action := self._sharpen(state, parts, left):
            return action
        gain = state.errors[-3] / max(error, 1e-300) if blocks >= _FEWEST_BLOCKS else math.inf
        block = 2 * state.next_block if blocks < _FEWEST_BLOCKS else state.next_block
        if not measured[-1].settled and blocks < _PATIENCE and block <= left:
            return Action.CONTINUE
        beyond_training = parts.whole - error
        if error <= max(SAFETY * self.tolerance, _BELOW_NOISE * beyond_training):
            cheap = self.polish and spent + block <= state.began + min(CHEAP_WORK, self.work)
            return Action.CONTINUE if cheap and error > max(POLISHED, beyond_training / 100) else Action.FINISH
        searching = error > LOST and blocks < _PATIENCE  # A lack of gain then says nothing of the network's size.
        lacks_harmonics = level == 0 and blocks > 1
        has_larger = level + 1 < len(self.step_work)
        can_grow = has_larger and left >= _WORTH_GROWING * self.step_work[level + 1]
        if can_grow and (lacks_harmonics or (gain < _LEAST_GAIN and not searching)):
            state.retries += 1
            state.begin(state.piece._replace(level=level + 1))
            return Action.RETRY
        state.short_of_work |= has_larger and not can_grow
        return Action.CONTINUE if (gain >= _LAST_GAIN or searching) and state.request(block, left) else Action.FINISH

    def _sharpen(self, state: State, parts: ErrorParts, left: float) -> Action | None:
        """Halve any smoothing, or let the network follow the last halving, while that is what limits the answer."""
        smoothing, noise = parts.without_noise - parts.solver, parts.whole - parts.without_noise
        action = sharpening(state, parts.solver, smoothing, max(self.tolerance, _BELOW_NOISE * noise))
        if action is None or not state.request(state.next_block, left):
            return None
        if action is Action.SHARPEN:
            state.halve(smoothing)
        return action
