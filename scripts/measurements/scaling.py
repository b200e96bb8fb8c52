"""A Gauss-Newton step on so many patches: `scaling.py PATCHES`. Prints JSON.

The patches are those of the standard ladder for a scalar equation in two dimensions, on uniform rows.
"""

import json
import sys

import lightning_pmsm as pmsm
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.memory import keep_freed_memory, peak_memory
from lightning_pmsm.optim.gauss_newton import GaussNewton
from lightning_pmsm.optim.objective import Objective
from lightning_pmsm.sampling.region import Region
from measurements.kernels import median_seconds

DAMPING = 1.0
"""Every step starts from this damping, at which its first trial succeeds, as most in a run do."""


def step_on(patches: int) -> dict[str, float]:
    problem, random = pmsm.Problem.from_file("scripts/problems/hard/merging_drops.yaml"), Random(0)
    module, region = pmsm.PMSMModule(problem), Region(problem.box, problem.walls, problem.span)
    family, terms = module.networks, module.terms()
    level = max(level for level, size in enumerate(family.sizes) if size.patches == patches)
    network = family.successor(module.network, problem.span, level, random, False, problem.box.sample(2000, random))
    rows, optimizer, before = family.rows(level), GaussNewton(network.parameters()), peak_memory()
    counts = region.counts(rows, round(0.3 * rows), round(0.15 * rows))

    def step() -> None:
        optimizer.param_groups[0]["damping"] = DAMPING
        sets = [(terms[name], region.uniform(name, count, random)) for name, count in counts.items()]
        optimizer.step(lambda: Objective(network, sets))

    seconds = median_seconds({"step": step}, 3)["step"]
    return {"parameters": family.sizes[level].parameters, "seconds": seconds, "gib": (peak_memory() - before) / 2**30}


if __name__ == "__main__":
    keep_freed_memory()
    print(json.dumps(step_on(int(sys.argv[1]))))
