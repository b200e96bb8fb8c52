"""The means in space of the fields that are known only up to a constant, which a solution leaves out."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from lightning_pmsm.geometry.axes import Span, at_time, duration_of
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.chebyshev import chebyshev
from lightning_pmsm.geometry.random import sobol
from lightning_pmsm.networks.approximation import jets_on_cpu
from lightning_pmsm.networks.polynomials import chebyshev_products
from lightning_pmsm.symbolic.basis import Basis

_POINTS, _POINTS_AT_EACH_TIME, _DEGREE = 1 << 16, 1 << 13, 16
_POINTS_AT_EACH_SETTING, _MOST_TERMS, _SETTINGS_PER_TERM = 1 << 12, 100, 3


class Gauge(nn.Module):
    """It holds each mean as a Chebyshev series (pieces, degree + 1, F) in the time of each piece."""

    series: Tensor
    ends: Tensor

    def __init__(
        self, box: Box, fields: Sequence[int], networks: Sequence[nn.Module], spans: Sequence[Span | None]
    ) -> None:
        super().__init__()
        template = next(networks[0].parameters())
        with torch.device("cpu"):
            series = torch.stack([_means(box, network, span) for network, span in zip(networks, spans, strict=True)])
            series[:, :, [f for f in range(series.shape[2]) if f not in fields]] = 0
        self.register_buffer("series", series.to(template))
        self.register_buffer("ends", template.new_tensor([span for span in spans if span]))

    def forward(self, points: Tensor) -> Tensor:
        if not len(self.ends):
            return self.series[0].expand(points.shape[0], -1)
        piece = (points[:, -1:] > self.ends[:-1, 1]).sum(1)
        start, end = self.ends[piece].unbind(1)
        tau = ((2 * points[:, -1] - start - end) / (end - start)).clamp(-1.01, 1.01)
        return (chebyshev(tau, _DEGREE + 1)[:, :, None] * self.series[piece]).sum(1)


def _mean(box: Box, network: nn.Module, points: Tensor) -> Tensor:
    """Average the fields (F,) over those of the points that lie in the domain."""
    return jets_on_cpu(network, points[box.holds(points)], Basis())[0].mean(0).nan_to_num(0, 0, 0)


def _means(box: Box, network: nn.Module, span: Span | None) -> Tensor:
    """Average over Sobol's points, and return the coefficients (degree + 1, F) in time."""
    x = box.from_unit(sobol(_POINTS_AT_EACH_TIME if span else _POINTS, box.dimension))
    if span is None:
        return _mean(box, network, x)[None]
    nodes = np.polynomial.chebyshev.chebpts1(_DEGREE + 1)
    times = span[0] + (nodes + 1) / 2 * duration_of(span)
    means = torch.stack([_mean(box, network, at_time(x, t)) for t in times.tolist()])
    return torch.from_numpy(np.polynomial.chebyshev.chebfit(nodes, means.numpy(), _DEGREE))


def setting_polynomials(box: Box, span: Span | None, points: Tensor) -> Tensor:
    """Evaluate the polynomials (n, m) in the ranges and the time, among which a mean in space is sought."""
    unit = box.space_time(span).to_unit(points)[:, box.space_dimension :]
    return chebyshev_products(2 * unit - 1, _MOST_TERMS)


class GaugeOverRanges(nn.Module):
    """It holds each mean as a polynomial (pieces, terms, F) in the ranges and the time."""

    series: Tensor

    def __init__(
        self, box: Box, fields: Sequence[int], networks: Sequence[nn.Module], spans: Sequence[Span | None]
    ) -> None:
        super().__init__()
        self._box, self._spans = box, list(spans)
        with torch.device("cpu"):
            series = torch.stack([self._fitted(network, span) for network, span in zip(networks, spans, strict=True)])
            series[:, :, [f for f in range(series.shape[2]) if f not in fields]] = 0
        self.register_buffer("series", series.to(next(networks[0].parameters())))

    def _fitted(self, network: nn.Module, span: Span | None) -> Tensor:
        box, whole, means = self._box, self._box.space_time(span), []
        inner, outer = (sobol(n, whole.dimension) for n in (_POINTS_AT_EACH_SETTING, _SETTINGS_PER_TERM * _MOST_TERMS))
        points, settings = whole.from_unit(inner), whole.from_unit((1 - (torch.pi * outer).cos()) / 2)
        for setting in settings:
            points[:, box.space_dimension :] = setting[box.space_dimension :]
            means.append(_mean(box, network, points))
        return torch.linalg.pinv(setting_polynomials(box, span, settings)) @ torch.stack(means)

    def forward(self, points: Tensor) -> Tensor:
        values = setting_polynomials(self._box, self._spans[0], points) @ self.series[0]
        for k, span in enumerate(self._spans):
            if k and span:
                later = setting_polynomials(self._box, span, points) @ self.series[k]
                values = torch.where(points[:, -1:] > span[0], later, values)
        return values
