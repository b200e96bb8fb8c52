"""The formulations in which a grid's solution is the answer, or is what the network is fitted to."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, cast

import torch
from torch import Tensor, nn

from lightning_pmsm.analysis.scales import SMALLEST_SCALE, Scales
from lightning_pmsm.config.settings import Settings
from lightning_pmsm.control.controller import Controller
from lightning_pmsm.control.fitting import FitController
from lightning_pmsm.estimation.defect_correction import DefectCorrection, ErrorField
from lightning_pmsm.estimation.measurement import Measurement
from lightning_pmsm.estimation.meter import ErrorMeter
from lightning_pmsm.estimation.residuals import Residuals, held_out_residuals
from lightning_pmsm.estimation.verdict import Cause, Check, Circumstances, allowed_error, stalled
from lightning_pmsm.first_guess import FirstGuess
from lightning_pmsm.formulations.base import Formulation, Offer
from lightning_pmsm.formulations.families import NetworkFamily, Size, TanhNetworks
from lightning_pmsm.formulations.pilot import Pilot
from lightning_pmsm.formulations.steady import AllAtOnce
from lightning_pmsm.formulations.weights import ResidualWeights
from lightning_pmsm.geometry.axes import Span, duration_of, start_of
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.grid.answer import as_measurement
from lightning_pmsm.grid.guidance import Clock, extent
from lightning_pmsm.methods import Phase
from lightning_pmsm.networks.grid_function import OnAnyDevice
from lightning_pmsm.networks.local import LocalNetworks
from lightning_pmsm.networks.mlp import SolutionNetwork
from lightning_pmsm.networks.piecewise import Piecewise
from lightning_pmsm.optim.terms import Term
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.region import INITIAL, INTERIOR
from lightning_pmsm.sampling.rows import RowSource
from lightning_pmsm.symbolic import algebra

_ROWS_PER_PARAMETER, _OPENING_STEPS = 2.0, 8
_FAR = 5.0
"""A network that is carried over to a piece so many times as long saturates."""
_START_WEIGHT = 0.1
"""The rows at the start of a piece count so much. No others would hold the network there if the data jump."""
_FIT_SHARE = 0.5
"""The fit may take this share of the budget."""
_RESIDUAL_POINTS = 500


@dataclass(frozen=True, eq=False, kw_only=True)
class GridFit(AllAtOnce):
    """The network is fitted to the pilot's values, piece by piece. The formulation of the `equations` may follow."""

    pilot: Pilot
    equations: Formulation

    warm_damping = math.inf

    @classmethod
    def offer(cls, problem: Problem, guess: FirstGuess, settings: Settings) -> Offer:
        return Offer(False)

    @classmethod
    def of(cls, equations: Formulation, pilot: Pilot) -> Self:
        """Put this in front of a formulation."""
        return cls(equations.posed, equations.guess, pilot=pilot, equations=equations)

    @property
    def kind(self) -> Formulation:
        return self.equations

    @property
    def label(self) -> Mapping[str, str]:
        return self.equations.label

    @property
    def not_extensible(self) -> str:
        return self.equations.not_extensible

    def extended(self, longer: Problem, settings: Settings) -> Formulation:
        return self.of(self.equations.extended(longer, settings), self.pilot)

    # What is minimised

    @cached_property
    def _values(self) -> Operator:
        return Operator([algebra.jet(field) for field in self.problem.real_fields], self.problem.scope)

    @cached_property
    def _initial_values(self) -> Operator:
        given = [algebra.jet(field) - formula for (field, order), formula in self.problem.start.items() if not order]
        return Operator(given, self.problem.scope)

    @cached_property
    def _sizes(self) -> list[float]:
        return self.pilot.sizes(self.guess.scales.scale)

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
        """Ask for the grid's values. Each field's misfit counts as its error does, relative to its variation."""
        grid = OnAnyDevice(self.pilot.answer.fine)
        terms = {INTERIOR: Term(INTERIOR, self._values, self._sizes, reference=grid)}
        if span and reference is not None:
            terms[INITIAL] = Term(INITIAL, self._values, self._sizes, _START_WEIGHT, grid)
        elif span:  # The grid has already spread any jump at a wall over a cell.
            sizes = [
                self._sizes[self.problem.real_fields.index(field)] for field, order in self.problem.start if not order
            ]
            terms[INITIAL] = Term(INITIAL, self._initial_values, sizes, _START_WEIGHT)
        return terms

    def measured_scales(
        self, network: nn.Module, source: RowSource, span: Span | None, random: Random, **options: Any
    ) -> Scales:
        """Take the scales from the grid."""
        with torch.device("cpu"):
            offset, scale = extent(self.problem.box, self.pilot.answer.fine, span)
            scale = scale.maximum(SMALLEST_SCALE * scale.new_tensor(self._sizes))
        return replace(self.guess.scales, offset=tuple(offset.tolist()), scale=tuple(scale.tolist()))

    @property
    def starts_on_conditions(self) -> bool:
        return False

    @property
    def learns_velocity(self) -> bool:
        return False

    # In which pieces, and on which networks

    def networks(self, settings: Settings) -> NetworkFamily:
        return _FitNetworks(self.problem, self.guess, settings)

    def controller(self, settings: Settings, step_work: Sequence[float]) -> Controller:
        span, tolerance = self.problem.span, allowed_error(settings.tolerance)
        with torch.device("cpu"):
            clock = Clock.of(self.problem.box, self.pilot.answer.fine, self._sizes) if span else None

        def end_of_piece(start: float, change: float) -> float:
            assert span and clock
            stop = next((t for t in self.guess.stops if start < t < span[1]), span[1])
            end = clock.end_of_piece(start, stop, change, negligible=tolerance)
            return min(end, start + 1.000001 * duration_of(span) / settings.network.pieces)

        return FitController(
            span=span and (max([span[0], *settings.extended_from]), span[1]),
            tolerance=tolerance,
            work=_FIT_SHARE * cast(float, settings.budget.work),
            step_work=step_work,
            guessed_scale=self.guess.scales.scale,
            polish=settings.tolerance is None,
            sizes=self._sizes,
            grid_error=self.pilot.report.error,
            end_of_piece=end_of_piece,
            change_in=lambda start, end: cast(Clock, clock).between(start, end),
        )

    def attempt_phases(self, first: int, last: int, settings: Settings) -> list[Phase]:
        return [replace(super().attempt_phases(first, last, settings)[0], steps=_OPENING_STEPS)]

    def block_phases(self, refinement: Phase, settings: Settings) -> list[Phase]:
        return [replace(refinement, steps=2 * refinement.steps)]

    # What the verdict checks

    def error_meter(
        self, correction: DefectCorrection, terms: Mapping[str, Term], source: RowSource, random: Random
    ) -> ErrorMeter:
        return _FitMeter(self.problem, correction, terms, source, random, fit=self)

    def network_checks(self, networks: Piecewise, measured: Sequence[Measurement], run: Circumstances) -> list[Check]:
        return replace(self.equations, pilot=self.pilot).network_checks(networks, measured, run)

    def checks(self, measured: Sequence[Measurement], run: Circumstances) -> list[Check]:
        report = self.pilot.report
        coarse = Cause(f"the grids missed the tolerance: {report.limit}", [run.more_work, "a larger tolerance"])
        last = stalled(run, measured, "shorter pieces")
        return [Check(cause=coarse if report.limit else None), *Formulation.checks(self, measured, run), last]


