"""Inputs for a jump or kink in the data as it starts to spread, when the solution near it is self-similar."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Self

import torch
from torch import Tensor

from lightning_pmsm.analysis.characteristics import Characteristics
from lightning_pmsm.analysis.fourier import fourier_modes
from lightning_pmsm.analysis.jumps import is_lasting
from lightning_pmsm.analysis.singularities import Singularity, Survey
from lightning_pmsm.enrichment.base import Enrichment, too_many
from lightning_pmsm.enrichment.profiles import (
    FLUX_ONSET,
    ONSET,
    ONSET_ON_INTERFACE,
    SingularSet,
    distance_from,
    singular_set,
)
from lightning_pmsm.enrichment.ranges import power_law
from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.portable import to_text
from lightning_pmsm.geometry.surfaces import Surface
from lightning_pmsm.networks.features import Formula, Inputs
from lightning_pmsm.sampling.seeds import constant_jets

_KEPT_TIMES = 2
"""A network has inputs for the onsets at so many of the latest times. Older ones have spread out."""
_MANY_ONSETS, _MOST_ONSETS = 4, 24
"""If more than the first number start at once, each gets only its main input. Past the second they get none."""
_LONGEST = 10.0
"""A piece may last so many times as long as an onset takes to cross the box, or its rows would miss what happens."""
_DISTINCT = 3.0
"""Widths that differ by a smaller factor share their inputs."""
_WIDE, _NARROW = 0.9, 0.25
"""These quantiles of the rates stand for a coefficient that depends on the field."""
_NEARLY_SHARP = 1e-14
"""An onset is taken to be this share of the whole time old at its start, so that its inputs are never 0/0."""
_CREEP = 2e-3
"""A jump that does not move is taken to spread over this share of the box in the whole time."""


class Onset(NamedTuple):
    """A jump or kink in the data that starts to spread from a surface. Close by, all depends on level / width."""

    level: str
    window: str
    distance: str
    """These three are d, the window and s of its `SingularSet`."""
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
    factor: str = ""
    """If the rate depends on ranges, this formula multiplies it."""
    speed: str = ""
    """If it is carried at a speed that depends on ranges, this is the formula of that."""
    by_flux: bool = False
    """Whether it is a sudden flux through a wall, which diffuses to where the level is positive."""

    def width_at(self, t: float) -> float:
        """Tell how far it has spread."""
        return float((self.rate * (t - self.time)) ** (1 / self.order))

    def inputs(self, end: float) -> list[Formula]:
        """Return the step for a piece that ends then, and the shapes that a kink or a drift adds to it."""
        rate = f"{self.rate!r}*{self.factor}" if self.factor else repr(self.rate)
        width = f"({rate}*(abs(t - {self.time!r}) + {self.first_age!r}))^(1/{self.order})"
        surface, amplitudes = SingularSet(self.level, self.window), [1.0, 1 / self.width_at(end)]
        if self.by_flux:
            return surface.inputs(FLUX_ONSET, [3 / min(self.width_at(end), 2 * self.reach), amplitudes[1]], w=width)
        found = surface.inputs(ONSET, amplitudes, w=width)
        if self.speed:
            carried = SingularSet(f"({self.level} - {self.speed}*(t - {self.time!r}))", self.window)
            found += carried.inputs(ONSET, amplitudes, w=width)
        if self.on_interface:
            found += surface.inputs(ONSET_ON_INTERFACE, amplitudes, w=width)
        return found

    def growth(self, end: float) -> Formula:
        """Return the width over that at the end of a piece."""
        return Formula(
            f"(abs(t - {self.time!r}) + {self.first_age!r})^(1/{self.order})", (end - self.time) ** (-1 / self.order)
        )

    def weight(self, end: float) -> str:
        """Return a factor that keeps the residual bounded on a piece that ends then."""
        surface, age = SingularSet(self.level, s=self.distance), end - self.time
        return surface.weight(ONSET, t0=self.time, age=age, w=self.width_at(end), m=self.order, q=self.strength)

    def nearness(self, age: float) -> str:
        """Return a formula that is infinite where a jump starts, and one at that age or as far as it gets by then."""
        return f"{age!r}/sqrt((t - {self.time!r})^2 + ({self.distance}/{self.rate!r})^2 + {self.first_age!r}^2)"


@dataclass(frozen=True)
class Onsets(Enrichment):
    """All the onsets of a problem, at its start and where its data switch."""

    onsets: tuple[Onset, ...]
    most_at_once: int = 0
    reach_other_axes: bool = False
    """Whether fields that lack an onset's axis are driven by it, and so start as its width does."""
    kind: Literal["onsets"] = "onsets"

    @classmethod
    def find(cls, survey: Survey, characteristics: Characteristics) -> Self | None:
        smoothed = [characteristics.sharp and is_lasting(survey, s, characteristics) for s in survey.singularities]
        found = [o for pair in zip(survey.singularities, smoothed, strict=True) for o in _onsets(survey, *pair)]
        counts = Counter(onset.time for onset in found)
        kept = tuple(onset for onset in dict.fromkeys(found) if counts[onset.time] <= _MOST_ONSETS)
        return cls(kept, max(counts.values()), len(survey.problem.subsystems) > 1) if found else None

    def again_at(self, times: Sequence[float], no_longer: Sequence[float]) -> Self:
        """Repeat the first onsets at some times, in place of those at others."""
        kept = [onset for onset in self.onsets if onset.time not in no_longer]
        first = [onset for onset in kept if onset.time == min(o.time for o in kept)]
        return replace(self, onsets=(*kept, *(onset._replace(time=t) for t in times for onset in first)))

    def _recent(self, start: float) -> list[Onset]:
        times = sorted({onset.time for onset in self.onsets if onset.time <= start})[-_KEPT_TIMES:]
        return [onset for onset in self.onsets if onset.time in times]

    def inputs(self, box: Box, span: Span | None, quadratic: bool) -> Inputs:
        assert span is not None
        onsets, formulas = self._recent(span[0]), []
        counts = Counter(onset.time for onset in onsets)
        for onset in onsets:
            formulas += onset.inputs(span[1])[: 1 if counts[onset.time] > _MANY_ONSETS else None]
            formulas += [onset.growth(span[1])] * self.reach_other_axes
        return Inputs(formulas=formulas)

    def weights(self, span: Span | None) -> list[str]:
        assert span is not None
        return [onset.weight(span[1]) for onset in self._recent(span[0])]

    def describe(self, box: Box) -> list[str]:
        return too_many(self.most_at_once, _MOST_ONSETS, "jumps that start at once")

    def longest_pieces(self) -> dict[float, float]:
        """Return the longest piece that may start at each onset's time."""
        lengths = sorted(((_LONGEST * o.reach**o.order / o.rate, o.time) for o in self.onsets), reverse=True)
        return {time: length for length, time in lengths}


