"""The measurements against the fit."""

import torch
from matplotlib.figure import Figure

from lightning_pmsm.results.figures.curves import curve
from lightning_pmsm.results.figures.view import View, panels

_MOST_COORDINATES = 4


def data_figure(view: View) -> Figure | None:
    """Draw a row for each measured field: the data against the fit, and the misfit along each coordinate.

    A pattern in the misfit shows what the equations lack.
    """
    solution, problem = view.solution, view.problem
    if not problem.data:
        return None
    shown = [(name, column) for column, name in enumerate(problem.coordinates)][-_MOST_COORDINATES:]
    figure, grid = panels(len(problem.data), 1 + len(shown), f"Data, {view.title}", 2.6, 2.5)
    for (first, *others), (name, rows) in zip(grid, problem.data.items(), strict=True):
        points, measured = rows[:, :-1], rows[:, -1]
        fitted, size = solution.on_tensor(points, solution.operator([name]))[:, 0], 12 if len(rows) < 300 else 3
        if len(problem.coordinates) == 1:
            label, x, on_curve = curve(view)
            first.plot(x, view.values(on_curve, name), color="C1", label="fit")
            first.scatter(points[:, shown[0][1]], measured, s=size, linewidths=0, label="measured")
            first.set(xlabel=label, ylabel=name)
            first.legend(fontsize=8)
        else:
            first.scatter(fitted, measured, s=size, linewidths=0)
            first.plot(*[torch.stack([fitted.min(), fitted.max()])] * 2, color="C1", linewidth=1)
            first.set(xlabel=f"fitted {name}", ylabel=f"measured {name}")
        for axes, (label, column) in zip(others, shown, strict=True):
            axes.scatter(points[:, column], measured - fitted, s=size, linewidths=0)
            axes.axhline(0, color="C1", linewidth=1)
            axes.set(xlabel=label, ylabel="measured − fitted" if axes is others[0] else "")
            axes.locator_params(nbins=4)
    return figure
