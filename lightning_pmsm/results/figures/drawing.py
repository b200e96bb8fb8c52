"""Matplotlib's part of every figure: panels, planes, colour bars and labels."""

import io
import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.layout_engine import ConstrainedLayoutEngine

from lightning_pmsm.results.shapes import TrueShape
from lightning_pmsm.tables.arrays import Array

DPI = 110
_LETTERS_PER_INCH = 11
_WIDE = 2.0
"""Planes that are so much wider than high stand below each other."""


@dataclass(frozen=True)
class Plane:
    """A grid of points (rows, columns, coordinates), with the labels and extent of its two axes."""

    points: Array
    labels: tuple[str, str]
    extent: tuple[float, float, float, float]
    caption: str = ""
    to_scale: bool = False
    shape: TrueShape | None = None
    """The shape of curved axes. Points outside it are NaN."""

    @property
    def ratio(self) -> float:
        """Its width over its height, as it is drawn."""
        return float(np.ptp(self.extent[:2]) / np.ptp(self.extent[2:])) if self.to_scale else 1.0

    @property
    def is_wide(self) -> bool:
        return self.ratio > _WIDE

    def places(self, positions: Array, free: Sequence[int]) -> Array:
        """Return where (n, 2) some positions lie on the plane."""
        return self.shape.cartesian(positions) if self.shape else positions[:, free]

    def show(self, axes: Axes, values: Array, norm: Normalize, colours: str = "viridis") -> AxesImage:
        """Draw values on the plane. The extent is that of the grid, which is sampled at the pixels' centres."""
        aspect: Literal["equal", "auto"] = "equal" if self.to_scale else "auto"
        image = axes.imshow(values, origin="lower", extent=self.extent, norm=norm, cmap=colours, aspect=aspect)
        axes.set(xlabel=self.labels[0], ylabel=self.labels[1], xlim=self.extent[:2], ylim=self.extent[2:])
        axes.locator_params("x", nbins=8 if self.is_wide else 4 if self.ratio > 1 / _WIDE else 1)
        axes.locator_params("y", nbins=4 if self.ratio < 6 else 2 if self.ratio < 15 else 1, min_n_ticks=1)
        return image


def is_phase(name: str) -> bool:
    """Tell whether a formula is the phase of a complex one."""
    return re.fullmatch(r"arg\([^()]*\)", name) is not None


class _ShownFigure(Figure):
    """A figure that a notebook displays without pyplot."""

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png", dpi=DPI)
        return image.getvalue()


def panels(rows: int, columns: int, title: str, width: float = 2.1, height: float = 2.3) -> tuple[Figure, Any]:
    """Make a figure with a grid of axes. The title may hold a user's text, so it is never read as TeX."""
    layout = ConstrainedLayoutEngine(rect=(0.01, 0, 0.98, 1))  # Beside axes to scale, labels would touch the edge.
    figure = _ShownFigure(figsize=(max(width * columns + 1.2, 6.5), height * rows + 0.6), layout=layout)
    lines = textwrap.fill(title, int(_LETTERS_PER_INCH * figure.get_figwidth()))  # Matplotlib's wrapping reads TeX.
    figure.suptitle(lines, parse_math=False, fontsize=11)
    return figure, figure.subplots(rows, columns, squeeze=False)


