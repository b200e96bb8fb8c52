"""How many conditions each wall needs: one for each mode exp(κ·distance + ik·x + λt) that fades from it.

This is the count behind the condition of Lopatinskii and of Kreiss (1970), with the coefficients frozen on the wall.
It holds as λ and k grow, where only the highest derivatives matter. Broad modes, of the box's own size, cannot be
counted, since buoyancy or a reaction may move them to either side. They only show which fade within a thin layer.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial, reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from lightning_pmsm.analysis.boundary import BoundaryPart, boundary_parts
from lightning_pmsm.analysis.fourier import uniform_rates
from lightning_pmsm.analysis.posedness import frozen_jets
from lightning_pmsm.analysis.streamlines import open_inlets
from lightning_pmsm.geometry.axes import duration_of
from lightning_pmsm.geometry.box import Face
from lightning_pmsm.geometry.cuts import Cut
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.problem.caching import cached_on_problem
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.problem.subsystems import Subsystem
from lightning_pmsm.symbolic import algebra

_POINTS, _POINTS_ON_A_REGION = 10, 32
"""A region's wall gets more points than a face, since something may flow in through only a part of it."""
_MOST_WALLS, _MOST_FIELDS = 8, 8
_REACH = 0.01
"""A mode that reaches less than this share of the box does no harm without a condition, as in a thin outflow layer."""
_NEUTRAL = 1e-6
"""A mode whose κ has a smaller real share neither fades nor grows."""
_LOST = 14.0
"""A steady mode that fades by e^14, or a million, across the box cannot be fixed from the other side."""
_CANCELLED = 1e-10
_RATES = (1.0, 1e2, 1e4, 1e6)
"""These multiples of the least λ are tried in turn. The last stands for the limit."""

Roots = NDArray[np.complex128]


class WallPoint(NamedTuple):
    """A wall at one point, in the unit cube: its normal into the domain, and the speed at which it advances."""

    inward: NDArray[np.float64]
    speed: float = 0.0


class _Modes(NamedTuple):
    """At one point: how many modes there are, how many need a condition, and how many can take one."""

    order: int
    fewest: int
    most: int


class Count(NamedTuple):
    """The conditions that a place has, and the fewest and the most that the equations take there."""

    place: str
    given: int
    fewest: int
    most: int

    @property
    def words(self) -> str:
        """The count as a clause."""
        has = f"{self.place} has {self.given or 'no'} condition{'' if self.given == 1 else 's'}"
        if self.given >= self.fewest:
            return f"{has}, and the equations take {self.most or 'none'} there"
        return f"{has}, and the equations need {self.fewest}, by their order and by what flows in"


def lacking_conditions(counts: Sequence[Count]) -> str:
    """Say where conditions are lacking, if they are anywhere."""
    lacking = [count.words for count in counts if count.given < count.fewest]
    return f"the problem has many solutions: {'; '.join(lacking)}" if lacking else ""


def excess_conditions(counts: Sequence[Count]) -> str:
    """Say where there are more conditions than the equations take, if there are anywhere."""
    excess = [count.words for count in counts if count.given > count.most]
    return f"the problem has no solution unless its conditions happen to agree: {'; '.join(excess)}" if excess else ""


@cached_on_problem
def count_conditions(problem: Problem) -> list[Count]:
    """Count the conditions of a forward problem with its initial fields."""
    return count_with(problem, None)


def count_with(problem: Problem, network: nn.Module | None) -> list[Count]:
    """Count on the faces and regions of a forward problem, with the fields of a network or else the initial ones.

    Measurements can stand for conditions, so a problem with data has no count. Nor has a wall where the equations
    are singular.
    """
    fields, problem = len(problem.real_fields), problem.one_way
    if (
        problem.has_data
        or len(problem.equations) != fields
        or max(len(own.fields) for own in problem.subsystems) > _MOST_FIELDS
        or not problem.scope.complete
    ):
        return []
    parts, jets_at = boundary_parts(problem), partial(frozen_jets, problem, network)
    on_intervals = [own for own in problem.subsystems if problem.span is None and len(own.axes) == 1]
    counts = [count for own in on_intervals for count in _count_on_intervals(problem, parts, jets_at, own)]
    if on_intervals and problem.box.space_dimension == 1:
        return counts
    inlets = open_inlets(problem, parts, jets_at) if problem.span is None and len(problem.subsystems) == 1 else []
    barest = sorted(parts, key=lambda part: (part.name not in inlets, len(part.conditions)))[:_MOST_WALLS]
    for part in (part for part in parts if part in barest):
        n = _POINTS_ON_A_REGION if isinstance(part.place, Cut) else _POINTS
        points = part.placed(problem.box.points(n, problem.span, Random("faces")))
        for subsystem, own, place in _by_subsystem(problem, part):
            if subsystem not in on_intervals and (modes := _modes_on(problem, own, points, jets_at, subsystem)):
                given = own.independent_conditions(problem.scope, points)
                fewest = sorted(found.fewest for found in modes)[-min(2, len(modes))]
                if part.name in inlets:
                    fewest = max(fewest, given + inlets.count(part.name))
                counts.append(Count(place, given, fewest, max(fewest, *(found.most for found in modes))))
    return counts


