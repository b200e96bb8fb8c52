"""How large the fields and the terms of the equations are, measured on a network.

Everything here is a ratio of like quantities, so a problem in other units gets the same scales in those units.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from lightning_pmsm.geometry.axes import Span, duration_of
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.integration.quadrature import Quadrature
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.approximation import evaluate_jets
from lightning_pmsm.problem.conditions import Wall
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.monitor import Monitor
from lightning_pmsm.sampling.region import INITIAL, INTERIOR, data_term
from lightning_pmsm.sampling.rows import RowSource
from lightning_pmsm.symbolic.basis import Basis

SMALLEST_SCALE = 1e-3
"""A field below this share of its guessed scale counts as flat, or its scale would chase the noise down to zero."""
_POINTS = 300


@dataclass(frozen=True)
class Scales:
    """The sizes by which a problem is made dimensionless. They are guessed at first, and then measured."""

    offset: tuple[float, ...]
    """Each field's background value."""
    scale: tuple[float, ...]
    """How far each field departs from it."""
    residual_scales: dict[str, tuple[float, ...]]
    """For each loss term, the size of the largest part of each of its equations. Residuals are divided by it."""
    monitor: str
    """Whether the samples follow the fields' `value` or their `gradient`."""
    quadrature: Quadrature | None = None
    """How finely any integrals in the equations are taken, once that has been measured."""

    def monitor_for(self, problem: Problem) -> Monitor:
        """Make the monitor with these offsets and scales."""
        return Monitor(self.monitor, problem.box, self.offset, self.scale)


def rms(values: Tensor) -> Tensor:
    """Take the root mean square over the last axis, where a few singular points neither count nor overflow."""
    sizes = values.nan_to_num(0, 0, 0).abs()
    unit = sizes.amax(-1, keepdim=True).clamp_min(torch.finfo(values.dtype).tiny)
    return (sizes / unit).square().mean(-1).sqrt() * unit[..., 0]


def median(values: Tensor, dim: int) -> Tensor:
    """Take the lower median along an axis. Unlike `Tensor.median`, it has a deterministic kernel on CUDA."""
    return values.quantile(0.5, dim, interpolation="lower")


def positive(sizes: Tensor) -> tuple[float, ...]:
    """Replace each size that is zero by one."""
    return tuple(torch.where(sizes > 0, sizes, 1.0).tolist())


def lesser_side(above: Tensor, below: Tensor) -> Tensor:
    """Return the size of a flux through an interface from its sizes on both sides. The poorer conductor sets it."""
    least = torch.minimum(above, below)
    return torch.where(least > 0, least, torch.maximum(above, below))


def with_high_orders(wall: Wall, sizes: Tensor, points: Tensor, jets: Tensor) -> Tensor:
    """Raise the `sizes` of a wall's conditions of high order to those of their terms on these jets.

    A third derivative can be a thousand times that of the smoothest field.
    """
    slopes = wall.conditions.at(points).linearised(jets)[1]
    terms = rms((slopes * jets)[:, 1:].transpose(2, 3)).amax((1, 2))
    return torch.where(sizes.new_tensor(wall.high_order) > 0, sizes.maximum(terms), sizes)


def smoothest_jets(basis: Basis, box: Box, span: Span | None) -> list[float]:
    """Return each channel's size for a unit field that varies over half the box and the whole span of time."""
    rates = [2 / length for length in box.lengths] + ([1 / duration_of(span)] if span else [])
    return [sum(abs(w) * math.prod(rates[axis] for axis in index) for w, index in c) for c in basis.channels]


def sensor_sizes(problem: Problem, scale: Sequence[float]) -> dict[str, tuple[float, ...]]:
    """Return the size of each loss term of measurements, given the scales of the fields and the unknowns."""
    return {data_term(name): (problem.sensors[name].size(problem.scope.fields, scale),) for name in problem.data}


def measured_scales(
    problem: Problem,
    network: nn.Module,
    source: RowSource,
    span: Span | None,
    guess: Scales,
    random: Random,
    weights: Callable[[nn.Module, Tensor], Tensor] | None = None,
    smallest: float = SMALLEST_SCALE,
) -> Scales:
    """Measure the scales that a network has on the rows of `source`, for a piece of time with this span.

    A field's offset is its median, and its scale its largest departure from that, or the `smallest` share of the guess.
    An equation's scale is its largest term on the structure, but no less than for the smoothest field of that scale; a
    condition's is the latter.
    """
    region, problem = source.region, problem.localised
    uniform, structure = region.uniform(INTERIOR, _POINTS, random), source.structure(INTERIOR, _POINTS, random)
    jets = evaluate_jets(network, torch.cat([uniform, structure]), problem.equations.basis)
    offset = median(jets[0, :_POINTS], 0)
    scale = torch.maximum((jets[0] - offset).abs().amax(0), smallest * offset.new_tensor(guess.scale))
    for f in problem.constant_fields:
        scale[f] = scale[f].maximum(offset[f].abs())
    unknowns = slice(len(problem.real_fields), None)
    offset[unknowns], scale[unknowns] = (offset.new_tensor(values[unknowns]) for values in (guess.offset, guess.scale))

    def slopes_and_least(operator: Operator, points: Tensor, jets: Tensor) -> tuple[Tensor, Tensor]:
        slopes = operator.at(points).linearised(jets)[1].nan_to_num(0, 0, 0)
        if weights is not None and operator is problem.equations:
            slopes *= weights(network, points).T[:, None, :, None]
        smoothest = scale.new_tensor(smoothest_jets(operator.basis, problem.box, span))[:, None, None] * scale
        return slopes, median((slopes.abs() * smoothest).amax((1, 3)), 1)  # a mean would follow a pole, as 1/r

    slopes, least = slopes_and_least(problem.equations, structure, jets[:, _POINTS:])
    terms = rms((slopes * jets[:, _POINTS:])[:, 1:].transpose(2, 3)).amax((1, 2))
    sizes = {INTERIOR: positive(torch.maximum(terms, least))}
    sizes |= sensor_sizes(problem, scale.tolist())
    conditions = {INITIAL: problem.initial, **{wall.name: wall.conditions for wall in problem.walls}}
    for name, operator in ((name, operator) for name, operator in conditions.items() if len(operator)):
        points = region.placed(name, uniform[: _POINTS // 4], random)
        sizes[name] = positive(slopes_and_least(operator, points, evaluate_jets(network, points, operator.basis))[1])
    for wall in (wall for wall in problem.walls if any(wall.high_order)):
        feet, inner = region.placed(wall.name, structure), evaluate_jets(network, structure, wall.conditions.basis)
        sizes[wall.name] = positive(with_high_orders(wall, feet.new_tensor(sizes[wall.name]), feet, inner))
    for interface in problem.interfaces:
        flux, sides = interface.conditions, interface.surface.sides(region.placed(interface.name, uniform))
        above, below = (slopes_and_least(flux, side, evaluate_jets(network, side, flux.basis))[1] for side in sides)
        sizes[interface.name] = positive(lesser_side(above, below))
    return replace(guess, offset=tuple(offset.tolist()), scale=tuple(scale.tolist()), residual_scales=sizes)
