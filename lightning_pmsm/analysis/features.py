"""Finding the narrow features of sources, coefficients, data and tables, which even samples would miss.

steepness.py gives the places at which a datum may have one, and bumps.py reads from the datum itself whether it has.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import torch
from sympy import Expr
from torch import Tensor

from lightning_pmsm.analysis.bumps import Ladders
from lightning_pmsm.analysis.steepness import MOST_CHAINS, Chain, Steepness, descended, known_parts
from lightning_pmsm.geometry.operators import Operator, Scope
from lightning_pmsm.geometry.random import Random, sobol
from lightning_pmsm.problem.caching import cached_on_problem
from lightning_pmsm.problem.conditions import Wall
from lightning_pmsm.problem.definitions.tabulated import TableDefinition
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.features import NARROW, Feature
from lightning_pmsm.sampling.region import INITIAL, INTERIOR
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.integrals import IntegralTerm, integrals_in

_STARTS, _FEWEST_STARTS, _TRIED = 2048, 64, 64
"""A search starts from so many points, in many dimensions from fewer. It goes on if some of the first are on a bump."""
_MOST_BUMPS = _STARTS // 8
"""Of more bumps along one axis, some may have had no start near them."""
_NUDGE = 3e-12
"""A core is moved by this share of the axes, so that some of those on the edge of a window lie within it."""
_FINEST = 30
"""Places within so many nudges are one."""
_LEVEL_CREST = 1e-3
"""A crest whose level differs by less from time to time is as high at all of them."""
_FAINT = 1e-3
"""A bump does not count below this share of the datum's typical size, or of the highest bump of the same cause."""
_STANDS_OUT = 10.0
"""A spike in a table stands so many times further from its surroundings than most values do, noisy ones too."""
_MOST_NODES = 200_000


@dataclass
class Features:
    """What has been found, and in words what could not be placed."""

    placed: list[Feature] = field(default_factory=list)
    unplaced: list[str] = field(default_factory=list)


def features_of(problem: Problem) -> Features:
    """Find the narrow features of a problem, in forward time and with the first guesses of any unknowns."""
    return _features_of(problem.forward)


@cached_on_problem
def _features_of(forward: Problem) -> Features:
    problem, found = forward.guessed, Features()
    if problem.scope.complete:
        with torch.device("cpu"), torch.inference_mode(False):
            _Search(problem, INTERIOR, problem.equations.expressions, found).run()
            _Search(problem, INITIAL, list(problem.start.values()) if len(problem.initial) else [], found).run()
            for wall in problem.walls:
                _Search(problem, wall.name, wall.conditions.expressions, found, wall).run()
        under_integrals = {place.func.table.name for term in integrals_in(problem.expressions) for place in term.places}
        for name in sorted(under_integrals & set(problem.scope.functions)):
            narrow = (own.narrow[:, : problem.box.space_dimension] for own in features_in(problem, [algebra.jet(name)]))
            if any(in_space.any() for in_space in narrow):
                found.unplaced.append(f"{name} has a narrow feature, which an integral can place only in a formula")
    return found


def features_in(problem: Problem, formulas: Sequence[Expr]) -> list[Feature]:
    """Find the narrow features of any formulas of a problem's coordinates, in that problem's own time."""
    with torch.device("cpu"), torch.inference_mode(False):
        _Search(problem, INTERIOR, formulas, found := Features()).run()
    return found.placed


