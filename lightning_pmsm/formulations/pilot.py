"""The pilot of a run: the grids that were solved before any training, and the part that they play now."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from lightning_pmsm.analysis.scales import SMALLEST_SCALE
from lightning_pmsm.control.state import TimePiece
from lightning_pmsm.estimation.defect_correction import ErrorField
from lightning_pmsm.estimation.estimate import MOST_ERROR, sizes_of
from lightning_pmsm.estimation.measurement import Measurement, root_mean_square
from lightning_pmsm.estimation.meter import ErrorMeter
from lightning_pmsm.estimation.verdict import Cause, Check
from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.grid.answer import GridAnswer, GridReport
from lightning_pmsm.grid.comparison import Comparison
from lightning_pmsm.grid.guidance import samples_at
from lightning_pmsm.networks.approximation import evaluate_jets
from lightning_pmsm.records import from_plain, to_plain
from lightning_pmsm.sampling.trajectories import Trajectories
from lightning_pmsm.symbolic.basis import Basis

Role = Literal["none", "waiting", "fitted", "guide", "answer", "scouts"]
"""The grids are of no use, wait for the network to fail, are fitted, guide the training, or are the answer.

Scouts are grids at some settings of the ranges.
"""

_LABELS: dict[Role, dict[str, str]] = {
    "none": {"pilot": "gave_up"},
    "waiting": {"pilot": "gave_up"},
    "fitted": {"pilot": "grid", "answer": "network_fitted_to_grid"},
    "guide": {"pilot": "grid", "answer": "network_on_equations"},
    "answer": {"pilot": "grid", "answer": "grid"},
    "scouts": {"pilot": "grids_at_settings"},
}
_CONTRADICTED = 3.0
"""A network that is so many times as far from the grid as the grid's error allows is wrong by that distance."""


class FittedPiece(NamedTuple):
    """A network that was fitted to the grid, with its piece of time and its measurement."""

    piece: TimePiece
    network: nn.Module
    measurement: Measurement


@dataclass(frozen=True, eq=False)
class Pilot:
    """A solution keeps only the role and the report. The rest serves while the run trains."""

    role: Role
    report: GridReport
    box: Box
    grids: GridAnswer | None = None
    fits: tuple[FittedPiece, ...] = ()
    """The network's fit to the grids, once that is complete."""
    spent: float = 0.0
    """The work that the grids and the fit have taken."""

    @property
    def label(self) -> dict[str, str]:
        """The entries by which results say what was used."""
        return _LABELS[self.role]

    @property
    def bears_witness(self) -> bool:
        """Whether the answer is the grid's, or has been compared with it everywhere."""
        return self.role in ("fitted", "guide", "answer")

    @property
    def answer(self) -> GridAnswer:
        """The grids, which a pilot that is at work has."""
        assert self.grids is not None
        return self.grids

    @cached_property
    def whole(self) -> Measurement:
        """The grid's error over the whole time."""
        return self.answer.measurement(self.box, self.box.span)

    def sizes(self, units: Sequence[float]) -> list[float]:
        """Return what each field's misfit is divided by. A grid that has lost a field altogether leaves its unit."""
        return [size or unit for size, unit in zip(sizes_of([self.whole]), units, strict=True)]

    def compare(self, network: nn.Module, span: Span | None, floating: Sequence[int]) -> list[Comparison]:
        """Return the grid's error in a span, and the distance from the grid of a network on any device."""
        template = next(network.parameters())
        with torch.device("cpu"):
            return self.answer.compare(
                self.box, span, lambda z: evaluate_jets(network, z.to(template), Basis())[0].cpu(), floating=floating
            )

    def contradiction(self, network: nn.Module, error: float) -> Check:
        """Tell whether a network is much further from the scouts than their error and its own estimated one allow."""
        if not self.report.spots or self.report.flaw:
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

    def fill_paths(self, trajectories: Trajectories, sizes: Sequence[float]) -> None:
        """Put the particles where the grid's solution is steep, on the empty slices and on the one before them."""
        if not self.box.dimension:
            return
        x, times = trajectories.x, trajectories.times.tolist() or [None]
        first = max(int(x[:, 0, 0].isnan().int().argmax()) - 1, 0)
        with torch.device("cpu"):
            shares = Random("pilot").uniform(x.shape[1], self.box.dimension)
            paths = torch.stack([samples_at(self.box, self.answer.fine, sizes, t, shares) for t in times[first:]])
        x[first:], trajectories.shift[first:-1] = paths.to(x), paths.diff(dim=0).to(x)

    def state(self) -> dict[str, Any]:
        """Return what a checkpoint needs besides the role and the report."""
        last = self.grids
        grids = last and (dict(last.fine.state_dict()), dict(last.coarse.state_dict()), last.factor)
        fits = [(tuple(fit.piece), dict(fit.network.state_dict()), to_plain(fit.measurement)) for fit in self.fits]
        return {"grids": grids, "fits": fits, "spent": self.spent}

    def with_state(self, state: Mapping[str, Any], rebuilt: Callable[[dict[str, Tensor]], Any]) -> "Pilot":
        """Add what `state` returned."""
        if state["grids"] is None:
            return self
        fine, coarse, factor = state["grids"]
        fits = (FittedPiece(TimePiece(*piece), rebuilt(n), from_plain(Measurement, m)) for piece, n, m in state["fits"])
        grids = GridAnswer(rebuilt(fine), rebuilt(coarse), factor, self.report)
        return replace(self, grids=grids, fits=tuple(fits), spent=state["spent"])


@dataclass(frozen=True, kw_only=True)
class WitnessedMeter(ErrorMeter):
    """It asks the grid too, since the error equation of a stiff problem can miss nearly all of the error."""

    pilot: Pilot

    def measure(self, inherited: ErrorField | None) -> tuple[Measurement, ErrorField]:
        measurement, errors = super().measure(inherited)
        own, apart = self.pilot.compare(errors.network, self.source.region.span, self.floating)
        allowed = np.maximum(own.distance, self.pilot.whole.own_error)
        seen = [f for f, distance in enumerate(apart.distance) if not distance <= _CONTRADICTED * allowed[f]]

        def raised(errors: list[float], distances: list[float]) -> list[float]:
            return [max(error, distances[f]) if f in seen else error for f, error in enumerate(errors)]

        pairs = zip(measurement.slabs, apart.slabs, strict=True)
        slabs = [
            replace(slab, mean=g.mean, variance=g.variance, error=raised(slab.error, g.error)) for slab, g in pairs
        ]
        # What the piece has inherited is not its own doing.
        passed_on = np.array(root_mean_square(measurement.slabs))
        own_error = raised(measurement.own_error, (apart.distance - passed_on).tolist())
        return replace(measurement, slabs=slabs, own_error=own_error, flat=self.pilot.whole.flat), errors
