"""The problem as it is solved, and its loss terms, named as its rows are."""

import math
from dataclasses import replace
from functools import partial

from torch import nn

from lightning_pmsm.control import shocks
from lightning_pmsm.control.curvature import CURVATURE, curvatures
from lightning_pmsm.control.defaults import Defaults
from lightning_pmsm.control.density import tail_weights
from lightning_pmsm.control.envelope import Envelope
from lightning_pmsm.control.rounding import with_rounding
from lightning_pmsm.optim.objective import Term
from lightning_pmsm.problem.algebra import jet
from lightning_pmsm.problem.caching import cached_on_problem
from lightning_pmsm.problem.kolmogorov import kolmogorov_form
from lightning_pmsm.problem.operators import Operator
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.region import INITIAL, INTERIOR, data_term, share_of

_START_WEIGHT = 9.0
"""For a density. Its misfit at the start is all error, while residuals partly cancel along the way."""


def as_solved(problem: Problem, defaults: Defaults) -> Problem:
    """Forward in time and with any smoothing. A run from before interfaces were known goes on without them."""
    solved = problem.forward
    if defaults.density:
        return kolmogorov_form(solved).in_logarithms
    if defaults.jumps is None:
        return solved.changed(interfaces=()) if solved.interfaces else solved
    if defaults.rounding:
        solved = with_rounding(solved, defaults.rounding, tuple(defaults.scale))
    return shocks.with_viscosity(solved, defaults.jumps, defaults.viscosity) if defaults.viscosity else solved


def smoothing_terms(problem: Problem, defaults: Defaults) -> Operator | None:
    """What smoothing adds to each equation: twice what a halving takes away, which unlike a cusp stays bounded."""
    if not defaults.smooths:
        return None
    whole, half = (as_solved(problem, defaults.thinned(halvings)).equations for halvings in (0, 1))
    return Operator([2 * (a - b) for a, b in zip(whole.expressions, half.expressions, strict=True)], whole.scope)


def loss_terms(
    problem: Problem,
    defaults: Defaults,
    condition_weight: float = 1.0,
    reference: nn.Module | None = None,
    envelope: Envelope | None = None,
) -> dict[str, Term]:
    """The paper's J_u. With a `reference`, the initial term asks for its values, and rates, in place of the data."""
    scales, conditions = defaults.residual_scales, problem.conditions
    shocks_set_by_outliers = defaults.viscosity > 0
    terms = [
        Term(INTERIOR, problem.equations.lean, scales[INTERIOR], envelope=envelope, in_full=shocks_set_by_outliers)
    ]
    if len(problem.initial):
        terms.append(Term(INITIAL, problem.initial, scales[INITIAL], condition_weight, reference))
    for wall in problem.walls:
        weight = condition_weight * share_of(wall, conditions)
        on_wall = partial(envelope.on_wall, wall) if envelope and any(wall.high_order) else None
        terms.append(Term(wall.name, wall.conditions, scales[wall.name], weight, envelope=on_wall))
    on_fluxes = envelope.on_fluxes if envelope else None
    for interface in problem.interfaces:
        name, weight = interface.name, condition_weight * share_of(interface, conditions)
        terms.append(
            Term(name, interface.conditions, scales[name], weight, across=interface.surface, envelope=on_fluxes)
        )
    for name in problem.data:
        terms.append(Term(data_term(name), _value_of(problem, name), scales[data_term(name)], observed=True))
    if bends := curvatures(problem):
        terms.append(Term(CURVATURE, bends, scales.get(CURVATURE, [math.inf] * len(bends)), observed=True))
    by_name = {term.name: term for term in terms}
    for condition in conditions if problem.cuts else ():
        by_name[condition.name] = replace(by_name[condition.name], applies=partial(condition.applies, problem.box))
    return by_name


@cached_on_problem
def _value_of(problem: Problem, name: str) -> Operator:
    return Operator([jet(name)], problem.scope)


def density_terms(problem: Problem, duration: float, reference: nn.Module | None = None) -> dict[str, Term]:
    """Those of a problem in logarithms, on a piece of time. Each is about the relative error that it causes."""
    return {
        INTERIOR: Term(INTERIOR, problem.equations.lean, (1 / duration,), envelope=tail_weights),
        INITIAL: Term(INITIAL, problem.initial, (1.0,), _START_WEIGHT, reference, envelope=tail_weights),
    }
