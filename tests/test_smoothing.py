"""The parts behind shocks and cusps: points in thin jumps, added terms, and their thinning."""

import math

import pytest
import torch
from helpers import CONTROLLED, SMALL, fit, points_in, problem
from test_controller import BLOCK, SPAN, STEP_WORK

import lightning_pmsm as pmsm
from lightning_pmsm.config.compose import configure
from lightning_pmsm.control.marching import MarchingController
from lightning_pmsm.control.pacing import Pacing
from lightning_pmsm.control.sharpening import sharpening
from lightning_pmsm.control.state import Action
from lightning_pmsm.estimation.balance import imbalance
from lightning_pmsm.estimation.measurement import ORIGINS, Measurement, Slab
from lightning_pmsm.first_guess import first_guess
from lightning_pmsm.formulations import formulate
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.sampling.bisection import graded_points, inside_jumps
from lightning_pmsm.sampling.region import INTERIOR, Region
from lightning_pmsm.symbolic.basis import autograd_jets
from lightning_pmsm.training.callbacks.base import PhaseCallback

WIDTH = 1e-4
SQUARE = Region(problem(domain={"x": [0, 1], "y": [0, 1]}, exact=None).box, (), (0.0, 1.0))


def front(z):
    return torch.tanh((z[:, :1] - 0.2 - z[:, -1:] / 2) / WIDTH)


def test_bisection_finds_a_jump_that_random_points_miss():
    random = Random(0)
    first, second = (SQUARE.uniform(INTERIOR, 200, random) for _ in range(2))
    assert (front(inside_jumps(front, first, second, 100, random)).abs() < 0.999).double().mean() > 0.9


def test_graded_points_integrate_over_a_thin_jump_and_over_the_rest():
    points, weights = graded_points(front, SQUARE, 40_000, Random(0))
    assert (weights @ (1 - front(points).abs()) / weights.sum()).item() == pytest.approx(2 * math.log(2) * WIDTH, 0.15)
    assert (weights @ points / weights.sum()).tolist() == pytest.approx([0.5] * 3, abs=0.03)


class Front(torch.nn.Module):
    def forward(self, z):
        return front(z)


@pytest.mark.parametrize(
    ("equation", "lag"),
    [("u_t + u_x/2 = 0", 0), ("u_t + 0.51*u_x = 0", 0.01), ("(3*u)_t + 1.44*u_x = 0", 0.02), ("u_t + u_x = -u", 0)],
)
def test_the_imbalance_of_a_jump_at_the_wrong_speed_is_its_error_unless_a_source_acts(equation, lag):
    made = problem(domain={"x": [0, 1]}, time=[0, 1], equations=equation, exact=None)
    points, weights = graded_points(front, Region(made.box, (), (0.0, 1.0)), 40_000, Random(0))
    error, variation = 2 * lag / 2, 4 * 0.45 * 0.55  # The jump is 2 high, and on average at t = 1/2 and x = 0.45.
    assert imbalance(made, Front(), points, weights, 1.0) == pytest.approx(error / variation, rel=0.1, abs=1e-9)


def test_the_shocks_of_a_system_start_with_the_whole_width_and_one_law_starts_small():
    def first_width(**keys):
        made = problem(domain={"x": [0, 1]}, exact=None, boundary={"all": "free"}, **keys)
        return formulate(made, configure()).networks(configure()).sizes[0].width

    assert first_width(equations="u_t + u*u_x = 0", initial="u = (x < 0.5)") == configure().network.first_width
    water = {"fields": ["h", "u"], "equations": ["h_t + (h*u)_x = 0", "(h*u)_t + (h*u^2 + h^2/2)_x = 0"]}
    assert first_width(**water, initial=["h = 1 + (x < 0.5)", "u = 0"]) == configure().network.width


class StopInSecondPiece(PhaseCallback):
    def after_step(self, module):
        module.trainer.should_stop |= module.data.phase.piece > 0


def smoothed(**changes):
    posed = problem(exact=None, **changes)
    return posed, formulate(posed, configure())


def applied(operator, field, z):
    return operator(z, autograd_jets(field, z, operator.basis))[:, 0]


def test_the_viscosity_acts_on_the_conserved_quantity():
    posed, formulation = smoothed(equations="(u^3 + u)_t + 9*(u^4)_x = 0")
    z = points_in(posed, 50)
    added = applied(formulation.smoothing.added_terms(posed, formulation.guess), lambda z: z[:, :1], z)
    assert formulation.smoothing.sizes["viscosity"] > 0
    torch.testing.assert_close(added, -formulation.smoothing.sizes["viscosity"] * 6 * z[:, 0])


@pytest.mark.parametrize(("inflow", "shock"), [("1 + 2*t", True), ("1 - t/2", False)])
def test_a_shock_that_only_the_boundary_data_cause_gets_a_viscosity_during_the_run(inflow, shock):
    """A rising inflow overtakes what came before it at t = 0.5, after the first piece. A falling one never does."""
    keys = {"equations": "u_t + u*u_x = 0", "initial": "u = 1", "boundary": {"x_min": f"u = {inflow}", "x_max": "free"}}
    posed = problem(time=[0, 0.8], time_step=0.1, exact=None, **keys)
    assert not formulate(posed, configure(**CONTROLLED)).smoothing
    settings = CONTROLLED | {"tolerance": 3e-2, "network.pieces": 3}
    assert ("viscosity" in fit(posed, [StopInSecondPiece()], **settings).formulation.smoothing.sizes) == shock


