"""Definitions given as tables: against coordinates, or against a field, such as a conductivity k(T)."""

import hashlib
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from sympy import Expr
from torch import Tensor

from lightning_pmsm.errors import InputError
from lightning_pmsm.geometry.axes import mirrored
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.tables.arrays import Array
from lightning_pmsm.tables.columns import Columns
from lightning_pmsm.tables.interpolation import Levelled, Spline, Table
from lightning_pmsm.tables.labels import place_of

FILE = "file"
TABLE = "table"


def is_table(value: object) -> bool:
    """Tell whether a definition's value is {table: ...}."""
    return isinstance(value, Mapping) and set(value) == {TABLE}


def with_tables_changed(problem: Any, change: Callable[[str, Any], Any]) -> Any:
    """Return a problem's data with each table replaced by `change(name, table)`, where the name is unique."""
    if not isinstance(problem, Mapping):
        return problem
    changed = dict(problem)
    if isinstance(definitions := problem.get("definitions"), Mapping):
        changed["definitions"] = {
            name: {TABLE: change(f"table_{k}", value[TABLE])} if is_table(value) else value
            for k, (name, value) in enumerate(definitions.items(), 1)
        }
    if (data := problem.get("data")) is not None:
        changed["data"] = [_changed_data(f"data_{k}", entry, change) for k, entry in enumerate(sources_in(data), 1)]
    return changed


def with_tables_in(folder: Path, problem: Any) -> Any:
    """Return a problem's data with the paths of its tables taken from a folder."""
    return with_tables_changed(problem, lambda _, table: folder / table if isinstance(table, str) else table)


def is_recording(entry: object) -> bool:
    """Tell whether an entry of `data` is {file: ..., columns: ..., noise: ...}, and not arrays by name."""
    if not isinstance(entry, Mapping):
        return False
    described = any(isinstance(entry.get(key), Mapping) for key in ("columns", "noise"))
    return described or isinstance(entry.get(FILE), str | os.PathLike | Mapping)


def _changed_data(name: str, entry: Any, change: Callable[[str, Any], Any]) -> Any:
    if not is_recording(entry):
        return change(name, entry)
    return {key: change(name, value) if key == FILE else value for key, value in entry.items()}


def tables_in(problem: Any) -> dict[str, Any]:
    """Return the tables in a problem's data, by the names that `with_tables_changed` gives them."""
    found: dict[str, Any] = {}
    with_tables_changed(problem, found.setdefault)
    return found


def sources_in(data: object) -> list[Any]:
    """Return the tables under `data`, which may be one or a list."""
    return list(data) if isinstance(data, list | tuple) else [data]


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
    """A function of the first `columns`, whose values the last one has."""

    def __init__(self, columns: Columns) -> None:
        *self.names, _ = columns
        *arguments, values = columns.values()
        self.source, self._count = columns.label, len(values)
        self._time_origin = columns.time_origin
        self._table = Table(self.names, np.stack(arguments, 1), values)

    def _require_cover(self, own: Array, key: str) -> None:
        """Refuse values (n, a) of its arguments at which the formula under that key would extrapolate."""
        table = self._table
        if len(beyond := own[~table.covers(own)]):
            distances = np.abs((2 * beyond - table.lower - table.upper) / (table.upper - table.lower)).max(1)
            place = place_of(self.names, beyond[distances.argmax()])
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

    def __init__(self, columns: Columns, box: Box, direction: int) -> None:
        super().__init__(columns)
        self._direction = direction
        self.axes = tuple(box.coordinates.index(name) for name in self.names)
        self._spline: Spline | None = None
        self.nodes = torch.from_numpy(
            np.stack([columns[name] * (direction if name == "t" else 1) for name in self.names], 1)
        )
        """The coordinates (n, a) of its rows."""

    def smooth_to(self, order: int) -> Spline:
        """Choose the spline for derivatives up to that order."""
        self._spline = spline = self._table.spline(order)
        return spline

    def _arguments(self, points: Tensor) -> Tensor:
        return (points if self._direction > 0 else mirrored(points))[:, list(self.axes)]

    def __call__(self, points: Tensor) -> Tensor:
        """Return the values (n, 1) at points."""
        spline = self._spline or self.smooth_to(0)
        return SplineDerivative.apply(self._arguments(points), spline, (0,) * len(self.axes))[:, None]

    def require_cover(self, points: Tensor, key: str) -> None:
        """Refuse points at which the formula under that key would extrapolate."""
        self._require_cover(self._arguments(points).numpy(), key)

    def describe(self) -> str:
        """Say what the table holds, and how it is interpolated."""
        return f"{self._contents()}; a spline of degree {(self._spline or self.smooth_to(0)).degree}"


class Property(TableOfValues):
    """A function of some fields, and perhaps of coordinates. In a formula it is a call, like exp(T).

    Two with the same name and values are equal, so that a problem that is read twice has the same expressions.
    """

    is_known: ClassVar[bool] = True
    has_poles: ClassVar[bool] = False

    def __init__(self, columns: Columns) -> None:
        super().__init__(columns)
        *_, self.name = columns
        self._spline = self._table.property_spline()
        digest = hashlib.sha256(columns.stacked().tobytes()).digest()
        self._identity = (*columns, digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Property) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def evaluate(self, orders: tuple[int, ...], arguments: Sequence[Tensor | float]) -> Tensor:
        """Return the derivative of these orders in the arguments, of which at least one is a tensor."""
        like = next(argument for argument in arguments if isinstance(argument, Tensor))
        tensors = (a if isinstance(a, Tensor) else torch.full_like(like, a) for a in arguments)
        columns = torch.broadcast_tensors(*tensors)
        points = torch.stack(columns, -1).reshape(-1, len(columns))
        return SplineDerivative.apply(points, self._spline, orders).reshape(columns[0].shape)

    def calls_in(self, expressions: Sequence[Expr]) -> set[Expr]:
        """Return the places where it, or a derivative of it, stands in the expressions."""
        return {call for e in expressions for call in algebra.table_calls_in(e) if call.func.table == self}

    def require_smooth_enough(self, expressions: Sequence[Expr]) -> None:
        """Refuse a derivative that the interpolation does not have."""
        order = max((max(call.func.orders) for call in self.calls_in(expressions)), default=0)
        if order > (highest := self._spline.spline.highest_order):
            raise InputError(
                f"a derivative of order {order} is taken of it, but its values can be joined smoothly only up to order "
                f"{highest}; give more and smoother values, add a field for a lower derivative, or write a formula"
            )

    def require_cover(self, coordinates: Mapping[str, Tensor], key: str) -> None:
        """Refuse values of the coordinates that lie beyond the table. Its fields may take any value."""
        count = len(next(iter(coordinates.values())))
        columns = [
            coordinates[name].numpy() if name in coordinates else np.full(count, np.mean(self.range_of(name)))
            for name in self.names
        ]
        self._require_cover(np.stack(columns, 1), key)

    def range_of(self, name: str) -> tuple[float, float]:
        """Return the least and the greatest value that the table has of an argument."""
        place = self.names.index(name)
        return float(self._table.lower[place]), float(self._table.upper[place])

    def describe(self) -> str:
        """Say what the table holds, and how it is interpolated."""
        spline = self._spline.spline
        kind = "a monotone cubic" if (spline.degree, spline.highest_order) == (3, 2) else None
        return f"{self._contents()}; {kind or f'a spline of degree {spline.degree}'}, which levels off beyond them"
