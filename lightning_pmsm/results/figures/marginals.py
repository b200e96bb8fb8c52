"""A density in many dimensions is drawn by its marginals. A slice would miss its peaks."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.ndimage import map_coordinates

from lightning_pmsm.results.figures.drawing import Plane, panels
from lightning_pmsm.results.figures.view import RESOLUTION, View, at, centres
from lightning_pmsm.results.statistics import Statistics
from lightning_pmsm.sampling.densities.importance import BATCHES, Integrand
from lightning_pmsm.tables.arrays import Array

_CELLS, _ON_A_LINE = 36, 80
_DRAWS, _DRAWS_ON_A_LINE = 2**12, 4 * BATCHES
_REACH = 4.0
"""A figure reaches so many standard deviations from the mean."""
_MOST_PANELS, _COLUMNS = 20, 5


@dataclass(frozen=True)
class MarginalView(View):
    """A view of two axes, in which everything is integrated over the others."""

    axes: tuple[int, ...] = (0, 1)
    _statistics: dict[tuple[float | None, str], Statistics] = field(default_factory=dict)

    @property
    def free(self) -> list[int]:
        return list(self.axes)

    def _at(self, t: float | None, name: str) -> Statistics:
        if (t, name) not in self._statistics:
            self._statistics[t, name] = Statistics(self.solution, t, name, _DRAWS, 0)
        return self._statistics[t, name]

    def _time_of(self, plane: Array) -> float | None:
        return float(plane[0, 0, -1]) if self.problem.span else None

    def bounds(self, t: float | None) -> tuple[Array, Array]:
        """Return the lower and upper ends, on each axis, of the part of the box that holds the first field."""
        box, importance = self.problem.box, self._at(t, self.fields[0]).importance()
        centre, reach = importance.centre.numpy(), _REACH * importance.deviations.numpy()
        return np.maximum(centre - reach, box.lower), np.minimum(centre + reach, box.upper)

    @cached_property
    def _extent(self) -> tuple[float, float, float, float]:
        lows, highs = zip(*map(self.bounds, self.times), strict=True)
        (a, b), low, high = self.axes, np.min(lows, 0), np.max(highs, 0)
        return low[a], high[a], low[b], high[b]

    def plane(self, t: float | None) -> Plane:
        box, (a, b), extent = self.problem.box, self.axes, self._extent
        points = at(np.zeros((RESOLUTION, RESOLUTION, box.dimension)), t)
        points[..., a], points[..., b] = np.meshgrid(centres(*extent[:2], RESOLUTION), centres(*extent[2:], RESOLUTION))
        return Plane(points, (box.names[a], box.names[b]), extent, f"{self.when(t)}, marginal".lstrip(", "))

    @torch.no_grad()
    def on_a_line(self, t: float | None, name: str, axis: int, x: Array) -> Array:
        """Return a field's marginal on one axis."""
        statistics, held = self._at(t, name), torch.from_numpy(x[:, None])
        return statistics.importance().across(statistics.values, [axis], held, _DRAWS_ON_A_LINE).mean(0).numpy()

    @torch.no_grad()
    def _image(self, points: Array, name: str, integrand: Integrand, order: int) -> Array:
        """Integrate on a coarse grid where the field is, and interpolate from there to the plane's pixels."""
        t = self._time_of(points)
        low, high = (bound[self.free] for bound in self.bounds(t))
        grid = np.stack(np.meshgrid(*(np.linspace(*ends, _CELLS) for ends in zip(low, high, strict=True))), -1)
        sums = self._at(t, name).importance().across(integrand, self.axes, torch.from_numpy(grid).view(-1, 2), BATCHES)
        cells = sums.mean(0).nan_to_num(0, 0, 0).view(_CELLS, _CELLS).numpy()
        places = (points[..., self.free] - low) / (high - low) * (_CELLS - 1)
        return map_coordinates(cells, [places[..., 1], places[..., 0]], order=order)

    def values(self, points: Array, name: str) -> Array:
        return self._image(points, name, self._at(self._time_of(points), name).values, order=3)

    def error(self, points: Array, name: str) -> tuple[str, Array]:
        t, in_full = self._time_of(points), super().error

        def integrand(x: torch.Tensor) -> torch.Tensor:
            return torch.from_numpy(in_full(at(x.numpy(), t), name)[1])

        return in_full(points[:1, :1], name)[0], self._image(points, name, integrand, order=1)


def marginals_figure(view: View) -> Figure | None:
    """Draw the first field's marginal on each axis, at several times."""
    if not isinstance(view, MarginalView):
        return None
    names, name = view.problem.box.names, view.fields[0]
    shown = list(dict.fromkeys([*view.axes, *range(len(names))]))[:_MOST_PANELS]
    rows = math.ceil(len(shown) / _COLUMNS)
    columns = math.ceil(len(shown) / rows)
    figure, grid = panels(rows, columns, f"Marginals of {name}, {view.title}", height=1.8)
    for axes, axis in zip(grid.flat, sorted(shown), strict=False):
        for t in view.times:
            low, high = view.bounds(t)
            x = np.linspace(low[axis], high[axis], _ON_A_LINE)
            axes.plot(x, view.on_a_line(t, name, axis, x), label=view.when(t) or name)
        axes.set(xlabel=names[axis], ylim=(0, None))
        axes.locator_params(nbins=4)
    for axes in grid.flat[len(shown) :]:
        axes.remove()
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside right center", fontsize=8)
    return figure
