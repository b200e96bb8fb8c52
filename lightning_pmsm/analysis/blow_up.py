"""Whether a solution becomes infinite at a finite time T, from its past and from its equations.

Some derivative must have grown as (T - t)^-p, so that each further factor of four took a fixed share r of the time
that the one before took. An ignition or a steepening front does that too, until another term takes over. So all
derivatives are continued by their own ratios, and the equations must keep their dominant balance on the way.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
import sympy
import torch
from torch import Tensor, nn

from lightning_pmsm.analysis.boundary import boundary_parts
from lightning_pmsm.geometry.axes import Span, at_time
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.approximation import jets_on_cpu
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.basis import Basis
from lightning_pmsm.symbolic.calculus import linear_slopes, may_change_in_time

_FACTOR = 4.0
_MOST_RATIO = 0.75
"""This r belongs to p = 4.8. Exponential growth has r = 1."""
_DRIFT = 0.2
"""Two estimates of T may differ by this share of the time that is left. Under exp(exp(t)) they differ by more."""
_POINTS, _CLIMBS = 150, 3
_AGES = 2.0 ** -(np.arange(48) / 3)
"""The solution is looked at so long before its last time, in shares of all that has passed."""
_STEPS_AHEAD = 100
"""The balance must last for a growth by 4^100, or e^139, which is more than any flame's activation energy gives."""
_SETTLING, _STEADY = 5, 0.85
"""After so many steps the fields' offsets are forgotten, and a driving term keeps this share of its exponent."""
_LOGARITHMIC = 1.3
"""A quantity whose increments keep their size within this factor grows as log(T - t)."""
_DRIVING, _SLOWEST, _FASTEST = 0.1, 0.6, 1.3
"""A term drives the growth if it has the first share of the time derivative. Ahead, its exponent must be at least the
second share of that derivative's, and no term's more than the third."""
_AT_A_WALL = 0.02


class BlowUp(NamedTuple):
    """The forward time at which a field or its slope becomes infinite, with its error, and the place.

    Lower terms still shift T by more than its estimates drift, so the error is twice the drift that is allowed.
    """

    instant: float
    error: float
    field: str
    position: list[float]


def blow_up_of(problem: Problem, network: nn.Module, until: Sequence[float]) -> BlowUp | None:
    """Examine a network on a forward problem. Each field is known up to its time in `until`."""
    if problem.equations.is_linear or not problem.is_local:  # An integral's growth cannot be told from the peak's.
        return None
    terms = Operator([term for e in problem.equations.expressions for term in sympy.Add.make_args(e)], problem.scope)
    start = cast(Span, problem.span)[0]
    for last in sorted({t for t in until if t > start}):
        x = _with_peaks(problem, network, terms.basis, last)

        def jets_at(t: float, x: Tensor = x) -> Tensor:
            return jets_on_cpu(network, at_time(x, t), terms.basis).nan_to_num(0, 0, 0)

        now, halfway = (jets_at(t)[1:].abs().amax(1) for t in (last, (start + last) / 2))
        growing = (now > _FACTOR * halfway) & (now.new_tensor(until) == last)
        times = np.append(last - (last - start) * _AGES, last)
        sizes = torch.stack([jets_at(t)[1:].abs().amax(1) for t in times]) if growing.any() else now
        for c, f in growing.nonzero().tolist():
            if (law := _power_law(times, sizes[:, c, f].numpy())) is None:
                continue
            past = torch.stack([jets_at(t) for t in law.times])
            peak = x[past[-1, 1 + c, :, f].abs().argmax()]
            balanced = _keeps_its_balance(problem, terms, peak, past, law)
            if balanced and not _is_forced(problem, at_time(peak[None], last)):
                return BlowUp(law.limit, 2 * _DRIFT * (law.limit - last), problem.real_fields[f], peak.tolist())
    return None


def _with_peaks(problem: Problem, network: nn.Module, basis: Basis, t: float) -> Tensor:
    """Return uniform positions, and more around the largest value of each derivative at that time."""
    box, random = problem.box, Random("blow-up")
    if not box.dimension:
        return box.positions(1, t, random)
    x = box.positions(_POINTS, t, random)
    for _ in range(_CLIMBS):
        peaks = x[jets_on_cpu(network, at_time(x, t), basis).nan_to_num(0, 0, 0)[1:].abs().argmax(1).unique()]
        near = box.jitter(random.pick(peaks, _POINTS), random)
        x = torch.cat([x, near[box.holds(at_time(near, t))]])
    return x


