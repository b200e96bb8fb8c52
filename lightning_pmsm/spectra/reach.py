"""The walls that stand for infinite ends. They move out until the modes have faded before them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from lightning_pmsm.errors import InputError
from lightning_pmsm.estimation.wording import in_words
from lightning_pmsm.geometry.box import Face
from lightning_pmsm.problem.focus import FarWall
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.spectra.level import Level
from lightning_pmsm.spectra.mesh import Setting
from lightning_pmsm.spectra.pencil import pencil_of
from lightning_pmsm.spectra.wells import PER_OCTAVE, Well, far_field, lowest_well

_FIRST, _FURTHEST = {1: 7.0, 2: 6.0, 3: 4.6}, 2e4
"""The walls start so many widths from the well. A mode that has not faded within the second number is not bound."""
_TAIL, _SPREAD = 0.2, 1e-3
"""A mode's tail is its square's share in this last part of the way to a wall. Above the second, it is loose."""
_ROOMY = 4 * PER_OCTAVE
"""Beyond one dimension, walls 16 widths out in a flat potential are far enough to count the bound states."""
_VISIBLE = 0.01


def no_lowest(problem: Problem, how: str) -> InputError:
    """Return the error for a spectrum that is not bounded below."""
    pencil = pencil_of(problem)
    name, turned = (
        pencil.wanted.name,
        f"write -{pencil.wanted.name} for {pencil.wanted.name}, or " * (pencil.exponent == 1),
    )
    return InputError(
        f"eigenvalue: the spectrum has no lowest value, since {name} falls without bound {how}. If the highest are "
        f"wanted, as of a growth rate, {turned}give a value near them, as in {{name: {name}, near: 1}}"
    )


@dataclass(frozen=True)
class Reach:
    """A problem with its infinite ends, the wells that are known, and the places of the walls."""

    written: Problem
    wells: tuple[Well, ...]
    places: Mapping[Face, float]

    @staticmethod
    def first(problem: Problem, settings: Sequence[Setting]) -> "Reach":
        """Put the walls around the lowest well of each setting."""
        return Reach(problem, (), {}).with_wells([lowest_well(pencil_of(problem), setting) for setting in settings])

    def with_wells(self, wells: Sequence[Well]) -> "Reach":
        places = dict(self.places)
        for (axis, side), well in ((face, well) for face in self.written.infinite for well in wells):
            place = (well.centre[axis] + (2 * side - 1) * _FIRST[len(well.widths)] * well.widths[axis]).item()
            places[axis, side] = (min, max)[side](place, places.get((axis, side), place))
        return Reach(self.written, (*self.wells, *wells), places)

    def closed(self, shown: Mapping[Face, float] | None = None) -> Problem:
        """Return the problem between the walls, on which its fields are zero. Figures reach as far as is `shown`."""
        problem, pencil = self.written, pencil_of(self.written)
        given, parts = {face for wall in problem.walls for face in wall.faces}, 1 + bool(problem.complex_fields)
        counts = [order // 2 + (order % 2 and 2 * f + 1 < len(pencil.orders)) for f, order in enumerate(pencil.orders)]
        held = tuple(
            (name, k)
            for f, count in enumerate(counts)
            for k in range(count)
            for name in problem.real_fields[parts * f :][:parts]
        )
        inner = shown or {face: self._within(face, 2 * _TAIL) for face in self.places}
        return problem.closed(
            [FarWall(face, x, abs(x - inner[face]), () if face in given else held) for face, x in self.places.items()]
        )

    def _within(self, face: Face, share: float) -> float:
        """Return the place that lies this share of the way from a wall to the nearest well."""
        nearest = (min, max)[face[1]](well.centre[face[0]].item() for well in self.wells)
        return self.places[face] + share * (nearest - self.places[face])

    def tails(self, level: Level) -> dict[Face, np.ndarray]:
        """Return the tail of each wanted mode at each wall."""
        probes = level.system.mesh.probes(level.system.setting)
        squares = level.at(probes).abs().square().sum(1)[:, level.wanted]
        beyond = {(a, side): (probes[0][:, a] > self._within((a, side), _TAIL)) == side for a, side in self.places}
        return {face: (squares[rows].sum(0) / squares.sum(0)).numpy() for face, rows in beyond.items()}

    def shown(self, levels: Sequence[Level]) -> dict[Face, float]:
        """Return how far toward each wall a mode can be seen."""
        seen = []
        for level in levels:
            points, weights = level.system.mesh.probes(level.system.setting)
            sizes = level.at((points, (weights > 0).double())).abs().amax(1)[:, level.wanted]
            seen.append(points[(sizes > _VISIBLE * sizes.amax(0)).any(1)])
        ends = torch.cat(seen).aminmax(dim=0)
        return {
            (a, side): (max, min)[side](ends[side][a].item(), self._within((a, side), _TAIL)) for a, side in self.places
        }

    def widened(self, level: Level, most: float) -> "Reach | None":
        """Move out the walls at which a tail is above `most`, or beyond which a lower mode could lie."""
        if not self.places:
            return None
        tails, places = self.tails(level), dict(self.places)
        is_loose = np.max(list(tails.values()), 0) > _SPREAD
        if well := self._lower_well(level, is_loose):
            return self.with_wells([well])
        for face in (face for face, tail in tails.items() if tail.max() > min(most, _SPREAD)):
            width = max(well.widths[face[0]].item() for well in self.wells)
            if abs(self.places[face] - self._within(face, 1)) < _FURTHEST * width:
                places[face] = self._within(face, -3.0 if tails[face].max() > 10 * _SPREAD else -0.7)
        if places == self.places and is_loose.any():
            raise self._unbound(level, int((~is_loose).sum()))
        return None if places == self.places else replace(self, places=places)

    def _lower_well(self, level: Level, is_loose: np.ndarray) -> Well | None:
        """Look behind the walls for a place where the potential is below the highest eigenvalue that is wanted."""
        pencil, d = level.system.pencil, len(level.system.mesh.breaks)
        point = torch.cat([self.wells[0].centre[:d], self.wells[0].centre.new_tensor(level.system.setting)])
        if pencil.wanted.near is not None or (far := far_field(pencil, Well(point, self.wells[0].widths))) is None:
            return None
        (points, least), values = far, level.values[level.wanted].real.tolist()
        last, before = least[:, -1].min().item(), least[:, -2 * PER_OCTAVE].min().item()
        if last < values[0] and (last == -math.inf or last < before - abs(before) / 2 - np.abs(level.values).max()):
            raise no_lowest(pencil.problem, "toward infinity, as the potential does")
        is_behind = ~pencil.problem.box.contains(points.flatten(0, 1)).view_as(least)
        has_drift = any(len(term.beta) == 1 for term in pencil.equations.terms) and not pencil.problem.system.is_curved
        if {face[0] for face in self.places} == set(range(d)) and not (has_drift or pencil.problem.regions):
            threshold, slack = last if d == 1 else least[:, -1].max().item(), 1e-4 * np.abs(level.values).max()
            is_flat = d > 1 and (least[is_behind] > threshold - slack).all() and is_behind[:, _ROOMY].sum() == 0
            if values[-1] > threshold + slack and (is_flat or not is_loose.any()):
                raise self._unbound(level, sum(value < threshold for value in values))
        is_closed = (least > values[-1]).flip(1).cummax(1).values.flip(1)
        lower = (least < values[-1]) & is_behind & is_closed
        if is_loose.any() or not lower.any():
            return None
        return Well(points[lower][least[lower].argmin()], self.wells[0].widths)

    def _unbound(self, level: Level, count: int) -> InputError:
        problem, wanted = self.written, level.system.pencil.wanted
        setting = dict(zip(problem.box.range_names, level.system.setting, strict=True))
        where, fewer = f"at {in_words(setting)}, " * bool(setting), f"write count: {count}, or " * bool(count)
        return InputError(
            f"eigenvalue: {where}there are {count} bound state(s), and count asks for {wanted.count}. Beyond lies a "
            f"continuous spectrum, whose waves do not fade toward infinity; {fewer}give finite ends"
        )
