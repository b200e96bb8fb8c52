"""Inputs for the thin layers at the walls of a steady problem.

With no time in which a layer could form by degrees, least squares would rather miss the wall's value than build one.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
import torch
from sympy import Expr
from torch import Tensor

from lightning_pmsm.analysis.amplitudes import InitialState, governing_equations
from lightning_pmsm.analysis.characteristics import Characteristics
from lightning_pmsm.analysis.singularities import Survey
from lightning_pmsm.enrichment.base import Enrichment, FixedInputs
from lightning_pmsm.enrichment.ranges import power_law
from lightning_pmsm.geometry.box import Face
from lightning_pmsm.geometry.portable import to_text
from lightning_pmsm.geometry.surfaces import face_level
from lightning_pmsm.networks.features import Formula, shared
from lightning_pmsm.symbolic.algebra import call, number

_THIN = 30.0
"""A layer gets an input if the box is so many times wider."""
_DISTINCT = 3.0
"""Widths that differ by a smaller factor share one."""
_POINTS, _MOST_LAYERS = 16, 32


@dataclass(frozen=True)
class WallLayers(FixedInputs):
    """exp(-distance/width), for each width at which the equations let a wall's value fade."""

    kind: Literal["wall_layers"] = "wall_layers"

    @classmethod
    def find(cls, survey: Survey, characteristics: Characteristics, earlier: Sequence[Enrichment]) -> Self | None:
        problem = survey.problem
        faces = [face for wall in problem.walls for face in wall.faces] if problem.span is None else []
        formulas = [formula for face in faces for formula in _layer_inputs(survey, face)]
        return cls(tuple(shared(formulas, _MOST_LAYERS))) if formulas else None


def _layer_inputs(survey: Survey, face: Face) -> list[Formula]:
    box = survey.problem.box
    layers: list[tuple[float, Expr]] = []
    for points, rates in _fading_rates(survey.start, face, survey.scale):
        factor, typical = power_law(box, points, rates)
        rate = float(np.median(typical.numpy()))
        thin = (rate if factor == 1 else rates.max().item()) * box.lengths[face[0]] > _THIN
        if thin and all(max(rate / other, other / rate) > _DISTINCT for other, _ in layers):
            layers.append((rate, factor))
    shapes = (call("exp", -number(rate) * factor * face_level(box, face)) for rate, factor in layers)
    return [Formula(to_text(shape, box), 1.0) for shape in shapes]


def _fading_rates(start: InitialState, face: Face, scale: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield points on a wall, and at each the λ for which exp(-λ distance) solves a field's own equation.

    The coefficients are frozen there, and the fields are tried above and below their offsets.
    """
    problem, equations = start.problem, start.problem.equations
    points = problem.box.onto([face], start.pool[: _POINTS * (1 + len(problem.ranges))])
    axis, inward = face[0], -1 if face[1] else 1
    powers = points.new_zeros(len(equations.basis), 5)
    for c, channel in enumerate(equations.basis.channels):
        for weight, index in (entry for entry in channel if set(entry[1]) <= {axis}):
            powers[c, -1 - len(index)] += weight * (-inward) ** len(index)
    for shift in (scale, -scale):
        state = start.state(equations, points)
        state[0] += shift
        slopes = equations.at(points).linearised(state)[1].nan_to_num(0, 0, 0)
        for f, k in enumerate(governing_equations(problem)):
            roots = (np.roots(row) for row in torch.einsum("cn,cp->np", slopes[k, :, :, f], powers).numpy())
            fastest = points.new_tensor([max(r.real[r.real > 0.9 * abs(r.imag)], default=0.0) for r in roots])
            if (fades := fastest > 0).any():
                yield points[fades], fastest[fades]
