"""The moving samples on all time slices."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_pmsm.problem.domain import Box, at_time


def slice_times(span: tuple[float, float], time_step: float) -> list[float]:
    """Both ends of the span and even steps between them, none longer than `time_step`."""
    start, end = span
    steps = max(1, math.ceil((end - start) / time_step - 1e-6))
    return [start + (end - start) * k / steps for k in range(steps)] + [end]


@dataclass
class Trajectories:
    """Positions `x` (T, N, d) on the slices `times` (T,), NaN in an empty slot.

    `shift` is how far the velocity carried each particle toward the next slice. It differs from the difference of
    positions once a particle has been wrapped, restarted or corrected.
    """

    box: Box
    times: Tensor
    x: Tensor
    shift: Tensor

    @staticmethod
    def empty(box: Box, times: Tensor, particles: int) -> "Trajectories":
        """No particle on any slice."""
        x = times.new_full((len(times), particles, box.dimension), torch.nan)
        return Trajectories(box, times, x, torch.zeros_like(x))

    def on_times(self, times: Tensor, kept: int) -> "Trajectories":
        """Trajectories on another time axis, whose first `kept` slices are these."""
        other = Trajectories.empty(self.box, times, self.x.shape[1])
        other.x[:kept], other.shift[:kept] = self.x[:kept], self.shift[:kept]
        return other

    def on_slices(self, first: int, last: int, particles: int | None = None) -> Tensor:
        """Points (n, d + 1) of the particles inside the box on slices first .. last."""
        x = self.x[first : last + 1, :particles]
        points = at_time(x.flatten(0, 1), self.times[first : last + 1].repeat_interleave(x.shape[1]))
        return points[self.box.holds(points)]

    def segments(self, first: int, last: int) -> Tensor:
        """The particles' moves (m, 2, d + 1) between slices first and last: where each starts, and its change."""
        k, slot = self.box.contains(self.x[first:last]).nonzero().unbind(1)
        k, steps = k + first, self.times.diff()
        return torch.stack([at_time(self.x[k, slot], self.times[k]), at_time(self.shift[k, slot], steps[k])], 1)
