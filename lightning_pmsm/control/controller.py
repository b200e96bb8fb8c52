"""The choice of the next piece of time and of its network, as an ODE solver chooses its next step.

A piece is trained in blocks. After each, its measured error decides: go on, try again shorter or larger, or advance.
If the errors turn out to have grown on the way, the whole time is solved again, most carefully where they arose.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from lightning_pmsm.control.accounts import Accounts
from lightning_pmsm.control.measurement import Measurement, origin_of, worst_ratio
from lightning_pmsm.control.pacing import Pacing
from lightning_pmsm.control.sharpening import sharpening
from lightning_pmsm.control.state import Action, State, TimePiece

# A piece's target
SAFETY = 0.35
_SMALLEST_SHARE = 0.01
"""The pieces' errors add as squares, so each may have the root of its share of the time, but of no less than this."""
_NEGLIGIBLE = 0.05
"""An error need not be smaller than this share of the one that the piece inherits."""
_NEAR_MISS = 2.0
"""A piece that misses its target by less is kept."""
_SPOILT = 1e-2
"""Above this error a piece spoils all that follow, so that a retry comes before any other use of the work."""
_LOST = 0.1
"""Above this error a network has not found the solution, and tells nothing about it."""
_MOST_SMOOTHING = 1e-2
"""A larger error from a viscosity was measured on a poor network."""

# More blocks
_MOST_BLOCKS = 4
_FIRST_GAIN = {False: 3.0, True: 6.0}
"""What a second block is expected to gain, by whether the piece is the first, whose network has had least training."""
_HELD, _LEAST_GAIN = 3e-3, 1.5
"""The residual below which a smoothed front has its shape, and the gain of a block that shows it to be moving."""
CHEAP_WORK, POLISHED = 380.0, 3e-8
"""Without a tolerance of the user's, blocks go on for this much work in all, or down to this error."""

