"""The suite for solids, flows and heat in three dimensions, beside finite elements."""

from functools import partial

from references.engineering import FINE_LEVELS

from suites.records import QUIET, Records, has, script
from suites.training import problem_files
from suites.unit import time_the_unit

PROBLEMS = ("beam", "cooks_membrane", "bar", "heated_cavity", "cylinder", "laser_track", "cooks_family")
FAMILY = "cooks_family"
"""It is asked for 3e-3."""


def engineering(records: Records) -> None:
    """Timed: the unit, and for each problem seed 0 and then scikit-fem, which also gives the reference."""
    if not has("skfem"):
        return
    time_the_unit(records)
    for name in PROBLEMS:
        records.timed(f"{name}-0", (problem_files("engineering")[name], *["tolerance=3e-3"] * (name == FAMILY), QUIET))
        if name in FINE_LEVELS:
            rival = partial(script, "rivals.finite_elements", name, records.reference_file(name), threads=1)
            records.keep(f"finite_elements_on_{name}", rival)
