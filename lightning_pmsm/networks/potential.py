"""The potential ψ whose gradient carries the samples."""

import torch
from torch import Tensor, nn

from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.mlp import dense


class PotentialNetwork(nn.Module):
    """ψ = Σ_j c_j tanh(w_j · (ξ, τ) + b_j), the paper's [d + 1, width, 1] network, with x and t scaled to [-1, 1].

    The velocity is dξ/dτ = ∇_ξ ψ, or V_i = (L_i / T) ∂ψ/∂ξ_i for the lengths L and the duration T. Without a time axis
    nothing is carried, and the potential stays zero. A sample keeps its setting of any ranges.
    """

    centre: Tensor
    rate: Tensor

    def __init__(self, box: Box, span: Span | None, width: int, random: Random) -> None:
        super().__init__()
        whole, self._box = box.space_time(span), box.bare
        self.hidden = dense(whole.dimension, width, random, whole.dimension**-0.5)
        self.hidden.bias = nn.Parameter(random.uniform(width) * 2 - 1)
        self.output = nn.Parameter(random.template.new_zeros(width))
        ends = random.template.new_tensor([whole.lower, whole.upper])
        self.register_buffer("centre", ends.mean(0))
        self.register_buffer("rate", 2 / (ends[1] - ends[0]))

    def _units(self, points: Tensor) -> Tensor:
        return torch.tanh(self.hidden((points - self.centre) * self.rate))

    def _directions(self) -> Tensor:
        """Return each unit's velocity (width, d) at slope one, in the problem's units."""
        return self._box.in_space(self.hidden.weight[:, :-1]) * (self.rate[-1] / self.rate[:-1])

    def forward(self, points: Tensor) -> Tensor:
        """Compute the velocities (n, d) at points."""
        return (1 - self._units(points).square()) @ (self.output[:, None] * self._directions())

    def unit_terms(self, points: Tensor, vector: Tensor, scalar: Tensor) -> Tensor:
        """Return the matrix (n, width) whose product with `output` is vector · V + scalar * div V."""
        units = self._units(points)
        bend = -2 * self._box.in_space(self.hidden.weight[:, :-1]).square().sum(1) * self.rate[-1]
        return (1 - units.square()) * torch.addcmul(vector @ self._directions().T, units, scalar[:, None] * bend)
