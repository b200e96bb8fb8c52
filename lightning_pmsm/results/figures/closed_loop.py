"""The figure of a control problem: its value, the zero level over time, and paths of the closed loop."""

import warnings

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lightning_pmsm.errors import InputError
from lightning_pmsm.geometry.random import sobol
from lightning_pmsm.results.figures.drawing import Plane, draw_row, panels
from lightning_pmsm.results.figures.view import View, at
from lightning_pmsm.results.simulation import simulated
from lightning_pmsm.tables.arrays import Array

_PATHS, _STEPS, _MOST_CONTROLS = 8, 40, 2
_LEVEL, _PATH, _STYLES = "white", "tab:red", ("solid", "dashed", "dashdot", "dotted")


def paths_figure(view: View) -> Figure | None:
    """Draw paths that start on the plane with the most time to go, as seen on that plane, and their first controls."""
    problem = view.problem
    if not (view.moves and (problem.controls or view.solution.formulation.kind.follows_a_law)):
        return None
    times = sorted((t for t in view.times if t is not None), reverse=not problem.backward)
    starts = np.tile(view.anchor(times[0]), (_PATHS, 1))
    lower, lengths = np.array(view.box.lower)[view.free], np.array(view.box.lengths)[view.free]
    starts[:, view.free] = lower + lengths * (0.1 + 0.8 * sobol(_PATHS, len(view.free)).numpy())
    try:
        with warnings.catch_warnings(action="ignore"):  # A path that is lost or outside the domain is just not drawn.
            paths = simulated(view.solution, at(starts, times[0]), 1, _STEPS, 0, extrapolate=True)
    except InputError:
        return None
    controls, name = problem.controls[:_MOST_CONTROLS], view.fields[0]
    figure, (row,) = panels(1, 1 + len(controls), f"Closed loop, {view.title}", 3.8, 3.6)
    planes = [view.space_time()] if len(view.free) == 1 else [view.plane(t) for t in times[: len(_STYLES)]]
    images = [view.values(plane.points, name) for plane in planes]
    draw_row(figure, row[:1], planes[:1], images[:1], name)
    _draw_zero_levels(row[0], name, planes, images)
    for instants, states in zip(paths["times"], paths["states"][:, 0], strict=True):
        places = np.column_stack([instants, states[:, view.free]]) if len(view.free) == 1 else states[:, view.free]
        jumps = (np.abs(np.diff(states, axis=0)) > np.array(view.box.lengths) / 2)[:, list(view.box.periodic)].any(1)
        row[0].plot(
            *np.insert(places, jumps.nonzero()[0] + 1, np.nan, 0).T, color=_PATH, lw=1, marker="o", markevery=[0], ms=3
        )
    for k, (axes, control) in enumerate(zip(row[1:], controls, strict=True)):
        axes.plot(paths["times"].T, paths["controls"][:, 0, :, k].T, lw=1)
        axes.set(xlabel="t", ylabel=control.name, title="along the paths")
    return figure


def _draw_zero_levels(axes: Axes, name: str, planes: list[Plane], images: list[Array]) -> None:
    lines = []
    for plane, image, style in zip(planes, images, _STYLES, strict=False):
        if (image < 0).any() and (image > 0).any():
            axes.contour(
                image, [0], colors=_LEVEL, linestyles=style, linewidths=1.2, origin="lower", extent=plane.extent
            )
            label = ", ".join(filter(None, [f"{name} = 0", plane.caption.split("\n")[0]]))
            lines += axes.plot([], [], color=_LEVEL, linestyle=style, label=label)
    if lines:
        axes.legend(handles=lines, fontsize=6, facecolor="0.3", labelcolor=_LEVEL, loc="upper left")
