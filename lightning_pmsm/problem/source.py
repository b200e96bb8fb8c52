"""A problem as it was written: its keys, and their values as plain data."""

import numbers
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lightning_pmsm.errors import InputError, located, shorten
from lightning_pmsm.plain_yaml import MAX_DEPTH
from lightning_pmsm.symbolic.dates import refuse_span_of_dates
from lightning_pmsm.symbolic.hints import EIGENVALUES
from lightning_pmsm.symbolic.parser import Parser
from lightning_pmsm.symbolic.tokens import normalised
from lightning_pmsm.tables.columns import Columns
from lightning_pmsm.tables.timestamps import in_seconds

FORMAT_VERSION = 1
MAX_FIELDS = 16
KEYS = (
    "name", "coordinates", "domain", "focus", "without", "time", "fields", "vectors", "complex", "parameters",
    "ranges", "unknowns", "eigenvalue", "controls", "definitions", "equations", "initial", "terminal", "boundary",
    "guess", "events", "outputs", "data", "exact", "time_step", "monitor", "units", "time_origin", "format_version",
)  # fmt: skip
_NEEDS = "a problem needs domain, time, equations, initial, boundary"


def is_fit(source: Mapping[str, Any]) -> bool:
    """Tell whether the solution is fitted to data. With ranges and no unknowns, data are kept for a calibration."""
    return "data" in source and ("unknowns" in source or not source.get("ranges"))


def require_keys(source: Mapping[str, Any]) -> None:
    """Refuse missing or clashing keys: time goes with initial, and domain with boundary.

    One of the two pairs may be missing. With data, any condition may.
    """
    starts, fitted = {"initial", "terminal"} & set(source), is_fit(source)
    has_space, has_time = {"domain", "focus", "boundary", "without"} & set(source), bool(starts) or "time" in source
    wanted = {
        "domain": has_space or not has_time,
        "time": has_time,
        "equations": True,
        "initial": has_time and not starts and not fitted,
        "boundary": has_space and not fitted and not source.get("controls") and not _may_lack_walls(source),
    }
    if missing := [key for key in wanted if wanted[key] and key not in source]:
        raise InputError(
            f"{missing[0]}: this key is missing or empty; {_NEEDS}. A steady one has neither time nor initial, and an "
            "ODE system neither domain nor boundary"
        )
    if "unknowns" in source and not fitted:
        raise InputError(
            "unknowns: they are fitted to measurements; add 'data: FILE', or move them under parameters"
            + ("" if has_time else f". If one is an eigenvalue: {EIGENVALUES}")
        )
    if "time_step" in source and not has_time:
        raise InputError("time_step: a steady problem has none; remove it, or add time and initial")


def _may_lack_walls(source: Mapping[str, Any]) -> bool:
    """Tell whether some end may be infinite or a pole. What each face needs is seen when the walls are read."""
    written = str(source.get("domain")).lower()
    return "focus" in source or "coordinates" in source or "inf" in written or "∞" in written


def plain(value: Any, depth: int = 0) -> Any:
    """Copy a value into the types of a YAML file. Functions and tables that have been read pass through."""
    if depth > MAX_DEPTH:
        raise InputError(f"the problem is nested deeper than the limit of {MAX_DEPTH} levels")
    if isinstance(value, float | Columns) and not isinstance(value, np.generic):
        return value
    if isinstance(value, Mapping) or (hasattr(value, "columns") and hasattr(value, "items")):  # also a data frame
        return {str(key): plain(item, depth + 1) for key, item in value.items()}
    if depth and isinstance(value, np.ndarray) and value.dtype.kind == "m":
        return value  # a table's durations, which are converted to the problem's unit
    if isinstance(value, np.ndarray | np.generic):
        return _plain_array(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Sequence) and not isinstance(value, str | bytes):
        return [plain(item, depth + 1) for item in value]
    return float(value) if isinstance(value, numbers.Real) and not isinstance(value, int) else value


def _plain_array(array: Any) -> Any:
    """Convert an array to lists, with dates as text and durations in seconds, where NumPy would give nanoseconds."""
    if array.dtype.kind == "M":
        return np.datetime_as_string(array, unit="us").tolist()
    return (in_seconds(array) if array.dtype.kind == "m" else array).tolist()


def entries_of(source: Mapping[str, Any], key: str) -> dict[str, Any]:
    """Return the entries under a key whose value must be a mapping, or none if the key is absent."""
    value = source.get(key, {})
    if not isinstance(value, dict):
        raise InputError(f"{key}: expected 'name: value' entries, with a space after each colon")
    entries = {normalised(name): item for name, item in value.items()}
    if len(entries) < len(value):
        raise InputError(f"{key}: two names are spellings of the same letters; rename one")
    return entries


def field_names(value: object) -> tuple[str, ...]:
    """Read the names under `fields`."""
    names = value.split(",") if isinstance(value, str) else value
    if not isinstance(names, list) or not 1 <= len(names) <= MAX_FIELDS or not all(isinstance(n, str) for n in names):
        raise InputError(f"give a list of names such as [u, v], up to the limit of {MAX_FIELDS}")
    return tuple(map(normalised, names))


def interval(key: str, value: object, parser: Parser) -> tuple[float, float]:
    """Read the interval of `time` or of an axis."""
    with located(key):
        if not isinstance(value, list) or len(value) != 2:
            raise InputError(f"expected an interval such as [0, 1], got {shorten(value)}")
        if parser.refuses_dates and key == "time":
            refuse_span_of_dates(value)
        low, high = (parser.constant(end) for end in value)
        if low > high:
            backward = ", and to solve backward from the last time, terminal in place of initial"
            raise InputError(
                f"the interval is reversed; write [{value[1]}, {value[0]}]{backward if key == 'time' else ''}"
            )
        if not resolvable(low, high):
            raise InputError("the interval is empty, or its length cannot be resolved; widen, shift or rescale it")
        return low, high


def resolvable(low: float, high: float) -> bool:
    """Tell whether an interval has a length that floating point numbers can divide finely."""
    return 1e-10 * max(abs(low), abs(high), 1e-20) < high - low < 1e30
