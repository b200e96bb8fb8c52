"""The formulation for a density: the equation for its logarithm, on the particles of its own diffusion process."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

from torch import Tensor, nn

from lightning_pmsm.analysis.features import features_of
from lightning_pmsm.analysis.scales import Scales
from lightning_pmsm.config.settings import Settings
from lightning_pmsm.control.marching import MarchingController
from lightning_pmsm.errors import InputError
from lightning_pmsm.estimation.estimate import Estimate
from lightning_pmsm.estimation.measurement import Measurement
from lightning_pmsm.estimation.verdict import Cause, Check, Circumstances, allowed_error
from lightning_pmsm.first_guess import FirstGuess
from lightning_pmsm.formulations.base import Kind, Offer
from lightning_pmsm.formulations.density.checks import check_density
from lightning_pmsm.formulations.density.examination import Examination, examination_of, require_promise
from lightning_pmsm.formulations.density.networks import DensityNetworks
from lightning_pmsm.formulations.evolution import EvolutionExaminer
from lightning_pmsm.formulations.parts.course import Marching
from lightning_pmsm.formulations.parts.loss import Loss
from lightning_pmsm.formulations.parts.placement import Placement
from lightning_pmsm.formulations.weights import ResidualWeights
from lightning_pmsm.geometry.axes import Span, duration_of, moved_to
from lightning_pmsm.geometry.box import Box, Measure
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.approximation import approximation, evaluate_jets
from lightning_pmsm.networks.density import DensityNetwork
from lightning_pmsm.networks.piecewise import Piecewise
from lightning_pmsm.optim.terms import Term
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.densities.ensemble import Ensemble, NoDensityError
from lightning_pmsm.sampling.region import INITIAL, INTERIOR
from lightning_pmsm.sampling.rows import Rows, RowSource, Score, Window
from lightning_pmsm.sampling.seeds import start_values
from lightning_pmsm.sampling.trajectories import Trajectories
from lightning_pmsm.symbolic.basis import Basis

_START_WEIGHT = 9.0
"""The misfit at the start is all error, while residuals partly cancel along the way."""
_TAIL = 2.0
"""Residuals count half where log u is so many times further below the height than at a typical draw."""
_BLUR = 0.1
"""Rows are scattered by this share of a peak's deviation, or without noise all would lie on the same few paths."""
_FADED = 1e-6
"""Twelve widths from a peak, anything like a Gaussian is far below this share of it."""
_REVIEW_ANCHORS = 200


def _offer(problem: Problem, guess: FirstGuess, settings: Settings) -> Offer:
    kind, possible = settings.network.kind, settings.controlled and settings.sampler.moving
    if kind == "general" or (kind == "auto" and not possible):
        return Offer(False)
    try:
        if not possible:
            raise NoDensityError("it needs error control, and samples that move")
        objection = _examined(problem, guess, choosing=kind == "auto").objection
    except NoDensityError as error:
        if kind == "density":
            raise _cannot_serve(error) from None
        objection = str(error)
    if objection and kind == "auto":
        return Offer(False, f"network    general, and not for a density: {objection}")
    return Offer(True, f"warning    {objection}, which that network leaves out" if objection else "")


class _LossInLogarithms(Loss):
    def residual_weights(self, scales: Scales, span: Span | None) -> None:
        return None

    def terms(
        self,
        scales: Scales,
        span: Span | None,
        reference: nn.Module | None = None,
        condition_weight: float = 1.0,
        weights: ResidualWeights | None = None,
    ) -> dict[str, Term]:
        """Return the terms in log u. Each is about the relative error that it causes, so none needs a scale."""
        return {
            INTERIOR: Term(INTERIOR, self.problem.equations.lean, (1 / duration_of(span),), weights=_tail_weights),
            INITIAL: Term(INITIAL, self.problem.initial, (1.0,), _START_WEIGHT, reference, weights=_tail_weights),
        }

    def measured_scales(
        self, network: nn.Module, source: RowSource, span: Span | None, random: Random, **options: Any
    ) -> Scales:
        return self.guess.scales


class _OnItsProcess(Placement):
    """The samples are the particles of the diffusion process whose density is sought."""

    learns_velocity = False

    @property
    def _ensemble(self) -> Ensemble:
        return examination_of(self.posed).ensemble

    def place_samples(self, trajectories: Trajectories, seeds: int, random: Random, burn_in: int) -> Tensor:
        self.fill_paths(trajectories)
        return self._ensemble.paths(trajectories.times[:1], seeds)[0]

    def fill_paths(self, trajectories: Trajectories) -> None:
        trajectories.x[:] = self._ensemble.paths(trajectories.times, trajectories.x.shape[1])

    def row_source(self, window: Window) -> Window:
        slices = (window.trajectories, window.conditions, window.first, window.last, window.anchors)
        return _OnParticles(*slices, ensemble=self._ensemble)

    def sources_for_review(self, networks: Piecewise, random: Random) -> Iterator[tuple[nn.Module, RowSource]]:
        for trained, span in zip(networks.networks, networks.spans(self.problem.span), strict=True):
            slices = Trajectories.empty(self.problem.box, networks.handovers.new_tensor(span), 0)
            anchors = self._ensemble.paths(slices.times, _REVIEW_ANCHORS)[0]
            yield approximation(trained).varying(), self.row_source(Window(slices, (), 0, 1, anchors))


