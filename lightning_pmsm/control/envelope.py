"""Weights that make each residual count by the error that it causes, where a problem is not smooth."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from lightning_pmsm.control.defaults import Defaults
from lightning_pmsm.control.scales import smoothest_jets
from lightning_pmsm.control.shocks import uniform_jets
from lightning_pmsm.networks.jets import evaluate_jets
from lightning_pmsm.problem.caching import cached_on_problem
from lightning_pmsm.problem.conditions import Wall
from lightning_pmsm.problem.constants import constant
from lightning_pmsm.problem.portable import from_text
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.monitor import Monitor
from lightning_pmsm.sampling.region import INTERIOR

_STEEP = 10.0
"""In a field's scale over the box. Beyond this slope a shock's residuals count relative to their terms."""
_SENSITIVE = 30.0
"""In an equation's scale over a field's. Beyond this slope, as near the zero of a root, residuals count by it."""
_LEAST = 1e-12
_CONTRAST_POWER, _MOST_CONTRAST = 0.5, 1e8
"""The power is below one, since heat that a residual makes in a good conductor has to leave through its neighbours."""


@dataclass(frozen=True)
class Envelope:
    """Factors on the residuals of a network with these `scales`, on a piece of time under error control."""

    problem: Problem
    scales: Defaults
    duration: float
    weights: tuple[str, ...]
    """See `Jumps.weights`."""

    @staticmethod
    def of(problem: Problem, scales: Defaults, span: tuple[float, float]) -> "Envelope | None":
        """None if the problem is smooth."""
        weights = scales.jumps.weights(span) if scales.jumps else ()
        uneven = weights or scales.viscosity or problem.interfaces or problem.equations.has_roots
        return Envelope(problem, scales, span[1] - span[0], weights) if uneven else None

    def __call__(self, network: nn.Module, points: Tensor) -> Tensor:
        """The factor (n,) for the equations."""
        factor = self.on_fluxes(network, points)
        if self.problem.equations.has_roots:
            factor = factor.minimum(self._near_roots(network, points))
        return factor * self._by_material(points) if self.problem.interfaces else factor

    def on_fluxes(self, network: nn.Module, points: Tensor) -> Tensor:
        """The factor (n,) for an interface: low where derivatives grow without bound, or nearly so."""
        factor, scales = self._near_singularities(points), self.scales
        if scales.viscosity:
            steepness = Monitor("gradient", self.problem.box, scales.offset, scales.scale)(network, points)
            factor = factor.minimum((1 + steepness.nan_to_num(0, 0, 0) / _STEEP**2).rsqrt())
        return factor

    def on_wall(self, wall: Wall, network: nn.Module, points: Tensor) -> Tensor:
        """The factors (n, E) for a wall, where only derivatives of high order grow too fast."""
        return self._near_singularities(points)[:, None] ** constant(wall.high_order, points)

    def _near_singularities(self, points: Tensor) -> Tensor:
        if not self.weights:
            return points.new_ones(len(points))
        return from_text(self.weights, points.shape[1] - 1)(points).amin(1)

    def _near_roots(self, network: nn.Module, points: Tensor) -> Tensor:
        equations, scales = self.problem.equations, self.scales
        slopes = equations.at(points).linearised(evaluate_jets(network, points, equations.basis))[1][:, 0]
        changes = (slopes.abs() * constant(scales.scale, points)).amax(2)
        sensitivity = (changes / constant(scales.residual_scales[INTERIOR], points)[:, None]).amax(0)
        return (_SENSITIVE / sensitivity).nan_to_num(1, 1, 1).clamp(_LEAST, 1)

    def _by_material(self, points: Tensor) -> Tensor:
        """One in the best conductor, whose large terms would otherwise rule the fit, and more in the others."""
        state = (self.problem, self.scales.offset, self.scales.scale, self.duration)
        contrast = _stiffest(*state).to(points)[:, None] / _stiffness(*state, points)
        return contrast.nan_to_num(1, 1, 1).amax(0).clamp(1, _MOST_CONTRAST) ** _CONTRAST_POWER


def _stiffness(
    problem: Problem, offset: tuple[float, ...], scale: tuple[float, ...], duration: float, points: Tensor
) -> Tensor:
    """The largest term (E, n) of each equation, for the smoothest fields."""
    equations, level = problem.equations, uniform_jets(problem, constant(offset, points).expand(len(points), -1))
    slopes = equations.at(points).linearised(level)[1].nan_to_num(0, 0, 0)
    smoothest = points.new_tensor(smoothest_jets(equations.basis, problem.box, duration))
    return (slopes.abs() * smoothest[:, None, None] * constant(scale, points)).amax((1, 3))


@cached_on_problem
def _stiffest(problem: Problem, offset: tuple[float, ...], scale: tuple[float, ...], duration: float) -> Tensor:
    """(E,), of all the materials that meet at an interface."""
    with torch.device("cpu"):
        surfaces = (interface.surface for interface in problem.interfaces)
        sides = (side for surface in surfaces for side in surface.sides(surface.sample(problem.time)) if len(side))
        medians = [_stiffness(problem, offset, scale, duration, side).median(1).values for side in sides]
        return torch.stack([torch.zeros(len(problem.equations)), *medians]).amax(0)
