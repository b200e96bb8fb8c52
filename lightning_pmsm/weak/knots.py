"""Where the splines' cells end: first from the formulas, and then so that each holds as much of a solution's error."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray

from lightning_pmsm.analysis.features import features_of
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.geometry.surfaces import Surface
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.features import density_along
from lightning_pmsm.weak.form import weak_form
from lightning_pmsm.weak.galerkin import Galerkin, Linearisation, SplineFields
from lightning_pmsm.weak.splines import DEGREE, Line, Splines

_POINTS, _BINS, _TOUCHING = 400, 2000, 1e-9
_ORDER = 1 / 4
"""A cell is cut into pieces by this power of its squared error. 1/7 suits smooth fields, and 1 a corner."""
_EVEN = 0.5
"""For each cell that follows the error, so many are spread evenly. Their nodes have to resolve a network too."""
_EVERY = 5


def first_splines(problem: Problem, setting: Sequence[float], count: int) -> Splines:
    """Place about so many splines by the formulas alone."""
    return _with_size(*_by_formulas(problem, setting), count)


def _by_formulas(problem: Problem, setting: Sequence[float]) -> tuple[list[Line], list[NDArray[np.float64]]]:
    """Fix a break on each plane across an axis. Spread the others over the box, any other surfaces and features.

    Return very fine lines, and how many cells each of theirs should become, up to a factor.
    """
    box, extents, lines, pieces = problem.box, _extents(problem, setting), [], []
    for axis, (lower, upper, length) in enumerate(zip(box.lower, box.upper, box.space_lengths, strict=False)):
        fixed, x = [lower, upper], np.linspace(lower, upper, _BINS)
        stretches = [extent[axis] for extent in extents if extent[axis][1] - extent[axis][0] > _TOUCHING * length]
        for place in (extent[axis][0] for extent in extents if extent[axis] not in stretches):
            if min(abs(place - other) for other in fixed) > length / _BINS:
                fixed.append(place)
        # The cells are halfway between square ones and as many on each axis.
        counted = (x - lower) / math.sqrt(length * max(box.space_lengths))
        counted += sum(np.interp(x, stretch, [0, 1]) for stretch in stretches) / max(len(stretches), 2)
        if density := density_along(features_of(problem).placed, axis):
            mass = np.append(0, torch.cumulative_trapezoid(density[1], density[0]))
            counted += np.interp(x, density[0], mass / mass[-1])
        lines.append(Line(tuple(x.tolist()), tuple(sorted(fixed)), box.periodic[axis]))
        pieces.append(np.diff(counted))
    return lines, pieces


def _extents(problem: Problem, setting: Sequence[float]) -> list[list[list[float]]]:
    """Return the least and the greatest coordinates of each surface in the box."""
    box, found = problem.box, []
    points = box.sample(_POINTS, Random("knots"))
    points[:, box.space_dimension :] = points.new_tensor(setting)
    for surface in (Surface(level, box) for level in weak_form(problem).levels):
        level, slopes = surface.at(feet := surface.projected(points))
        if len(feet := feet[level.abs() < _TOUCHING * (slopes * feet.new_tensor(box.lengths)).norm(dim=1)]):
            found.append(torch.stack(feet.aminmax(dim=0), 1).tolist())
    return found


def adapted(system: Galerkin, fields: SplineFields, count: int) -> Splines:
    """Equidistribute the error of some fields (de Boor, 1973), and keep a share of the cells where the formulas say."""
    (lines, least), wanted = _by_formulas(system.problem, system.setting), []
    at = Linearisation(system, system.jets(fields))
    for axis, (line, old) in enumerate(zip(lines, fields.splines.lines, strict=True)):
        errors = np.convolve(np.pad(_errors_along(at, fields, axis) ** _ORDER, 1, "edge"), [1, 2, 1], "valid")
        wanted.append(np.diff(np.interp(line.breaks, old.breaks, np.append(0, errors.cumsum()))))
    factor = sum(map(np.sum, least)) / max(sum(map(np.sum, wanted)), 1e-300)
    return _with_size(lines, [factor * own + _EVEN * kept for own, kept in zip(wanted, least, strict=True)], count)


def _errors_along(at: Linearisation, fields: SplineFields, axis: int) -> NDArray[np.float64]:
    """Return each cell's squared error in the fluxes, as a share of those, that its width h along an axis causes.

    A slope errs by about h² times the jump of the third derivative into the next cell.
    """
    system, inside, line = at.system, at.system.inside, at.system.splines.lines[axis]
    points, weights, slopes = inside.points[::_EVERY], inside.weights[::_EVERY], at.slopes[0][::_EVERY, :, 1:, :, 1:]
    cells, breaks, top = line.cells(points[:, axis]), points.new_tensor(line.breaks), [(axis,) * DEGREE]
    widths, here = breaks.diff(), fields.derivatives(points, top)[0]
    jumps = torch.zeros_like(here)
    for side in (0, 1):
        beside, edge = points.clone(), breaks[cells + side]
        beside[:, axis] = edge + (2 * side - 1) * 1e-3 * widths.min()
        counts = system.problem.box.holds(beside) & ~torch.isin(edge, points.new_tensor(line.fixed))
        jumps = jumps.maximum((fields.derivatives(beside, top)[0] - here).abs() * counts[:, None])
    errors = torch.einsum("neaf,nf->nea", slopes[..., axis].abs(), jumps * widths[cells, None] ** 2)
    terms = torch.einsum("neafb,bnf->nea", slopes.abs(), fields(points, system.form.basis)[1:].abs())
    shares = (errors.square().sum(2) / (weights @ terms.square().sum(2))).nan_to_num(0, 0, 0).sum(1)
    return torch.zeros_like(widths).index_add_(0, cells, weights * shares).numpy()


def _with_size(lines: Sequence[Line], pieces: Sequence[NDArray[np.float64]], count: int) -> Splines:
    """Cut the cells into a common multiple of their `pieces`, the first that gives at least so many splines."""
    factor = 1 / max(p.sum() for p in pieces)
    while True:
        splines = Splines(tuple(line.redivided(factor * p) for line, p in zip(lines, pieces, strict=True)))
        if len(splines) >= count:
            return splines
        factor *= 1.05
