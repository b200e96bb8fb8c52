"""Seeds from a density π by Hamiltonian Monte Carlo (Duane et al., 1987), in a batch of chains.

A transition draws p ~ N(0, 1), takes leapfrog steps on H = -β log π(x) + |p|²/2, and is accepted with the chance
min(1, exp(H - H')). The step size adapts by dual averaging (Hoffman and Gelman, 2014).
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.sampling.monitor import effective_size

LogDensity = Callable[[Tensor], Tensor]

BURN_IN, SHORT_BURN_IN = 20, 1
"""So many transitions give the density itself, and so many give points on its structure."""
_POOL_PER_CHAIN = 60
_LEAPFROG_STEPS = 5
_TARGET_ACCEPTANCE = 0.7
_MAX_STAGES = 40


def draw_seeds(log_density: LogDensity, box: Box, n: int, random: Random, burn_in: int = BURN_IN) -> Tensor:
    """Draw n positions (n, d) from a density on the box, one from each chain.

    From a uniform pool, β rises to one in stages that resample with the weights π^Δβ and then run HMC (Del Moral,
    Doucet and Jasra, 2006). Each Δβ keeps an effective size of n/4, so only a narrow peak needs several stages.
    """

    def of_unit(unit: Tensor) -> Tensor:
        return log_density(box.wrap(box.from_unit(unit))).nan_to_num(-1e4, -1e4, -1e4)

    unit = random.uniform(_POOL_PER_CHAIN * max(n, 200), box.dimension)
    logs = torch.cat([of_unit(part) for part in unit.split(5000)])
    beta, step, wanted = 0.0, 0.02, n / 4
    for stage in range(_MAX_STAGES):
        rise = 1 - beta if stage == _MAX_STAGES - 1 else _largest_rise(logs, 1 - beta, wanted)
        last = rise == 1 - beta
        beta += rise
        unit = unit[random.weighted((rise * (logs - logs.max())).exp(), n)]
        unit, logs, step = _run_chains(of_unit, beta, unit, box, step, burn_in if last else 4, random)
        if last:
            break
    return box.wrap(box.from_unit(unit))


def _largest_rise(logs: Tensor, most: float, wanted: float) -> float:
    """Return the largest increase of β, up to `most`, whose importance weights keep the wanted effective size."""
    rise = most
    while rise > 1e-6 and effective_size((rise * (logs - logs.max())).exp()) < wanted:
        rise *= 0.8
    return rise


def _run_chains(
    log_density: LogDensity, beta: float, unit: Tensor, box: Box, step: float, transitions: int, random: Random
) -> tuple[Tensor, Tensor, float]:
    """Run HMC on density^β in the unit cube. Return the states, their log densities and the adapted step size."""
    from pyro.ops.dual_averaging import DualAveraging
    from pyro.ops.integrator import velocity_verlet

    def potential(state: dict[str, Tensor]) -> Tensor:
        return -beta * log_density(state["x"]).sum() + 0 * state["x"].sum()

    adaptation = DualAveraging(prox_center=math.log(step))
    logs = log_density(unit)
    for _ in range(transitions):
        momentum = random.normal(*unit.shape)
        size = step * (0.3 + random.uniform(1).item())
        with torch.enable_grad():
            state, momenta, _, _ = velocity_verlet(
                {"x": unit.clone()}, {"x": momentum}, potential, lambda r: r, size, _LEAPFROG_STEPS
            )
        proposal = state["x"].detach()
        inside = box.contains(box.wrap(box.from_unit(proposal)))
        proposed_logs = log_density(torch.where(inside[:, None], proposal, unit))
        gain = beta * (proposed_logs - logs) + (momentum.square() - momenta["x"].square()).sum(1) / 2
        chance = torch.where(inside, gain.clamp_max(0).exp().nan_to_num(0), 0)
        accepted = random.uniform(len(unit)) < chance
        unit, logs = torch.where(accepted[:, None], proposal, unit), torch.where(accepted, proposed_logs, logs)
        adaptation.step((_TARGET_ACCEPTANCE - chance.mean().item()) / 2)
        step = min(math.exp(adaptation.get_state()[0]), 0.3)
    return unit, logs, step
