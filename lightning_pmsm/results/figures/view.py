"""What to look at: a run, a field, some times and a plane through the box."""

import io
import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from lightning_pmsm.errors import shorten
from lightning_pmsm.estimation.wording import in_words
from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.results.choices import even_times
from lightning_pmsm.results.evaluator import Evaluator
from lightning_pmsm.results.folder import RunFolder
from lightning_pmsm.results.formulas import real_columns
from lightning_pmsm.results.shapes import TrueShape
from lightning_pmsm.symbolic.basis import FieldFunction
from lightning_pmsm.tables.arrays import Array, part_names

DPI, RESOLUTION = 110, 140
_LETTERS_PER_INCH = 11
_NEAREST, _FAINT = 0.1, 0.01
_MOST_ASPECT = 6
"""A shape is drawn to scale, unless its box is more slender."""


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

    def places(self, positions: Array, free: Sequence[int]) -> Array:
        """Return where (n, 2) some positions lie on the plane."""
        return self.shape.cartesian(positions) if self.shape else positions[:, free]

    def show(self, axes: Axes, values: Array, norm: Normalize, colours: str = "viridis") -> AxesImage:
        """Draw values on the plane. The extent is that of the grid, which is sampled at the pixels' centres."""
        aspect: Literal["equal", "auto"] = "equal" if self.to_scale else "auto"
        image = axes.imshow(values, origin="lower", extent=self.extent, norm=norm, cmap=colours, aspect=aspect)
        axes.set(xlabel=self.labels[0], ylabel=self.labels[1], xlim=self.extent[:2], ylim=self.extent[2:])
        axes.locator_params(nbins=4)
        return image


def at(x: Array, t: float | None) -> Array:
    """Make points of any leading shape from positions and a time."""
    return x if t is None else np.concatenate([x, np.full((*x.shape[:-1], 1), t)], -1)


def centres(low: float, high: float, count: int) -> Array:
    """Return the centres of equal pixels."""
    return low + (np.arange(count) + 0.5) * (high - low) / count


