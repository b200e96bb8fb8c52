"""A grid's solution with the interface of a network: local polynomials in space, and Hermite's cubics in time."""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import cast

import torch
from torch import Tensor, nn

from lightning_pmsm.geometry.box import Box
from lightning_pmsm.networks.approximation import Approximation, StateDict, part_of
from lightning_pmsm.symbolic.algebra import Index
from lightning_pmsm.symbolic.basis import Basis

_ROWS_AT_ONCE = 2000


class GridAxis(nn.Module):
    """The nodes of one axis, and for each interval the first of the `width` nodes whose polynomial serves there.

    Two nodes at one place stand for the two sides of an interface. A periodic axis has its `start` and `period`. On a
    `logarithmic` one, the polynomials are of the logarithm.
    """

    nodes: Tensor
    first: Tensor
    offsets: Tensor
    start_and_period: Tensor

    def __init__(
        self, nodes: Tensor, first: Tensor, offsets: Tensor, start_and_period: Tensor, logarithmic: Tensor | None = None
    ) -> None:
        super().__init__()
        self.register_buffer("logarithmic", logarithmic)
        for name, value in dict(nodes=nodes, first=first, offsets=offsets, start_and_period=start_and_period).items():
            self.register_buffer(name, value.clone())

    def forward(self, x: Tensor, order: int = 0) -> tuple[Tensor, list[Tensor]]:
        """Return the nodes (n, w) around each place, and Lagrange's weights for the derivatives up to an order.

        A weight is a product of linear factors f, and (p f)^(k) = p^(k) f + k p^(k-1) f'.
        """
        if len(self.start_and_period):
            start, period = self.start_and_period
            x = x - period * ((x.detach() - start) / period).floor()
        near = self.first[_interval(self.nodes, x)][:, None] + self.offsets
        places, own = self.nodes[near], self.offsets[:, None] == self.offsets
        if self.logarithmic is not None:
            x, places = x.log(), places.log()
        gaps = torch.where(own, 1.0, places[:, :, None] - places[:, None])
        factors = torch.where(own, 1.0, (x[:, None, None] - places[:, None]) / gaps).unbind(2)
        if not order:
            return near, [reduce(torch.mul, factors)]
        weights = [torch.full_like(places, float(not k)) for k in range(order + 1)]
        for factor, slope in zip(factors, torch.where(own, 0.0, 1 / gaps).unbind(2), strict=True):
            weights = [weights[k] * factor + k * weights[k - 1] * slope for k in range(order + 1)]
        return near, weights


def knots_within(knots: Tensor, interval: tuple[float, float]) -> Tensor:
    """Return the distinct knots in an interval, together with its ends."""
    return torch.cat([knots.clamp(*interval), knots.new_tensor(interval)]).unique()


def _interval(knots: Tensor, x: Tensor) -> Tensor:
    """Return the number of the interval that holds each place, or of the nearest one. A knot belongs to the earlier."""
    if torch.compiler.is_exporting():  # ONNX has no binary search.
        return (x[:, None] > knots[1:-1]).sum(1)
    return torch.searchsorted(knots[1:-1], x.detach().contiguous())


