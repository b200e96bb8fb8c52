"""The points of each loss term: the paper's fixed slices, or fresh rows that follow the residual."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from lightning_pmsm.problem.conditions import Wall
from lightning_pmsm.problem.domain import Random, at_time
from lightning_pmsm.sampling.bisection import inside_jumps
from lightning_pmsm.sampling.ensemble import Ensemble
from lightning_pmsm.sampling.region import INITIAL, INTERIOR, Condition, Region
from lightning_pmsm.sampling.trajectories import Trajectories

_ON_STRUCTURE = 0.35
"""The share of the rows, of those not drawn by residual, that lie near the particles. It is a half at the start."""
_CANDIDATES = 1.5
"""Candidates for each hard row: so many near the particles, and as many uniform."""
_IN_JUMPS = 0.5
"""Where there are shocks, the share of the rows near the particles that are put inside them."""
_BLUR = 0.1
"""In a peak's deviations. Without noise, an ensemble's rows would otherwise all lie on the same few paths."""

Rows = dict[str, Tensor]
"""Points (n, d + 1) by the name of their loss term."""

Score = Callable[[str, Tensor], Tensor]
"""The size (n,) of a loss term's residual at points."""


def on_each(x: Tensor, times: Tensor) -> Tensor:
    """The same positions on each of the slices, slice by slice."""
    return at_time(x.repeat(len(times), 1), times.repeat_interleave(len(x)))


class RowSource(ABC):
    """A region of space and time, and where the solution's structure lies in it."""

    anchors: Tensor
    """Positions (n, d) on the structure at the start."""
    shocked: Callable[[Tensor], Tensor] | None = None
    """The scaled fields, if they may hold shocks."""

    @property
    @abstractmethod
    def region(self) -> Region:
        """The space and time that the rows cover."""

    @abstractmethod
    def _paths(self, n: int, random: Random) -> Tensor:
        """n points on the structure, at any times."""

    def structure(self, name: str, n: int, random: Random) -> Tensor:
        """n points on the structure: the anchors for the initial term, the particles' paths for the others."""
        if name == INITIAL:
            return at_time(random.pick(self.anchors, n), self.region.span[0])
        return self._paths(n, random)

    def near_structure(self, name: str, n: int, random: Random) -> Tensor:
        """n points of a term, scattered around the structure."""
        return self.region.near(name, self.structure(name, n, random), random)

    def anywhere(self, name: str, n: int, random: Random) -> Tensor:
        """n points of a term, from wherever it is asked to hold."""
        return self.region.uniform(name, n, random)

    def _sharpened(self, name: str, points: Tensor, random: Random) -> Tensor:
        """The points, with some replaced by ones inside any shocks: found beside them, or beside uniform points."""
        if self.shocked is None or name != INTERIOR or not (n := int(_IN_JUMPS * len(points))):
            return points
        region = self.region
        first = torch.cat([points, region.uniform(name, len(points), random)])
        second = region.placed(name, at_time(region.box.jitter(first[:, :-1], random), first[:, -1]))
        return torch.cat([region.placed(name, inside_jumps(self.shocked, first, second, n, random)), points[n:]])

    def fresh(
        self,
        counts: Mapping[str, int],
        random: Random,
        hard_share: float = 0.0,
        score: Score | None = None,
        earlier: Rows | None = None,
    ) -> tuple[Rows, Rows]:
        """Rows at continuous times, and the hard ones among them, which were drawn in proportion to `score`.

        The candidates for those include the `earlier` hard rows, moved a little, so they climb to the worst residuals.
        """
        rows, hard, region = {}, {}, self.region
        for name, count in counts.items():
            wanted = int(count * hard_share)
            on_structure = int((count - wanted) * (0.5 if name == INITIAL else _ON_STRUCTURE))
            parts = [
                region.uniform(name, count - wanted - on_structure, random),
                self._sharpened(name, self.near_structure(name, on_structure, random), random),
            ]
            if wanted and score is not None:
                starts = [self.structure(name, int(wanted * _CANDIDATES), random)]
                if earlier and name in earlier:
                    starts.append(earlier[name])
                scattered = region.uniform(name, int(wanted * _CANDIDATES), random)
                nearby = self._sharpened(name, region.near(name, torch.cat(starts), random), random)
                candidates = torch.cat([nearby, scattered])
                hard[name] = candidates[random.distinct(score(name, candidates), wanted)]
                parts.append(hard[name])
            rows[name] = torch.cat(parts)
        return rows, hard


