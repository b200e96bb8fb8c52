"""Where an equation's integrals look at the fields: Gauss's nodes on panels that follow the samples."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from sympy import Symbol
from torch import Tensor

from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.constants import constant, sent
from lightning_pmsm.geometry.integration.breaks import breaks_of, evaluated
from lightning_pmsm.geometry.integration.rules import GAUSS_NODES, cached_sobol, gauss_panels
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.integrals import IntegralTerm, Limits

MOST_NESTED_AXES, _DRAWS_PER_PANEL = 3, 256
"""Over more axes, Sobol's points take the place of the nodes: so many for each panel that is asked for."""
_FIRST_PANELS, _FIRST_LEVELS = {1: 8, 2: 5, 3: 2}, 12

Values = dict[Symbol, Tensor]
"""The coordinates and the variables of integration, as arrays (rows, nodes)."""


class Resolution(NamedTuple):
    """The panels along each axis of an integral, and the levels in each variable that it is smooth in."""

    panels: int
    levels: dict[str, int]

    def finer(self) -> "Resolution":
        """Return one whose difference from this shows the error."""
        return Resolution(2 * self.panels, {name: count + count // 2 for name, count in self.levels.items()})


@dataclass(frozen=True)
class Quadrature:
    """The rules for all integrals on a piece of time. Without samples, the panels are even."""

    resolutions: dict[str, Resolution] = field(default_factory=dict)
    """They are listed by the name of the integral's symbol."""
    times: tuple[float, ...] = ()
    quantiles: tuple[tuple[tuple[float, ...], ...], ...] = ()
    """For each space axis and each of the evenly spaced `times`, the places that cut the samples into equal shares."""
    moments: tuple[tuple[tuple[float, float], ...], ...] = ()
    """Likewise, their mean and their standard deviation."""
    fronts: tuple[str, ...] = ()
    """The fields jump where one of these portable formulas is zero."""

    def resolution(self, integral: IntegralTerm) -> Resolution:
        """Return an integral's resolution, or a modest one if none has been measured."""
        levels = {"t": _FIRST_LEVELS} if integral.variables == {Symbol("t")} else {}
        return self.resolutions.get(integral.name) or Resolution(_FIRST_PANELS.get(len(integral.limits), 4), levels)

    def with_resolution(self, integral: IntegralTerm, resolution: Resolution) -> "Quadrature":
        """Return the same rules but for one integral."""
        return replace(self, resolutions=self.resolutions | {integral.name: resolution})

    def finer(self, integrals: Sequence[IntegralTerm]) -> "Quadrature":
        """Return rules that are much more accurate for these integrals."""
        return replace(self, resolutions={found.name: self.resolution(found).finer() for found in integrals})

    def node_count(self, integral: IntegralTerm, box: Box) -> int:
        """Count an integral's nodes for one row or level."""
        panels = self.resolution(integral).panels
        if len(integral.limits) > MOST_NESTED_AXES:
            return _DRAWS_PER_PANEL * panels
        return math.prod(GAUSS_NODES * (panels + len(some)) for some in breaks_of(integral, self.fronts, box.bare))

    def sharing(self, integral: IntegralTerm, box: Box) -> frozenset[Symbol]:
        """Return the variables along which an integral has the same nodes, as it has along x for K(x - s)*u(s)."""
        own = {limits.variable for limits in integral.limits}
        places = [place for place in integral.places if own & place.free_symbols]
        breaks = [found.level for some in breaks_of(integral, self.fronts, box.bare) for found in some]
        placing = [Symbol("t"), *places, *breaks, *(end for limits in integral.limits for end in limits[1:])]
        return integral.variables.difference(*map(algebra.symbols_in, placing)) if own else frozenset()

    def nodes(self, integral: IntegralTerm, box: Box, points: Tensor) -> tuple[Values, Tensor]:
        """Return the nodes of an integral at each point, with their weights (n, M)."""
        values = {Symbol(name): column[:, None] for name, column in zip(box.coordinates, points.T, strict=True)}
        if len(integral.limits) > MOST_NESTED_AXES:
            return self._draws(integral, box, values)
        weights = points.new_ones(len(points), 1)
        for limits, breaks in zip(integral.limits, breaks_of(integral, self.fronts, box.bare), strict=True):
            edges = self._edges(integral, limits, box, values, self.resolution(integral).panels)
            if breaks:
                lower, upper = edges[..., :1], edges[..., -1:]
                cuts = [level.share(limits.variable, values, lower, upper) for level in breaks]
                inner = ((edges - lower) / (upper - lower)).nan_to_num(0, 0, 0)
                edges = lower + (upper - lower) * torch.cat([inner, *cuts], -1).sort(-1).values
            nodes, sizes = gauss_panels(edges)
            values = {symbol: _repeated(column, nodes.shape[2]) for symbol, column in values.items()}
            values[limits.variable], weights = nodes.flatten(1), (weights[..., None] * sizes).flatten(1)
        return values, weights

    def _draws(self, integral: IntegralTerm, box: Box, values: Values) -> tuple[Values, Tensor]:
        """Map Sobol's points to a logistic distribution around the samples. A smooth map keeps their fast rate.

        With the samples' mean μ and deviation σ, that is s = μ + σ logit(p), and ds = σ dp/(p (1 - p)).
        """
        count, template = self.node_count(integral, box), next(iter(values.values()))
        weights = template.new_full((len(template), count), 1 / count)
        unit = cached_sobol(count, len(integral.limits), count)
        values = {symbol: column.expand(-1, count) for symbol, column in values.items()}
        for limits, shares in zip(integral.limits, sent(unit, template).T, strict=True):
            lower, upper = evaluated(limits[1:], values)
            if not self.moments or (axis := _whole_axis(integral, limits, box)) is None:
                values[limits.variable], weights = lower.lerp(upper, shares), weights * (upper - lower)
                continue
            mean, deviation = self._at_times(constant(self.moments[axis], template), values)[:, :, None].unbind(1)
            first, last = (((end[:, :1] - mean) / deviation).sigmoid() for end in (lower, upper))
            below = first.lerp(last, shares)
            values[limits.variable] = mean + deviation * below.logit()
            weights = weights * (last - first) * deviation / (below * (1 - below))
        return values, weights

    def _at_times(self, table: Tensor, values: Values) -> Tensor:
        """Interpolate a table (times, K) to the rows (n, K)."""
        if len(self.times) < 2:
            return table[:1].expand(len(next(iter(values.values()))), -1)
        t = values[Symbol("t")][:, 0].detach()
        return _interpolated(table, (t - self.times[0]) / (self.times[1] - self.times[0]))

    def _edges(self, integral: IntegralTerm, limits: Limits, box: Box, values: Values, panels: int) -> Tensor:
        """Return the edges (n, M, panels + 1) along one variable."""
        lower, upper = (end[..., None] for end in evaluated(limits[1:], values))
        shares = torch.linspace(0, 1, panels + 1, dtype=lower.dtype, device=lower.device)
        if not self.quantiles or (axis := _whole_axis(integral, limits, box)) is None:
            return lower + (upper - lower) * shares
        marks = constant(self.quantiles[axis], lower).T
        by_time = _interpolated(marks, shares * (len(marks) - 1)).T
        return self._at_times(by_time, values)[:, None].expand(*lower.shape[:2], -1)


def _repeated(column: Tensor, times: int) -> Tensor:
    return column[:, :, None].expand(-1, -1, times).flatten(1)


def _interpolated(table: Tensor, places: Tensor) -> Tensor:
    """Return the rows of a table at fractional places, along straight lines. Beyond its ends they stay as they are."""
    places = places.clamp(0, len(table) - 1)
    below = places.long().clamp_max(len(table) - 2)
    return table[below].lerp(table[below + 1], (places - below)[:, None])


def _whole_axis(integral: IntegralTerm, limits: Limits, box: Box) -> int | None:
    """Return the space axis that a variable runs along from end to end, if there is one."""
    axes = (axis for place in integral.places for axis, value in enumerate(place.args) if value == limits.variable)
    ends = [float(end) if end.is_Number else None for end in limits[1:]]
    return next((a for a in axes if a < box.space_dimension and ends == [box.lower[a], box.upper[a]]), None)
