"""Where each loss term holds, over a span of time."""

from dataclasses import dataclass

from torch import Tensor

from lightning_pmsm.problem.conditions import Wall
from lightning_pmsm.problem.domain import Box, Random, at_random_times, at_time
from lightning_pmsm.problem.interfaces import Interface

INTERIOR, INITIAL = "equations", "initial"
_TIME_JITTER = 0.003


Condition = Wall | Interface


def data_term(field: str) -> str:
    """The name of the loss term for a field's measurements."""
    return f"data_{field}"


def share_of(condition: Condition, conditions: tuple[Condition, ...]) -> float:
    """A wall's or interface's part of the boundary points and of the boundary loss."""
    return condition.weight / sum(other.weight for other in conditions)


@dataclass(frozen=True)
class Region:
    """The box over a span of time. Methods take the name of a loss term and give points (n, d + 1) for it."""

    box: Box
    conditions: tuple[Condition, ...]
    span: tuple[float, float]

    def counts(self, interior: int, initial: int, boundary: int) -> dict[str, int]:
        """The number of points for each term. Without `initial` ones there is no such term."""
        on_walls = {c.name: max(round(boundary * share_of(c, self.conditions)), 2) for c in self.conditions}
        return {INTERIOR: interior} | ({INITIAL: initial} if initial else {}) | on_walls

    def placed(self, name: str, points: Tensor, random: Random | None = None) -> Tensor:
        """Points moved to where the term holds: onto the nearest of its faces, or with `random` onto any."""
        if name == INITIAL:
            return self.box.kept_inside(at_time(points[:, :-1], self.span[0]))
        for condition in self.conditions:
            if name == condition.name:
                return condition.placed(self.box, points, random)
        return self.box.kept_inside(points)

    def uniform(self, name: str, n: int, random: Random) -> Tensor:
        """n uniform points."""
        if name in (INTERIOR, INITIAL):
            return self.box.points(n, self.span if name == INTERIOR else (self.span[0], self.span[0]), random)
        return self.placed(name, at_random_times(self.box.sample(n, random), self.span, random), random)

    def near(self, name: str, points: Tensor, random: Random) -> Tensor:
        """The points moved a little in space and time, and placed."""
        t = points[:, -1] + _TIME_JITTER * (self.span[1] - self.span[0]) * random.normal(len(points))
        t = self.span[0] + (t - self.span[0]).abs()  # mirrored: at the start itself, the data may disagree in a corner
        return self.placed(name, at_time(self.box.jitter(points[:, :-1], random), t.clamp(*self.span)))
