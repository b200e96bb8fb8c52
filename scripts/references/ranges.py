"""References for the problems with ranges. Each is a function of arrays: space, then the ranges, then the time."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import fft
from scipy.integrate import solve_ivp
from scipy.special import erfc, erfcx, expit, ndtr, softmax

from references.jumps import Reference, inverse_laplace, random_points
from references.spectral import Array


def steepening(x: Array, nu: Array, a: Array, t: Array) -> Array:
    """Cole and Hopf's mean of the initial values, over the heat kernel."""
    z = np.linspace(-16, 16, 1281)[:, None]
    y = x - np.sqrt(4 * nu * t) * z
    return -a * (np.sin(np.pi * y) * softmax(-(z**2) - a * np.cos(np.pi * y) / (2 * np.pi * nu), 0)).sum(0)


def breakthrough(x: Array, v: Array, spread: Array, retardation: Array, decay: Array, t: Array) -> Array:
    """Bear's solution for a column without end."""
    u, t = np.sqrt(v**2 + 4 * decay * spread), t / retardation
    ahead, mirrored = ((x + sign * u * t) / np.sqrt(4 * spread * t) for sign in (-1, 1))
    front = np.exp((v - u) * x / (2 * spread)) * erfc(ahead)
    return (front + np.exp((v + u) * x / (2 * spread) - mirrored**2) * erfcx(mirrored)) / 2


def barrier_put(price: Array, sigma: Array, r: Array, strike: Array, barrier: Array, t: Array) -> Array:
    """A plain put, less its image in the barrier."""
    deviation = sigma * np.sqrt(1 - t)

    def put(spot: Array) -> Array:
        d = (np.log(strike / spot) - r * (1 - t)) / deviation
        return strike * np.exp(-r * (1 - t)) * ndtr(d + deviation / 2) - spot * ndtr(d - deviation / 2)

    return put(price) - (barrier / price) ** (2 * r / sigma**2 - 1) * put(barrier**2 / price)


def outbreak(beta: Array, latency: Array, illness: Array, t: Array) -> Array:
    """Each point is integrated in a time that is scaled by its own."""

    def rates(_: float, flat: Array) -> Array:
        well, latent, ill = flat.reshape(3, -1)
        caught, broken_out = beta * well * ill, latent / latency
        return (t * np.array([-caught, caught - broken_out, broken_out - ill / illness])).ravel()

    start = np.repeat([0.999, 0, 0.001], len(t))
    return solve_ivp(rates, (0, 1), start, "DOP853", [1], rtol=1e-10, atol=1e-13).y.reshape(3, -1)


def insulation(x: Array, thickness: Array, k_foam: Array, h: Array, t: Array) -> Array:
    """The layers' transfer matrices give the Laplace transform. Its daily poles are taken off before it is inverted."""
    layers = ((0.3, 0.1 + thickness, 0.8, 1.5e6), (0.1 + thickness, 0.1, k_foam, 1e5), (0.1, 0.0, 0.8, 1.5e6))

    def from_inside(s: Array, until: Array) -> tuple[Array, Array]:
        temperature, flux = 1.0, 8.0
        for right, left, k, capacity in layers:
            q = np.sqrt(s * capacity / k)
            depth = q * (right - np.clip(until, left, right))
            cosh, sinh = np.cosh(depth), np.sinh(depth)
            temperature, flux = temperature * cosh + flux * sinh / (k * q), flux * cosh + temperature * sinh * k * q
        return temperature, flux

    def response(s: Array) -> Array:
        temperature, flux = from_inside(s, 0 * x)
        return h * from_inside(s, x)[0] / (h * temperature + flux)

    pole, t = 2j * np.pi / 86400, np.maximum(t, 30)  # Until then the wall has moved by 1e-6, and cosh would overflow.
    residue = 3.75 * response(pole + 0 * x)

    def transient(s: Array) -> Array:
        daily = residue / (s - pole) + residue.conj() / (s + pole)
        return 7.5 * response(s) * (s / (s**2 - pole**2) - 1 / s) - daily

    return 20 + inverse_laplace(transient, t) + 2 * (residue * np.exp(pole * t)).real


