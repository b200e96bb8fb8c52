"""What the narrow features of a problem ask of a grid: cells on them, time steps through them, and a doubt."""

import math
from collections.abc import Sequence

import numpy as np

from lightning_pmsm.analysis.features import features_of, passages_of
from lightning_pmsm.grid.line import Line
from lightning_pmsm.grid.meshing import CellDensity
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.features import cores_along, density_along
from lightning_pmsm.tables.arrays import Array

_ERROR_AT_ONE_WIDTH = 0.01
"""The midpoint rule misses about this share of a bump in cells of its own width, and all of it at ten times that."""


def feature_densities(problem: Problem, axis: int) -> list[CellDensity]:
    """Return the density of cells that the features want along an axis, if there are any."""
    found = density_along(features_of(problem).placed, axis)
    return [CellDensity(found[0].numpy(), found[1].numpy())] if found else []


def error_of_coarse_cells(problem: Problem, lines: Sequence[Line]) -> float:
    """Return an error ∝ (h/w)² if cells of width h exceed a feature of width w, since two grids may both miss it."""
    worst = 0.0
    for axis, line in enumerate(lines):
        cores, widths = (found.numpy() for found in cores_along(features_of(problem).placed, axis))
        worst = max(worst, float((np.interp(cores, line.nodes[line.cells], line.widths) / (2 * widths)).max(initial=0)))
    return _ERROR_AT_ONE_WIDTH * worst**2 if worst > 1 else 0.0


def time_marks(problem: Problem) -> Array:
    """Return the times at which a step has to end, or it might pass over a pulse. They are a half width apart."""
    marks = [
        np.linspace(start, end, math.ceil((end - start) / width) + 1) for start, end, width in passages_of(problem)
    ]
    return np.unique(np.concatenate([[], *marks]))
