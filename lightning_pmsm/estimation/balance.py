"""The least error that a solution has if it gains or loses a quantity that its equations conserve.

Within a thin shock the residuals are large and nearly cancel. What they add up to sets the shock's speed and the state
behind it, but least squares hardly sees that sum.
"""

import sympy
from sympy import Expr
from torch import Tensor, nn

from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.networks.approximation import evaluate_jets
from lightning_pmsm.problem.caching import cached_on_problem
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.integrals import holds_any


def imbalance(problem: Problem, network: nn.Module, points: Tensor, weights: Tensor, duration: float) -> float:
    """Return the least L1 error over the variation, for points in order of time with the weights of a uniform mean.

    The residual r of a law Q_t + div F = S gives the error E(t) = ∫_0^t mean_x r ds in the mean of Q, if the walls'
    fluxes are right. The result is mean_t |E| / mean Σ_u |∂Q/∂u · (u - mean u)|, for the worst law.
    """
    if not len(laws := _laws(problem)):
        return 0.0
    jets, shares = evaluate_jets(network, points, laws.basis), weights / weights.sum()
    fields = jets[0, :, : len(problem.real_fields)]
    terms = laws(points, jets).nan_to_num(0, 0, 0).unflatten(1, (-1, 1 + fields.shape[1]))
    residuals, slopes = terms[:, :, 0], terms[:, :, 1:]
    gains = duration * shares[:, None] * residuals
    gained = gains.cpu().cumsum(0).to(gains)  # CUDA has no deterministic cumulative sum.
    variation = shares @ (slopes * (fields - shares @ fields)[:, None]).abs().sum(2)
    return (shares @ gained.abs() / variation).nan_to_num(0, 0, 0).max().item()


@cached_on_problem
def _laws(problem: Problem) -> Operator:
    """Make an operator with each conservation law, followed by the slope of its Q in each field."""
    rates = [algebra.jet(field, (problem.box.dimension,)) for field in problem.real_fields]
    laws = [equation for equation in problem.equations.expressions if _conserves(equation, problem)]
    return Operator([e for law in laws for e in (law, *(algebra.partial(law, rate) for rate in rates))], problem.scope)


def _conserves(equation: Expr, problem: Problem) -> bool:
    """Tell whether an equation is of first order in time, and has no source that would make an error fade or grow."""
    derivatives = [(field, index) for field, index in algebra.jets_in([equation], problem.real_fields) if index]
    order = max((index.count(problem.box.dimension) for _, index in derivatives), default=0)
    source = equation.xreplace({algebra.jet(*derivative): sympy.S.Zero for derivative in derivatives})
    return order == 1 and not source.has(sympy.nan) and not holds_any(source, problem.real_fields)
