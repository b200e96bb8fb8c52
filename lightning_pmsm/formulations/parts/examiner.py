"""What `pmsm check` says before the training, and what the verdict checks after it."""

from collections.abc import Mapping, Sequence
from typing import Any

from lightning_pmsm.analysis.counting import count_conditions, count_with, excess_conditions, lacking_conditions
from lightning_pmsm.analysis.features import describe_feature, features_of
from lightning_pmsm.analysis.posedness import ILL_POSED, is_ill_posed
from lightning_pmsm.estimation.defect_correction import DefectCorrection
from lightning_pmsm.estimation.estimate import MOST_ERROR, ErrorParts, Estimate
from lightning_pmsm.estimation.measurement import Measurement, firings_in
from lightning_pmsm.estimation.meter import ErrorMeter
from lightning_pmsm.estimation.verdict import Cause, Check, Circumstances
from lightning_pmsm.estimation.witness.check import witness_check
from lightning_pmsm.formulations.far_walls import describe_horizon, horizon_check
from lightning_pmsm.formulations.parts.base import Part
from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.approximation import jets_on_cpu
from lightning_pmsm.networks.piecewise import Piecewise
from lightning_pmsm.optim.terms import Term
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.rows import RowSource
from lightning_pmsm.smoothing import Smoothing
from lightning_pmsm.symbolic.basis import Basis

_POINTS = 2000
_AT_ODDS = 1e-2
"""A smaller error is not put down to conditions that contradict each other."""


