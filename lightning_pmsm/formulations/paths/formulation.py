"""The formulation for an equation without walls that has a process of its own: its rows lie on that process's paths."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor, nn

from lightning_pmsm.analysis.scales import Scales, rms
from lightning_pmsm.config.settings import Settings
from lightning_pmsm.control.at_once import AtOnceController
from lightning_pmsm.control.controller import HARMFUL, Controller
from lightning_pmsm.control.state import Action, State
from lightning_pmsm.estimation.defect_correction import DefectCorrection
from lightning_pmsm.estimation.measurement import Measurement
from lightning_pmsm.estimation.meter import ErrorMeter
from lightning_pmsm.estimation.verdict import Cause, Check, Circumstances, stalled
from lightning_pmsm.first_guess import FirstGuess
from lightning_pmsm.formulations.base import Formulation, Kind, Offer
from lightning_pmsm.formulations.parts.base import Part
from lightning_pmsm.formulations.parts.course import AllAtOnce
from lightning_pmsm.formulations.parts.examiner import Examiner
from lightning_pmsm.formulations.parts.loss import Loss
from lightning_pmsm.formulations.parts.placement import Placement
from lightning_pmsm.formulations.paths.design import designed
from lightning_pmsm.formulations.paths.equation import NoPathsError, equation_of
from lightning_pmsm.formulations.paths.features import Levels
from lightning_pmsm.formulations.paths.meter import PathMeter
from lightning_pmsm.formulations.paths.networks import PathNetworks
from lightning_pmsm.formulations.paths.policies import Policies
from lightning_pmsm.formulations.paths.process import Process
from lightning_pmsm.formulations.paths.rare import RareEvents
from lightning_pmsm.formulations.paths.residuals import PathTerm, state_at
from lightning_pmsm.formulations.paths.sites import layout_of
from lightning_pmsm.formulations.weights import ResidualWeights
from lightning_pmsm.geometry.axes import Span, duration_of
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.approximation import approximation
from lightning_pmsm.networks.paths.learned import Sites
from lightning_pmsm.networks.paths.network import GAIN, INPUTS, PathNetwork
from lightning_pmsm.networks.paths.shapes import Recipe
from lightning_pmsm.networks.piecewise import Piecewise
from lightning_pmsm.optim.terms import Term
from lightning_pmsm.problem.caching import cached_on_problem
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.region import INTERIOR
from lightning_pmsm.sampling.rows import Rows, RowSource, Score, Window
from lightning_pmsm.sampling.trajectories import Trajectories
from lightning_pmsm.symbolic import algebra

SLICES, _POINTS = 12, 1000
_LEAST_MULTIPLIER = 0.03
"""An obstacle is active where its Lagrange multiplier is above this share of the equation's largest term."""
_SMALLEST_DEPARTURE = 1e-6
"""A base that is all but exact is taken to be off by this share of its size."""
_RARE = Cause(
    "the value is not known: much of it comes from a place that paths seldom meet, which is the worst point",
    ["a focus that holds that place, if it is far", "finite ends with conditions, in up to three dimensions"],
)


@cached_on_problem
def _process_of(problem: Problem) -> Process:
    return Process(equation_of(problem))


@cached_on_problem
def witnesses_of(problem: Problem) -> tuple[RareEvents, Policies]:
    levels = Levels(_process_of(problem))
    return RareEvents.of(levels), Policies(levels)


@cached_on_problem
def _design_of(problem: Problem) -> tuple[Recipe, float]:
    """Return the recipe for a forward problem, and how far the solution departs from its base."""
    with torch.device("cpu"), torch.no_grad():
        process = _process_of(problem)
        recipe, points = designed(process), process.rows(_POINTS, Random("departure"))
        network = PathNetwork.new(recipe, [1], Random())
        network.core.scale.zero_()
        state = state_at(process.equation, network, points)
        gathered = rms(state.residual * _root_of_age(process.span, network, points)) * duration_of(process.span)
        size = float(f"{max(gathered, _SMALLEST_DEPARTURE * rms(state.u)) or 1.0:.3g}")
    formulas = (*recipe.formulas[:GAIN], f"{size!r}*({recipe.formulas[GAIN]})", *recipe.formulas[INPUTS])
    return replace(recipe, formulas=formulas), size


