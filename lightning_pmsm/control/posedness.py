"""Whether ever finer ripples grow ever faster, as under a diffusion that runs backward. No solver can help then."""

import math

import torch
from torch import Tensor, nn

from lightning_pmsm.networks.jets import evaluate_jets
from lightning_pmsm.problem.basis import Basis, autograd_jets
from lightning_pmsm.problem.domain import Random, at_random_times
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.seeds import start_values

_POINTS = 400
_CYCLES = (1e5, 1e6)
"""Ripples so fine that the highest derivative decides, however small its coefficient."""
_SIGNIFICANT = 0.01
"""Growth counts from this share of the fastest rate, on this share of the points: a network's noise is no cause."""

ILL_POSED = (
    "the problem is ill posed: the finer a ripple, the faster it grows, as when a diffusion runs backward. Check the "
    "sign of the highest derivative, and that the data are given at the start"
)


def is_ill_posed(problem: Problem, network: nn.Module | None = None) -> bool:
    """Freeze the coefficients on a network, or else on the initial fields, and try ripples exp(i k·x + λt)."""
    random, equations = Random("ripples"), problem.equations
    points = at_random_times(problem.box.sample(_POINTS, random), problem.time, random)
    if network is None:
        jets = autograd_jets(start_values(problem, 0), points, equations.basis)
    else:
        jets = evaluate_jets(network, points.to(next(network.parameters())), equations.basis).double()
    slopes = equations.at(points).linearised(jets)[1].nan_to_num(0, 0, 0)
    directions = random.normal(_POINTS, problem.box.dimension)
    directions *= 2 * math.pi / directions.norm(dim=1, keepdim=True) / points.new_tensor(problem.box.lengths)
    coarse, fine = (_rates(problem, _symbol(slopes, equations.basis, cycles * directions)) for cycles in _CYCLES)
    growth = fine.real.amax(1)
    unbounded = (growth > 5 * coarse.real.amax(1)) & (growth > _SIGNIFICANT * fine.abs().amax(1).quantile(0.9))
    return bool((unbounded & (growth > 0)).double().mean() > _SIGNIFICANT)


def _symbol(slopes: Tensor, basis: Basis, wavevectors: Tensor) -> Tensor:
    """(3, n, E, F): the linearised equations' factors of 1, λ and λ² for each point's ripple."""
    time = wavevectors.shape[1]
    symbol = torch.zeros(3, *slopes[:, 0].transpose(0, 1).shape, dtype=torch.complex128, device=slopes.device)
    for c, channel in enumerate(basis.channels):
        for weight, index in channel:
            factor = (1j * wavevectors[:, [axis for axis in index if axis != time]]).prod(1)
            symbol[index.count(time)] += weight * factor[:, None, None] * slopes[:, c].transpose(0, 1)
    return symbol


def _rates(problem: Problem, symbol: Tensor) -> Tensor:
    """The roots λ (n, roots), from the equations solved for each field's highest time derivative, or else zero.

    The state holds the lower time derivatives. A field that has none is solved for itself, and so drops out.
    """
    orders, fields = problem.time_orders, len(problem.fields)
    state = [(f, k) for f, order in enumerate(orders) for k in range(order)]
    highest = torch.stack([symbol[order, :, :fields, f] for f, order in enumerate(orders)], 2)
    lower = torch.stack([symbol[k, :, :fields, f] for f, k in state], 2)
    solved = -torch.linalg.solve_ex(highest, lower)[0]
    matrix = solved.new_zeros(len(solved), len(state), len(state))
    for row, (f, k) in enumerate(state):
        if k + 1 == orders[f]:
            matrix[:, row] = solved[:, f]
        else:
            matrix[:, row, row + 1] = 1
    return torch.linalg.eigvals(torch.where(matrix.isfinite().all(2).all(1)[:, None, None], matrix, 0))
