"""References for problems/traps. Each is a function of arrays: space, then the time."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
from scipy import special
from scipy.integrate import cumulative_simpson, solve_ivp
from scipy.optimize import brentq

from references.jumps import Reference, inverse_laplace
from references.spectral import Array

LOG = Path(__file__).resolve().parents[1] / "problems" / "traps" / "logged_surge.csv"
_FADED = 25
"""A term of a series is dropped where it has decayed by exp(-25), which is 1e-11."""


def ring_heater(x: Array, y: Array) -> Array:
    """The ring's potential in the plane, -∫ q(s) s log max(ρ, s) ds / k, and that of its image in the rim."""
    z, centre, rim = x + 1j * y, 0.02 + 0.01j, 0.1
    rho, s = np.abs(z - centre), 0.04 + 2e-4 * np.linspace(-6, 6, 4001)
    density = 1e7 / 15 * s * np.exp(-(((s - 0.04) / 2e-4) ** 2))
    within, logs = (cumulative_simpson(f, x=s, initial=0) for f in (density, density * np.log(s)))
    in_the_plane = -np.interp(rho, s, within) * np.log(np.maximum(rho, s[0])) - logs[-1] + np.interp(rho, s, logs)
    return 20 + 100 * x + in_the_plane + within[-1] * np.log(np.abs(rim - centre.conjugate() * z / rim))


def zone_heater(x: Array, t: Array) -> Array:
    """A sine series. The Fourier transform of sech²(x/w)/(2w) is z/sinh z, with z = πkw/2."""
    diffusion, start, speed, width = 0.05, 0.2, 0.6, 0.001
    u = np.sin(np.pi * x) * np.exp(-diffusion * np.pi**2 * t)
    for k in np.pi * np.arange(1, 1501):
        z, decay = np.pi * k * width / 2, diffusion * k**2
        size = 0.6 * z / np.sinh(z) * np.exp(1j * k * start) / (decay + 1j * k * speed)
        u += (size * (np.exp(1j * k * speed * t) - np.exp(-decay * t))).imag * np.sin(k * x)
    return u


def catalyst_film(x: Array, t: Array) -> Array:
    """In the Laplace transform, c and c_x are matched at both faces of the film."""
    length, diffusion, rate, a, b = 0.01, 1e-9, 0.2, 0.0062, 0.006202

    def transform(s: Array) -> Array:
        q, p = np.sqrt(s / diffusion), np.sqrt((s + rate) / diffusion)
        left, right, across = q / np.tanh(q * a), q * np.tanh(q * (length - b)), np.exp(-p * (b - a))
        step = 1 / s - 1 / (s + rate)
        determinant = (left + p) * (right + p) - (left - p) * (right - p) * across**2
        first = step * (left * (right + p) - right * (left - p) * across) / determinant
        second = step * (right * (left + p) - left * (right - p) * across) / determinant
        inside, before, after = np.clip(x, a, b), np.minimum(x, a), np.maximum(x, b)
        in_film = first * np.exp(-p * (inside - a)) + second * np.exp(-p * (b - inside)) - step
        to_inlet = np.exp(q * (before - a)) * np.expm1(-2 * q * before) / np.expm1(-2 * q * a)
        to_end = (np.exp(q * (b - after)) + np.exp(q * (after + b - 2 * length))) / (1 + np.exp(2 * q * (b - length)))
        return in_film * to_inlet * to_end

    return 1 + inverse_laplace(transform, t)


def spill(x: Array, t: Array) -> Array:
    """A Lorentzian spreads as Voigt's profile."""
    spread = 1 + 0.4 * t
    return np.exp(-(x**2) / spread) / np.sqrt(spread) + 0.5 * special.voigt_profile(x - 0.7, np.sqrt(0.2 * t), 3e-4)


def rubbing_contact(x: Array, y: Array) -> Array:
    """A cosine series. The Fourier transform of the ellipse is 2 J1(kb)/(kb), times its area."""
    length, height, conductivity, place, b = 0.04, 0.02, 45, 0.0147, 2e-5
    mean_flux = 3e7 * np.pi * b / 2 / length
    temperature = 20 + (2e4 + mean_flux) * y / conductivity
    for k in np.pi / length * np.arange(1, 200_001).reshape(-1, 100, 1):
        near = k[0] * (height - y) < _FADED
        flux = 4 * mean_flux * special.j1(k * b) / (k * b) * np.cos(k * place)
        depth = np.exp(k * (y[near] - height)) * -np.expm1(-2 * k * y[near]) / (1 + np.exp(-2 * k * height))
        temperature[near] += (flux / (conductivity * k) * np.cos(k * x[near]) * depth).sum(0)
    return temperature


def repeated_doses(t: Array) -> Array:
    """The integration starts anew at the peak of each injection and on both sides, so that no step passes over it."""

    def rates(time: float, state: Array) -> list[float]:
        blood, tissue = state
        injection = 600 * np.exp(-((np.sin(np.pi * (time - 3.1) / 8) / 0.002) ** 2))
        exchange = 0.3 * blood - 0.2 * tissue
        return [injection - 1.5 * blood / (4 + blood) - exchange, exchange]

    marks = (np.arange(3.1, 48, 8)[:, None] + [-0.04, 0, 0.04]).ravel()
    state, values = [10.0, 0.0], np.empty((2, len(t)))
    for begin, end in pairwise([0, *marks, 48]):
        solved = solve_ivp(rates, (begin, end), state, "DOP853", dense_output=True, rtol=1e-11, atol=1e-12)
        if (now := (begin <= t) & (t <= end)).any():
            values[:, now] = solved.sol(t[now])
        state = solved.y[:, -1]
    return values


