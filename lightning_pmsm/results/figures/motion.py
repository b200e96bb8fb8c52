"""The samples over the solution, still and animated."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from lightning_pmsm.files import written_whole
from lightning_pmsm.results.choices import even_times
from lightning_pmsm.results.figures.curves import curves_figure
from lightning_pmsm.results.figures.drawing import (
    Plane,
    colour_bar,
    draw_row,
    plane_panels,
    shared_scale,
    with_units,
)
from lightning_pmsm.results.figures.fields import line
from lightning_pmsm.results.figures.marginals import MarginalView
from lightning_pmsm.results.figures.view import RESOLUTION, View, at, centres
from lightning_pmsm.tables.arrays import Array

_SLAB = 0.1
_FRAMES = 30


def _dots(axes: Axes, positions: Array, size: float = 2.5) -> None:
    axes.scatter(positions[:, 0], positions[:, 1], s=size, c="#ff3b30", linewidths=0)


def _directions(view: View) -> Array:
    """Return orthonormal directions (2, d). The first is across a flat front, or else along the samples' travel."""
    solution, problem = view.solution, view.problem
    first, (t, last) = view.cloud(view.span[0])[1], view.cloud(view.span[1])
    across = np.eye(problem.box.dimension)[0]
    if len(first) and len(last):
        points = at(last.clip(problem.box.lower, problem.box.upper), t)
        field = view.fields[0] if view.fields[0] in problem.real_outputs else problem.real_fields[0]
        operator = solution.operator([f"diff({field}, {name})" for name in problem.box.names])
        slopes = solution.on_tensor(torch.from_numpy(points), operator).numpy()
        strengths, axes = np.linalg.eigh(slopes.T @ slopes)
        travel = last.mean(0) - first.mean(0)
        flat = strengths[-1] > 0.6 * strengths.sum() or not travel.any()
        across = np.copysign(1, axes[:, -1] @ travel) * axes[:, -1] if flat else travel
    directions, lengths = np.linalg.qr(np.c_[across, np.eye(len(across))[np.abs(across).argmin()]])
    return (directions * np.sign(lengths.diagonal())).T


def _scene(view: View, t: float | None, directions: Array | None) -> tuple[Plane, Array]:
    """Return a plane and the samples (n, 2) in a slab around it, or with `directions` all of them, projected."""
    box, (t, cloud) = view.problem.box, view.cloud(t)
    if isinstance(view, MarginalView):
        return view.plane(t), cloud[:, view.free]
    if directions is None:
        hidden = [axis for axis in range(box.dimension) if axis not in (*view.free, *view.lacking)]
        near = (np.abs(cloud - view.anchor(t)) <= _SLAB * np.array(box.lengths))[:, hidden].all(1)
        return (plane := view.plane(t)), plane.places(cloud[near | box.has_focus], view.free)
    middle = (np.array(box.lower) + box.upper) / 2
    reach = float(max(box.lengths)) * 0.7
    offset = (cloud.mean(0) if len(cloud) else middle) - middle
    grid = np.stack(np.meshgrid(*[centres(-reach, reach, RESOLUTION)] * 2), -1)
    x = middle + offset - offset @ directions.T @ directions + grid @ directions
    x[((x < box.lower) | (x > box.upper)).any(-1)] = np.nan
    points = at(x, t)
    plane = Plane(
        points, ("along the motion", "across it"), (-reach, reach, -reach, reach), f"{view.when(t)}, projected"
    )
    return plane, (cloud - middle) @ directions.T


def _scenes(view: View, times: Sequence[float | None]) -> list[tuple[Plane, Array]]:
    projected = view.problem.box.dimension > 3 and view.samples is not None and not (view.fixed or view.has_parts)
    projected &= view.moves and not isinstance(view, MarginalView) and not view.problem.box.has_focus
    directions = _directions(view) if projected else None
    return [_scene(view, t, directions) for t in times]


def samples_figure(view: View) -> Figure | None:
    """Draw the samples over the first field: on the x-t map in 1D, near the slice in 3D, projected above that."""
    if (samples := view.samples) is None or (own := view.in_space) is None:
        return None
    view = own
    if view.is_curve:
        return curves_figure(view, samples=True)
    name = view.fields[0]
    if len(view.free) == 1:
        t, x = samples[0], samples[1][:, :150, view.free[0]]
        scenes = [(view.space_time(), np.c_[t.repeat(x.shape[1]), x.ravel()])]
    else:
        scenes = _scenes(view, list(view.times))
    planes = [plane for plane, _ in scenes]
    figure, grid = plane_panels(1, planes, f"Samples, {view.title}")
    draw_row(figure, grid[0], planes, [view.values(plane.points, name) for plane in planes], name)
    for axes, (_, positions) in zip(grid[0], scenes, strict=True):
        _dots(axes, positions)
    return figure


def save_animation(view: View, path: Path) -> Path:
    """Write a GIF of the first field with its samples, on one scale throughout."""
    name, problem = view.fields[0], view.problem
    times = list(dict.fromkeys(view.cloud(t)[0] for t in even_times(problem, _FRAMES)))
    scenes = [] if len(view.free) == 1 else _scenes(view, times)
    figure, grid = plane_panels(1, [scenes[0][0] if scenes else view.space_time()], view.title)
    axes, canvas, frames = grid[0, 0], FigureCanvasAgg(figure), []
    points = [plane.points for plane, _ in scenes] or [line(view, t) for t in times]
    values = [view.values(p, name) for p in points]
    scale = shared_scale(values)
    for k, t in enumerate(times):
        axes.clear()
        if scenes:
            image = scenes[k][0].show(axes, values[k], scale)
            axes.set_title(scenes[k][0].caption.replace("\n", ", "))
            _dots(axes, scenes[k][1], 5)
            if k == 0:
                colour_bar(figure, image, [axes], name, scenes[0][0].is_wide)
        else:
            x, cloud = points[k][:, view.free[0]], view.cloud(t)[1][:, view.free[0]]
            axes.plot(x, values[k])
            _dots(axes, np.c_[cloud, np.interp(cloud, x, values[k])], 8)
            axes.update_datalim([(x[0], scale.vmin), (x[-1], scale.vmax)])
            axes.set(xlabel=problem.box.names[view.free[0]], ylabel=name, title=view.when(t))
        with_units(figure, view.units)
        canvas.draw()
        figure.set_layout_engine("none")
        frames.append(Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB"))
    path.parent.mkdir(parents=True, exist_ok=True)
    with written_whole(path) as scratch:
        frames[0].save(scratch, save_all=True, append_images=frames[1:], duration=150, loop=0)
    return path
