"""References for the problems in problems/open. Each takes the number of axes, and gives points and values."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import integrate, special
from scipy.stats import qmc

from references.spectral import Array

DEFAULT_RISK = 57.300
"""Han, Jentzen and E (2018) give this value for 100 shares. It is good to about three digits."""


def _uniform(count: int, *intervals: tuple[float, float]) -> Array:
    return np.random.default_rng(0).uniform(*np.array(intervals).T, (count, len(intervals)))


def endless_rod(_: int) -> tuple[Array, Array]:
    x, t = (points := _uniform(4000, (0, 0.1), (0, 600))).T
    return points, 20 + 80 * special.erfc(x / np.sqrt(4 * 1.2e-5 * t))


def two_solitons(_: int) -> tuple[Array, Array]:
    x, t = (points := _uniform(4000, (-5, 5), (0, 0.5))).T
    above = 12 * (3 + 4 * np.cosh(2 * x - 8 * t) + np.cosh(4 * x - 64 * t))
    return points, above / (3 * np.cosh(x - 28 * t) + np.cosh(3 * x - 36 * t)) ** 2


def heston_call(point: Array) -> float:
    """Return the price at S, v, t by Lewis's integral over the characteristic function."""
    (price, variance, t), (strike, rate, reversion, level, eta, rho) = point, (100, 0.03, 2, 0.04, 0.5, -0.7)
    u, tau = np.arange(0.05, 3000, 0.1), 1 - t
    pull = reversion - rho * eta * (0.5 + 1j * u)
    root = np.sqrt(pull**2 + eta**2 * (u**2 + 0.25))
    ratio, decay = (pull - root) / (pull + root), np.exp(-root * tau)
    exponent = reversion * level * ((pull - root) * tau - 2 * np.log((1 - ratio * decay) / (1 - ratio)))
    exponent += variance * (pull - root) * (1 - decay) / (1 - ratio * decay)
    waves = np.exp(exponent / eta**2 + 1j * u * (np.log(price / strike) + rate * tau)).real / (u**2 + 0.25)
    return float(price - np.sqrt(price * strike) * np.exp(-rate * tau / 2) * 0.1 * waves.sum() / np.pi)


def heston(_: int) -> tuple[Array, Array]:
    points = _uniform(1000, (70, 130), (0.01, 0.16), (0, 1))
    return points, np.array([heston_call(point) for point in points])


