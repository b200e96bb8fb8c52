"""Which derivatives an equation needs, and how to get them from any function by autograd."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import torch
from torch import Tensor

from lightning_pmsm.symbolic.algebra import Index

Channel = tuple[tuple[float, Index], ...]
"""A channel is a weighted sum of derivatives: one term for u_xy, d terms for a Laplacian."""

_ROWS_AT_ONCE = 4096
"""Autograd keeps every intermediate value of a formula, so on the CPU many points are taken in parts."""

FieldFunction = Callable[[Tensor], Tensor]
"""A field function maps points to fields (n, F), each row by itself."""


@dataclass(frozen=True)
class Basis:
    """The channels of a jet: single derivatives, the value first, then weighted sums of others."""

    indices: tuple[Index, ...] = ((),)
    sums: tuple[Channel, ...] = ()
    logarithm: bool = False
    """Whether they are derivatives of the field's logarithm, which only a network for densities gives."""

    @staticmethod
    def of(wanted: Iterable[Index], sums: tuple[Channel, ...] = ()) -> "Basis":
        """Return the smallest basis with the wanted derivatives and all that the chain rule needs below them."""
        tops = [*wanted, *(index[:-1] for channel in sums for _, index in channel)]
        below = {part for index in tops for k in range(len(index) + 1) for part in itertools.combinations(index, k)}
        return Basis(tuple(sorted(below | {()}, key=lambda index: (len(index), index))), sums)

    @cached_property
    def channels(self) -> tuple[Channel, ...]:
        """Every channel as a weighted sum."""
        return (*(((1.0, index),) for index in self.indices), *self.sums)

    def __len__(self) -> int:
        return len(self.indices) + len(self.sums)

    def joined(self, other: "Basis") -> "Basis":
        """Return the smallest basis with the channels of both."""
        sums = tuple(dict.fromkeys([*self.sums, *other.sums]))
        return replace(Basis.of([*self.indices, *other.indices], sums), logarithm=self.logarithm)

    def assemble(self, derivative: Callable[[Index], Tensor]) -> Tensor:
        """Assemble jets (C, n, F) from a function that gives single derivatives (n, F)."""
        sums = (reduce(torch.add, (weight * derivative(index) for weight, index in terms)) for terms in self.sums)
        return torch.stack([*map(derivative, self.indices), *sums])


def gradient(values: Tensor, points: Tensor, differentiable: bool = True) -> Tensor:
    """Return the gradient of values (n,) at each point, by default itself differentiable. A constant's is zero."""
    if not values.requires_grad:
        return torch.zeros_like(points)
    return torch.autograd.grad(
        values.sum(), points, retain_graph=True, create_graph=differentiable, materialize_grads=True
    )[0]


def with_gradient(function: Callable[[Tensor], Tensor], points: Tensor) -> tuple[Tensor, Tensor]:
    """Return a function's values (n,) and their gradient at points, both without a graph."""
    with torch.enable_grad():
        values = function(z := points.clone().requires_grad_())
        return values.detach(), gradient(values, z, differentiable=False)


class _Derivatives:
    """The derivatives (n, F) of values, taken on demand. Those of the `highest` order keep no graph.

    A recursive closure would do the same, but would hold the graph in memory until the garbage collector next runs.
    """

    def __init__(self, values: Tensor, points: Tensor, highest: int) -> None:
        self._values, self._points, self._highest = values, points, highest
        self._gradients: dict[Index, Tensor] = {}

    def __call__(self, index: Index) -> Tensor:
        if not index:
            return self._values
        if (lower := index[:-1]) not in self._gradients:
            slopes = [gradient(field, self._points, len(index) < self._highest) for field in self(lower).unbind(1)]
            self._gradients[lower] = torch.stack(slopes, 2)
        return self._gradients[lower][:, index[-1]]


def autograd_jets(function: FieldFunction, points: Tensor, basis: Basis) -> Tensor:
    """Compute jets (C, n, F) by nested autograd. They keep their graph only if `points` requires grad."""
    if len(basis) == 1 and not points.requires_grad:
        with torch.no_grad():
            return function(points)[None]
    if not points.requires_grad and len(points) > _ROWS_AT_ONCE and points.device.type == "cpu":
        return torch.cat([autograd_jets(function, part, basis) for part in points.split(_ROWS_AT_ONCE)], 1)
    with torch.enable_grad():
        z = points if points.requires_grad else points.clone().requires_grad_()
        highest = max(len(index) for channel in basis.channels for _, index in channel)
        jets = basis.assemble(_Derivatives(function(z), z, highest + points.requires_grad))
    return jets if points.requires_grad else jets.detach()
