"""Reading dates, times of day and durations as seconds. pandas parses them; what is ambiguous is refused here."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime
from enum import Enum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lightning_pmsm.errors import InputError, shorten

SPREADSHEET_EPOCH = datetime(1899, 12, 30)
"""A spreadsheet stores a date as its serial number, the days since this one."""
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_TIMESTAMP = re.compile(
    rf"""^(?=.)(?:
        (?P<date>[0-9]{{1,4}}(?P<separator>[-/.])[0-9]{{1,2}}(?P=separator)[0-9]{{1,4}}
            | [0-9]{{1,2}}\.?[- ]?{_MONTH}[- ,]{{0,2}}[0-9]{{2,4}} | {_MONTH}[- ][0-9]{{1,2}}[- ,]{{1,2}}[0-9]{{2,4}})
        | (?P<days>[0-9]{{1,5}})\ days?,?\ (?=[0-9])
    )?(?:
        (?(date)[T\s,_]{{1,3}})(?P<hour>[0-9]{{1,4}}):(?P<minute>[0-5][0-9])(?::(?P<second>[0-6][0-9](?:[.,][0-9]+)?))?
        \s?(?:(?P<half>[ap])\.?m\.?)?\s?(?P<zone>[a-z]{{1,5}})?\s?(?P<offset>[-+][0-9]{{1,2}}(?::?[0-9]{{2}})?)?
    )?$""",
    re.VERBOSE | re.IGNORECASE,
)
"""The look of a timestamp, by which a row is told from a title before anything is parsed."""
_ADVICE = "write it as 2024-03-15 06:00:00, or give the time in seconds"


class Kind(Enum):
    """The information that a timestamp holds. Timestamps of different kinds cannot be compared."""

    ZONED = "a date with a time zone"
    LOCAL = "a date without a time zone"
    CLOCK = "a time of day without a date"
    DURATION = "a duration"


@dataclass(frozen=True)
class Origin:
    """The instant that is t = 0. One with a time zone is in UTC, and one without a date lies on `MIDNIGHT`'s."""

    instant: datetime
    kind: Kind

    def __str__(self) -> str:
        if self.kind is Kind.CLOCK:
            return self.instant.time().isoformat()
        return f"{self.instant}{' UTC' if self.kind is Kind.ZONED else ''}"

    def seconds_after(self, other: "Origin") -> float:
        return (self.instant - other.instant).total_seconds()

    def describe(self) -> str:
        """Tell the user how the timestamps were read."""
        caveat = "; they name no time zone, so a change to or from summer time is not allowed for"
        return f"timestamps count from {self}, which is t = 0{caveat if self.kind is Kind.LOCAL else ''}"


MIDNIGHT = Origin(datetime(1970, 1, 1), Kind.CLOCK)
Elapsed = tuple[NDArray[Any], Origin | None]
"""Seconds, with the instant from which they count unless they are durations."""


def is_timestamp(text: str) -> bool:
    """Tell whether a text has the form of a date, a time of day, both, or a duration."""
    return _TIMESTAMP.match(text) is not None


def has_date(text: str) -> bool:
    """Tell whether a text is a timestamp with a date."""
    return bool((found := _TIMESTAMP.match(text)) and found["date"])


def elapsed_in_texts(texts: Sequence[str], place: Callable[[int], str]) -> Elapsed:
    """Read a column of timestamps. `place` names the row of the k-th in an error."""
    import pandas as pd

    def refuse(rows: Any, reason: str) -> None:
        if rows.any():
            k = int(np.argmax(rows))
            raise InputError(f"{place(k)}: '{shorten(texts[k])}' {reason}")

    parts = pd.Series(texts, dtype=object).str.extract(_TIMESTAMP)
    has, hour = parts.notna(), parts["hour"].astype(float).fillna(0)
    zoned = has["zone"] | has["offset"]
    refuse(~has["date"] & ~has["hour"], f"is no timestamp, as others in this column are; {_ADVICE}")
    refuse(zoned & ~has["date"], f"has a time zone but no date; {_ADVICE}")
    refuse((has["date"] & (hour > 24)) | (has["half"] & (hour > 12)), f"is no time of day; {_ADVICE}")
    refuse(
        ~has["date"] & ~has["second"] & ~has["half"],
        "could be hours and minutes, or minutes and seconds; write all three, as in 12:30:00",
    )
    refuse(
        ~parts["zone"].fillna("Z").str.upper().isin(["Z", "UTC", "GMT"]),
        "names its time zone by letters, which are not unique; write the offset, as in +01:00",
    )
    undated = Kind.DURATION if has["days"].any() or (hour > 24).any() else Kind.CLOCK
    kind = Kind.ZONED if zoned[0] else Kind.LOCAL if has["date"][0] else undated
    refuse(
        (zoned != zoned[0]) | (has["date"] != has["date"][0]), f"is not {kind.value} as the first is; write all alike"
    )

    hour = hour.where(~has["half"], hour % 12 + 12 * parts["half"].isin(["p", "P"]))
    seconds = parts["second"].fillna("0").str.replace(",", ".").astype(float)
    seconds += (
        60 * parts["minute"].astype(float).fillna(0) + 3600 * hour + 86400 * parts["days"].astype(float).fillna(0)
    )
    if kind is Kind.DURATION:
        return seconds.to_numpy(), None
    clock = pd.to_timedelta(seconds, unit="s").dt.round("us")
    if kind is Kind.CLOCK:
        refuse(seconds.diff() < -43200, f"may be on the next day, but has no date; {_ADVICE}")
        return _since_first((MIDNIGHT.instant + clock).to_numpy(), kind)
    offsets = "2000-01-01 00:00 " + parts["offset"].fillna("+00")
    ahead = pd.Timestamp("2000-01-01", tz="UTC") - pd.to_datetime(offsets, format="mixed", utc=True, errors="coerce")
    refuse(ahead.isna(), f"has an offset that no time zone has; {_ADVICE}")
    return _since_first((_dates(parts["date"], refuse) + clock - ahead).to_numpy(), kind)


