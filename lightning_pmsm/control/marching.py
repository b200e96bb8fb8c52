"""The choice of the next piece of time and of its network, as an ODE solver chooses its step (Hairer et al., 1993).

A piece is trained in blocks. After each, its measured error decides: go on, try again shorter or larger, or advance.
If the errors turn out to have grown on the way, the whole time is solved again, most carefully where they arose.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, cast

from lightning_pmsm.control.controller import HARMFUL, MOST_RETRIES, NEAR_MISS, SAFETY, Controller
from lightning_pmsm.control.levers import Lever, Move, Yields
from lightning_pmsm.control.pacing import Pacing
from lightning_pmsm.control.state import LOST, Action, State, TimePiece
from lightning_pmsm.estimation.error_budget import ErrorBudget
from lightning_pmsm.estimation.estimate import MOST_ERROR, ErrorParts
from lightning_pmsm.estimation.measurement import Measurement, origin_of, worst_ratio
from lightning_pmsm.geometry.axes import Span, duration_of

_SMALLEST_SHARE = 0.015
"""The pieces' errors add as squares, so each may have the root of its share of the time, but of no less than this."""
_ADVANCE = 0.2
"""This share of the error may be made at once, since a start is often the hardest part, and its errors often fade."""
_BURST = 0.5
"""A piece with this much of its change in an eighth of its time has to be shorter, and tells nothing of others."""
_SEARCH = (0.2, 0.8)
"""Such a piece, or one that lost the solution, is cut where it lost hold, but within these shares."""
_NEXT_LENGTH = (0.6, 3.0)
"""These bound the factor from one piece's length to the next, and the first sets the ceiling below a failed one."""
_BALANCE = 2.0
"""Pieces lengthen until the equations' residual is so many times that of the start, since up to there it is free."""
_STEEPENING = 0.7
"""The error rises with a longer piece by a power that is so much higher than that by which it falls with a shorter."""
_MOST_PASSES = 3


