"""The means in space of the fields that are known only up to a constant, which a solution leaves out."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from lightning_pmsm.geometry.axes import Span, at_time, start_of
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.random import sobol
from lightning_pmsm.networks.approximation import jets_on_cpu
from lightning_pmsm.networks.polynomials import chebyshev_products
from lightning_pmsm.symbolic.basis import Basis

_POINTS = (1 << 16, 1 << 13, 1 << 12)
"""A mean is over so many of Sobol's points, if it depends on no axis, on one, and on more."""
_MOST_TERMS, _NODES_ON_ONE_AXIS, _NODES_PER_TERM = 100, 17, 3


def setting_polynomials(box: Box, span: Span | None, points: Tensor) -> Tensor:
    """Evaluate the polynomials (n, m) in the ranges and the time, among which a mean in space is sought."""
    if len(box.axes) == box.space_dimension:
        return torch.ones_like(points[:, :1])
    unit = box.space_time(span).to_unit(points)[:, box.space_dimension :]
    return chebyshev_products((2 * unit - 1).clamp(-1.01, 1.01), _MOST_TERMS)


class Gauge(nn.Module):
    """On each piece, m(p, t) = ∫ u dx / ∫ dx as a Chebyshev series (pieces, terms, F) in any ranges p and time t."""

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
        box, whole, first = self._box, self._box.space_time(span), self._box.space_dimension
        count, means = whole.dimension - first, []
        points = at_time(box.from_unit(sobol(_POINTS[min(count, 2)], box.dimension)), start_of(span))
        nodes = whole.from_unit(nn.functional.pad(_chebyshev_nodes(count), (first, 0)))
        for node in nodes:
            points[:, first:] = node[first:]
            means.append(jets_on_cpu(network, points[box.holds(points)], Basis())[0].mean(0).nan_to_num(0, 0, 0))
        return torch.linalg.pinv(setting_polynomials(box, span, nodes)) @ torch.stack(means)

    def forward(self, points: Tensor) -> Tensor:
        values = setting_polynomials(self._box, self._spans[0], points) @ self.series[0]
        for k, span in enumerate(self._spans):
            if k and span:
                later = setting_polynomials(self._box, span, points) @ self.series[k]
                values = torch.where(points[:, -1:] > span[0], later, values)
        return values


def _chebyshev_nodes(axes: int) -> Tensor:
    """Return points (n, axes) of the unit cube, with Chebyshev's density, on which a series is fitted."""
    if axes > 1:
        return (1 - (torch.pi * sobol(_NODES_PER_TERM * _MOST_TERMS, axes)).cos()) / 2
    nodes = np.polynomial.chebyshev.chebpts1(_NODES_ON_ONE_AXIS)[:, None] if axes else np.empty((1, 0))
    return torch.from_numpy((nodes + 1) / 2)
