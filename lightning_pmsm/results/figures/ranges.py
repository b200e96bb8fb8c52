"""Figures of outputs: over their variables, against each range, and the corner plot of a calibration."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lightning_pmsm.geometry.random import Random
from lightning_pmsm.outputs.errors import Measurer
from lightning_pmsm.outputs.evaluation import PROBED_FROM
from lightning_pmsm.outputs.places import Places
from lightning_pmsm.outputs.study import Study, drawn_settings
from lightning_pmsm.results.figures.drawing import panels
from lightning_pmsm.results.figures.view import View

_EVALUATIONS = 4e5
"""An output's panel takes about so many evaluations of the fields."""
_ON_A_CURVE, _CURVES, _DOTS, _BINS = 120, 12, 1000, 12
_COLUMNS, _MOST_IN_A_CORNER = 4, 8


def _grid(count: int, title: str) -> tuple[Figure, list[Axes]]:
    rows = math.ceil(count / _COLUMNS)
    figure, grid = panels(rows, math.ceil(count / rows), title, 2.8, 2.4)
    for axes in grid.flat[count:]:
        axes.remove()
    return figure, list(grid.flat[:count])


def outputs_figure(view: View) -> Figure | None:
    """Draw each output against its last variable that is no range, or else against its first range.

    Grey curves are for other settings, drawn from the ranges. An output without variables is written out.
    """
    family = view.solution.family
    if not (outputs := family.problem.named_outputs):
        return None
    figure, grid = _grid(len(outputs), f"Outputs, {view.title}")
    for axes, (name, output) in zip(grid, outputs.items(), strict=True):
        if output.variables:
            _curves(axes, family.measurer_of(output), view.solution.setting)
            axes.set_ylabel(name)
        else:
            value = family.measurer_of(output).values(Places(1, {})).item()
            axes.text(
                0.5,
                0.5,
                f"{value:.6g} {view.units.get(name, '')}",
                ha="center",
                va="center",
                fontsize=16,
                parse_math=False,
            )
            axes.set(xticks=[], yticks=[])
        axes.set_title(name, fontsize=10, parse_math=False)
    return figure


def _curves(axes: Axes, measurer: Measurer, setting: Mapping[str, float]) -> None:
    problem, variables = measurer.problem, measurer.output.variables
    ordinary = [name for name in variables if name not in problem.box.range_names]
    axis = problem.box.shown.axes[problem.coordinates.index(ordinary[-1] if ordinary else variables[0])]
    others = drawn_settings(problem.ranges, Random("curves").uniform(_CURVES, len(problem.ranges)))

    def places(count: int, curves: int) -> Places:
        held = {
            n: torch.cat([v.new_tensor([setting[n]]), v])[:curves].repeat_interleave(count) for n, v in others.items()
        }
        along = torch.linspace(axis.lower, axis.upper, count, dtype=torch.float64).repeat(curves)
        points = problem.box.points_with(held | {axis.name: along}, count * curves)
        return Places(len(points), dict(zip(problem.coordinates, points.T, strict=True)))

    curves = 1 + _CURVES * any(name in others and name != axis.name for name in variables)
    affordable = measurer.affordable(places(_ON_A_CURVE, curves), _EVALUATIONS, 4)
    count = min(max(affordable // curves, 2 * PROBED_FROM), affordable, _ON_A_CURVE)
    shown = places(count, min(affordable // count, curves))
    values = measurer.values(shown)
    if extent := measurer.nodes.extent:
        own = extent.deciding_axes(variables)
        unreached = extent.unreached(shown.values["t"]) if axis.name == "t" else False
        values = values.masked_fill(extent.removed(shown.points(problem.box), own) | unreached, torch.nan)
    first, *rest = values.view(-1, count).numpy()
    for curve in rest:
        axes.plot(shown.values[axis.name][:count], curve, color="0.8", linewidth=1)
    axes.plot(shown.values[axis.name][:count], first, color="C0", marker="." if count < PROBED_FROM else "")
    middles = "".join(f", {name} in the middle" for name in ordinary[:-1]) if len(ordinary) < 3 else ", others mid-way"
    axes.set(xlabel=axis.name + middles, xscale="log" if axis.logarithmic else "linear")
    axes.locator_params("y", nbins=5)


def study_figure(study: Study, name: str, title: str) -> Figure:
    """Draw an output against each range, with its mean for each value, and last its histogram."""
    figure, (*grid, last) = _grid(len(study.ranges) + 1, title)
    shares, values, summary = study.shares[:2].flatten(0, 1), study.values[:2].flatten(), study.summary()
    for axes, entry, column in zip(grid, study.ranges, shares.T, strict=True):
        axes.scatter(entry.quantiles(column[:_DOTS]), values[:_DOTS], s=4, color="0.7", linewidths=0)
        means = [values[(column * _BINS).long() == k].nanmean().item() for k in range(_BINS)]
        axes.plot(entry.quantiles((torch.arange(_BINS, dtype=torch.float64) + 0.5) / _BINS), means, color="C0")
        axes.set(xlabel=entry.name, xscale="log" if entry.logarithmic else "linear")
        axes.set_title(
            f"alone {summary['first'][entry.name]:.0%}, in all {summary['total'][entry.name]:.0%}", fontsize=9
        )
    grid[0].set_ylabel(name, parse_math=False)
    _histogram(last, study.values[study.values.isfinite()].numpy(), name)
    last.set_title(f"{summary['mean']:.4g} ± {summary['std']:.2g}", fontsize=9)
    return figure


def _histogram(axes: Axes, values: np.ndarray, label: str) -> None:
    varies = len(values) > 0 and np.ptp(values) > 1e-12 * np.abs(values).max()
    axes.hist(values if varies else [], 30, color="C0")
    axes.set_xlabel(label, parse_math=False)
    axes.set(yticks=[])
    axes.locator_params("x", nbins=3)


def corner_figure(posterior: Mapping[str, Mapping[str, Any]], name: str) -> Figure:
    """Draw each range's histogram on the diagonal, and each pair's draws below it. Of many ranges, the first count."""
    names: Sequence[str] = list(posterior)[:_MOST_IN_A_CORNER]
    size = max(1.4, 4.5 / len(names))
    figure, grid = panels(len(names), len(names), f"Posterior of the ranges, {name}", size, size)
    for (row, column), axes in np.ndenumerate(grid):
        across, up = posterior[names[column]], posterior[names[row]]
        if column > row:
            axes.remove()
            continue
        if column == row:
            _histogram(axes, across["draws"], "")
            axes.set_title(f"{across['value']:.5g} ± {across['std']:.2g}", fontsize=9)
        else:
            axes.scatter(across["draws"], up["draws"], s=3, alpha=0.4, linewidths=0)
            axes.locator_params(nbins=3)
        axes.set(xlabel=names[column] * (row == len(names) - 1), ylabel=names[row] * (column == 0 and row > 0))
        axes.tick_params(labelbottom=row == len(names) - 1, labelleft=column == 0, labelsize=8)
    return figure
