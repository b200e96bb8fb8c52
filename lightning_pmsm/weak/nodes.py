"""Gauss's rule on the cells of a box, and on the surfaces that cut them, by the recursion of Saye (2015).

A cut cell is integrated along the axis in which its surface is steepest, between the zeros of the levels. The result
is smooth across the other axes, except where a surface leaves through the two ends of that axis. So the levels on those
ends are the levels of the next integral.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_pmsm.geometry.box import Face
from lightning_pmsm.geometry.roots import by_secants, crossings, in_order
from lightning_pmsm.geometry.surfaces import Surface
from lightning_pmsm.sampling.features import Feature
from lightning_pmsm.weak.splines import Splines

_MARKS, _HALVINGS, _SLIVER = 4, 3, 1e-9
"""A level's sign is looked at in so many places along each axis of a cell. A smaller share of a cell is left out."""
_STRAIGHT, _MOST_SPLITS = 0.95, 5
"""A cell in which a normal turns further than this cosine is halved: so many times at most, less one for each axis."""
_MOST_HALVINGS, _MOST_CELLS, _MOST_CORES = 12, 4000, 200

Level = Callable[[Tensor, Tensor], Tensor]
"""It gives its values at points, which lie in the cells with these ends (n, 2, axes)."""


class Nodes(NamedTuple):
    """Points with their weights, and the ends (n, 2, axes) of the cell that each lies in."""

    points: Tensor
    weights: Tensor
    cells: Tensor

    def where(self, kept: Tensor) -> "Nodes":
        return Nodes(*(part[kept] for part in self))


def joined(parts: Sequence[Nodes]) -> Nodes:
    """Make one rule of several."""
    return Nodes(*map(torch.cat, zip(*parts, strict=True)))


