"""Definitions given as tables against a field, such as a conductivity k(T)."""

import hashlib
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from sympy import Expr
from torch import Tensor

from lightning_pmsm.errors import InputError
from lightning_pmsm.problem import algebra
from lightning_pmsm.problem.tabulated import SplineDerivative, TableOfValues
from lightning_pmsm.tables.columns import Columns


class Property(TableOfValues):
    """A function of some fields, and perhaps of coordinates. In a formula it is a call, like exp(T).

    Two with the same name and values are equal, so that a problem that is read twice has the same expressions.
    """

    def __init__(self, columns: Columns, source: str) -> None:
        super().__init__(columns, source)
        *_, self.name = columns
        self._spline = self._table.property_spline()
        digest = hashlib.sha256(np.stack(list(columns.values())).tobytes()).digest()
        self._identity = (*columns, digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Property) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def evaluate(self, orders: tuple[int, ...], arguments: Sequence[Tensor | float]) -> Tensor:
        """Return the derivative of these orders in the arguments, of which at least one is a tensor."""
        like = next(argument for argument in arguments if isinstance(argument, Tensor))
        columns = torch.broadcast_tensors(
            *(a if isinstance(a, Tensor) else torch.full_like(like, a) for a in arguments)
        )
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
        """Say what it holds, and how it is read."""
        spline = self._spline.spline
        kind = "a monotone cubic" if (spline.degree, spline.highest_order) == (3, 2) else None
        return f"{self._contents()}; {kind or f'a spline of degree {spline.degree}'}, which levels off beyond them"
