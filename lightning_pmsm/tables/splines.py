"""Evaluating a table's spline and its derivatives, within the table and beyond it."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy.interpolate import NdBSpline

from lightning_pmsm.tables.arrays import Array

_INTERVALS_PER_PIECE = 1024
_LEVELS_OFF_WITHIN = 0.1
"""Of an axis's extent: beyond a table, the slope at its end falls to 1/e within this distance."""


class Spline:
    """A spline of scaled coordinates, as a function of the table's own.

    SciPy finds a point's interval by going through the knots in turn. The longest axis is therefore cut into pieces,
    among which a point is placed by bisection, so that a long table costs no more for each point than a short one.
    """

    def __init__(self, spline: NdBSpline, lower: Array, lengths: Array) -> None:
        self._lower, self._lengths = lower, lengths
        self.degrees = tuple(int(degree) for degree in spline.k)
        self.degree = max(self.degrees)
        self.highest_order = min(map(_highest_order, spline.t, self.degrees))
        """That of the last derivative which holds no delta."""
        self._axis = int(np.argmax(spline.c.shape))
        knots, degree = spline.t[self._axis], self.degrees[self._axis]
        starts = range(0, len(knots) - 2 * degree - 2, _INTERVALS_PER_PIECE) or range(1)
        ends = [*starts[1:], len(knots) - 2 * degree - 1]
        self._pieces = [_piece(spline, self._axis, start, end) for start, end in zip(starts, ends, strict=True)]
        self._seams = knots[[start + degree for start in starts[1:]]]

    def __call__(self, points: Array, orders: Sequence[int]) -> Array:
        """At points (n, a), return the derivative (n,) of these orders along the axes."""
        values = np.zeros(len(points))
        if len(points) == 0 or any(order > degree for order, degree in zip(orders, self.degrees, strict=True)):
            return values
        unit = (points - self._lower) / self._lengths
        piece_of = np.searchsorted(self._seams, unit[:, self._axis], "right")
        by_piece = np.argsort(piece_of, kind="stable")
        for rows in np.split(by_piece, np.flatnonzero(np.diff(piece_of[by_piece])) + 1):
            values[rows] = self._pieces[piece_of[rows[0]]](unit[rows], nu=orders)
        return values / np.prod(self._lengths**orders)


def _highest_order(knots: Array, degree: int) -> float:
    inner = knots[degree + 1 : -degree - 1]
    return math.inf if len(inner) == 0 else degree + 1 - int(np.unique(inner, return_counts=True)[1].max())


def _piece(spline: NdBSpline, axis: int, start: int, end: int) -> NdBSpline:
    """Return the same function on the intervals from `start` up to `end` along one axis."""
    degree = int(spline.k[axis])
    knots = tuple(t[start : end + 2 * degree + 1] if a == axis else t for a, t in enumerate(spline.t))
    return NdBSpline(knots, spline.c.take(np.arange(start, end + degree), axis), tuple(spline.k))


class Levelled:
    """A spline that leaves the table's range with the slope that it has there, and then levels off.

    Its value and slope are continuous and bounded everywhere, as an optimizer needs when a field strays. Given the
    `nodes` of values that have one sign, it levels off before it has gone half of the way to zero.
    """

    def __init__(self, spline: Spline, lower: Array, upper: Array, nodes: Array | None) -> None:
        self.spline, self._lower, self._upper = spline, lower, upper
        self._below, self._above = ([self._reach(axis, side, nodes) for axis in range(len(lower))] for side in (-1, 1))

    def _reach(self, axis: int, side: int, nodes: Array | None) -> float:
        """Return the distance within which the slope decays beyond one end of an axis."""
        reach = _LEVELS_OFF_WITHIN * float(self._upper[axis] - self._lower[axis])
        if nodes is None:
            return reach
        at_end = nodes.copy()
        at_end[:, axis] = (self._lower if side < 0 else self._upper)[axis]
        at_end, along = at_end[:: 1 + len(at_end) // 2000], [int(a == axis) for a in range(len(self._lower))]
        fastest_fall = float((-side * self.spline(at_end, along) / self.spline(at_end, [0] * len(along))).max())
        return min(reach, 0.5 / fastest_fall) if fastest_fall > 0 else reach

    def __call__(self, points: Array, orders: Sequence[int]) -> Array:
        """At points (n, a), return the derivative (n,) of these orders along the axes."""
        nearest = points.clip(self._lower, self._upper)
        terms = [self._terms(axis, order, (points - nearest)[:, axis]) for axis, order in enumerate(orders)]
        values = np.zeros(len(points))
        for combination in itertools.product(*terms):
            inner_orders, weights = zip(*combination, strict=True)
            if (weight := np.prod(weights, axis=0)).any():
                values += weight * self.spline(nearest, inner_orders)
        return values

    def _terms(self, axis: int, order: int, beyond: Array) -> list[tuple[int, Array]]:
        """Write a derivative along one axis as a sum of the spline's at the nearest point: their orders and weights.

        At a distance d beyond an end, the function is f + f' w (1 - exp(-d/w)), where w is the reach.
        """
        reach = np.where(beyond < 0, -self._below[axis], self._above[axis])
        decay, inside = np.exp(-beyond / reach), beyond == 0
        if order == 0:
            return [(0, np.ones(len(beyond))), (1, reach * (1 - decay))]
        return [(order, inside.astype(float)), (1, np.where(inside, 0.0, decay * (-1 / reach) ** (order - 1)))]
