"""An equation u_t = F(x, t, u, ∇u, ∇²u) that is not linear in ∇²u, as with a control in the noise.

Near a solution with the Hessian M, it is u_t = Σ a_ij u_ij + f to first order, with

    a = F_M(M),     f = F(x, t, u, ∇u, M) - a : M.

A step of Gauss-Newton on that is one of policy iteration. What is chosen before training takes the M of the data.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import sympy
import torch
from sympy import Expr
from torch import Tensor

from lightning_pmsm.errors import InputError
from lightning_pmsm.formulations.paths.equation import Equation, Linearised, Local, NoPathsError, Obstacle
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.networks.paths.sums import Diffusion
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.algebra import Index
from lightning_pmsm.symbolic.basis import Basis, FieldFunction, autograd_jets
from lightning_pmsm.symbolic.calculus import Calculus


@dataclass(frozen=True, eq=False)
class SteeredNoise(Equation):
    """Its `factors` and its `rest` are those near the data."""

    whole: Expr
    """This is F."""

    @staticmethod
    def of(problem: Problem, whole: Expr, obstacles: tuple[Obstacle, ...]) -> "SteeredNoise":
        """Take F apart, or raise NoPathsError."""
        field, derivative = problem.real_fields[0], Calculus(problem.coordinates).derivative
        indices = {algebra.jet(field, index): index for _, index in algebra.jets_in([whole], [field])}
        of_data = {symbol: derivative(problem.start[field, 0], index) for symbol, index in indices.items()}
        seconds = {symbol: of_data[symbol] for symbol, index in indices.items() if len(index) == 2}
        try:
            factors = {indices[s]: algebra.substituted(algebra.partial(whole, s), of_data) for s in seconds}
            held = sympy.Add(*(factors[indices[symbol]] * value for symbol, value in seconds.items()))
            return SteeredNoise(problem, factors, algebra.substituted(whole, seconds) - held, obstacles, whole)
        except InputError:
            raise NoPathsError("its noise is not finite for the data") from None

    @property
    def is_steered(self) -> bool:
        return True

    @property
    def steers_noise(self) -> bool:
        return True

    @property
    def is_linear(self) -> bool:
        return False

    @cached_property
    def _whole(self) -> tuple[Operator, Basis]:
        """F, for jets that have the value, the whole gradient, and the second derivatives that F takes."""
        operator = Operator([self.whole], self.problem.scope)
        return operator, self._rest[1].joined(operator.basis).joined(self._poles.basis)

    @cached_property
    def _poles(self) -> Operator:
        """The denominators with a second derivative, in F itself or in the law of a control without a bound."""
        seconds = {algebra.jet(self.problem.real_fields[0], index) for index in self.factors}
        exposed = self.whole.xreplace(
            dict.fromkeys(algebra.calls_in(self.whole, tuple(algebra.EXTREMA)), sympy.Dummy())
        )
        laws = [own.law for own in self.problem.controls if own.lower.is_infinite or own.upper.is_infinite]
        powers = (part for formula in (exposed, *laws) for part in formula.atoms(sympy.Pow))
        bases = {part.base for part in powers if part.exp.is_negative and part.base.free_symbols & seconds}
        return Operator(sorted(bases, key=sympy.default_sort_key), self.problem.scope)

    def _jets_of(self, solution: FieldFunction, points: Tensor) -> Tensor:
        """Return a solution's jets, but with the Hessian of the data where its own lies beyond a pole of F.

        No control is best there, and the formula's value is that of the worst. A network could settle on that branch.
        """
        basis, first = self._whole[1], 1 + len(self.gradient)
        jets = autograd_jets(solution, points, basis)
        if len(self._poles):
            poles, of_data = (
                self._poles.at(points, basis),
                autograd_jets(lambda z: self.data_at(z)[:, None], points, basis),
            )
            is_beyond = (poles.values(jets) * poles.values(of_data) < 0).any(1, keepdim=True)
            jets[first:] = torch.where(is_beyond, of_data[first:], jets[first:])
        return jets

    def at(self, points: Tensor, solution: FieldFunction) -> Local:
        (operator, basis), first = self._whole, 1 + len(self.gradient)
        whole, jets = operator.at(points, basis), self._jets_of(solution, points)
        factors = whole.linearised(jets)[1][0, first:, :, 0].nan_to_num(0, 0, 0)
        held, channels = (factors * jets[first:, :, 0]).sum(0), zip(basis.channels[first:], factors, strict=True)
        by_index = defaultdict[Index, Tensor](lambda: torch.zeros_like(held))
        for channel, factor in channels:
            for weight, index in channel:
                by_index[index] += weight * factor
        variances = [by_index[k, k] for k in range(points.shape[1])]
        scales = torch.stack(variances, 1).clamp_min(0).sqrt()
        if self.pairs:
            correlation = self._correlations(points, scales, torch.stack([by_index[pair] for pair in self.pairs], 1))
        else:
            correlation = torch.eye(points.shape[1]).to(points)

        def linearised(u: Tensor, gradient: Tensor) -> Linearised:
            found = self._in_parts(points, *whole.linearised(torch.cat([self._jets(u, gradient), jets[first:]])))
            return found._replace(values=found.values - held)

        return Local(Diffusion(scales, correlation), linearised)
