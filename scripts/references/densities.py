"""References for the densities, as in smooth.py. Their points are draws from the density, at random times."""

from functools import partial

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from references.jumps import Reference
from references.spectral import Array

_TIMES, _DRAWS = 200, 100


def _times(end: float) -> Array:
    return (np.arange(_TIMES) + 0.5) * end / _TIMES


def _joined(times: Array, parts: list[tuple[Array, Array]]) -> Reference:
    x, values = map(np.concatenate, zip(*parts, strict=True))
    return np.column_stack([x, times.repeat(_DRAWS)]), values[:, None]


def springs(masses: int) -> Reference:
    """A Gaussian, whose covariance comes from Van Loan's block exponential."""
    one, zero, d, random = np.eye(masses), np.zeros((masses, masses)), 2 * masses, np.random.default_rng(0)
    drift = np.block([[zero, one], [2 * (np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * one), -0.3 * one]])
    generator = np.block([[-drift, np.block([[zero, zero], [zero, 0.01 * one]])], [np.zeros((d, d)), drift.T]])

    def at(t: float) -> tuple[Array, Array]:
        blocks = expm(t * generator)
        flow, y = blocks[d:, d:].T, random.normal(size=(_DRAWS, d))
        factor = np.linalg.cholesky(0.15**2 * flow @ flow.T + flow @ blocks[:d, d:])
        return 0.6 * flow[:, 0] + y @ factor.T, np.exp(-(y * y).sum(1) / 2) / np.prod(factor.diagonal() / 0.15)

    return _joined(_times(1.5), [at(t) for t in _times(1.5)])


def lorenz96(d: int) -> Reference:
    """Along a characteristic the density grows as exp(d t)."""
    y, times = np.random.default_rng(0).normal(size=(_TIMES, _DRAWS, d)), _times(0.8)

    def rates(t: float, flat: Array) -> Array:
        x = flat.reshape(-1, d)
        return ((np.roll(x, -1, 1) - np.roll(x, 2, 1)) * np.roll(x, 1, 1) - x + 2).ravel()

    def at(t: float, y: Array) -> tuple[Array, Array]:
        start = 0.2 * y + [1.5, -0.5, *[0] * (d - 2)]
        x = solve_ivp(rates, (0, t), start.ravel(), "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]
        return x.reshape(-1, d), np.exp(d * t - (y * y).sum(1) / 2)

    return _joined(times, [at(*pair) for pair in zip(times, y, strict=True)])


SPRINGS, LORENZ = (2, 4, 6, 10, 14, 20), (5, 10)
"""Dimensions."""
COMPUTED = {f"springs{d}d": partial(springs, d // 2) for d in SPRINGS}
COMPUTED |= {f"lorenz96_{d}d": partial(lorenz96, d) for d in LORENZ}
