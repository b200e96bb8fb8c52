"""A solution that becomes infinite is named with its time, and one that only grows fast is not."""

import pytest
import torch
from helpers import SMALL, problem

import lightning_pmsm as pmsm
from lightning_pmsm.analysis.blow_up import blow_up_of


class Exact(torch.nn.Module):
    """A problem's `exact`, in place of a network. It need only be right for the times that are looked at."""

    def __init__(self, made):
        super().__init__()
        self.unused, self.exact = torch.nn.Parameter(torch.zeros(1, dtype=torch.float64)), made.exact

    def forward(self, points):
        return self.exact(points)


def found(keys, until):
    made = problem(keys, time=[keys["time"][0], until])
    return blow_up_of(made, Exact(made), [until] * len(made.fields))


def ode(equation, exact, start=0):
    return {"time": [start, start + 9], "equations": equation, "initial": f"u = {exact}", "exact": f"u = {exact}"}


PEAK = {"domain": {"x": [-1, 1]}, "boundary": "u_n = 0"}
FUEL = {"fields": ["u", "Y"], "time": [0, 2], "equations": ["u_t = Y*exp(u)", "Y_t = -Y*exp(u)/30"]}
FUEL |= {"initial": ["u = 0", "Y = 1"], "exact": ["u = -log(1 - t)", "Y = 1 + log(1 - t)/30"]}


@pytest.mark.parametrize(
    ("keys", "until", "time"),
    [
        (ode("u_t = u^2", "1/(1 - t)"), 0.9, 1),
        (ode("u_t = 1e9*(u - 3e-7)^2", "3e-7 + 1e-9/(1001 - t)", start=1000), 1000.9, 1001),
        (ode("u^3/2 = u_t", "-(1 - t)^-0.5"), 0.97, 1),
        (ode("u_t = exp(u)", "-log(1 - t)"), 0.99, 1),
        (ode("u_tt = 6*u^2", "(1 - t)^-2") | {"initial": ["u = 1", "u_t = 2"]}, 0.9, 1),
        (ode("u_t = 1e-3*u_xx + u^2", "1/(1 - t + (x - 0.3)^2)") | PEAK, 0.9, 1),
    ],
)
def test_a_blow_up_is_found_with_its_time(keys, until, time):
    blow_up = found(keys, until)
    assert abs(blow_up.instant - time) < 0.05 * (time - until) < blow_up.error
    assert blow_up.position == pytest.approx([0.3] if "domain" in keys else [], abs=0.02)


@pytest.mark.parametrize(
    ("keys", "until"),
    [
        (ode("u_t = u^2 - 1e-9*u^3", "1/(1 - t)"), 0.99),
        (ode("u_t = u^2/(1 + 1e-9*u)", "1/(1 - t)"), 0.99),
        (ode("u_t = exp(u/(1 + u/1000))", "-log(1 - t)"), 0.99),
        (FUEL, 0.99),
        (ode("u_t = 1/((1 - t)^2 + 1e-10) - 1e-9*u^2", "1/(1.00001 - t)"), 0.99),
        (ode("u_t = 5*u + 1e-30*u^2", "exp(5*t)"), 5),
        (ode("u_t = u*log(u)", "exp(exp(t))"), 2),
        (ode("u_t = u*log(u)", "exp(exp(t))"), 2.5),
        (ode("u_t + u*u_x = 1e-9*u_xx", "-(1 - t)^0.5*atan((x - t/2)/(1 - t)^1.5) + 0.5") | PEAK, 0.99),
    ],
    ids=["flame", "saturation", "Arrhenius", "fuel", "pulse", "exponential", "double", "double, later", "front"],
)
def test_growth_that_ends_or_goes_on_for_ever_is_no_blow_up(keys, until):
    assert found(keys, until) is None


@pytest.mark.slow
def test_a_blow_up_ends_the_run_with_its_time():
    backward = {"time": [-2, 0], "equations": "u_t = -u^2", "terminal": "u = 1", "outputs": {"last": "u(t=-2)"}}
    solution = pmsm.solve(problem(backward), run_dir="r", **SMALL | {"figures": True, "progress": True})
    summary, verdict = solution.summary, solution.summary["verdict"]
    assert not verdict["converged"] and "blows up at t = -1.0" in verdict["cause"] and "outputs" not in summary
    assert verdict["blow_up_time"] == pytest.approx(-1, abs=0.01) and -1 < verdict["trusted_until"] < -0.8
    assert summary["work"] < 400 and pmsm.load("r").predict([[-0.8]])[0, 0] == pytest.approx(5, rel=1e-3)
    with pytest.raises(pmsm.InputError, match="blows up"):
        pmsm.resume("r", tolerance=1e-5, run_dir="finer")
