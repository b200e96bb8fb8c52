"""The suites for problems without walls."""

from functools import cache, partial

import numpy as np
from references.spectral import Array
from references.unbounded import AT_THE_MONEY, REFERENCES

import lightning_pmsm as pmsm
from lightning_pmsm.results.folder import RunFolder
from suites.records import QUIET, Record, Records, has, script
from suites.training import SEEDS, problem_files
from suites.unit import time_the_unit

TOLERANCES = {
    "endless_rod": 1e-4, "two_solitons": None, "heston": 1e-4, "american": 3e-4, "basket": 3e-4, "basket50": None,
    "best_share": 3e-4, "american_mean": None, "steering": 1e-5, "steering_ring": None, "bistable": 1e-4,
    "default_risk": None, "motors": None,
}  # fmt: skip
"""Each case with the tolerance that it is asked for, if any."""
NONLINEAR = ("steering", "bistable", "default_risk")
_STEP = 1e-2
"""The references' Greeks are differences over this share of the price."""


def _words(case: str) -> tuple[str, ...]:
    """Return the words for a case. A number at the end of its name is that of its axes."""
    name = case.rstrip("0123456789")
    axes, tolerance = case[len(name) :], TOLERANCES.get(case, TOLERANCES.get(f"{name}50", TOLERANCES[name]))
    options = {"problem.parameters.N": axes, "tolerance": tolerance}
    return (problem_files("open")[name], *(f"{key}={value}" for key, value in options.items() if value))


@cache
def _reference(name: str, axes: int) -> tuple[Array, Array]:
    return REFERENCES[name](axes)


def scored(folder: RunFolder) -> Record:
    """Return the error over the variation, or at a focal point over the value, and the errors of any Greeks."""
    solution = pmsm.load(folder.path)
    problem = solution.problem
    points, true = _reference(problem.name, problem.box.space_dimension)
    error = np.sqrt(np.mean((solution.predict(points, extrapolate=True)[:, 0] - true) ** 2)) / (
        true.std() or abs(true[0])
    )
    price, point = AT_THE_MONEY.get(problem.name, (None, []))
    if price is None or len(point) != len(problem.coordinates):
        return {"error": float(error)}
    step, axis = _STEP * point[0] * np.eye(len(point))[0], problem.coordinates[0]
    far_below, below, middle, above, far_above = (price(point + k * step) for k in range(-2, 3))
    delta = (8 * (above - below) - far_above + far_below) / (12 * step[0])
    gamma = (16 * (above + below) - far_above - far_below - 30 * middle) / (12 * step[0] ** 2)
    found = solution.derivatives([point], ["V", f"diff(V, {axis})", f"diff(V, {axis}, 2)"], extrapolate=True)[0]
    greeks = {"price": abs(found[0] / middle - 1), "delta": abs(found[1] - delta), "gamma": abs(found[2] / gamma - 1)}
    return {"error": float(error), "greeks": greeks}


def open_timed(records: Records) -> None:
    """Timed: the unit, seed 0 of each case, a basket of 100, and the rivals."""
    time_the_unit(records)
    for case in (*TOLERANCES, "basket100"):
        records.train(f"{case}-0", *_words(case), QUIET, threads=None, more=scored)
    for name in NONLINEAR:
        records.keep(f"deep_bsde_on_{name}", partial(script, "rivals.deep_bsde", name))
    if has("QuantLib"):
        records.keep("pricers", partial(script, "rivals.pricers"))


def open_seeds(records: Records) -> None:
    """The other seeds."""
    jobs = {f"{case}-{seed}": (*_words(case), f"seed={seed}") for case in TOLERANCES for seed in SEEDS[1:]}
    records.train_all(jobs, more=scored)


PUBLISHED = (open_timed, open_seeds)
