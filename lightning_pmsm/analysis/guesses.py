"""The scales and the time step that a problem's formulas suggest. `exact` is never read."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_pmsm.analysis.amplitudes import (
    FieldShape,
    InitialState,
    completed_scales,
    field_scales,
    governing_equations,
    time_channels,
    typical_shape,
)
from lightning_pmsm.analysis.scales import lesser_side, positive, smoothest_jets, with_high_orders
from lightning_pmsm.analysis.singularities import Survey
from lightning_pmsm.analysis.unknowns import measured_departures
from lightning_pmsm.errors import InputError
from lightning_pmsm.geometry.axes import at_time
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.hmc import SHORT_BURN_IN
from lightning_pmsm.sampling.monitor import Monitor, effective_size
from lightning_pmsm.sampling.region import INITIAL, INTERIOR
from lightning_pmsm.sampling.seeds import first_shape, initial_seeds, start_values
from lightning_pmsm.symbolic.algebra import number

_POOL, _SEEDS = 20_000, 400
_FEWEST_SLICES, _MOST_SLICES = 20, 400
_TRAVEL_PER_STEP = 0.1
_TRAVEL_PER_NETWORK, _PERIODIC_TRAVEL_PER_NETWORK = 2.5, 1.05
"""These are in lengths of the box. Winding around a periodic axis is harder to learn than reflecting."""
_TYPICAL = 0.65
"""This quantile stands for a coefficient. A mean would follow a pole, such as 1/r on an axis."""
_CONFINED = 0.3
_FLAT = 0.1

Extents = tuple[tuple[float, ...], tuple[float, ...]]
"""The offsets and the scales of the fields. That of a flat field is zero."""


class Travel(NamedTuple):
    """How often a term of transport or waves crosses the box in the whole time, and how often one network may."""

    crossings: float
    per_network: float


def survey_of(problem: Problem, known: Extents | None = None) -> tuple[Survey, str]:
    """Guess the scales of a problem without unknowns, and the kind of monitor that suits its first shape."""
    random = Random("survey")
    pool = problem.box.points(_POOL, problem.span, random)
    if known:
        levels = {(field, 0): number(level) for field, level in zip(problem.real_fields, known[0], strict=True)}
        problem = problem.changed(start=levels)
    offset = known[0] if known else background(problem, pool)
    kind = problem.monitor or monitor_kind(problem, offset, pool)
    monitor = Monitor(kind, problem.box, offset, (1.0,) * len(offset))
    seeds = at_time(initial_seeds(problem, monitor, _SEEDS, random, SHORT_BURN_IN), problem.start_time)
    start = InitialState(problem, offset, torch.cat([pool, seeds]), seeds, random)
    local = replace(start, problem=problem.localised)
    shapes = [typical_shape(local, f) for f in range(len(problem.real_fields))]

    if known:
        scale = completed_scales(local, pool.new_tensor(known[1]))
    else:
        scale = field_scales(local, shapes, measured_departures(problem, offset))
    return Survey(start, scale, term_sizes(local, shapes, scale)), kind


def time_scales(survey: Survey) -> tuple[float | None, float | None]:
    """Return the time step, and the longest time that transport or waves allow one small network."""
    if survey.problem.span is None:
        return None, None
    travels, duration = travel(survey.start, survey.scale), survey.start.duration
    steps = math.ceil(max((t.crossings for t in travels), default=0) / _TRAVEL_PER_STEP - 1e-6)
    networks = max((t.crossings / t.per_network for t in travels), default=0)
    time_step = survey.problem.time_step or duration / min(max(steps, _FEWEST_SLICES), _MOST_SLICES)
    return time_step, duration / networks if networks > 0 else None


def background(problem: Problem, pool: Tensor) -> tuple[float, ...]:
    """Return the median of each initial field, or zero if that is next to nothing."""
    values = start_values(problem, 0)(pool)
    median, extent = values.median(0).values, values.amax(0) - values.amin(0)
    return tuple(torch.where(median.abs() > 1e-3 * extent, median, 0.0).tolist())


def monitor_kind(problem: Problem, offset: tuple[float, ...], pool: Tensor) -> str:
    """Choose `value` for a first shape that fills a small part of the box and is no sharper at its edge than within."""
    if (shape := first_shape(problem, offset)) is None:
        return "gradient"
    spread = {}
    for kind in ("value", "gradient"):
        monitor = Monitor(kind, problem.box, (0.0,), (1.0,))
        logs = monitor.log(shape, pool).nan_to_num(-1e4, -1e4, -1e4) / monitor.power
        spread[kind] = effective_size((logs - logs.max()).exp())
    is_peak = spread["value"] < _CONFINED * len(pool) and spread["gradient"] > _CONFINED * spread["value"]
    return "value" if is_peak else "gradient"


def _smooth_terms(start: InitialState, operator: Operator, points: Tensor, scale: Tensor) -> Tensor:
    return start.response(operator, points, start.state(operator, points)) * scale


def term_sizes(start: InitialState, shapes: Sequence[FieldShape], scale: Tensor) -> dict[str, tuple[float, ...]]:
    """Find the largest term of each equation on the fields' typical shapes, and of each condition on smooth fields."""
    problem, responses = start.problem, []
    for f, shape in enumerate(shapes):
        state = start.state(problem.equations, shape.points)
        flat = state[0].amax(0) - state[0].amin(0) < _FLAT * scale
        state[0] += flat * scale / 2  # or a term such as u*u_x would be overlooked
        responses.append(start.response(problem.equations, shape.points, state, shape.jets)[:, :, f] * scale[f])
    sizes = {INTERIOR: torch.stack(responses).amax((0, 2))}
    if len(problem.initial):
        sizes[INITIAL] = _smooth_terms(start, problem.initial, start.seeds, scale).amax((1, 2))
    for wall, points in zip(problem.walls, start.on_walls(), strict=True):
        sizes[wall.name] = _smooth_terms(start, wall.conditions, points, scale).amax((1, 2))
        if any(wall.high_order):
            jets = start.state(wall.conditions, start.seeds)
            sizes[wall.name] = with_high_orders(wall, sizes[wall.name], wall.placed(problem.box, start.seeds), jets)
    for interface in problem.interfaces:
        sides = interface.surface.sides(interface.surface.sample(problem.span))
        above, below = (_smooth_terms(start, interface.conditions, side, scale).amax((1, 2)) for side in sides)
        sizes[interface.name] = lesser_side(above, below)
    if not all(values.isfinite().all() for values in sizes.values()):
        raise InputError("equations: their terms overflow on the initial condition; rescale the problem")
    return {name: positive(values) for name, values in sizes.items()}


def travel(start: InitialState, scale: Tensor) -> list[Travel]:
    """Find the travel of each term whose order in space is that of its field in time, on the first shape."""
    problem, found, time = start.problem, [], start.problem.box.dimension
    equations = problem.equations
    slopes = equations.at(start.seeds).linearised(start.state(equations, start.seeds))[1].nan_to_num(0, 0, 0).abs()
    smoothest = scale.new_tensor(smoothest_jets(equations.basis, problem.box, problem.span))
    terms = slopes.quantile(_TYPICAL, dim=2) * smoothest[:, None] * scale
    for f, k in enumerate(governing_equations(problem)):
        order = problem.time_orders[f]
        if order and (rate := terms[k, time_channels(problem), f].max()) > 0:
            for c, channel in enumerate(problem.equations.basis.channels):
                axes = [axis for _, index in channel for axis in index]
                if len(channel[0][1]) == order and time not in axes:
                    crossings = (terms[k, c].max() / rate).item() ** (1 / order) / 2
                    periodic = any(problem.box.periodic[axis] for axis in axes)
                    found.append(Travel(crossings, _PERIODIC_TRAVEL_PER_NETWORK if periodic else _TRAVEL_PER_NETWORK))
    return found
