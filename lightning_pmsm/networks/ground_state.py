"""A ground state ψ = exp(f), which is positive and so the lowest whatever its weights are:

    f = -yᵀA y / 2 + b · y + envelope(x) + Σ_i φ(window_i, marks_i),     y = (x - centre) / scales.

The envelope holds the cusps and the walls. The learned sum has one small network φ for all sites, whose windows are a
few of the variables: axes, or distances.
"""

from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor, nn

from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.mixture import Mixture
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.approximation import StateDict
from lightning_pmsm.networks.features import Features
from lightning_pmsm.networks.jets.forward import ForwardJets
from lightning_pmsm.networks.mlp import SolutionNetwork
from lightning_pmsm.networks.modes import Modes
from lightning_pmsm.networks.paths.frames import basis_of
from lightning_pmsm.networks.paths.network import cube
from lightning_pmsm.networks.paths.sums import Diffusion, LikeTerms, Sum, SumLayer, TermsLayer
from lightning_pmsm.records import from_plain

_DEPTH, _FIRST_SHARE = 3, 0.02


@dataclass(frozen=True)
class Ansatz:
    """All but the weights. In the lists of numbers, -1 stands for none."""

    centre: list[float]
    scales: list[float]
    matrix: list[list[float]]
    """The first A."""
    pairs: list[tuple[int, int]]
    """The entries of A that are trained. If there are any, so is b."""
    envelope: list[LikeTerms]
    variables: list[LikeTerms]
    windows: list[list[int]]
    axes: list[list[int]]
    """Those on which each window depends."""
    marks: list[list[float]]
    width: int
    is_complex: bool


class GroundState(Modes):
    """Its columns are ψ and the `energy`. The `shift` of f normalises it."""

    centre: Tensor
    scales: Tensor
    first_matrix: Tensor
    marks: Tensor
    pairs: Tensor
    windows: Tensor
    axes: Tensor
    energy: Tensor
    shift: Tensor
    mean: Tensor
    covariance: Tensor

    def __init__(self, ansatz: Ansatz, random: Random) -> None:
        super().__init__(ansatz)
        self._is_complex, d, new = ansatz.is_complex, len(ansatz.centre), random.template.new_tensor
        features = Features(cube(len(ansatz.windows[0]) + len(ansatz.marks[0])), None, quadratic=False)
        self.site = SolutionNetwork(features, [ansatz.width] * _DEPTH, [0.0], [1.0], random)
        self.site.reshape_start(1.0, None, random)
        self.site.linears[-1].weight.detach().mul_(_FIRST_SHARE)
        self.quadratic = nn.Parameter(new([0.0] * len(ansatz.pairs)))
        self.linear = nn.Parameter(new([0.0] * d * bool(ansatz.pairs)))
        self.variables = nn.ModuleList(map(TermsLayer, ansatz.variables))
        self.envelope = SumLayer(Sum(ansatz.envelope)) if ansatz.envelope else None
        fixed = {"centre": ansatz.centre, "scales": ansatz.scales, "first_matrix": ansatz.matrix, "marks": ansatz.marks}
        for name, values in fixed.items():
            self.register_buffer(name, new(values), persistent=False)
        for name, numbers in {"pairs": ansatz.pairs, "windows": ansatz.windows, "axes": ansatz.axes}.items():
            self.register_buffer(name, torch.tensor(numbers, dtype=torch.long, device="cpu"), persistent=False)
        self.pairs = self.pairs.view(-1, 2)
        for name, shape in {"energy": (), "shift": (), "mean": (d,), "covariance": (d, d)}.items():
            self.register_buffer(name, random.template.new_zeros(shape))

    @classmethod
    def restored(cls, box: Box, quadratic: bool, state: StateDict) -> "GroundState | None":
        if (record := cls.record_in(state)) is None:
            return None
        network = GroundState(from_plain(Ansatz, record), Random())
        network.load_state_dict(state)
        return network

    @property
    def weights(self) -> list[Tensor]:
        """Those that are trained, in the order of a Jacobian's columns."""
        return [*self.site.parameters(), self.quadratic, self.linear]

    def gaussian(self) -> tuple[Tensor, Tensor]:
        """Return A and b."""
        if not len(self.pairs):
            return self.first_matrix, torch.zeros_like(self.centre)
        change = torch.zeros_like(self.first_matrix).index_put(tuple(self.pairs.T), self.quadratic)
        return self.first_matrix + change + change.T, self.linear

    def inputs(self, x: Tensor) -> Tensor:
        """Return those (n S, w + m) of the site network."""
        variables = torch.cat([*(layer(x) for layer in self.variables), torch.zeros_like(x[:, :1])], 1)
        return torch.cat([variables[:, self.windows], self.marks.expand(x.shape[0], -1, -1)], 2).flatten(0, 1)

    def logarithm(self, x: Tensor) -> Tensor:
        """Return f (n,), which is NaN beyond a wall."""
        y, (matrix, linear) = (x - self.centre) / self.scales, self.gaussian()
        sums = self.site(self.inputs(x)).view(-1, len(self.windows)).sum(1)
        return (y * (linear - y @ matrix / 2)).sum(1) + sums + self.shift + (self.envelope(x) if self.envelope else 0)

    def forward(self, points: Tensor) -> Tensor:
        values = self.logarithm(points).exp()
        columns = torch.stack([values.masked_fill(values.isnan(), 0), self.energy + torch.zeros_like(values)], 1)
        return torch.stack([columns, 0 * columns], 2).flatten(1) if self._is_complex else columns

    def gaussians_at(self, t: float | None) -> Mixture:
        return Mixture(self.mean.new_ones(1), self.mean[None], self.covariance[None])


