"""What to look at: a run, a field, some times and a plane through the box."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import numpy as np
import torch

from lightning_pmsm.errors import shorten
from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.results.choices import even_times
from lightning_pmsm.results.evaluator import Evaluator
from lightning_pmsm.results.figures.drawing import Plane, is_phase
from lightning_pmsm.results.folder import RunFolder
from lightning_pmsm.results.formulas import real_columns
from lightning_pmsm.results.shapes import TrueShape
from lightning_pmsm.results.vectors import Vector, vectors_of
from lightning_pmsm.symbolic.basis import FieldFunction
from lightning_pmsm.tables.arrays import Array, part_names

RESOLUTION = 140
_NEAREST, _FAINT = 0.1, 0.01
_MOST_ASPECT = 50
"""A plane that is more slender would be a line on the page, so it is stretched, and its caption says so."""


def at(x: Array, t: float | None) -> Array:
    """Make points of any leading shape from positions and a time."""
    return x if t is None else np.concatenate([x, np.full((*x.shape[:-1], 1), t)], -1)


def centres(low: float, high: float, count: int) -> Array:
    """Return the centres of equal pixels."""
    return low + (np.arange(count) + 0.5) * (high - low) / count


def length_axes(problem: Problem) -> list[str]:
    """Return the space axes that are no angles."""
    names = problem.box.space_names
    return [name for name in names if not problem.system.is_curved or name in ("r", "z")]


@dataclass(frozen=True)
class View:
    """A run and the user's choices of what to show."""

    solution: Evaluator
    folder: RunFolder | None
    fixed: Mapping[str, float] = field(default_factory=dict)
    chosen_times: Sequence[float] = ()
    chosen_fields: Sequence[str] = ()
    lacking: Sequence[int] = ()
    """The space axes on which the fields that are drawn do not depend."""
    modes: Sequence[Evaluator] = ()
    """The modes of an eigenvalue problem, unless one of them has been chosen."""

    def of_field(self, name: str) -> "View":
        """Return the view of one field or formula, over its own axes."""
        own = self.solution.family.problem.coordinates_of(self.solution.operator([name]).expressions)
        lacking = [k for k, axis in enumerate(self.box.space_names) if axis not in own]
        return replace(self, chosen_fields=[name], lacking=lacking)

    @property
    def in_space(self) -> "View | None":
        """This view, or if the fields have their own axes, that of the first which has any."""
        return next((own for own in map(self.of_field, self.fields) if own.free), None) if self.has_parts else self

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
        return (
            real_columns(names, self.problem, ("abs", "arg"))
            if self.problem.complex_fields or self.chosen_fields
            else names
        )

    @cached_property
    def vectors(self) -> list[Vector]:
        """The vectors whose components are all among the fields."""
        return [vector for vector in vectors_of(self.problem) if set(vector.components) <= set(self.fields)]

    @cached_property
    def units(self) -> dict[str, str]:
        """The labels' units. A field at a place has the field's, and a curved shape's axes have the radius's."""
        units = dict(self.problem.conventions.units)
        for name, output in self.solution.family.problem.named_outputs.items():
            if field := output.plain_field(list(units)):
                units.setdefault(name, units[field])
        if self.problem.system.is_curved and "r" in units:
            units = dict.fromkeys(("x", "y", "z", "r sin θ", "r cos θ"), units["r"]) | units
        return units

    def are_lengths(self, axes: Sequence[int]) -> bool:
        """Tell whether axes can share a scale: none is an angle or a range, and no two have different units."""
        names = {self.box.names[axis] for axis in axes}
        return names <= set(length_axes(self.problem)) and len({self.units.get(n) for n in names} - {None}) < 2

    @property
    def times(self) -> Sequence[float | None]:
        usual = even_times(self.problem, 4) if self.problem.box.focal_point is None else [self.problem.end_time]
        if self.solution.finished and (end := self.solution.reached) != self.problem.end_time:
            usual = np.linspace(cast(float, self.problem.start_time), cast(float, end), 4).tolist()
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
    def has_parts(self) -> bool:
        """Whether the fields have different axes."""
        return (
            len(
                {
                    self.problem.field_axes[name]
                    for name in self.problem.real_fields
                    if name not in self.problem.switched
                }
            )
            > 1
        )

    @property
    def is_curve(self) -> bool:
        """Whether a single coordinate is free."""
        return len(self.free) <= 1 and not self.moves

    def when(self, t: float | None) -> str:
        """Format a time for a caption."""
        return "" if t is None else self._stated("t", t)

    def _stated(self, name: str, value: float) -> str:
        return f"{name} = {float(f'{value:.3g}'):g} {self.units.get(name, '')}".strip()

    @property
    def free(self) -> list[int]:
        """The one or two space axes to draw: the first that are not fixed."""
        return [
            axis
            for axis, name in enumerate(self.problem.box.names)
            if name not in self.fixed and axis not in self.lacking
        ][:2]

    @property
    def title(self) -> str:
        """The problem's name, with any setting of its ranges."""
        setting = ", ".join(self._stated(*entry) for entry in self.solution.setting.items())
        return f"{self.problem.name} at {shorten(setting)}" if setting else self.problem.name

    @property
    def footnote(self) -> str:
        """What was run."""
        label = self.solution.label
        keys = ("method", "answer") if "answer" in label else ("method", "sampler", "optimizer", "budget", "schedule")
        return " ".join(f"{key}={label[key]}" for key in keys if key in label)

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
        if len(cloud := self.cloud(t)[1]) and not (self.problem.box.has_focus or self.problem.free_axes):
            low, median, high = np.quantile(cloud, [0.25, 0.5, 0.75], axis=0)
            position = np.where(high - low < 0.2 * np.array(box.lengths), median.clip(box.lower, box.upper), position)
        return np.array([self.fixed.get(name, value) for name, value in zip(box.names, position, strict=True)])

    def _held(self, position: Array) -> str:
        names = self.problem.box.names
        held = [self._stated(name, position[a]) for a, name in enumerate(names) if a not in (*self.free, *self.lacking)]
        return ", ".join(held if len(held) <= 2 else [*held[:2], "…"])

    def plane(self, t: float | None) -> Plane:
        """Return the plane of the two free axes at one time."""
        box, (a, b), position = self.box, self.free, self.anchor(t)
        caption = f"{self.when(t)}\n{self._held(position)}".strip()
        if shape := TrueShape.of(self.problem.system, box, self.free, position):
            return _curved_plane(shape, t, caption)
        ratio, to_scale = box.lengths[a] / box.lengths[b], self.are_lengths(self.free)
        if to_scale and not 1 / _MOST_ASPECT <= ratio <= _MOST_ASPECT:
            caption, to_scale = f"{caption}\nnot to scale".strip(), False
        size, stretch = RESOLUTION * (2 if self.problem.cuts and t is None else 1), ratio**0.5 if to_scale else 1
        counts = {a: round(size * stretch), b: round(size / stretch)}
        points = np.tile(at(position, t), (counts[b], counts[a], 1))
        points[..., a], points[..., b] = np.meshgrid(*(centres(box.lower[k], box.upper[k], counts[k]) for k in (a, b)))
        extent = (box.lower[a], box.upper[a], box.lower[b], box.upper[b])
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
        flat, extent = torch.from_numpy(points.reshape(-1, points.shape[-1])), self.solution.extent
        drawn = flat.isfinite().all(1) & ~extent.removed(
            flat, [k for k in range(self.box.space_dimension) if k not in self.lacking]
        )
        if self.solution.finished and self.problem.span:  # An event may have stopped it.
            drawn &= ~extent.unreached(flat[:, -1])
        found = function(flat[drawn] if drawn.any() else flat)
        values = found.new_full((len(flat), found.shape[1]), torch.nan)
        values[drawn] = found[: int(drawn.sum())]
        return values.numpy().reshape(*points.shape[:-1], -1)

    def columns(self, points: Array, names: Sequence[str]) -> Array:
        """Evaluate several fields (..., names) on points of any leading shape."""
        return self._on(points, self.solution.operator(names))

    def values(self, points: Array, name: str) -> Array:
        """Evaluate a field on points of any leading shape. A phase is NaN where there is next to no wave."""
        if not is_phase(name):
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


def _curved_plane(shape: TrueShape, t: float | None, caption: str) -> Plane:
    (left, bottom), (right, top) = shape.bounds
    pixels = np.stack(np.meshgrid(centres(left, right, 2 * RESOLUTION), centres(bottom, top, 2 * RESOLUTION)), -1)
    x, outside = shape.positions(pixels)
    x[outside] = np.nan
    return Plane(at(x, t), (shape.labels[0], shape.labels[1]), (left, right, bottom, top), caption, True, shape)
