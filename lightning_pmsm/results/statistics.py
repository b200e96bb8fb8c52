"""Integrals of a solution over the box at one time: mass, moments, marginals and draws."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Protocol

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from lightning_pmsm.errors import InputError, shorten, unknown, whole_number
from lightning_pmsm.geometry.axes import at_time
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.piecewise import Piecewise
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.results.formulas import defined_names, require_field
from lightning_pmsm.sampling.counts import checked_count, require_room
from lightning_pmsm.sampling.densities.importance import BATCHES, Importance, Integrand, Sampled, jackknifed
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.basis import Basis

DRAWS, _MOST_DRAWS = 2**17, 10**9
_DRAWS_PER_POINT = 1 / 128
"""Each point of a marginal gets this share of the draws."""
_MOST_NEGATIVE = 0.01
_PROBES = 1000
_DRAWS_FOR_ERRORS = 1 / 32
"""The solution and its neighbours are compared on this share of the draws, since an error needs only one digit."""


class Solved(Protocol):
    """The part of a Solution that statistics need."""

    problem: Problem
    network: Piecewise

    def operator(self, formulas: Sequence[str], residual: bool = False) -> Operator:
        """Parse formulas of the problem's names."""

    def on_tensor(self, points: Tensor, operator: Operator) -> Tensor:
        """Return an operator's values at points."""

    def with_graph(self, points: Tensor, operator: Operator) -> Tensor:
        """Return them such that autograd can go back to the points."""

    def others_at(self, t: float | None) -> Sequence["Solved"]:
        """Return the solutions that differ from it by parts of its error, or none if that is not known."""


