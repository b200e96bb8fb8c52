"""The problems in up to three dimensions, written again for finite_volumes.py: `mesh_cases.py NAME`. Prints JSON.

The mesh is refined until a run takes too long. Errors are against the same references as ours, and measuring them is
not timed.
"""

import itertools
import json
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from references import COMPUTED
from references.smooth import SQUARE
from scipy.special import expit

from rivals.finite_volumes import Array, Case, Faces, Mesh, slope, solve, value

MOST_SECONDS = 40
_POINTS, _TIMES, _ENOUGH = 50_000, 50, 5e-8
_SPECTRAL = ("weld", "gray_scott", "merging_drops", "heat_longtime", "ks", "ks_short", "cahn_hilliard")
"""Those whose reference comes from a spectral method."""
_RING, _UNIT = [(0, 2 * np.pi)], [(0, 1), (0, 1)]


def _front(x: Array, y: Array, t: float) -> Array:
    return expit((t - x - y) / 0.002)


def _burgers(mesh: Mesh, t: float, u: Array) -> Array:
    return mesh.divergence(u, lambda f: 0.001 * f.slope - f.upwind(_half_square, abs), value(partial(_front, t=t)))


def _half_square(u: Array) -> Array:
    return u * u / 2


def _peak(x: Array, y: Array, t: float) -> Array:
    return (4 - 3 * np.exp(-2 * t)) * np.exp(-100 * (x - t) ** 2) * np.exp(-100 * (y - t**2) ** 2)


def _parabolic(mesh: Mesh, t: float, u: Array) -> Array:
    p, q = mesh.x[0] - t, mesh.x[1] - t**2
    rate = 6 / (4 * np.exp(2 * t) - 3) + 200 * (p + 2 * t * q) + 400 - 4e4 * (p**2 + q**2)
    return mesh.laplacian(u, value(partial(_peak, t=t))) + rate * _peak(*mesh.x, t)


def _excess(x: list[Array], t: float) -> Array:
    return sum((coordinate - np.exp(-t)) ** 2 for coordinate in x) - 1


def _shell(x: Array, y: Array, z: Array, t: float) -> Array:
    return np.exp(-200 * _excess([x, y, z], t) ** 2) / 0.787234


def _fokker_planck(mesh: Mesh, t: float, u: Array) -> Array:
    def flux(f: Faces) -> Array:
        return 0.005 * f.slope + (4 * (f.x[f.axis] - np.exp(-t)) * _excess(f.x, t) + np.exp(-t)) * f.mean

    return mesh.divergence(u, flux, value(partial(_shell, t=t)))


def _battery(mesh: Mesh, t: float, c: Array) -> Array:
    charging = slope(1.656 / (1.1167 * 96485.33) / 1e-14)
    squares = np.diff(mesh.edges[0] ** 3) / np.diff(mesh.edges[0]) / 3
    return 1e-14 / squares * mesh.divergence(c, lambda f: f.x[0] ** 2 * f.slope, slope(), charging)


def _two_spots(x: Array, y: Array) -> list[Array]:
    return [1 - np.exp(-80 * ((x + 0.05) ** 2 + (y + 0.02) ** 2)), np.exp(-80 * ((x - 0.05) ** 2 + (y - 0.02) ** 2))]


def _gray_scott(mesh: Mesh, t: float, fields: Array) -> Array:
    (u, v), (u_spread, v_spread) = fields, mesh.laplacian(fields)
    return np.array([1e-5 * u_spread + 0.04 * (1 - u) - u * v * v, 5e-6 * v_spread + u * v * v - 0.1 * v])


def _long_heat(mesh: Mesh, t: float, u: Array) -> Array:
    pattern = 5 * (1 + 2 * np.sin(np.pi * t / 4)) * np.sin(4 * np.pi * mesh.x[0]) * np.sin(2 * np.pi * mesh.x[1])
    return 0.001 * mesh.laplacian(u, value(0)) + np.sin(u * u) * pattern


def _stripes(x: Array, y: Array, t: float) -> Array:
    return np.exp(-(1 + 1 / 25**2) * t) * np.sin(20 * np.pi * x) * np.sin(np.pi * y)


def _multiscale(mesh: Mesh, t: float, u: Array) -> Array:
    return mesh.divergence(u, lambda f: f.slope / (500 * np.pi, np.pi)[f.axis] ** 2, value(0))


