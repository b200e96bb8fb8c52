"""Ends of an axis that are fields. Landau's (1950) map x = a + ξ (b - a) holds them still, at ξ = 0 and 1.

The problem that is solved is read from the same text as the one that is posed, with ξ under the name x. Its calculus
then puts the map into each coordinate and each derivative.
"""

import re
from collections.abc import Mapping, Sequence

import sympy
from sympy import Expr

from lightning_pmsm.errors import InputError, located
from lightning_pmsm.problem.subsystems import Axes
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.parser import Parser
from lightning_pmsm.symbolic.tokens import normalised


def read_free_ends(
    name: str, value: object, parser: Parser, fields: Mapping[str, Axes], ranges: Sequence[str]
) -> tuple[Expr, Expr] | None:
    """Return the formulas of an axis's two ends, if a field stands in either."""
    with located(f"domain.{name}"):
        if not (isinstance(value, list) and len(value) == 2 and any(_names_a_field(end, fields) for end in value)):
            return None
        if any("inf" in re.findall(r"\w+", str(end).lower()) for end in value):
            raise InputError("an axis with a free end needs a finite one too; put that far enough out")
        lower, upper = map(parser.formula, value)
        for symbol in algebra.symbols_in(lower) | algebra.symbols_in(upper):
            field, index = algebra.split_jet(symbol) or (symbol.name, ())
            if field not in (*ranges, "t") and (index or fields.get(field, True)):
                raise InputError(
                    f"a free end is a field without a space axis, and {parser.calculus.text(symbol)} is none; declare "
                    "one as in fields: {u: [x, t], s: [t]}"
                )
        return lower, upper


def _names_a_field(end: object, fields: Mapping[str, Axes]) -> bool:
    return isinstance(end, str) and not fields.keys().isdisjoint(re.findall(r"\w+", normalised(end)))


def share_of(place: Expr, ends: tuple[Expr, Expr]) -> Expr:
    """Return the ξ of a place between two ends."""
    lower, upper = ends
    if place in ends:
        return algebra.number(float(place == upper))
    share = sympy.cancel(sympy.nsimplify((place - lower) / (upper - lower), rational=True))
    return algebra.number(float(share)) if share.is_Number else share
