"""The places at which many functions of one variable change their signs, all found at once."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

_ZOOMS, _ZOOM_INTERVALS = 14, 8
"""Each look into a dip is four times closer, so that the last resolves a billionth of the line."""
_DIP = 2.0
"""A parabola or a V that passes zero between marks is nearer to zero at one of them than it rises to the next two.

A dip is looked into if it comes within so many times that rise.
"""

Along = Callable[[Tensor, Tensor], Tensor]
"""It gives the values (m,) of the functions with these numbers (m,), each at its own place (m,)."""
_MOST_SECANTS, _SETTLED = 20, 1e-9


def crossings(function: Along, marks: Tensor, halvings: int, in_dips: bool = True) -> tuple[Tensor, Tensor]:
    """Find by bisection where functions turn positive or cease to be, between their ascending marks (n, m).

    Return the function's number (k,) and the places (k, 2) just before and after each. A pair of crossings between two
    marks is found only `in_dips`, by looking into each local minimum of |f|.
    """
    values = function(torch.arange(len(marks)).repeat_interleave(marks.shape[1]), marks.flatten()).view_as(marks)
    positive = values > 0
    changes = positive[:, 1:] != positive[:, :-1]
    rows, k = changes.nonzero().T
    found = [(rows, marks[rows, k], marks[rows, k + 1], positive[rows, k])]
    if in_dips:
        sizes = values.abs()
        beside, changed = pad(sizes, (1, 1), value=torch.inf), pad(changes, (1, 1))
        dips = (sizes <= beside[:, :-2]) & (sizes < beside[:, 2:]) & ~changed[:, :-1] & ~changed[:, 1:]
        rows, k = (dips & (sizes < _DIP * (max_pool1d(sizes, 5, 1, 2) - sizes))).nonzero().T
        left, right = marks[rows, (k - 1).clamp_min(0)], marks[rows, (k + 1).clamp_max(marks.shape[1] - 1)]
        x = _across_zero(function, rows, left, right, side := positive[rows, k])
        rows, left, x, right, side = (column[x.isfinite()] for column in (rows, left, x, right, side))
        found += [(rows, left, x, side), (rows, x, right, ~side)]
    rows, before, after, side = map(torch.cat, zip(*found, strict=True))
    if len(rows):
        before, after = bisected(lambda x: (function(rows, x) > 0) == side, before, after, halvings)
    return rows, torch.stack([before, after], 1)


def bisected(
    is_before: Callable[[Tensor], Tensor], before: Tensor, after: Tensor, halvings: int
) -> tuple[Tensor, Tensor]:
    """Halve segments so many times, and keep the half of each on which a test turns false. Return its two ends."""
    for _ in range(halvings):
        middle = (before + after) / 2
        holds = is_before(middle)
        before, after = torch.where(holds, middle, before), torch.where(holds, after, middle)
    return before, after


def _across_zero(function: Along, rows: Tensor, left: Tensor, right: Tensor, positive: Tensor) -> Tensor:
    """Return a place in each interval at which the function has the other sign than at the ends, or else NaN."""
    found, active = torch.full_like(left, torch.nan), torch.arange(len(rows))
    for _ in range(_ZOOMS):
        if not len(active):
            break
        x = torch.lerp(left[:, None], right[:, None], torch.linspace(0, 1, _ZOOM_INTERVALS + 1, dtype=left.dtype))
        values = function(rows[active].repeat_interleave(x.shape[1]), x.flatten()).view_as(x)
        heights, each = torch.where(positive[active, None], values, -values), torch.arange(len(active))
        least, k = heights.min(1)
        crossed = ((values[each, k] > 0) != positive[active]) & least.isfinite()
        found[active[crossed]] = x[each, k][crossed]
        going = ~crossed & (least < _DIP * (heights.amax(1) - least))
        left, right = (x[each, (k + step).clamp(0, _ZOOM_INTERVALS)][going] for step in (-1, 1))
        active = active[going]
    return found


def in_order(rows: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """Sort places by the number of their function, and those of one function by their value."""
    order = x.argsort()
    order = order[rows[order].argsort(stable=True)]
    return rows[order], x[order]


def by_secants(function: Callable[[Tensor], Tensor], brackets: Tensor) -> Tensor:
    """Return the zero (n,) of a smooth function in each narrow bracket (n, 2), to within rounding."""
    (lower, upper), (before, x) = brackets.aminmax(dim=1), brackets.T
    earlier = function(before)
    for _ in range(_MOST_SECANTS):
        value = function(x)
        step = (value * (x - before) / (value - earlier)).nan_to_num(0, 0, 0)
        before, earlier, x = x, value, (x - step).clamp(lower, upper)
        if (step.abs() <= _SETTLED * (upper - lower)).all():
            break
    return x
