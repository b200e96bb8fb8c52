"""The sizes of the networks for a density, and the frames in which they work."""

from collections.abc import Iterator
from typing import cast

import scipy
import torch
from torch import Tensor

from lightning_pmsm.formulations.density.examination import examination_of
from lightning_pmsm.formulations.families import NetworkFamily, Size, tanh_parameters
from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.geometry.chebyshev import chebyshev_points, chebyshev_transform
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.density import DensityNetwork
from lightning_pmsm.networks.features import Inputs
from lightning_pmsm.networks.peak import Frame, PeakNetwork, PeakSize, entries
from lightning_pmsm.sampling.densities.ensemble import Ensemble

_NODES = 64
_GAUSSIAN_FRAME_DEGREES, _GAUSSIAN_TRAINED_DEGREES = 24, 4
_DEGREES = 7
"""The frame of a peak that does not stay Gaussian has sampling noise, so it gets no term that training cannot undo."""
_MOST_AFFINE_PARAMETERS, _MOST_PARAMETERS_AT_FIRST = 1700, 2600
_DEPTH, _FIRST_WIDENING, _WIDENING = 2, 1.5, 1.25
_LEAST_WIDTH = 2
_ROWS_PER_PARAMETER = 1.2


class DensityNetworks(NetworkFamily):
    """Peaks that stay Gaussian start with next to no tanh units."""

    @property
    def _ensemble(self) -> Ensemble:
        return examination_of(self.problem).ensemble

    def _peak_size(self, width: int) -> PeakSize:
        gaussian, d = self._ensemble.gaussian, self.problem.box.dimension
        degrees = _GAUSSIAN_TRAINED_DEGREES if gaussian else _DEGREES
        full = self._ensemble.peaks * degrees * entries(d, True).shape[1] <= _MOST_AFFINE_PARAMETERS
        return PeakSize(width, _DEPTH, not gaussian, degrees, full)

    def _size(self, width: int) -> Size:
        size, d = self._peak_size(width), self.problem.box.dimension
        tanh = tanh_parameters(3 * d + 2 if size.quadratic else d + 1, width, size.depth, d + 1)
        return Size(width, self._ensemble.peaks * (tanh + size.degrees * entries(d, size.full).shape[1]))

    def _ever_larger(self) -> Iterator[Size]:
        width = _LEAST_WIDTH if self._ensemble.gaussian else round(_FIRST_WIDENING * self.settings.network.width)
        while width > _LEAST_WIDTH and self._size(width).parameters > _MOST_PARAMETERS_AT_FIRST:
            width -= 1
        while True:
            yield self._size(width)
            width = max(round(_WIDENING * width), width + 2)

    def rows(self, level: int) -> int:
        return max(self.settings.budget.rows, round(_ROWS_PER_PARAMETER * self.sizes[level].parameters))

    def _jet_values(self, size: Size, rows: int) -> float:
        channels, d = len(self.problem.equations.lean.basis), self.problem.box.dimension
        return rows * channels * self._ensemble.peaks * (_DEPTH * size.width + 3 * d)

    def _inputs(self, span: Span | None) -> Inputs:
        return Inputs(frames=frames_on(self._ensemble, cast(Span, span)))

    def new(self, span: Span | None, level: int, random: Random) -> DensityNetwork:
        """Make the network that gives the frames' own Gaussians."""
        size, frames = self._peak_size(self.sizes[level].width), frames_on(self._ensemble, cast(Span, span))
        return DensityNetwork([PeakNetwork.new(frame, size, random) for frame in frames])


def frames_on(ensemble: Ensemble, span: Span) -> list[Frame]:
    """Fit the frame of each peak on a span by Chebyshev series."""
    steps, nodes = ensemble.frames, [span[0] + (span[1] - span[0]) * share for share in chebyshev_points(_NODES)]
    first, last = torch.searchsorted(steps.times, steps.times.new_tensor(span)).tolist()
    near = slice(max(first - 4, 0), last + 4)
    degrees = _GAUSSIAN_FRAME_DEGREES if ensemble.gaussian else _DEGREES
    fit = chebyshev_transform(_NODES, steps.times)[:degrees]

    def series(values: Tensor) -> Tensor:
        spline = scipy.interpolate.CubicSpline(steps.times[near].numpy(), values.numpy())
        return torch.tensordot(fit, torch.from_numpy(spline(nodes)), 1)

    parts = [series(v) for v in (steps.mean[near], torch.linalg.inv(steps.colouring[near]), steps.log_height[near])]
    return [Frame(steps.times.new_tensor(span), *(part[:, k] for part in parts)) for k in range(ensemble.peaks)]
