"""A trained network with its problem: values, derivatives and statistics at any points."""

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
from lightning_pmsm.problem.domain import ROUNDED, Random
from lightning_pmsm.problem.operators import Operator
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.results.formulas import parser_for
from lightning_pmsm.results.statistics import DRAWS, Statistics
from lightning_pmsm.tables.arrays import Array

_JET_VALUES_PER_CHUNK = 200_000


class OutsideDomainWarning(UserWarning):
    """Some points lie where the network was not trained."""


class Evaluator:
    """Evaluates a solved problem. Points are rows of its coordinates: the domain's in their order, then any time."""

    def __init__(self, problem: Problem, network: Piecewise, defaults: Defaults, label: dict[str, str]) -> None:
        """The networks and handovers are those of the forward problem."""
        self.problem, self.defaults = problem, defaults
        kind = Backward if problem.backward else Piecewise
        self.network = kind(list(network.networks), network.handovers.tolist(), problem.box, len(problem.outputs))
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

    @property
    def unknowns(self) -> dict[str, dict[str, float | None]]:
        """The `value` and `std` of each unknown constant. The second is None where it is not known."""
        if self.summary.get("unknowns"):
            return dict(self.summary["unknowns"])
        if self.measured and self.measured[-1].fit:
            return self.measured[-1].fit.unknowns()
        names, anywhere = self.problem.scope.fields[len(self.problem.outputs) :], self.network.handovers.new_zeros(1, 1)
        values = self.network.networks[-1](anywhere.expand(1, self.problem.box.dimension + 1))[0].tolist()[::-1]
        return {
            name: {"value": value, "std": None} for name, value in zip(names, values[: len(names)][::-1], strict=True)
        }

    def predict(self, points: ArrayLike) -> Array:
        """The fields (n, F), followed by any unknown functions."""
        return self.derivatives(points, self.problem.outputs)

    def derivatives(self, points: ArrayLike, names: Sequence[str] | str) -> Array:
        """One column for each name or formula, written as in the problem: "u_x", "laplacian(u)", a definition."""
        return self.evaluate(points, self.operator([names] if isinstance(names, str) else names))

    def residual(self, points: ArrayLike) -> Array:
        """Left side minus right side (n, equations), in the problem's units."""
        return self.evaluate(points, self.problem.equations)

    def statistics(
        self, t: float | None = None, field: str | None = None, *, draws: int = DRAWS, seed: int = 0
    ) -> Statistics:
        """A field's mass, moments, integrals, marginals and random draws at one time. A steady problem needs none."""
        box, (start, end) = self.problem.box, self.problem.time
        if box.lumped:
            raise InputError("an ODE system has no space to integrate over; predict gives its values")
        if box.steady:
            if t is not None:
                raise InputError("a steady problem has no time; leave it out")
            return Statistics(self, start, field, draws, seed)
        if isinstance(t, bool) or not isinstance(t, Real) or not start <= float(t) <= end:
            raise InputError(f"t must be one time within [{start:g}, {end:g}], not {shorten(t)}")
        self.predict(box.points(1, (float(t), float(t)), Random()))  # warns of a time that the run has not reached
        return Statistics(self, float(t), field, draws, seed)

    def operator(self, formulas: Sequence[str], residual: bool = False) -> Operator:
        """Formulas of the problem's names, followed by the equations' residuals if asked for."""
        parser, expressions = parser_for(self.problem), []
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
        latest = sign * self.reached + ROUNDED * (self.problem.time[1] - self.problem.time[0])
        size = max(_JET_VALUES_PER_CHUNK // (len(operator.basis) * len(self.problem.fields)), 256)
        for start in range(0, len(rows), size):
            part = torch.from_numpy(np.array(rows[start : start + size], dtype=np.float64))
            if not (finite := part.isfinite().all(1)).all():
                raise InputError(f"row {start + int((~finite).nonzero()[0]) + 1} of the points is not finite")
            part = self.problem.box.padded(part)
            outside += int((~self.problem.box.reaches(part, self.problem.time, ROUNDED)).sum())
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
        """An operator's values (n, E) in float64 at points (n, d + 1), without any checks."""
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
