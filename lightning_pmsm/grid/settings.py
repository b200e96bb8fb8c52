"""Grids over ranges: the same cells at Chebyshev's points of each range, and one polynomial through those."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from lightning_pmsm.grid.history import History, State, between
from lightning_pmsm.grid.newton import GridFailure
from lightning_pmsm.grid.stepping import require_room
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.tables.arrays import Array

_FIRST_POINTS, _MORE_POINTS = 3, 2
"""A range has so many points on the first grid, and so many more on each that follows."""


def settings_of(problem: Problem, number: float) -> list[Array]:
    """Return the points of each range on the grid with that number."""
    shares = (1 - np.cos(np.linspace(0, np.pi, _FIRST_POINTS + round(_MORE_POINTS * number)))) / 2
    return [
        r.lower * (r.upper / r.lower) ** shares if r.logarithmic else r.lower + (r.upper - r.lower) * shares
        for r in problem.ranges
    ]


def joined(histories: Sequence[History], settings: Sequence[Array]) -> History:
    """Join the histories of all settings, on times that lie as densely as theirs do on average."""
    if not settings:
        return histories[0]
    if firings := [firing for history in histories for firing in history.firings]:
        raise GridFailure(f"{firings[0].name} at some settings")
    times, states = histories[0].times, [history[1:3] for history in histories]
    if len(times):
        pooled = np.concatenate([history.times for history in histories])
        switches = reduce(np.intersect1d, (history.times[1:][np.diff(history.times) == 0] for history in histories))
        times = np.quantile(pooled, np.linspace(0, 1, max(len(history.times) for history in histories)))
        times = np.sort(np.concatenate([np.union1d(times, switches), switches]))
        require_room(len(times) * len(histories) * histories[0].values.shape[1])
        states = [_at_times(history, times) for history in histories]
    values, rates = (
        np.stack(part, 1).reshape(len(part[0]), *map(len, settings), -1) for part in zip(*states, strict=True)
    )
    return History(times, values, rates, (), settings)


def _at_times(history: History, times: Array) -> tuple[Array, Array]:
    """Interpolate a history. A time that is there twice gets the states before and after its switch."""
    own, is_second = [State(*state) for state in zip(*history[:3], strict=True)], np.diff(times, prepend=times[0]) == 0
    later = np.where(is_second, history.times.searchsorted(times, "right"), history.times.searchsorted(times))
    return History.of([between(own[k - 1], own[k], t) for k, t in zip(later, times, strict=True)])[1:3]
