"""A network's derivatives in space and time at fixed points, and how they depend on its parameters."""

from collections.abc import Iterator
from typing import Protocol

import torch
from torch import Tensor, nn

from lightning_pmsm.networks.mlp import Backward, CorrectedNetwork, Piecewise, SolutionNetwork
from lightning_pmsm.networks.tanh_jets import AnyOrder, SecondOrder, activation_for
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


class ForwardJets:
    """Derivatives carried forward through a SolutionNetwork as channels of one matrix product per layer."""

    def __init__(self, network: SolutionNetwork, points: Tensor, basis: Basis) -> None:
        self._network, self._basis, self._layers = network, basis, network.linears
        self._features = network.features.jets(points, basis)
        self._tape: list[AnyOrder | SecondOrder] = []
        self._activation = activation_for(basis)

    @torch.no_grad()
    def evaluate(self, record: bool = False) -> Tensor:
        x, self._tape = self._features, []
        for layer in self._layers:
            a = x @ layer.weight.T
            a[0].add_(layer.bias)
            if layer is not self._layers[-1]:
                activation = self._activation(a, self._basis)
                x = activation.output
                if record:
                    self._tape.append(activation)
        a *= self._network.scale
        a[0].add_(self._network.offset)
        return a

    def _backward(self, adjoint: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Each layer's output adjoint (C, n, out) and input (C, n, in), from the last layer to the first."""
        adjoint = adjoint * self._network.scale
        for layer, activation in zip(self._layers[:0:-1], self._tape[::-1], strict=True):
            yield adjoint, activation.output
            adjoint = activation.pull_back(adjoint @ layer.weight)
        yield adjoint, self._features

    @torch.no_grad()
    def gradient(self, adjoint: Tensor) -> Tensor:
        parts: list[Tensor] = []
        for outer, x in self._backward(adjoint):
            parts += [outer[0].sum(0), (x.flatten(0, 1).T @ outer.flatten(0, 1)).T.flatten()]
        return torch.cat(parts[::-1])

    @torch.no_grad()
    def jacobian(self, adjoint: Tensor, out: Tensor) -> None:
        end = out.shape[1]
        for outer, x in self._backward(adjoint):
            rows, columns = outer.shape[2], x.shape[2]
            out[:, end - rows : end] = outer[0]
            end -= rows * (columns + 1)
            block = out[:, end : end + rows * columns].unflatten(1, (rows, columns))
            if len(x) == 1:
                torch.mul(outer[0, :, :, None], x[0, :, None, :], out=block)
            else:
                block.copy_(torch.bmm(outer.permute(1, 2, 0), x.transpose(0, 1)))

    def forget(self) -> None:
        self._tape = []


class CorrectedJets(ForwardJets):
    """The same for a CorrectedNetwork. It is linear in δ, so its slopes in δ are the frozen network's in θ."""

    def __init__(self, network: CorrectedNetwork, points: Tensor, basis: Basis) -> None:
        super().__init__(network, points, basis)
        self._changes = network.linear_changes

    @torch.no_grad()
    def evaluate(self, record: bool = False) -> Tensor:
        x, x_change, self._tape = self._features, None, []
        for layer, change in zip(self._layers, self._changes, strict=True):
            a, a_change = x @ layer.weight.T, x @ change.weight.T
            a[0].add_(layer.bias)
            a_change[0].add_(change.bias)
            if x_change is not None:
                a_change.flatten(0, 1).addmm_(x_change.flatten(0, 1), layer.weight.T)
            if layer is not self._layers[-1]:
                activation = AnyOrder(a, self._basis)
                x, x_change = activation.output, activation.push_forward(a_change)
                if record:
                    self._tape.append(activation)
        jets = (a + a_change) * self._network.scale
        jets[0].add_(self._network.offset)
        return jets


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


def jets_at(network: nn.Module, points: Tensor, basis: Basis) -> Jets:
    """Forward jets where they apply, autograd elsewhere."""
    if type(network) is SolutionNetwork:
        return ForwardJets(network, points, basis)
    if type(network) is CorrectedNetwork:
        return CorrectedJets(network, points, basis)
    return AutogradJets(network, points, basis)


def chunks(network: nn.Module, points: Tensor, basis: Basis) -> tuple[Tensor, ...]:
    """The points in even pieces, small enough on a CPU for a layer's jet to stay in the cache."""
    width = network.linears[0].out_features if isinstance(network, SolutionNetwork) else 16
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
