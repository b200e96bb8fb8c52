"""Where a grid needs its cells: at first by the data, and then by the solution on the grid before."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from lightning_pmsm.analysis.scales import Scales
from lightning_pmsm.geometry.axes import at_time
from lightning_pmsm.grid.history import History
from lightning_pmsm.grid.layout import AxisLayout
from lightning_pmsm.grid.meshing import CellDensity, curvature_density
from lightning_pmsm.grid.subgrid import mesh_on
from lightning_pmsm.grid.system import System
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.problem.subsystems import Subsystem
from lightning_pmsm.sampling.seeds import constant_jets, start_values
from lightning_pmsm.tables.arrays import Array

_PROBES = {1: 4000, 2: 300}
"""The data are looked at on so many places along each axis, by the number of axes."""


def _along(values: Array, axis: int, weights: Array) -> tuple[Array, Array]:
    """Arrange an array as functions along one of its axes, each with its weight from an array of the same shape."""
    by_function = np.moveaxis(np.broadcast_to(weights, values.shape), axis, 0)[0]
    return np.moveaxis(values, axis, 0).reshape(values.shape[axis], -1), by_function.ravel()


def data_densities(problem: Problem, layouts: Sequence[AxisLayout], guessed: Scales) -> list[list[CellDensity]]:
    """Return each axis's densities for the first grid: toward its ends, and by the initial data and the sources.

    Even cells would serve most problems as well. But two such grids can both miss a narrow source in a Python function.
    """
    densities: list[list[CellDensity]] = [[] for _ in layouts]
    for subsystem in (own for own in problem.subsystems if own.axes):
        own = [layouts[axis] for axis in subsystem.axes]
        places = [np.linspace(layout.cuts[0], layout.cuts[-1], _PROBES[len(own)]) for layout in own]
        values = _shapes(problem, subsystem, mesh_on(problem.box, subsystem.axes, places), guessed).reshape(
            *map(len, places), -1
        )
        for k, (axis, layout, along) in enumerate(zip(subsystem.axes, own, places, strict=True)):
            ends = [*layout.breaks, *(() if layout.seamless else layout.cuts)]
            distances = np.abs(along[:, None] - np.array(ends)).min(1, initial=along[-1] - along[0])
            toward_ends = CellDensity(along, (distances + along[1] - along[0]) ** -0.5)
            densities[axis] += [toward_ends, curvature_density(along, *_along(values, k, np.ones(1)))]
    return densities


def _shapes(problem: Problem, subsystem: Subsystem, x: Tensor, guessed: Scales) -> Array:
    """Return a subsystem's initial data and its sources at a few times (n, m), each scaled to one."""
    times = np.linspace(*problem.span, 7)[1::2].tolist() if problem.span else [None]
    shapes = [start_values(problem, order)(at_time(x, problem.start_time))[:, subsystem.fields] for order in (0, 1)]
    for points in (at_time(x, t) for t in times):
        sources = problem.equations(points, constant_jets(problem.equations, points, guessed.offset))
        shapes.append(sources[:, subsystem.equations])
    values = torch.cat(shapes, 1).nan_to_num(0, 0, 0).numpy()
    return values / np.maximum(np.abs(values).max(0), 1e-300)


def solution_densities(system: System, history: History, axis: int) -> list[CellDensity]:
    """Return the densities along an axis that suit the solution on each subgrid that has it, over its whole time."""
    (states, durations), found = history.states, []
    sizes = history.variations(system, np.ones(2 * len(system.problem.real_fields)))
    for part in (part for part in system.subgrids if axis in part.axes):
        own, values = part.axes.index(axis), part.view(states)[..., : len(part.fields)] / sizes[list(part.fields)]
        factors = [durations]
        factors += [
            np.ones(len(line.nodes)) if k == own else np.gradient(line.nodes) for k, line in enumerate(part.lines)
        ]
        weights = reduce(np.multiply.outer, [*factors, np.ones(len(part.fields))])
        found.append(curvature_density(part.lines[own].nodes, *_along(values, own + 1, weights)))
    return found
