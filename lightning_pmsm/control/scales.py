"""How large the fields and the terms of the equations are, measured on a network.

Everything here is a ratio of like quantities, so a problem in other units gets the same scales in those units.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor, nn

from lightning_pmsm.control.defaults import Defaults
from lightning_pmsm.networks.jets import evaluate_jets
from lightning_pmsm.problem.basis import Basis
from lightning_pmsm.problem.conditions import Wall
from lightning_pmsm.problem.domain import Box, Random
from lightning_pmsm.problem.operators import Operator
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.region import INITIAL, INTERIOR, data_term
from lightning_pmsm.sampling.rows import RowSource

SMALLEST_SCALE = 1e-3
"""Of the first guess. Below it a field counts as flat, or its scale would chase the network's noise down to zero."""
_POINTS = 300


def rms(values: Tensor) -> Tensor:
    """Root mean square over the last axis, where a few singular points neither count nor overflow."""
    sizes = values.nan_to_num(0, 0, 0).abs()
    unit = sizes.amax(-1, keepdim=True).clamp_min(torch.finfo(values.dtype).tiny)
    return (sizes / unit).square().mean(-1).sqrt() * unit[..., 0]


def median(values: Tensor, dim: int) -> Tensor:
    """The lower median along an axis. Unlike `Tensor.median`, it has a deterministic kernel on CUDA."""
    return values.quantile(0.5, dim, interpolation="lower")


def positive(sizes: Tensor) -> tuple[float, ...]:
    """The sizes, with one in place of any that is zero."""
    return tuple(torch.where(sizes > 0, sizes, 1.0).tolist())


def lesser_side(above: Tensor, below: Tensor) -> Tensor:
    """The size of a flux through an interface, from its sizes on the two sides: the poorer conductor sets it."""
    least = torch.minimum(above, below)
    return torch.where(least > 0, least, torch.maximum(above, below))


def raised(wall: Wall, sizes: Tensor, points: Tensor, jets: Tensor) -> Tensor:
    """The `sizes` of a wall's conditions, where those of high order have at least that of their terms on these jets.

    A third derivative can be a thousand times that of the smoothest field.
    """
    slopes = wall.conditions.at(points).linearised(jets)[1]
    terms = rms((slopes * jets)[:, 1:].transpose(2, 3)).amax((1, 2))
    return torch.where(sizes.new_tensor(wall.high_order) > 0, sizes.maximum(terms), sizes)


def smoothest_jets(basis: Basis, box: Box, duration: float) -> list[float]:
    """Each channel's size for a unit field that varies over half the box and the whole duration."""
    rates = [2 / length for length in box.lengths] + [1 / duration]
    return [sum(abs(w) * math.prod(rates[axis] for axis in index) for w, index in c) for c in basis.channels]


def measured_scales(
    problem: Problem,
    network: nn.Module,
    source: RowSource,
    duration: float,
    guess: Defaults,
    random: Random,
    envelope: Callable[[nn.Module, Tensor], Tensor] | None = None,
    smallest: float = SMALLEST_SCALE,
) -> Defaults:
    """The `guess`, with the scales that a network has on the rows of `source`, for a piece of time of that duration.

    A field's offset is its median, and its scale its largest departure from that, or the `smallest` share of the guess.
    An equation's scale is its largest term on the structure, but no less than for the smoothest field of that scale; a
    condition's is the latter.
    """
    region = source.region
    uniform, structure = region.uniform(INTERIOR, _POINTS, random), source.structure(INTERIOR, _POINTS, random)
    jets = evaluate_jets(network, torch.cat([uniform, structure]), problem.equations.basis)
    offset = median(jets[0, :_POINTS], 0)
    scale = torch.maximum((jets[0] - offset).abs().amax(0), smallest * offset.new_tensor(guess.scale))
    unknowns = slice(len(problem.fields), None)
    offset[unknowns], scale[unknowns] = (offset.new_tensor(values[unknowns]) for values in (guess.offset, guess.scale))

    def slopes_and_least(operator: Operator, points: Tensor, jets: Tensor) -> tuple[Tensor, Tensor]:
        slopes = operator.at(points).linearised(jets)[1].nan_to_num(0, 0, 0)
        if envelope is not None and operator is problem.equations:
            slopes *= envelope(network, points)[:, None]
        smoothest = scale.new_tensor(smoothest_jets(operator.basis, problem.box, duration))[:, None, None] * scale
        return slopes, median((slopes.abs() * smoothest).amax((1, 3)), 1)  # a mean would follow a pole, as 1/r

    slopes, least = slopes_and_least(problem.equations, structure, jets[:, _POINTS:])
    terms = rms((slopes * jets[:, _POINTS:])[:, 1:].transpose(2, 3)).amax((1, 2))
    sizes = {INTERIOR: positive(torch.maximum(terms, least))}
    sizes |= {data_term(name): (scale[problem.scope.fields.index(name)].item(),) for name in problem.data}
    conditions = {INITIAL: problem.initial, **{wall.name: wall.conditions for wall in problem.walls}}
    for name, operator in ((name, operator) for name, operator in conditions.items() if len(operator)):
        points = region.placed(name, uniform[: _POINTS // 4], random)
        sizes[name] = positive(slopes_and_least(operator, points, evaluate_jets(network, points, operator.basis))[1])
    for wall in (wall for wall in problem.walls if any(wall.high_order)):
        feet, inner = region.placed(wall.name, structure), evaluate_jets(network, structure, wall.conditions.basis)
        sizes[wall.name] = positive(raised(wall, feet.new_tensor(sizes[wall.name]), feet, inner))
    for interface in problem.interfaces:
        flux, sides = interface.conditions, interface.surface.sides(region.placed(interface.name, uniform))
        above, below = (slopes_and_least(flux, side, evaluate_jets(network, side, flux.basis))[1] for side in sides)
        sizes[interface.name] = positive(lesser_side(above, below))
    return replace(guess, offset=tuple(offset.tolist()), scale=tuple(scale.tolist()), residual_scales=sizes)
