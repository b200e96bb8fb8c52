"""What a grid's solution tells a network's training: the scales, where to cut the time, and where the samples go."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import torch
from torch import Tensor

from lightning_pmsm.geometry.axes import Span, at_time, duration_of
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.grid.comparison import weighted_points
from lightning_pmsm.networks.grid_function import GridAxis, GridFunction
from lightning_pmsm.tables.arrays import Array

_POINTS = 4000
_KNOTS = {1: 1000, 2: 64}
"""The solution is looked at on about so many places along each axis, by the number of axes."""
_BURST, _BURST_TIME = 0.6, 1 / 16
"""A piece is too long if that share of its change falls in this share of its time."""
_SHORTER = 0.8
_INSTANT = 1e-8
"""What changes within this share of the time is a jump, which no shorter piece would follow."""
_BY_TIME = 0.01
"""The whole time counts as this much change, so that the clock never stands still."""


def extent(box: Box, grid: GridFunction, span: Span | None) -> tuple[Tensor, Tensor]:
    """Return each field's median (F,) in a span, and its largest departure from that."""
    points, weights = weighted_points(box, grid, span, _POINTS, random := Random("extent"))
    values = grid(points)
    median = values[random.weighted(weights, _POINTS)].median(0).values
    return median, (values - median).abs().amax(0)


def _places(box: Box, grid: GridFunction) -> list[Tensor]:
    """Return some of the grid's knots along each axis, which are as dense as its cells."""
    knots = grid.knots(box)
    most = _KNOTS[len(knots)]
    return [k[torch.linspace(0, len(k) - 1, min(len(k), most), dtype=k.dtype).round().long()] for k in knots]


def _on_places(grid: GridFunction, places: Sequence[Tensor], t: float | None) -> Tensor:
    x = torch.cartesian_prod(*places).reshape(-1, len(places)) if places else grid.times.new_empty(1, 0)
    return grid(at_time(x, t)).reshape(*map(len, places), -1)


@dataclass(frozen=True)
class Clock:
    """How much the solution has changed by each of some times, in units of its variation.

    A front that crosses the box changes it by about two, however sharp it is.
    """

    times: Array
    change: Array

    @staticmethod
    def of(box: Box, grid: GridFunction, sizes: Sequence[float]) -> "Clock":
        """Sum the mean absolute changes from state to state, each in the field that changes most."""
        volumes = torch.ones((), dtype=torch.float64)
        for axis in grid.axes:
            widths = torch.gradient(cast(GridAxis, axis).nodes)[0]
            volumes = volumes[..., None] * widths / widths.sum()
        steps = (grid.values.diff(dim=0).abs() * volumes[..., None]).reshape(len(grid.times) - 1, -1, len(sizes)).sum(1)
        shares = grid.times.diff() / duration_of(box.span)
        changes = (steps / steps.new_tensor(sizes)).amax(1) * (shares > _INSTANT) + _BY_TIME * shares
        return Clock(grid.times.numpy(), np.cumsum([0.0, *changes.tolist()]))

    def between(self, start: float, end: float) -> float:
        """Return the change from one time to another."""
        return float(np.diff(np.interp([start, end], self.times, self.change))[0])

    def end_of_piece(self, start: float, stop: float, change: float, negligible: float) -> float:
        """Return the end of a piece with about so much change and no burst, of which a whole number reach the stop."""
        whole, first = self.between(start, stop), np.interp(start, self.times, self.change)
        count = max(math.ceil(whole / change - 0.2), 1)
        end = stop if count == 1 else float(np.interp(first + whole / count, self.change, self.times))
        while True:
            readings = np.interp(np.linspace(start, end, 2 * round(1 / _BURST_TIME) + 1), self.times, self.change)
            if (readings[2:] - readings[:-2]).max() <= max(_BURST * (readings[-1] - readings[0]), negligible):
                return end
            end = start + _SHORTER * (end - start)


def samples_at(box: Box, grid: GridFunction, sizes: Sequence[float], t: float | None, shares: Tensor) -> Tensor:
    """Map `shares` (n, d) of the unit cube to positions that are as dense as the solution is steep.

    This is the rearrangement of Knothe and Rosenblatt, so the same shares move with the solution from time to time.
    """
    places = _places(box, grid)
    values = _on_places(grid, places, t) / shares.new_tensor(sizes)
    widths = [along.diff() / (along[-1] - along[0]) for along in places]
    volumes = torch.outer(*widths) if len(widths) > 1 else widths[0]
    masses = 1e-6 * volumes
    for axis, width in enumerate(widths):
        slopes = values.diff(dim=axis).abs().sum(-1).movedim(axis, -1) / width
        masses = masses + volumes * (slopes[:-1] if len(widths) > 1 else slopes).movedim(-1, axis)
    columns, chosen = [], masses[None]
    for along, share in zip(places, shares.T, strict=True):
        marginal = chosen.reshape(*chosen.shape[:2], -1).sum(2)
        bounds = torch.nn.functional.pad(marginal.cumsum(1), (1, 0)).expand(len(share), -1)
        marks = share[:, None] * bounds[:, -1:]
        cells = (bounds[:, 1:-1] <= marks).sum(1, keepdim=True)
        low, high = bounds.gather(1, cells), bounds.gather(1, cells + 1)
        columns.append(torch.lerp(along[cells], along[cells + 1], (marks - low) / (high - low)))
        chosen = masses[cells[:, 0]] if len(columns) < len(places) else chosen
    return torch.cat(columns, 1)
