"""A figure of the focus that makes sense in any number of dimensions, with the region of any obstacle."""

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lightning_pmsm.geometry.axes import mirrored
from lightning_pmsm.results.figures.drawing import panels
from lightning_pmsm.results.figures.view import RESOLUTION, View, at, centres
from lightning_pmsm.tables.arrays import Array

_ROUNDING = 1e-12
_MOST_NAMED = 12


def focus_figure(view: View) -> Figure | None:
    """Draw the field along the diagonal of the focus, its slope along each axis, and where it rests on an obstacle.

    A single axis of many changes next to nothing, so the plane of two of them looks flat.
    """
    problem, box = view.problem, view.box
    if not (problem.box.has_focus and view.moves):
        return None
    name, shares = view.fields[0], centres(0, 1, RESOLUTION)
    diagonal = np.array(box.lower) + shares[:, None] * np.array(box.lengths)
    for axis, value in view.fixed.items():
        diagonal[:, box.names.index(axis)] = value
    places, along = (
        diagonal[:, view.free[0]],
        box.names[view.free[0]] + ", and all other axes with it" * (box.dimension > 1),
    )
    times = centres(*view.span, RESOLUTION)
    resting = _resting(view, np.stack([at(diagonal, t) for t in times], 1))
    if box.dimension == 1 and resting is None:
        return None
    slopes = _slopes(view, diagonal.mean(0)) if box.dimension > 1 else None
    figure, (row,) = panels(1, 1 + (slopes is not None) + (resting is not None), f"Focus, {view.title}", 3.6, 3.0)
    for t in view.times:
        row[0].plot(places, view.values(at(diagonal, t), name), label=view.when(t))
    row[0].set(xlabel=along, ylabel=name)
    row[0].legend(fontsize=8)
    if slopes is not None:
        _draw_slopes(row[1], view, slopes)
    if resting is not None:
        row[-1].pcolormesh(times, places, resting, cmap="Oranges", vmin=0, vmax=2)
        title = "dark: on the obstacle" if resting.any() else "never on the obstacle"
        row[-1].set(xlabel="t", ylabel=along, title=title)
    return figure


def _resting(view: View, points: Array) -> Array | None:
    family = view.solution.family
    whole = view.solution.in_family(torch.from_numpy(points.reshape(-1, points.shape[-1])))
    resting = family.formulation.loss.on_obstacle(family.network, mirrored(whole) if family.problem.backward else whole)
    return None if resting is None else resting.numpy().reshape(points.shape[:-1])


def _real_field(view: View) -> str:
    return view.fields[0] if view.fields[0] in view.problem.real_outputs else view.problem.real_fields[0]


def _slopes(view: View, centre: Array) -> Array | None:
    """Return the slopes along the axes, unless all are lost in rounding, as at a centre of symmetry."""
    field, point = _real_field(view), torch.from_numpy(at(centre[None], view.problem.end_time))
    operator = view.solution.operator([field, *(f"diff({field}, {name})" for name in view.box.names)])
    value, *slopes = view.solution.on_tensor(point, operator)[0].tolist()
    changes = np.abs(slopes) * view.box.lengths
    return np.array(slopes) if changes.max() > _ROUNDING * abs(value) else None


def _draw_slopes(axes: Axes, view: View, slopes: Array) -> None:
    names, t, field = view.box.names, view.problem.end_time, _real_field(view)
    numbers = np.arange(1, len(names) + 1)
    axes.bar(numbers, slopes)
    axes.set(xlabel="axis", ylabel=f"slope of {field}", title=f"at the centre, {view.when(t)}")
    if len(names) <= _MOST_NAMED:
        axes.set_xticks(numbers, names)