def grouping(cells: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Return an order of nodes by their cells, with each cell's filled up to a multiple of `size`, and which count."""
    cells, order = cells.sort(stable=True)
    counts = cells.unique_consecutive(return_counts=True)[1]
    filled = -(-counts // size) * size
    cell = torch.arange(len(counts)).repeat_interleave(filled)
    rank = torch.arange(len(cell)) - (filled.cumsum(0) - filled)[cell]
    return order[(counts.cumsum(0) - counts)[cell] + rank % counts[cell]], rank < counts[cell]


def _moved(points: Tensor, axis: int, x: Tensor) -> Tensor:
    points = points.clone()
    points[:, axis] = x
    return points


def _of_surface(surface: Surface, points: Tensor, cells: Tensor) -> Tensor:
    return surface.at(points)[0]


def _on_ends(levels: Sequence[Level], axis: int) -> list[Level]:
    def on_end(level: Level, side: int, points: Tensor, cells: Tensor) -> Tensor:
        return level(_moved(points, axis, cells[:, side, axis]), cells)

    return [partial(on_end, level, side) for level in levels for side in (0, 1)]


def _zeros(level: Level, base: Nodes, axis: int) -> tuple[Tensor, Tensor]:
    """Return the lines through the nodes of `base` on which a level changes its sign, and the places."""
    lower, upper = base.cells[:, :, axis].T
    marks = torch.lerp(lower[:, None], upper[:, None], torch.linspace(0, 1, _MARKS, dtype=lower.dtype))

    def along(rows: Tensor, x: Tensor) -> Tensor:
        return level(_moved(base.points[rows], axis, x), base.cells[rows])

    rows, brackets = crossings(along, marks, _HALVINGS, in_dips=False)
    return rows, by_secants(partial(along, rows), brackets) if len(rows) else brackets[:, 0]


def _integral(cells: Tensor, axes: Sequence[int], levels: Sequence[Level], count: int) -> Nodes:
    """Integrate along the first axis innermost, on so many nodes. Any other coordinate is a cell's lower end."""
    if not axes:
        return Nodes(cells[:, 0], cells.new_ones(len(cells)), cells)
    base, axis = _integral(cells, axes[1:], _on_ends(levels, axes[0]), count), axes[0]
    ends = [(torch.arange(len(base.points)), x) for x in base.cells[:, :, axis].T]
    rows, x = in_order(*map(torch.cat, zip(*ends, *(_zeros(level, base, axis) for level in levels), strict=True)))
    panels = (rows.diff() == 0) & (x.diff() > _SLIVER * base.cells[rows[1:], :, axis].diff()[:, 0])
    starts, widths = x[:-1][panels, None], x.diff()[panels, None]
    places, weights = map(x.new_tensor, np.polynomial.legendre.leggauss(count))
    nodes = base.where(rows[1:][panels].repeat_interleave(len(places)))
    points = _moved(nodes.points, axis, (starts + widths * (places + 1) / 2).flatten())
    return Nodes(points, nodes.weights * (widths * weights / 2).flatten(), nodes.cells)


def _halved_near(cells: Tensor, feature: Feature, axis: int, dimension: int) -> Tensor:
    """Halve the cells that are longer along an axis than a feature's width plus their distance from it."""
    widths = feature.widths.median(0).values[:dimension]
    if not 0 < widths[axis] < cells[:, :, axis].diff().max() or len(cells) > _MOST_CELLS:
        return cells
    cores, ends = feature.cores[:_MOST_CORES, None, :dimension], cells[:, :, :dimension]
    gaps = (ends[:, 0] - cores).maximum(cores - ends[:, 1]).clamp_min(0) / widths
    distances = gaps.nan_to_num(0, posinf=math.inf).amax(2).amin(0)
    is_long = cells[:, :, axis].diff()[:, 0] > widths[axis] * (1 + distances)
    first, second = cells[is_long], cells[is_long]
    first[:, 1, axis] = second[:, 0, axis] = first[:, :, axis].mean(1)
    return torch.cat([cells[~is_long], first, second])


class CellRule:
    """The rules on the cells of some splines at a `setting` of any ranges. They follow surfaces and features."""

    def __init__(
        self, splines: Splines, setting: Sequence[float], surfaces: Sequence[Surface], features: Sequence[Feature]
    ) -> None:
        along = [itertools.pairwise(line.breaks) for line in splines.lines] + [[(value, value)] for value in setting]
        self._cells = torch.tensor(list(itertools.product(*along)), dtype=torch.float64).mT
        self._axes, self._surfaces = list(range(len(splines.lines))), surfaces
        self._count = max(line.degree for line in splines.lines) + 1
        for _ in range(_MOST_SPLITS - len(self._axes)):
            self._cells = self._split_where_curved(self._cells)

        for feature, _, axis in itertools.product(features, range(_MOST_HALVINGS), self._axes):
            self._cells = _halved_near(self._cells, feature, axis, len(self._axes))

    def _split_where_curved(self, cells: Tensor) -> Tensor:
        """Halve the cells near which a surface turns too far to be steep along one axis throughout."""
        shares = cells.new_tensor(list(itertools.product((0, 1), repeat=len(self._axes))))
        shares = torch.nn.functional.pad(shares, (0, cells.shape[2] - len(self._axes)))
        corners, middles, widths = (
            torch.lerp(cells[:, :1], cells[:, 1:], shares),
            cells.mean(1, True),
            cells.diff(dim=1),
        )
        is_curved = torch.zeros(len(cells), dtype=torch.bool)
        for surface in self._surfaces:
            level, slopes = surface.at(middles[:, 0])
            central, outer = slopes[:, None] * widths, surface.at(corners.flatten(0, 1))[1].view_as(corners) * widths
            is_near = level.abs() < outer.abs().sum(2).amax(1) / 2
            is_curved |= is_near & (torch.cosine_similarity(central, outer, 2, 1e-300).amin(1) < _STRAIGHT)
        halves = torch.stack([corners.minimum(middles), corners.maximum(middles)], 2)
        return torch.cat([cells[~is_curved], halves[is_curved].flatten(0, 1)])

    def inside(self) -> Nodes:
        """Return the nodes in the whole box."""
        return self._over(self._cells, self._axes)

    def on_face(self, face: Face) -> Nodes:
        """Return the nodes on a face of the box."""
        (axis, side), ends = face, self._cells[:, face[1], face[0]]
        cells = self._cells[ends == (ends.max() if side else ends.min())]
        cells[:, 1 - side, axis] = cells[:, side, axis]
        return self._over(cells, [other for other in self._axes if other != axis])

    def on_surface(self, surface: Surface) -> Nodes:
        """Return the nodes on the zeros of a level g, where dS = |∇g| / |∂g/∂a| dA over the other axes."""
        level, parts = partial(_of_surface, surface), [_integral(self._cells[:0], [], [], 0)]
        for cells, (axis, *others) in self._by_steepness(self._cells, self._axes, [surface], inset=0.0):
            base = _integral(cells, others, _on_ends([level], axis), self._count)
            rows, x = _zeros(level, base, axis)
            slopes = surface.at(points := _moved(base.points[rows], axis, x))[1]
            parts.append(
                Nodes(points, base.weights[rows] * slopes.norm(dim=1) / slopes[:, axis].abs(), base.cells[rows])
            )
        return joined(parts)

    def _over(self, cells: Tensor, axes: list[int]) -> Nodes:
        levels = [partial(_of_surface, surface) for surface in self._surfaces]
        is_cut = self._crossed(cells, axes, self._surfaces, _SLIVER).any(0)
        groups = self._by_steepness(cells[is_cut], axes, self._surfaces, _SLIVER)
        plain = _integral(cells[~is_cut], axes, [], self._count)
        return joined([plain, *(_integral(*group, levels, self._count) for group in groups)])

    def _crossed(self, cells: Tensor, axes: list[int], surfaces: Sequence[Surface], inset: float) -> Tensor:
        """Tell which surfaces cross which cells (surfaces, n)."""
        shares = cells.new_zeros(_MARKS ** len(axes), cells.shape[2])
        marks = torch.linspace(inset, 1 - inset, _MARKS, dtype=cells.dtype)
        shares[:, axes] = marks.new_tensor(list(itertools.product(marks.tolist(), repeat=len(axes))))
        points = torch.lerp(cells[:, :1], cells[:, 1:], shares).flatten(0, 1)
        crossed = torch.zeros(len(surfaces), len(cells), dtype=torch.bool)
        for row, surface in zip(crossed, surfaces, strict=True):
            positive = (surface.at(points)[0] > 0).view(len(cells), len(shares))
            row[:] = positive.any(1) & ~positive.all(1)
        return crossed

    def _by_steepness(
        self, cells: Tensor, axes: list[int], surfaces: Sequence[Surface], inset: float
    ) -> Iterator[tuple[Tensor, list[int]]]:
        """Group the cut cells by the order of the axes in which their surfaces are steepest."""
        steepness, crossed = cells.new_zeros(len(cells), len(axes)), self._crossed(cells, axes, surfaces, inset)
        for surface, row in zip(surfaces, crossed, strict=True):
            changes = (surface.at(cells.mean(1))[1] * cells.diff(dim=1)[:, 0])[:, axes].abs()
            steepness += (changes / changes.norm(dim=1, keepdim=True)).nan_to_num(0) * row[:, None]
        cells, orders = cells[crossed.any(0)], steepness[crossed.any(0)].argsort(dim=1, descending=True, stable=True)
        for order in set(map(tuple, orders.tolist())):
            yield cells[(orders == torch.tensor(order)).all(1)], [axes[k] for k in order]
