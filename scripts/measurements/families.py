"""What is asked of a solution over ranges, against the references: sensitivities, outputs, studies and calibrations."""

import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from references import ranges as true
from references.jumps import random_points
from references.spectral import Array
from scipy.integrate import simpson

import lightning_pmsm as pmsm

SETTINGS, STUDIED = 64, 10_000
NOISE, DRAWS = 0.01, 20
_STEP = 1e-4
"""The references are differenced over this share of a range."""


def _along(function: Callable[..., Array], start: float, stop: float) -> Callable[..., tuple[Array, Array]]:
    """Turn a function of a line's coordinate and a setting into one that gives its values (settings, n) and nodes."""
    line = np.linspace(start, stop, 2001)

    def sampled(*settings: Array) -> tuple[Array, Array]:
        return np.array([function(line, *np.outer(one, np.ones_like(line))) for one in np.array(settings).T]), line

    return sampled


def _integral(function: Callable[..., Array], start: float, stop: float) -> Callable[..., Array]:
    return lambda *setting: simpson(*_along(function, start, stop)(*setting))


def _advance(*modes: Array) -> Array:
    x = np.linspace(0, 1, 401)
    columns = (np.repeat(mode, len(x)) for mode in modes)
    u = true.random_medium(np.tile(x, len(modes[0])), *columns, np.full(len(x) * len(modes[0]), 2.0))
    return simpson(u.reshape(-1, len(x)), x)


def _slope(function: Callable[..., Array], at: float, step: float, t: float) -> Callable[..., Array]:
    return lambda *s: (function(at + step, *s, t + 0 * s[0]) - function(at - step, *s, t + 0 * s[0])) / (2 * step)


OUTPUTS: dict[str, dict[str, Callable[..., Array]]] = {
    "barrier_put": {
        "price": lambda *s: true.barrier_put(100.0, *s, 0.0),
        "delta": _slope(true.barrier_put, 100.0, 1e-3, 0.0),
    },
    "breakthrough": {"held": _integral(lambda x, *s: s[2] * true.breakthrough(x, *s, 1.0), 0, 2.5)},
    "steepening": {
        "energy": _integral(lambda x, *s: true.steepening(x, *s, 1.0) ** 2, -1, 1),
        "steepest": _slope(true.steepening, 0.0, 1e-6, 1.0),
    },
    "outbreak": {
        "spared": lambda *s: true.outbreak(*s, 150 + 0 * s[0])[0],
        "peak": lambda *s: _along(lambda t, *s: true.outbreak(*s, t)[2], 0, 150)(*s)[0].max(1),
    },
    "insulation": {
        "loss": _integral(lambda t, *s: 8 * (20 - true.insulation(0.3 + 0 * t, *s, t)), 0, 86400),
        "coldest": lambda *s: _along(lambda t, *s: true.insulation(0 * t, *s, t), 0, 86400)(*s)[0].min(1),
    },
    "random_medium": {"advance": _advance},
    "torch": {"left_behind": lambda *s: true.torch(0.3, 0.3, *s, 1 + 0 * s[0])},
}
"""The true outputs, as functions of the ranges."""


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _settings(solution: pmsm.Solution, count: int, seed: int | list[int]) -> dict[str, Array]:
    random = np.random.default_rng(seed)
    return {one.name: random.uniform(one.lower, one.upper, count) for one in solution.problem.ranges}


def sensitivities(solution: pmsm.Solution) -> dict[str, float]:
    """Return the error of each field's derivative in each range, over that derivative's variation."""
    problem, found = solution.problem, {}
    function = true.FUNCTIONS[problem.name]
    points = random_points(*true.BOUNDS[function])[::4]
    for one in problem.ranges:
        step = _STEP * (one.upper - one.lower) * (np.array(problem.coordinates) == one.name)
        slopes = np.atleast_2d(function(*(points + step).T) - function(*(points - step).T)) / (2 * step.sum())
        for field, slope in zip(problem.fields, slopes, strict=True):
            name = f"{field}_{one.name}"
            found[name] = _rms(solution.derivatives(points, name)[:, 0] - slope) / slope.std()
    return found


def outputs(solution: pmsm.Solution) -> dict[str, dict[str, float]]:
    """Return the root mean squares of each output's error and of its estimate, over random settings."""
    settings = _settings(solution, SETTINGS, 0)
    return {
        name: {
            "error": _rms(solution.output(name, **settings) - function(*settings.values())),
            "estimate": _rms(solution.output_error(name, **settings)),
        }
        for name, function in OUTPUTS[solution.problem.name].items()
    }


def study_seconds(solution: pmsm.Solution) -> dict[str, float]:
    """Time a study of each output."""
    seconds = {}
    for name in OUTPUTS[solution.problem.name]:
        start = time.perf_counter()
        solution.study(name, STUDIED)
        seconds[name] = time.perf_counter() - start
    return seconds


def calibration(run: Path, draw: int) -> dict[str, object]:
    """Calibrate an outbreak on 30 noisy counts of the ill and the well. Each draw has its own truth and noise."""
    solution = pmsm.load(run)
    truth, t = _settings(solution, 1, [1, draw]), np.linspace(5, 150, 30)
    well, _, ill = true.outbreak(*truth.values(), t) + np.random.default_rng([2, draw]).normal(0, NOISE, (3, len(t)))
    start = time.perf_counter()
    found = solution.calibrate({"t": t, "S": well, "I": ill}, seed=draw)
    intervals = {name: found[name]["interval"] for name in truth}
    held = {name: bool(low <= truth[name][0] <= high) for name, (low, high) in intervals.items()}
    return {"seconds": time.perf_counter() - start, "held": held}
