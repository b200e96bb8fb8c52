"""The formulation for an equation without walls that has a process of its own: its rows lie on that process's paths."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor, nn

from lightning_pmsm.analysis.scales import Scales
from lightning_pmsm.config.settings import Settings
from lightning_pmsm.control.at_once import AtOnceController
from lightning_pmsm.control.controller import HARMFUL, Controller
from lightning_pmsm.control.state import Action, State
from lightning_pmsm.estimation.defect_correction import DefectCorrection
from lightning_pmsm.estimation.measurement import Measurement
from lightning_pmsm.estimation.meter import ErrorMeter
from lightning_pmsm.estimation.verdict import Cause, Check, Circumstances
from lightning_pmsm.first_guess import FirstGuess
from lightning_pmsm.formulations.base import Formulation, Kind, Offer
from lightning_pmsm.formulations.paths.design import design_of, root_of_age, sites_of
from lightning_pmsm.formulations.paths.equation import NoPathsError
from lightning_pmsm.formulations.paths.meter import PathMeter
from lightning_pmsm.formulations.paths.networks import PathNetworks
from lightning_pmsm.formulations.paths.parts import (
    SLICES,
    InTheFocus,
    PathCourse,
    PathExaminer,
    PathLoss,
    PathPlacement,
    witnesses_of,
)
from lightning_pmsm.formulations.paths.reading import equation_of
from lightning_pmsm.formulations.paths.residuals import PathTerm, state_at
from lightning_pmsm.geometry.axes import duration_of
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.paths.learned import Sites
from lightning_pmsm.networks.paths.network import INPUTS
from lightning_pmsm.networks.paths.shapes import Recipe
from lightning_pmsm.networks.piecewise import Piecewise
from lightning_pmsm.optim.terms import Term
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.region import INTERIOR
from lightning_pmsm.sampling.rows import RowSource
from lightning_pmsm.symbolic import algebra

_LEAST_MULTIPLIER = 0.03
"""An obstacle is active where its Lagrange multiplier is above this share of the equation's largest term."""
_RARE = Cause(
    "the value is not known: much of it comes from a place that paths seldom meet, which is the worst point",
    ["a focus that holds that place, if it is far", "finite ends with conditions, in up to three dimensions"],
)


def along_paths(problem: Problem) -> Formulation:
    """Formulate a problem with infinite ends, or raise NoPathsError."""
    with torch.device("cpu"):
        if any(problem.box.periodic):
            raise NoPathsError("it has a periodic axis")
        equation_of(problem.forward).require_a_diffusion()
        equation_of(problem.forward).require_no_crossing()
    size, duration = design_of(problem.forward)[1], duration_of(problem.span)
    scales = Scales((0.0,), (size,), {INTERIOR: (size / duration,)}, "value")
    return Formulation(PATHS, problem, FirstGuess(scales, duration / SLICES, knows_jumps=False))


class _OnResiduals(PathLoss):
    @cached_property
    def _term(self) -> Term:
        field = Operator([algebra.jet(self.problem.real_fields[0])], self.problem.scope)
        sizes = self.guess.scales.residual_scales
        span, fading = self.process.span, self.process.fading

        def weights(_: nn.Module, points: Tensor) -> Tensor:
            return root_of_age(span, points) * fading.tail_weights(points)

        return PathTerm(INTERIOR, field, sizes[INTERIOR], weights=weights, equation=self.process.equation)

    def on_obstacle(self, networks: Piecewise, points: Tensor) -> Tensor | None:
        """Leave out where the obstacle bears nothing, as far out of the money."""
        if not self.process.equation.obstacles:
            return None
        state = state_at(self.process.equation, networks.networks[0], points)
        (size,) = self.guess.scales.residual_scales[INTERIOR]
        return state.stopped & (state.unhindered.abs() > _LEAST_MULTIPLIER * size)

    def residual_sizes(self, networks: Piecewise, points: Tensor) -> Tensor:
        return state_at(self.process.equation, networks.networks[0], points).residual.abs()


