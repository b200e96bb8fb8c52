"""References for smooth problems: points (n, d + 1) and fields (n, F), by name."""

from functools import partial

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import expit

from references.jumps import Reference, random_points
from references.spectral import Array, Grid, solve

SQUARE = [(-1, 1), (-1, 1)]


def epidemic() -> Reference:
    def rates(t: float, people: Array) -> list[float]:
        infections, recoveries = 0.5 * people[0] * people[1] / 7900010, 0.33 * people[1]
        return [-infections, infections - recoveries, recoveries]

    points = random_points((0, 150))
    return points, solve_ivp(rates, (0, 150), [7900000, 10, 0], "DOP853", points[:, 0], rtol=1e-12, atol=1e-10).y.T


def weld() -> Reference:
    grid = Grid([(-20, 20), (-10, 10)], (256, 128), "insulated")
    (x, y), heating = grid.x, 6 * 3 ** (1 / 3) * 1652.4 / (1.67**2 * np.pi**1.5) * (0.6 / 1.002 + 1.4 / 3.34) / 4.005e-3

    def arc(u: Array, t: float) -> Array:
        return heating * np.exp(-3 * (((x + 10 - 10 * t) / 1.002) ** 2 + (y / 1.67) ** 2))[None]

    return solve(grid, 0.05 / 4.005e-3 * grid.laplacian, arc, [300 + 0 * x], 2, 400)


def battery_particle() -> Reference:
    """Carslaw and Jaeger's series for a sphere under a constant flux, over the roots of tan a = a."""
    radius, diffusivity, flux = 8.5e-6, 1e-14, 1.656 / (1.1167 * 96485.33)
    points = random_points((0, radius), (0, 3600))
    r, t = points[:, 0] / radius, diffusivity * points[:, 1] / radius**2
    roots = [brentq(lambda a: np.sin(a) - a * np.cos(a), n * np.pi, (n + 0.5) * np.pi) for n in range(1, 1000)]
    fading = sum(2 * np.sin(a * r) / (r * a**2 * np.sin(a)) * np.exp(-(a**2) * t) for a in roots)
    return points, (0.4952 * 51410 + flux * radius / diffusivity * (3 * t + r**2 / 2 - 0.3 - fading))[:, None]


def gray_scott() -> Reference:
    def reaction(fields: Array, t: float) -> Array:
        u, v = fields
        return np.array([0.04 * (1 - u) - u * v**2, u * v**2 - 0.1 * v])

    grid = Grid(SQUARE, (256, 256), "periodic")
    x, y = grid.x
    start = [1 - np.exp(-80 * ((x + 0.05) ** 2 + (y + 0.02) ** 2)), np.exp(-80 * ((x - 0.05) ** 2 + (y - 0.02) ** 2))]
    return solve(grid, np.array([1e-5 * grid.laplacian, 5e-6 * grid.laplacian]), reaction, start, 200, 800)


def kuramoto_sivashinsky(end: float) -> Reference:
    grid = Grid([(0, 2 * np.pi)], (512,), "periodic")
    (x,), (k,) = grid.x, grid.k
    linear, start = 100 / 16**2 * k**2 - 100 / 16**4 * k**4, [np.cos(x) * (1 + np.sin(x))]
    return solve(grid, linear, lambda u, t: -100 / 32 * grid.slope(u**2), start, end, 20_000)


def merging_drops() -> Reference:
    grid, eps = Grid(SQUARE, (256, 256), "insulated"), 0.03
    x, y = grid.x
    left = np.tanh((0.35**2 - (x + 0.35) ** 2 - y**2) / (0.7 * 2**0.5 * eps))
    right = np.tanh((0.3**2 - (x - 0.33) ** 2 - (y - 0.1) ** 2) / (0.6 * 2**0.5 * eps))
    return solve(grid, grid.laplacian, lambda u, t: (u - u * u * u) / eps**2, [left + right + 1], 0.04, 800)


def heat_longtime() -> Reference:
    grid = Grid([(0, 1), (0, 1)], (256, 256), "zero")
    x, y = grid.x
    pattern, start = 5 * np.sin(4 * np.pi * x) * np.sin(2 * np.pi * y), [np.sin(4 * np.pi * x) * np.sin(3 * np.pi * y)]

    def source(u: Array, t: float) -> Array:
        return np.sin(u**2) * (1 + 2 * np.sin(np.pi * t / 4)) * pattern

    return solve(grid, 0.001 * grid.laplacian, source, start, 100, 4000)


def invasion() -> Reference:
    grid = Grid(SQUARE, (128, 128), "insulated")
    x, y = grid.x
    start = [1e-6 * np.exp(-50 * (x - 0.1) ** 2 - 80 * (y + 0.1) ** 2)]
    return solve(grid, 1 + 0.001 * grid.laplacian, lambda u, t: -u * u, start, 22, 500)


def reaction_front() -> Reference:
    grid = Grid([(-1, 1)], (512,), "insulated")
    (x,), gains = grid.x, np.array([[-50], [-50], [50]])
    linear = np.array([[0.02], [0.005], [0.001]]) * grid.laplacian
    start = [expit(-40 * (x + 0.2)), 0.5 * expit(40 * (x - 0.1)), 0 * x]
    return solve(grid, linear, lambda u, t: gains * u[0] * u[1], start, 10, 4000)


def laser() -> Reference:
    grid = Grid(SQUARE, (128, 128), "zero")
    x, y = grid.x

    def spot(u: Array, t: float) -> Array:
        return 8000 * np.exp(-100 * ((x - 0.5 * np.cos(np.pi * t)) ** 2 + (y - 0.5 * np.sin(np.pi * t)) ** 2))[None]

    points, warming = solve(grid, 0.02 * grid.laplacian - 0.5, spot, [0 * x], 4, 800)
    return points, 293 + warming


def swift_hohenberg() -> Reference:
    grid = Grid([(-30, 30)], (512,), "periodic")
    start = [0.2 * np.exp(-((grid.x[0] - 2) ** 2) / 4)]
    return solve(grid, 0.4 - (1 + grid.laplacian) ** 2, lambda u, t: -u * u * u, start, 25, 2000)


def echo() -> Reference:
    """Each cosine of the pulse oscillates at its own frequency."""
    grid, points = Grid(SQUARE, (64, 64), "insulated"), random_points(*SQUARE, (0, 1.5))
    x, y = grid.x
    halved = np.where(np.arange(64) == 0, 0.5, 1.0) / 64
    modes = grid.forward(np.exp(-25 * ((x - 0.2) ** 2 + (y + 0.1) ** 2))) * np.outer(halved, halved)
    k, frequency = grid.k[0][:, 0], np.sqrt(-grid.laplacian)
    values = [np.cos(k * (x + 1)) @ (modes * np.cos(frequency * t)) @ np.cos(k * (y + 1)) for x, y, t in points]
    return points, np.array(values)[:, None]


_HARD = (epidemic, weld, battery_particle, gray_scott, merging_drops, heat_longtime)
_UNSEEN = (invasion, reaction_front, laser, swift_hohenberg, echo)
COMPUTED = {function.__name__: function for function in (*_HARD, *_UNSEEN)} | {
    "ks_short": partial(kuramoto_sivashinsky, 0.344),
    "ks": partial(kuramoto_sivashinsky, 1),
}
