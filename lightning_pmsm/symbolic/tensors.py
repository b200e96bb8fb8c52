"""Vectors and tensors by their physical components, which lie along the unit vectors e_a of orthogonal coordinates.

A tensor also has rows and columns for the directions that are left out, after those of the space axes. So the hoop
strain U_r/r of an axisymmetric body is grad(U)[3][3]. A vector has no component along them.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import sympy
from sympy import Expr

from lightning_pmsm.errors import InputError
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.curvilinear import CoordinateSystem, Derivative
from lightning_pmsm.symbolic.values import Value, each, kind_of, rank_of, squeezed

DIFFERENTIAL = ("grad", "div", "laplacian", "curl")
OF_ONE, OF_TWO = (*DIFFERENTIAL, "transpose", "trace"), ("dot", "cross", "outer")
"""The methods of a `Frame` that a formula may call, with one argument and with two."""
MAX_RANK, MAX_TERMS = 4, 10_000

_ZERO = sympy.S.Zero
_CYCLIC = ((0, 1, 2), (1, 2, 0), (2, 0, 1))


def _at(value: Value, *index: int) -> Expr:
    """Return a component, counted from 0. That of a vector along a direction which is left out is zero."""
    for k in index:
        row = value if isinstance(value, tuple) else (value,)
        value = row[k] if k < len(row) else _ZERO
    return value


def _sum_of_products(pairs: Sequence[tuple[Expr, Expr]]) -> Expr:
    return sympy.Add(*(a * b for a, b in pairs if a != 0 and b != 0))


@dataclass(frozen=True)
class Frame:
    """The algebra and the calculus of vectors and tensors in a coordinate system.

    >>> from lightning_pmsm.symbolic.calculus import Calculus
    >>> frame = Frame(CoordinateSystem(("r",), "polar"), Calculus(("r", "t")).derivative)
    >>> frame.grad((sympy.Symbol("r") ** 2,))
    ((2*r, 0), (0, r))
    """

    system: CoordinateSystem
    derivative: Derivative

    @cached_property
    def _size(self) -> int:
        return len(self.system.directions)

    @cached_property
    def _axes(self) -> int:
        return len(self.system.axes)

    def _built(self, rank: int, component: Callable[..., Expr], summed: int = 0) -> Value:
        """Make a value from a function of its indices, which sums over so many more."""
        if rank > MAX_RANK or self._size ** (rank + summed) > MAX_TERMS:
            raise InputError(f"a tensor is past the limit of rank {MAX_RANK} or {MAX_TERMS} terms; write it with sum")

        def rows(*index: int) -> Value:
            return component(*index) if len(index) == rank else tuple(rows(*index, k) for k in range(self._size))

        value = rows()
        if self._size == 1:
            return _at(value, *[0] * rank)
        if rank == 1 and any(e != 0 for e in value[self._axes :]):
            left_out = " or ".join(self.system.directions[self._axes :])
            raise InputError(
                f"a vector has no component along {left_out}, which is left out; a tensor's rows are "
                f"{', '.join(self.system.directions)} in this order, and the last hold only their diagonal entry"
            )
        return value[: self._axes] if rank == 1 else value

    def _rank(self, value: Value, least: int, name: str) -> int:
        """Return the rank of an argument, or refuse it as too low. With one axis, a number may stand for more."""
        if (rank := rank_of(value)) < least and self._size > 1 and (least, self._axes) != (1, 1):
            wanted = "vectors, such as k*grad(f) or [a, b]" if least == 1 else "a tensor, such as grad(v) of a vector"
            raise InputError(f"{name} takes {wanted}, and not {kind_of(value)}")
        return max(rank, least)

    def literal(self, items: list[Any]) -> Value:
        """Make a vector of a list of scalars, or a tensor of its rows, which are vectors or such lists."""
        rows = [tuple(map(squeezed, item)) if isinstance(item, list) else squeezed(item) for item in items]
        if not any(isinstance(row, tuple) for row in rows):
            if not rows or len(rows) != self._axes:
                raise InputError(
                    f"a vector needs one component for each of the {self._axes} space axes, and this has {len(rows)}"
                )
            return self._built(1, partial(_at, tuple(rows)))
        if len(rows) not in (self._axes, self._size) or not all(
            isinstance(row, tuple) and len(row) == len(rows) and all(isinstance(e, Expr) for e in row) for row in rows
        ):
            whole = f", or {self._size} for {', '.join(self.system.directions)}" * (self._size > self._axes)
            raise InputError(f"a tensor is a list of {self._axes} rows with {self._axes} numbers each{whole}")
        return self._built(2, partial(_at, tuple(rows)))

    def indexed(self, value: Value, indices: Sequence[int]) -> Value:
        """Return a component or a row, by indices that count from 1."""
        rank = self._rank(value, 1, "[ ]") if self._size > 1 else len(indices)
        if len(indices) > rank:
            raise InputError(f"{kind_of(value)} takes {rank} index in [ ], and not {len(indices)}; remove the last")
        count = self._axes if rank == 1 else self._size
        for index in (index for index in indices if not 1 <= index <= count):
            what = "a vector has the components" if rank == 1 else "a tensor has the rows and columns"
            raise InputError(f"{what} 1 to {count}, and not {index:.6g}")
        return self._built(rank - len(indices), partial(_at, value, *(index - 1 for index in indices)))

    @property
    def identity(self) -> Value:
        """The unit tensor."""
        return self._built(2, lambda i, j: sympy.Integer(int(i == j)))

    @property
    def normal(self) -> Value:
        """The outward unit normal of a wall."""
        return self.literal([algebra.normal(a) for a in range(self._axes)])

    def transpose(self, tensor: Value) -> Value:
        """Swap the last two indices."""
        rank = self._rank(tensor, 2, "transpose")
        return self._built(rank, lambda *i: _at(tensor, *i[:-2], i[-1], i[-2]))

    def trace(self, tensor: Value) -> Value:
        """Return Σ_k A[..., k, k]."""
        rank = self._rank(tensor, 2, "trace")
        return self._built(rank - 2, lambda *i: sympy.Add(*(_at(tensor, *i, k, k) for k in range(self._size))), 1)

    def dot(self, a: Value, b: Value) -> Value:
        """Return Σ_k a[..., k] b[k, ...]: a scalar product, a tensor applied to a vector, or a product of matrices."""
        left, right = (self._rank(value, 1, "dot") - 1 for value in (a, b))

        def component(*i: int) -> Expr:
            return _sum_of_products([(_at(a, *i[:left], k), _at(b, k, *i[left:])) for k in range(self._size)])

        return self._built(left + right, component, 1)

    def outer(self, a: Value, b: Value) -> Value:
        """Return the tensor a[i] b[j]."""
        left, right = (self._rank(value, 1, "outer") for value in (a, b))
        return self._built(left + right, lambda *i: _sum_of_products([(_at(a, *i[:left]), _at(b, *i[left:]))]))

    def _turning(self, component: Callable[..., Expr], index: Sequence[int], k: int) -> Expr:
        """Return what the turning of the unit vectors adds to a component's slope along e_k.

        With c = `curvature`, e_j changes by c(k, j) e_k for j ≠ k, and e_k by -Σ_j c(k, j) e_j.
        """
        if not self.system.is_curved:
            return _ZERO
        c, pairs = self.system.curvature, []
        for (slot, i), j in itertools.product(enumerate(index), range(self._size)):
            if k in (i, j):
                pairs.append((c(k, j) if i == k else -c(k, i), component(*index[:slot], j, *index[slot + 1 :])))
        return _sum_of_products(pairs)

    def grad(self, value: Value) -> Value:
        """Return the covariant derivative. Its last index is the direction: grad(U)[i][k] = e_i · (e_k · ∇)U."""

        def component(*index: int) -> Expr:
            *i, k = index
            slope = self.derivative(_at(value, *i), (k,)) / self.system.length(k) if k < self._axes else _ZERO
            return slope + self._turning(partial(_at, value), i, k)

        return self._built(rank_of(value) + 1, component)

    def div(self, value: Value) -> Value:
        """Return the trace of the gradient, as the divergence of each row and the turning of the other indices."""

        def component(*i: int) -> Expr:
            row = self.system.divergence([_at(value, *i, k) for k in range(self._axes)], self.derivative)
            return sympy.Add(row, *(self._turning(lambda *j, k=k: _at(value, *j, k), i, k) for k in range(self._size)))

        return self._built(self._rank(value, 1, "div") - 1, component, 1)

    def laplacian(self, value: Value) -> Value:
        """Return the divergence of the gradient."""
        if self.system.is_curved:
            return self.div(self.grad(value))
        return each(lambda e: sympy.Add(*(self.derivative(e, (a, a)) for a in range(self._axes))), value)

    def _in_space(self, value: Value, name: str) -> Sequence[Expr]:
        """Return three components. With two axes, a number is a vector along the third direction."""
        if self._axes not in (2, 3):
            raise InputError(f"{name} needs two or three space axes; write its components out")
        if rank_of(value) > 1 or (self._axes, rank_of(value)) == (3, 0):
            raise InputError(f"{name} takes vectors, such as grad(f) or [a, b, c], and not {kind_of(value)}")
        return [_at(value, k) for k in range(3)] if isinstance(value, tuple) else [_ZERO, _ZERO, value]

    def _axial(self, component: Callable[[int, int], Expr], across: bool) -> Value:
        """Return the vector Σ ε_ijk component(j, k). With two axes it lies in their plane, or is a number `across`."""
        wanted = _CYCLIC if self._axes == 3 else _CYCLIC[2:] if across else _CYCLIC[:2]
        found = [self.system.handedness * (component(j, k) - component(k, j)) for _, j, k in wanted]
        return tuple(found) if len(found) > 1 else found[0]

    def cross(self, a: Value, b: Value) -> Value:
        """Return the vector product."""
        first, second = self._in_space(a, "cross"), self._in_space(b, "cross")
        if not rank_of(a) + rank_of(b):
            raise InputError("cross takes at least one vector; multiply two numbers with *")
        return self._axial(lambda j, k: first[j] * second[k], rank_of(a) == rank_of(b))

    def curl(self, value: Value) -> Value:
        """Return Σ ε_ijk ∂(h_k v_k)/∂j / (h_j h_k), where h are the scale factors."""
        v, h = self._in_space(value, "curl"), self.system.length

        def component(j: int, k: int) -> Expr:
            return self.derivative(h(k) * v[k], (j,)) / (h(j) * h(k)) if j < self._axes else _ZERO

        return self._axial(component, rank_of(value) == 1)
