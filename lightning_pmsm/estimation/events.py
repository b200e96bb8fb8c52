"""When events fire, and what that means for a verdict. Grids and networks share this."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lightning_pmsm.estimation.estimate import MOST_ERROR
from lightning_pmsm.estimation.measurement import Firing
from lightning_pmsm.estimation.verdict import Cause, Check, Circumstances
from lightning_pmsm.problem.events import Event
from lightning_pmsm.tables.arrays import Array

Truths = NDArray[np.bool_]

_PARTS, _ROUNDS = 8, 10
"""An interval is cut into so many parts, so many times over, to find where a condition becomes true."""
_PILE = 12
"""Events pile up if so many fire in an instant."""


class Rise(NamedTuple):
    """The first time at which conditions become true, which those are, and which hold then."""

    t: float
    rising: Truths
    held: Truths


def first_rise(truths: Callable[[Array], Truths], times: Array, held: Truths) -> Rise:
    """Search between some times. `truths` (events, T) are `held` at the first. If none rises, that is the last time."""
    found = np.column_stack([held, truths(times[1:])])
    for _ in range(_ROUNDS):
        if not (rises := found[:, 1:] & ~found[:, :-1]).any():
            return Rise(float(times[-1]), rises[:, -1], found[:, -1])
        k = int(rises.any(0).argmax())
        rise, times = (
            Rise(float(times[k + 1]), rises[:, k], found[:, k + 1]),
            np.linspace(times[k], times[k + 1], _PARTS + 1),
        )
        found = np.column_stack([found[:, k], truths(times[1:-1]), found[:, k + 1]])
    return rise


def firing_of(event: Event, t: float, earlier: Sequence[Firing], instant: float, most: int) -> Firing:
    """Record an event. It stops the run if it sets nothing, or if it ends a pile or is one more than the `most`."""
    recent = earlier[-_PILE:]
    is_pile = len(earlier) >= most or (len(recent) == _PILE and t - recent[0].t < instant)
    return Firing(event.name, t, is_pile or not event.values, sorted({own.name for own in recent}) if is_pile else ())


def piling(firings: Sequence[Firing]) -> Cause | None:
    """Name the events that have piled up, if any have."""
    for firing in (firing for firing in firings if firing.piled):
        words = f"the events {' and '.join(firing.piled)} pile up at t = {firing.t:.6g}"
        return Cause(words, ["a gap between the levels at which they fire", "a smooth law in place of the switch"])
    return None


def lag_check(firings: Sequence[Firing], duration: float, run: Circumstances) -> Check:
    """What follows an event lags with it. That is an error of about the lag over the time between two events."""
    if flaw := piling(firings):
        return Check(flaw=flaw, least_error=MOST_ERROR)
    switches = [firing for firing in firings if not firing.stops]
    error = min(max((firing.error for firing in switches), default=0.0) * len(switches) / duration, MOST_ERROR)
    cause = Cause("the times of the events are not known well enough", ["a smaller tolerance"])
    return Check(flaw=None if run.allows(error) else cause, least_error=error)
