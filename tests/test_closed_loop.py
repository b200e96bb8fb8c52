"""Control without noise, against closed forms: what a law achieves, the search for a better one, and whole runs."""

import numpy as np
import pytest
import torch
from helpers import QUIET, Exact, exactly_solved, mostly_slow, problem

import lightning_pmsm as pmsm
from lightning_pmsm.formulations import formulate
from lightning_pmsm.formulations.closed_loop.players import players_of
from lightning_pmsm.formulations.closed_loop.rollouts import costates, feedback, followed
from lightning_pmsm.formulations.closed_loop.safety import safety_check
from lightning_pmsm.formulations.closed_loop.search import gains_by_search
from lightning_pmsm.formulations.paths.equation import NoPathsError
from lightning_pmsm.formulations.paths.process import Process
from lightning_pmsm.formulations.paths.reading import equation_of
from lightning_pmsm.geometry.random import Random

LINE = {"domain": {"x": ["-inf", "inf"]}, "focus": {"x": [-1, 1]}, "time": [0, 1], "fields": ["V"]}
REGULATOR = LINE | {
    "controls": {"a": ["-inf", "inf"]},
    "equations": "V_t + minimum((x + a)*V_x + a^2/2 + x^2, a) = V",
    "terminal": "V = x^2",
    "exact": "V = x^2",
}
"""With the discount, Riccati's equation P' = 2 P² - P - 1 is at rest at P = 1."""
RIDGE = LINE | {"equations": "V_t = V_x^2/2", "terminal": "V = -abs(x)", "exact": "V = -abs(x) - (1 - t)/2"}
VALLEY = RIDGE | {
    "terminal": "V = abs(x)",
    "exact": "V = where(abs(x) < 1 - t, x^2/(2*(1 - t) + 1e-30), abs(x) - (1 - t)/2)",
}
"""|x| - (1 - t)/2 has no residual either, but is not the viscosity solution."""
CHASE = LINE | {
    "controls": {"a": [-0.3, 0.3], "b": [-0.8, 0.8]},
    "definitions": {"gap": "abs(x) - 0.2"},
    "equations": "min(V_t + maximum(a*V_x, a) + minimum(b*V_x, b), gap - V) = 0",
    "terminal": "V = gap",
    "exact": "V = max(abs(x) - (1 - t)/2, 0) - 0.2",
}
FLYBY = {
    "domain": {"x": [-1, 1], "y": [-1, 1]},
    "time": [0, 1],
    "fields": ["V"],
    "controls": {"a": [0, 1e-9]},
    "definitions": {"gap": "x^2 + y^2 - 0.09"},
    "equations": "min(V_t + V_x + maximum(a*V_y, a), gap - V) = 0",
    "terminal": "V = gap",
    "exact": "V = min(max(x, 0), x + 1 - t)^2 + y^2 - 0.09",
}
BARRED = LINE | {
    "controls": {"a": [-1, 1]},
    "definitions": {"miss": "(x - 0.8)^2 - 0.04", "crash": "0.1 - 4*x^2"},
    "equations": "max(min(V_t + minimum(a*V_x, a), miss - V), crash - V) = 0",
    "terminal": "V = max(miss, crash)",
}
GAME = {
    "domain": {"x": ["-inf", "inf"], "y": [-3.141592653589793, 3.141592653589793]},
    "focus": {"x": [-1, 1]},
    "time": [0, 1],
    "equations": "u_t + abs(u_x) - 2*abs(u_y) + sin(y)*u_x = 0",
    "terminal": "u = x*cos(y)",
    "boundary": {"y": "periodic"},
}


def set_up(keys, n=40):
    forward = problem(keys).forward
    process = Process(equation_of(forward))
    return forward, process, process.in_focus(n, process.span, Random(0))


@pytest.mark.parametrize(("keys", "bound"), [(REGULATOR, 1e-7), (RIDGE, 1e-9), (CHASE, 1e-2), (FLYBY, 5e-4)])
def test_the_exact_law_achieves_the_exact_value_from_every_point_of_its_paths(keys, bound):
    forward, process, starts = set_up(keys)
    paths = followed([(process.equation, feedback(forward.exact))], starts, 24)
    np.testing.assert_allclose(paths.costs.flatten(), forward.exact(paths.points.flatten(0, 1))[:, 0], atol=bound)
    np.testing.assert_allclose(paths.points[-1, :, -1], process.span[0], atol=1e-12)


def test_a_target_counts_only_with_the_worst_of_what_was_met_before_it():
    """Heading right from -0.2 passes the hill of 0.1 before it reaches the target, and from 0.3 passes nothing."""
    equation, starts = set_up(BARRED)[1].equation, torch.tensor([[-0.21, 0], [0.31, 0], [-0.9, 0]], dtype=torch.float64)
    costs = followed([(equation, feedback(lambda z: -z[:, :1]))], starts, 24).costs[0]
    np.testing.assert_allclose(costs, [0.1, -0.04, 0.45], atol=1e-9)


def test_the_figure_has_the_zero_level_and_paths_that_close_in_at_the_net_speed():
    axes, controls, _ = exactly_solved(problem(CHASE)).plot("paths").axes[:3]
    paths = [line.get_xydata() for line in axes.lines if len(line.get_xdata())]
    assert len(paths) == 8 and axes.get_legend().get_texts()[0].get_text() == "V = 0" and controls.get_ylabel() == "a"
    for (start, first), (end, last) in (path[[0, -1]] for path in paths):
        assert (start, end) == (0, 1) and abs(last) == pytest.approx(max(abs(first) - 0.5, 0), abs=0.03)


