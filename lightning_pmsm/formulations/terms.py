"""The loss terms of a problem's equations and conditions, named as their rows are."""

from functools import partial
from typing import Any

from torch import nn

from lightning_pmsm.analysis.scales import Scales
from lightning_pmsm.formulations.weights import ResidualWeights
from lightning_pmsm.geometry.integration.quadrature import Quadrature
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.optim.nonlocal_terms import NonlocalTerm
from lightning_pmsm.optim.terms import Term
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.region import INITIAL, INTERIOR, Condition, share_of


def loss_terms(
    problem: Problem,
    scales: Scales,
    condition_weight: float = 1.0,
    reference: nn.Module | None = None,
    weights: ResidualWeights | None = None,
    shocks: bool = False,
) -> dict[str, Term]:
    """Return the paper's J_u. With a `reference`, the initial term asks for its values and rates in place of the data.

    The largest residuals set the speed of `shocks`, so they then count in full.
    """
    sizes, conditions = scales.residual_scales, problem.conditions

    def term(name: str, operator: Operator, *arguments: Any, **options: Any) -> Term:
        kind = partial(NonlocalTerm, quadrature=scales.quadrature or Quadrature()) if operator.integrals else Term
        return kind(name, operator, *arguments, **options)

    terms = [term(INTERIOR, problem.equations.lean, sizes[INTERIOR], weights=weights, in_full=shocks)]
    if len(problem.initial):
        terms.append(Term(INITIAL, problem.initial, sizes[INITIAL], condition_weight, reference))

    def on_surface(condition: Condition, **options: Any) -> Term:
        name, weight = condition.name, condition_weight * share_of(condition, conditions)
        applies = partial(condition.applies, problem.box) if problem.cuts else None
        return term(name, condition.conditions, sizes[name], weight, applies=applies, **options)

    for wall in problem.walls:
        on_wall = partial(weights.on_wall, wall) if weights and any(weights.powers_on(wall)) else None
        terms.append(on_surface(wall, weights=on_wall))
    for interface in problem.interfaces:
        terms.append(on_surface(interface, across=interface.surface, weights=weights and weights.on_fluxes))
    return {entry.name: entry for entry in terms}
