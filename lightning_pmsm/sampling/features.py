"""A narrow feature of a problem's data, such as a flash, a foil or a hot spot, and points around it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from sympy import Expr
from torch import Tensor

from lightning_pmsm.geometry.axes import Span, at_time, duration_of
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.random import Random

NARROW = 1 / 32
"""A feature is narrow along an axis if its half width is below this share. Even samples find a wider one."""
_SPOT = 0.15
"""A spot is within this share of every axis."""
_AT_THE_START, _SOONEST = 0.25, 1e-3
"""A spot that starts suddenly has this share of its points at log-uniform times, from that share of its own time on."""
REACH = 6.0
"""So many half widths from its core, a Gaussian has fallen to 1e-11 of its height."""
_RUNGS, _FURTHEST = 161, 20.0
"""A density is given at so many distances sinh(s) from each core, in its widths, for even s up to that size."""


@dataclass(frozen=True, eq=False)
class Feature:
    """A bump in a source, a coefficient or a datum. Its tensors are on the CPU, and its times are forward ones."""

    term: str
    """The name of the loss term in whose formulas it stands."""
    box: Box
    cores: Tensor
    """Points (n, axes) on its crest."""
    widths: Tensor
    """Its half widths (n, axes) there: zero across the wall or start that it lies on, and infinite if it has none."""
    levels: tuple[Expr, ...] = ()
    """The arguments of the steep functions that make it, as far as they are formulas."""
    travels: bool = False
    """Whether its place in space depends on the time."""

    @cached_property
    def shares(self) -> Tensor:
        """The half widths as shares of the axes."""
        return self.widths / self.widths.new_tensor(self.box.space_time(self.box.span).lengths)

    @cached_property
    def narrow(self) -> Tensor:
        """Whether it is narrow (n, axes) at each core."""
        return (self.shares > 0) & (self.shares <= NARROW)

    @cached_property
    def is_spot(self) -> bool:
        """Whether it is a small source in three dimensions. One on a wall is taken to be as deep as it is wide."""
        shares = self.shares.median(0).values[: self.box.space_dimension]
        return len(shares) == 3 and self.term != "initial" and bool((shares < _SPOT).all())

    @cached_property
    def volume(self) -> float:
        """About the share that it fills of its term's space and time: a cell of its own size for each core in it."""
        cells = (2 * self.shares.median(0).values).clamp_max(1)
        cells = torch.where(cells > 0, cells, 1.0)
        unit = self.box.space_time(self.box.span).to_unit(self.cores)
        places = ((unit - unit.amin(0)) / cells).clamp_max((1 / cells - 1).clamp_min(0)).floor()
        return min(len(places.unique(dim=0)) * cells.prod().item(), 1.0)

    def along(self, axis: int) -> tuple[Tensor, Tensor]:
        """Return the places at which it is narrow along an axis, in order and a half width apart, and the widths."""
        places, widths = (column[self.narrow[:, axis], axis] for column in (self.cores, self.widths))
        kept: list[tuple[float, float]] = []
        for place, width in sorted(zip(places.tolist(), widths.tolist(), strict=True)):
            if not kept or place - kept[-1][0] > min(width, kept[-1][1]):
                kept.append((place, width))
        table = places.new_tensor(kept).reshape(-1, 2)
        return table[:, 0], table[:, 1]

    @cached_property
    def passages(self) -> list[tuple[float, float, float]]:
        """The start, the end and the half width of each stretch of time in which it changes the data fast."""
        found: list[tuple[float, float, float]] = []
        for t, width in zip(*(x.tolist() for x in self.along(-1)), strict=True) if self.box.span else ():
            start, end = t - REACH * width, t + REACH * width
            if found and (self.travels or start <= found[-1][1]):
                earlier = found.pop()
                start, end, width = min(earlier[0], start), max(earlier[1], end), min(earlier[2], width)
            found.append((start, end, width))
        return found

    def beside(self, points: Tensor) -> Tensor:
        """Move points on it well past its reach along its narrowest axis, toward the middle of the box."""
        shares, whole, moved = self.shares.median(0).values, self.box.space_time(self.box.span), points.clone()
        axis = int(torch.where(shares > 0, shares, math.inf).argmin())
        inward = (0.5 - whole.to_unit(points)[:, axis]).sign()
        moved[:, axis] += inward * whole.lengths[axis] * 2 * REACH * shares[axis].clamp_max(NARROW)
        return moved

    def during(self, span: Span | None) -> Tensor:
        """Return the numbers of the cores that matter in a span of time."""
        if span is None:
            return torch.arange(len(self.cores), device="cpu")
        t, reach = self.cores[:, -1], REACH * self.widths[:, -1]
        return ((t + reach >= span[0]) & (t - reach <= span[1])).nonzero()[:, 0]

    def around(self, n: int, span: Span | None, random: Random, tails: bool = True) -> Tensor:
        """Draw n points in a span in which it has cores. They may have left the wall or the shape that it lies on.

        A point is core + s · width · ξ with a standard normal ξ. With `tails`, half of the points have an s that is
        log-uniform up to the size of the box, since the solution feels a source at every distance.
        """
        box, axes, cores = self.box, self.cores.shape[1], self.during(span)
        chosen = cores[random.integers(len(cores), n).cpu()]
        if early := int(_AT_THE_START * n) if self._starts_suddenly(span) else 0:
            chosen[:early] = cores[self.cores[cores, -1].argmin()]
        points, widths, shares = (x[chosen].to(random.template) for x in (self.cores, self.widths, self.shares))
        least = torch.where(shares > 0, shares, 1.0).amin(1, keepdim=True).clamp_max(NARROW)
        spread = (4 * least) ** -(2 * random.uniform(n, 1) - 1).clamp_min(0) if tails else 1.0
        lengths = points.new_tensor(box.space_time(box.span).lengths)
        across = least * lengths * (torch.arange(axes, device=points.device) < box.space_dimension)
        steps = (torch.where(shares > 0, widths, across) * spread).minimum(lengths / 4) * random.normal(n, axes)
        anywhere = box.bare.points(n, span, random)
        points = torch.where(widths == math.inf, anywhere, points + steps)
        x = box.fold(box.space(points))
        if span is None:
            return x
        within = (span[0] <= points[:, -1]) & (points[:, -1] <= span[1]) & (widths[:, -1] > 0)
        # What lies in the initial data is followed for a delay that is log-uniform too.
        delayed = span[0] + duration_of(span) * least[:, 0] ** (2 * random.uniform(n))
        t = torch.where(within, points[:, -1], torch.where(widths[:, -1] > 0, anywhere[:, -1], delayed))
        if early:
            t[:early] = span[0] + widths[:early, -1].clamp_max(duration_of(span)) * _SOONEST ** random.uniform(early)
        return at_time(x, t)

    def _starts_suddenly(self, span: Span | None) -> bool:
        """Tell whether it is a spot that is already on at the first time, with which the span begins."""
        if not (span and self.is_spot and self.box.span and span[0] == self.box.span[0]):
            return False
        return bool((self.cores[:, -1] - self.widths[:, -1]).min() <= span[0])


