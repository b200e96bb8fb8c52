"""Time single steps: `kernels.py gauss_newton PROBLEM WIDTH`, or `adam` or `compiled` and a problem. Prints JSON."""

import json
import os
import statistics
import sys
import tempfile
import time
from collections.abc import Callable

import torch

import lightning_pmsm as pmsm
from lightning_pmsm.config.problems import find_problem
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.memory import keep_freed_memory
from lightning_pmsm.networks.jets.activations import compiled_activations
from lightning_pmsm.optim.gauss_newton import GaussNewton
from lightning_pmsm.optim.matrices import factorised, lower_gram
from lightning_pmsm.optim.objective import Objective
from lightning_pmsm.sampling.region import INTERIOR, Region

POINTS = 33_000


def median_seconds(steps: dict[str, Callable[[], object]], repeats: int) -> dict[str, float]:
    """The steps take turns, so that a change in the machine's speed meets all of them."""
    seconds: dict[str, list[float]] = {name: [] for name in steps}
    for _ in range(repeats + 1):
        for name, step in steps.items():
            start = time.perf_counter()
            step()
            seconds[name].append(time.perf_counter() - start)
    return {name: statistics.median(values[1:]) for name, values in seconds.items()}


def _stepper(name: str, width: int) -> tuple[Callable[[], object], int, int]:
    """A Gauss-Newton step on as many new uniform rows as a run takes, and the Jacobian's rows and columns."""
    problem, settings, random = find_problem(name), pmsm.configure(network={"width": width}, pilot=False), Random(0)
    module, region = pmsm.PMSMModule(problem, settings), Region(problem.box, problem.walls, problem.span)
    on_walls = (rows := module.networks.rows(0)) * settings.budget.condition_rows // settings.budget.rows
    counts, terms = region.counts(rows, 2 * on_walls, on_walls), module.terms()
    optimizer = GaussNewton(module.network.parameters())

    def objective() -> Objective:
        return Objective(module.network, [(terms[n], region.uniform(n, count, random)) for n, count in counts.items()])

    return lambda: optimizer.step(objective), sum(counts.values()), sum(p.numel() for p in module.network.parameters())


def gauss_newton(name: str, width: str) -> dict[str, float]:
    """A step, in turn with a Gram matrix and one Cholesky factor of its size alone."""
    step, rows, size = _stepper(name, int(width))
    jacobian = torch.randn(size, rows, dtype=torch.float64).T
    seconds = median_seconds({"step": step, "products": lambda: factorised(lower_gram(jacobian))}, 20)
    return {"rows": rows, "parameters": size} | seconds


def compiled(name: str) -> dict[str, float]:
    """The same steps with and without torch.compile, and the first compiled one, with nothing in torch's cache."""
    plain, fused = _stepper(name, 12)[0], compiled_activations()(_stepper(name, 12)[0])
    with tempfile.TemporaryDirectory() as cache:
        os.environ["TORCHINDUCTOR_CACHE_DIR"], start = cache, time.perf_counter()
        fused()
        first = time.perf_counter() - start
        plain()
        return median_seconds({"plain": plain, "compiled": fused}, 30) | {"first": first}


def adam(name: str) -> dict[str, float]:
    """The equation's loss on the same points, with the paper's network in float32, here and in DeepXDE."""
    from rivals.deepxde_solver import adam_step

    problem = find_problem(name)
    module = pmsm.PMSMModule(problem, pmsm.configure(experiment=f"paper_{name}"))
    points = Region(problem.box, problem.walls, problem.span).uniform(
        INTERIOR, POINTS, Random(0, template=module.template)
    )
    objective = Objective(module.network, [(module.terms()[INTERIOR], points)])
    optimizer = torch.optim.Adam(module.network.parameters(), fused=True)
    steps = {"pmsm": lambda: (objective.backward(), optimizer.step()), "deepxde": adam_step(name, points.numpy())}
    seconds = median_seconds(steps, 15)
    return seconds | {"ratio": seconds["deepxde"] / seconds["pmsm"]}


if __name__ == "__main__":
    keep_freed_memory()
    print(json.dumps({"gauss_newton": gauss_newton, "compiled": compiled, "adam": adam}[sys.argv[1]](*sys.argv[2:])))
