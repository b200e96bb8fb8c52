"""The solution and its error over time, for one run or several side by side."""

from collections.abc import Sequence
from dataclasses import replace

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lightning_pmsm.results.figures.curves import compared_curves, curves_figure
from lightning_pmsm.results.figures.drawing import draw_row, panels, plane_panels, shared_scale, with_units
from lightning_pmsm.results.figures.marginals import MarginalView
from lightning_pmsm.results.figures.subsystems import subsystems_figure
from lightning_pmsm.results.figures.vectors import draw_vector
from lightning_pmsm.results.figures.view import View, centres
from lightning_pmsm.tables.arrays import Array


def line(view: View, t: float | None) -> Array:
    """Return points along the one free axis at a time."""
    plane, axis = view.space_time(), view.free[0]
    points = plane.points[:1, 0].repeat(800, 0)
    points[:, axis], points[:, -1] = centres(*plane.extent[2:], len(points)), t
    return points


def _profiles(axes: Axes, view: View, name: str) -> None:
    for t in view.times:
        points = line(view, t)
        axes.plot(points[:, view.free[0]], view.values(points, name), label=view.when(t))
    axes.set(xlabel=view.problem.box.names[view.free[0]], ylabel=name)
    axes.legend(fontsize=8)


def solution_figure(view: View) -> Figure:
    """Draw a row for each vector and each field: planes at several times, or in 1D the x-t map and profiles."""
    if view.has_parts:
        return subsystems_figure(view)
    if view.is_curve:
        return curves_figure(view)
    planes, flat = view.planes(), len(view.free) == 1
    vectors = [] if flat or isinstance(view, MarginalView) else view.vectors
    rows = len(vectors) + len(view.fields)
    deformed = sum(vector.is_displacement for vector in vectors)
    figure, grid = panels(rows, 2, view.title, 4.2, 2.9) if flat else plane_panels(rows, planes, view.title, deformed)
    for row, vector in zip(grid, vectors, strict=False):
        draw_vector(figure, row, planes, view, vector)
    for row, name in zip(grid[len(vectors) :], view.fields, strict=True):
        draw_row(figure, row[: len(planes)], planes, [view.values(plane.points, name) for plane in planes], name)
        if flat:
            _profiles(row[-1], view, name)
    return figure


def instant_figure(view: View) -> Figure:
    """Draw the fields side by side at one time. A profile has the scale of the whole time."""
    if view.has_parts:
        return with_units(subsystems_figure(view), view.units)
    if view.is_curve:
        return curves_figure(view)
    figure, (row,) = panels(1, len(view.fields), view.title, 4.0, 3.4)
    for axes, name in zip(row, view.fields, strict=True):
        if len(view.free) == 1:
            _profiles(axes, view, name)
            whole = shared_scale([view.values(view.space_time().points[::4, ::4], name)])
            axes.update_datalim([(view.box.lower[view.free[0]], end) for end in (whole.vmin, whole.vmax)])
        else:
            plane = view.plane(view.times[0])
            draw_row(figure, [axes], [plane], [view.values(plane.points, name)], name)
    return with_units(figure, view.units)


def error_figure(view: View) -> Figure:
    """Draw the absolute error on a logarithmic scale, or the residual where there is no exact solution."""
    if view.has_parts:
        return subsystems_figure(view, errors=True)
    if view.is_curve:
        return curves_figure(view, errors=True)
    planes, known = view.planes(), [name for name in view.fields if view.compared(name)]
    names = known or view.fields[:1]
    figure, grid = plane_panels(len(names), planes, view.title)
    for row, name in zip(grid, names, strict=True):
        labels, images = zip(*(view.error(plane.points, name) for plane in planes), strict=True)
        draw_row(figure, row, planes, images, labels[0], error=True)
    return figure


def comparison_figure(views: Sequence[View]) -> Figure:
    """Draw a column for each run, with the first run's field and plane: the last chosen time, or the x-t map."""
    first, name = views[0], views[0].fields[0]
    if first.is_curve:
        return compared_curves(list(views))
    plane = first.planes()[-1]
    title = f"{first.problem.name}  {plane.caption}".replace("\n", ", ")
    figure, grid = panels(2, len(views), title, 2.6, 2.6)
    named = [replace(plane, caption=f"{view.name}\n{view.solution.label.get('sampler')} sampler") for view in views]
    draw_row(figure, grid[0], named, [view.values(plane.points, name) for view in views], name)
    labels, images = zip(*(view.error(plane.points, name) for view in views), strict=True)
    label = " or ".join(dict.fromkeys(labels))
    draw_row(figure, grid[1], [replace(plane, caption="")] * len(views), images, label, error=True)
    return figure
