"""A mixture of Gaussians: its density, draws from it with some axes held, and its fit to weighted points."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from lightning_pmsm.geometry.random import Random

_FITTING_STEPS = 12
_PRIOR = 0.2
"""Each fitted covariance also counts so many points, for each axis, that have the covariance of all."""


@dataclass(frozen=True)
class Mixture:
    """Gaussians with `shares` (K,) that add up to one, `means` (K, d) and `covariances` (K, d, d)."""

    shares: Tensor
    means: Tensor
    covariances: Tensor

    @staticmethod
    def joined(*parts: tuple[float, "Mixture"]) -> "Mixture":
        """Join mixtures into one, each with its share."""
        columns = zip(*((share * m.shares, m.means, m.covariances) for share, m in parts), strict=True)
        return Mixture(*map(torch.cat, columns))

    def widened(self, factor: float) -> "Mixture":
        """Multiply each part's covariance by a factor."""
        return Mixture(self.shares, self.means, factor * self.covariances)

    def on_axes(self, axes: Sequence[int]) -> "Mixture":
        """Return the marginal on these axes."""
        return Mixture(self.shares, self.means[:, axes], self.covariances[:, axes][:, :, axes])

    @cached_property
    def _factors(self) -> Tensor:
        return torch.linalg.cholesky(self.covariances)

    def _whitened(self, x: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._factors.mT, x - self.means[:, None], upper=True, left=False)

    def _log_parts(self, x: Tensor) -> Tensor:
        volumes = (math.sqrt(2 * math.pi) * self._factors.diagonal(0, 1, 2)).log().sum(1)
        return self.shares.log() - volumes - self._whitened(x).square().sum(2).T / 2

    def log_density(self, x: Tensor) -> Tensor:
        """Return the logarithm (n,) of the density at positions (n, d)."""
        return self._log_parts(x).logsumexp(1)

    def draws(self, unit: Tensor, axes: Sequence[int] = (), held: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Draw positions (G, m, d) with the values `held` (G, a) on some axes, and their conditional log density.

        They are made from numbers `unit` (m, 1 + d - a) in (0, 1), the same for each G, so neighbours err alike.
        With nothing held, G is one.
        """
        held = unit.new_empty(1, 0) if held is None else held
        count, order = len(axes), [*axes, *(axis for axis in range(self.means.shape[1]) if axis not in axes)]
        ordered, marginal = self.on_axes(order), self.on_axes(list(axes))
        factors, log_parts = ordered._factors, marginal._log_parts(held)
        centres = ordered.means[:, None, count:] + marginal._whitened(held) @ factors[:, count:, :count].mT
        offsets = torch.special.ndtri(unit[:, 1:]) @ factors[:, count:, count:].mT
        marks = unit[:, 0].repeat(len(held), 1)
        part = torch.searchsorted(log_parts.softmax(1).cumsum(1), marks).clamp_max(len(self.shares) - 1)
        rest = centres[part, torch.arange(len(held))[:, None]] + offsets[part, torch.arange(len(unit))]
        x = torch.cat([held[:, None].expand(-1, len(unit), -1), rest], 2)
        log_density = ordered.log_density(x.flatten(0, 1)).view_as(marks) - log_parts.logsumexp(1, keepdim=True)
        return x[:, :, torch.tensor(order).argsort()], log_density

    @staticmethod
    def fitted(x: Tensor, weights: Tensor, parts: int, random: Random) -> "Mixture":
        """Fit a mixture by the EM algorithm (Dempster et al., 1977) to positions (n, d) that weights (n,) count."""
        d = x.shape[1]
        whole = x.T.cov(correction=0, aweights=weights).view(d, d)
        whole = whole + 1e-6 * x.var(0).diag()
        shares = x.new_full((parts,), 1 / parts)
        mixture = Mixture(shares, x[random.distinct(weights, parts)], whole.expand(parts, d, d) / 2)
        for _ in range(_FITTING_STEPS):
            owned = mixture._log_parts(x).softmax(1).T * weights
            counts = owned.sum(1).clamp_min(1e-100)
            means = owned @ x / counts[:, None]
            offsets = x - means[:, None]
            scatter = (owned[:, :, None] * offsets).mT @ offsets + _PRIOR * d * whole
            mixture = Mixture(counts / counts.sum(), means, scatter / (counts + _PRIOR * d)[:, None, None])
        return mixture