@dataclass(frozen=True)
class MarchingController(Controller):
    """It covers `span` piece by piece."""

    span: Span
    first_length: float = math.inf
    longest: float = math.inf
    may_start_again: bool = True
    stops: Sequence[float] = ()
    """The times, in order, at which a piece must end."""
    longest_from: Mapping[float, float] = field(default_factory=dict)
    """The longest piece that may start at a time."""
    variation: Sequence[float] = ()
    """Each field's variation over the whole time, if that is known."""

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
        budget, estimate = self._budget(measured), ErrorParts.of(measured).solver
        pacing = Pacing(self.span, state.pass_began, state.began + self.work, state.work[-1])
        smoothing = worst_ratio(measured[-1].smoothing_error, self._sizes(state, budget))
        # No training removes the smoothing error, so the network need be no better.
        eased = replace(self, tolerance=max(self.tolerance, min(smoothing, HARMFUL)))
        state.record(self.own_error(state, measured))
        return (
            (None if state.halvings else eased._improve(state, budget, pacing, slipped))
            or self._sharpen(state, state.errors[-1], smoothing, pacing)
            or eased._move_on(state, budget, estimate, pacing)
        )

    def _improve(self, state: State, budget: ErrorBudget, pacing: Pacing, slipped: float | None) -> Action | None:
        """Train the piece further or try another, unless it is to be kept."""
        error, target = state.errors[-1], self._target(state, budget, pacing)
        piece, bursts = state.piece, budget.measured[-1].burst > _BURST
        if error <= NEAR_MISS * target:
            return self.polishing(state, 0.0, pacing.share(piece.end))
        choices = self.moves(state, target)
        trains_on = choices[0].lever is Lever.STEPS
        if self._start_excess(budget) > 1:
            choices = [move for move in choices if move.lever is not Lever.LENGTH]
        if self._is_unforced(state) and error < self._worth_keeping:
            choices.sort(key=lambda move: self._work_on_the_whole(move, len(state.errors)))
        if searching := self.is_astray(state, target) or (bursts and not trains_on):
            held = 0.0 if slipped is None else (slipped - piece.start) / piece.length
            choices.insert(0, Move(Lever.LENGTH, 0.0, state.own_work[0], _clamped(held, _SEARCH)))
        move = next((move for move in choices if self._may_make(state, move, pacing)), None)
        if move is None or move.share == 1:
            return move and self.made(state, move)
        grows = error >= LOST and self.grows_cheaply(state)
        state.ceiling = state.ceiling if bursts or not searching else _NEXT_LENGTH[0] * piece.length
        state.begin(self._piece(piece.start, move.share * piece.length, piece.level + grows), not searching)
        return Action.RETRY_AFRESH if error >= LOST else Action.RETRY

    _worth_keeping: ClassVar[float] = HARMFUL
    """Below this error, a network has shown that it can hold its piece."""

    def _is_unforced(self, state: State) -> bool:
        """Tell whether cutting the present piece would make the first handover that the errors ask for."""
        return state.piece.span == self.span

    def _work_on_the_whole(self, move: Move, blocks: int) -> float:
        """Weigh a move of such a piece. A second block comes first, to show what steps yield."""
        return 0.0 if move.lever is Lever.STEPS and blocks == 1 else move.total_work

    def _start_excess(self, budget: ErrorBudget) -> float:
        """This is above one if the present network is spent on holding its start."""
        return budget.measured[-1].start_excess

    def _may_make(self, state: State, move: Move, pacing: Pacing) -> bool:
        """Grant a move if there is work for it, and as much for later pieces unless the error breaks the tolerance."""
        start, end, error = state.piece.start, state.piece.start + move.share * state.piece.length, state.errors[-1]
        if move.lever is not Lever.STEPS and (
            state.failures >= MOST_RETRIES or end - start < 1e-9 * max(map(abs, self.span))
        ):
            return False
        each = move.work + (state.own_work[-1] if move.lever is Lever.STEPS else 0.0)
        bearable = error * self._amplification(state, start, end) <= self.accepted * state.slack
        lasting = bearable or (move.lever is Lever.SIZE and error < HARMFUL)
        if lasting and not state.request(move.work + each * pacing.pieces_after(start, end), pacing.left):
            return False
        return state.request(
            move.work, pacing.available(start, end, urgent=True) if error >= HARMFUL else pacing.spare(start, end)
        )

    def _sharpen(self, state: State, error: float, smoothing: float, pacing: Pacing) -> Action | None:
        """Halve the smoothing, if the remaining work allows the same for every later piece."""
        later = (state.own_work[-1] + state.next_block) * pacing.pieces_after(state.piece.start, state.piece.end)
        return self.sharpened(state, error, smoothing, self.tolerance, pacing.left - later)

    def _move_on(self, state: State, budget: ErrorBudget, estimate: float, pacing: Pacing) -> Action:
        """Keep the piece, and turn to the next one, to another pass or to the end."""
        if state.piece.end < self.span[1]:
            following = self._next_piece(state, budget, pacing)
            state.begin(following, comparable=following.level > state.piece.level)
            return Action.ADVANCE
        if self._worth_another_pass(state, budget, estimate, pacing):
            return self._start_again(state, budget, pacing)
        return Action.FINISH

    def _budget(self, measured: Sequence[Measurement]) -> ErrorBudget:
        return ErrorBudget(measured, (cast(Span, measured[0].span)[0], self.span[1]), self.guessed_scale)

    def _sizes(self, state: State, budget: ErrorBudget) -> list[float]:
        """Return the variations that errors refer to: the least of the whole, or in later passes the piece's."""
        own = budget.own_variation(budget.measured[-1])
        if state.amplification is not None:
            return own
        return [max(sizes) for sizes in zip(own, budget.least_variation(), self.variation or own, strict=True)]

    def _target(self, state: State, budget: ErrorBudget, pacing: Pacing) -> float:
        """Return the piece's share of the tolerance, with what earlier ones have left unused or has died away.

        On average an error lasts for half of the time, so its square counts half. A network that is spent on holding
        its start need not beat the one that gave it, whose roughness it cannot copy. Where errors are seen to fade,
        a piece may make so much more.
        """
        start, end, inherited = state.piece.start, state.piece.end, budget.inherited()
        aim = SAFETY * self.tolerance * state.slack / self._amplification(state, start, end)
        allowed = _ADVANCE + (1 - _ADVANCE) * pacing.share(end)
        unused = allowed - (inherited / aim) ** 2 / 2 if state.passes == 1 and inherited < aim else 0.0
        lasting = budget.lasting_share() if state.passes == 1 else 1.0
        share = max((pacing.share(end) - pacing.share(start)) / lasting, unused, _SMALLEST_SHARE / lasting)
        rough = budget.last_own_error() if self._start_excess(budget) > 1 else 0.0
        return max(aim * min(2 * share, 1) ** 0.5, min(rough, aim))

    def _amplification(self, state: State, start: float, end: float) -> float:
        return max([1.0, *(state.amplification or [])[origin_of(start, self.span) : origin_of(end, self.span) + 1]])

    def _next_piece(self, state: State, budget: ErrorBudget, pacing: Pacing) -> TimePiece:
        """Choose a piece whose first block will meet the target, but not so short that the work runs out.

        The network grows if the pieces that this saves are worth more than it costs.
        """
        target, yields, excess = self._target(state, budget, pacing), state.yields, self._start_excess(budget)
        piece, work, growth = state.piece, state.own_work[0], self.growth(state.piece.level) or math.inf
        warm, power = piece.start > self.span[0] and not state.failures, yields.length + _STEEPENING
        missed = math.log(min(state.errors[0 if warm else -1], MOST_ERROR) / target)
        later = pacing.pieces_after(piece.start, piece.end)
        small, large = (max(later * math.exp(miss / power), 1) for miss in (missed, missed - yields.size))
        pays = missed > -math.log(NEAR_MISS) and growth * large < small
        stuck = missed > math.log(NEAR_MISS) / 2 and yields.size > yields.length * (1 - excess) * math.log(growth)
        if (
            grows := warm
            and (pays or stuck)
            and work * growth * large <= pacing.left
            and work * growth <= pacing.spare(piece.start, piece.end)
        ):
            missed, work = missed - yields.size, work * growth
        factor = _clamped(max(math.exp(-missed), _BALANCE * excess) ** (1 / power), _NEXT_LENGTH)
        wanted = factor * piece.length
        if piece.end in self.stops and factor > 1:  # A pulse has cut it short, and says nothing of what follows.
            wanted = max(wanted, *(end - start for start, end in budget.spans))
        wanted = min(wanted, self.longest, state.ceiling)
        length = pacing.affordable(piece.end, wanted, work)
        if pacing.available(piece.end, piece.end + wanted, urgent=True) >= 2 * work:
            length = min(length, state.ceiling)
        state.ceiling *= max(factor, 1) ** 0.5
        state.short_of_work |= length > wanted
        return self._piece(piece.end, length, piece.level + grows)

    def _piece(self, start: float, length: float, level: int) -> TimePiece:
        """Make a piece of about that length, such that a whole number of them reach the next stop."""
        stop = next((t for t in self.stops if start < t < self.span[1]), self.span[1])
        rest, length = stop - start, min(length, self.longest_from.get(start, math.inf))
        count = max(math.ceil(rest / length - 0.2), math.ceil(rest / max(length, self.longest) - 1e-6), 1)
        return TimePiece((start, stop if count == 1 else start + rest / count), level)

    def _worth_another_pass(self, state: State, budget: ErrorBudget, estimate: float, pacing: Pacing) -> bool:
        """A pass only sets tighter targets, so it is of no use unless the error has grown or added up meanwhile."""
        sizes = budget.variation_so_far()
        made = max(worst_ratio(piece.own_error, sizes) for piece in budget.measured)
        grown = estimate > NEAR_MISS * made or (estimate > self.tolerance and made <= self.tolerance)
        wanted = self.may_start_again and estimate > self.accepted and state.passes < _MOST_PASSES
        return wanted and grown and state.request(pacing.spent - state.pass_began, pacing.left)

    def _start_again(self, state: State, budget: ErrorBudget, pacing: Pacing) -> Action:
        """Aim at what the work that is left can reach, or the early pieces would take it all from the later ones."""
        state.amplification, pieces, order = budget.amplification(), budget.measured, Yields.length
        least_target, splits = SAFETY * self.tolerance * _SMALLEST_SHARE**0.5, []
        for piece, span in zip(pieces, budget.spans, strict=True):
            error = min(worst_ratio(piece.own_error, budget.own_variation(piece)), LOST)
            splits.append((error * self._amplification(state, *span) / least_target) ** (1 / order))
        needed = sum(splits) * (pacing.spent - state.pass_began) / len(pieces)
        state.slack = max(needed / pacing.left, 1.0) ** order
        state.begin(self._piece(self.span[0], budget.spans[0][1] - self.span[0], state.piece.level))
        state.pass_began, state.passes, state.short_of_work = pacing.spent, state.passes + 1, state.slack > 1
        return Action.START_AGAIN


def _clamped(factor: float, limits: tuple[float, float]) -> float:
    return min(max(factor, limits[0]), limits[1])
