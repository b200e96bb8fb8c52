"""What grids have found: the solutions on the last two, and the report that a run keeps of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from lightning_pmsm.estimation.measurement import ORIGINS, Firing, Measurement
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
    events: Sequence[Firing] = ()
    coarse_times: Sequence[float] = ()
    """When those fired on the grid before."""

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
        span = until_a_stop(span, self.report.events)
        own, *found = compared(
            box,
            self.fine,
            span,
            [aligned(self.fine, self.coarse, self.report.events, self.report.coarse_times), *others],
            floating,
        )
        slabs = [replace(slab, error=[self.factor * error for error in slab.error]) for slab in own.slabs]
        return [own._replace(slabs=slabs), *found]

    def measurement(self, box: Box, span: Span | None) -> Measurement:
        """Measure the grid's error in a span."""
        measurement = as_measurement(self.compare(box, span)[0], {GRID_DIFFERENCE: self.report.error})
        return replace(measurement, flat=list(self.report.flat), events=self.report.events)


def until_a_stop(span: Span | None, events: Sequence[Firing]) -> Span | None:
    """Return the part of a span that a run with these events has."""
    return span and (span[0], min([span[1], *(firing.t for firing in events if firing.stops)]))


def aligned(
    fine: GridFunction, coarse: GridFunction, events: Sequence[Firing], coarse_times: Sequence[float]
) -> FieldFunction:
    """Return the coarse solution, but the fine one between their two times of an event, where a field may jump."""

    def values(points: Tensor) -> Tensor:
        is_between = torch.zeros_like(points[:, -1:], dtype=torch.bool)
        for event, t in zip(events, coarse_times, strict=True):
            is_between |= (points[:, -1:] - event.t) * (points[:, -1:] - t) <= 0
        return torch.where(is_between, fine(points), coarse(points))

    return values if events else coarse


def as_measurement(errors: Comparison, residuals: dict[str, float]) -> Measurement:
    """Make the measurement of a piece that inherits no error from another."""
    nothing = [0.0] * len(errors.distance)
    worst = dict.fromkeys(residuals, errors.worst)
    return Measurement(errors.slabs, errors.distance, nothing, [nothing] * ORIGINS, residuals, worst, overfit=1.0)
