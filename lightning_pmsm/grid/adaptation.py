"""Where a grid needs its cells: at first by the data, and then by the solution on the grid before."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import torch

from lightning_pmsm.analysis.scales import Scales
from lightning_pmsm.geometry.axes import at_time
from lightning_pmsm.grid.history import History
from lightning_pmsm.grid.layout import AxisLayout
from lightning_pmsm.grid.meshing import CellDensity, curvature_density
from lightning_pmsm.grid.system import System
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.seeds import constant_jets, start_values
from lightning_pmsm.tables.arrays import Array

_PROBES = {0: 0, 1: 4000, 2: 300}
"""The data are looked at on so many places along each axis, by the number of axes."""


def _along(values: Array, axis: int, weights: Array) -> tuple[Array, Array]:
    """Arrange an array as functions along one of its axes, each with its weight from an array of the same shape."""
    by_function = np.moveaxis(np.broadcast_to(weights, values.shape), axis, 0)[0]
    return np.moveaxis(values, axis, 0).reshape(values.shape[axis], -1), by_function.ravel()


def data_densities(problem: Problem, layouts: Sequence[AxisLayout], guessed: Scales) -> list[list[CellDensity]]:
    """Return each axis's densities for the first grid: toward its ends, and by the initial data and the sources.

    Even cells would serve most problems as well. But two such grids can both miss a narrow source in a Python function.
    """
    places = [np.linspace(layout.cuts[0], layout.cuts[-1], _PROBES[len(layouts)]) for layout in layouts]
    if not places:
        return []
    x = problem.box.wrap(torch.from_numpy(np.stack([axis.ravel() for axis in np.meshgrid(*places, indexing="ij")], 1)))
    times = np.linspace(*problem.span, 7)[1::2].tolist() if problem.span else [None]
    shapes = [start_values(problem, order)(at_time(x, problem.start_time)) for order in (0, 1)]
    for points in (at_time(x, t) for t in times):
        shapes.append(problem.equations(points, constant_jets(problem.equations, points, guessed.offset)))
    values = torch.cat(shapes, 1).nan_to_num(0, 0, 0).numpy()
    values = (values / np.maximum(np.abs(values).max(0), 1e-300)).reshape(*map(len, places), -1)
    densities = []
    for axis, (layout, along) in enumerate(zip(layouts, places, strict=True)):
        ends = [*layout.breaks, *(() if layout.seamless else layout.cuts)]
        distances = np.abs(along[:, None] - np.array(ends)).min(1, initial=along[-1] - along[0])
        toward_ends = CellDensity(along, (distances + along[1] - along[0]) ** -0.5)
        densities.append([toward_ends, curvature_density(along, *_along(values, axis, np.ones(1)))])
    return densities


def solution_density(system: System, history: History, axis: int) -> CellDensity:
    """Return the density along an axis that suits the solution on a grid, over its whole time."""
    (times, values, _), lines, fields = history, system.lines, len(system.problem.real_fields)
    values = values[..., :fields] / history.variations(system, np.ones(system.variables))[:fields]
    factors = [np.gradient(times) if len(times) else np.ones(1)]
    factors += [np.ones(len(line.nodes)) if k == axis else np.gradient(line.nodes) for k, line in enumerate(lines)]
    weights = reduce(np.multiply.outer, [*factors, np.ones(fields)])
    return curvature_density(lines[axis].nodes, *_along(values, axis + 1, weights))
