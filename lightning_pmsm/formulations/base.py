"""The interface of formulations, with the defaults that serve most kinds of problem."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from lightning_pmsm.analysis.counting import count_conditions, count_with, excess_conditions, lacking_conditions
from lightning_pmsm.analysis.features import describe_feature, features_of
from lightning_pmsm.analysis.posedness import ILL_POSED, is_ill_posed
from lightning_pmsm.analysis.scales import Scales, measured_scales
from lightning_pmsm.config.settings import Settings
from lightning_pmsm.control.controller import Controller
from lightning_pmsm.estimation.defect_correction import DefectCorrection
from lightning_pmsm.estimation.estimate import MOST_ERROR, ErrorParts, Estimate
from lightning_pmsm.estimation.measurement import Measurement
from lightning_pmsm.estimation.meter import ErrorMeter
from lightning_pmsm.estimation.review import searched_sources
from lightning_pmsm.estimation.verdict import DEFAULT_TOLERANCE, Cause, Check, Circumstances
from lightning_pmsm.estimation.witness.check import witness_check
from lightning_pmsm.first_guess import FirstGuess
from lightning_pmsm.formulations.families import NetworkFamily, TanhNetworks
from lightning_pmsm.formulations.far_walls import describe_horizon, horizon_check
from lightning_pmsm.formulations.pilot import Pilot
from lightning_pmsm.formulations.terms import loss_terms
from lightning_pmsm.formulations.weights import ResidualWeights
from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.geometry.integration.choice import PROBES, chosen, following
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.methods import Method, Phase
from lightning_pmsm.networks.approximation import evaluate_jets
from lightning_pmsm.networks.piecewise import Piecewise
from lightning_pmsm.optim.terms import Term
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.region import INTERIOR
from lightning_pmsm.sampling.rows import Rows, RowSource, Window
from lightning_pmsm.sampling.seeds import initial_seeds
from lightning_pmsm.sampling.trajectories import Trajectories
from lightning_pmsm.smoothing import Smoothing
from lightning_pmsm.smoothing.base import Smoother

_SEARCH_CHAINS, _SAMPLES = 200, 1600
_QUADRATURE_SHARE = 0.01
"""The integrals in equations aim at this share of the tolerance, since their errors add up over the time."""
_AT_ODDS = 1e-2
"""A smaller error is not put down to conditions that contradict each other."""


class Offer(NamedTuple):
    """Whether a formulation takes a problem, and any line that `pmsm check` should print about that."""

    takes: bool
    remark: str = ""


@dataclass(frozen=True, eq=False)
class Formulation(ABC):
    """How a kind of problem is solved: what is minimised, on which rows, in which pieces, and what the verdict checks.

    The module, the DataModule, the callbacks and the verdict ask it, and never which kind it is.
    """

    posed: Problem
    """The problem as it was written."""
    guess: FirstGuess
    smoothing: Smoothing = field(default_factory=Smoothing)
    remarks: tuple[str, ...] = ()
    pilot: Pilot = field(default_factory=Pilot)

    name: ClassVar[str]
    """This is its key in checkpoints."""
    marches: ClassVar[bool]
    """Whether errors pass from earlier times to later ones only."""
    warm_damping: ClassVar[float] = 1e-4
    """Gauss-Newton starts on a network that continues a trained one with at most this damping."""
    candidate_allowance: ClassVar[float] = 1.0
    """A later network for a piece replaces an earlier one unless its error is so many times larger."""
    takes_pilot: ClassVar[bool] = False
    """Whether a grid's solution of the problem as it was written is the one that is wanted."""
    sized_by_settings: ClassVar[bool] = True
    """Whether its networks and rows are those that the settings describe, so that their memory follows from those."""
    drawn_by_marginals: ClassVar[bool] = False
    """Whether figures in many dimensions show marginals, because slices would miss the solution."""

    @classmethod
    @abstractmethod
    def offer(cls, problem: Problem, guess: FirstGuess, settings: Settings) -> Offer:
        """Tell whether this formulation takes a problem."""

    def piloted_by(self, pilot: Pilot) -> "Formulation":
        """Return the same with a pilot, and with the scales that this has found."""
        return replace(self, pilot=pilot, guess=pilot.scaled(self.guess))

    @property
    def label(self) -> Mapping[str, str]:
        """The entries that results name among what was run."""
        return {}

    @property
    def not_extensible(self) -> str:
        """Why a finished run cannot go on to a later time, if it cannot."""
        return ""

    def extended(self, longer: Problem, settings: Settings) -> "Formulation":
        """Return the formulation for the same problem over a longer time."""
        return replace(self, posed=longer, guess=self.guess.extended(longer)).with_first_smoothing(settings)

    def describe(self) -> list[str]:
        """Return the lines in which `pmsm check` says what was chosen."""
        lines = self._describe_fields()
        for name, sizes in self.guess.scales.residual_scales.items():
            lines.append(f"weight     {name}: {', '.join(f'{size**-2:.3g}' for size in sizes)}")
        lines += [f"jump       {words}" for words in self.guess.jumps]
        lines += [f"narrow     {describe_feature(found, self.posed)}" for found in features_of(self.posed).placed]
        lines += [line for enrichment in self.guess.enrichments for line in enrichment.describe(self.posed.box)]
        lines += describe_horizon(self.posed)
        return [*lines, *(smoother.describe(size) for smoother, size in self.smoothing.in_use()), *self.remarks]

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

    # What is minimised

    @cached_property
    def unsmoothed(self) -> Problem:
        """The problem forward in time, with all its interfaces. A run from before those were known has none."""
        forward = self.posed.forward
        if crossings := tuple(self.guess.contacts.interfaces(forward)):
            return forward.changed(interfaces=(*forward.interfaces, *crossings))
        return forward.changed(interfaces=()) if forward.interfaces and not self.guess.knows_jumps else forward

    @cached_property
    def problem(self) -> Problem:
        """The problem as it is solved."""
        return self.smoothing.applied(self.unsmoothed, self.guess)

    def with_first_smoothing(self, settings: Settings) -> "Formulation":
        """Add the smoothing that the formulas show to be needed. Only error control can thin it, and so adds any."""
        if not (settings.controlled and self.guess.knows_jumps):
            return self
        return self._completed(lambda s, width: s.first_size(self.unsmoothed, self.guess, width), settings)

    def after_attempt(self, trained: nn.Module, scales: Scales, points: Tensor, settings: Settings) -> "Formulation":
        """Add the smoothing that a trained network shows to be needed from now on."""
        return self

    def _completed(self, size_for: Callable[[Smoother, float], float], settings: Settings) -> "Formulation":
        smoothing = self.smoothing.completed(size_for, settings.tolerance or DEFAULT_TOLERANCE)
        return self if smoothing == self.smoothing else replace(self, smoothing=smoothing)

    def halved(self, times: int) -> "Formulation":
        """Return the same with its smoothing halved so many times."""
        return replace(self, smoothing=self.smoothing.halved(times)) if self.smoothing and times else self

    def residual_weights(self, scales: Scales, span: Span | None) -> ResidualWeights | None:
        """Return the weights of the residuals on a piece of time, unless the problem is smooth and they are even."""
        problem, formulas = self.problem, self.guess.weights(span)
        uneven = (
            formulas
            or problem.ranges
            or self.smoothing.shock_width
            or problem.interfaces
            or problem.equations.has_roots
        )
        return ResidualWeights(problem, scales, span, formulas, self.smoothing) if uneven else None

    def terms(
        self,
        scales: Scales,
        span: Span | None,
        reference: nn.Module | None = None,
        condition_weight: float = 1.0,
        weights: ResidualWeights | None = None,
    ) -> dict[str, Term]:
        """Return the loss terms on a piece of time. A `reference` network takes the place of the initial data."""
        return loss_terms(self.problem, scales, condition_weight, reference, weights, self.smoothing.shock_width > 0)

    def measured_scales(
        self, network: nn.Module, source: RowSource, span: Span | None, random: Random, **options: Any
    ) -> Scales:
        """Measure the scales on a network. The options are those of `scales.measured_scales`."""
        return measured_scales(self.problem, network, source, span, self.guess.scales, random, **options)

    def with_quadrature(
        self, scales: Scales, network: nn.Module, source: RowSource, random: Random, tolerance: float | None = None
    ) -> Scales:
        """Add the quadrature that any integrals need on a network, with panels that follow the samples."""
        if not (problem := self.problem).integrals:
            return scales
        span, fields = source.region.span, partial(evaluate_jets, network)
        start = following(source.near_structure(INTERIOR, _SAMPLES, random), problem.box, span, self.guess.fronts)
        probes = torch.cat([draw(INTERIOR, PROBES // 2, random) for draw in (source.anywhere, source.structure)])
        aim = _QUADRATURE_SHARE * (tolerance or DEFAULT_TOLERANCE)
        choice = chosen(start, problem.integrals, problem.scope, fields, probes, span, aim, for_training=True)
        return replace(scales, quadrature=choice.quadrature)

    def balanced(
        self,
        scales: Scales,
        terms: Mapping[str, Term],
        network: nn.Module,
        source: RowSource,
        random: Random,
        shaped: bool,
    ) -> Scales:
        """Weigh the terms against each other before a refinement. A `shaped` network has been refined before."""
        return scales

    @property
    def may_be_undefined(self) -> bool:
        """Whether a young network can make the equations undefined."""
        return self.problem.equations.may_be_undefined

    @property
    def starts_on_conditions(self) -> bool:
        """Whether a new network should first fit the conditions alone, before the equations can be trusted on it."""
        return self.may_be_undefined

    def on_obstacle(self, networks: Piecewise, points: Tensor) -> Tensor | None:
        """Tell at which points in forward time the solution rests on an obstacle, if it is known to have one."""
        return None

    def residual_sizes(self, networks: Piecewise, points: Tensor) -> Tensor | None:
        """Return the residual's size (n,) at points in forward time, if that needs less than all derivatives."""
        return None

    @property
    def late_terms(self) -> list[str]:
        """The loss terms that are left out until then."""
        return [INTERIOR]

    # On which rows

    @property
    def learns_velocity(self) -> bool:
        """Whether the potential is trained to move the samples."""
        return self.problem.box.space_dimension > 0

    def place_samples(self, trajectories: Trajectories, seeds: int, random: Random, burn_in: int) -> Tensor:
        """Put the particles on the first slice, and return so many more positions for the initial condition."""
        particles, monitor = trajectories.x.shape[1], self.guess.scales.monitor_for(self.problem)
        with torch.device("cpu"):
            positions = initial_seeds(self.problem, monitor, seeds + particles, random, burn_in)
        first, trajectories.x[0] = positions.to(trajectories.x).split([seeds, particles])
        return first

    def fill_paths(self, trajectories: Trajectories) -> None:
        """Put the particles on all slices of a new time axis, if their paths are known in advance."""
        return

    def row_source(self, window: Window) -> Window:
        """Return the source of the rows on some slices."""
        return replace(window, features=features_of(self.problem).placed)

    def fixed_rows(self, template: Tensor) -> Rows:
        """Return the rows that every batch holds, on the device of `template`."""
        return {}

    # In which pieces, and on which networks

    def networks(self, settings: Settings) -> NetworkFamily:
        """Return the networks that a run with these settings may use."""
        return TanhNetworks(self.problem, self.guess, settings)

    @abstractmethod
    def method(self, settings: Settings) -> Method:
        """Return the method that the settings name, in the form that this kind of problem allows."""

    @abstractmethod
    def fewest_pieces(self, span: Span, settings: Settings) -> int:
        """Tell how many networks a span of time needs at least."""

    @abstractmethod
    def controller(self, settings: Settings, step_work: Sequence[float]) -> Controller:
        """Return the controller for a run under error control."""

    @abstractmethod
    def attempt_phases(self, first: int, last: int, settings: Settings) -> list[Phase]:
        """Return the phases of an attempt on these slices, up to its first block."""

    def block_phases(self, refinement: Phase, settings: Settings) -> list[Phase]:
        """Return the phases of a block, given its usual refinement."""
        return [refinement]

    # What the verdict checks

    def error_meter(
        self, correction: DefectCorrection, terms: Mapping[str, Term], source: RowSource, random: Random
    ) -> ErrorMeter:
        """Return the meter for a network's error."""
        meter, floating, units = self.pilot.meter, self.guess.floating, self.guess.scales.scale
        return meter(self.problem, correction, terms, source, random, self.marches, floating=floating, units=units)

    def sources_for_review(self, networks: Piecewise, random: Random) -> Iterator[tuple[nn.Module, RowSource]]:
        """Yield a copy of each finished network whose parameters can vary, with rows that find its structure."""
        return searched_sources(self.problem, self.guess, networks, _SEARCH_CHAINS, random)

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
        if not self.guess.floating:
            checks.append(self.pilot.contradiction(networks, Estimate.of(measured).error))
        return [*checks, self._witnessed(networks, measured, run)]

    def _witnessed(self, networks: Piecewise, measured: Sequence[Measurement], run: Circumstances) -> Check:
        """Ask the second witnesses. Where there are grids, those have borne witness on the narrow features."""
        problem = replace(self, smoothing=Smoothing(measured[-1].smoothing)).problem
        features = [] if self.pilot.sees_all else features_of(problem).placed
        return (
            witness_check(problem, networks, measured, self.guess.floating, features, run)
            if problem.scope.complete and networks.is_smooth
            else Check()
        )

    @property
    def _unplaced(self) -> list[str]:
        return features_of(self.posed).unplaced

    def uniqueness_check(self, networks: Piecewise, measured: Sequence[Measurement]) -> Check:
        """Look for other solutions than the one that was found, if this kind of problem may have any."""
        return Check()

    def _counted_conditions(self, networks: Piecewise, measured: Sequence[Measurement]) -> Check:
        """Find faces with too few conditions, which no residual shows, or with too many, which leave a large error."""
        counts = count_with(self.unsmoothed, networks)
        if lacking := lacking_conditions(counts):
            return Check(flaw=Cause(lacking, ["adding the conditions that are lacking"]), least_error=MOST_ERROR)
        at_odds = not self.smoothing and Estimate.of(measured).error > _AT_ODDS
        excess = excess_conditions(counts) if at_odds else ""
        return Check(cause=Cause(excess, ["removing a condition there, or writing free"]) if excess else None)

    def _posedness(self, problem: Problem, networks: Piecewise) -> Check:
        return Check(flaw=Cause(ILL_POSED), least_error=MOST_ERROR) if is_ill_posed(problem, networks) else Check()

    def summary_entries(self, measured: Sequence[Measurement]) -> dict[str, Any]:
        """Return what summary.json holds for this kind of problem, besides the verdict."""
        return {"grid": self.pilot.report.as_summary()} if self.pilot.report else {}


def quadrature_check(measured: Sequence[Measurement]) -> Check:
    """Tell how much of the estimated error the quadrature of the equations' integrals has made."""
    share = max(piece.quadrature_share for piece in measured)
    error = share * ErrorParts.of(measured).solver
    words = "the finest quadrature does not resolve the integrals"
    cause = Cause(words, ["smoothing a kernel that is singular or very narrow", "integrals over fewer axes"])
    return Check({"quadrature_error": error}, cause=cause if share > 0.5 else None)
