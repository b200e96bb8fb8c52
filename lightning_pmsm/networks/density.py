"""The network for densities, a sum of peaks, with its jets and those of its logarithm."""

from collections.abc import Sequence
from functools import lru_cache
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.chebyshev import chebyshev
from lightning_pmsm.geometry.mixture import Mixture
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.approximation import Approximation, StateDict, part_of
from lightning_pmsm.networks.features import Inputs
from lightning_pmsm.networks.jets.interface import Jets
from lightning_pmsm.networks.jets.second_order import Rules, is_second_order
from lightning_pmsm.networks.peak import Frame, PeakNetwork
from lightning_pmsm.symbolic.basis import Basis


@lru_cache(maxsize=8)
def _differentiation(count: int) -> Tensor:
    """Return the matrix that turns the values of Chebyshev polynomials into their slopes."""
    return torch.from_numpy(np.vstack([np.polynomial.chebyshev.chebder(np.eye(count)), np.zeros(count)]))


class _PeakJets:
    """Jets (C, n, d + 1) of one peak's (y, c). All that depends only on the frame is computed once."""

    def __init__(self, peak: PeakNetwork, points: Tensor, basis: Basis, rules: Rules) -> None:
        frame, trained = peak.frame, peak.affine.shape[1]
        tau, speed = frame.tau(points[:, -1]), 2 / (frame.span[1] - frame.span[0])
        values = chebyshev(tau, peak.degrees)
        rates = speed * values @ _differentiation(peak.degrees).to(values)
        (mean, whitening, height), (mean_rate, whitening_rate, height_rate) = frame.at(values), frame.at(rates)
        offsets, self._in_time = (points[:, :-1] - mean)[:, :, None], rules.first[:, -1, None, None]
        y_rate = whitening_rate @ offsets - whitening @ mean_rate[:, :, None]
        y = (torch.cat([whitening, y_rate], 2) @ rules.first.T).permute(2, 0, 1).contiguous()
        y[0] = (whitening @ offsets)[:, :, 0]

        def of_time(value: Tensor, rate: Tensor) -> Tensor:
            jets = self._in_time * rate.expand_as(value)[:, None]
            jets[0] = value[:, None]
            return jets

        one = of_time(torch.ones_like(tau), tau.new_zeros(()))
        self._peak, self._values, self._rates = peak, values[:, :trained], rates[:, :trained]
        self._frame, self._extended = torch.cat([y, of_time(height, height_rate)], 2), torch.cat([y, one], 2)
        features, d = peak.mlp.features, y.shape[2]
        factors = torch.cat([y * features.rate[:-1], of_time(tau, speed), one], 2)
        first, second = zip(*(_factors(c.axis, c.power, c.time_power, d) for c in features.columns), strict=True)
        inputs = factors[:, :, first]
        inputs = rules.product(inputs, factors[:, :, second]) if features.quadratic else inputs
        self.mlp = peak.mlp.jets_from(inputs, basis)

    def _matrices(self, polynomials: Tensor) -> Tensor:
        size, (rows, columns) = self._extended.shape[2], self._peak.entries
        series = polynomials.new_zeros(polynomials.shape[1], size, size)
        series[:, rows, columns] = self._peak.affine.T
        return (polynomials @ series.flatten(1)).view(-1, size, size)

    @torch.no_grad()
    def evaluate(self, record: bool) -> Tensor:
        mapped = (self._extended.transpose(0, 1) @ self._matrices(self._values).mT).transpose(0, 1)
        turning = (self._matrices(self._rates) @ self._extended[0, :, :, None])[:, :, 0]
        return self._frame + mapped + self._in_time * turning + self.mlp.evaluate(record)

    @torch.no_grad()
    def jacobian(self, adjoint: Tensor, out: Tensor) -> None:
        (rows, columns), size = self._peak.entries, self._peak.affine.numel()
        direct = (adjoint.permute(1, 2, 0) @ self._extended.transpose(0, 1))[:, rows, columns]
        through_time = (self._in_time * adjoint).sum(0)[:, rows] * self._extended[0][:, columns]
        block = out[:, :size].unflatten(1, self._peak.affine.shape)
        torch.mul(direct[:, :, None], self._values[:, None], out=block)
        block.addcmul_(through_time[:, :, None], self._rates[:, None])
        self.mlp.jacobian(adjoint, out[:, size:])


def _factors(axis: int, power: int, time_power: int, d: int) -> list[int]:
    """Return the two of (ξ, τ, 1) whose product is a feature."""
    return ([axis] * power + [d] * time_power + [d + 1])[:2]


