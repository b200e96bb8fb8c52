"""The closed loop of a solution from users' points, as arrays."""

import warnings

import numpy as np
import sympy
import torch
from numpy.typing import ArrayLike

from lightning_pmsm.errors import InputError
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.outputs.simulation import ClosedLoop
from lightning_pmsm.results.evaluator import Evaluator
from lightning_pmsm.sampling.counts import checked_count, require_room
from lightning_pmsm.tables.arrays import Array

_MOST_PATHS, _MOST_STEPS, _LAST_SEED = 10**8, 10**6, 2**63 - 1
_NUMBERS_AT_ONCE = 2_000_000
"""Paths are followed in groups whose derivatives and diffusion matrices have about so many entries."""


def simulated(
    solution: Evaluator, starts: ArrayLike, paths: int, steps: int, seed: int, extrapolate: bool
) -> dict[str, Array]:
    """Do the work of `Solution.simulate`."""
    problem, axes = solution.problem, solution.problem.box.space_dimension
    paths, steps = checked_count("paths", paths, 1, _MOST_PATHS), checked_count("steps", steps, 1, _MOST_STEPS)
    random = Random("simulate", checked_count("seed", seed, 0, _LAST_SEED))
    loop = ClosedLoop(problem, lambda points, operator: solution.on_tensor(points, operator).cpu())
    columns = Operator([*map(sympy.Symbol, problem.coordinates)], problem.scope)
    points = torch.from_numpy(solution.evaluate(starts, columns, extrapolate, stacklevel=4))
    n, end, kept = len(points), problem.start_time or 0.0, points.isfinite().all(1).nonzero()[:, 0]
    if extrapolate and ((points[:, -1] - end) * (1 if problem.backward else -1) > 0).any():
        raise InputError(f"paths end at t = {end:g}, where the {problem.start_key} data are; start them before that")
    numbers = 2 * n * paths * (steps + 1) * (axes + len(problem.controls) + 1)
    require_room("this simulation", numbers, "ask for fewer starts, paths or steps")
    distinct = paths if loop.is_noisy else 1
    shapes = (steps + 1, axes), (steps + 1, len(problem.controls)), ()
    states, controls, costs = found = [np.full((n, distinct, *shape), np.nan) for shape in shapes]
    rows = (kept[:, None] * distinct + torch.arange(distinct)).flatten()
    with torch.no_grad():
        for some in rows.split(_NUMBERS_AT_ONCE // ((axes + 10) * (axes * loop.is_noisy + 10))) if len(rows) else ():
            for array, part in zip(found, loop.follow(points[some // distinct], steps, random), strict=True):
                array[some.numpy() // distinct, some.numpy() % distinct] = part.numpy()
    if lost := int((~np.isfinite(costs[kept.numpy()])).sum()):
        warnings.warn(f"{lost:,} of {len(rows):,} paths ran to where the closed loop is not finite", stacklevel=3)
    spread = costs.std(1, ddof=1) if distinct > 1 else costs[:, 0] * (np.nan if loop.is_noisy else 0)
    return {
        "times": np.linspace(points[:, -1].numpy(), end, steps + 1, axis=1),
        "states": states if loop.is_noisy else states.repeat(paths, 1),
        "controls": controls if loop.is_noisy else controls.repeat(paths, 1),
        "cost": costs.mean(1),
        "cost_error": np.abs(spread) / paths**0.5,
    }
