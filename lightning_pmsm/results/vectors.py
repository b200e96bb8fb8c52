"""Which fields make up a vector, and whether it is a displacement or a flow, as the equations show.

With U[i],j for the slope of a component along an axis, two forms of equation tell:

- a balance of volume or mass, Σ a_i U[i],i + ... = 0, of first order and with all a_i of one sign;
- Navier's equations of a solid, of which the i-th holds U[i],ii and each U[j],ij: that is grad(div(U)).

A viscous fluid has Navier's terms too, but also a balance, or a rate U_t without an acceleration U_tt.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr

from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.algebra import Index
from lightning_pmsm.tables.units import is_like

_MOST_FIELDS, _POINTS = 8, 32
"""Vectors that were not declared are looked for among so many fields, by coefficients at so many points."""


class Vector(NamedTuple):
    """A component for each space axis."""

    name: str
    components: tuple[str, ...]
    is_displacement: bool = False

    @property
    def label(self) -> str:
        """What figures call its length."""
        return f"|{self.name}|"


def vectors_of(problem: Problem) -> list[Vector]:
    """Return the real vectors in two or three dimensions, displacements first. One may be undeclared."""
    problem = problem.family or problem
    if problem.box.space_dimension not in (2, 3):
        return []
    equations, found = _Equations(problem), dict(problem.vectors)
    if not found and len(problem.fields) <= _MOST_FIELDS:
        found = {f"({', '.join(components)})": components for components in equations.undeclared()}
    real = {name: fields for name, fields in found.items() if set(fields) <= set(problem.real_fields)}
    vectors = [Vector(name, fields, equations.displaces(fields)) for name, fields in real.items()]
    return sorted(vectors, key=lambda vector: not vector.is_displacement)


class _Equations:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._axes, self._time = problem, range(problem.box.space_dimension), problem.box.dimension
        self._jets = {e: set(algebra.jets_in([e], problem.real_fields)) for e in problem.equations.expressions}

    def undeclared(self) -> list[tuple[str, ...]]:
        """Return the one set of fields that has Navier's equations, or else a balance, in the order of the axes.

        In a plane, Navier's terms are there in either order. A solid is stiffer along a component than across it.
        """
        orders = list(itertools.permutations(self._problem.fields, len(self._axes)))
        found = [order for order in orders if any(self._balances(order))] or [o for o in orders if self._navier(o)]
        if len({frozenset(order) for order in found}) != 1:
            return []
        return [max(found, key=self._stiffness)]

    def displaces(self, vector: Sequence[str]) -> bool:
        """Tell whether a vector is a displacement. Its unit decides, if that is a length or a speed."""
        unit = self._problem.conventions.units.get(vector[0], "")
        if is_like(unit, "m") or is_like(unit, "m/s"):
            return is_like(unit, "m")
        indices = {index for jets in self._jets.values() for field, index in jets if field in vector}
        if (self._time, self._time) in indices:
            return True
        if (self._time,) in indices or not any(len(index) > 1 for index in indices):
            return False
        if balances := list(self._balances(vector)):
            return all(self._gives_a_pressure(balance, vector) for balance in balances)
        return bool(self._navier(vector))

    def _balances(self, vector: Sequence[str]) -> Iterator[Expr]:
        """Yield the equations whose only derivatives of the vector are the U[i],i, and that are linear in those."""
        wanted = [(field, (axis,)) for axis, field in enumerate(vector)]
        for equation, jets in self._jets.items():
            if {(field, index) for field, index in jets if index and field in vector} == set(wanted):
                factors = [algebra.partial(equation, algebra.jet(*jet)) for jet in wanted]
                is_linear = not any(index for _, index in algebra.jets_in(factors, vector))
                if is_linear and abs(np.sign(self._typical(factors)).sum()) == len(vector):
                    yield equation

    def _gives_a_pressure(self, balance: Expr, vector: Sequence[str]) -> bool:
        """Tell whether it is the law of a nearly incompressible solid, div(U) = -p/K, and conserves nothing."""
        dropped = {algebra.jet(f, index): sympy.S.Zero for f, index in self._jets[balance] if index or f in vector}
        return bool(algebra.jets_in([balance.xreplace(dropped)], self._problem.real_fields))

    def _navier(self, vector: Sequence[str]) -> list[Expr]:
        """Return Navier's equation for each axis, or none unless there are all."""

        def terms(i: int) -> set[tuple[str, Index]]:
            return {(field, (min(i, j), max(i, j))) for j, field in enumerate(vector)}

        found = [equation for i in self._axes for equation in [e for e, j in self._jets.items() if terms(i) <= j][:1]]
        return found if len(found) == len(vector) else []

    def _stiffness(self, vector: Sequence[str]) -> float:
        """Return the product of the factors of the U[i],ii in Navier's equations."""
        factors = [algebra.partial(e, algebra.jet(vector[i], (i, i))) for i, e in enumerate(self._navier(vector))]
        return abs(float(self._typical(factors).prod())) if factors else 0.0

    def _typical(self, factors: Sequence[Expr]) -> np.ndarray:
        """Return the medians of formulas over the domain, with all fields at one and their derivatives at zero."""
        problem = self._problem
        if not problem.scope.complete:
            return np.ones(len(factors))
        operator, points = Operator(factors, problem.scope), problem.box.points(_POINTS, problem.span, Random("vector"))
        jets = points.new_zeros(len(operator.basis), len(points), len(problem.scope.fields))
        jets[0] = 1
        return operator(points, jets).nanmedian(0).values.numpy()
