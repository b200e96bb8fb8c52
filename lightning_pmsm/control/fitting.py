"""The controllers of a run with a pilot: for the network's fit to the grid, and for its training on the equations."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from lightning_pmsm.control.controller import LOST, POLISHED, Controller
from lightning_pmsm.control.state import Action, State, TimePiece
from lightning_pmsm.estimation.measurement import Measurement, root_mean_square, variation, worst_ratio
from lightning_pmsm.geometry.axes import duration_of, start_of

_FIRST_CHANGE = 10.0
"""The first piece holds so much of the solution's change."""
_OF_GRID_ERROR, _OF_TOLERANCE = 1.25, (0.1, 0.6)
"""A fit may miss by so many times the grid's error, but within these shares of a tolerance that the grid has met."""
_MARGIN, _ORDER = 0.5, 4
"""The next piece aims at that share of the target, by taking the error to follow this power of a piece's change."""
_MOST_BLOCKS, _SECOND_BLOCK_GAIN = 4, 4.0
_LEAST_GAIN = 1.5
"""If a piece of half the length gains less, the network is too small."""
_MOST_RETRIES = 6
CHEAP_GUIDED_WORK = 140.0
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
        """Return the misfit that a piece has to meet."""
        lowest, highest = (share * self.tolerance for share in _OF_TOLERANCE)
        aim = _OF_GRID_ERROR * self.grid_error
        aim = min(aim, highest) if self.grid_error < self.tolerance else aim
        return max(aim, lowest, _OF_GRID_ERROR * self._roughness(piece))

    def _act(self, state: State, measured: Sequence[Measurement], slipped: float | None) -> Action:
        piece, errors, target = state.piece, state.errors, self._target(measured[-1])
        errors.append(error := self.own_error(state, measured))
        change = self.change_in(piece.start, piece.end) if self.span else 0.0
        later = self.change_in(piece.end, self.span[1]) / change if self.span else 0.0
        first_block = state.work[0] - state.attempt_began
        spare = self.work_left(state, state.work[-1]) - later * first_block
        if error > target:
            gain = errors[-2] / error if len(errors) > 1 else _SECOND_BLOCK_GAIN
            promising = error <= target * gain**2 and len(errors) < _MOST_BLOCKS
            if promising and state.request(state.next_block, spare):
                return Action.CONTINUE
        elif self._worth_polishing(state, measured[-1], later):
            return Action.CONTINUE
        other = self._other_piece(state, change) if error > target else None
        if other and state.failures < _MOST_RETRIES and state.request(2 * first_block, spare):
            state.failures, state.retries = state.failures + 1, state.retries + 1
            state.begin(other)
            return Action.RETRY if error < LOST else Action.RETRY_AFRESH
        if self.span is None or piece.end >= self.span[1]:
            return Action.FINISH
        factor = min(max((_MARGIN * target / errors[0]) ** (1 / _ORDER), 0.7), 2.0) if spare > 0 else 2.0
        wanted = factor * change if state.failures or factor < 1 else max(factor * change, self._last_wanted(state))
        state.failures, state.ceiling = 0, wanted
        state.begin(self._piece(piece.end, wanted, piece.level))
        return Action.ADVANCE

    def _worth_polishing(self, state: State, piece: Measurement, later: float) -> bool:
        """Go on toward a grid that is far within the tolerance, while that gains and is cheap."""
        errors, goal = state.errors, _OF_GRID_ERROR * max(self.grid_error, self._roughness(piece))
        gaining = len(errors) == 1 or errors[-2] > _LEAST_GAIN * errors[-1]
        cheap = state.work[-1] + (1 + 2 * later) * state.next_block <= state.began + CHEAP_GUIDED_WORK / 2
        return self.polish and errors[-1] > max(goal, POLISHED) and gaining and cheap

    def _last_wanted(self, state: State) -> float:
        """Return the change that the present piece was allowed. A switch or a burst may have cut it short."""
        return _FIRST_CHANGE if math.isinf(state.ceiling) else state.ceiling

    def _other_piece(self, state: State, change: float) -> TimePiece | None:
        """Halve the piece, or enlarge the network if it lacks harmonics, if there is no time, or if halving failed."""
        piece, larger = state.piece, state.piece.level + 1
        can_grow = larger < len(self.step_work)
        futile = state.failures and state.last_error < _LEAST_GAIN * state.errors[0]
        if self.span is None or (futile and can_grow):
            return piece._replace(level=larger) if can_grow else None
        return self._piece(piece.start, change / 2, max(piece.level, int(can_grow)))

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

    def share_done(self, state: State, spent: float) -> float:
        return min(1 - self.work_left(state, spent) / self.work, 1)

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
