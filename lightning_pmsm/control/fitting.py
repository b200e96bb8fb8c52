"""The controllers of a run with a pilot: for the network's fit to the grid, and for its training on the equations."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from lightning_pmsm.control.controller import MOST_RETRIES, POLISHED, SAFETY, Controller
from lightning_pmsm.control.levers import Lever, Move, Yields
from lightning_pmsm.control.state import LOST, Action, State, TimePiece
from lightning_pmsm.estimation.measurement import Measurement, root_mean_square, variation, worst_ratio
from lightning_pmsm.geometry.axes import duration_of, start_of

_FIRST_CHANGE = 10.0
"""The first piece holds so much of the solution's change."""
_OF_GRID_ERROR = 1.25
"""No fit has to follow a grid more closely than so many times the grid's own error."""
_NEXT_CHANGE = (0.7, 2.0)
"""These bound the factor from one piece's change to that of the next."""
CHEAP_GUIDED_WORK = 75.0
"""A run whose fit meets the default tolerance goes on to the equations while it stays within this much work in all."""

PieceEnd = Callable[[float, float], float]
"""It gives the end of a piece from its start and from how much the solution is to change in it."""


@dataclass(frozen=True, kw_only=True)
class FitController(Controller):
    """It fits piece after piece. No piece inherits an error, so each may have as large a one as the whole."""

    sizes: Sequence[float]
    """The fields' variations over the whole time."""
    grid_error: float
    end_of_piece: PieceEnd
    change_in: Callable[[float, float], float]

    def first_state(self, spent: float = 0.0, level: int = 0) -> State:
        return State(self._piece(start_of(self.span), _FIRST_CHANGE, level), spent, spent, spent)

    def within(self, pieces: Sequence[TimePiece]) -> Controller:
        def end_of_piece(start: float, change: float) -> float:
            return min(self.end_of_piece(start, change), next(piece.end for piece in pieces if piece.end > start))

        return replace(self, end_of_piece=end_of_piece)

    def own_error(self, state: State, measured: Sequence[Measurement]) -> float:
        return worst_ratio(measured[-1].own_error, self._sizes(measured[-1]))

    def share_done(self, state: State, spent: float) -> float:
        return (state.piece.start - self.span[0]) / duration_of(self.span) if self.span else 0.5

    def _sizes(self, piece: Measurement) -> list[float]:
        return [max(pair) for pair in zip(self.sizes, variation(piece.slabs), strict=True)]

    def _roughness(self, piece: Measurement) -> float:
        """Return the grid's own error in a piece. No network follows the grid much more closely than that."""
        fields = zip(root_mean_square(piece.slabs), piece.own_error, strict=True)
        return worst_ratio([max(whole**2 - own**2, 0) ** 0.5 for whole, own in fields], self._sizes(piece))

    def _target(self, piece: Measurement) -> float:
        """Return the misfit that a piece has to meet, which is what the grid leaves of the tolerance."""
        left = max(self.accepted**2 - self.grid_error**2, (SAFETY * self.tolerance) ** 2) ** 0.5
        allowed = left if self.grid_error < self.tolerance else _OF_GRID_ERROR * self.grid_error
        return max(allowed, _OF_GRID_ERROR * self._roughness(piece))

    def _act(self, state: State, measured: Sequence[Measurement], slipped: float | None) -> Action:
        piece, target = state.piece, self._target(measured[-1])
        state.record(error := self.own_error(state, measured))
        change = self.change_in(piece.start, piece.end) if self.span else 0.0
        later = self.change_in(piece.end, self.span[1]) / change if self.span else 0.0
        spare = self.work_left(state, state.work[-1]) - later * state.own_work[0]
        if error <= target:
            goal = _OF_GRID_ERROR * max(self.grid_error, self._roughness(measured[-1]))
            if action := self.polishing(state, goal, 0.5 / (1 + 2 * later)):
                return action
        elif move := self._move(state, target, spare):
            if move.share == 1:
                return self.made(state, move)
            state.begin(self._piece(piece.start, move.share * change, piece.level))
            return Action.RETRY if error < LOST else Action.RETRY_AFRESH
        if self.span is None or piece.end >= self.span[1]:
            return Action.FINISH
        least, most = _NEXT_CHANGE
        factor = min(max((target / 2 / error) ** (1 / Yields.length), least), most) if spare > 0 else most
        # A switch or a burst may have cut this piece short of the change that it was allowed.
        allowed = 0.0 if state.failures or factor < 1 else _FIRST_CHANGE if math.isinf(state.ceiling) else state.ceiling
        state.ceiling = max(factor * change, allowed)
        state.begin(self._piece(piece.end, state.ceiling, piece.level))
        return Action.ADVANCE

    def _move(self, state: State, target: float, spare: float) -> Move | None:
        """Return the best move that is possible and can be paid."""
        astray = self.is_astray(state, target)
        possible = [move for move in self.moves(state, target) if self.span or move.share == 1]
        possible.sort(key=lambda move: astray and move.share == 1)
        allowed = (move for move in possible if move.lever is Lever.STEPS or state.failures < MOST_RETRIES)
        spare = self.work_left(state, state.work[-1]) if astray else spare
        return next((move for move in allowed if state.request(move.work, spare)), None)

    def _piece(self, start: float | None, change: float, level: int) -> TimePiece:
        return TimePiece(None if start is None else (start, self.end_of_piece(start, change)), level)


@dataclass(frozen=True, kw_only=True)
class PolishingController(Controller):
    """It trains the fitted pieces on the equations while that is cheap, and ends as soon as it spoils one."""

    fits: Sequence[tuple[TimePiece, Measurement]]

    def first_state(self, spent: float = 0.0, level: int = 0) -> State:
        return State(self.fits[0][0], spent, spent, spent)

    def own_error(self, state: State, measured: Sequence[Measurement]) -> float:
        return self._relative(measured[-1])

    def _relative(self, piece: Measurement) -> float:
        return worst_ratio(root_mean_square(piece.slabs), variation([s for _, fit in self.fits for s in fit.slabs]))

    def _act(self, state: State, measured: Sequence[Measurement], slipped: float | None) -> Action:
        state.errors.append(error := self.own_error(state, measured))
        done = len(measured)
        if error > self._relative(self.fits[done - 1][1]):
            return Action.FINISH
        if error > POLISHED and state.work[-1] + state.next_block <= state.began + self.work * done / len(self.fits):
            return Action.CONTINUE
        if done == len(self.fits):
            return Action.FINISH
        state.begin(self.fits[done][0])
        return Action.ADVANCE
