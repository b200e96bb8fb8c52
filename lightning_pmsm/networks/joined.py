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
from lightning_pmsm.networks.jets.interface import Jets, summed_jacobian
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

    @property
    def size(self) -> int:
        """The number of its weights."""
        return len(self.offset)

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
        self._columns, self._sizes = [len(part.offset) for part in parts], [part.size for part in parts]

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
    """The first so many parts give the `fields`. One follows for each unknown function, and last any constants."""

    def __init__(self, parts: Sequence[SolutionNetwork | Constants], fields: int = 1) -> None:
        super().__init__()
        self.parts, self._fields = nn.ModuleList(parts), fields
        if fields > 1:
            self.register_buffer("field_parts", torch.tensor(fields, device=parts[0].offset.device))

    @property
    def _parts(self) -> list[SolutionNetwork | Constants]:
        return cast(list[SolutionNetwork | Constants], list(self.parts))

    @property
    def _first(self) -> SolutionNetwork:
        return next(part for part in self.parts if isinstance(part, SolutionNetwork))

    @property
    def constants(self) -> Constants | None:
        """The unknown constants, if there are any."""
        return next((part for part in self._parts[self._fields :] if isinstance(part, Constants)), None)

    def forward(self, points: Tensor) -> Tensor:
        return torch.cat([part(points) for part in self.parts], 1)

    def jets_at(self, points: Tensor, basis: Basis) -> Jets:
        return _JoinedJets(self._parts, points, basis)

    def corrected(self) -> "JoinedNetworks":
        return JoinedNetworks([part.corrected() for part in self._parts], self._fields)

    def grown(self, span: Span | None, width: int, inputs: Inputs, random: Random, continued: bool) -> "JoinedNetworks":
        """Grow the fields' networks, and widen those of the unknown functions as far, without their inputs."""
        parts: list[SolutionNetwork | Constants] = []
        for k, part in enumerate(self._parts):
            if isinstance(part, Constants):
                parts.append(part.corrected())
            elif k < self._fields:
                parts.append(part.grown(span, width, inputs, random, continued))
            else:
                parts.append(part.grown(part.features.span, max(width, self._first.hidden[0]), Inputs(), random, False))
        return JoinedNetworks(parts, self._fields)

    def rescale(self, offset: Sequence[float], scale: Sequence[float]) -> None:
        for part in self._parts[: self._fields]:
            part.rescale(offset, scale)
            offset, scale = offset[len(part.offset) :], scale[len(part.offset) :]

    def raise_by(self, jumps: Sequence[float]) -> "JoinedNetworks":
        for part in self._parts[: self._fields]:
            part.raise_by(jumps)
            jumps = jumps[len(part.offset) :]
        return self

    def varying(self) -> "JoinedNetworks":
        return JoinedNetworks([cast(SolutionNetwork | Constants, part.varying()) for part in self._parts], self._fields)

    @property
    def gain(self) -> float:
        return max(part.gain for part in self._parts[: self._fields])

    def constant_values(self) -> list[float]:
        return self.constants.values.tolist() if self.constants else []

    def architecture(self) -> dict[str, Any]:
        return self._first.architecture()

    @classmethod
    def restored(cls, box: Box, quadratic: bool, state: StateDict) -> "JoinedNetworks | None":
        if "parts.0.scale" not in state:
            return None
        parts: list[SolutionNetwork | Constants] = []
        for own in (part_of(state, f"parts.{k}") for k in range(sum(key.endswith(".scale") for key in state))):
            if "weight" in own:
                parts.append(Constants(own["offset"], own["scale"]))
                parts[-1].load_state_dict(own)
            else:
                parts.append(SolutionNetwork.restored(box, quadratic, own))
        return JoinedNetworks(parts, int(state.get("field_parts", 1)))
