"""The moving samples on all time slices."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_pmsm.geometry.axes import Span, at_time
from lightning_pmsm.geometry.box import Box


def slice_times(span: Span, time_step: float) -> list[float]:
    """Cut a span into even steps of at most `time_step`, and return all their ends."""
    start, end = span
    steps = max(1, math.ceil((end - start) / time_step - 1e-6))
    return [start + (end - start) * k / steps for k in range(steps)] + [end]


@dataclass
class Trajectories:
    """Positions `x` (T, N, d) on the slices `times` (T,), with NaN in an empty slot.

    A steady problem has no times, and a single slice.

    `shift` is how far the velocity carried each sample toward the next slice. It differs from the difference of
    positions once a sample has been wrapped, restarted or corrected.
    """

    box: Box
    times: Tensor
    x: Tensor
    shift: Tensor

    @staticmethod
    def empty(box: Box, times: Tensor, particles: int) -> "Trajectories":
        """Make trajectories without any sample."""
        x = times.new_full((max(len(times), 1), particles, box.dimension), torch.nan)
        return Trajectories(box, times, x, torch.zeros_like(x))

    def on_times(self, times: Tensor, kept: int) -> "Trajectories":
        """Make trajectories on another time axis, whose first `kept` slices are these."""
        other = Trajectories.empty(self.box, times, self.x.shape[1])
        other.x[:kept], other.shift[:kept] = self.x[:kept], self.shift[:kept]
        return other

    def fill_from(self, other: "Trajectories") -> None:
        """Put the samples where other trajectories have them, on the slices that are empty."""
        if not len(empty := self.x.isnan().flatten(1).all(1).nonzero()[:, 0]) or len(other.times) < 2:
            return
        before = (torch.searchsorted(other.times, self.times, right=True) - 1).clamp(0, len(other.times) - 2)
        velocities = other.shift[before] / other.times.diff()[before, None, None]
        moved = other.x[before] + velocities * (self.times - other.times[before])[:, None, None]
        self.x[empty] = self.box.fold(moved[empty])
        self.shift[empty - 1] = (velocities[:-1] * self.times.diff()[:, None, None])[empty - 1]

    def span(self, first: int, last: int) -> Span | None:
        """Return the time from one slice to another."""
        return (self.times[first].item(), self.times[last].item()) if len(self.times) else None

    def as_points(self, x: Tensor, first: int) -> Tensor:
        """Make points from positions (S, n, d) on the slices from `first` on."""
        times = self.times[first : first + len(x)].repeat_interleave(x.shape[1]) if len(self.times) else None
        return at_time(x.flatten(0, 1), times)

    def on_slices(self, first: int, last: int, particles: int | None = None) -> Tensor:
        """Return the points of the samples that lie in the domain on slices first .. last."""
        points = self.as_points(self.x[first : last + 1, :particles], first)
        return points[self.box.holds(points)]

    def segments(self, first: int, last: int) -> Tensor:
        """Return the samples' moves between slices first and last, each as its starting point and its change."""
        if not len(self.times):
            points = self.x[first][self.box.contains(self.x[first])]
            return torch.stack([points, torch.zeros_like(points)], 1)
        k, slot = self.box.contains(self.x[first:last]).nonzero().unbind(1)
        k, steps = k + first, self.times.diff()
        return torch.stack([at_time(self.x[k, slot], self.times[k]), at_time(self.shift[k, slot], steps[k])], 1)
