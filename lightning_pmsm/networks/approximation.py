"""The interface of solution networks. Code outside this folder uses it, and never asks for a network's class."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.constants import at_once
from lightning_pmsm.geometry.mixture import Mixture
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.features import Inputs
from lightning_pmsm.networks.jets.interface import AutogradJets, Jets
from lightning_pmsm.symbolic.basis import Basis

StateDict = Mapping[str, Tensor]
"""This is what `state_dict` gives."""

_CACHED_BYTES = 3 << 19


class Unused(NamedTuple):
    """The channels that a run of points has no use for."""

    channels: list[int]
    points: slice


class Approximation(nn.Module):
    """A trainable function from points to fields.

    The defaults here serve any module. Error control also needs `corrected` and `grown`, and saving needs `restored`.
    """

    def jets_at(self, points: Tensor, basis: Basis) -> Jets:
        """Bind the network to fixed points, for its derivatives there and their Jacobian in the parameters."""
        return AutogradJets(self, points, basis)

    def masked_jets_at(self, points: Tensor, basis: Basis, unused: Sequence[Unused]) -> Jets | None:
        """Bind the network to points of which some need only part of the basis, or return None if it cannot.

        The `unused` channels come out finite, though the true ones may not be, as at a corner.
        """
        return None

    @property
    def blocks(self) -> list[int] | None:
        """The sizes of the groups of parameters, if each acts on few points. The jets are then `LocalJets`."""
        return None

    @property
    def is_smooth(self) -> bool:
        """Whether its slopes are continuous, so that its residual at points adds up to its weak residuals."""
        return True

    def jets(self, points: Tensor, basis: Basis) -> Tensor:
        """Compute the jets (C, n, F) at any number of points."""
        return torch.cat([self.jets_at(part, basis).evaluate() for part in self.chunks(points, basis)], 1)

    def chunks(self, points: Tensor, basis: Basis) -> tuple[Tensor, ...]:
        """Split points into even parts of at most `chunk_size`."""
        return points.tensor_split(max(1, -(-len(points) // self.chunk_size(points, basis))))

    def chunk_size(self, points: Tensor, basis: Basis) -> int:
        """Return how many such points to take at once. On a CPU, a layer's jet is to stay in the cache."""
        room = at_once(_CACHED_BYTES, points)
        return max(128, room // (len(basis) * self._jet_width(points, basis) * points.element_size()))

    def _jet_width(self, points: Tensor, basis: Basis) -> int:
        """Return about how many numbers a layer holds for each point and channel."""
        return 16

    def corrected(self) -> "Approximation":
        """Return a frozen copy plus a first-order change, whose parameters the defect correction solves for."""
        raise NotImplementedError

    def grown(self, span: Span | None, width: int, inputs: Inputs, random: Random, continued: bool) -> "Approximation":
        """Return a network of at least this width, with these inputs, on a span of time.

        It holds the same function without its correction. If `continued`, the span follows this network's own, and the
        new network starts from this one's last state.
        """
        raise NotImplementedError

    def rescale(self, offset: Sequence[float], scale: Sequence[float]) -> None:
        """Express the same function by the fields' new offsets and scales, if the network uses any."""

    def raise_by(self, jumps: Sequence[float]) -> "Approximation":
        """Add a constant to each field in place, as an event does, and return the network."""
        raise NotImplementedError

    def linear_parameters(self) -> list[nn.Parameter]:
        """Return those of its parts' parameters that are first-order changes."""
        parts = (part for part in self.modules() if part is not self and isinstance(part, Approximation))
        return [parameter for part in parts for parameter in part.linear_parameters()]

    def varying(self) -> "Approximation":
        """Return a copy in float64 whose parameters can vary, so that its error can be measured."""
        return copy.deepcopy(self).double().requires_grad_(True)

    @property
    def gain(self) -> float:
        """The typical length of a hidden unit's weights, which is about one when new. It is zero if not watched."""
        return 0.0

    def mode(self, index: int) -> "Approximation":
        """Return what gives another mode of an eigenvalue problem."""
        raise NotImplementedError

    def holding(self, columns: Mapping[int, float]) -> "Approximation | None":
        """Return a simpler network for the points that lack these columns, if there is one."""
        return None

    def constant_values(self) -> list[float]:
        """Return the present values of the unknown constants that the network holds."""
        return []

    def gaussians_at(self, t: float | None) -> Mixture | None:
        """Return Gaussians that cover the solution at a time, if the network knows any."""
        return None

    def architecture(self) -> dict[str, Any]:
        """Return what a checkpoint must hold besides the state."""
        return {"quadratic": False}

    @classmethod
    def restored(cls, box: Box, quadratic: bool, state: StateDict) -> "Approximation | None":
        """Rebuild a network from its saved state, or return None if the state is that of another class."""
        return None


class _OwnNetwork(Approximation):
    """A user's module."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, points: Tensor) -> Tensor:
        return self.module(points)

    def architecture(self) -> dict[str, Any]:
        return {"own_module": type(self.module).__name__}


def approximation(network: nn.Module) -> Approximation:
    """Give any module the interface. It keeps its own parameters, so training changes it in place."""
    return network if isinstance(network, Approximation) else _OwnNetwork(network)


def evaluate_jets(network: nn.Module, points: Tensor, basis: Basis) -> Tensor:
    """Compute the jets (C, n, F) of any module."""
    return approximation(network).jets(points, basis)


def jets_on_cpu(network: nn.Module, points: Tensor, basis: Basis) -> Tensor:
    """Compute them for analysis, in float64 on the CPU, whatever the network's device and precision are."""
    return evaluate_jets(network, points.to(next(network.parameters())), basis).detach().cpu().double()


def frozen(network: nn.Module) -> nn.Module:
    """Return a copy that is not trained."""
    return copy.deepcopy(network).requires_grad_(False).eval()


def part_of(state: StateDict, prefix: str) -> dict[str, Tensor]:
    """Extract the state of a submodule."""
    return {key.removeprefix(f"{prefix}."): value for key, value in state.items() if key.startswith(f"{prefix}.")}
