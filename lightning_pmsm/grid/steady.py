"""Solving a steady problem on one grid."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lightning_pmsm.analysis.amplitudes import governing_equations
from lightning_pmsm.analysis.posedness import floating_fields
from lightning_pmsm.grid.history import History
from lightning_pmsm.grid.line import Matrix
from lightning_pmsm.grid.newton import newton, sizes_of
from lightning_pmsm.grid.system import System
from lightning_pmsm.grid.work import Counted, WorkAccount
from lightning_pmsm.tables.arrays import Array


class SteadyState(NamedTuple):
    """A steady solution, with what its Jacobian says of it."""

    history: History
    response: History
    """The response to a smooth source. It grows from grid to grid if the solution is not unique."""
    imbalance: float
    """The relative change if the flux that the walls fail to balance left the domain at another place."""


def steady_state(system: System, y: Array, scales: Array, account: WorkAccount) -> SteadyState:
    """Solve from `y`. A field that is known up to a constant is held in one cell, and then given the mean zero."""
    counted, still, floating = Counted(system, account), np.zeros(system.size), floating_fields(system.problem)
    cells, governing = system.cell_values.indices, governing_equations(system.problem)
    rows = cells[0] * system.variables + np.array([governing[f] for f in floating], dtype=int)
    columns = cells[0] * system.variables + np.array(floating, dtype=int)
    kept = np.ones(system.size)
    kept[rows] = 0
    held = Matrix((np.ones(len(rows)), (rows, columns)), shape=(system.size, system.size))
    y, solve = newton(
        lambda y: kept * counted.residual(None, y, still) + held @ y,
        lambda y: sparse.diags_array(kept) @ counted.jacobian(None, y, still, 0.0) + held,
        y,
        partial(sizes_of, system, scales),
    )
    values = y.reshape(-1, system.variables).copy()
    values[:, floating] -= system.volumes @ values[cells][:, floating] / system.volumes.sum()

    def size_of(change: Array) -> Array:
        return np.sqrt(system.volumes @ change.reshape(-1, system.variables)[cells] ** 2 / system.volumes.sum())

    source, spilt = np.zeros_like(values), np.zeros_like(values)
    unit_places = system.problem.box.to_unit(system.positions([line.nodes[line.cells] for line in system.lines]))
    source[cells] = np.exp(unit_places.numpy() @ (1.0, 1.7)[: len(system.lines)])[:, None]
    source[:, [governing[f] for f in floating]] = 0
    spilt[cells[-1]] = ((1 - kept) * system.residual(None, y, still)).reshape(values.shape)[cells[0]]
    spilt *= system.volumes[0] / system.volumes[-1]
    variation = np.maximum(size_of(values - values[cells].mean(0)), 1e-300)
    history, response = (History.of_one_state(system, state) for state in (values, solve(source.ravel())))
    return SteadyState(history, response, float((size_of(solve(spilt.ravel())) / variation).max()))
