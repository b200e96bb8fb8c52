"""The problem as it is solved, and its loss terms, named as its rows are."""

from dataclasses import dataclass

from torch import Tensor, nn

from lightning_pmsm.control import shocks
from lightning_pmsm.control.defaults import Defaults
from lightning_pmsm.optim.objective import Term
from lightning_pmsm.problem.portable import from_text
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.monitor import Monitor
from lightning_pmsm.sampling.region import INITIAL, INTERIOR, share_of

_STEEP = 10.0
"""In a field's scale over the box. Beyond this slope a shock's residuals count relative to their terms."""


def as_solved(problem: Problem, defaults: Defaults) -> Problem:
    """Forward in time and with any viscosity. A run from before interfaces were known goes on without them."""
    forward = problem.forward
    if defaults.jumps is None:
        return forward.changed(interfaces=()) if forward.interfaces else forward
    return shocks.with_viscosity(forward, defaults.jumps, defaults.viscosity) if defaults.viscosity else forward


@dataclass(frozen=True)
class Envelope:
    """Turns the residuals down where the terms of the equations grow without bound, or nearly so."""

    weights: tuple[str, ...]
    steepness: Monitor | None

    @staticmethod
    def of(problem: Problem, defaults: Defaults, span: tuple[float, float]) -> "Envelope | None":
        """For a piece of time under error control; None if the solution is smooth."""
        weights = defaults.jumps.weights(span) if defaults.jumps else ()
        steepness = Monitor("gradient", problem.box, defaults.offset, defaults.scale) if defaults.viscosity else None
        return Envelope(weights, steepness) if weights or steepness else None

    def __call__(self, network: nn.Module, points: Tensor) -> Tensor:
        factor = points.new_ones(len(points))
        if self.weights:
            factor = from_text(self.weights, points.shape[1] - 1)(points).amin(1)
        if self.steepness:
            factor = factor.minimum((1 + self.steepness(network, points).nan_to_num(0, 0, 0) / _STEEP**2).rsqrt())
        return factor


def loss_terms(
    problem: Problem,
    defaults: Defaults,
    condition_weight: float = 1.0,
    reference: nn.Module | None = None,
    envelope: Envelope | None = None,
) -> dict[str, Term]:
    """The paper's J_u. With a `reference`, the initial term asks for its values, and rates, in place of the data."""
    scales, conditions = defaults.residual_scales, problem.conditions
    terms = [
        Term(INTERIOR, problem.equations.lean, scales[INTERIOR], envelope=envelope),
        Term(INITIAL, problem.initial, scales[INITIAL], condition_weight, reference),
    ]
    for wall in problem.walls:
        terms.append(Term(wall.name, wall.conditions, scales[wall.name], condition_weight * share_of(wall, conditions)))
    for interface in problem.interfaces:
        name, weight = interface.name, condition_weight * share_of(interface, conditions)
        terms.append(
            Term(name, interface.conditions, scales[name], weight, across=interface.surface, envelope=envelope)
        )
    return {term.name: term for term in terms}
