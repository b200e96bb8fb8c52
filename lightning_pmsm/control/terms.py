"""The loss terms of a problem, named as its rows are."""

from torch import nn

from lightning_pmsm.control.defaults import Defaults
from lightning_pmsm.optim.objective import Term
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.region import INITIAL, INTERIOR, wall_name, wall_share


def loss_terms(
    problem: Problem, defaults: Defaults, condition_weight: float = 1.0, reference: nn.Module | None = None
) -> dict[str, Term]:
    """The paper's J_u. With a `reference`, the initial term asks for its values, and rates, in place of the data."""
    scales = defaults.residual_scales
    terms = [
        Term(INTERIOR, problem.equations.lean, scales[INTERIOR]),
        Term(INITIAL, problem.initial, scales[INITIAL], condition_weight, reference),
    ]
    for wall in problem.walls:
        name = wall_name(wall)
        terms.append(Term(name, wall.conditions, scales[name], condition_weight * wall_share(wall, problem.walls)))
    return {term.name: term for term in terms}
