"""An ordinary mesh solver: second-order finite volumes on an even grid, and one of SciPy's integrators in time.

It shares nothing with the package. Fields are arrays (F, *cells), and a wall gives the ghost cells beyond it.
"""

import functools
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate, sparse
from scipy.interpolate import RegularGridInterpolator

Array = np.ndarray
Wall = Callable[[Array, list[Any], float], Array] | None
"""From the cells at the wall, its coordinates and the outward step. None joins the two ends of an axis."""


def value(given: Callable[..., Any] | Any) -> Wall:
    """The field on the wall is a constant, or a function of the coordinates."""
    return lambda edge, x, step: 2 * (given(*x) if callable(given) else given) - edge


def slope(given: float = 0.0) -> Wall:
    """The field's derivative along the axis is a constant."""
    return lambda edge, x, step: edge + step * given


class Faces(NamedTuple):
    """The fields between neighbouring cells along one axis."""

    axis: int
    x: list[Any]
    before: Array
    after: Array
    step: float

    @property
    def mean(self) -> Array:
        return (self.before + self.after) / 2

    @property
    def slope(self) -> Array:
        return (self.after - self.before) / self.step

    def upwind(self, flux: Callable[[Array], Array], speed: Callable[[Array], Array]) -> Array:
        """Rusanov's flux between states that are reconstructed with van Leer's limiter."""
        jumps = np.moveaxis(self.after - self.before, self.axis + 1, 0)
        product, halves = jumps[1:] * jumps[:-1], np.zeros((len(jumps) + 1, *jumps.shape[1:]))
        np.divide(product, jumps[1:] + jumps[:-1], out=halves[1:-1], where=product > 0)
        left = self.before + np.moveaxis(halves[:-1], 0, self.axis + 1)
        right = self.after - np.moveaxis(halves[1:], 0, self.axis + 1)
        return (flux(left) + flux(right) - np.maximum(speed(left), speed(right)) * (right - left)) / 2


@dataclass(frozen=True)
class Mesh:
    """So many `cells` on the longest axis, and cells of the same size on the others."""

    bounds: Sequence[tuple[float, float]]
    cells: int

    @functools.cached_property
    def edges(self) -> list[Array]:
        longest = max(b - a for a, b in self.bounds)
        return [np.linspace(a, b, round(self.cells * (b - a) / longest) + 1) for a, b in self.bounds]

    @functools.cached_property
    def x(self) -> list[Array]:
        """The centres, as arrays that broadcast."""
        return list(np.meshgrid(*((edges[1:] + edges[:-1]) / 2 for edges in self.edges), indexing="ij", sparse=True))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(edges) - 1 for edges in self.edges)

    def divergence(self, u: Array, flux: Callable[[Faces], Array], low: Wall = None, high: Wall = None) -> Array:
        """Of a flux on the faces. The `high` walls are like the `low` ones unless they are given."""
        total = np.zeros_like(u)
        for axis, edges in enumerate(self.edges):
            step, along = edges[1] - edges[0], (slice(None),) * (axis + 1)
            first, last = u[*along, :1], u[*along, -1:]
            below = low(first, self._with(axis, edges[0]), -step) if low else last
            above = wall(last, self._with(axis, edges[-1]), step) if (wall := high or low) else first
            padded = np.concatenate([below, u, above], axis + 1)
            x = self._with(axis, edges.reshape([-1 if k == axis else 1 for k in range(len(self.edges))]))
            total += np.diff(flux(Faces(axis, x, padded[*along, :-1], padded[*along, 1:], step)), axis=axis + 1) / step
        return total

    def laplacian(self, u: Array, low: Wall = None, high: Wall = None) -> Array:
        return self.divergence(u, lambda faces: faces.slope, low, high)

    def _with(self, axis: int, place: Any) -> list[Any]:
        return [place if k == axis else x for k, x in enumerate(self.x)]

    def neighbours(self, reach: int, fields: int) -> sparse.sparray:
        """Which unknowns depend on which, if a cell feels those within `reach` steps, also round the ends."""
        rings = [sparse.diags_array([1.0] * 5, offsets=[1 - n, -1, 0, 1, n - 1], shape=(n, n)) for n in self.shape]
        pattern = functools.reduce(sparse.kronsum, rings[::-1]).tocsr()
        return sparse.kron(np.ones((fields, fields)), sparse.linalg.matrix_power(pattern, reach))


class Case(NamedTuple):
    """u_t = rates(mesh, t, u) from t = 0. With a `reach` it is stiff, and stepped by BDF; else by Runge-Kutta."""

    bounds: Sequence[tuple[float, float]]
    end: float
    start: Callable[..., Sequence[Any]]
    rates: Callable[[Mesh, float, Array], Array]
    reach: int = 0
    order: int = 2
    """That of the error in space, which the integrator's tolerance follows. It is one at a shock."""
    fewest_cells: int = 32


def solve(case: Case, cells: int, points: Array, size: float, most_seconds: float) -> tuple[Array, float] | None:
    """The fields (n, F) at points (n, d + 1) and the seconds of stepping; None if those run out, or the steps fail.

    `size` is by how much the fields vary.
    """
    began, mesh = time.perf_counter(), Mesh(case.bounds, cells)
    start = np.array([np.broadcast_to(field, mesh.shape) for field in case.start(*mesh.x)], float)
    options = {"jac_sparsity": mesh.neighbours(case.reach, len(start))} if case.reach else {}
    integrator = (integrate.BDF if case.reach else integrate.RK45)(
        lambda t, u: case.rates(mesh, t, u.reshape(start.shape)).ravel(),
        *(0, start.ravel(), case.end),
        **options | {"rtol": 1e-12, "atol": size / cells**case.order},
    )
    seconds = time.perf_counter() - began
    values, axes = np.empty((len(points), len(start))), [x.ravel() for x in mesh.x]
    while integrator.status == "running" and seconds < most_seconds:
        began = time.perf_counter()
        integrator.step()
        seconds += time.perf_counter() - began
        for t in np.unique(points[(integrator.t_old <= points[:, -1]) & (points[:, -1] <= integrator.t), -1]):
            fields, rows = np.moveaxis(integrator.dense_output()(t).reshape(start.shape), 0, -1), points[:, -1] == t
            values[rows] = RegularGridInterpolator(axes, fields, bounds_error=False, fill_value=None)(points[rows, :-1])
    return (values, seconds) if integrator.status == "finished" else None
