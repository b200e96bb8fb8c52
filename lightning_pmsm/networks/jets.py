"""A network's derivatives in space and time at fixed points, and how they depend on its parameters."""

from typing import Protocol

import torch
from torch import Tensor, nn

from lightning_pmsm.networks.density import DensityNetwork
from lightning_pmsm.networks.density_jets import DensityJets
from lightning_pmsm.networks.fitted import ConstantJets, FittedNetwork
from lightning_pmsm.networks.forward_jets import forward_jets
from lightning_pmsm.networks.mlp import Backward, CorrectedNetwork, Piecewise, SolutionNetwork
from lightning_pmsm.networks.second_order import is_second_order
from lightning_pmsm.problem.algebra import Index
from lightning_pmsm.problem.basis import Basis, FieldFunction, autograd_jets
from lightning_pmsm.problem.domain import mirrored

_CACHED_BYTES = 3 << 19


class Jets(Protocol):
    """A network at fixed points. Adjoints have the jets' shape, and refer to the last `evaluate(record=True)`."""

    def evaluate(self, record: bool = False) -> Tensor:
        """Jets (C, n, F) for the network's present parameters."""

    def gradient(self, adjoint: Tensor) -> Tensor:
        """The gradient (P,) of Σ adjoint * jets in the parameters."""

    def jacobian(self, adjoint: Tensor, out: Tensor) -> None:
        """The same point by point, written to `out` (n, P)."""

    def forget(self) -> None:
        """Free what was recorded."""


def trainable(network: nn.Module) -> list[nn.Parameter]:
    """The parameters that gradients and Jacobians refer to, in their order."""
    return [p for p in network.parameters() if p.requires_grad]


class AutogradJets:
    """The same for any module, by nested automatic differentiation."""

    def __init__(self, network: nn.Module, points: Tensor, basis: Basis) -> None:
        self._network, self._points, self._basis = network, points, basis
        self._recorded = points

    def evaluate(self, record: bool = False) -> Tensor:
        if not record:
            return autograd_jets(self._network, self._points, self._basis)
        self._recorded = autograd_jets(self._network, self._points.clone().requires_grad_(), self._basis)
        return self._recorded.detach()

    def gradient(self, adjoint: Tensor) -> Tensor:
        parts = torch.autograd.grad(self._recorded, trainable(self._network), adjoint, materialize_grads=True)
        return torch.cat([part.flatten() for part in parts])

    def jacobian(self, adjoint: Tensor, out: Tensor) -> None:
        def one_row(parameters: dict[str, Tensor], point: Tensor, weights: Tensor) -> Tensor:
            def derivative(index: Index) -> FieldFunction:
                if not index:
                    return lambda z: torch.func.functional_call(self._network, parameters, (z[None],))[0]
                return lambda z: torch.func.jacrev(derivative(index[:-1]))(z)[:, index[-1]]

            return (self._basis.assemble(lambda index: derivative(index)(point)) * weights).sum()

        parameters = {name: p.detach() for name, p in self._network.named_parameters() if p.requires_grad}
        rows = torch.func.vmap(torch.func.grad(one_row), in_dims=(None, 0, 1))(parameters, self._points, adjoint)
        out.copy_(torch.cat([block.reshape(len(out), -1) for block in rows.values()], 1))

    def forget(self) -> None:
        self._recorded = self._points


class TwoSidedJets:
    """A network on both sides of a surface, as twice as many fields."""

    def __init__(self, above: Jets, below: Jets) -> None:
        self._sides = (above, below)

    def evaluate(self, record: bool = False) -> Tensor:
        return torch.cat([side.evaluate(record) for side in self._sides], 2)

    def gradient(self, adjoint: Tensor) -> Tensor:
        above, below = (side.gradient(part) for side, part in zip(self._sides, adjoint.chunk(2, 2), strict=True))
        return above + below

    def jacobian(self, adjoint: Tensor, out: Tensor) -> None:
        other = torch.empty_like(out)
        for side, part, target in zip(self._sides, adjoint.chunk(2, 2), (out, other), strict=True):
            side.jacobian(part, target)
        out += other

    def forget(self) -> None:
        for side in self._sides:
            side.forget()


