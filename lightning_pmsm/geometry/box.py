"""The box that a problem's axes span. shape.py cuts regions from it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from lightning_pmsm.geometry.axes import Axis, Role, Span, at_random_times, moved_to
from lightning_pmsm.geometry.constants import constant
from lightning_pmsm.geometry.random import Random

Face = tuple[int, int]
"""A face is a space axis, with 0 for its lower end or 1 for its upper."""
Projection = Callable[[Tensor, Random | None], Tensor]
"""A projection takes points onto a wall."""
Test = Callable[[Tensor], Tensor]
"""A test says whether something is true of each point."""

ROUNDED = 1e-6
"""A user's point that lies outside by less than this share of an axis was only rounded."""


def negligible(template: Tensor) -> float:
    """Return a share of the box that is far above rounding, and far below any feature of a solution."""
    return float(torch.finfo(template.dtype).eps ** 0.6)


class Measure(Protocol):
    """A distribution from which collocation points are drawn. A `Box` is the uniform one on its domain."""

    def points(self, n: int, span: Span | None, random: Random) -> Tensor:
        """Draw n points whose times lie in the span."""


@dataclass(frozen=True)
class Box:
    """An interval on each axis. `names`, `lower`, `upper`, `periodic` and `lengths` are those of a position."""

    axes: tuple[Axis, ...]

    @cached_property
    def _position(self) -> tuple[Axis, ...]:
        return tuple(axis for axis in self.axes if axis.role is not Role.TIME)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self._position)

    @cached_property
    def lower(self) -> tuple[float, ...]:
        return tuple(axis.lower for axis in self._position)

    @cached_property
    def upper(self) -> tuple[float, ...]:
        return tuple(axis.upper for axis in self._position)

    @cached_property
    def periodic(self) -> tuple[bool, ...]:
        return tuple(axis.periodic for axis in self._position)

    @cached_property
    def lengths(self) -> tuple[float, ...]:
        return tuple(axis.upper - axis.lower for axis in self._position)

    @cached_property
    def dimension(self) -> int:
        """The number of a position's columns. It is also the index of the time in a point or a derivative."""
        return len(self._position)

    @cached_property
    def ranges(self) -> tuple[Axis, ...]:
        """The axes that are open parameters. Nothing moves or spreads along them, and they have no faces."""
        return tuple(axis for axis in self.axes if axis.role is Role.RANGE)

    @property
    def range_names(self) -> tuple[str, ...]:
        return self.names[self.space_dimension :]

    @property
    def space_dimension(self) -> int:
        return self.dimension - len(self.ranges)

    @property
    def space_names(self) -> tuple[str, ...]:
        return self.names[: self.space_dimension]

    @property
    def space_lengths(self) -> tuple[float, ...]:
        return self.lengths[: self.space_dimension]

    def in_space(self, vectors: Tensor) -> Tensor:
        """Zero the components of vectors (..., d) along the ranges."""
        if not self.ranges:
            return vectors
        return vectors * constant([axis.role is Role.SPACE for axis in self._position], vectors)

    @cached_property
    def span(self) -> Span | None:
        """The interval of the time axis, if there is one."""
        return next(((axis.lower, axis.upper) for axis in self.axes if axis.role is Role.TIME), None)

    @property
    def coordinates(self) -> tuple[str, ...]:
        """The names of all axes, which are those of a point's columns."""
        return tuple(axis.name for axis in self.axes)

    @property
    def walls(self) -> tuple[Face, ...]:
        """The faces that are not joined to their opposites."""
        return tuple((a, side) for a in range(self.space_dimension) for side in (0, 1) if not self.periodic[a])

    @property
    def bare(self) -> "Box":
        """The box without any cuts."""
        return self

    @cached_property
    def has_focus(self) -> bool:
        """Whether the answer is wanted in only a part of the box."""
        return any(axis.focus for axis in self.axes)

    @cached_property
    def focal_point(self) -> tuple[float, ...] | None:
        """The place in space that is the whole focus, if there is one."""
        foci = [axis.focus for axis in self.axes[: self.space_dimension]]
        places = tuple(focus[0] for focus in foci if focus and focus[0] == focus[1])
        return places if foci and len(places) == len(foci) else None

    @cached_property
    def shown(self) -> "Box":
        """The part of the box that figures show, which is the focus with some room around any single place."""
        return Box(tuple(axis._replace(lower=axis.shown[0], upper=axis.shown[1], focus=None) for axis in self.axes))

    def in_focus(self, points: Tensor) -> Tensor:
        """Tell which points lie in what is shown. Without a focus, all count."""
        if not self.has_focus:
            return points.new_ones(len(points), dtype=torch.bool)
        return ((self.shown.to_unit(self.space(points)) - 0.5).abs() <= 0.5 + ROUNDED)[:, : self.space_dimension].all(1)

    def points_in_focus(self, n: int, span: Span | None, random: Random) -> Tensor:
        """Draw uniform points of what is shown of the domain. Fewer than n are left if that has cuts."""
        if not self.has_focus:
            return self.points(n, span, random)
        points = self.shown.points(n, span, random)
        return points[~self.removed(points)]

    def space_time(self, span: Span | None) -> "Box":
        """Return a box whose positions are this one's points in a span, for methods that treat all axes alike."""
        axes = tuple(axis._replace(role=Role.SPACE) for axis in self._position)
        return Box(axes if span is None else (*axes, Axis("t", *span)))

    def face_name(self, face: Face) -> str:
        """Name a face as `boundary` does: x_min, x_max and so on."""
        return f"{self.names[face[0]]}_{('min', 'max')[face[1]]}"

    def space(self, points: Tensor) -> Tensor:
        """Return the positions (n, d) of points."""
        return points[:, : self.dimension]

    def points_with(self, columns: Mapping[str, Tensor], n: int) -> Tensor:
        """Make n points on the CPU from columns by name. A coordinate that has none is in the middle of its axis."""
        points = torch.tensor([(axis.lower + axis.upper) / 2 for axis in self.axes], dtype=torch.float64, device="cpu")
        return torch.stack(
            [columns.get(name, x.expand(n)) for name, x in zip(self.coordinates, points, strict=True)], 1
        )

    def from_unit(self, unit: Tensor) -> Tensor:
        """Map positions from the unit cube to the box."""
        return constant(self.lower, unit) + unit * constant(self.lengths, unit)

    def to_unit(self, x: Tensor) -> Tensor:
        """Map positions from the box to the unit cube."""
        return (x - constant(self.lower, x)) / constant(self.lengths, x)

    def sample(self, n: int, random: Random) -> Tensor:
        """Draw uniform positions in the whole box, its cuts included."""
        return self.spread(random.uniform(n, self.dimension))

    def spread(self, unit: Tensor) -> Tensor:
        """Map uniform positions in the unit cube to those that are drawn in the box."""
        x = self.from_unit(unit)
        for k, axis in enumerate(self._position):
            if axis.logarithmic:
                x[:, k] = axis.lower * (axis.upper / axis.lower) ** unit[:, k]
        return x

    def positions(self, n: int, t: float | None, random: Random) -> Tensor:
        """Draw uniform positions in the domain at one time."""
        return self.sample(n, random)

    def points(self, n: int, span: Span | None, random: Random) -> Tensor:
        """Draw uniform points of the domain, at uniform times in the span."""
        return at_random_times(self.sample(n, random), span, random)

    def removed(self, points: Tensor, slack: float = 0.0) -> Tensor:
        """Tell which points lie in a cut, by more than that share of the box."""
        return points.new_zeros(len(points), dtype=torch.bool)

    def holds(self, points: Tensor) -> Tensor:
        """Tell which points lie in the closed domain."""
        return self.contains(self.space(points)) & ~self.removed(points)

    def reaches(self, points: Tensor, slack: float) -> Tensor:
        """Tell which points lie in the domain and its time, up to a slack. A periodic axis has no outside."""
        points = moved_to(points, self.wrap(self.space(points)))
        unit = self.space_time(self.span).to_unit(points)
        return ((unit - 0.5).abs() <= 0.5 + slack).all(1) & ~self.removed(points, slack)

    def kept_inside(self, points: Tensor) -> Tensor:
        """Mirror the points that lie in a cut out of it, or draw them anew. Their times stay."""
        return points

    def exposed(self, points: Tensor) -> Tensor:
        """Tell which of these points on the faces the domain touches."""
        return ~self.removed(points)

    def has_face(self, face: Face) -> bool:
        """Tell whether the domain touches a face anywhere."""
        return True

    def landed(self, project: Projection, has_landed: Test, points: Tensor, random: Random | None) -> Tensor:
        """Project points onto a wall, and replace those that miss the domain's part of it."""
        return project(points, random)

    def contains(self, x: Tensor) -> Tensor:
        """Tell which positions lie in the closed box. NaN does not."""
        return ((x >= constant(self.lower, x)) & (x <= constant(self.upper, x))).all(-1)

    def wrap(self, x: Tensor) -> Tensor:
        """Bring positions back into the intervals of the periodic axes."""
        if not any(self.periodic):
            return x
        return torch.where(constant(self.periodic, x, torch.bool), self.from_unit(self.to_unit(x) % 1), x)

    def fold(self, x: Tensor) -> Tensor:
        """Bring positions into the box, by wrapping them and mirroring them at the walls."""
        inside = self.from_unit(1 - (1 - self.to_unit(self.wrap(x)).abs()).abs())
        return inside.clamp(constant(self.lower, x), constant(self.upper, x))

    def jitter(self, x: Tensor, random: Random) -> Tensor:
        """Move positions by a symmetric random step within the box, log-uniform in size from 0.1% to 10% of it."""
        size = (random.uniform(len(x), 1) * 4.6 - 6.9).exp()
        return self.fold(x + random.normal(*x.shape) * size * constant(self.lengths, x))

    def onto(self, faces: Sequence[Face], points: Tensor, random: Random | None = None) -> Tensor:
        """Project points or positions onto the nearest of the faces, or with `random` onto any of them."""
        axes = constant([axis for axis, _ in faces], points, torch.long)
        places = constant([(self.lower, self.upper)[side][axis] for axis, side in faces], points)
        if random is None:
            choice = ((points[:, axes] - places).abs() / constant(self.lengths, points)[axes]).argmin(1)
        else:
            choice = random.integers(len(faces), len(points))
        return points.scatter(1, axes[choice, None], places[choice, None])

    def normals(self, points: Tensor) -> Tensor:
        """Return the outward normal (n, d) of the face that is nearest to each point."""
        x = self.space(points)
        offset = self.in_space(self.to_unit(x) - 0.5) * constant([not periodic for periodic in self.periodic], x)
        axis = offset.abs().argmax(1, keepdim=True)
        return torch.zeros_like(x).scatter(1, axis, offset.gather(1, axis).sign())
