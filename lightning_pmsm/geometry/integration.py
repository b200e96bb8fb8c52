"""The values of an equation's integrals for given fields, and the choice of a quadrature that is fine enough."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import torch
from sympy import Expr, Symbol
from torch import Tensor

from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.operators import Operator, Scope
from lightning_pmsm.geometry.quadrature import (
    SHARED_TERMS_PER_NODE,
    Quadrature,
    Resolution,
    chebyshev_points,
    chebyshev_transform,
    evaluated,
    levels_for,
)
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.basis import Basis
from lightning_pmsm.symbolic.integrals import IntegralTerm, index_of
from lightning_pmsm.symbolic.program import Program

PROBES = 12
"""A quadrature is chosen on so many rows."""
_NODES_AT_ONCE, _TERMS_AT_ONCE = 6000, 100_000
_PANELS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128)
_MOST_NODES, _MOST_FOR_ALL_ROWS, _USUAL_ROWS = 40_000, 600_000, 500
"""An integral has at most so many nodes at each level, and in training about so many for the rows of a step."""
_MOST_FOR_A_CONSTANT = 2_200_000
_LEAST_DEVIATION = 1e-3
_LINES, _MOST_LEVELS, _SPARE_LEVELS = 2, 32, 2
_KNOTS, _SHARES = 8, 32
"""The samples' quantiles are taken in so many spans of time, at so many shares."""

Fields = Callable[[Tensor, Basis], Tensor]
"""It gives the jets (C, n, F) of the fields at points."""


class _Site(NamedTuple):
    """A place at which an integrand takes the fields, with the channel and the field that each symbol stands for."""

    place: tuple[Expr, ...]
    basis: Basis
    symbols: dict[Symbol, tuple[int, int]]


class _Integrand(NamedTuple):
    sites: list[_Site]
    tables: dict[Symbol, tuple[tuple[Expr, ...], Symbol]]
    """The symbols that stand for a table or a Python function, each with its place and its jet."""
    values: Program
    values_and_slopes: Program


@lru_cache(maxsize=256)
def _integrand(integral: IntegralTerm, fields: tuple[str, ...]) -> _Integrand:
    symbols = {place: Symbol(f"place@{k}") for k, place in enumerate(integral.places)}
    by_site: dict[tuple[Expr, ...], list[Expr]] = {}
    tables = {}
    for place, symbol in symbols.items():
        if (name := place.func.table.name) in fields:
            by_site.setdefault(place.args, []).append(place)
        else:
            tables[symbol] = (place.args, algebra.jet(name, index_of(place)))
    sites = []
    for where, places in by_site.items():
        basis = Basis.of(map(index_of, places))
        slots = {symbols[p]: (basis.indices.index(index_of(p)), fields.index(p.func.table.name)) for p in places}
        sites.append(_Site(where, basis, slots))
    formula, late = integral.integrand.xreplace(symbols), [symbol for site in sites for symbol in site.symbols]
    slopes = [algebra.partial(formula, symbol) for symbol in late]
    return _Integrand(sites, tables, Program([formula], frozenset(late)), Program([formula, *slopes], frozenset(late)))


class Nodes(NamedTuple):
    """The points at which an integrand takes the fields at one of its sites, and the basis that it wants there."""

    points: Tensor
    basis: Basis
    shape: torch.Size
    """That of the points: (G, L, M) for groups, their levels and nodes, with a one where all have the same point."""


class Sums:
    """An integral at some `levels` (G, L, coordinates), as a function of the fields' jets at each of its `sites`."""

    def __init__(self, integral: IntegralTerm, scope: Scope, quadrature: Quadrature, levels: Tensor) -> None:
        self._integrand, box = _integrand(integral, scope.fields), scope.box
        values, weights = quadrature.nodes(integral, box, levels[:, 0])
        self._weights, self._shape = weights[:, None], (*levels.shape[:2], weights.shape[1])
        self._known = {limits.variable: values[limits.variable][:, None] for limits in integral.limits}
        sharing = quadrature.sharing(integral, box)
        for symbol, column in zip(map(Symbol, box.coordinates), levels.unbind(2), strict=True):
            self._known[symbol] = column[:, : None if symbol in sharing else 1, None]
        self.sites = [self._nodes(site.place, site.basis) for site in self._integrand.sites]
        for symbol, (place, jet) in self._integrand.tables.items():
            nodes = self._nodes(place, Basis())
            self._known[symbol] = scope.value(jet, nodes.points).view(nodes.shape)
        self._prepared: dict[Program, list[object]] = {}

    def _nodes(self, place: Sequence[Expr], basis: Basis) -> Nodes:
        columns = torch.broadcast_tensors(*evaluated(place, self._known, self._weights[:, :, :1]))
        return Nodes(torch.stack(columns, 3).flatten(0, 2), basis, columns[0].shape)

    def _weighted(self, program: Program, jets: Sequence[Tensor]) -> list[Tensor]:
        if program not in self._prepared:
            self._prepared[program] = program.prepare({s: self._known[s] for s in program.symbols if s in self._known})
        late, weights = dict[Symbol, Tensor](), self._weights
        for site, nodes, own in zip(self._integrand.sites, self.sites, jets, strict=True):
            late |= {symbol: own[c, :, f].reshape(nodes.shape) for symbol, (c, f) in site.symbols.items()}
        results = program.finish(self._prepared[program], late, weights)
        # An empty panel may lie on a singularity.
        return [torch.where(weights == 0, 0.0, values * weights).expand(self._shape) for values in results]

    def terms(self, jets: Sequence[Tensor]) -> Tensor:
        """Return the terms (levels, nodes) whose sums are the integral."""
        return self._weighted(self._integrand.values, jets)[0].flatten(0, 1)

    def linearised(self, jets: Sequence[Tensor]) -> tuple[Tensor, list[dict[tuple[int, int], Tensor]]]:
        """Return the integral (levels,), and for each site the slopes (G, L, M) of its terms by channel and field."""
        terms, *slopes = self._weighted(self._integrand.values_and_slopes, jets)
        remaining = iter(slopes)
        by_site = [{slot: next(remaining) for slot in site.symbols.values()} for site in self._integrand.sites]
        return terms.sum(2).flatten(), by_site


