"""Whether ever finer ripples grow ever faster, as under a diffusion that runs backward. No solver can help then."""

from torch import nn

from lightning_pmsm.control.modes import ripples
from lightning_pmsm.networks.jets import evaluate_jets
from lightning_pmsm.problem.basis import autograd_jets
from lightning_pmsm.problem.domain import Random, at_random_times
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.seeds import start_values

_POINTS = 400
_SIGNIFICANT = 0.01
"""Growth counts from this share of the fastest rate, on this share of the points: a network's noise is no cause."""

ILL_POSED = (
    "the problem is ill posed: the finer a ripple, the faster it grows, as when a diffusion runs backward. Check the "
    "sign of the highest derivative, and whether the data belong under initial or terminal"
)


def is_ill_posed(problem: Problem, network: nn.Module | None = None) -> bool:
    """Freeze the coefficients on a network, or else on the initial fields, and try ripples exp(i k·x + λt)."""
    random, equations = Random("ripples"), problem.equations
    points = at_random_times(problem.box.sample(_POINTS, random), problem.time, random)
    if network is None:
        jets = autograd_jets(start_values(problem, 0), points, equations.basis)
    else:
        jets = evaluate_jets(network, points.to(next(network.parameters())), equations.basis).double()
    directions = random.normal(_POINTS, problem.box.dimension) / points.new_tensor(problem.box.lengths)
    coarse, fine, _ = ripples(problem, points, jets, directions)
    growth = fine.real.amax(1)
    unbounded = (growth > 5 * coarse.real.amax(1)) & (growth > _SIGNIFICANT * fine.abs().amax(1).quantile(0.9))
    return bool((unbounded & (growth > 0)).double().mean() > _SIGNIFICANT)
