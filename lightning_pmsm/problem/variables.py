"""What is solved for: fields, the constants and functions that are fitted, and controls."""

import re
from dataclasses import dataclass

from sympy import Expr

from lightning_pmsm.errors import InputError, shorten
from lightning_pmsm.geometry.box import Box

MAX_UNKNOWNS = 32
_DECLARATION = re.compile(r"\s*(\w+)\s*(?:\(([^()]+)\)\s*)?")


@dataclass(frozen=True)
class Variable:
    """A function of some `axes`, given as columns of a point. A field has them all, and a constant has none."""

    name: str
    axes: tuple[int, ...]
    guess: Expr | None = None
    """That of an unknown, as a formula of its axes."""


@dataclass(frozen=True)
class Control:
    """What is chosen at each point, between bounds that are formulas of the coordinates, or infinite."""

    name: str
    lower: Expr
    upper: Expr
    maximises: bool
    """Whether it stands under a maximum, as the equation is written."""
    law: Expr
    """Its best value, as a formula of the coordinates and the fields' derivatives."""


def declared(key: str, box: Box, field: str) -> tuple[str, tuple[int, ...]]:
    """Return the name and axes in a key such as D or a(x, y)."""
    if (found := _DECLARATION.fullmatch(key)) is None:
        raise InputError(
            f"write a name, as in D, or one with its coordinates, as in a({', '.join(box.coordinates[:2])}); "
            "inside { } put it in quotes"
        )
    arguments = [word.strip() for word in found[2].split(",")] if found[2] else []
    if wrong := [word for word in arguments if word not in box.coordinates]:
        raise InputError(
            f"'{shorten(wrong[0])}' is not among the coordinates, {shorten(', '.join(box.coordinates))}. Write a "
            f"function of a field with unknown constants, as in k0 + k1*{field}"
        )
    return found[1], tuple(sorted({box.coordinates.index(word) for word in arguments}))
