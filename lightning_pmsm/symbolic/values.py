"""What a formula stands for, a scalar or a vector, and the arithmetic that holds for both."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

from sympy import Expr

from lightning_pmsm.errors import InputError
from lightning_pmsm.symbolic import switches
from lightning_pmsm.symbolic.algebra import number, power

Vector = tuple[Expr, ...]
"""A vector has a component for each space axis. With only one axis, a vector is its component."""
Value: TypeAlias = Expr | Vector


def scalar(value: Value) -> Expr:
    """Return the value, or refuse it if it is a vector."""
    if isinstance(value, tuple):
        raise InputError("a vector stands where a number belongs; take div(v), dot(v, w), or dot(v, v) for its square")
    return value


def each(function: Callable[..., Expr], *values: Value) -> Value:
    """Apply a function to scalars, or to vectors component by component."""
    return tuple(map(function, *values)) if isinstance(values[0], tuple) else function(*values)


def alike(values: Sequence[Value]) -> Sequence[Value]:
    """Return the values as all scalars or all vectors, or refuse a mixture. Among vectors, 0 is the zero vector."""
    if (vector := next((value for value in values if isinstance(value, tuple)), None)) is None:
        return values
    if any(not isinstance(value, tuple) and value != 0 for value in values):
        raise InputError("a vector and a number cannot be added or chosen between; a vector is grad(f) or [a, b]")
    return [value if isinstance(value, tuple) else (value,) * len(vector) for value in values]


def product(factors: Sequence[tuple[Value, int]]) -> Value:
    """Multiply values, each raised to 1 or -1. One of them may be a vector."""
    vector = next((k for k, (value, sign) in enumerate(factors) if isinstance(value, tuple) and sign > 0), None)
    others = ((scalar(value), sign) for k, (value, sign) in enumerate(factors) if k != vector)
    scalars = [value if sign > 0 else power(value, number(sign)) for value, sign in others]
    if vector is None:
        return switches.product(scalars)
    return each(lambda e: switches.product([*scalars, e]), factors[vector][0])
