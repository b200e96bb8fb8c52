"""What all jets offer, and the kinds that need to know nothing of a network's layers.

A jet holds a function's value and derivatives at each point, as an array (C, n, F) of channels, points and fields.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol, cast

import torch
from torch import Tensor, nn

from lightning_pmsm.symbolic.algebra import Index
from lightning_pmsm.symbolic.basis import Basis, FieldFunction, autograd_jets


class Jets(Protocol):
    """A network at fixed points. Adjoints have the jets' shape, and refer to the last `evaluate(record=True)`."""

    def evaluate(self, record: bool = False) -> Tensor:
        """Compute the jets (C, n, F) for the network's present parameters."""

    def gradient(self, adjoint: Tensor) -> Tensor:
        """Return the gradient (P,) of Σ adjoint * jets in the parameters."""

    def jacobian(self, adjoint: Tensor, out: Tensor) -> None:
        """Write that gradient for each point by itself to `out` (n, P)."""

    def forget(self) -> None:
        """Free what was recorded."""


class Block(NamedTuple):
    """The part (m, p) of a Jacobian that belongs to one group of parameters, and the m points that it refers to."""

    group: int
    points: Tensor
    matrix: Tensor


class LocalJets(Jets, Protocol):
    """The jets of a network whose parameters come in groups that each act on few points."""

    def blocks(self, adjoint: Tensor) -> Iterator[Block]:
        """Yield the parts whose sum is what `jacobian` writes."""


def summed_jacobian(jets: Jets, adjoint: Tensor, runs: int, size: int) -> Tensor:
    """Return `gradient` (runs, P) for each of so many equal runs of the points. Jets may have a faster way."""
    if hasattr(jets, "summed_jacobian"):
        return cast(Tensor, jets.summed_jacobian(adjoint, runs))
    jets.jacobian(adjoint, (by_point := adjoint.new_empty(size, adjoint.shape[1])).T)
    return by_point.unflatten(1, (runs, -1)).sum(2).T


def runs_of(sizes: Sequence[int]) -> list[slice]:
    """Return the places of parts with these sizes, which follow each other."""
    return [slice(*ends) for ends in itertools.pairwise(itertools.accumulate(sizes, initial=0))]


def trainable(network: nn.Module) -> list[nn.Parameter]:
    """List the parameters that gradients and Jacobians refer to, in their order."""
    return [p for p in network.parameters() if p.requires_grad]


def parameter_count(network: nn.Module) -> int:
    """Count the numbers in the trainable parameters."""
    return sum(p.numel() for p in trainable(network))


class AutogradJets:
    """The jets of any module, by nested automatic differentiation."""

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


class GatheredJets:
    """The jets at several nodes for each row, such as the two sides of a surface, as so many times the fields.

    Each part holds some of the nodes of all rows.
    """

    def __init__(self, parts: Sequence[Jets], nodes: Sequence[int]) -> None:
        self._parts, self._nodes = parts, list(nodes)

    def evaluate(self, record: bool = False) -> Tensor:
        jets = torch.cat([part.evaluate(record) for part in self._parts], 1)
        return jets.unflatten(1, (sum(self._nodes), -1)).transpose(1, 2).flatten(2)

    def _adjoints(self, adjoint: Tensor) -> Iterator[tuple[Jets, Tensor]]:
        by_part = adjoint.unflatten(2, (sum(self._nodes), -1)).transpose(1, 2).split(self._nodes, 1)
        return zip(self._parts, (own.flatten(1, 2) for own in by_part), strict=True)

    def gradient(self, adjoint: Tensor) -> Tensor:
        return torch.stack([part.gradient(own) for part, own in self._adjoints(adjoint)]).sum(0)

    def jacobian(self, adjoint: Tensor, out: Tensor) -> None:
        out.zero_()
        for part, own in self._adjoints(adjoint):
            part.jacobian(own, (by_node := out.new_empty(out.shape[1], own.shape[1])).T)
            out += by_node.unflatten(1, (-1, len(out))).sum(1).T

    def blocks(self, adjoint: Tensor) -> Iterator[Block]:
        assert set(self._nodes) == {1}, "a block's points must be rows"
        for part, own in self._adjoints(adjoint):
            yield from cast(LocalJets, part).blocks(own)

    def forget(self) -> None:
        for part in self._parts:
            part.forget()
