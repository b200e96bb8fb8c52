"""Definitions given as tables."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_pmsm.errors import InputError
from lightning_pmsm.problem.domain import Box, mirrored
from lightning_pmsm.tables.arrays import Array
from lightning_pmsm.tables.columns import Columns
from lightning_pmsm.tables.interpolation import Table
from lightning_pmsm.tables.splines import Levelled, Spline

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


class SplineDerivative(torch.autograd.Function):
    """A derivative of a spline. Its slopes are the next ones, so autograd can take any order."""

    @staticmethod
    def forward(context: Any, x: Tensor, spline: Spline | Levelled, orders: tuple[int, ...]) -> Tensor:
        context.save_for_backward(x)
        context.spline, context.orders = spline, orders
        return torch.from_numpy(spline(x.detach().cpu().double().numpy(), orders)).to(x)

    @staticmethod
    def backward(context: Any, adjoint: Tensor) -> tuple[Tensor, None, None]:
        (x,), orders = context.saved_tensors, context.orders
        higher = (tuple(order + (a == axis) for a, order in enumerate(orders)) for axis in range(len(orders)))
        slopes = torch.stack([SplineDerivative.apply(x, context.spline, h) for h in higher], 1)
        return adjoint[:, None] * slopes, None, None


class TableOfValues:
    """A function of the first `columns`, whose values the last one has. `source` is their file."""

    def __init__(self, columns: Columns, source: str) -> None:
        *self.names, _ = columns
        *arguments, values = columns.values()
        self.source, self._count = source, len(values)
        self._time_origin = columns.time_origin
        self._table = Table(self.names, np.stack(arguments, 1), values)

    def _require_cover(self, own: Array, key: str) -> None:
        """Refuse values (n, a) of its arguments at which the formula under that key would extrapolate."""
        table = self._table
        if len(beyond := own[~table.covers(own)]):
            farthest = beyond[
                np.abs((2 * beyond - table.lower - table.upper) / (table.upper - table.lower)).max(1).argmax()
            ]
            place = ", ".join(f"{name} = {value:.4g}" for name, value in zip(self.names, farthest, strict=True))
            timestamps = "" if self._time_origin is None else f". The {self._time_origin.describe()}"
            raise InputError(
                f"{key} uses it at {place}, which the table does not cover: it has {self._extent()}. Add rows there, "
                f"or make the domain or the time smaller{timestamps}"
            )

    def _extent(self) -> str:
        ends = zip(self.names, self._table.lower, self._table.upper, strict=True)
        return ", ".join(f"{name} in [{low:g}, {high:g}]" for name, low, high in ends)

    def _contents(self) -> str:
        return f"{self._count:,} values, {'on a grid' if self._table.on_grid else 'scattered'}, for {self._extent()}"


class TableDefinition(TableOfValues):
    """A function of some coordinates."""

    lost = False

    def __init__(self, columns: Columns, source: str, box: Box, direction: int) -> None:
        super().__init__(columns, source)
        self._direction = direction
        self.axes = tuple((*box.names, "t").index(name) for name in self.names)
        self._spline: Spline | None = None

    def smooth_to(self, order: int) -> Spline:
        """Choose the spline for derivatives up to that order."""
        self._spline = spline = self._table.spline(order)
        return spline

    def _own(self, points: Tensor) -> Tensor:
        return (points if self._direction > 0 else mirrored(points))[:, list(self.axes)]

    def __call__(self, points: Tensor) -> Tensor:
        """Values (n, 1) at points (n, d + 1)."""
        spline = self._spline or self.smooth_to(0)
        return SplineDerivative.apply(self._own(points), spline, (0,) * len(self.axes))[:, None]

    def require_cover(self, points: Tensor, key: str) -> None:
        """Refuse points at which the formula under that key would extrapolate."""
        self._require_cover(self._own(points).numpy(), key)

    def describe(self) -> str:
        """What it holds, and how it is read."""
        return f"{self._contents()}; a spline of degree {(self._spline or self.smooth_to(0)).degree}"
