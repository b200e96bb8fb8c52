"""Reading all the tables that a problem names, with one t = 0 for those that have timestamps."""

from collections.abc import Callable, Collection, Mapping
from pathlib import Path

from lightning_pmsm.errors import InputError, located, shorten
from lightning_pmsm.problem.source import ReadTable
from lightning_pmsm.tables.columns import Columns, Source
from lightning_pmsm.tables.labels import TIME


def read_source(source: object, read: Callable[[Source], Columns], from_files: bool) -> ReadTable:
    """Read a table from a path or from arrays. One that has been read before keeps what was known about it."""
    if not isinstance(source, str | Mapping):
        raise InputError(f"expected the path of a table, or arrays by name; got {shorten(source)}")
    if isinstance(source, str) and not from_files:
        raise InputError(f"a run folder reads only its own tables, and not {shorten(source)}")
    path = source if isinstance(source, str) else getattr(source, "origin", "")
    with located(shorten(path, 300) or "table"):
        columns = read(Path(source) if isinstance(source, str) else source)
    table, first_reading = ReadTable(columns), source if isinstance(source, ReadTable) else columns
    table.origin, table.time_origin, table.remarks = path, first_reading.time_origin, first_reading.remarks
    return table


def count_from_one_instant(tables: Collection[ReadTable]) -> None:
    """Shift the times of the tables that had timestamps, so that all count from the earliest of them."""
    stamped = [(table, table.time_origin) for table in tables if table.time_origin is not None]
    if not stamped:
        return
    first_table, first = min(stamped, key=lambda entry: entry[1].microseconds)
    for table, own in stamped:
        if own.kind is not first.kind:
            raise InputError(
                f"the times of {table.label} and {first_table.label} cannot be compared: one has {own.kind.value}, "
                f"and the other {first.kind.value}; write both alike"
            )
        table[TIME], table.time_origin = table[TIME] + own.seconds_after(first), first


def remarks_on(key: str, table: ReadTable) -> list[str]:
    """Return what the user should know about how a table under that key was read."""
    timestamps = [] if table.time_origin is None else [table.time_origin.describe()]
    return [f"{key}: {table.label}: {remark}" for remark in (*timestamps, *table.remarks)]
