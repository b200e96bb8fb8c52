"""The value of an output for one solution, at many values of its variables at once."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import cast

import numpy as np
import torch
from sympy import Expr
from torch import Tensor, nn
from torch.quasirandom import SobolEngine

from lightning_pmsm.geometry.axes import Axis
from lightning_pmsm.geometry.box import ROUNDED, Box
from lightning_pmsm.geometry.integration.values import Fields
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.geometry.shape import Shape
from lightning_pmsm.networks.approximation import evaluate_jets
from lightning_pmsm.networks.piecewise import Piecewise
from lightning_pmsm.outputs import quadrature, search
from lightning_pmsm.outputs.extent import Extent, beyond_ends
from lightning_pmsm.problem.outputs.functionals import Extreme, FirstTime, Integral, Limits, Output, Place, WallIntegral
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.densities.importance import Importance
from lightning_pmsm.sampling.densities.mixture import Mixture
from lightning_pmsm.sampling.monitor import effective_size
from lightning_pmsm.symbolic import algebra, integrals
from lightning_pmsm.symbolic.algebra import Index
from lightning_pmsm.symbolic.basis import Basis
from lightning_pmsm.symbolic.program import Program

_FINEST = {1: 128, 2: 16}
"""The most panels along each axis, by the number of axes. More axes are sampled."""
_DRAWS, _SEEN = 2**14, 0.01
"""Uniform draws serve if the fields, in effect, lie on this share of them."""
PROBED_FROM, _PROBED_ROWS = 16, 8
"""From so many places on, the fewest panels that suffice are looked for on some of them."""
_POINTS_AT_ONCE = 2**18
_TIME_HALVINGS, _WALL_HALVINGS = 26, 44
_STEP = 1e-3
"""The derivative of a functional is a central difference over this share of the axis."""


@dataclass(frozen=True)
class Places:
    """So many values of each of some variables."""

    count: int
    values: Mapping[str, Tensor]

    def __getitem__(self, rows: Tensor) -> "Places":
        return Places(len(rows), {name: column[rows] for name, column in self.values.items()})

    def setting(self, values: Mapping[str, Tensor]) -> "Places":
        """Return these places with further or other variables."""
        return Places(self.count, {**self.values, **values})

    def points(self, box: Box) -> Tensor:
        """Return points of a box. A coordinate that has no values is in the middle of its axis."""
        return box.points_with(self.values, self.count)


Function = Callable[[Places], Tensor]


@dataclass
class Nodes:
    """What decides where functionals look at a solution. Solutions that share it differ by nothing but themselves."""

    guide: Piecewise
    """The solution whose peaks attract the draws in many dimensions."""
    background: Sequence[float]
    tolerance: float
    of_definitions: Callable[[integrals.IntegralTerm, Tensor, Fields], Tensor]
    """It gives the values at points of an integral that a definition holds, for any fields."""
    extent: Extent | None
    """A functional that needs the solution outside this is NaN."""
    variant: int = 0
    """Another variant has other nodes, and so shows their error."""
    panels: dict[str, int] = field(default_factory=dict)
    """The panels that have been found to suffice for each functional."""
    samplers: dict[tuple[object, ...], Importance | None] = field(default_factory=dict)
    evaluations: int = 0
    """At how many points the fields have been evaluated."""
    lacking: set[str] = field(default_factory=set)
    """Where the solution was needed but is not known, in words."""


@dataclass(frozen=True)
class Evaluation:
    """An output of the solution that a `network` gives, which takes points in the user's time."""

    problem: Problem
    output: Output
    network: nn.Module
    nodes: Nodes

    def __call__(self, places: Places) -> Tensor:
        """Return the output (n,)."""
        with torch.device("cpu"):
            return _in_blocks(partial(self._formula, self.output.expression), places, _POINTS_AT_ONCE)

    def _formula(self, expression: Expr, places: Places) -> Tensor:
        program, scope = _program(expression), self.problem.scope
        points, inputs = places.points(self.problem.box), {}
        if wanted := algebra.jets_in([expression], scope.fields):
            jets = self._jets(points, basis := Basis.of(index for _, index in wanted))
            inputs = {algebra.jet(f, i): jets[basis.indices.index(i), :, scope.fields.index(f)] for f, i in wanted}
        for found in integrals.integrals_in([expression]):
            if integrals.fields_under([found], scope.fields):
                inputs[found] = self.nodes.of_definitions(found, points, self._jets)
        for name, index in algebra.jets_in([expression], list(self.output.functionals)):
            inputs[algebra.jet(name, index)] = self._derivative(name, index, places)
        for symbol in (symbol for symbol in program.symbols if symbol not in inputs):
            inputs[symbol] = places.values[symbol.name] if symbol.name in places.values else scope.value(symbol, points)
        return program.finish(program.prepare(inputs), {}, points[:, 0])[0]

    def _jets(self, points: Tensor, basis: Basis) -> Tensor:
        self.nodes.evaluations += len(basis) * len(points)
        return evaluate_jets(self.network, points.to(self.nodes.guide.handovers), basis).double()

    def _derivative(self, name: str, index: Index, places: Places) -> Tensor:
        if not index:
            return self._functional(name, places)
        axis = self.problem.box.axes[index[0]]
        step, here = _STEP * (axis.upper - axis.lower), places.values[axis.name]
        above, below = (self._derivative(name, index[1:], places.setting({axis.name: here + s})) for s in (step, -step))
        return (above - below) / (2 * step)

    def _functional(self, name: str, places: Places) -> Tensor:
        """Compute a functional once for each distinct value of its own variables."""
        functional = self.output.functionals[name]
        if isinstance(functional, Place):
            values = {key: self._formula(value, places) for key, value in functional.values}
            return self._at_place(functional, places.setting(values))
        names = [key for key in places.values if key.partition("@")[0] in functional.variables]
        if len(names) == len(places.values) and (names or places.count < 2):
            return self._reduced(name, places)
        table = torch.stack([torch.zeros(places.count).double(), *(places.values[key] for key in names)], 1)
        distinct, rows = (torch.from_numpy(a) for a in np.unique(table.numpy(), axis=0, return_inverse=True))
        return self._reduced(name, Places(len(distinct), dict(zip(names, distinct.T[1:], strict=True))))[rows.flatten()]

    def _at_place(self, place: Place, there: Places) -> Tensor:
        """The parser has seen to it that a place lies in the box, unless the solution says where it is."""
        values, box = self._formula(place.inner, there), self.problem.box
        if self.nodes.extent is None:
            return values
        outside, solved = (
            torch.zeros_like(values, dtype=torch.bool),
            [*self.problem.scope.fields, *self.output.functionals],
        )
        for name, formula in place.values:
            axis = box.axes[box.coordinates.index(name)]
            if algebra.jets_in([formula], solved) and not axis.periodic:
                outside |= beyond_ends(axis, there.values[name])
            if name == "t":
                values = self._if_reached(values, there.values["t"])
        if dict(place.values).keys() >= set(box.space_names) and there.values.keys() >= set(
            box.coordinates
        ):  # A region may move over it.
            outside |= box.removed(there.points(box), ROUNDED)
        return self._without(values, outside, "outside the domain or the time span")

    def _if_reached(self, values: Tensor, t: Tensor) -> Tensor:
        if (extent := self.nodes.extent) is None:
            return values
        return self._without(values, extent.unreached(t), "beyond the time that this unfinished run has reached")

    def _without(self, values: Tensor, outside: Tensor, words: str) -> Tensor:
        if outside.any():
            self.nodes.lacking.add(words)
        return values.masked_fill(outside, torch.nan)

    def _reduced(self, name: str, places: Places) -> Tensor:
        values, functional = self._over_limits(name, places), self.output.functionals[name]
        if isinstance(functional, FirstTime):  # It needs all earlier times, and one that never comes needs all.
            lower, upper = self._ends(functional.times, places)
            return self._if_reached(self._if_reached(values, lower), values.where(values.isfinite(), upper))
        for limits in cast(Integral | WallIntegral | Extreme, functional).limits:
            for end in self._ends(limits, places) if limits.name == "t" else ():
                values = self._if_reached(values, end)
        return values

    def _over_limits(self, name: str, places: Places) -> Tensor:
        match functional := self.output.functionals[name]:
            case Integral():
                return self._resolved(name, len(functional.limits), partial(self._integral, functional), places)
            case WallIntegral():
                return self._resolved(name, len(functional.limits), partial(self._wall_integral, functional), places)
            case Extreme():
                return self._resolved(name, len(functional.limits), partial(self._extreme, functional), places)
            case FirstTime():
                return self._resolved(name, 1, partial(self._first_time, functional), places)
        raise AssertionError(functional)

    def _resolved(self, name: str, axes: int, compute: Callable[[int, Places], Tensor], places: Places) -> Tensor:
        """Compute with the finest panels, or for many places with twice as many as agree with those on a few."""
        nodes, finest = self.nodes, _FINEST.get(axes, 1)

        def with_panels(panels: int, where: Places) -> Tensor:
            rows = _POINTS_AT_ONCE // (quadrature.NODES * panels) ** axes if axes in _FINEST else 1
            return _in_blocks(partial(compute, panels), where, max(rows, 1))

        if name not in nodes.panels and places.count >= PROBED_FROM and finest > 1:
            probed = places[torch.linspace(0, places.count - 1, _PROBED_ROWS).long()]
            wanted, panels = with_panels(finest, probed), 1
            allowed = 10 * nodes.tolerance * wanted.nan_to_num(0, 0, 0).abs().max().item()
            while 2 * panels < finest and not with_panels(panels, probed).allclose(wanted, 0, allowed, True):
                panels *= 2
            nodes.panels[name] = 2 * panels
        return with_panels(nodes.panels.get(name, finest) + nodes.variant, places)

    # Integrals

    def _ends(self, limits: Limits, places: Places) -> tuple[Tensor, Tensor]:
        return self._formula(limits.lower, places), self._formula(limits.upper, places)

    def _inside(self, inner: Expr, limits: Sequence[Limits], outside: float, places: Places) -> Tensor:
        """Evaluate a formula, but give `outside` in a region that the limits run through."""
        values, box = self._formula(inner, places), self.problem.box
        if self.problem.regions and any(limit.name in box.space_names for limit in limits):
            depths = torch.stack([region.depth(places.points(box)).distance for region in self.problem.regions])
            return values.masked_fill((depths > 0).any(0), outside)
        return values

    def _integral(self, integral: Integral, panels: int, places: Places) -> Tensor:
        function = partial(self._inside, integral.inner, integral.limits, 0.0)
        if len(integral.limits) in _FINEST:
            return self._nested(function, integral.limits, panels, places)
        unit, volumes = self._draws(integral.limits, places, about=[0.0] * len(self.nodes.background))
        return self._sampled(function, integral.limits, unit, volumes, places)

    def _nested(self, function: Function, limits: Sequence[Limits], panels: int, places: Places) -> Tensor:
        if not limits:
            return function(places)

        def inner(rows: Tensor, x: Tensor) -> Tensor:
            return self._nested(function, limits[1:], panels, places[rows].setting({limits[0].name: x}))

        return quadrature.integrals(inner, *self._ends(limits[0], places), panels, self.nodes.tolerance)

    def _at_shares(self, limits: Sequence[Limits], places: Places, rows: Tensor, unit: Tensor) -> Places:
        """Return the places with these numbers, with their variables at these shares (m, axes) of the limits."""
        ends = [[end[rows] for end in self._ends(limit, places)] for limit in limits]
        return places[rows].setting(
            {lim.name: a.lerp(b, s) for lim, (a, b), s in zip(limits, ends, unit.T, strict=True)}
        )

    def _sampled(
        self, function: Function, limits: Sequence[Limits], unit: Tensor, shares: Tensor, one: Places
    ) -> Tensor:
        """Integrate for one place, on draws in the unit cube that stand for these shares of it."""
        values = function(self._at_shares(limits, one, torch.zeros(len(unit), dtype=torch.long), unit))
        volume = torch.stack([upper - lower for lower, upper in (self._ends(limit, one) for limit in limits)]).prod(0)
        return volume * torch.where(shares > 0, values * shares, 0).sum()

    def _draws(self, limits: Sequence[Limits], one: Places, about: Sequence[float]) -> tuple[Tensor, Tensor]:
        """Return Sobol's points in the unit cube with their shares of it. They crowd at a peak that they would miss."""
        nodes, unit = self.nodes, _sobol(len(limits), self.nodes.variant)
        key = (tuple(limits), tuple(about), *((name, value.item()) for name, value in one.values.items()))

        def departure(shares: Tensor) -> Tensor:
            points = self._at_shares(limits, one, torch.zeros(len(shares), dtype=torch.long), shares)
            fields = nodes.guide(points.points(self.problem.box).to(nodes.guide.handovers)).double()
            nodes.evaluations += len(shares)
            sizes = (fields - fields.new_tensor(about[: fields.shape[1]])).square().sum(1).add(1e-300).sqrt()
            return sizes.masked_fill(self.problem.box.removed(points.points(self.problem.box)), 1e-150)

        if key not in nodes.samplers:
            cube = Box(tuple(Axis(limit.name, 0.0, 1.0) for limit in limits))
            peaked = effective_size(departure(unit).detach()) < _SEEN * len(unit)
            nodes.samplers[key] = Importance(departure, cube, self._peaks(limits, one), Random()) if peaked else None
        if (sampler := nodes.samplers[key]) is None:
            return unit, torch.full_like(unit[:, 0], 1 / len(unit))
        return sampler.drawing_from(Random("outputs", nodes.variant)).nodes(len(unit))

    def _peaks(self, limits: Sequence[Limits], one: Places) -> Mixture | None:
        """Return the Gaussians that the network knows, in the unit cube of all space."""
        box = self.problem.box
        if len(limits) < box.dimension or "t" not in one.values:
            return None
        t = self.problem.forward.direction * one.values["t"].item()
        peaks = self.nodes.guide.at(t).gaussians_at(t)
        if (mixture := Mixture.of(peaks)) is None:
            return None
        lengths = mixture.means.new_tensor(box.lengths)
        return Mixture(mixture.shares, box.to_unit(mixture.means), mixture.covariances / lengths.outer(lengths))

    def _wall_integral(self, wall: WallIntegral, panels: int, places: Places) -> Tensor:
        """Add up what the lines along each axis meet: the squares of a normal's components add up to one."""
        total, sampled = torch.zeros(places.count, dtype=torch.float64), len(wall.limits) not in _FINEST
        for axis, limits in enumerate(wall.limits):
            others, intervals = [*wall.limits[:axis], *wall.limits[axis + 1 :]], quadrature.NODES * max(panels, 4)
            on_lines = partial(self._on_lines, wall, axis, limits, intervals)
            if sampled:
                unit = _sobol(len(others), self.nodes.variant)
                total += self._sampled(on_lines, others, unit, torch.full_like(unit[:, 0], 1 / len(unit)), places)
            else:
                total += self._nested(on_lines, others, panels, places)
        return total

    def _on_lines(self, wall: WallIntegral, axis: int, limits: Limits, intervals: int, lines: Places) -> Tensor:
        """Sum the formula times the normal's component along an axis, over the points where lines meet a wall."""
        box, region = cast(Shape, self.problem.box), next(r for r in self.problem.regions if r.name == wall.region)

        def is_cut(rows: Tensor, x: Tensor) -> Tensor:
            self.nodes.evaluations += len(rows) // 2
            return region.depth(lines[rows].setting({limits.name: x}).points(box)).distance > 0

        marks, cut = search.scanned(is_cut, *self._ends(limits, lines), intervals)
        rows, k = (cut[:, 1:] != cut[:, :-1]).nonzero().T
        before = cut[rows, k].long()
        x = search.bisected(is_cut, rows, marks[rows, k + before], marks[rows, k + 1 - before], _WALL_HALVINGS)
        met = lines[rows].setting({limits.name: x})
        normals, total = region.normals(met.points(box)), torch.zeros(lines.count, dtype=torch.float64)
        if not met.count:
            return total
        values = self._formula(wall.inner, met.setting({algebra.normal(a).name: n for a, n in enumerate(normals.T)}))
        touched = box.on_wall(region, met.points(box))
        return total.index_add_(0, rows[touched], (values * normals[:, axis].abs())[touched])

    # Searches

    def _extreme(self, extreme: Extreme, panels: int, places: Places) -> Tensor:
        limits, sign = extreme.limits, extreme.sign

        def signed(rows: Tensor, unit: Tensor) -> Tensor:
            values = self._inside(extreme.inner, limits, torch.nan, self._at_shares(limits, places, rows, unit))
            return (sign * values).nan_to_num(-torch.inf, torch.inf, -torch.inf)

        if len(limits) in _FINEST:
            intervals = quadrature.NODES * panels // len(limits)
            marks = [torch.linspace(0, 1, intervals + 1, dtype=torch.float64)] * len(limits)
            unit, step = torch.cartesian_prod(*marks).view(-1, len(limits)), 0.5 / intervals
        else:
            unit, step = self._draws(limits, places, about=self.nodes.background)[0], 0.1
        rows = torch.arange(places.count).repeat_interleave(len(unit))
        best, chosen = signed(rows, unit.repeat(places.count, 1)).view(places.count, -1).max(1)
        best = search.climbed(signed, unit[chosen], best, step)
        return sign * best.masked_fill(best == -torch.inf, torch.nan)

    def _first_time(self, event: FirstTime, panels: int, places: Places) -> Tensor:
        def holds(rows: Tensor, t: Tensor) -> Tensor:
            return self._formula(event.inner, places[rows].setting({"t": t})) > 0

        times, held = search.scanned(holds, *self._ends(event.times, places), quadrature.NODES * panels)
        ever, k = held.max(1)
        first = torch.where(ever, times[:, 0], torch.nan)
        rows = (ever & (k > 0)).nonzero()[:, 0]
        first[rows] = search.bisected(holds, rows, times[rows, k[rows] - 1], times[rows, k[rows]], _TIME_HALVINGS)
        return first


def _in_blocks(function: Function, places: Places, size: int) -> Tensor:
    if places.count <= size:
        return function(places)
    return torch.cat([function(places[rows]) for rows in torch.arange(places.count).split(size)])


@lru_cache(maxsize=256)
def _program(expression: Expr) -> Program:
    return Program([expression])


@lru_cache(maxsize=8)
def _sobol(axes: int, seed: int) -> Tensor:
    return SobolEngine(axes, scramble=True, seed=seed).draw(_DRAWS, dtype=torch.float64)
