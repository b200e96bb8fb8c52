"""References for problems/shapes, by Chebyshev and Fourier series in polar coordinates."""

from collections.abc import Callable

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import BarycentricInterpolator

from references.spectral import Array

Reference = tuple[Array, Array]
_SNAPSHOTS, _PER_SNAPSHOT = 100, 200


def chebyshev(count: int) -> tuple[Array, Array]:
    """Nodes in [0, 1], and the matrix that takes values there to slopes."""
    nodes = (1 - np.cos(np.pi * np.arange(count) / (count - 1))) / 2
    return nodes, BarycentricInterpolator(nodes, np.eye(count)).derivative(nodes)


def _in_a_ring(inner: float, t: float, random: np.random.Generator) -> tuple[Array, Array, Array]:
    """Uniform points out to the radius one: their share of the way there, their angles, and (x, y, t)."""
    r, angle = np.sqrt(random.uniform(inner**2, 1, _PER_SNAPSHOT)), random.uniform(0, 2 * np.pi, _PER_SNAPSHOT)
    points = np.column_stack([r * np.cos(angle), r * np.sin(angle), np.full(_PER_SNAPSHOT, t)])
    return (r - inner) / (1 - inner), angle, points


def obstacle(radii: int = 72, angles: int = 384, steps: int = 40) -> Reference:
    """Second-order backward differences with the reaction extrapolated, in so many steps to a snapshot."""
    diffusion, rate, inner, dt = 0.08, 100, 0.25, 1 / (steps * _SNAPSHOTS)
    nodes, slope = chebyshev(radii)
    r, slope, modes = inner + (1 - inner) * nodes, slope / (1 - inner), np.arange(angles // 2 + 1)
    x = r * np.cos(2 * np.pi * np.arange(angles) / angles)[:, None]
    laplacians = slope @ slope + slope / r[:, None] - modes[:, None, None] ** 2 * np.diag(r**-2)
    systems = 1.5 * np.eye(radii) - dt * diffusion * laplacians
    systems[:, 0], systems[:, -1] = slope[0], np.eye(radii)[-1]
    inverses = np.linalg.inv(systems)

    def front(x: Array, t: float) -> Array:
        return 1 / (1 + np.exp((x + 0.6 - 0.3 * np.sqrt(2 * diffusion * rate) * t) / np.sqrt(2 * diffusion / rate)))

    def reaction(u: Array) -> Array:
        return rate * u * (1 - u) * (u - 0.2)

    before, u, random, points, values = front(x, -dt), front(x, 0), np.random.default_rng(0), [], []
    for step in range(1, steps * _SNAPSHOTS):
        right = 2 * u - before / 2 + dt * (2 * reaction(u) - reaction(before))
        right[:, 0], right[:, -1] = 0, front(x[:, -1], step * dt)
        series = np.fft.rfft(right, axis=0)
        series = inverses @ np.stack([series.real, series.imag], 2) @ [1, 1j]
        before, u = u, np.fft.irfft(series, axis=0)
        if step % steps == steps // 2:
            share, angle, drawn = _in_a_ring(inner, step * dt, random)
            terms = BarycentricInterpolator(nodes, series.T)(share) * np.exp(1j * modes * angle[:, None])
            points.append(drawn)
            values.append((2 * terms.sum(1) - terms[:, 0]).real / angles)
    return np.concatenate(points), np.concatenate(values)[:, None]


def swelling_rod(radii: int = 160) -> Reference:
    """The radial equation, on nodes that move with the wall."""
    nodes, slope = chebyshev(radii)

    def rates(t: float) -> Array:
        gap = 0.8 - 0.3 * t
        drift = 0.1 / (1 - gap * (1 - nodes)) + 0.3 * (1 - nodes)
        return (0.1 * slope @ slope / gap**2 + drift[:, None] * slope / gap)[1:-1]

    times, random, points, values = (np.arange(_SNAPSHOTS) + 0.5) / _SNAPSHOTS, np.random.default_rng(0), [], []
    solved = solve_ivp(
        lambda t, u: rates(t) @ np.r_[1, u, 0], (0, 1), np.zeros(radii - 2), "BDF", times,
        jac=lambda t, _: rates(t)[:, 1:-1], rtol=1e-8, atol=1e-9,
    )  # fmt: skip
    for t, u in zip(times, solved.y.T, strict=True):
        share, _, drawn = _in_a_ring(0.2 + 0.3 * t, t, random)
        points.append(drawn)
        values.append(BarycentricInterpolator(nodes, np.r_[1, u, 0])(share))
    return np.concatenate(points), np.concatenate(values)[:, None]


COMPUTED: dict[str, Callable[[], Reference]] = {"obstacle": obstacle, "swelling_rod": swelling_rod}
