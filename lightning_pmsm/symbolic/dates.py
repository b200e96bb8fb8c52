"""Refusing a date or a time of day in a formula, where 2024-03-15 would be a subtraction."""

import re
from collections.abc import Sequence

from lightning_pmsm.errors import InputError, shorten
from lightning_pmsm.tables.timestamps import is_timestamp

_YEAR, _MONTH, _DAY = "(?:19|20|21)[0-9]{2}", "(?:0?[1-9]|1[0-2])", "(?:0?[1-9]|[12][0-9]|3[01])"
_DAY_AND_MONTH = rf"(?:{_DAY}[-/.]{_MONTH}|{_MONTH}[-/.]{_DAY})"
_ONE_SEPARATOR = r"(?=[0-9]+(?P<separator>[-/.])[0-9]+(?P=separator))"
_AS_A_TERM = re.compile(
    rf"""(?<![\w.*/^])(?<![*/^]\ )(?<![0-9.][eE][-+])
    (?:{_ONE_SEPARATOR}(?:{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}|{_DAY_AND_MONTH}[-/.]{_YEAR})|[0-9]{{1,2}}:[0-9]{{2}})
    (?:(?=T[0-9])|(?![\w.]|\ ?[*/^]))""",
    re.VERBOSE,
)
_SHORT_YEAR = re.compile(rf"{_ONE_SEPARATOR}{_DAY_AND_MONTH}[-/.][0-9]{{2}}")
_YEAR_AND_MONTH = re.compile(rf"{_YEAR}-(?:0[1-9]|1[0-2])|{_YEAR}/0[1-9]|0[1-9][-/]{_YEAR}")
_RUN_TOGETHER = re.compile(rf"{_YEAR}(?:0[1-9]|1[0-2])(?:0[1-9]|[12][0-9]|3[01])")
_WITH_LEADING_ZERO = re.compile(r"(?<![0-9])0[0-9]")


def refuse_date(text: str) -> None:
    """Refuse a formula that is a date or a time of day, or has one as a term."""
    no_arithmetic = is_timestamp(text) and re.search(r"[a-zA-Z:]|\..*\.", text)
    padded = is_timestamp(text) and _WITH_LEADING_ZERO.search(text)
    if no_arithmetic or padded or _YEAR_AND_MONTH.fullmatch(text):
        raise _refusal(text)
    if found := _AS_A_TERM.search(text):
        raise _refusal(found[0])


def refuse_span_of_dates(ends: Sequence[object]) -> None:
    """Refuse an interval such as [1/2/24, 3/4/24] or [20240101, 20240315], though either end alone may be a number."""
    for form in (_SHORT_YEAR, _RUN_TOGETHER, re.compile(rf"{_MONTH}/{_YEAR}")):
        if all(form.fullmatch(str(end).strip()) for end in ends):
            raise _refusal(str(ends[0]))


def _refusal(text: str) -> InputError:
    return InputError(
        f"'{shorten(text)}' looks like a date or a time of day, but a number belongs here. Give the time since the "
        "start in the equations' unit, as in 74*86400 for 74 days in seconds. If it is meant as a number or as "
        "arithmetic, write it with a decimal point, as in 1.0/4/2000"
    )
