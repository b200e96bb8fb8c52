"""What ordinary paths miss, because it is far, thin or brief, against quadratures and closed forms."""

import numpy as np
import pytest
import torch
from helpers import QUIET, problem
from scipy import integrate, special, stats

import lightning_pmsm as pmsm
from lightning_pmsm.formulations import formulate
from lightning_pmsm.formulations.paths.features import Levels
from lightning_pmsm.formulations.paths.policies import Policies
from lightning_pmsm.formulations.paths.rare import RareEvents
from lightning_pmsm.geometry.random import Random

POINT = {"domain": {"x": ["-inf", "inf"]}, "focus": {"x": 0}, "time": [0, 1], "terminal": "u = 1"}
TWENTY = {"domain": {"x1..x20": ["-inf", "inf"]}, "focus": {"x1..x20": 0}}
PRIZE = {"equations": "u_t + u_xx/2 + u_x^2/2 = 0", "terminal": "u = 1 + 24*sigmoid(-3*(x + 5.5))"}


def over_time(function):
    return integrate.quad(function, 0, 1, epsabs=0)[0]


def cole_hopf(reward, variance=1.0):
    """Return what the best control earns from x = 0, if steering at the speed v costs v²/2."""
    x = np.linspace(-20, 20, 100_001)
    return variance * special.logsumexp(reward(x) / variance + stats.norm.logpdf(x, 0, variance**0.5), b=x[1] - x[0])


def levels_and_base(changes):
    formulation = formulate(problem(POINT, **changes), pmsm.configure())
    network = formulation.networks(pmsm.configure()).new(None, 0, Random()).requires_grad_(False)
    network.core.scale.zero_()
    return Levels(formulation.placement.process), network


FAR_LOSS = 1e7 * over_time(lambda s: stats.norm.sf(5 / s**0.5))
HIDDEN = {
    "far loss": ({"equations": "u_t + u_xx/2 + 1e7*(x > 5) = 0"}, FAR_LOSS),
    "in other units": (
        {"focus": {"x": 3e-9}, "time": [5e9, 6e9], "equations": "u_t + 5e-28*u_xx + 1e-2*(x < -2e-9) = 0"},
        FAR_LOSS,
    ),
    "far data": (
        {"equations": "u_t + u_xx/2 = 0", "terminal": "u = 1e8*exp(-(x - 8)^2)"},
        1e8 * np.exp(-64 / 3) / 3**0.5,
    ),
    "flash": ({"equations": "u_t + u_xx/2 + 1e6*exp(-((t - 0.6)/1e-6)^2) = 0"}, np.pi**0.5),
    "thin well": (
        {"equations": "u_t + u_xx/2 + 1e6*(x > 0.5)*(x < 0.500001) = 0"},
        over_time(lambda s: stats.norm.pdf(0.5, 0, s**0.5)),
    ),
    "far shell": (
        TWENTY | {"equations": "u_t + laplacian(u)/2 + 1e6*(sum(x[i]^2, i, 1, 20) > 60) = 0"},
        1e6 * over_time(lambda s: stats.chi2(20).sf(60 / s)),
    ),
    "prize": (PRIZE, cole_hopf(lambda x: 24 * special.expit(-3 * (x + 5.5)))),
}


@pytest.mark.parametrize("kind", HIDDEN)
def test_what_is_hidden_is_found_with_a_true_error_bar(kind):
    true, (levels, network) = HIDDEN[kind][1], levels_and_base(HIDDEN[kind][0])
    found = RareEvents.of(levels).measure(network, Random())
    assert abs(found.mean - true) < found.error and true / 2 < found.mean < 2 * true


def test_a_far_sink_takes_no_more_than_reaches_it():
    levels, network = levels_and_base({"equations": "u_t + u_xx/2 = 1e9*(x > 4.5)*u"})
    found = RareEvents.of(levels).measure(network, Random())
    assert abs(found.mean + 2 * stats.norm.sf(4.5)) < found.error < 1e-4


def test_a_brief_right_to_stop_is_worth_all_that_it_pays():
    levels, network = levels_and_base({"equations": "max(u_t + u_xx/2, 3*(abs(t - 0.4) < 1e-6) - u) = 0"})
    assert 2 <= RareEvents.of(levels).measure(network, Random()).error < 6


@pytest.mark.parametrize(("distance", "pays"), [(5, True), (8, False)])
def test_a_prize_beyond_all_noise_counts_only_if_steering_there_pays(distance, pays):
    quiet = {"equations": "u_t + u_xx/200 + u_x^2/2 = 0", "terminal": f"u = 20*sigmoid(8*(x - {distance}))"}
    levels, network = levels_and_base(quiet)
    with torch.no_grad():
        missed = Policies(levels).missed(network, 0.0, Random())[0]
    assert missed > cole_hopf(lambda x: 20 * special.expit(8 * (x - 5)), 0.01) if pays else missed == 0


def test_a_running_prize_is_worth_hurrying_to_and_resting_at():
    levels, network = levels_and_base({"equations": "u_t + u_xx/200 + u_x^2/2 + 100*(x > 5) = 0"})
    with torch.no_grad():
        assert Policies(levels).missed(network, 0.0, Random())[0] > 100 - 5 * 200**0.5


@pytest.mark.slow
def test_a_run_with_a_far_prize_ends_early_with_its_value_and_says_why():
    summary = pmsm.solve(problem(POINT, **PRIZE), **QUIET).summary
    verdict, found = summary["verdict"], summary["verdict"]["at_focus"]["u"]
    assert not verdict["converged"] and "seldom" in verdict["cause"] and verdict["worst_point"]["x"] < -4
    bar = found["error"] or 2 * verdict["error_estimate"] * found["value"]  # Above a tenth, no error bar is given.
    assert abs(found["value"] - 1 - HIDDEN["prize"][1]) < bar < 0.5 and summary["work"] < 200
