"""Ends of the domain that depend on ranges. The box holds the longest domain, and what lies beyond an end is cut."""

import itertools
from collections.abc import Sequence

import sympy
import torch
from sympy import Expr, Symbol

from lightning_pmsm.errors import InputError, located, shorten
from lightning_pmsm.geometry.axes import Axis
from lightning_pmsm.geometry.box import Box, Face
from lightning_pmsm.geometry.cuts import Cut
from lightning_pmsm.geometry.operators import Operator, Scope
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.problem.source import interval
from lightning_pmsm.symbolic import switches
from lightning_pmsm.symbolic.algebra import number
from lightning_pmsm.symbolic.parser import Parser
from lightning_pmsm.tables.labels import place_of

_SETTINGS, _MOST_CORNERS = 4000, 4096
_MARGIN, _UNSURE_MARGIN = 1e-7, 1e-2
"""The box reaches beyond an end by the first share of its length, or the second if that is furthest at no corner."""


def read_axis(name: str, value: object, parser: Parser, ranges: Sequence[Axis]) -> tuple[Axis, tuple[Expr, Expr]]:
    """Return a space axis that holds the domain at every setting, and the formulas of its two ends."""
    key, names = f"domain.{name}", {Symbol(axis.name) for axis in ranges}
    with located(key):
        formulas = [parser.formula(end) for end in value] if ranges and isinstance(value, list) else []
    used = set().union(*(formula.free_symbols for formula in formulas))
    if len(formulas) != 2 or not used or used - names:
        lower, upper = interval(key, value, parser)
        return Axis(name, lower, upper), (number(lower), number(upper))
    with located(key):
        box = Box(tuple(axis for axis in ranges if Symbol(axis.name) in used))
        return Axis(name, *_bounds(formulas, box)), (formulas[0], formulas[1])


def _bounds(formulas: Sequence[Expr], box: Box) -> tuple[float, float]:
    corners = list(itertools.islice(itertools.product(*zip(box.lower, box.upper, strict=True)), _MOST_CORNERS))
    settings = torch.cat([torch.tensor(corners, dtype=torch.float64, device="cpu"), box.sample(_SETTINGS, Random())])
    lower, upper = Operator(formulas, Scope(box, (), {}))(settings).T
    if len(faulty := settings[~((upper - lower).isfinite() & (upper > lower))]):
        place = shorten(place_of(box.names, faulty[0].tolist()))
        raise InputError(f"the interval is empty, reversed or not finite at {place}; narrow the ranges")
    length, bounds = (upper.max() - lower.min()).item(), []
    for formula, sign, outward in zip(formulas, (-1, 1), (-lower, upper), strict=True):
        margin = _MARGIN if outward.max() == outward[: len(corners)].max() else _UNSURE_MARGIN
        bounds.append(sign * (outward.max().item() + (0 if formula.is_Number else margin * length)))
    return bounds[0], bounds[1]


def end_cuts(ends: dict[Face, Expr], scope: Scope) -> list[Cut]:
    """Cut away what lies beyond each end that depends on ranges. The cut has the name of the face."""
    box, cuts = scope.box, []
    for (axis, side), end in ends.items():
        if not end.is_Number:
            beyond = (sympy.Symbol(box.names[axis]) - end) * (1 if side else -1)
            cuts.append(Cut(box.face_name((axis, side)), switches.positive(beyond), scope))
    return cuts
