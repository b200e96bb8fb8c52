"""Suites that measure kernels, or compare with other methods. Those that are timed need an otherwise idle machine."""

import shutil
import statistics
import time
from functools import partial

from rivals.mesh_cases import CASES

from suites.records import QUIET, Record, Records, has, python, script

RACED = ("parabolic2d", "burgers2d", "burgers6d")
TUNING_SECONDS, RIVAL_SECONDS = 20, 60
NOISE_DRAWS = 20
PATCHES, FEATURES = (1, 2, 3, 5, 8), (400, 1600)
RACED_TOLERANCES = (1e-3, 1e-5)
CANDIDATES = {
    "parabolic2d": [(32, 1e2, 3e-3), (32, 1e4, 3e-3), (32, 1e2, 1e-2), (64, 1e2, 3e-3)],
    "burgers2d": [(20, 1e1, 1e-2), (20, 1e2, 1e-2), (20, 1e4, 1e-2), (20, 1e2, 3e-3)],
    "burgers6d": [(20, 1e1, 1e-2), (20, 1e2, 1e-2), (20, 1e4, 1e-2), (20, 1e2, 3e-3)],
}
"""DeepXDE's width, condition weight and learning rate."""


def scaling(records: Records) -> None:
    """A step on ever more patches."""
    for patches in PATCHES:
        records.keep(str(patches), partial(script, "measurements.scaling", patches, threads=1))


def start_up(records: Records) -> None:
    """Commands that do not train, in turn with the import of torch alone."""
    records.train("run", "problem=burgers2d", "tolerance=1e-3", QUIET)
    commands = {
        "import torch": ("-c", "import torch"),
        "pmsm check": ("-m", "lightning_pmsm", "check", "problem=burgers2d"),
        "pmsm predict": ("-m", "lightning_pmsm", "predict", records.runs / "run", "--grid", 3),
    }

    def seconds(words: tuple[object, ...]) -> float:
        start = time.perf_counter()
        python(*words, threads=None)
        return time.perf_counter() - start

    def measure() -> Record:
        turns = [{name: seconds(words) for name, words in commands.items()} for _ in range(5)]
        return {name: statistics.median(turn[name] for turn in turns) for name in commands}

    records.keep("seconds", measure)


def compiled(records: Records) -> None:
    for name in ("burgers2d", "burgers6d", "kdv"):
        records.keep(name, partial(script, "measurements.kernels", "compiled", name, threads=1))


def adam(records: Records) -> None:
    for name in ("burgers2d", "burgers6d") if has("deepxde") else ():
        records.keep(name, partial(script, "measurements.kernels", "adam", name, threads=1))


def race(records: Records) -> None:
    """Error against time. DeepXDE runs with the best of its candidates, which is tuned for free."""
    for name in RACED:
        for tolerance in RACED_TOLERANCES:
            words = (f"problem={name}", f"tolerance={tolerance:g}", QUIET)
            records.train(f"{name}-pmsm-{tolerance:g}", *words, threads=None)
        if has("deepxde"):
            best = _tuned(Records(records.path.parent, tuning.__name__, None), name)
            records.keep(f"{name}-deepxde", partial(script, "rivals.deepxde_solver", name, RIVAL_SECONDS, *best))
        for features in FEATURES if has("fastlsq") else ():
            records.keep(f"{name}-fastlsq-{features}", partial(script, "rivals.fastlsq_solver", name, features))
    records.timed("parabolic2d-grid-0.01", ("problem=parabolic2d", "method=grid", "tolerance=0.01", QUIET))
    for cells in (64, 128, 256, 512):
        records.keep(f"parabolic2d-mesh-{cells}", partial(script, "rivals.finite_differences", cells, threads=1))


def mesh(records: Records) -> None:
    for name in CASES:
        records.keep(name, partial(script, "rivals.mesh_cases", name, threads=1))


def _tuned(records: Records, name: str) -> tuple[float, ...]:
    """The candidate with the least true error after a short run."""

    def error(candidate: tuple[float, ...]) -> float:
        run = partial(script, "rivals.deepxde_solver", name, TUNING_SECONDS, *candidate, threads=1)
        return records.keep("-".join([name, *(f"{value:g}" for value in candidate)]), run)["rel_l2"]

    return min(CANDIDATES[name], key=error)


def double_wells(records: Records) -> None:
    """A density that splits, against a simulation of its particles and a kernel estimate from them."""
    records.train("run", "scripts/problems/densities/double_wells.yaml", "budget=thorough", QUIET)
    records.keep("monte_carlo", partial(script, "measurements.monte_carlo", records.runs / "run", threads=1))


def noise_draws(records: Records) -> None:
    """The same fit on data with other noise."""
    for draw in range(NOISE_DRAWS):
        shutil.rmtree(folder := records.runs / str(draw), ignore_errors=True)
        records.keep(str(draw), partial(script, "measurements.noise_draws", draw, folder, threads=1))


def tuning(records: Records) -> None:
    for name in RACED if has("deepxde") else ():
        _tuned(records, name)


PUBLISHED = (race, noise_draws)
ON_REQUEST = (mesh, tuning, scaling, start_up, compiled, adam, double_wells)
