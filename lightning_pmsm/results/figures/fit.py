"""The measurements against the fit."""

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lightning_pmsm.errors import shorten
from lightning_pmsm.outputs.errors import Measurer
from lightning_pmsm.outputs.places import Places
from lightning_pmsm.problem.outputs.functionals import Sensor
from lightning_pmsm.results.figures.drawing import panels
from lightning_pmsm.results.figures.view import View

_MOST_COORDINATES, _MOST_SENSORS, _ON_A_CURVE = 4, 16, 400


def data_figure(view: View) -> Figure | None:
    """Draw a row for each sensor: the data against the fit, and the misfit along each coordinate.

    A pattern in the misfit shows what the equations lack.
    """
    family = view.solution.family
    if not (sensors := [family.problem.sensors[name] for name in family.problem.data][:_MOST_SENSORS]):
        return None
    columns = min(max(len(sensor.places) for sensor in sensors), _MOST_COORDINATES)
    figure, grid = panels(len(sensors), 1 + columns, f"Data, {view.title}", 2.6, 2.5)
    for (first, *others), sensor in zip(grid, sensors, strict=True):
        measurer, measured, name = family.measurer_of(sensor.output), sensor.values, shorten(sensor.name, 30)
        fitted, size = measurer.values(Places(len(measured), sensor.places)), 12 if len(measured) < 300 else 3
        if len(sensor.places) == 1:
            _series(first, measurer, sensor, size)
            first.set_ylabel(name, parse_math=False)
        else:
            first.scatter(fitted, measured, s=size, linewidths=0)
            first.plot(*[torch.stack([fitted.min(), fitted.max()])] * 2, color="C1", linewidth=1)
            first.set_xlabel(f"fitted {name}", parse_math=False)
            first.set_ylabel(f"measured {name}", parse_math=False)
        for axes, (label, places) in zip(others, list(sensor.places.items())[-_MOST_COORDINATES:], strict=False):
            axes.scatter(places, measured - fitted, s=size, linewidths=0)
            axes.axhline(0, color="C1", linewidth=1)
            axes.set(xlabel=label, ylabel="measured − fitted" if axes is others[0] else "")
            axes.locator_params(nbins=4)
        for axes in others[len(sensor.places) :]:
            axes.remove()
    return figure


def _series(axes: Axes, measurer: Measurer, sensor: Sensor, size: int) -> None:
    ((label, places),) = sensor.places.items()
    axis = measurer.problem.box.axes[measurer.problem.coordinates.index(label)]
    along = torch.linspace(axis.lower, axis.upper, _ON_A_CURVE, dtype=torch.float64)
    axes.plot(along, measurer.values(Places(len(along), {label: along})), color="C1", label="fit")
    axes.scatter(places, sensor.values, s=size, linewidths=0, label="measured")
    axes.set(xlabel=label)
    axes.legend(fontsize=8)
