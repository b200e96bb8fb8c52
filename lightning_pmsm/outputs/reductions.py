"""Integrals, extremes and first times of a formula, for many places at once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from sympy import Expr
from torch import Tensor

from lightning_pmsm.estimation.measurement import Firing
from lightning_pmsm.geometry.axes import Axis
from lightning_pmsm.geometry.box import Box, negligible
from lightning_pmsm.geometry.cuts import Cut
from lightning_pmsm.geometry.integration.rules import INTERVALS, adaptive, cached_sobol
from lightning_pmsm.geometry.integration.values import Fields
from lightning_pmsm.geometry.mixture import Mixture
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.geometry.roots import Along, in_order
from lightning_pmsm.geometry.surfaces import is_geometric
from lightning_pmsm.networks.piecewise import Piecewise
from lightning_pmsm.outputs.clues import Clues, levels_in
from lightning_pmsm.outputs.extent import Extent
from lightning_pmsm.outputs.landmarks import Landmarks, small_boxes, stratified
from lightning_pmsm.outputs.places import Cube, Places
from lightning_pmsm.problem.outputs.functionals import Extreme, FirstTime, Integral, WallIntegral
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.densities.importance import Importance
from lightning_pmsm.sampling.monitor import effective_size
from lightning_pmsm.symbolic import algebra, integrals

FINEST = {1: 128, 2: 16}
"""The most first panels along each axis, by the number of axes. More axes are sampled."""
_DRAWS, _SEEN = 2**14, 0.01
"""Uniform draws serve if the fields, in effect, lie on this share of them."""
_SEEDS, _SEEDS_PER_PANEL = 128, 4
"""Landmarks are looked for from so many starts: for draws, and for each first panel of an axis."""
POINTS_AT_ONCE = 2**18
_TIME_HALVINGS, _JUMP_HALVINGS, _WALL_HALVINGS = 26, 36, 48
"""A scan's interval is halved so often. A jump must be found to within a panel's inset, and a wall to rounding."""
_CLIMB_HALVINGS, _NARROW_HALVINGS = 12, 24
"""A climb's step is halved so often: on what the scan resolves, and beside a landmark, where it may not."""
_PAST_THE_WALL = 1.001
_SPARE_TURNS = 8
"""For each axis, a climb may take so many turns more than it has to halve its step."""
_TOUCHING = 16 * torch.finfo(torch.float64).eps
"""Walls that are closer than this share of the coordinates' size cannot be told apart."""
_BLEND = 6
"""With this power, a wall's share on lines that graze it vanishes like the distance to the power 5/2."""

Edges = tuple[Tensor, Tensor]
"""The numbers of places, and for each a share of the first axis at which a panel must end."""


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
    stop: Firing | None
    """The event that has ended the run, and so its whole time."""
    """A functional that needs the solution outside this is NaN."""
    variant: int = 0
    """Another variant has other nodes, and so shows their error."""
    panels: dict[str, int] = field(default_factory=dict)
    """The panels that have been found to suffice for each functional."""
    samplers: dict[tuple[object, ...], Importance | None] = field(default_factory=dict)
    clues: dict[Expr, Clues] = field(default_factory=dict)
    zeros: dict[object, tuple[Tensor, Tensor]] = field(default_factory=dict)
    evaluations: int = 0
    """At how many points the fields have been evaluated."""
    lacking: set[str] = field(default_factory=set)
    """Where the solution was needed but is not known, in words."""

    @property
    def bias(self) -> float:
        """A variant adds the quadrature's own estimate of its error to an integral, or takes it off."""
        return (-1.0) ** self.variant if self.variant else 0.0