def cores_along(features: Sequence[Feature], axis: int) -> tuple[Tensor, Tensor]:
    """Return the places at which any of the features is narrow along an axis, and the half widths there."""
    found = [feature.along(axis) for feature in features]
    nothing = torch.empty(0, dtype=torch.float64, device="cpu")
    places, widths = zip((nothing, nothing), *found, strict=True)
    return torch.cat(places), torch.cat(widths)


def density_along(features: Sequence[Feature], axis: int) -> tuple[Tensor, Tensor] | None:
    """Return rising places on an axis, and 1/(width + distance from the nearest core) there, if there are any cores."""
    cores, widths = cores_along(features, axis)
    if not len(cores):
        return None
    ends, count = features[0].box.axes[axis], max(_RUNGS // max(len(cores) // 32, 1), 1)
    ladder = torch.linspace(-_FURTHEST, _FURTHEST, count | 1, dtype=torch.float64, device="cpu").sinh()
    places = torch.cat([(cores[:, None] + widths[:, None] * ladder).flatten(), cores.new_tensor(ends[1:3])])
    places = places.clamp(ends.lower, ends.upper).unique()
    distances = [(widths + (part[:, None] - cores).abs()).amin(1) for part in places.split(1000)]
    return places, 1 / torch.cat(distances)
