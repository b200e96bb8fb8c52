"""The values that a problem's integrals have on a finished solution."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_pmsm.geometry.integration.choice import PROBES, chosen, following
from lightning_pmsm.geometry.integration.quadrature import Quadrature
from lightning_pmsm.geometry.integration.values import BoundIntegral, Fields
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.symbolic.basis import Basis
from lightning_pmsm.symbolic.integrals import IntegralTerm

_CANDIDATES, _SAMPLES = 20_000, 2000


class SolvedIntegrals:
    """Each integral gets a quadrature of that `tolerance` when it is first asked for."""

    def __init__(self, problem: Problem, fields: Fields, fronts: Sequence[str], tolerance: float) -> None:
        self._problem, self._fields, self._fronts, self._tolerance = problem, fields, tuple(fronts), tolerance
        self._rules: dict[IntegralTerm, Quadrature] = {}

    def __call__(self, integral: IntegralTerm, points: Tensor, fields: Fields | None = None) -> Tensor:
        """Return an integral's values (n,) at points, for the solution or for other `fields` that are much like it."""
        if integral not in self._rules:
            self._rules[integral] = self._rule(integral)
        return BoundIntegral(integral, self._problem.scope, self._rules[integral], points).values(
            fields or self._fields
        )

    def _rule(self, integral: IntegralTerm) -> Quadrature:
        problem, random = self._problem, Random("integrals")
        with torch.device("cpu"):
            points = problem.box.points(_CANDIDATES, problem.span, random)
            values = self._fields(points, Basis())[0]
            departures = ((values - values.median(0).values).abs() / values.std(0)).nan_to_num(0, 0, 0).sum(1)
            samples = points[random.weighted(departures + 1e-9, _SAMPLES)]
            start = following(samples, problem.box, problem.span, self._fronts)
            probes = points[:PROBES]
            return chosen(start, [integral], problem.scope, self._fields, probes, problem.span, self._tolerance)[0]
