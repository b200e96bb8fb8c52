"""References for the problems with jumps, as in smooth.py: by closed forms where there are any."""

from collections.abc import Callable

import numpy as np
from scipy import fft, sparse
from scipy.integrate import solve_ivp
from scipy.linalg import solve_banded
from scipy.optimize import brentq
from scipy.special import erf, ndtr

from references.spectral import Array, Grid

Reference = tuple[Array, Array]
_TALBOT_NODES = 24
_SNAPSHOTS = 200


def random_points(*bounds: tuple[float, float]) -> Array:
    """In the order of their times."""
    points = np.random.default_rng(0).uniform(*zip(*bounds, strict=True), (20_000, len(bounds)))
    return points[points[:, -1].argsort()]


def _on_a_line(function: Callable[[Array, Array], Array], *bounds: tuple[float, float]) -> Reference:
    points = random_points(*bounds)
    return points, np.atleast_2d(function(*points.T)).T


def inverse_laplace(transform: Callable[[Array], Array], t: Array) -> Array:
    """By the midpoint rule on Weideman's form of Talbot's contour."""
    n = _TALBOT_NODES
    angles = (np.arange(n)[:, None] + 0.5) * 2 * np.pi / n - np.pi
    turn = 0.6407 * angles
    z = n * (0.5017 * angles / np.tan(turn) - 0.6122 + 0.2645j * angles)
    slope = 0.5017 * (1 / np.tan(turn) - turn / np.sin(turn) ** 2) + 0.2645j
    return (np.exp(z) * transform(z / t) * slope).sum(0).imag / t


def by_volumes(rates: Callable[[float, Array], Array], x: Array, start: Array, *times: float) -> Reference:
    """The method of lines for cells that feel only their neighbours. It starts anew at each of the inner times."""
    neighbours = sparse.diags([1.0, 1.0, 1.0], [-1, 0, 1], (len(x), len(x)))
    t = (np.arange(_SNAPSHOTS) + 0.5) * times[-1] / _SNAPSHOTS
    columns, state = [], start
    for begin, end in zip((0, *times), times, strict=False):
        wanted = [*t[(begin < t) & (t <= end)], end]
        solved = solve_ivp(rates, (begin + 1e-9, end), state, "BDF", wanted, rtol=1e-7, jac_sparsity=neighbours)
        columns, state = [*columns, *solved.y.T[:-1]], solved.y[:, -1]
    cell, snapshot = np.random.default_rng(0).integers((len(x), _SNAPSHOTS), size=(20_000, 2)).T
    return np.column_stack([x[cell], t[snapshot]]), np.array(columns)[snapshot, cell][:, None]


def consolidation() -> Reference:
    return _on_a_line(lambda x, t: erf(x / np.sqrt(4 * 0.0486 * t)), (0, 10), (0, 1))


def call_option() -> Reference:
    def black_scholes(price: Array, t: Array) -> Array:
        spread, discounted = 0.2 * np.sqrt(1 - t), 100 * np.exp(-0.05 * (1 - t))
        d = np.log(price / discounted) / spread + spread / 2
        return price * ndtr(d) - discounted * ndtr(d - spread)

    return _on_a_line(black_scholes, (0, 300), (0, 1))


def copper_on_iron() -> Reference:
    def transform(x: Array, s: Array) -> Array:
        p, q = np.sqrt(s * 3.4392e6 / 401), np.sqrt(s * 3.5179e6 / 80.2)
        load = 80.2 * q / np.tanh(0.4 * q) / (401 * p)
        echo = (1 - load) / (1 + load)
        near, far = np.minimum(x, 0.4), np.maximum(x - 0.4, 0)
        copper = (np.exp(-p * near) + echo * np.exp(-p * (0.8 - near))) / (1 + echo * np.exp(-0.8 * p))
        return 600 / s * copper * (np.exp(-q * far) - np.exp(-q * (0.8 - far))) / (1 - np.exp(-0.8 * q))

    return _on_a_line(lambda x, t: inverse_laplace(lambda s: transform(x, s), t), (0, 0.8), (0, 10000))


def tracer_slug() -> Reference:
    x = np.linspace(0, 100, 8001)[1:]

    def rates(t: float, c: Array) -> Array:
        c = np.concatenate([[100.0 * (t <= 30)], c, c[-2:-1]])
        return 0.25 * np.diff(c, 2) / x[0] ** 2 - 0.5 * (c[2:] - c[:-2]) / (2 * x[0])

    return by_volumes(rates, x, 0 * x, 30, 150)