class GridAlone(GridFit):
    """The grid's solution is the answer."""

    @property
    def label(self) -> Mapping[str, str]:
        return {}

    @property
    def not_extensible(self) -> str:
        return "its answer is a grid's; solve it anew with a longer time"

    def network_checks(self, networks: Piecewise, measured: Sequence[Measurement], run: Circumstances) -> list[Check]:
        uniqueness = replace(self.equations, pilot=self.pilot).uniqueness_check(networks, measured)
        return [self._counted_conditions(networks, measured), uniqueness]


class _FitNetworks(TanhNetworks):
    """The general networks, as they are fitted to values."""

    def rows(self, level: int) -> int:
        return round(_ROWS_PER_PARAMETER * self.sizes[level].parameters)

    def _jet_values(self, size: Size, rows: int) -> float:
        return rows / len(self.problem.real_fields) * size.width * self.settings.network.depth

    def successor(
        self, source: nn.Module, span: Span | None, level: int, random: Random, continued: bool, hard: Tensor
    ) -> nn.Module:
        """Start anew where the data switch, or where a piece is so much longer that the last one says nothing of it.

        The smallest network always does, since it is fitted sooner from random weights than from another shape.
        """
        before = cast(SolutionNetwork | LocalNetworks, source).features.span
        unlike = start_of(span) in self.guess.stops or duration_of(span) > _FAR * duration_of(before)
        if continued and (unlike or level == 0):
            source, continued = self.new(span, level, random), False
        return super().successor(source, span, level, random, continued, hard)


@dataclass(frozen=True, kw_only=True)
class _FitMeter(ErrorMeter):
    """A fit's own error is its distance from the grid, and its whole error holds the grid's too."""

    fit: GridFit

    def measure(self, inherited: ErrorField | None) -> tuple[Measurement, ErrorField]:
        errors, span = self.correction.own_errors(self.random), self.source.region.span
        grid, apart = self.fit.pilot.compare(errors.network, span, self.fit.guess.floating)
        pairs = zip(grid.slabs, apart.slabs, strict=True)
        slabs = [replace(slab, error=list(map(math.hypot, slab.error, other.error))) for slab, other in pairs]
        residuals = self._residuals(errors.network)
        measurement = replace(as_measurement(apart, residuals.sizes), slabs=slabs, worst=residuals.worst)
        measurement = replace(measurement, overfit=self.correction.overfit, flat=self.fit.pilot.whole.flat)
        return measurement, self._as_changes(errors, apart.distance)

    def _residuals(self, network: nn.Module) -> Residuals:
        """Measure how well the network meets the equations, which it was not trained on."""
        equations, source, span = self.fit.equations, self.source, self.source.region.span
        scales = equations.measured_scales(network, source, span, self.random)
        start = OnAnyDevice(self.fit.pilot.answer.fine) if span and span[0] > cast(Span, self.problem.span)[0] else None
        terms = equations.terms(scales, span, start, weights=equations.residual_weights(scales, span))
        return held_out_residuals(network, terms, source, _RESIDUAL_POINTS, self.random)

    def _as_changes(self, errors: ErrorField, distance: Sequence[float]) -> ErrorField:
        """Scale the errors to the distance from the grid, which no change could give, and add the grid's own."""
        points, grids = self.source.region.uniform(INTERIOR, _RESIDUAL_POINTS, self.random), self.fit.pilot.answer
        ratios = points.new_tensor(distance) / errors.values(points).square().sum(2).mean(0).sqrt()
        fine, coarse = OnAnyDevice(grids.fine), OnAnyDevice(grids.coarse)
        of_grid = self.correction.change_by(lambda z: grids.factor * (coarse(z) - fine(z)))
        return replace(
            errors, changes=torch.cat([errors.changes * ratios.nan_to_num(1, 1, 1).max(), of_grid.changes], 1)
        )
