"""Regular grids over a problem's coordinates."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from lightning_pmsm.errors import InputError, located, shorten, unknown, whole_number
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.results.choices import numbers
from lightning_pmsm.sampling.counts import require_room
from lightning_pmsm.symbolic.parser import Parser
from lightning_pmsm.symbolic.tokens import normalised
from lightning_pmsm.tables.arrays import Array


def spans_of(problem: Problem) -> dict[str, tuple[float, float]]:
    """Return the ends of each coordinate, or those of its focus."""
    return {axis.name: axis.shown for axis in problem.box.axes}


def assignments(words: Sequence[str], names: Sequence[str], kind: str = "coordinate") -> dict[str, str]:
    """Parse options such as x=0.5 y=1, or x=0.5,y=1."""
    given = {}
    for word in (part for joined in words for part in joined.split(",")):
        name, equals, value = (normalised(part) for part in word.partition("="))
        if not equals:
            raise InputError(f"'{shorten(word)}' should be name=value")
        if name not in names:
            raise unknown(kind, name, names)
        given[name] = value
    return given


def grid_points(spans: Mapping[str, tuple[float, float]], words: Sequence[str], values: int, parser: Parser) -> Array:
    """Make a regular grid from a count for every axis, or from x=0.5 (one value) and x=0:1:11 (from, to, count).

    There must be memory for so many `values` at each point. The `parser` reads the numbers, which may be formulas.
    """
    counts = [word for word in words if word.isdecimal()]
    given = assignments([word for word in words if not word.isdecimal()], list(spans))
    if len(counts) not in (0, 1, len(spans) - len(given)):
        raise InputError(f"give one count, or one for each of {', '.join(n for n in spans if n not in given)}")
    counts, axes = counts * len(spans) if len(counts) == 1 else counts, []
    for name, span in spans.items():
        if name not in given and not counts:
            raise InputError(
                f"nothing is said about {name}; add {name}=VALUE, {name}=FROM:TO:COUNT or a count for the rest"
            )
        with located(name):
            if name in given:
                parts = [parser.constant(part) for part in given[name].split(":")]
            else:
                parts = [*span, float(counts.pop(0))]
            if len(parts) == 1:
                parts = [parts[0], parts[0], 1]
            if len(parts) != 3 or not 1 <= parts[2] <= 1e15 or parts[2] != int(parts[2]):
                raise InputError("write VALUE or FROM:TO:COUNT, with a whole count from 1 to 1e15")
            axes.append((parts[0], parts[1], int(parts[2])))
    _require_room(list(spans), [count for *_, count in axes], values)
    return mesh_points([np.linspace(*axis) for axis in axes])


def grid_axes(
    spans: Mapping[str, tuple[float, float]], count: int, given: Mapping[str, ArrayLike], values: int
) -> dict[str, Array]:
    """Return each coordinate's one value or row of values: those given, or `count` from end to end."""
    count = whole_number("the points on each axis", count, 2)
    for name in given:
        if name not in spans:
            raise unknown("coordinate", name, list(spans))
    chosen = {name: numbers(name, row) for name, row in given.items()}
    _require_room(list(spans), [chosen[name].size if name in chosen else count for name in spans], values)
    return {name: chosen[name] if name in chosen else np.linspace(*span, count) for name, span in spans.items()}


def mesh_points(axes: Sequence[Array]) -> Array:
    """Return all combinations (n, len(axes)), with the last axis running fastest."""
    sizes = [axis.size for axis in axes]
    points = np.empty((math.prod(sizes), len(axes)))
    for k, axis in enumerate(axes):  # np.meshgrid stops at 32 axes
        points.reshape(math.prod(sizes[:k]), sizes[k], -1, len(axes))[..., k] = axis.reshape(-1, 1)
    return points


def _require_room(names: Sequence[str], counts: Sequence[int], values: int) -> None:
    total = math.prod(counts)
    require_room(f"a grid of {total:,} points", total * (len(names) + values), "ask for fewer, or fix some axes")
