"""A partition of unity (Melenk and Babuška, 1996), from cutting space in two, and the parts again.

A patch's window is Π S((x_axis - place) / reach) over its sides. The windows add up to one, as S(s) + S(-s) = 1.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cache, cached_property, reduce
from typing import NamedTuple

import torch
from numpy.polynomial import Polynomial
from torch import Tensor

from lightning_pmsm.geometry.box import Box, negligible
from lightning_pmsm.geometry.constants import constant
from lightning_pmsm.symbolic.algebra import Index

HIGHEST_ORDER = 4
"""The windows have bounded derivatives up to this order."""
_STEP = Polynomial([0.5, 35 / 32, 0, -35 / 32, 0, 21 / 32, 0, -5 / 32])
"""This is S on [-1, 1], where S' = 35/32 (1 - s²)³. It is zero before, and one after."""
_OVERLAP = 0.15
"""A step reaches to each side by this share of the standard deviation of the points that it divides."""
_NO_SIDE = (math.nan, math.nan)


class Side(NamedTuple):
    """One side of a cut across an axis. The step rises from place - reach to place + reach, and reach has a sign.

    On a periodic axis it falls again half a period further on.
    """

    axis: int
    place: float
    reach: float


Patch = tuple[Side, ...]


def _levels(x: Tensor, place: Tensor | float, reach: Tensor | float, period: float | None) -> tuple[Tensor, Tensor]:
    """Return the argument of the step at these coordinates, and its slope."""
    if period is None:
        return (x - place) / reach, torch.ones_like(x) / reach
    turns = (x - place) / period + 0.25
    turns = turns - turns.floor() - 0.5
    return (0.25 - turns.abs()) * period / reach, -turns.sign() / reach


def _step(level: Tensor, order: int) -> Tensor:
    """Evaluate a derivative of the step."""
    inside, total = level.clamp(-1, 1), torch.zeros_like(level)
    for coefficient in _coefficients(order):
        total = total * inside + coefficient
    return total if order < HIGHEST_ORDER else total * (level.abs() < 1)


@cache
def _coefficients(order: int) -> list[float]:
    return list(_STEP.deriv(order).coef[::-1].tolist())


class Windows(NamedTuple):
    """The pairs of a patch and a point at which its window is not zero, in the order of the patches."""

    counts: list[int]
    points: Tensor
    factors: list[list[Tensor]]
    """For each axis, the window's factor along it and that factor's derivatives."""

    def derivative(self, index: Index) -> Tensor:
        """Return a derivative of the window, for each pair."""
        return reduce(torch.mul, (by_order[index.count(axis)] for axis, by_order in enumerate(self.factors)))


@dataclass(frozen=True)
class Partition:
    """Patches that cover a box."""

    box: Box
    patches: tuple[Patch, ...] = ((),)

    def _period(self, axis: int) -> float | None:
        return self.box.lengths[axis] if self.box.periodic[axis] else None

    def _level(self, side: Side, points: Tensor) -> Tensor:
        return _levels(points[:, side.axis], side.place, side.reach, self._period(side.axis))[0]

    def window(self, number: int, points: Tensor) -> Tensor:
        """Evaluate one window (n,) without a branch on the data."""
        steps = (_step(self._level(side, points), 0) for side in self.patches[number])
        return reduce(torch.mul, steps, torch.ones_like(points[:, 0]))

    @cached_property
    def _by_axis(self) -> list[list[tuple[tuple[float, float], ...]]]:
        """List for each axis the patches' first places and reaches on it, then their second. Lacking ones are NaN."""
        sides = [
            [[s[1:] for s in patch if s.axis == axis] for patch in self.patches] for axis in range(self.box.dimension)
        ]
        return [list(itertools.zip_longest(*along, fillvalue=_NO_SIDE)) for along in sides]

    def windows_at(self, points: Tensor, order: int) -> Windows:
        """Find the windows that act on each point, with their derivatives up to an order."""
        layers = [(axis, constant(layer, points).T) for axis, along in enumerate(self._by_axis) for layer in along]
        acts = points.new_ones(len(self.patches), len(points), dtype=torch.bool)
        for axis, (places, reaches) in layers:
            acts &= ~(_levels(points[:, axis], places[:, None], reaches[:, None], self._period(axis))[0] <= -1)
        patches, held = acts.nonzero().unbind(1)
        one = points.new_ones(len(held))
        factors = [[one] + [0 * one] * order for _ in range(self.box.dimension)]
        for axis, (places, reaches) in layers:
            level, slope = _levels(points[held, axis], places[patches], reaches[patches], self._period(axis))
            level, slope, old = level.nan_to_num(1), slope.nan_to_num(0), factors[axis]
            new = [_step(level, m) * slope**m for m in range(order + 1)]
            factors[axis] = [
                reduce(torch.add, (math.comb(m, j) * old[j] * new[m - j] for j in range(m + 1)))
                for m in range(order + 1)
            ]
        return Windows(acts.sum(1).tolist(), held, factors)

    def owned(self, number: int, x: Tensor) -> Tensor:
        """Return those of the positions that lie on the patch's own side of all its cuts."""
        for side in self.patches[number]:
            x = x[self._level(side, x) > 0]
        return x

    def halved(self, number: int, x: Tensor) -> "Partition":
        """Cut a patch through the median of its positions `x`, across the axis along which they spread most.

        One half takes its place, and the other comes last.
        """
        unit = self.box.to_unit(x)
        angles = 2 * math.pi * unit
        centre = torch.atan2(angles.sin().sum(0), angles.cos().sum(0)) / (2 * math.pi)
        unit = torch.where(constant(self.box.periodic, x, torch.bool), centre + (unit - centre + 0.5) % 1 - 0.5, unit)
        spread, axis = unit.std(0).clamp_min(negligible(x)).max(0)
        place = self.box.from_unit(unit)[:, axis].median().item()
        reach = _OVERLAP * spread.item() * self.box.lengths[axis]
        below, above = ((*self.patches[number], Side(int(axis), place, sign * reach)) for sign in (-1, 1))
        return Partition(self.box, (*self.patches[:number], below, *self.patches[number + 1 :], above))
