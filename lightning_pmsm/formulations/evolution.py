"""The formulation for an initial value problem, which is solved by marching through the time in pieces."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import cast

from sympy import Expr
from torch import nn

from lightning_pmsm.analysis.scales import Scales
from lightning_pmsm.config.settings import Settings
from lightning_pmsm.estimation.error_budget import ErrorBudget
from lightning_pmsm.estimation.estimate import MOST_ERROR, Estimate, sizes_of
from lightning_pmsm.estimation.events import lag_check
from lightning_pmsm.estimation.lag import lag_errors
from lightning_pmsm.estimation.measurement import Measurement, firings_in, worst_ratio
from lightning_pmsm.estimation.undefined import undefined_check
from lightning_pmsm.estimation.verdict import Cause, Check, Circumstances, stalled
from lightning_pmsm.first_guess import FirstGuess
from lightning_pmsm.formulations.base import Kind, Offer
from lightning_pmsm.formulations.blow_up import blow_up_check
from lightning_pmsm.formulations.parts.course import Marching, WithoutRounds
from lightning_pmsm.formulations.parts.examiner import Examiner
from lightning_pmsm.formulations.parts.loss import Loss
from lightning_pmsm.geometry.axes import Span, duration_of
from lightning_pmsm.geometry.operators import Operator, Scope
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.piecewise import Piecewise
from lightning_pmsm.optim.terms import Term
from lightning_pmsm.problem.interfaces import space_order
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.rows import RowSource
from lightning_pmsm.symbolic.algebra import jet, jets_in, number

_FLUX_WEIGHT, _MOST_AXES_AT_ONCE = 4.0, 2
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
        if (firings := firings_in(measured)) and not self.pilot.sees_all:  # Two grids show their own lag.
            last.insert(0, lag_check(firings, duration_of(self.problem.span), run))
        return [*super().checks(measured, run), *last]


class EvolutionLoss(Loss):
    """A flux that differs between the settings of any ranges weighs more, since its residual adds up over a piece."""

    def balanced(
        self,
        scales: Scales,
        terms: Mapping[str, Term],
        network: nn.Module,
        source: RowSource,
        random: Random,
        shaped: bool,
    ) -> Scales:
        sizes = dict(scales.residual_scales)
        for wall in self.problem.walls:
            sizes[wall.name] = tuple(
                size / _FLUX_WEIGHT if _is_set_flux(condition, wall.conditions.scope) else size
                for size, condition in zip(sizes[wall.name], wall.conditions.expressions, strict=True)
            )
        return replace(scales, residual_scales=sizes)


def _is_set_flux(condition: Expr, scope: Scope) -> bool:
    return space_order(condition, scope) == 1 and not _names(condition).isdisjoint(scope.box.range_names)


class _WholePieces(WithoutRounds, Marching):
    """Each piece of time is trained at once."""


def _needs_no_rounds(problem: Problem, guess: FirstGuess, settings: Settings) -> Offer:
    """Rounds keep a network from false solutions, and carry the samples from the structure of the start.

    A linear equation has no false solution, and in one or two dimensions its structure is found without them. That is
    used where ranges make rounds dear. Nor has diffusion from a uniform start, whose structure lies where its data say.
    """
    if not (problem.span and problem.box.space_dimension and settings.controlled and settings.method.name == "pmsm"):
        return Offer(False)
    if problem.ranges and problem.equations.is_linear and problem.box.space_dimension <= _MOST_AXES_AT_ONCE:
        return Offer(True)
    is_uniform = all(_names(formula) <= set(problem.box.range_names) for formula in problem.start.values())
    slopes = {
        jet(*found): number(0) for found in jets_in(problem.equations.expressions, problem.real_fields) if found[1]
    }
    reactions = Operator([equation.xreplace(slopes) for equation in problem.equations.expressions], problem.scope)
    is_diffusive = guess.network_span is None and not guess.characteristics.inviscid and reactions.is_linear
    return Offer(problem.box.space_dimension > _MOST_AXES_AT_ONCE and is_uniform and is_diffusive)


def _names(formula: Expr) -> set[str]:
    return {symbol.name for symbol in formula.free_symbols}


EVOLUTION = Kind(
    "evolution",
    lambda problem, *_: Offer(problem.span is not None),
    Marching,
    EvolutionExaminer,
    EvolutionLoss,
    takes_pilot=True,
)
EVOLUTION_WITHOUT_ROUNDS = replace(EVOLUTION, name="without_rounds", offer=_needs_no_rounds, course=_WholePieces)