def test_a_cusp_is_rounded_by_less_with_each_halving():
    posed, formulation = smoothed(equations="u_t = u_xx - abs(2*u)^0.5")
    z = points_in(posed, 50)
    changes = [
        applied(formulation.halved(k).problem.equations, lambda z: 2 + z[:, :1], z) - (4 + 2 * z[:, 0]).sqrt()
        for k in (0, 3)
    ]
    width = 2 * formulation.smoothing.sizes["rounding"] * formulation.guess.scales.scale[0]
    torch.testing.assert_close(changes[0], -width / 2 / (4 + 2 * z[:, 0]).sqrt(), rtol=1e-2, atol=0)
    torch.testing.assert_close(changes[1], changes[0] / 8, rtol=1e-2, atol=0)
    assert not smoothed(equations="u_t = u_xx - abs(u)*u + abs(x - 0.5)^0.5")[1].smoothing


def test_a_kink_that_nothing_spreads_gets_no_inputs():
    porous = problem(equations="u_t = (u^2)_xx", initial="u = max(0.1 - (x - 0.5)^2, 0)", exact=None)
    assert not first_guess(porous).onsets.onsets
    assert first_guess(porous.replace(equations="u_t = u_xx")).onsets.onsets


def test_a_field_at_rest_takes_its_scale_from_the_waves_of_a_jump():
    """Joukowsky's surge: a step in pressure of 1e5 moves water by about that over the impedance."""
    pipe = problem(
        fields=["p", "v"],
        equations=["p_t + 1e9*v_x = 0", "1e3*v_t + p_x = 0"],
        initial=["p = 1e5*(x < 0.5)", "v = 0"],
        boundary={"x": "v = 0"},
        time=[0, 1e-3],
        time_step=None,
        exact=None,
    )
    assert first_guess(pipe).scales.scale[1] == pytest.approx(0.1, rel=0.2)


def test_the_piece_after_a_jump_is_short_enough_to_see_it_spread():
    onsets = first_guess(problem(equations="u_t = 1e4*u_xx", initial="u = 1", exact=None)).onsets
    assert 1e-5 < onsets.longest_pieces()[0] < 1e-3


def sharpened(smoothing_error, work=5000, tolerance=1e-3, length=math.inf):
    """The halvings on a first piece whose own error is small."""
    controller = MarchingController(SPAN, tolerance, work, STEP_WORK, [1.0], first_length=length)
    state, spent, action = controller.first_state(), 0, None
    while action not in (Action.FINISH, Action.ADVANCE):
        halvings = state.halvings
        slab = Slab(state.piece.span, [0.0], [1.0], [1e-6], [smoothing_error(halvings)])
        spent += BLOCK
        action, state = controller.decide(
            state, [Measurement([slab], [1e-6], [0.0], [[0.0]] * ORIGINS, {INTERIOR: 1e-6}, {}, 1)], spent
        )
    return halvings, state.short_of_work


def test_smoothing_is_halved_as_far_as_the_tolerance_the_work_and_the_gain_ask():
    def proportional(halvings):
        return 1e-2 / 2**halvings

    assert sharpened(proportional) == (4, False) and sharpened(proportional, tolerance=1e-4) == (7, False)
    assert sharpened(proportional, work=3 * BLOCK) == (2, True)
    assert sharpened(lambda halvings: 5e-3)[0] == 1


def test_a_short_first_piece_is_sharpened_if_the_work_suffices_for_pieces_that_lengthen():
    def on_a_hundredth(blocks):
        return sharpened(lambda halvings: 1e-2 / 2**halvings, work=blocks * BLOCK, length=(SPAN[1] - SPAN[0]) / 100)[0]

    assert on_a_hundredth(150) >= 4 > on_a_hundredth(60) > on_a_hundredth(20) == 0


@pytest.mark.parametrize(("start", "length"), [(0, 1e-4), (0, 0.03), (0.02, 0.02), (0, 0.25), (0, 1)])
def test_early_pieces_are_counted_as_if_later_ones_added_a_fifth_to_the_time_covered(start, length):
    covered, count = start + length, 0
    while covered < 1:
        covered, count = covered + max(length, covered / 5), count + 1
    assert Pacing((2, 4), 0, 1, 0).pieces_after(2 + 2 * start, 2 + 2 * (start + length)) == pytest.approx(count, abs=1)


def test_a_piece_that_is_short_late_in_the_time_is_expected_to_be_followed_by_its_like():
    assert Pacing((0, 1), 0, 1, 0).pieces_after(0.49, 0.5) == pytest.approx(50)


def test_a_sharpened_piece_gets_more_blocks_while_it_misses_the_tolerance():
    def blocks(own):
        state = MarchingController(SPAN, 1e-3, 5000, STEP_WORK, [1.0]).first_state()
        state.halve(1e-3)
        while sharpening(state, own, 1e-4, 1e-3, can_grow=False) is Action.CONTINUE:
            state.blocks_since_halving += 1
        return state.blocks_since_halving

    assert 0 == blocks(5e-4) < blocks(8.5e-4) < blocks(2e-3) == 16


@pytest.mark.slow
def test_a_steady_problem_halves_its_rounding_until_the_tolerance_is_met():
    """A reactant is used up half way into a catalyst. The first rounding alone makes an error of 2e-3."""
    dead_core = pmsm.Problem(
        domain={"x": [0, 1]}, equations="u_xx = 48*sqrt(abs(u))", boundary={"x_min": "u = 1", "x_max": "u = 0"},
        exact="u = 16*max(0.5 - x, 0)^4",
    )  # fmt: skip
    summary = pmsm.solve(dead_core, tolerance=1e-3, **SMALL).summary
    assert summary["verdict"]["converged"] and summary["verdict"]["rounding"] < 1e-3
    assert summary["over_variation"] < 1e-3
