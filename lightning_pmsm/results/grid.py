"""Regular grids, from the words of a command line."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from lightning_pmsm.errors import InputError, located, shorten, unknown
from lightning_pmsm.memory import available_memory
from lightning_pmsm.problem.parser import Parser
from lightning_pmsm.problem.tokens import normalised
from lightning_pmsm.tables.arrays import Array


def assignments(words: Sequence[str], names: Sequence[str], kind: str = "coordinate") -> dict[str, str]:
    """Options such as x=0.5 y=1, or x=0.5,y=1."""
    given = {}
    for word in ",".join(words).split(",") if words else ():
        name, equals, value = (normalised(part) for part in word.partition("="))
        if not equals:
            raise InputError(f"'{shorten(word)}' should be name=value")
        if name not in names:
            raise unknown(kind, name, names)
        given[name] = value
    return given


def grid_points(spans: Mapping[str, tuple[float, float]], words: Sequence[str], values: int) -> Array:
    """A regular grid from a count for every axis, or from x=0.5 (one value) and x=0:1:11 (from, to, count).

    There must be memory for so many `values` at each point.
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
            parts = (
                [Parser().constant(part) for part in given[name].split(":")]
                if name in given
                else [*span, int(counts.pop(0))]
            )
            if len(parts) == 1:
                parts = [parts[0], parts[0], 1]
            if len(parts) != 3 or parts[2] < 1 or parts[2] != int(parts[2]):
                raise InputError("write VALUE or FROM:TO:COUNT, with a whole count of at least 1")
            axes.append((parts[0], parts[1], int(parts[2])))
    total = math.prod(count for *_, count in axes)
    if 8 * total * (len(axes) + values) > available_memory():
        raise InputError(
            f"a grid of {total:,} points does not fit in memory; fix some axes, as in {next(iter(spans))}=0"
        )
    mesh = np.meshgrid(*(np.linspace(*axis) for axis in axes), indexing="ij", copy=False)
    return np.stack(mesh, -1).reshape(total, -1)
