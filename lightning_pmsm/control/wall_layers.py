"""Inputs for the thin layers at the walls of a steady problem.

With no time in which a layer could form by degrees, least squares would rather miss the wall's value than build one.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from lightning_pmsm.control.amplitudes import Start, governing_equations
from lightning_pmsm.networks.features import Formula, shared
from lightning_pmsm.problem.algebra import call, number
from lightning_pmsm.problem.domain import Face, at_time
from lightning_pmsm.problem.portable import to_text
from lightning_pmsm.problem.surfaces import face_level

_THIN = 30.0
"""From so many times its width in the box, a layer gets an input."""
_DISTINCT = 3.0
"""Widths that differ by less share one."""
_POINTS, _MOST_LAYERS = 16, 32


def layer_inputs(start: Start, scale: Tensor) -> list[Formula]:
    """exp(-distance/width), for each width at which the equations let a wall's value fade."""
    box, found = start.problem.box, []
    held = [face for wall in start.problem.walls for face in wall.faces] if box.steady else []
    for face in held:
        rates: list[float] = []
        for rate in _fading_rates(start, face, scale):
            distinct = all(max(rate / other, other / rate) > _DISTINCT for other in rates)
            rates += [rate] * (distinct and rate * box.lengths[face[0]] > _THIN)
        found += [Formula(to_text(call("exp", -number(r) * face_level(box, face)), box), 1.0) for r in rates]
    return shared(found, _MOST_LAYERS)


def _fading_rates(start: Start, face: Face, scale: Tensor) -> Iterator[float]:
    """The λ for which exp(-λ distance) solves a field's own equation, with the coefficients frozen on the wall.

    Of those along the wall, the median is given. The fields are tried above and below their offsets.
    """
    problem, equations = start.problem, start.problem.equations
    points = at_time(problem.box.onto([face], start.pool[:_POINTS, :-1]), problem.time[0])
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
            fastest = [max(fading) for r in roots if len(fading := r.real[r.real > 0.9 * abs(r.imag)])]
            if fastest:
                yield float(np.median(fastest))
