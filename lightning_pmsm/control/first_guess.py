"""What is chosen from a problem's formulas before anything is solved, one rule a function. `exact` is never read."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import sympy
import torch
from torch import Tensor

from lightning_pmsm.control import amplitudes
from lightning_pmsm.control.amplitudes import Shape, Start
from lightning_pmsm.control.cut_inputs import corner_inputs, hole_inputs
from lightning_pmsm.control.defaults import Defaults
from lightning_pmsm.control.directions import active_directions
from lightning_pmsm.control.scales import lesser_side, positive, raised, smoothest_jets
from lightning_pmsm.control.singularities import Search
from lightning_pmsm.control.treatment import treat_jumps, wave_pull
from lightning_pmsm.control.unknowns import measured_departures, with_a_start, with_unknowns
from lightning_pmsm.control.wall_layers import layer_inputs
from lightning_pmsm.errors import InputError
from lightning_pmsm.networks.features import Wave
from lightning_pmsm.problem import algebra
from lightning_pmsm.problem.caching import cached_on_problem
from lightning_pmsm.problem.domain import Random, at_time
from lightning_pmsm.problem.operators import Operator
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.monitor import Monitor, effective_size
from lightning_pmsm.sampling.region import INITIAL, INTERIOR
from lightning_pmsm.sampling.seeds import first_shape, initial_seeds, start_values

_POOL, _SEEDS = 20_000, 400
_FEWEST_SLICES, _MOST_SLICES = 20, 400
_TRAVEL_PER_STEP = 0.1
_TRAVEL_PER_NETWORK = {False: 2.5, True: 1.05}
"""In lengths of the box, by whether the axis is periodic: winding around is harder to learn than reflecting."""
_TYPICAL = 0.65
"""The quantile that stands for a coefficient. A mean would follow a pole, such as 1/r on an axis."""
_CONFINED = 0.3
_FLAT = 0.1
_MOST_WAVES = 8


class Travel(NamedTuple):
    """How often a term of transport or waves crosses the box in the whole time, and whether on a periodic axis."""

    crossings: float
    periodic: bool


@cached_on_problem
def choose_defaults(problem: Problem) -> Defaults:
    """The first guess for a problem; it does not depend on a run's seed."""
    with torch.device("cpu"):
        return with_unknowns(_first_guess(with_a_start(problem.forward.guessed)), problem.forward)


def _first_guess(problem: Problem) -> Defaults:
    random = Random("survey")
    pool = problem.box.points(_POOL, problem.time, random)
    offset = background(problem, pool)
    kind = problem.monitor or monitor_kind(problem, offset, pool)
    monitor = Monitor(kind, problem.box, offset, (1.0,) * len(offset))
    seeds = at_time(initial_seeds(problem, monitor, _SEEDS, random, burn_in=6), problem.time[0])
    start = Start(problem, offset, torch.cat([pool, seeds]), seeds, random)
    shapes = [amplitudes.typical_shape(start, f) for f in range(len(problem.fields))]
    measured = measured_departures(problem, offset)
    scale = amplitudes.field_scales(start, shapes, measured)
    sizes = term_sizes(start, shapes, scale)
    if (pull := wave_pull(Search(start, scale, sizes))).any():
        scale = amplitudes.field_scales(start, shapes, pull.maximum(measured))
        sizes = term_sizes(start, shapes, scale)
    travels = travel(start, scale)
    steps = math.ceil(max((t.crossings for t in travels), default=0) / _TRAVEL_PER_STEP - 1e-6)
    networks = max((t.crossings / _TRAVEL_PER_NETWORK[t.periodic] for t in travels), default=0)
    slices = 1 if problem.steady else min(max(steps, _FEWEST_SLICES), _MOST_SLICES)
    time_step = problem.time_step or start.duration / slices
    network_span = start.duration / networks if networks > 0 else None
    jumps = treat_jumps(Search(start, scale, sizes))
    jumps = replace(
        jumps, kinks=(*jumps.kinks, *hole_inputs(start), *corner_inputs(problem), *layer_inputs(start, scale))
    )
    kind = problem.monitor or ("gradient" if jumps.sharp else kind)
    directions = active_directions(start, scale)
    waves, scales = () if directions else data_waves(problem), tuple(scale.tolist())
    defaults = Defaults(offset, scales, sizes, kind, time_step, network_span, waves, jumps, directions=directions)
    return replace(defaults, at_once=problem.at_once, lumped=problem.box.lumped)