def plane_panels(rows: int, planes: Sequence[Plane], title: str, deformed: int = 0) -> tuple[Figure, Any]:
    """Make a row of panels for each quantity, in the planes' proportions.

    Wide ones stand below each other, and the first few rows then get room for a `deformed` shape.
    """
    ratio, count = planes[0].ratio, len(planes)
    if planes[0].is_wide:
        heights = np.repeat(min(7.0 / ratio, 3.0 if count == 1 else 1.6) + 1.2 * (np.arange(rows) < deformed), count)
        figure, grid = panels(rows * count, 1, title, 7.0, heights.mean() + 0.5 + 0.9 / count)
        grid[0, 0].get_gridspec().set_height_ratios(heights)
        return figure, grid.reshape(rows, count)
    side = 1.7 if count > 1 else 3.9 if rows == 1 else 2.8
    height = side * min(ratio**-0.5, 2)
    if count > 1 or rows == 1:
        return panels(rows, count, title, height * ratio + 0.45 + 0.4 / count, height + 0.7)
    figure, grid = panels((rows + 1) // 2, 2, title, height * ratio + 1.7, height + 0.6)
    for axes in grid.flat[rows:]:
        axes.remove()
    return figure, grid.reshape(-1, 1)[:rows]


def unit_of(label: str, units: Mapping[str, str]) -> str:
    """Return the unit of a name, or of its size, a part of it or its error, if it has one."""
    found = re.fullmatch(r"(?:\|(?:error in )?\(?|(?:abs|re|im)\(|fitted |measured )(\w+)(?:, \w+)*\)?\|?", label)
    return units.get(label) or units.get(found[1] if found else "", "")


def with_units(figure: Figure, units: Mapping[str, str]) -> Figure:
    """Add its unit to each axis and colour bar. Labels may hold a user's text, so none is read as TeX."""
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            if unit := unit_of(name := axis.get_label_text(), units):
                axis.label.set(text=f"{name} ({unit})", rotation=90 * (axis is axes.yaxis), ha="center")
    legends = [*figure.legends, *filter(None, (axes.get_legend() for axes in figure.axes))]
    labels = [text for axes in figure.axes for text in (axes.title, axes.xaxis.label, axes.yaxis.label)]
    for text in (*labels, *(text for legend in legends for text in legend.get_texts())):
        text.set_parse_math(False)
    return figure


def shared_scale(images: Sequence[Array], logarithmic: bool = False) -> Normalize:
    """Return one colour scale for all images. A logarithmic one spans four decades, or enough for the faintest."""
    values = np.concatenate([image[np.isfinite(image)] for image in images])
    low, high = (values.min(), values.max()) if len(values) else (0.0, 1.0)
    if not logarithmic:
        return Normalize(low, high)
    top, faintest = high or 1e-16, min(np.nan_to_num(image).max() for image in images)
    return LogNorm(max(min(top / 1e4, faintest / 100), top / 1e12), top, clip=True)


def draw_row(
    figure: Figure,
    row: Sequence[Axes],
    planes: Sequence[Plane],
    images: Sequence[Array],
    label: str,
    error: bool = False,
) -> None:
    """Draw images side by side with one colour bar."""
    cyclic = is_phase(label)
    norm = Normalize(-np.pi, np.pi) if cyclic else shared_scale(images, error)
    colours = "twilight" if cyclic else "magma" if error else "viridis"
    for k, (axes, plane, values) in enumerate(zip(row, planes, images, strict=True)):
        image = plane.show(axes, np.maximum(values, 1e-300) if error else values, norm, colours)
        axes.set_title(plane.caption.replace("\n", ", " if plane.is_wide else "\n"), fontsize=9, parse_math=False)
        if plane.is_wide and k + 1 < len(row):
            axes.set(xlabel="", xticklabels=[])
        elif k and not plane.is_wide and plane.extent == planes[0].extent:
            axes.set(ylabel="", yticklabels=[])
    colour_bar(figure, image, row, label, planes[0].is_wide)


def colour_bar(figure: Figure, image: ScalarMappable, row: Sequence[Axes], label: str, below: bool = False) -> None:
    """Add a colour bar. A short label stays upright, since a turned u reads as n."""
    looks: dict[str, Any] = {"location": "bottom", "fraction": 0.3, "aspect": 40, "shrink": 0.7} if below else {}
    bar = figure.colorbar(image, ax=list(row), pad=0.02, **looks)
    is_upright = len(label) <= 3 and not below
    bar.set_label(label, rotation=0 if is_upright or below else 90, ha="left" if is_upright else "center")
    if below and not isinstance(image.norm, LogNorm):
        bar.ax.locator_params("x", nbins=5)
        bar.ax.ticklabel_format(axis="x", scilimits=(-2, 5))
    bar.minorticks_off()
