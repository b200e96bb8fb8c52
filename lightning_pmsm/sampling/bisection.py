"""Points inside a network's jumps, however thin. Random rows miss those, and a network learns to hide errors there."""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor

from lightning_pmsm.geometry.axes import at_time, duration_of
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.sampling.region import Region

_SECTIONS, _SEARCHES = 5, 7
"""A segment is cut into so many parts, so many times over. Halving it would take more calls."""
_TAILS = 1.5
"""The heights are spread as in a logistic profile that is so many times too wide."""
_CELLS, _SPLITS, _ROUNDS = 64, 10, 12
"""A line starts with so many cells, and in each round so many are halved."""


def inside_jumps(fields: Callable[[Tensor], Tensor], first: Tensor, second: Tensor, n: int, random: Random) -> Tensor:
    """Find n points z on segments from a = `first` to b = `second`, by bisection on the scaled `fields` u.

    With Δ = u(b) - u(a), a segment is drawn ∝ ‖Δ‖, and z solves (u(z) - u(a))·Δ = h ‖Δ‖² for a random h in (0, 1).
    """
    values, far_values = fields(torch.cat([first, second])).nan_to_num(0, 0, 0).chunk(2)
    chosen = random.weighted((far_values - values).norm(dim=1), n)
    near, far, change = first[chosen], second[chosen], (far_values - values)[chosen]
    heights = values[chosen] + change * torch.sigmoid(_TAILS * random.uniform(n, 1).logit())
    step, marks = far - near, torch.arange(1, _SECTIONS).to(near)[:, None, None]
    for _ in range(_SEARCHES):
        step = step / _SECTIONS
        on_marks = fields((near + marks * step).flatten(0, 1)).unflatten(0, (len(marks), n))
        before = ((on_marks - heights) * change).sum(2, keepdim=True) <= 0
        near = near + step * sum(itertools.accumulate(before, torch.logical_and))
    return near + step / 2


def graded_points(fields: Callable[[Tensor], Tensor], region: Region, n: int, random: Random) -> tuple[Tensor, Tensor]:
    """Draw about n points that crowd into the jumps of the scaled `fields`, with weights for a uniform mean.

    They lie on random lines that bounce off the walls, each at one time. The cells of a line in which the fields change
    most are halved again and again, and each cell gets one point.
    """
    assert region.span is not None, "only a problem in time has shocks"
    box, lines = region.box, n // (_CELLS + _SPLITS * _ROUNDS)
    times = region.span[0] + duration_of(region.span) * random.stratified(lines)
    starts, directions = 2 * random.uniform(lines, 1, box.dimension), random.normal(lines, 1, box.dimension)
    directions = box.in_space(directions)
    there_and_back = 2 * directions / directions.abs().amax(2, keepdim=True)

    def points_at(shares: Tensor) -> Tensor:
        unit = ((starts + there_and_back * shares[:, :, None]) % 2 - 1).abs()
        return at_time(box.from_unit(unit.flatten(0, 1)), times.repeat_interleave(shares.shape[1]))

    def values_at(shares: Tensor) -> Tensor:
        return fields(points_at(shares)).nan_to_num(0, 0, 0).unflatten(0, shares.shape)

    nodes = torch.linspace(0, 1, _CELLS + 1, dtype=times.dtype, device=times.device).expand(lines, -1)
    values = values_at(nodes)
    for _ in range(_ROUNDS):
        cells = values.diff(dim=1).norm(dim=2).topk(_SPLITS).indices
        middles = (nodes.gather(1, cells) + nodes.gather(1, cells + 1)) / 2
        nodes, order = torch.cat([nodes, middles], 1).sort(1)
        values = torch.cat([values, values_at(middles)], 1).take_along_dim(order[:, :, None], 1)
    widths = nodes.diff(dim=1)
    points = points_at(nodes[:, :-1] + widths * random.uniform(*widths.shape))
    kept = ~box.removed(points)
    return points[kept], widths.flatten()[kept]
