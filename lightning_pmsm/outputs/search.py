"""Searches in many functions at once: for their maxima, and for the places at which they change sign."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from lightning_pmsm.geometry.random import Random
from lightning_pmsm.outputs.quadrature import Along

_SPARE_TURNS = 8
"""For each axis, a climb may take so many turns more than it has to halve its step."""
_ZOOMS, _ZOOM_INTERVALS = 14, 8
"""Each look into a dip is four times closer, so that the last resolves a billionth of the line."""
_DIP = 2.0
"""A parabola or a V that passes zero between marks is nearer to zero at one of them than it rises to the next two.

A dip is looked into if it comes within so many times that rise.
"""


def climbed(
    function: Callable[[Tensor, Tensor], Tensor], x: Tensor, best: Tensor, step: float, halvings: int
) -> Tensor:
    """Return the maxima (n,) near the places x (n, m) in the unit cube, which have the values `best`.

    This is a pattern search (Hooke and Jeeves, 1961), which needs no slopes. Random directions join those of the axes,
    so that it also moves along a curved wall.
    """
    x, best, axes, random = x.clone(), best.clone(), x.shape[1], Random("search")
    steps = torch.full_like(best, step)
    for _ in range((halvings + _SPARE_TURNS) * axes):
        if not len(rows := (steps > step / 2**halvings).nonzero()[:, 0]):
            break
        directions = torch.cat([torch.eye(axes).to(x), random.normal(axes * (axes > 1), axes) / axes**0.5])
        trials = (x[rows, None] + steps[rows, None, None] * torch.cat([directions, -directions])).clamp(0, 1)
        values = function(rows.repeat_interleave(trials.shape[1]), trials.flatten(0, 1)).view(trials.shape[:2])
        highest, chosen = values.max(1)
        better = highest > best[rows]
        x[rows[better]], best[rows[better]] = trials[better, chosen[better]], highest[better]
        steps[rows[~better | (axes == 1)]] /= 2
    return best


def crossings(function: Along, marks: Tensor, halvings: int) -> tuple[Tensor, Tensor]:
    """Find where functions turn positive or cease to be, between their ascending marks (n, m).

    Return the function's number (k,) and the places (k, 2) just before and after each. A pair of crossings between two
    marks is found too, by looking into each dip of |f|.
    """
    values = function(torch.arange(len(marks)).repeat_interleave(marks.shape[1]), marks.flatten()).view_as(marks)
    positive = values > 0
    changes = positive[:, 1:] != positive[:, :-1]
    rows, k = changes.nonzero().T
    found = [(rows, marks[rows, k], marks[rows, k + 1], positive[rows, k])]

    sizes = values.abs()
    beside, changed = pad(sizes, (1, 1), value=torch.inf), pad(changes, (1, 1))
    dips = (sizes <= beside[:, :-2]) & (sizes < beside[:, 2:]) & ~changed[:, :-1] & ~changed[:, 1:]
    rows, k = (dips & (sizes < _DIP * (max_pool1d(sizes, 5, 1, 2) - sizes))).nonzero().T
    left, right = marks[rows, (k - 1).clamp_min(0)], marks[rows, (k + 1).clamp_max(marks.shape[1] - 1)]
    x = _across_zero(function, rows, left, right, side := positive[rows, k])
    rows, left, x, right, side = (column[x.isfinite()] for column in (rows, left, x, right, side))
    found += [(rows, left, x, side), (rows, x, right, ~side)]

    rows, before, after, side = map(torch.cat, zip(*found, strict=True))
    for _ in range(halvings if len(rows) else 0):
        middle = (before + after) / 2
        same = (function(rows, middle) > 0) == side
        before, after = torch.where(same, middle, before), torch.where(same, after, middle)
    return rows, torch.stack([before, after], 1)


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