@cached_on_problem
def _sites_of(problem: Problem) -> Sites | None:
    """Return any sites for learned sums. A focal point needs none, since its own paths correct its value."""
    if problem.box.focal_point:
        return None
    with torch.device("cpu"), torch.no_grad():
        process = _process_of(problem)
        layout = layout_of(process.equation, process.rows(_POINTS, Random("sites")))
    return layout and layout.sites


def _root_of_age(span: Span, network: nn.Module, points: Tensor) -> Tensor:
    """Return the weights (n,) of residuals. Rows are even in √τ, so each stands for a time in proportion to it."""
    return 2 * ((points[:, -1] - span[0]).clamp_min(0) / duration_of(span)).sqrt()


def along_paths(problem: Problem) -> Formulation:
    """Formulate a problem with infinite ends, or raise NoPathsError."""
    with torch.device("cpu"):
        if any(problem.box.periodic):
            raise NoPathsError("it has a periodic axis")
        equation_of(problem.forward).require_a_diffusion()
        equation_of(problem.forward).require_no_crossing()
    size, duration = _design_of(problem.forward)[1], duration_of(problem.span)
    scales = Scales((0.0,), (size,), {INTERIOR: (size / duration,)}, "value")
    return Formulation(PATHS, problem, FirstGuess(scales, duration / SLICES, knows_jumps=False))


class _OfAProcess(Part):
    @property
    def process(self) -> Process:
        """The process whose paths the rows lie on."""
        return _process_of(self.posed.forward)


class PathLoss(_OfAProcess, Loss):
    def residual_weights(self, scales: Scales, span: Span | None) -> None:
        return None

    @cached_property
    def _term(self) -> Term:
        field = Operator([algebra.jet(self.problem.real_fields[0])], self.problem.scope)
        sizes = self.guess.scales.residual_scales
        weights = partial(_root_of_age, self.process.span)
        return PathTerm(INTERIOR, field, sizes[INTERIOR], weights=weights, equation=self.process.equation)

    def terms(
        self,
        scales: Scales,
        span: Span | None,
        reference: nn.Module | None = None,
        condition_weight: float = 1.0,
        weights: ResidualWeights | None = None,
    ) -> dict[str, Term]:
        """Return the equation's term. The network holds the data by its form."""
        return {INTERIOR: self._term}

    def measured_scales(
        self, network: nn.Module, source: RowSource, span: Span | None, random: Random, **options: Any
    ) -> Scales:
        return self.guess.scales

    @property
    def may_be_undefined(self) -> bool:
        """The base is a fair solution from the first step on."""
        return False

    def on_obstacle(self, networks: Piecewise, points: Tensor) -> Tensor | None:
        """Leave out where the obstacle bears nothing, as far out of the money."""
        if self.process.equation.obstacle is None:
            return None
        state = state_at(self.process.equation, networks.networks[0], points)
        (size,) = self.guess.scales.residual_scales[INTERIOR]
        return state.stopped & (state.unhindered.abs() > _LEAST_MULTIPLIER * size)

    def residual_sizes(self, networks: Piecewise, points: Tensor) -> Tensor:
        return state_at(self.process.equation, networks.networks[0], points).residual.abs()


class AlongPaths(_OfAProcess, Placement):
    learns_velocity = False

    def place_samples(self, trajectories: Trajectories, seeds: int, random: Random, burn_in: int) -> Tensor:
        return self._paths(trajectories.times[:1], seeds)[0]

    def fill_paths(self, trajectories: Trajectories) -> None:
        trajectories.x[:] = self._paths(trajectories.times, trajectories.x.shape[1])

    def _paths(self, times: Tensor, count: int) -> Tensor:
        """Return the positions (T, count, d) at these times of paths that no control steers, for the figures."""
        random, end = Random("paths", template=times), self.process.span[1]
        starts = self.process.in_focus(count, (end, end), random)
        walked = self.process.walk(starts, times.flip(0)[:, None].expand(-1, count), random)
        return torch.stack([points[:, :-1] for points, _ in walked]).flip(0)

    def row_source(self, window: Window) -> Window:
        slices = (window.trajectories, (), window.first, window.last, window.anchors)
        return _OnPaths(*slices, network=window.network, process=self.process)

    def sources_for_review(self, networks: Piecewise, random: Random) -> Iterator[tuple[nn.Module, RowSource]]:
        network, times = approximation(networks.networks[0]).varying(), networks.handovers.new_tensor(self.process.span)
        slices = Trajectories.empty(self.problem.box, times, 0)
        yield network, self.row_source(Window(slices, (), 0, 1, self._paths(times[:1], _POINTS)[0], network=network))