def logged_surge(x: Array, t: Array) -> Array:
    """A sine series at whole seconds. Each mode is integrated exactly, for a load that is straight between rows."""
    heating = 1000 / 3.45e6 * np.loadtxt(LOG, delimiter=",", skiprows=1)[:, 1]
    k = np.pi * np.arange(1, 600, 2)
    decay, modes = 390 / 3.45e6 * k**2, [np.zeros(len(k))]
    mean = special.exprel(-decay)
    for before, after in pairwise(heating):
        gained = (before * (mean - np.exp(-decay)) + after * (1 - mean)) / decay
        modes.append(modes[-1] * np.exp(-decay) + 4 / k * gained)
    return 20 + (np.array(modes)[t.astype(int)] * np.sin(x[:, None] * k)).sum(1)


def flame_lick(x: Array, t: Array) -> Array:
    """A tent is three ramps. A ramp at the face gives 4t i²erfc(x/√(4Dt)), and its images in both walls."""
    length, diffusion = 0.02, 5e-7

    def endless(depth: Array, age: Array) -> Array:
        z = depth / np.sqrt(4 * diffusion * age)
        return age * ((1 + 2 * z**2) * special.erfc(z) - 2 / np.sqrt(np.pi) * z * np.exp(-(z**2)))

    def ramp(start: float) -> Array:
        age = np.maximum(t - start, 1e-30)
        return sum(endless(2 * n * length + x, age) - endless(2 * (n + 1) * length - x, age) for n in range(5))

    return 20 + 0.02 * ramp(0) + 900 / 0.3 * (ramp(409.7) - 2 * ramp(410) + ramp(410.3))


def photocarriers(x: Array, t: Array) -> Array:
    """In the Laplace transform, a particular solution less the two layers that bring it to zero at the walls."""
    length, diffusion, lifetime, generation, depth = 2e-7, 5e-6, 1e-9, 1e33, 5e-8

    def transform(s: Array) -> Array:
        q = np.sqrt((s + 1 / lifetime) / diffusion)
        front, back = (
            np.exp(-q * away) * np.expm1(-2 * q * (length - away)) / np.expm1(-2 * q * length)
            for away in (x, length - x)
        )
        shape = np.exp(-x / depth) - front - np.exp(-length / depth) * back
        return generation * shape / (s * diffusion * (q**2 - depth**-2))

    return inverse_laplace(transform, t)


def _robin_modes(biot: float) -> list[tuple[float, float]]:
    """The first roots of λ tan λ = Bi, each with the coefficient of cos λx in the series of 1 on [0, 1]."""
    roots = [
        brentq(lambda z: z * np.sin(z) - biot * np.cos(z), n * np.pi, (n + 0.5) * np.pi, xtol=1e-15) for n in range(100)
    ]
    return [(root, 4 * np.sin(root) / (2 * root + np.sin(2 * root))) for root in roots]


def slender_fin(x: Array, y: Array) -> Array:
    """A series in the modes across the fin."""
    length, b, excess = 0.1, 5e-4, np.zeros(len(x))
    for root, size in _robin_modes(25 * b / 200):
        k = root / b
        excess += size * np.cos(k * y) * (np.exp(-k * x) + np.exp(k * (x - 2 * length))) / (1 + np.exp(-2 * k * length))
    return 20 + 60 * excess


def slow_leak(x: Array, t: Array) -> Array:
    """A series in the modes of the tube."""
    return sum(size * np.cos(k * x) * np.exp(-7e-5 * k**2 * t) for k, size in _robin_modes(7e-10 / 7e-5))


BOUNDS = {
    ring_heater: ((-0.1, 0.1), (-0.1, 0.1)),
    zone_heater: ((0, 1), (0, 1)),
    catalyst_film: ((0, 0.01), (0, 5e4)),
    spill: ((-2, 2), (0, 1)),
    rubbing_contact: ((0, 0.04), (0, 0.02)),
    repeated_doses: ((0, 48),),
    logged_surge: ((0, 1), (0, 1800)),
    flame_lick: ((0, 0.02), (0, 600)),
    photocarriers: ((0, 2e-7), (0, 2e-9)),
    slender_fin: ((0, 0.1), (-5e-4, 5e-4)),
    slow_leak: ((0, 1), (0, 3.15e7)),
}
_PEAKED = (spill, flame_lick)
"""These solutions have much of their variation in a brief peak, so they get ten times the points."""
_SURGE, _AROUND_SURGE = 1237, 15
"""Within so many seconds of the surge, the answer depends on how the log is interpolated. No points lie there."""


def _at_random_points(function: Callable[..., Array]) -> Reference:
    bounds, count = np.array(BOUNDS[function]), 200_000 if function in _PEAKED else 20_000
    points = np.random.default_rng(0).uniform(*bounds.T, (count, len(bounds)))
    if function is ring_heater:
        points = points[np.hypot(*points.T) < 0.1]
    if function is logged_surge:
        points[:, 1] = points[:, 1].round()
        points = points[np.abs(points[:, 1] - _SURGE) > _AROUND_SURGE]
    return points, np.atleast_2d(function(*points.T)).T


COMPUTED = {function.__name__: partial(_at_random_points, function) for function in BOUNDS}
