"""The axes of a problem, and the layout of its points.

A point has one column for each axis: the space axes first, then any ranges, and then the time. Its position is all but
the time, and its setting is the part in the ranges. A steady problem has no time axis, so its times and spans are None.
An ODE system has no space axis, so without ranges its positions have no columns.
"""

from collections.abc import Mapping
from enum import Enum
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_pmsm.geometry.random import Random

Span = tuple[float, float]
"""A span is an interval of time, from its start to its end."""
_SURROUNDINGS, _AROUND_ZERO = 0.1, 0.5
"""A place is shown with this share of its own size on either side, or with that much if it is zero."""


class Role(Enum):
    """What an axis stands for."""

    SPACE = "space"
    RANGE = "range"
    TIME = "time"


class Axis(NamedTuple):
    """A named coordinate with its interval."""

    name: str
    lower: float
    upper: float
    periodic: bool = False
    role: Role = Role.SPACE
    logarithmic: bool = False
    """Whether its points are drawn evenly in the logarithm."""
    focus: tuple[float, float] | None = None
    """The interval, or the single place, at which the answer is wanted, unless that is all of the axis."""

    @property
    def shown(self) -> tuple[float, float]:
        """The interval that figures show: the focus, or the surroundings of a single place."""
        if self.focus is None:
            return self.lower, self.upper
        lower, upper = surroundings(self.focus)
        return max(lower, self.lower), min(upper, self.upper)


def surroundings(focus: tuple[float, float]) -> tuple[float, float]:
    """Return an interval as it is, and for a single place a short interval around it."""
    reach = 0.0 if focus[0] < focus[1] else _SURROUNDINGS * abs(focus[0]) or _AROUND_ZERO
    return focus[0] - reach, focus[1] + reach


def start_of(span: Span | None) -> float | None:
    """Return the first time of a span, if there is one."""
    return None if span is None else span[0]


def instant(t: float | None) -> Span | None:
    """Return the span that holds only this time."""
    return None if t is None else (t, t)


def duration_of(span: Span | None) -> float:
    """Return the length of a span. Without a time axis, no time passes."""
    return 0.0 if span is None else span[1] - span[0]


def at_time(x: Tensor, t: float | Tensor | None) -> Tensor:
    """Make points from positions and one time, or a time for each."""
    if t is None:
        return x
    column = t.reshape(-1, 1).expand(len(x), 1) if isinstance(t, Tensor) else x.new_full((len(x), 1), t)
    return torch.cat([x, column], 1)


def at_random_times(x: Tensor, span: Span | None, random: Random) -> Tensor:
    """Make points from positions and uniform times in a span."""
    return x if span is None else at_time(x, span[0] + (span[1] - span[0]) * random.uniform(len(x)))


def moved_to(points: Tensor, x: Tensor) -> Tensor:
    """Put points at other positions, and keep their other coordinates."""
    return torch.cat([x, points[:, x.shape[1] :]], 1)


def mirrored(points: Tensor) -> Tensor:
    """Negate the times of points."""
    return torch.cat([points[:, :-1], -points[:, -1:]], 1)


def with_columns(points: Tensor, values: Mapping[int, float]) -> Tensor:
    """Insert constant columns into points. Their numbers are those that they have in the result."""
    for column, value in sorted(values.items()):
        points = torch.cat([points[:, :column], torch.full_like(points[:, :1], value), points[:, column:]], 1)
    return points
