"""What is known of a problem's jumps, and the inputs and weights that follow from it on a piece of time.

All of it is plain data, with formulas as text, so that a run folder keeps what its networks were built on.
"""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

from lightning_pmsm.networks.features import Formula

_KEPT_TIMES = 2
"""A network has inputs for the onsets at so many of the latest times. Older ones have spread out."""
_MANY_ONSETS = 4
"""Above this number at once, each gets only its main input."""
_ONSET_CORE, _EDGE_CORE = 0.1, 0.05
"""Where the weights fall to a half: in shares of an onset's age, and of the box."""
_LONGEST = 10.0
"""In the times that an onset takes to cross the box. In a longer piece, rows would miss what happens meanwhile."""


class Onset(NamedTuple):
    """A jump or kink in the data that starts to spread from a surface. Close by, all depends on level / width."""

    level: str
    """Near the surface, the signed distance from it."""
    window: str
    """A factor that makes a function of the level periodic."""
    distance: str
    """Zero on the surface and nowhere else."""
    time: float
    first_age: float
    order: int
    rate: float
    """The width is (rate * age)^(1 / order)."""
    strength: float
    """The rates of change grow as 1 / age to this power."""
    on_interface: bool = False
    reach: float = math.inf
    """The distance to the farthest point of the box."""

    def width_at(self, t: float) -> float:
        """How far it has spread."""
        return float((self.rate * (t - self.time)) ** (1 / self.order))

    def inputs(self, end: float) -> list[Formula]:
        """For a piece that ends at `end`: the step, and the shapes that a kink or a drift adds to it."""
        width = f"({self.rate!r}*(abs(t - {self.time!r}) + {self.first_age!r}))^(1/{self.order})"
        step, size = f"tanh({self.level}/{width})", 1 / self.width_at(end)
        found = [Formula(step, 1.0), Formula(f"{width}*(1 - {step}^2)", size)]
        if self.on_interface:
            found += [Formula(f"abs({step})", 1.0), Formula(f"abs({self.level})*(1 - {step}^2)", size)]
        return [Formula(f"{self.window}*{text}", amplitude) for text, amplitude in found]

    def weight(self, end: float) -> str:
        """It keeps the residual bounded. Errors made so close to the onset are made on next to no area."""
        remoteness = (
            f"(abs(t - {self.time!r})/{end - self.time!r} + "
            f"abs({self.distance}/{self.width_at(end)!r})^{self.order} + 1e-30)"
        )
        return f"(1 + {_ONSET_CORE}/{remoteness})^-{self.strength!r}"

    def nearness(self, age: float) -> str:
        """For one of first order: infinite where it starts, and one at that age, or as far as it gets by then."""
        return f"{age!r}/sqrt((t - {self.time!r})^2 + ({self.distance}/{self.rate!r})^2 + {self.first_age!r}^2)"


class Edge(NamedTuple):
    """Where the values on the boundary jump, so that they fan out with the angle. Lengths are shares of the box."""

    along: str
    inward: str
    level: str
    window: str
    """With `level`, the periodic form of `along`."""

    def inputs(self) -> list[Formula]:
        """The angle, and its cosine."""
        radius = f"sqrt({self.level}^2 + {self.inward}^2 + 1e-24)"
        angle = f"atan({self.level}/({radius} + {self.inward}))"
        return [Formula(f"{self.window}*{angle}", 2.0), Formula(f"{self.window}*{self.inward}/{radius}", 1.0)]

    def weight(self) -> str:
        """It keeps second derivatives bounded."""
        return f"(1 + {_EDGE_CORE**2!r}/({self.along}^2 + {self.inward}^2 + 1e-24))^-1"


@dataclass(frozen=True)
class Jumps:
    """Times are those of the forward problem."""

    duration: float = 1.0
    """Of the whole time."""
    stops: tuple[float, ...] = ()
    """The times at which data switch. A piece ends on each."""
    kinks: tuple[Formula, ...] = ()
    """Inputs that are as smooth on a surface as the solution is."""
    onsets: tuple[Onset, ...] = ()
    edges: tuple[Edge, ...] = ()
    inviscid: tuple[int, ...] = ()
    """The equations that would get a viscosity, because nothing in them smooths a jump."""
    speed_spread: float = 0.0
    """How much the speed of a characteristic depends on the fields."""
    sharp: bool = False
    """Whether the data show that the solution will hold a jump."""
    conservative: bool = True
    """Whether those equations are conservation laws, and so give a shock its speed."""
    found: tuple[str, ...] = ()
    """All this in words."""

    def recent(self, start: float) -> list[Onset]:
        """The onsets that matter to a piece that starts then."""
        times = sorted({onset.time for onset in self.onsets if onset.time <= start})[-_KEPT_TIMES:]
        return [onset for onset in self.onsets if onset.time in times]

    def longest_pieces(self) -> dict[float, float]:
        """By the time at which they start."""
        lengths = sorted(((_LONGEST * o.reach**o.order / o.rate, o.time) for o in self.onsets), reverse=True)
        return {time: length for length, time in lengths}

    def inputs(self, span: tuple[float, float]) -> list[Formula]:
        """Those of a network under error control."""
        found, onsets = (
            [*self.kinks, *(formula for edge in self.edges for formula in edge.inputs())],
            self.recent(span[0]),
        )
        for onset in onsets:
            formulas = onset.inputs(span[1])
            found += formulas[:1] if sum(other.time == onset.time for other in onsets) > _MANY_ONSETS else formulas
        return list({formula.text: formula for formula in found}.values())

    def weights(self, span: tuple[float, float]) -> tuple[str, ...]:
        """The least of these multiplies the equations' residuals."""
        onsets = (onset.weight(span[1]) for onset in self.recent(span[0]))
        return (*onsets, *(edge.weight() for edge in self.edges))

    def to_dict(self) -> dict[str, Any]:
        """Plain data, for a checkpoint."""
        return asdict(self) | {key: _lists(getattr(self, key)) for key in ("kinks", "onsets", "edges")}

    @staticmethod
    def from_dict(data: dict[str, Any]) -> "Jumps":
        """The inverse of `to_dict`."""
        return replace(
            Jumps(**data),
            kinks=tuple(Formula(*row) for row in data["kinks"]),
            onsets=tuple(Onset(*row) for row in data["onsets"]),
            edges=tuple(Edge(*row) for row in data["edges"]),
        )


def _lists(records: Sequence[tuple[Any, ...]]) -> list[list[Any]]:
    return [list(record) for record in records]
