"""The Solution that users hold: an evaluator that also gives figures and labelled grids."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from numpy.typing import ArrayLike

from lightning_pmsm import __version__
from lightning_pmsm.errors import InputError, located, unknown
from lightning_pmsm.geometry.box import ROUNDED
from lightning_pmsm.results import choices
from lightning_pmsm.results.evaluator import Evaluator
from lightning_pmsm.results.folder import RunFolder
from lightning_pmsm.results.grid import grid_axes, mesh_points, spans_of

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

_COPIES = 2
"""On a grid, the points that a shape keeps, and their values, are held twice."""
_NEEDS = {
    "samples": "a run folder with samples.npz",
    "history": "a run folder with metrics.csv",
    "marginals": "a density on three or more axes, or marginal=(two axes)",
    "data": "a problem with data",
}


class Solution(Evaluator):
    """A solved problem. Points are rows of its coordinates: the domain's in their order, then any time."""

    def __repr__(self) -> str:
        return f"Solution({self.problem.name!r}, {', '.join(f'{k}={v}' for k, v in self.label.items())})"

    def plot(
        self,
        kind: str = "solution",
        *,
        times: ArrayLike | None = None,
        field: str | Sequence[str] = (),
        slice: Mapping[str, float] | None = None,
        marginal: Sequence[str] = (),
    ) -> Figure:
        """Draw a figure of `pmsm plot`, with the same choices. Nothing is written, and pyplot is left alone."""
        from lightning_pmsm.results import figures

        problem = self.problem
        if kind not in figures.KINDS:
            raise unknown("kind", kind, figures.KINDS)
        if not isinstance(slice, Mapping | None):
            raise InputError("slice: give axes with their values, as in slice={'z': 0.5}")
        fields = choices.checked_fields([field] if isinstance(field, str) else field, problem)
        instants = [] if times is None else choices.numbers("times", times).ravel().tolist()
        with located("times"):
            instants = choices.checked_times(instants, problem, choices.MOST_TIMES_DRAWN)
        with located("slice"):
            fixed = choices.checked_slice(slice or {}, problem.box)
        with located("marginal"):
            axes = choices.checked_marginal(marginal, fixed, problem.box)
        folder = RunFolder(self.run_dir) if self.run_dir else None
        if (figure := figures.KINDS[kind](figures.view_of(self, folder, fixed, instants, fields, axes))) is None:
            raise InputError(f"the figure '{kind}' needs {_NEEDS[kind]}")
        return figure

    def on_grid(self, count: int = 101, names: str | Sequence[str] = (), /, **axes: ArrayLike) -> xarray.Dataset:
        """Evaluate the fields, or the `names` of `derivatives`, on a grid. They are NaN in a region that is cut away.

        A coordinate takes the value or values that are given for it, or else `count` from end to end. One with a
        single value is no dimension.
        """
        try:
            import xarray
        except ImportError:
            raise InputError("on_grid needs xarray: pip install xarray h5netcdf h5py") from None
        names = [names] if isinstance(names, str) else names or self.problem.outputs
        problem, operator = self.problem, self.operator(names)
        if taken := [name for name in names if name in problem.coordinates]:
            raise InputError(f"{taken[0]} is a coordinate, and is in the result already")
        grid = grid_axes(spans_of(problem), count, axes, _COPIES * len(names) + len(problem.coordinates))
        points = mesh_points(list(grid.values()))
        kept = ~problem.box.removed(torch.from_numpy(points), ROUNDED).numpy()
        values = np.full((len(points), len(names)), np.nan)
        values[kept] = self.evaluate(points[kept], operator)
        sizes = {name: len(axis) for name, axis in grid.items() if axis.ndim}
        variables = {name: (list(sizes), values[:, k].reshape(tuple(sizes.values()))) for k, name in enumerate(names)}
        return xarray.Dataset(variables, grid, self._attributes())

    def _attributes(self) -> dict[str, str | float]:
        """Describe what was run and how far to trust it, in types that NetCDF has."""
        attributes: dict[str, str | float] = {"problem": self.problem.name, "source": f"lightning-pmsm {__version__}"}
        verdict = self.summary.get("verdict", {})
        if "converged" in verdict:
            attributes["verdict"] = "converged" if verdict["converged"] else "not converged"
        if verdict.get("error_estimate") is not None:
            attributes["error_estimate"] = verdict["error_estimate"]
        return attributes | self.label | ({} if self.finished else {"verdict": "unfinished"})
