"""The cells along each axis. They end on every plane across it, and stretch with those that a range moves."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import torch
from sympy import Expr, Symbol
from torch import Tensor

from lightning_pmsm.analysis.features import features_of
from lightning_pmsm.errors import InputError
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.random import Random, sobol
from lightning_pmsm.geometry.roots import bisected
from lightning_pmsm.geometry.surfaces import SWITCHING, Surface, levels_in
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.features import density_along
from lightning_pmsm.spectra.pencil import Pencil
from lightning_pmsm.spectra.wells import Well
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.tables.arrays import Array
from lightning_pmsm.weak.splines import Line, Splines

Setting = tuple[float, ...]

_DEGREES = {1: 7, 2: 5, 3: 4}
_CELLS, _CELLS_PER_FOLD = {1: 8, 2: 4, 3: 2}, {1: 4.0, 2: 2.6, 3: 1.7}
"""By the dimension: the first cells on an axis, and those for each factor e in the distance from a well."""
_GROWTH, _PIECES = {1: 1.5, 2: 1.45, 3: 1.3}, (1.15, 6.0)
"""A finer mesh has so many times the cells on each axis. Each cell becomes between so many pieces."""
_ORDER = 1 / 5
"""The pieces go with this power of a cell's squared error, between 1/11 for smooth modes and 3/4 at a corner."""
_LAYERS, _SINGULAR = np.array([0.25, 0.06]), 0.5
"""These shares of the cell beside a plane become breaks, if its pieces are above the second share of the most."""
_LADDER = torch.linspace(-40, 40, 2001, dtype=torch.float64, device="cpu").sinh()
_TOUCHING, _PROBES = 1e-9, 1024


@dataclass(frozen=True, eq=False)
class Planes:
    """The surfaces of a problem, and the places at which they cut each axis."""

    problem: Problem
    wells: Sequence[Well]

    @cached_property
    def levels(self) -> list[Expr]:
        """The formulas on whose zeros the domain ends, or the coefficients have a jump or a kink."""
        cuts = (level for cut in self.problem.regions for level in cut.levels)
        return list(dict.fromkeys([*cuts, *levels_in(self.problem.expressions, SWITCHING)]))

    @cached_property
    def surfaces(self) -> list[Surface]:
        return [Surface(level, self.problem.box) for level in self.levels]

    @cached_property
    def _ends(self) -> Operator:
        return Operator([self.problem.ends[face] for face in sorted(self.problem.ends)], self.problem.scope)

    @cached_property
    def _across(self) -> list[list[Surface]]:
        space = [*map(Symbol, self.problem.box.space_names)]
        return [[s for s in self.surfaces if algebra.symbols_in(s.level) & set(space) == {x}] for x in space]

    def extents(self, setting: Setting) -> list[Tensor]:
        """Return the corners (2, coordinates) of the box around each small closed surface, such as that of a hole."""
        box, found = self.problem.box, []
        starts, lengths = box.sample(_PROBES, Random("extents")), torch.tensor(box.lengths, dtype=torch.float64)
        starts[:, box.space_dimension :] = starts.new_tensor(setting)
        for surface in self.surfaces if box.space_dimension > 1 else ():
            level, slopes = surface.at(feet := surface.projected(starts))
            if len(feet := feet[level.abs() < _TOUCHING * (slopes * lengths).norm(dim=1)]):
                shares = ((ends := torch.stack(feet.aminmax(dim=0))).diff(dim=0)[0] / lengths)[: box.space_dimension]
                found += [ends] if _TOUCHING < shares.min() <= shares.max() < 0.5 else []
        return found

    def points(self, axis: int, x: Tensor, setting: Setting) -> Tensor:
        """Make points with these places on an axis."""
        points = x.new_tensor([*[0.0] * len(self._across), *setting]).repeat(len(x), 1)
        points[:, axis] = x
        return points

    def ruler(self, axis: int, setting: Setting) -> Tensor:
        """Return rising places from end to end of an axis, which resolve the wells too."""
        lower, upper = self._ends(self.points(axis, torch.zeros(1).double(), setting)).view(-1, 2)[axis].tolist()
        near = [well.centre[axis] + well.widths[axis] * _LADDER for well in self.wells]
        return torch.cat([torch.linspace(lower, upper, 1001, dtype=torch.float64), *near]).clamp(lower, upper).unique()

    def on(self, axis: int, setting: Setting) -> tuple[Array, list[bool]]:
        """Return the ends of an axis and the planes between them, and whether the fields have a kink at each."""
        x, kinked = self.ruler(axis, setting), {own.surface.level for own in self.problem.interfaces}
        ends, points = x[[0, -1]].tolist(), self.points(axis, x, setting)
        seams = (
            own.surface
            for own in self.problem.interfaces
            if own.surface.level.free_symbols == {Symbol(self.problem.box.names[axis])}
        )
        found = dict.fromkeys(
            ends, self.problem.box.periodic[axis] and any(own.at(points[:1])[0] == 0 for own in seams)
        )
        for surface in self._across[axis]:
            signs = surface.at(points)[0] > 0
            rows = (signs[1:] != signs[:-1]).nonzero()[:, 0]
            places = bisected(partial(_has_sign, surface, signs[rows]), points[rows], points[rows + 1], 45)[1]
            for place in places[:, axis].tolist():
                same = (other for other in found if abs(place - other) < _TOUCHING * (ends[1] - ends[0]))
                found[place] = found.get(place := next(same, place), False) or surface.level in kinked
        return np.array(sorted(found)), [found[place] for place in sorted(found)]


