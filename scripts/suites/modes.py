"""The suites for eigenvalues."""

from functools import partial

from references.modes import SPECTRA, lattice_field

from suites.records import QUIET, Record, Records, has, script
from suites.training import SEEDS, problem_files
from suites.unit import time_the_unit

TOLERANCE, CHAIN = "tolerance=1e-5", "lattice_field"
SAMPLED = ("two_electrons", CHAIN)
"""The others draw no random numbers, so their seed plays no part."""


def _words(name: str) -> tuple[str, ...]:
    return problem_files("modes")[name], "tolerance=1e-4" if name == "two_electrons" else TOLERANCE, QUIET


def _reconfigured(seconds: float, seed: int) -> Record:
    found = script("rivals.reconfiguration", _words(CHAIN)[0], seconds, seed)
    return found | {"seconds": seconds, "error": float(abs(found["energy"] / lattice_field()[0] - 1))}


def modes(records: Records) -> None:
    """Timed: the unit and each problem; the drum beside finite elements, and the chain beside Monte Carlo."""
    time_the_unit(records)
    for name in SPECTRA:
        for seed in SEEDS if name in SAMPLED else SEEDS[:1]:
            run = records.train(f"{name}-{seed}", *_words(name), f"seed={seed}", threads=None)
            if name == CHAIN:
                records.keep(f"reconfiguration-{seed}", partial(_reconfigured, run["wall_seconds"], seed))
    records.timed("drum_solving", _words("drum"))
    if has("skfem"):
        records.keep("skfem", partial(script, "rivals.fem_modes"))


PUBLISHED = (modes,)