class Kinetic:
    """The kinetic part of the local energy at fixed points, -Σ_a d_a (∂²f/∂a² + (∂f/∂a)²), for the factors d."""

    def __init__(self, network: GroundState, x: Tensor, factors: Tensor) -> None:
        self._network, self._y, roots = network, (x - network.centre) / network.scales, factors.sqrt()
        self._steps, diffusion = roots / network.scales, Diffusion(roots.expand_as(x), torch.eye(len(roots)).to(x))
        parts = [cast(TermsLayer, layer).derivatives(x, diffusion) for layer in network.variables]
        values = nn.functional.pad(torch.cat([own for own, _, _ in parts], 1), (0, 1))
        curvatures = nn.functional.pad(torch.cat([own for _, _, own in parts], 1), (0, 1))
        slopes, first = x.new_zeros(*values.shape, len(roots) + 1), 0
        for own, entries, _ in parts:
            for slope, columns in entries:
                slopes[:, first + torch.arange(len(columns)), columns] += slope * roots[columns]
            first += own.shape[1]
        windows, along = network.windows, slopes[:, network.windows[:, None], network.axes[..., None]].movedim(2, 0)
        inputs = torch.cat([values[None, :, windows], along, curvatures[None, :, windows]])
        inputs = nn.functional.pad(inputs, (0, network.marks.shape[1]))
        inputs[0, ..., windows.shape[1] :] = network.marks
        self._sites: ForwardJets = network.site.jets_from(inputs.flatten(1, 2), basis_of(network.axes.shape[1]))
        self._gradient, self._curvature = torch.zeros_like(x), torch.zeros_like(x[:, 0])
        if network.envelope:
            _, gradients, total = network.envelope.jet(x, diffusion)
            self._gradient, self._curvature = gradients[:, 0] * roots, total[:, 0]

    def _parts(self, record: bool) -> tuple[Tensor, Tensor]:
        network, (matrix, linear) = self._network, self._network.gaussian()
        jets = self._sites.evaluate(record)[..., 0].unflatten(1, (len(self._y), -1))
        gradient = nn.functional.pad(self._gradient + (linear - self._y @ matrix) * self._steps, (0, 1))
        gradient.index_add_(1, network.axes.flatten() % gradient.shape[1], jets[1:-1].permute(1, 2, 0).flatten(1))
        curvature = self._curvature + jets[-1].sum(1) - matrix.diagonal() @ self._steps.square()
        return -curvature - gradient[:, :-1].square().sum(1), gradient

    def values(self) -> Tensor:
        return self._parts(False)[0]

    def linearised(self) -> tuple[Tensor, Tensor]:
        """Return the values (n,), and their Jacobian in the `weights`."""
        network, (values, gradient) = self._network, self._parts(True)
        along = -2 * gradient[:, network.axes].movedim(2, 0).flatten(1)
        adjoint = torch.cat([torch.zeros_like(along[:1]), along, -torch.ones_like(along[:1])])
        by_sites = self._sites.summed_jacobian(adjoint[..., None], len(values))
        self._sites.forget()
        drift, (a, b), y = 2 * gradient[:, :-1] * self._steps, network.pairs.T, self._y
        by_pairs = drift[:, a] * y[:, b] + drift[:, b] * y[:, a] + 2 * (a == b) * self._steps[a].square()
        return values, torch.cat([by_sites, by_pairs, -drift[:, : len(network.linear)]], 1)
