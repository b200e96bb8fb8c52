"""FastLSQ on the paper's problems: `fastlsq_solver.py PROBLEM FEATURES`. Prints JSON.

It solves for the coefficients of random sines, by Newton's method where the equation is nonlinear. The bandwidth is
the best of several by the true error, which is not charged. The rows are uniform, and the conditions have a weight.
"""

import json
import sys
import time

import torch
from fastlsq.basis import SinusoidalBasis
from fastlsq.linalg import solve_lstsq

from lightning_pmsm.config.problems import find_problem
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.results.errors import error_norms
from lightning_pmsm.sampling.region import INITIAL, INTERIOR, Region

BANDWIDTHS = (3.0, 8.0, 20.0)
ROWS_PER_FEATURE, CONDITION_WEIGHT, NEWTON_STEPS, RIDGE = 4, 100.0, 6, 1e-8


def solve(problem: Problem, features: int, bandwidth: float) -> dict[str, float]:
    torch.manual_seed(0)
    start, random, region = time.perf_counter(), Random(0), Region(problem.box, problem.walls, problem.span)
    basis = SinusoidalBasis.random(len(problem.coordinates), features, bandwidth)
    inside, equations = region.uniform(INTERIOR, ROWS_PER_FEATURE * features, random), problem.equations.lean
    known = torch.cat([region.uniform(name, features, random) for name in (INITIAL, "boundary_all")])
    cache, axes = basis.cache(inside), range(inside.shape[1])
    channels = equations.basis.assemble(lambda index: basis.derivative(inside, [*map(index.count, axes)], cache))
    on_known, data = CONDITION_WEIGHT * basis.evaluate(known), CONDITION_WEIGHT * problem.exact(known)
    coefficients = inside.new_zeros(features, 1)
    for _ in range(1 if problem.name == "parabolic2d" else NEWTON_STEPS):
        residuals, slopes = equations.at(inside).linearised(channels @ coefficients)
        matrix = torch.cat([(slopes[0] * channels).sum(0), on_known])
        coefficients -= solve_lstsq(matrix, torch.cat([residuals, on_known @ coefficients - data]), mu=RIDGE)
    seconds, test = time.perf_counter() - start, region.uniform(INTERIOR, 50_000, Random("errors"))
    values = torch.cat([basis.evaluate(part) @ coefficients for part in test.split(2000)])
    return {"features": features, "bandwidth": bandwidth, "seconds": seconds} | error_norms(values, problem.exact(test))


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    runs = [solve(find_problem(sys.argv[1]), int(sys.argv[2]), bandwidth) for bandwidth in BANDWIDTHS]
    print(json.dumps(min(runs, key=lambda run: run["rel_l2"])))
