"""Turning dataclasses into plain data for a checkpoint and back, by pydantic."""

from functools import cache
from typing import Any, TypeVar

from pydantic import TypeAdapter

_Record = TypeVar("_Record")


@cache
def _adapter(kind: type) -> TypeAdapter[Any]:
    return TypeAdapter(kind)


def to_plain(record: object) -> Any:
    """Convert a record to dicts, lists, tuples and numbers, which torch loads without running any code."""
    return _adapter(type(record)).dump_python(record)  # type: ignore[arg-type]


def from_plain(kind: type[_Record], data: object) -> _Record:
    """Rebuild a record from `to_plain` data, and raise a ValueError if that does not fit its fields."""
    return _adapter(kind).validate_python(data)  # type: ignore[arg-type]