# Other pieces
_ORDER = 4
"""The power of a piece's length that its error is taken to follow."""
_LEAST_ORDER = 0.75
"""If the error follows a lower power, or the start alone is off by _MISFIT_SHARE of it, the limit is in space."""
_MISFIT_SHARE = 0.8
_BURST = 0.5
"""If this much of the change falls in an eighth of a piece, the limit is in time, and says nothing of later pieces."""
_SAME_LENGTH = 0.9
_PROBING = 1.25
"""While the limit is in space, pieces lengthen by this factor, until it is in time too."""
_NEXT_LENGTH, _RETRY_LENGTH = (0.6, 2.0), (0.25, 0.5)
"""The least and the largest factor."""
_STILL_LOST = 0.1
"""The factor from the third failure on, while there is no sign of the solution."""
_MOST_KEPT = 0.8
"""Of a piece that is cut where its rounds lost hold."""
_BELOW_FAILED = 0.6
_CEILING_RISE, _AMPLE_MARGIN = {False: 1.15, True: 1.4}, 30
"""By whether the last piece met its target so many times over."""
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
class Controller:
    """Covers `span` to a `tolerance`, with no more than `work`."""

    span: tuple[float, float]
    tolerance: float
    work: float
    step_work: Sequence[float]
    """For each level."""
    guessed_scale: Sequence[float]
    first_length: float = math.inf
    longest: float = math.inf
    polish: bool = False
    """Whether to go beyond the tolerance while that is cheap."""
    polish_gain: float = 0.0
    """What two blocks must gain for that to go on."""
    may_start_again: bool = True
    stops: Sequence[float] = ()
    """Times, in order, at which a piece must end."""
    longest_from: Mapping[float, float] = field(default_factory=dict)
    """The longest piece that may start at a time."""

    def first_state(self, spent: float = 0.0, level: int = 0) -> State:
        """The whole time at once, if nothing speaks against it."""
        return State(self._piece(self.span[0], min(self.first_length, self.longest), level), spent, spent, spent)

    def own_error(self, state: State, measured: Sequence[Measurement]) -> float:
        """The last piece's own error in its worst field, relative to that field's variation."""
        return worst_ratio(measured[-1].own_error, self._sizes(state, self._accounts(measured)))

    def decide(
        self, state: State, measured: Sequence[Measurement], estimate: float, spent: float, slipped: float | None = None
    ) -> Action:
        """Update `state` after a block. `measured` ends with this piece, and `estimate` is the error of them all.

        That is without the viscosity's. `slipped` is the time at which the rounds lost hold of the solution, if so.
        """
        accounts, pacing = self._accounts(measured), Pacing(self.span, state.pass_began, state.began + self.work, spent)
        smoothing = worst_ratio(measured[-1].smoothing_error, self._sizes(state, accounts))
        state.work.append(spent)
        state.blocks_since_halving += 1
        # No training removes the smoothing error, so the network need be no better.
        eased = replace(self, tolerance=max(self.tolerance, min(smoothing, _MOST_SMOOTHING)))
        return (
            (None if state.halvings else eased._mend(state, accounts, pacing, slipped))
            or self._sharpen(state, self.own_error(state, measured), smoothing, pacing)
            or eased._move_on(state, accounts, estimate, pacing)
        )

    def _mend(self, state: State, accounts: Accounts, pacing: Pacing, slipped: float | None) -> Action | None:
        """None if the piece is to be kept."""
        error, target = self.own_error(state, accounts.measured), self._target(state, accounts, pacing)
        state.errors.append(error)
        self._find_the_limit(state, accounts, target)
        if state.stretched and error < _SPOILT:
            return None
        if self._worth_continuing(state, target, pacing) or _settling(state, accounts.measured[-1], target, pacing):
            return Action.CONTINUE
        if error <= _NEAR_MISS * target:
            return None
        other = self._other_piece(state, _shortening(state, accounts.measured[-1], target, slipped), pacing)
        return self._retry(state, other, accounts) if other else None

    def _sharpen(self, state: State, error: float, smoothing: float, pacing: Pacing) -> Action | None:
        """Only as far as all later pieces could be sharpened too."""
        action, (start, end, _) = sharpening(state, error, smoothing, self.tolerance), state.piece
        later = (pacing.spent - state.attempt_began + state.next_block) * pacing.pieces_after(start, end)
        if action is None or not state.affords(pacing.left, state.next_block + later):
            return None
        if action is Action.SHARPEN:
            state.halve(smoothing)
        return action

    def _move_on(self, state: State, accounts: Accounts, estimate: float, pacing: Pacing) -> Action:
        error, target = state.errors[-1], self._target(state, accounts, pacing)
        state.failures = 0
        if (kept := self.own_error(state, accounts.measured)) > _NEAR_MISS * target and not state.stretched:
            state.worst_miss = max(state.worst_miss, kept)
        if state.piece.end < self.span[1]:
            state.begin(self._next_piece(state, target, pacing))
            rise = _CEILING_RISE[_AMPLE_MARGIN * error < target]
            state.ceiling, state.safe_length = rise * state.ceiling, rise * state.safe_length
            return Action.ADVANCE
        if self._worth_another_pass(state, estimate, pacing):
            return self._start_again(state, accounts, pacing)
        return Action.FINISH

    def _accounts(self, measured: Sequence[Measurement]) -> Accounts:
        return Accounts(measured, self.span[1], self.guessed_scale)

    def _sizes(self, state: State, accounts: Accounts) -> list[float]:
        """The piece's own variation, or what the whole time has at least. The amplification refers to the first."""
        own = accounts.own_variation(accounts.measured[-1])
        if state.amplification is not None:
            return own
        return [max(sizes) for sizes in zip(own, accounts.least_variation(), state.known_variation or own, strict=True)]

    def _target(self, state: State, accounts: Accounts, pacing: Pacing) -> float:
        start, end, _ = state.piece
        target = SAFETY * self.tolerance * max(pacing.share(end) - pacing.share(start), _SMALLEST_SHARE) ** 0.5
        target *= state.slack / self._amplification(state, start, end)
        return max(target, min(_NEGLIGIBLE * accounts.inherited(), self.tolerance))

    def _amplification(self, state: State, start: float, end: float) -> float:
        return max([1.0, *(state.amplification or [])[origin_of(start, self.span) : origin_of(end, self.span) + 1]])

    def _find_the_limit(self, state: State, accounts: Accounts, target: float) -> None:
        """The network is too small if the piece's start does not fit, or if a shorter piece was little better."""
        first, last = state.errors[0], state.errors[-1]
        stretch = state.piece.length / state.last_length if state.last_length else 1.0
        worse = first > state.last_error * stretch**_LEAST_ORDER
        misfit = worst_ratio(accounts.measured[-1].misfit, self._sizes(state, accounts))
        if first <= target or last >= _LOST or accounts.measured[-1].burst > _BURST:
            state.limited_in_space = False
        elif stretch < _SAME_LENGTH and worse:
            state.limited_in_space, state.ceiling = True, math.inf
        elif misfit > _MISFIT_SHARE * last and last < _SPOILT:
            state.limited_in_space = True
        elif stretch > 1 / _SAME_LENGTH and worse:
            state.limited_in_space = False

    def _worth_continuing(self, state: State, target: float, pacing: Pacing) -> bool:
        """Whether two more blocks would meet the target, at the rate of the last one; or one more is cheap."""
        errors, piece = state.errors, state.piece
        cheap = pacing.spent + state.next_block <= state.began + min(CHEAP_WORK, self.work) * pacing.share(piece.end)
        gaining = len(errors) < 3 or errors[-3] >= self.polish_gain * errors[-1]
        if self.polish and cheap and gaining and POLISHED < errors[-1] <= _NEAR_MISS * target:
            return True
        if errors[-1] <= target:
            return False
        gain = errors[-2] / errors[-1] if len(errors) > 1 else _FIRST_GAIN[piece.start == self.span[0]]
        promising = len(errors) < _MOST_BLOCKS and errors[-1] < _LOST and errors[-1] <= target * gain * gain
        promising &= len(errors) == 1 or errors[-1] > _NEAR_MISS * target
        work = pacing.spent - state.attempt_began + state.next_block
        return (
            promising
            and self._sustainable(state, piece.length, piece.end, work, pacing)
            and state.affords(pacing.available(piece.start, piece.end), state.next_block)
        )

    def _other_piece(self, state: State, factor: float, pacing: Pacing) -> TimePiece | None:
        """A shorter piece, or a larger network if the limit is in space. None if neither can help or be afforded."""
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
        """There must be work for the retry and as much again, unless the piece is spoilt and all else depends on it."""
        work, spoilt = self._first_block(state, other.level), state.errors[-1] >= _SPOILT
        if not self._sustainable(state, other.length, other.start, work, pacing):
            return False
        return state.affords(pacing.available(other.start, other.end, urgent=spoilt), work if spoilt else 2 * work)

    def _sustainable(self, state: State, length: float, start: float, work: float, pacing: Pacing) -> bool:
        """A piece that is within the tolerance by itself gets more work only if all after `start` could have it."""
        error = state.errors[-1] * self._amplification(state, state.piece.start, state.piece.start + length)
        bearable = error <= _MARGIN * self.tolerance * state.slack
        return not bearable or state.affords(pacing.left, work * (self.span[1] - start) / length)

    def _retry(self, state: State, other: TimePiece, accounts: Accounts) -> Action:
        lost = state.errors[-1] >= _LOST
        if not lost and state.known_variation is None:
            state.known_variation = accounts.least_variation()
        if other.end < state.piece.end and accounts.measured[-1].burst <= _BURST:
            state.ceiling = _BELOW_FAILED * state.piece.length
            state.safe_length = state.ceiling if state.errors[-1] >= _SPOILT else state.safe_length
        state.failures, state.retries, state.stretched = state.failures + 1, state.retries + 1, False
        state.begin(other)
        return Action.RETRY_AFRESH if lost else Action.RETRY

    def _next_piece(self, state: State, target: float, pacing: Pacing) -> TimePiece:
        """Such that its first block meets the target, but never so short that the work would run out before the time.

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
        """The work of an attempt like the present one up to its first measurement, on a network of that level."""
        return (state.work[0] - state.attempt_began) * self.step_work[level] / self.step_work[state.piece.level]

    def _piece(self, start: float, length: float, level: int) -> TimePiece:
        """A piece of about that length, or a fifth more, such that a whole number of them reach the next stop."""
        stop = next((t for t in self.stops if start < t < self.span[1]), self.span[1])
        rest, length = stop - start, min(length, self.longest_from.get(start, math.inf))
        count = max(math.ceil(rest / length - 0.2), math.ceil(rest / max(length, self.longest) - 1e-6), 1)
        return TimePiece(start, stop if count == 1 else start + rest / count, level)

    def _worth_another_pass(self, state: State, estimate: float, pacing: Pacing) -> bool:
        wanted = self.may_start_again and estimate > _MARGIN * self.tolerance and state.passes < _MOST_PASSES
        wanted &= estimate > _EXPLAINED * state.worst_miss
        return wanted and state.affords(pacing.left, 1.2 * (pacing.spent - state.pass_began))

    def _start_again(self, state: State, accounts: Accounts, pacing: Pacing) -> Action:
        """Aim at what the work that is left can reach, or the early pieces would take it all from the later ones."""
        state.amplification, pieces = accounts.amplification(), accounts.measured
        least_target, splits = SAFETY * self.tolerance * _SMALLEST_SHARE**0.5, []
        for piece in pieces:
            error = min(worst_ratio(piece.own_error, accounts.own_variation(piece)), _LOST)
            splits.append((error * self._amplification(state, *piece.span) / least_target) ** (1 / _PASS_ORDER))
        needed = _PASS_COST * sum(splits) * (pacing.spent - state.pass_began) / len(pieces)
        state.slack = max(needed / pacing.left, 1.0) ** _PASS_ORDER
        state.begin(self._piece(self.span[0], pieces[0].span[1] - self.span[0], state.piece.level))
        state.pass_began, state.passes, state.stretched = pacing.spent, state.passes + 1, False
        state.short_of_work, state.last_length = state.slack > 1, 0.0
        return Action.START_AGAIN


def _settling(state: State, piece: Measurement, target: float, pacing: Pacing) -> bool:
    """A smoothed front that holds its shape moves into place slowly, and then its error falls at once."""
    errors, held = state.errors, any(piece.smoothing_error) and max(piece.residuals.values()) < _HELD
    gaining = len(errors) == 1 or errors[-2] > _LEAST_GAIN * errors[-1]
    wanted = held and gaining and errors[-1] > _NEAR_MISS * target and len(errors) < _MOST_BLOCKS
    return wanted and state.affords(pacing.available(*piece.span), state.next_block)


def _shortening(state: State, failed: Measurement, target: float, slipped: float | None) -> float:
    """The share of a failed piece to try again."""
    piece, error = state.piece, state.errors[-1]
    if error < _SPOILT and failed.burst <= _BURST:
        return _clamped((target / error) ** (1 / _ORDER), _RETRY_LENGTH)
    least = _STILL_LOST if error >= _LOST and state.failures > 1 else _RETRY_LENGTH[0]
    return least if slipped is None else _clamped((slipped - piece.start) / piece.length, (least, _MOST_KEPT))


def _clamped(factor: float, limits: tuple[float, float]) -> float:
    return min(max(factor, limits[0]), limits[1])
