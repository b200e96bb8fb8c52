"""First guesses for what a problem leaves open: fields without initial data, and unknowns."""

from dataclasses import replace

import torch
from torch import Tensor

from lightning_pmsm.analysis.scales import Scales, sensor_sizes
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.problem.variables import Variable
from lightning_pmsm.symbolic import algebra

_POINTS = 1000
_ENOUGH_DATA = 3


def with_a_start(problem: Problem) -> Problem:
    """Let each field without initial data start at the median of its measurements or of its wall values."""
    if not (lacking := [f for f, field in enumerate(problem.real_fields) if (field, 0) not in problem.start]):
        return problem
    if not problem.is_global:  # such a field follows from the others
        return problem
    random = Random("levels")
    pool = problem.box.points(_POINTS, problem.span, random)
    on_walls = [_asked_for(wall.conditions, wall.placed(problem.box, pool, random)) for wall in problem.walls]
    start = dict(problem.start)
    for f in lacking:
        values = problem.measured(problem.real_fields[f])
        if len(values) < _ENOUGH_DATA:
            values = torch.cat([values, *(asked[:, f] for asked in on_walls)])
        start[problem.real_fields[f], 0] = algebra.number(
            values.nanmedian().nan_to_num(0, 0, 0).item() if len(values) else 0
        )
    return problem.changed(start=start)


def _asked_for(conditions: Operator, points: Tensor) -> Tensor:
    """Find the constant fields (n, F) that meet linear conditions. One whose value they leave open is NaN."""
    jets = points.new_zeros(len(conditions.basis), len(points), len(conditions.scope.fields))
    residuals, slopes = (part.nan_to_num(0, 0, 0) for part in conditions.at(points).linearised(jets))
    slopes = slopes[:, 0].transpose(0, 1)
    return torch.where(slopes.any(1), -(torch.linalg.pinv(slopes) @ residuals[:, :, None])[:, :, 0], torch.nan)


def measured_departures(problem: Problem, offset: tuple[float, ...]) -> Tensor:
    """Tell how far (F,) the measurements lie from each field's offset."""
    pairs = zip(problem.real_fields, offset, strict=True)
    sizes = [max((problem.measured(field) - level).abs().tolist(), default=0.0) for field, level in pairs]
    return torch.tensor(sizes, dtype=torch.float64)


def guess_at(problem: Problem, unknown: Variable, points: Tensor) -> Tensor:
    """Evaluate an unknown's first guess (n,) at points."""
    return Operator([unknown.guess], problem.scope)(points)[:, 0]


def with_unknowns(scales: Scales, problem: Problem) -> Scales:
    """Add the unknowns, each with its first guess as its offset, and the size of that, or else one, as its scale."""
    points = problem.box.points(_POINTS, problem.span, Random("unknowns"))
    guesses = [guess_at(problem, unknown, points) for unknown in problem.unknowns]
    offset = (*scales.offset, *(guess.median().item() for guess in guesses))
    scale = (*scales.scale, *(guess.abs().max().item() or 1.0 for guess in guesses))
    sizes = sensor_sizes(problem, scale)
    for wall in problem.walls:
        own = [algebra.jets_in([e], problem.scope.fields) for e in wall.conditions.expressions]
        sizes[wall.name] = tuple(
            size
            if not jets or any(name in problem.real_fields for name, _ in jets)
            else scale[problem.scope.fields.index(jets[0][0])]
            for size, jets in zip(scales.residual_scales[wall.name], own, strict=True)
        )
    return replace(scales, offset=offset, scale=scale, residual_scales=scales.residual_scales | sizes)