def _kuramoto_sivashinsky(mesh: Mesh, t: float, u: Array) -> Array:
    carried = mesh.divergence(u * u / 2, lambda f: f.mean)
    return -100 / 16 * (carried + mesh.laplacian(u / 16 + mesh.laplacian(u) / 16**3))


def _two_drops(x: Array, y: Array) -> list[Array]:
    left = np.tanh((0.35**2 - (x + 0.35) ** 2 - y**2) / (0.7 * 2**0.5 * 0.03))
    return [left + np.tanh((0.3**2 - (x - 0.33) ** 2 - (y - 0.1) ** 2) / (0.6 * 2**0.5 * 0.03)) + 1]


def _allen_cahn(mesh: Mesh, t: float, u: Array) -> Array:
    return mesh.laplacian(u, slope()) + (u - u * u * u) / 0.03**2


def _weld(mesh: Mesh, t: float, u: Array) -> Array:
    (x, y), peak = mesh.x, 6 * 3 ** (1 / 3) * 1652.4 / (1.67**2 * np.pi**1.5) * (0.6 / 1.002 + 1.4 / 3.34)
    arc = peak * np.exp(-3 * ((x + 10 - 10 * t) / 1.002) ** 2) * np.exp(-3 * (y / 1.67) ** 2)
    return (0.05 * mesh.laplacian(u, slope()) + arc) / 4.005e-3


def _mixture(x: Array, y: Array) -> list[Array]:
    return [1 + np.sin(2 * np.pi * x) * np.cos(2 * np.pi * y) / 2]


def _cahn_hilliard(mesh: Mesh, t: float, c: Array) -> Array:
    return mesh.laplacian(c * c * c - c - 0.001 * mesh.laplacian(c, slope()), slope())


def _option(mesh: Mesh, left: float, v: Array) -> Array:
    """In the time that is left, and in conservation form."""
    walls = value(0), value(300 - 100 * np.exp(-0.05 * left))
    return mesh.divergence(v, lambda f: 0.02 * f.x[0] ** 2 * f.slope + 0.01 * f.x[0] * f.mean, *walls) - 0.06 * v


def _two_metals(mesh: Mesh, t: float, u: Array) -> Array:
    def flux(f: Faces) -> Array:
        return 2 / sum(1 / np.where(f.x[0] + side * f.step / 2 < 0.4, 401, 80.2) for side in (-1, 1)) * f.slope

    return mesh.divergence(u, flux, value(600), value(0)) / np.where(mesh.x[0] < 0.4, 3.4392e6, 3.5179e6)


def _tracer(mesh: Mesh, t: float, c: Array) -> Array:
    return mesh.divergence(c, lambda f: 0.25 * f.slope - 0.5 * f.mean, value(100 * (t < 30)), slope())


def _shallow_water(mesh: Mesh, t: float, u: Array) -> Array:
    def flux(state: Array) -> Array:
        return np.array([state[1], state[1] ** 2 / state[0] + 9.81 * state[0] ** 2 / 2])

    def speed(state: Array) -> Array:
        return abs(state[1] / state[0]) + np.sqrt(9.81 * abs(state[0]))

    return -mesh.divergence(u, lambda f: f.upwind(flux, speed), slope())


def _flood(mesh: Mesh, t: float, s: Array) -> Array:
    def flux(f: Faces) -> Array:
        return f.upwind(lambda s: s * s / (s * s + (1 - s) ** 2), lambda s: np.array(2.0))

    return -mesh.divergence(s, flux, lambda edge, *_: np.ones_like(edge), slope())


