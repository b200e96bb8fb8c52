"""Weights that make each residual count by the error that it causes, where a problem is not smooth."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from sympy import Expr
from torch import Tensor, nn

from lightning_pmsm.analysis.features import features_of
from lightning_pmsm.analysis.scales import Scales, smoothest_jets
from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.geometry.constants import constant, sent
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.portable import axes_in, from_text
from lightning_pmsm.networks.approximation import evaluate_jets
from lightning_pmsm.problem.caching import cached_on_problem
from lightning_pmsm.problem.conditions import Wall
from lightning_pmsm.problem.interfaces import space_order
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.region import INTERIOR
from lightning_pmsm.sampling.seeds import constant_jets
from lightning_pmsm.smoothing import Smoothing
from lightning_pmsm.smoothing.viscosity import by_steepness
from lightning_pmsm.symbolic.integrals import IntegralTerm, integrals_in

_SENSITIVE = 30.0
"""Where an equation's scaled slope in a field is larger, as near the zero of a root, residuals count by it."""
_LEAST = 1e-12
_CONTRAST_POWER, _MOST_CONTRAST = 0.5, 1e8
"""The power is below one, since heat that a residual makes in a good conductor has to leave through its neighbours."""


@dataclass(frozen=True)
class ResidualWeights:
    """Factors on the residuals of a network with these `scales`, on a piece of time under error control."""

    problem: Problem
    scales: Scales
    span: Span | None
    formulas: tuple[str, ...]
    """The least of these, which the enrichments give, is low close to a singularity."""
    smoothing: Smoothing

    def __call__(self, network: nn.Module, points: Tensor) -> Tensor:
        """Return the factors (n, E) for the equations, or one (n, 1) for all."""
        factor = self._by_steepness(network, points)
        if self.problem.equations.has_roots:
            factor = factor.minimum(self._near_roots(network, points))
        if len(self.problem.subsystems) > 1:
            near = torch.stack([self._of_formula(e, points) for e in self.problem.equations.expressions], 1)
        else:
            near = self._near_singularities(points)[:, None]
        factors = factor[:, None].minimum(near)
        return factors * self._by_material(points)[:, None] if self.problem.interfaces else factors

    def _of_formula(self, formula: Expr, points: Tensor) -> Tensor:
        """Return the factor for the singularities on a formula's own axes, and for those at the places in it."""
        factor = self._near_singularities(points, self.problem.axes_in(formula))
        for found in integrals_in([formula]):
            if found.local is not None:
                there = _place(self.problem, found)(points)
                factor = factor.minimum(self._near_singularities(there, self.problem.axes_in(found.local)))
        return factor

    def on_fluxes(self, network: nn.Module, points: Tensor) -> Tensor:
        """Return the factor (n,) for an interface, which is low where derivatives grow without bound."""
        return self._near_singularities(points).minimum(self._by_steepness(network, points))

    def _by_steepness(self, network: nn.Module, points: Tensor) -> Tensor:
        factor = points.new_full((len(points),), torch.inf)
        if self.problem.ranges:  # The settings with the steepest fronts would else rule the fit.
            factor = factor.minimum(by_steepness(network, points, self.problem, self.scales))
        for smoother, _ in self.smoothing.in_use():
            factor = factor.minimum(smoother.weights(network, points, self.problem, self.scales))
        return factor

    def on_wall(self, wall: Wall, network: nn.Module, points: Tensor) -> Tensor:
        """Return the factors (n, E) for a wall."""
        return self._near_singularities(points)[:, None] ** constant(self.powers_on(wall), points)

    def powers_on(self, wall: Wall) -> tuple[float, ...]:
        """Tell by which power of the equations' weight each condition counts.

        Only derivatives of high order grow too fast, and a narrow flux, whose rows stand for lengths and not areas.
        """
        narrow = any(feature.term == wall.name for feature in features_of(self.problem).placed)
        orders = (space_order(condition, wall.conditions.scope) for condition in wall.conditions.expressions)
        return tuple(1.0 if order > 1 else 0.5 * order * narrow for order in orders)

    def _near_singularities(self, points: Tensor, axes: Sequence[int] | None = None) -> Tensor:
        lacking = set() if axes is None else set(range(self.problem.box.space_dimension)) - set(axes)
        if not (formulas := tuple(text for text in self.formulas if not lacking & axes_in(text))):
            return points.new_ones(len(points))
        return from_text(formulas, self.problem.box.dimension)(points).amin(1)

    def _near_roots(self, network: nn.Module, points: Tensor) -> Tensor:
        equations, scales = self.problem.equations, self.scales
        slopes = equations.at(points).linearised(evaluate_jets(network, points, equations.basis))[1][:, 0]
        changes = (slopes.abs() * constant(scales.scale, points)).amax(2)
        sensitivity = (changes / constant(scales.residual_scales[INTERIOR], points)[:, None]).amax(0)
        return (_SENSITIVE / sensitivity).nan_to_num(1, 1, 1).clamp(_LEAST, 1)

    def _by_material(self, points: Tensor) -> Tensor:
        """Return one in the best conductor, whose large terms would otherwise rule the fit, and more elsewhere."""
        state = (self.problem, self.scales.offset, self.scales.scale, self.span)
        contrast = sent(_stiffest(*state), points)[:, None] / _stiffness(*state, points)
        return contrast.nan_to_num(1, 1, 1).amax(0).clamp(1, _MOST_CONTRAST) ** _CONTRAST_POWER


@cached_on_problem
def _place(problem: Problem, found: IntegralTerm) -> Operator:
    return Operator(found.integrand.args, problem.scope)


def _stiffness(
    problem: Problem, offset: tuple[float, ...], scale: tuple[float, ...], span: Span | None, points: Tensor
) -> Tensor:
    """Return the largest term (E, n) of each equation, for the smoothest fields."""
    equations, level = problem.equations, constant_jets(problem.equations, points, constant(offset, points))
    slopes = equations.at(points).linearised(level)[1].nan_to_num(0, 0, 0)
    smoothest = constant(smoothest_jets(equations.basis, problem.box, span), points)
    return (slopes.abs() * smoothest[:, None, None] * constant(scale, points)).amax((1, 3))


@cached_on_problem
def _stiffest(problem: Problem, offset: tuple[float, ...], scale: tuple[float, ...], span: Span | None) -> Tensor:
    """Return the largest stiffness (E,) of all the materials that meet at an interface."""
    with torch.device("cpu"):
        surfaces = (interface.surface for interface in problem.interfaces)
        sides = (side for surface in surfaces for side in surface.sides(surface.sample(problem.span)) if len(side))
        medians = [_stiffness(problem, offset, scale, span, side).median(1).values for side in sides]
        return torch.stack([torch.zeros(len(problem.equations), dtype=torch.float64), *medians]).amax(0)