@dataclass(frozen=True, eq=False)
class _Search:
    """The search in the formulas of one loss term. It adds to what has been `found`."""

    problem: Problem
    term: str
    formulas: Sequence[Expr]
    found: Features
    wall: Wall | None = None

    @cached_property
    def _scope(self) -> Scope:
        return self.wall.conditions.scope if self.wall else self.problem.scope

    @cached_property
    def _ends(self) -> Tensor:
        whole = self.problem.box.space_time(self.problem.span)
        return torch.tensor([whole.lower, whole.upper], dtype=torch.float64)

    @cached_property
    def _lengths(self) -> Tensor:
        return self._ends[1] - self._ends[0]

    @cached_property
    def _nudge(self) -> Tensor:
        return torch.maximum(_NUDGE * self._lengths, 4 * torch.finfo(torch.float64).eps * self._ends.abs().amax(0))

    @cached_property
    def _starts(self) -> Tensor:
        box, axes = self.problem.box, len(self._lengths)
        count = max(min(_STARTS * 16 // axes**2, _STARTS), _FEWEST_STARTS)
        points = self._ends[0] + self._lengths * sobol(count, axes)
        if self.term == INITIAL:
            points[:, -1] = self._ends[0, -1]
        return self.wall.placed(box, points, Random("features")) if self.wall else points

    def _open_lengths(self, points: Tensor) -> Tensor:
        """Return the lengths (n, axes) along which points may move: in no range, and not off a face or the start."""
        box, lengths = self.problem.box, self._lengths.repeat(len(points), 1)
        lengths[:, box.space_dimension : box.dimension] = 0
        if self.term == INITIAL:
            lengths[:, -1] = 0
        if faces := self.wall and self.wall.faces:
            on = torch.stack([points[:, axis] == self._ends[side, axis] for axis, side in faces], 1)
            lengths[torch.arange(len(points)), torch.tensor(faces)[on.int().argmax(1), 0]] = 0
        return lengths

    def _placed(self, points: Tensor) -> Tensor:
        points = points.clamp(*self._ends)
        return self.wall.cut.projected(points) if self.wall and self.wall.cut else points

    def _is_known(self, formula: Expr) -> bool:
        integrals = any(isinstance(symbol, IntegralTerm) for symbol in algebra.symbols_in(formula))
        return not integrals and not algebra.jets_in([formula], self._scope.fields)

    def _axes_in(self, formula: Expr | None) -> list[int]:
        """List the axes on which a formula may depend."""
        names = self.problem.coordinates
        axes = set(range(len(names))) if formula is None else set()
        for symbol in algebra.symbols_in(formula) if formula is not None else ():
            if found := algebra.split_jet(symbol):
                axes |= set(getattr(self._scope.functions[found[0]], "axes", range(len(names))))
            elif symbol.name in names:
                axes.add(names.index(symbol.name))
        return sorted(axes)

    def run(self) -> None:
        parts = {part for formula in self.formulas for part in known_parts(formula, self._is_known)}
        if not (data := sorted(filter(self._axes_in, parts), key=lambda part: (len(text := str(part)), text))):
            return
        steepness, done, cores = Steepness(self._scope, self._starts), set[object](), dict[Chain, list[Tensor]]()
        for datum in data:
            if len(chains := steepness.chains(datum)) > MOST_CHAINS:
                self._give_up(f"it has more than {MOST_CHAINS} steep terms")
                continue
            for chain in (chain for chain in chains if frozenset(chain) not in done):
                cores[chain] = cores[chain] if chain in cores else self._cores(chain)
                if self._measure(datum, cores[chain], chain):
                    done.add(frozenset(chain))
            for name in {name for name, _ in algebra.jets_in([datum], list(self._scope.functions))} - done:
                if isinstance(table := self._scope.functions[name], TableDefinition):
                    done |= {name} if self._measure(datum, [self._spikes(table)], ()) else set()

    def _give_up(self, reason: str) -> None:
        self.found.unplaced.append(f"a narrow feature in {self.term.replace('_', ' ', 1)} cannot be placed: {reason}")

    def _cores(self, chain: Chain) -> list[Tensor]:
        """Descend on one level after the other, and return the points after each.

        A level of space and time is first followed in space alone, so that the points stay all along a moving crest.
        """
        points, time = self._starts, self.problem.box.dimension
        lengths, stages = self._open_lengths(points), []
        for level in sorted(chain, key=lambda level: (self._axes_in(level.formula) != [time], not level.switches)):
            axes, in_space = self._axes_in(level.formula), lengths * (torch.arange(lengths.shape[1]) < time)
            moves = time in axes and len(axes) > 1
            found = [descended(level, points, in_space if moves else lengths, self._placed)]
            values = level.function(found[0])
            if moves and not (values.max() - values if level.peak else values.abs()).median() < _LEVEL_CREST:
                found.append(descended(level, found[0], lengths, self._placed))
            if level.peak and self._is_finer_than_rounding(level.function, found[-1], lengths):
                self._give_up("it is too narrow for the digits of its coordinates")
            stages += (marked := [own[level.marks(own, self._starts)] for own in found])
            if any(map(len, marked)):
                points = found[-1 if level.formula is None else 0]
        return stages

    def _is_finer_than_rounding(self, level: Callable[[Tensor], Tensor], crests: Tensor, lengths: Tensor) -> bool:
        here, beside = (level(self._placed(crests + k * self._nudge * (lengths > 0))) for k in (0, _FINEST))
        return bool((here - beside).median() > 1 and here.median() > -700)  # Below that, its exponential is zero.

    def _spikes(self, table: TableDefinition) -> Tensor:
        """Return the nodes of a table that stand out from the values at a short distance."""
        nodes, axes, starts = table.nodes[:: len(table.nodes) // _MOST_NODES + 1], list(table.axes), self._starts
        on_nodes = starts[torch.arange(len(nodes)) % len(starts)]
        on_nodes[:, axes] = torch.where(self._open_lengths(on_nodes)[:, axes] > 0, nodes, on_nodes[:, axes])
        points = torch.cat([starts, on_nodes]).clamp(*self._ends)
        steps = NARROW * self._open_lengths(points) * torch.eye(points.shape[1])[axes, None]
        beside = ((points + k * steps).clamp(*self._ends).flatten(0, 1) for k in (-1, 1))
        before, after = (table(z).view(len(axes), -1) for z in beside)
        here = table(points)[:, 0]
        usual = (here - (before + after) / 2).abs().amax(0)[: len(starts)].quantile(0.9)
        apart = (here - before.maximum(after)).maximum(before.minimum(after) - here).amax(0).topk(len(starts))
        return points[apart.indices[apart.values > _STANDS_OUT * usual]]

    def _measure(self, datum: Expr, candidates: list[Tensor], chain: Chain) -> bool:
        """Add the feature that a datum has at some of these points, and tell whether it has one."""
        if not (groups := [self._spread(points, self._axes_in(datum)) for points in candidates if len(points)]):
            return False
        time, ranges = self.problem.box.dimension, self.problem.ranges
        spans = [self._axes_in(level.formula) for level in chain] or [self._axes_in(datum)]
        travels = any(time in own and own[0] < self.problem.box.space_dimension for own in spans)
        ladders = self._ladders(datum, travels)
        tried, points = torch.cat([points[:_TRIED] for points in groups]), torch.cat(groups)
        if not len(ladders.bumps(tried, self._open_lengths(tried)).cores):
            return False
        cores, widths, heights = ladders.bumps(points, self._open_lengths(points))
        if not len(cores):
            return False
        kept = (heights >= _FAINT * heights.max()) & ~self.problem.box.removed(cores, slack=NARROW / 10)
        if travels:  # It has not passed by at the first and last times, and yet is there.
            widths[:, -1] = widths[:, -1].nan_to_num(posinf=widths[:, -1].median().item())
        if chain:  # The ladder of a point that is far from the bump may meet it by chance.
            kept &= (widths <= 16 * widths.nan_to_num(0).median(0).values).all(1)
        if not kept.any():
            return False
        levels = tuple(level.formula for level in chain if level.formula is not None)
        feature = Feature(self.term, self.problem.box, cores[kept], widths[kept], levels, travels)
        if chain and not ranges and any(len(own) == 1 and len(feature.along(own[0])[0]) > _MOST_BUMPS for own in spans):
            self._give_up(f"it repeats more than {_MOST_BUMPS} times")
        self.found.placed.append(feature)
        return True

    def _ladders(self, datum: Expr, travels: bool) -> Ladders:
        """A front that travels out of the domain at the first or the last time is no half of a pulse."""
        function, axes = Operator([datum], self._scope), self._axes_in(datum)
        values = function(self._starts).nan_to_num(0, 0, 0)
        typical = (values - values.median()).abs().median().maximum(1e-9 * values.abs().median()).item()
        mirrors = [axis for axis in axes if not (travels and axis == self.problem.box.dimension)]
        return Ladders(function, axes, self._ends, _FINEST * self._nudge, _FAINT * typical, mirrors)

    def _spread(self, points: Tensor, axes: list[int]) -> Tensor:
        """Keep the points that differ along these axes, repeat them if they are few, and nudge and shuffle them."""
        random, places = Random("nudges"), (points / (_FINEST * self._nudge))[:, axes].round()
        groups = places.unique(dim=0, return_inverse=True)[1]
        distinct = torch.zeros(int(groups.max()) + 1, dtype=torch.long).scatter_reduce(
            0, groups, torch.arange(len(points)), "amax"
        )
        points = points[distinct[random.permutation(max(len(distinct), _TRIED)) % len(distinct)]]
        nudges = self._nudge * (self._open_lengths(points) > 0) * random.normal(*points.shape).sign()
        return (points + nudges).clamp(*self._ends)


def passages_of(problem: Problem) -> Iterator[tuple[float, float, float]]:
    """Yield the start, the end and the half width of each stretch of time in which a feature changes the data fast."""
    return (passage for feature in features_of(problem).placed for passage in feature.passages)


def describe_feature(feature: Feature, problem: Problem) -> str:
    """Say where a feature lies, and how wide it is."""
    parts = []
    for axis, name in enumerate(problem.coordinates):
        places, widths = feature.along(axis)
        if len(places):
            sign = problem.forward.direction if name == "t" else 1
            first, last = sorted(sign * place + 0.0 for place in places[[0, -1]].tolist())
            width = widths.median().item()
            digits = max(3, math.ceil(math.log10(max(abs(first), abs(last), width) / width)) + 1)
            where = f"{first:.{digits}g}" if last - first <= 2 * width else f"{first:.{digits}g} to {last:.{digits}g}"
            parts.append(f"{name} = {where} ± {width:.0e}")
    return f"{feature.term.replace('_', ' ', 1)}, at {', '.join(parts)}"