class PathCourse(AllAtOnce):
    @property
    def overdetermined(self) -> bool:
        return False


class _CourseOnResiduals(PathCourse):
    def controller(self, settings: Settings, step_work: Sequence[float]) -> Controller:
        may_learn_sums = bool(_sites_of(self.problem)) and len(step_work) > 1
        return _PathController(**vars(super().controller(settings, step_work)), may_learn_sums=may_learn_sums)


class PathExaminer(_OfAProcess, Examiner):
    def describe(self) -> list[str]:
        recipe, size = _design_of(self.posed.forward)
        equation, sums = self.process.equation, len(recipe.sums)
        words = f"{len(recipe.formulas[INPUTS])} inputs" + (f", made of {sums} sums over the axes" if sums else "")
        lines = [
            f"network    without walls: the smoothed data, plus about {size:.2g} times a network of {words}",
            "rows       along the paths of the equation's own process",
        ]
        if equation.is_steered:
            lines[-1] += ", which it steers"
        if equation.obstacle:
            side = "below" if equation.obstacle.side > 0 else "above"
            lines.append(f"obstacle   {self.posed.real_fields[0]} has a bound from {side}")
        return lines

    def objections(self) -> list[str]:
        return []

    def notes(self) -> list[str]:
        return []

    def error_meter(
        self, correction: DefectCorrection, terms: Mapping[str, Term], source: RowSource, random: Random
    ) -> ErrorMeter:
        events, policies = witnesses_of(self.posed.forward)
        return PathMeter(
            self.problem, correction, terms, source, random, process=self.process, events=events, policies=policies
        )

    def network_checks(self, networks: Piecewise, measured: Sequence[Measurement], run: Circumstances) -> list[Check]:
        return []

    def checks(self, measured: Sequence[Measurement], run: Circumstances) -> list[Check]:
        return [Check(flaw=_RARE if measured[-1].slabs[0].noise_error else None), stalled(run, measured, "more steps")]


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


@dataclass(frozen=True, kw_only=True)
class _OnPaths(Window):
    """Slices whose rows all lie on new paths, which the present network steers if the equation has a control."""

    process: Process
    walks: bool = True
    """If not, the loss draws its own rows, and any other points need only lie in the focus."""

    def anywhere(self, name: str, n: int, random: Random) -> Tensor:
        process = self.process
        return process.rows(n, random, self.network) if self.walks else process.in_focus(n, process.span, random)

    def near_structure(self, name: str, n: int, random: Random) -> Tensor:
        return self.anywhere(name, n, random)

    def fresh(
        self,
        counts: Mapping[str, int],
        random: Random,
        hard_share: float = 0.0,
        score: Score | None = None,
        earlier: Rows | None = None,
    ) -> tuple[Rows, Rows]:
        """Draw no row by its residual, which counts only as often as paths meet it."""
        return {INTERIOR: self.anywhere(INTERIOR, counts[INTERIOR], random)}, {}


class _Networks(PathNetworks):
    """The sums in the formulas often suffice, and are far cheaper. So learned ones come only after them."""

    _first_with_sums = 1

    @property
    def _recipe(self) -> Recipe:
        return _design_of(self.problem)[0]

    @property
    def _sites(self) -> Sites | None:
        return _sites_of(self.problem)


PATHS = Kind(
    "paths",
    lambda *_: Offer(False),  # It needs no survey of a box, so `along_paths` is asked before any is made.
    _CourseOnResiduals,
    PathExaminer,
    PathLoss,
    AlongPaths,
    _Networks,
    label={"network": "paths"},
    not_extensible="its rows lie on paths that start at its last time; solve it anew with a longer time",
    sized_by_settings=False,
)
"""A Kolmogorov or Hamilton-Jacobi-Bellman equation, perhaps with an obstacle, in any number of dimensions."""
