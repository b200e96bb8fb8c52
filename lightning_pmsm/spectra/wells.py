"""Where modes lie, in any units, before any is known: the wells of the potential, and how wide they are.

Along each axis, an equation a u'' + b u' + c u has the potential W = -c/a + (b/2a)², which is an inverse square of
length. A mode in a well of W is about as wide as the least ℓ at which W has changed by 1/ℓ².
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import sympy
import torch
from sympy import Symbol
from torch import Tensor

from lightning_pmsm.geometry.random import Random
from lightning_pmsm.geometry.surfaces import SWITCHING, levels_in
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.spectra.pencil import Pencil, Term
from lightning_pmsm.symbolic import algebra

_DECADES, _PER_DECADE = 16, 40
"""Lengths from 1e-16 to 1e16 are tried."""
_MOST_LANDMARKS, _RAYS, _OCTAVES, PER_OCTAVE = 12, 64, 24, 32


@dataclass(frozen=True)
class Well:
    """A point, which holds the setting of any ranges too, and the width along each space axis."""

    centre: Tensor
    widths: Tensor


def ends_of(problem: Problem, axis: int) -> tuple[float, float]:
    """Return the ends of an axis, of which some may be infinite."""
    box = problem.box
    return (
        -math.inf if (axis, 0) in problem.infinite else box.lower[axis],
        math.inf if (axis, 1) in problem.infinite else box.upper[axis],
    )


def _ladder() -> Tensor:
    return torch.logspace(-_DECADES, _DECADES, 2 * _DECADES * _PER_DECADE + 1, dtype=torch.float64)


def _potential(pencil: Pencil, points: Tensor, axis: int) -> Tensor:
    """Return W (n,), added up over the fields."""
    values, total = pencil.equations.at(points), torch.zeros(len(points), dtype=torch.complex128)
    for f, order in enumerate(pencil.orders):
        if order and (a := values.get(Term(f, f, (axis,) * order, 0))) is not None:
            total += (-1) ** (order // 2) * values.get(Term(f, f, (), 0), 0) / a
            total += (values.get(Term(f, f, (axis,), 0), 0) / (2 * a)) ** 2 if order == 2 else 0
    return total


def _landmarks(problem: Problem, axis: int, point: Tensor) -> list[float]:
    """Return the zeros of the parts of the formulas that are linear in an axis and free of the others, and zero."""
    x, equations, (lower, upper) = (
        Symbol(problem.box.names[axis]),
        problem.equations.expressions,
        ends_of(problem, axis),
    )
    ranges = {
        Symbol(n): v for n, v in zip(problem.box.names, point.tolist(), strict=True) if n in problem.box.range_names
    }
    sums = [*(part for e in equations for part in e.atoms(sympy.Add)), *levels_in(equations, SWITCHING)]
    places = [0.0]
    for part in (part.xreplace(ranges) for part in sums if algebra.symbols_in(part) - ranges.keys() == {x}):
        if (slope := algebra.partial(part, x)).is_Number and slope != 0:
            places.append(-float(algebra.substituted(part, {x: sympy.S.Zero}) / slope))
    return sorted({min(max(place, lower), upper) for place in places}, key=abs)[:_MOST_LANDMARKS]


def _along(pencil: Pencil, point: Tensor, axis: int, x: Tensor) -> Tensor:
    """Return W on a line through a point. It is NaN outside the domain."""
    points, (lower, upper) = point.repeat(x.numel(), 1), ends_of(pencil.problem, axis)
    points[:, axis] = x.flatten()
    outside = (points[:, axis] <= lower) | (points[:, axis] >= upper) | pencil.problem.box.removed(points)
    return _potential(pencil, points, axis).masked_fill(outside, torch.nan).view(x.shape)


def _lowest_place(pencil: Pencil, point: Tensor, axis: int, landmarks: Sequence[float]) -> float:
    """Return the middle of the lowest stretch of W that does not run to infinity, or else the first landmark."""
    x = (point.new_tensor(landmarks)[:, None] + torch.cat([-_ladder(), _ladder()])).flatten().unique()
    values = _along(pencil, point, axis, x).real
    x, values = x[values.isfinite()], values[values.isfinite()]
    heights, counts = values.unique_consecutive(return_counts=True)
    beyond = [-math.inf if math.isinf(end) else math.inf for end in ends_of(pencil.problem, axis)]
    padded = torch.cat([heights.new_tensor(beyond[:1]), heights, heights.new_tensor(beyond[1:])])
    if not (is_low := (heights < padded[:-2]) & (heights < padded[2:])).any():
        return landmarks[0]
    last = counts.cumsum(0)[k := heights.masked_fill(~is_low, math.inf).argmin()] - 1
    return (x[last] + x[last - counts[k] + 1]).item() / 2


def _width(pencil: Pencil, point: Tensor, axis: int, landmarks: Sequence[float]) -> float:
    lengths = _ladder()
    values = _along(pencil, point, axis, point[axis] + lengths * lengths.new_tensor([[-1], [1], [-0.5], [0.5]]))
    changes = (values[:2] - values[2:]).abs()
    changes = changes.masked_fill(~(changes > 1e-12 * values[:2].abs()), 0).amax(0)  # Less is rounding.
    strengths = changes * lengths ** max(pencil.orders)
    floor = strengths[strengths > 0][:1].sum()  # A potential such as 1/r² has no length of its own.
    if (is_strong := strengths > 1 + 2 * floor).any():
        return lengths[is_strong][0].item()
    if strengths.max() > 2 * floor:
        return lengths[strengths.argmax()].item()
    lower, upper = ends_of(pencil.problem, axis)
    return upper - lower if upper - lower < math.inf else max(map(abs, landmarks)) or 1.0


def lowest_well(pencil: Pencil, setting: Sequence[float]) -> Well:
    """Descend along each axis in turn, over all scales of length."""
    problem, axes = pencil.problem, range(pencil.problem.box.space_dimension)
    point = torch.tensor([*[0.0] * len(axes), *setting], dtype=torch.float64)
    landmarks = [_landmarks(problem, axis, point) for axis in axes]
    for axis in axes:
        middle = sum(ends_of(problem, axis)) / 2
        point[axis] = middle if math.isfinite(middle) else landmarks[axis][-1] + 1e-15 * ((axis, 1) in problem.infinite)
    for axis in [*axes, *axes]:
        point[axis] = _lowest_place(pencil, point, axis, landmarks[axis])
    return Well(point, point.new_tensor([_width(pencil, point, axis, landmarks[axis]) for axis in axes]))


def far_field(pencil: Pencil, well: Well) -> tuple[Tensor, Tensor] | None:
    """Return points (rays, radii, coordinates) toward the infinite ends, and the eigenvalue of a flat mode at each.

    No mode of a single real equation lies below the least of those values.
    """
    problem, d = pencil.problem, len(well.widths)
    terms, mass = pencil.equations.terms, Term(0, 0, (), 1)
    if pencil.orders != [2] or pencil.equations.is_complex or [term for term in terms if term.power] != [mass]:
        return None
    directions = torch.cat([torch.eye(d), -torch.eye(d), Random("rays").normal(_RAYS * (d > 1), d)]).double()
    for axis, side in ((axis, side) for axis in range(d) for side in (0, 1) if (axis, side) not in problem.infinite):
        directions[:, axis] *= directions[:, axis] * (2 * side - 1) < 0
    directions = torch.nn.functional.normalize(directions[directions.any(1)]) * well.widths
    radii = torch.logspace(0, _OCTAVES, PER_OCTAVE * _OCTAVES + 1, 2, dtype=torch.float64)
    points = well.centre.repeat(len(directions), len(radii), 1)
    points[..., :d] += radii[:, None] * directions[:, None]
    values = pencil.equations.at(flat := points.flatten(0, 1))
    least = -values.get(Term(0, 0, (), 0), 0) / values[mass]
    for axis in (axis for axis in range(d) if {Term(0, 0, (axis,) * k, 0) for k in (1, 2)} <= terms.keys()):
        drift, leading = (values[Term(0, 0, (axis,) * k, 0)] for k in (1, 2))
        least = least + drift**2 / (4 * leading * values[mass])
    least = least.masked_fill(least.isnan() | problem.box.removed(flat), math.inf)
    return points, least.view(len(directions), -1)
