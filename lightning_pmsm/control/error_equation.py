"""The linearised equation for a network's error, solved by least squares among the changes ∂u/∂θ · δ.

If u has the residuals r, its error e obeys the linearised equations and conditions with r as their source. Training
stops far short of what those changes can hold, since it may only take steps that are small in θ. So one solve, on
several times as many rows as there are parameters, finds most of e. It serves to correct u, and to measure it.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from lightning_pmsm.networks.jets import chunks, evaluate_jets, jets_at, trainable
from lightning_pmsm.optim.gauss_newton import assign, factorised, lower_gram, solve_factored
from lightning_pmsm.optim.objective import Objective, Term, World, write_jacobian
from lightning_pmsm.problem.basis import Basis
from lightning_pmsm.problem.domain import Random
from lightning_pmsm.problem.operators import Operator
from lightning_pmsm.sampling.region import INITIAL, INTERIOR
from lightning_pmsm.sampling.rows import Rows

_RIDGES = (1e-13, 1e-11, 1e-9, 1e-7, 1e-5)
"""Relative to the Gram matrix's diagonal. The one that does best on other rows is used."""
_CHORD_STEPS = 3
_SETTLED = 0.9
_NOISE_GAIN = 2.0
"""Noise excites only errors that the changes can hold; the true remainder makes others, about as large, besides."""
DRAWS = 3
"""Realisations of the error that the solve cannot resolve."""


@dataclass(frozen=True)
class ErrorField:
    """K independent parts of a network's error, each a change ∂u/∂θ · δ; the error is their root sum of squares."""

    network: nn.Module
    changes: Tensor
    """(P, K)"""
    columns: Tensor | None = None
    """The parameters that the changes refer to, if not all."""

    def values(self, points: Tensor) -> Tensor:
        """The parts (n, F, K) of the fields."""
        return self._through(points, Basis(), None)

    def mismatch(self, operator: Operator, points: Tensor) -> Tensor:
        """What the parts add (n, E, K) to an operator's values."""
        return self._through(points, operator.basis, operator)

    def _through(self, points: Tensor, basis: Basis, operator: Operator | None) -> Tensor:
        size, results = sum(p.numel() for p in trainable(self.network)), []
        for part in (part for piece in points.split(1000) for part in chunks(self.network, piece, basis)):
            jets = jets_at(self.network, part, basis)
            values = jets.evaluate(record=True)
            if operator is None:
                adjoints = torch.eye(values.shape[2], dtype=part.dtype, device=part.device)[:, None, None]
            else:
                adjoints = operator.at(part).linearised(values)[1]
            slopes, outputs = part.new_empty(len(part), len(self.changes)), []
            for adjoint in adjoints:
                write_jacobian(jets, adjoint.expand_as(values), slopes, size, self.columns)
                outputs.append(slopes @ self.changes)
            results.append(torch.stack(outputs, 1))
        return torch.cat(results)