@dataclass(frozen=True)
class Reductions:
    """It lets the variables of a `cube` run through it, and starts with so many `panels` on each axis."""

    problem: Problem
    nodes: Nodes
    formula: Callable[[Expr, Places], Tensor]
    clues: Clues
    """Those of the inner formula."""
    panels: int

    def _regions(self, cube: Cube) -> Sequence[Cut]:
        return self.problem.regions if set(cube.names) & set(self.problem.box.space_names) else ()

    def _inside(self, inner: Expr, regions: Sequence[Cut], outside: float, places: Places) -> Tensor:
        values = self.formula(inner, places)
        return values.masked_fill(_in_any(regions, places.points(self.problem.box)), outside) if regions else values

    def _landmarks(self, cube: Cube, of_solution: bool = True) -> Landmarks:
        """Return those of the walls and of the clues. A level that the cube's variables do not change has none."""

        def varies(level: Expr) -> bool:
            return not is_geometric(level) or any(s.name in cube.names for s in algebra.symbols_in(level))

        given = [*levels_in(region.condition for region in self._regions(cube)), *self.clues.given]
        clues = replace(self.clues, given=[*filter(varies, given)], solved=self.clues.solved if of_solution else [])
        return Landmarks(clues, self.formula, self.nodes.variant, self.nodes.zeros)

    # Integrals

    def integral(self, integral: Integral, cube: Cube) -> Tensor:
        """Integrate by panels that end at the landmarks, or over more than two axes by draws."""
        function = partial(self._inside, integral.inner, self._regions(cube), 0.0)
        landmarks = self._landmarks(cube)

        def on_lines(lines: Cube) -> Tensor:
            rows, shares = landmarks.on_lines(lines, INTERVALS * self.panels, _JUMP_HALVINGS)
            return self._along(lambda r, s: function(lines.at(r, s[:, None])), lines, (rows, shares.mean(1)))

        if len(cube.names) == 1:
            return on_lines(cube)
        if len(cube.names) == 2:
            return self._across(on_lines, cube, 0, landmarks.around(cube, _SEEDS_PER_PANEL * self.panels))
        unit, shares = self._draws(cube, [0.0] * len(self.nodes.background), landmarks)
        values = function(cube.at(torch.zeros(len(unit), dtype=torch.long), unit))
        return cube.volumes * self._summed(
            values, shares, jumps=bool(self._regions(cube) or levels_in([integral.inner]))
        )

    def _along(self, function: Along, lines: Cube, edges: Edges) -> Tensor:
        count, even = lines.places.count, torch.linspace(0, 1, self.panels + 1, dtype=torch.float64)
        rows = torch.cat([torch.arange(count).repeat_interleave(len(even)), edges[0]])
        shares, nodes = torch.cat([even.repeat(count), edges[1]]), self.nodes
        return lines.volumes * adaptive(function, rows, shares, count, nodes.tolerance, nodes.bias)

    def _across(self, on_lines: Callable[[Cube], Tensor], plane: Cube, axis: int, around: Sequence[Tensor]) -> Tensor:
        """Integrate along one axis of a plane what the lines along the other give."""
        shares = torch.cat([plane.lower[:, :0], *(points[:, ::2, axis] for points in around)], 1)
        rows, k = shares.isfinite().nonzero().T
        edges = rows, shares[rows, k]
        return self._along(lambda r, s: on_lines(plane.fixing([axis], r, s[:, None])), plane.only([axis]), edges)

    def _summed(self, values: Tensor, shares: Tensor, jumps: bool) -> Tensor:
        """Add up draws. Where the integrand jumps, all variants may agree by chance, but are one draw's term off."""
        terms = torch.where(shares > 0, values * shares, 0)
        return terms.sum() + self.nodes.bias * terms.abs().max() if jumps and self.nodes.bias else terms.sum()

    def _draws(self, one: Cube, about: Sequence[float], landmarks: Landmarks) -> tuple[Tensor, Tensor]:
        """Return Sobol's points in the unit cube with their shares of it. They crowd at a peak that they would miss."""
        nodes, box, even = self.nodes, self.problem.box, cached_sobol(_DRAWS, len(one.names), self.nodes.variant)
        ends = (tuple(end[0].tolist()) for end in (one.lower, one.upper))
        key = (one.names, *ends, tuple(about), *((name, value.item()) for name, value in one.places.values.items()))

        def departure(shares: Tensor) -> Tensor:
            points = one.at(torch.zeros(len(shares), dtype=torch.long), shares).points(box)
            fields = nodes.guide(points.to(nodes.guide.handovers)).double()
            nodes.evaluations += len(shares)
            sizes = (fields - fields.new_tensor(about[: fields.shape[1]])).square().sum(1).add(1e-300).sqrt()
            return sizes.masked_fill(box.removed(points), 1e-150)

        if key not in nodes.samplers:
            cube = Box(tuple(Axis(name, 0.0, 1.0) for name in one.names))
            peaked = effective_size(departure(even).detach()) < _SEEN * len(even)
            nodes.samplers[key] = Importance(departure, cube, self._peaks(one), Random()) if peaked else None
        unit, shares = even, torch.full_like(even[:, 0], 1 / len(even))
        if (sampler := nodes.samplers[key]) is not None:
            unit, shares = sampler.drawing_from(Random("outputs", nodes.variant)).nodes(len(even))
        return stratified(unit, shares, even, small_boxes([points[0] for points in landmarks.around(one, _SEEDS)]))

    def _peaks(self, one: Cube) -> Mixture | None:
        """Return the Gaussians that the network knows, in the unit cube of all space."""
        box = self.problem.box
        if len(one.names) < box.dimension or (box.span and "t" not in one.places.values):
            return None
        t = self.problem.forward.direction * one.places.values["t"].item() if box.span else None
        if (mixture := self.nodes.guide.at(t).gaussians_at(t)) is None:
            return None
        lower, lengths = one.lower[0], (one.upper - one.lower)[0]
        return Mixture(mixture.shares, (mixture.means - lower) / lengths, mixture.covariances / lengths.outer(lengths))

    def wall_integral(self, wall: WallIntegral, cube: Cube) -> Tensor:
        """Add up what the lines along each axis meet: ∫ f dS = Σ_a ∫ Σ f w_a / |n_a| dx', over the other axes x'.

        The weights w_a = m_a^6 / Σ m^6 add up to one. They are made of the normal m in the unit cube.
        """
        region = next(region for region in self.problem.regions if region.name == wall.region)
        axes, total = range(len(cube.names)), torch.zeros(cube.places.count, dtype=torch.float64)
        walls = Landmarks(Clues(levels_in([region.condition])), self.formula, self.nodes.variant, self.nodes.zeros)
        around = self._landmarks(cube, of_solution=False).around(
            cube, _SEEDS if len(axes) > 2 else _SEEDS_PER_PANEL * self.panels
        )
        for axis in axes:
            others, on_lines = [a for a in axes if a != axis], partial(self._on_wall, wall.inner, region, walls, axis)
            if len(others) < 2:
                total += self._across(on_lines, cube, others[0], around) if others else on_lines(cube)
                continue
            even = cached_sobol(_DRAWS, len(others), self.nodes.variant)
            boxes = small_boxes([p[0][:, others] for p in around])
            unit, shares = stratified(even, torch.full_like(even[:, 0], 1 / len(even)), even, boxes)
            parts = (cube.fixing(others, torch.zeros(len(u), dtype=torch.long), u) for u in unit.split(_DRAWS))
            total += cube.only(others).volumes * self._summed(torch.cat([*map(on_lines, parts)]), shares, jumps=True)
        return total

    def _on_wall(self, inner: Expr, region: Cut, walls: Landmarks, axis: int, lines: Cube) -> Tensor:
        """Sum f w_a / |n_a| over the points at which lines along the axis a meet the region's wall."""
        box, total = self.problem.box, torch.zeros(lines.places.count, dtype=torch.float64)
        intervals = INTERVALS * max(min(self.panels, FINEST[2]), 4)
        self.nodes.evaluations += lines.places.count * intervals // 2
        rows, shares = walls.on_lines(lines, intervals, _WALL_HALVINGS)
        if not len(rows):
            return total
        rows, shares = in_order(rows, shares.mean(1))
        distinct = torch.cat(
            [torch.ones(1, dtype=torch.bool), (rows.diff() > 0) | (shares.diff() > negligible(shares))]
        )
        rows, met = rows[distinct], lines.at(rows[distinct], shares[distinct, None])
        points = met.points(box)
        normals, inward = region.normals(points), region.depth(points).inward
        values = self.formula(inner, met.setting({algebra.normal(a).name: n for a, n in enumerate(normals.T)}))
        weights = inward[:, axis] ** _BLEND / (inward**_BLEND).sum(1) / normals[:, axis].abs()
        counted = self._borders(region, points, inward) & (weights > 0)
        return total.index_add_(0, rows[counted], (values * weights)[counted])

    def _borders(self, region: Cut, points: Tensor, inward: Tensor) -> Tensor:
        """Tell which points have the domain on one side and the region on the other, both within the box.

        Where a wall touches another, a stretch as long as the root of the distance between the two sides is lost. So
        they are tried as close as rounding allows too, and the variants, whose sides are further apart, show that loss.
        """
        box, found = self.problem.box, torch.zeros(len(points), dtype=torch.bool)
        reach = max(max(abs(a), abs(b)) / (b - a) for a, b in zip(box.lower, box.upper, strict=True))
        for distance in (negligible(points), _TOUCHING * reach * (9 if self.nodes.variant else 1)):
            before, behind = (region.moved(points, inward, d) for d in (-distance, distance))
            within = box.contains(box.space(before)) & box.contains(box.space(behind))
            found |= within & ~_in_any(self.problem.regions, before) & _in_any([region], behind)
        return found

    # Searches

    def extreme(self, extreme: Extreme, cube: Cube) -> Tensor:
        """Climb from the best of a scan and the landmarks."""
        count, axes, regions = cube.places.count, len(cube.names), self._regions(cube)
        landmarks = self._landmarks(cube, of_solution=False)

        def signed(rows: Tensor, unit: Tensor) -> Tensor:
            values = self._inside(extreme.inner, regions, torch.nan, cube.at(rows, unit))
            return (extreme.sign * values).nan_to_num(-torch.inf, torch.inf, -torch.inf)

        if axes in FINEST:
            intervals = INTERVALS * self.panels // axes
            marks = [torch.linspace(0, 1, intervals + 1, dtype=torch.float64)] * axes
            unit, step = torch.cartesian_prod(*marks).view(-1, axes), 0.5 / intervals
        else:
            unit, step = self._draws(cube, self.nodes.background, landmarks)[0], 0.1
        around = landmarks.around(cube, min(_SEEDS_PER_PANEL * self.panels, _SEEDS) if axes in FINEST else _SEEDS)
        unit = torch.cat([unit.expand(count, -1, -1), *(points.nan_to_num(0.5) for points in around)], 1)
        values = signed(torch.arange(count).repeat_interleave(unit.shape[1]), unit.flatten(0, 1))
        best, chosen = values.view(count, -1).max(1)
        halvings = _NARROW_HALVINGS if around else _CLIMB_HALVINGS
        best = _climbed(
            signed, partial(self._out_of_regions, cube), unit[torch.arange(count), chosen], best, step, halvings
        )
        return extreme.sign * best.masked_fill(best == -torch.inf, torch.nan)

    def _out_of_regions(self, cube: Cube, rows: Tensor, unit: Tensor) -> Tensor:
        """Move shares that lie in a region just past its wall, by two steps of Newton's method."""
        box, regions = self.problem.box, self._regions(cube)
        if not regions:
            return unit
        points = before = cube.at(rows, unit).points(box)
        for region in [*regions] * 2:
            distance, inward = region.depth(points)
            points = region.moved(points, inward, -_PAST_THE_WALL * distance.clamp_min(0))
        moves = dict(zip(box.coordinates, (points - before).T, strict=True))
        steps = torch.stack([moves.get(name, 0 * unit[:, 0]) for name in cube.names], 1)
        return (unit + (steps / (cube.upper - cube.lower)[rows]).nan_to_num(0, 0, 0)).clamp(0, 1)

    def first_time(self, event: FirstTime, times: Cube) -> Tensor:
        """A condition first holds at the start, or just after one of its comparisons has changed."""
        count, landmarks = times.places.count, self._landmarks(times)
        rows, shares = landmarks.on_lines(times, INTERVALS * self.panels, _TIME_HALVINGS)
        rows, shares = torch.cat([torch.arange(count), rows]), torch.cat([shares.new_zeros(count), shares[:, 1]])
        tried = times.at(rows, shares[:, None])
        held, first = self.formula(event.inner, tried) > 0, torch.full((count,), torch.nan, dtype=torch.float64)
        return first.scatter_reduce(0, rows[held], tried.values["t"][held], "amin", include_self=False)


