"""The solution on one grid, which is placed and started by that on the grid before."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from lightning_pmsm.analysis.posedness import is_dispersive
from lightning_pmsm.analysis.scales import Scales
from lightning_pmsm.geometry.axes import at_time, duration_of
from lightning_pmsm.grid.adaptation import data_densities, solution_density
from lightning_pmsm.grid.constraints import multipliers
from lightning_pmsm.grid.features import feature_densities
from lightning_pmsm.grid.history import History
from lightning_pmsm.grid.layout import layouts_of
from lightning_pmsm.grid.meshing import CellDensity, line_for
from lightning_pmsm.grid.newton import GridFailure
from lightning_pmsm.grid.steady import steady_state
from lightning_pmsm.grid.stepping import Stepper, imbalance
from lightning_pmsm.grid.system import System
from lightning_pmsm.grid.work import WorkAccount
from lightning_pmsm.networks.grid_function import GridAxis, GridFunction
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.seeds import start_values

_FIRST_CELLS = {0: 0, 1: 48, 2: 20}
"""The first grid has so many cells along each axis, by the number of axes."""
_FIRST_TIME_TOLERANCE = 2e-4
_MAGNIFIED = 100.0
"""The time steps are so many times more accurate if a multiplier takes differences of their errors."""
_FIRST_RELAXATION = 10.0
"""A constraint relaxes so many times in the whole time. That doubles with the cells, so grids differ if it matters."""


@dataclass(frozen=True)
class Level:
    """A grid with its solution. The cells along each axis double as its `number` grows by one."""

    number: float
    system: System
    history: History
    work: float
    imbalance: float
    """The share of what the equations conserve that the solution fails to account for."""
    response: GridFunction | None = None
    """That of a steady problem to a smooth source."""

    @cached_property
    def function(self) -> GridFunction:
        """The fields between the nodes."""
        return _interpolated(self.system, self.history)


def time_tolerance(problem: Problem, number: float) -> float:
    """Return the error that a level allows each time step. It falls at least as fast as that of the cells."""
    if problem.box.dimension and multipliers(problem):  # Their error is the steps' over h², and has to fall as h².
        return float(_FIRST_TIME_TOLERANCE / _MAGNIFIED / 16**number)
    fall = 30 if not problem.box.dimension else 8 if is_dispersive(problem) or all(problem.box.periodic) else 4
    return float(_FIRST_TIME_TOLERANCE / fall**number)


def solved_level(problem: Problem, number: float, last: Level | None, guessed: Scales, account: WorkAccount) -> Level:
    """Solve a forward problem on one grid. The `guessed` scales serve until a grid has shown the true ones."""
    layouts, began = layouts_of(problem), account.spent
    if multipliers(problem):  # Their truncation errors cancel only between even cells.
        densities: list[list[CellDensity]] = [[] for _ in layouts]
    elif last is None:
        densities = data_densities(problem, layouts, guessed)
    else:
        densities = [[solution_density(last.system, last.history, axis)] for axis in range(len(layouts))]
    densities = [[*found, *feature_densities(problem, axis)] for axis, found in enumerate(densities)]
    cells = round(_FIRST_CELLS[len(layouts)] * 2**number)
    lines = [line_for(layout, found, cells, len(layouts)) for layout, found in zip(layouts, densities, strict=True)]
    relaxation = _FIRST_RELAXATION * 2**number / duration_of(problem.span) if problem.span else 0.0
    system = System(problem, layouts, lines, relaxation)
    points = at_time(system.positions([line.nodes for line in lines]), problem.start_time)
    scales = np.array([*guessed.scale, *(guessed.scale[f] / duration_of(problem.span) for f in system.second_order)])
    scales = last.history.variations(last.system, scales) if last else scales
    if problem.span is None:
        start = last.function(points) if last else start_values(problem, 0)(points).nan_to_num(0, 0, 0)
        try:
            steady = steady_state(system, start.numpy().ravel(), scales, account)
        except GridFailure:  # A conductivity such as u, or a root, is singular at zero.
            steady = steady_state(system, (start.numpy() + scales).ravel(), scales, account)
        response = _interpolated(system, steady.response)
        return Level(number, system, steady.history, account.spent - began, steady.imbalance, response)
    rates = start_values(problem, 1)(points)[:, system.second_order]
    first = torch.cat([start_values(problem, 0)(points), rates], 1).nan_to_num(0, 0, 0).numpy()
    # A small start may grow into the whole solution, so it has to be resolved as well.
    initial = np.ptp(first, axis=0) if lines else np.abs(first[0])
    scales = np.minimum(scales, np.where(initial > 0, initial, np.inf))
    history = Stepper(system, scales, time_tolerance(problem, number), account).history(first.ravel())
    return Level(number, system, history, account.spent - began, imbalance(system, history))


def _interpolated(system: System, history: History) -> GridFunction:
    """Interpolate the fields. A seamless periodic axis gets copies of the nodes from beyond its seam."""
    states, axes = [part[..., : len(system.problem.real_fields)] for part in history[1:]], []
    for axis, line in enumerate(system.lines):
        width, nodes, segments = 6 if line.ghosts or line.seamless else 4, line.nodes, line.segments
        if line.period is not None and line.seamless:
            turns, copied = np.divmod(np.arange(-width, len(nodes) + width), len(nodes))
            nodes, segments = nodes[copied] + turns * line.period, [(0, len(copied))]
            states = [part.take(copied, axis + 1) for part in states]
        first = np.concatenate([np.clip(np.arange(a, b) + 1 - width // 2, a, b - width) for a, b in segments])
        period = [] if line.period is None else [line.faces[0], line.period]
        axes.append(GridAxis(*map(torch.from_numpy, (nodes, first, np.arange(width), np.array(period, dtype=float)))))
    values, rates = (torch.from_numpy(np.ascontiguousarray(part)) for part in states)
    return GridFunction(axes, torch.from_numpy(history.times), values, rates if len(history.times) else rates[:0])
