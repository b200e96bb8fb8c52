"""Hadamard's test of a problem: whether ever finer modes grow ever faster, as under a diffusion that runs backward."""

from torch import Tensor, nn

from lightning_pmsm.analysis.fourier import fourier_modes
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.approximation import jets_on_cpu
from lightning_pmsm.problem.caching import cached_on_problem
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.seeds import start_values
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.basis import autograd_jets
from lightning_pmsm.symbolic.integrals import fields_under

_POINTS = 400
_SIGNIFICANT = 0.01
"""Growth counts from this share of the fastest rate, on this share of the points: a network's noise is no cause."""
_NOISE = 3e-3
"""Growth must last when the fields move by this share of their range, since they may rest where a diffusion ends."""

ILL_POSED = (
    "the problem is ill posed: the finer a ripple, the faster it grows, as when a diffusion runs backward. Check the "
    "sign of the highest derivative, and whether the data belong under initial or terminal"
)


def frozen_jets(problem: Problem, network: nn.Module | None, points: Tensor) -> Tensor:
    """Return the jets on which the equations' coefficients are frozen: a network's, or else the initial fields'."""
    if network is None:
        return autograd_jets(start_values(problem, 0), points, problem.equations.basis)
    return jets_on_cpu(network, points, problem.equations.basis)


def is_ill_posed(problem: Problem, network: nn.Module | None = None) -> bool:
    """Freeze the coefficients on a network, or else on the initial fields, and try modes exp(i k·x + λt)."""
    if problem.span is None or not problem.box.space_dimension:
        return False
    problem = (problem.guessed if network is None else problem).one_way
    random = Random("ripples")
    points = problem.box.points(_POINTS, problem.span, random)
    jets = frozen_jets(problem, network, points)
    directions = random.normal(_POINTS, problem.box.dimension) / points.new_tensor(problem.box.lengths)
    values = jets[0].nan_to_num(0, 0, 0)
    shift = jets.new_zeros(len(jets), 1, jets.shape[2])
    shift[0] = _NOISE * (values.amax(0) - values.amin(0))
    above, below = (_unbounded(problem, points, jets + sign * shift, directions) for sign in (1, -1))
    return bool((above & below).double().mean() > _SIGNIFICANT)


def _unbounded(problem: Problem, points: Tensor, jets: Tensor, directions: Tensor) -> Tensor:
    coarse, fine, _ = fourier_modes(problem, points, jets, directions)
    growth = fine.real.amax(1)
    significant = growth > _SIGNIFICANT * fine.abs().amax(1).quantile(0.9)
    return (growth > 5 * coarse.real.amax(1)) & significant & (growth > 0)


@cached_on_problem
def is_dispersive(problem: Problem) -> bool:
    """Tell whether ever finer ripples on the initial fields travel ever faster, and hardly fade."""
    if not problem.box.space_dimension:
        return False
    random = Random("ripples")
    points = problem.box.points(_POINTS, problem.span, random)
    jets = frozen_jets(problem, None, points)
    orders, factors = fourier_modes(problem, points, jets, random.normal(_POINTS, problem.box.dimension)).powers()
    return bool(((orders > 1) & (factors.real.abs() < factors.imag.abs() / 2)).any())


def floating_fields(problem: Problem) -> list[int]:
    """List the fields of which only derivatives in space occur, so that any constant may be added at each time."""
    present, time = algebra.jets_in(problem.expressions, problem.real_fields), problem.box.dimension
    fixed = {name for name, index in present if not index or time in index} | {
        name for name in problem.real_fields if len(problem.measured(name))
    }
    fixed |= fields_under(problem.expressions, problem.real_fields)
    return [f for f, name in enumerate(problem.real_fields) if name not in fixed]