def _onsets(survey: Survey, singularity: Singularity, lasting: bool) -> Iterator[Onset]:
    """Yield one for each distinct width to which the equations spread a singularity.

    A mode exp(ik d + λt) with λ ≈ -D k^m spreads it to w = 2 (D t)^(1/m), which for heat is √(4Dt).
    """
    problem, surface, points = survey.problem, singularity.surface, singularity.points[:200]
    first, second = (state[: len(points)] for state in singularity.states)
    mixed = torch.lerp(first, second, survey.start.random.uniform(len(points), 1))
    above, below = surface.sides(points, 10)
    points = torch.cat([above, torch.where(problem.box.contains(problem.box.space(below))[:, None], below, above)])
    jets = constant_jets(problem.equations, points, mixed.repeat(2, 1))
    modes = fourier_modes(problem, points, jets, surface.at(points)[1])
    orders, coefficients = modes.powers()
    least_width = _CREEP * min(problem.box.space_lengths)
    creep = least_width / survey.start.duration
    laws = [(1, max(modes.speeds().abs().max().item(), creep), "", "")] if lasting else []
    for order in (order for order in (2, 4) if order > singularity.order):
        spreading = (orders == order) & (-coefficients.real > coefficients.abs() / 2)
        for rates, speeds, chosen in zip(2**order * coefficients.abs().T, modes.drifts().T, spreading.T, strict=True):
            law, typical = power_law(problem.box, points[chosen], rates[chosen])
            for rate in typical.quantile(rates.new_tensor([_WIDE, _NARROW])).tolist() if chosen.any() else ():
                if singularity.order and rate * survey.start.duration < least_width**order:
                    continue  # a kink that stays one, as where a diffusion vanishes, must not be given a step
                if all(o != order or max(r / rate, rate / r) > _DISTINCT**order for o, r, *_ in laws):
                    factor = "" if law == 1 else to_text(law, problem.box)
                    laws.append((order, rate, factor, _speed(problem.box, points[chosen], speeds[chosen])))
    d, window, s = distance_from(problem, surface, points)
    sides = [bool(problem.box.holds(side).any()) for side in (above, below)]
    texts = singular_set(problem, d if sides[0] else -d, window, s)[:3]
    on_interface = any(interface.surface.level == surface.level for interface in problem.interfaces)
    age = float(f"{_NEARLY_SHARP * survey.start.duration:.0e}")
    reach = float(f"{Surface(s, problem.box).at(survey.start.pool)[0].nan_to_num(0, 0, 0).abs().max():.2g}")
    for order, rate, factor, speed in laws:
        growth = (order, float(f"{rate:.2g}"), 1 - singularity.order / order)
        by_flux = singularity.order == 1 and order == 2 and not all(sides) and not speed
        yield Onset(*texts, singularity.time, age, *growth, on_interface, reach, factor, speed, by_flux)


def _speed(box: Box, points: Tensor, speeds: Tensor) -> str:
    """Return the formula of a speed that ranges set. A constant one needs none, as the first layer can follow it."""
    if not ((speeds > 0).all() or (speeds < 0).all()):
        return ""
    law, rest = power_law(box, points, speeds.abs())
    return "" if law == 1 else to_text(law * float(f"{(rest * speeds.sign()).median():.4g}"), box)
