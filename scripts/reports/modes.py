"""The tables for eigenvalues."""

import statistics

from references.modes import SPECTRA
from suites.modes import CHAIN

from reports.cells import read, seeds_of, short, table, timed_table, two_digits


def modes() -> str:
    return timed_table(SPECTRA, "modes", "modes")


def modes_beside_elements() -> str:
    ours = read("modes")["drum_solving"]
    rival = next(run for run in read("modes")["skfem"]["runs"] if run["error"] < 1e-6)
    rows = [["Ours", ours["error"], ours["solving"]], ["scikit-fem, graded by hand", rival["error"], rival["seconds"]]]
    return table("Solver|Error|Seconds, without imports", [[name, short(e), two_digits(s)] for name, e, s in rows])


def modes_beside_monte_carlo() -> str:
    rows = []
    for name, key, clock in (
        ("Ours", CHAIN, "wall_seconds"),
        ("Stochastic reconfiguration", "reconfiguration", "seconds"),
    ):
        runs = seeds_of("modes", key)
        error = statistics.fmean(run["error"] ** 2 for run in runs) ** 0.5
        deviation, seconds = (statistics.median(run[own] for run in runs) for own in ("local_energy_deviation", clock))
        rows.append([name, short(error), short(deviation), f"{seconds:.0f}"])
    return table("Step|Error, root mean square|Deviation of the local energy, median|Seconds, median", rows)


TABLES = (modes, modes_beside_elements, modes_beside_monte_carlo)
