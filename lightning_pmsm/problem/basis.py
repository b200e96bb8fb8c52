"""Which derivatives an equation needs, and how to get them from any function by autograd."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from lightning_pmsm.problem.algebra import Index

Channel = tuple[tuple[float, Index], ...]
"""A weighted sum of derivatives: one term for u_xy, d terms for a Laplacian."""

FieldFunction = Callable[[Tensor], Tensor]
"""Points (n, d + 1) to fields (n, F), each row by itself."""


@dataclass(frozen=True)
class Basis:
    """The channels of a jet: single derivatives, the value first, then weighted sums of others."""

    indices: tuple[Index, ...] = ((),)
    sums: tuple[Channel, ...] = ()
    logarithm: bool = False
    """Whether they are derivatives of the field's logarithm, which only a network for densities gives."""

    @staticmethod
    def of(wanted: Iterable[Index], sums: tuple[Channel, ...] = ()) -> "Basis":
        """The smallest basis with the wanted derivatives and all that the chain rule needs below them."""
        tops = [*wanted, *(index[:-1] for channel in sums for _, index in channel)]
        below = {part for index in tops for k in range(len(index) + 1) for part in itertools.combinations(index, k)}
        return Basis(tuple(sorted(below | {()}, key=lambda index: (len(index), index))), sums)

    @cached_property
    def channels(self) -> tuple[Channel, ...]:
        """Every channel as a weighted sum."""
        return (*(((1.0, index),) for index in self.indices), *self.sums)

    def __len__(self) -> int:
        return len(self.indices) + len(self.sums)

    def assemble(self, derivative: Callable[[Index], Tensor]) -> Tensor:
        """Jets (C, n, F) from a source of single derivatives (n, F)."""
        return torch.stack([torch.stack([w * derivative(i) for w, i in c]).sum(0) for c in self.channels])


def gradient(values: Tensor, points: Tensor) -> Tensor:
    """Row-wise gradient (n, d + 1) of values (n,), itself differentiable; zero for a constant."""
    if not values.requires_grad:
        return torch.zeros_like(points)
    return torch.autograd.grad(values.sum(), points, create_graph=True, materialize_grads=True)[0]


def autograd_jets(function: FieldFunction, points: Tensor, basis: Basis) -> Tensor:
    """Jets (C, n, F) by nested autograd. They keep their graph only if `points` requires grad."""
    if len(basis) == 1 and not points.requires_grad:
        with torch.no_grad():
            return function(points)[None]
    with torch.enable_grad():
        z = points if points.requires_grad else points.clone().requires_grad_()
        values = function(z)
        gradients: dict[Index, Tensor] = {}

        def derivative(index: Index) -> Tensor:
            if not index:
                return values
            if index[:-1] not in gradients:
                gradients[index[:-1]] = torch.stack([gradient(f, z) for f in derivative(index[:-1]).unbind(1)], 2)
            return gradients[index[:-1]][:, index[-1]]

        jets = basis.assemble(derivative)
    return jets if points.requires_grad else jets.detach()
