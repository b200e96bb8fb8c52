"""Solving a steady problem on one grid."""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from lightning_pmsm.analysis.amplitudes import governing_equations
from lightning_pmsm.analysis.posedness import floating_fields
from lightning_pmsm.grid.history import History
from lightning_pmsm.grid.line import Matrix
from lightning_pmsm.grid.newton import Solve, newton, sizes_of
from lightning_pmsm.grid.system import System
from lightning_pmsm.grid.work import Counted, WorkAccount
from lightning_pmsm.tables.arrays import Array

Numbers = NDArray[np.intp]


class SteadyState(NamedTuple):
    """A steady solution, with what its Jacobian says of it."""

    history: History
    response: History
    """The response to a smooth source. It grows from grid to grid if the solution is not unique."""
    imbalance: float
    """The relative change if the flux that the walls fail to balance left the domain at another place."""


def _holding(
    system: System, y: Array, scales: Array, account: WorkAccount, rows: Numbers, columns: Numbers, values: Array
) -> tuple[Array, Solve]:
    """Solve with some rows given up, and as many unknowns held at their `values`."""
    counted, still, kept = Counted(system, account), np.zeros(system.size), np.ones(system.size)
    kept[rows] = 0
    held = Matrix((np.ones(len(rows)), (rows, columns)), shape=(system.size, system.size))
    return newton(
        lambda y: kept * counted.residual(None, y, still) + held @ (y - values),
        lambda y: sparse.diags_array(kept) @ counted.jacobian(None, y, still, 0.0) + held,
        y,
        partial(sizes_of, system, scales),
    )


def second_start(system: System, y: Array, scales: Array, account: WorkAccount) -> Array:
    """Leave a start at which the equations are singular, as a conductivity such as u is at zero.

    Nor can a constant be found from shapeless fields, so those are first solved for with the constants held.
    """
    is_constant = np.isin(system.variable_of, system.problem.constant_fields)
    lifted, held = y + scales[system.variable_of] * ~is_constant, np.flatnonzero(is_constant)
    return _holding(system, lifted, scales, account, held, held, y)[0] if len(held) else lifted


def steady_state(system: System, y: Array, scales: Array, account: WorkAccount) -> SteadyState:
    """Solve from `y`. A field that is known up to a constant is held in one cell, and then given the mean zero."""
    still, floating = np.zeros(system.size), floating_fields(system.problem)
    governing = governing_equations(system.problem)
    owners = {f: part for part in system.subgrids for f in part.fields}

    def cells_of(f: int, is_row: bool = False) -> Numbers:
        part = owners[f]
        return part.cells_of(part.equations.index(governing[f]) if is_row else part.fields.index(f))

    rows, columns = (np.array([cells_of(f, is_row)[0] for f in floating], dtype=int) for is_row in (True, False))
    y, solve = _holding(system, y, scales, account, rows, columns, still)
    source, spilt, left = np.zeros(system.size), np.zeros(system.size), system.residual(None, y, still)
    for f, part in owners.items():
        own = cells_of(f, is_row=True)
        if f in floating:
            y[system.variable_of == f] -= np.average(y[cells_of(f)], weights=part.volumes)
            spilt[own[-1]] = left[own[0]] * part.volumes[0] / part.volumes[-1]
        else:
            places = system.problem.box.to_unit(part.positions([site.places for site in part.in_cells]))[:, part.axes]
            source[own] = np.exp(places.numpy() @ (1.0, 1.7)[: len(part.axes)])
    moved, imbalance = solve(spilt), 0.0
    for f, part in (entry for entry in owners.items() if entry[1].axes):
        change, variation = (
            np.sqrt(part.volumes @ own**2) for own in (moved[cells_of(f)], y[cells_of(f)] - y[cells_of(f)].mean())
        )
        imbalance = max(imbalance, float(change / max(variation, 1e-300)))
    return SteadyState(History.of_one_state(system, y), History.of_one_state(system, solve(source)), imbalance)