class ErrorEquation:
    """The equation on `rows`, factorised. `other_rows` choose the ridge, and show how much of the fit is real."""

    def __init__(
        self,
        network: nn.Module,
        terms: Mapping[str, Term],
        rows: Rows,
        other_rows: Rows,
        world: World,
        columns: Tensor | None = None,
    ) -> None:
        self._network, self._terms, self._rows, self._world, self._columns = network, terms, rows, world, columns
        self._fitted, self._other = (
            Objective(network, [(terms[name], points) for name, points in sets.items()], world, robust=True)
            for sets in (rows, other_rows)
        )
        self._jacobian, self._residuals = self._linearised(self._fitted)
        other_jacobian, other_residuals = self._linearised(self._other)
        gram, slope = world.total(lower_gram(self._jacobian)), world.total(self._residuals @ self._jacobian)
        diagonal = gram.diagonal().clone()
        self._factor, self._left = torch.diag(torch.full_like(diagonal, math.inf)), math.inf
        for ridge in _RIDGES:
            gram.diagonal().copy_(diagonal + ridge * (diagonal + diagonal.median()))
            if (factor := factorised(gram)) is None:
                continue
            left = self._norm(other_residuals - other_jacobian @ solve_factored(factor, slope))
            if not left < self._left:
                break
            self._factor, self._left = factor, left
        self._present = self._norm(other_residuals)
        """The size of the network's residuals on the other rows; `_left` is what the linear solve leaves of it."""

    def _linearised(self, objective: Objective) -> tuple[Tensor, Tensor]:
        """Rows where the equation is undefined are left out."""
        size = objective.size if self._columns is None else len(self._columns)
        jacobian = objective.parameters[0].new_empty(objective.rows, size)
        residuals = objective.linearise(jacobian, self._columns)
        if not (defined := (residuals + jacobian.sum(1)).isfinite()).all():
            jacobian[~defined], residuals[~defined] = 0, 0
        return jacobian, residuals

    def _norm(self, residuals: Tensor) -> float:
        """The sum of sizes, per root of the rows, as the rows are weighted. A few rows at a corner do not rule it."""
        sums = self._world.total(torch.stack([residuals.abs().sum(), residuals.new_tensor(len(residuals))]))
        return (sums[0] / sums[1].sqrt()).nan_to_num(math.inf).item()

    def _solve(self, sources: Tensor) -> Tensor:
        return solve_factored(self._factor, self._world.total((sources.T @ self._jacobian).T.contiguous()))

    @property
    def overfit(self) -> float:
        """How many times larger the residual that no change removes is on the other rows than on the fitted ones."""
        return self._left / max(self._norm(self._unresolved()), 1e-300)

    def _unresolved(self) -> Tensor:
        return self._residuals - self._jacobian @ self._solve(self._residuals[:, None])[:, 0]

    @property
    def unresolved_share(self) -> float:
        """The share of the residuals that no change removes."""
        return self._left / self._present if self._left < self._present else 1.0

    def correct(self) -> None:
        """Take the error off a CorrectedNetwork by Newton's chord method, while that helps on the other rows."""
        parameters = self._fitted.parameters
        change = torch.cat([p.detach().flatten() for p in parameters])
        for _ in range(_CHORD_STEPS):
            trial = change - self._solve(self._residuals[:, None])[:, 0]
            assign(parameters, trial)
            if not (size := self._norm(self._other.residuals())) < self._present:
                break
            change, self._present, self._residuals = trial, size, self._fitted.residuals().nan_to_num(0, 0, 0)
            if self.unresolved_share > _SETTLED:
                break
        assign(parameters, change)

    def own_errors(self, random: Random) -> ErrorField:
        """1 + DRAWS parts: the error that the solve finds, and the responses to what it leaves, under random signs.

        That remainder is fine-grained, and so acts on the solution as noise of its size does: a wild bootstrap.
        """
        signs = [random.normal(len(p), len(self._terms[name].operator), DRAWS).sign() for name, p in self._rows.items()]
        noise = (
            self._fitted.arranged(signs)
            * self._unresolved()[:, None]
            * (_NOISE_GAIN * max(self.overfit, 1) / DRAWS**0.5)
        )
        return ErrorField(self._network, self._solve(torch.cat([self._residuals[:, None], noise], 1)), self._columns)

    def response(self, sources: Operator) -> ErrorField:
        """The change that terms added to the equations make."""
        parts = [
            points.new_zeros(len(points), len(self._terms[name].operator), 1) for name, points in self._rows.items()
        ]
        points = self._rows[INTERIOR]
        added = sources(points, evaluate_jets(self._network, points, sources.basis)).nan_to_num(0, 0, 0)
        parts[list(self._rows).index(INTERIOR)] = added[:, :, None]
        return ErrorField(self._network, self._solve(self._fitted.arranged(parts, scaled=True)), self._columns)

    def carried(self, earlier: ErrorField) -> ErrorField:
        """What becomes of the errors of the network that gave this one its initial condition."""
        parts, sources = earlier.changes.shape[1], []
        for name, points in self._rows.items():
            operator = self._terms[name].operator
            nothing = points.new_zeros(()).expand(len(points), len(operator), parts)
            sources.append(earlier.mismatch(operator, points) if name == INITIAL else nothing)
        return ErrorField(self._network, self._solve(self._fitted.arranged(sources, scaled=True)), self._columns)
