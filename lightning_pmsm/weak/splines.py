"""Products of B-splines on the box (de Boor, 1978), and the knots that they have along each axis."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lightning_pmsm.symbolic.algebra import Index

DEGREE = 3


@dataclass(frozen=True)
class Line:
    """The `breaks` between the cells along an axis. Those that are `fixed` stay, and allow a kink."""

    breaks: tuple[float, ...]
    fixed: tuple[float, ...]
    """They include the two ends."""
    periodic: bool = False
    degree: int = DEGREE
    smoothness: tuple[int, ...] = ()
    """The highest derivative that is continuous at each fixed break but the last, if that is not the value."""

    @cached_property
    def knots(self) -> NDArray[np.float64]:
        p, first = self.degree, int(not self.periodic)
        smoothness = np.array(self.smoothness or (p - 1, *[0] * (len(self.fixed) - 2)))
        inner = np.sort([*self.breaks, *np.repeat(self.fixed[first:-1], (p - 1 - smoothness[first:]).clip(0))])
        if not self.periodic:
            return np.pad(inner, p, "edge")
        turns = np.arange(-p, p + 1)[:, None] * (inner[-1] - inner[0]) + inner[:-1]
        return turns.ravel()[p * (len(inner) - 2) :][: len(inner) + 2 * p]

    def __len__(self) -> int:
        """Count the splines."""
        return len(self.knots) - self.degree - 1 - self.degree * self.periodic

    def cells(self, x: Tensor) -> Tensor:
        """Return the number of the cell that holds each place."""
        return torch.bucketize(x.contiguous(), x.new_tensor(self.breaks[1:-1]), right=True)

    def at(self, x: Tensor, orders: Sequence[int]) -> tuple[Tensor, dict[int, Tensor]]:
        """Return the numbers (n, degree + 1) of the splines that are not zero at x, and these derivatives of them."""
        from scipy.interpolate import BSpline

        (x, back), m = x.unique(return_inverse=True), self.degree + 1
        first = np.searchsorted(self.knots, np.array(self.breaks)[self.cells(x).numpy()], "right") - m
        numbers = torch.from_numpy(first)[:, None] + torch.arange(m)
        # Every m-th spline shares a column, since no two of those overlap.
        columns = BSpline(self.knots, np.eye(m)[np.arange(len(self.knots)) % m], self.degree)
        values = {k: torch.from_numpy(columns(x.numpy(), k)).gather(1, numbers % m)[back] for k in orders}
        return numbers[back] % len(self), values

    def roughness(self) -> Tensor:
        """Return the jump (breaks, splines) of the highest derivative at each inner break, in rows of length one."""
        middles = torch.tensor(self.breaks, dtype=torch.float64).unfold(0, 2, 1).mean(1)
        numbers, values = self.at(middles, [self.degree])
        jumps = middles.new_zeros(len(middles), len(self)).scatter_add(1, numbers, values[self.degree]).diff(dim=0)
        return jumps / jumps.norm(dim=1, keepdim=True)

    def redivided(self, pieces: NDArray[np.float64]) -> "Line":
        """Place new breaks so that each cell becomes about so many `pieces`."""
        counted, breaks = np.append(0, pieces.cumsum()), [self.fixed[0]]
        for start, end in itertools.pairwise(self.fixed):
            first, last = np.interp([start, end], self.breaks, counted)
            count = max(round(last - first), 1)
            breaks += [*np.interp(np.linspace(first, last, count + 1)[1:-1], counted, self.breaks).tolist(), end]
        return replace(self, breaks=tuple(breaks))


@dataclass(frozen=True)
class Splines:
    """The products of the splines on a line for each axis of space."""

    lines: tuple[Line, ...]

    def __len__(self) -> int:
        return math.prod(map(len, self.lines))

    def cells(self, points: Tensor) -> Tensor:
        """Give the points in each cell a number of their own."""
        numbers = torch.zeros(len(points), dtype=torch.long)
        for line, x in zip(self.lines, points.T, strict=False):
            numbers = numbers * len(line.breaks) + line.cells(x)
        return numbers

    def at(self, points: Tensor, indices: Sequence[Index]) -> tuple[Tensor, Tensor]:
        """Return the numbers (n, m) of those that are not zero at the points, and their derivatives (n, C, m)."""
        numbers, jets = torch.zeros(len(points), 1, dtype=torch.long), points.new_ones(len(points), len(indices), 1)
        for axis, line in enumerate(self.lines):
            orders = [index.count(axis) for index in indices]
            along, values = line.at(points[:, axis], sorted(set(orders)))
            numbers = (numbers[:, :, None] * len(line) + along[:, None]).flatten(1)
            jets = (jets[..., None] * torch.stack([values[order] for order in orders], 1)[:, :, None]).flatten(2)
        return numbers, jets
