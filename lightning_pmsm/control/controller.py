"""The interface of the controllers. They act on measured errors and counted work, and never on seconds."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from lightning_pmsm.control.levers import Lever, Move, moves
from lightning_pmsm.control.sharpening import sharpening
from lightning_pmsm.control.state import LOST, Action, State, TimePiece
from lightning_pmsm.estimation.estimate import MOST_ERROR
from lightning_pmsm.estimation.measurement import Measurement
from lightning_pmsm.geometry.axes import Span

SAFETY = 0.45
"""A controller aims at this share of the tolerance."""
NEAR_MISS = 2.0
"""An answer that misses its aim by less is kept."""
HARMFUL = 1e-2
"""Above this error a piece spoils all that follow, so that a retry comes before any other use of the work."""
MOST_RETRIES = 10
"""So many attempts from one start may fail."""
CHEAP_WORK, POLISHED = 40.0, 1e-7
"""Without a tolerance of the user's, blocks go on for this much work in all, or down to this error."""
_POLISHING_GAIN = 4.0
_CHEAP_STEP = 0.7


class Decision(NamedTuple):
    """What follows a block, and the state in which it does."""

    action: Action
    state: State


class Outcome(NamedTuple):
    """The residual with which a block ended, and the error that was then measured."""

    residual: float
    error: float


@dataclass(frozen=True)
class Controller(ABC):
    """It brings the estimated error below a `tolerance`, with no more than `work`."""

    span: Span | None
    """The time that it has to cover."""
    tolerance: float
    work: float
    step_work: Sequence[float]
    """The work of a step on the network of each level."""
    guessed_scale: Sequence[float]
    polish: bool = False
    """Whether to go beyond the tolerance while that is cheap."""
    cheap_work: float = CHEAP_WORK
    polished: float = POLISHED

    def decide(
        self, state: State, measured: Sequence[Measurement], spent: float, slipped: float | None = None
    ) -> Decision:
        """Decide after a block. `measured` ends with the present piece, and the given state is left as it is.

        `slipped` is the time at which the rounds lost hold of the solution, if they did.
        """
        state = copy.deepcopy(state)
        state.work.append(spent)
        state.blocks_since_halving += 1
        return Decision(self._act(state, measured, slipped), state)

    @property
    def accepted(self) -> float:
        """The largest error that is kept without a try at a better one."""
        return NEAR_MISS * SAFETY * self.tolerance

    def work_left(self, state: State, spent: float) -> float:
        """Return the work that may still be spent."""
        return state.began + self.work - spent

    def share_done(self, state: State, spent: float) -> float:
        """Tell about how far the run has come, by default in its work."""
        return min(1 - self.work_left(state, spent) / self.work, 1)

    def enough(self, piece: TimePiece, latest: Outcome | None = None) -> float:
        """Return the residual at which a block is expected to end the run, or zero if other pieces have to follow.

        The error is taken to be as large as the residual, until the `latest` block shows their ratio.
        """
        aim = self.polished if self.polish else SAFETY * self.tolerance
        if piece.span != self.span:
            return 0.0
        return aim if latest is None else latest.residual * min(aim / latest.error, 1) / NEAR_MISS

    def growth(self, level: int) -> float | None:
        """Return the factor by which the next level raises the work, if there is such a level."""
        return self.step_work[level + 1] / self.step_work[level] if level + 1 < len(self.step_work) else None

    def grows_cheaply(self, state: State) -> bool:
        """Tell whether the network is so small that it should be enlarged on any sign of trouble."""
        return self.growth(state.piece.level) is not None and self.step_work[state.piece.level] <= _CHEAP_STEP

    def is_astray(self, state: State, target: float) -> bool:
        """Tell whether an attempt has lost the solution, which networks of its size may have held on earlier pieces."""
        follows = self.span is not None and state.piece.start > self.span[0]
        return state.errors[-1] >= (min(max(HARMFUL, 10 * target), LOST) if follows else LOST)

    def moves(self, state: State, target: float) -> list[Move]:
        """List the moves toward a target, the best first."""
        errors = [min(error, MOST_ERROR) for error in state.errors]
        return moves(errors, state.own_work, target, state.yields, self.growth(state.piece.level))

    def polishing(self, state: State, target: float, share: float = 1.0) -> Action | None:
        """Go on beyond the tolerance while that is cheap. The pieces so far cover this share of the time."""
        spare = state.began + min(self.cheap_work, self.work) * share - state.work[-1]
        wanted = self.polish and state.errors[-1] > (target := max(target, self.polished))
        choices = self.moves(state, max(target, state.errors[-1] / _POLISHING_GAIN)) if wanted else []
        move = next((move for move in choices if move.share == 1 and move.work <= spare), None)
        return move and self.made(state, move)

    def sharpened(self, state: State, own: float, smoothing: float, tolerance: float, spare: float) -> Action | None:
        """Halve any smoothing, or help the network to follow the last halving, as far as the `spare` work goes."""
        action = sharpening(state, own, smoothing, tolerance, self.grows_cheaply(state))
        if action is None or not state.request(state.next_block, spare):
            return None
        if action is Action.SHARPEN:
            state.halve(smoothing)
        elif action is Action.GROW:
            state.grow()
        return action

    def made(self, state: State, move: Move) -> Action:
        """Train on, with the same network or a larger one."""
        if move.lever is Lever.STEPS:
            return Action.CONTINUE
        state.grow()
        return Action.GROW

    def within(self, pieces: Sequence[TimePiece]) -> "Controller":
        """Return a controller whose pieces each lie within one of these."""
        return self

    @abstractmethod
    def first_state(self, spent: float = 0.0, level: int = 0) -> State:
        """Return the state with the first attempt."""

    @abstractmethod
    def own_error(self, state: State, measured: Sequence[Measurement]) -> float:
        """Return the relative error that the present piece itself has made, in its worst field."""

    @abstractmethod
    def _act(self, state: State, measured: Sequence[Measurement], slipped: float | None) -> Action:
        """Choose the action, and bring this copy of the state up to it."""
