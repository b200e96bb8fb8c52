"""Controls in the noise, steep data and two obstacles along paths, against closed forms and autograd."""

import numpy as np
import pytest
import torch
from helpers import QUIET, mostly_slow, nested, problem

import lightning_pmsm as pmsm
from lightning_pmsm.formulations import formulate
from lightning_pmsm.formulations.paths.residuals import state_at
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.jets.interface import trainable
from lightning_pmsm.optim.gauss_newton import assign
from lightning_pmsm.optim.objective import Objective

LINE = {"domain": {"w": ["-inf", "inf"]}, "focus": {"w": [-1, 1]}, "time": [0, 1], "fields": ["V"]}
WEALTH = LINE | {"domain": {"w": [0, "inf"]}, "focus": {"w": [0.5, 2]}}
FREE = {"a": ["-inf", "inf"]}
CAUTIOUS = LINE | {
    "controls": FREE,
    "equations": "V_t + maximum((0.05*w + 0.08*a)*V_w + (0.2*a)^2*V_ww/2, a) = 0",
    "terminal": "V = -exp(-2*w)",
    "exact": "V = -exp(-2*w*exp(0.05*(1 - t)) - 0.08*(1 - t))",
}
HEDGER = LINE | {
    "controls": FREE,
    "equations": "V_t + minimum((0.1*w + 0.3*a)*V_w + (0.4*a)^2*V_ww/2, a) = 0",
    "terminal": "V = (w - 0.5)^2",
    "exact": "V = exp(-0.5625*(1 - t))*(w*exp(0.1*(1 - t)) - 0.5)^2",
}
SAVER = WEALTH | {
    "controls": FREE | {"c": [0, "inf"]},
    "equations": "V_t + maximum((0.1*a*w - c)*V_w + (0.5*a*w)^2*V_ww/2 + 2*sqrt(c), a, c) = 0.02*V",
    "terminal": "V = 2*sqrt(w)",
    "exact": "V = 2*sqrt(w*(2 - t))",
}
"""The discount is just what the stocks earn."""
LOGARITHMIC = SAVER | {
    "focus": {"w": [5e4, 2e5]},
    "equations": "V_t + maximum((0.1*a*w - c)*V_w + (0.5*a*w)^2*V_ww/2 + log(c), a, c) = 0",
    "terminal": "V = log(w)",
    "exact": "V = (2 - t)*log(w/(2 - t)) + 0.01*((2 - t)^2 - 1)",
}
UNCERTAIN = WEALTH | {
    "equations": "V_t + w^2*(0.05*V_ww + 0.04*abs(V_ww))/2 = 0",
    "terminal": "V = max(w - 1, 0)",
    "definitions": {"s": "0.3*sqrt(1 - t) + 1e-30", "N(z)": "erfc(-z/sqrt(2))/2"},
    "exact": "V = w*N(log(w)/s + s/2) - N(log(w)/s - s/2)",
}
"""A convex payoff is priced at the largest volatility."""
TWO_AXES = WEALTH | {
    "domain": {"w": [0, "inf"], "m": ["-inf", "inf"]},
    "focus": {"w": [0.5, 2], "m": [0, 0.6]},
    "controls": FREE,
    "equations": "V_t - m*V_m/2 + 0.02*V_mm + maximum(a*m*w*V_w + (a*w)^2*V_ww/2 - 0.1*a*w*V_wm, a) = 0",
    "terminal": "V = -0.5/w^2",
}
CALLABLE = LINE | {"equations": "min(max(V_t + V_ww/2, w - V), 0.3 + w^2 - V) = 0", "terminal": "V = max(w, 0.29)"}
REGULATOR = LINE | {"equations": "V_t + V_ww/10 = V_w^2/2", "terminal": "V = 300 + 20*w^2"}


def sign_of(network):
    """The sign to which its link holds a network, zero if that may cross zero, and None without a link."""
    link = network.shapes.recipe.link
    return link and (0 if link.b else link.a)


def set_up(keys):
    formulation = formulate(problem(keys), pmsm.configure())
    return formulation, formulation.networks(pmsm.configure()).new(None, 0, Random())


@pytest.mark.parametrize(
    ("keys", "sign"), [(TWO_AXES, -1), (SAVER, 1), (HEDGER, 0), (CALLABLE, None), (REGULATOR, None)]
)
def test_the_residual_is_the_written_one_and_its_jacobian_is_that_of_the_whole_equation(keys, sign):
    formulation, network = set_up(keys)
    theta = torch.cat([p.detach().flatten() for p in trainable(network)])
    assign(trainable(network), theta := theta + 0.02 * Random(1).normal(len(theta)))
    process, written = formulation.placement.process, formulation.problem.equations
    points = process.rows(20, Random(), network)
    state = state_at(process.equation, network, points)
    expected = -written(points, written.basis.assemble(lambda index: nested(network, points, index)))[:, 0].detach()
    assert sign_of(network) == sign and state.stopped.any() == (keys is CALLABLE)
    if keys is not CALLABLE:
        np.testing.assert_allclose(state.residual, expected, rtol=1e-6, atol=1e-8)

    rows, step, sides = [(formulation.loss.terms(None, None)["equations"], points)], Random().normal(len(theta)), []
    predicted = Objective(network, rows).linearise()[1].times(step)
    for size in (1e-6, -1e-6):
        assign(trainable(network), theta + size * step)
        sides.append(Objective(network, rows).residuals())
    np.testing.assert_allclose(predicted, (sides[0] - sides[1]) / 2e-6, rtol=1e-4, atol=1e-7)


