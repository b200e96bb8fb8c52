"""What is fitted, and the measurements that it is fitted to."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from sympy import Expr
from torch import Tensor

from lightning_pmsm.errors import InputError, shorten
from lightning_pmsm.geometry.axes import mirrored
from lightning_pmsm.geometry.box import ROUNDED, Box
from lightning_pmsm.tables.columns import Columns
from lightning_pmsm.tables.labels import place_of

MAX_UNKNOWNS = 32
MAX_MEASUREMENTS = 20_000
_DECLARATION = re.compile(r"\s*(\w+)\s*(?:\(([^()]+)\)\s*)?")


@dataclass(frozen=True)
class Unknown:
    """A constant, or a function of some `axes`, of which time is the last."""

    name: str
    axes: tuple[int, ...]
    guess: Expr


def declared(key: str, box: Box, field: str) -> tuple[str, tuple[int, ...]]:
    """Return the name and axes in a key such as D or a(x, y)."""
    if (found := _DECLARATION.fullmatch(key)) is None:
        raise InputError(
            f"write a name, as in D, or one with its coordinates, as in a({', '.join(box.coordinates[:2])}); "
            "inside { } put it in quotes"
        )
    arguments = [word.strip() for word in found[2].split(",")] if found[2] else []
    if wrong := [word for word in arguments if word not in box.coordinates]:
        raise InputError(
            f"'{shorten(wrong[0])}' is not among the coordinates, {shorten(', '.join(box.coordinates))}. Write a "
            f"function of a field with unknown constants, as in k0 + k1*{field}"
        )
    return found[1], tuple(sorted({box.coordinates.index(word) for word in arguments}))


def measured_rows(columns: Columns, box: Box, direction: int) -> dict[str, Tensor]:
    """Return rows of a point and the value there, for each field in a table. Refuse any outside the domain."""
    given = torch.from_numpy(np.stack([columns[name] for name in box.coordinates], 1))
    points = given if direction > 0 else mirrored(given)
    values = {name: torch.from_numpy(column) for name, column in columns.items() if name not in box.coordinates}
    used = torch.stack(list(values.values())).isfinite().any(0)
    if len(outside := given[used & ~box.reaches(points, ROUNDED)]):
        timestamps = "" if columns.time_origin is None else f". The {columns.time_origin.describe()}"
        raise InputError(
            f"{len(outside)} of {int(used.sum())} measurements lie outside the domain or the time, the first at "
            f"{place_of(box.coordinates, outside[0].tolist(), 8)}; remove them, check their units, or widen the domain"
            f"{timestamps}"
        )
    return {name: torch.column_stack([points, v])[v.isfinite()] for name, v in values.items() if v.isfinite().any()}


def joined(tables: Sequence[dict[str, Tensor]], fields: Sequence[str]) -> dict[str, Tensor]:
    """Join the measurements of several tables field by field, and refuse too many."""
    rows = {f: torch.cat(parts) for f in fields if (parts := [table[f] for table in tables if f in table])}
    if (count := sum(map(len, rows.values()))) > MAX_MEASUREMENTS:
        raise InputError(f"data: {count:,} measurements pass the limit of {MAX_MEASUREMENTS:,}; average near ones")
    return rows
