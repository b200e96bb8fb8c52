"""The records of what was measured on a piece of time. Lists are by field, and errors are absolute."""

import itertools
import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any

from lightning_pmsm.geometry.axes import Span, duration_of
from lightning_pmsm.sampling.region import INITIAL

_SLABS = 20
ORIGINS = 16
"""Errors are told apart by the sixteenth of the time in which they were made."""


@dataclass(frozen=True)
class Slab:
    """The fields' mean, variance and root mean square error over a short span of time.

    With shocks the error is the mean absolute one, and the variance the square of the mean absolute deviation.
    """

    span: Span | None
    mean: list[float]
    variance: list[float]
    error: list[float]
    smoothing_error: list[float] = field(default_factory=list)
    """What smoothing adds, if there is any."""
    noise_error: list[float] = field(default_factory=list)
    """What the noise in the measurements adds, if there are any."""
    vectors: Sequence[Sequence[int]] = ()
    """The fields that make up each vector."""


@dataclass(frozen=True)
class Inference:
    """What measurements say. A deviation is infinite where they determine nothing, and NaN where they are too few."""

    noise: dict[str, float]
    """The standard deviation of each measured field."""
    values: dict[str, float]
    deviations: dict[str, float]
    settled: bool = True
    """Whether further training would leave the values within their deviations."""
    combination: str = ""
    """How the undetermined constants hang together, in words."""

    def unknowns(self) -> dict[str, dict[str, float | None]]:
        """Return the value and deviation of each constant, as summary.json has them."""
        finite = {name: deviation if math.isfinite(deviation) else None for name, deviation in self.deviations.items()}
        return {name: {"value": value, "std": finite[name]} for name, value in self.values.items()}


@dataclass(frozen=True)
class Firing:
    """An event at its time."""

    name: str
    t: float
    stops: bool
    piled: Sequence[str] = ()
    """If events pile up there without end, their names."""
    error: float = 0.0
    jumps: Sequence[float] = ()
    """What it adds to each field of a network."""


@dataclass(frozen=True)
class Spectrum:
    """Eigenvalues in their order, each with its absolute error and its mode's relative one."""

    name: str
    values: list[tuple[float, float]]
    """The real and the imaginary parts."""
    errors: list[float]
    mode_errors: list[float]
    size: float
    """What the tolerance refers to."""
    is_real: bool = True
    setting: dict[str, float] = field(default_factory=dict)
    """With ranges, the values are those at this setting, and the errors the largest at any."""

    def as_summary(self) -> dict[str, Any]:
        """Return the entries of summary.json, in which a complex value is a pair."""
        return {
            "eigenvalue": self.name,
            "eigenvalues": [re if self.is_real else [re, im] for re, im in self.values],
            "eigenvalue_errors": self.errors,
            "mode_errors": self.mode_errors,
        } | ({"eigenvalues_at": self.setting} if self.setting else {})


@dataclass(frozen=True)
class Measurement:
    """The error of one piece of time, and what else the controller and the verdict need to know of it."""

    slabs: list[Slab]
    own_error: list[float]
    """The error without what was inherited: the larger of that over the piece and that at its end."""
    misfit: list[float]
    """How far the piece's start is from what it was given."""
    by_origin: list[list[float]]
    """The integral over this piece's time of the squared errors from each origin."""
    residuals: dict[str, float]
    worst: dict[str, list[float]]
    overfit: float
    burst: float = 0.0
    """The largest share of a field's change that falls in one eighth of the piece."""
    smoothing: dict[str, float] = field(default_factory=dict)
    """The sizes of the smoothing with which it was measured."""
    inference: Inference | None = None
    flat: list[float] = field(default_factory=list)
    """The size of each field that its equations show to be flat, and zero for the others; see flatness.py."""
    quadrature_share: float = 0.0
    """The share of the piece's own error that the quadrature of any integrals has made."""
    events: Sequence[Firing] = ()
    spectrum: Spectrum | None = None

    @property
    def span(self) -> Span | None:
        """The piece's times."""
        first, last = self.slabs[0].span, self.slabs[-1].span
        return first and last and (first[0], last[1])

    @property
    def settled(self) -> bool:
        """Whether nothing but the error would change with more training."""
        return self.inference is None or self.inference.settled

    @property
    def start_excess(self) -> float:
        """The residual of the initial condition over the largest other one.

        Above one, the network is spent on holding its start, which a shorter piece does not make any easier.
        """
        others = [size for name, size in self.residuals.items() if name != INITIAL]
        return self.residuals.get(INITIAL, 0.0) / max([*others, 1e-300])

    @property
    def smoothing_error(self) -> list[float]:
        """What smoothing adds in this piece, that of the earlier pieces included."""
        columns = list(zip(*(slab.smoothing_error for slab in self.slabs), strict=True))
        return [statistics.fmean(column) for column in columns] or [0.0] * len(self.own_error)

    @property
    def relative_error(self) -> float:
        """The worst field's own error and that of smoothing, over its variation in this piece or its flat size."""
        errors = [own + added for own, added in zip(self.own_error, self.smoothing_error, strict=True)]
        return worst_ratio(errors, [*map(max, zip_longest(variation(self.slabs), self.flat, fillvalue=0.0))])