def inviscid_burgers() -> Reference:
    """Lax and Oleinik's formula: each point takes its value from the foot of least action."""
    feet = np.linspace(-3, 1, 40_001)
    hump = np.exp(-10 * ((feet + 1) % 2 - 1) ** 2)
    action = (np.cumsum(hump) - hump / 2) * (feet[1] - feet[0])

    def values(x: Array, t: Array) -> Array:
        return hump[[(action + (a - feet) ** 2 / (2 * b)).argmin() for a, b in zip(x, t, strict=True)]]

    return _on_a_line(values, (-1, 1), (0, 1.5))


def water_flood() -> Reference:
    """Welge's tangent touches the flux at 1/√2. Behind the shock each saturation travels at its own speed."""
    saturations = np.linspace(1, 0.5**0.5, 10_001)
    speeds = 2 * saturations * (1 - saturations) / (saturations**2 + (1 - saturations) ** 2) ** 2
    return _on_a_line(lambda x, t: np.interp(x / t, speeds, saturations, right=0), (0, 1), (0, 0.6))


def dam_break() -> Reference:
    """Stoker's solution: a fan, a plateau and a bore."""
    g, deep, shallow = 9.81, 0.005, 0.001
    wave = np.sqrt(g * deep)

    def behind_fan(h: float) -> float:
        return 2 * (wave - np.sqrt(g * h))

    def behind_bore(h: float) -> float:
        return (h - shallow) * np.sqrt(g * (h + shallow) / (2 * h * shallow))

    plateau = brentq(lambda h: behind_fan(h) - behind_bore(h), shallow, deep)
    flow = behind_fan(plateau)

    def fields(x: Array, t: Array) -> Array:
        speed = (x - 5) / t
        u, ahead = np.clip(2 * (wave + speed) / 3, 0, flow), speed > plateau * flow / (plateau - shallow)
        return np.array([np.where(ahead, shallow, (wave - u / 2) ** 2 / g), np.where(ahead, 0, u)])

    return _on_a_line(fields, (0, 10), (0, 6))


def infiltration(cells: int = 2000, steps: int = 30) -> Reference:
    """Implicit Euler steps in the water content, so many to a snapshot, with gravity's flux taken from above.

    The conductivity has a cusp at h = 0, but is smooth in v = |3.6 h|^(n - 1). So Newton's method solves for v.
    """
    n, m, end, nudge, colours = 1.56, 1 - 1 / 1.56, 43200, 1e-7, np.arange(cells) % 3

    def head(v: Array) -> Array:
        return -np.sign(v) * abs(v) ** (1 / (n - 1)) / 3.6

    def saturation(v: Array) -> Array:
        return (1 + abs(v) ** (1 / m)) ** -m

    def surplus(v: Array, before: Array, step: float) -> Array:
        padded = np.concatenate([v[:1], v, [0.0]])
        wet, slope = saturation(padded), np.diff(head(padded)) * cells * np.append(np.ones(cells), 2)
        conductivity = 2.89e-6 * np.sqrt(wet) * (1 - padded * wet) ** 2
        flux = (conductivity[1:] + conductivity[:-1]) / 2 * slope + conductivity[1:]
        return np.diff(flux) * cells * step - 0.352 * (wet[1:-1] - before)

    def stepped(v: Array, step: float) -> Array:
        before, change = saturation(v), np.inf
        while np.max(np.abs(change)) > 1e-6:
            here = surplus(v, before, step)
            slopes = np.array([surplus(v + nudge * (colours == c), before, step) - here for c in range(3)]) / nudge
            bands = [slopes[colours, (np.arange(cells) + shift) % cells] for shift in (-1, 0, 1)]
            change = solve_banded((1, 1), bands, -here)
            v = v + change.clip(-0.2, 0.2)
        return v

    t, v, states = (np.arange(_SNAPSHOTS) + 0.5) * end / _SNAPSHOTS, np.full(cells, 3.6 ** (n - 1)), []
    for begin, finish in zip((0, *t), t, strict=False):
        times = np.linspace(begin, finish, steps + 1) if begin else finish * np.linspace(0, 1, 10 * steps) ** 3
        for step in np.diff(times):
            v = stepped(v, step)
        states.append(head(v))
    cell, snapshot = np.random.default_rng(0).integers((cells, _SNAPSHOTS), size=(20_000, 2)).T
    return np.column_stack([(cell + 0.5) / cells, t[snapshot]]), np.array(states)[snapshot, cell][:, None]


