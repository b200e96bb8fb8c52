"""References for problems/control, as in smooth.py. Their points are even in the focus and in time."""

from functools import partial

import numpy as np
from scipy.integrate import cumulative_simpson, solve_bvp

from references.jumps import Reference
from references.spectral import Array

FOLLOWERS = (3, 4, 40, 100)
"""The numbers of axes."""
PURSUIT_CELLS = 96


def even_points(halfwidths: list[float], duration: float, count: int) -> Array:
    unit = np.random.default_rng(0).random((count, len(halfwidths) + 1))
    return np.column_stack([(2 * unit[:, :-1] - 1) * halfwidths, duration * unit[:, -1]])


def followers(axes: int) -> Reference:
    """The leader's path is known. Each follower is then linear, and can reach an interval around its free path."""
    points = even_points([1.0] * axes, 1.0, 1000)
    start, s = points[:, :1], (1 - points[:, -1:]) * np.linspace(0, 1, 401)
    z, decay = start * np.exp(-s / 2), np.exp(-s / 2 + 20 * start**2 * np.expm1(-s))
    dragged, reach = (decay * cumulative_simpson(force / decay, x=s, initial=0) for force in (-z, 0.2))
    scatter = sum(z**2 + np.maximum(abs(decay * x[:, None] + dragged) - reach, 0) ** 2 - 0.0625 for x in points.T[1:-1])
    return points, scatter.min(1, keepdims=True) / 2


def beads() -> Reference:
    """exp(-2V) solves a linear equation whose kernel is a product over the beads, so the chain is one of matrices."""
    points, y = even_points([1.0] * 20, 1.0, 1000), np.linspace(-6, 6, 256, endpoint=False)
    waves = 2 * np.pi * np.fft.fftfreq(len(y), y[1] - y[0])
    fourier = np.exp(-1j * np.outer(waves, y))
    second = (fourier.conj().T * -(waves**2) @ fourier).real / len(y)
    rates, modes = np.linalg.eigh(second / 4 - np.diag(1 + np.cos(np.pi * y)))
    stretch, weights = y[:, None] - y, np.ones((len(points), len(y)))
    for i, x in enumerate(points.T[:-1], 1):
        at_x = (np.exp(1j * np.outer(x, waves)) @ fourier).real / len(y)
        weights = weights * ((at_x @ modes * np.exp(np.outer(1 - points[:, -1], rates))) @ modes.T)
        if i < 20:
            weights = weights @ np.exp(-(10 + i) / 10 * (stretch**2 / 2 + stretch**4 / 4))
    return points, -np.log(weights.sum(1, keepdims=True)) / 2


_WHEELS = np.array([[1, 1 / 20, 1 / 10], [1 / 15, 1, 1 / 10], [1 / 10, 1 / 15, 1]])
_INERTIA = np.array([[2.0], [3.0], [4.0]])


def _satellite(state: Array, costate: Array) -> tuple[Array, Array]:
    """Return the motion and the running cost under the best control."""
    (phi, theta, psi), w = state[:3], state[3:]
    h = [1 + 0 * phi] * 3
    for angle, i, j in ((psi, 0, 1), (theta, 2, 0), (phi, 1, 2)):
        h[i], h[j] = np.cos(angle) * h[i] + np.sin(angle) * h[j], np.cos(angle) * h[j] - np.sin(angle) * h[i]
    control = -2 * _WHEELS.T @ (costate[3:] / _INERTIA)
    turn = (w[1] * np.sin(phi) + w[2] * np.cos(phi)) / np.cos(theta)
    angles = [w[0] + turn * np.sin(theta), w[1] * np.cos(phi) - w[2] * np.sin(phi), turn]
    motion = np.vstack([*angles, (np.cross(np.array(h), w, axis=0) + _WHEELS @ control) / _INERTIA])
    return motion, (state[:3] ** 2).sum(0) / 2 + 5 * (w**2).sum(0) + (control**2).sum(0) / 4


def satellite() -> Reference:
    """Pontryagin's boundary-value problem from each point. The Hamiltonian's slopes are by complex steps."""

    def rates(_: Array, y: Array) -> Array:
        def slope(k: int) -> Array:
            motion, cost = _satellite(y[:6] + 1e-20j * np.eye(6)[:, k, None], y[6:12])
            return ((y[6:12] * motion).sum(0) + cost).imag * 1e20

        motion, cost = _satellite(y[:6], y[6:12])
        return np.vstack([motion, *(-slope(k) for k in range(6)), cost])

    def value(point: Array) -> float:
        def ends(a: Array, b: Array) -> Array:
            return np.concatenate([a[:6] - point[:6], b[6:12] - b[:6], a[12:]])

        s = np.linspace(0, 5 - point[-1], 30)
        found = solve_bvp(rates, ends, s, np.outer(np.pad(point[:6], (0, 7)), np.exp(-s)), tol=1e-5)
        assert found.success
        return found.y[12, -1] + (found.y[:6, -1] ** 2).sum() / 2

    points = even_points([np.pi / 4] * 3 + [0.5] * 3, 5.0, 200)
    return points, np.array([[value(point)] for point in points])


def pursuit() -> Reference:
    """The finest of hj_reachability's grids."""
    from rivals.level_sets import solved

    points = even_points([1.0, 1.0, np.pi], 1.0, 20_000)
    return points, solved("pursuit", PURSUIT_CELLS, points)[0][:, None]


COMPUTED = {f"followers{axes}": partial(followers, axes) for axes in FOLLOWERS}
COMPUTED |= {function.__name__: function for function in (beads, satellite, pursuit)}
