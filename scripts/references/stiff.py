"""References for problems/unseen_stiff: high-order differences or collocation, and SciPy's ODE solvers."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.integrate import solve_bvp, solve_ivp
from scipy.interpolate import BarycentricInterpolator, make_interp_spline

from references.shapes import Reference, chebyshev
from references.spectral import Array

_SNAPSHOTS, _PER_SNAPSHOT = 400, 50
Wall = tuple[float, float, Callable[[float], float]]
"""The a, b and g of a condition a*u + b*u_x = g(t)."""


def _zero(t: float) -> float:
    return 0.0


def _differences(nodes: Array, order: int) -> sparse.csr_array:
    """A derivative on even nodes, from the polynomial through the nearest seven."""
    local, first = np.arange(7.0), np.clip(np.arange(len(nodes)) - 3, 0, len(nodes) - 7)
    weights = BarycentricInterpolator(local, np.eye(7)).derivative(local, order)[np.arange(len(nodes)) - first]
    places = np.arange(len(nodes)).repeat(7), (first[:, None] + np.arange(7)).ravel()
    return sparse.csr_array((weights.ravel() / (nodes[1] - nodes[0]) ** order, places))


def _on_a_line(
    length: float,
    end: float,
    count: int,
    rates: Callable[..., list[Array]],
    start: list[float],
    walls: list[tuple[Wall, Wall] | None],
    sizes: list[float],
) -> Reference:
    """Integrate u_t = rates(x, u, u_x, u_xx) from constant fields. Each field's walls give its two end values."""
    nodes, random = np.linspace(0, length, count), np.random.default_rng(0)
    slope, curvature, on_ends = _differences(nodes, 1), _differences(nodes, 2), sparse.eye_array(count).tocsr()[[0, -1]]
    value_rows, slope_rows = on_ends.toarray(), (on_ends @ slope).toarray()
    inner = [slice(1, -1) if ends else slice(None) for ends in walls]
    cuts = np.cumsum([len(nodes[part]) for part in inner])

    def fields(t: float, y: Array) -> Array:
        u = np.zeros((len(start), count, y.shape[1]))
        for values, known, part, ends in zip(u, np.split(y, cuts[:-1]), inner, walls, strict=True):
            values[part] = known
            if ends:
                rows = np.array([a * value_rows[k] + b * slope_rows[k] for k, (a, b, _) in enumerate(ends)])
                values[[0, -1]] = np.linalg.solve(
                    rows[:, [0, -1]], np.array([[g(t)] for *_, g in ends]) - rows @ values
                )
        return u

    def right(t: float, y: Array) -> Array:
        u = fields(t, y)
        found = rates(nodes[:, None], u, [slope @ v for v in u], [curvature @ v for v in u])
        return np.concatenate([values[part] for values, part in zip(found, inner, strict=True)])

    times, counts = end * (np.arange(_SNAPSHOTS) + 0.5) / _SNAPSHOTS, np.diff(cuts, prepend=0)
    places = np.concatenate([np.arange(count)[part] for part in inner])
    options = {
        "jac_sparsity": sparse.csc_array(np.abs(places[:, None] - places) < 7),
        "rtol": 1e-7,
        "atol": 1e-8 * np.repeat(sizes, counts),
        "vectorized": True,
    }
    states = solve_ivp(right, (0, end), np.repeat(start, counts).astype(float), "Radau", times, **options).y.T
    x = random.uniform(0, length, (_SNAPSHOTS, _PER_SNAPSHOT))
    values = [
        make_interp_spline(nodes, fields(t, y[:, None])[:, :, 0].T, 5)(places)
        for t, y, places in zip(times, states, x, strict=True)
    ]
    return np.column_stack([x.ravel(), times.repeat(_PER_SNAPSHOT)]), np.concatenate(values)


def flame(count: int = 1000) -> Reference:
    def rates(x: Array, u: Array, _: Array, curvature: Array) -> list[Array]:
        burning = 64 / 2.4 * u[1] * np.exp(8 * (u[0] - 1) / (1 + 0.8 * (u[0] - 1)))
        return [curvature[0] + burning, curvature[1] / 1.2 - burning]

    insulated, heated = (0, 1, _zero), (1, 0, lambda t: 1.1 * np.tanh(2 * t))
    return _on_a_line(30, 20, count, rates, [0, 1], [(heated, insulated), (insulated, insulated)], [1, 1])


