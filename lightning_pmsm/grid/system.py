"""A problem on a grid, as the differential-algebraic system F(t, y, y') = 0 of the method of lines."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from lightning_pmsm.grid.blocks import Stack
from lightning_pmsm.grid.constraints import relaxed_constraints
from lightning_pmsm.grid.layout import AxisLayout
from lightning_pmsm.grid.line import Line, Matrix
from lightning_pmsm.grid.rows import Rows
from lightning_pmsm.grid.subgrid import Unknowns
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.tables.arrays import Array


class System(Unknowns):
    """A forward problem on `lines`. Each subgrid has as many rows as unknowns, in the same places."""

    def __init__(
        self,
        problem: Problem,
        layouts: Sequence[AxisLayout],
        lines: Sequence[Line],
        relaxation: float = 0.0,
        setting: Sequence[float] = (),
    ) -> None:
        """A drift off any constraint decays at the rate of the `relaxation`."""
        super().__init__(problem, lines, setting)
        constraints = relaxed_constraints(problem, relaxation)
        rows = [Rows(self, part, layouts, constraints) for part in self.subgrids]
        own = (
            sparse.block_diag([part.on_values for part in rows]),
            sparse.block_diag([part.on_rates for part in rows]),
        )
        self._linear = Matrix(sparse.hstack(own))
        self._placing = Matrix(
            sparse.block_diag([sparse.hstack([matrix for matrix, _ in part.blocks]) for part in rows])
        )
        blocks = [block for part in rows for _, block in part.blocks]
        fluxes = [(blocks.index(part.blocks[0][1]), *flux) for part in rows for flux in part.fluxes]
        self._stack = Stack(blocks, fluxes)

    def residual(self, t: float | None, y: Array, rates: Array) -> Array:
        """Evaluate F."""
        state = np.concatenate([y, rates])
        return self._linear @ state + self._placing @ self._stack.values(t, state)

    def jacobian(self, t: float | None, y: Array, rates: Array, by_rates: float) -> Matrix:
        """Return ∂F/∂y + by_rates ∂F/∂y'. An entry may be stored as two parts."""
        state = np.concatenate([y, rates])
        return self._folded(self._linear + self._placing @ self._stack.jacobian(t, state), by_rates)

    def pattern(self, by_values: float = 1.0) -> Matrix:
        """Return a matrix that is positive wherever by_values ∂F/∂y + ∂F/∂y' may not be zero."""
        return self._folded(abs(self._linear) + abs(self._placing) @ self._stack.pattern(), 1.0, by_values)

    def _folded(self, matrix: Matrix, by_rates: float, by_values: float = 1.0) -> Matrix:
        is_rate, columns = np.divmod(matrix.indices, self.size)
        entries = matrix.data * np.where(is_rate, by_rates, by_values)
        return Matrix((entries, columns, matrix.indptr), shape=(self.size, self.size))