@dataclass(frozen=True)
class View:
    """A run and the user's choices of what to show."""

    solution: Evaluator
    folder: RunFolder | None
    fixed: Mapping[str, float] = field(default_factory=dict)
    chosen_times: Sequence[float] = ()
    chosen_fields: Sequence[str] = ()

    @property
    def problem(self) -> Problem:
        return self.solution.problem

    @property
    def box(self) -> Box:
        """The part of the box that is drawn."""
        return self.problem.box.shown

    @cached_property
    def fields(self) -> Sequence[str]:
        """The formulas that are drawn. A complex one is drawn as its modulus and its phase."""
        names = self.chosen_fields or self.problem.outputs
        return real_columns(names, self.problem, ("abs", "arg")) if self.problem.complex_fields else names

    @property
    def times(self) -> Sequence[float | None]:
        usual = even_times(self.problem, 4) if self.problem.box.focal_point is None else [self.problem.end_time]
        return self.chosen_times or usual

    @property
    def span(self) -> Span:
        """The whole time, of a problem that has one."""
        assert self.problem.span is not None
        return self.problem.span

    @property
    def moves(self) -> bool:
        """Whether there are both space and time."""
        return self.problem.span is not None and self.problem.box.dimension > 0

    @property
    def is_curve(self) -> bool:
        """Whether a single coordinate is free."""
        return len(self.free) <= 1 and not self.moves

    def when(self, t: float | None) -> str:
        """Format a time for a caption."""
        return "" if t is None else f"t = {t:.3g} {self.problem.conventions.units.get('t', '')}".strip()

    @property
    def free(self) -> list[int]:
        """The one or two space axes to draw: the first that are not fixed."""
        return [axis for axis, name in enumerate(self.problem.box.names) if name not in self.fixed][:2]

    @property
    def title(self) -> str:
        label = self.solution.label
        keys = ("method", "answer") if "answer" in label else ("method", "sampler", "optimizer", "budget", "schedule")
        parts = (label[key] for key in keys if key in label)
        setting = f" at {shorten(in_words(self.solution.setting), 60)}" if self.solution.setting else ""
        return f"{self.problem.name}{setting}: {', '.join(parts)}"

    @property
    def name(self) -> str:
        """The name that tells the run from others."""
        return f"{self.folder.path.resolve().name[-20:] if self.folder else ''}: {self.solution.label.get('method')}"

    @cached_property
    def samples(self) -> tuple[Array, Array] | None:
        """The times and positions of the run's samples. With ranges, only those whose settings are nearest count."""
        box, setting = self.solution.family.problem.box, self.solution.setting
        if not (found := self.folder.read_samples(box.dimension) if self.folder else None) or not setting:
            return found
        (t, x), columns = found, [box.names.index(name) for name in setting]
        distances = np.linalg.norm((x[..., columns] - list(setting.values())) / np.array(box.lengths)[columns], axis=-1)
        nearest = np.argsort(distances)[:, : max(round(_NEAREST * x.shape[1]), 1), None]
        return t, np.delete(np.take_along_axis(x, nearest, 1), columns, -1)

    def cloud(self, t: float | None) -> tuple[float | None, Array]:
        """Return the time of the slice nearest to t and its samples (n, d), or t and none if the run has none."""
        if self.samples is None:
            return t, np.empty((0, self.problem.box.dimension))
        k = int(np.abs(self.samples[0] - (t or 0.0)).argmin())
        x = self.samples[1][k]
        return None if t is None else float(self.samples[0][k]), x[np.isfinite(x).all(1)]

    def anchor(self, t: float | None) -> Array:
        """Return where the hidden axes are held: as asked, else on the samples if they bunch, else in the middle."""
        box = self.box
        position = (np.array(box.lower) + box.upper) / 2
        if len(cloud := self.cloud(t)[1]) and not self.problem.box.has_focus:
            low, median, high = np.quantile(cloud, [0.25, 0.5, 0.75], axis=0)
            position = np.where(high - low < 0.2 * np.array(box.lengths), median.clip(box.lower, box.upper), position)
        return np.array([self.fixed.get(name, value) for name, value in zip(box.names, position, strict=True)])

    def panel_height(self, rows: int) -> float:
        """Return a panel's height. A steady problem has a single plane in each row, which is drawn large."""
        return 2.9 if len(self.free) == 1 else 2.3 if self.moves else 4.6 if rows == 1 else 3.4

    def _held(self, position: Array) -> str:
        names = self.problem.box.names
        held = [f"{name} = {position[a]:.2g}" for a, name in enumerate(names) if a not in self.free]
        return ", ".join(held if len(held) <= 2 else [*held[:2], "…"])

    def plane(self, t: float | None) -> Plane:
        """Return the plane of the two free axes at one time."""
        box, (a, b), position = self.box, self.free, self.anchor(t)
        caption = f"{self.when(t)}\n{self._held(position)}".strip()
        if shape := TrueShape.of(self.problem.system, box, self.free, position):
            return _curved_plane(shape, t, caption)
        points = np.tile(at(position, t), (RESOLUTION, RESOLUTION, 1))
        points[..., a], points[..., b] = np.meshgrid(*(centres(box.lower[k], box.upper[k], RESOLUTION) for k in (a, b)))
        extent = (box.lower[a], box.upper[a], box.lower[b], box.upper[b])
        has_shape = bool(self.problem.cuts) or self.problem.system.is_curved
        to_scale = has_shape and 1 / _MOST_ASPECT <= box.lengths[a] / box.lengths[b] <= _MOST_ASPECT
        return Plane(points, (box.names[a], box.names[b]), extent, caption, to_scale)

    def space_time(self) -> Plane:
        """Return the plane of the one free axis against time."""
        box, a, position = self.box, self.free[0], self.anchor(self.span[0])
        extent = (*self.span, box.lower[a], box.upper[a])
        size = 2 * RESOLUTION
        points = np.tile([*position, 0.0], (size, size, 1))
        points[..., -1], points[..., a] = np.meshgrid(centres(*extent[:2], size), centres(*extent[2:], size))
        return Plane(points, ("t", box.names[a]), extent, self._held(position))

    def planes(self) -> list[Plane]:
        """Return a plane for each time, or with one free axis the x-t map."""
        return [self.space_time()] if len(self.free) == 1 else [self.plane(t) for t in self.times]

    def _on(self, points: Array, operator: Operator) -> Array:
        return self._inside(points, lambda flat: self.solution.on_tensor(flat, operator))

    def _inside(self, points: Array, function: FieldFunction) -> Array:
        """Evaluate a function on points of any leading shape. Outside the domain it is NaN, which is not drawn."""
        flat = torch.from_numpy(points.reshape(-1, points.shape[-1]))
        drawn = flat.isfinite().all(1) & ~self.problem.box.removed(flat)
        found = function(flat[drawn] if drawn.any() else flat)
        values = found.new_full((len(flat), found.shape[1]), torch.nan)
        values[drawn] = found[: int(drawn.sum())]
        return values.numpy().reshape(*points.shape[:-1], -1)

    def values(self, points: Array, name: str) -> Array:
        """Evaluate a field on points of any leading shape. A phase is NaN where there is next to no wave."""
        if not _is_phase(name):
            return self._on(points, self.solution.operator([name]))[..., 0]
        phase, size = np.moveaxis(self._on(points, self.solution.operator([name, f"abs{name[3:]}"])), -1, 0)
        return np.where(size >= _FAINT * np.nan_to_num(size).max(), phase, np.nan)

    def error(self, points: Array, name: str) -> tuple[str, Array]:
        """Return a label and values: the absolute error of a field or, without an exact solution, the residual."""
        problem = self.problem
        if not (compared := self.compared(name)) or problem.exact is None:
            return "|residual|", self._inside(points, lambda flat: self.solution.residual_sizes(flat)[:, None])[..., 0]
        true = self._on(points, problem.exact)[..., [problem.exact_fields.index(part) for part in compared]]
        errors = np.linalg.norm(self._on(points, self.solution.operator(compared)) - true, axis=-1)
        return f"|error in {name if len(compared) == 1 else name[4:-1]}|", errors

    def compared(self, name: str) -> Sequence[str]:
        """Return the exact fields that give the error of what is drawn. That of a modulus is the complex field's."""
        parts = next((part_names(f) for f in self.problem.complex_fields if name == f"abs({f})"), (name,))
        return parts if set(parts) <= set(self.problem.exact_fields) else ()


