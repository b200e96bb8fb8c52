"""The controller for a problem that one network solves at once. With no time to cut, it has steps and size to give."""

from collections.abc import Sequence
from dataclasses import dataclass

from lightning_pmsm.control.controller import CHEAP_WORK, SAFETY, Controller
from lightning_pmsm.control.levers import Lever, Move
from lightning_pmsm.control.state import LOST, Action, State, TimePiece
from lightning_pmsm.estimation.estimate import ErrorParts
from lightning_pmsm.estimation.measurement import Measurement

_PATIENCE = 6
"""So many blocks are given to a network that has not found the solution, or whose unknowns still drift."""
_BELOW_NOISE = 0.1
"""Within the tolerance, the solver's error need be no less than this share of what the noise in the data leaves."""
_LOST_IN_NOISE = 0.02
"""Below this share of it, no more work is spent, whatever the tolerance."""


@dataclass(frozen=True)
class AtOnceController(Controller):
    """It trains on or enlarges the network, whichever is cheaper, until the tolerance is met."""

    overdetermined: bool = False
    """Whether there are more conditions than the equations take, so that a large error means that they disagree."""

    def first_state(self, spent: float = 0.0, level: int = 0) -> State:
        return State(TimePiece(self.span, level), spent, spent, spent)

    def own_error(self, state: State, measured: Sequence[Measurement]) -> float:
        return ErrorParts.of(measured).solver

    def _act(self, state: State, measured: Sequence[Measurement], slipped: float | None) -> Action:
        parts, left = ErrorParts.of(measured), self.work_left(state, state.work[-1])
        state.record(error := parts.solver)
        if self.overdetermined and error > LOST and state.piece.level + len(state.errors) > 1:
            return Action.FINISH
        if action := self._sharpen(state, parts, left):
            return action
        if not measured[-1].settled and len(state.errors) < _PATIENCE and state.next_block <= left:
            return Action.CONTINUE
        beyond_training = parts.whole - error
        target = max(SAFETY * self.tolerance, min(_BELOW_NOISE * beyond_training, self.accepted))
        if error <= max(target, _LOST_IN_NOISE * beyond_training):
            return self.polishing(state, beyond_training / 100) or Action.FINISH
        choices = [move for move in self.moves(state, target) if move.share == 1]
        if error <= self.tolerance:
            choices = [move for move in choices if move.work <= CHEAP_WORK]
        if error > LOST and self.grows_cheaply(state) and state.request(2 * state.own_work[0], left):
            state.begin(state.piece._replace(level=state.piece.level + 1))
            return Action.RETRY_AFRESH
        if error > LOST and len(state.errors) < _PATIENCE:  # A lack of gain then says nothing of the size.
            choices.insert(0, Move(Lever.STEPS, 0.0, state.next_block))
        move = next((move for move in choices if state.request(move.work, left)), None)
        return self.made(state, move) if move else Action.FINISH

    def _sharpen(self, state: State, parts: ErrorParts, left: float) -> Action | None:
        """Halve any smoothing, or let the network follow the last halving, while that is what limits the answer."""
        smoothing, noise = parts.without_noise - parts.solver, parts.whole - parts.without_noise
        return self.sharpened(state, parts.solver, smoothing, max(self.tolerance, _BELOW_NOISE * noise), left)