def _dates(texts: Any, refuse: Callable[[Any, str], None]) -> Any:
    """Parse a series of dates. Those like 03/04/2024 take the one order of day and month that fits every row."""
    import pandas as pd

    refuse(~texts.str.contains("[0-9]{4}"), f"has no year of four digits; {_ADVICE}")
    open_order, slashed = texts.str.fullmatch(r"[0-9]{1,2}[-/.][0-9]+[-/.][0-9]+"), texts.str.replace("-", "/")
    plain = pd.to_datetime(texts.mask(open_order), format="mixed", errors="coerce")
    plain = plain.fillna(pd.to_datetime(texts, format="%d.%m.%Y", errors="coerce"))
    day_first, month_first = (
        plain.fillna(pd.to_datetime(slashed, format=order, errors="coerce")) for order in ("%d/%m/%Y", "%m/%d/%Y")
    )
    refuse(day_first.isna() & month_first.isna(), f"is no date of the calendar; {_ADVICE}")
    refuse(
        day_first.isna().cummax() & month_first.isna().cummax(),
        f"has day and month in another order than an earlier row; {_ADVICE}",
    )
    if day_first.hasnans or month_first.hasnans:
        return month_first if day_first.hasnans else day_first
    refuse(day_first != month_first, f"could have the day or the month first, and no row tells which; {_ADVICE}")
    return day_first


def elapsed_in_array(values: NDArray[Any], label: str) -> Elapsed:
    """Read an array of datetime64, timedelta64, or such objects or text."""

    def place(k: int) -> str:
        return f"row {k + 1}, column '{shorten(label)}'"

    if values.dtype.kind not in "Mm":
        seconds, origin = elapsed_in_texts([str(value).strip() for value in values.flat], place)
        return seconds.reshape(values.shape), origin
    if (missing := np.isnat(values).ravel()).any():
        raise InputError(f"{place(int(missing.argmax()))}: the time is missing; fill it in, or remove the row")
    return (in_seconds(values), None) if values.dtype.kind == "m" else _since_first(values, Kind.LOCAL)


def elapsed_in_serials(days: NDArray[Any]) -> Elapsed:
    """Read a spreadsheet's serial numbers to the millisecond, as its files give them to about 1e-5 seconds."""
    return _since_first(np.datetime64(SPREADSHEET_EPOCH) + np.round(days * 864e5).astype("m8[ms]"), Kind.LOCAL)


def holds_timestamps(values: NDArray[Any]) -> bool:
    """Tell whether an array has dates or durations, judging one of text or objects by its first entry."""
    if values.size == 0:
        return False
    return values.dtype.kind in "Mm" or (values.dtype.kind in "OU" and is_timestamp(str(values.flat[0]).strip()))


def in_seconds(durations: Any) -> Any:
    """Convert timedelta64 to seconds."""
    if np.datetime_data(durations.dtype)[0] in ("Y", "M", "generic"):
        raise InputError("a duration in months, years or no unit has no fixed length; give it in seconds")
    return durations / np.timedelta64(1, "s")


def _since_first(instants: NDArray[Any], kind: Kind) -> Elapsed:
    instants = instants.astype("datetime64[us]")
    if not isinstance(first := instants.min().item(), datetime):
        raise InputError("the dates lie outside the years 1 to 9999; give the time in seconds")
    return in_seconds(instants - instants.min()), Origin(first, kind)
