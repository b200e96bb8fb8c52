"""From where a problem jumps to what is done about it: stops in time, inputs, weights and viscosity."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import sympy
import torch
from sympy import Expr, Symbol
from torch import Tensor

from lightning_pmsm.control import shocks
from lightning_pmsm.control.amplitudes import governing_equations
from lightning_pmsm.control.jumps import Edge, Jumps, Onset
from lightning_pmsm.control.modes import ripples, stirred
from lightning_pmsm.control.singularities import MOST_SWITCHES, Corner, Search, Singularity, switch_times
from lightning_pmsm.networks.features import Formula
from lightning_pmsm.problem import algebra
from lightning_pmsm.problem.algebra import call, number
from lightning_pmsm.problem.calculus import calls_in
from lightning_pmsm.problem.domain import at_time
from lightning_pmsm.problem.interfaces import MAX_INTERFACES, space_order, surfaces_of_jumps
from lightning_pmsm.problem.portable import to_text
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.problem.surfaces import Surface, face_level, is_geometric, opposite_points

_MOST_ONSETS, _MOST_EDGES = 24, 12
"""At one time. Each costs inputs, and past these numbers the network is left to find them by itself."""
_DISTINCT = 3.0
"""Widths that differ by less share their inputs."""
_WIDE, _NARROW = 0.9, 0.25
"""The quantiles of the rates that stand for a coefficient which depends on the field."""
_NEARLY_SHARP = 1e-14
"""An onset is taken to be so much of the whole time old at its start, so that its inputs are never 0/0."""
_CREEP = 2e-3
"""The share of the box over which a jump that does not move is taken to spread in the whole time."""
_SEAM_POWER = 4
"""A window vanishes to this order, so that all derivatives that an equation may hold are periodic."""


class _Periodic(NamedTuple):
    """See `Onset`."""

    level: Expr
    window: Expr
    distance: Expr


def treat_jumps(search: Search) -> Jumps:
    """Find the jumps, and choose what to do about each."""
    problem = search.problem
    times, stops = switch_times(problem), _stops(problem)
    singularities, corners = search.singularities(stops), search.corners()
    equations = problem.equations.expressions
    bent = {interface.surface.level: interface.surface for interface in problem.interfaces}
    layers = [s for s in surfaces_of_jumps(equations, problem.scope, problem.time) if s.level not in bent]
    smoothness = max(1, *(space_order(e, problem.scope) for e in equations))
    kinks = [formula for surface in bent.values() for formula in _kink_inputs(search, surface, 1)]
    if len(layers) <= MAX_INTERFACES:
        kinks += [formula for surface in layers for formula in _kink_inputs(search, surface, smoothness)]

    if problem.at_once and len(times) <= _MOST_EDGES:
        kinks += [Formula(f"max(t - {t!r}, 0)", 2 / (problem.time[1] - t)) for t in times]

    transport = shocks.transport(search)
    governing = governing_equations(problem)
    lasting = [s for s in singularities if s.order == 0 and any(governing[f] in transport.inviscid for f in s.fields)]
    onsets = [o for s in singularities for o in _onsets(search, s, any(s is other for other in lasting))]
    crowded = {o.time for o in onsets if sum(other.time == o.time for other in onsets) > _MOST_ONSETS}
    onsets = [o for o in dict.fromkeys(onsets) if o.time not in crowded]
    diffusive = len(transport.inviscid) < len(problem.fields)
    edges = [_edge(problem, corner) for corner in corners] if diffusive and len(corners) <= _MOST_EDGES else []

    found = [f"the equations jump at {problem.calculus.equality(surface.level)}" for surface in layers]
    found += [*_switching_words(problem, times), *dict.fromkeys(s.words for s in singularities)]
    found += [*(corner.words for corner in corners), *_field_switch_words(problem)]
    if transport.breaks:
        found.append("characteristics cross, so a shock forms")
    too_many = {
        f"over {MAX_INTERFACES} surfaces on which the equations jump": len(layers) > MAX_INTERFACES,
        f"over {_MOST_EDGES} switches in time": problem.at_once and len(times) > _MOST_EDGES,
        f"over {_MOST_ONSETS} jumps that start at once": bool(crowded),
        f"over {_MOST_EDGES} edges at which the data jump": diffusive and len(corners) > _MOST_EDGES,
    }
    found += [f"there are {what}, too many to get inputs of their own" for what, so in too_many.items() if so]
    return Jumps(
        duration=search.start.duration,
        stops=tuple(stops),
        kinks=tuple(kinks),
        onsets=tuple(onsets),
        edges=tuple(edges),
        inviscid=transport.inviscid,
        speed_spread=transport.speed_spread,
        sharp=bool(lasting) or transport.breaks,
        conservative=transport.conservative,
        found=tuple(found),
    )


def _stops(problem: Problem) -> list[float]:
    times = switch_times(problem)
    return times if len(times) <= MOST_SWITCHES and not problem.at_once else []


def wave_pull(search: Search) -> Tensor:
    """How far (F,) the waves from jumps in the data move each field. They show in no slope of the initial fields."""
    problem, pull = search.problem, torch.zeros_like(search.scale)
    for jump in search.singularities(_stops(problem)) if len(problem.fields) > 1 else ():
        if jump.order == 0:
            (first, second), across = jump.states, jump.surface.at(jump.points)[1]
            between = shocks.uniform_jets(problem, (first + second) / 2)
            heights = stirred(problem, jump.points, between, across, first - second)
            pull = pull.maximum(heights.amax(0) / 2)  # half goes each way
    return pull


def _switching_words(problem: Problem, times: list[float]) -> Iterator[str]:
    shown = ", ".join(f"{round(problem.direction * t, 9) + 0.0:g}" for t in times[:8]) + ", ..." * (len(times) > 8)
    if len(times) > MOST_SWITCHES:
        yield f"the data switch {len(times)} times, too often to end a piece of time at each"
    elif times:
        yield f"the data switch at t = {shown}" + "; a piece of time ends there" * (not problem.at_once)


def _field_switch_words(problem: Problem) -> list[str]:
    operators = (problem.equations, *(wall.conditions for wall in problem.walls))
    named = (algebra.STEP, algebra.POSITIVE)
    arguments = {switch.args[0] for o in operators for e in o.expressions for switch in calls_in(e, named)}
    places = sorted(problem.calculus.equality(argument) for argument in arguments if not is_geometric(argument))
    return [f"a formula switches where {place}, which is not known in advance" for place in places]


def _periodic(problem: Problem, surface: Surface, unit: float) -> _Periodic:
    """The level over `unit`, in a form that is smooth where a periodic axis closes."""
    box, level, window = problem.box, surface.level / unit, sympy.S.One
    axes = [axis for axis in range(box.dimension) if surface.gradient[axis] != 0]
    for axis in (axis for axis in axes if box.periodic[axis]):
        length = box.lengths[axis]
        if len(axes) == 1 and surface.gradient[axis].is_Number:
            angle = level * (math.pi / length)
            sine = call("sin", 2 * angle) * (length / (2 * math.pi))
            return _Periodic(sine, call("cos", angle) ** _SEAM_POWER, call("sin", angle) * (length / math.pi))
        lower, upper = (torch.column_stack(surface.at(z)) for z in opposite_points(box, axis, problem.time))
        if not torch.allclose(lower, upper, rtol=1e-9, atol=1e-9 * lower.abs().max().item()):
            window *= call("sin", (Symbol(box.names[axis]) - box.lower[axis]) * (math.pi / length)) ** _SEAM_POWER
    return _Periodic(level, window, level)


def _slope(surface: Surface, points: Tensor) -> float:
    return float(f"{surface.at(points)[1].norm(dim=1).median().item():.3g}")


def _kink_inputs(search: Search, surface: Surface, power: int) -> list[Formula]:
    """The level on each side and zero on the other, to a power: its lower derivatives are continuous."""
    problem = search.problem
    if not len(points := surface.sample(problem.time)):
        return []
    form = _periodic(problem, surface, _slope(surface, points))
    chords = (points + points.roll(1, 0)) / 2  # they lie within a small inclusion, which the pool may miss
    depths = Surface(form.level, problem.box).at(torch.cat([search.start.pool, chords]))[0].nan_to_num(0, 0, 0)
    found = []
    for side in (1, -1):
        if (depth := (side * depths).max().item()) > 0:
            formula = form.window * call("max", side * form.level, number(0)) ** power
            found.append(Formula(to_text(formula, problem.box), 2 / depth**power))
    return found


def _onsets(search: Search, singularity: Singularity, lasting: bool) -> Iterator[Onset]:
    """One for each distinct width to which the equations spread a singularity."""
    problem, surface, points = search.problem, singularity.surface, singularity.points[:200]
    first, second = (state[: len(points)] for state in singularity.states)
    mixed = torch.lerp(first, second, search.start.random.uniform(len(points), 1))
    above, below = surface.sides(points, 10)
    points = torch.cat([above, torch.where(problem.box.contains(below[:, :-1])[:, None], below, above)])
    modes = ripples(problem, points, shocks.uniform_jets(problem, mixed.repeat(2, 1)), surface.at(points)[1])
    orders, coefficients = modes.powers()
    creep = _CREEP * min(problem.box.lengths) / search.start.duration
    laws = [(1, max(modes.speeds().abs().max().item(), creep))] if lasting else []
    for order in (order for order in (2, 4) if order > singularity.order):
        spreading = (orders == order) & (-coefficients.real > coefficients.abs() / 2)
        for rates, chosen in zip(2**order * coefficients.abs().T, spreading.T, strict=True):
            for rate in rates[chosen].quantile(rates.new_tensor([_WIDE, _NARROW])).tolist() if chosen.any() else ():
                if singularity.order and rate * search.start.duration < (_CREEP * min(problem.box.lengths)) ** order:
                    continue  # a kink that stays one, as where a diffusion vanishes, must not be given a step
                if all(o != order or max(r / rate, rate / r) > _DISTINCT**order for o, r in laws):
                    laws.append((order, rate))
    form = _periodic(problem, surface, _slope(surface, points))
    level, window, distance = (to_text(part, problem.box) for part in form)
    bent = any(interface.surface.level == surface.level for interface in problem.interfaces)
    age = float(f"{_NEARLY_SHARP * (problem.time[1] - problem.time[0]):.0e}")
    reach = float(f"{Surface(form.distance, problem.box).at(search.start.pool)[0].nan_to_num(0, 0, 0).abs().max():.2g}")
    for order, rate in laws:
        strength = 1 - singularity.order / order
        yield Onset(level, window, distance, singularity.time, age, order, float(f"{rate:.2g}"), strength, bent, reach)


def _edge(problem: Problem, corner: Corner) -> Edge:
    box, size = problem.box, min(problem.box.lengths)
    points = corner.surface.projected(
        at_time(box.from_unit(torch.full((1, box.dimension), 0.37).double()), problem.time[0])
    )
    along = _periodic(problem, corner.surface, _slope(corner.surface, points))
    parts = (along.distance / size, face_level(box, corner.face) / size, along.level / size, along.window)
    return Edge(*(to_text(part, box) for part in parts))