@cache
def american_put(sigma: float, rate: float, dividend: float = 0.0, cells: int = 300) -> tuple[Array, Array]:
    """Return prices S and values (100, S) for a strike of 100, from 0.01 to 1 years before the end.

    The scheme is explicit in log S, with so many cells for each deviation, and takes the obstacle after each step.
    """
    dx, steps = sigma / cells, 100 * -(-3 * cells**2 // 200)
    prices, dt = 100 * np.exp(dx * np.arange(-7 * cells, 7 * cells + 1)), 1 / steps
    spread, drift = sigma**2 * dt / dx**2 / 2, (rate - dividend - sigma**2 / 2) * dt / dx / 2
    weights = np.array([spread - drift, 1 - 2 * spread, spread + drift]) * np.exp(-rate * dt)
    exercise, found = np.maximum(100 - prices, 0), []
    values = exercise.copy()
    for step in range(1, steps + 1):
        values[1:-1] = np.maximum(np.correlate(values, weights), exercise[1:-1])
        found += [values.copy()] if step % (steps // 100) == 0 else []
    return prices, np.array(found)


def american_price(point: Array) -> float:
    """Return the put's value at S and t = 0."""
    prices, values = american_put(0.3, 0.06)
    near = np.argsort(np.abs(prices - point[0]))[:9]
    return float(np.polynomial.Polynomial.fit(prices[near], values[-1, near], 4)(point[0]))


def american(_: int) -> tuple[Array, Array]:
    prices, values = american_put(0.3, 0.06)
    random, inside = np.random.default_rng(0), np.flatnonzero((prices >= 60) & (prices <= 140))
    node = random.choice(inside, 4000, p=prices[inside] / prices[inside].sum())
    step = random.integers(100, size=len(node))
    return np.c_[prices[node], 1 - (step + 1) / 100], values[step, node]


def american_mean(axes: int) -> tuple[Array, Array]:
    """The geometric mean is itself a share, with a smaller volatility and a dividend."""
    values = american_put(0.3 / axes**0.5, 0.08, 0.045 * (1 - 1 / axes), cells=600)[1][-1]
    return np.r_[[100.0] * axes, 0][None], values[[len(values) // 2]]


def basket_call(point: Array, power: int | None = None, seed: int = 0) -> float:
    """Return the price by 2^power of Sobol's points. The strongest mode of the noise is integrated in closed form."""
    prices, tau, axes = point[:-1], 1 - point[-1], len(point) - 1
    volatility = np.linspace(0.15, 0.35, axes)
    sizes, modes = np.linalg.eigh((0.4 + 0.6 * np.eye(axes)) * np.outer(volatility, volatility) * tau)
    first, *others = (modes * np.sqrt(sizes)).T[::-1]
    first, noise = np.abs(first), _normal(axes - 1, power or (18 if axes < 10 else 14), seed) @ np.array(others)
    terms, level = prices / axes * np.exp((0.05 - volatility**2 / 2) * tau + noise), np.zeros((len(noise), 1))
    for _ in range(4):  # Newton's method finds where the basket is worth the strike.
        total = (parts := terms * np.exp(level * first)).sum(1, keepdims=True)
        level -= np.log(total) * total / (parts @ first[:, None])
    gains = (terms * np.exp(first**2 / 2) * special.ndtr(first - level)).sum(1) - special.ndtr(-level[:, 0])
    return float(np.exp(-0.05 * tau) * gains.mean())


@cache
def _normal(axes: int, power: int, seed: int) -> Array:
    return special.ndtri(qmc.Sobol(axes, seed=seed).random_base2(power).clip(1e-12, 1 - 1e-12))


def basket(axes: int) -> tuple[Array, Array]:
    points = _uniform(200, *[(0.8, 1.2)] * axes, (0, 1))
    return points, np.array([basket_call(point) for point in points])


def best_share(axes: int) -> tuple[Array, Array]:
    def beyond(price: float) -> float:
        return 1 - special.ndtr((np.log(price / 100) + 0.07 * 3) / (0.2 * 3**0.5)) ** axes

    return np.r_[[100.0] * axes, 0][None], np.array([np.exp(-0.15) * integrate.quad(beyond, 100, 3000, limit=200)[0]])


def _steered(matrix: Array, points: Array) -> Array:
    """By Cole and Hopf, u = -log of the mean of 2/(1 + |AX|²). That is an integral of Gaussian ones."""
    sizes, modes = np.linalg.eigh(matrix.T @ matrix)
    rates = np.exp(np.arange(-40, 4, 0.2))[:, None, None]
    widths = 1 + 4 * rates * sizes * (1 - points[:, -1:])
    exponents = -(rates * sizes * (points[:, :-1] @ modes) ** 2 / widths + np.log(widths) / 2).sum(2)
    return -np.log(2 * 0.2 * (rates[:, 0] * np.exp(exponents - rates[:, 0])).sum(0))


def steering(axes: int) -> tuple[Array, Array]:
    return (point := np.zeros((1, axes + 1))), _steered(np.eye(axes), point)


def steering_ring(axes: int) -> tuple[Array, Array]:
    shares, points = np.arange(1, axes + 1)[:, None] / axes, _uniform(1000, *[(-1, 1)] * axes, (0, 1))
    return points, _steered((1 + shares) * np.eye(axes) - (0.5 + shares) * np.roll(np.eye(axes), 1, 1), points)


def bistable(axes: int, nodes: int = 60) -> tuple[Array, Array]:
    """The solution depends on q = |x|² alone. It is found by Chebyshev collocation in log(1 + q/5), out to q = 2000."""
    marks, reach = -np.cos(np.pi * np.arange(nodes + 1) / nodes), np.log(401) / 2
    basis = np.polynomial.chebyshev.chebvander(marks, nodes)
    slopes = basis[:, :-1] @ np.polynomial.chebyshev.chebder(np.eye(nodes + 1)) @ np.linalg.inv(basis)
    q = 5 * np.expm1(reach * (1 + marks))
    first = slopes / (reach * (5 + q[:, None]))
    spreading = 4 * q[:, None] * (first @ first) + 2 * axes * first
    spreading[-1] = 0
    solved = integrate.solve_ivp(
        lambda _, u: spreading @ u + u - u**3, (0, 0.3), 2.5 / (5 + q), "Radau", rtol=1e-11, atol=1e-14
    )
    return np.r_[np.zeros(axes), 0.3][None], solved.y[:1, -1]


def default_risk(axes: int) -> tuple[Array, Array]:
    return np.r_[[100.0] * axes, 0][None], np.array([DEFAULT_RISK])


def motors(axes: int) -> tuple[Array, Array]:
    points = _uniform(4000, *[(-1, 1)] * axes, (0, 1))
    reach = (4 + np.arange(1, axes + 1)) / 20 * (1 - points[:, -1:])
    return points, (np.maximum(np.abs(points[:, :-1]) - reach, 0) ** 2).sum(1) / 2


REFERENCES: dict[str, Callable[[int], tuple[Array, Array]]] = {
    function.__name__: function
    for function in (
        endless_rod, two_solitons, heston, american, american_mean, basket, best_share, steering, steering_ring,
        bistable, default_risk, motors,
    )
}  # fmt: skip
AT_THE_MONEY: dict[str, tuple[Callable[[Array], float], list[float]]] = {
    "heston": (heston_call, [100, 0.04, 0]),
    "american": (american_price, [100, 0]),
    "basket": (basket_call, [1, 1, 1, 1, 1, 0]),
}
"""The price as a function of a point, and the point at which its Greeks are taken."""
