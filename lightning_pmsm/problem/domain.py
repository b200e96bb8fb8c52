"""The box that holds the domain, and random points. shape.py cuts regions from it."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from lightning_pmsm.problem.constants import constant

Face = tuple[int, int]
"""An axis, and 0 for its lower end or 1 for its upper."""

HIDDEN = "·"
"""The one axis of an ODE system, on which nothing depends. No formula can name it."""
ROUNDED = 1e-6
"""Of the box or the time. A user's point that lies so little outside was rounded."""


class Random:
    """A random stream named by a key such as (seed, "rows", step), so that no generator state needs saving.

    Numbers are drawn on the CPU in float64 and then follow `template`, so every device and rank sees the same ones.
    """

    def __init__(self, *key: object, template: Tensor | None = None) -> None:
        digest = hashlib.blake2b(repr(key).encode(), digest_size=7).digest()
        self.generator = torch.Generator("cpu").manual_seed(int.from_bytes(digest, "little"))
        self.template = torch.empty(0, dtype=torch.float64, device="cpu") if template is None else template

    def uniform(self, *shape: int) -> Tensor:
        """Uniform in [0, 1)."""
        return torch.rand(shape, generator=self.generator, dtype=torch.float64, device="cpu").to(self.template)

    def stratified(self, n: int) -> Tensor:
        """One uniform number in each of n equal parts of [0, 1), in order."""
        offsets = self.uniform(n)
        return (torch.arange(n).to(offsets) + offsets) / n

    def normal(self, *shape: int) -> Tensor:
        """Standard normal, to single precision, which is several times faster to draw."""
        return torch.randn(shape, generator=self.generator, dtype=torch.float32, device="cpu").to(self.template)

    def integers(self, high: int, n: int) -> Tensor:
        """n integers in [0, high)."""
        return torch.randint(high, (n,), generator=self.generator, device="cpu").to(self.template.device)

    def permutation(self, n: int) -> Tensor:
        """0 .. n - 1 in random order."""
        return torch.randperm(n, generator=self.generator, device="cpu").to(self.template.device)

    def pick(self, rows: Tensor, n: int) -> Tensor:
        """n of the rows, with replacement."""
        return rows[self.integers(len(rows), n)]

    def weighted(self, weights: Tensor, n: int) -> Tensor:
        """n indices in proportion to the weights, in random order, by systematic resampling."""
        shares = weights / weights.max().clamp_min(1e-30) + 1e-30
        total = shares.cpu().cumsum(0).to(weights)  # CUDA has no deterministic cumulative sum
        marks = (self.permutation(n) + self.uniform(1)) / n * total[-1]
        return torch.searchsorted(total, marks).clamp_max(len(weights) - 1)

    def distinct(self, weights: Tensor, n: int) -> Tensor:
        """n different indices, each drawn in proportion to the weights of those left."""
        return (weights / -self.uniform(len(weights)).clamp(1e-30, 1 - 1e-7).log()).topk(n).indices


Move = Callable[[Tensor, Random | None], Tensor]
"""It takes points onto a wall."""
Test = Callable[[Tensor], Tensor]
"""Whether something is true of each point."""


def negligible(template: Tensor) -> float:
    """A share of the box that is far above rounding, and far below any feature of a solution."""
    return float(torch.finfo(template.dtype).eps ** 0.6)