def _is_phase(name: str) -> bool:
    return re.fullmatch(r"arg\([^()]*\)", name) is not None


def _curved_plane(shape: TrueShape, t: float | None, caption: str) -> Plane:
    (left, bottom), (right, top) = shape.bounds
    pixels = np.stack(np.meshgrid(centres(left, right, 2 * RESOLUTION), centres(bottom, top, 2 * RESOLUTION)), -1)
    x, outside = shape.positions(pixels)
    x[outside] = np.nan
    return Plane(at(x, t), (shape.labels[0], shape.labels[1]), (left, right, bottom, top), caption, True, shape)


class _ShownFigure(Figure):
    """A figure that a notebook displays without pyplot."""

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png", dpi=DPI)
        return image.getvalue()


def panels(rows: int, columns: int, title: str, width: float = 2.1, height: float = 2.3) -> tuple[Figure, Any]:
    """Make a figure with a grid of axes. The title may hold a user's text, so it is never read as TeX."""
    figure = _ShownFigure(figsize=(max(width * columns + 1.2, 6.5), height * rows + 0.6), layout="constrained")
    lines = textwrap.fill(title, int(_LETTERS_PER_INCH * figure.get_figwidth()))  # Matplotlib's wrapping reads TeX.
    figure.suptitle(lines, parse_math=False, fontsize=11)
    return figure, figure.subplots(rows, columns, squeeze=False)


def with_units(figure: Figure, units: Mapping[str, str]) -> Figure:
    """Add its unit to each axis and colour bar that is labelled with a name."""
    for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
        if unit := units.get(name := axis.get_label_text()):
            axis.label.set(text=f"{name} ({unit})", rotation=90 * (axis is axis.axes.yaxis), parse_math=False)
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
    is_phase = _is_phase(label)
    norm = Normalize(-np.pi, np.pi) if is_phase else shared_scale(images, error)
    colours = "twilight" if is_phase else "magma" if error else "viridis"
    for k, (axes, plane, values) in enumerate(zip(row, planes, images, strict=True)):
        image = plane.show(axes, np.maximum(values, 1e-300) if error else values, norm, colours)
        axes.set_title(plane.caption, fontsize=9, parse_math=False)
        if k and plane.extent == planes[0].extent:
            axes.set(ylabel="", yticklabels=[])
    colour_bar(figure, image, row, label)


def colour_bar(figure: Figure, image: AxesImage, row: Sequence[Axes], label: str) -> None:
    """Add a colour bar. A short label stays upright, since a turned u reads as n."""
    bar = figure.colorbar(image, ax=list(row), pad=0.02)
    bar.set_label(label, rotation=90 if len(label) > 3 else 0)
    bar.minorticks_off()
