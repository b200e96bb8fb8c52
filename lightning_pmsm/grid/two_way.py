"""A grid with data at both ends of the time, solved for all times at once by Newton's method.

A row with a rate holds between two times, by the midpoint rule, and any other row at the later time. At the first
time, the rows with a rate give way to the initial data and the terminal conditions.
"""

import itertools
from typing import cast

import numpy as np
from scipy import sparse

from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.grid.blocks import Stack
from lightning_pmsm.grid.history import History
from lightning_pmsm.grid.layout import NoGridError
from lightning_pmsm.grid.line import Matrix
from lightning_pmsm.grid.newton import newton, sizes_of
from lightning_pmsm.grid.system import System
from lightning_pmsm.grid.work import Counted, WorkAccount
from lightning_pmsm.tables.arrays import Array


def graded_times(span: Span, steps: int) -> Array:
    """Return Chebyshev's points. Their short steps at both ends damp what the midpoint rule would leave ringing."""
    return np.interp(-np.cos(np.linspace(0, np.pi, steps + 1)), (-1, 1), span)


class TwoWay:
    """The unknowns of a system at some `times`. Those of the initial fields have the values of `first`."""

    def __init__(self, system: System, times: Array, first: Array, account: WorkAccount) -> None:
        self._system, self._times, self._first, self._account = system, times, first, account
        self._counted, problem = Counted(system, account), system.problem
        on_rates = system.pattern(by_values=0.0)
        self._has_rate = on_rates.sum(1) > 0
        backward = [problem.real_fields.index(field) for field in problem.terminal_fields]
        is_backward = np.isin(system.variable_of % len(problem.real_fields), backward)
        self._given = Matrix(sparse.eye_array(system.size, format="csr")[(on_rates.sum(0) > 0) & ~is_backward])
        self._terminal = self._terminal_conditions()
        if self._given.shape[0] + self._terminal.pattern().shape[0] != self._has_rate.sum():
            raise NoGridError("with terminal data, a grid needs one equation for each field's rate")

    def _terminal_conditions(self) -> Stack:
        system, blocks = self._system, []
        assert system.problem.terminal is not None
        for condition in system.problem.terminal.conditions.expressions:
            axes = system.problem.axes_in(condition)
            part = next((part for part in system.subgrids if part.axes == axes), system.subgrids[0])
            blocks.append(system.block(Operator([condition], system.problem.scope), part, part.in_cells))
            if blocks[-1].on_rates.nnz:
                raise NoGridError("a grid takes no rate in terminal data")
        return Stack(blocks)

    def _residual(self, y: Array) -> Array:
        self._account.require_more()
        states, times, still = y.reshape(len(self._times), -1), self._times, np.zeros(self._system.size)
        at_times = [self._counted.residual(t, state, still) for t, state in zip(times, states, strict=True)]
        rows = [at_times[0][~self._has_rate], self._given @ (states[0] - self._first)]
        for k in range(1, len(times)):
            rows.append(np.where(self._has_rate, self._counted.residual(*self._middle(states, k)), at_times[k]))
        return np.concatenate([*rows, self._terminal.values(times[-1], np.concatenate([states[-1], still]))])

    def _middle(self, states: Array, k: int) -> tuple[float, Array, Array]:
        times = self._times[k - 1 : k + 1]
        return times.mean(), (states[k - 1] + states[k]) / 2, (states[k] - states[k - 1]) / (times[1] - times[0])

    def _jacobian(self, y: Array) -> Matrix:
        states, times, size = y.reshape(len(self._times), -1), self._times, self._system.size
        still, (timed, others) = (
            np.zeros(size),
            (sparse.diags_array(1.0 * rows) for rows in (self._has_rate, ~self._has_rate)),
        )
        at_times = [self._counted.jacobian(t, state, still, 0.0) for t, state in zip(times, states, strict=True)]
        blocks: list[list[Matrix | None]] = [[None] * len(times) for _ in range(len(times) + 1)]
        blocks[0][0] = sparse.vstack([at_times[0][~self._has_rate], self._given])
        for k, (before, after) in enumerate(itertools.pairwise(times), 1):
            earlier, later = (
                self._counted.jacobian(*self._middle(states, k), sign * 2 / (after - before)) for sign in (-1, 1)
            )
            blocks[k][k - 1], blocks[k][k] = timed @ earlier / 2, timed @ later / 2 + others @ at_times[k]
        blocks[-1][-1] = self._terminal.jacobian(times[-1], np.concatenate([states[-1], still]))[:, :size]
        return Matrix(sparse.block_array(blocks))

    def history(self, start: Array, scales: Array) -> History:
        """Solve from the states `start` (T, N)."""
        count, self._account.steps = len(self._times), self._account.steps + len(self._times) - 1
        y, _ = newton(
            self._residual,
            self._jacobian,
            start.ravel(),
            lambda y: np.tile(sizes_of(self._system, scales, y.reshape(count, -1)), count),
        )
        values = y.reshape(count, -1)
        return History(self._times, values, cast(Array, np.gradient(values, self._times, axis=0, edge_order=2)))