class _MarchingInFrames(Marching):
    warm_damping = math.inf

    def controller(self, settings: Settings, step_work: Sequence[float]) -> MarchingController:
        """Let the first piece cover the whole time, since the frames follow any motion."""
        return replace(super().controller(settings, step_work), first_length=math.inf)

    def require_extensible(self) -> None:
        try:
            _examined(self.posed, self.guess)
        except NoDensityError as error:
            raise _cannot_serve(error) from None


class _DensityExaminer(EvolutionExaminer):
    def describe(self) -> list[str]:
        network = "network    for a density, in frames that follow its particles"
        return [*self._describe_fields(), network]

    def network_checks(self, networks: Piecewise, measured: Sequence[Measurement], run: Circumstances) -> list[Check]:
        problem, objection = self.posed.forward, examination_of(self.posed).objection
        left_out = Cause(f"{objection}, which the network for densities leaves out", ["network.kind=general"])
        found, estimate = check_density(problem, networks), Estimate.of(measured).error
        away_from_particles = found.for_verdict(problem, estimate, allowed_error(run.tolerance))
        return [self._posedness(problem, networks), Check(flaw=left_out if objection else None), away_from_particles]


def _examined(problem: Problem, guess: FirstGuess, choosing: bool = False) -> Examination:
    if problem.is_global or problem.cuts or not problem.box.dimension:
        raise NoDensityError("it needs a whole box and a time, and no data")
    if guess.jumps:
        raise NoDensityError("the problem has jumps")
    features = features_of(problem).placed
    if any(feature.term == INTERIOR for feature in features):
        raise NoDensityError("its equation has a narrow feature, which the particles would miss")
    if choosing:
        require_promise(problem.forward)
    examination, start = examination_of(problem), start_values(problem.forward, 0)
    for peak in (feature for feature in features if feature.term == INITIAL):
        if choosing and (start(peak.beside(peak.cores)) / start(peak.cores)).median() > _FADED:
            raise NoDensityError("a narrow peak at its start stands on a background, or has heavy tails")
    return examination


def _cannot_serve(error: NoDensityError) -> InputError:
    return InputError(f"the network for densities cannot serve: {error}; use network.kind=general")


def _tail_weights(network: nn.Module, points: Tensor) -> Tensor:
    """Return the factor (n,) on residuals of log u. These grow in the tails, where they do the least harm."""
    logarithm = evaluate_jets(network, points, Basis(logarithm=True))[0, :, 0]
    depth = cast(DensityNetwork, network).log_height(points[:, -1]) - logarithm
    return 1 / (1 + (2 * depth.clamp_min(0) / (points.shape[1] + 1) / _TAIL).square())


@dataclass(frozen=True)
class _ParticleMeasure:
    """The distribution of the particles, slightly blurred."""

    ensemble: Ensemble
    box: Box

    def points(self, n: int, span: Span | None, random: Random) -> Tensor:
        points = self.ensemble.draw(cast(Span, span), n, random, _BLUR)
        return moved_to(points, self.box.fold(self.box.space(points)))


@dataclass(frozen=True, kw_only=True)
class _OnParticles(Window):
    """Slices with all their rows on an ensemble. Away from it, a density is nothing and its logarithm is free."""

    ensemble: Ensemble

    @property
    def measure(self) -> Measure:
        return _ParticleMeasure(self.ensemble, self.region.box)

    def near_structure(self, name: str, n: int, random: Random) -> Tensor:
        return self.ensemble.draw(cast(Span, self.region.span_of(name)), n, random)

    def fresh(
        self,
        counts: Mapping[str, int],
        random: Random,
        hard_share: float = 0.0,
        score: Score | None = None,
        earlier: Rows | None = None,
    ) -> tuple[Rows, Rows]:
        """Draw all rows from the particles, and none by its residual, which is largest far out in the tails."""
        least = counts[INTERIOR] // 4
        return {name: self.anywhere(name, max(count, least), random) for name, count in counts.items()}, {}


DENSITY = Kind(
    "density",
    _offer,
    _MarchingInFrames,
    _DensityExaminer,
    _LossInLogarithms,
    _OnItsProcess,
    DensityNetworks,
    rewritten=lambda posed: examination_of(posed).form.in_logarithms,
    label={"network": "density"},
    is_density=True,
)
"""A linear Fokker-Planck equation whose solution is a few narrow peaks, in any number of dimensions."""
