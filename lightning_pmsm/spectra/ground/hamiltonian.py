"""An eigenvalue problem as -Σ_a d_a ∂²ψ/∂a² + V(x) ψ = E ψ, with the distances that its potential holds."""

from dataclasses import dataclass
from functools import cached_property

import sympy
import torch
from sympy import Expr, Symbol
from torch import Tensor

from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.problem.caching import cached_on_problem
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.spectra.pencil import Term, pencil_of
from lightning_pmsm.spectra.reach import no_lowest
from lightning_pmsm.symbolic import algebra

_MOST_AXES = 6
"""A distance is one between two points of three axes at most."""


class NoHamiltonianError(Exception):
    """The problem is not of this form, for the reason in the message."""


@dataclass(frozen=True, eq=False)
class Hamiltonian:
    """The `factors` d and the `potential` V."""

    problem: Problem
    factors: Tensor
    potential: Expr

    @cached_property
    def axes(self) -> list[Symbol]:
        return [*map(Symbol, self.problem.box.space_names)]

    @cached_property
    def _operator(self) -> Operator:
        return Operator([self.potential], self.problem.scope)

    def __call__(self, x: Tensor) -> Tensor:
        """Return V (n,)."""
        return self._operator(x)[:, 0] + 0 * x[:, 0]

    @cached_property
    def roots(self) -> list[Expr]:
        """The powers in V that are odd ones of a distance."""
        found = (
            power for power in self.potential.atoms(sympy.Pow) if power.exp.is_Number and float(power.exp) % 1 == 0.5
        )
        return sorted((power for power in found if self._is_square(power.base)), key=sympy.default_sort_key)

    def _is_square(self, formula: Expr) -> bool:
        held = algebra.symbols_in(formula)
        if not (1 < len(held) <= _MOST_AXES and held <= set(self.axes)):
            return False
        return all(algebra.partial(algebra.partial(formula, a), b).is_Number for a in held for b in held)

    @cached_property
    def squares(self) -> list[Expr]:
        """The squares of the distances."""
        return list(dict.fromkeys(power.base for power in self.roots))

    @property
    def poles(self) -> list[Expr]:
        """The powers by which V divides."""
        return [power for power in self.roots if power.exp < 0]


@cached_on_problem
def hamiltonian_of(problem: Problem) -> Hamiltonian:
    """Read it from a problem, or raise NoHamiltonianError."""
    pencil, d = pencil_of(problem), problem.box.space_dimension
    terms = {term: re for term, (re, _) in pencil.equations.terms.items()}
    mass, potential = terms.pop(Term(0, 0, (), 1), Symbol("none")), terms.pop(Term(0, 0, (), 0), sympy.S.Zero)
    kinetic = [terms.pop(Term(0, 0, (a, a), 0), Symbol("none")) for a in range(d)]
    walls = [pencil.conditions(wall.conditions).terms.keys() for wall in problem.walls]
    objections = {
        "more than the lowest is asked for": pencil.wanted.count > 1 or pencil.wanted.near is not None,
        "it has ranges; sweep over a parameter with -m": problem.ranges,
        "it is not linear": not pencil.is_linear,
        "it has other terms": terms or pencil.equations.is_complex or pencil.exponent != 1,
        "a factor is no constant": not all(factor.is_Number for factor in (mass, *kinetic)),
        "it has a periodic axis or a region": any(problem.box.periodic) or problem.regions,
        "a wall has another condition": problem.free_walls or any(own != {Term(0, 0, (), 0)} for own in walls),
        "it has a normalisation of its own": problem.normalisation,
    }
    for words in (words for words, holds in objections.items() if holds):
        raise NoHamiltonianError(words)
    factors = torch.tensor([float(factor / mass) for factor in kinetic], dtype=torch.float64, device="cpu")
    if (factors < 0).any():
        raise no_lowest(problem, "for ever shorter waves")
    return Hamiltonian(problem, factors, sympy.expand_mul(-potential / mass, deep=False))
