"""Figures of a problem with a single coordinate: a steady one on a line, or an ODE system."""

import numpy as np
from matplotlib.figure import Figure

from lightning_pmsm.results.figures.drawing import panels
from lightning_pmsm.results.figures.view import View, at, centres
from lightning_pmsm.tables.arrays import Array

_POINTS = 1500


def curve(view: View) -> tuple[str, Array, Array]:
    """Return the free coordinate's name, its values, and the points that have them."""
    problem = view.problem
    axis = view.box.axes[column := view.free[0] if view.free else 0]
    points = np.tile(at(view.anchor(None), problem.start_time), (_POINTS, 1))
    points[:, column] = centres(axis.lower, axis.upper, _POINTS)
    return axis.name, points[:, column], points


def curves_figure(view: View, errors: bool = False, samples: bool = False) -> Figure:
    """Draw a row for each field, with its values, its errors, or its values and the samples."""
    (label, x, points), names = curve(view), view.fields[:1] if samples else view.fields
    if errors:
        names = [name for name in names if view.compared(name)] or names[:1]
    title = f"Samples, {view.title}" if samples else view.title
    figure, grid = panels(len(names), 1, title, height=2.6 if len(names) < 3 else 1.6)
    for (axes,), name in zip(grid, names, strict=True):
        caption, values = view.error(points, name) if errors else (name, view.values(points, name))
        axes.plot(x, np.maximum(values, 1e-17) if errors else values)
        axes.set(xlabel=label, ylabel=caption, yscale="log" if errors else "linear")
        if samples:
            cloud = view.cloud(None)[1][:, view.free[0]]
            axes.scatter(cloud, np.interp(cloud, x, values), s=8, c="#ff3b30", linewidths=0, zorder=3)
    return figure


def compared_curves(views: list[View]) -> Figure:
    """Draw the first field and its error, with a line for each run."""
    (label, x, points), name = curve(views[0]), views[0].fields[0]
    figure, ((above,), (below,)) = panels(2, 1, views[0].problem.name)
    for view in views:
        caption, errors = view.error(points, name)
        above.plot(x, view.values(points, name), label=view.name)
        below.semilogy(x, np.maximum(errors, 1e-17))
    above.set(ylabel=name)
    below.set(xlabel=label, ylabel=caption)
    for text in above.legend(fontsize=8).get_texts():
        text.set_parse_math(False)
    return figure
