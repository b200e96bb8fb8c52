"""The controller alone, against made-up solvers whose errors follow a known law."""

import math
from dataclasses import replace

import pytest
from helpers import problem

from lightning_pmsm.config.compose import configure
from lightning_pmsm.control.controller import Outcome
from lightning_pmsm.control.few_handovers import FewHandovers
from lightning_pmsm.control.levers import Lever, Yields, moves
from lightning_pmsm.control.marching import MarchingController
from lightning_pmsm.control.state import Action, State, TimePiece
from lightning_pmsm.estimation.estimate import Estimate
from lightning_pmsm.estimation.measurement import ORIGINS, Measurement, Slab, origin_of
from lightning_pmsm.estimation.verdict import Circumstances, verdict
from lightning_pmsm.formulations import formulate
from lightning_pmsm.records import from_plain, to_plain

SPAN, STEP_WORK, BLOCK = (0.0, 1.0), [1.0, 1.3, 2.0, 3.0], 30


def measurement(piece, own, made, growth, **findings):
    """Errors stay, and grow at the rate `growth`; `made` has the start and own error of each piece so far."""
    squares = [0.0] * ORIGINS
    for start, error in made:
        squares[origin_of(start, SPAN)] += (error * math.exp(growth * (piece.start - start))) ** 2
    slab = Slab(piece.span, [0.0], [1.0], [math.sqrt(sum(squares))])
    by_origin = [[square * piece.length] for square in squares]
    return replace(Measurement([slab], [own], [0.0], by_origin, {}, {}, 1.0), **findings)


def march(law, tolerance=1e-3, work=5000, growth=0.0, findings=lambda piece, own: {}, gain=2, **options):
    """Runs the controller to its end. `law` gives a piece's error; each further block divides it by `gain`."""
    kind = FewHandovers if options.pop("ranges", False) else MarchingController
    controller = kind(SPAN, tolerance, work, STEP_WORK, [1.0], **options)
    state, spent, kept, made = controller.first_state(), 0.0, [], []
    while True:
        piece = state.piece
        own, spent = law(piece) / gain ** len(state.errors), spent + BLOCK * STEP_WORK[piece.level]
        latest = measurement(piece, own, [*made, (piece.start, own)], growth, **findings(piece, own))
        measured = [*(m for _, m in kept), latest]
        estimate = Estimate.of(measured).error
        action, state = controller.decide(state, measured, spent)
        state = from_plain(State, to_plain(state))
        if action in (Action.ADVANCE, Action.FINISH):
            kept, made = [*kept, (piece, measured[-1])], [*made, (piece.start, own)]
        elif action is Action.START_AGAIN:
            kept, made = [], []
        if action is Action.FINISH:
            pieces = [piece for piece, _ in kept]
            assert [p.start for p in pieces] == [0, *(p.end for p in pieces[:-1])] and pieces[-1].end == 1
            return pieces, estimate, spent, state


def test_an_easy_problem_gets_one_piece_and_one_block():
    pieces, _, spent, _ = march(lambda piece: 1e-5)
    assert len(pieces) == 1 and spent == BLOCK


def test_cheap_accuracy_is_taken_only_without_a_tolerance():
    _, estimate, spent, _ = march(lambda piece: 1e-5, polish=True, cheap_work=50)
    assert estimate < 1e-5 and spent <= 50 + BLOCK


def test_the_pieces_shorten_as_the_tolerance_does():
    counts = []
    for tolerance in (1e-2, 1e-4, 1e-6):
        pieces, estimate, *_ = march(lambda piece: 3 * piece.length**4, tolerance)
        assert estimate <= tolerance
        counts.append(len(pieces))
    assert counts[0] < counts[1] < counts[2] < 2 * (3 / 1e-7) ** 0.25


def test_a_time_that_is_dear_to_cut_stays_whole():
    def law(piece):
        return 6e-3 * piece.length**4 / 2**piece.level

    (cut, *_), (whole, estimate, *_) = march(law, gain=1.1), march(law, gain=1.1, ranges=True)
    assert len(cut) > len(whole) == 1 and estimate <= 1e-3


def test_a_family_is_not_cut_further_once_the_handovers_make_its_error():
    options = {"first_length": 0.2, "gain": 1, "findings": lambda piece, own: {"misfit": [4e-4]}}
    plain, family = (
        march(lambda p: 4e-4 + 1e-3 * p.length**2, **options, **more)[0] for more in ({}, {"ranges": True})
    )
    assert len(family) <= 5 < len(plain)


