"""The formulation for an initial value problem with ranges, whose networks each hold a family of solutions."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from sympy import Expr
from torch import nn

from lightning_pmsm.analysis.scales import Scales, haste
from lightning_pmsm.config.settings import Settings
from lightning_pmsm.control.marching import MarchingController
from lightning_pmsm.control.over_ranges import ControllerOverRanges
from lightning_pmsm.first_guess import FirstGuess
from lightning_pmsm.formulations.base import Offer
from lightning_pmsm.formulations.evolution import Evolution
from lightning_pmsm.geometry.operators import Scope
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.optim.terms import Term
from lightning_pmsm.problem.interfaces import space_order
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.region import INITIAL, INTERIOR
from lightning_pmsm.sampling.rows import RowSource

_MOST_RELIEF, _FLUX_WEIGHT = 10.0, 4.0


class EvolutionOverRanges(Evolution):
    """Every handover is a fit across all settings, which is dear. So it makes few, and asks less of each."""

    name = "evolution_over_ranges"

    @classmethod
    def offer(cls, problem: Problem, guess: FirstGuess, settings: Settings) -> Offer:
        return Offer(problem.span is not None and bool(problem.ranges))

    def controller(self, settings: Settings, step_work: Sequence[float]) -> MarchingController:
        return ControllerOverRanges(**vars(super().controller(settings, step_work)), ranges=len(self.problem.ranges))

    def balanced(
        self,
        scales: Scales,
        terms: Mapping[str, Term],
        network: nn.Module,
        source: RowSource,
        random: Random,
        shaped: bool,
    ) -> Scales:
        """Weigh the conditions by the errors that they cause.

        The start's misfit counts once, and an equation's residual for the whole piece. That of a flux adds up too.
        """
        relief = min(haste(self.problem, network, source, scales, random, terms[INTERIOR].weights), _MOST_RELIEF)
        sizes = dict(scales.residual_scales)
        sizes[INITIAL] = tuple(relief * size for size in sizes[INITIAL])
        for wall in self.problem.walls:
            sizes[wall.name] = tuple(
                size / _FLUX_WEIGHT if _is_set_flux(condition, wall.conditions.scope) else size
                for size, condition in zip(sizes[wall.name], wall.conditions.expressions, strict=True)
            )
        return replace(scales, residual_scales=sizes)


def _is_set_flux(condition: Expr, scope: Scope) -> bool:
    """Tell whether a wall's condition is on a flux, and differs between the settings."""
    names = {symbol.name for symbol in condition.free_symbols}
    return space_order(condition, scope) == 1 and not names.isdisjoint(scope.box.range_names)