_CHAOS = Case(_RING, 1, lambda x: [np.cos(x) * (1 + np.sin(x))], _kuramoto_sivashinsky, 2, fewest_cells=512)
CASES = {
    "burgers2d": Case(SQUARE, 1.05, lambda *x: [_front(*x, 0)], _burgers, order=1),
    "parabolic2d": Case([(-0.2, 2.5)] * 2, 1.55, lambda *x: [_peak(*x, 0)], _parabolic, 1),
    "fokker_planck3d": Case([(0, 2.1)] * 3, 1.15, lambda *x: [_shell(*x, 0)], _fokker_planck),
    "advection50": Case(_RING, 2, lambda x: [np.sin(x)], lambda m, t, u: -50 * m.divergence(u, lambda f: f.mean)),
    "battery_particle": Case([(0, 8.5e-6)], 3600, lambda r: [0.4952 * 51410], _battery, 1),
    "gray_scott": Case(SQUARE, 200, _two_spots, _gray_scott),
    "heat_longtime": Case(_UNIT, 100, lambda x, y: [np.sin(4 * np.pi * x) * np.sin(3 * np.pi * y)], _long_heat),
    "heat_multiscale": Case(_UNIT, 5, lambda *x: [_stripes(*x, 0)], _multiscale, 1),
    "ks": _CHAOS,
    "ks_short": _CHAOS._replace(end=0.344),
    "merging_drops": Case(SQUARE, 0.04, _two_drops, _allen_cahn),
    "weld": Case([(-20, 20), (-10, 10)], 2, lambda *x: [300], _weld, 1),
    "cahn_hilliard": Case(_UNIT, 1, _mixture, _cahn_hilliard, 2),
    "call_option": Case([(0, 300)], 1, lambda s: [np.maximum(s - 100, 0)], _option, 1),
    "consolidation": Case([(0, 10)], 1, lambda x: [1], lambda m, t, p: 0.0486 * m.laplacian(p, value(0), slope()), 1),
    "copper_on_iron": Case([(0, 0.8)], 10_000, lambda x: [0], _two_metals, 1),
    "dam_break": Case([(0, 10)], 6, lambda x: [np.where(x < 5, 0.005, 0.001), 0], _shallow_water, order=1),
    "inviscid_burgers": Case(
        [(-1, 1)],
        1.5,
        lambda x: [np.exp(-10 * x * x)],
        lambda m, t, u: -m.divergence(u, lambda f: f.upwind(_half_square, abs)),
        order=1,
    ),
    "tracer_slug": Case([(0, 100)], 150, lambda x: [0], _tracer, 1),
    "water_flood": Case([(0, 1)], 0.6, lambda x: [0], _flood, order=1),
}
_EXACT: dict[str, Callable[..., Array]] = {
    "burgers2d": _front,
    "parabolic2d": _peak,
    "fokker_planck3d": _shell,
    "advection50": lambda x, t: np.sin(x - 50 * t),
    "heat_multiscale": _stripes,
}


def reference(name: str) -> tuple[Array, Array]:
    """In the mesh solver's own time. Times that are all different are thinned, since each costs a whole field."""
    if name not in _EXACT:
        points, values = COMPUTED[name]()
        points[:, -1] = 1 - points[:, -1] if name == "call_option" else points[:, -1]
        every = 4 if len(np.unique(points[:, -1])) == len(points) else 1
        return points[::every], values[::every]
    case, random = CASES[name], np.random.default_rng(0)
    x = random.uniform(*zip(*case.bounds, strict=True), (_POINTS, len(case.bounds)))
    points = np.column_stack([x, (random.integers(_TIMES, size=_POINTS) + 0.5) * case.end / _TIMES])
    return points, _EXACT[name](*points.T)[:, None]


def refinements(name: str) -> dict[str, Any]:
    """Errors over the variation on ever finer meshes, in the L1 norm if there is a shock."""
    began, (points, true) = time.perf_counter(), reference(name)
    spectral_seconds = time.perf_counter() - began if name in _SPECTRAL else None
    case, runs = CASES[name], []
    power = 1 if case.order == len(case.bounds) == 1 else 2
    variation = np.mean(abs(true - true.mean(0)) ** power, 0) ** (1 / power)
    for level in itertools.count():
        cells = 2 * round(case.fewest_cells / 2 * 2 ** (level / min(len(case.bounds), 2)))
        if (solved := solve(case, cells, points, variation.min(), MOST_SECONDS)) is None:
            break
        values, seconds = solved
        if name == "dam_break":  # from the discharge to the velocity
            values[:, 1] /= values[:, 0]
        error = (np.mean(abs(values - true) ** power, 0) ** (1 / power) / variation).max()
        runs.append({"cells": cells, "seconds": seconds, "error": error})
        if error <= _ENOUGH or seconds > MOST_SECONDS / 3:
            break
    return {"axes": len(case.bounds), "runs": runs, "spectral_seconds": spectral_seconds}


if __name__ == "__main__":
    print(json.dumps(refinements(sys.argv[1])))
