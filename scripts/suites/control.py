"""The suites for control and reachable sets."""

from functools import partial

import numpy as np

import lightning_pmsm as pmsm
from lightning_pmsm.results.folder import RunFolder
from suites.records import QUIET, Record, Records, has, script
from suites.training import SEEDS, problem_files
from suites.unit import time_the_unit

TOLERANCES = {"pursuit": 3e-2, "followers40": 3e-3, "ridges": 1e-2, "satellite": 1e-2, "merton": None, "beads": 2e-2}
ONCE = {"followers3": 1e-2, "followers4": 1e-2, "followers100": 3e-3, "quadrotor": 0.1}
"""These have seed 0 only."""
ON_GRIDS, BY_SINES = ("pursuit", "followers3", "followers4"), ("pursuit", "followers40")


def words_for(case: str) -> tuple[str, ...]:
    """Return the words for a case. A number at the end of its name is that of its axes."""
    name, tolerance = case.rstrip("0123456789"), (TOLERANCES | ONCE)[case]
    size = [f"problem.parameters.N={int(case[len(name) :]) - 1}", f"problem.name={case}"] if name != case else []
    return (problem_files("control")[name], *size, *([f"tolerance={tolerance}"] if tolerance else []))


def _reachable_set(records: Records, folder: RunFolder) -> Record:
    """Return the verdict's entry, and the share of the reference's points that lie on the wrong side of zero."""
    solution = pmsm.load(folder.path)
    if not (found := solution.summary["verdict"].get("reachable_set")):
        return {}
    if not (path := records.computed / f"{solution.problem.name}.npz").exists():
        return {"reachable_set": found}
    points, true = np.load(path).values()
    return {"reachable_set": found, "wrong_side": float(np.mean((solution.predict(points) < 0) != (true < 0)))}


def control_timed(records: Records) -> None:
    """Timed: the unit, seed 0 of each case, and the rivals."""
    if not has("hj_reachability"):
        return
    time_the_unit(records)
    for case in TOLERANCES | ONCE:
        records.train(f"{case}-0", *words_for(case), QUIET, threads=None, more=partial(_reachable_set, records))
    for case in ON_GRIDS:
        records.keep(f"grids_on_{case}", partial(script, "rivals.level_sets", case, records.reference_file(case)))
    for case in BY_SINES:
        rival = partial(script, "rivals.sine_network", words_for(case)[0], records.reference_file(case))
        records.keep(f"sines_on_{case}", rival)


def control_seeds(records: Records) -> None:
    """The other seeds."""
    if has("hj_reachability"):
        jobs = {f"{case}-{seed}": (*words_for(case), f"seed={seed}") for seed in SEEDS[1:] for case in TOLERANCES}
        records.train_all(jobs, more=partial(_reachable_set, records))


PUBLISHED = (control_timed, control_seeds)
