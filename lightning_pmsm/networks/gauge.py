"""The means in space of the fields that are known only up to a constant, which a solution leaves out."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from lightning_pmsm.geometry.axes import Span, at_time, duration_of
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.networks.approximation import evaluate_jets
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
        tau, series = (
            ((2 * points[:, -1] - start - end) / (end - start)).clamp(-1.01, 1.01)[:, None],
            self.series[piece],
        )
        later, latest = torch.zeros_like(series[:, 0]), torch.zeros_like(series[:, 0])
        for k in range(_DEGREE, 0, -1):  # This is Clenshaw's recurrence.
            later, latest = series[:, k] + 2 * tau * later - latest, later
        return series[:, 0] + tau * later - latest


def _means(box: Box, network: nn.Module, span: Span | None) -> Tensor:
    """Average over Sobol's points, and return the coefficients (degree + 1, F) in time."""
    count = _POINTS_AT_EACH_TIME if span else _POINTS
    x = box.from_unit(torch.quasirandom.SobolEngine(box.dimension, True, seed=0).draw(count, dtype=torch.float64))

    def mean_at(t: float | None) -> Tensor:
        points = at_time(x, t)
        inside = points[box.holds(points)].to(next(network.parameters()))
        return evaluate_jets(network, inside, Basis())[0].double().mean(0).nan_to_num(0, 0, 0).cpu()

    if span is None:
        return mean_at(None)[None]
    nodes = np.polynomial.chebyshev.chebpts1(_DEGREE + 1)
    means = torch.stack([mean_at(span[0] + (node + 1) / 2 * duration_of(span)) for node in nodes.tolist()])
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
        draws = (_POINTS_AT_EACH_SETTING, _SETTINGS_PER_TERM * _MOST_TERMS)
        engines = (torch.quasirandom.SobolEngine(whole.dimension, True, seed=0) for _ in draws)
        inner, outer = (engine.draw(n, dtype=torch.float64) for engine, n in zip(engines, draws, strict=True))
        points, settings = whole.from_unit(inner), whole.from_unit((1 - (torch.pi * outer).cos()) / 2)
        for setting in settings:
            points[:, box.space_dimension :] = setting[box.space_dimension :]
            inside = points[box.holds(points)].to(next(network.parameters()))
            means.append(evaluate_jets(network, inside, Basis())[0].double().mean(0).nan_to_num(0, 0, 0).cpu())
        return torch.linalg.pinv(setting_polynomials(box, span, settings)) @ torch.stack(means)

    def forward(self, points: Tensor) -> Tensor:
        values = setting_polynomials(self._box, self._spans[0], points) @ self.series[0]
        for k, span in enumerate(self._spans):
            if k and span:
                later = setting_polynomials(self._box, span, points) @ self.series[k]
                values = torch.where(points[:, -1:] > span[0], later, values)
        return values
