"""The values of an equation's integrals for given fields.

An integral I(z) is often a smooth function of few variables z, such as the time alone. It is then computed at
Chebyshev's points z_l, which are called levels, and interpolated to the rows: I(z) ≈ Σ ℓ_l(z) I(z_l).
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import torch
from sympy import Expr, Symbol
from torch import Tensor

from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.chebyshev import chebyshev, chebyshev_points, chebyshev_transform
from lightning_pmsm.geometry.constants import at_once, constant
from lightning_pmsm.geometry.integration.breaks import evaluated
from lightning_pmsm.geometry.integration.quadrature import Quadrature
from lightning_pmsm.geometry.operators import Operator, Scope
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.basis import Basis
from lightning_pmsm.symbolic.integrals import IntegralTerm, index_of
from lightning_pmsm.symbolic.program import Program

_NODES_AT_ONCE, _TERMS_AT_ONCE = 6000, 100_000
_SHARED_TERMS_PER_NODE = 16
"""So many terms of an integral that share their nodes cost as much as the fields at one node."""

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


class _Levels(NamedTuple):
    """Where an integral is computed for some rows."""

    points: Tensor
    """The levels (G, L, coordinates), in groups that share their nodes."""
    to_rows: Tensor | None
    """The matrix (rows, G L) that interpolates from them, unless they are the rows themselves."""


def _levels_for(integral: IntegralTerm, quadrature: Quadrature, box: Box, points: Tensor) -> _Levels:
    """Return the levels for some rows. Where they would save nothing, those are the rows."""
    if not len(points):
        return _Levels(points[:, None], None)
    resolution, sharing = quadrature.resolution(integral), quadrature.sharing(integral, box)
    shared = [k for k, name in enumerate(box.coordinates) if Symbol(name) in sharing]
    columns = [k for k, name in enumerate(box.coordinates) if Symbol(name) in integral.variables - sharing] + shared
    lowest, highest = points.detach().aminmax(dim=0)
    varies = (highest > lowest).tolist() if points.is_cpu else [True] * len(lowest)  # The host would wait to know.
    counts = {k: resolution.levels.get(box.coordinates[k], 0) for k in columns if varies[k]}
    total, in_a_group = math.prod(counts.values()), math.prod(counts.get(k, 1) for k in shared)
    if not total or total // in_a_group + total / _SHARED_TERMS_PER_NODE >= len(points):
        return _Levels(points[:, None], None)
    levels, matrix = lowest[None], points.new_ones(len(points), 1)
    for k, count in counts.items():
        places = lowest[k].lerp(highest[k], constant(chebyshev_points(count), points))
        levels = levels[:, None].repeat(1, count, 1)
        levels[:, :, k] = places
        shares = (points[:, k] - lowest[k]) / (highest[k] - lowest[k]).clamp_min(torch.finfo(points.dtype).tiny)
        along = chebyshev(2 * shares - 1, count) @ chebyshev_transform(count, points)
        levels, matrix = levels.flatten(0, 1), (matrix[:, :, None] * along[:, None]).flatten(1)
    return _Levels(levels.unflatten(0, (-1, in_a_group)), matrix)


class BoundIntegral:
    """An integral on fixed rows."""

    def __init__(self, integral: IntegralTerm, scope: Scope, quadrature: Quadrature, points: Tensor) -> None:
        self._integral, self._scope, self._quadrature = integral, scope, quadrature
        self._levels, self._to_rows = _levels_for(integral, quadrature, scope.box, points)
        self._nodes = quadrature.node_count(integral, scope.box)

    @property
    def size(self) -> int:
        """The number of its terms at all levels."""
        return self._levels.shape[:2].numel() * self._nodes

    @property
    def cost(self) -> float:
        """The number of its nodes, with a share for each term that needs none of its own."""
        return len(self._levels) * self._nodes + self.size / _SHARED_TERMS_PER_NODE

    def sums(self) -> Iterator[Sums]:
        """Yield it at a few levels at a time."""
        nodes = at_once(min(_NODES_AT_ONCE, _TERMS_AT_ONCE // self._levels.shape[1]), self._levels)
        groups = max(nodes // self._nodes, 1)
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
