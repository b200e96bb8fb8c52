"""Collocation points for each loss term: the paper's fixed slices, or new ones that follow the residual.

They are called rows, because each gives rows of the least-squares problem. A hard row is drawn from a pool of
candidates with a chance ∝ |r|, as in the residual-based adaptive sampling of Wu et al. (2023).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor, nn

from lightning_pmsm.geometry.axes import at_time, moved_to, start_of
from lightning_pmsm.geometry.box import Measure
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.problem.conditions import Wall
from lightning_pmsm.sampling.bisection import inside_jumps
from lightning_pmsm.sampling.features import Feature
from lightning_pmsm.sampling.region import INITIAL, INTERIOR, Condition, Region
from lightning_pmsm.sampling.trajectories import Trajectories
from lightning_pmsm.symbolic.basis import FieldFunction

_ON_STRUCTURE = 0.35
"""Of the rows that are not drawn by residual, this share lies near the samples. At the start it is a half."""
_CANDIDATES = 1.5
"""Each row that is drawn by residual is chosen from so many candidates near the samples, and as many uniform."""

Rows = dict[str, Tensor]
"""Rows are points by the name of their loss term."""

Score = Callable[[str, Tensor], Tensor]
"""A score gives the size (n,) of a loss term's residual at points."""


class RowSource(ABC):
    """A region of space and time, and where the solution's structure lies in it."""

    anchors: Tensor
    """Positions (n, d) on the structure at the start."""
    shocked: FieldFunction | None = None
    """The fields over their scales, if they may hold shocks."""

    @property
    @abstractmethod
    def region(self) -> Region:
        """The space and time that the rows cover."""

    @property
    def measure(self) -> Measure:
        """The distribution of the points at which the equations are asked to hold."""
        return self.region.box

    @abstractmethod
    def _paths(self, n: int, random: Random) -> Tensor:
        """Draw n points on the structure, at any times."""

    def structure(self, name: str, n: int, random: Random) -> Tensor:
        """Draw n points on the structure: anchors for the initial term, and the samples' paths for the others."""
        if name == INITIAL:
            return at_time(random.pick(self.anchors, n), start_of(self.region.span))
        return self._paths(n, random)

    def near_structure(self, name: str, n: int, random: Random) -> Tensor:
        """Draw n points of a term, scattered around the structure."""
        return self._near(name, self.structure(name, n, random), random)

    def _near(self, name: str, points: Tensor, random: Random) -> Tensor:
        return self.region.onto_features(name, self.region.near(name, points, random), random)

    def anywhere(self, name: str, n: int, random: Random) -> Tensor:
        """Draw n points of a term from the measure, or uniformly if it holds on a surface."""
        if name in (INTERIOR, INITIAL):
            return self.measure.points(n, self.region.span_of(name), random)
        return self.region.uniform(name, n, random)

    def _into_shocks(self, name: str, points: Tensor, random: Random) -> Tensor:
        """Replace half of the points by ones inside any shocks, which are looked for beside them and elsewhere."""
        if self.shocked is None or name != INTERIOR or not (n := len(points) // 2):
            return points
        region = self.region
        first = torch.cat([points, region.uniform(name, len(points), random)])
        second = region.placed(name, moved_to(first, region.box.jitter(region.box.space(first), random)))
        inside = region.placed(name, inside_jumps(self.shocked, first, second, n, random))
        return points.index_copy(0, random.permutation(len(points))[:n], inside)

    def fresh(
        self,
        counts: Mapping[str, int],
        random: Random,
        hard_share: float = 0.0,
        score: Score | None = None,
        earlier: Rows | None = None,
    ) -> tuple[Rows, Rows]:
        """Draw rows at continuous times. Also return the hard ones among them, drawn in proportion to `score`.

        The candidates for those include the `earlier` hard rows, moved a little, so they climb to the worst residuals.
        """
        rows, hard = {}, {}
        for name, count in counts.items():
            wanted = int(count * hard_share) if score else 0
            on_structure = int((count - wanted) * (0.5 if name == INITIAL else _ON_STRUCTURE))
            uniform, candidates = count - wanted - on_structure, int(wanted * _CANDIDATES)
            # The rows and the candidates are placed together, since on a wall the calls cost more than the points.
            starts = self.structure(name, on_structure + candidates, random)
            if wanted and earlier and name in earlier:
                starts = torch.cat([starts, earlier[name]])
            nearby = self._into_shocks(name, self._near(name, starts, random), random)
            scattered = self.region.toward_extreme_settings(name, self.anywhere(name, uniform + candidates, random))
            parts = [scattered[:uniform], nearby[:on_structure]]
            if wanted and score:
                pool = torch.cat([nearby[on_structure:], scattered[uniform:]])
                hard[name] = pool[random.distinct(score(name, pool), wanted)]
                parts.append(hard[name])
            rows[name] = torch.cat(parts)
        return rows, hard


@dataclass(frozen=True)
class PointCloud(RowSource):
    """A structure that is known by `points` on it."""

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
    """The slices first .. last, on which the samples mark the structure."""

    trajectories: Trajectories
    conditions: tuple[Condition, ...]
    first: int
    last: int
    anchors: Tensor
    moving: bool = True
    shocked: FieldFunction | None = None
    network: nn.Module | None = None
    """The network in training, for a kind of problem whose rows depend on it."""
    features: Sequence[Feature] = ()

    @property
    def times(self) -> Tensor:
        """The times of the slices."""
        return self.trajectories.times[self.first : self.last + 1]

    @cached_property
    def region(self) -> Region:
        span = self.trajectories.span(self.first, self.last)
        return Region(self.trajectories.box, self.conditions, span, self.features)

    def _paths(self, n: int, random: Random) -> Tensor:
        if not self.moving or len(self._segments) == 0:
            return self.region.uniform(INTERIOR, n, random)
        box, (start, change) = self.region.box, random.pick(self._segments, n).unbind(1)
        points = torch.addcmul(start, random.uniform(n, 1), change)
        return box.kept_inside(moved_to(points, box.fold(box.space(points))))

    @cached_property
    def _segments(self) -> Tensor:
        return self.trajectories.segments(self.first, self.last)

    def on_each_slice(self, x: Tensor) -> Tensor:
        """Make points from the same positions on each of the slices."""
        return self.trajectories.as_points(x.expand(self.last - self.first + 1, -1, -1), self.first)

    def fixed(self, particles: int, uniform: int, initial: int, scattered: int, boundary: int, random: Random) -> Rows:
        """Draw the paper's S_u ∪ S_adaptive, S_0 and S_bdry. The same stream gives the same positions on any window.

        S_0 has `initial` points on the structure, and `scattered` uniform ones.
        """
        box = self.trajectories.box
        still = box.kept_inside(self.on_each_slice(box.sample(uniform, random)))
        start = torch.cat([self.anchors[:initial], box.sample(scattered, random)])
        rows = {INTERIOR: torch.cat([still, self.trajectories.on_slices(self.first, self.last, particles)])}
        if initial:
            rows[INITIAL] = self.region.placed(INITIAL, start)
        counts = self.region.counts(uniform, initial, boundary)
        for condition in self.conditions:
            x = box.sample(counts[condition.name], random)
            if isinstance(condition, Wall) and condition.faces:
                x = box.onto(condition.faces, x, random)
            rows[condition.name] = condition.placed(box, self.on_each_slice(x))
        return rows