def _by_subsystem(problem: Problem, part: BoundaryPart) -> Iterator[tuple[Subsystem, BoundaryPart, str]]:
    """Yield each subsystem that has a face's axis, with its own conditions there, and a name for those.

    A subsystem sees those of more axes only at places, so each has its own modes.
    """
    if len(problem.subsystems) == 1:
        yield problem.subsystems[0], part, part.name
    elif not isinstance(part.place, Cut):
        for subsystem in (own for own in problem.subsystems if part.place[0] in own.axes):
            conditions = tuple(problem.conditions_on(subsystem, part.conditions, part.place[0]))
            fields = " and ".join(problem.real_fields[f] for f in subsystem.fields)
            yield subsystem, part._replace(conditions=conditions), f"{part.name}, for {fields},"


def _count_on_intervals(
    problem: Problem, parts: Sequence[BoundaryPart], jets_at: Callable[[Tensor], Tensor], along: Subsystem
) -> list[Count]:
    """Count on both ends of each interval together, since an ODE may have all its conditions on one."""
    box, ends, (axis,) = problem.box, {}, along.axes
    if box.space_dimension > 1:
        parts = [own for part in parts for subsystem, own, _ in _by_subsystem(problem, part) if subsystem == along]
    line = box.points(1, None, Random("faces")).repeat(_POINTS_ON_A_REGION, 1)
    line[:, axis] = torch.linspace(box.lower[axis], box.upper[axis], len(line), dtype=line.dtype)
    for part in parts:
        for point in part.placed(line).split(1):
            if len(point):
                ends[round(box.to_unit(point)[0, axis].item(), 6)] = part, point
    walls = [ends[place] for place in sorted(ends)]
    if problem.centres or not walls or len(walls) % 2:
        return []
    if box.periodic[axis] and walls[0][0].inward(walls[0][1])[0, axis] < 0:
        walls = [*walls[1:], walls[0]]
    counts = []
    for pair in zip(walls[::2], walls[1::2], strict=True):
        modes = [_modes_on(problem, part, point, jets_at, along) for part, point in pair]
        if all(modes) and (order := modes[0][0].order) == modes[1][0].order:
            between = " and ".join(f"{point[0, axis].item():g}" for _, point in pair)
            place = "the boundary" if len(walls) == 2 else f"the boundary of the part between {between}"
            place += f" of {box.names[axis]}" * (box.space_dimension > 1)
            counts.append(Count(place, sum(len(part.conditions) for part, _ in pair), order, order))
    return counts


def _modes_on(
    problem: Problem, part: BoundaryPart, points: Tensor, jets_at: Callable[[Tensor], Tensor], subsystem: Subsystem
) -> list[_Modes]:
    """Count the modes at those of a wall's points where that can be done."""
    if not len(points):
        return []
    slopes = problem.equations.at(points).linearised(jets := jets_at(points))[1]
    slopes = slopes[list(subsystem.equations)][..., list(subsystem.fields)]
    walls = map(WallPoint, part.inward(points).numpy(), part.speed(points).nan_to_num(0, 0, 0).tolist())
    # λ has to be faster than any growth, whether by a reaction or by a diffusion that runs backward.
    rates = uniform_rates(problem, points, jets).tolist() if problem.span else [0.0] * len(points)
    found = (
        _modes_at(problem, wall, own, 1 + 2 * duration_of(problem.span) * rate)
        for wall, own, rate in zip(walls, slopes.unbind(2), rates, strict=True)
        if own.isfinite().all()
    )
    return [modes for modes in found if modes is not None]


