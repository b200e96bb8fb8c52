"""Variables on different axes, side by side. Each set of axes has parameters of its own, and gives further columns."""

from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn

from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.approximation import Approximation, StateDict, part_of
from lightning_pmsm.networks.features import Inputs
from lightning_pmsm.networks.jets.interface import Jets, parameter_count, summed_jacobian
from lightning_pmsm.networks.mlp import SolutionNetwork
from lightning_pmsm.symbolic.basis import Basis


class Constants(Approximation):
    """Unknown constants, each offset + scale * θ at every point."""

    offset: Tensor
    scale: Tensor

    def __init__(self, offset: Tensor, scale: Tensor) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.zeros_like(offset))
        self.register_buffer("offset", offset.clone())
        self.register_buffer("scale", scale.clone())

    @property
    def values(self) -> Tensor:
        """The constants (K,)."""
        return self.offset + self.scale * self.weight

    def forward(self, points: Tensor) -> Tensor:
        return self.values + torch.zeros_like(points[:, :1])

    def jets_at(self, points: Tensor, basis: Basis) -> Jets:
        return _ConstantJets(self, len(basis), len(points))

    def corrected(self) -> "Constants":
        return Constants(self.values.detach(), self.scale)


class _ConstantJets:
    """The jets of constants, in which only the values are not zero."""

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


class _JoinedJets:
    """The jets of several networks, with their columns and their parameters side by side."""

    def __init__(self, parts: Sequence[SolutionNetwork | Constants], points: Tensor, basis: Basis) -> None:
        self._jets = [part.jets_at(points, basis) for part in parts]
        self._columns, self._sizes = [len(part.offset) for part in parts], [*map(parameter_count, parts)]

    def evaluate(self, record: bool = False) -> Tensor:
        return torch.cat([jets.evaluate(record) for jets in self._jets], 2)

    def gradient(self, adjoint: Tensor) -> Tensor:
        adjoints = adjoint.split(self._columns, 2)
        return torch.cat([jets.gradient(own) for jets, own in zip(self._jets, adjoints, strict=True)])

    def jacobian(self, adjoint: Tensor, out: Tensor) -> None:
        adjoints, blocks = adjoint.split(self._columns, 2), out.split(self._sizes, 1)
        for jets, own, block in zip(self._jets, adjoints, blocks, strict=True):
            jets.jacobian(own, block)

    def summed_jacobian(self, adjoint: Tensor, runs: int) -> Tensor:
        parts = zip(self._jets, adjoint.split(self._columns, 2), self._sizes, strict=True)
        return torch.cat([summed_jacobian(jets, own, runs, size) for jets, own, size in parts], 1)

    def forget(self) -> None:
        for jets in self._jets:
            jets.forget()


class JoinedNetworks(Approximation):
    """A network for the fields, then one for each unknown function, and last any constants."""

    def __init__(self, networks: Sequence[SolutionNetwork], constants: Constants | None) -> None:
        super().__init__()
        self.parts = nn.ModuleList([*networks, *([constants] if constants else [])])

    @property
    def networks(self) -> list[SolutionNetwork]:
        """The network of the fields, then those of the unknown functions."""
        return [part for part in self.parts if isinstance(part, SolutionNetwork)]

    @property
    def constants(self) -> Constants | None:
        """The unknown constants, if there are any."""
        return last if isinstance(last := self.parts[-1], Constants) else None

    def forward(self, points: Tensor) -> Tensor:
        return torch.cat([part(points) for part in self.parts], 1)

    def jets_at(self, points: Tensor, basis: Basis) -> Jets:
        return _JoinedJets(cast(list[SolutionNetwork | Constants], list(self.parts)), points, basis)

    def corrected(self) -> "JoinedNetworks":
        return JoinedNetworks([n.corrected() for n in self.networks], self.constants and self.constants.corrected())

    def grown(self, span: Span | None, width: int, inputs: Inputs, random: Random, continued: bool) -> "JoinedNetworks":
        """Grow the fields' network, and widen those of the unknown functions as far, without its inputs."""
        fields = self.networks[0].grown(span, width, inputs, random, continued)
        functions = [n.grown(n.features.span, fields.hidden[0], Inputs(), random, False) for n in self.networks[1:]]
        return JoinedNetworks([fields, *functions], self.constants and self.constants.corrected())

    def rescale(self, offset: Sequence[float], scale: Sequence[float]) -> None:
        self.networks[0].rescale(offset, scale)

    def varying(self) -> "JoinedNetworks":
        constants = self.constants and cast(Constants, self.constants.varying())
        return JoinedNetworks([cast(SolutionNetwork, network.varying()) for network in self.networks], constants)

    @property
    def gain(self) -> float:
        return self.networks[0].gain

    def constant_values(self) -> list[float]:
        return self.constants.values.tolist() if self.constants else []

    def architecture(self) -> dict[str, Any]:
        return self.networks[0].architecture()

    @classmethod
    def restored(cls, box: Box, quadratic: bool, state: StateDict) -> "JoinedNetworks | None":
        if "parts.0.scale" not in state:
            return None
        parts = [part_of(state, f"parts.{k}") for k in range(sum(key.endswith(".scale") for key in state))]
        constants = Constants(parts[-1]["offset"], parts[-1]["scale"]) if "weight" in parts[-1] else None
        if constants:
            constants.load_state_dict(parts.pop())
        return JoinedNetworks([SolutionNetwork.restored(box, quadratic, part) for part in parts], constants)
