"""A network for densities: u = Σ exp(c - |y|²/2), with one term for each peak.

y starts as the position in a fixed frame that moves, turns and stretches with the peak. An affine map whose weights are
Chebyshev series in time, and a small tanh network, are trained to add to y and c what a Gaussian lacks.
"""

import copy
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from lightning_pmsm.networks.features import Features
from lightning_pmsm.networks.mlp import CorrectedNetwork, SolutionNetwork
from lightning_pmsm.problem.domain import Box, Random

_REACH = 2.5
"""The y that the tanh network sees as one."""
_FARTHEST = 1.5
"""The largest τ. Past it, high Chebyshev polynomials would overflow."""


class Shape(NamedTuple):
    """The size of one peak's part of the network."""

    width: int
    depth: int
    quadratic: bool
    degrees: int
    """The terms of each series that is trained."""
    full: bool
    """Whether the affine map is triangular, or only diagonal."""

    def parameters(self, d: int) -> int:
        """In so many dimensions."""
        inputs, (width, depth) = 3 * d + 2 if self.quadratic else d + 1, self[:2]
        tanh = width * (inputs + 1 + (depth - 1) * (width + 1)) + (d + 1) * (width + 1)
        return tanh + self.degrees * entries(d, self.full).shape[1]


def entries(d: int, full: bool) -> Tensor:
    """Rows and columns (2, E) of the map from (y, 1) to (y, c) that are trained. Rotating y would change nothing."""
    rows, columns = pairs = torch.triu_indices(d + 1, d + 1, device="cpu")
    return pairs if full else pairs[:, (rows == columns) | (columns == d)]


def y_box(d: int) -> Box:
    """The tanh network's space."""
    return Box(tuple(f"y{k}" for k in range(d)), (-_REACH,) * d, (_REACH,) * d, (False,) * d)


def chebyshev(tau: Tensor, count: int) -> Tensor:
    """The first polynomials (n, count) at τ (n,)."""
    values = [torch.ones_like(tau), tau]
    while len(values) < count:
        values.append(2 * tau * values[-1] - values[-2])
    return torch.stack(values[:count], 1)


class Frame(nn.Module):
    """Chebyshev series on a span of time for y = whitening (x - mean), and for the logarithm of the height."""

    span: Tensor
    mean: Tensor
    whitening: Tensor
    log_height: Tensor

    def __init__(self, span: Tensor, mean: Tensor, whitening: Tensor, log_height: Tensor) -> None:
        super().__init__()
        for name, value in {"span": span, "mean": mean, "whitening": whitening, "log_height": log_height}.items():
            self.register_buffer(name, value.clone())

    def tau(self, t: Tensor) -> Tensor:
        """The time, from -1 to 1."""
        return ((2 * t - self.span[0] - self.span[1]) / (self.span[1] - self.span[0])).clamp(-_FARTHEST, _FARTHEST)

    def at(self, polynomials: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Mean (n, d), whitening (n, d, d) and log height (n,), from the polynomials' values or rates."""
        series = polynomials[:, : len(self.mean)]
        whitening = (series @ self.whitening.flatten(1)).unflatten(1, self.whitening.shape[1:])
        return series @ self.mean, whitening, series @ self.log_height


class PeakNetwork(nn.Module):
    """The logarithm of one term."""

    entries: Tensor
    placing: Tensor

    def __init__(self, frame: Frame, affine: Tensor, mlp: SolutionNetwork) -> None:
        super().__init__()
        d = frame.mean.shape[1]
        self.affine, self.frame, self.mlp = nn.Parameter(affine), frame, mlp
        pairs = entries(d, affine.shape[0] == (d + 1) * (d + 2) // 2)
        self.register_buffer("entries", pairs, persistent=False)
        self.register_buffer("placing", nn.functional.one_hot(pairs[0], d + 1).to(affine), persistent=False)

    @staticmethod
    def new(frame: Frame, shape: Shape, random: Random) -> "PeakNetwork":
        """The frame's own Gaussian."""
        d, span = frame.mean.shape[1], (frame.span[0].item(), frame.span[1].item())
        features = Features(y_box(d), span, shape.quadratic)
        mlp = SolutionNetwork(features, [shape.width] * shape.depth, [0.0] * (d + 1), [1.0] * (d + 1), random)
        nn.init.zeros_(mlp.linears[-1].weight)
        return PeakNetwork(frame, frame.mean.new_zeros(entries(d, shape.full).shape[1], shape.degrees), mlp)

    @property
    def degrees(self) -> int:
        """The polynomials that its series need."""
        return max(len(self.frame.mean), self.affine.shape[1])

    def forward(self, points: Tensor) -> Tensor:
        """(n,)"""
        polynomials = chebyshev(self.frame.tau(points[:, -1]), self.degrees)
        mean, whitening, log_height = self.frame.at(polynomials)
        y = (whitening @ (points[:, :-1] - mean)[:, :, None])[:, :, 0]
        weights = polynomials[:, : self.affine.shape[1]] @ self.affine.T
        extended = torch.cat([y, torch.ones_like(y[:, :1])], 1)
        added = (weights * extended[:, self.entries[1]]) @ self.placing + self.mlp(torch.cat([y, points[:, -1:]], 1))
        return log_height + added[:, -1] - (y + added[:, :-1]).square().sum(1) / 2


class DensityNetwork(nn.Module):
    """Points (n, d + 1) to the density (n, 1)."""

    def __init__(self, peaks: Sequence[PeakNetwork]) -> None:
        super().__init__()
        self.terms = nn.ModuleList(peaks)

    @property
    def peaks(self) -> list[PeakNetwork]:
        """The terms."""
        return [term for term in self.terms if isinstance(term, PeakNetwork)]

    def logarithms(self, points: Tensor) -> Tensor:
        """Those (n, peaks) of the terms."""
        return torch.stack([peak(points) for peak in self.peaks], 1)

    def forward(self, points: Tensor) -> Tensor:
        return self.logarithms(points).exp().sum(1, keepdim=True)

    def log_height(self, t: Tensor) -> Tensor:
        """That (n,) of the lowest peak's frame."""
        frames = [peak.frame for peak in self.peaks]
        return torch.stack([chebyshev(f.tau(t), len(f.mean)) @ f.log_height for f in frames]).amin(0)

    def corrected(self) -> "DensityNetwork":
        """A copy whose tanh networks are frozen, and have first-order changes to be solved for instead."""
        mlps = (peak.mlp for peak in self.peaks)
        corrected = (copy.deepcopy(m) if isinstance(m, CorrectedNetwork) else CorrectedNetwork(m) for m in mlps)
        peaks = zip(self.peaks, corrected, strict=True)
        network = DensityNetwork([PeakNetwork(copy.deepcopy(p.frame), p.affine.detach().clone(), m) for p, m in peaks])
        for name, parameter in network.named_parameters():
            parameter.requires_grad_(".layers." not in name)
        return network.to(self.peaks[0].affine)


def part_of(state: Mapping[str, Tensor], prefix: str) -> dict[str, Tensor]:
    """The state of a submodule."""
    return {key.removeprefix(f"{prefix}."): value for key, value in state.items() if key.startswith(f"{prefix}.")}
