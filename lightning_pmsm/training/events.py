"""Events while networks march. A piece is solved again up to one that fires in it, and the next starts with a jump."""

import copy
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import cast

import numpy as np
import torch
from sympy import Expr
from torch import Tensor, nn

from lightning_pmsm.control.controller import Decision
from lightning_pmsm.control.state import Action, State
from lightning_pmsm.estimation.events import Rise, Truths, firing_of, first_rise
from lightning_pmsm.estimation.measurement import Firing, firings_in
from lightning_pmsm.estimation.verdict import allowed_error
from lightning_pmsm.geometry.axes import at_time, duration_of
from lightning_pmsm.geometry.integration.quadrature import Quadrature
from lightning_pmsm.geometry.integration.values import operator_values
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.approximation import evaluate_jets, frozen
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.region import INTERIOR
from lightning_pmsm.symbolic.basis import Basis
from lightning_pmsm.tables.arrays import Array
from lightning_pmsm.training.module import SolverModule
from lightning_pmsm.training.pieces import Candidate
from lightning_pmsm.training.planning import Planner

_POINTS, _LOOKS_IN_SPACE, _LOOKS = 400, 100, 2000
"""Conditions are looked at so many times in a piece, or fewer if one takes those points."""
_BEYOND = 0.2
"""A network is trusted to show an event up to this share of its piece beyond that."""
_LOCAL = 3.0
"""A field's error at one place may be so many times its root mean square."""
_NEGLIGIBLE, _MOST_FIRINGS = 0.02, 200
"""An event may be moved by this share of the tolerance, times the whole time, onto the end of a piece."""


@dataclass(frozen=True, eq=False)
class _Conditions:
    """A problem's conditions on a network whose fields are off by a `shift`, at some `positions`."""

    problem: Problem
    network: nn.Module
    positions: Tensor
    just_fired: Sequence[Firing]
    quadrature: Quadrature
    shift: Tensor | float = 0.0

    @cached_property
    def _operators(self) -> dict[Expr, Operator]:
        formulas = (e for event in self.problem.watched for e in (event.condition, *event.values.values()))
        return {formula: Operator([formula], self.problem.scope) for formula in formulas}

    def _jets(self, points: Tensor, basis: Basis) -> Tensor:
        jets = evaluate_jets(self.network, points, basis)
        return torch.cat([jets[:1] + self.shift, jets[1:]])

    def values(self, formula: Expr, times: Array) -> Tensor:
        """Return a formula's values (T, n), with zero outside the domain."""
        in_space = self.problem.axes_in(formula)
        x = self.positions if in_space or self.problem.ranges else self.positions[:1]
        points = at_time(x.repeat(len(times), 1), torch.from_numpy(times).repeat_interleave(len(x)))
        values = operator_values(self._operators[formula], points, self._jets, self.quadrature)[:, 0]
        return (values * self.problem.box.holds(points) if in_space else values).view(len(times), -1)

    def truths(self, times: Array) -> Truths:
        """Tell which are true. One that has just fired stays so until that is sure, or it might fire twice."""
        rows = []
        for event in self.problem.watched:
            until = max((own.t + 2 * own.error for own in self.just_fired if own.name == event.name), default=-np.inf)
            rows.append((self.values(event.condition, times) > 0).any(1).numpy() ^ event.negated | (times <= until))
        return np.array(rows)


def follow_events(module: SolverModule, firings: Sequence[Firing]) -> None:
    """Let the networks that follow these events start as they do where data switch."""
    guess = module.formulation.guess.with_events([firing.t for firing in firings])
    if guess != module.formulation.guess:
        module.use_formulation(replace(module.formulation, guess=guess))


