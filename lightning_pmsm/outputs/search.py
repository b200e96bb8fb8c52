"""Global minimisation over the unit cube: min f(x) subject to g(x) ≤ 0, where some of the g must be zero.

A Sobol scan finds the basins, as the points that no near neighbour beats (Törn and Viitanen, 1992), and SciPy's SLSQP
descends in each. All lengths and values are scaled by the neighbourhood of the start, so units do not matter.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.spatial import KDTree

from lightning_pmsm.geometry.random import sobol
from lightning_pmsm.tables.arrays import Array

_OVERHANG = 0.02
"""The scan reaches so far beyond the cube and is clipped, so that its faces get points too."""
_STEP = 1e-4
"""Slopes are central differences of this step, above the noise of a quadrature. At 1e-3, curved valleys stall."""
_MARGINS = (1e-8, 1e-6, 1e-4)
"""A descent aims so far inside the constraints, by the first of these with which it also ends inside."""
_ITERATIONS, _ROUGH, _ON_A_FACE = 60, 1e-3, 1e-9
_STALLED, _STILL = 4, 1e-4
"""A descent ends once so many points in a row lie within this share of its radius."""
_WORST = 1e6
"""An undefined value counts as this, in the scale of the start, so that a line search backs away from it."""


class _Stalled(Exception):
    """SLSQP no longer moves. It would go on for long in noise, or where the constraints cannot be met."""


class Point(NamedTuple):
    """A point x of the cube, with f and then each g."""

    x: Array
    values: Array


@dataclass(frozen=True)
class Search:
    """A `function` from points (n, d) to f and the g (n, 1 + m), with its `values` on a scan of `points`."""

    function: Callable[[Array], Array]
    equalities: NDArray[np.bool_]
    points: Array
    values: Array

    @staticmethod
    def scanned(function: Callable[[Array], Array], equalities: NDArray[np.bool_], count: int, axes: int) -> "Search":
        """Evaluate the function at so many points. The first is the centre, so that it wins any tie."""
        points = (sobol(count, axes).numpy() * (1 + 2 * _OVERHANG) - _OVERHANG).clip(0, 1)
        points = np.vstack([np.full(axes, 0.5), np.unique(points, axis=0)])
        return Search(function, equalities, points, function(points))

    def mapped(self, change: Callable[[Array, Array], Array], equalities: NDArray[np.bool_]) -> "Search":
        """Return the search of another function, of the points and the values of this one."""
        return Search(lambda x: change(x, self.function(x)), equalities, self.points, change(self.points, self.values))

    def shifted(self, by: Array) -> "Search":
        """Return the search with these numbers added to f and the g."""
        return self.mapped(lambda _, values: values + by, self.equalities)

    def including(self, point: Point) -> "Search":
        """Return the search with one more point in its scan."""
        return replace(self, points=np.vstack([self.points, point.x]), values=np.vstack([self.values, point.values]))

    def misses(self, values: Array) -> Array:
        """Return by how much (..., m) each constraint is missed."""
        return np.where(self.equalities, np.abs(values[..., 1:]), np.maximum(values[..., 1:], 0))

    def _total_miss(self, values: Array) -> Array:
        """Return the norm (n,) of the misses, each over its median size in the scan. It is NaN if any value is."""
        typical = np.median(np.abs(self.values[np.isfinite(self.values).all(1), 1:]), 0)
        return np.linalg.norm(self.misses(values) / np.where(typical > 0, typical, 1), axis=1) + 0 * values[:, 0]

    def _neighbours(self, x: Array) -> tuple[Array, NDArray[np.intp]]:
        return KDTree(self.points).query(x, min(2 * self.points.shape[1] + 3, len(self.points)))

    def minima(self, starts: int) -> list[Point]:
        """Return the local minima, best first, from so many feasible starts and half as many others.

        There are none if no point of the scan meets the inequalities. `nearest_to_feasible` may then find one.
        """
        miss = self._total_miss(self.values)
        if (self.misses(self.values)[np.isfinite(miss)][:, ~self.equalities] > 0).any(1).all():
            return []
        order = np.lexsort((self.values[:, 0], miss))
        ranks = np.argsort(order)
        is_start = (ranks <= ranks[self._neighbours(self.points)[1]].min(1)) & np.isfinite(miss)
        feasible, others = (order[(is_start & side)[order]] for side in (miss == 0, miss > 0))
        chosen = [*feasible[:starts], *others[: starts // 2 if len(feasible) else starts]]
        found = (self._minimum_from(Point(self.points[k], self.values[k])) for k in chosen)
        return sorted((point for point in found if point is not None), key=lambda point: point.values[0])

    def nearest_to_feasible(self, starts: int) -> Point:
        """Return the point that misses the constraints least."""
        misses = self.mapped(lambda _, values: self._total_miss(values)[:, None], self.equalities[:0])
        x = misses.minima(starts)[0].x
        return Point(x, self.function(x[None])[0])

    def worst_minimum(self, start: Point, errors: Array) -> float:
        """Return how high the minimum beside a start would be, if each value were off by its error."""
        highest = start.values[0]
        for shift in (errors, np.where([False, *self.equalities], -errors, errors))[: 1 + int(self.equalities.any())]:
            found = self.shifted(shift)._minimum_from(Point(start.x, start.values + shift))
            highest = max(highest, found.values[0] if found else start.values[0] + errors[0])
        return float(highest)

    def extent(self, start: Point, bounds: Array) -> Array:
        """Return how far (d, 2) each coordinate can move from a start, while f and the g stay below these bounds."""
        ends = np.tile(start.x[:, None], 2)
        for axis, side in np.ndindex(ends.shape):

            def change(x: Array, values: Array, axis: int = axis, sign: int = 1 - 2 * side) -> Array:
                opposite = (-values - bounds)[:, 1:][:, self.equalities]
                return np.c_[sign * x[:, axis], values - bounds, opposite]

            search = self.mapped(change, np.zeros(len(bounds) + self.equalities.sum(), dtype=bool))
            radius, scales = search.scales_at(start.x)
            scales[1] = min(scales[1], bounds[0] - start.values[0]) or scales[1]
            tried = search._descent(start.x, radius, scales, 0.0, _ROUGH)
            reached = [p.x[axis] for p in tried if (p.values[1:] <= 10 * _ROUGH * scales[1:]).all()]
            ends[axis, side] = (min, max)[side]([start.x[axis], *reached])
        return ends

    def scales_at(self, x: Array) -> tuple[float, Array]:
        """Return the radius of a point's neighbourhood in the scan, and how much each value varies in it."""
        distances, rows = self._neighbours(x)
        near = np.ma.masked_invalid(self.values[rows])
        spread, size = near.std(0).filled(0), np.abs(near).max(0).filled(0)
        return distances.mean(), np.where(size > 0, np.maximum(spread, 1e-9 * size), 1)

    def _minimum_from(self, start: Point) -> Point | None:
        """Return the best feasible point that a descent meets, if there is one."""
        (radius, scales), tried = self.scales_at(start.x), [start]

        def is_feasible(point: Point) -> bool:
            slack = _MARGINS[1] * scales[1:] * self.equalities
            return bool(np.isfinite(point.values).all() and (self.misses(point.values) <= slack).all())

        for margin in _MARGINS:
            tried += self._descent(tried[-1].x, radius, scales, margin, margin / 10)
            if is_feasible(tried[-1]) or (self.misses(tried[-1].values) > _ROUGH * scales[1:]).any():
                break
        return min(filter(is_feasible, tried), key=lambda point: point.values[0], default=None)

    def _descent(self, start: Array, radius: float, scales: Array, margin: float, precision: float) -> list[Point]:
        """Run SLSQP in y = x / radius, and return the points that it has tried. The last is where it ended."""
        tried, steps, still = [], _STEP * np.eye(len(start)), _STILL * radius

        @cache
        def at(*y: float) -> Point:
            x = np.nan_to_num(np.array(y) * radius, nan=0.5).clip(0, 1)
            x = np.where(np.minimum(x, 1 - x) < _ON_A_FACE, x.round(), x)
            tried.append(Point(x, self.function(x[None])[0]))
            if len(tried) >= _STALLED and np.ptp([point.x for point in tried[-_STALLED:]], axis=0).max() < still:
                raise _Stalled
            return tried[-1]

        @cache
        def slopes(*y: float) -> Array:
            x, own = at(*y)
            around = (x + np.stack([steps, -steps])).clip(0, 1)
            values = self.function(around.reshape(-1, len(x))).reshape(2, len(x), -1)
            defined = np.isfinite(values)  # Beside an undefined value, the difference is one-sided.
            rise = np.subtract(*np.where(defined, values, own))
            run = (np.abs(around - x).sum(2)[..., None] * defined).sum(0)
            return np.nan_to_num(rise / np.where(run > 0, run, np.inf) * radius / scales, posinf=0, neginf=0).T.copy()

        def scaled(y: Array) -> Array:
            values = at(*y).values / scales
            return np.where(np.isfinite(values), values, np.abs(first) + _WORST)

        def constraint(kind: str, rows: NDArray[np.bool_], room: float) -> dict[str, object]:
            return {"type": kind, "fun": lambda y: -scaled(y)[1:][rows] - room, "jac": lambda y: -slopes(*y)[1:][rows]}

        first = np.nan_to_num(at(*start / radius).values / scales, posinf=0, neginf=0)
        with suppress(_Stalled):
            found = minimize(
                lambda y: scaled(y)[0] - first[0],
                start / radius,
                jac=lambda y: slopes(*y)[0],
                method="SLSQP",
                bounds=[(0, 1 / radius)] * len(start),
                constraints=[constraint("eq", self.equalities, 0.0), constraint("ineq", ~self.equalities, margin)],
                options={"maxiter": _ITERATIONS, "ftol": precision},
            )
            tried.append(at(*found.x))
        return tried
