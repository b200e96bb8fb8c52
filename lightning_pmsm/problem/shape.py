"""The box without some regions."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from lightning_pmsm.problem.constants import constant
from lightning_pmsm.problem.cuts import Cut
from lightning_pmsm.problem.domain import Box, Face, Move, Random, Test, at_random_times, at_time, negligible

MAX_CUTS = 32
_SURVEYED = 20_000
_THIN = 0.02
"""Of the box. Points of a smaller domain, as a ball in ten dimensions is, come from a walk and not from rejection."""
_ROUNDS = 8
_LONG_WALK, _SHORT_WALK = 40, 4
_NEIGHBOURHOODS = 25
"""In a shape that moves, a walk starts from one of so many parts of the time."""
_NUDGE = 10
"""A wall's two sides are so many negligible distances from it."""
_TOUCHING = 1e-14
"""A disc comes within a negligible distance of its box along a stretch that points do meet, but not within this."""
_TRIES = (4, 32)
"""For each point that has missed its wall, and then again."""


@dataclass(frozen=True, eq=False)
class Shape(Box):
    """The `cuts` may move during the `span` of time."""

    cuts: tuple[Cut, ...] = field(kw_only=True)
    span: tuple[float, float] = field(kw_only=True)

    @cached_property
    def bare(self) -> Box:
        return Box(self.names, self.lower, self.upper, self.periodic, self.steady)

    def __eq__(self, other: object) -> bool:
        return self is other

    def __hash__(self) -> int:
        return id(self)

    def removed(self, points: Tensor, slack: float = 0.0) -> Tensor:
        depths = torch.stack([cut.depth(points).distance for cut in self.cuts])
        return (depths > max(slack, negligible(points))).any(0)

    @cached_property
    def _uniform(self) -> Tensor:
        random = Random("shape")
        return at_random_times(self.sample(_SURVEYED, random), self.span, random)

    @cached_property
    def share(self) -> float:
        """Of the box, over the whole time."""
        return self.holds(self._uniform).double().mean().item()

    @cached_property
    def stock(self) -> Tensor:
        """Points of the domain in the order of their times; none if nothing is left of it."""
        points = self._pushed(self._uniform) if self.share < _THIN else self._uniform
        points = points[self.holds(points)]
        if self.share < _THIN and len(points):
            points = self._walked(points, _LONG_WALK, Random("walk"))
        return points[points[:, -1].argsort()]

    def _walked(self, points: Tensor, moves: int, random: Random) -> Tensor:
        """Metropolis moves, which keep a uniform distribution."""
        for _ in range(moves):
            proposal = at_time(self.jitter(points[:, :-1], random), points[:, -1])
            points = torch.where(self.holds(proposal)[:, None], proposal, points)
        return points

    def _pushed(self, points: Tensor) -> Tensor:
        """Those in a cut, moved just past its wall. That may be into another."""
        points = points.clone()
        for cut in self.cuts * 2:
            if (within := cut.depth(points).distance > negligible(points)).any():
                points[within] = self.beside(cut, cut.projected(points[within]))
        return points

    def beside(self, cut: Cut, points: Tensor) -> Tensor:
        """Points on a cut's wall, moved just into the domain."""
        return cut.moved(points, cut.depth(points).inward, -_NUDGE * negligible(points))

    def _from_stock(self, times: Tensor, random: Random) -> Tensor:
        stock = self.stock.to(times)
        nearest = torch.searchsorted(stock[:, -1].contiguous(), times.contiguous())
        chosen = random.integers(len(stock), len(times))
        if any(cut.moves for cut in self.cuts):
            chosen = (nearest + (chosen - len(stock) // 2) // _NEIGHBOURHOODS).clamp(0, len(stock) - 1)
        return self._walked(self._pushed(at_time(stock[chosen, :-1], times)), _SHORT_WALK, random)

    def _at(self, times: Tensor, random: Random) -> Tensor:
        """A uniform point at each of the times."""
        points, lacking = at_time(times.new_zeros(len(times), self.dimension), times), torch.arange(len(times))
        for _ in range(_ROUNDS if self.share >= _THIN else 0):
            tries = math.ceil(1.5 / self.share)
            tried = at_time(self.sample(tries * len(lacking), random), times[lacking].repeat(tries))
            found, first = self.holds(tried).view(tries, -1).max(0)
            points[lacking] = tried.view(tries, len(lacking), -1)[first, torch.arange(len(lacking))]
            if not len(lacking := lacking[~found.cpu()]):
                return points
        points[lacking] = self._from_stock(times[lacking], random)
        return points

    def points(self, n: int, span: tuple[float, float], random: Random) -> Tensor:
        return (
            self._at(span[0] + (span[1] - span[0]) * random.uniform(n), random)
            if n
            else super().points(0, span, random)
        )

    def positions(self, n: int, t: float, random: Random) -> Tensor:
        return self.points(n, (t, t), random)[:, :-1]

    def kept_inside(self, points: Tensor) -> Tensor:
        if not (stray := self.removed(points)).any():
            return points
        points, mirrored = points.clone(), points[stray]
        for cut in self.cuts:
            distance, inward = cut.depth(mirrored)
            mirrored = cut.moved(mirrored, inward, -2 * distance.clamp_min(0))
        if (lost := ~self.holds(mirrored)).any():
            mirrored[lost] = self._at(mirrored[lost, -1], _stream_for(mirrored))
        points[stray] = mirrored
        return points

    def on_wall(self, cut: Cut, points: Tensor) -> Tensor:
        """Which of the points have the domain on one side and the cut on the other. One on an edge has not."""
        inward, nudge = cut.depth(points).inward, _NUDGE * negligible(points)
        before, behind = (cut.moved(points, inward, distance) for distance in (-nudge, nudge))
        return self.holds(before) & self.contains(behind[:, :-1]) & (cut.depth(behind).distance > nudge / 2)

    def exposed(self, points: Tensor) -> Tensor:
        inward = -self.normals(points[:, :-1]) * constant(self.lengths, points)
        return ~self.removed(at_time(points[:, :-1] + _NUDGE * negligible(points) * inward, points[:, -1]))

    def landed(self, move: Move, has_landed: Test, points: Tensor, random: Random | None) -> Tensor:
        moved = move(points, random)
        if not (count := int((missed := ~has_landed(moved)).sum())):
            return moved
        random, found = random or _stream_for(moved), moved[:0]
        for tries in _TRIES:
            times = random.pick(points[:, -1], tries * count)
            tried = move(at_time(self.sample(len(times), random), times), random)
            if len(found := torch.cat([found, tried[has_landed(tried)]])) >= count:
                break
        if len(found := torch.cat([found, moved[~missed]])):
            moved[missed] = found[torch.arange(count) % len(found)]
        return moved

    def has_face(self, face: Face) -> bool:
        points = self._uniform[: max(2 * _SURVEYED // self.dimension, 1000)]
        points = at_time(self.onto([face], points[:, :-1]), points[:, -1])
        uncovered = torch.stack([cut.depth(points).distance <= _TOUCHING for cut in self.cuts]).all(0)
        return bool((self.exposed(points) & uncovered).any())

    def has_wall(self, cut: Cut) -> bool:
        """Whether the domain touches the cut anywhere."""
        return bool(self.on_wall(cut, cut.projected(self._uniform[: _SURVEYED // 5])).any())


def _stream_for(points: Tensor) -> Random:
    """One that only the points decide."""
    return Random("stray", f"{points.nan_to_num(0, 0, 0).sum().item():.6e}", template=points)
