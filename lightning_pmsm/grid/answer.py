"""What grids have found: the solutions on the last two, and the report that a run keeps of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from lightning_pmsm.estimation.measurement import ORIGINS, Measurement
from lightning_pmsm.estimation.verdict import Cause
from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.grid.comparison import Comparison, compared
from lightning_pmsm.networks.grid_function import GridFunction
from lightning_pmsm.symbolic.basis import FieldFunction

GRID_DIFFERENCE = "difference between grids"
"""A verdict names this in place of a loss term."""


@dataclass(frozen=True)
class GridReport:
    """What a run keeps of its grids."""

    cells: list[int]
    """The number along each axis of the last grid."""
    steps: int
    work: float
    error: float
    """The estimate, relative to the variation."""
    imbalance: float
    flaw: Cause | None = None
    limit: str = ""
    """Why no finer grid was tried, if the tolerance was missed."""
    spots: Sequence[Sequence[float]] = ()
    """With ranges, uniform points on the grids of some settings, each followed by the fields there."""
    flat: Sequence[float] = ()
    """The sizes of the flat fields, as a `Measurement` has them."""

    def as_summary(self) -> dict[str, Any]:
        """Return its entry in summary.json."""
        found = {"cells": self.cells, "steps": self.steps, "work": self.work, "error_estimate": self.error}
        return found | {"imbalance": self.imbalance, "limit": self.limit or None}


@dataclass(frozen=True)
class GridAnswer:
    """The solutions on the last two grids. The `fine` one is taken to err by `factor` times their difference."""

    fine: GridFunction
    coarse: GridFunction
    factor: float
    report: GridReport

    def compare(
        self, box: Box, span: Span | None, *others: FieldFunction, floating: Sequence[int] = ()
    ) -> list[Comparison]:
        """Return the grid's own error in a span, and then the distances of other functions from it."""
        own, *found = compared(box, self.fine, span, [self.coarse, *others], floating)
        slabs = [replace(slab, error=[self.factor * error for error in slab.error]) for slab in own.slabs]
        return [own._replace(slabs=slabs), *found]

    def measurement(self, box: Box, span: Span | None) -> Measurement:
        """Measure the grid's error in a span."""
        measurement = as_measurement(self.compare(box, span)[0], {GRID_DIFFERENCE: self.report.error})
        return replace(measurement, flat=list(self.report.flat))


def as_measurement(errors: Comparison, residuals: dict[str, float]) -> Measurement:
    """Make the measurement of a piece that inherits no error from another."""
    nothing = [0.0] * len(errors.distance)
    worst = dict.fromkeys(residuals, errors.worst)
    return Measurement(errors.slabs, errors.distance, nothing, [nothing] * ORIGINS, residuals, worst, overfit=1.0)
