"""The pilot of a network: what grids have found before it trains. They give its scales, and bear witness on it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, cast

import numpy as np
import torch
from torch import Tensor, nn

from lightning_pmsm.analysis.scales import SMALLEST_SCALE
from lightning_pmsm.estimation.defect_correction import ErrorField
from lightning_pmsm.estimation.estimate import MOST_ERROR
from lightning_pmsm.estimation.flatness import with_flat_fields
from lightning_pmsm.estimation.measurement import Measurement, root_mean_square
from lightning_pmsm.estimation.meter import ErrorMeter
from lightning_pmsm.estimation.verdict import Cause, Check
from lightning_pmsm.first_guess import FirstGuess, first_guess
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.grid.answer import GridAnswer, GridReport
from lightning_pmsm.grid.comparison import weighted_points
from lightning_pmsm.networks.approximation import evaluate_jets
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.symbolic.basis import Basis
from lightning_pmsm.weak.coarse import UNRESOLVED, SplineReport
from lightning_pmsm.weak.rows import WeakRows

_MOST_SHORTFALL = 1e6
_CONTRADICTED = 3.0
"""A network that is so many times as far from the grid as the grid's error allows is wrong by that distance."""
_POINTS = 4000


@dataclass(frozen=True, eq=False)
class Pilot:
    """No pilot: grids were not tried, or were given up with this `report`."""

    report: GridReport | None = None
    problem: Problem | None = None
    grids: GridAnswer | None = None
    """A saved solution does not keep these."""

    name: ClassVar[str] = "gave_up"
    """Results say `pilot=` this."""
    record: ClassVar[type[GridReport]] = GridReport
    has_solved: ClassVar[bool] = False
    """Whether grids have solved the problem, and so have looked for a resonance."""
    sees_all: ClassVar[bool] = False
    """Whether the answer is a grid's, or has been compared with one everywhere."""

    @property
    def box(self) -> Box:
        return cast(Problem, self.problem).box.bare

    @property
    def weak_rows(self) -> WeakRows | None:
        """Those that it gives the network."""
        return None

    @property
    def label(self) -> dict[str, str]:
        return {"pilot": self.name} if self.report else {}

    def scaled(self, guess: FirstGuess) -> FirstGuess:
        """Put the offsets and scales that were found in place of the guessed ones, except for a field that is flat."""
        return guess

    @property
    def meter(self) -> Any:
        """What makes a network's `ErrorMeter`."""
        return ErrorMeter

    def check(self) -> Check:
        """Pass on any flaw that the grids have found in the problem itself."""
        flaw = self.report and self.report.flaw
        return Check(flaw=flaw, least_error=MOST_ERROR) if flaw else Check()

    def contradiction(self, network: nn.Module, error: float) -> Check:
        """Hold against a finished network, whose estimated error this is, what its meter has not seen."""
        return Check()


class GridPilot(Pilot):
    """Grids over the whole domain and time."""

    name, has_solved, sees_all = "grid", True, True

    @cached_property
    def whole(self) -> Measurement:
        """The grid's error over the whole time."""
        return cast(GridAnswer, self.grids).measurement(self.box, self.box.span)

    def scaled(self, guess: FirstGuess) -> FirstGuess:
        with torch.device("cpu"):
            fine, random = cast(GridAnswer, self.grids).fine, Random("extent")
            points, weights = weighted_points(self.box, fine, self.box.span, _POINTS, random)
            values = fine(points)
            offset = values[random.weighted(weights, _POINTS)].median(0).values
            return _rescaled(guess, values, offset, 3 * offset.new_tensor(self.whole.own_error) + 1e-12 * offset.abs())

    @property
    def meter(self) -> Any:
        return partial(_WitnessedMeter, pilot=self) if self.grids else ErrorMeter


class Scouts(Pilot):
    """Coarse grids at some settings of the ranges, of which the report has `spots`."""

    name, has_solved = "grids_at_settings", True
    report: GridReport

    def scaled(self, guess: FirstGuess) -> FirstGuess:
        if self.report.flaw:
            return guess
        values = torch.tensor(self.report.spots, dtype=torch.float64, device="cpu")[:, len(self.box.axes) :]
        guess = _rescaled(
            guess, values, values.median(0).values, SMALLEST_SCALE * values.new_tensor(guess.scales.scale)
        )
        return replace(guess, variation=tuple(values.std(0).tolist()))

    def contradiction(self, network: nn.Module, error: float) -> Check:
        if self.report.flaw:
            return Check()
        spots, columns = next(network.parameters()).new_tensor(self.report.spots), len(self.box.axes)
        values = spots[:, columns:]
        apart = (evaluate_jets(network, spots[:, :columns], Basis())[0] - values).square().mean(0).sqrt()
        varies = values.std(0) > SMALLEST_SCALE * values.abs().amax(0)
        distances = (apart / values.std(0))[varies].nan_to_num(MOST_ERROR).tolist()
        if (distance := max(distances, default=0.0)) <= _CONTRADICTED * (self.report.error + error):
            return Check()
        words = f"grids at some settings differ from it by {distance:.0e}, as they do where the equations are stiff"
        return Check(
            flaw=Cause(words, ["narrower ranges", "a run for each setting, with parameters"]), least_error=distance
        )


