"""A front that its tail pulls: a lag that no change of the network shows is still found."""

import pytest
import torch
from helpers import problem

from lightning_pmsm.estimation.lag import lag_errors
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.piecewise import Piecewise


class Formula(torch.nn.Module):
    """A formula in place of a network."""

    def __init__(self, keys, formula):
        super().__init__()
        self.unused = torch.nn.Parameter(torch.zeros(1, dtype=torch.float64))
        self.formula = problem(keys, exact=f"u = {formula}").exact

    def forward(self, points):
        return self.formula(points)


def wave(speed="1", delay="0"):
    """Return the front of Ablowitz and Zeppetella (1979), at a share of its true speed."""
    return f"(1 + exp(x/L/sqrt(6) - 5/6*({speed}*t/T - {delay})))^-2"


@pytest.mark.parametrize(("sides", "length", "time"), [("", 1, 1), ("yz", 1e-3, 1e6)])
@pytest.mark.parametrize(
    "pieces", [[wave()], [wave("0.999")], [wave(), wave(delay="0.01")]], ids=["true", "slow", "late"]
)
def test_the_lag_of_a_front_is_its_error(sides, length, time, pieces):
    keys = {
        "parameters": {"L": length, "T": time},
        "domain": {"x": ["-20*L", "50*L"]} | {axis: [0, "5*L"] for axis in sides},
        "time": [0, "7*T"],
        "equations": "T*u_t = L^2*laplacian(u) + u*(1 - u)",
        "initial": f"u = {wave()}",
        "boundary": {"all": "u_n = 0", "x": f"u = {wave()}"},
        "exact": f"u = {wave()}",
    }
    fisher = problem(keys)
    answer = Piecewise([Formula(keys, piece) for piece in pieces], [3.0 * time][: len(pieces) - 1])
    points = fisher.box.points(20_000, fisher.span, Random(0))
    true = (answer(points) - fisher.exact(points)).square().mean().sqrt().item()
    assert lag_errors(fisher, answer)[0] == pytest.approx(true, rel=0.3, abs=1e-12)
