"""Whether a datum D has a narrow bump at a point z, and how wide and high that is.

On a ladder of distances δ along each axis, the height h(δ) is how far D leaves, within z ± δ, the interval between
D(z - δ) and D(z + δ). It is zero for a step, grows as δ² at a smooth summit, and levels off beyond the width of a bump.
That half width is the least δ with h(δ) ≥ h(8δ)/2.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_pmsm.sampling.features import NARROW
from lightning_pmsm.symbolic.basis import FieldFunction

_RUNGS, _TOP_RUNG = 34, 0.47
"""The ladder halves this share of an axis so many times. It is no simple fraction, as a period may be."""
_NEARLY_ALL = 0.9
_ROUNDING = 1e-11
"""A bump of a smaller share of the datum is its rounding."""


class Bumps(NamedTuple):
    """The points (n, axes) that lie on a bump, with its half widths (n, axes) and its heights (n,) there."""

    cores: Tensor
    widths: Tensor
    heights: Tensor


@dataclass(frozen=True)
class Ladders:
    """The ladders of a datum along the `axes` on which it depends, between the `ends` (2, all axes)."""

    datum: FieldFunction
    axes: Sequence[int]
    ends: Tensor
    finest: Tensor
    """A bump that is narrower than this along an axis is a pole."""
    faintest: float
    mirrors: Sequence[int]
    """Half a bump counts as one against an end of these axes, if nearly all points lie there."""

    def bumps(self, points: Tensor, lengths: Tensor) -> Bumps:
        """Measure along those axes whose `lengths` (n, axes) are not zero."""
        rungs = _TOP_RUNG * 2.0 ** torch.arange(1 - _RUNGS, 1, dtype=torch.float64)
        by_axis = {axis: self._heights(points, axis, rungs * lengths[:, axis, None]) for axis in self.axes}
        faintest = (_ROUNDING * self.datum(points).abs()).clamp_min(self.faintest)
        widths, plateaus = torch.where(lengths > 0, math.inf, 0.0).double(), {}
        for axis, found in by_axis.items():
            plateau = found.unfold(1, 4, 1).amax(2)
            narrow, rung = ((found[:, :-3] >= plateau / 2) & (plateau > faintest) & (rungs[:-3] <= NARROW)).max(1)
            plateaus[axis] = plateau.gather(1, rung[:, None])[:, 0] * narrow, rung
        heights = torch.stack([height for height, _ in plateaus.values()]).amax(0)
        for axis, (height, rung) in plateaus.items():  # Along its other axes, it is as wide as the largest swell.
            found, narrow = by_axis[axis], height > heights / 4
            reached, wide = (found >= heights.maximum(found[:, :-1].amax(1))[:, None] / 2).max(1)
            own = rungs[torch.where(narrow, rung, wide)] * lengths[:, axis]
            widths[:, axis] = torch.where(narrow | reached, own, widths[:, axis])
        singular = ((widths > 0) & (widths < self.finest)).any(1)
        kept = (heights > 0) & heights.isfinite() & ~singular
        return Bumps(points[kept], widths[kept], heights[kept])

    def _heights(self, points: Tensor, axis: int, distances: Tensor) -> Tensor:
        """Return h(δ) (n, rungs)."""
        lower, upper = self.ends[:, axis]
        places = points[:, axis, None] + torch.stack([-distances, distances])
        gaps = (points[:, axis] - lower).minimum(upper - points[:, axis])[distances[:, 0] > 0]
        if axis in self.mirrors and (gaps < NARROW * (upper - lower)).double().mean() > _NEARLY_ALL:
            places = upper - (upper - lower - (places - lower).abs()).abs()
        ladder = points[None, :, None].repeat(2, 1, distances.shape[1], 1)
        ladder[..., axis] = places.clamp(lower, upper)
        lowest, highest = self.datum(ladder.flatten(0, 2)).view(places.shape).nan_to_num(0).aminmax(dim=0)
        here = self.datum(points).nan_to_num(0)
        above, below = highest.maximum(here).cummax(1).values - highest, lowest - lowest.minimum(here).cummin(1).values
        return above.maximum(below)
