"""The times at which a problem's data switch, and at which a piece of time therefore ends."""

import torch
from sympy import Expr, Symbol
from torch import Tensor

from lightning_pmsm.analysis.features import features_of, passages_of
from lightning_pmsm.geometry.axes import Span, at_time, duration_of
from lightning_pmsm.geometry.box import Face
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.roots import crossings
from lightning_pmsm.geometry.surfaces import SWITCHING, levels_in, levels_where, on_face
from lightning_pmsm.problem.conditions import Wall
from lightning_pmsm.problem.problem import Problem

MOST_SWITCHES = 200
_SCAN, _HALVINGS = 20_001, 50
_JUST_BEFORE = 1e-12
"""A piece ends so much of the time before a switch, so that no row of it sees the data that follow."""
_SHORT = 0.1
"""A pulse that is over within this share of the time gets a piece of its own."""


def switch_times(problem: Problem) -> list[float]:
    """Find the times just before the equations or the boundary data jump or kink."""
    if problem.span is None:
        return []
    levels = levels_in(problem.equations.expressions, SWITCHING)
    for wall in problem.walls:
        levels += [level for face in wall.faces for level in levels_on(problem, wall, face, SWITCHING)]
        levels += levels_in(wall.conditions.expressions, SWITCHING) if wall.cut else []
    (start, end), times, margin = problem.span, set(), margin_of(problem.span)
    windows = [feature.cores[:, -1] for feature in features_of(problem).placed]
    for level in (level for level in set(levels) if level.free_symbols == {Symbol("t")}):
        times |= set(_roots(Operator([level], problem.scope), problem.span, windows))
    gap, kept = 1e3 * margin, [start]
    for t in sorted(times):
        if kept[-1] + gap < t < end - gap:
            kept.append(t - margin)
    return kept[1:]


def margin_of(span: Span) -> float:
    """Return the time by which a piece ends before a switch."""
    return _JUST_BEFORE * max(duration_of(span), *(abs(t) / 100 for t in span))


def _roots(level: Operator, span: Span, windows: list[Tensor]) -> list[float]:
    """Find where a level changes its sign between even times, and times that may lie within narrow `windows`."""

    def values(rows: Tensor, t: Tensor) -> Tensor:
        return level(at_time(t.new_zeros(len(t), level.scope.box.dimension), t))[:, 0]

    marks = torch.cat([torch.linspace(*span, _SCAN, dtype=torch.float64), *windows]).unique()
    return crossings(values, marks[None], _HALVINGS, in_dips=False)[1][:, 0].tolist()


def stop_times(problem: Problem, switches: list[float]) -> list[float]:
    """Return the times at which a piece ends: the switches, and both ends of a short pulse that has none."""
    if problem.span is None or problem.is_global:
        return []
    (first, last), stops = problem.span, list(switches)
    for start, end, width in sorted(passages_of(problem)):
        if end - start < _SHORT * (last - first) and not any(start + width <= t <= end - width for t in stops):
            stops += [t for t in (start, end) if all(abs(t - other) > width for other in stops)]
    stops = sorted(t for t in stops if first < t < last)
    return stops if len(stops) <= MOST_SWITCHES else []


def levels_on(problem: Problem, wall: Wall, face: Face, names: tuple[str, ...]) -> list[Expr]:
    """Return the levels of the named functions in a wall's conditions, as they are on one of its faces."""
    place = on_face(problem.box, face)
    return [part for level in levels_in(wall.conditions.expressions, names) for part in levels_where(level, place)]
