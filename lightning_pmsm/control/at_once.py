"""The controller for a problem that one network solves at once. With no time to cut, it has steps and size to give."""

from collections.abc import Sequence
from dataclasses import dataclass

from lightning_pmsm.control.controller import CHEAP_WORK, POLISHED, SAFETY, Controller
from lightning_pmsm.control.measurement import Measurement
from lightning_pmsm.control.sharpening import sharpening
from lightning_pmsm.control.state import Action, State, TimePiece
from lightning_pmsm.control.verdict import Estimate

_LEAST_GAIN = 1.6
"""What two blocks must gain, or the network is too small."""
_LAST_GAIN = 1.1
"""The same where there is no larger one."""
_FEWEST_BLOCKS = 3
_LOST = 0.1
"""Above this error, a lack of gain says nothing of the network's size: it has yet to find the solution."""
_PATIENCE = 6
_BELOW_NOISE = 0.1
"""The solver's error need not be smaller than this share of what the noise in the data leaves."""
_WORTH_GROWING = 60
"""The steps that must be left for a larger network."""


@dataclass(frozen=True)
class AtOnceController(Controller):
    """It trains in blocks while they gain, then enlarges the network, until the tolerance is met."""

    def first_state(self, spent: float = 0.0, level: int = 0) -> State:
        return State(TimePiece(*self.span, level), spent, spent, spent)

    def own_error(self, state: State, measured: Sequence[Measurement]) -> float:
        return Estimate.of(measured, self.guessed_scale, smoothing=False, noise=False).error

    def decide(
        self, state: State, measured: Sequence[Measurement], estimate: float, spent: float, slipped: float | None = None
    ) -> Action:
        state.work.append(spent)
        state.errors.append(estimate)
        errors, left, level = state.errors, state.began + self.work - spent, state.piece.level
        beyond_training = Estimate.of(measured, self.guessed_scale).error - estimate
        if action := self._sharpened(state, measured, estimate, left):
            return action
        gain = errors[-3] / max(estimate, 1e-300) if len(errors) >= _FEWEST_BLOCKS else float("inf")
        block = 2 * state.next_block if len(errors) < _FEWEST_BLOCKS else state.next_block
        if measured[-1].fit and not measured[-1].fit.settled and len(errors) < _PATIENCE and block <= left:
            return Action.CONTINUE
        if estimate <= max(SAFETY * self.tolerance, _BELOW_NOISE * beyond_training):
            cheap = self.polish and spent + block <= state.began + min(CHEAP_WORK, self.work)
            return Action.CONTINUE if cheap and estimate > max(POLISHED, beyond_training / 100) else Action.FINISH
        searching = estimate > _LOST and len(errors) < _PATIENCE
        first_harmonics = level == 0 and len(errors) > 1
        can_grow = level + 1 < len(self.step_work) and left >= _WORTH_GROWING * self.step_work[level + 1]
        if can_grow and (first_harmonics or (gain < _LEAST_GAIN and not searching)):
            state.retries += 1
            state.begin(state.piece._replace(level=level + 1))
            return Action.RETRY
        state.short_of_work |= level + 1 < len(self.step_work) and not can_grow
        return Action.CONTINUE if (gain >= _LAST_GAIN or searching) and state.affords(left, block) else Action.FINISH

    def _sharpened(self, state: State, measured: Sequence[Measurement], own: float, left: float) -> Action | None:
        """Halve any smoothing, or let the network follow the last halving, while that is what limits the answer."""
        state.blocks_since_halving += 1
        with_smoothing = Estimate.of(measured, self.guessed_scale, noise=False).error
        noise = Estimate.of(measured, self.guessed_scale).error - with_smoothing
        action = sharpening(state, own, with_smoothing - own, max(self.tolerance, _BELOW_NOISE * noise))
        if action is None or not state.affords(left, state.next_block):
            return None
        if action is Action.SHARPEN:
            state.halve(with_smoothing - own)
        return action
