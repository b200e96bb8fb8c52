"""Reading the tables that a problem names, and the units and the origin of time into which they are brought."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from lightning_pmsm.errors import InputError, located, shorten, unknown
from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.problem.source import entries_of
from lightning_pmsm.tables.columns import Columns
from lightning_pmsm.tables.conventions import Conventions
from lightning_pmsm.tables.reading import Source
from lightning_pmsm.tables.timestamps import elapsed_in_texts

LOST = "unknown"
"""The `time_origin` of a run that may have had one, and did not keep it."""


def read_source(source: object, read: Callable[[Source], Columns], from_files: bool) -> Columns:
    """Read a table from a path or from arrays. One that has been read before keeps what was known about it."""
    if not isinstance(source, str | Mapping):
        raise InputError(f"expected the path of a table, or arrays by name; got {shorten(source)}")
    if isinstance(source, str) and not from_files:
        raise InputError(f"a run folder reads only its own tables, and not {shorten(source)}")
    path = source if isinstance(source, str) else getattr(source, "path", "")
    with located(shorten(path, 300) or "table"):
        table = read(Path(source) if isinstance(source, str) else source)
    if isinstance(source, Columns):
        table.units = {name: unit for name, unit in source.units.items() if name in table}
        table.time_origin, table.remarks = source.time_origin, source.remarks
        table.quantities |= source.quantities
    table.path = path
    return table


def read_conventions(source: Mapping[str, Any], span: Span | None, vectors: Mapping[str, Sequence[str]]) -> Conventions:
    """Read the keys `units` and `time_origin`. A vector's unit is that of its components too."""
    units = {name: str(unit).strip() for name, unit in entries_of(source, "units").items()}
    for name, unit in entries_of(source, "units").items():
        if not (isinstance(unit, str) or unit == 1) or not re.fullmatch(r"[^$\\\x00-\x1f\x7f-\x9f]{1,60}", units[name]):
            raise InputError(f"units.{shorten(name)}: expected a unit such as mm or W/(m*K), got {shorten(unit)}")
    units |= {name: units.get(name, units[v]) for v in vectors if v in units for name in vectors[v]}
    conventions = Conventions(units, last_time=max(map(abs, span)) if span else math.inf)
    if (text := str(source.get("time_origin", LOST))) == LOST:
        return replace(conventions, origin_lost="time_origin" in source)
    if span is None:
        raise InputError("time_origin: a steady problem has no time; remove it")
    if (origin := elapsed_in_texts([text], lambda _: "time_origin")[1]) is None:
        raise InputError("time_origin: give the instant that is t = 0, as in 2024-03-15 06:00:00, and no duration")
    return replace(conventions, origin=origin)


def require_known_units(source: Mapping[str, Any], names: Sequence[str]) -> None:
    """Refuse a unit for a name that the problem does not have."""
    for name in entries_of(source, "units").keys() - set(names):
        raise InputError(f"units: {unknown('name', name, names)}")


def remarks_on(key: str, table: Columns) -> list[str]:
    """Return what the user should know about how a table under that key was read."""
    timestamps = [] if table.time_origin is None else [table.time_origin.describe()]
    return [f"{key}: {table.label}: {remark}" for remark in (*timestamps, *table.remarks)]