def firings_in(measured: Sequence[Measurement]) -> list[Firing]:
    """Return the events of some pieces in order."""
    return [firing for piece in measured for firing in piece.events]


def stop_of(measured: Sequence[Measurement]) -> float | None:
    """Return the time at which an event has ended the run, if one has."""
    return next((firing.t for firing in firings_in(measured) if firing.stops), None)


def shares_of_time(parts: Sequence[Slab | Measurement]) -> list[float]:
    """Return each part's share of their whole time. Without a time axis there is one part, which has all."""
    total = sum(duration_of(part.span) for part in parts)
    return [duration_of(part.span) / total if part.span else 1.0 for part in parts]


def variation(slabs: Sequence[Slab]) -> list[float]:
    """Return each field's standard deviation over the slabs: √(Σ share · (variance + (mean - whole mean)²)).

    A vector's components all get the root mean square of theirs, so that one which hardly varies counts for little.
    """
    weighted, deviations = list(zip(shares_of_time(slabs), slabs, strict=True)), []
    for f in range(len(slabs[0].mean)):
        mean = sum(share * slab.mean[f] for share, slab in weighted)
        # A product overflows to infinity, where ** would raise.
        squares = (share * (s.variance[f] + (s.mean[f] - mean) * (s.mean[f] - mean)) for share, s in weighted)
        deviations.append(math.sqrt(sum(squares)))
    for vector in slabs[0].vectors:
        whole = math.hypot(*(deviations[f] for f in vector)) / math.sqrt(len(vector))
        deviations = [whole if f in vector else deviation for f, deviation in enumerate(deviations)]
    return deviations


def over_time(parts: Sequence[Slab | Measurement], values: Sequence[float]) -> float:
    """Return √(Σ share · value²), the root mean square over time of one value for each part."""
    return math.sqrt(sum(share * value * value for share, value in zip(shares_of_time(parts), values, strict=True)))


def root_mean_square(slabs: Sequence[Slab]) -> list[float]:
    """Return each field's error over the space and time of the slabs."""
    return [over_time(slabs, errors) for errors in zip(*(slab.error for slab in slabs), strict=True)]


def slab_spans(span: Span | None, whole: Span | None) -> list[Span | None]:
    """Cut a piece's span into its share of the whole time's slabs."""
    if span is None:
        return [None]
    count = max(math.ceil(_SLABS * (duration_of(span) / duration_of(whole)) - 1e-6), 1)
    return list(itertools.pairwise([span[0] + duration_of(span) * k / count for k in range(count)] + [span[1]]))


def worst_ratio(errors: Sequence[float], sizes: Sequence[float]) -> float:
    """Return the largest of the fields' errors over their sizes. It is never zero, and infinite in place of NaN."""
    ratios = [error / max(size, 1e-300) for error, size in zip(errors, sizes, strict=True)]
    return max(*ratios, 1e-300) if math.isfinite(sum(ratios)) else math.inf


def origin_of(t: float, whole: Span) -> int:
    """Return the origin that errors made at time t count to."""
    return min(int(ORIGINS * (t - whole[0]) / duration_of(whole) + 1e-9), ORIGINS - 1)
