"""Quadrature on a domain in space and time, and on the surfaces in it, in any dimension.

The nodes are scrambled Sobol points, so that two seeds give two independent rules. All weights are divided by the
volume of the box, so those of a surface have the unit of one over a length.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_pmsm.geometry.axes import duration_of
from lightning_pmsm.geometry.box import Box, Face
from lightning_pmsm.geometry.cuts import Cut
from lightning_pmsm.geometry.random import sobol
from lightning_pmsm.geometry.roots import crossings
from lightning_pmsm.geometry.surfaces import Surface
from lightning_pmsm.sampling.features import Feature, density_along

_FEW_AXES = 4
"""Up to so many axes, the nodes crowd toward the ends as polynomials vary there. In more, the weights would scatter."""
_ON_SURFACES, _FEWEST = 8, 16
"""A surface gets this many times fewer nodes than the domain."""
GROUPS = 8
"""Each of so many runs of consecutive Sobol points is a rule by itself."""
_SCAN, _HALVINGS = 48, 42


class Nodes(NamedTuple):
    """Points (n, axes) with their weights, and on a surface the unit normals (n, axes) out of the domain."""

    points: Tensor
    weights: Tensor
    """The first of these columns (n, GROUPS) is the rule's. Each other one takes half of the groups of nodes with the
    opposite sign, and so gives a sum as large as the rule's error."""
    normals: Tensor

    def where(self, kept: Tensor) -> "Nodes":
        """Keep some of them."""
        return Nodes(*(part[kept] for part in self))


def _joined(parts: Sequence[Nodes]) -> Nodes:
    return Nodes(*map(torch.cat, zip(*parts, strict=True)))


def _on_lines(level: Callable[[Tensor], Tensor], lines: Tensor, axis: int, rows: Tensor, x: Tensor) -> Tensor:
    points = lines[rows]
    points[:, axis] = x
    return level(points)


def _mapped(x: Tensor, knots: Tensor, images: Tensor) -> tuple[Tensor, Tensor]:
    """Return the values and the slopes at x of a smooth and rising map that takes knots to their images."""
    from scipy.interpolate import PchipInterpolator

    distinct, first = np.unique(knots.numpy(), return_index=True)
    curve = PchipInterpolator(distinct, images[first].numpy())
    return torch.from_numpy(curve(x.numpy())), torch.from_numpy(curve(x.numpy(), 1))


@dataclass(frozen=True)
class Rule:
    """The rule with `count` nodes in the box, which is a power of two. Half of them crowd at any `features`."""

    box: Box
    count: int
    seed: int
    features: Sequence[Feature] = ()

    def _in_box(self, count: int, held: int | None = None) -> Nodes:
        """Fill the box, or with an axis that is `held`, a cross-section on which that coordinate is yet to be set.

        A uniform p is mapped to x = sin²(πp/2), with the weight dx/dp, which crowds the nodes as Chebyshev's do.
        """
        whole = self.box.space_time(self.box.span)
        free = [axis for axis in range(whole.dimension) if axis != held]
        count = 2 ** int(math.log2(max(count, _FEWEST))) if free else 1
        unit = torch.zeros(count, whole.dimension, dtype=torch.float64)
        weights = unit.new_full((count,), 1 / count)
        if free:
            unit[:, free] = sobol(count, len(free), self.seed)
        for axis in free:
            at_ends = len(free) <= _FEW_AXES and not whole.periodic[axis]
            if density := density_along(self.features, axis):
                knots = (density[0] - whole.lower[axis]) / whole.lengths[axis]
                before = knots.sqrt().asin() * 2 / math.pi if at_ends else knots
                mass = torch.nn.functional.pad(torch.cumulative_trapezoid(density[1], knots), (1, 0))
                unit[:, axis], slopes = _mapped(unit[:, axis], (before + mass / mass[-1]) / 2, before)
                weights = weights * slopes
            if at_ends:
                weights = weights * math.pi / 2 * (math.pi * unit[:, axis]).sin()
                unit[:, axis] = (math.pi / 2 * unit[:, axis]).sin().square()
        signs = reduce(torch.kron, [unit.new_tensor([[1, 1], [1, -1]])] * int(math.log2(GROUPS)))
        signs = signs.repeat_interleave(count // GROUPS, 0) if free else torch.eye(1, GROUPS).double()
        return Nodes(whole.spread(unit), weights[:, None] * signs, torch.zeros_like(unit))

    def inside(self) -> Nodes:
        """Return the nodes in the domain."""
        nodes = self._in_box(self.count)
        return nodes.where(~self.box.removed(nodes.points))

    def _section(self, count: int, axis: int, place: float, outward: int, length: float) -> Nodes:
        points, weights, normals = self._in_box(count, axis)
        points[:, axis], normals[:, axis] = place, outward
        return Nodes(points, weights / length, normals)

    def on_faces(self, faces: Sequence[Face]) -> Nodes:
        """Return the nodes on some faces, also where a region covers them."""
        box, count = self.box, self.count // max(_ON_SURFACES, 2 * self.box.space_dimension)
        ends = (box.lower, box.upper)
        return _joined([self._section(count, a, ends[s][a], 2 * s - 1, box.lengths[a]) for a, s in faces])

    def at_times(self, times: Sequence[float]) -> Nodes:
        """Return the nodes in the domain at these times, as the start of what follows."""
        box, count = self.box, self.count // max(_ON_SURFACES, len(times))
        nodes = _joined([self._section(count, box.dimension, t, -1, duration_of(box.span)) for t in times])
        return nodes.where(~box.removed(nodes.points))

    def on_cut(self, cut: Cut) -> Nodes:
        """Return the nodes on the wall of a region, also where another region covers it."""
        return self._on_zeros(lambda points: cut.depth(points).distance, cut.normals)

    def on_surface(self, surface: Surface) -> Nodes:
        """Return the nodes on a surface within the domain. Their normals point to where its level is positive."""
        nodes = self._on_zeros(
            lambda z: surface.at(z)[0], lambda z: (slopes := surface.at(z)[1]) / slopes.norm(dim=1)[:, None]
        )
        return nodes.where(self.box.holds(nodes.points))

    def _on_zeros(self, level: Callable[[Tensor], Tensor], normals: Callable[[Tensor], Tensor]) -> Nodes:
        """Find where lines along each axis cross the zeros of a level.

        The squares of a normal's components add up to one, so dS = Σ |n_a| dA_a over the cross-sections A_a.
        """
        box, parts = self.box, []
        for axis in range(box.space_dimension):
            lines, weights, _ = self._in_box(self.count // _ON_SURFACES // box.space_dimension, axis)
            marks = torch.linspace(box.lower[axis], box.upper[axis], _SCAN + 1, dtype=torch.float64)
            along = partial(_on_lines, level, lines, axis)
            line, ends = crossings(along, marks.expand(len(lines), -1), _HALVINGS, in_dips=False)
            below = lines[line]
            below[:, axis] = torch.where(along(line, ends[:, 0]) > 0, ends[:, 1], ends[:, 0])
            outward = torch.nn.functional.pad(normals(below), (0, lines.shape[1] - box.dimension))
            parts.append(Nodes(below, weights[line] * outward[:, axis, None].abs() / box.lengths[axis], outward))
        return _joined(parts)
