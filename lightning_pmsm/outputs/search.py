"""Searches in many functions at once: for their maxima, and for the places at which a condition changes."""

from collections.abc import Callable

import torch
from torch import Tensor

from lightning_pmsm.geometry.random import Random
from lightning_pmsm.outputs.quadrature import Along

_HALVINGS = 12
_TURNS_PER_AXIS = 20


def climbed(function: Callable[[Tensor, Tensor], Tensor], x: Tensor, best: Tensor, step: float) -> Tensor:
    """Return the maxima (n,) near the places x (n, m) in the unit cube, which have the values `best`.

    This is a pattern search (Hooke and Jeeves, 1961), which needs no slopes. Random directions join those of the axes,
    so that it also moves along a curved wall.
    """
    x, best, axes, random = x.clone(), best.clone(), x.shape[1], Random("search")
    steps = torch.full_like(best, step)
    for _ in range(_TURNS_PER_AXIS * axes):
        if not len(rows := (steps > step / 2**_HALVINGS).nonzero()[:, 0]):
            break
        directions = torch.cat([torch.eye(axes).to(x), random.normal(axes * (axes > 1), axes) / axes**0.5])
        trials = (x[rows, None] + steps[rows, None, None] * torch.cat([directions, -directions])).clamp(0, 1)
        values = function(rows.repeat_interleave(trials.shape[1]), trials.flatten(0, 1)).view(trials.shape[:2])
        highest, chosen = values.max(1)
        better = highest > best[rows]
        x[rows[better]], best[rows[better]] = trials[better, chosen[better]], highest[better]
        steps[rows[~better | (axes == 1)]] /= 2
    return best


def scanned(holds: Along, lower: Tensor, upper: Tensor, intervals: int) -> tuple[Tensor, Tensor]:
    """Return even places (n, intervals + 1) from `lower` to `upper` (n,), and whether a condition holds at each."""
    places = torch.lerp(lower[:, None], upper[:, None], torch.linspace(0, 1, intervals + 1).to(lower))
    return places, holds(torch.arange(len(lower)).repeat_interleave(intervals + 1), places.flatten()).view_as(places)


def bisected(holds: Along, rows: Tensor, fails_at: Tensor, holds_at: Tensor, halvings: int) -> Tensor:
    """Return the places (m,) between these at which the conditions with these numbers begin to hold."""
    for _ in range(halvings if len(rows) else 0):
        middle = (fails_at + holds_at) / 2
        held = holds(rows, middle)
        fails_at, holds_at = torch.where(held, fails_at, middle), torch.where(held, middle, holds_at)
    return holds_at