def test_a_running_cost_that_can_turn_the_sign_rules_out_the_logarithm():
    costly = SAVER | {"equations": "V_t + maximum(0.1*a*w*V_w + (0.5*a*w)^2*V_ww/2, a) = 5", "controls": FREE}
    assert sign_of(set_up(costly | {"exact": None})[1]) == 0


def test_paths_have_the_noise_that_the_solution_chooses():
    """The hedger holds a = -(0.3/0.16) V_w/V_ww, which is -2 at w = 1.5667 on the data."""
    formulation = set_up(HEDGER)[0]
    point = torch.tensor([[0.5 + 2 * 0.16 / 0.3, -1.0]], dtype=torch.float64)
    noise = formulation.placement.process.equation.at(point, formulation.problem.exact).diffusion
    assert noise.scales[0, 0].square().item() == pytest.approx((0.4 * 2) ** 2 / 2)


def test_a_solution_of_the_wrong_curvature_is_held_to_the_control_of_the_data():
    """This convex V solves the formula that is left once a is eliminated, but there a minimises."""
    formulation = set_up(CAUTIOUS)[0]
    false = problem(CAUTIOUS, exact="V = exp(2*w*exp(0.05*(1 - t)) - 0.08*(1 - t))").forward.exact
    point, written = torch.tensor([[0.2, -0.5]], dtype=torch.float64), formulation.problem.equations
    assert written(point, written.basis.assemble(lambda index: nested(false, point, index))).abs() < 1e-12
    u, slopes, curvature = (nested(false, point, index)[:, 0].detach() for index in ((), (0,), (0, 0)))
    noise, linearised = formulation.placement.process.equation.at(point, false)
    change = noise.scales[0, 0] ** 2 * curvature + linearised(u, torch.stack([slopes, slopes], 1)).values
    assert change - nested(false, point, (1,))[:, 0] > u / 2


def test_steep_data_fade_as_riccatis_equation_says():
    """P' = -2 P² from P = 20 gives 20/(1 + 40 τ)."""
    fading = set_up(REGULATOR)[0].placement.process.fading
    assert (fading.half_life, fading.level) == pytest.approx((1 / 40, 300), rel=1e-4)
    assert set_up(REGULATOR | {"terminal": "V = w^2/9"})[0].placement.process.fading.half_life == np.inf


def test_paths_are_not_thrown_off_by_steep_data():
    formulation, network = set_up(REGULATOR | {"terminal": "V = 5*w^6"})
    assert formulation.placement.process.rows(2000, Random(), network)[:, 0].abs().max() < 4


def test_a_forward_equation_whose_diffusion_holds_the_field_is_no_control_problem():
    porous = LINE | {"equations": "V_t = (V*V_w)_w", "initial": "V = 1 + exp(-4*w^2)"}
    assert formulate(problem(porous), pmsm.configure()).posed.horizon


@pytest.mark.slow
def test_steep_data_agree_with_the_transform_of_cole_and_hopf():
    solution = pmsm.solve(problem(REGULATOR, terminal="V = 300 + 10*w^4"), tolerance=1e-3, **QUIET)
    (w, t), y = np.random.default_rng(0).uniform([-1, 0], [1, 1], (2000, 2)).T, np.linspace(-2, 2, 4001)[:, None]
    kernel = np.exp(-((y - w) ** 2) / (0.4 * (1 - t))) / np.sqrt(0.4 * np.pi * (1 - t))
    true = 300 - 0.2 * np.log((kernel * np.exp(-50 * y**4)).sum(0) * 1e-3)
    error, verdict = (
        (solution.predict(np.column_stack([w, t]))[:, 0] - true).std() / true.std(),
        solution.summary["verdict"],
    )
    assert verdict["converged"] and error < 3 * verdict["error_estimate"]


@pytest.mark.parametrize("keys", mostly_slow([CAUTIOUS, HEDGER, SAVER, LOGARITHMIC, UNCERTAIN]))
def test_a_run_gives_the_closed_form_with_a_true_verdict(keys):
    solution = pmsm.solve(problem(keys), tolerance=1e-3, **QUIET)
    verdict, error = solution.summary["verdict"], solution.summary["over_variation"]
    assert solution.label["network"] == "paths" and verdict["converged"]
    assert error < min(1e-3, max(3 * verdict["error_estimate"], 1e-9))
    if keys is CAUTIOUS:
        assert pmsm.load(solution.run_dir).derivatives([[0.3, 0]], "a")[0, 0] == pytest.approx(np.exp(-0.05), rel=1e-3)