def stent(count: int = 500) -> Reference:
    def rates(x: Array, u: Array, slope: Array, curvature: Array) -> list[Array]:
        binding = 2 * u[0] * (0.363 - u[1]) - 5.2e-3 * u[1]
        return [7e-12 * curvature[0] - 5.8e-8 * slope[0] - binding, binding]

    release = (5.8e-8, -7e-12, lambda t: 2e-9 * np.exp(-t / 2e5) * np.tanh(t / 3600))
    return _on_a_line(4.5e-4, 864000, count, rates, [0, 0], [(release, (1, 0, _zero)), None], [0.02, 0.3])


def reactor(count: int = 300) -> Reference:
    def rates(x: Array, u: Array, _: Array, curvature: Array) -> list[Array]:
        source = 0.08 * u[1] + 1e7 * np.exp(-(((x - 60) / 10) ** 2))
        return [2.2e5 * (1.2 * curvature[0] - 6.5e-4 * u[0] + source), 6.5e-4 * u[0] - 0.08 * u[1]]

    return _on_a_line(200, 120, count, rates, [0, 0], [((1, 0, _zero), (1, 0, _zero)), None], [1e10, 1e8])


def oregonator(count: int = 20_000) -> Reference:
    def rates(t: float, y: Array) -> list[float]:
        a, b, c = y
        return [77.27 * (b + a * (1 - 8.375e-6 * a - b)), (c - (1 + a) * b) / 77.27, 0.161 * (a - c)]

    times = 360 * (np.arange(count) + 0.5) / count
    return times[:, None], solve_ivp(rates, (0, 360), [1, 2, 3], "Radau", times, rtol=1e-11, atol=1e-11).y.T


def junction(count: int = 2001) -> Reference:
    """In micrometres and thermal voltages."""
    strength, end = 1.602e-19 * 1e22 * 1e-12 / (1.04e-10 * 0.02585), np.log(1e6)

    def slopes(x: Array, y: Array) -> Array:
        return np.stack([y[1], strength * (2e-6 * np.sinh(y[0]) - np.tanh(x / 0.02))])

    x = np.linspace(-1, 1, count)
    guess = end * np.stack([np.tanh(x / 0.12), 1 / 0.12 / np.cosh(x / 0.12) ** 2])
    found = solve_bvp(slopes, lambda a, b: [a[0] + end, b[0] - end], x, guess, tol=1e-7, max_nodes=10**5)
    places = np.random.default_rng(0).uniform(-1, 1, (5000, 1))
    return 1e-6 * places, 0.02585 * found.sol(places[:, 0])[0][:, None]


def bearing(count: int = 127) -> Reference:
    angles, (across, slope) = 2 * np.pi * np.arange(count) / count, chebyshev(count // 4)
    cycles = np.fft.fftfreq(count, 1 / count)
    around = np.fft.ifft(1j * cycles[:, None] * np.fft.fft(np.eye(count), axis=0), axis=0).real
    cubed, curvature = (4e-5 * (1 + 0.9 * np.cos(angles))) ** 3, (slope @ slope)[1:-1, 1:-1] / 0.04**2
    matrix = np.kron(around * cubed @ around / 0.025**2, np.eye(len(curvature))) + np.kron(np.diag(cubed), curvature)
    source = (-6 * 0.02 * 300 * 4e-5 * 0.9 * np.sin(angles)).repeat(len(curvature))
    pressure = np.pad(np.linalg.solve(matrix, source).reshape(count, -1), ((0, 0), (1, 1)))
    angle, share = np.random.default_rng(0).uniform(0, 1, (2, 5000)) * [[2 * np.pi], [1]]
    modes = BarycentricInterpolator(across, np.fft.fft(pressure, axis=0).T / count)(share)
    values = (modes * np.exp(1j * angle[:, None] * cycles)).sum(1).real
    return np.column_stack([angle, 0.04 * share - 0.02]), values[:, None]


COMPUTED = {f.__name__: f for f in (flame, stent, reactor, oregonator, junction, bearing)}