class BoundIntegral:
    """An integral on fixed rows."""

    def __init__(self, integral: IntegralTerm, scope: Scope, quadrature: Quadrature, points: Tensor) -> None:
        self._integral, self._scope, self._quadrature = integral, scope, quadrature
        self._levels, self._to_rows = levels_for(integral, quadrature, scope.box, points)
        self._nodes = quadrature.node_count(integral, scope.box)

    @property
    def size(self) -> int:
        """The number of its terms at all levels."""
        return self._levels.shape[:2].numel() * self._nodes

    @property
    def cost(self) -> float:
        """The number of its nodes, with a share for each term that needs none of its own."""
        return len(self._levels) * self._nodes + self.size / SHARED_TERMS_PER_NODE

    def sums(self) -> Iterator[Sums]:
        """Yield it at a few levels at a time."""
        groups = max(min(_NODES_AT_ONCE, _TERMS_AT_ONCE // self._levels.shape[1]) // self._nodes, 1)
        return (Sums(self._integral, self._scope, self._quadrature, some) for some in self._levels.split(groups))

    def on_rows(self, at_levels: Tensor) -> Tensor:
        """Interpolate values (levels, ...) to the rows."""
        return at_levels if self._to_rows is None else self._to_rows @ at_levels

    def add_to(self, out: Tensor, factors: Tensor, at_levels: Tensor) -> None:
        """Add to the rows of a matrix their values from (levels, P), each times its factor."""
        if self._to_rows is None:
            out.addcmul_(factors[:, None], at_levels)
        else:
            out.T.addmm_(at_levels.T, (factors[:, None] * self._to_rows).T)

    def terms(self, fields: Fields | None) -> Iterator[Tensor]:
        """Yield the `terms` of all `sums`. An integral that holds no field needs none."""
        for sums in self.sums():
            yield sums.terms([fields(site.points, site.basis) for site in sums.sites] if fields else [])

    def values(self, fields: Fields | None) -> Tensor:
        """Return its values (n,)."""
        return self.on_rows(torch.cat([terms.sum(1) for terms in self.terms(fields)]))


def with_integrals(jets: Tensor, values: Sequence[Tensor]) -> Tensor:
    """Append the values (n,) of integrals to jets, as further fields."""
    columns = torch.stack(list(values), 1)[None]
    return torch.cat([jets, torch.cat([columns, columns.new_zeros(len(jets) - 1, *columns.shape[1:])])], 2)


def operator_values(operator: Operator, points: Tensor, fields: Fields, quadrature: Quadrature) -> Tensor:
    """Return an operator's values (n, E), with its integrals taken of these same fields."""
    jets = fields(points, operator.basis)
    if not operator.integrals or not len(points):
        return operator(points, jets)
    values = [BoundIntegral(found, operator.scope, quadrature, points).values(fields) for found in operator.integrals]
    return operator.with_integrals_as_fields(points, with_integrals(jets, values))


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
        for name, lines in _lines(integral, box, probes, span) if integral.limits else ():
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
    """Return the first count of panels that the next one agrees with, its relative error, and the integral's size."""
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
    """Count the polynomials that values (lines, levels) need, or return zero if they do not tell."""
    coefficients = (values @ chebyshev_transform(_MOST_LEVELS, values).T).abs().amax(0)
    count = max((k + 1 for k, size in enumerate(coefficients.tolist()) if size > allowed), default=1) + _SPARE_LEVELS
    return count if count < _MOST_LEVELS else 0
