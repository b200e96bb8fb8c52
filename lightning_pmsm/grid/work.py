"""Counting the work of grids, in the units of budget.work, so that no decision depends on seconds."""

import math
from dataclasses import dataclass

from lightning_pmsm.grid.layout import coupled_axes
from lightning_pmsm.grid.line import Matrix
from lightning_pmsm.grid.newton import GridFailure
from lightning_pmsm.grid.system import System
from lightning_pmsm.tables.arrays import Array

_PER_EVALUATION, _PER_UNKNOWN = 5e-3, 1.5e-6
_PER_JACOBIAN, _PER_FACTOR_ENTRY = 10.0, 1e-6
"""A Jacobian costs so many evaluations, besides its factors."""


class OutOfWork(GridFailure):
    """The grids have taken all the work or memory that they were allowed, so a finer one cannot help."""

    def __init__(self, words: str = "finer grids would take too much of the budget") -> None:
        super().__init__(words)


@dataclass
class WorkAccount:
    """The work that the grids have taken, and the most that they may."""

    limit: float
    spent: float = 0.0
    steps: int = 0

    def require_more(self) -> None:
        """Raise OutOfWork unless more is allowed."""
        if self.spent > self.limit:
            raise OutOfWork


class Counted:
    """A system whose evaluations are charged to an account. It never raises, since IDA calls it from C."""

    def __init__(self, system: System, account: WorkAccount) -> None:
        self._system, self._account = system, account
        self._evaluation = _PER_EVALUATION * len(system.subgrids) + _PER_UNKNOWN * system.size
        self._factors = 0.0
        for part in system.subgrids:
            fill = 1.0
            if len(part.lines) > 1 and coupled_axes(system.problem) > 1:
                # The factors fill in across the lines of nodes that it takes to cut the grid.
                fill = part.size**0.5 * math.prod((line.accuracy - 1) * (1 + line.seamless) for line in part.lines)
            self._factors += _PER_FACTOR_ENTRY * part.size * fill

    def residual(self, t: float | None, y: Array, rates: Array) -> Array:
        """Evaluate F."""
        self._account.spent += self._evaluation
        return self._system.residual(t, y, rates)

    def jacobian(self, t: float | None, y: Array, rates: Array, by_rates: float) -> Matrix:
        """Evaluate a Jacobian, and pay for its factors too."""
        self._account.spent += _PER_JACOBIAN * self._evaluation + self._factors
        return self._system.jacobian(t, y, rates, by_rates)
