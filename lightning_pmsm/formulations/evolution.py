"""The formulation for an initial value problem, which is solved by marching through the time in pieces."""

from collections.abc import Sequence
from typing import cast

from lightning_pmsm.estimation.error_budget import ErrorBudget
from lightning_pmsm.estimation.estimate import MOST_ERROR, Estimate, sizes_of
from lightning_pmsm.estimation.lag import lag_errors
from lightning_pmsm.estimation.measurement import Measurement, worst_ratio
from lightning_pmsm.estimation.undefined import undefined_check
from lightning_pmsm.estimation.verdict import Cause, Check, Circumstances, stalled
from lightning_pmsm.formulations.base import Kind, Offer
from lightning_pmsm.formulations.blow_up import blow_up_check
from lightning_pmsm.formulations.parts.course import Marching
from lightning_pmsm.formulations.parts.examiner import Examiner
from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.networks.piecewise import Piecewise

_GROWN = 10
"""Errors that have grown so many times since they were made are the equation's doing, not the solver's."""


class EvolutionExaminer(Examiner):
    """It also looks for a blow-up, for a front that lags, and for errors that the equation amplifies."""

    def network_checks(self, networks: Piecewise, measured: Sequence[Measurement], run: Circumstances) -> list[Check]:
        """Look for a blow-up too if there is an error to explain, and else for a front that lags."""
        checks = super().network_checks(networks, measured, run)
        checks.append(undefined_check(self.problem, networks, measured, run))
        if not run.allows(Estimate.of(measured).error):
            return [blow_up_check(self, networks, measured), *checks]
        return checks if self.pilot.sees_all or self.smoothing else [*checks, self._lag_check(networks, measured, run)]

    def _lag_check(self, networks: Piecewise, measured: Sequence[Measurement], run: Circumstances) -> Check:
        errors = lag_errors(self.problem, networks)
        error = min(worst_ratio(errors, sizes_of(measured)[: len(errors)]), MOST_ERROR)
        words = "errors grow where the state is unstable, as ahead of a front that its tail pulls, and shift it in time"
        cause = Cause(words, ["a smaller tolerance", "a shorter time"])
        return Check(flaw=None if run.allows(error) else cause, least_error=error)

    def checks(self, measured: Sequence[Measurement], run: Circumstances) -> list[Check]:
        growth = max(ErrorBudget(measured, cast(Span, self.problem.span), self.guess.scales.scale).amplification())
        words = f"the equation amplifies small errors, here up to {growth:,.0f} times"
        amplified = Check(cause=Cause(words, [run.more_work, "a shorter time"]) if growth > _GROWN else None)
        last = [amplified, stalled(run, measured, "shorter pieces")]
        return [*super().checks(measured, run), *last]


EVOLUTION = Kind(
    "evolution", lambda problem, *_: Offer(problem.span is not None), Marching, EvolutionExaminer, takes_pilot=True
)
