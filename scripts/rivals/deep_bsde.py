"""The deep BSDE method (Han, Jentzen and E, 2018) on the nonlinear problems in 100 dimensions.

    PYTHONPATH=scripts python -m rivals.deep_bsde PROBLEM

The paths are exact, and the first guess is within a factor of two. One network serves all times, so that a step takes
few calls. Each length of training is run with two learning rates, which fall along a cosine.
"""

import json
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import torch
from references.unbounded import REFERENCES
from torch import Tensor, nn

AXES, BATCH, LENGTHS, RATES = 100, 64, (500, 2000), (3e-2, 5e-3)


class Case(NamedTuple):
    """An equation u_t + Lu + driver(u, σᵀ∇u) = 0, with the paths of L from its focal point."""

    duration: float
    steps: int
    guess: float
    size: float
    """The value's size, by which its learning rate and the network's output are multiplied."""
    paths: Callable[[Tensor, Tensor], Tensor]
    """It gives the positions from the Brownian motion and the times."""
    driver: Callable[[Tensor, Tensor], Tensor]
    data: Callable[[Tensor], Tensor]


CASES = {
    "steering": Case(
        1.0, 20, 4.0, 1.0, lambda w, t: 2**0.5 * w, lambda y, z: -z.square().sum(1) / 2,
        lambda x: (0.5 + 0.5 * x.square().sum(1)).log(),
    ),
    "bistable": Case(
        0.3, 20, 0.1, 0.05, lambda w, t: 2**0.5 * w, lambda y, z: y - y**3, lambda x: 2.5 / (5 + x.square().sum(1))
    ),
    "default_risk": Case(
        1.0, 40, 50.0, 20.0, lambda w, t: 100 * (0.2 * w).exp(),
        lambda y, z: -((0.65 - 0.009 * y).clamp(0.02, 0.2) / 3 + 0.02) * y, lambda x: x.amin(1),
    ),
}  # fmt: skip


def solved(case: Case, iterations: int, rate: float) -> float:
    """Train, and return the value at the focal point."""
    torch.manual_seed(0)
    width, dt = AXES + 10, case.duration / case.steps
    slopes = nn.Sequential(
        nn.Linear(AXES + 1, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU(), nn.Linear(width, AXES)
    )
    value, times = nn.Parameter(torch.tensor(case.guess / case.size)), dt * torch.arange(case.steps + 1)[:, None, None]
    optimizer = torch.optim.Adam([value, *slopes.parameters()], rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, iterations)
    for _ in range(iterations):
        kicks = dt**0.5 * torch.randn(case.steps, BATCH, AXES)
        motion = torch.cat([torch.zeros_like(kicks[:1]), kicks.cumsum(0)])
        z = slopes(torch.cat([motion, times.expand(-1, BATCH, 1)], 2)[:-1] / case.duration**0.5) * case.size / AXES
        y = (case.size * value).expand(BATCH)
        for own, gain in zip(z.unbind(), (z * kicks).sum(2).unbind(), strict=True):
            y = y - case.driver(y, own) * dt + gain
        optimizer.zero_grad()
        ((y - case.data(case.paths(motion[-1], times[-1]))) / case.size).square().mean().backward()
        optimizer.step()
        schedule.step()
    return case.size * value.item()


def main(name: str) -> None:
    true, runs = REFERENCES[name](AXES)[1].item(), []
    for iterations in LENGTHS:
        for rate in RATES:
            start, value = time.perf_counter(), solved(CASES[name], iterations, rate)
            seconds = time.perf_counter() - start
            runs.append({"iterations": iterations, "rate": rate, "seconds": seconds, "error": abs(value / true - 1)})
    print(json.dumps({"runs": runs}))


if __name__ == "__main__":
    main(sys.argv[1])
