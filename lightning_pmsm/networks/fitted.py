"""The fields together with a problem's unknowns. Each unknown has parameters of its own, and is a further column."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from lightning_pmsm.networks.mlp import CorrectedNetwork, SolutionNetwork


class Constants(nn.Module):
    """offset + scale * θ, the same at every point."""

    offset: Tensor
    scale: Tensor

    def __init__(self, offset: Tensor, scale: Tensor) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.zeros_like(offset))
        self.register_buffer("offset", offset.clone())
        self.register_buffer("scale", scale.clone())

    @property
    def values(self) -> Tensor:
        """(K,)"""
        return self.offset + self.scale * self.weight

    def forward(self, points: Tensor) -> Tensor:
        """(n, K)"""
        return self.values + torch.zeros_like(points[:, :1])


class ConstantJets:
    """Their jets, of which only the values are not zero."""

    def __init__(self, constants: Constants, channels: int, points: int) -> None:
        self._constants, self._shape = constants, (channels, points, len(constants.offset))

    def evaluate(self, record: bool = False) -> Tensor:
        jets = self._constants.offset.new_zeros(self._shape)
        jets[0] = self._constants.values.detach()
        return jets

    def gradient(self, adjoint: Tensor) -> Tensor:
        return adjoint[0].sum(0) * self._constants.scale

    def jacobian(self, adjoint: Tensor, out: Tensor) -> None:
        out.copy_(adjoint[0] * self._constants.scale)

    def forget(self) -> None:
        pass


class FittedNetwork(nn.Module):
    """A network for the fields, one for each unknown function, and last any constants."""

    def __init__(self, networks: Sequence[SolutionNetwork], constants: Constants | None) -> None:
        super().__init__()
        self.parts = nn.ModuleList([*networks, *([constants] if constants else [])])

    @property
    def networks(self) -> list[SolutionNetwork]:
        """That of the fields, then those of the functions."""
        return [part for part in self.parts if isinstance(part, SolutionNetwork)]

    @property
    def constants(self) -> Constants | None:
        return last if isinstance(last := self.parts[-1], Constants) else None

    def forward(self, points: Tensor) -> Tensor:
        """All columns (n, F + K) at points (n, d + 1)."""
        return torch.cat([part(points) for part in self.parts], 1)

    def corrected(self) -> "FittedNetwork":
        """A copy that is linear in its parameters, as a CorrectedNetwork is."""
        constants = self.constants and Constants(self.constants.values.detach(), self.constants.scale)
        return FittedNetwork([CorrectedNetwork(network) for network in self.networks], constants)


def of_the_fields(network: nn.Module) -> nn.Module:
    """The network without any unknowns."""
    return network.networks[0] if isinstance(network, FittedNetwork) else network
