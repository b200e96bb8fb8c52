"""How far each field will move, guessed from what drives it: its start, a source, another field, a rate or a wall."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_pmsm.analysis.features import features_of
from lightning_pmsm.analysis.scales import rms, smoothest_jets
from lightning_pmsm.geometry.axes import duration_of
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.features import Feature
from lightning_pmsm.sampling.monitor import SEEN_BY_UNIFORM
from lightning_pmsm.sampling.region import INITIAL, INTERIOR
from lightning_pmsm.sampling.seeds import constant_jets, start_values
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.basis import FieldFunction, autograd_jets

_OWN_SHAPE_FROM = 0.1
"""A field keeps its initial shape as its typical one, unless a drive makes it ten times as large."""
_NEXT_TO_NOTHING = 1e-3
"""A field takes its scale from the others if its own drives give it less than this share of that."""
_PROBE_POINTS = 400
_WALL_POINTS = 2000
_MOST_HALVINGS = 60


class FieldShape(NamedTuple):
    """A field's amplitude, points on its structure, and its jets (C, n, 1) there up to a factor."""

    amplitude: float
    points: Tensor
    jets: Tensor


@dataclass(frozen=True)
class InitialState:
    """A problem with its initial fields held still, seen on a `pool` of points, of which `seeds` lie on them."""

    problem: Problem
    offset: tuple[float, ...]
    pool: Tensor
    seeds: Tensor
    random: Random

    @property
    def duration(self) -> float:
        """The length of the whole time."""
        return duration_of(self.problem.span)

    @property
    def missed(self) -> list[Feature]:
        """The narrow features on which too few points of the pool lie."""
        features = features_of(self.problem).placed
        return [feature for feature in features if feature.volume * len(self.pool) < SEEN_BY_UNIFORM]

    def departure(self, operator: Operator, points: Tensor) -> Tensor:
        """Return the jets of the initial fields less their offsets."""
        return autograd_jets(start_values(self.problem, 0, self.offset), points, operator.basis)

    def state(self, operator: Operator, points: Tensor) -> Tensor:
        """Return the jets of the initial fields."""
        return self.departure(operator, points) + constant_jets(operator, points, self.offset)

    def response(self, operator: Operator, points: Tensor, state: Tensor, shape: Tensor | None = None) -> Tensor:
        """Tell how much (E, C, F) each channel of each field adds to each residual, per unit of that field.

        The fields have the jets `shape`, if given, but are never smoother than `smoothest_jets`.
        """
        slopes = operator.at(points).linearised(state)[1].transpose(2, 3)
        smoothest = points.new_tensor(smoothest_jets(operator.basis, self.problem.box, self.problem.span))
        response = rms(slopes) * smoothest[:, None]
        if shape is None:
            return response
        shape = shape.transpose(1, 2)
        return torch.maximum(response, rms(slopes * shape / rms(shape[0]).clamp_min(1e-300)[:, None]))

    def on_walls(self) -> list[Tensor]:
        """Return points on each wall."""
        return [wall.placed(self.problem.box, self.pool[:_WALL_POINTS], self.random) for wall in self.problem.walls]


def governing_equations(problem: Problem) -> list[int]:
    """Find for each field the first equation not yet taken that has its highest time derivative."""
    time, expressions = problem.box.dimension, problem.equations.expressions
    taken: dict[int, int] = {}
    for f in sorted(range(len(problem.real_fields)), key=lambda f: -problem.time_orders[f]):
        jets = [algebra.jets_in([expression], problem.real_fields[f : f + 1]) for expression in expressions]
        orders = [max((index.count(time) for _, index in found), default=-1) for found in jets]
        own = next(part.equations for part in problem.subsystems if f in part.fields)
        taken[f] = max((k for k in own if k not in taken.values()), key=orders.__getitem__)
    return [taken[f] for f in range(len(problem.real_fields))]


def time_channels(problem: Problem) -> list[int]:
    """List the channels of the equations' basis that hold a time derivative."""
    return [c for c, index in enumerate(problem.equations.basis.indices) if problem.box.dimension in index]


