"""The error of a whole solution, from those of its pieces. docs/accuracy.md explains the estimate."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from lightning_pmsm.estimation.measurement import Measurement, Slab, over_time, root_mean_square, variation

MOST_ERROR = 1.0
"""A constant has this error, and a linearised equation says nothing beyond it."""


@dataclass(frozen=True)
class Estimate:
    """The error of each field relative to its variation: over the whole time, and in each slab of it."""

    by_field: list[float]
    by_slab: list[tuple[Slab, float]]

    @property
    def error(self) -> float:
        """The error of the worst field."""
        return max(self.by_field)

    def raised_to(self, least: float) -> "Estimate":
        """Raise all errors in proportion, if something else shows that the worst is at least so large."""
        if not (least := min(least, MOST_ERROR)) > self.error:
            return self

        def raised(error: float) -> float:
            return min(least * (error / self.error), MOST_ERROR) if self.error and least < MOST_ERROR else least

        return Estimate([*map(raised, self.by_field)], [(slab, raised(error)) for slab, error in self.by_slab])

    @staticmethod
    def of(measured: Sequence[Measurement], smoothing: bool = True, noise: bool = True) -> "Estimate":
        """Add up each slab's errors as √((solver + smoothing)² + noise²), less any that is left out."""
        slabs = [_with_errors(slab, smoothing, noise) for piece in measured for slab in piece.slabs]
        sizes, errors = sizes_of(measured), root_mean_square(slabs)
        return Estimate(_relative(errors, sizes), [(slab, max(_relative(slab.error, sizes))) for slab in slabs])


class ErrorParts(NamedTuple):
    """The worst field's relative error, as more of its sources are counted."""

    solver: float
    without_noise: float
    whole: float

    @staticmethod
    def of(measured: Sequence[Measurement]) -> "ErrorParts":
        """Estimate all three."""
        sources = ((False, False), (True, False), (True, True))
        return ErrorParts(*(Estimate.of(measured, *counted).error for counted in sources))

    @property
    def mostly_added(self) -> bool:
        """Whether smoothing makes more of the error than the solver does."""
        return self.without_noise > 2 * self.solver


def flat_fields(measured: Sequence[Measurement]) -> list[int]:
    """List the fields that are flat in every piece."""
    return [f for f in range(len(measured[0].flat)) if all(piece.flat and piece.flat[f] for piece in measured)]


def sizes_of(measured: Sequence[Measurement]) -> list[float]:
    """Return what each field's error is divided by: its variation, or its size if it is flat."""
    sizes = variation([slab for piece in measured for slab in piece.slabs])
    for f in flat_fields(measured):
        sizes[f] = max(sizes[f], *(piece.flat[f] for piece in measured))
    return sizes


def residuals_over_time(measured: Sequence[Measurement]) -> dict[str, float]:
    """Return each term's held-out residual, as a root mean square over the whole time."""
    return {name: over_time(measured, [piece.residuals[name] for piece in measured]) for name in measured[0].residuals}


def _with_errors(slab: Slab, smoothing: bool, noise: bool) -> Slab:
    smoothed, noisy = slab.smoothing_error if smoothing else [], slab.noise_error if noise else []
    parts = itertools.zip_longest(slab.error, smoothed, noisy, fillvalue=0.0)
    return replace(slab, error=[math.hypot(own + added, random) for own, added, random in parts])


def _relative(errors: Sequence[float], sizes: Sequence[float]) -> list[float]:
    return [e / size if e < MOST_ERROR * size else MOST_ERROR for e, size in zip(errors, sizes, strict=True)]