def test_a_familys_pieces_do_not_dwindle_toward_a_target_below_their_handovers():
    options = {"first_length": 0.2, "gain": 1, "findings": lambda piece, own: {"misfit": [2e-4]}}
    plain, family = (march(lambda p: 3e-4 + 5e-3 * p.length**2, **options, ranges=kind)[0] for kind in (False, True))
    assert len(family) <= 6 < len(plain)


def test_pieces_may_make_more_error_where_it_fades():
    (lasting, *_), (fading, estimate, *_) = (march(lambda p: 300 * p.length**4, growth=rate) for rate in (0, -30))
    assert len(fading) < len(lasting) and estimate <= 1e-3


def test_the_pieces_are_short_only_where_the_solution_is_fast():
    pieces, estimate, *_ = march(lambda p: (p.length * (40 if p.start < 0.55 and p.end > 0.45 else 0.4)) ** 4)
    assert estimate <= 1e-3 and max(p.length for p in pieces) >= 0.2
    assert all(p.length < 0.02 for p in pieces if p.start < 0.55 and p.end > 0.45)


def test_a_limit_in_space_is_met_by_growth_and_not_by_ever_shorter_pieces():
    pieces, estimate, *_ = march(lambda piece: 0.05 / 6**piece.level)
    assert estimate <= 1e-3 and pieces[-1].level >= 2 and len(pieces) <= 12


def test_the_largest_network_is_tried_on_a_shorter_piece_if_it_breaks_the_tolerance():
    controller = MarchingController(SPAN, 1e-3, 5000, STEP_WORK, [1.0], may_start_again=False)
    for error, action in ((8e-3, Action.RETRY), (6e-4, Action.FINISH)):
        state, spent, decided = controller.first_state(level=len(STEP_WORK) - 1), 0, Action.CONTINUE
        while decided is Action.CONTINUE:
            measured, spent = [measurement(state.piece, error, [(0.0, error)], 0.0, misfit=[error])], spent + BLOCK
            decided, state = controller.decide(state, measured, spent)
        assert decided is action and (state.piece.end < 1) == (action is Action.RETRY)


def test_errors_that_grow_are_met_by_a_second_pass_that_is_careful_early():
    pieces, estimate, _, state = march(lambda piece: 3 * piece.length**4, growth=6.0)
    assert state.passes > 1 and estimate <= 1e-3 and pieces[0].length < pieces[-1].length / 2


def test_no_second_pass_is_spent_on_a_piece_that_could_not_meet_its_target():
    def law(piece):
        return 5e-2 if piece.start == 0 else 1e-9

    assert march(law, work=50_000)[3].passes == 1


def test_a_fast_transient_is_met_by_a_short_piece_though_the_start_does_not_fit():
    def law(piece):
        return 3e-2 * piece.length**0.5 if piece.start == 0 and piece.length > 0.01 else 1e-6

    def findings(piece, own):
        return {"misfit": [own], "burst": 0.9 if own > 1e-5 else 0.2}

    pieces, estimate, *_ = march(law, findings=findings)
    assert estimate < 1e-5 and pieces[-1].level <= 1 and len(pieces) < 12


def test_a_stiff_start_may_take_its_many_pieces_before_any_time_is_covered():
    pieces, estimate, *_ = march(lambda p: 1e-6 if p.length <= 1e-5 + 1.5 * p.start else 1.0, work=2000)
    assert estimate < 1e-4 and pieces[0].length <= 1e-5


def test_a_second_pass_that_cannot_meet_the_tolerance_spreads_its_work():
    def law(piece):
        return piece.length**3

    first = march(law, work=4000, growth=8.0, may_start_again=False)[1]
    _, estimate, spent, state = march(law, work=4000, growth=8.0)
    assert state.slack > 1 and state.short_of_work and estimate < first / 3 and spent <= 4000


def test_accuracy_is_given_up_early_enough_to_pay_for_a_hard_time_later():
    def law(piece):
        return 1.0 if piece.start < 0.61 and piece.end > 0.6 and piece.length > 0.005 else (4 * piece.length) ** 4

    assert march(law, 1e-5, work=3000)[1] < 1e-2


@pytest.mark.parametrize(("error", "action"), [(1.0, Action.RETRY_AFRESH), (5e-3, Action.CONTINUE)])
def test_the_last_work_goes_to_a_shorter_piece_only_if_this_one_is_spoilt(error, action):
    controller = MarchingController(SPAN, 1e-5, 3.2 * BLOCK, STEP_WORK, [1.0], may_start_again=False)
    state = controller.first_state(level=1)
    measured = [measurement(state.piece, error, [(0.0, error)], 0.0)]
    assert controller.decide(state, measured, BLOCK).action is action


