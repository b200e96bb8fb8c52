"""Watching a grid's time steps for events, and for a domain that shrinks to nothing."""

import itertools
from collections.abc import Iterator, Sequence
from functools import cache, partial

import numpy as np
import torch
from sympy import Expr
from torch import Tensor

from lightning_pmsm.estimation.events import Truths, firing_of, first_rise
from lightning_pmsm.estimation.measurement import Firing
from lightning_pmsm.geometry.axes import at_time, duration_of
from lightning_pmsm.geometry.integration.quadrature import Quadrature
from lightning_pmsm.geometry.integration.values import operator_values
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.grid.history import History, State, between
from lightning_pmsm.grid.newton import GridFailure
from lightning_pmsm.grid.subgrid import mesh_on
from lightning_pmsm.grid.system import System
from lightning_pmsm.networks.grid_function import GridFunction
from lightning_pmsm.tables.arrays import Array

_STEPS_AT_ONCE, _LOOKS_PER_STEP = 10, 8
_INSTANT, _MOST_FIRINGS = 1e-4, 2000
"""Events pile up within that share of the time, or from that number on."""


class Watch:
    """It follows the conditions of a system's events from its first state on."""

    def __init__(self, system: System, first: State) -> None:
        self._system, self._problem, self.firings = system, system.problem, list[Firing]()
        self._operator = cache(lambda formula: Operator([formula], system.problem.scope))
        step = 1e-9 * duration_of(system.problem.span)
        at_first = History.of([first, State(first.t + step, first.y + step * first.rates, first.rates)]).function(
            system
        )
        self._events = system.problem.watched
        self._held = self._truths(at_first, np.array([first.t])).ravel()
        self.left: Array | None = None
        """The unknowns that the last event has left, if it ended the steps that were `followed`."""

    @property
    def has_ended(self) -> bool:
        """Whether the run stops, by an event or because they pile up."""
        return any(firing.stops for firing in self.firings)

    def _values(self, formula: Expr, function: GridFunction, times: Array) -> Tensor:
        """Return a formula's values (T, n) on the nodes of the axes that it depends on."""
        axes = self._problem.axes_in(formula)
        x = mesh_on(self._problem.box, axes, [self._system.lines[axis].nodes for axis in axes], self._system.setting)
        points = at_time(x.repeat(len(times), 1), torch.from_numpy(times).repeat_interleave(len(x)))
        return operator_values(self._operator(formula), points, function.jets, Quadrature()).view(len(times), -1)

    def _truths(self, function: GridFunction, times: Array) -> Truths:
        """Tell which conditions (events, T) are true at these times."""
        return np.array(
            [
                (self._values(event.condition, function, times) > 0).any(1).numpy() ^ event.negated
                for event in self._events
            ]
        )

    def followed(self, before: State, steps: Iterator[State]) -> Iterator[State]:
        """Yield the steps up to the first event, and the state at that. They run a few ahead, and may fail there."""
        self.left, ahead = None, [before]
        later = (state for state in steps if state.t > ahead[-1].t)
        while self._events and self.left is None:
            ahead, failure = ahead[-1:], None
            try:
                for state in itertools.islice(later, _STEPS_AT_ONCE):
                    ahead.append(state)
            except GridFailure as error:
                failure = error
            if len(ahead) > 1:
                yield from self._up_to_an_event(ahead)
            if self.left is None and failure:
                raise failure
            if len(ahead) == 1:
                return
        yield from () if self._events else steps

    def _up_to_an_event(self, states: Sequence[State]) -> Sequence[State]:
        function, ends = History.of(states).function(self._system), np.array([state.t for state in states])
        times = np.append(np.linspace(ends[:-1], ends[1:], _LOOKS_PER_STEP, endpoint=False).T.ravel(), ends[-1])
        t, rising, self._held = first_rise(partial(self._truths, function), times, self._held)
        if not rising.any():
            return states[1:]
        step = max(int(ends.searchsorted(t)), 1)
        state, fields = between(states[step - 1], states[step], t), self._problem.real_fields
        self.left, instant = state.y.copy(), _INSTANT * duration_of(self._problem.span)
        for event in itertools.compress(self._events, rising):
            self.firings.append(firing_of(event, t, self.firings, instant, _MOST_FIRINGS))
            for name, formula in event.values.items():
                value = self._values(formula, function, np.array([t])).item()
                self.left[self._system.variable_of == fields.index(name)] = value
        return [*states[1:step], state]
