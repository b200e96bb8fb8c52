"""DeepXDE on the paper's problems: `deepxde_solver.py PROBLEM SECONDS WIDTH WEIGHT LR`. Prints JSON.

Half the time goes to Adam and half to L-BFGS, with points redrawn by RAD (Wu et al., 2023) between stretches. It gets
inputs scaled to [-1, 1] and the same HMC seeds for its initial condition as our runs.
"""

import json
import os
import sys
import time
from collections.abc import Callable
from typing import Any

os.environ["DDE_BACKEND"] = "pytorch"

import deepxde as dde
import numpy as np
import torch

from lightning_pmsm.config.problems import find_problem
from lightning_pmsm.first_guess import first_guess
from lightning_pmsm.geometry.axes import at_time
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.results.errors import error_norms
from lightning_pmsm.sampling.region import INTERIOR, Region
from lightning_pmsm.sampling.seeds import initial_seeds

POINTS, CANDIDATES, STRETCH = 1500, 10_000, 150


def equation(name: str) -> Callable[..., torch.Tensor]:
    """The residual, written as a DeepXDE user would."""

    def residual(z: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
        d, t = z.shape[1] - 1, z[:, -1:]
        rate = dde.grad.jacobian(u, z, j=d)
        laplacian = sum(dde.grad.hessian(u, z, i=i, j=i) for i in range(d))
        if name == "parabolic2d":
            p, q, decay = z[:, :1] - t, z[:, 1:2] - t**2, torch.exp(-2 * t)
            bend = 200 * (p + 2 * t * q) + 400 - 4e4 * (p**2 + q**2)
            return rate - laplacian - (6 * decay + (4 - 3 * decay) * bend) * torch.exp(-100 * (p**2 + q**2))
        slopes = sum(dde.grad.jacobian(u, z, j=i) for i in range(d))
        return (
            rate + u * slopes - 0.001 * laplacian if d == 2 else rate + (u * slopes - 0.01 * laplacian) / (1 + t) ** 2
        )

    return residual


def model_for(problem: Problem, width: int, points: np.ndarray, conditions: list[Any]) -> Any:
    low, high = [*problem.box.lower, problem.span[0]], [*problem.box.upper, problem.span[1]]
    data = dde.data.PDE(dde.geometry.Hypercube(low, high), equation(problem.name), conditions, anchors=points)
    network = dde.nn.FNN([len(low), width, width, width, 1], "tanh", "Glorot normal")
    ends = torch.tensor([low, high])
    network.apply_feature_transform(lambda z: (2 * z - ends.sum(0)) / (ends[1] - ends[0]))
    return dde.Model(data, network)


def adam_step(name: str, points: np.ndarray) -> Callable[[], None]:
    """One step of DeepXDE's own training loop, without its logging."""
    model = model_for(find_problem(name), 64, points, [])
    model.compile("adam", lr=1e-3, verbose=0)
    return lambda: model.train_step(points, None, None)


def solve(name: str, seconds: float, width: int, weight: float, lr: float) -> dict[str, Any]:
    dde.config.set_default_float("float64")
    dde.config.set_random_seed(0)
    problem, random = find_problem(name), Random(0)
    region = Region(problem.box, problem.walls, problem.span)
    seeds = initial_seeds(problem, first_guess(problem).scales.monitor_for(problem), 200, random)
    known = torch.cat(
        [at_time(seeds, 0.0), region.uniform("initial", 200, random), region.uniform("boundary_all", 600, random)]
    )
    condition = dde.icbc.PointSetBC(known.numpy(), problem.exact(known).numpy())
    model = model_for(problem, width, region.uniform(INTERIOR, POINTS, random).numpy(), [condition])
    test = region.uniform(INTERIOR, 200_000, Random("errors"))
    dde.optimizers.set_LBFGS_options(maxiter=STRETCH)
    dde.optimizers.LBFGS_options.update(iter_per_step=STRETCH, fun_per_step=2 * STRETCH)  # fixed at import otherwise
    spent, optimizer, history = 0.0, "", []
    while spent < seconds:
        start, wanted = time.perf_counter(), "adam" if spent < seconds / 2 else "L-BFGS"
        if optimizer != "adam" or wanted != "adam":  # L-BFGS must forget its history when the points change
            model.compile(optimizer := wanted, lr=lr, loss_weights=[1, weight], verbose=0)
        model.train(iterations=STRETCH, display_every=10**9, verbose=0)
        pool = region.uniform(INTERIOR, CANDIDATES, random)
        sizes = torch.from_numpy(np.abs(model.predict(pool.numpy(), operator=equation(name))))[:, 0]
        model.data.replace_with_anchors(pool[random.distinct(sizes / sizes.mean() + 1, POINTS)].numpy())
        spent += time.perf_counter() - start
        history.append(
            {"seconds": spent} | error_norms(torch.from_numpy(model.predict(test.numpy())), problem.exact(test))
        )
    return {"width": width, "weight": weight, "lr": lr, "history": history} | history[-1]


if __name__ == "__main__":
    print(json.dumps(solve(sys.argv[1], float(sys.argv[2]), int(sys.argv[3]), *map(float, sys.argv[4:]))))
