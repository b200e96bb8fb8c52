"""A function through a table's values, with derivatives. It is always a spline of SciPy's on a grid."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import NdBSpline, PchipInterpolator, RBFInterpolator, make_interp_spline
from scipy.spatial import Delaunay, KDTree

from lightning_pmsm.errors import InputError
from lightning_pmsm.tables.arrays import Array
from lightning_pmsm.tables.splines import Levelled, Spline

MAX_AXES = 3
MAX_SCATTERED = 4000
_NODES = {2: 161, 3: 37}
"""On each axis of the grid that scattered values are carried to."""
_SAME = 1e-9
"""Of an axis's extent: coordinates that differ by less are one."""
_OVERSHOOT = 0.05
"""Of the values' range. A cubic overshoots a step by 0.11."""
_LOCAL_OVERSHOOT = 0.02
"""Of the values' range: how far a property may swing past the values on either side."""
_MARGIN = 0.02
"""A grid reaches half a spacing past its ends, as one of cell centres must, but at most this share of its extent."""
_GAP, _MOST_GAP = 4.0, 0.25
"""Scattered points reach so many of their spacings past their hull, but at most this share of their extent."""


class Table:
    """Values (n,) at points (n, a), which form a grid in any order or are scattered."""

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
            place = ", ".join(f"{name} = {value:g}" for name, value in zip(names, points[row], strict=True))
            raise InputError(
                f"there are two values at {place}: {values[first][owner][row]:g} and {values[row]:g}. Keep one, or "
                "their mean; write a jump with where(...)"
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
        """Which of the points (n, a) lie among the table's, or next to them."""
        unit = self._to_unit(points)
        if self.on_grid:
            before, after = np.minimum([np.diff(axis)[[0, -1]] / 2 for axis in self._axes], _MARGIN).T + _SAME
            return ((-before <= unit) & (unit <= 1 + after)).all(1)
        tree = KDTree(self._points)
        reach = min(_GAP * np.quantile(tree.query(self._points, 2)[0][:, 1], 0.9), _MOST_GAP)
        return (tree.query(unit)[0] <= reach) | (Delaunay(self._points).find_simplex(unit) >= 0)

    @cached_property
    def _grid(self) -> tuple[Sequence[Array], Array]:
        if self.on_grid:
            return self._axes, self._values.reshape([len(axis) for axis in self._axes])
        axes = [np.linspace(-2 * _MARGIN, 1 + 2 * _MARGIN, _NODES[len(self._axes)])] * len(self._axes)
        nodes = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
        through = RBFInterpolator(self._points, self._values, kernel="cubic")
        return axes, through(nodes.reshape(-1, len(axes))).reshape(nodes.shape[:-1])

    def spline(self, order: int) -> Spline:
        """For derivatives up to that order. It is cubic or quintic; linear where a cubic would ring at a step."""
        axes, values = self._grid
        spline = self._scaled(_through(axes, values, 3 if order <= 2 else 5))
        if order <= 1 and self.on_grid:
            between = self._between_nodes(spline)
            if max(between.max() - values.max(), values.min() - between.min()) > _OVERSHOOT * np.ptp(values) > 0:
                spline = self._scaled(_through(axes, values, 1))
        if min(spline.degrees) <= order and order > 1:
            raise InputError(f"a derivative of order {order} needs at least {order + 2} values along each axis")
        return spline

    def property_spline(self) -> Levelled:
        """Return a spline for a material's property, which keeps the shape of the values and levels off beyond them.

        It is cubic. Where that would ring, it is a monotone cubic along one axis, and linear along several.
        """
        axes, values = self._grid
        spline = self._scaled(_through(axes, values, 3))
        if self.on_grid and _rings(values, self._between_nodes(spline)):
            spline = self._scaled(_monotone(axes[0], values) if len(axes) == 1 else _through(axes, values, 1))
        keeps_sign = self._values.min() > 0 or self._values.max() < 0
        nodes = self.lower + self._points * (self.upper - self.lower)
        return Levelled(spline, self.lower, self.upper, nodes if keeps_sign else None)

    def _scaled(self, spline: NdBSpline) -> Spline:
        return Spline(spline, self.lower, self.upper - self.lower)

    def _between_nodes(self, spline: Spline) -> Array:
        """Evaluate a spline at the centre of each cell of the grid."""
        centres = np.stack(np.meshgrid(*((axis[1:] + axis[:-1]) / 2 for axis in self._axes), indexing="ij"), -1)
        points = self.lower + centres.reshape(-1, len(self._axes)) * (self.upper - self.lower)
        return spline(points, (0,) * len(self._axes)).reshape(centres.shape[:-1])


def _rings(values: Array, between: Array) -> bool:
    """Say whether the values `between` the nodes swing well past those at their cell's corners, or past zero."""
    corners = np.lib.stride_tricks.sliding_window_view(values, (2,) * values.ndim).reshape(*between.shape, -1)
    swing = np.maximum(between - corners.max(-1), corners.min(-1) - between).max()
    rounding = _SAME * np.abs(values).max()
    changes_sign = (values.min() >= 0 > between.min() + rounding) or (values.max() <= 0 < between.max() - rounding)
    return bool(swing > _LOCAL_OVERSHOOT * np.ptp(values) + rounding or changes_sign)


def _monotone(axis: Array, values: Array) -> NdBSpline:
    """Return SciPy's monotone cubic as a B-spline, whose inner knots are double as only its slope is continuous."""
    slopes, thirds = PchipInterpolator(axis, values)(axis, 1), np.diff(axis) / 3
    inner = np.column_stack([values[:-1] + thirds * slopes[:-1], values[1:] - thirds * slopes[1:]]).ravel()
    knots = np.concatenate([[axis[0]] * 2, np.repeat(axis, 2), [axis[-1]] * 2])
    return NdBSpline((knots,), np.concatenate([values[:1], inner, values[-1:]]), 3)


def _distinct(values: Array) -> tuple[Array, NDArray[np.intp]]:
    """The different ones in order, and each value's place among them."""
    found = np.unique(values)
    found = found[np.diff(found, prepend=-1) > _SAME]
    return found, np.searchsorted(found, values, "right") - 1


def _through(axes: Sequence[Array], values: Array, degree: int) -> NdBSpline:
    """A tensor product is interpolated one axis at a time."""
    splines = []
    for k, axis in enumerate(axes):
        splines.append(make_interp_spline(axis, values, min(degree, len(axis) - 1), axis=k))
        values = np.moveaxis(splines[-1].c, 0, k)
    return NdBSpline(tuple(spline.t for spline in splines), values, tuple(spline.k for spline in splines))
