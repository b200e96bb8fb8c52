"""How many conditions each face needs: one for each mode exp(κ·distance + λt) that fades from it into the domain.

This is the count behind the condition of Lopatinskii and of Kreiss (1970), with the coefficients frozen on the face.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor, nn

from lightning_pmsm.analysis.fourier import uniform_rates
from lightning_pmsm.geometry.axes import duration_of
from lightning_pmsm.geometry.box import Face
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.approximation import evaluate_jets
from lightning_pmsm.problem.caching import cached_on_problem
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.seeds import start_values
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.basis import autograd_jets

_POINTS, _MOST_FACES, _MOST_FIELDS = 10, 8, 8
_REACH = 0.01
"""A mode that reaches less than this share of the box does no harm without a condition, as in a thin outflow layer."""
_NEUTRAL = 1e-6
"""A mode whose κ has a smaller real share neither fades nor grows."""
_CANCELLED, _HASTES = 1e-10, (1.0, 1e2, 1e4, 1e6)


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
    """Count on the faces of a forward problem, with the fields of a network or else the initial ones.

    Measurements can stand for conditions, so a problem with data has no count. Nor has a face where the equations
    are singular.
    """
    box, fields = problem.box, len(problem.real_fields)
    if problem.has_data or len(problem.equations) != fields or fields > _MOST_FIELDS or not problem.scope.complete:
        return []
    given = {face: 0 for face in box.walls if box.has_face(face) and face not in problem.centres}
    given |= {face: len(wall.conditions) for wall in problem.walls for face in wall.faces}
    faces = sorted(sorted(given, key=given.__getitem__)[:_MOST_FACES])
    roots = {face: _roots(problem, face, network) for face in faces}
    if problem.span is None and box.space_dimension == 1:  # An initial value problem may have all of them on one end.
        orders = {len(found) for on_face in roots.values() for found in on_face}
        known = len(orders) == 1 and all(roots.values()) and not problem.cuts and not problem.centres
        return [Count("the boundary", sum(given.values()), min(orders), min(orders))] if known else []
    counts = []
    for face, on_face in ((face, on_face) for face, on_face in roots.items() if on_face):
        fading = [int(((-k.real > _NEUTRAL * abs(k)) & (-k.real < 1 / _REACH)).sum()) for k in on_face]
        possible = [int((k.real < _NEUTRAL * abs(k) + _CANCELLED).sum()) for k in on_face]
        counts.append(Count(box.face_name(face), given[face], sorted(fading)[-min(2, len(fading))], max(possible)))
    return counts


def _roots(problem: Problem, face: Face, network: nn.Module | None) -> list[NDArray[np.complex128]]:
    """Return the κ at some points of a face, such that a mode with |κ| = 1 crosses the box in the whole time."""
    box, equations, random = problem.box, problem.equations, Random("faces")
    points = box.onto([face], box.points(_POINTS, problem.span, random))
    points = points[box.exposed(points)][: _POINTS if len(box.axes) > 1 else 1]
    if not len(points):
        return []
    if network is None:
        jets = autograd_jets(start_values(problem, 0), points, equations.basis)
    else:
        jets = evaluate_jets(network, points.to(next(network.parameters())), equations.basis).double().cpu()
    slopes = equations.at(points).linearised(jets)[1]
    # λ has to be faster than any growth, whether by a reaction or by a diffusion that runs backward.
    found, rates = [], uniform_rates(problem, points, jets).tolist() if problem.span else [0.0] * len(points)
    for n in (n for n in range(len(points)) if slopes[:, :, n].isfinite().all()):
        least = 1 + 2 * duration_of(problem.span) * rates[n]
        for factor in _HASTES if problem.span else _HASTES[:1]:
            roots = roots_at(problem, face, slopes[:, :, n], factor * least)
            if roots is None or (abs(roots.real) >= _NEUTRAL * abs(roots)).all():
                break
        if problem.span is None and box.space_dimension > 1 and roots is not None and _are_waves(roots):
            roots = roots_at(problem, face, slopes[:, :, n], _HASTES[1], along=_HASTES[1])
        if roots is not None and not _runs_backward(problem, face, slopes[:, :, n], roots, _HASTES[-1] * least):
            found.append(roots)
    return found


def _are_waves(roots: NDArray[np.complex128]) -> bool:
    """Tell whether several roots all oscillate. They then fade as a wave spreads, and finer modes must decide."""
    return len(roots) > 1 and bool((abs(roots.imag) > abs(roots.real)).all())


def _runs_backward(problem: Problem, face: Face, slopes: Tensor, roots: NDArray[np.complex128], haste: float) -> bool:
    """Tell whether two roots are those of a diffusion that runs backward, as where a network overshoots a bound.

    They then fade on the same side, and both oscillate once the `haste` is so great that no drift can hide it.
    """
    if problem.span is None or len(roots) != 2 or (roots.real.prod() < 0 and not roots.imag.any()):
        return False
    hasty = roots_at(problem, face, slopes, haste)
    return hasty is not None and bool((abs(hasty.imag) > abs(hasty.real)).all())


def roots_at(
    problem: Problem, face: Face, slopes: Tensor, haste: float, along: float = 1.0
) -> NDArray[np.complex128] | None:
    """Solve for κ with the slopes (E, C, F) of one point, for a λ of so many over the whole time. None means any κ.

    The mode has about `along` cycles on the face.
    """
    box = problem.box
    factors = [2j * math.pi * along / length / box.space_dimension for length in box.lengths]
    factors[face[0]] = (-1 if face[1] else 1) * haste / box.lengths[face[0]]
    factors.append(haste / (duration_of(problem.span) or 1))
    symbol = np.zeros((len(slopes), slopes.shape[2], algebra.MAX_ORDER + 1), dtype=complex)
    for channel, slope in zip(problem.equations.basis.channels, slopes.numpy().swapaxes(0, 1), strict=True):
        for weight, index in channel:
            symbol[:, :, index.count(face[0])] += slope * weight * math.prod(factors[axis] for axis in index)
    coefficients = _determinant(symbol)
    coefficients[abs(coefficients) <= _CANCELLED * _determinant(abs(symbol), sign=1)] = 0
    return np.roots(coefficients[::-1]).astype(complex) if coefficients.any() else None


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