@dataclass(frozen=True, eq=False)
class Mesh:
    """The `breaks` on each axis are numbers that are k on its k-th plane, and linear between the planes."""

    pencil: Pencil
    planes: Planes
    breaks: tuple[Array, ...]

    @staticmethod
    def first(pencil: Pencil, wells: Sequence[Well], settings: Sequence[Setting]) -> "Mesh":
        """Spread cells evenly, and geometrically around the wells, any holes and any narrow features."""
        problem, planes, breaks = pencil.problem, Planes(pencil.problem, wells), []
        d, lengths = problem.box.space_dimension, problem.box.space_lengths
        waves = 1 if pencil.wanted.count == 1 else pencil.wanted.count ** (1 / d)
        for axis in range(d):
            x, is_open = planes.ruler(axis, settings[0]).numpy(), any(face[0] == axis for face in problem.infinite)
            slenderness = 1.0 if problem.system.is_curved or problem.infinite else lengths[axis] / max(lengths)
            density = np.full(len(x), (_CELLS[d] * (not is_open) + 1.5 * waves * slenderness**0.5) / (x[-1] - x[0]))
            for well in (well for well in wells if is_open or well.widths[axis] < lengths[axis] / 8):
                distances = np.hypot(2 * well.widths[axis].item(), x - well.centre[axis].item())
                density = np.maximum(density, _CELLS_PER_FOLD[d] * waves**0.5 / distances)
            for lower, upper in (ends[:, axis].tolist() for ends in planes.extents(settings[0])):
                x, density = _on_more(x, density, (lower + upper) / 2 + (upper - lower) * _LADDER.numpy())
                density = np.maximum(density, _CELLS_PER_FOLD[d] / np.hypot(upper - lower, 2 * x - lower - upper) * 2)
            if narrow := density_along(features_of(problem).placed, axis):
                x, density = _on_more(x, density, narrow[0].numpy())
                density = np.maximum(density, _CELLS_PER_FOLD[d] * np.interp(x, *narrow))
            fixed = planes.on(axis, settings[0])[0]
            counted = np.append(0, np.cumsum(np.diff(x) * (density[1:] + density[:-1]) / 2))
            breaks.append(_divided(np.interp(x, fixed, range(len(fixed))), counted, 2))
        return Mesh(pencil, planes, tuple(breaks))

    def refined(self, errors: Sequence[Array], is_slow: bool) -> "Mesh":
        """Cut every cell, and most finely those with the largest squared errors along their axis.

        Slow convergence means a singularity. Cells then shrink geometrically toward the planes with large errors.
        """
        goal = math.prod(len(breaks) - 1 for breaks in self.breaks) * _GROWTH[len(errors)] ** len(errors)
        shares = [(own / max(*map(np.max, errors), 1e-300) + 1e-30) ** _ORDER for own in errors]
        for factor in 1.05 ** np.arange(400):
            pieces = [(factor * own).clip(*_PIECES) for own in shares]
            if math.prod(map(np.sum, pieces)) >= goal:
                break
        breaks = [_divided(old, np.append(0, own.cumsum()), 1) for old, own in zip(self.breaks, pieces, strict=True)]
        layers = _LAYERS[: (1 if len(errors) > 2 or max(self.pencil.orders) > 2 else None)]
        for axis, (old, own) in enumerate(zip(self.breaks, shares, strict=True) if is_slow else ()):
            for k, way in (
                (k, way) for k in np.flatnonzero(old % 1 == 0) for way in (-1, 1) if 0 <= k + way < len(old)
            ):
                if own[k + min(way, 0) :: way][:3].max() > _SINGULAR:
                    beside = breaks[axis][np.searchsorted(breaks[axis], old[k]) + way]
                    breaks[axis] = np.union1d(breaks[axis], old[k] + (beside - old[k]) * layers)
        return replace(self, breaks=tuple(breaks))

    def splines(self, setting: Setting) -> list[Splines]:
        """Return those of each field. A multiplier's have half the cells and a lower degree, as stability asks."""
        d, highest = len(self.breaks), max(self.pencil.orders)
        degree, planes = _DEGREES[d] + (d > 1 and highest > 2), [self.planes.on(axis, setting) for axis in range(d)]

        def line(axis: int, order: int) -> Line:
            (fixed, kinks), breaks = planes[axis], self.breaks[axis]
            if len(fixed) != breaks[-1] + 1:
                raise InputError(
                    f"ranges: within them, a surface across {self.pencil.problem.box.names[axis]} meets another one or "
                    "an end; split the range there"
                )
            breaks = breaks if order else np.union1d(breaks[::2], range(len(fixed)))
            smoothness = [0 if kink else order - 1 for kink in kinks[:-1]]
            smoothness[0] = smoothness[0] if len(fixed) > 2 or kinks[0] else degree
            places, is_periodic = np.interp(breaks, range(len(fixed)), fixed), self.pencil.problem.box.periodic[axis]
            return Line(tuple(places), tuple(fixed), is_periodic, degree - (not order), tuple(smoothness))

        by_order = {order: Splines(tuple(line(axis, order) for axis in range(d))) for order in set(self.pencil.orders)}
        return [by_order[order] for order in self.pencil.orders]

    def probes(self, setting: Setting) -> tuple[Tensor, Tensor]:
        """Return points that move with the planes, as many in each cell, and the roots of their weights."""
        problem, unit = self.pencil.problem, sobol(_PROBES * len(self.breaks), len(self.breaks))
        points, weights = self.planes.points(0, unit[:, 0], setting), torch.ones(len(unit), dtype=torch.float64)
        for axis, breaks in enumerate(self.breaks):
            fixed, counted = self.planes.on(axis, setting)[0], unit[:, axis].numpy() * (len(breaks) - 1)
            places = np.interp(breaks, range(len(fixed)), fixed)
            points[:, axis] = torch.from_numpy(np.interp(counted, range(len(places)), places))
            weights *= torch.from_numpy(np.diff(places)[counted.astype(int)])
        weights *= Operator([problem.system.volume], problem.scope)(points)[:, 0] * ~problem.box.removed(points)
        return points, (weights / weights.sum()).sqrt()


def _on_more(x: Array, density: Array, more: Array) -> tuple[Array, Array]:
    """Return a density on some more places."""
    fine = np.union1d(x, more.clip(x[0], x[-1]))
    return fine, np.interp(fine, x, density)


def _has_sign(surface: Surface, signs: Tensor, points: Tensor) -> Tensor:
    return ((surface.at(points)[0] > 0) == signs)[:, None]


def _divided(places: Array, counted: Array, fewest: int) -> Array:
    """Return breaks from 0 to the last place, at all whole numbers and at about each unit of a rising count."""
    breaks = [0.0]
    for k in range(round(places[-1])):
        first, last = np.interp([k, k + 1], places, counted)
        marks = np.linspace(first, last, max(math.ceil(last - first - 1e-6), fewest) + 1)[1:-1]
        breaks += [*np.interp(marks, counted, places), k + 1]
    return np.array(breaks)
