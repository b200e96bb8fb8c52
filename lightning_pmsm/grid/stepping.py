"""Marching a grid through time by SUNDIALS' IDA (Hindmarsh et al., 2005), a BDF method for F(t, y, y') = 0."""

import contextlib
import ctypes
import io
import itertools
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np
import torch
from scipy import sparse

from lightning_pmsm.analysis.posedness import is_dispersive
from lightning_pmsm.analysis.switches import switch_times
from lightning_pmsm.geometry.axes import Span, duration_of
from lightning_pmsm.grid.constraints import multipliers
from lightning_pmsm.grid.events import Watch
from lightning_pmsm.grid.features import time_marks
from lightning_pmsm.grid.history import History, State, between
from lightning_pmsm.grid.newton import ROUNDING, GridFailure, newton, sizes_of
from lightning_pmsm.grid.system import System
from lightning_pmsm.grid.work import Counted, OutOfWork, WorkAccount
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.tables.arrays import Array

_FIRST_STEP = 1e-10
"""Two implicit Euler steps of this share of the time bring the start in line with the walls and the constraints."""
_LONGEST_STEP = 0.02
"""No step is a larger share of the time."""
_MOST_VALUES = 20_000_000
"""With their rates and a few copies, so many stay under 2 GiB."""
_HIGHEST_ORDER, _STABLE_ORDER = 5, 2
"""Above the second order, BDF methods amplify undamped waves unless their steps resolve the fastest one."""
_ZIGZAG, _STEPS_PER_LOOK = 0.25, 10
"""A grid does not resolve a variable that zigzags from node to node by this share of its range."""
_LAYER = 1e-3
"""It may do so for this share of the time, as a pressure does until a layer at a wall is a cell thick."""


