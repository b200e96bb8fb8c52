"""The method of characteristics, for a density that has no noise and does not stay Gaussian."""

from typing import cast

import sympy
import torch

from lightning_pmsm.estimation.measurement import ORIGINS, Measurement, Slab, root_mean_square, slab_spans
from lightning_pmsm.estimation.verdict import allowed_error
from lightning_pmsm.formulations.density.examination import examination_of
from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.carried import CarriedDensity
from lightning_pmsm.networks.density import DensityNetwork
from lightning_pmsm.networks.paths.shapes import Recipe
from lightning_pmsm.networks.paths.sums import symbols, text_of
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.densities.ensemble import Kolmogorov
from lightning_pmsm.solvers.base import Result, Solver, Task
from lightning_pmsm.symbolic.algebra import number
from lightning_pmsm.symbolic.calculus import Calculus

_STEPS = (4, 8, 16, 32, 64, 128, 256)
"""The steps are doubled so far. Every later question takes that many, so a network is the better answer beyond."""
_FACTOR = 0.125
"""The error is this share of the change by the last doubling. For a rule of fourth order it would be half as much."""
_AIM, _POINTS = 0.3, 200


class Characteristics(Solver):
    """It doubles the steps until two solutions agree on draws from the density."""

    name = "characteristics"

    def objection(self, task: Task) -> str:
        problem = task.formulation.posed
        if not (task.settings.piloted and task.formulation.kind.is_density):
            return "the settings or the kind of problem rule it out"
        if problem.scope.functions or problem.properties:
            return "it has a table or a Python function"
        form, ensemble, _ = examination_of(problem)
        return "it has noise" if form.diffusion else "the network is exact on Gaussians" if ensemble.gaussian else ""

    def describe(self, task: Task) -> list[str]:
        return [] if self.objection(task) else ["pilot      the characteristics come first, since there is no noise"]

    @torch.no_grad()
    def solve(self, task: Task) -> Result:
        problem, random = task.formulation.posed.forward, Random("characteristics")
        with torch.device("cpu"):
            (form, ensemble, _), span = examination_of(problem), cast(Span, problem.span)
            frames = cast(DensityNetwork, task.formulation.networks(task.settings).new(span, 0, random))
            recipe, spans = _recipe(problem, form), cast(list[Span], slab_spans(span, span))
            starts = ensemble.draw((span[0], span[0]), _POINTS * len(spans), random)
            ages = (span[1] - span[0]) * random.stratified(len(starts)).sort().values[:, None]
            for steps in _STEPS:
                fine, coarse = (CarriedDensity(frames.peaks, recipe, problem.box, k) for k in (steps, steps // 2))
                solution = task.answer(self.name, fine, _measured(fine, coarse, fine.moved(starts, ages)[0], spans))
                solution.coarser = {0: (coarse, _FACTOR)}
                result = Result(self.name, solution)
                if result.error <= _AIM * allowed_error(task.settings.tolerance) and task.is_met_by(solution):
                    return Result(self.name, solution, settles=True)
        return result


def _recipe(problem: Problem, form: Kolmogorov) -> Recipe:
    span, columns = cast(Span, problem.span), symbols("c", len(problem.coordinates))
    derivative, drift = Calculus(problem.coordinates).derivative, form.drift.expressions
    rate = form.growth.expressions[0] - sympy.Add(*(derivative(own, (axis,)) for axis, own in enumerate(drift)))
    names = dict(
        zip(map(sympy.Symbol, problem.coordinates), [*columns[:-1], columns[-1] + number(span[0])], strict=True)
    )
    formulas = (*form.log_start.expressions, *drift, rate)
    return Recipe(len(columns), span, [], (), tuple(text_of(formula.xreplace(names)) for formula in formulas))


def _measured(fine: CarriedDensity, coarse: CarriedDensity, points: torch.Tensor, spans: list[Span]) -> Measurement:
    """Compare them on points that are sorted by their time, with as many in each of the spans."""
    values = fine(points).view(len(spans), -1)
    errors = _FACTOR * (values - coarse(points).view_as(values)).abs()
    columns = (values.mean(1), values.var(1), errors.square().mean(1).sqrt())
    slabs = [Slab(span, *([own.item()] for own in row)) for span, *row in zip(spans, *columns, strict=True)]
    name, error = "difference between steps", root_mean_square(slabs)
    residuals, worst = {name: error[0] / max(values.std().item(), 1e-300)}, {name: points[errors.argmax()].tolist()}
    return Measurement(slabs, error, [0.0], [[0.0]] * ORIGINS, residuals, worst, overfit=1.0)
