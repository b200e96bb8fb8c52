"""A grid's solution with the interface of a network: local polynomials in space, and Hermite's cubics in time."""

from collections.abc import Sequence
from functools import reduce
from typing import cast

import torch
from torch import Tensor, nn

from lightning_pmsm.geometry.box import Box
from lightning_pmsm.networks.approximation import Approximation, StateDict, part_of


class GridAxis(nn.Module):
    """The nodes of one axis, and for each interval the first of the `width` nodes whose polynomial serves there.

    Two nodes at one place stand for the two sides of an interface. A periodic axis has its `start` and `period`.
    """

    nodes: Tensor
    first: Tensor
    offsets: Tensor
    start_and_period: Tensor

    def __init__(self, nodes: Tensor, first: Tensor, offsets: Tensor, start_and_period: Tensor) -> None:
        super().__init__()
        for name, value in dict(nodes=nodes, first=first, offsets=offsets, start_and_period=start_and_period).items():
            self.register_buffer(name, value.clone())

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the nodes (n, w) around each place, and Lagrange's weights on them."""
        if len(self.start_and_period):
            start, period = self.start_and_period
            x = x - period * ((x.detach() - start) / period).floor()
        near = self.first[_interval(self.nodes, x)][:, None] + self.offsets
        places, own = self.nodes[near], self.offsets[:, None] == self.offsets
        factors = (x[:, None, None] - places[:, None]) / torch.where(own, 1.0, places[:, :, None] - places[:, None])
        return near, reduce(torch.mul, torch.where(own, 1.0, factors).unbind(2))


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
        nodes, weights = torch.zeros_like(points[:, :1], dtype=torch.long), torch.ones_like(points[:, :1])
        for column, axis in enumerate(self.axes):
            near, along = axis(points[:, column])
            nodes = (nodes[:, :, None] * self.values.shape[column + 1] + near[:, None]).flatten(1)
            weights = (weights[:, :, None] * along[:, None]).flatten(1)

        def in_space(states: Tensor, k: Tensor | int) -> Tensor:
            flat = states.reshape(-1, states.shape[-1])
            return (weights[:, :, None] * flat[k * (len(flat) // len(states)) + nodes]).sum(1)

        if not len(self.times):
            return in_space(self.values, 0)
        k = _interval(self.times, points[:, -1])[:, None]
        length = self.times[k + 1] - self.times[k]
        s, first = (points[:, -1:] - self.times[k]) / length, in_space(self.values, k)
        change = in_space(self.values, k + 1) - first
        before, after = (length * in_space(self.rates, j) for j in (k, k + 1))
        return first + s * (before + s * (3 * change - 2 * before - after + s * (before + after - 2 * change)))

    @property
    def is_smooth(self) -> bool:
        return False

    def knots(self, box: Box) -> list[Tensor]:
        """Return the places of the nodes within the box, along each axis."""
        found = []
        for k, axis in enumerate(self.axes):
            nodes = cast(GridAxis, axis).nodes
            if box.periodic[k]:
                nodes = box.lower[k] + (nodes - box.lower[k]) % box.lengths[k]
            found.append(knots_within(nodes, (box.lower[k], box.upper[k])))
        return found

    @classmethod
    def restored(cls, box: Box, quadratic: bool, state: StateDict) -> "GridFunction | None":
        if "rates" not in state:
            return None
        axes = [GridAxis(**part_of(state, f"axes.{k}")) for k in range(box.dimension)]
        return GridFunction(axes, state["times"], state["values"], state["rates"])
