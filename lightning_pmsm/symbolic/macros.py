"""Definitions with arguments, such as K(d): exp(-d^2). Their text is read anew at each call."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from lightning_pmsm.errors import InputError, shorten
from lightning_pmsm.symbolic.values import Value

MAX_DEPTH = 10
_HEAD = re.compile(r"(\w+) *\(([^()]*)\)")


class Macro(NamedTuple):
    """A formula of some arguments, with the names and the macros that were declared before it."""

    arguments: tuple[str, ...]
    formula: object
    names: Mapping[str, Value]
    macros: Mapping[str, "Macro"]


def head_of(key: str) -> tuple[str, tuple[str, ...]]:
    """Return the name and the arguments in a key such as K(a, b)."""
    found = _HEAD.fullmatch(key)
    arguments = tuple(word.strip() for word in found[2].split(",")) if found else ()
    if not found or not all(word.isidentifier() for word in arguments) or len(set(arguments)) < len(arguments):
        raise InputError(
            f"'{shorten(key)}' is no name with different names as arguments, such as K(a, b); inside {{ }} put it in "
            "quotes"
        )
    return found[1], arguments
