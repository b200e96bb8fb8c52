"""Suites that measure kernels, or compare with other methods. Those that are timed need an otherwise idle machine."""

import importlib.util
import itertools
import json
import shutil
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

from rivals.mesh_cases import CASES

from lightning_pmsm.results.folder import RunFolder
from suites.records import QUIET, ROOT, Record, Records, python
from suites.training import SEEDS

RACED = ("parabolic2d", "burgers2d", "burgers6d")
TUNING_SECONDS, TIMES_OUR_SECONDS = 20, 10
NOISE_DRAWS = 20
RELEASE = "4b55b89"
CANDIDATES = {
    "parabolic2d": [(32, 1e2, 3e-3), (32, 1e4, 3e-3), (32, 1e2, 1e-2), (64, 1e2, 3e-3)],
    "burgers2d": [(20, 1e1, 1e-2), (20, 1e2, 1e-2), (20, 1e4, 1e-2), (20, 1e2, 3e-3)],
    "burgers6d": [(20, 1e1, 1e-2), (20, 1e2, 1e-2), (20, 1e4, 1e-2), (20, 1e2, 3e-3)],
}
"""DeepXDE's width, condition weight and learning rate."""


def _script(name: str, *words: object, threads: int | None = None) -> Record:
    return json.loads(python("-m", name, *words, threads=threads).splitlines()[-1])


def _has_deepxde() -> bool:
    if not (found := importlib.util.find_spec("deepxde") is not None):
        print("DeepXDE is not installed, so its part is skipped; pip install '.[benchmark]'")
    return found


def gauss_newton(records: Records) -> None:
    for name in ("burgers2d", "burgers6d"):
        for budget in ("standard", "thorough"):
            records.keep(
                f"{name}-{budget}", partial(_script, "measurements.kernels", "gauss_newton", name, budget, threads=1)
            )


def compiled(records: Records) -> None:
    for name in ("burgers2d", "burgers6d", "kdv"):
        records.keep(name, partial(_script, "measurements.kernels", "compiled", name, threads=1))


def step_counts(records: Records) -> None:
    for name in ("burgers2d", "burgers6d"):
        records.keep(name, partial(_script, "measurements.step_counts", name, threads=1))


def adam(records: Records) -> None:
    for name in ("burgers2d", "burgers6d") if _has_deepxde() else ():
        records.keep(name, partial(_script, "measurements.kernels", "adam", name, threads=1))


def race(records: Records) -> None:
    """Error against time. DeepXDE runs with the best of its candidates, which is tuned for free."""
    for name in RACED:
        records.train(f"{name}-pmsm-short", f"problem={name}", "tolerance=1e-3", QUIET, threads=None)
        ours = records.train(f"{name}-pmsm", f"problem={name}", QUIET, threads=None)
        if _has_deepxde():
            best = _tuned(Records(records.path.parent, tuning.__name__, None), name)
            seconds = TIMES_OUR_SECONDS * ours["training_seconds"]
            records.keep(f"{name}-deepxde", partial(_script, "rivals.deepxde_solver", name, seconds, *best))
    for cells in (64, 128, 256, 512):
        records.keep(f"parabolic2d-mesh-{cells}", partial(_script, "rivals.finite_differences", cells, threads=1))


def mesh(records: Records) -> None:
    for name in CASES:
        records.keep(name, partial(_script, "rivals.mesh_cases", name, threads=1))


def release(records: Records) -> None:
    """The default command of an earlier commit and of this code, in turn."""
    with tempfile.TemporaryDirectory() as earlier:
        archive = Path(earlier, "source.zip")
        subprocess.run(["git", "archive", "-o", archive, RELEASE], cwd=ROOT, check=True)
        shutil.unpack_archive(archive, earlier)
        for seed, (label, source) in itertools.product(SEEDS, {RELEASE: Path(earlier), "now": ROOT}.items()):
            records.keep(f"{label}-{seed}", partial(_default_run, source, seed))


def _default_run(source: Path, seed: int) -> Record:
    with tempfile.TemporaryDirectory() as folder:
        words, start = ("problem=parabolic2d", f"seed={seed}", f"run_dir={folder}"), time.perf_counter()
        python("-m", "lightning_pmsm", "train", *words, threads=None, source=source)
        return {"seconds": time.perf_counter() - start} | RunFolder(Path(folder)).read_summary()


def _tuned(records: Records, name: str) -> tuple[float, ...]:
    """The candidate with the least true error after a short run."""

    def error(candidate: tuple[float, ...]) -> float:
        run = partial(_script, "rivals.deepxde_solver", name, TUNING_SECONDS, *candidate, threads=1)
        return records.keep("-".join([name, *(f"{value:g}" for value in candidate)]), run)["rel_l2"]

    return min(CANDIDATES[name], key=error)


def double_wells(records: Records) -> None:
    """A density that splits, against a simulation of its particles and a kernel estimate from them."""
    records.train("run", "scripts/problems/densities/double_wells.yaml", "budget=thorough", QUIET)
    records.keep("monte_carlo", partial(_script, "measurements.monte_carlo", records.runs / "run", threads=1))


def noise_draws(records: Records) -> None:
    """The same fit on data with other noise."""
    for draw in range(NOISE_DRAWS):
        shutil.rmtree(folder := records.runs / str(draw), ignore_errors=True)
        records.keep(str(draw), partial(_script, "measurements.noise_draws", draw, folder, threads=1))


def tuning(records: Records) -> None:
    for name in RACED if _has_deepxde() else ():
        _tuned(records, name)


ALL = (release, gauss_newton, compiled, step_counts, adam, tuning, race, mesh, double_wells, noise_draws)
