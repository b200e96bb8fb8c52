"""What a piece's measured error means for the whole: relative to which variation, and after how much growth."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from lightning_pmsm.control.measurement import ORIGINS, Measurement, origin_of, variation, worst_ratio
from lightning_pmsm.control.scales import SMALLEST_SCALE

_FLAT = 10
"""A field that varies by less than so many times its error has shown no variation at all."""


@dataclass(frozen=True)
class Accounts:
    """The pieces so far, the present one last, of a run that ends at the time `end`."""

    measured: Sequence[Measurement]
    end: float
    guessed_scale: Sequence[float]

    def own_variation(self, piece: Measurement) -> list[float]:
        """Each field's variation in a piece; for a field that is flat there, the least scale that training uses."""
        fields = zip(variation(piece.slabs), piece.own_error, self.guessed_scale[: len(piece.own_error)], strict=True)
        return [max(size, SMALLEST_SCALE * scale) if size <= _FLAT * error else size for size, error, scale in fields]

    def variation_so_far(self) -> list[float]:
        """Each field's variation over all the pieces."""
        return variation([slab for piece in self.measured for slab in piece.slabs])

    def least_variation(self) -> list[float]:
        """What the variation over the whole time is at least, given that over a part of it."""
        start = self.measured[0].span[0]
        share = (self.measured[-1].span[1] - start) / (self.end - start)
        return [size * share**0.5 for size in self.variation_so_far()]

    def inherited(self) -> float:
        """The relative error with which the present piece starts."""
        if len(self.measured) < 2:
            return 0.0
        return worst_ratio(self.measured[-2].slabs[-1].error, self.variation_so_far())

    def amplification(self) -> list[float]:
        """For each origin, what it added to the whole error, over the errors made there in their own variations."""
        span, made = (self.measured[0].span[0], self.end), [0.0] * ORIGINS
        for piece in self.measured:
            error = worst_ratio(piece.own_error, self.own_variation(piece))
            made[origin_of(piece.span[0], span)] += error * error
        fields = zip(self.variation_so_far(), self.own_variation(self.measured[-1]), strict=True)
        sizes, factors = [max(pair) for pair in fields], [1.0]
        for origin, square in enumerate(made):
            integrals = zip(*(piece.by_origin[origin] for piece in self.measured), strict=True)
            added = worst_ratio([math.sqrt(sum(values) / (span[1] - span[0])) for values in integrals], sizes)
            factors.append(added / math.sqrt(square) if 0 < square < math.inf and added < math.inf else factors[-1])
        return factors[1:]