class Statistics:
    """One field, definition or formula at one time.

    Its `Sampled` results have a `value` and an `error`, which is that of sampling and of the solution together.
    """

    def __init__(self, solution: Solved, t: float | None, field: str | None, draws: int, seed: int) -> None:
        problem = solution.problem
        names = [f"abs({name})^2" if name in problem.complex_fields else name for name in problem.fields]
        if field is None and len(names) > 1:
            raise InputError(f"name one of the fields {', '.join(names)}")
        self._solution, self._box, self._t, self._field = solution, problem.box, t, field or names[0]
        self._forward_time = None if t is None else -t if problem.backward else t
        require_field(self._field, problem)
        self._formula = None if self._field in problem.real_fields else solution.operator([self._field])
        self._draws = checked_count("draws", draws, 16 * BATCHES, _MOST_DRAWS)
        self._seed = whole_number("seed", seed, 0)
        require_room(f"a sample of {draws:,} draws", 4 * self._draws // BATCHES * (1 + self._box.dimension))

    def values(self, x: Tensor) -> Tensor:
        """Evaluate the field (n,) at positions, for each unit of the axes if those are curved."""
        return self._per_unit(x, self._field_values(x))

    def _per_unit(self, x: Tensor, values: Tensor) -> Tensor:
        problem = self._solution.problem
        return (
            values * Operator([problem.system.volume], problem.scope)(x)[:, 0] if problem.system.is_curved else values
        )

    def _field_values(self, x: Tensor) -> Tensor:
        """Evaluate the field by the network itself, so that autograd sees it."""
        if self._formula is not None:
            return self._formula_values(self._formula, at_time(x, self._t))
        network, column = self._solution.network, self._solution.problem.real_fields.index(self._field)
        piece = network.at(self._forward_time)
        points = at_time(x, self._forward_time).to(network.handovers)
        return torch.cat([piece(part)[:, column] for part in piece.chunks(points, Basis())]).double()

    def _formula_values(self, formula: Operator, points: Tensor) -> Tensor:
        """Evaluate a formula (n,), with a graph back to the points if they ask for one."""
        if not points.requires_grad:
            return self._solution.on_tensor(points, formula)[:, 0]
        values = self._solution.with_graph(points, formula)[:, 0]
        return values + 0 * points[:, 0]  # A constant needs a graph too.

    def _integrand(self, operator: Operator) -> Integrand:
        return lambda x: self._solution.on_tensor(at_time(x, self._t), operator)[:, 0]

    @cached_property
    def _fitted(self) -> Importance:
        if self._formula is not None:
            anywhere = self._box.positions(_PROBES, self._t, Random(self._seed, "probes"))
            _sum(self._field, self.values(anywhere), anywhere.new_ones(_PROBES))  # This refuses one that is not finite.
        guess = self._solution.network.at(self._forward_time).gaussians_at(self._forward_time)
        return Importance(self.values, self._box, guess, Random(self._seed, "statistics", self._t), self._t)

    def importance(self, *key: object) -> Importance:
        """Return the sampler with a random stream for this key, so that no answer depends on earlier questions."""
        return self._fitted.drawing_from(Random(self._seed, "statistics", self._t, *key))

    def _require_density(self) -> None:
        if not (share := self._fitted.negative_share) <= _MOST_NEGATIVE:
            fault = f"{share:.0%} of its mass is negative" if share > 0 else "it is zero"
            when = "" if self._t is None else f" at t = {self._t:g}"
            raise InputError(f"{self._field} is no density{when}: {fault}. It has a mass and integrals")

    def _integrals(self, summed: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        with torch.no_grad():
            return self.importance().integrals(summed, self._draws)

    @cached_property
    def _moments(self) -> tuple[Tensor, Tensor]:
        """A centre, and the integrals (batches, d + 1, d + 1) of the field times products of (x - centre, 1)."""
        centre = self._fitted.centre

        def summed(x: Tensor, volumes: Tensor) -> Tensor:
            extended = at_time(x - centre, 1.0)
            return (extended.T * self.values(x) * volumes) @ extended

        return centre, self._integrals(summed)

    @cached_property
    def _rough(self) -> list["Statistics"]:
        """The statistics of the solution and then of its neighbours, all on the same few draws."""
        found, draws = [], max(round(_DRAWS_FOR_ERRORS * self._draws), 16 * BATCHES)
        for solution in (self._solution, *self._solution.others_at(self._t)):
            found.append(other := copy.copy(self))
            other._solution, other._draws, other._fitted = solution, draws, self._fitted
            vars(other).pop("_moments", None)
        return found

    def _with_error(self, ask: Callable[["Statistics"], Sampled]) -> Sampled:
        """Add to the error of sampling how far an answer moves among the neighbours."""
        value, error = ask(self)
        own, *others = (ask(rough).value for rough in self._rough)
        moved = np.sqrt(sum(np.square(other - own) for other in others)) if others else np.inf
        return Sampled(value, np.hypot(error, moved))

    def _mass(self) -> Sampled:
        return jackknifed(self._moments[1][:, -1, -1])

    def _mean(self) -> Sampled:
        centre, sums = self._moments
        return jackknifed(sums[:, -1], lambda row: centre + row[:-1] / row[-1])

    def _covariance(self) -> Sampled:
        def central(sums: Tensor) -> Tensor:
            moments = (sums + sums.T) / (2 * sums[-1, -1])
            return moments[:-1, :-1] - moments[-1, :-1].outer(moments[-1, :-1])

        return jackknifed(self._moments[1], central)

    @property
    def mass(self) -> Sampled:
        """The integral of the field."""
        return _unless_missed(self._with_error(Statistics._mass))

    @property
    def mean(self) -> Sampled:
        """The mean position (d,) under the density."""
        self._require_density()
        return self._with_error(Statistics._mean)

    @property
    def covariance(self) -> Sampled:
        """The covariance (d, d) of the position under the density."""
        self._require_density()
        return self._with_error(Statistics._covariance)

    def integral(self, formula: str) -> Sampled:
        """Integrate a formula of the coordinates, the fields and their derivatives, such as "u*(x > 0)"."""
        operator, problem = self._solution.operator([formula]), self._solution.problem
        if not algebra.jets_in(operator.expressions, problem.real_fields):
            functions = [*problem.real_outputs, *problem.scope.functions]
            if formula not in defined_names(problem) and not algebra.jets_in(operator.expressions, functions):
                raise InputError(f"'{shorten(formula)}' holds no field; multiply it by one, or ask for its expectation")
            # A source or a table need not be large where the field is, so it gets draws of its own.
            return Statistics(self._solution, self._t, formula, self._draws, self._seed).mass

        def ask(of: Statistics) -> Sampled:
            integrand = of._integrand(operator)
            return jackknifed(of._integrals(lambda x, volumes: _sum(formula, of._per_unit(x, integrand(x)), volumes)))

        return _unless_missed(self._with_error(ask))

    def expectation(self, formula: str) -> Sampled:
        """Return a formula's mean under the density. That of a condition, such as "x > 0", is its probability."""
        operator = self._solution.operator([formula])
        self._require_density()

        def ask(of: Statistics) -> Sampled:
            def summed(x: Tensor, volumes: Tensor) -> Tensor:
                masses = of.values(x) * volumes
                return torch.stack([_sum(formula, of._integrand(operator)(x), masses), masses.sum()])

            return jackknifed(of._integrals(summed), lambda sums: sums[0] / sums[1])

        return _unless_missed(self._with_error(ask))

    def marginal(self, axes: Sequence[str] | str, points: ArrayLike) -> Sampled:
        """Return the probability density (n,) of these axes alone, at points (n, axes), or (n,) for one axis."""
        numbers = axis_numbers([axes] if isinstance(axes, str) else axes, self._box.names)
        try:
            held = torch.from_numpy(np.array(points, dtype=np.float64))
        except (TypeError, ValueError):
            held = torch.empty(0)
        held = held[:, None] if held.ndim == 1 else held
        if held.ndim != 2 or held.shape[1] != len(numbers) or not len(held) or not held.isfinite().all():
            raise InputError(f"points must be finite numbers of shape (n, {len(numbers)})")
        self._require_density()

        def ask(of: Statistics) -> Sampled:
            draws = max(round(_DRAWS_PER_POINT * of._draws), BATCHES)
            with torch.no_grad():
                sums = of.importance("marginal").across(of.values, numbers, held, draws)
            return jackknifed(torch.cat([sums, of._moments[1][:, -1, -1:]], 1), lambda row: row[:-1] / row[-1])

        return self._with_error(ask)

    def draw(self, n: int) -> NDArray[np.float64]:
        """Draw n independent positions (n, d) from the density."""
        n = whole_number("the number of draws", n, 1)
        require_room(f"a sample of {n:,} draws", 2 * n * self._box.dimension)
        self._require_density()
        return self.importance("draw").accepted(n).numpy()


def axis_numbers(names: Sequence[str], known: Sequence[str]) -> list[int]:
    """Return the indices of the named axes. Refuse an unknown or repeated name, or none at all."""
    for name in names:
        if name not in known:
            raise unknown("axis", name, known)
    if not names or len(set(names)) < len(names):
        raise InputError("name at least one axis, and none twice")
    return [known.index(name) for name in names]


def _unless_missed(found: Sampled) -> Sampled:
    """If no draw has met anything, nothing tells how much lies between them."""
    return found if found.value or found.error else Sampled(found.value, found.error + np.inf)


def _sum(formula: str, values: Tensor, weights: Tensor) -> Tensor:
    if not (total := torch.where(weights != 0, values * weights, 0).sum()).isfinite():
        raise InputError(f"'{shorten(formula)}' is not finite everywhere in the box")
    return total
