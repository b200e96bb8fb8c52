"""The box without some regions."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from lightning_pmsm.geometry.axes import Span, at_random_times, instant, moved_to
from lightning_pmsm.geometry.box import Box, Face, Projection, Test, negligible
from lightning_pmsm.geometry.constants import constant
from lightning_pmsm.geometry.cuts import Cut
from lightning_pmsm.geometry.random import Random

MAX_CUTS = 32
_SURVEYED = 20_000
_THIN = 0.02
"""A domain below this share of the box, such as a ball in ten dimensions, is sampled by a walk, not by rejection."""
_ROUNDS = 8
_LONG_WALK, _SHORT_WALK = 40, 4
_NEIGHBOURHOODS = 25
"""In a shape that moves, a walk starts from one of so many parts of the time."""
_NUDGE = 10
"""A wall's two sides are so many negligible distances from it."""
_TOUCHING = 1e-14
"""A disc comes within a negligible distance of its box along a stretch that points do meet, but not within this."""
_TRIES = (4, 32)
"""Each point that has missed its wall gets this many new tries, in a first round and in a second."""


@dataclass(frozen=True, eq=False)
class Shape(Box):
    """A box without its `cuts`, which may move in time."""

    cuts: tuple[Cut, ...] = field(kw_only=True)

    @cached_property
    def bare(self) -> Box:
        return Box(self.axes)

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
        """The share of the box that the domain fills, over the whole time."""
        return self.holds(self._uniform).double().mean().item()

    @cached_property
    def stock(self) -> Tensor:
        """Points of the domain in the order of their times; none if nothing is left of it."""
        points = self._pushed_out_of_cuts(self._uniform) if self.share < _THIN else self._uniform
        points = points[self.holds(points)]
        if self.share < _THIN and len(points):
            points = self._metropolis(points, _LONG_WALK, Random("walk"))
        return points if self.span is None else points[points[:, -1].argsort()]

    def _metropolis(self, points: Tensor, moves: int, random: Random) -> Tensor:
        """Move points by random-walk Metropolis steps (Metropolis et al., 1953), which keep them uniform."""
        for _ in range(moves):
            proposal = moved_to(points, self.jitter(self.space(points), random))
            points = torch.where(self.holds(proposal)[:, None], proposal, points)
        return points

    def _pushed_out_of_cuts(self, points: Tensor) -> Tensor:
        """Move the points that lie in a cut just past its wall. That may be into another cut."""
        points = points.clone()
        for cut in self.cuts * 2:
            if (within := cut.depth(points).distance > negligible(points)).any():
                points[within] = self.beside(cut, cut.projected(points[within]))
        return points

    def beside(self, cut: Cut, points: Tensor) -> Tensor:
        """Move points on a cut's wall just into the domain."""
        return cut.moved(points, cut.depth(points).inward, -_NUDGE * negligible(points))

    @property
    def moves(self) -> bool:
        """Whether the domain may change in time."""
        return self.span is not None and any(cut.moves for cut in self.cuts)

    def _from_stock(self, points: Tensor, random: Random) -> Tensor:
        stock = self.stock.to(points)
        chosen = random.integers(len(stock), len(points))
        if self.moves:
            nearest = torch.searchsorted(stock[:, -1].contiguous(), points[:, -1].contiguous())
            chosen = (nearest + (chosen - len(stock) // 2) // _NEIGHBOURHOODS).clamp(0, len(stock) - 1)
        starts = self._pushed_out_of_cuts(moved_to(points, self.space(stock[chosen])))
        return self._metropolis(starts, _SHORT_WALK, random)

    def _redrawn(self, points: Tensor, random: Random) -> Tensor:
        """Move each point to a uniform position in the domain at its time, by rejection where that can work."""
        if self.share < _THIN:
            return self._from_stock(points, random)
        points, lacking, tries = points.clone(), torch.arange(len(points)), math.ceil(1.5 / self.share)
        for _ in range(_ROUNDS):
            tried = moved_to(points[lacking].repeat(tries, 1), self.sample(tries * len(lacking), random))
            found, first = self.holds(tried).view(tries, -1).max(0)
            points[lacking] = tried.view(tries, len(lacking), -1)[first, torch.arange(len(lacking))]
            if not len(lacking := lacking[~found.cpu()]):
                return points
        points[lacking] = self._from_stock(points[lacking], random)
        return points

    def points(self, n: int, span: Span | None, random: Random) -> Tensor:
        points = at_random_times(random.template.new_zeros(n, self.dimension), span, random)
        return self._redrawn(points, random) if n else points

    def positions(self, n: int, t: float | None, random: Random) -> Tensor:
        return self.space(self.points(n, instant(t), random))

    def kept_inside(self, points: Tensor) -> Tensor:
        if not (stray := self.removed(points)).any():
            return points
        points, mirrored = points.clone(), points[stray]
        for cut in self.cuts:
            distance, inward = cut.depth(mirrored)
            mirrored = cut.moved(mirrored, inward, -2 * distance.clamp_min(0))
        if (lost := ~self.holds(mirrored)).any():
            mirrored[lost] = self._redrawn(mirrored[lost], _stream_for(mirrored))
        points[stray] = mirrored
        return points

    def on_wall(self, cut: Cut, points: Tensor) -> Tensor:
        """Tell which points have the domain on one side and the cut on the other. One on an edge has not."""
        inward, nudge = cut.depth(points).inward, _NUDGE * negligible(points)
        before, behind = (cut.moved(points, inward, distance) for distance in (-nudge, nudge))
        return self.holds(before) & self.contains(self.space(behind)) & (cut.depth(behind).distance > nudge / 2)

    def exposed(self, points: Tensor) -> Tensor:
        inward = -self.normals(points) * constant(self.lengths, points)
        return ~self.removed(moved_to(points, self.space(points) + _NUDGE * negligible(points) * inward))

    def landed(self, project: Projection, has_landed: Test, points: Tensor, random: Random | None) -> Tensor:
        moved = project(points, random)
        if not (count := int((missed := ~has_landed(moved)).sum())):
            return moved
        random, found = random or _stream_for(moved), moved[:0]
        for tries in _TRIES:
            starts = random.pick(points, tries * count)
            tried = project(moved_to(starts, self.sample(len(starts), random)), random)
            if len(found := torch.cat([found, tried[has_landed(tried)]])) >= count:
                break
        if len(found := torch.cat([found, moved[~missed]])):
            moved[missed] = found[torch.arange(count) % len(found)]
        return moved

    def has_face(self, face: Face) -> bool:
        points = self.onto([face], self._uniform[: max(2 * _SURVEYED // self.dimension, 1000)])
        uncovered = torch.stack([cut.depth(points).distance <= _TOUCHING for cut in self.cuts]).all(0)
        return bool((self.exposed(points) & uncovered).any())

    def has_wall(self, cut: Cut) -> bool:
        """Tell whether the domain touches the cut anywhere."""
        return bool(self.on_wall(cut, cut.projected(self._uniform[: _SURVEYED // 5])).any())


def _stream_for(points: Tensor) -> Random:
    """Return a random stream that is seeded by the points alone."""
    return Random("stray", f"{points.nan_to_num(0, 0, 0).sum().item():.6e}", template=points)
