"""An equation in the form u_t = Σ a_ij(x, t) u_ij + f(x, t, u, ∇u), perhaps with an obstacle, in forward time."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import sympy
import torch
from sympy import Expr, Symbol
from torch import Tensor

from lightning_pmsm.errors import InputError
from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.geometry.constants import constant
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.paths.sums import Diffusion
from lightning_pmsm.problem.caching import cached_on_problem
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.algebra import Index
from lightning_pmsm.symbolic.basis import Basis
from lightning_pmsm.symbolic.integrals import integrals_in
from lightning_pmsm.tables.labels import place_of

_POINTS, _ROUNDING = 12, 1e-9


class NoPathsError(Exception):
    """An equation has no process of its own, for the reason that is given."""


class Obstacle(NamedTuple):
    """A bound on the solution: from below if the `side` is 1, and from above if it is -1."""

    bound: Operator
    side: int


class Linearised(NamedTuple):
    """The term f (n,), and its slopes in u (n,) and in the gradient (n, columns), which are a process's drift."""

    values: Tensor
    growth: Tensor
    drift: Tensor


@dataclass(frozen=True, eq=False)
class Equation:
    """The parts of a forward problem's one equation."""

    problem: Problem
    factors: dict[Index, Expr]
    """The factor of each second derivative. That of a mixed one is twice a_ij."""
    rest: Expr
    obstacle: Obstacle | None

    @property
    def span(self) -> Span:
        """The whole time, forward."""
        return cast(Span, self.problem.span)

    @cached_property
    def gradient(self) -> list[Symbol]:
        """The symbols of u's first derivatives in space."""
        return [algebra.jet(self.problem.real_fields[0], (axis,)) for axis in range(self.problem.box.space_dimension)]

    @cached_property
    def _drifts(self) -> list[Expr]:
        return [algebra.partial(self.rest, symbol) for symbol in self.gradient]

    @cached_property
    def plain_drifts(self) -> list[Expr]:
        """The terms of the drift along each axis that do not depend on the solution."""
        terms = (sympy.Add.make_args(drift) for drift in self._drifts)
        return [
            sympy.Add(*(term for term in own if not algebra.jets_in([term], self.problem.real_fields))) for own in terms
        ]

    @cached_property
    def is_steered(self) -> bool:
        """Whether the drift depends on the solution, as under a control."""
        return bool(algebra.jets_in(self._drifts, self.problem.real_fields))

    @property
    def is_noisy(self) -> bool:
        """Whether there is noise along every axis."""
        return all((axis, axis) in self.factors for axis in range(len(self.gradient)))

    @property
    def is_linear(self) -> bool:
        """Whether f is linear in u and its gradient."""
        return self._rest[0].is_linear

    @cached_property
    def data(self) -> Expr:
        """The solution at the start."""
        return self.problem.start[self.problem.real_fields[0], 0]

    def data_at(self, points: Tensor) -> Tensor:
        """Return its values (n,) at the positions of points."""
        return Operator([self.data], self.problem.scope)(points)[:, 0]

    @cached_property
    def _rest(self) -> tuple[Operator, Basis]:
        gradient = Basis.of([(axis,) for axis in range(self.problem.box.space_dimension)])
        return Operator([self.rest], self.problem.scope), gradient

    def linearised(self, points: Tensor, u: Tensor, gradient: Tensor) -> Linearised:
        """Evaluate f for the values (n,) and the gradient (n, columns) of a solution."""
        (operator, basis), axes = self._rest, self.problem.box.space_dimension
        jets = torch.cat([u[None], gradient.T[:axes]])[:, :, None]
        values, slopes = operator.at(points, basis).linearised(jets)
        drift = torch.nn.functional.pad(slopes[0, 1:, :, 0].T, (0, points.shape[1] - axes))
        return Linearised(values[:, 0], slopes[0, 0, :, 0], drift)

    def plain_drift(self, points: Tensor) -> Tensor:
        """Return the drift (n, columns) where the solution is flat, and so steers nothing."""
        if self._steady_drift is not None:
            return constant(self._steady_drift, points).expand_as(points)
        return self.linearised(points, torch.ones_like(points[:, 0]), torch.zeros_like(points)).drift

    @cached_property
    def _steady_drift(self) -> list[float] | None:
        """The plain drift, if it is the same everywhere."""
        held = {symbol.name for drift in self._drifts for symbol in algebra.symbols_in(drift)}
        if not held.isdisjoint(self.problem.coordinates):
            return None
        point = self._tried[0][:1]
        return self.linearised(point, torch.ones_like(point[:, 0]), torch.zeros_like(point)).drift[0].tolist()

    @cached_property
    def _variances(self) -> Operator:
        axes = range(len(self.problem.coordinates))
        return Operator([self.factors.get((axis, axis), sympy.S.Zero) for axis in axes], self.problem.scope)

    @cached_property
    def _mixed(self) -> tuple[list[Index], Operator]:
        pairs = [index for index in self.factors if index[0] != index[1]]
        return pairs, Operator([self.factors[index] for index in pairs], self.problem.scope)

    def _correlations(self, points: Tensor, scales: Tensor) -> Tensor:
        found, (pairs, mixed) = torch.diag_embed(torch.ones_like(points)), self._mixed
        if pairs:
            i, j = torch.tensor(pairs, device=points.device).T
            found[:, i, j] = found[:, j, i] = (mixed(points) / (2 * scales[:, i] * scales[:, j])).nan_to_num(0, 2, -2)
        return found

    @cached_property
    def _tried(self) -> tuple[Tensor, Tensor]:
        """Some points in and around the focus, and the correlations there."""
        box, random = self.problem.box, Random("correlation")
        points = torch.cat([part.points(_POINTS // 2, box.span, random) for part in (box, box.shown)])
        return points, self._correlations(points, self._variances(points).clamp_min(0).sqrt())

    @cached_property
    def _correlation(self) -> Tensor | None:
        """The correlation, if it is the same everywhere."""
        tried = self._tried[1]
        return tried[0] if (tried - tried[0]).abs().max() <= _ROUNDING else None

    def diffusion(self, points: Tensor) -> Diffusion:
        """Return the factors a_ij at points."""
        varies = not all(variance.is_Number for variance in self._variances.expressions)
        scales = self._variances(points if varies else points[:1]).clamp_min(0).sqrt().expand_as(points)
        fixed = self._correlation
        return Diffusion(scales, self._correlations(points, scales) if fixed is None else fixed.to(points))

    def require_no_crossing(self) -> None:
        """Raise NoPathsError if noise or drift carries paths through a finite face, which then needs a condition."""
        problem, box = self.problem, self.problem.box
        if not (faces := [face for face in box.walls if face not in problem.infinite]):
            return
        inside = self._tried[0]
        points = torch.cat([inside, *(box.onto([face], inside) for face in faces)])
        scales = self._variances(points).unflatten(0, (-1, len(inside)))
        drifts = self.plain_drift(points).view_as(scales)
        for k, (axis, side) in enumerate(faces, 1):
            noisy = scales[k, :, axis].max() > _ROUNDING * scales[0, :, axis].max()
            if noisy or ((2 * side - 1) * drifts[k, :, axis]).max() > _ROUNDING * drifts[0, :, axis].abs().max():
                raise NoPathsError(f"its paths cross the face {box.face_name((axis, side))}")

    def require_a_diffusion(self) -> None:
        """Refuse second derivatives that sharpen the solution in some direction, which no noise does."""
        (points, correlations), problem = self._tried, self.problem
        if len(negative := (self._variances(points) < 0).nonzero()):
            name = problem.coordinates[int(negative[0, 1])]
            raise InputError(
                f"equations: the diffusion along {name} runs backward, so the problem is ill posed. Check its sign, "
                "and whether the data belong under initial or terminal"
            )
        least, k = torch.linalg.eigvalsh(correlations)[:, 0].min(0)
        if least < -_ROUNDING:
            point = (points[k] * constant([*[1] * problem.box.dimension, problem.direction], points)).tolist()
            where = "" if self._correlation is not None else f" at {place_of(problem.coordinates, point)}"
            raise InputError(
                f"equations: the correlation in the second derivatives is not positive definite{where}: it has the "
                f"eigenvalue {least:.2g}. Make the correlations smaller, and see that no mixed derivative counts twice"
            )


@cached_on_problem
def equation_of(problem: Problem) -> Equation:
    """Take the equation of a forward problem apart, or raise NoPathsError."""
    objections = {
        "it has no time": problem.span is None,
        "it has several fields": len(problem.equations) > 1,
        "it is fitted to data": problem.has_data,
        "it has walls": problem.walls or problem.cuts,
        "it has a table or a Python function": problem.scope.functions or problem.properties,
        "it has an interface": problem.interfaces,
        "it has an integral": integrals_in(problem.expressions),
        "its coordinates are curved": problem.system.is_curved,
    }
    for words, holds in objections.items():
        if holds:
            raise NoPathsError(words)
    (residual,), time = problem.equations.expressions, problem.box.dimension
    jets = {algebra.jet(*jet): jet[1] for jet in algebra.jets_in([residual], problem.real_fields)}
    leading = {symbol: index for symbol, index in jets.items() if len(index) > 1 or time in index}
    if any(len(index) > 2 or (len(index) == 2 and time in index) for index in leading.values()):
        raise NoPathsError("it is of more than first order in time, or of more than second in space")
    rate, bound = algebra.jet(problem.real_fields[0], (time,)), None
    if algebra.is_call(extreme := residual.as_coeff_Mul()[1], *algebra.EXTREMA):
        residual, bound = sorted(extreme.args, key=lambda part: rate not in algebra.symbols_in(part))
    parts = _linear_parts(residual, frozenset(leading))
    pace, rest = parts.pop(rate), parts.pop(sympy.S.One, sympy.S.Zero)
    if algebra.jets_in([pace, *parts.values()], problem.real_fields):
        raise NoPathsError("a factor of its highest derivatives depends on the solution")
    obstacle = None if bound is None else _obstacle(problem, bound, pace, algebra.function_name(extreme))
    per_rate = -1 / pace
    factors = parts if per_rate == 1 else {symbol: factor * per_rate for symbol, factor in parts.items()}
    return Equation(problem, {leading[symbol]: factor for symbol, factor in factors.items()}, rest * per_rate, obstacle)


def _linear_parts(formula: Expr, unknown: frozenset[Symbol]) -> dict[Expr, Expr]:
    """Return the factor of each of these symbols in a formula that is linear in them, and under 1 what is left."""
    if unknown.isdisjoint(algebra.symbols_in(formula)):
        return {sympy.S.One: formula}
    if formula.is_Symbol:
        return {formula: sympy.S.One}
    if formula.is_Add:
        found = defaultdict(list)
        for term in formula.args:
            for symbol, factor in _linear_parts(term, unknown).items():
                found[symbol].append(factor)
        return {symbol: sympy.Add(*factors) for symbol, factors in found.items()}
    holding = [part for part in formula.args if not unknown.isdisjoint(algebra.symbols_in(part))]
    if not formula.is_Mul or len(holding) > 1:
        raise NoPathsError("it is not linear in its highest derivatives")
    others = [part for part in formula.args if part is not holding[0]]
    return {symbol: sympy.Mul(*others, factor) for symbol, factor in _linear_parts(holding[0], unknown).items()}


def _obstacle(problem: Problem, formula: Expr, pace: Expr, extreme: str) -> Obstacle:
    """Read the other argument of the `max` or `min` that the equation stands in."""
    u = algebra.jet(field := problem.real_fields[0])
    slope = algebra.partial(formula, u)
    if algebra.jets_in([formula], [field]) != [(field, ())] or not slope.is_Number or not slope:
        raise NoPathsError(f"the other side of its {extreme} is no obstacle, such as payoff - {field}")
    if (Operator([pace * slope], problem.scope)(problem.box.points(_POINTS, problem.span, Random())) <= 0).any():
        raise InputError(
            f"equations: the two sides of {extreme} have opposite signs, so they state no obstacle; negate one of them"
        )
    bound = Operator([-algebra.substituted(formula, {u: sympy.S.Zero}) / slope], problem.scope)
    return Obstacle(bound, 1 if (extreme == "min") == (slope > 0) else -1)
