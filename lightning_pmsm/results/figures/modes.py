"""The modes of an eigenvalue problem side by side, and its spectrum."""

import math
from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from lightning_pmsm.estimation.measurement import Spectrum
from lightning_pmsm.results.evaluator import Evaluator
from lightning_pmsm.results.figures.drawing import is_phase, panels
from lightning_pmsm.results.figures.view import View, centres
from lightning_pmsm.symbolic.basis import Basis

MOST_MODES = 12
_COLUMNS, _POINTS, _MOST_FIELDS = 4, 400, 4


def _eigenvalues(mode: Evaluator, points: torch.Tensor) -> np.ndarray:
    parts = mode.network.jets(points, Basis())[0, :, len(mode.problem.real_fields) :].numpy()
    return parts[:, 0] + 1j * parts[:, 1:].sum(1)


def _spectrum(view: View) -> Spectrum:
    return cast(Spectrum, view.solution.measured[-1].spectrum)


def modes_figure(view: View) -> Figure:
    """Draw each mode in a panel: all fields along a line, or on a plane the first one, or the length of a vector."""
    spectrum, count = _spectrum(view), len(view.modes)
    is_wide = not view.is_curve and view.plane(None).is_wide
    columns = min(count, 3 if count % 3 == 0 or count == 5 else _COLUMNS)
    figure, grid = (
        panels(count, 1, view.title, 6.0, 1.3)
        if is_wide
        else panels(
            math.ceil(count / columns), columns, view.title, 2.5 if count > 1 else 4.5, 2.4 if count > 1 else 3.8
        )
    )
    for k, axes in enumerate(grid.flat):
        if k >= count:
            axes.remove()
            continue
        own = replace(view, solution=view.modes[k])
        (value,) = _eigenvalues(own.solution, view.box.points_with({}, 1))
        caption = _on_line(axes, own, k == 0) if own.is_curve else _on_plane(axes, own)
        number = f"{value.real:.6g}" if spectrum.is_real else f"{value.real:.4g} {value.imag:+.3g}i"
        axes.set_title(f"{k}: {spectrum.name} = {number}\n{caption}".strip(), fontsize=9, parse_math=False)
    return figure


def _on_line(axes: Axes, view: View, with_legend: bool) -> str:
    axis, points = view.free[0], np.tile(view.anchor(None), (_POINTS, 1))
    points[:, axis] = centres(view.box.lower[axis], view.box.upper[axis], _POINTS)
    names = [name for name in view.chosen_fields or view.problem.real_fields if not is_phase(name)][:_MOST_FIELDS]
    axes.plot(points[:, axis], view.columns(points, names), label=names if len(names) > 1 else names[0])
    axes.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    axes.set(xlabel=view.box.names[axis], ylabel=names[0] if len(names) == 1 else "")
    if with_legend and len(names) > 1:
        axes.legend(fontsize=8)
    return ""


def _on_plane(axes: Axes, view: View) -> str:
    plane, vectors = view.plane(None), view.problem.vectors
    if vectors and not view.chosen_fields:
        name, parts = next(iter(vectors)), [view.problem.real_fields[f] for f in view.problem.components[0]]
        name, values = f"|{name}|", np.linalg.norm(view.columns(plane.points, parts), axis=-1)
    else:
        name, values = view.fields[0], view.values(plane.points, view.fields[0])
    top, is_signed = np.nanmax(np.abs(values)), not name.startswith(("|", "abs("))
    plane.show(axes, values, Normalize(-top * is_signed, top), "RdBu_r" if is_signed else "viridis")
    return ", ".join(filter(None, [name if name != view.problem.fields[0] else "", plane.caption]))


def spectrum_figure(view: View) -> Figure | None:
    """Draw the eigenvalues by their number, in the complex plane, or as curves along each range."""
    if not view.modes or not (view.solution.setting or len(_spectrum(view).values) > 1 or not _spectrum(view).is_real):
        return None
    spectrum, ranges = _spectrum(view), view.solution.family.problem.box.ranges
    parts: dict[str, Any] = (
        {spectrum.name: np.real}
        if spectrum.is_real
        else {f"re({spectrum.name})": np.real, f"im({spectrum.name})": np.imag}
    )
    figure, grid = panels(len(parts) if ranges else 1, len(ranges) or 1, view.title, 4.2, 3.2)
    for column, axis in enumerate(ranges):
        x = (
            np.geomspace(axis.lower, axis.upper, _POINTS)
            if axis.logarithmic
            else np.linspace(axis.lower, axis.upper, _POINTS)
        )
        points = view.solution.in_family(view.box.points_with({}, _POINTS))
        points[:, view.solution.family.problem.coordinates.index(axis.name)] = torch.from_numpy(x)
        curves = np.stack([_eigenvalues(mode.family, points) for mode in view.modes], 1)
        for axes, (label, part) in zip(grid[:, column], parts.items(), strict=True):
            axes.plot(x, part(curves))
            axes.set(xlabel=axis.name, ylabel=label, xscale="log" if axis.logarithmic else "linear")
    if not ranges:
        (re, im), labels = np.transpose(spectrum.values), ["mode", *parts][-2:]
        grid[0, 0].plot(*((range(len(re)), re) if spectrum.is_real else (re, im)), "o")
        grid[0, 0].set(xlabel=labels[0], ylabel=labels[1])
        if spectrum.is_real:
            grid[0, 0].xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure
