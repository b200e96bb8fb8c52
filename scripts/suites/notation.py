"""The suites for complex fields, integrals and curved coordinates."""

from suites.records import QUIET, Records
from suites.training import SEEDS, problem_files
from suites.unit import time_the_unit

PRECISE = ("cooling_ball", "cohorts")
"""They are asked for 1e-4."""
TWIN = "wave_packet_in_parts"
"""It is a complex problem as two real fields, and is only timed."""


def _words(name: str) -> tuple[str, ...]:
    return (problem_files("notation")[name], *["tolerance=1e-4"] * (name in PRECISE))


def notation_timed(records: Records) -> None:
    """Timed: the unit, and seed 0 of each problem."""
    time_the_unit(records)
    for name in problem_files("notation"):
        records.train(f"{name}-0", *_words(name), QUIET, threads=None)


def notation(records: Records) -> None:
    """The other seeds."""
    names = [name for name in problem_files("notation") if name != TWIN]
    records.train_all({f"{name}-{seed}": (*_words(name), f"seed={seed}") for name in names for seed in SEEDS[1:]})


PUBLISHED = (notation_timed, notation)