def typical_shape(start: InitialState, f: int) -> FieldShape:
    """Return the largest of field f's initial variation and its responses to its source and to its initial rate."""
    problem, equations = start.problem, start.problem.equations
    k = governing_equations(problem)[f]
    others = start.pool.new_tensor([g != f for g in range(len(problem.real_fields))])

    def source(points: Tensor) -> Tensor:
        jets = constant_jets(equations, points, start.offset)
        if len(problem.real_fields) > 1:
            jets = jets + others * start.departure(equations, points)
        return equations(points, jets)[:, k : k + 1]

    variation = start_values(problem, 0, start.offset)(start.pool)[:, f].nan_to_num(0, 0, 0).abs().max().item()
    own = FieldShape(variation, start.seeds, start.departure(equations, start.seeds)[:, :, f : f + 1])
    shapes = [own, _driven_shape(start, f, source, is_rate=False)]
    if problem.time_orders[f] == 2:
        rates = start_values(problem, 1)
        shapes.append(_driven_shape(start, f, lambda points: rates(points)[:, f : f + 1], is_rate=True))
    largest = max(shapes, key=lambda shape: shape.amplitude)
    return own._replace(amplitude=largest.amplitude) if variation >= _OWN_SHAPE_FROM * largest.amplitude else largest


def _driven_shape(start: InitialState, f: int, drive: FieldFunction, is_rate: bool) -> FieldShape:
    """Divide a source (n, 1) by the equation's resistance to its shape, or an initial rate by the frequency of that.

    A resistance that grows with the field, as that of a fast reaction does, stops it sooner.
    """
    sizes = torch.cat([drive(part) for part in start.pool.split(5000)]).nan_to_num(0, 0, 0).abs()[:, 0]
    points = start.pool[start.random.weighted(sizes, _PROBE_POINTS)]
    if sizes.max() == 0:
        return FieldShape(0.0, points, points)
    equations = start.problem.equations
    jets, state = autograd_jets(drive, points, equations.basis), start.state(equations, points)

    def amplitude_from(departure: float) -> float:
        moved = state.clone()
        moved[0, :, f] += departure
        resistance = _resistance(start, f, start.response(equations, points, moved, jets), is_rate)
        return (sizes.max() / resistance).nan_to_num(0, 0, 0).item()

    amplitude = amplitude_from(0.0)
    for _ in range(_MOST_HALVINGS):
        if not 0 < amplitude_from(amplitude) < amplitude / 4:
            break
        amplitude /= 2
    return FieldShape(amplitude, points, jets)


def _resistance(start: InitialState, f: int, response: Tensor, is_rate: bool) -> Tensor:
    governing = governing_equations(start.problem)
    largest, k = response.amax(1), governing[f]
    resistance = largest[k, f]
    for g, j in enumerate(governing):  # another field that pushes back makes an oscillator, as in Schrödinger's
        resistance = torch.fmax(resistance, (largest[k, f] * largest[k, g] * largest[j, f] / largest[j, g]).sqrt())
    if is_rate:
        return (resistance / response[k, time_channels(start.problem), f].max()).sqrt() / start.duration
    return resistance


def wall_pull(start: InitialState) -> Tensor:
    """Tell how far (F,) the boundary data pull each field from its offset.

    A flux goes on filling a field that no wall holds, for as many of its times of diffusion as the whole time has. A
    narrow one spreads sideways, and so pulls only over its own width.
    """
    responses, pulls = [], []
    for wall, points in zip(start.problem.walls, start.on_walls(), strict=True):
        still = constant_jets(wall.conditions, points, start.offset)
        by_channel, data = start.response(wall.conditions, points, still), wall.conditions(points, still)
        features = [feature for feature in features_of(start.problem).placed if feature.term == wall.name]
        spreads = (by_channel[:, 1:].sum((1, 2)) > by_channel[:, 0].sum(1)) & bool(features)
        pull = torch.where(spreads, (data := data.nan_to_num(0, 0, 0).abs()).mean(0), data.amax(0))
        for feature in features:
            heights = wall.conditions(feature.cores, constant_jets(wall.conditions, feature.cores, start.offset))
            shares = feature.shares.median(0).values[: start.problem.box.space_dimension]
            width = min([2 * share for share in shares.tolist() if 0 < share < 0.5], default=0.0)
            reach = torch.where(spreads, max(width, feature.volume), feature.volume)
            pull = pull.maximum(heights.nan_to_num(0, 0, 0).abs().amax(0) * reach)
        pulls.append(pull)
        responses.append(torch.stack([by_channel[:, 0], by_channel.amax(1)]))
    if not pulls:
        return start.pool.new_zeros(len(start.offset))
    by_value, by_any = torch.cat(responses, 1)
    held = ((by_value > 0) & (by_value == by_any)).any(0)
    response = torch.maximum(by_value, by_any / torch.where(held, 1.0, _fillings(start)))
    alone = (response > 0) & (((response > 0).sum(1, keepdim=True) == 1) | (len(start.problem.subsystems) > 1))
    return torch.where(alone, torch.cat(pulls)[:, None] / response, 0.0).amax(0)


