"""The choice of a quadrature that follows the samples, and is fine enough."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import torch
from sympy import Symbol
from torch import Tensor

from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.chebyshev import chebyshev_points, chebyshev_transform
from lightning_pmsm.geometry.integration.quadrature import Quadrature, Resolution
from lightning_pmsm.geometry.integration.values import BoundIntegral, Fields
from lightning_pmsm.geometry.operators import Scope
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.symbolic.basis import Basis
from lightning_pmsm.symbolic.integrals import IntegralTerm

PROBES = 12
"""A quadrature is chosen on so many rows."""
_PANELS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128)
_MOST_NODES, _MOST_FOR_ALL_ROWS, _USUAL_ROWS = 40_000, 600_000, 500
"""An integral has at most so many nodes at each level, and in training about so many for the rows of a step."""
_MOST_FOR_A_CONSTANT = 2_200_000
_LEAST_DEVIATION = 1e-3
_LINES, _MOST_LEVELS, _SPARE_LEVELS = 2, 32, 2
_CANDIDATES, _SAMPLES = 20_000, 2000
_KNOTS, _SHARES = 8, 32
"""The samples' quantiles are taken in so many spans of time, at so many shares."""


def following(samples: Tensor, box: Box, span: Span | None, fronts: tuple[str, ...] = ()) -> Quadrature:
    """Return a quadrature in which half of the panels follow these points, and the others are spread evenly."""
    samples = samples.detach().cpu().double()
    groups = samples[samples[:, -1].argsort()].chunk(_KNOTS) if span and span[0] < span[1] else (samples,)
    times = [span[0] + (span[1] - span[0]) * (k + 0.5) / _KNOTS for k in range(_KNOTS)] if span else []
    shares, quantiles = torch.linspace(0, 1, _SHARES + 1, dtype=torch.float64, device="cpu"), []
    moments = []
    for axis in range(box.space_dimension):
        lower, upper = box.lower[axis], box.upper[axis]
        even = torch.linspace(lower, upper, len(groups[0]), dtype=torch.float64, device="cpu")
        mixed = (torch.cat([group[:, axis].clamp(lower, upper), even]) for group in groups)
        quantiles.append(tuple(tuple(places.quantile(shares).tolist()) for places in mixed))
        least = _LEAST_DEVIATION * (upper - lower)
        moments.append(tuple((x.mean().item(), max(x.std().item(), least)) for x in (g[:, axis] for g in groups)))
    return Quadrature({}, tuple(times[: len(groups)]), tuple(quantiles), tuple(moments), fronts)


class Choice(NamedTuple):
    """A quadrature, and the error that each integral has by it, as a share of the integral of the size."""

    quadrature: Quadrature
    errors: Mapping[IntegralTerm, float]


def chosen(
    start: Quadrature,
    integrals: Sequence[IntegralTerm],
    scope: Scope,
    fields: Fields | None,
    probes: Tensor,
    span: Span | None,
    tolerance: float,
    for_training: bool = False,
) -> Choice:
    """Give each integral the fewest panels and levels that meet a tolerance at the probes, within a limit."""
    quadrature, errors, box = start, {}, scope.box
    for integral in integrals:
        terms = partial(_terms, start, integral, scope, fields)
        most = _MOST_NODES if integral.variables or fields else _MOST_FOR_A_CONSTANT
        counts = [p for p in _PANELS if _count(start, integral, box, p) <= most] or [1]
        panels, errors[integral], size = _panels_needed(terms, counts if integral.limits else [1], probes, tolerance)
        levels, allowed = {}, max(tolerance, errors[integral]) * size
        if integral.limits:
            for name, lines in _lines(integral, box, probes, span):
                levels[name] = _levels_needed(terms(panels, lines).sum(1).view(-1, _MOST_LEVELS), allowed)
        if for_training:
            own = [count for name, count in levels.items() if Symbol(name) not in start.sharing(integral, box)]
            groups = min(math.prod(own), _USUAL_ROWS) if all(levels.values()) else _USUAL_ROWS
            paid = (p for p in counts if p <= panels and groups * _count(start, integral, box, p) <= _MOST_FOR_ALL_ROWS)
            panels = max(paid, default=1)
        quadrature = quadrature.with_resolution(integral, Resolution(panels, {k: n for k, n in levels.items() if n}))
    return Choice(quadrature, errors)


