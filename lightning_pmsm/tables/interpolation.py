"""Interpolating a table by a spline on a grid, and evaluating its derivatives within the table and beyond it."""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import scipy
from numpy.typing import NDArray

from lightning_pmsm.errors import InputError
from lightning_pmsm.tables.arrays import Array
from lightning_pmsm.tables.labels import place_of

if TYPE_CHECKING:
    from scipy.interpolate import NdBSpline

MAX_AXES = 3
MAX_SCATTERED = 4000
_NODES = {2: 161, 3: 37}
"""Scattered values are resampled on a grid with this many nodes on each axis, by the number of axes."""
_SAME = 1e-9
"""Coordinates that differ by less than this share of an axis are taken as equal."""
_OVERSHOOT = 0.05
"""A spline may overshoot by this share of the values' range. A cubic overshoots a step by 0.11."""
_LOCAL_OVERSHOOT = 0.02
"""A property may swing past the values on either side by this share of the values' range."""
_MARGIN = 0.02
"""A grid reaches half a spacing past its ends, as one of cell centres must, but at most this share of its extent."""
_GAP, _MOST_GAP = 4.0, 0.25
"""Scattered points reach so many of their spacings past their hull, but at most this share of their extent."""
_INTERVALS_PER_PIECE = 1024
_LEVELS_OFF_WITHIN = 0.1
"""Beyond a table, the slope at its end falls to 1/e within this share of the axis."""


class Spline:
    """A spline of scaled coordinates, as a function of the table's own.

    SciPy finds a point's interval by going through the knots in turn. The longest axis is therefore cut into pieces,
    among which a point is placed by bisection, so that a long table costs no more for each point than a short one.
    """

    def __init__(self, spline: "NdBSpline", lower: Array, lengths: Array) -> None:
        self._lower, self._lengths = lower, lengths
        self.degrees = tuple(int(degree) for degree in spline.k)
        self.degree = max(self.degrees)
        self.highest_order = min(map(_highest_order, spline.t, self.degrees))
        """The order of the highest derivative that holds no delta."""
        self._axis = int(np.argmax(spline.c.shape))
        knots, degree = spline.t[self._axis], self.degrees[self._axis]
        starts = range(0, len(knots) - 2 * degree - 2, _INTERVALS_PER_PIECE) or range(1)
        ends = [*starts[1:], len(knots) - 2 * degree - 1]
        self._pieces = [_piece(spline, self._axis, start, end) for start, end in zip(starts, ends, strict=True)]
        self._seams = knots[[start + degree for start in starts[1:]]]

    def __call__(self, points: Array, orders: Sequence[int]) -> Array:
        """Return the derivative (n,) of these orders along the axes, at points (n, a)."""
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


def _piece(spline: "NdBSpline", axis: int, start: int, end: int) -> "NdBSpline":
    """Return the same function on the intervals from `start` up to `end` along one axis."""
    degree = int(spline.k[axis])
    knots = tuple(t[start : end + 2 * degree + 1] if a == axis else t for a, t in enumerate(spline.t))
    return scipy.interpolate.NdBSpline(knots, spline.c.take(np.arange(start, end + degree), axis), tuple(spline.k))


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
        """Return the derivative (n,) of these orders along the axes, at points (n, a)."""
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


