"""Whether ever finer ripples grow ever faster, as under a diffusion that runs backward. No solver can help then."""

from torch import Tensor, nn

from lightning_pmsm.control.modes import ripples
from lightning_pmsm.networks.jets import evaluate_jets
from lightning_pmsm.problem.basis import autograd_jets
from lightning_pmsm.problem.domain import Random
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.seeds import start_values

_POINTS = 400
_SIGNIFICANT = 0.01
"""Growth counts from this share of the fastest rate, on this share of the points: a network's noise is no cause."""
_NOISE = 3e-3
"""In a field's range. Growth must last when the fields are moved so far, as they may rest where a diffusion ends."""

ILL_POSED = (
    "the problem is ill posed: the finer a ripple, the faster it grows, as when a diffusion runs backward. Check the "
    "sign of the highest derivative, and whether the data belong under initial or terminal"
)


def is_ill_posed(problem: Problem, network: nn.Module | None = None) -> bool:
    """Freeze the coefficients on a network, or else on the initial fields, and try ripples exp(i k·x + λt)."""
    if problem.steady:
        return False
    problem = problem.guessed if network is None else problem
    random, equations = Random("ripples"), problem.equations
    points = problem.box.points(_POINTS, problem.time, random)
    if network is None:
        jets = autograd_jets(start_values(problem, 0), points, equations.basis)
    else:
        jets = evaluate_jets(network, points.to(next(network.parameters())), equations.basis).double()
    directions = random.normal(_POINTS, problem.box.dimension) / points.new_tensor(problem.box.lengths)
    values = jets[0].nan_to_num(0, 0, 0)
    shift = jets.new_zeros(len(jets), 1, jets.shape[2])
    shift[0] = _NOISE * (values.amax(0) - values.amin(0))
    above, below = (_unbounded(problem, points, jets + sign * shift, directions) for sign in (1, -1))
    return bool((above & below).double().mean() > _SIGNIFICANT)


def _unbounded(problem: Problem, points: Tensor, jets: Tensor, directions: Tensor) -> Tensor:
    coarse, fine, _ = ripples(problem, points, jets, directions)
    growth = fine.real.amax(1)
    significant = growth > _SIGNIFICANT * fine.abs().amax(1).quantile(0.9)
    return (growth > 5 * coarse.real.amax(1)) & significant & (growth > 0)
