"""The figure of fields on their own axes."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lightning_pmsm.results.figures.drawing import draw_row, panels
from lightning_pmsm.results.figures.view import View, at, centres
from lightning_pmsm.tables.arrays import Array

_POINTS = 600
_Shown = Callable[[Array], tuple[str, Array]]
"""It gives a label, and the values at points."""


def subsystems_figure(view: View, errors: bool = False) -> Figure:
    """Draw a row for each field over its own axes: a curve, an x-t map with profiles, or planes at two times.

    With `errors`, draw those of the fields that have an exact solution, or else the residual.
    """
    names = ([name for name in view.fields if view.compared(name)] or view.fields[:1]) if errors else view.fields
    columns = 2 if view.moves else 1
    figure, grid = panels(len(names), columns, view.title, 8.4 / columns, 2.6)
    for row, name in zip(grid, names, strict=True):
        own = view.of_field(name)
        shown = partial(_shown, own, errors)
        if len(own.free) > 1:
            planes = [replace(own.plane(t), to_scale=False) for t in own.times[-2:]]
            labels, images = zip(*(shown(plane.points) for plane in planes), strict=True)
            draw_row(figure, row[: len(planes)], planes, images, labels[0], error=errors)
        elif own.free:
            if view.moves:
                label, image = shown((plane := own.space_time()).points)
                draw_row(figure, row[:1], [plane], [image], label, error=errors)
            _profiles(row[-1], own, shown)
        else:
            _history(row[0], own, shown)
            for unused in row[1:]:
                unused.remove()
    return figure


def _shown(view: View, errors: bool, points: Array) -> tuple[str, Array]:
    (name,) = view.fields
    return view.error(points, name) if errors else (name, view.values(points, name))


def _profiles(axes: Axes, view: View, shown: _Shown) -> None:
    (axis,) = view.free
    for t in view.times:
        points = at(np.tile(view.anchor(t), (_POINTS, 1)), t)
        points[:, axis] = centres(view.box.lower[axis], view.box.upper[axis], _POINTS)
        label, values = shown(points)
        axes.plot(points[:, axis], values, label=view.when(t))
        axes.set(xlabel=view.box.names[axis], ylabel=label)
    if view.moves:
        axes.legend(fontsize=8)


def _history(axes: Axes, view: View, shown: _Shown) -> None:
    """Draw a field without a space axis against the time, or write its one value."""
    points = np.tile(at(view.anchor(None), view.problem.start_time), (_POINTS, 1))
    if view.moves:
        points[:, -1] = np.linspace(*view.span, _POINTS)
    label, values = shown(points)
    if view.moves:
        axes.plot(points[:, -1], values)
        axes.set(xlabel="t", ylabel=label)
    else:
        axes.text(0.5, 0.5, f"{label} = {values[0]:.6g}", ha="center", parse_math=False)
        axes.set_axis_off()
