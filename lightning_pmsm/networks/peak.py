"""One peak of a density, as its logarithm c - |y|²/2. This ansatz is our own.

With z = W(t) (x - m(t)) and the log height h(t) of a fixed `Frame`, (y, c) = (z, h) + A(t) (z, 1) + MLP(z, t). The
matrix A, a Chebyshev series in time, and the small tanh network are trained.
"""

import copy
from typing import NamedTuple

import torch
from torch import Tensor, nn

from lightning_pmsm.geometry.axes import Axis, Role
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.chebyshev import chebyshev, chebyshev_points, chebyshev_transform
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.approximation import StateDict, part_of
from lightning_pmsm.networks.features import Features, Inputs
from lightning_pmsm.networks.mlp import SolutionNetwork

_REACH = 2.5
"""The tanh network sees this value of y as one."""
_FARTHEST = 1.5
"""τ is held below this. Past it, high Chebyshev polynomials would overflow."""


class PeakSize(NamedTuple):
    """The size of one peak's part of the network."""

    width: int
    depth: int
    quadratic: bool
    degrees: int
    """The number of terms in each series that is trained."""
    full: bool
    """Whether the affine map is triangular, or only diagonal."""


def entries(d: int, full: bool) -> Tensor:
    """Return the trained rows and columns (2, E) of the map from (y, 1) to (y, c). A rotation would change nothing."""
    rows, columns = pairs = torch.triu_indices(d + 1, d + 1, device="cpu")
    return pairs if full else pairs[:, (rows == columns) | (columns == d)]


def y_box(d: int) -> Box:
    """Return the box in which the tanh network works."""
    return Box((*(Axis(f"y{k}", -_REACH, _REACH) for k in range(d)), Axis("t", 0.0, 1.0, role=Role.TIME)))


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
        """Scale the time to [-1, 1]."""
        return ((2 * t - self.span[0] - self.span[1]) / (self.span[1] - self.span[0])).clamp(-_FARTHEST, _FARTHEST)

    def at(self, polynomials: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Sum the series for the mean (n, d), whitening (n, d, d) and log height (n,), or for their rates."""
        series = polynomials[:, : len(self.mean)]
        whitening = (series @ self.whitening.flatten(1)).unflatten(1, self.whitening.shape[1:])
        return series @ self.mean, whitening, series @ self.log_height


class PeakNetwork(nn.Module):
    """The logarithm of one peak's density."""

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
    def new(frame: Frame, size: PeakSize, random: Random) -> "PeakNetwork":
        """Make the network that gives the frame's own Gaussian."""
        d, span = frame.mean.shape[1], (frame.span[0].item(), frame.span[1].item())
        features = Features(y_box(d), span, size.quadratic)
        mlp = SolutionNetwork(features, [size.width] * size.depth, [0.0] * (d + 1), [1.0] * (d + 1), random)
        nn.init.zeros_(mlp.linears[-1].weight)
        return PeakNetwork(frame, frame.mean.new_zeros(entries(d, size.full).shape[1], size.degrees), mlp)

    @property
    def degrees(self) -> int:
        """The number of polynomials that its series need."""
        return max(len(self.frame.mean), self.affine.shape[1])

    def forward(self, points: Tensor) -> Tensor:
        polynomials = chebyshev(self.frame.tau(points[:, -1]), self.degrees)
        mean, whitening, log_height = self.frame.at(polynomials)
        y = (whitening @ (points[:, :-1] - mean)[:, :, None])[:, :, 0]
        weights = polynomials[:, : self.affine.shape[1]] @ self.affine.T
        extended = torch.cat([y, torch.ones_like(y[:, :1])], 1)
        added = (weights * extended[:, self.entries[1]]) @ self.placing + self.mlp(torch.cat([y, points[:, -1:]], 1))
        return log_height + added[:, -1] - (y + added[:, :-1]).square().sum(1) / 2

    def corrected(self) -> "PeakNetwork":
        """Return a copy whose tanh network is frozen, and has a first-order change to be solved for instead."""
        return PeakNetwork(copy.deepcopy(self.frame), self.affine.detach().clone(), self.mlp.corrected())

    @torch.no_grad()
    def reframed(self, frame: Frame, width: int, random: Random) -> "PeakNetwork":
        """Return about the same function in a frame on a part of its span, or its continuation on the next span."""
        (start, end), degrees = frame.span.tolist(), self.affine.shape[1]
        nodes = start + (end - start) * self.affine.new_tensor(chebyshev_points(degrees))
        values = chebyshev(self.frame.tau(nodes).clamp(-1, 1), degrees) @ self.affine.T
        affine = (chebyshev_transform(degrees, values) @ values).T.contiguous()
        continued = bool(start >= self.frame.span[1])
        return PeakNetwork(frame, affine, self.mlp.grown((start, end), width, Inputs(), random, continued))

    @staticmethod
    def restored(d: int, state: StateDict) -> "PeakNetwork":
        """Rebuild a peak in d dimensions from its saved state."""
        quadratic = state["mlp.layers.0.weight"].shape[1] > d + 1
        mlp = SolutionNetwork.restored(y_box(d), quadratic, part_of(state, "mlp"))
        return PeakNetwork(Frame(**part_of(state, "frame")), state["affine"].clone(), mlp)
