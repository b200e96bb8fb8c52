"""Comparing functions with a grid's solution, on points that are as dense as its nodes and its steps."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_pmsm.estimation.measurement import Slab, root_mean_square, slab_spans
from lightning_pmsm.geometry.axes import Span, duration_of
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.grid_function import GridFunction, knots_within
from lightning_pmsm.symbolic.basis import FieldFunction

_POINTS, _FEWEST_POINTS = 20_000, 4000
"""The whole time has so many points. A short piece gets its share, but no fewer than the second number."""


class Comparison(NamedTuple):
    """The grid's solution over some time, and the distance of another function from it."""

    slabs: list[Slab]
    """Their errors are that distance."""
    worst: list[float]
    """The point at which the distance is largest."""

    @property
    def distance(self) -> list[float]:
        """Each field's root mean square distance over the whole of that time."""
        return root_mean_square(self.slabs)


def compared(
    box: Box, grid: GridFunction, span: Span | None, others: Sequence[FieldFunction], floating: Sequence[int] = ()
) -> list[Comparison]:
    """Compare functions with a grid's solution in a span of time. The means of the `floating` fields do not count."""
    random, share = Random("grids"), duration_of(span) / duration_of(box.span) if span else 1.0
    spans = slab_spans(span, box.span)
    count = max(round(_POINTS * share), _FEWEST_POINTS) // len(spans)
    samples = [weighted_points(box, grid, part, count, random) for part in spans]
    points, weights = torch.cat([z for z, _ in samples]), torch.stack([w for _, w in samples])[:, :, None]
    values = grid(points).unflatten(0, (len(spans), count))
    means = (weights * values).sum(1, keepdim=True)
    variances, found = (weights * (values - means).square()).sum(1), []
    for other in others:
        apart = other(points).view_as(values) - values
        apart[:, :, list(floating)] -= (weights * apart).sum(1, keepdim=True)[:, :, list(floating)]
        squares = apart.square().nan_to_num(math.inf)
        columns = (means[:, 0].tolist(), variances.tolist(), (weights * squares).sum(1).sqrt().tolist())
        worst = (squares / variances.amax(0).clamp_min(1e-300)).amax(2).argmax()
        found.append(Comparison([Slab(*row) for row in zip(spans, *columns, strict=True)], points[worst].tolist()))
    return found


def weighted_points(box: Box, grid: GridFunction, span: Span | None, n: int, random: Random) -> tuple[Tensor, Tensor]:
    """Draw points, with weights that add up to one and give means over the focus and the span."""
    columns, weights = [], torch.ones(n, dtype=torch.float64)
    in_space = [knots_within(knots, axis.shown) for knots, axis in zip(grid.knots(box), box.axes, strict=False)]
    for knots in [*in_space, *([knots_within(grid.times, span)] if span else [])]:
        widths = knots.diff()
        chances = widths / widths.sum() + 1 / len(widths)
        chosen = random.weighted(chances, n)
        columns.append(knots[chosen] + widths[chosen] * random.uniform(n))
        weights *= (widths / chances)[chosen]
    return torch.stack(columns, 1), weights / weights.sum()
