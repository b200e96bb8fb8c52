"""Matching the labels of a user's columns or arrays to a problem's names."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence

from lightning_pmsm.errors import InputError, shorten

TIME = "t"
DATE_LABELS = ("timestamp", "time stamp", "datetime", "date time", "date_time", "date/time", "date")
"""These stand for the time if no column is called t or time."""
_DURATION_LABEL = re.compile(r"elapsed|duration|stopwatch|timer|run ?time", re.IGNORECASE)
_TEMPERATURE_UNIT = re.compile(r"(°|o|deg\.? ?)?[CFK]|[kK]elvin|[cC]elsius")
_UNIT_IN_BRACKETS = re.compile(r"\s*[\[(]([^\[(]*)[\])]$")


def _cleaned(label: str) -> str:
    return unicodedata.normalize("NFKC", label).replace("\u200b", "").strip().lstrip("#%").strip().strip("\"'")


def bare(label: str) -> str:
    """Return a column's label without spaces, quotes, a comment sign or a unit in brackets."""
    return _UNIT_IN_BRACKETS.sub("", _cleaned(label)).strip()


def unit_of(label: str) -> str:
    """Return the unit in brackets at the end of a label, or nothing."""
    found = _UNIT_IN_BRACKETS.search(_cleaned(label))
    return found[1].strip() if found else ""


def is_date_label(label: str) -> bool:
    """Tell whether a label is one such as `date` or `timestamp`."""
    return bare(label).casefold() in DATE_LABELS


def is_duration_label(label: str) -> bool:
    """Tell whether a label is one such as `elapsed time`."""
    return _DURATION_LABEL.search(label) is not None


def in_capitals(labels: Sequence[str], coordinates: Sequence[str]) -> bool:
    """Tell whether a header spells some space axis in capitals, so that its T may well be the time."""
    return any(name != TIME and name.upper() in {*map(bare, labels)} - {*coordinates} for name in coordinates)


_SPELLINGS: tuple[Callable[[str, str], bool], ...] = (
    lambda name, label: label == name,
    lambda name, label: name == TIME and label.casefold() == "time",
    lambda name, label: name == TIME and label.casefold() in DATE_LABELS[:-1],
    lambda name, label: name == TIME and label.casefold() in ("elapsed", "elapsed time", "elapsed_time"),
    lambda name, label: name == TIME and label.casefold() == "date",
    lambda name, label: label.casefold() == name.casefold(),
)
"""The ways in which a label may spell a name, from the surest to the least sure."""


def match_names(wanted: Sequence[str], labels: Sequence[str]) -> dict[str, int]:
    """Return the place among `labels` of each wanted name that is there, and refuse a match that is a guess."""
    plain = [bare(label) for label in labels]
    temperatures = {place for place, label in enumerate(labels) if _TEMPERATURE_UNIT.fullmatch(unit_of(label))}
    found: dict[str, int] = {}
    for spells in _SPELLINGS:
        taken = set(found.values())
        claimed_by: dict[int, str] = {}
        for name in [name for name in dict.fromkeys(wanted) if name not in found]:
            barred = taken | temperatures if name == TIME else taken
            places = [place for place, label in enumerate(plain) if place not in barred and spells(name, label)]
            if len(places) > 1:
                raise InputError(f"the column '{name}' is there {len(places)} times; keep one")
            if not places:
                continue
            if (rival := claimed_by.setdefault(places[0], name)) != name:
                raise InputError(
                    f"the column '{shorten(plain[places[0]])}' could be {rival} or {name}; spell it as the one it is"
                )
            found[name] = places[0]
    _require_one_time(found, plain)
    return found


def _require_one_time(found: dict[str, int], labels: Sequence[str]) -> None:
    """Refuse `t` beside `time`, where t is as likely to be a temperature."""
    others = [label for place, label in enumerate(labels) if label.casefold() == "time" and place not in found.values()]
    if TIME in found and others:
        raise InputError(
            f"both '{others[0]}' and '{labels[found[TIME]]}' could be the time; rename the column that is not"
        )


def place_of(names: Sequence[str], values: Iterable[float], digits: int = 4) -> str:
    """Write a point for a message, as in x = 1, t = 0.5."""
    return ", ".join(f"{name} = {value:.{digits}g}" for name, value in zip(names, values, strict=True))
