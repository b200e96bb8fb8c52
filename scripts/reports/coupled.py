"""The tables for coupled parts."""

import numpy as np
from references.coupled import COMPUTED
from suites.coupled import TRUE

from reports.cells import read, short, table, timed_table, two_digits


def coupled() -> str:
    return timed_table(COMPUTED, "coupled_timed", "coupled_seeds")


def battery() -> str:
    ours, (usual, fine) = read("coupled_timed")["battery"], read("coupled_timed")["pybamm"]["runs"]
    apart = np.abs(np.subtract(usual["voltage"], fine["voltage"]))
    rows = [
        ["Ours", ours["volts_at_first"], ours["volts"], ours["events"][0]["t"], ours["seconds"]],
        ["PyBaMM, on its own mesh", apart[0], apart[1:].max(), usual["end"], usual["seconds"]],
        ["PyBaMM, on 80 cells", 0.0, 0.0, fine["end"], fine["seconds"]],
    ]
    cells = [[name, f"{1e3 * a:.1f}", f"{1e3 * b:.1f}", f"{end:.1f}", two_digits(s)] for name, a, b, end, s in rows]
    return table("Solver|mV apart at t = 0|From then on|Empty at t|Seconds", cells)


def battery_calibration() -> str:
    run = read("coupled_timed")["batteries"]
    rows = [
        [name, f"{TRUE[name]:.3g}", f"{own['value']:.3g}", short(own["std"]), f"{run['seconds']:.0f}"]
        for name, own in run["found"].items()
    ]
    return table("Range|True|Found|Deviation|Seconds to solve", rows)


TABLES = (coupled, battery, battery_calibration)
