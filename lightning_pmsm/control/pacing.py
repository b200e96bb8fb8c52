"""Spreading a budget of work over the time axis, so that it cannot run out before the end."""

import math
from dataclasses import dataclass

_ADVANCE = 0.35
"""This share of the work may be spent at once. The rest becomes available as the time is covered."""
_LENGTHENING = 0.2
"""After a hard start, each piece is expected to add this share to the time covered."""
_RESERVE = 0.12
"""With less than this share of the work in hand, the rest of the time is cut into pieces that can be afforded."""
_OVERDRAFT = 0.3
"""This share of the remaining work is held back from those pieces, and lent where the solution gets lost."""


@dataclass(frozen=True)
class Pacing:
    """One pass over `span`, which may take the run's count of work from `began` up to `limit`."""

    span: tuple[float, float]
    began: float
    limit: float
    spent: float

    def share(self, t: float) -> float:
        """Tell how much of the span lies before t."""
        return (t - self.span[0]) / (self.span[1] - self.span[0])

    @property
    def left(self) -> float:
        """The work that may still be spent at all."""
        return self.limit - self.spent

    def available(self, start: float, end: float, urgent: bool = False) -> float:
        """Return the work that may still go into a piece."""
        allowed = _ADVANCE + (1 - _ADVANCE) * self.share(end)
        in_hand = self.began + (self.limit - self.began) * allowed - self.spent
        return min(in_hand + urgent * _OVERDRAFT * self.left, self.left)

    def spare(self, start: float, end: float) -> float:
        """Return what may go into a piece beyond the reserve for the later ones."""
        return self.available(start, end) - _RESERVE * (self.limit - self.began) * (end < self.span[1])

    def pieces_after(self, start: float, end: float) -> float:
        """Estimate how many pieces will follow this one. Early ones are expected to lengthen with the time covered."""
        covered, length = self.share(end), self.share(end) - self.share(start)
        lengthening = (1 + _LENGTHENING) * self.share(start) <= covered
        alike_until = min(max(length / _LENGTHENING, covered), 1.0) if lengthening else 1.0
        return (alike_until - covered) / length - math.log(alike_until) / math.log1p(_LENGTHENING)

    def affordable(self, start: float, length: float, work: float) -> float:
        """Return that length if a piece that takes this work can be afforded, or else a length that can."""
        if self.spare(start, start + length) >= work:
            return length
        return max(length, (self.span[1] - start) * work / max((1 - _OVERDRAFT) * self.left, work))
