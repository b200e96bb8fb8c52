"""The Solution: a trained network with its problem."""

import warnings
from collections.abc import Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from lightning_pmsm.control.defaults import Defaults
from lightning_pmsm.control.measurement import Measurement
from lightning_pmsm.errors import InputError, located, shorten
from lightning_pmsm.networks.jets import evaluate_jets
from lightning_pmsm.networks.mlp import Backward, Piecewise
from lightning_pmsm.problem.operators import Operator
from lightning_pmsm.problem.parser import Parser
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.results.statistics import DRAWS, Statistics
from lightning_pmsm.tables.arrays import Array

_JET_VALUES_PER_CHUNK = 200_000
_ROUNDING = 1e-6


class OutsideDomainWarning(UserWarning):
    """Some points lie where the network was not trained."""


class Solution:
    """Evaluates a solved problem. Points are (n, d + 1) rows in the domain's order, time last."""

    def __init__(self, problem: Problem, network: Piecewise, defaults: Defaults, label: dict[str, str]) -> None:
        """The networks and handovers are those of the forward problem."""
        self.problem, self.defaults = problem, defaults
        self.network = Backward(list(network.networks), network.handovers.tolist()) if problem.backward else network
        self.label = label
        """The method, sampler, optimizer, budget and seed that were run."""
        self.finished = True
        """False for the checkpoint of a run that has yet to reach its end."""
        self.reached = problem.time[not problem.backward]
        """The time up to which, or for a terminal problem back to which, it was trained."""
        self.measured: list[Measurement] = []
        """The error of each network, as far as it was measured in training."""
        self.run_dir: Path | None = None
        self.summary: dict[str, Any] = {}
        """The content of summary.json, if the solution came from a run folder."""

    def __repr__(self) -> str:
        return f"Solution({self.problem.name!r}, {', '.join(f'{k}={v}' for k, v in self.label.items())})"

    def predict(self, points: ArrayLike) -> Array:
        """The fields (n, F)."""
        return self.derivatives(points, self.problem.fields)

    def derivatives(self, points: ArrayLike, names: Sequence[str] | str) -> Array:
        """One column for each name, written as in a problem file: "u_x", "u_xt", "laplacian(u)"."""
        return self.evaluate(points, self.operator([names] if isinstance(names, str) else names))

    def residual(self, points: ArrayLike) -> Array:
        """Left side minus right side (n, equations), in the problem's units."""
        return self.evaluate(points, self.problem.equations)

    def statistics(self, t: float, field: str | None = None, *, draws: int = DRAWS, seed: int = 0) -> Statistics:
        """A field's mass, moments, integrals, marginals and random draws at one time."""
        start, end = self.problem.time
        if isinstance(t, bool) or not isinstance(t, Real) or not start <= float(t) <= end:
            raise InputError(f"t must be one time within [{start:g}, {end:g}], not {shorten(t)}")
        self.predict([[*self.problem.box.lower, float(t)]])  # warns of a time that the run has not reached
        return Statistics(self, float(t), field, draws, seed)

    def operator(self, formulas: Sequence[str], residual: bool = False) -> Operator:
        """Formulas of the coordinates and fields, followed by the equations' residuals if asked for."""
        parser, expressions = Parser.of(self.problem.box.names, self.problem.fields), []
        for formula in formulas:
            with located(shorten(formula)):
                expressions.append(parser.formula(formula))
        if not expressions:
            raise InputError("name at least one field or derivative")
        return Operator(
            [*expressions, *self.problem.equations.expressions[: None if residual else 0]], self.problem.scope
        )

    def evaluate(self, points: ArrayLike, operator: Operator) -> Array:
        """An operator's values, chunk by chunk. Warns of points outside the domain or the time span."""
        rows = self._checked(points)
        values, outside, unreached = np.empty((len(rows), len(operator))), 0, 0
        sign = -1 if self.problem.backward else 1
        latest = sign * self.reached + _ROUNDING * (self.problem.time[1] - self.problem.time[0])
        size = max(_JET_VALUES_PER_CHUNK // (len(operator.basis) * len(self.problem.fields)), 256)
        for start in range(0, len(rows), size):
            part = torch.from_numpy(np.array(rows[start : start + size], dtype=np.float64))
            if not (finite := part.isfinite().all(1)).all():
                raise InputError(f"row {start + int((~finite).nonzero()[0]) + 1} of the points is not finite")
            outside += self._count_outside(part)
            unreached += int((sign * part[:, -1] > latest).sum())
            values[start : start + size] = self.on_tensor(part, operator).numpy()
        if outside:
            warnings.warn(
                f"{outside} of {len(rows)} points lie outside the domain or the time span, and are extrapolated",
                OutsideDomainWarning,
                stacklevel=3,
            )
        if unreached and self.reached != self.problem.time[sign > 0]:
            warnings.warn(
                f"{unreached} of {len(rows)} points lie {'after' if sign > 0 else 'before'} t = {self.reached:g}, "
                "which is as far as this unfinished run has come; their values mean nothing until it is resumed",
                OutsideDomainWarning,
                stacklevel=3,
            )
        return values

    def on_tensor(self, points: Tensor, operator: Operator) -> Tensor:
        """An operator's values (n, E) in float64, without any checks."""
        jets = evaluate_jets(self.network, points.to(self.network.handovers), operator.basis)
        return operator(points.double(), jets.double())

    def _checked(self, points: ArrayLike) -> NDArray[Any]:
        names = self.problem.coordinates
        expected = f"points must be numbers of shape (n, {len(names)}), with the columns {', '.join(names)}"
        try:
            rows = np.asarray(points.detach().cpu() if isinstance(points, Tensor) else points)
        except ValueError:
            raise InputError(f"{expected}; got rows of different lengths") from None
        if rows.ndim != 2 or rows.shape[1] != len(names) or rows.dtype.kind not in "fiu":
            raise InputError(f"{expected}; got {rows.dtype} of shape {rows.shape}")
        return rows

    def _count_outside(self, points: Tensor) -> int:
        """A periodic axis has no outside, and a point that rounding put just past a wall does not count."""
        box, (start, end) = self.problem.box, self.problem.time
        unit = torch.cat([box.to_unit(box.wrap(points[:, :-1])), (points[:, -1:] - start) / (end - start)], 1)
        return int(((unit - 0.5).abs() > 0.5 + _ROUNDING).any(1).sum())
