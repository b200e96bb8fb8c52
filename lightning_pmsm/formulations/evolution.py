"""The formulation for an initial value problem, which is solved by marching through the time in pieces."""

import math
from collections.abc import Sequence
from typing import cast

from torch import Tensor, nn

from lightning_pmsm.analysis.scales import Scales
from lightning_pmsm.config.settings import Settings
from lightning_pmsm.control.marching import MarchingController
from lightning_pmsm.estimation.error_budget import ErrorBudget
from lightning_pmsm.estimation.estimate import MOST_ERROR, Estimate, sizes_of
from lightning_pmsm.estimation.lag import lag_errors
from lightning_pmsm.estimation.measurement import Measurement, worst_ratio
from lightning_pmsm.estimation.undefined import undefined_check
from lightning_pmsm.estimation.verdict import Cause, Check, Circumstances, allowed_error, stalled
from lightning_pmsm.first_guess import FirstGuess
from lightning_pmsm.formulations.base import Formulation, Offer
from lightning_pmsm.formulations.blow_up import blow_up_check
from lightning_pmsm.geometry.axes import Span, duration_of
from lightning_pmsm.methods import METHODS, Method, Phase
from lightning_pmsm.networks.piecewise import Piecewise
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.trajectories import slice_times
from lightning_pmsm.smoothing.base import Smoother

_FEWEST_STEPS = 8
"""However fast the motion seems, it alone does not cut the time into pieces of fewer steps."""
_GROWN = 10
"""Errors that have grown so many times since they were made are the equation's doing, not the solver's."""


class Evolution(Formulation):
    """Each piece of time has its own network, whose initial condition is the last state of the one before."""

    name = "evolution"
    marches = True
    takes_pilot = True

    @classmethod
    def offer(cls, problem: Problem, guess: FirstGuess, settings: Settings) -> Offer:
        return Offer(problem.span is not None)

    @property
    def span(self) -> Span:
        """The whole time, forward."""
        return cast(Span, self.posed.forward.span)

    def after_attempt(self, trained: nn.Module, scales: Scales, points: Tensor, settings: Settings) -> Formulation:
        def size_for(smoother: Smoother, width: float) -> float:
            return smoother.size_after(self.problem, self.guess, width, trained, scales, points)

        return self._completed(size_for, settings)

    def method(self, settings: Settings) -> Method:
        return METHODS[settings.method.name]

    def fewest_pieces(self, span: Span, settings: Settings) -> int:
        network, steps = settings.network, len(slice_times(span, cast(float, self.guess.time_step))) - 1
        if not network.max_time_steps:
            return network.pieces
        by_travel = min(duration_of(span) / (self.guess.network_span or math.inf), steps / _FEWEST_STEPS)
        return max(network.pieces, math.ceil(steps / network.max_time_steps), math.ceil(by_travel))

    def controller(self, settings: Settings, step_work: Sequence[float]) -> MarchingController:
        """Return a controller for the time that this run adds, which is all unless it extends another."""
        span = (max([self.span[0], *settings.extended_from]), self.span[1])
        return MarchingController(
            span=span,
            tolerance=allowed_error(settings.tolerance),
            work=cast(float, settings.budget.work),
            step_work=step_work,
            guessed_scale=self.guess.scales.scale,
            polish=settings.tolerance is None and not self.smoothing,
            first_length=duration_of(span) / self.fewest_pieces(span, settings),
            longest=duration_of(span) / settings.network.pieces,
            may_start_again=not settings.extended_from,
            stops=self.guess.stops,
            longest_from=self.guess.onsets.longest_pieces(),
            variation=self.guess.variation,
        )

    def attempt_phases(self, first: int, last: int, settings: Settings) -> list[Phase]:
        return self.method(settings)(first, last, settings)[:-1]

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
        growth = max(ErrorBudget(measured, self.span, self.guess.scales.scale).amplification())
        words = f"the equation amplifies small errors, here up to {growth:,.0f} times"
        amplified = Check(cause=Cause(words, [run.more_work, "a shorter time"]) if growth > _GROWN else None)
        last = [amplified, stalled(run, measured, "shorter pieces")]
        return [*super().checks(measured, run), *last]