def _in_any(regions: Sequence[Cut], points: Tensor) -> Tensor:
    return torch.stack([region.depth(points).distance > 0 for region in regions]).any(0)


def _climbed(function: Along, allowed: Along, x: Tensor, best: Tensor, step: float, halvings: int) -> Tensor:
    """Return the maxima (n,) near the places x (n, m) in the unit cube, which have the values `best`.

    This is a pattern search (Hooke and Jeeves, 1961), which needs no slopes. Random directions join those of the axes,
    and each trial moves to the nearest place that is `allowed`, so that the search follows a curved wall.
    """
    x, best, axes, random = x.clone(), best.clone(), x.shape[1], Random("search")
    steps = torch.full_like(best, step)
    for _ in range((halvings + _SPARE_TURNS) * axes):
        if not len(rows := (steps > step / 2**halvings).nonzero()[:, 0]):
            break
        directions = torch.cat([torch.eye(axes).to(x), random.normal(axes * (axes > 1), axes) / axes**0.5])
        trials = (x[rows, None] + steps[rows, None, None] * torch.cat([directions, -directions])).clamp(0, 1)
        owners = rows.repeat_interleave(trials.shape[1])
        trials = allowed(owners, trials.flatten(0, 1)).view(trials.shape)
        values = function(owners, trials.flatten(0, 1)).view(trials.shape[:2])
        highest, chosen = values.max(1)
        better, reached = highest > best[rows], trials[torch.arange(len(rows)), chosen]
        is_short = (reached - x[rows]).norm(dim=1) < steps[rows] / 8  # A wall has held it back.
        x[rows[better]], best[rows[better]] = reached[better], highest[better]
        steps[rows[~better | is_short | (axes == 1)]] /= 2
    return best
