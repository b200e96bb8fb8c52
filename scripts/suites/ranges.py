"""The suites for problems with ranges."""

from functools import partial

from measurements import families

import lightning_pmsm as pmsm
from lightning_pmsm.results.folder import RunFolder
from suites.records import QUIET, Record, Records, has, script
from suites.training import SEEDS, problem_files
from suites.unit import time_the_unit

MANY_RANGES = ("random_medium", "torch")
"""They get budget=thorough, and are compared with the surrogates."""
DIFFERENTIATED = ("steepening", "breakthrough", "outbreak")
"""Their sensitivities are measured."""


def _words(name: str) -> tuple[str, ...]:
    return (problem_files("ranges")[name], *["budget=thorough"] * (name in MANY_RANGES))


def _asked(folder: RunFolder) -> Record:
    solution = pmsm.load(folder.path)
    slopes = families.sensitivities(solution) if solution.problem.name in DIFFERENTIATED else {}
    return {"sensitivities": slopes, "output_errors": families.outputs(solution)}


def _asked_and_studied(folder: RunFolder) -> Record:
    return _asked(folder) | {"study_seconds": families.study_seconds(pmsm.load(folder.path))}


def ranges_timed(records: Records) -> None:
    """Timed: the unit, seed 0 of each problem, calibrations, and the surrogates."""
    time_the_unit(records)
    for name in sorted(problem_files("ranges"), key=lambda name: name in MANY_RANGES):
        records.train(f"{name}-0", *_words(name), QUIET, threads=None, more=_asked_and_studied)
    for draw in range(families.DRAWS):
        records.keep(f"calibration-{draw}", partial(families.calibration, records.runs / "outbreak-0", draw))
    for name in MANY_RANGES if has("sklearn") else ():
        records.keep(f"surrogates_of_{name}", partial(script, "rivals.surrogates", name))


def ranges(records: Records) -> None:
    """The other seeds."""
    jobs = {f"{name}-{seed}": (*_words(name), f"seed={seed}") for name in problem_files("ranges") for seed in SEEDS[1:]}
    records.train_all(jobs, more=_asked)


PUBLISHED = (ranges_timed, ranges)
