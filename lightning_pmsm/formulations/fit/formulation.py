"""The formulation for a problem with measurements, and with any unknowns that these determine."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from torch import nn

from lightning_pmsm.analysis.scales import Scales
from lightning_pmsm.estimation.defect_correction import DefectCorrection
from lightning_pmsm.estimation.estimate import ErrorParts
from lightning_pmsm.estimation.measurement import Measurement
from lightning_pmsm.estimation.meter import ErrorMeter
from lightning_pmsm.estimation.verdict import Cause, Check, Circumstances, stalled
from lightning_pmsm.formulations.base import Kind, Offer
from lightning_pmsm.formulations.fit.curvature import CURVATURE, curvature_rows, curvatures
from lightning_pmsm.formulations.fit.reduction import FitMeter, is_determined
from lightning_pmsm.formulations.fit.uncertainty import infer, sensor_terms, with_data_weighed
from lightning_pmsm.formulations.parts.course import AllAtOnce
from lightning_pmsm.formulations.parts.examiner import Examiner
from lightning_pmsm.formulations.parts.loss import Loss
from lightning_pmsm.formulations.weights import ResidualWeights
from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.optim.terms import Term
from lightning_pmsm.sampling.region import data_term
from lightning_pmsm.sampling.rows import Rows, RowSource
from lightning_pmsm.symbolic import algebra


class _LossWithData(Loss):
    """The measurements are further loss terms, weighted by their noise. They tie all times together."""

    def terms(
        self,
        scales: Scales,
        span: Span | None,
        reference: nn.Module | None = None,
        condition_weight: float = 1.0,
        weights: ResidualWeights | None = None,
    ) -> dict[str, Term]:
        terms, sizes = super().terms(scales, span, reference, condition_weight, weights), scales.residual_scales
        for name, term in sensor_terms(self.unsmoothed).items():
            terms[data_term(name)] = replace(term, scales=sizes[data_term(name)])
        if second := curvatures(self.unsmoothed):
            terms[CURVATURE] = Term(CURVATURE, second, sizes.get(CURVATURE, [math.inf] * len(second)), observed=True)
        return terms

    def balanced(
        self,
        scales: Scales,
        terms: Mapping[str, Term],
        network: nn.Module,
        source: RowSource,
        random: Random,
        shaped: bool,
    ) -> Scales:
        return with_data_weighed(self.problem, network, scales, terms, source, random, shaped)

    @property
    def starts_on_conditions(self) -> bool:
        """Equations with wrong guesses in them would pull a new network away from the data."""
        return bool(self.problem.unknowns) or super().starts_on_conditions

    @property
    def late_terms(self) -> list[str]:
        """A shapeless network would meet a condition that holds unknowns by moving those, as toward k = h = 0."""
        problem, names = self.problem, [unknown.name for unknown in self.problem.unknowns]
        held = [c.name for c in problem.conditions if algebra.jets_in(c.conditions.expressions, names)]
        return [*super().late_terms, *held]

    def rows_with_targets(self, network: nn.Module, points: int, steps: int, random: Random) -> list[Rows]:
        template = random.template
        rows = {data_term(name): rows.to(template) for name, rows in self.problem.data.items()}
        if curvatures(self.unsmoothed):
            rows[CURVATURE] = curvature_rows(self.unsmoothed).to(template)
        return [rows] * steps


class _FitCourse(AllAtOnce):
    candidate_allowance = 3.0
    """A fit goes on improving while its equations' residuals wander."""


class _FitExaminer(Examiner):
    """It tells the solver's error from the noise's, and finds the unknowns that the data leave open."""

    def error_meter(
        self, correction: DefectCorrection, terms: Mapping[str, Term], source: RowSource, random: Random
    ) -> ErrorMeter:
        constants = len(self.problem.unknowns) if is_determined(self.unsmoothed) else 0
        meter = super().error_meter(correction, terms, source, random)
        return replace(FitMeter(**vars(meter), constants=constants), noise_study=partial(infer, self.problem))

    def checks(self, measured: Sequence[Measurement], run: Circumstances) -> list[Check]:
        errors, last = ErrorParts.of(measured), measured[-1]
        deviations = last.inference.deviations if last.inference else {}
        undetermined = [name for name, deviation in deviations.items() if deviation == math.inf]
        advice = ["moving one under parameters, if only a combination matters", "measurements where it has an effect"]
        how = f": {last.inference.combination}" if last.inference and last.inference.combination else ""
        flaw = Cause(f"the data cannot determine {', '.join(undetermined)}{how}", advice) if undetermined else None
        noise_error = max(errors.whole**2 - errors.without_noise**2, 0.0) ** 0.5
        parts = Check({"solver_error": errors.solver, "noise_error": noise_error, "undetermined": undetermined})
        left_open = Check(flaw=flaw, least_error=errors.whole) if flaw else Check()
        return [parts, *super().checks(measured, run), left_open, stalled(run, measured, "more steps")]

    def summary_entries(self, measured: Sequence[Measurement]) -> dict[str, Any]:
        inference = measured[-1].inference
        return {"unknowns": inference.unknowns(), "noise": inference.noise} if inference else {}


FIT = Kind(
    "fit",
    lambda problem, *_: Offer(problem.has_data),
    _FitCourse,
    _FitExaminer,
    _LossWithData,
    not_extensible="train anew with a longer time, since the data tie all times together",
)
