"""The formulation for an initial value problem with ranges, whose networks each hold a family of solutions."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from sympy import Expr
from torch import nn

from lightning_pmsm.analysis.scales import Scales
from lightning_pmsm.config.settings import Settings
from lightning_pmsm.control.marching import MarchingController
from lightning_pmsm.control.over_ranges import ControllerOverRanges
from lightning_pmsm.first_guess import FirstGuess
from lightning_pmsm.formulations.base import Offer
from lightning_pmsm.formulations.evolution import EVOLUTION
from lightning_pmsm.formulations.parts.course import Marching, WithoutRounds
from lightning_pmsm.formulations.parts.loss import Loss
from lightning_pmsm.geometry.operators import Scope
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.optim.terms import Term
from lightning_pmsm.problem.interfaces import space_order
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.rows import RowSource

_FLUX_WEIGHT = 4.0
_MOST_AXES_AT_ONCE = 2
"""In more dimensions, only samples that move with the structure find it."""


class _FamilyLoss(Loss):
    def balanced(
        self,
        scales: Scales,
        terms: Mapping[str, Term],
        network: nn.Module,
        source: RowSource,
        random: Random,
        shaped: bool,
    ) -> Scales:
        """Give more weight to a flux that differs between the settings, since its residual adds up over the piece."""
        sizes = dict(scales.residual_scales)
        for wall in self.problem.walls:
            sizes[wall.name] = tuple(
                size / _FLUX_WEIGHT if _is_set_flux(condition, wall.conditions.scope) else size
                for size, condition in zip(sizes[wall.name], wall.conditions.expressions, strict=True)
            )
        return replace(scales, residual_scales=sizes)


class _FewHandovers(Marching):
    """A new network has to be fitted to the last one at all settings, so pieces of time are few and long."""

    def controller(self, settings: Settings, step_work: Sequence[float]) -> MarchingController:
        return ControllerOverRanges(**vars(super().controller(settings, step_work)))


class _FewHandoversWithoutRounds(WithoutRounds, _FewHandovers):
    """A linear equation has no false solution to fall into. In few dimensions, its pieces therefore need no rounds."""


def _offer_to_linear(problem: Problem, guess: FirstGuess, settings: Settings) -> Offer:
    few = 0 < problem.box.space_dimension <= _MOST_AXES_AT_ONCE
    marched = EVOLUTION_OVER_RANGES.offer(problem, guess, settings).takes and settings.method.name == "pmsm"
    return Offer(marched and settings.controlled and few and problem.equations.is_linear)


def _is_set_flux(condition: Expr, scope: Scope) -> bool:
    """Tell whether a wall's condition is on a flux, and differs between the settings."""
    names = {symbol.name for symbol in condition.free_symbols}
    return space_order(condition, scope) == 1 and not names.isdisjoint(scope.box.range_names)


EVOLUTION_OVER_RANGES = replace(
    EVOLUTION,
    name="evolution_over_ranges",
    offer=lambda problem, *_: Offer(problem.span is not None and bool(problem.ranges)),
    loss=_FamilyLoss,
    course=_FewHandovers,
)
LINEAR_OVER_RANGES = replace(
    EVOLUTION_OVER_RANGES, name="linear_over_ranges", offer=_offer_to_linear, course=_FewHandoversWithoutRounds
)