@pytest.mark.parametrize("work", [100, 400, 1500])
@pytest.mark.parametrize("law", [lambda piece: 1e6 * piece.length**4, lambda piece: math.inf])
def test_the_work_is_capped_and_the_time_still_covered(work, law):
    _, estimate, spent, state = march(law, 1e-8, work)
    assert estimate > 1e-8 and spent <= work + 2 * BLOCK * STEP_WORK[1] and state.short_of_work


def test_no_piece_is_longer_than_allowed():
    assert max(piece.length for piece in march(lambda piece: 1e-9, longest=0.25)[0]) <= 0.25 + 1e-12


@pytest.mark.parametrize(
    ("own", "growth", "schedule", "short_of_work", "cause"),
    [
        (1e-5, 0, "controlled", True, None),
        (1e-5, 10, "controlled", True, "amplifies"),
        (1e-2, 0, "controlled", True, "budget ran out"),
        (1e-2, 0, "controlled", False, "neither shorter pieces nor larger networks"),
        (1e-2, 0, "fixed", False, "schedule was fixed"),
    ],
)
def test_the_verdict_names_the_cause(own, growth, schedule, short_of_work, cause):
    heat, starts = problem(time=SPAN), [0, 0.25, 0.5, 0.75]
    made, found = [(t, own) for t in starts], {"residuals": {"equations": 1.0}, "worst": {"equations": [0.5, 0.5]}}
    measured = [
        measurement(TimePiece((t, t + 0.25), 0), own, made[: k + 1], growth, **found) for k, t in enumerate(starts)
    ]
    formulation, run = formulate(heat, configure()), Circumstances({"schedule": schedule}, None, short_of_work)
    entry = verdict(heat, measured, run, formulation.examiner.checks(measured, run))
    assert entry["converged"] if cause is None else cause in entry["cause"] and entry["try"]
    assert entry["trusted_until"] == (1 if cause is None else 0.5 if growth else 0)


@pytest.mark.parametrize(
    ("errors", "yields", "lever"),
    [
        ([1e-1, 1e-2], Yields(), Lever.STEPS),
        ([1e-2, 1e-2], Yields(), Lever.SIZE),
        ([1e-2, 1e-2], Yields(size=0.3), Lever.LENGTH),
        ([1e-2, 1e-2], Yields(size=0.5, length=0.8), Lever.SIZE),
    ],
)
def test_the_lever_that_needs_least_work_is_pulled(errors, yields, lever):
    assert moves(errors, [10, 20], 1e-3, yields, growth=1.5)[0].lever is lever


def test_a_larger_network_that_yields_nothing_is_not_tried_again_and_again():
    pieces, estimate, *_ = march(lambda piece: 3 * piece.length**4, 1e-5)
    assert estimate <= 1e-5 and pieces[-1].level < len(STEP_WORK) - 1


def test_pieces_do_not_dwindle_where_every_handover_makes_the_same_error():
    """The equations' part of the error falls with the length, but the start's does not, at any size."""

    def residuals(piece):
        return {"initial": 2e-4, "equations": 1e-2 * piece.length**2}

    def law(piece):
        return math.hypot(*residuals(piece).values())

    def findings(piece, own):
        return {"residuals": residuals(piece)}

    pieces, estimate, *_ = march(law, first_length=0.01, findings=findings, gain=1)
    assert estimate <= 1e-3 and len(pieces) <= 12


def test_a_hard_start_may_take_more_than_its_share_of_the_error():
    pieces, estimate, spent, _ = march(lambda piece: 3e-4 if piece.start == 0 else 1e-6, first_length=0.01, gain=1)
    assert estimate <= 1e-3 and pieces[0].end == pytest.approx(0.01) and spent == BLOCK * len(pieces)


def test_a_block_ends_early_only_if_that_would_end_the_run():
    controller = MarchingController(SPAN, 1e-3, 5000, STEP_WORK, [1.0])
    whole = TimePiece(SPAN, 0)
    assert controller.enough(TimePiece((0.0, 0.5), 0)) == 0
    assert replace(controller, polish=True).enough(whole) < 1e-6 < 1e-4 < controller.enough(whole) < 1e-3
    # An error of a hundred times the residual asks for a residual below a hundredth of the tolerance.
    assert 1e-6 < controller.enough(whole, Outcome(residual=1e-4, error=1e-2)) < 1e-5
