"""Finer and finer meshes, until the eigenvalues on two of them agree.

If the changes from mesh to mesh fall by the factor q, the last mesh's error is the last change times q/(1 - q).
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_pmsm.errors import InputError
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.grid.work import WorkAccount
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.spectra.level import Level, cost_of
from lightning_pmsm.spectra.mesh import Mesh, Setting
from lightning_pmsm.spectra.pencil import Pencil, Term, pencil_of
from lightning_pmsm.spectra.reach import Reach, no_lowest
from lightning_pmsm.tables.arrays import Array

AIM, CHEAP = 0.08, 0.06
"""Errors are brought below the first share of the tolerance, as long as that takes the second share of the work."""
UNLIKE = 0.2
"""Modes on two meshes that differ by more are not the same."""
_FACTORS = (0.3, 6.0)
"""q/(1 - q) is held within these, since two changes tell q only roughly."""
_SLOW = 0.12
"""A larger q is that of a singularity. Smooth modes have about 0.02."""
_SUDDEN = 3e-3
"""A change below this share of the one before is taken for a coincidence."""
_ROUNDING, _MOST_LEVELS, _FALLS = 1e-10, 14, 4


class Comparison(NamedTuple):
    """The wanted modes of a level against a coarser one."""

    changes: Array
    """Those of the eigenvalues."""
    mode_changes: Array
    mixing: Tensor
    """The combinations of the coarser modes that are nearest to them, as columns."""


def compared(fine: Level, coarse: Level) -> Comparison:
    """Match the eigenvalues. A mode is set against all coarser ones whose eigenvalues cannot be told from its own."""
    from scipy.optimize import linear_sum_assignment

    probes, distances = (
        fine.system.mesh.probes(fine.system.setting),
        np.abs(fine.eigenvalues[fine.wanted, None] - coarse.eigenvalues),
    )
    changes = np.full(len(distances), np.inf)
    rows, columns = linear_sum_assignment(distances**2)
    changes[rows] = distances[rows, columns]
    own, others = fine.at(probes).flatten(0, 1)[:, fine.wanted], coarse.at(probes).flatten(0, 1)
    mixing = own.new_zeros(others.shape[1], own.shape[1])
    for k, row in enumerate(distances):
        alike = torch.from_numpy(row <= 4 * changes.max() + 1e-6 * np.abs(fine.eigenvalues).max())
        mixing[alike, k] = torch.linalg.lstsq(others[:, alike], own[:, k]).solution
    return Comparison(changes, ((others @ mixing - own).norm(dim=0) / own.norm(dim=0)).numpy(), mixing)


def size_of(levels: Sequence[Level]) -> float:
    """Return what errors refer to: the largest wanted eigenvalue, or if that is zero, a share of the next ones."""
    return max(max(np.abs(own.eigenvalues[own.wanted]).max(), 1e-3 * np.abs(own.eigenvalues).max()) for own in levels)


def require_a_lowest(pencil: Pencil) -> None:
    """Refuse a single equation whose short waves, a (iξ)^M + μ b (iξ)^K = 0, have ever lower eigenvalues."""
    box, terms = pencil.problem.box, pencil.equations.terms
    if pencil.wanted.near is not None or len(pencil.orders) > 1 or max(term.power for term in terms) != 1:
        return
    values = pencil.equations.at(box.points(500, None, Random("lowest")))
    for axis in range(box.space_dimension):
        along = [[t for t in terms if t == Term(0, 0, (axis,) * len(t.beta), power)] for power in (0, 1)]
        if all(along) and len((a := max(along[0])).beta) > len((b := max(along[1])).beta):
            ratios = -(1j ** (len(a.beta) - len(b.beta))) * values[a] / values[b]
            if (ratios.real < -1e-6 * ratios.abs()).any():
                raise no_lowest(pencil.problem, "for ever shorter waves")


def settings_of(problem: Problem) -> list[Setting]:
    """Return the median of the ranges and up to four of their corners. The meshes have to serve all of them."""
    ranges = Box(problem.box.ranges)
    corners = list(itertools.product(*zip(ranges.lower, ranges.upper, strict=True))) if problem.ranges else []
    corners = corners if len(corners) <= 4 else [corners[k] for k in (0, 1, -2, -1)]
    return [tuple(entry.median for entry in problem.ranges), *corners]


@dataclass(frozen=True)
class Refined:
    """The last two levels at each setting, and the errors of the last."""

    reach: Reach
    coarse: list[Level]
    fine: list[Level]
    ratio: float
    """q, or zero before it is known."""
    factor: float
    errors: Array
    mode_errors: Array
    mode_change: float
    """The largest between the two levels."""
    limit: str = ""
    """What has ended the refinement short of its aim."""


def refined(problem: Problem, tolerance: float, account: WorkAccount) -> Refined:
    """Solve a problem as it was written, with any infinite ends."""
    settings, most_tail = settings_of(problem), 1e-3 * min(tolerance, 1e-4)
    reach, history = Reach.first(problem, settings), list[list[Level]]()
    mesh, found = Mesh.first(pencil_of(reach.closed()), reach.wells, settings), None
    solves = len(settings) + (10 * 3 ** len(problem.ranges) if problem.ranges else 0)
    if cost_of(mesh, settings[0]) * len(settings) > account.limit:
        raise InputError("eigenvalue: even the first mesh is too large; ask for fewer modes, or use budget=thorough")
    while True:
        earlier = history[-1] if history else [None] * len(settings)
        history.append([Level.solved(mesh, *pair, account) for pair in zip(settings, earlier, strict=True)])
        found = _judged(reach, history) if len(history) > 1 else None
        is_trusted = found is None or found.mode_change < UNLIKE
        noise = max(most_tail, 0.1 * found.mode_change**2) if found else np.inf  # A coarse mesh makes tails of its own.
        wider = next(filter(None, (reach.widened(level, noise) for level in history[-1] if is_trusted)), None)
        if (
            wider
            and cost_of(start := Mesh.first(pencil_of(wider.closed()), wider.wells, settings), settings[0]) * solves * 4
            < account.limit - account.spent
        ):
            reach, mesh, history = wider, start, []
            continue
        _require_no_fall(history)
        errors = [np.max(own, 0) for own in zip(*(level.errors for level in history[-1]), strict=True)]
        mesh = mesh.refined(errors, len(history) > 2 and is_trusted and found is not None and found.ratio > _SLOW)
        work = account.spent + cost_of(mesh, settings[0]) * solves
        if found is None and work < np.inf:
            continue
        if found is None:
            raise InputError("eigenvalue: a second mesh would not fit into the memory; ask for fewer modes or fields")
        error = found.errors.max() / size_of(found.fine) if is_trusted and not found.coarse[0].unresolved else np.inf
        if error < AIM * tolerance or (error < 0.4 * tolerance and work > CHEAP * account.limit):
            return found
        if work > account.limit or len(history) == _MOST_LEVELS:
            limit = "work" if account.limit < work < np.inf else "memory" if work == np.inf else "levels"
            return replace(found, limit=limit)


def _judged(reach: Reach, history: Sequence[Sequence[Level]]) -> Refined:
    steps = [[*map(compared, fine, coarse)] for coarse, fine in itertools.pairwise(history[-3:])]
    *before, changes = (np.max([own.changes for own in step], 0) for step in steps)
    size, ratio, factor = size_of(history[-1]), 0.0, 2.0
    if before and changes.max() > 10 * _ROUNDING * size:
        ratio = min(changes.max() / before[0].max(), 0.99)
        factor, changes = float(np.clip(ratio / (1 - ratio), *_FACTORS)), np.maximum(changes, _SUDDEN * before[0])
    tails = np.max([np.zeros(len(changes)), *(tail for own in history[-1] for tail in reach.tails(own).values())], 0)
    mode_changes = np.max([own.mode_changes for own in steps[-1]], 0)
    mode_errors = min(factor, 1) * mode_changes + np.sqrt(tails)
    errors = factor * changes + size * (tails + _ROUNDING)
    return Refined(reach, list(history[-2]), list(history[-1]), ratio, factor, errors, mode_errors, mode_changes.max())


def _require_no_fall(history: Sequence[Sequence[Level]]) -> None:
    """Refuse a lowest eigenvalue that falls further with each mesh."""
    pencil = history[0][0].system.pencil
    for levels in zip(*history[-_FALLS - 1 :], strict=True) if pencil.wanted.near is None else ():
        falls = -np.diff(lowest := [level.values[0].real for level in levels])
        if len(falls) == _FALLS and falls[0] > 0 and (np.diff(falls) > 0).all() and falls[-1] > 0.2 * abs(lowest[-1]):
            raise no_lowest(pencil.problem, "on finer meshes")
