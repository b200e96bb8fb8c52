"""References for the problems with complex fields, integrals and curved coordinates."""

import numpy as np
from scipy import special
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from references.jumps import Reference, random_points
from references.spectral import Array, Grid, solve

_ACCURATE = {"method": "DOP853", "dense_output": True, "rtol": 1e-11, "atol": 1e-13}


def _in_parts(points: Array, values: Array) -> Reference:
    return points, np.column_stack([values.real, values.imag])


def wave_packet() -> Reference:
    """The Hamiltonian on a Fourier grid is diagonalised, which makes every time exact."""
    grid = Grid([(-14, 14)], (512,), "periodic")
    (x,), (k,), points = grid.x, grid.k, random_points((0, 512), (0, 2.5))
    kinetic = np.fft.ifft(k[:, None] ** 2 / 2 * np.fft.fft(np.eye(len(x)), axis=0), axis=0).real
    energies, modes = np.linalg.eigh(kinetic + np.diag(3.5 * np.exp(-3 * x**2)))
    amplitudes, nodes = modes.T @ np.exp(-((x + 4) ** 2) / 2 + 2.7j * x) / np.pi**0.25, points[:, 0].astype(int)
    values = (modes[nodes] * np.exp(-1j * points[:, 1:] * energies)) @ amplitudes
    return _in_parts(np.column_stack([x[nodes], points[:, 1]]), values)


def fibre_pulse() -> Reference:
    """This is the closed form of Satsuma and Yajima (1974). At the ends it is below 1e-5."""
    x, t = (points := random_points((-13, 13), (0, np.pi / 2))).T
    above = 4 * np.exp(0.5j * t) * (np.cosh(3 * x) + 3 * np.exp(4j * t) * np.cosh(x))
    return _in_parts(points, above / (np.cosh(4 * x) + 4 * np.cosh(2 * x) + 3 * np.cos(4 * t)))


def echo_of_a_rod() -> Reference:
    """Each angular mode is the sum of two Bessel functions that meets both conditions."""
    (r, phi), k, outer = (points := random_points((1, 3.2), (0, 2 * np.pi))).T, 4.5, 3.2
    values, pairs = np.zeros(len(r), complex), ((special.jv, special.jvp), (special.yv, special.yvp))
    for m in range(25):
        inside = [value(m, k) for value, _ in pairs]
        outside = [k * slope(m, k * outer) - (1j * k - 0.5 / outer) * value(m, k * outer) for value, slope in pairs]
        a, b = np.linalg.solve([inside, outside], [-(2 if m else 1) * 1j**m * special.jv(m, k), 0])
        values += (a * special.jv(m, k * r) + b * special.yv(m, k * r)) * np.cos(m * phi)
    return _in_parts(points, values)


def cooling_ball() -> Reference:
    """This is the series in spherical Bessel functions of the orders zero and one."""
    r, theta, t = (points := random_points((0, 1), (0, np.pi), (0, 0.15))).T
    nodes, weights = special.roots_sh_legendre(1000)
    values = np.zeros(len(r))
    for order, size in enumerate((0.8, 2.5)):
        for n in range(1, 200):
            k = brentq(lambda z, order=order: special.spherical_jn(order, z), (n - 0.1) * np.pi, (n + 0.6) * np.pi)
            mode, start = special.spherical_jn(order, k * nodes), size * (1 - nodes**2) * nodes**order
            share = (weights * nodes**2) @ (mode * start) / ((weights * nodes**2) @ mode**2)
            values += share * special.spherical_jn(order, k * r) * np.cos(theta) ** order * np.exp(-k * k * t)
    return points, values[:, None]


def flock() -> Reference:
    """The trapezoidal rule gives the drift to rounding."""
    grid = Grid([(0, 2 * np.pi)], (256,), "periodic")
    (x,) = grid.x
    kernel = -(np.sin(apart := x[:, None] - x) + 0.8 * np.sin(2 * apart)) * 2 * np.pi / len(x)
    start = (1 + 0.35 * np.sin(x) + 0.2 * np.cos(2 * x + 1)) / (2 * np.pi)
    return solve(grid, 0.08 * grid.laplacian, lambda u, t: -grid.slope(u * (u @ kernel.T)), [start], 6, 3000)


def cohorts() -> Reference:
    """The profile keeps its shape, and its height is logistic."""
    age, t = (points := random_points((0, 5), (0, 6))).T
    capacity = 0.6 / (0.25 * (1 - np.exp(-5)))
    return points, (np.exp(-age) * capacity / (1 + (capacity / 0.5 - 1) * np.exp(-0.6 * t)))[:, None]


def days_infected() -> Reference:
    """The total obeys an ODE, since only the first cases reach the last day. The rest follows the characteristics."""
    a, t = (points := random_points((0, 30), (0, 30))).T

    def rates(_: float, state: Array) -> list[float]:
        new_cases = 0.6 * state[0] * state[1]
        return [-new_cases, new_cases - 0.3 * state[1] - 0.003 * np.exp(-9)]

    totals = solve_ivp(rates, (0, 30), [0.99, 0.01 * (1 - np.exp(-9))], **_ACCURATE).sol
    at_infection = np.where(a < t, 0.6 * totals(np.abs(t - a)).prod(0), 0.003)
    return points, np.column_stack([totals(t)[0], at_infection * np.exp(-0.3 * a)])


def fittest() -> Reference:
    """The peak stays a Gaussian, whose mass, means and variances obey ODEs."""
    points = random_points((-2, 2), (-2, 2), (0, 4))
    strength, best = np.array([1.5, 1.0]), np.array([-0.4, 0.3])

    def rates(_: float, state: Array) -> Array:
        mass, offset, variance = state[0], state[1:3] - best, state[3:]
        growth = 2.5 - strength @ (offset**2 + variance) - mass
        return np.r_[growth * mass, -2 * strength * variance * offset, 0.006 - 2 * strength * variance**2]

    state = solve_ivp(rates, (0, 4), [0.08 * np.pi, 0.4, -0.3, 0.04, 0.04], **_ACCURATE).sol(points[:, 2]).T
    along = np.exp(-((points[:, :2] - state[:, 1:3]) ** 2) / (2 * state[:, 3:])) / np.sqrt(2 * np.pi * state[:, 3:])
    return points, (state[:, 0] * along.prod(1))[:, None]


ALL = (wave_packet, fibre_pulse, echo_of_a_rod, cooling_ball, flock, cohorts, days_infected, fittest)
COMPUTED = {function.__name__: function for function in ALL} | {"wave_packet_in_parts": wave_packet}
