"""Placing the cells along an axis, by equidistributing the curvature of a function (de Boor, 1973)."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid

from lightning_pmsm.grid.layout import AxisLayout
from lightning_pmsm.grid.line import Line
from lightning_pmsm.tables.arrays import Array

_EVEN_SHARE = 0.3
"""This share of the cells is spread evenly."""
_GRADING = 12.0
"""With n cells, neighbours differ in width by at most this much over n."""
_FEWEST_IN_SEGMENT = 6
_SUBDIVISIONS = 8
_HIGH_ACCURACY = {1: 6, 2: 4}
"""This is by the number of axes. In two, wider formulas make the factors too dense."""


class CellDensity(NamedTuple):
    """How densely cells are wanted, up to a factor, at increasing places along an axis."""

    places: Array
    values: Array


def curvature_density(nodes: Array, values: Array, weights: Array) -> CellDensity:
    """Return ρ = (Σ w u_xx²)^(1/5), which minimises the squared L2 error ∫ Σ w u_xx² / ρ⁴ of a second-order method.

    The columns of `values` (nodes, m) are the scaled functions u along the axis, and `weights` (m,) are their w.
    """
    distinct = np.diff(nodes, prepend=-np.inf) > 0
    nodes, values = nodes[distinct], np.nan_to_num(values[distinct], posinf=0, neginf=0)
    slopes = np.diff(values, axis=0) / np.diff(nodes)[:, None]
    curvatures = 2 * np.diff(slopes, axis=0) / (nodes[2:] - nodes[:-2])[:, None]
    return CellDensity(nodes[1:-1], (curvatures**2 @ weights) ** 0.2)


def line_for(layout: AxisLayout, densities: Sequence[CellDensity], cells: int, dimension: int) -> Line:
    """Make a line of about so many cells. With no wall or jump on it, even cells of a high order serve best."""
    ghosts = max(layout.orders) > 2
    if layout.seamless and not layout.breaks:
        edges = np.linspace(layout.cuts[0], layout.cuts[1], cells + 1)
        return Line([edges], ghosts, layout.period, True, _HIGH_ACCURACY[dimension])
    return Line(_edges(layout, densities, cells), ghosts, layout.period, layout.seamless)


def _edges(layout: AxisLayout, densities: Sequence[CellDensity], cells: int) -> list[Array]:
    """Place about so many cells, of which each density decides an equal share. Return each segment's edges."""
    stops = np.array(sorted([*layout.cuts, *layout.breaks]))
    known = np.unique(np.concatenate([stops, *(density.places for density in densities)]).clip(stops[0], stops[-1]))
    places = np.interp(np.arange(_SUBDIVISIONS * (len(known) - 1) + 1) / _SUBDIVISIONS, np.arange(len(known)), known)
    wanted = np.full(len(places), _EVEN_SHARE / (stops[-1] - stops[0]))
    for density in densities:
        values = np.interp(places, *density)
        if (total := np.trapezoid(values, places)) > 0:
            wanted += (1 - _EVEN_SHARE) / len(densities) * values / total
    counts = cumulative_trapezoid(1 / _graded(places, 1 / wanted, layout.period), places, initial=0)
    counts *= cells / counts[-1]
    segments = []
    for start, end in itertools.pairwise(layout.cuts):
        marks = np.interp(inside := stops[(start <= stops) & (stops <= end)], places, counts)
        fewest = math.ceil(_FEWEST_IN_SEGMENT / (len(marks) - 1))
        edges = [inside[:1]]
        for (low, high), stop in zip(itertools.pairwise(marks), inside[1:], strict=True):
            between = np.linspace(low, high, max(round(high - low), fewest) + 1)[1:-1]
            edges += [np.interp(between, counts, places), np.array([stop])]
        segments.append(np.concatenate(edges))
    return segments


def _graded(places: Array, widths: Array, period: float | None) -> Array:
    """Return h(x) = min_y (h(y) + _GRADING |x - y|) for the widths h, also across a periodic seam."""
    if period is not None:
        around = _graded(np.concatenate([places - period, places, places + period]), np.tile(widths, 3), None)
        return around[len(places) : -len(places)]
    slope = _GRADING * (places - places[0])
    from_below = np.minimum.accumulate(widths - slope) + slope
    return np.maximum(np.minimum(from_below, np.minimum.accumulate((widths + slope)[::-1])[::-1] - slope), widths.min())