def cahn_hilliard() -> Reference:
    """Cosines, stepped implicitly around c = 1 with steps that lengthen. All is at rest after t = 0.2."""
    grid, random = Grid([(0, 1), (0, 1)], (128, 128), "insulated"), np.random.default_rng(0)
    (x, y), laplacian = grid.x, grid.laplacian
    stiff = 6 * laplacian - 0.001 * laplacian**2

    def euler(modes: Array, step: float) -> Array:
        c = fft.idctn(modes)
        return (modes + step * laplacian * fft.dctn(c * c * c - 7 * c)) / (1 - step * stiff)

    modes, now, points, values = fft.dctn(1 + np.sin(2 * np.pi * x) * np.cos(2 * np.pi * y) / 2), 0.0, [], []
    for t in (np.arange(1000) + 0.5) / 1000:
        while now < min(t, 0.2):
            step = min(1e-8 + now / 200, t - now)
            modes, now = 2 * euler(euler(modes, step / 2), step / 2) - euler(modes, step), now + step
        chosen = random.permutation(x.size)[:100]
        points.append(np.column_stack([x.ravel()[chosen], y.ravel()[chosen], np.full(100, t)]))
        values.append(fft.idctn(modes).ravel()[chosen])
    return np.concatenate(points), np.concatenate(values)[:, None]


def sod() -> Reference:
    """The exact solution of the Riemann problem. Behind the shock is the pressure at which both sides move alike."""
    gamma, sound, thin, low = 1.4, 1.4**0.5, 0.125, 0.1
    ratio = (gamma - 1) / (gamma + 1)

    def behind_fan(p: float) -> float:
        return 2 * sound / (gamma - 1) * (1 - p ** ((gamma - 1) / (2 * gamma)))

    def behind_shock(p: float) -> float:
        return (p - low) * np.sqrt((1 - ratio) / (thin * (p + ratio * low)))

    pressure = brentq(lambda p: behind_fan(p) - behind_shock(p), low, 1)
    flow, dense = behind_fan(pressure), thin * (pressure + ratio * low) / (low + ratio * pressure)

    def fields(x: Array, t: Array) -> Array:
        speed = (x - 0.5) / t
        u = np.clip(2 * (sound + speed) / (gamma + 1), 0, flow)
        expanded = (1 - (gamma - 1) / 2 * u / sound) ** (2 / (gamma - 1))
        behind = np.array([np.where(speed < flow, expanded, dense), u, expanded**gamma])
        return np.where(speed < dense * flow / (dense - thin), behind, [[thin], [0], [low]])

    return _on_a_line(fields, (0, 1), (0, 0.2))


def green_light() -> Reference:
    """The fan meets the tail at t = 5/7. From then on the shock's speed is 0.2 + x/2t."""

    def density(x: Array, t: Array) -> Array:
        tail = np.where(t < 5 / 7, -0.5 - 0.3 * t, 0.4 * t - 1.4 * np.sqrt(5 / 7 * t))
        return np.where(x < tail, 0.3, np.clip((1 - x / t) / 2, 0, 1))

    return _on_a_line(density, (-2, 2), (0, 1.5))


def insulated_wall() -> Reference:
    x, width = (np.arange(3000) + 0.5) * 1e-4, 1e-4
    layer = np.searchsorted([0.02, 0.22], x)
    half, capacity = width / 2 / np.array([0.5, 0.8, 0.04])[layer], np.array([1.2e6, 1.5e6, 5e4])[layer]
    resistance = np.append(1 / 8, half) + np.append(half, 1 / 25)

    def rates(t: float, temperature: Array) -> Array:
        padded = np.concatenate([[21 if 21600 < t <= 57600 else 12], temperature, [-5]])
        return np.diff(np.diff(padded) / resistance) / (width * capacity)

    return by_volumes(rates, x, 12 + 0 * x, 21600, 57600, 86400)


def double_digital() -> Reference:
    """For prices without a bound. Within the box it differs by 2e-4 at most, near b = 300 at t = 0."""

    def chance(price: Array, volatility: float, left: Array) -> Array:
        return ndtr((np.log(price / 100) + (0.03 - volatility**2 / 2) * left) / (volatility * np.sqrt(left)))

    def value(a: Array, b: Array, t: Array) -> Array:
        return np.exp(-0.03 * (1 - t)) * chance(a, 0.2, 1 - t) * chance(b, 0.3, 1 - t)

    return _on_a_line(value, (0, 300), (0, 300), (0, 1))


ALL = (
    consolidation, call_option, copper_on_iron, tracer_slug, inviscid_burgers, water_flood, dam_break, infiltration,
    cahn_hilliard, sod, green_light, insulated_wall, double_digital,
)  # fmt: skip
