"""A solution on a grid, as an xarray Dataset."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from numpy.typing import ArrayLike

from lightning_pmsm import __version__
from lightning_pmsm.errors import InputError
from lightning_pmsm.problem.domain import ROUNDED
from lightning_pmsm.results.evaluator import Evaluator
from lightning_pmsm.results.grid import grid_axes, mesh_points, spans_of

if TYPE_CHECKING:
    import xarray

_COPIES = 2
"""The points that a shape keeps, and their values, are held twice."""


def as_dataset(solution: Evaluator, count: int, names: Sequence[str], given: Mapping[str, ArrayLike]) -> xarray.Dataset:
    """One variable for each name. A coordinate with a single value is no dimension."""
    try:
        import xarray
    except ImportError:
        raise InputError("on_grid needs xarray: pip install xarray h5netcdf h5py") from None
    problem, operator = solution.problem, solution.operator(names)
    if taken := [name for name in names if name in problem.coordinates]:
        raise InputError(f"{taken[0]} is a coordinate, and is in the result already")
    axes = grid_axes(spans_of(problem), count, given, _COPIES * len(names) + len(problem.coordinates))
    points = mesh_points(list(axes.values()))
    kept = ~problem.box.removed(problem.box.padded(torch.from_numpy(points)), ROUNDED).numpy()
    values = np.full((len(points), len(names)), np.nan)
    values[kept] = solution.evaluate(points[kept], operator)
    sizes = {name: len(axis) for name, axis in axes.items() if axis.ndim}
    variables = {name: (list(sizes), values[:, k].reshape(tuple(sizes.values()))) for k, name in enumerate(names)}
    return xarray.Dataset(variables, axes, _attributes(solution))


def _attributes(solution: Evaluator) -> dict[str, str | float]:
    """What was run and how far to trust it, in types that NetCDF has."""
    attributes: dict[str, str | float] = {"problem": solution.problem.name, "source": f"lightning-pmsm {__version__}"}
    verdict = solution.summary.get("verdict", {})
    if "converged" in verdict:
        attributes["verdict"] = "converged" if verdict["converged"] else "not converged"
    if verdict.get("error_estimate") is not None:
        attributes["error_estimate"] = verdict["error_estimate"]
    return attributes | solution.label | ({} if solution.finished else {"verdict": "unfinished"})
