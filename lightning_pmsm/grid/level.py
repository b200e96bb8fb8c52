"""The solution on one grid, which is placed and started by that on the grid before."""

import itertools
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from lightning_pmsm.analysis.posedness import is_dispersive
from lightning_pmsm.analysis.scales import Scales
from lightning_pmsm.geometry.axes import at_time, duration_of
from lightning_pmsm.grid.adaptation import data_densities, solution_densities
from lightning_pmsm.grid.constraints import multipliers
from lightning_pmsm.grid.features import feature_densities
from lightning_pmsm.grid.history import History
from lightning_pmsm.grid.layout import layouts_of, most_axes
from lightning_pmsm.grid.meshing import CellDensity, line_for
from lightning_pmsm.grid.newton import GridFailure
from lightning_pmsm.grid.settings import joined, settings_of
from lightning_pmsm.grid.steady import second_start, steady_state
from lightning_pmsm.grid.stepping import Stepper, imbalance
from lightning_pmsm.grid.system import System
from lightning_pmsm.grid.two_way import TwoWay, graded_times
from lightning_pmsm.grid.work import WorkAccount
from lightning_pmsm.networks.grid_function import GridFunction
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.seeds import start_values
from lightning_pmsm.symbolic.basis import FieldFunction
from lightning_pmsm.tables.arrays import Array

_FIRST_CELLS = {0: 0, 1: 48, 2: 20}
"""The first grid has so many cells along each axis, by the number of axes."""
_FIRST_TIME_TOLERANCE = 2e-4
_FIRST_STEPS = 24
"""With data at both ends of the time, the first grid has so many steps."""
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
        return self.history.function(self.system)


def time_tolerance(problem: Problem, number: float) -> float:
    """Return the error that a level allows each time step. It falls at least as fast as that of the cells."""
    axes = problem.box.space_dimension
    if axes and multipliers(problem):  # Their error is the steps' over h², and has to fall as h².
        return float(_FIRST_TIME_TOLERANCE / _MAGNIFIED / 16**number)
    fall = 30 if not axes else 8 if is_dispersive(problem) or all(problem.box.periodic[:axes]) else 4
    return float(_FIRST_TIME_TOLERANCE / fall**number)


def solved_level(problem: Problem, number: float, last: Level | None, guessed: Scales, account: WorkAccount) -> Level:
    """Solve a forward problem on one grid. The `guessed` scales serve until a grid has shown the true ones."""
    layouts, began = layouts_of(problem), account.spent
    if multipliers(problem):  # Their truncation errors cancel only between even cells.
        densities: list[list[CellDensity]] = [[] for _ in layouts]
    elif last is None:
        densities = data_densities(problem, layouts, guessed)
    else:
        densities = [solution_densities(last.system, last.history, axis) for axis in range(len(layouts))]
    densities = [[*found, *feature_densities(problem, axis)] for axis, found in enumerate(densities)]
    cells = round(_FIRST_CELLS[most_axes(problem)] * 2**number)
    lines = [
        line_for(layout, found, cells, most_axes(problem)) for layout, found in zip(layouts, densities, strict=True)
    ]
    relaxation = _FIRST_RELAXATION * 2**number / duration_of(problem.span) if problem.span else 0.0
    scales = np.array([*guessed.scale, *(scale / (duration_of(problem.span) or 1) for scale in guessed.scale)])
    scales = last.history.variations(last.system, scales) if last else scales
    settings, found = settings_of(problem, number), []
    for setting in itertools.product(*settings):
        system = System(problem, layouts, lines, relaxation, setting)
        found.append(_solved(system, number, last.function if last else None, scales.copy(), account))
    histories, imbalances, responses = zip(*found, strict=True)
    response = None if problem.span else joined(responses, settings).function(system)
    return Level(number, system, joined(histories, settings), account.spent - began, max(imbalances), response)


def _solved(
    system: System, number: float, last: GridFunction | None, scales: Array, account: WorkAccount
) -> tuple[History, float, History | None]:
    """Return the history at one setting, its imbalance, and a steady problem's response."""
    problem = system.problem
    if problem.span is None:
        start = _on_nodes(system, last or start_values(problem, 0))
        try:
            steady = steady_state(system, start, scales, account)
        except GridFailure:
            steady = steady_state(system, second_start(system, start, scales, account), scales, account)
        return steady.history, steady.imbalance, steady.response
    first = _on_nodes(system, lambda points: torch.cat([start_values(problem, order)(points) for order in (0, 1)], 1))
    if problem.terminal:
        times = graded_times(problem.span, round(_FIRST_STEPS * 2**number))
        states = np.array([_on_nodes(system, partial(_at, last, t)) if last else first for t in times])
        return TwoWay(system, times, first, account).history(states, scales), 0.0, None
    for part in system.subgrids:  # A small start may grow into the whole solution, so it has to be resolved as well.
        initial = np.ptp(part.by_node(first), axis=0) if part.lines else np.abs(first[part.slice])
        scales[part.variables] = np.minimum(scales[part.variables], np.where(initial > 0, initial, np.inf))
    history = Stepper(system, scales, time_tolerance(problem, number), account).history(first)
    return history, imbalance(system, history), None


def _at(fields: GridFunction, t: float, points: Tensor) -> Tensor:
    """Return the fields at another time, followed by rates of zero."""
    values = fields(at_time(points[:, :-1], t))
    return torch.cat([values, torch.zeros_like(values)], 1)


def _on_nodes(system: System, variables: FieldFunction) -> Array:
    """Return the unknowns for which the variables have these values at the start."""
    found = []
    for part in system.subgrids:
        points = at_time(part.positions([line.nodes for line in part.lines]), system.problem.start_time)
        found.append(variables(points)[:, part.variables].nan_to_num(0, 0, 0).numpy().ravel())
    return np.concatenate(found)
