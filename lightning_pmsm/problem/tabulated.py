"""Definitions given as tables."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_pmsm.errors import InputError
from lightning_pmsm.problem.domain import Box, mirrored
from lightning_pmsm.tables.columns import Columns
from lightning_pmsm.tables.interpolation import Spline, Table

TABLE = "table"


def is_table(value: object) -> bool:
    """Whether a definition's value is {table: ...}."""
    return isinstance(value, Mapping) and set(value) == {TABLE}


def with_tables_changed(problem: Any, change: Callable[[str, Any], Any]) -> Any:
    """A problem's data, in which each table has gone through `change`, along with a name that no other has."""
    if not isinstance(problem, Mapping):
        return problem
    changed = dict(problem)
    if isinstance(definitions := problem.get("definitions"), Mapping):
        changed["definitions"] = {
            name: {TABLE: change(f"table_{k}", value[TABLE])} if is_table(value) else value
            for k, (name, value) in enumerate(definitions.items(), 1)
        }
    if (data := problem.get("data")) is not None:
        changed["data"] = [change(f"data_{k}", source) for k, source in enumerate(sources_in(data), 1)]
    return changed


def tables_in(problem: Any) -> dict[str, Any]:
    """The tables in a problem's data, by those names."""
    found: dict[str, Any] = {}
    with_tables_changed(problem, found.setdefault)
    return found


def sources_in(data: object) -> Iterator[Any]:
    """The tables under `data`, which may be one or a list."""
    yield from data if isinstance(data, list | tuple) else [data]


class _Derivative(torch.autograd.Function):
    """One of a spline. Its slopes are the next ones, so autograd can take any order."""

    @staticmethod
    def forward(context: Any, x: Tensor, spline: Spline, orders: tuple[int, ...]) -> Tensor:
        context.save_for_backward(x)
        context.spline, context.orders = spline, orders
        return torch.from_numpy(spline(x.detach().cpu().double().numpy(), orders)).to(x)

    @staticmethod
    def backward(context: Any, adjoint: Tensor) -> tuple[Tensor, None, None]:
        (x,), orders = context.saved_tensors, context.orders
        higher = (tuple(order + (a == axis) for a, order in enumerate(orders)) for axis in range(len(orders)))
        return adjoint[:, None] * torch.stack([_Derivative.apply(x, context.spline, h) for h in higher], 1), None, None


class TableDefinition:
    """A function of some coordinates. The last of the `columns` has its values, and `source` is their file."""

    lost = False

    def __init__(self, columns: Columns, source: str, box: Box, direction: int) -> None:
        *self.names, _ = columns
        *coordinates, self._values = columns.values()
        self.source, self._direction = source, direction
        self.axes = tuple((*box.names, "t").index(name) for name in self.names)
        self._table = Table(self.names, np.stack(coordinates, 1), self._values)
        self._spline: Spline | None = None

    def smooth_to(self, order: int) -> Spline:
        """Choose the spline for derivatives up to that order."""
        self._spline = spline = self._table.spline(order)
        return spline

    def _own(self, points: Tensor) -> Tensor:
        return (points if self._direction > 0 else mirrored(points))[:, list(self.axes)]

    def __call__(self, points: Tensor) -> Tensor:
        """Values (n, 1) at points (n, d + 1)."""
        return _Derivative.apply(self._own(points), self._spline or self.smooth_to(0), (0,) * len(self.axes))[:, None]

    def require_cover(self, points: Tensor, key: str) -> None:
        """Refuse points at which the formula under that key would extrapolate."""
        own, table = self._own(points).numpy(), self._table
        if len(beyond := own[~table.covers(own)]):
            farthest = beyond[
                np.abs((2 * beyond - table.lower - table.upper) / (table.upper - table.lower)).max(1).argmax()
            ]
            place = ", ".join(f"{name} = {value:.4g}" for name, value in zip(self.names, farthest, strict=True))
            raise InputError(
                f"{key} uses it at {place}, which the table does not cover: it has {self._extent()}. Add rows there, "
                "or make the domain or the time smaller"
            )

    def _extent(self) -> str:
        ends = zip(self.names, self._table.lower, self._table.upper, strict=True)
        return ", ".join(f"{name} in [{low:g}, {high:g}]" for name, low, high in ends)

    def describe(self) -> str:
        """What it holds, and how it is read."""
        degree = (self._spline or self.smooth_to(0)).degree
        kind = "on a grid" if self._table.on_grid else "scattered"
        return f"{len(self._values):,} values, {kind}, for {self._extent()}; a spline of degree {degree}"