class Table:
    """An interpolant of values (n,) at points (n, a), which form a grid in any order or are scattered."""

    def __init__(self, names: Sequence[str], points: Array, values: Array) -> None:
        if len(names) > MAX_AXES:
            raise InputError(
                f"a table may have up to the limit of {MAX_AXES} coordinates and fields, and this has {len(names)}"
            )
        self.lower, self.upper = points.min(0), points.max(0)
        if (flat := self.lower == self.upper).any():
            raise InputError(f"{names[flat.argmax()]} has only one value; give at least two, or drop that column")
        self._axes, places = zip(*map(_distinct, self._to_unit(points).T), strict=True)
        node_of_row = np.ravel_multi_index(places, [len(axis) for axis in self._axes])
        nodes, first, owner = np.unique(node_of_row, return_index=True, return_inverse=True)
        if (clash := ~np.isclose(values, values[first][owner], rtol=1e-12, atol=0)).any():
            row = clash.argmax()
            raise InputError(
                f"there are two values at {place_of(names, points[row], 6)}: {values[first][owner][row]:g} and "
                f"{values[row]:g}. Keep one, or their mean; write a jump with where(...)"
            )
        self._points, self._values = self._to_unit(points[first]), values[first]
        self.on_grid = len(nodes) == math.prod(map(len, self._axes))
        if not self.on_grid and len(nodes) > MAX_SCATTERED:
            raise InputError(
                f"the {len(nodes):,} points are no full grid, and the limit for scattered ones is {MAX_SCATTERED:,}; "
                "fill the grid, or thin them out"
            )
        if np.linalg.matrix_rank(self._points - self._points[0], 1e-6) < len(names):
            raise InputError(f"the points lie on one line or plane; give some off it, or drop the column {names[-1]}")

    def _to_unit(self, points: Array) -> Array:
        return (points - self.lower) / (self.upper - self.lower)

    def covers(self, points: Array) -> NDArray[np.bool_]:
        """Tell which of the points (n, a) lie among the table's, or next to them."""
        unit = self._to_unit(points)
        if self.on_grid:
            before, after = np.minimum([np.diff(axis)[[0, -1]] / 2 for axis in self._axes], _MARGIN).T + _SAME
            return ((-before <= unit) & (unit <= 1 + after)).all(1)
        tree = scipy.spatial.KDTree(self._points)
        reach = min(_GAP * np.quantile(tree.query(self._points, 2)[0][:, 1], 0.9), _MOST_GAP)
        return (tree.query(unit)[0] <= reach) | (scipy.spatial.Delaunay(self._points).find_simplex(unit) >= 0)

    @cached_property
    def _grid(self) -> tuple[Sequence[Array], Array]:
        if self.on_grid:
            return self._axes, self._values.reshape([len(axis) for axis in self._axes])
        axes = [np.linspace(-2 * _MARGIN, 1 + 2 * _MARGIN, _NODES[len(self._axes)])] * len(self._axes)
        nodes = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
        through = scipy.interpolate.RBFInterpolator(self._points, self._values, kernel="cubic")
        return axes, through(nodes.reshape(-1, len(axes))).reshape(nodes.shape[:-1])

    def spline(self, order: int) -> Spline:
        """Return a spline for derivatives up to that order: cubic or quintic, or linear where a cubic would ring."""
        axes, values = self._grid
        spline = self._scaled(_tensor_spline(axes, values, 3 if order <= 2 else 5))
        if order <= 1 and self.on_grid:
            between = self._between_nodes(spline)
            if max(between.max() - values.max(), values.min() - between.min()) > _OVERSHOOT * np.ptp(values) > 0:
                spline = self._scaled(_tensor_spline(axes, values, 1))
        if min(spline.degrees) <= order and order > 1:
            raise InputError(f"a derivative of order {order} needs at least {order + 2} values along each axis")
        return spline

    def property_spline(self) -> Levelled:
        """Return a spline for a material's property, which keeps the shape of the values and levels off beyond them.

        It is cubic. Where that would ring, it is a monotone cubic along one axis, and linear along several.
        """
        axes, values = self._grid
        spline = self._scaled(_tensor_spline(axes, values, 3))
        if self.on_grid and _rings(values, self._between_nodes(spline)):
            spline = self._scaled(_monotone(axes[0], values) if len(axes) == 1 else _tensor_spline(axes, values, 1))
        keeps_sign = self._values.min() > 0 or self._values.max() < 0
        nodes = self.lower + self._points * (self.upper - self.lower)
        return Levelled(spline, self.lower, self.upper, nodes if keeps_sign else None)

    def _scaled(self, spline: "NdBSpline") -> Spline:
        return Spline(spline, self.lower, self.upper - self.lower)

    def _between_nodes(self, spline: Spline) -> Array:
        """Evaluate a spline at the centre of each cell of the grid."""
        centres = np.stack(np.meshgrid(*((axis[1:] + axis[:-1]) / 2 for axis in self._axes), indexing="ij"), -1)
        points = self.lower + centres.reshape(-1, len(self._axes)) * (self.upper - self.lower)
        return spline(points, (0,) * len(self._axes)).reshape(centres.shape[:-1])


def _rings(values: Array, between: Array) -> bool:
    """Tell whether the values `between` the nodes swing well past those at their cell's corners, or past zero."""
    corners = np.lib.stride_tricks.sliding_window_view(values, (2,) * values.ndim).reshape(*between.shape, -1)
    swing = np.maximum(between - corners.max(-1), corners.min(-1) - between).max()
    rounding = _SAME * np.abs(values).max()
    changes_sign = (values.min() >= 0 > between.min() + rounding) or (values.max() <= 0 < between.max() - rounding)
    return bool(swing > _LOCAL_OVERSHOOT * np.ptp(values) + rounding or changes_sign)


def _monotone(axis: Array, values: Array) -> "NdBSpline":
    """Return the PCHIP (Fritsch and Butland, 1984) as a B-spline. It is only C¹, so its inner knots are double."""
    slopes, thirds = scipy.interpolate.PchipInterpolator(axis, values)(axis, 1), np.diff(axis) / 3
    inner = np.column_stack([values[:-1] + thirds * slopes[:-1], values[1:] - thirds * slopes[1:]]).ravel()
    knots = np.concatenate([[axis[0]] * 2, np.repeat(axis, 2), [axis[-1]] * 2])
    return scipy.interpolate.NdBSpline((knots,), np.concatenate([values[:1], inner, values[-1:]]), 3)


def _distinct(values: Array) -> tuple[Array, NDArray[np.intp]]:
    """Return the distinct values in order, and each value's place among them."""
    found = np.unique(values)
    found = found[np.diff(found, prepend=-1) > _SAME]
    return found, np.searchsorted(found, values, "right") - 1


def _tensor_spline(axes: Sequence[Array], values: Array, degree: int) -> "NdBSpline":
    """Interpolate values on a grid by a tensor-product spline, one axis at a time."""
    splines = []
    for k, axis in enumerate(axes):
        splines.append(scipy.interpolate.make_interp_spline(axis, values, min(degree, len(axis) - 1), axis=k))
        values = np.moveaxis(splines[-1].c, 0, k)
    return scipy.interpolate.NdBSpline(
        tuple(spline.t for spline in splines), values, tuple(spline.k for spline in splines)
    )