def background(problem: Problem, pool: Tensor) -> tuple[float, ...]:
    """The median of each initial field, or zero if that is next to nothing."""
    values = start_values(problem, 0)(pool)
    median, extent = values.median(0).values, values.amax(0) - values.amin(0)
    return tuple(torch.where(median.abs() > 1e-3 * extent, median, 0.0).tolist())


def monitor_kind(problem: Problem, offset: tuple[float, ...], pool: Tensor) -> str:
    """`value` for a first shape that is confined to a small part of the box and no sharper at its edge than within."""
    if (shape := first_shape(problem, offset)) is None:
        return "gradient"
    spread = {}
    for kind in ("value", "gradient"):
        monitor = Monitor(kind, problem.box, (0.0,), (1.0,))
        logs = monitor.log(shape, pool).nan_to_num(-1e4, -1e4, -1e4) / monitor.power
        spread[kind] = effective_size((logs - logs.max()).exp())
    is_peak = spread["value"] < _CONFINED * len(pool) and spread["gradient"] > _CONFINED * spread["value"]
    return "value" if is_peak else "gradient"


def _smooth_terms(start: Start, operator: Operator, points: Tensor, scale: Tensor) -> Tensor:
    return start.response(operator, points, start.state(operator, points)) * scale


def term_sizes(start: Start, shapes: Sequence[Shape], scale: Tensor) -> dict[str, tuple[float, ...]]:
    """The largest term of each equation on the fields' typical shapes, and of each condition on smooth fields."""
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
            sizes[wall.name] = raised(wall, sizes[wall.name], wall.placed(problem.box, start.seeds), jets)
    for interface in problem.interfaces:
        sides = interface.surface.sides(interface.surface.sample(problem.time))
        above, below = (_smooth_terms(start, interface.conditions, side, scale).amax((1, 2)) for side in sides)
        sizes[interface.name] = lesser_side(above, below)
    if not all(values.isfinite().all() for values in sizes.values()):
        raise InputError("equations: their terms overflow on the initial condition; rescale the problem")
    return {name: positive(values) for name, values in sizes.items()}


def travel(start: Start, scale: Tensor) -> list[Travel]:
    """From each term whose order in space is that of its field in time, at its typical size on the first shape."""
    problem, found, time = start.problem, [], start.problem.box.dimension
    equations = problem.equations
    slopes = equations.at(start.seeds).linearised(start.state(equations, start.seeds))[1].nan_to_num(0, 0, 0).abs()
    smoothest = scale.new_tensor(smoothest_jets(equations.basis, problem.box, start.duration))
    terms = slopes.quantile(_TYPICAL, dim=2) * smoothest[:, None] * scale
    for f, k in enumerate(amplitudes.governing_equations(problem)):
        order = problem.time_orders[f]
        if order and (rate := terms[k, amplitudes.time_channels(problem), f].max()) > 0:
            for c, channel in enumerate(problem.equations.basis.channels):
                axes = [axis for _, index in channel for axis in index]
                if len(channel[0][1]) == order and time not in axes:
                    crossings = (terms[k, c].max() / rate).item() ** (1 / order) / 2
                    found.append(Travel(crossings, any(problem.box.periodic[axis] for axis in axes)))
    return found


def data_waves(problem: Problem) -> tuple[Wave, ...]:
    """The sines and cosines in the data, sources and coefficients that go through more than one cycle in the box."""
    functions = {f for e in problem.expressions for f in e.atoms(sympy.Function)}
    box, waves = problem.box, set()
    for argument in (f.args[0] for f in functions if algebra.function_name(f) in ("sin", "cos")):
        for axis, name in enumerate(box.names):
            if (wavenumber := algebra.partial(argument, sympy.Symbol(name))).is_Number:
                cycles = round(abs(float(wavenumber)) * box.lengths[axis] / (2 * math.pi), 12)
                if cycles > 1 and (cycles.is_integer() or not box.periodic[axis]):
                    waves.add(Wave(axis, cycles))
    return tuple(sorted(waves, key=lambda wave: (-wave.cycles, wave.axis))[:_MOST_WAVES])