def _feature_pull(start: InitialState) -> Tensor:
    """Tell how far (F,) the features in the start and the sources that the pool misses move each field.

    A source counts by its mean over space and time, which is its height times the share that it fills.
    """
    problem, equations, pull = start.problem, start.problem.equations, start.pool.new_zeros(len(start.offset))
    governing = governing_equations(problem)
    for feature in start.missed:
        if feature.term == INITIAL:
            pull = pull.maximum(start_values(problem, 0, start.offset)(feature.cores).abs().amax(0))
        elif feature.term == INTERIOR:
            still = constant_jets(equations, feature.cores, start.offset)
            means = equations(feature.cores, still).abs().amax(0) * feature.volume
            resistances = start.response(equations, feature.cores, still).amax(1)
            pull = pull.maximum(
                torch.stack([means[k] / resistances[k, f] for f, k in enumerate(governing)]).nan_to_num(0, 0)
            )
    return pull.nan_to_num(0, 0)


def _fillings(start: InitialState) -> Tensor:
    """Return for each field how many times its diffusion exceeds its terms in time and its reactions, or else one."""
    problem, points = start.problem, start.pool[:_PROBE_POINTS]
    response = start.response(problem.equations, points, start.state(problem.equations, points))
    own = torch.stack([response[k, :, f] for f, k in enumerate(governing_equations(problem))])
    in_time = own[:, time_channels(problem)].sum(1)
    diffusion = own[:, [len(channel[0][1]) > 1 for channel in problem.equations.basis.channels]].sum(1)
    return torch.where(in_time > 0, diffusion / torch.maximum(in_time, own[:, 0]), 1.0).clamp_min(1)


def field_scales(start: InitialState, shapes: Sequence[FieldShape], least: Tensor) -> Tensor:
    """Take the larger of amplitude and pull, and pass that on through the fields that are coupled.

    A field that nothing drives gets its value, another's scale, or one.
    """
    scale = start.pool.new_tensor([shape.amplitude for shape in shapes]).maximum(wall_pull(start)).maximum(least)
    scale = scale.maximum(_feature_pull(start))
    driven_alone = scale
    for _ in range(len(scale) - 1):
        passed = _passed_on(start, scale)
        scale = torch.where((driven_alone < _NEXT_TO_NOTHING * passed) & (scale == driven_alone), passed, scale)
    level = start.pool.new_tensor(start.offset).abs()
    fallback = torch.where(level > 0, level, scale.max() if scale.max() > 0 else 1.0)
    return torch.where(scale > 1e-12 * level, scale, fallback)


def completed_scales(start: InitialState, known: Tensor) -> Tensor:
    """Give each flat field, whose known scale is zero, the largest at which it outweighs the others in no equation."""
    equations, points = start.problem.equations, start.pool[:_PROBE_POINTS]
    response = start.response(equations, points, start.state(equations, points)).amax(1)
    others = (response * known).amax(1, keepdim=True)
    balanced = torch.where(others > 0, others / response, torch.inf).amin(0).nan_to_num(posinf=known.max().item())
    return torch.where(known > 0, known, balanced)


def _passed_on(start: InitialState, scale: Tensor) -> Tensor:
    """Tell how far (F,) each field moves if the others in its equation move by their scales."""
    problem, points = start.problem, start.pool[:_PROBE_POINTS]
    state = start.state(problem.equations, points)
    state[0] += scale / 2  # or a coupling such as u*v would be overlooked
    response, passed = start.response(problem.equations, points, state), []
    own = torch.stack([response[k, :, f] for f, k in enumerate(governing_equations(problem))])
    # A field that a fast reaction uses up can give only what its other terms bring.
    lasting = torch.where(own[:, 1:].sum(1) > 0, own[:, 1:].sum(1) / own[:, 0], 1.0).clamp_max(1)
    for f, k in enumerate(governing_equations(problem)):
        drives = (response[k].amax(0) * scale * lasting).index_fill(0, torch.tensor(f), 0)
        passed.append(drives.max() / _resistance(start, f, response, is_rate=False))
    return torch.stack(passed).nan_to_num(0, 0, 0)