def with_events(module: SolverModule, decision: Decision) -> Decision:
    """Revise the controller's decision to keep the present piece, if an event fires in it or at its end."""
    if not module.problem.watched or module.control is None or decision.action not in _KEEPING:
        return decision
    before, pieces, position = module.control, module.pieces, module.data.position
    t, firings = module.trainer.strategy.broadcast(_firings(module, before))
    if t < before.piece.end:
        state = copy.deepcopy(before)
        state.work.append(position.work)
        state.begin(before.piece._replace(span=(before.piece.start, t)))
        return Decision(Action.RETRY, state)
    if firings:
        candidate = cast(Candidate, pieces.candidate)
        pieces.candidate = replace(candidate, measurement=replace(candidate.measurement, events=firings))
        follow_events(module, firings_in(pieces.measured))
        controller = cast(Planner, module.planner).controller
        if any(firing.stops for firing in firings):
            return Decision(Action.FINISH, decision.state)
        if decision.action is Action.ADVANCE:
            again = controller.decide(before, pieces.measured, position.work, position.slipped)
            return again if again.action is Action.ADVANCE else decision
    return decision


_KEEPING = (Action.ADVANCE, Action.FINISH, Action.START_AGAIN)


def _firings(module: SolverModule, state: State) -> tuple[float, list[Firing]]:
    """Return the time at which the present piece has to end, and if that is its end, the events there."""
    problem, pieces, (start, end) = module.problem, module.pieces, (state.piece.start, state.piece.end)
    candidate, earlier, random = cast(Candidate, pieces.candidate), firings_in(pieces.finished), Random("events")
    counts = {INTERIOR: _POINTS} | {wall.name: _POINTS // 4 for wall in problem.walls}
    points = (
        torch.cat(list(module.data.window().fresh(counts, module.data.random("events"))[0].values())).cpu().double()
    )
    with torch.device("cpu"), torch.no_grad():
        network, positions = frozen(candidate.network).cpu(), problem.box.space(points)[random.permutation(len(points))]
        found = _Conditions(
            problem, network, positions, firings_in(pieces.finished[-1:]), module.scales.quadrature or Quadrature()
        )
        around = start + np.array([0.0, earlier[-1].error if earlier else 0.0])
        held = np.logical_and(*replace(found, network=pieces.last or network).truths(around).T)
        is_wide = problem.ranges or any(problem.axes_in(event.condition) for event in problem.watched)
        times = np.linspace(start, end + _BEYOND * (end - start), _LOOKS_IN_SPACE if is_wide else _LOOKS)
        search = partial(first_rise, times=times, held=held)
        if not (rise := search(found.truths)).rising.any():
            return end, []
        shifts = _LOCAL * torch.diag(torch.tensor(candidate.measurement.slabs[-1].error, dtype=torch.float64))
        variants = [*(replace(found, shift=shift) for shift in shifts), replace(found, positions=positions[::2])]
        doubt = sum(abs(search(variant.truths).t - rise.t) for variant in variants)
        least = _NEGLIGIBLE * allowed_error(module.settings.tolerance) * duration_of(problem.span)
        if abs(rise.t - end) > max(min(doubt, _BEYOND * (end - start) / 2), 2 * least):
            return min(max(rise.t, start + least), end), []
        error = doubt + abs(rise.t - end) + least + (earlier[-1].error if earlier else 0.0)
        return end, [replace(firing, error=error) for firing in _fired(found, rise, end, earlier, 50 * least)]


def _fired(found: _Conditions, rise: Rise, t: float, earlier: Sequence[Firing], instant: float) -> list[Firing]:
    problem, firings = found.problem, list[Firing]()
    fields = found.network(at_time(found.positions[:1], t))[0]
    for event in itertools.compress(problem.watched, rise.rising):
        after = fields.clone()
        for name, formula in event.values.items():
            after[problem.real_fields.index(name)] = found.values(formula, np.array([t]))[0, 0]
        firing = firing_of(event, t, [*earlier, *firings], instant, _MOST_FIRINGS)
        firings, fields = [*firings, replace(firing, jumps=(after - fields).tolist())], after
    return firings
