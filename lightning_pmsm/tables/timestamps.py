"""Reading dates and times of day as seconds since the first."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from enum import Enum
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lightning_pmsm.errors import InputError, shorten

_MICROSECONDS = 10**6
_DAY = 86_400 * _MICROSECONDS
_EPOCH = datetime(1970, 1, 1)
_MONTHS = (
    "january", "february", "march", "april", "may", "june", "july", "august", "september", "october", "november",
    "december",
)  # fmt: skip
_MONTH = rf"(?:{'|'.join(f'{month}|{month[:3]}' for month in _MONTHS)}|sept)\.?"
_TIMESTAMP = re.compile(
    rf"""(?P<date>
        [0-9]{{1,4}}(?P<separator>[-/.])[0-9]{{1,2}}(?P=separator)[0-9]{{1,4}}
        | [0-9]{{1,2}}\.?[- ]?{_MONTH}[- ,]{{0,2}}[0-9]{{2,4}}
        | {_MONTH}[- ][0-9]{{1,2}}[- ,]{{1,2}}[0-9]{{2,4}}
    )?
    (?:
        (?(date)[T\s,_]{{1,3}})
        (?P<hour>[0-9]{{1,4}}):(?P<minute>[0-9]{{2}})(?::(?P<second>[0-9]{{2}}(?:[.,][0-9]+)?))?
        \s?(?P<half>[ap]\.?m\.?)?
        \s?(?P<zone>[a-z]{{1,5}})?\s?(?P<offset>[-+][0-9]{{1,2}}(?::?[0-9]{{2}})?)?
    )?""",
    re.VERBOSE | re.IGNORECASE,
)
_ADVICE = "write it as 2024-03-15 06:00:00, or give the time in seconds"


class Kind(Enum):
    """The information that a timestamp holds. Timestamps of different kinds cannot be compared."""

    ZONED = "a date with a time zone"
    LOCAL = "a date without a time zone"
    TIME_OF_DAY = "a time of day without a date"


@dataclass(frozen=True)
class Origin:
    """The instant that is t = 0, in microseconds since 1970 or since midnight."""

    microseconds: int
    kind: Kind

    def seconds_after(self, other: "Origin") -> float:
        """Return how much later this is than another origin of its kind."""
        return (self.microseconds - other.microseconds) / _MICROSECONDS

    def describe(self) -> str:
        """Tell the user how the timestamps were read."""
        elapsed = timedelta(microseconds=self.microseconds)
        instant = elapsed if self.kind is Kind.TIME_OF_DAY else _EPOCH + elapsed
        words = f"timestamps were read as seconds since {instant}{' UTC' if self.kind is Kind.ZONED else ''}"
        caveat = "; they name no time zone, so a change to or from summer time is not allowed for"
        return f"{words}, which is t = 0{caveat if self.kind is Kind.LOCAL else ''}"


Elapsed = tuple[NDArray[Any], Origin | None]
"""Elapsed times are seconds, with the instant from which they count if they were timestamps."""


class _Stamp(NamedTuple):
    """A timestamp in microseconds, by each order of day and month; None where that order gives no date."""

    day_first: int | None
    month_first: int | None
    kind: Kind


def is_timestamp(text: str) -> bool:
    """Tell whether a text has the form of a date, a time of day, or both."""
    return bool(text) and _TIMESTAMP.fullmatch(text) is not None


def is_time_of_day(text: str) -> bool:
    """Tell whether a text is a timestamp that has no date."""
    found = _TIMESTAMP.fullmatch(text)
    return bool(text and found and not found["date"])


def elapsed_in_texts(texts: Sequence[str], place: Callable[[int], str]) -> Elapsed:
    """Read a column of timestamps. `place` names the row of the k-th in an error."""

    def refusal(k: int, reason: object) -> InputError:
        return InputError(f"{place(k)}: '{shorten(texts[k])}' {reason}")

    stamps: list[_Stamp] = []
    for k, text in enumerate(texts):
        try:
            stamps.append(_read_stamp(text))
        except InputError as error:
            raise refusal(k, error) from None
        if stamps[k].kind is not stamps[0].kind:
            raise refusal(k, f"is {stamps[k].kind.value}, but the first is {stamps[0].kind.value}; write all alike")
    day_first, month_first, kinds = zip(*stamps, strict=True)
    readings = [reading for reading in (day_first, month_first) if None not in reading]
    if not readings:
        k = max(day_first.index(None), month_first.index(None))
        raise refusal(k, f"has day and month in another order than an earlier row; {_ADVICE}")
    if readings[0] != readings[-1]:
        k = next(k for k, stamp in enumerate(stamps) if stamp.day_first != stamp.month_first)
        raise refusal(k, f"could have the day or the month first, and no row tells which; {_ADVICE}")
    instants = np.array(readings[0], dtype=np.int64)
    if kinds[0] is Kind.TIME_OF_DAY and (falls := np.diff(instants) < -_DAY // 2).any():
        raise refusal(int(falls.argmax()) + 1, f"may be on the next day, but has no date; {_ADVICE}")
    return _since_first(instants, kinds[0])


def elapsed_in_array(values: NDArray[Any], label: str) -> Elapsed:
    """Read an array of times, which may hold numbers, datetime64, timedelta64, datetime objects or text."""

    def place(k: int) -> str:
        return f"row {k + 1}, column '{shorten(label)}'"

    if values.dtype.kind in "Mm" and (missing := np.isnat(values).ravel()).any():
        raise InputError(f"{place(int(missing.argmax()))}: the time is missing; fill it in, or remove the row")
    if values.dtype.kind == "m":
        return in_seconds(values), None
    if values.dtype.kind == "M" and values.size:
        return _since_first(values.astype("datetime64[us]").astype(np.int64), Kind.LOCAL)
    if holds_timestamps(values):
        seconds, origin = elapsed_in_texts([str(value).strip() for value in values.flat], place)
        return seconds.reshape(values.shape), origin
    return values, None


def holds_timestamps(values: NDArray[Any]) -> bool:
    """Tell whether an array has dates, judging one of text or objects by its first entry."""
    if values.size == 0:
        return False
    return values.dtype.kind == "M" or (values.dtype.kind in "OU" and is_timestamp(str(values.flat[0]).strip()))


def in_seconds(durations: Any) -> Any:
    """Convert timedelta64 to seconds."""
    if np.datetime_data(durations.dtype)[0] in ("Y", "M", "generic"):
        raise InputError("a duration in months, years or no unit has no fixed length; give it in seconds")
    return durations / np.timedelta64(1, "s")


def _since_first(instants: NDArray[np.int64], kind: Kind) -> Elapsed:
    first = int(instants.min())
    if not -719_162 * _DAY <= first < 2_932_897 * _DAY:
        raise InputError("the dates lie outside the years 1 to 9999; give the time in seconds")
    return (instants - first) / _MICROSECONDS, Origin(first, kind)


def _read_stamp(text: str) -> _Stamp:
    if not text or (found := _TIMESTAMP.fullmatch(text)) is None:
        raise InputError(f"is no timestamp, as others in this column are; {_ADVICE}")
    since_midnight = _time_of_day(found) - _zone_offset(found)
    zoned = bool(found["zone"] or found["offset"])
    if not found["date"]:
        if zoned:
            raise InputError(f"has a time zone but no date; {_ADVICE}")
        return _Stamp(since_midnight, since_midnight, Kind.TIME_OF_DAY)
    day_first, month_first = (None if days is None else days * _DAY + since_midnight for days in _days(found["date"]))
    return _Stamp(day_first, month_first, Kind.ZONED if zoned else Kind.LOCAL)


def _time_of_day(found: re.Match[str]) -> int:
    """Return the microseconds since midnight. Without a date the hours may pass 24, as on a stopwatch."""
    if not found["hour"]:
        return 0
    if not (found["date"] or found["second"] or found["half"]):
        raise InputError("could be hours and minutes, or minutes and seconds; write all three, as in 12:30:00")
    hour, minute, second = int(found["hour"]), int(found["minute"]), float((found["second"] or "0").replace(",", "."))
    if minute > 59 or second >= 61 or (found["date"] and hour > 24) or (found["half"] and hour > 12):
        raise InputError(f"is no time of day; {_ADVICE}")
    if found["half"]:
        hour = hour % 12 + (12 if found["half"][0] in "pP" else 0)
    return (hour * 60 + minute) * 60 * _MICROSECONDS + round(second * _MICROSECONDS)


def _zone_offset(found: re.Match[str]) -> int:
    """Return by how many microseconds the timestamp's zone is ahead of UTC."""
    if found["zone"] and found["zone"].upper() not in ("Z", "UTC", "GMT"):
        raise InputError("names its time zone by letters, which are not unique; write the offset, as in +01:00")
    if not found["offset"]:
        return 0
    digits = found["offset"][1:].replace(":", "")
    minutes = int(digits) * 60 if len(digits) <= 2 else int(digits[:-2]) * 60 + int(digits[-2:])
    return (-minutes if found["offset"][0] == "-" else minutes) * 60 * _MICROSECONDS


@lru_cache(maxsize=1024)
def _days(text: str) -> tuple[int | None, int | None]:
    """Return the days since 1970 if the day is written first, and if the month is."""
    numbers = re.findall("[0-9]+", text)
    if len(numbers[0]) != 4 and len(numbers[-1]) != 4:
        raise InputError(f"has no year of four digits; {_ADVICE}")
    if word := re.search("[a-z]+", text.lower()):
        month = next((k for k, name in enumerate(_MONTHS, 1) if name.startswith(word[0])), 0)
        orders = [(int(numbers[1]), month, int(numbers[0]))] * 2
    elif len(numbers[0]) == 4:
        orders = [(int(numbers[0]), int(numbers[1]), int(numbers[2]))] * 2
    else:
        first, second, year = map(int, numbers)
        orders = [(year, second, first), (year, second, first) if "." in text else (year, first, second)]
    days: list[int | None] = [None, None]
    for k, order in enumerate(orders):
        with suppress(ValueError):
            days[k] = (date(*order) - _EPOCH.date()).days
    if days == [None, None]:
        raise InputError(f"is no date of the calendar; {_ADVICE}")
    return days[0], days[1]
