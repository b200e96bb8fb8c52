"""The suites for coupled parts, free boundaries and events."""

from functools import partial

import numpy as np
from references.coupled import COMPUTED

import lightning_pmsm as pmsm
from lightning_pmsm.files import write_text
from lightning_pmsm.plain_yaml import dump_yaml
from lightning_pmsm.results.folder import RunFolder
from suites.records import QUIET, ROOT, Record, Records, has, script
from suites.training import SEEDS, problem_files
from suites.unit import time_the_unit

TRUE = {"Dp": 4e-15, "kn": 6.48e-7}
_RANGES = {"Dp": {"loguniform": [3e-15, 8e-15]}, "kn": {"loguniform": [3e-7, 1.5e-6]}}
_NOISE, _READINGS = 2e-3, slice(5, 300, 10)


def against_pybamm(rival: Record, folder: RunFolder) -> Record:
    """Return how far the voltage is from that on PyBaMM's finest mesh, at the first instant and from then on."""
    voltage = pmsm.load(folder.path).output("voltage", t=np.array(rival["times"]))
    apart = np.abs(voltage - (true := rival["runs"][-1]["voltage"]))
    error = np.sqrt(np.mean(apart**2)) / np.std(true)
    return {"volts_at_first": float(apart[0]), "volts": float(apart[1:].max()), "error": float(error)}


def _calibrated(rival: Record, folder: RunFolder) -> Record:
    times, voltage = np.array(rival["times"])[_READINGS], np.array(rival["runs"][-1]["voltage"])[_READINGS]
    data = {"t": times, "voltage": voltage + np.random.default_rng(0).normal(0, _NOISE, len(times))}
    found = pmsm.load(folder.path).calibrate(data)
    return {"found": {name: {key: found[name][key] for key in ("value", "std")} for name in TRUE}}


def coupled_timed(records: Records) -> None:
    """Timed: the unit, seed 0 of each problem, and the battery beside PyBaMM, alone and over two ranges."""
    time_the_unit(records)
    files = problem_files("coupled")
    for name in COMPUTED:
        records.train(f"{name}-0", files[name], QUIET, threads=None)
    if not has("pybamm"):
        return
    rival = records.keep("pybamm", partial(script, "rivals.battery"))
    records.train("battery", files["battery"], QUIET, threads=None, more=partial(against_pybamm, rival))
    keys = pmsm.Problem.from_file(ROOT / files["battery"]).to_dict() | {"name": "batteries", "time": [0, 3000]}
    fixed = {name: value for name, value in keys["parameters"].items() if name not in _RANGES}
    path = ROOT / "logs" / "batteries.yaml"
    write_text(path, dump_yaml(keys | {"parameters": fixed, "ranges": _RANGES, "events": None}))
    words = (str(path), "method=grid", "tolerance=2e-2", QUIET)
    records.train("batteries", *words, threads=None, more=partial(_calibrated, rival))


def coupled_seeds(records: Records) -> None:
    """The other seeds."""
    files = problem_files("coupled")
    records.train_all({f"{name}-{seed}": (files[name], f"seed={seed}") for name in COMPUTED for seed in SEEDS[1:]})


PUBLISHED = (coupled_timed, coupled_seeds)
