"""The choice of the next piece of time and of its network, as an ODE solver chooses its step (Hairer et al., 1993).

A piece is trained in blocks. After each, its measured error decides: go on, try again shorter or larger, or advance.
If the errors turn out to have grown on the way, the whole time is solved again, most carefully where they arose.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import cast

from lightning_pmsm.control.controller import CHEAP_WORK, LOST, POLISHED, SAFETY, Controller
from lightning_pmsm.control.pacing import Pacing
from lightning_pmsm.control.sharpening import sharpening
from lightning_pmsm.control.state import Action, State, TimePiece
from lightning_pmsm.estimation.error_budget import ErrorBudget
from lightning_pmsm.estimation.estimate import ErrorParts
from lightning_pmsm.estimation.measurement import Measurement, origin_of, worst_ratio
from lightning_pmsm.geometry.axes import Span, duration_of

# A piece's target
_SMALLEST_SHARE = 0.01
"""The pieces' errors add as squares, so each may have the root of its share of the time, but of no less than this."""
_NEGLIGIBLE = 0.05
"""An error need not be smaller than this share of the one that the piece inherits."""
_NEAR_MISS = 2.0
"""A piece that misses its target by less is kept."""
_HARMFUL = 1e-2
"""Above this error a piece spoils all that follow, so that a retry comes before any other use of the work."""
_MOST_SMOOTHING = 1e-2
"""A larger error from a viscosity was measured on a poor network."""

# More blocks
_MOST_BLOCKS = 4
_SECOND_BLOCK_GAIN, _SECOND_BLOCK_GAIN_AT_START = 3.0, 6.0
"""A second block is expected to gain so much, and more on the first piece, whose network has had least training."""
_HELD, _LEAST_GAIN = 3e-3, 1.5
"""Below this residual a smoothed front has its shape, and a block that gains so much shows it to be moving."""

# Other pieces
_ORDER = 4
"""A piece's error is taken to follow this power of its length."""
_LEAST_ORDER = 0.75
"""If the error follows a lower power, or the start alone is off by _MISFIT_SHARE of it, the limit is in space."""
_MISFIT_SHARE = 0.8
_BURST = 0.5
"""If this much of the change falls in an eighth of a piece, the limit is in time, and says nothing of later pieces."""
_SAME_LENGTH = 0.9
_PROBING = 1.25
"""While the limit is in space, pieces lengthen by this factor, until it is in time too."""
_NEXT_LENGTH, _RETRY_LENGTH = (0.6, 2.0), (0.25, 0.5)
"""These bound the factor on the length."""
_STILL_LOST = 0.1
"""This is the factor from the third failure on, while there is no sign of the solution."""
_MOST_KEPT = 0.8
"""At most this share is kept of a piece that is cut where its rounds lost hold."""
_BELOW_FAILED = 0.6
_CEILING_RISE, _AMPLE_RISE, _AMPLE_MARGIN = 1.15, 1.4, 30
"""The ceiling rises faster after a piece that met its target so many times over."""
_MOST_RETRIES = 8

# Other passes
_MARGIN = 0.5
"""An estimate above this share of the tolerance is worth another pass, as it may be that much too low."""
_EXPLAINED = 3.0
"""A pass only sets tighter targets. It is no use if the estimate is within this factor of a piece that missed one."""
_MOST_PASSES = 3
_PASS_ORDER, _PASS_COST = 3, 0.7
"""Dividing an error by n to this power takes n pieces, each with this share of the last pass's work for one."""