def _modes_at(problem: Problem, wall: WallPoint, slopes: Tensor, least: float) -> _Modes | None:
    """Count with λ from `least` over the whole time. A broad mode with |κ| = 1 crosses the box in that time."""
    for factor in _RATES if problem.span else _RATES[:1]:
        broad = roots_at(problem, wall, slopes, factor * least)
        if broad is None or (abs(broad.real) >= _NEUTRAL * abs(broad)).all():
            break
    fine = roots_at(problem, wall, slopes, _RATES[-1] * least, along=1.0 if problem.span else _RATES[-1])
    if broad is None or fine is None or (problem.span and _runs_backward(broad, fine)):
        return None
    margin = _NEUTRAL * abs(fine) if problem.span else _LOST / _RATES[-1]
    fading, growing = int((fine.real < -margin).sum()), int((fine.real > margin).sum())
    thin = int((-broad.real > np.maximum(_NEUTRAL * abs(broad), 1 / _REACH)).sum())
    possible = int((broad.real < _NEUTRAL * abs(broad) + _CANCELLED).sum())
    return _Modes(len(broad), max(fading - thin, 0), min(max(possible, fading), len(fine) - growing))


def _runs_backward(broad: Roots, fine: Roots) -> bool:
    """Tell whether two roots are those of a diffusion that runs backward, as where a network overshoots a bound.

    They then fade on the same side, and both oscillate once λ is so great that no drift can hide it.
    """
    opposed = broad.real.prod() < 0 and not broad.imag.any()
    return len(broad) == 2 and not opposed and bool((abs(fine.imag) > abs(fine.real)).all())


def roots_at(
    problem: Problem, place: Face | WallPoint, slopes: Tensor, rate: float, along: float = 1.0
) -> Roots | None:
    """Solve det P(κ) = 0 for the symbol P of the slopes (E, C, F) at one point, with λ = rate/T. None means any κ.

    The mode has about `along` cycles on the wall. With its normal n and its speed s, a derivative in space becomes
    ik + rate·κ·n, and that in time λ - rate·κ·s.
    """
    box = problem.box
    wall = place if isinstance(place, WallPoint) else WallPoint(np.eye(box.dimension)[place[0]] * (1 - 2 * place[1]))
    wavevector = 2j * math.pi * along / box.space_dimension * _tangent(wall.inward)
    factors = [*(np.stack([wavevector, rate * wall.inward], 1) / np.array(box.lengths)[:, None])]
    factors.append(rate * np.array([1 / (duration_of(problem.span) or 1), -wall.speed]))
    shape = (len(slopes), slopes.shape[2], algebra.MAX_ORDER + algebra.MAX_TIME_ORDER + 1)
    symbol, sizes = np.zeros(shape, dtype=complex), np.zeros(shape)
    for channel, slope in zip(problem.equations.basis.channels, slopes.numpy().swapaxes(0, 1), strict=True):
        for weight, index in channel:
            term = slope[:, :, None] * reduce(np.convolve, (factors[axis] for axis in index), np.array([weight]))
            symbol[:, :, : len(index) + 1] += term
            sizes[:, :, : len(index) + 1] += abs(term)
    coefficients = _determinant(symbol)
    coefficients[abs(coefficients) <= _CANCELLED * _determinant(sizes, sign=1)] = 0
    return np.roots(coefficients[::-1]).astype(complex) if coefficients.any() else None


def _tangent(normal: NDArray[np.float64]) -> NDArray[np.float64]:
    """Project onto a wall a diagonal of the box that is far from its normal."""
    diagonal, steepest = np.ones_like(normal), abs(normal).argmax()
    if normal[steepest] * (normal.sum() - normal[steepest]) > 0:
        diagonal[steepest] = -1
    return diagonal - normal * (normal @ diagonal)


def _determinant(matrix: NDArray[Any], sign: int = -1) -> NDArray[Any]:
    """Return the coefficients of the determinant of polynomials (F, F, degree + 1), or with sign 1 of the permanent."""

    @cache
    def minor(columns: tuple[int, ...]) -> NDArray[Any]:
        if not columns:
            return np.ones(1)
        row = matrix[len(matrix) - len(columns)]
        parts = (sign**k * np.convolve(row[c], minor(columns[:k] + columns[k + 1 :])) for k, c in enumerate(columns))
        return np.sum(list(parts), axis=0)

    return minor(tuple(range(len(matrix))))
