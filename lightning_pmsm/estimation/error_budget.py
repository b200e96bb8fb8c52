"""What a piece's measured error means for the whole: relative to which variation, and after how much growth."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from lightning_pmsm.analysis.scales import SMALLEST_SCALE
from lightning_pmsm.estimation.measurement import ORIGINS, Measurement, origin_of, variation, worst_ratio
from lightning_pmsm.geometry.axes import Span, duration_of

_LEAST_LASTING = 0.1
_FLAT = 10
"""A field that varies by less than so many times its error has shown no variation at all."""


@dataclass(frozen=True)
class ErrorBudget:
    """The pieces that a marching run has so far, with the present one last."""

    measured: Sequence[Measurement]
    whole: Span
    """The time of the whole problem."""
    guessed_scale: Sequence[float]

    @property
    def spans(self) -> list[Span]:
        """The times of the pieces."""
        return [piece.span for piece in self.measured if piece.span]

    def own_variation(self, piece: Measurement) -> list[float]:
        """Return each field's variation in a piece, or the least scale that training uses if it is flat there."""
        fields = zip(variation(piece.slabs), piece.own_error, self.guessed_scale[: len(piece.own_error)], strict=True)
        return [max(size, SMALLEST_SCALE * scale) if size <= _FLAT * error else size for size, error, scale in fields]

    def variation_so_far(self) -> list[float]:
        """Return each field's variation over all the pieces."""
        return variation([slab for piece in self.measured for slab in piece.slabs])

    def least_variation(self) -> list[float]:
        """Bound the variation over the whole time from below, by √(share of time covered) · variation so far."""
        share = (self.spans[-1][1] - self.whole[0]) / duration_of(self.whole)
        return [size * share**0.5 for size in self.variation_so_far()]

    def inherited(self) -> float:
        """Return the relative error with which the present piece starts."""
        if len(self.measured) < 2:
            return 0.0
        return worst_ratio(self.measured[-2].slabs[-1].error, self.variation_so_far())

    def lasting_share(self) -> float:
        """Return inherited² / Σ own² over the earlier pieces: the share of their errors that has not decayed."""
        sizes = self.variation_so_far()
        made = sum(worst_ratio(piece.own_error, sizes) ** 2 for piece in self.measured[:-1])
        lasted = self.inherited() ** 2
        return max(lasted / made, _LEAST_LASTING) if len(self.measured) > 2 and lasted < made else 1.0

    def last_own_error(self) -> float:
        """Return the relative error that the piece before the present one has made."""
        return worst_ratio(self.measured[-2].own_error, self.variation_so_far()) if len(self.measured) > 1 else 0.0

    def amplification(self) -> list[float]:
        """Return each origin's part of the whole relative error, over √(Σ own²) of the pieces that start there."""
        span, made = self.whole, [0.0] * ORIGINS
        for piece, (start, _) in zip(self.measured, self.spans, strict=True):
            error = worst_ratio(piece.own_error, self.own_variation(piece))
            made[origin_of(start, span)] += error * error
        fields = zip(self.variation_so_far(), self.own_variation(self.measured[-1]), strict=True)
        sizes, factors = [max(pair) for pair in fields], [1.0]
        for origin, square in enumerate(made):
            integrals = zip(*(piece.by_origin[origin] for piece in self.measured), strict=True)
            added = worst_ratio([math.sqrt(sum(values) / (span[1] - span[0])) for values in integrals], sizes)
            factors.append(added / math.sqrt(square) if 0 < square < math.inf and added < math.inf else factors[-1])
        return factors[1:]