class SplinePilot(Pilot):
    """Coarse solutions on splines. The network starts from them, and then has the weak rows of its own residual."""

    name, record = "splines", SplineReport
    report: SplineReport
    problem: Problem

    @cached_property
    def weak_rows(self) -> WeakRows:
        return WeakRows(self.problem, self.report.solutions)

    def scaled(self, guess: FirstGuess) -> FirstGuess:
        """Examine the problem anew too, since its inputs and the sizes of its terms follow from the scales."""
        values = self.weak_rows.coarse_values(_POINTS)
        errors = values.new_tensor([found.errors for found in self.report.solutions]).amin(0)
        offset = values.median(0).values
        scale = (values - offset).abs().amax(0) * (errors < UNRESOLVED)
        return first_guess(self.problem, (tuple(offset.tolist()), tuple(scale.tolist())))

    @property
    def meter(self) -> Any:
        return partial(_MeterWithSplines, rows=self.weak_rows)


PILOTS = {kind.name: kind for kind in (Pilot, GridPilot, Scouts, SplinePilot)}


def _rescaled(guess: FirstGuess, values: Tensor, offset: Tensor, flat: Tensor) -> FirstGuess:
    """Take each field's largest departure from its offset as its scale, unless that is no more than `flat`."""
    scale = (values - offset).abs().amax(0)
    scale = torch.where(scale <= flat, scale.new_tensor(guess.scales.scale), scale)
    return replace(guess, scales=replace(guess.scales, offset=tuple(offset.tolist()), scale=tuple(scale.tolist())))


@dataclass(frozen=True, kw_only=True)
class _WitnessedMeter(ErrorMeter):
    """It asks the grid too, since the error equation of a stiff problem can miss nearly all of the error."""

    pilot: GridPilot

    def measure(self, inherited: ErrorField | None) -> tuple[Measurement, ErrorField]:
        measurement, errors = super().measure(inherited)
        template, span = next(errors.network.parameters()), self.source.region.span

        def on_cpu(points: Tensor) -> Tensor:
            return evaluate_jets(errors.network, points.to(template), Basis())[0].cpu()

        with torch.device("cpu"):
            own, apart = cast(GridAnswer, self.pilot.grids).compare(
                self.pilot.box, span, on_cpu, floating=self.floating
            )
            allowed = np.maximum(own.distance, self.pilot.whole.own_error)
        seen = [f for f, distance in enumerate(apart.distance) if not distance <= _CONTRADICTED * allowed[f]]

        def raised(errors: Sequence[float], distances: Sequence[float]) -> list[float]:
            return [max(error, distances[f]) if f in seen else error for f, error in enumerate(errors)]

        pairs = zip(measurement.slabs, apart.slabs, strict=True)
        slabs = [
            replace(slab, mean=g.mean, variance=g.variance, error=raised(slab.error, g.error)) for slab, g in pairs
        ]
        # What the piece has inherited is not its own doing.
        passed_on = np.array(root_mean_square(measurement.slabs))
        own_error = raised(measurement.own_error, (apart.distance - passed_on).tolist())
        return replace(measurement, slabs=slabs, own_error=own_error, flat=self.pilot.whole.flat), errors


@dataclass(frozen=True, kw_only=True)
class _MeterWithSplines(ErrorMeter):
    """No field's error is less than splines find, since the defect correction locks where least squares does."""

    rows: WeakRows

    def measure(self, inherited: ErrorField | None) -> tuple[Measurement, ErrorField]:
        own, errors = super().measure(inherited)
        found = [*map(max, own.own_error, self.rows.errors(errors.network).nan_to_num(torch.inf).tolist())]
        raised = replace(own, slabs=[replace(own.slabs[0], error=found)], own_error=found)
        raised = with_flat_fields(raised, self.problem, errors.network, self.units)
        factor = raised.relative_error / replace(own, flat=raised.flat).relative_error
        return raised, replace(errors, changes=errors.changes * min(factor, _MOST_SHORTFALL))
