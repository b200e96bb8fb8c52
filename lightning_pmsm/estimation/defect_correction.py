"""Defect correction (Stetter, 1978): a linear solve that removes most of a network's error, and estimates the rest.

To first order, the error e of u obeys the linearised equations and conditions, with u's residuals r as their source.
Least squares among the functions e = ∂u/∂θ · δ gives, with J = ∂r/∂θ and D = diag JᵀJ,

    δ = S r,     S = (JᵀJ + α (D + median D))⁻¹ Jᵀ.

That leaves the residuals ρ = r - J S r. Any other source b, such as noise in the data, makes the error ∂u/∂θ · S b.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from lightning_pmsm.estimation.ridge import Left, best_ridge
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.approximation import approximation, evaluate_jets
from lightning_pmsm.networks.jets.interface import parameter_count
from lightning_pmsm.optim.gauss_newton import assign
from lightning_pmsm.optim.jacobians import Jacobian, Workspace
from lightning_pmsm.optim.matrices import Solver
from lightning_pmsm.optim.objective import Objective, empty_jacobian
from lightning_pmsm.optim.terms import Term
from lightning_pmsm.optim.world import World
from lightning_pmsm.sampling.region import INITIAL, INTERIOR
from lightning_pmsm.sampling.rows import Rows
from lightning_pmsm.symbolic.basis import Basis

_POINTS_AT_ONCE = 1000
_CHORD_STEPS = 3
_SETTLED = 0.9
_NOISE_GAIN = 2.0
"""Our allowance for the error outside the span of ∂u/∂θ, which is about as large as that within it."""
_KEPT_PARTS, _MOST_PARTS = 8, 256
DRAWS = 3
"""The number K of bootstrap draws."""

Deviations = Mapping[str, Sequence[float]]
"""For each term that has noise, these are the standard deviations in its expressions."""


@dataclass(frozen=True)
class ErrorField:
    """K independent parts of a network's error, each a change ∂u/∂θ · δ; the error is their root sum of squares."""

    network: nn.Module
    changes: Tensor
    """The changes δ, as columns (P, K)."""
    columns: Tensor | None = None
    """The parameters that the changes refer to, if not all."""
    fields: int | None = None
    """How many of the network's columns count, if it ends with constants."""
    world: World = field(default_factory=World)

    def values(self, points: Tensor) -> Tensor:
        """Evaluate the parts (n, F, K) of the fields' errors."""
        return self.world.map(partial(self._through, Basis(), None), points)

    def mismatch(self, operator: Operator, points: Tensor) -> Tensor:
        """Evaluate what the parts add (n, E, K) to an operator's values."""
        return self.world.map(partial(self._through, operator.basis, operator), points)

    def of_all_parameters(self) -> Tensor:
        """Return the changes with a row for each of the network's parameters."""
        if self.columns is None:
            return self.changes
        zeros = self.changes.new_zeros(parameter_count(self.network), self.changes.shape[1])
        return zeros.index_copy(0, self.columns, self.changes)

    def _through(self, basis: Basis, operator: Operator | None, points: Tensor) -> Tensor:
        network, results = approximation(self.network), []
        size = len(self.changes) if self.columns is None else parameter_count(self.network)
        room, at_once = Workspace(), _POINTS_AT_ONCE * len(network.blocks or [size])
        for part in (part for piece in points.split(at_once) for part in network.chunks(piece, basis)):
            jets = network.jets_at(part, basis)
            values = jets.evaluate(record=True)
            if operator is None:
                adjoints = torch.eye(values.shape[2], dtype=part.dtype, device=part.device)[: self.fields, None, None]
            else:
                adjoints = operator.at(part).linearised(values)[1]
            outputs = []
            for adjoint in adjoints:
                slopes = empty_jacobian(len(part), size, network.blocks, part, self.columns, room)
                slopes.write(jets, adjoint.expand_as(values), 0)
                outputs.append(slopes.times(self.changes))
            results.append(torch.stack(outputs, 1))
        return torch.cat(results)


def folded(changes: Tensor) -> Tensor:
    """Sum the parts (P, K) of an error into a few, with fixed random signs, which keeps Σe² in expectation."""
    count, changes = changes.shape[1], changes.detach().cpu().double()
    signs = Random("folding").normal(_MOST_PARTS).sign()[:count]
    places = torch.arange(count, device="cpu") % _KEPT_PARTS
    return changes.new_zeros(len(changes), _KEPT_PARTS).index_add_(1, places, changes * signs)


class Influence(NamedTuple):
    """What the measurements determine of each of some parameters."""

    variance: Tensor
    """The variance that the noise causes."""
    share: Tensor
    """The measurements' share of all that holds the parameter in place."""
    slack: Tensor
    """The square of the change that the equations' present residuals could hide."""
    looseness: Tensor
    """Their block of the inverse of the regularised JᵀJ."""


