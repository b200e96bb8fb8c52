"""A spectral solver for u_t = Lu + N(u, t) on a box, which gives references. It shares nothing with the package."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

Array = np.ndarray
_CONTOUR = np.exp(2j * np.pi * (np.arange(32) + 0.5) / 32)
_SNAPSHOTS, _POINTS_PER_SNAPSHOT = 50, 1000


@dataclass(frozen=True)
class Grid:
    """The centres of so many `cells` on each axis. All `walls` are "periodic", "zero" or "insulated"."""

    bounds: Sequence[tuple[float, float]]
    cells: Sequence[int]
    walls: str

    @property
    def x(self) -> list[Array]:
        axes = [a + (b - a) * (np.arange(n) + 0.5) / n for (a, b), n in zip(self.bounds, self.cells, strict=True)]
        return list(np.meshgrid(*axes, indexing="ij"))

    @property
    def k(self) -> list[Array]:
        def half_waves(n: int) -> Array:
            return 2 * n * fft.fftfreq(n) if self.walls == "periodic" else np.arange(n) + (self.walls == "zero")

        axes = [np.pi * half_waves(n) / (b - a) for (a, b), n in zip(self.bounds, self.cells, strict=True)]
        return list(np.meshgrid(*axes, indexing="ij"))

    @property
    def laplacian(self) -> Array:
        return -sum(k**2 for k in self.k)

    def forward(self, fields: Array) -> Array:
        transform = {"periodic": fft.fftn, "zero": fft.dstn, "insulated": fft.dctn}[self.walls]
        return transform(fields, axes=range(-len(self.cells), 0))

    def backward(self, modes: Array) -> Array:
        transform = {"periodic": fft.ifftn, "zero": fft.idstn, "insulated": fft.idctn}[self.walls]
        return transform(modes, axes=range(-len(self.cells), 0)).real

    def slope(self, field: Array, axis: int = 0) -> Array:
        """On a periodic grid."""
        return self.backward(1j * self.k[axis] * self.forward(field))


def solve(
    grid: Grid, linear: Array, rest: Callable[[Array, float], Array], start: Sequence[Array], end: float, steps: int
) -> tuple[Array, Array]:
    """Points (n, d + 1) and fields (n, F) at random nodes and evenly spread times, by Cox and Matthews' ETDRK4.

    `linear` is L's symbol, and `rest` is N on the grid. `steps` is a multiple of 100.
    """
    h, random, every = end / steps, np.random.default_rng(0), steps // _SNAPSHOTS
    half, (lead, first, middle, last) = np.exp(h * linear / 2), (h * weight for weight in _weights(h * linear))

    def pull(modes: Array, t: float) -> Array:
        return grid.forward(rest(grid.backward(modes), t))

    u, nodes, points, values = grid.forward(np.array(start)), np.stack([x.ravel() for x in grid.x], 1), [], []
    for step in range(steps):
        t = step * h
        if step % every == every // 2:
            chosen = random.permutation(len(nodes))[:_POINTS_PER_SNAPSHOT]
            points.append(np.column_stack([nodes[chosen], np.full(len(chosen), t)]))
            values.append(grid.backward(u).reshape(len(start), -1).T[chosen])
        at_u = pull(u, t)
        at_a = pull(a := half * u + lead * at_u, t + h / 2)
        at_b = pull(half * u + lead * at_a, t + h / 2)
        at_c = pull(half * a + lead * (2 * at_b - at_u), t + h)
        u = half * half * u + first * at_u + 2 * middle * (at_a + at_b) + last * at_c
    return np.concatenate(points), np.concatenate(values)


def _weights(z: Array) -> Array:
    """Their formulas cancel near zero, so they are averaged over a circle around each z."""
    total = 0
    for w in (z + point for point in _CONTOUR):
        grown = np.exp(w)
        cubics = [-4 - w + grown * (4 - 3 * w + w**2), 2 + w + grown * (w - 2), -4 - 3 * w - w**2 + grown * (4 - w)]
        total += np.array([(np.exp(w / 2) - 1) / w, *(cubic / w**3 for cubic in cubics)]) / len(_CONTOUR)
    return total if np.iscomplexobj(z) else total.real
