"""The times at which a problem's data peak. A step has to end on each, or it might pass over a short pulse."""

from typing import NamedTuple, cast

import torch
from torch import Tensor

from lightning_pmsm.geometry.axes import Span, at_time
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.problem.caching import cached_on_problem
from lightning_pmsm.problem.problem import Problem

_TIMES, _PLACES, _SIGNIFICANT = 8001, 16, 1e-3
_SHORT = 0.02
"""A short pulse has fallen to half its height within this share of the time, on both sides."""


class Pulse(NamedTuple):
    """A peak of the data."""

    peak_time: float
    is_short: bool


@cached_on_problem
def pulses_of(problem: Problem) -> list[Pulse]:
    """Find the times at which a source, a coefficient or a wall's datum has a peak or a trough."""
    box, random, found = problem.box, Random("pulses"), set()
    times, anywhere = (
        torch.linspace(*cast(Span, problem.span), _TIMES).double(),
        box.sample(_PLACES if box.dimension else 1, random),
    )
    on_walls = [(wall.conditions, box.onto(wall.faces, anywhere, random).unique(dim=0)) for wall in problem.walls]
    for operator, x in [(problem.equations, anywhere), *on_walls]:
        if operator.changes_in_time:
            points = at_time(x.repeat(_TIMES, 1), times.repeat_interleave(len(x)))
            jets = (0.5 + random.uniform(len(operator.basis), 1, len(problem.real_fields))).expand(-1, len(points), -1)
            values = operator(points, jets).nan_to_num(0, 0, 0).unflatten(0, (_TIMES, len(x)))
            for signal in (values - values.median(0).values).abs().amax(1).T:
                found |= _pulses_in(signal, times)
    return sorted(found)


def _pulses_in(signal: Tensor, times: Tensor) -> set[Pulse]:
    inner, reach = signal[1:-1], round(_SHORT * _TIMES)
    peaks = 1 + ((inner > signal[:-2]) & (inner >= signal[2:]) & (inner > _SIGNIFICANT * signal.max())).nonzero()[:, 0]
    beside = signal[(peaks - reach).clamp_min(0)].maximum(signal[(peaks + reach).clamp_max(_TIMES - 1)])
    return set(map(Pulse, times[peaks].tolist(), (beside < signal[peaks] / 2).tolist()))