def test_the_costates_of_the_best_path_are_the_slopes_of_its_discounted_value():
    forward, process, starts = set_up(REGULATOR)
    slopes = costates(process.equation, feedback(forward.exact), starts, 50)[0, :, 0]
    np.testing.assert_allclose(slopes, 2 * starts[:, 0], rtol=0.03)


def test_a_false_solution_with_no_residual_does_not_achieve_its_value():
    _, process, starts = set_up(VALLEY)
    false = problem(VALLEY, exact="V = abs(x) - (1 - t)/2").forward.exact
    costs = followed([(process.equation, feedback(false))], starts, 24).costs[0]
    assert (costs - false(starts)[:, 0]).max() > 0.2


@pytest.mark.parametrize(("keys", "wrong"), [(REGULATOR, "V = 0.6*x^2"), (RIDGE, "V = -abs(x - 0.3)")])
def test_the_search_finds_much_of_what_a_poor_law_loses_and_nothing_for_the_best(keys, wrong):
    forward, process, starts = set_up(keys, 60)
    poor = feedback(problem(keys, exact=wrong).forward.exact)
    lost = followed([(process.equation, poor)], starts, 12).costs[0] - forward.exact(starts)[:, 0]
    gains = gains_by_search(forward, poor, starts, 12, Random(0))
    assert (gains <= lost + 1e-4).all() and gains.norm() > 0.3 * lost.norm() > 0
    assert gains_by_search(forward, feedback(forward.exact), starts, 12, Random(0)).max() < 1e-4


def test_a_written_out_game_is_split_between_its_players():
    forward, process, starts = set_up(GAME)
    players, slopes = players_of(forward), Random(1).normal(*starts.shape)
    parts = {side: part.linearised(starts, starts[:, 0], slopes).values for side, part in players.items()}
    np.testing.assert_allclose(parts[-1], -2 * slopes[:, 1].abs())
    np.testing.assert_allclose(parts[1] + parts[-1], process.equation.linearised(starts, starts[:, 0], slopes).values)


@pytest.mark.parametrize("equation", ["V_t + V*V_x = 0", "V_t + sin(V_x) = 0", "V_t + V_xx = V_x^2"])
def test_other_equations_have_no_players(equation):
    with pytest.raises(NoPathsError):
        players_of(problem(RIDGE, equations=equation).forward)


@pytest.mark.parametrize(
    ("keys", "kind"),
    [
        (GAME, "closed_loop"),
        (FLYBY, "closed_loop"),
        (RIDGE | {"terminal": "V = -x^2/4"}, "closed_loop"),
        (RIDGE | {"terminal": "V = x^2"}, "paths"),
        (REGULATOR, "paths"),
        (RIDGE | {"equations": "V_t + sin(3*x)*V_x = V_x^2", "terminal": "V = x^2"}, "closed_loop"),
    ],
)
def test_the_closed_loop_is_taken_wherever_rival_paths_may_make_a_kink(keys, kind):
    assert formulate(problem(keys), pmsm.configure()).kind.name == kind


def test_data_that_jump_lead_no_path():
    with pytest.raises(NoPathsError, match="jump"):
        players_of(problem(RIDGE, terminal="V = (x > 0.2)").forward)


def test_a_flash_that_paths_step_over_is_a_flaw():
    def flaws(width):
        flash = problem(RIDGE, equations=f"V_t + exp(-((t - 0.4)/{width})^2)/{width} = V_x^2/2", exact=None)
        return [check.flaw for check in formulate(flash, pmsm.configure()).examiner.network_checks(None, [], None)]

    assert not any(flaws(0.02)) and "step over" in flaws(1e-6)[0].words


def test_a_set_that_claims_too_much_is_given_its_failures_and_a_safe_level():
    """The chaser catches all of |x| < 0.7. This value calls |x| > 0.6 safe, of which a quarter is not."""
    process = set_up(CHASE)[1]
    tube = safety_check(process, Exact(problem(CHASE, exact="V = abs(x) - 0.6"))).entries["reachable_set"]
    tube, below = tube["above"], tube["below"]
    assert tube["share"] == pytest.approx(0.4, abs=0.02) and below["failing"] == below["safe_level"] == 0
    assert tube["failing"] == pytest.approx(0.25, abs=0.02) and 0.25 < tube["failing_at_most"] < 0.29
    assert (tube["safe_level"], tube["safe_share"]) == pytest.approx((0.1, 0.3), abs=0.02)


@pytest.mark.parametrize("keys", mostly_slow([RIDGE, VALLEY, CHASE, FLYBY]))
def test_a_run_gives_the_viscosity_solution_with_a_true_verdict(keys):
    solution = pmsm.solve(problem(keys), tolerance=4e-2, **QUIET | {"budget.work": 300})
    verdict, error = solution.summary["verdict"], solution.summary["over_variation"]
    assert solution.label["network"] == "closed_loop" and verdict["converged"]
    assert error < max(2.5 * verdict["error_estimate"], 1e-4)
    assert ("reachable_set" in verdict) == (keys in (CHASE, FLYBY))
    points = torch.tensor([[0.5] * len(solution.problem.coordinates)]).numpy()
    np.testing.assert_array_equal(pmsm.load(solution.run_dir).predict(points), solution.predict(points))
