"""A 1C discharge of PyBaMM's Doyle-Fuller-Newman model, with the parameters of Chen et al. (2020).

    PYTHONPATH=scripts python -m rivals.battery

The first run has PyBaMM's own mesh. The seconds include building the model, and leave out imports.
"""

import json
import os
import time

import numpy as np

os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
import pybamm

CELLS, TIMES = (None, 80), np.linspace(0, 3550, 356)


def discharge(cells: int | None) -> dict[str, object]:
    start, mesh = time.perf_counter(), cells and dict.fromkeys(("x_n", "x_s", "x_p", "r_n", "r_p"), cells)
    model, values = pybamm.lithium_ion.DFN(), pybamm.ParameterValues("Chen2020")
    solution = pybamm.Simulation(model, parameter_values=values, var_pts=mesh).solve([0, 3700])
    voltage = solution["Voltage [V]"](t=TIMES).tolist()
    return {"cells": cells, "seconds": time.perf_counter() - start, "voltage": voltage, "end": float(solution.t[-1])}


if __name__ == "__main__":
    print(json.dumps({"version": pybamm.__version__, "times": TIMES.tolist(), "runs": [*map(discharge, CELLS)]}))