def _terms(
    quadrature: Quadrature, integral: IntegralTerm, scope: Scope, fields: Fields | None, panels: int, points: Tensor
) -> Tensor:
    rule = quadrature.with_resolution(integral, Resolution(panels, {}))
    return torch.cat([*BoundIntegral(integral, scope, rule, points).terms(fields)]).nan_to_num(0, 0, 0)


def _panels_needed(
    terms: Callable[[int, Tensor], Tensor], counts: Sequence[int], probes: Tensor, tolerance: float
) -> tuple[int, float, float]:
    """Return the first count of panels that the next one agrees with, its relative error, and the integral's size.

    With the terms a_k of that count and b_k of the next, the size is Σ |b_k| and the error |Σ a_k - Σ b_k| over that,
    each the largest among the probes.
    """
    coarse, error, size = terms(counts[0], probes), 0.0, 0.0
    for panels, more in itertools.pairwise(counts):
        fine = terms(more, probes)
        size = fine.abs().sum(1).max().item()
        error = (fine.sum(1) - coarse.sum(1)).abs().max().item() / size if size else 0.0
        if size and error <= tolerance:
            return panels, error, size
        coarse = fine
    return counts[-1] if size else counts[len(counts) // 3], error, size


def _count(quadrature: Quadrature, integral: IntegralTerm, box: Box, panels: int) -> int:
    return quadrature.with_resolution(integral, Resolution(panels, {})).node_count(integral, box)


def _lines(integral: IntegralTerm, box: Box, probes: Tensor, span: Span | None) -> Iterator[tuple[str, Tensor]]:
    """Yield each variable of an integral, with Chebyshev's points along it through a few of the probes."""
    whole, shares = box.space_time(span), probes.new_tensor(chebyshev_points(_MOST_LEVELS))
    for k, name in enumerate(box.coordinates):
        if Symbol(name) in integral.variables:
            count = _LINES if len(integral.variables) > 1 else 1
            points = probes[:count, None].repeat(1, _MOST_LEVELS, 1)
            points[:, :, k] = whole.lower[k] + whole.lengths[k] * shares
            yield name, points.flatten(0, 1)


def _levels_needed(values: Tensor, allowed: float) -> int:
    """Count the Chebyshev coefficients of values (lines, levels) up to the last large one. Zero means too many."""
    coefficients = (values @ chebyshev_transform(_MOST_LEVELS, values).T).abs().amax(0)
    count = max((k + 1 for k, size in enumerate(coefficients.tolist()) if size > allowed), default=1) + _SPARE_LEVELS
    return count if count < _MOST_LEVELS else 0


class SolvedIntegrals:
    """The integrals of a finished solution. Each gets a quadrature of that `tolerance` when it is first asked for.

    `known` puts into one what the solution says of its places.
    """

    def __init__(
        self,
        scope: Scope,
        fields: Fields,
        fronts: Sequence[str],
        tolerance: float,
        known: Callable[[IntegralTerm], IntegralTerm],
    ) -> None:
        self._known = known
        self._scope, self._fields, self._fronts, self._tolerance = scope, fields, tuple(fronts), tolerance
        self._rules: dict[IntegralTerm, Quadrature] = {}

    def __call__(self, integral: IntegralTerm, points: Tensor, fields: Fields | None = None) -> Tensor:
        """Return an integral's values (n,) at points, for the solution or for other `fields` that are much like it."""
        if (integral := self._known(integral)) not in self._rules:
            self._rules[integral] = self._rule(integral)
        return BoundIntegral(integral, self._scope, self._rules[integral], points).values(fields or self._fields)

    def _rule(self, integral: IntegralTerm) -> Quadrature:
        """Its panels follow samples of the density Σ_f |u_f - median u_f| / std u_f."""
        box, random = self._scope.box, Random("integrals")
        with torch.device("cpu"):
            points = box.points(_CANDIDATES, box.span, random)
            values = self._fields(points, Basis())[0]
            departures = ((values - values.median(0).values).abs() / values.std(0)).nan_to_num(0, 0, 0).sum(1)
            samples = points[random.weighted(departures + 1e-9, _SAMPLES)]
            start = following(samples, box, box.span, self._fronts)
            return chosen(start, [integral], self._scope, self._fields, points[:PROBES], box.span, self._tolerance)[0]
