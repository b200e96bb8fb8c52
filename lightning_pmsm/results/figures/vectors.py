"""A vector on a plane: the streamlines of a flow, or the deformed shape of a solid, over the vector's length."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from lightning_pmsm.geometry.random import Random
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.results.figures.drawing import Plane, colour_bar, draw_row, shared_scale
from lightning_pmsm.results.figures.view import View, centres, length_axes
from lightning_pmsm.results.shapes import in_picture
from lightning_pmsm.results.vectors import Vector
from lightning_pmsm.tables.arrays import Array
from lightning_pmsm.tables.units import converted, differ_in_size

_SHOWN, _TRUE_TO_SCALE = 0.15, (0.05, 0.6)
"""A displacement is magnified to nearly this share of the body's size, unless its true share lies between these."""
_PROBES = 500
_LINES = 26
"""A square plane has room for so many streamlines side by side."""


def magnification(problem: Problem, vector: Vector, largest: float, size: float) -> tuple[float, float]:
    """Return a round magnification of a displacement, and the length on the axes that then stands for its unit."""
    units = problem.conventions.units
    own, of_axes = units.get(vector.components[0], ""), next((units[n] for n in length_axes(problem) if n in units), "")
    length = float(converted(1.0, own, of_axes)) if differ_in_size(own, of_axes) else 1.0
    if not 0 < (share := largest * length / size) < math.inf or _TRUE_TO_SCALE[0] <= share <= _TRUE_TO_SCALE[1]:
        return 1.0, length
    decade = 10.0 ** math.floor(math.log10(_SHOWN / share))
    factor = decade * max(step for step in (1, 2, 5) if step == 1 or step * decade <= _SHOWN / share)
    return factor, factor * length


def facing_the_vector(view: View) -> View:
    """In three straight dimensions and without a slice, hold the axis along which the first vector is least."""
    problem = view.problem
    if problem.box.dimension != 3 or view.fixed or problem.system.is_curved or not view.vectors:
        return view
    points = problem.box.points_in_focus(_PROBES, problem.span, Random("facing")).numpy()
    sizes = np.nansum(view.columns(points, view.vectors[0].components) ** 2, 0)
    axis = 2 - int(sizes[::-1].argmin())
    return view if axis == 2 else replace(view, fixed={view.box.names[axis]: view.anchor(problem.end_time)[axis]})


def draw_vector(figure: Figure, row: Sequence[Axes], planes: Sequence[Plane], view: View, vector: Vector) -> None:
    """Draw a vector on planes side by side. Lines and shapes follow its part in the plane."""
    arrows = [_on_plane(view, plane, vector) for plane in planes]
    lengths = [np.linalg.norm(values, axis=-1) for values in arrows]
    if vector.is_displacement and planes[0].to_scale:
        size = max(np.ptp(planes[0].extent[:2]), np.ptp(planes[0].extent[2:]))
        scale = shared_scale(lengths)
        factor, stretch = magnification(view.problem, vector, scale.vmax or 0.0, size)
        for axes, plane, values, length in zip(row, planes, arrows, lengths, strict=True):
            _deformed(axes, plane, stretch * values, length).set_norm(scale)
            caption = ", ".join([*plane.caption.splitlines(), f"displacement × {factor:,.10g}"])
            axes.set_title(caption if len(row) == 1 or plane.is_wide else caption.replace(", ", "\n"), fontsize=9)
        limits = np.concatenate([axes.dataLim.get_points() for axes in row])
        low, high = limits.min(0) - 0.02 * size, limits.max(0) + 0.02 * size
        for axes in row:
            axes.locator_params("y", nbins=4)
            axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
        colour_bar(figure, row[-1].collections[-1], row, vector.label, planes[0].is_wide)
        return
    draw_row(figure, row, planes, lengths, vector.label)
    for axes, plane, values in zip(row, planes, arrows, strict=True):
        _streamlines(axes, plane, values, _LINES / len(row) ** 0.5)


def _on_plane(view: View, plane: Plane, vector: Vector) -> Array:
    """Return the vector (rows, columns, 3) to the right, upward and across the plane."""
    components = view.columns(plane.points, vector.components)
    places = np.stack(np.meshgrid(*_pixels(plane)), -1)
    return in_picture(components, view.free, plane.shape, plane.points, places)


def _pixels(plane: Plane) -> tuple[Array, Array]:
    rows, columns, _ = plane.points.shape
    return centres(*plane.extent[:2], columns), centres(*plane.extent[2:], rows)


def _streamlines(axes: Axes, plane: Plane, values: Array, lines: float) -> None:
    """Matplotlib spaces them on a grid of 30 × `density` cells, which is made square here."""
    if (largest := np.nan_to_num(np.abs(values[..., :2])).max()) > 0:
        u, v = (np.ma.masked_invalid(values[..., k] / largest) for k in (0, 1))
        across, up = (max(lines * ratio**0.5, 8) / 30 for ratio in (plane.ratio, 1 / plane.ratio))
        axes.streamplot(*_pixels(plane), u, v, density=(across, up), color="white", linewidth=0.6, arrowsize=0.6)
        axes.set(xlim=plane.extent[:2], ylim=plane.extent[2:])


def _deformed(axes: Axes, plane: Plane, shifts: Array, lengths: Array) -> ScalarMappable:
    """Draw the body at rest in grey, and over it each cell between four pixels where the shifts take it."""
    inside = np.isfinite(lengths)
    plane.show(axes, np.where(inside, 0.2, np.nan), Normalize(0, 1), "Greys")
    x, y = (np.nan_to_num(shifts[..., k]) + mesh for k, mesh in enumerate(np.meshgrid(*_pixels(plane))))
    cells = (lengths[1:, 1:] + lengths[1:, :-1] + lengths[:-1, 1:] + lengths[:-1, :-1]) / 4
    return axes.pcolormesh(x, y, np.ma.masked_invalid(cells), shading="flat", rasterized=True)