class DefectCorrection:
    """The linearised problem on `rows`, factorised. The held-out `other_rows` choose the ridge and show overfitting."""

    def __init__(
        self,
        network: nn.Module,
        terms: Mapping[str, Term],
        rows: Rows,
        other_rows: Rows,
        world: World,
        columns: Tensor | None = None,
        negligible: float = math.inf,
    ) -> None:
        """Ridges below the normal equations' rounding are tried only while ρ is above what is `negligible`."""
        self._network, self._terms, self._rows, self._world, self._columns = network, terms, rows, world, columns
        self._fitted, self._other = (
            Objective(network, [(terms[name], points) for name, points in sets.items()], world, robust=True)
            for sets in (rows, other_rows)
        )
        observed = [name for name in rows if terms[name].observed]
        self._data, self._other_data = self._fitted.rows_of(observed), self._other.rows_of(observed)
        self._has_data, self._size = bool(observed), self._fitted.size if columns is None else len(columns)
        self._jacobian, self._residuals = self._linearised(self._fitted)
        other_jacobian, other_residuals = self._linearised(self._other)
        slope = world.total(self._jacobian.transposed_times(self._residuals))

        def left_by(inverse: Solver) -> Left:
            left = other_residuals - other_jacobian.times(inverse(slope))
            return Left(self._merit(left), self._norm(left[~self._other_data]))

        choice = best_ridge(self._jacobian, world, left_by, math.inf if self._has_data else negligible)
        self._inverse, self._ridge, self._left = choice.inverse, choice.ridge, choice.left.size
        self._other_residuals = other_residuals
        self._present = self._norm(other_residuals[~self._other_data])
        """The size of the network's residuals on the other rows; `_left` is what the linear solve leaves of it."""

    def _linearised(self, objective: Objective) -> tuple[Jacobian, Tensor]:
        """Return the Jacobian and the residuals, without the rows where the equation is undefined."""
        residuals, jacobian = objective.linearise(self._columns)
        if not (defined := (residuals + jacobian.times(residuals.new_ones(self._size))).isfinite()).all():
            jacobian.weigh_rows(defined.to(residuals))
            residuals[~defined] = 0
        return jacobian, residuals

    def _norm(self, residuals: Tensor) -> float:
        """Return Σ|r| / √N. Each row carries a factor 1/√n, so this is a mean, which a few large rows do not rule."""
        sums = self._world.total(torch.stack([residuals.abs().sum(), residuals.new_tensor(len(residuals))]))
        return (sums[0] / sums[1].sqrt()).nan_to_num(math.inf).item()

    def _merit(self, residuals: Tensor) -> float:
        """Return what the solve is to lower on the other rows. With measurements, that is the sum of squares."""
        if not self._has_data:
            return self._norm(residuals)
        return self._world.total(residuals.nan_to_num(math.inf).square().sum()).item()

    def _solve(self, sources: Tensor) -> Tensor:
        return self._inverse(self._world.total(self._jacobian.transposed_times(sources).contiguous()))

    def _errors(self, sources: Tensor) -> ErrorField:
        return ErrorField(self._network, self._solve(sources), self._columns, world=self._world)

    @property
    def overfit(self) -> float:
        """The size of ρ on the held-out rows, over its size on the fitted ones."""
        return self._left / max(self._norm(self._unresolved()[~self._data]), 1e-300)

    def _unresolved(self) -> Tensor:
        return self._residuals - self._jacobian.times(self._solve(self._residuals))

    @property
    def unresolved_share(self) -> float:
        """The size of ρ over that of r, on the held-out rows."""
        return self._left / self._present if self._left < self._present else 1.0

    def correct(self) -> None:
        """Take chord steps δ -= S r(δ) on a CorrectedNetwork, while they lower the residual on the held-out rows."""
        parameters = self._fitted.parameters
        change, least = torch.cat([p.detach().flatten() for p in parameters]), self._merit(self._other_residuals)
        for _ in range(_CHORD_STEPS):
            trial = change - self._solve(self._residuals)
            assign(parameters, trial)
            other = self._other.residuals()
            if not (merit := self._merit(other)) < least:
                break
            least = merit
            self._other_residuals, self._present = other, self._norm(other[~self._other_data])
            change, self._residuals = trial, self._fitted.residuals().nan_to_num(0, 0, 0)
            if self.unresolved_share > _SETTLED:
                break
        assign(parameters, change)

    def own_errors(self, random: Random) -> ErrorField:
        """Return the parts δ_0 = S r and δ_k = g S (s_k ρ) / √K of the error, for K vectors s_k of random signs.

        As S ρ ≈ 0, the error that ρ stands for is found by a wild bootstrap (Wu, 1986). The factor
        g = _NOISE_GAIN · max(overfit, 1) is our own.
        """
        gain = _NOISE_GAIN * max(self.overfit, 1) / DRAWS**0.5
        noise = self._random_signs(random) * self._unresolved().masked_fill(self._data, 0)[:, None] * gain
        return self._errors(torch.cat([self._residuals[:, None], noise], 1))

    def _random_signs(self, random: Random) -> Tensor:
        signs = [random.normal(len(p), len(self._terms[name].operator), DRAWS).sign() for name, p in self._rows.items()]
        return self._fitted.arranged(signs)

    def _errors_from(self, sources: Mapping[str, Tensor], parts: int = 1) -> ErrorField:
        """Return S b for sources b (n, E, parts) in the unscaled residuals of some terms, and zero in the others."""
        values = [
            sources.get(name, points.new_zeros(()).expand(len(points), len(self._terms[name].operator), parts))
            for name, points in self._rows.items()
        ]
        return self._errors(self._fitted.arranged(values, scaled=True))

    def quadrature_errors(self) -> ErrorField | None:
        """Return S b, where b is what a finer quadrature of any integrals would add to the residuals."""
        found = {name: self._terms[name].quadrature_error(self._network, z) for name, z in self._rows.items()}
        sources = {name: part[:, :, None] for name, part in found.items() if part is not None}
        return self._errors_from(sources) if sources else None

    def _noise(self, deviations: Deviations, draws: Callable[[int, int], Tensor]) -> Tensor:
        """Return rows (N, K) of `draws` (n, E, K) for each term, times its deviations, scaled as the residuals are."""
        parts = []
        for name, points in self._rows.items():
            count = len(self._terms[name].operator)
            parts.append(points.new_tensor(deviations.get(name, [0.0] * count))[:, None] * draws(len(points), count))
        return self._fitted.arranged(parts, scaled=True)

    def noise_errors(self, deviations: Deviations, draws: int, random: Random) -> ErrorField:
        """Return S b / √draws for so many draws b of normal noise with these deviations."""
        sources = self._noise(deviations, lambda n, count: random.normal(n, count, draws) / draws**0.5)
        return self._errors(sources)

    def freedom(self, name: str) -> float:
        """Return the fit's degrees of freedom in a term: the trace of the hat matrix J S over that term's rows."""
        rows = self._jacobian.dense()[self._fitted.rows_of([name])].T
        return self._world.total((rows * self._inverse(rows)).sum()).item()

    def _units(self, count: int) -> Tensor:
        units = self._residuals.new_zeros(self._size, count)
        units[-count:].fill_diagonal_(1)
        return units

    def _responses(self, count: int) -> Tensor:
        """Return the last columns (P, count) of the inverse of the regularised JᵀJ."""
        return self._inverse(self._units(count))

    def influence_on_last(self, count: int, deviations: Deviations, measured: Collection[str]) -> Influence:
        """Return the influence of the `measured` terms on the last so many parameters."""
        responses = self._responses(count)
        in_rows, looseness, total = self._jacobian.times(responses), responses[-count:], self._world.total
        noise = self._noise(deviations, lambda *shape: responses.new_ones(*shape, 1)).square()
        observed = total((in_rows[self._data].T @ in_rows[self._data]).contiguous())
        # What the network cannot represent holds the parameters too. The variance is that without this hold.
        freed = in_rows @ torch.linalg.pinv(observed, hermitian=True) @ looseness
        by_data = total(in_rows[self._fitted.rows_of(measured)].square().sum(0))
        by_equations = (looseness - observed).diagonal().clamp_min(0)
        slack = total(self._residuals[~self._data].square().sum()) * by_equations
        return Influence(total((freed.square() * noise).sum(0)), by_data / looseness.diagonal(), slack, looseness)

    def response(self, added: Operator) -> ErrorField:
        """Return S b, where b is the value of terms that are `added` to the equations."""
        points = self._rows[INTERIOR]
        values = added(points, evaluate_jets(self._network, points, added.basis))
        return self._errors_from({INTERIOR: values.nan_to_num(0, 0, 0)[:, :, None]})

    def carried(self, earlier: ErrorField) -> ErrorField:
        """Return S b, where b is what the `earlier` network's errors add to this one's initial condition."""
        sources = {}
        if INITIAL in self._rows:
            sources[INITIAL] = earlier.mismatch(self._terms[INITIAL].operator, self._rows[INITIAL])
        return self._errors_from(sources, earlier.changes.shape[1])
