"""A reachable tube by a sine network and Adam, as in DeepReach (Bansal and Tomlin, 2021).

    PYTHONPATH=scripts python -m rivals.sine_network FILE REFERENCE.npz

The value is the target plus the time to go times the network, as Singh, Feng and Bansal (2025) advise. The loss is the
mean absolute residual on even points, whose times grow during the first half. Short runs choose the width and the
learning rate, and are not counted in the seconds.
"""

import itertools
import json
import math
import sys
import time

import numpy as np
import torch
from torch import Tensor, nn

import lightning_pmsm as pmsm
from lightning_pmsm.formulations.paths.reading import equation_of
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.symbolic.basis import Basis

BATCH, TRIAL_SECONDS, SECONDS = 1000, 8.0, 100.0
CHOICES = list(itertools.product((32, 96), (3e-3, 1e-3, 3e-4)))
"""Widths and learning rates."""
_FREQUENCY = 3.0


class Tube(nn.Module):
    """The value on forward points, with three layers of sines."""

    def __init__(self, problem: pmsm.Problem, width: int) -> None:
        super().__init__()
        self.equation, box = equation_of(problem), problem.box.shown
        self.lower, self.lengths = torch.tensor([*box.lower, problem.span[0]]), torch.tensor([*box.lengths, 1.0])
        self.periodic = torch.tensor([*box.periodic, False])
        sizes = [len(self.lower) + sum(box.periodic), width, width, width, 1]
        self.layers = nn.ModuleList(nn.Linear(a, b) for a, b in itertools.pairwise(sizes))
        self.size = self.equation.data_at(self.points(BATCH, 1.0)).std()

    def points(self, count: int, share_of_time: float) -> Tensor:
        unit = torch.rand(count, len(self.lower))
        unit[:, -1] *= share_of_time
        return self.lower + self.lengths * unit

    def forward(self, points: Tensor) -> Tensor:
        unit = 2 * (points - self.lower) / self.lengths - 1
        angles = math.pi * unit[:, self.periodic]
        x = torch.cat([unit[:, ~self.periodic], angles.sin(), angles.cos()], 1)
        for layer in self.layers[:-1]:
            x = (_FREQUENCY * layer(x)).sin()
        return self.equation.data_at(points) + self.size * (points[:, -1] - self.lower[-1]) * self.layers[-1](x)[:, 0]


def trained(problem: pmsm.Problem, width: int, rate: float, seconds: float) -> Tube:
    torch.manual_seed(0)
    tube, axes = Tube(problem, width), problem.box.dimension
    hamiltonian, basis = Operator([tube.equation.rest], problem.scope), Basis.of([(k,) for k in range(axes)])
    adam, start = torch.optim.Adam(tube.parameters()), time.perf_counter()
    while (done := (time.perf_counter() - start) / seconds) < 1:
        adam.param_groups[0]["lr"] = rate * min(1, 2.02 * (1 - done))
        points = tube.points(BATCH, min(0.02 + 2 * done, 1))
        values = tube(z := points.clone().requires_grad_())
        (slopes,) = torch.autograd.grad(values.sum(), z, create_graph=True)
        change = hamiltonian.at(points, basis).values(torch.cat([values[None], slopes.T[:axes]])[:, :, None])[:, 0]
        adam.zero_grad()
        (slopes[:, -1] - change).maximum(values - tube.equation.data_at(points)).abs().mean().backward()
        adam.step()
    return tube


if __name__ == "__main__":
    problem, (points, true) = pmsm.Problem.from_file(sys.argv[1]).forward, np.load(sys.argv[2]).values()
    points[:, -1] *= -1

    def error(width: int, rate: float, seconds: float) -> float:
        values = trained(problem, width, rate, seconds)(torch.from_numpy(points).float()).detach().numpy()
        return float(np.sqrt(np.mean((values - true[:, 0]) ** 2)) / true.std())

    width, rate = min(CHOICES, key=lambda choice: error(*choice, TRIAL_SECONDS))
    print(
        json.dumps({"runs": [{"width": width, "rate": rate, "seconds": SECONDS, "error": error(width, rate, SECONDS)}]})
    )