@dataclass(frozen=True)
class PointCloud(RowSource):
    """A structure that is known by `points` (n, d + 1) on it."""

    covered: Region
    anchors: Tensor
    points: Tensor

    @property
    def region(self) -> Region:
        return self.covered

    def _paths(self, n: int, random: Random) -> Tensor:
        return random.pick(self.points, n)


@dataclass(frozen=True)
class Window(RowSource):
    """The slices first .. last, on which the particles mark the structure."""

    trajectories: Trajectories
    conditions: tuple[Condition, ...]
    first: int
    last: int
    anchors: Tensor
    moving: bool = True
    shocked: Callable[[Tensor], Tensor] | None = None

    @property
    def times(self) -> Tensor:
        """The times of the slices."""
        return self.trajectories.times[self.first : self.last + 1]

    @cached_property
    def region(self) -> Region:
        return Region(self.trajectories.box, self.conditions, (self.times[0].item(), self.times[-1].item()))

    def _paths(self, n: int, random: Random) -> Tensor:
        if not self.moving or len(self._segments) == 0:
            return self.region.uniform(INTERIOR, n, random)
        box, (start, change) = self.region.box, random.pick(self._segments, n).unbind(1)
        points = torch.addcmul(start, random.uniform(n, 1), change)
        return box.kept_inside(at_time(box.fold(points[:, :-1]), points[:, -1]))

    @cached_property
    def _segments(self) -> Tensor:
        return self.trajectories.segments(self.first, self.last)

    def fixed(self, particles: int, uniform: int, initial: int, scattered: int, boundary: int, random: Random) -> Rows:
        """The paper's S_u ∪ S_adaptive, S_0 and S_bdry. The same stream gives the same positions on any window.

        S_0 has `initial` points on the structure, and `scattered` uniform ones.
        """
        box, times = self.trajectories.box, self.times
        still = box.kept_inside(on_each(box.sample(uniform, random), times))
        start = torch.cat([self.anchors[:initial], box.sample(scattered, random)])
        rows = {INTERIOR: torch.cat([still, self.trajectories.on_slices(self.first, self.last, particles)])}
        if initial:
            rows[INITIAL] = self.region.placed(INITIAL, at_time(start, times[0]))
        counts = self.region.counts(uniform, initial, boundary)
        for condition in self.conditions:
            x = box.sample(counts[condition.name], random)
            if isinstance(condition, Wall) and condition.faces:
                x = box.onto(condition.faces, x, random)
            rows[condition.name] = condition.placed(box, on_each(x, times))
        return rows


@dataclass(frozen=True, kw_only=True)
class DensityWindow(Window):
    """The same slices, with all rows on an ensemble. Away from it, a density is nothing and its logarithm is free."""

    ensemble: Ensemble

    def _span(self, name: str) -> tuple[float, float]:
        start, end = self.region.span
        return start, start if name == INITIAL else end

    def near_structure(self, name: str, n: int, random: Random) -> Tensor:
        return self.ensemble.draw(self._span(name), n, random)

    def anywhere(self, name: str, n: int, random: Random) -> Tensor:
        points = self.ensemble.draw(self._span(name), n, random, _BLUR)
        return at_time(self.region.box.fold(points[:, :-1]), points[:, -1])

    def fresh(
        self,
        counts: Mapping[str, int],
        random: Random,
        hard_share: float = 0.0,
        score: Score | None = None,
        earlier: Rows | None = None,
    ) -> tuple[Rows, Rows]:
        """None are hard: the largest residuals lie far out in the tails."""
        least = counts[INTERIOR] // 4
        return {name: self.anywhere(name, max(count, least), random) for name, count in counts.items()}, {}
