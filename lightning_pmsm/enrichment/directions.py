"""Inputs along which a problem's formulas vary: their few directions among many axes, or else their waves."""

import math
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
import sympy
import torch
from torch import Tensor

from lightning_pmsm.analysis.amplitudes import InitialState
from lightning_pmsm.analysis.singularities import Survey
from lightning_pmsm.enrichment.base import Enrichment, FixedInputs
from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.features import Formula, Inputs, Wave
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.basis import gradient

_FEW = 10
"""Among so many axes the network finds its directions by itself."""
_POINTS = 4000
_ROUNDING = 1e-7
"""A slope or a singular value that is below this share of the largest shows no direction."""
_NOTHING, _SQUARE_AMPLITUDE = 1e-13, 0.3
_MOST_WAVES = 8

Vectors = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Directions(Enrichment):
    """The positions along an active subspace (Constantine, 2015), which a network takes in place of the axes.

    A step has too few rows to find a thin front's direction among dozens of axes, and fits them with noise instead.
    """

    vectors: Vectors
    """They are orthonormal in a box that is scaled to [-1, 1]."""
    kind: Literal["directions"] = "directions"
    permanent = replaces_axes = True

    @classmethod
    def find(cls, survey: Survey) -> Self | None:
        return cls(vectors) if (vectors := active_directions(survey.start, survey.scale)) else None

    def inputs(self, box: Box, span: Span | None, quadratic: bool) -> Inputs:
        """Return each position, with a variance of one in the box, and its square if a front can be curved."""
        texts, lengths = [], np.array(box.lengths)
        for direction in self.vectors:
            weights = 12**0.5 * np.array(direction) / lengths
            terms = [f"{weight:.15g}*x{k}" for k, weight in enumerate(weights) if abs(direction[k]) > _NOTHING]
            texts.append(f"({' + '.join(terms)} - {weights @ (box.lower + lengths / 2):.15g})")
        squares = [Formula(f"{text}^2", _SQUARE_AMPLITUDE) for text in texts if quadratic and len(texts) > 1]
        return Inputs(formulas=[*(Formula(text, 1.0) for text in texts), *squares])

    def describe(self, box: Box) -> list[str]:
        return [f"input      the directions along which the formulas vary: {len(self.vectors)} of {box.dimension}"]


def active_directions(start: InitialState, scale: Tensor) -> Vectors:
    """Find the range of Σ ∇f ∇fᵀ/|∇f|², if it leaves out at least half of the axes.

    The sum is over all data, sources and coefficients f, at many points.
    """
    problem, box = start.problem, start.problem.box
    if box.dimension <= _FEW or any(box.periodic) or problem.cuts or problem.ranges or problem.data:
        return ()
    points = start.pool[-_POINTS:]
    parts = [
        _unit_slopes(operator, points, start, scale) for operator in filter(len, (problem.initial, problem.equations))
    ]
    parts += [_unit_slopes(wall.conditions, wall.placed(box, points), start, scale) for wall in problem.walls]
    if not len(slopes := torch.cat(parts)):
        return ()
    _, sizes, directions = torch.linalg.svd(slopes, full_matrices=False)
    active = directions[sizes > _ROUNDING * sizes[0]]
    return tuple(map(tuple, active.tolist())) if len(active) <= min(_FEW, box.dimension / 2) else ()


def _unit_slopes(operator: Operator, points: Tensor, start: InitialState, scale: Tensor) -> Tensor:
    """Return the unit gradients (n, d) of an operator in space, with the fields' jets held at random values."""
    jets = scale * Random("directions").uniform(len(operator.basis), len(points), len(scale))
    jets[0] += scale.new_tensor(start.offset)
    lengths, found = points.new_tensor(start.problem.box.lengths), []
    with torch.enable_grad():
        points = points.detach().requires_grad_()
        for column in operator(points, jets).unbind(1):
            slopes = start.problem.box.space(gradient(column, points).detach()) * lengths
            sizes = slopes.norm(dim=1).nan_to_num(0, 0, 0)
            found.append((slopes / sizes[:, None])[sizes > _ROUNDING * sizes.max()])
    return torch.cat(found)


def waves(problem: Problem) -> FixedInputs:
    """Return Fourier features (Tancik et al., 2020) for each sin kx or cos kx with more than one cycle in the box."""
    functions = {f for e in problem.expressions for f in e.atoms(sympy.Function)}
    box, found = problem.box, set()
    for argument in (f.args[0] for f in functions if algebra.function_name(f) in ("sin", "cos")):
        for axis, name in enumerate(box.names):
            if (wavenumber := algebra.partial(argument, sympy.Symbol(name))).is_Number:
                cycles = round(abs(float(wavenumber)) * box.lengths[axis] / (2 * math.pi), 12)
                if cycles > 1 and (cycles.is_integer() or not box.periodic[axis]):
                    found.add(Wave(axis, cycles))
    kept = tuple(sorted(found, key=lambda wave: (-wave.cycles, wave.axis))[:_MOST_WAVES])
    lines = tuple(f"input      a sine of {wave.cycles:g} cycles along {box.names[wave.axis]}" for wave in kept)
    return FixedInputs(lines=lines, waves=kept, on_fixed_schedules=False, permanent=True)
