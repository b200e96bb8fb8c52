"""Inputs that the domain calls for: around its holes, along its walls and at its centres."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import sympy
import torch
from sympy import Expr, Symbol
from torch import Tensor

from lightning_pmsm.analysis.amplitudes import InitialState, governing_equations
from lightning_pmsm.analysis.singularities import Survey
from lightning_pmsm.enrichment.base import FixedInputs
from lightning_pmsm.enrichment.profiles import HOLE, LAYER, inputs_at
from lightning_pmsm.enrichment.ranges import power_law
from lightning_pmsm.geometry.box import Face
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.portable import to_text
from lightning_pmsm.geometry.surfaces import Surface, face_level
from lightning_pmsm.networks.features import Formula, shared
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.symbolic.algebra import call, number

_MOST_HOLES, _MOST_LAYERS = 32, 32
"""Any further ones share their inputs."""
_POINTS, _POINTS_ON_A_FACE = 4000, 16
_THIN, _DISTINCT = 30.0, 3.0
"""A layer gets an input if the box is so many times wider, and if its width differs from the others' by so much."""
_CORE = 0.2
"""The residuals' weight falls to a half at this share of the radius from the centre, and at this sine from a pole."""


def holes(start: InitialState) -> FixedInputs:
    """Return a `HOLE` for each curved surface that bounds the domain, with its level scaled to about -1 within."""
    problem, found = start.problem, []
    for level in dict.fromkeys(level for cut in problem.cuts for level in cut.levels):
        surface = Surface(level, problem.box)
        periodic = any(problem.box.periodic[axis] and slope != 0 for axis, slope in enumerate(surface.gradient))
        if periodic or len(wall := Surface(level, problem.box.bare).sample(problem.span)) < 2:
            continue
        wall = wall[wall[:, -1].argsort()] if surface.moves else wall
        outside, chords = surface.at(start.pool[:_POINTS])[0], surface.at((wall + wall.roll(1, 0)) / 2)[0]
        side = 1 if outside.min() >= 0 else -1
        depth = float(f"{(-side * chords).max().item():.2g}")
        if (side * outside).min() >= 0 and depth > 1e-9 * outside.abs().max():
            height = torch.log1p(side * outside / depth).max().item()
            found += inputs_at(problem.box, side * level / number(depth), HOLE, [2 / max(height, 1)])
    return FixedInputs(tuple(shared(found, _MOST_HOLES)))


def wall_layers(survey: Survey) -> FixedInputs:
    """Return a `LAYER` for each width at which the equations of a steady problem let a wall's value fade.

    With no time in which a layer could form by degrees, least squares would rather miss that value than build one.
    """
    problem, box, found = survey.problem, survey.problem.box, []
    for face in (face for wall in problem.walls for face in wall.faces if problem.span is None):
        kept: list[float] = []
        for points, rates in _fading_rates(survey.start, face, survey.scale):
            factor, typical = power_law(box, points, rates)
            rate = float(np.median(typical.numpy()))
            thin = (rate if factor == 1 else rates.max().item()) * box.lengths[face[0]] > _THIN
            if thin and all(max(rate / other, other / rate) > _DISTINCT for other in kept):
                kept.append(rate)
                found += inputs_at(box, number(rate) * factor * face_level(box, face), LAYER)
    return FixedInputs(tuple(shared(found, _MOST_LAYERS)))


def _fading_rates(start: InitialState, face: Face, scale: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield points on a wall, and at each the λ for which exp(-λ distance) solves a field's own equation.

    That is the root of Σ a_k (-λ)^k = 0 with the largest real part, where a_k is the coefficient of the k-th inward
    derivative. It is frozen at the point, with the fields above and below their offsets.
    """
    problem, equations = start.problem, start.problem.equations
    points = problem.box.onto([face], start.pool[: _POINTS_ON_A_FACE * (1 + len(problem.ranges))])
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


def centres(survey: Survey) -> FixedInputs:
    """Return the Cartesian coordinates, if the domain holds a centre, an axis or a pole of its curved ones.

    A field that is smooth in space is a smooth function of those, and so is regular there.
    """
    problem, formulas = survey.problem, []
    if not problem.centres:
        return FixedInputs()
    for shape in _cartesian(problem):
        values = Operator([shape], problem.scope)(survey.start.pool)
        lowest, highest = (float(f"{end:.3g}") for end in values.aminmax())
        centred = shape - number((lowest + highest) / 2)
        formulas.append(Formula(to_text(centred, problem.box), 2 / max(highest - lowest, values.std().item())))
    return FixedInputs(tuple(formulas), (to_text(_centre_weight(problem), problem.box),), permanent=True)


def _cartesian(problem: Problem) -> list[Expr]:
    """Return the Cartesian coordinates. Where a symmetry hides some of them, take the square of a distance."""
    names, across = problem.box.space_names, replace(problem.system, radius=sympy.Symbol("r")).distance_from_axis
    radius = Symbol("r") if "r" in names else sympy.S.One
    flat = [across * call(name, Symbol("phi")) for name in ("cos", "sin")] if "phi" in names else [across**2]
    return [*flat, radius * call("cos", Symbol("theta"))] if "theta" in names else flat


def _centre_weight(problem: Problem) -> Expr:
    """Return Π (h²/(h² + c²))^(k/2), which offsets the equations' factors 1/h^k for h = r and h = sin θ.

    An angle brings k = 2 into the equations, and a symmetry k = 1.
    """
    box, names, factors = problem.box, problem.box.space_names, []
    for axis in {axis for axis, _ in problem.centres}:
        is_radius = names[axis] == "r"
        distance = Symbol("r") / number(box.upper[axis]) if is_radius else call("sin", Symbol("theta"))
        twice = "phi" in names or (is_radius and "theta" in names)
        factors.append((1 + _CORE**2 / (distance**2 + number(1e-24))) ** number(-1 if twice else -0.5))
    return sympy.Mul(*factors)
