"""The features that are products of a function of one space axis and a power of the time, and their derivatives.

Each derivative of such a product is a multiple of another. So one table of products gives the jets of all.
"""

import itertools
import math
from functools import lru_cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_pmsm.symbolic.basis import Basis


class Column(NamedTuple):
    """One feature: amplitude τ^time_power times ξ^power, or if it has cycles, times sin π(cycles ξ + phase)."""

    axis: int = 0
    power: int = 0
    cycles: float = 0.0
    phase: float = 0.0
    time_power: int = 0
    amplitude: float = 1.0

    def axes(self, time: int) -> set[int]:
        """Return the axes on which it depends, given the index of the time."""
        axes = {self.axis} if self.power or self.cycles else set()
        return axes | {time} if self.time_power else axes

    @property
    def degree(self) -> int:
        """Its degree as a polynomial, in which a sine counts as one."""
        return self.power + (self.cycles > 0) + self.time_power


class Recipe(NamedTuple):
    """The jets of some columns, as a sum of terms that are each a weight times a shape in space and a power of τ."""

    dimension: int
    wave_axes: Tensor
    wave_numbers: Tensor
    shapes: Tensor
    """Each term's place among 1, the ξ, the ξ², the waves' sines and their cosines."""
    time_powers: Tensor
    weights: Tensor
    orders: Tensor
    """How often each term is differentiated along each axis."""
    targets: Tensor
    size: int

    def jets(self, scaled: Tensor, rates: Tensor) -> Tensor:
        """Compute the jets (C * I, n) from coordinates (axes, n) that were scaled at these rates."""
        xi, tau = scaled[: self.dimension], scaled[-1:]
        one = torch.ones_like(tau)
        shapes = [one, xi, xi * xi]
        if len(self.wave_axes):
            angles = xi[self.wave_axes] * self.wave_numbers
            shapes += [angles.sin(), angles.cos()]
        terms = torch.cat(shapes).index_select(0, self.shapes)
        terms *= torch.cat([one, tau, tau * tau]).index_select(0, self.time_powers)
        terms *= (self.weights * (rates**self.orders).prod(1))[:, None]
        return terms.new_zeros(self.size, terms.shape[1]).index_add_(0, self.targets, terms)


@lru_cache(maxsize=256)
def recipe_for(
    columns: tuple[Column, ...],
    inputs: int,
    dimension: int,
    timed: bool,
    basis: Basis,
    dtype: torch.dtype,
    device: torch.device,
) -> Recipe:
    """List the terms for jets of so many `inputs`, of which the columns are the first."""
    waves, terms = list(dict.fromkeys((c.axis, c.cycles) for c in columns if c.cycles)), []

    def in_space(column: Column, order: int) -> tuple[float, int]:
        if not column.cycles:
            power = column.power - order
            return math.perm(column.power, order), 1 + (power - 1) * dimension + column.axis if power > 0 else 0
        quarters = round(2 * column.phase) + order
        place = 1 + 2 * dimension + quarters % 2 * len(waves) + waves.index((column.axis, column.cycles))
        return (-1) ** (quarters // 2) * (math.pi * column.cycles) ** order, place

    for c, channel in enumerate(basis.channels):
        for (weight, index), (k, column) in itertools.product(channel, enumerate(columns)):
            space = [axis for axis in index if axis != dimension]
            if all(axis == column.axis for axis in space):
                (factor, shape), in_time = in_space(column, len(space)), len(index) - len(space)
                if factor := factor * weight * column.amplitude * math.perm(column.time_power, in_time):
                    counts = [index.count(axis) for axis in range(dimension + timed)]
                    terms.append((shape, column.time_power - in_time, factor, counts, c * inputs + k))

    whole, real = (
        partial(torch.tensor, dtype=torch.long, device=device),
        partial(torch.tensor, dtype=dtype, device=device),
    )
    shapes, powers, weights, orders, targets = zip(*terms, strict=True)
    with torch.inference_mode(False):
        numbers = real([[math.pi * cycles] for _, cycles in waves])
        parts = whole(shapes), whole(powers), real(weights), real(orders), whole(targets)
        return Recipe(dimension, whole([axis for axis, _ in waves]), numbers, *parts, len(basis) * inputs)