def torch(x: Array, y: Array, speed: Array, heading: Array, w: Array, spread: Array, t: Array) -> Array:
    """The sum of the puffs that the torch has left, and of their images in the walls."""
    nodes, weights = np.polynomial.legendre.leggauss(96)
    then = t * (1 + nodes[:, None]) / 2
    variance, puffs = w**2 + 2 * spread * (t - then), 1.0
    for place, direction in ((x, np.cos(heading)), (y, np.sin(heading))):
        centre = 0.2 + speed * direction * then
        puffs = puffs * sum(np.exp(-((place - image) ** 2) / (2 * variance)) for image in (centre, -centre, 2 - centre))
    return t / 2 * (weights @ (puffs / (2 * np.pi * variance)))


def random_medium(x: Array, *ranges_and_time: Array) -> Array:
    """A cosine series for each distinct setting, by Lawson's Runge-Kutta method, and quadratic between its steps."""
    *modes, t = ranges_and_time
    settings, which = np.unique(np.column_stack(modes), axis=0, return_inverse=True)
    cells, steps, eps, orders = 384, 1000, 0.01, np.arange(1, 9)[:, None]
    nodes, k, dt = (np.arange(cells) + 0.5) / cells, np.pi * np.arange(cells), 2 / steps
    threshold, half = 0.25 + 0.1 * settings @ (np.sin(orders * np.pi * nodes) / orders), np.exp(-eps * k**2 * dt / 2)

    def reaction(series: Array) -> Array:
        u = fft.idct(series)
        return dt * fft.dct(u * (1 - u) * (u - threshold) / eps)

    series, found = fft.dct(expit((0.15 - nodes) / (2**0.5 * eps)) + 0 * threshold), np.empty(len(t))
    for step in range(steps):
        a = reaction(series)
        b = reaction(half * (series + a / 2))
        c = reaction(half * series + b / 2)
        after = half * (half * (series + a / 6) + (b + c) / 3) + reaction(half * (half * series + c)) / 6
        now = np.minimum(t // dt, steps - 1) == step
        share, of = (t[now] / dt - step)[:, None], which.ravel()[now]
        change, slope = after[of] - series[of], a[of] - eps * k**2 * dt * series[of]
        between = series[of] + share * slope + share**2 * (change - slope)
        found[now] = (between * np.cos(x[now, None] * k) * np.where(k, 1, 0.5)).sum(1) / cells
        series = after
    return found


BOUNDS = {
    barrier_put: ((0, 180), (0.1, 0.5), (0, 0.08), (80, 120), (130, 180), (0, 1)),
    breakthrough: ((0, 2.5), (0.5, 1.5), (0.001, 0.02), (1, 3), (0, 1), (0, 1)),
    steepening: ((-1, 1), (0.003, 0.03), (0.5, 1.5), (0, 1)),
    outbreak: ((0.25, 0.6), (3, 7), (5, 10), (0, 150)),
    insulation: ((0, 0.3), (0.02, 0.15), (0.02, 0.2), (5, 25), (0, 86400)),
    random_medium: ((0, 1), *[(-1, 1)] * 8, (0, 2)),
    torch: ((0, 1), (0, 1), (0.3, 0.6), (0, np.pi / 2), (0.02, 0.05), (0.0005, 0.002), (0, 1)),
}
_SETTINGS = 500
"""A reference that is solved for each setting has so many."""


def _at_random_points(function: Callable[..., Array]) -> Reference:
    points = random_points(*BOUNDS[function])
    if function is barrier_put:
        points = points[points[:, 0] < points[:, 4]]
    if function is random_medium:
        points[:, 1:-1] = np.resize(points[:_SETTINGS, 1:-1], (len(points), 8))
    return points, np.atleast_2d(function(*points.T)).T


FUNCTIONS = {function.__name__: function for function in BOUNDS}
COMPUTED = {name: partial(_at_random_points, function) for name, function in FUNCTIONS.items()}
