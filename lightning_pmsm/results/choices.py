"""A user's choice of times, fields and planes, checked alike for the command line and for Python."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from lightning_pmsm.errors import InputError, shorten, unknown
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.results.formulas import require_field
from lightning_pmsm.results.statistics import axis_numbers
from lightning_pmsm.tables.arrays import Array

MOST_TIMES_DRAWN = 12
NO_AXES = "an ODE system has no space axes"


def numbers(name: str, given: ArrayLike) -> Array:
    """Read one finite number or a row of them, and refuse anything else."""
    try:
        values = np.asarray(given)
    except ValueError:
        values = np.empty(0)
    if values.dtype.kind not in "fiu" or values.ndim > 1 or not values.size or not np.isfinite(values).all():
        raise InputError(f"{name} must be a finite number or a list of them, not {shorten(given)}")
    return values.astype(float)


def checked_times(times: Sequence[float], problem: Problem, most: int) -> list[float]:
    """Refuse more than `most` times, or any outside the problem's span."""
    if (span := problem.span) is None:
        if times:
            raise InputError("a steady problem has no time")
    elif len(times) > most or any(not span[0] <= t <= span[1] for t in times):
        raise InputError(f"give up to {most} times within [{span[0]:g}, {span[1]:g}]")
    return list(times)


def even_times(problem: Problem, count: int) -> list[float | None]:
    """Spread so many times over the problem's span. A steady problem has the single time None."""
    return [None] if problem.span is None else np.linspace(*problem.span, count).tolist()


def checked_fields(names: Sequence[str], problem: Problem) -> list[str]:
    """Refuse any name or formula that does not have one value at each point, as a field does."""
    for name in names:
        require_field(name, problem)
    return list(names)


def checked_slice(fixed: Mapping[str, float], box: Box) -> dict[str, float]:
    """Refuse values for axes unless they lie in the box and leave an axis free."""
    if fixed and not box.dimension:
        raise InputError(NO_AXES)
    for name, value in fixed.items():
        if name not in box.names:
            raise unknown("axis", name, box.names)
        low, high = (ends[box.names.index(name)] for ends in (box.lower, box.upper))
        if numbers(name, value).ndim:
            raise InputError(f"{name} takes one value")
        if not low <= value <= high:
            raise InputError(f"{name} = {value:g} is outside [{low:g}, {high:g}]")
    if box.space_names and fixed.keys() >= set(box.space_names):
        raise InputError("every axis is fixed; leave at least one free")
    return dict(fixed)


def checked_marginal(names: Sequence[str], fixed: Mapping[str, float], box: Box) -> tuple[int, ...]:
    """Return the numbers of a marginal's two axes, or none if no axis is named."""
    axes = tuple(axis_numbers(names, box.space_names)) if names else ()
    if axes and (fixed or len(axes) != 2):
        raise InputError("name two axes, and give no slice")
    return axes