class GridFunction(Approximation):
    """The `values` (T, *nodes, F) and their `rates` at `times`. Without times there is one state, and no rates."""

    times: Tensor
    rates: Tensor

    def __init__(self, axes: Sequence[GridAxis], times: Tensor, values: Tensor, rates: Tensor) -> None:
        super().__init__()
        self.axes, self.values = nn.ModuleList(axes), nn.Parameter(values.clone(), requires_grad=False)
        self.register_buffer("times", times.clone())
        self.register_buffer("rates", rates.clone())

    def forward(self, points: Tensor) -> Tensor:
        return self.derivatives(points, [()])[0]

    def jets(self, points: Tensor, basis: Basis) -> Tensor:
        indices = list({index for channel in basis.channels for _, index in channel})
        if points.requires_grad or self.logarithmic_axes & set().union(*indices):
            return super().jets(points, basis)
        parts = (
            dict(zip(indices, self.derivatives(part, indices), strict=True)) for part in points.split(_ROWS_AT_ONCE)
        )
        return torch.cat([basis.assemble(part.__getitem__) for part in parts], 1)

    @property
    def logarithmic_axes(self) -> set[int]:
        return {k for k, axis in enumerate(self.axes) if axis.logarithmic is not None}

    def derivatives(self, points: Tensor, indices: Sequence[Index]) -> list[Tensor]:
        """Return some derivatives (n, F). Along a logarithmic axis they are those in the logarithm."""
        nodes, by_axis = torch.zeros_like(points[:, :1], dtype=torch.long), []
        for column, axis in enumerate(self.axes):
            near, weights = axis(points[:, column], max(index.count(column) for index in indices))
            nodes = (nodes[:, :, None] * self.values.shape[column + 1] + near[:, None]).flatten(1)
            by_axis.append(weights)

        def on_nodes(states: Tensor, k: Tensor | int) -> Tensor:
            flat = states.reshape(-1, states.shape[-1])
            return flat[k * (len(flat) // len(states)) + nodes]

        def in_space(values: Tensor, index: Index) -> Tensor:
            weights = torch.ones_like(points[:, :1])
            for column, along in enumerate(by_axis):
                weights = (weights[:, :, None] * along[index.count(column)][:, None]).flatten(1)
            return (weights[:, :, None] * values).sum(1)

        if not len(self.times):
            return [in_space(on_nodes(self.values, 0), index) for index in indices]
        k = _interval(self.times, points[:, -1])[:, None]
        length = (self.times[k + 1] - self.times[k])[:, :, None]
        s, first = (points[:, -1:] - self.times[k])[:, :, None] / length, on_nodes(self.values, k)
        change, before, after = (
            on_nodes(self.values, k + 1) - first,
            *(length * on_nodes(self.rates, j) for j in (k, k + 1)),
        )
        cubic, in_time = [first, before, 3 * change - 2 * before - after, before + after - 2 * change], []
        for _ in range(1 + max(index.count(len(self.axes)) for index in indices)):
            in_time.append(reduce(lambda higher, lower: lower + s * higher, reversed(cubic)))
            cubic = [power * factor / length for power, factor in enumerate(cubic) if power or len(cubic) == 1]
        return [in_space(in_time[index.count(len(self.axes))], index) for index in indices]

    @property
    def is_smooth(self) -> bool:
        return False

    def nodes_along(self, axis: int) -> Tensor:
        """Return the nodes of an axis."""
        return cast(GridAxis, self.axes[axis]).nodes

    def knots(self, box: Box) -> list[Tensor]:
        """Return the places of the nodes within the box, along each axis."""
        found = []
        for k, nodes in enumerate(map(self.nodes_along, range(box.dimension))):
            if box.periodic[k]:
                nodes = box.lower[k] + (nodes - box.lower[k]) % box.lengths[k]
            found.append(knots_within(nodes, (box.lower[k], box.upper[k])))
        return found

    @classmethod
    def restored(cls, box: Box, quadratic: bool, state: StateDict) -> "GridFunction | None":
        if "has_axis" in state:
            parts = [
                GridFunction.restored(box, False, part_of(state, f"parts.{k}")) for k in range(len(state["has_axis"]))
            ]
            return Subgrids(cast(list[GridFunction], parts), state["has_axis"], state["order"])
        if "rates" not in state:
            return None
        axes = [GridAxis(**part_of(state, f"axes.{k}")) for k in range(state["values"].ndim - 2)]
        return GridFunction(axes, state["times"], state["values"], state["rates"])


class Subgrids(GridFunction):
    """Grid functions side by side. `has_axis` (parts, d) says which axes each has, and `order` sorts their columns."""

    order: Tensor

    def __init__(self, parts: Sequence[GridFunction], has_axis: Tensor, order: Tensor) -> None:
        Approximation.__init__(self)
        self.parts, self._axes = nn.ModuleList(parts), [row.nonzero()[:, 0].tolist() for row in has_axis]
        for name, value in {"times": parts[0].times, "has_axis": has_axis, "order": order}.items():
            self.register_buffer(name, value.clone())

    @staticmethod
    def of(parts: Sequence[GridFunction], shares: Sequence[tuple[Sequence[int], Sequence[int]]]) -> "Subgrids":
        """Join functions, given the axes and the fields of each."""
        count = 1 + max(axis for axes, _ in shares for axis in axes)
        has_axis = torch.tensor([[axis in axes for axis in range(count)] for axes, _ in shares])
        return Subgrids(parts, has_axis, torch.tensor([f for _, fields in shares for f in fields]).argsort())

    @property
    def logarithmic_axes(self) -> set[int]:
        return {axes[k] for part, axes in self._with_axes for k in part.logarithmic_axes}

    @property
    def _with_axes(self) -> Iterator[tuple[GridFunction, list[int]]]:
        return zip(cast(list[GridFunction], self.parts), self._axes, strict=True)

    def derivatives(self, points: Tensor, indices: Sequence[Index]) -> list[Tensor]:
        by_part = []
        for part, axes in self._with_axes:
            columns = [*axes, points.shape[1] - 1] if len(self.times) else axes
            own = {index: tuple(map(columns.index, index)) for index in {(), *indices} if set(index) <= set(columns)}
            found = dict(zip(own, part.derivatives(points[:, columns or [0]], list(own.values())), strict=True))
            by_part.append([found[index] if index in own else torch.zeros_like(found[()]) for index in indices])
        return [torch.cat(parts, 1)[:, self.order] for parts in zip(*by_part, strict=True)]

    def nodes_along(self, axis: int) -> Tensor:
        return next(part.nodes_along(axes.index(axis)) for part, axes in self._with_axes if axis in axes)