class _OnPaths(InTheFocus):
    """Slices whose rows all lie on new paths, which the present network steers if the equation has a control."""

    def anywhere(self, name: str, n: int, random: Random) -> Tensor:
        return self.process.rows(n, random, self.network)


class _AlongPaths(PathPlacement):
    source = _OnPaths


class _CourseOnResiduals(PathCourse):
    def controller(self, settings: Settings, step_work: Sequence[float]) -> Controller:
        may_learn_sums = bool(sites_of(self.problem)) and len(step_work) > 1
        return _PathController(**vars(super().controller(settings, step_work)), may_learn_sums=may_learn_sums)


class _Examiner(PathExaminer):
    def describe(self) -> list[str]:
        recipe, size = design_of(self.posed.forward)
        equation, sums = self.process.equation, len(recipe.sums)
        words = f"{len(recipe.formulas[INPUTS])} inputs" + (f", made of {sums} sums over the axes" if sums else "")
        lines = [
            f"network    without walls: the smoothed data, plus about {size:.2g} times a network of {words}",
            "rows       along the paths of the equation's own process",
        ]
        if equation.is_steered:
            lines[-1] += ", which it steers"
        for obstacle in equation.obstacles:
            side = "below" if obstacle.side > 0 else "above"
            lines.append(f"obstacle   {self.posed.real_fields[0]} has a bound from {side}")
        return lines

    def error_meter(
        self, correction: DefectCorrection, terms: Mapping[str, Term], source: RowSource, random: Random
    ) -> ErrorMeter:
        events, policies = witnesses_of(self.posed.forward)
        return PathMeter(
            self.problem, correction, terms, source, random, process=self.process, events=events, policies=policies
        )

    def checks(self, measured: Sequence[Measurement], run: Circumstances) -> list[Check]:
        return [Check(flaw=_RARE if measured[-1].slabs[0].noise_error else None), *super().checks(measured, run)]


@dataclass(frozen=True)
class _PathController(AtOnceController):
    """It ends a run whose error still comes from rare places after the second block, since no row lies there."""

    may_learn_sums: bool = False
    """Whether the next level has learned sums. It starts anew, as soon as the sums in the formulas fall short."""

    def _act(self, state: State, measured: Sequence[Measurement], slipped: float | None) -> Action:
        is_first = not state.errors and not state.piece.level
        if measured[-1].slabs[0].noise_error and not is_first:
            state.record(self.own_error(state, measured))
            return Action.FINISH
        level, spent, action = state.piece.level, state.work[-1], super()._act(state, measured, slipped)
        falls_short = action is Action.GROW or (action is Action.CONTINUE and state.errors[-1] > HARMFUL)
        if self.may_learn_sums and not level and falls_short:
            state.work = [spent]
            state.begin(state.piece._replace(level=1))
            return Action.RETRY_AFRESH
        return action


class _Networks(PathNetworks):
    """The sums in the formulas often suffice, and are far cheaper. So learned ones come only after them."""

    _first_with_sums, _work_of_a_site = 1, 4.0

    @property
    def _recipe(self) -> Recipe:
        return design_of(self.problem)[0]

    @property
    def _sites(self) -> Sites | None:
        return sites_of(self.problem)


PATHS = Kind(
    "paths",
    lambda *_: Offer(False),  # It needs no survey of a box, so `along_paths` is asked before any is made.
    _CourseOnResiduals,
    _Examiner,
    _OnResiduals,
    _AlongPaths,
    _Networks,
    label={"network": "paths"},
    not_extensible="its rows lie on paths that start at its last time; solve it anew with a longer time",
    sized_by_settings=False,
)
"""A Kolmogorov or Hamilton-Jacobi-Bellman equation, perhaps with an obstacle, in any number of dimensions."""