class Examiner(Part):
    """It measures the error by a defect correction, and looks for what no residual shows."""

    def describe(self) -> list[str]:
        """Return the lines in which `pmsm check` says what was chosen."""
        lines = self._describe_fields()
        for name, sizes in self.guess.scales.residual_scales.items():
            lines.append(f"weight     {name}: {', '.join(f'{size**-2:.3g}' for size in sizes)}")
        lines += [f"jump       {words}" for words in self.guess.jumps]
        lines += [f"narrow     {describe_feature(found, self.posed)}" for found in features_of(self.posed).placed]
        lines += [line for enrichment in self.guess.enrichments for line in enrichment.describe(self.posed.box)]
        lines += describe_horizon(self.posed)
        return [*lines, *(smoother.describe(size) for smoother, size in self.smoothing.in_use())]

    def objections(self) -> list[str]:
        """Return what is wrong with the problem, as far as that shows before any training."""
        forward = self.posed.forward
        found = [ILL_POSED if is_ill_posed(forward) else "", lacking_conditions(count_conditions(forward))]
        return [words for words in (*found, *self._unplaced) if words]

    def notes(self) -> list[str]:
        """Return what may be wrong with it, for `pmsm check`."""
        return [*filter(None, [excess_conditions(count_conditions(self.posed.forward))])]

    def _describe_fields(self) -> list[str]:
        fields = zip(self.posed.scope.fields, self.guess.scales.offset, self.guess.scales.scale, strict=True)
        return [f"field      {name}: offset {offset:.4g}, scale {scale:.4g}" for name, offset, scale in fields]

    def error_meter(
        self, correction: DefectCorrection, terms: Mapping[str, Term], source: RowSource, random: Random
    ) -> ErrorMeter:
        """Return the meter for a network's error."""
        meter, floating, units = self.pilot.meter, self.guess.floating, self.guess.scales.scale
        return meter(
            self.problem, correction, terms, source, random, not self.problem.is_global, floating=floating, units=units
        )

    def checks(self, measured: Sequence[Measurement], run: Circumstances) -> list[Check]:
        """Examine the measurements for the verdict. Of the checks' flaws, or else causes, the first one is named."""
        errors = ErrorParts.of(measured)
        by_grids = self.pilot.check()
        by_quadrature = [quadrature_check(measured)] if self.problem.integrals else []
        unplaced = [Check(flaw=Cause(words, ["widening it, with the same total"])) for words in self._unplaced]
        return [by_grids, *unplaced, self.smoothing.check(self.guess, measured, errors, run.more_work), *by_quadrature]

    def network_checks(self, networks: Piecewise, measured: Sequence[Measurement], run: Circumstances) -> list[Check]:
        """Examine the finished networks for what their residuals do not show. These come before the other checks."""
        checks = [self._posedness(self.problem, networks), self._counted_conditions(networks, measured)]
        checks += [horizon_check(self.unsmoothed, networks, measured, run)] if self.posed.horizon else []
        checks.append(self._room_between_ends(networks, measured[-1].span))
        if not self.guess.floating:
            checks.append(self.pilot.contradiction(networks, Estimate.of(measured).error))
        return [*checks, self._witnessed(networks, measured, run)]

    def summary_entries(self, measured: Sequence[Measurement]) -> dict[str, Any]:
        """Return what summary.json holds for this kind of problem, besides the verdict."""
        sign, entries = self.problem.direction, {"grid": self.pilot.report.as_summary()} if self.pilot.report else {}
        events = [{"name": own.name, "t": sign * own.t, "error": own.error} for own in firings_in(measured)]
        return entries | ({"events": events} if events or self.posed.events else {})

    def _witnessed(self, networks: Piecewise, measured: Sequence[Measurement], run: Circumstances) -> Check:
        """Ask the second witnesses. Where there are grids, those have borne witness on the narrow features.

        Polynomials cannot weigh a residual that has no bound. Where splines have borne witness, they are not asked to.
        """
        problem = Smoothing(measured[-1].smoothing).applied(self.unsmoothed, self.guess)
        features = [] if self.pilot.sees_all else features_of(problem).placed
        on_polynomials = not (self.pilot.weak_rows and self.guess.weights(None))
        return (
            witness_check(problem, networks, measured, self.guess.floating, features, run, on_polynomials)
            if problem.scope.complete and networks.is_smooth
            else Check()
        )

    @property
    def _unplaced(self) -> list[str]:
        return features_of(self.posed).unplaced

    def _counted_conditions(self, networks: Piecewise, measured: Sequence[Measurement]) -> Check:
        """Find faces with too few conditions, which no residual shows, or with too many, which leave a large error."""
        counts = count_with(self.unsmoothed, networks)
        if lacking := lacking_conditions(counts):
            return Check(flaw=Cause(lacking, ["adding the conditions that are lacking"]), least_error=MOST_ERROR)
        at_odds = not self.smoothing and Estimate.of(measured).error > _AT_ODDS
        excess = excess_conditions(counts) if at_odds else ""
        return Check(cause=Cause(excess, ["removing a condition there, or writing free"]) if excess else None)

    def _room_between_ends(self, networks: Piecewise, span: Span | None) -> Check:
        """Find free ends that have met. A run that marches through the time stops before that."""
        problem = self.problem
        if not (axes := list(problem.calculus.stretched)):
            return Check()
        points = problem.box.points(_POINTS, span, Random("ends"))
        lengths = Operator([*map(problem.calculus.length, axes)], problem.scope)(
            points, jets_on_cpu(networks, points, Basis())
        )
        if (lengths > 0).all():
            return Check()
        name, times = (
            problem.box.names[axes[int((lengths > 0).all(0).long().argmin())]],
            points[~(lengths > 0).all(1), -1],
        )
        when = f" by t = {problem.direction * times.min().item():.3g}" * bool(problem.span)
        return Check(
            flaw=Cause(f"the domain of {name} shrinks to nothing{when}", ["a shorter time"]), least_error=MOST_ERROR
        )

    def _posedness(self, problem: Problem, networks: Piecewise) -> Check:
        return Check(flaw=Cause(ILL_POSED), least_error=MOST_ERROR) if is_ill_posed(problem, networks) else Check()


def quadrature_check(measured: Sequence[Measurement]) -> Check:
    """Tell how much of the estimated error the quadrature of the equations' integrals has made."""
    share = max(piece.quadrature_share for piece in measured)
    error = share * ErrorParts.of(measured).solver
    words = "the finest quadrature does not resolve the integrals"
    cause = Cause(words, ["smoothing a kernel that is singular or very narrow", "integrals over fewer axes"])
    return Check({"quadrature_error": error}, cause=cause if share > 0.5 else None)