@dataclass(frozen=True)
class MarchingController(Controller):
    """It covers `span` piece by piece."""

    span: Span
    first_length: float = math.inf
    longest: float = math.inf
    polish_gain: float = 0.0
    """What two blocks must gain for that to go on."""
    may_start_again: bool = True
    stops: Sequence[float] = ()
    """The times, in order, at which a piece must end."""
    longest_from: Mapping[float, float] = field(default_factory=dict)
    """The longest piece that may start at a time."""

    def first_state(self, spent: float = 0.0, level: int = 0) -> State:
        """Try the whole time at once, if nothing speaks against it."""
        return State(self._piece(self.span[0], min(self.first_length, self.longest), level), spent, spent, spent)

    def within(self, pieces: Sequence[TimePiece]) -> Controller:
        return replace(self, stops=sorted({*self.stops, *(piece.end for piece in pieces)}))

    def own_error(self, state: State, measured: Sequence[Measurement]) -> float:
        return worst_ratio(measured[-1].own_error, self._sizes(state, self._budget(measured)))

    def share_done(self, state: State, spent: float) -> float:
        return (state.piece.start - self.span[0]) / duration_of(self.span)

    def _act(self, state: State, measured: Sequence[Measurement], slipped: float | None) -> Action:
        budget, estimate = self._budget(measured), ErrorParts.of(measured, self.guessed_scale).solver
        pacing = Pacing(self.span, state.pass_began, state.began + self.work, state.work[-1])
        smoothing = worst_ratio(measured[-1].smoothing_error, self._sizes(state, budget))
        # No training removes the smoothing error, so the network need be no better.
        eased = replace(self, tolerance=max(self.tolerance, min(smoothing, _MOST_SMOOTHING)))
        return (
            (None if state.halvings else eased._improve(state, budget, pacing, slipped))
            or self._sharpen(state, self.own_error(state, measured), smoothing, pacing)
            or eased._move_on(state, budget, estimate, pacing)
        )

    def _improve(self, state: State, budget: ErrorBudget, pacing: Pacing, slipped: float | None) -> Action | None:
        """Train the piece further or try another, unless it is to be kept."""
        error, target = self.own_error(state, budget.measured), self._target(state, budget, pacing)
        state.errors.append(error)
        self._find_the_limit(state, budget, target)
        if state.stretched and error < _HARMFUL:
            return None
        if self._worth_continuing(state, target, pacing) or _settling(state, budget.measured[-1], target, pacing):
            return Action.CONTINUE
        if error <= _NEAR_MISS * target:
            return None
        other = self._retry_piece(state, _shortening(state, budget.measured[-1], target, slipped), pacing)
        return self._retry(state, other, budget) if other else None

    def _sharpen(self, state: State, error: float, smoothing: float, pacing: Pacing) -> Action | None:
        """Halve the smoothing, if the remaining work allows the same for every later piece."""
        action, start, end = sharpening(state, error, smoothing, self.tolerance), state.piece.start, state.piece.end
        later = (pacing.spent - state.attempt_began + state.next_block) * pacing.pieces_after(start, end)
        if action is None or not state.request(state.next_block + later, pacing.left):
            return None
        if action is Action.SHARPEN:
            state.halve(smoothing)
        return action

    def _move_on(self, state: State, budget: ErrorBudget, estimate: float, pacing: Pacing) -> Action:
        """Keep the piece, and turn to the next one, to another pass or to the end."""
        error, target = state.errors[-1], self._target(state, budget, pacing)
        state.failures = 0
        if (kept := self.own_error(state, budget.measured)) > _NEAR_MISS * target and not state.stretched:
            state.worst_miss = max(state.worst_miss, kept)
        if state.piece.end < self.span[1]:
            state.begin(self._next_piece(state, target, pacing))
            rise = _AMPLE_RISE if _AMPLE_MARGIN * error < target else _CEILING_RISE
            state.ceiling, state.safe_length = rise * state.ceiling, rise * state.safe_length
            return Action.ADVANCE
        if self._worth_another_pass(state, estimate, pacing):
            return self._start_again(state, budget, pacing)
        return Action.FINISH

    def _budget(self, measured: Sequence[Measurement]) -> ErrorBudget:
        return ErrorBudget(measured, (cast(Span, measured[0].span)[0], self.span[1]), self.guessed_scale)

    def _sizes(self, state: State, budget: ErrorBudget) -> list[float]:
        """Return the variations that errors refer to: the least of the whole, or in later passes the piece's."""
        own = budget.own_variation(budget.measured[-1])
        if state.amplification is not None:
            return own
        return [max(sizes) for sizes in zip(own, budget.least_variation(), state.known_variation or own, strict=True)]

    def _target(self, state: State, budget: ErrorBudget, pacing: Pacing) -> float:
        """Return the piece's share of the tolerance."""
        start, end = state.piece.start, state.piece.end
        target = SAFETY * self.tolerance * max(pacing.share(end) - pacing.share(start), _SMALLEST_SHARE) ** 0.5
        target *= state.slack / self._amplification(state, start, end)
        return max(target, min(_NEGLIGIBLE * budget.inherited(), self.tolerance))

    def _amplification(self, state: State, start: float, end: float) -> float:
        return max([1.0, *(state.amplification or [])[origin_of(start, self.span) : origin_of(end, self.span) + 1]])

    def _find_the_limit(self, state: State, budget: ErrorBudget, target: float) -> None:
        """Note that the network is too small if the piece's start does not fit, or a shorter one was little better."""
        first, last = state.errors[0], state.errors[-1]
        stretch = state.piece.length / state.last_length if state.last_length else 1.0
        worse = first > state.last_error * stretch**_LEAST_ORDER
        misfit = worst_ratio(budget.measured[-1].misfit, self._sizes(state, budget))
        if first <= target or last >= LOST or budget.measured[-1].burst > _BURST:
            state.limited_in_space = False
        elif stretch < _SAME_LENGTH and worse:
            state.limited_in_space, state.ceiling = True, math.inf
        elif misfit > _MISFIT_SHARE * last and last < _HARMFUL:
            state.limited_in_space = True
        elif stretch > 1 / _SAME_LENGTH and worse:
            state.limited_in_space = False

    def _worth_continuing(self, state: State, target: float, pacing: Pacing) -> bool:
        """Go on if two more blocks would meet the target at the rate of the last one, or if one more is cheap."""
        errors, piece = state.errors, state.piece
        cheap = pacing.spent + state.next_block <= state.began + min(CHEAP_WORK, self.work) * pacing.share(piece.end)
        gaining = len(errors) < 3 or errors[-3] >= self.polish_gain * errors[-1]
        if self.polish and cheap and gaining and POLISHED < errors[-1] <= _NEAR_MISS * target:
            return True
        if errors[-1] <= target:
            return False
        if len(errors) > 1:
            gain = errors[-2] / errors[-1]
        else:
            gain = _SECOND_BLOCK_GAIN_AT_START if piece.start == self.span[0] else _SECOND_BLOCK_GAIN
        promising = len(errors) < _MOST_BLOCKS and errors[-1] < LOST and errors[-1] <= target * gain * gain
        promising &= len(errors) == 1 or errors[-1] > _NEAR_MISS * target
        work = pacing.spent - state.attempt_began + state.next_block
        return (
            promising
            and self._sustainable(state, piece.length, piece.end, work, pacing)
            and state.request(state.next_block, pacing.available(piece.start, piece.end))
        )

    def _retry_piece(self, state: State, factor: float, pacing: Pacing) -> TimePiece | None:
        """Choose a shorter piece, or a larger network if the limit is in space, unless neither can help or be paid."""
        piece = state.piece
        shorter, larger = (
            self._piece(piece.start, factor * piece.length, piece.level),
            piece._replace(level=piece.level + 1),
        )
        if piece.level == 0:  # the first level costs little, so the first failure does not wait for the diagnosis
            choices = [shorter._replace(level=1), shorter]
        elif larger.level == len(self.step_work) and state.errors[-1] > self.tolerance:
            choices = [shorter]  # whatever the limit is, a piece that breaks the tolerance by itself cannot stay
        else:
            choices = [larger if state.limited_in_space else shorter]
        resolvable = piece.length > 1e-9 * max(map(abs, self.span))
        if state.failures >= _MOST_RETRIES or not resolvable:
            return None
        return next((p for p in choices if p.level < len(self.step_work) and self._may_try(state, p, pacing)), None)

    def _may_try(self, state: State, other: TimePiece, pacing: Pacing) -> bool:
        """There must be work for the retry and as much again, unless the error harms all later pieces."""
        work, harmful = self._first_block(state, other.level), state.errors[-1] >= _HARMFUL
        if not self._sustainable(state, other.length, other.start, work, pacing):
            return False
        return state.request(work if harmful else 2 * work, pacing.available(other.start, other.end, urgent=harmful))

    def _sustainable(self, state: State, length: float, start: float, work: float, pacing: Pacing) -> bool:
        """Grant a piece that meets the tolerance more work only if all pieces after `start` could have as much."""
        error = state.errors[-1] * self._amplification(state, state.piece.start, state.piece.start + length)
        bearable = error <= _MARGIN * self.tolerance * state.slack
        return not bearable or state.request(work * (self.span[1] - start) / length, pacing.left)

    def _retry(self, state: State, other: TimePiece, budget: ErrorBudget) -> Action:
        lost = state.errors[-1] >= LOST
        if not lost and state.known_variation is None:
            state.known_variation = budget.least_variation()
        if other.end < state.piece.end and budget.measured[-1].burst <= _BURST:
            state.ceiling = _BELOW_FAILED * state.piece.length
            state.safe_length = state.ceiling if state.errors[-1] >= _HARMFUL else state.safe_length
        state.failures, state.retries, state.stretched = state.failures + 1, state.retries + 1, False
        state.begin(other)
        return Action.RETRY_AFRESH if lost else Action.RETRY

    def _next_piece(self, state: State, target: float, pacing: Pacing) -> TimePiece:
        """Choose a piece whose first block will meet the target, but not so short that the work runs out.

        Further blocks gain less for their work than a shorter piece does, unless the network is too small.
        """
        piece, level = state.piece, state.piece.level
        factor = _clamped((target / state.errors[0]) ** (1 / _ORDER), _NEXT_LENGTH)
        if state.limited_in_space:
            factor = max(factor, _PROBING)
        elif piece.start == self.span[0]:  # a first piece has also had to find the solution's shape
            factor = max(factor, 1.0)
        if state.limited_in_space and min(state.errors[:2]) > target and level + 1 < len(self.step_work):
            rest = (self.span[1] - piece.end) / piece.length * self._first_block(state, level + 1)
            level += rest <= pacing.left
        wanted = min(factor * piece.length, self.longest, state.ceiling)
        work = self._first_block(state, level)
        length = pacing.affordable(piece.end, wanted, work)
        if pacing.available(piece.end, piece.end + wanted, urgent=True) >= 2 * work:
            length = max(min(length, state.safe_length), wanted)
        state.stretched = length > wanted
        state.short_of_work |= state.stretched
        return self._piece(piece.end, length, level)

    def _first_block(self, state: State, level: int) -> float:
        """Return the work of an attempt like this one up to its first measurement, on a network of that level."""
        return (state.work[0] - state.attempt_began) * self.step_work[level] / self.step_work[state.piece.level]

    def _piece(self, start: float, length: float, level: int) -> TimePiece:
        """Make a piece of about that length, such that a whole number of them reach the next stop."""
        stop = next((t for t in self.stops if start < t < self.span[1]), self.span[1])
        rest, length = stop - start, min(length, self.longest_from.get(start, math.inf))
        count = max(math.ceil(rest / length - 0.2), math.ceil(rest / max(length, self.longest) - 1e-6), 1)
        return TimePiece((start, stop if count == 1 else start + rest / count), level)

    def _worth_another_pass(self, state: State, estimate: float, pacing: Pacing) -> bool:
        wanted = self.may_start_again and estimate > _MARGIN * self.tolerance and state.passes < _MOST_PASSES
        wanted &= estimate > _EXPLAINED * state.worst_miss
        return wanted and state.request(1.2 * (pacing.spent - state.pass_began), pacing.left)

    def _start_again(self, state: State, budget: ErrorBudget, pacing: Pacing) -> Action:
        """Aim at what the work that is left can reach, or the early pieces would take it all from the later ones."""
        state.amplification, pieces = budget.amplification(), budget.measured
        least_target, splits = SAFETY * self.tolerance * _SMALLEST_SHARE**0.5, []
        for piece, span in zip(pieces, budget.spans, strict=True):
            error = min(worst_ratio(piece.own_error, budget.own_variation(piece)), LOST)
            splits.append((error * self._amplification(state, *span) / least_target) ** (1 / _PASS_ORDER))
        needed = _PASS_COST * sum(splits) * (pacing.spent - state.pass_began) / len(pieces)
        state.slack = max(needed / pacing.left, 1.0) ** _PASS_ORDER
        state.begin(self._piece(self.span[0], budget.spans[0][1] - self.span[0], state.piece.level))
        state.pass_began, state.passes, state.stretched = pacing.spent, state.passes + 1, False
        state.short_of_work, state.last_length = state.slack > 1, 0.0
        return Action.START_AGAIN


def _settling(state: State, piece: Measurement, target: float, pacing: Pacing) -> bool:
    """Go on while a smoothed front that holds its shape moves into place, after which its error falls at once."""
    errors, held = state.errors, any(piece.smoothing_error) and max(piece.residuals.values()) < _HELD
    gaining = len(errors) == 1 or errors[-2] > _LEAST_GAIN * errors[-1]
    wanted = held and gaining and errors[-1] > _NEAR_MISS * target and len(errors) < _MOST_BLOCKS
    return wanted and state.request(state.next_block, pacing.available(state.piece.start, state.piece.end))


def _shortening(state: State, failed: Measurement, target: float, slipped: float | None) -> float:
    """Return the share of a failed piece to try again."""
    piece, error = state.piece, state.errors[-1]
    if error < _HARMFUL and failed.burst <= _BURST:
        return _clamped((target / error) ** (1 / _ORDER), _RETRY_LENGTH)
    least = _STILL_LOST if error >= LOST and state.failures > 1 else _RETRY_LENGTH[0]
    return least if slipped is None else _clamped((slipped - piece.start) / piece.length, (least, _MOST_KEPT))


def _clamped(factor: float, limits: tuple[float, float]) -> float:
    return min(max(factor, limits[0]), limits[1])
