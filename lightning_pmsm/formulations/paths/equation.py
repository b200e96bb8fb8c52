"""An equation in the form u_t = Σ a_ij(x, t) u_ij + f(x, t, u, ∇u), perhaps with obstacles, in forward time."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, cast

import sympy
import torch
from sympy import Expr, Symbol
from torch import Tensor

from lightning_pmsm.errors import InputError
from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.geometry.constants import constant, sent
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.paths.sums import Diffusion
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.algebra import Index
from lightning_pmsm.symbolic.basis import Basis, FieldFunction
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


class Local(NamedTuple):
    """An equation at fixed points: its noise, and f as a function of the values and the gradient there."""

    diffusion: Diffusion
    linearised: Callable[[Tensor, Tensor], Linearised]


@dataclass(frozen=True, eq=False)
class Equation:
    """The parts of a forward problem's one equation."""

    problem: Problem
    factors: dict[Index, Expr]
    """The factor of each second derivative. That of a mixed one is twice a_ij."""
    rest: Expr
    obstacles: tuple[Obstacle, ...]
    """The outermost comes first."""

    @property
    def bounds(self) -> list[Expr]:
        """The formulas of the obstacles."""
        return [obstacle.bound.expressions[0] for obstacle in self.obstacles]

    def bounds_at(self, points: Tensor) -> list[Tensor]:
        """Return their values (n,)."""
        return [obstacle.bound(points)[:, 0] for obstacle in self.obstacles]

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
    def steers_noise(self) -> bool:
        """Whether the noise depends on it too."""
        return False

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
        operator, basis = self._rest
        return self._in_parts(points, *operator.at(points, basis).linearised(self._jets(u, gradient)))

    def _jets(self, u: Tensor, gradient: Tensor) -> Tensor:
        return torch.cat([u[None], gradient.T[: len(self.gradient)]])[:, :, None]

    def _in_parts(self, points: Tensor, values: Tensor, slopes: Tensor) -> Linearised:
        axes = len(self.gradient)
        drift = torch.nn.functional.pad(slopes[0, 1 : 1 + axes, :, 0].T, (0, points.shape[1] - axes))
        return Linearised(values[:, 0], slopes[0, 0, :, 0], drift)

    def at(self, points: Tensor, solution: FieldFunction) -> Local:
        """Bind the equation to points, for solutions near this one."""
        return Local(self.diffusion(points), partial(self.linearised, points))

    def plain_drift(self, points: Tensor) -> Tensor:
        """Return the drift (n, columns) where the solution is flat, and so steers nothing.

        A control may have no best value there, as consumption has none where wealth is worthless. It is then left out.
        """
        if self._steady_drift is not None:
            return constant(self._steady_drift, points).expand_as(points)
        if self._rests:
            return self._flat_drift(points)
        drift = Operator(self.plain_drifts, self.problem.scope)(points)
        return torch.nn.functional.pad(drift, (0, points.shape[1] - drift.shape[1]))

    def _flat_drift(self, points: Tensor) -> Tensor:
        return self.linearised(points, torch.ones_like(points[:, 0]), torch.zeros_like(points)).drift

    @cached_property
    def _rests(self) -> bool:
        return bool(self._flat_drift(self._tried[0]).isfinite().all(1).any())

    @cached_property
    def _steady_drift(self) -> list[float] | None:
        """The plain drift, if it is the same everywhere."""
        held = {symbol.name for drift in self._drifts for symbol in algebra.symbols_in(drift)}
        if not (held.isdisjoint(self.problem.coordinates) and self._rests):
            return None
        return self._flat_drift(self._tried[0][:1])[0].tolist()

    @cached_property
    def _variances(self) -> Operator:
        axes = range(len(self.problem.coordinates))
        return Operator([self.factors.get((axis, axis), sympy.S.Zero) for axis in axes], self.problem.scope)

    @cached_property
    def pairs(self) -> list[Index]:
        """The mixed second derivatives."""
        return [index for index in self.factors if index[0] != index[1]]

    @cached_property
    def _mixed(self) -> Operator:
        return Operator([self.factors[index] for index in self.pairs], self.problem.scope)

    def _correlations(self, points: Tensor, scales: Tensor, mixed: Tensor | None = None) -> Tensor:
        """Return them (n, columns, columns) for the factors (n, pairs) of the mixed derivatives, by default its own."""
        found = torch.diag_embed(torch.ones_like(points))
        if self.pairs:
            (i, j), mixed = (
                torch.tensor(self.pairs, device=points.device).T,
                self._mixed(points) if mixed is None else mixed,
            )
            found[:, i, j] = found[:, j, i] = (mixed / (2 * scales[:, i] * scales[:, j])).nan_to_num(0, 2, -2)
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
        return Diffusion(scales, self._correlations(points, scales) if fixed is None else sent(fixed, points))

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
