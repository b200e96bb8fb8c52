"""Where each loss term holds, over a span of time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_pmsm.geometry.axes import Span, at_random_times, at_time, instant, start_of
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.problem.conditions import Wall
from lightning_pmsm.problem.interfaces import Interface
from lightning_pmsm.sampling.features import Feature

INTERIOR, INITIAL = "equations", "initial"
"""These name the loss terms of the equations and of the initial condition."""
_TIME_JITTER = 0.003
_ON_FEATURES = 0.4
"""Narrow features get this share of a term's points. In the rest, the solution far from them has to be found."""

Condition = Wall | Interface


def data_term(field: str) -> str:
    """Name the loss term for a field's measurements."""
    return f"data_{field}"


def share_of(condition: Condition, conditions: tuple[Condition, ...]) -> float:
    """Return a wall's or an interface's share of the boundary points and of the boundary loss."""
    return condition.weight / sum(other.weight for other in conditions)


@dataclass(frozen=True)
class Region:
    """The domain over a span of time. Its methods take the name of a loss term, and give points where that holds."""

    box: Box
    conditions: tuple[Condition, ...]
    span: Span | None
    features: Sequence[Feature] = ()

    def span_of(self, name: str) -> Span | None:
        """Return the times at which a term holds."""
        return instant(start_of(self.span)) if name == INITIAL else self.span

    def counts(self, interior: int, initial: int, boundary: int) -> dict[str, int]:
        """Share out the points among the terms. Without `initial` points there is no such term."""
        on_walls = {c.name: max(round(boundary * share_of(c, self.conditions)), 2) for c in self.conditions}
        return {INTERIOR: interior} | ({INITIAL: initial} if initial else {}) | on_walls

    def placed(self, name: str, points: Tensor, random: Random | None = None) -> Tensor:
        """Move points to where the term holds: onto the nearest of its faces, or with `random` onto any."""
        if name == INITIAL:
            return self.box.kept_inside(at_time(self.box.space(points), start_of(self.span)))
        for condition in self.conditions:
            if name == condition.name:
                return condition.placed(self.box, points, random)
        return self.box.kept_inside(points)

    def uniform(self, name: str, n: int, random: Random) -> Tensor:
        """Draw n uniform points of a term."""
        if name in (INTERIOR, INITIAL):
            return self.box.points(n, self.span_of(name), random)
        return self.placed(name, at_random_times(self.box.sample(n, random), self.span, random), random)

    def near(self, name: str, points: Tensor, random: Random) -> Tensor:
        """Move points by a small random step in space and time, and then to where the term holds."""
        t = None
        if self.span is not None:
            start, end = self.span
            t = points[:, -1] + _TIME_JITTER * (end - start) * random.normal(len(points))
            t = (start + (t - start).abs()).clamp(start, end)  # mirrored, since the data may clash at the start itself
        return self.placed(name, at_time(self.box.jitter(self.box.space(points), random), t))

    def onto_features(self, name: str, points: Tensor, random: Random) -> Tensor:
        """Replace some of a term's points by ones around the narrow features that bear on it.

        Those of the walls and the start shape the solution within, which hands that on to the next piece of time.
        """
        span = self.span_of(name)
        features = [f for f in self.features if name in (f.term, INTERIOR, INITIAL) and len(f.during(span))]
        if not features or not (n := int(_ON_FEATURES * len(points))):
            return points
        drawn = torch.cat([feature.around(-(-n // len(features)), span, random) for feature in features])
        replaced = random.permutation(len(points))[: len(drawn)]
        return points.index_copy(0, replaced, self.placed(name, drawn)[: len(points)])

    def toward_extreme_settings(self, name: str, points: Tensor) -> Tensor:
        """Map each range's uniform coordinate s in [0, 1] to sin²(πs/2), which has the Chebyshev density.

        Least squares is stable on fewer such points than uniform ones (Cohen, Davenport and Leviatan, 2013).
        """
        if not (box := self.box).ranges:
            return points
        ranges, moved = slice(box.space_dimension, box.dimension), points.clone()
        moved[:, ranges] = box.from_unit((math.pi / 2 * box.to_unit(box.space(points))).sin().square())[:, ranges]
        return self.placed(name, moved)
