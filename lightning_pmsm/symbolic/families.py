"""Numbered names: the range x1..x20, and the whole numbers that pick from one."""

import re
from collections.abc import Callable

from sympy import Expr

from lightning_pmsm.errors import InputError, shorten

MAX_TERMS = 1000
"""A range, sum or product may have this many terms."""

_RANGE = re.compile(r"(?P<stem>[^\W\d]\w*?)(?P<first>0|[1-9][0-9]{0,8}) *\.{2,3} *(?P=stem)?(?P<last>\w{1,40})")

Constant = Callable[[str], float]
"""Such a function gives the value of a number or of a parameter from its text."""


def whole(value: Expr | float, what: str) -> int:
    """Return the value as an int, or refuse it. `what` names it in the error."""
    if (isinstance(value, Expr) and not value.is_Number) or abs(float(value) - round(float(value))) > 1e-9:
        raise InputError(f"{what} must be a whole number, made of numbers, parameters and the indices of sums")
    return round(float(value))


def counted(first: int, last: int) -> range:
    """Return the range from `first` to `last`, both included, or refuse it as too long."""
    if last - first >= MAX_TERMS:
        raise InputError(f"{first:.6g} to {last:.6g} is past the limit of {MAX_TERMS} terms")
    return range(first, last + 1)


def members(key: str, constant: Constant) -> list[str]:
    """Expand x1..x3, or x1..xN if N is 3, to the names x1, x2 and x3. Any other key is a single name."""
    if ".." not in key:
        return [key]
    if (found := _RANGE.fullmatch(key)) is None:
        raise InputError(f"'{shorten(key)}' is not a range; write x1..x12, or x1..xN with N under parameters")
    try:
        last = whole(constant(found["last"]), "its end")
    except InputError as error:
        raise InputError(f"in the range '{shorten(key)}', which should read like x1..x12 or x1..xN: {error}") from None
    if not (numbers := counted(int(found["first"]), last)):
        raise InputError(f"the range '{shorten(key)}' is empty; put the lower number first")
    return [f"{found['stem']}{k}" for k in numbers]


def missing_member(stem: str, index: int, declared: list[str]) -> InputError:
    """Return the error for stem[index], where no such name is declared."""
    numbers = [int(found[1]) for name in declared if (found := re.fullmatch(rf"{re.escape(stem)}([0-9]+)", name))]
    if not numbers:
        return InputError(
            f"'{stem}[' needs names such as {stem}1 and {stem}2, or a vector {stem}; ( ) call a function or group"
        )
    low, high = min(numbers), max(numbers)
    return InputError(
        f"{stem}[{index:.6g}] is none of {stem}{low} to {stem}{high}. Shorten the sum, close a ring with "
        f"{stem}[(i - {low}) % {high - low + 1} + {low}], or give the end its value with where(i < {high}, ..., 0)"
    )
