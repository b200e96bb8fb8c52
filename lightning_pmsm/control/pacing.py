"""Spreading a budget of work over the time axis, so that it cannot run out before the end."""

from dataclasses import dataclass

_ADVANCE = 0.25
"""The share of the work that may be spent at once; the rest becomes available as the time is covered."""


@dataclass(frozen=True)
class Pacing:
    """One pass over `span`, which may take the run's count of work from `began` up to `limit`."""

    span: tuple[float, float]
    began: float
    limit: float
    spent: float

    def share(self, t: float) -> float:
        """How much of the span lies before t."""
        return (t - self.span[0]) / (self.span[1] - self.span[0])

    def available(self, t: float) -> float:
        """The work that may still go into the times up to t."""
        return self.began + (self.limit - self.began) * (_ADVANCE + (1 - _ADVANCE) * self.share(t)) - self.spent

    @property
    def left(self) -> float:
        """The work that may still be spent at all."""
        return self.limit - self.spent

    def shortest(self, start: float, work: float) -> float:
        """The length from which a piece that takes this work can be afforded."""
        per_time = (1 - _ADVANCE) * (self.limit - self.began) / (self.span[1] - self.span[0])
        return (work - self.available(start)) / per_time
