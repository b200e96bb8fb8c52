"""The unknowns of a grid over time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from lightning_pmsm.estimation.measurement import Firing
from lightning_pmsm.grid.subgrid import Subgrid
from lightning_pmsm.grid.system import System
from lightning_pmsm.networks.grid_function import GridAxis, GridFunction, Subgrids
from lightning_pmsm.tables.arrays import Array


class State(NamedTuple):
    """The unknowns at one time, and their rates."""

    t: float
    y: Array
    rates: Array


class History(NamedTuple):
    """The unknowns (T, N) at some times, and their rates. A steady problem has one state, and no times.

    With ranges they are (T, *S, N), on the tensor product of the values in `settings`.
    """

    times: Array
    values: Array
    rates: Array
    firings: Sequence[Firing] = ()
    settings: Sequence[Array] = ()

    @staticmethod
    def of(states: Sequence[State], firings: Sequence[Firing] = ()) -> "History":
        """Make it from states in the order of their times."""
        times, values, rates = map(np.array, zip(*states, strict=True))
        return History(times, values, rates, firings)

    @property
    def states(self) -> tuple[Array, Array]:
        """All states (n, N), and the time for which each stands."""
        states = self.values.reshape(-1, self.values.shape[-1])
        return states, (np.gradient(self.times) if len(self.times) else np.ones(1)).repeat(
            len(states) // len(self.values)
        )

    def function(self, system: System) -> GridFunction:
        """Return the fields between the nodes."""
        box = system.problem.box
        ranges = [
            _along_range(nodes, axis.logarithmic)
            for nodes, axis in zip(self.settings, box.axes[box.space_dimension :], strict=False)
        ]
        functions, open_axes = (
            [_on_subgrid(part, self, ranges) for part in system.subgrids],
            range(box.space_dimension, box.space_dimension + len(ranges)),
        )
        return (
            Subgrids.of(functions, [((*part.axes, *open_axes), part.fields) for part in system.subgrids])
            if len(functions) > 1
            else functions[0]
        )

    @staticmethod
    def of_one_state(system: System, y: Array) -> "History":
        """Make the history of a steady problem."""
        return History(np.empty(0), y[None], np.zeros((1, system.size)))

    def variations(self, system: System, otherwise: Array) -> Array:
        """Return each variable's standard deviation over space and time, unless it is flat."""
        found = otherwise.copy()
        for part in system.subgrids:
            values, weights = part.by_node(self.values), np.outer(self.states[1], part.node_volumes).ravel()
            deviations = np.average((values - np.average(values, 0, weights)) ** 2, 0, weights) ** 0.5
            varies = deviations > 1e-10 * np.abs(values).max(0)
            found[part.variables] = np.where(varies, deviations, otherwise[part.variables])
        return found


def between(first: State, last: State, t: float) -> State:
    """Return the state at a time between two others, by cubic Hermite interpolation."""
    length = last.t - first.t
    s, mean = (t - first.t) / length, (last.y - first.y) / length
    square, cube = 3 * mean - 2 * first.rates - last.rates, first.rates + last.rates - 2 * mean
    y = first.y + length * s * (first.rates + s * (square + s * cube))
    return State(t, y, first.rates + s * (2 * square + 3 * s * cube))


def _along_range(nodes: Array, logarithmic: bool) -> GridAxis:
    """Return the axis of one polynomial through all the nodes."""
    first, offsets = torch.zeros(len(nodes), dtype=torch.long), torch.arange(len(nodes))
    return GridAxis(
        torch.from_numpy(nodes), first, offsets, torch.empty(0), torch.tensor(True) if logarithmic else None
    )


def _on_subgrid(subgrid: Subgrid, history: History, ranges: Sequence[GridAxis]) -> GridFunction:
    """Interpolate its fields. A seamless periodic axis gets copies of the nodes from beyond its seam."""
    states, axes = [subgrid.view(part)[..., : len(subgrid.fields)] for part in history[1:3]], []
    states = [np.moveaxis(part, range(1, 1 + len(ranges)), range(-1 - len(ranges), -1)) for part in states]
    for axis, line in enumerate(subgrid.lines):
        width, nodes, segments = 6 if line.ghosts or line.seamless else 4, line.nodes, line.segments
        if line.period is not None and line.seamless:
            turns, copied = np.divmod(np.arange(-width, len(nodes) + width), len(nodes))
            nodes, segments = nodes[copied] + turns * line.period, [(0, len(copied))]
            states = [part.take(copied, axis + 1) for part in states]
        first = np.concatenate([np.clip(np.arange(a, b) + 1 - width // 2, a, b - width) for a, b in segments])
        period = [] if line.period is None else [line.faces[0], line.period]
        axes.append(
            GridAxis(
                torch.from_numpy(nodes),
                torch.from_numpy(first),
                torch.arange(width),
                torch.tensor(period, dtype=torch.float64),
            )
        )
    values, rates = (torch.from_numpy(np.ascontiguousarray(part)) for part in states)
    return GridFunction(
        [*axes, *ranges], torch.from_numpy(history.times), values, rates if len(history.times) else rates[:0]
    )