class JoinedJets:
    """Those of a FittedNetwork: each part's columns, and each part's parameters, side by side."""

    def __init__(self, network: FittedNetwork, points: Tensor, basis: Basis) -> None:
        self._parts: list[Jets] = [jets_at(part, points, basis) for part in network.networks]
        self._columns = [len(part.offset) for part in network.networks]
        if network.constants:
            self._parts.append(ConstantJets(network.constants, len(basis), len(points)))
            self._columns.append(len(network.constants.offset))
        self._sizes = [sum(p.numel() for p in trainable(part)) for part in network.parts]

    def evaluate(self, record: bool = False) -> Tensor:
        return torch.cat([part.evaluate(record) for part in self._parts], 2)

    def gradient(self, adjoint: Tensor) -> Tensor:
        return torch.cat(
            [part.gradient(own) for part, own in zip(self._parts, adjoint.split(self._columns, 2), strict=True)]
        )

    def jacobian(self, adjoint: Tensor, out: Tensor) -> None:
        for part, own, block in zip(
            self._parts, adjoint.split(self._columns, 2), out.split(self._sizes, 1), strict=True
        ):
            part.jacobian(own, block)

    def forget(self) -> None:
        for part in self._parts:
            part.forget()


def jets_at(network: nn.Module, points: Tensor, basis: Basis) -> Jets:
    """Forward jets where they apply, autograd elsewhere."""
    if isinstance(network, SolutionNetwork) and type(network) in (SolutionNetwork, CorrectedNetwork):
        return forward_jets(network, network.features.jets(points, basis), basis)
    if isinstance(network, FittedNetwork):
        return JoinedJets(network, points, basis)
    if isinstance(network, DensityNetwork) and is_second_order(basis, points.shape[1] - 1):
        return DensityJets(network, points, basis)
    return AutogradJets(network, points, basis)


def chunks(network: nn.Module, points: Tensor, basis: Basis) -> tuple[Tensor, ...]:
    """The points in even pieces, small enough on a CPU for a layer's jet to stay in the cache."""
    width = network.linears[0].out_features if isinstance(network, SolutionNetwork) else 16
    if isinstance(network, DensityNetwork):
        width = max(width, points.shape[1], points.shape[1] ** 2 // len(basis))
    room = _CACHED_BYTES * (1 if points.device.type == "cpu" else 64)
    size = max(128, room // (len(basis) * width * points.element_size()))
    return points.tensor_split(max(1, -(-len(points) // size)))


def evaluate_jets(network: nn.Module, points: Tensor, basis: Basis) -> Tensor:
    """Jets (C, n, F) of a network, or of networks that follow each other in time."""
    if isinstance(network, Backward):
        time = points.shape[1] - 1
        sums = tuple(tuple((w * (-1) ** index.count(time), index) for w, index in channel) for channel in basis.sums)
        signs = points.new_tensor([*((-1) ** index.count(time) for index in basis.indices), *[1] * len(sums)])
        return evaluate_jets(network.as_solved(), mirrored(points), Basis(basis.indices, sums)) * signs[:, None, None]
    if not isinstance(network, Piecewise):
        return torch.cat([jets_at(network, part, basis).evaluate() for part in chunks(network, points, basis)], 1)
    if len(points) == 0:
        return evaluate_jets(network.networks[0], points, basis)
    parts = [(rows, evaluate_jets(piece, points[rows], basis)) for piece, rows in network.shares(points)]
    jets = points.new_empty(len(basis), len(points), parts[0][1].shape[2])
    for rows, part in parts:
        jets[:, rows] = part
    return jets