class _DensityJets:
    """The jets for a basis of second order. Autograd finds the adjoints of (y, c), and the rest is written out."""

    def __init__(self, peaks: Sequence[PeakNetwork], points: Tensor, basis: Basis) -> None:
        self._rules, self._logarithm = Rules(basis, points.shape[1] - 1, points), basis.logarithm
        self._peaks = [_PeakJets(peak, points, basis, self._rules) for peak in peaks]
        self._sizes = [p.affine.numel() + sum(w.numel() for w in p.mlp.layers.parameters()) for p in peaks]
        self._recorded: list[Tensor] = []

    def evaluate(self, record: bool = False) -> Tensor:
        outputs = [peak.evaluate(record).requires_grad_(record) for peak in self._peaks]
        with torch.set_grad_enabled(record):
            jets = self._summed(torch.stack([self._term(output) for output in outputs], 2))
            if not self._logarithm:
                slopes = jets[1:] + self._rules.crossed(jets, jets)[1:, :, None]
                jets = jets[0].exp() * torch.cat([torch.ones_like(jets[:1]), slopes])
        self._recorded = [jets, *outputs] if record else []
        return jets.detach()

    def _term(self, output: Tensor) -> Tensor:
        """Compute the jets of c - |y|²/2."""
        y, c = output[:, :, :-1], output[:, :, -1]
        along = (y[0] * y).sum(2)
        return c - torch.cat([along[:1] / 2, along[1:]]) - self._rules.crossed(y, y)

    def _summed(self, terms: Tensor) -> Tensor:
        """Compute the jets (C, n, 1) of L = log Σ exp l: L_i = E l_i and L_ij = E l_ij + cov(l_i, l_j) in softmax l."""
        if terms.shape[2] == 1:
            return terms
        shares = terms[0].softmax(1)
        mean = (shares * terms).sum(2, keepdim=True)
        slopes = mean + self._rules.crossed(shares * (terms - mean), terms - mean)[:, :, None]
        return torch.cat([terms[:1].logsumexp(2, keepdim=True), slopes[1:]])

    def jacobian(self, adjoint: Tensor, out: Tensor) -> None:
        jets, *outputs = self._recorded
        adjoints = torch.autograd.grad(jets, outputs, adjoint, retain_graph=True)
        for peak, part, block in zip(self._peaks, adjoints, out.split(self._sizes, 1), strict=True):
            peak.jacobian(part, block)

    def gradient(self, adjoint: Tensor) -> Tensor:
        self.jacobian(adjoint, rows := adjoint.new_empty(adjoint.shape[1], sum(self._sizes)))
        return rows.sum(0)

    def forget(self) -> None:
        self._recorded = []
        for peak in self._peaks:
            peak.mlp.forget()


class DensityNetwork(Approximation):
    """u = Σ exp(c - |y|²/2), with one term for each peak."""

    may_invent_peaks = True

    def __init__(self, peaks: Sequence[PeakNetwork]) -> None:
        super().__init__()
        self.terms = nn.ModuleList(peaks)

    @property
    def peaks(self) -> list[PeakNetwork]:
        """The terms of the sum."""
        return cast(list[PeakNetwork], list(self.terms))

    def logarithms(self, points: Tensor) -> Tensor:
        """Compute the logarithm (n, peaks) of each term."""
        return torch.stack([peak(points) for peak in self.peaks], 1)

    def forward(self, points: Tensor) -> Tensor:
        return self.logarithms(points).exp().sum(1, keepdim=True)

    def log_height(self, t: Tensor) -> Tensor:
        """Compute the logarithm (n,) of the height of the lowest peak's frame."""
        frames = [peak.frame for peak in self.peaks]
        return torch.stack([chebyshev(f.tau(t), len(f.mean)) @ f.log_height for f in frames]).amin(0)

    def jets_at(self, points: Tensor, basis: Basis) -> Jets:
        if is_second_order(basis, points.shape[1] - 1):
            return _DensityJets(self.peaks, points, basis)
        return super().jets_at(points, basis)

    def _jet_width(self, points: Tensor, basis: Basis) -> int:
        return max(super()._jet_width(points, basis), points.shape[1], points.shape[1] ** 2 // len(basis))

    def corrected(self) -> "DensityNetwork":
        return DensityNetwork([peak.corrected() for peak in self.peaks]).to(self.peaks[0].affine)

    def varying(self) -> "DensityNetwork":
        return self.corrected()

    def grown(self, span: Span | None, width: int, inputs: Inputs, random: Random, continued: bool) -> "DensityNetwork":
        frames = zip(self.peaks, inputs.frames, strict=True)
        return DensityNetwork([peak.reframed(cast(Frame, frame), width, random) for peak, frame in frames])

    def gaussians_at(self, t: float | None) -> Mixture:
        frames = [peak.frame for peak in self.peaks]
        parts = (frame.at(chebyshev(frame.tau(frame.span.new_tensor([t])), len(frame.mean))) for frame in frames)
        means, whitening, log_heights = map(torch.cat, zip(*parts, strict=True))
        colouring = torch.linalg.inv(whitening)
        return Mixture((log_heights + torch.linalg.slogdet(colouring)[1]).softmax(0), means, colouring @ colouring.mT)

    @classmethod
    def restored(cls, box: Box, quadratic: bool, state: StateDict) -> "DensityNetwork | None":
        count = sum(key.endswith(".affine") for key in state)
        peaks = [PeakNetwork.restored(box.dimension, part_of(state, f"terms.{k}")) for k in range(count)]
        return DensityNetwork(peaks) if peaks else None