@dataclass(frozen=True)
class Box:
    """An interval on each named axis. Positions `x` have shape (n, d), and points (n, d + 1), with the time last.

    That holds for every problem: a steady one has a time, and an ODE system an axis, that users never see.
    """

    names: tuple[str, ...]
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    periodic: tuple[bool, ...]
    steady: bool = False

    @property
    def bare(self) -> "Box":
        """Without any cuts."""
        return self

    @property
    def lumped(self) -> bool:
        """Whether it is that of an ODE system."""
        return self.names == (HIDDEN,)

    @property
    def columns(self) -> list[int]:
        """Those of a point that users see."""
        return list(range(self.lumped, self.dimension + (not self.steady)))

    @property
    def coordinates(self) -> tuple[str, ...]:
        """Their names."""
        return tuple((*self.names, "t")[column] for column in self.columns)

    def padded(self, given: Tensor) -> Tensor:
        """Points (n, d + 1) from a user's."""
        return (
            torch.nn.functional.pad(given, (int(self.lumped), int(self.steady)))
            if self.lumped or self.steady
            else given
        )

    @property
    def dimension(self) -> int:
        """The number of space axes."""
        return len(self.names)

    @cached_property
    def lengths(self) -> tuple[float, ...]:
        """The extent of each axis."""
        return tuple(b - a for a, b in zip(self.lower, self.upper, strict=True))

    @property
    def walls(self) -> tuple[Face, ...]:
        """The faces that are not joined to their opposites."""
        return tuple((a, side) for a in range(self.dimension) for side in (0, 1) if not self.periodic[a])

    def over(self, span: tuple[float, float]) -> "Box":
        """The box of space and time, with t as its last axis."""
        return Box((*self.names, "t"), (*self.lower, span[0]), (*self.upper, span[1]), (*self.periodic, False))

    def face_name(self, face: Face) -> str:
        """x_min, x_max and so on."""
        return f"{self.names[face[0]]}_{('min', 'max')[face[1]]}"

    def from_unit(self, unit: Tensor) -> Tensor:
        """Positions from coordinates in the unit cube."""
        return constant(self.lower, unit) + unit * constant(self.lengths, unit)

    def to_unit(self, x: Tensor) -> Tensor:
        """Coordinates in the unit cube."""
        return (x - constant(self.lower, x)) / constant(self.lengths, x)

    def sample(self, n: int, random: Random) -> Tensor:
        """Uniform positions in the box, cuts and all."""
        return self.from_unit(random.uniform(n, self.dimension))

    def positions(self, n: int, t: float, random: Random) -> Tensor:
        """Uniform positions in the domain at one time."""
        return self.sample(n, random)

    def points(self, n: int, span: tuple[float, float], random: Random) -> Tensor:
        """Uniform points of the domain, at uniform times."""
        return at_random_times(self.sample(n, random), span, random)

    def removed(self, points: Tensor, slack: float = 0.0) -> Tensor:
        """Which of the points lie in a cut, by more than that share of the box."""
        return points.new_zeros(len(points), dtype=torch.bool)

    def holds(self, points: Tensor) -> Tensor:
        """Which of the points lie in the closed domain."""
        return self.contains(points[:, :-1]) & ~self.removed(points)

    def reaches(self, points: Tensor, span: tuple[float, float], slack: float) -> Tensor:
        """The same for a user's points, and within the span. A periodic axis has no outside."""
        x, t = self.wrap(points[:, :-1]), points[:, -1]
        unit = at_time(self.to_unit(x), (t - span[0]) / (span[1] - span[0]))
        return ((unit - 0.5).abs() <= 0.5 + slack).all(1) & ~self.removed(at_time(x, t), slack)

    def kept_inside(self, points: Tensor) -> Tensor:
        """The points, with those that lie in a cut mirrored out of it or drawn anew, at their own times."""
        return points

    def exposed(self, points: Tensor) -> Tensor:
        """Which of these points on the faces the domain touches."""
        return ~self.removed(points)

    def has_face(self, face: Face) -> bool:
        """Whether the domain touches it anywhere."""
        return True

    def landed(self, move: Move, has_landed: Test, points: Tensor, random: Random | None) -> Tensor:
        """The points moved onto a wall. Others stand in for those that miss the domain's part of it, if it has any."""
        return move(points, random)

    def contains(self, x: Tensor) -> Tensor:
        """Which rows lie in the closed box; NaN does not."""
        return ((x >= constant(self.lower, x)) & (x <= constant(self.upper, x))).all(-1)

    def wrap(self, x: Tensor) -> Tensor:
        """Positions with periodic axes brought back into their interval."""
        if not any(self.periodic):
            return x
        return torch.where(constant(self.periodic, x, torch.bool), self.from_unit(self.to_unit(x) % 1), x)

    def fold(self, x: Tensor) -> Tensor:
        """Positions wrapped, and mirrored at the walls, into the box."""
        inside = self.from_unit(1 - (1 - self.to_unit(self.wrap(x)).abs()).abs())
        return inside.clamp(constant(self.lower, x), constant(self.upper, x))

    def jitter(self, x: Tensor, random: Random) -> Tensor:
        """A symmetric random move, log-uniform in size from 0.1% to 10% of the box, that stays inside."""
        size = (random.uniform(len(x), 1) * 4.6 - 6.9).exp()
        return self.fold(x + random.normal(*x.shape) * size * constant(self.lengths, x))

    def onto(self, faces: Sequence[Face], x: Tensor, random: Random | None = None) -> Tensor:
        """Positions projected onto the nearest of the faces, or with `random` onto any of them."""
        axes = constant([axis for axis, _ in faces], x, torch.long)
        places = constant([(self.lower, self.upper)[side][axis] for axis, side in faces], x)
        if random is None:
            choice = ((x[:, axes] - places).abs() / constant(self.lengths, x)[axes]).argmin(1)
        else:
            choice = random.integers(len(faces), len(x))
        return x.scatter(1, axes[choice, None], places[choice, None])

    def normals(self, x: Tensor) -> Tensor:
        """The outward normal (n, d) of the wall nearest to each position."""
        offset = (self.to_unit(x) - 0.5) * constant([not p for p in self.periodic], x)
        axis = offset.abs().argmax(1, keepdim=True)
        return torch.zeros_like(x).scatter(1, axis, offset.gather(1, axis).sign())


def at_time(x: Tensor, t: float | Tensor) -> Tensor:
    """Points (n, d + 1) from positions and one time, or a time for each."""
    column = t.reshape(-1, 1).expand(len(x), 1) if isinstance(t, Tensor) else x.new_full((len(x), 1), t)
    return torch.cat([x, column], 1)


def mirrored(points: Tensor) -> Tensor:
    """The points with the negatives of their times."""
    return torch.cat([points[:, :-1], -points[:, -1:]], 1)


def at_random_times(x: Tensor, span: tuple[float, float], random: Random) -> Tensor:
    """Points (n, d + 1) from positions and uniform times."""
    return at_time(x, span[0] + (span[1] - span[0]) * random.uniform(len(x)))
