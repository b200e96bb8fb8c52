"""References for the problems with coupled parts."""

from collections.abc import Callable

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

from references.jumps import Reference, random_points
from references.spectral import Array

_STIFF = {"method": "Radau", "dense_output": True, "rtol": 1e-9, "atol": 1e-11}
_NODES = 40


def _chebyshev(length: float) -> tuple[Array, Array, Callable[[Array, Array], Array]]:
    """Return the nodes, the matrix of the derivative, and a function that gives each column's value at its own x."""
    s, series = -np.cos(np.linspace(0, np.pi, _NODES + 1)), np.polynomial.chebyshev
    to_series = np.linalg.inv(series.chebvander(s, _NODES))
    slope = series.chebvander(s, _NODES - 1) @ series.chebder(to_series) * 2 / length
    return (s + 1) * length / 2, slope, lambda u, x: series.chebval(2 * x / length - 1, to_series @ u, tensor=False)


def spheroid() -> Reference:
    """The oxygen has a closed form, which leaves one ODE for the radius in diffusion depths."""
    radius = solve_ivp(lambda _, a: 0.6 * (1 / np.tanh(a) - 1 / a) - 0.2 * a / 3, (0, 60), [0.5], **_STIFF).sol
    share, t = random_points((1e-6, 1), (0, 60)).T
    (a,) = radius(t)
    return np.column_stack([0.1 * a * share, t]), np.column_stack([np.sinh(a * share) / np.sinh(a) / share, 0.1 * a])


def oxide() -> Reference:
    """This is the linear-parabolic law."""
    (share, t), length = random_points((0, 1), (0, 7200)).T, 6e-14 / 5.3e-7
    s = np.sqrt((5e-9 + length) ** 2 + 2 * 6e-14 * 3e25 / 4.4e28 * t) - length
    return np.column_stack([share * s, t]), np.column_stack([3e25 * (1 - share * s / (s + length)), s])


def _with_slope(u: Array, slope: Array, wanted: float) -> Array:
    """Append the last node's value, such that the slope there is as wanted."""
    return np.concatenate([u, [(wanted - slope[-1, :-1] @ u) / slope[-1, -1]]])


def polder() -> Reference:
    """Collocation, in which the first node is the ditch. SciPy finds the events."""
    (_, slope, at), (x, t) = _chebyshev(50), (points := random_points((0, 50), (0, 10))).T

    def rates(_: float, h: Array, pump: float) -> Array:
        flux = 8 * (h := _with_slope(h, slope, 0.0)) * (slope @ h)
        return np.array([(flux[0] - pump) / 2, *((slope @ flux)[1:-1] + 0.01) / 0.2])

    def level(_: float, h: Array, pump: float) -> float:
        return h[0] - (1.85 if pump else 2.05)

    level.terminal = True
    start, h, pump, states = 0.0, np.full(_NODES, 2.0), 0.0, np.empty((_NODES, len(t)))
    while start < 10:
        found = solve_ivp(rates, (start, 10), h, events=level, args=(pump,), **_STIFF)
        within = (start <= t) & (t <= found.t[-1])
        states[:, within], start, h, pump = found.sol(t[within]), found.t[-1], found.y[:, -1], 1.5 - pump
    return points, np.column_stack([at(_with_slope(states, slope, 0.0), x), states[0]])


def neuron() -> Reference:
    """Collocation, in which the first node is the cell body."""
    (_, slope, at), (x, t) = _chebyshev(1), (points := random_points((0, 1), (0, 20))).T

    def rates(t: float, y: Array) -> Array:
        v, soma, w = _with_slope(y[:-1], slope, 4 * (1 - np.exp(-t))), y[0], y[-1]
        firing = 20 * (soma * (1 - soma) * (soma - 0.1) - w) + 2 * slope[0] @ v
        return np.array([firing, *(slope @ slope @ v - v)[1:-1], 0.2 * (soma - 0.5 * w)])

    y = solve_ivp(rates, (0, 20), np.zeros(_NODES + 1), **_STIFF).sol(t)
    return points, np.column_stack([at(_with_slope(y[:-1], slope, 4 * (1 - np.exp(-t))), x), y[0], y[-1]])


def fishery() -> Reference:
    """Damped sweeps forward and backward, each by collocation."""
    (nodes, slope, at), (x, t) = _chebyshev(1), (points := random_points((0, 1), (0, 4))).T
    diffusion, times = 0.02 * (slope @ slope)[1:-1, 1:-1], np.linspace(0, 4, 401)

    def stock(t: float, n: Array, price: CubicSpline) -> Array:
        return diffusion @ n + 2 * n * (1 - n) - n**2 * np.maximum(1 - price(t), 0) / 0.3

    def shadow(t: float, p: Array, n: Callable[[float], Array]) -> Array:
        return -(diffusion @ p + 2 * (1 - 2 * n(t)) * p + n(t) * np.maximum(1 - p, 0) ** 2 / 0.3)

    prices, change, options = np.zeros((len(times), _NODES - 1)), 1.0, _STIFF | {"method": "LSODA"}
    while change > 1e-7:
        n = solve_ivp(
            stock, (0, 4), 0.8 * np.sin(np.pi * nodes[1:-1]), args=(CubicSpline(times, prices),), **options
        ).sol
        p = solve_ivp(shadow, (4, 0), 0 * prices[0], args=(n,), **options).sol
        change, prices = np.abs(p(times).T - prices).max(), 0.8 * prices + 0.2 * p(times).T
    return points, np.column_stack([at(np.pad(field(t), ((1, 1), (0, 0))), x) for field in (n, p)])


COMPUTED = {f.__name__: f for f in (spheroid, oxide, polder, neuron, fishery)}
