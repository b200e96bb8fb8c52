"""Inputs for the narrow features of sources, coefficients and wall data.

ρ is the distance from such a feature in its own widths, rounded off to one within it.
"""

import math

import sympy
import torch
from sympy import Expr, Symbol
from torch import Tensor

from lightning_pmsm.analysis.features import features_of
from lightning_pmsm.analysis.singularities import Survey
from lightning_pmsm.enrichment.base import FixedInputs
from lightning_pmsm.enrichment.profiles import SHEET, SPOT, inputs_at, periodic_window, singular_set
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.portable import to_text
from lightning_pmsm.geometry.surfaces import SWITCHING, Surface, face_level, is_geometric, levels_of, on_face
from lightning_pmsm.networks.features import Formula, shared
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.features import Feature
from lightning_pmsm.sampling.region import INITIAL
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.algebra import number, power

_THIN = 0.01
"""A feature gets inputs if its half width is below this share of an axis. A network builds a wider one by itself."""
_FAR = 8.0
"""The power by which a level grows is read at so many widths from the core."""
_LEAST = 0.2
"""ρ² stays above this beside the wall of a region, off which a level may rise above its crest."""
_MOST_INPUTS = 16


def cores(survey: Survey) -> FixedInputs:
    """Return a `SPOT` or a `SHEET` for each thin feature, and the gradient of ρ, which tells its sides apart."""
    problem, box, pool = survey.problem, survey.problem.box, survey.start.pool
    inputs, volumes = list[Formula](), []
    found = {_squared_distance(problem, feature): feature for feature in features_of(problem).placed}
    for square, feature in ((square, feature) for square, feature in found.items() if square is not None):
        distances = Operator([square], problem.scope)(pool)[:, 0].sqrt()
        if not (distances.isfinite().all() and (far := float(f"{distances.median():.3g}")) > 1):
            continue
        is_sheet = (distances < far / 4).double().mean() > 1 / 12  # It is 1/8 around a sheet, and 1/32 a spot.
        profile, window = SHEET if is_sheet else SPOT, periodic_window(problem, Surface(square, box))
        amplitudes = [1 / math.log(1 + far), 1.0, 1 / far]
        inputs += inputs_at(box, square, profile, amplitudes[: len(profile.shapes)], window)
        for name in (name for name in box.space_names if square.has(Symbol(name))):
            slope = algebra.partial(power(square, number(0.5)), Symbol(name))
            size = float(f"{Operator([slope], problem.scope)(pool).abs().quantile(0.9):.3g}")
            inputs.append(Formula(to_text(window * slope, box), 1 / size))
        if feature.term != INITIAL:
            volumes.append(singular_set(problem, square).weight(profile, far=far))
    return FixedInputs(tuple(shared(inputs, _MOST_INPUTS)), tuple(volumes), on_fixed_schedules=False)


def _squared_distance(problem: Problem, feature: Feature) -> Expr | None:
    """Return ρ² = 1 + Σ (the distance by each level)², or None unless the feature is thin in space and has levels."""
    box, shares = problem.box, feature.shares[:, : problem.box.space_dimension].median(0).values
    if not (thin := ((shares > 0) & ((shares < _THIN) | feature.is_spot)).nonzero()[:, 0].tolist()):
        return None
    steps = torch.diag(feature.widths.median(0).values.nan_to_num(0, 0, 0))[feature.narrow.any(0) | feature.is_spot]
    levels = [part for level in feature.levels if is_geometric(level) for part in _smooth_branches(level)]
    wall = next((wall for wall in problem.walls if wall.name == feature.term), None)
    faces = [face for face in wall.faces if shares[face[0]] == 0 and _lies_on(feature, face)] if wall else []
    # Off its face, a level may rise above the crest that it has there.
    fixed = {x: place for face in faces for x, place in on_face(box, face).items()}
    levels = [algebra.substituted(level, fixed) for level in levels]
    in_space = [level for level in levels if not set(box.space_names).isdisjoint(map(str, level.free_symbols))]
    squares = [found for level in in_space if (found := _in_widths(problem, level, feature.cores, steps))]
    if not squares or (wall and wall.faces and not faces):
        return None
    squares += [(face_level(box, face) / number(steps[:, thin].max().item())) ** 2 for face in faces]
    square = 1 + sympy.Add(*squares)
    return power(square**2 + number(_LEAST**2), number(0.5)) if wall and wall.cut else square


def _lies_on(feature: Feature, face: tuple[int, int]) -> bool:
    return bool(feature.cores[:, face[0]].median() == (feature.box.lower, feature.box.upper)[face[1]][face[0]])


def _smooth_branches(level: Expr) -> list[Expr]:
    """A kink in an input would let the network have one where no row can see it."""
    return levels_of(level) if algebra.calls_in(level, SWITCHING) else [level]


def _in_widths(problem: Problem, level: Expr, centres: Tensor, steps: Tensor) -> Expr | None:
    """Return a function of a level that is zero at the centres, and grows as the square of the distance in widths.

    A level that only passes by, as the edge of a wide window does, gives None.
    """
    function = Operator([level], problem.scope)
    here = function(centres)[:, 0]
    changes = torch.stack([function(centres + k * step)[:, 0] - here for k in (1, -1, _FAR, -_FAR) for step in steps])
    changes = changes.nan_to_num(0, 0, 0).median(1).values.view(4, -1)
    ahead, behind, *far = changes[:, changes[:2].abs().amax(0).argmax()].tolist()
    if not (unit := max(abs(ahead), abs(behind))):
        return None
    if ahead * behind <= 0:  # It runs through zero.
        return (level / number(unit)) ** 2 if here.abs().median() < _FAR * unit else None
    unit, crest = math.copysign(unit, ahead), here.min() if ahead > 0 else here.max()
    if (here.median() - crest) / unit > 1:
        return None
    order = max(round(math.log(max(*(change / unit for change in far), 1), _FAR)), 2)
    rise = (level - number(crest.item())) / number(unit)
    return rise if order == 2 else power(1 + rise, number(2 / order)) - 1