class _PowerLaw(NamedTuple):
    times: Sequence[float]
    """Three times, from each of which to the next the growth is fourfold."""
    ratio: float
    limit: float


def _power_law(times: np.ndarray, sizes: np.ndarray) -> _PowerLaw | None:
    """Take the times of the last three fourfold growths, and their limit by Aitken's Δ² from either three."""
    rising = len(sizes) - 1 - int(np.argmax(np.append(sizes[::-1] < sizes[-1] / _FACTOR**3, True)))
    if rising < 0 or sizes[rising] <= 0:
        return None
    logs = np.log(np.maximum.accumulate(sizes[rising:]))
    marks = np.interp(logs[-1] - math.log(_FACTOR) * np.arange(3, -1, -1), logs, times[rising:])
    steps = np.diff(marks)
    if not (steps > 0).all() or ((ratios := steps[1:] / steps[:-1]) > _MOST_RATIO).any():
        return None
    earlier, limit = marks[2:] + steps[1:] * ratios / (1 - ratios)
    if abs(limit - earlier) > _DRIFT * (earlier - marks[2]):
        return None
    return _PowerLaw(marks[1:].tolist(), float(ratios[1]), float(limit))


def _is_forced(problem: Problem, peak: Tensor) -> bool:
    """Tell whether a point (1, d + 1) lies at a wall whose data change, and so may be what makes it grow."""
    functions = list(problem.scope.functions)
    changing = (part for part in boundary_parts(problem) if may_change_in_time(part.conditions, functions))
    return any(part.depth(peak).item() > -_AT_A_WALL for part in changing)


def _continued(past: Tensor) -> Tensor:
    """Continue jets (3, C, n, F) from the second time on, to (C, steps, F), with increments that keep their ratio.

    A derivative stands for its largest size in space, and a field for the extreme that has changed more.
    """
    latest = past[-1].gather(1, past[-1].abs().argmax(1, keepdim=True))[:, 0]
    known = past.abs().amax(2) * latest.sign()
    lowest, highest = past[:, 0].aminmax(dim=1)
    known[:, 0] = torch.where((highest[-1] - highest[0]).abs() > (lowest[-1] - lowest[0]).abs(), highest, lowest)
    before, increment = known.diff(dim=0)
    ratio = (increment / before).nan_to_num(0, 0, 0).clamp_min(0)
    ratio[0] = torch.where(ratio[0].log().abs() < math.log(_LOGARITHMIC), 1, ratio[0])
    increments = increment[:, None] * ratio[:, None] ** torch.arange(_STEPS_AHEAD + 1)[:, None]
    return torch.cat([known[1, :, None], increments], 1).cumsum(1)


def _keeps_its_balance(problem: Problem, terms: Operator, peak: Tensor, past: Tensor, law: _PowerLaw) -> bool:
    """Tell whether a nonlinear term drives the growth, whether all that drive it keep up, and none overtakes it."""
    points, fields = at_time(peak.expand(_STEPS_AHEAD + 2, -1), law.limit).clone(), problem.real_fields
    points[:, -1] -= (law.limit - law.times[1]) * law.ratio ** torch.arange(len(points), dtype=points.dtype)
    values = dict(zip(terms.expressions, terms(points, _continued(past)).T, strict=True))
    time, orders, driven = problem.box.dimension, dict(zip(fields, problem.time_orders, strict=True)), False
    for equation in map(sympy.Add.make_args, problem.equations.expressions):
        rates = [e for e in equation if any(0 < i.count(time) == orders[f] for f, i in algebra.jets_in([e], fields))]
        rate = sum((values[term].abs() for term in rates), points.new_zeros(len(points)))
        if not (growth := rate / rate[1])[-1] > _FACTOR ** (_SLOWEST * _STEPS_AHEAD):
            continue
        for term in (term for term in equation if term not in rates):
            share = values[term] / rate[1]
            exponents = share.abs().log().diff() / growth.log().diff()[-1]
            if not (share[-1].abs() <= growth[-1] or exponents[-1] <= _FASTEST):
                return False
            if share[1].abs() > _DRIVING and (share[0] / share[1]).abs() < growth[0] ** _SLOWEST:
                keeps_up = (share[1:] / share[1] >= _DRIVING * growth[1:] ** _SLOWEST).all()
                if not (keeps_up and exponents[-1] >= _STEADY * exponents[_SETTLING]):
                    return False
                driven |= linear_slopes([term], fields) is None
    return driven
