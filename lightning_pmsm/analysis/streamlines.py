"""Whether a steady transport equation a·∇u = f(u, x) has a condition on each of its streamlines.

Along a streamline it is an ODE of first order, whose one condition may stand at either end. No count on a single wall
can tell that, so the lines are followed from one wall to the next.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import torch
from torch import Tensor

from lightning_pmsm.analysis.boundary import BoundaryPart
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.integrals import holds_any

_LINES, _STEP, _MOST_STEPS = 40, 0.02, 150
"""So many lines start from each wall, and are followed for three lengths of the box."""
_GRAZING = 0.05
"""A line that meets a wall at a smaller angle may do so only by a network's error."""
_SHARE = 0.15
"""So many of a wall's lines must lack a condition, since single ones may stray into a wall that they run along."""


def open_inlets(problem: Problem, parts: Sequence[BoundaryPart], jets_at: Callable[[Tensor], Tensor]) -> list[str]:
    """Name the upstream wall of streamlines that have a condition at neither end, once for each such equation."""
    inlets = []
    for equation, field in _transport_equations(problem):
        name = problem.real_fields[field]
        coupled = sum(holds_any(other, [name]) for other in problem.equations.expressions) > 1
        fixing = problem.real_fields if coupled else [name]
        free = [k for k, part in enumerate(parts) if not any(holds_any(c, fixing) for c in part.conditions)]
        direction, found = partial(_direction, problem, equation, field, jets_at), set()
        for k in free:
            starts = parts[k].placed(problem.box.points(_LINES, None, Random("streamlines")))
            if not len(starts):
                continue
            entering = (direction(starts) * parts[k].inward(starts)).sum(1)
            signs = entering.sign()[crosses := entering.abs() > _GRAZING]
            ends = _ends(problem, parts, direction, starts[crosses], signs)
            unfixed = torch.isin(ends, torch.tensor(free, device=ends.device))
            if unfixed.sum() > _SHARE * len(starts):
                found.add(int(torch.where(signs > 0, k, ends)[unfixed].mode().values))
        inlets += [parts[k].name for k in sorted(found)]
    return inlets


def _transport_equations(problem: Problem) -> Iterator[tuple[int, int]]:
    """Yield each equation whose only derivatives are first ones of a single field, with that field."""
    for k, expression in enumerate(problem.equations.expressions):
        derivatives = [(name, index) for name, index in algebra.jets_in([expression], problem.real_fields) if index]
        if len({name for name, _ in derivatives}) == 1 and all(len(index) == 1 for _, index in derivatives):
            yield k, problem.real_fields.index(derivatives[0][0])


def _direction(
    problem: Problem, equation: int, field: int, jets_at: Callable[[Tensor], Tensor], points: Tensor
) -> Tensor:
    """Return the direction (n, d) of a in the unit cube, or zero where a vanishes."""
    slopes = problem.equations.at(points).linearised(jets_at(points))[1][equation, :, :, field]
    velocity = torch.zeros_like(points)
    for channel, index in enumerate(problem.equations.basis.indices):
        if len(index) == 1:
            velocity[:, index[0]] = slopes[channel] / problem.box.lengths[index[0]]
    return (velocity / velocity.norm(dim=1, keepdim=True)).nan_to_num(0, 0, 0)


def _ends(
    problem: Problem,
    parts: Sequence[BoundaryPart],
    direction: Callable[[Tensor], Tensor],
    points: Tensor,
    signs: Tensor,
) -> Tensor:
    """Follow lines with or against the flow by the midpoint rule. Return the part where each ends, or else -1."""
    box, ends = problem.box, torch.full_like(signs, -1, dtype=torch.long)
    steps, points = _STEP * signs[:, None] * points.new_tensor(box.lengths), points.clone()
    for _ in range(_MOST_STEPS):
        if not (inside := ends < 0).any():
            break
        here, step = points[inside], steps[inside]
        points[inside] = box.wrap(here + step * direction(box.fold(here + step / 2 * direction(here))))
        depth, deepest = torch.stack([part.depth(points[inside]) for part in parts]).max(0)
        ends[inside] = torch.where(depth > 1e-6 * _STEP, deepest, -1)
    return ends
