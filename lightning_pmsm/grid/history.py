"""The unknowns of a grid over time."""

from typing import NamedTuple

import numpy as np

from lightning_pmsm.grid.system import System
from lightning_pmsm.tables.arrays import Array


class History(NamedTuple):
    """The variables (T, *nodes, V) at some times, and their rates. A steady problem has one state, and no times."""

    times: Array
    values: Array
    rates: Array

    @staticmethod
    def of_one_state(system: System, y: Array) -> "History":
        """Make the history of a steady problem."""
        return History(np.empty(0), y.reshape(1, *system.shape), np.zeros((1, *system.shape)))

    def variations(self, system: System, otherwise: Array) -> Array:
        """Return each variable's standard deviation over space and time, unless it is flat."""
        weights = np.outer(np.gradient(self.times) if len(self.times) else 1, system.node_volumes).ravel()
        values = self.values.reshape(-1, system.variables)
        deviations = np.average((values - np.average(values, 0, weights)) ** 2, 0, weights) ** 0.5
        return np.where(deviations > 1e-10 * np.abs(values).max(0), deviations, otherwise)
