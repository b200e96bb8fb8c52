"""First guesses for what a problem leaves open, and the networks of its unknowns."""

from dataclasses import replace

import torch
from torch import Tensor

from lightning_pmsm.control.defaults import Defaults
from lightning_pmsm.networks import reshaping
from lightning_pmsm.networks.features import Features
from lightning_pmsm.networks.fitted import Constants, FittedNetwork
from lightning_pmsm.networks.mlp import SolutionNetwork
from lightning_pmsm.problem import algebra
from lightning_pmsm.problem.domain import Random
from lightning_pmsm.problem.operators import Operator
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.problem.unknowns import Unknown
from lightning_pmsm.sampling.region import data_term

FUNCTION_DEPTH = 2
"""The hidden layers of an unknown function's network. They are as wide as those of the fields."""
_POINTS = 1000
_TELLING_DATA = 3


def with_a_start(problem: Problem) -> Problem:
    """For the first guess: a field without initial data starts at the median of its measurements or its wall values."""
    if not (lacking := [f for f, field in enumerate(problem.fields) if (field, 0) not in problem.start]):
        return problem
    if not problem.at_once:  # such a field follows from the others
        return problem
    random = Random("levels")
    pool = problem.box.points(_POINTS, problem.time, random)
    on_walls = [_asked_for(wall.conditions, wall.placed(problem.box, pool, random)) for wall in problem.walls]
    start = dict(problem.start)
    for f in lacking:
        values = problem.data.get(problem.fields[f], pool[:0])[:, -1]
        if len(values) < _TELLING_DATA:
            values = torch.cat([values, *(asked[:, f] for asked in on_walls)])
        start[problem.fields[f], 0] = algebra.number(
            values.nanmedian().nan_to_num(0, 0, 0).item() if len(values) else 0
        )
    return problem.changed(start=start)


def _asked_for(conditions: Operator, points: Tensor) -> Tensor:
    """The constant fields (n, F) that meet linear conditions; NaN for one on whose value they do not depend."""
    jets = points.new_zeros(len(conditions.basis), len(points), len(conditions.scope.fields))
    residuals, slopes = (part.nan_to_num(0, 0, 0) for part in conditions.at(points).linearised(jets))
    slopes = slopes[:, 0].transpose(0, 1)
    return torch.where(slopes.any(1), -(torch.linalg.pinv(slopes) @ residuals[:, :, None])[:, :, 0], torch.nan)


def measured_departures(problem: Problem, offset: tuple[float, ...]) -> Tensor:
    """How far (F,) the measurements lie from each field's offset."""
    pairs = zip(problem.fields, offset, strict=True)
    sizes = [(problem.data[f][:, -1] - level).abs().max().item() if f in problem.data else 0.0 for f, level in pairs]
    return torch.tensor(sizes, dtype=torch.float64)


def _guess_at(problem: Problem, unknown: Unknown, points: Tensor) -> Tensor:
    return Operator([unknown.guess], problem.scope)(points)[:, 0]


def with_unknowns(defaults: Defaults, problem: Problem) -> Defaults:
    """Each gets its first guess as its offset, and the size of that, or else one, as its scale."""
    points = problem.box.points(_POINTS, problem.time, Random("unknowns"))
    guesses = [_guess_at(problem, unknown, points) for unknown in problem.unknowns]
    offset = (*defaults.offset, *(guess.median().item() for guess in guesses))
    scale = (*defaults.scale, *(guess.abs().max().item() or 1.0 for guess in guesses))
    sizes: dict[str, tuple[float, ...]] = {
        data_term(name): (scale[problem.scope.fields.index(name)],) for name in problem.data
    }
    for wall in problem.walls:
        own = [algebra.jets_in([e], problem.scope.fields) for e in wall.conditions.expressions]
        sizes[wall.name] = tuple(
            size if any(name in problem.fields for name, _ in jets) else scale[problem.scope.fields.index(jets[0][0])]
            for size, jets in zip(defaults.residual_scales[wall.name], own, strict=True)
        )
    return replace(defaults, offset=offset, scale=scale, residual_scales=defaults.residual_scales | sizes)


def fitted_network(problem: Problem, fields: SolutionNetwork, defaults: Defaults, random: Random) -> FittedNetwork:
    """The fields' network with new ones for the unknowns, which start at their guesses."""
    networks, known = [fields], len(problem.outputs)
    for k, unknown in enumerate(problem.unknowns[: known - len(problem.fields)], len(problem.fields)):
        features = Features(problem.box, problem.time, fields.features.quadratic, along=unknown.axes)
        hidden = [fields.hidden[0]] * FUNCTION_DEPTH
        networks.append(
            SolutionNetwork(features, hidden, defaults.offset[k : k + 1], defaults.scale[k : k + 1], random)
        )
        points = problem.box.points(_POINTS, problem.time, random)
        reshaping.fit_last_layer(networks[-1], points, _guess_at(problem, unknown, points)[:, None])
    offset, scale = (fields.scale.new_tensor(values[known:]) for values in (defaults.offset, defaults.scale))
    return FittedNetwork(networks, Constants(offset, scale) if len(offset) else None)


def refitted(earlier: FittedNetwork, fields: SolutionNetwork, random: Random) -> FittedNetwork:
    """A larger network of the fields, with the same unknowns on networks as wide."""
    width, constants = fields.hidden[0], earlier.constants
    functions = [reshaping.enlarged(part, part.features.span, width, (), random) for part in earlier.networks[1:]]
    return FittedNetwork([fields, *functions], constants and Constants(constants.values.detach(), constants.scale))
