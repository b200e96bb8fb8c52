"""Figures of a problem with a single coordinate: a steady one on a line, or an ODE system."""

import numpy as np
from matplotlib.figure import Figure

from lightning_pmsm.results.figures.view import View, centres, panels
from lightning_pmsm.tables.arrays import Array

_POINTS = 1500


def curve(view: View) -> tuple[str, Array, Array]:
    """The coordinate's name, its values, and the points (n, d + 1) that have them."""
    problem = view.solution.problem
    whole = problem.box.over(problem.time)
    column = -1 if problem.box.lumped else view.free[0]
    points = np.tile([*view.anchor(problem.time[0]), problem.time[0]], (_POINTS, 1))
    points[:, column] = centres(whole.lower[column], whole.upper[column], _POINTS)
    return whole.names[column], points[:, column], points


def curves_figure(view: View, errors: bool = False, samples: bool = False) -> Figure:
    """A row for each field, with its values, its errors, or its values and the samples."""
    (label, x, points), names = curve(view), view.fields[:1] if samples else view.fields
    if errors:
        names = [name for name in names if name in view.solution.problem.exact_fields] or names[:1]
    figure, grid = panels(len(names), 1, "Samples, " * samples + view.title, height=2.6 if len(names) < 3 else 1.6)
    for (axes,), name in zip(grid, names, strict=True):
        caption, values = view.error(points, name) if errors else (name, view.values(points, name))
        axes.plot(x, np.maximum(values, 1e-17) if errors else values)
        axes.set(xlabel=label, ylabel=caption, yscale="log" if errors else "linear")
        if samples:
            cloud = view.cloud(0.0)[1][:, view.free[0]]
            axes.scatter(cloud, np.interp(cloud, x, values), s=8, c="#ff3b30", linewidths=0, zorder=3)
    return figure


def compared_curves(views: list[View]) -> Figure:
    """The first field and its error, with a line for each run."""
    (label, x, points), name = curve(views[0]), views[0].fields[0]
    figure, ((above,), (below,)) = panels(2, 1, views[0].solution.problem.name)
    for view in views:
        caption, errors = view.error(points, name)
        above.plot(x, view.values(points, name), label=view.name)
        below.semilogy(x, np.maximum(errors, 1e-17))
    above.set(ylabel=name)
    below.set(xlabel=label, ylabel=caption)
    for text in above.legend(fontsize=8).get_texts():
        text.set_parse_math(False)
    return figure
