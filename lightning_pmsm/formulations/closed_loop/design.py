"""The network for a closed loop: the data as they are, plus the time left times a network, with any learned sums."""

import math
from typing import NamedTuple

import sympy
import torch
from sympy import Expr, Symbol
from torch import Tensor

from lightning_pmsm.formulations.closed_loop.players import players_of
from lightning_pmsm.formulations.closed_loop.rollouts import feedback, followed
from lightning_pmsm.formulations.paths.draft import FEW_AXES, Draft, short_number
from lightning_pmsm.formulations.paths.equation import Equation
from lightning_pmsm.formulations.paths.inputs import whitened
from lightning_pmsm.formulations.paths.process import Process
from lightning_pmsm.formulations.paths.reading import equation_of
from lightning_pmsm.formulations.paths.sites import layout_of
from lightning_pmsm.geometry.axes import duration_of
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.paths.learned import Sites
from lightning_pmsm.networks.paths.shapes import Recipe
from lightning_pmsm.problem.caching import cached_on_problem
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.symbolic.algebra import EXTREMA, call, calls_in, function_name, number, power

_STARTS, _POINTS = 200, 1200
_FEWEST_STEPS, _MOST_STEPS = 24, 128
"""A path has a step for each time scale of its fastest motion, within these bounds."""
_NUDGE, _ITERATIONS = 1e-3, 6
_ROUNDING = 0.7
"""A valley is rounded over this share of the distance that the control covers."""


class Design(NamedTuple):
    """All that is chosen before training."""

    recipe: Recipe
    sites: Sites | None
    size: float
    """About how far the value departs from its data."""
    variation: float
    """And how much it varies."""
    steps: int
    """Those of a path."""


@cached_on_problem
def design_of(problem: Problem) -> Design:
    """Choose it for a forward problem, from the paths that head straight down its data."""
    with torch.device("cpu"), torch.no_grad():
        equation, random = equation_of(problem), Random("design")
        starts = (process := Process(equation)).in_focus(_STARTS, process.span, random)
        steps = _steps_for(equation, starts)
        paths = followed([(equation, feedback(lambda z: equation.data_at(z)[:, None]))], starts, steps)
        departures = (paths.costs[0] - equation.data_at(starts)).nan_to_num(0, 0, 0).abs()
        size = float(f"{2 * departures.quantile(0.8).item() or equation.data_at(starts).std().item() or 1.0:.3g}")
        costs = paths.costs[0].nanquantile(starts.new_tensor([0.16, 0.84]))
        variation = float(f"{min(size, (costs[1] - costs[0]).item() / 2) or size:.3g}")
        early = paths.points[: steps // 4].flatten(0, 1)
        draft = Draft(process, random.pick(early[early.isfinite().all(1)], _POINTS))
        layout = layout_of(equation, draft.points)
        base = _gathered(draft, draft.renamed(_rounded_valleys(equation, paths.points)))
        age = draft.tau * number(1 / draft.duration)
        axes = [*(layout.hubs if layout else range(len(draft.space))), *range(len(draft.space), len(draft.columns) - 1)]
        inputs = [2 * power(age, number(0.5)) - 1, *(x for axis in axes for x in _along(draft, axis))]
        inputs += whitened(draft, [base, *(_gathered(draft, draft.renamed(bound)) for bound in equation.bounds)])
        recipe = draft.recipe([draft.defined(base), short_number(size) * age, *inputs])
        return Design(recipe, layout and layout.sites, size, variation, steps)


def _along(draft: Draft, axis: int) -> list[Expr]:
    """Return the inputs for an axis. A periodic one enters by its sine and cosine."""
    if not draft.box.periodic[axis]:
        return [draft.defined(2 * x) for x in whitened(draft, [draft.columns[axis]])]
    angle = draft.columns[axis] * number(2 * math.pi / draft.box.lengths[axis])
    return [call("sin", angle), call("cos", angle)]


def _rounded_valleys(equation: Equation, paths: Tensor) -> Expr:
    """Round each kink |m| of the data that a player is drawn into, as √(m² + w²), where w is how far m can be steered.

    Such a kink is gone at once, and a law that kept it would chatter there. A ridge stays sharp.
    """
    problem, data = equation.problem, equation.data
    age, points = Symbol("t") - number(equation.span[0]), paths[0]
    for kink in sorted(calls_in(data, ("abs", *EXTREMA)), key=sympy.default_sort_key):
        name, m = function_name(kink), kink.args[0] - sympy.Add(*kink.args[1:])
        pushed = equation.data.xreplace({kink: kink + number(_NUDGE) * (-1 if name == "min" else 1) * call("abs", m)})
        formulas = Operator([pushed - equation.data, m], problem.scope)
        (rises, before), after = formulas(points).T, formulas(paths[1])[:, 1]
        speeds = (after - before) / (points - paths[1])[:, -1]
        if any((side * rises <= 0).all() for side in players_of(problem) if side):
            width = short_number(_ROUNDING * speeds.nan_to_num(0, 0, 0).square().mean().sqrt()) * age
            gap = power(m**2 + width**2, number(0.5))
            rounded = gap if name == "abs" else (sympy.Add(*kink.args) + (gap if name == "max" else -gap)) / 2
            data = data.xreplace({kink: rounded})
    return data


def _gathered(draft: Draft, formula: Expr) -> Expr:
    """Write each sum of many terms of few axes as a `Sum`, which evaluates them at once."""
    if len(draft.axes_in(formula)) <= FEW_AXES:
        return formula
    local = [term for term in formula.args if formula.is_Add and 0 < len(draft.axes_in(term)) <= FEW_AXES]
    others = [_gathered(draft, part) for part in formula.args if part not in set(local)]
    return sympy.Add(draft.summed(local), *others) if local else formula.func(*others)


def _steps_for(equation: Equation, starts: Tensor) -> int:
    """Count a path's steps, from the largest eigenvalue of the uncontrolled motion's Jacobian, by the power method."""
    box, drift = equation.problem.box.shown, equation.plain_drift(starts)
    lengths = starts.new_tensor([*box.space_lengths, *[0] * (starts.shape[1] - box.space_dimension)])
    ways, rates = Random("nudges").normal(*starts.shape), []
    for _ in range(_ITERATIONS):
        ways = torch.nn.functional.normalize(ways * (lengths > 0))
        changes = equation.plain_drift(starts + _NUDGE * lengths * ways) - drift
        ways = (changes / (_NUDGE * lengths)).nan_to_num(0, 0, 0)
        rates.append(ways.norm(dim=1))
    turns = (rates[-1] * rates[-2]).sqrt().max().item() * duration_of(equation.problem.span)
    return min(max(math.ceil(turns), _FEWEST_STEPS), _MOST_STEPS)