@dataclass(frozen=True)
class Stepper:
    """Each of its steps may err by the share `tolerance` of the variables' `scales`."""

    system: System
    scales: Array
    tolerance: float
    account: WorkAccount

    def history(self, y: Array) -> History:
        """Integrate from `y` over the whole time, anew from each switch and each event, or until one stops it."""
        problem, states, watch = self.system.problem, list[State](), None
        start, last = span = cast(Span, problem.span)
        while start < last and not (watch and watch.has_ended):
            end = min(t for t in (*switch_times(problem), last) if t > start)
            length = max(_FIRST_STEP * duration_of(span), 1e3 * np.spacing(abs(start)))
            first = self._euler_step(self._euler_step(State(start, y, y), length), length)
            states.append(first._replace(t=start))
            if watch is None:
                watch = Watch(self.system, first)
            states_here, y = self._segment(states[-1], first, end, watch, len(states))
            states += states_here
            start = states[-1].t
        assert watch is not None
        if start < last:  # After a stop all stays as it is.
            states += [State(t, states[-1].y, 0 * y) for t in (start, last)]
        return History.of(states, watch.firings)

    def _segment(self, kept: State, first: State, end: float, watch: Watch, count: int) -> tuple[list[State], Array]:
        """Return the states after one that is `kept`, up to the end or an event, and the unknowns to go on from."""
        allowed, states = np.maximum(self.tolerance * self._typical, ROUNDING * np.abs(first.y)), []
        if end - first.t <= 0:
            return [first._replace(t=end)], first.y
        for state in self._thinned(kept, watch.followed(first, self._steps(first, end, allowed)), allowed):
            states.append(state)
            require_room((count + len(states)) * self.system.size)
        return states, states[-1].y if watch.left is None else watch.left

    @property
    def _typical(self) -> Array:
        """Each unknown's size, such that IDA's norm is L2 on each subgrid, and tiny cells do not set the steps."""
        parts, sizes = self.system.subgrids, []
        for part in parts:
            share = len(parts) * part.size / self.system.size
            sizes.append(
                np.outer((share * part.node_volumes.mean() / part.node_volumes) ** 0.5, self.scales[part.variables])
            )
        return np.concatenate([own.ravel() for own in sizes])

    def _euler_step(self, before: State, length: float) -> State:
        counted, t = Counted(self.system, self.account), before.t + length
        y, _ = newton(
            lambda y: counted.residual(t, y, (y - before.y) / length),
            lambda y: counted.jacobian(t, y, (y - before.y) / length, 1 / length),
            before.y,
            partial(sizes_of, self.system, self.scales),
        )
        return State(t, y, (y - before.y) / length)

    def _steps(self, first: State, end: float, allowed: Array) -> Iterator[State]:
        solver, problem = self._solver(first, end, allowed), self.system.problem
        # Freeing a solver that has never factorised crashes, even at exit. So it is pinned until it has made a step.
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(solver))
        solver.init_step(0.0, np.zeros(self.system.size), first.rates)
        age, length = 0.0, end - first.t
        marks = np.array([*(mark for mark in time_marks(problem) - first.t if mark < (1 - 1e-9) * length), length])
        while age < length:
            mark = marks[min(int(marks.searchsorted(age * (1 + 1e-12), "right")), len(marks) - 1)]
            with contextlib.redirect_stdout(io.StringIO()), np.errstate(all="ignore"), torch.inference_mode():
                step = solver.step(length, method="onestep", tstop=mark)
            if not step.success:
                raise GridFailure(f"the time steps fail at t = {problem.direction * (first.t + age) + 0.0:.4g}")
            if age == 0 < step.t:
                ctypes.pythonapi.Py_DecRef(ctypes.py_object(solver))
            age, self.account.steps = float(step.t), self.account.steps + 1
            self.account.require_more()
            if self.account.steps % _STEPS_PER_LOOK == 0 and age > _LAYER * length and self._zigzags(first.y + step.y):
                raise GridFailure("the grids do not resolve the solution")
            yield State(end if age >= length else first.t + age, first.y + step.y, step.yp)

    def _zigzags(self, y: Array) -> bool:
        for part, axis in ((own, k) for own in self.system.subgrids for k in range(len(own.axes))):
            ranges = np.maximum(np.ptp(part.by_node(y), axis=0), self.scales[part.variables])
            changes = np.diff(np.moveaxis(part.view(y) / ranges, axis, 0), axis=0)
            first, second, third = changes[:-2], -changes[1:-1], changes[2:]
            if any((np.minimum(np.minimum(s * first, s * second), s * third) > _ZIGZAG).any() for s in (1, -1)):
                return True
        return False

    def _solver(self, first: State, end: float, allowed: Array) -> Any:
        """Set IDA up. It sees the change since the first state, so that an offset does not loosen its tolerance."""
        from sksundae.ida import IDA  # On macOS its own OpenMP may load, as threadpoolctl has allowed a second.

        system, counted = self.system, Counted(self.system, self.account)
        pattern = sparse.csc_array(system.pattern())
        pattern.sum_duplicates()
        pattern.indices, pattern.indptr = pattern.indices.astype(np.int32), pattern.indptr.astype(np.int32)
        places = np.arange(system.size).repeat(np.diff(pattern.indptr)) * system.size + pattern.indices
        typical = system.jacobian(first.t, first.y, first.rates, 1 / (end - first.t)) @ sparse.diags_array(allowed)
        factors = 1 / np.maximum(abs(typical).max(1).toarray().ravel(), 1e-300)

        def residual(age: float, change: Array, rates: Array, out: Array) -> None:
            out[:] = factors * counted.residual(min(first.t + age, end), first.y + change, rates)

        def jacobian(age: float, change: Array, rates: Array, _: Array, by_rates: float, out: Array) -> None:
            matrix = counted.jacobian(min(first.t + age, end), first.y + change, np.array(rates), by_rates)
            rows = np.arange(system.size).repeat(np.diff(matrix.indptr))
            slots = places.searchsorted(matrix.indices.astype(np.int64) * system.size + rows)
            out[:] = np.bincount(slots, factors[rows] * matrix.data, len(places))

        duration = duration_of(system.problem.span)
        steps = {"first_step": _FIRST_STEP * duration, "max_step": _LONGEST_STEP * duration, "max_conv_fails": 30}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Custom sparse Jacobian")
            linear = {"jacfn": jacobian, "linsolver": "sparse", "sparsity": pattern}
            order = _STABLE_ORDER if is_dispersive(system.problem) else _HIGHEST_ORDER
            watched = ~np.isin(system.variable_of, multipliers(system.problem))
            atol = np.where(watched, allowed, allowed / self.tolerance**2)
            return IDA(residual, rtol=self.tolerance, atol=atol, max_order=order, **linear, **steps)

    def _thinned(self, first: State, steps: Iterator[State], allowed: Array) -> Iterator[State]:
        """Yield only those later states that cubics through the others do not give within the tolerance."""
        kept = first
        skipped: list[State] = []
        for state in (state for state in steps if state.t > (skipped[-1] if skipped else kept).t):
            bound = allowed + self.tolerance * np.abs(state.y - first.y)
            probes = skipped[len(skipped) // 4 :: max(len(skipped) // 2, 1)]
            if any(np.mean(((between(kept, state, probe.t).y - probe.y) / bound) ** 2) > 1 for probe in probes):
                yield (kept := skipped[-1])
                skipped = []
            skipped.append(state)
        yield from skipped[-1:]


def require_room(values: int) -> None:
    """Refuse a history of too many values."""
    if values > _MOST_VALUES:
        raise OutOfWork(f"a finer grid would have to keep more than the limit of {_MOST_VALUES:,} values")


def imbalance(system: System, history: History) -> float:
    """Return the largest |∫∫ F(y, y')| / ∫∫ |F(y, y') - F(y, 0)| among the equations, over space and time.

    The fluxes between cells cancel exactly, and BDF steps keep what is linear in the fields. So only an equation with a
    capacity that depends on the fields can lose anything, as when a step passes over a latent heat.
    """
    if not any(nonlinear := _with_nonlinear_capacity(system.problem)):
        return 0.0
    states = [State(*state) for state in zip(*history[:3], strict=True)]
    remainders, accumulated = np.zeros((2, len(system.problem.real_fields)))

    def integrated(rows: Array) -> Array:
        by_equation = {
            k: part.volumes @ rows[part.cells_of(own)]
            for part in system.subgrids
            for own, k in enumerate(part.equations)
        }
        return np.array([by_equation[k] for k in range(len(by_equation))])

    for first, last in itertools.pairwise(states):
        if last.t > first.t and last.rates.any():
            t, y, rates = between(first, last, (first.t + last.t) / 2)
            residuals, at_rest = (system.residual(t, y, r) for r in (rates, 0 * rates))
            # This is Simpson's rule, since the residuals are zero at both ends.
            remainders += 2 / 3 * (last.t - first.t) * integrated(residuals)
            accumulated += (last.t - first.t) * integrated(np.abs(residuals - at_rest))
    counted = np.array(nonlinear) & (accumulated > 0)
    return float(np.nan_to_num(np.abs(remainders[counted]) / accumulated[counted], nan=1.0).max(initial=0))


def _with_nonlinear_capacity(problem: Problem) -> list[bool]:
    """Tell for each equation whether the factor of some rate in it depends on the fields."""
    equations, time = problem.equations.expressions, problem.box.dimension
    rates = [
        algebra.jet(name, index) for name, index in algebra.jets_in(equations, problem.real_fields) if time in index
    ]
    return [bool(algebra.jets_in([algebra.partial(e, rate) for rate in rates], problem.real_fields)) for e in equations]
