"""What a formula stands for, a scalar, a vector or a tensor, and the arithmetic that holds for all of them."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

from sympy import Expr

from lightning_pmsm.errors import InputError
from lightning_pmsm.symbolic import switches
from lightning_pmsm.symbolic.algebra import number, power

Value: TypeAlias = Expr | tuple["Value", ...]
"""A vector is a tuple with a component for each space axis, and a tensor a tuple of rows.

With only one axis, a vector and its component stand for each other.
"""


def rank_of(value: Value) -> int:
    """Return the number of indices: 0 for a scalar, and 1 for a vector."""
    return 1 + rank_of(value[0]) if isinstance(value, tuple) else 0


def kind_of(value: Value) -> str:
    """Return what a message calls it."""
    rank = rank_of(value)
    return ("a number", "a vector", "a tensor")[rank] if rank < 3 else f"a tensor of rank {rank}"


def components(value: Value) -> dict[tuple[int, ...], Expr]:
    """Return all scalars in a value, row by row, by their indices as a formula counts them: from 1."""
    if not isinstance(value, tuple):
        return {(): value}
    return {(k, *index): e for k, row in enumerate(value, 1) for index, e in components(row).items()}


def component_text(formula: str, index: Sequence[int]) -> str:
    """Return the formula of a component, such as stress[1][2]."""
    return (formula if not index or formula.isidentifier() else f"({formula})") + "".join(f"[{k}]" for k in index)


def squeezed(value: Value) -> Value:
    """Return the component of a vector that has only one, and any other value as it is."""
    return value[0] if isinstance(value, tuple) and len(value) == 1 else value


def scalar(value: Value) -> Expr:
    """Return the value, or refuse it if it is a vector or a tensor."""
    if isinstance(value := squeezed(value), tuple):
        fix = "v[1], div(v), dot(v, w), or dot(v, v) for its square" if rank_of(value) == 1 else "A[1][1] or trace(A)"
        raise InputError(f"{kind_of(value)} stands where a number belongs; take {fix}")
    return value


def each(function: Callable[..., Expr], *values: Value) -> Value:
    """Apply a function to scalars, or to values of one rank component by component."""
    if isinstance(values[0], tuple):
        return tuple(each(function, *rows) for rows in zip(*values, strict=True))
    return function(*values)


def alike(values: Sequence[Value]) -> Sequence[Value]:
    """Return the values with one rank, or refuse a mixture. The number 0 is the zero of any rank."""
    if not isinstance(highest := max(values, key=rank_of), tuple):
        return values
    found = []
    for value in values:
        if not isinstance(value, tuple) and (value == 0 or len(highest) == 1):
            value = each(lambda _, filling=value: filling, highest)
        if rank_of(value) != rank_of(highest):
            if rank_of(highest) == 1:
                fix = "write the number as a vector, such as [a, b], a*normal or grad(f), or take a component v[1]"
            else:
                fix = "write a*identity for a number, or take div(A), dot(A, v) or a component A[1][1]"
            raise InputError(f"{kind_of(highest)} stands where {kind_of(value)} belongs, or the reverse; {fix}")
        found.append(value)
    return found


def product(factors: Sequence[tuple[Value, int]]) -> Value:
    """Multiply values, each raised to 1 or -1. One of them may be a vector or a tensor."""
    numerators = {k: value for k, (value, sign) in enumerate(factors) if isinstance(value, tuple) and sign > 0}
    if len(numerators) > 1:
        numerators = {k: value for k, value in numerators.items() if len(value) > 1}
    if len(numerators) > 1:
        first, second, *_ = map(kind_of, numerators.values())
        raise InputError(f"* does not multiply {first} by {second}; write dot(a, b), cross(a, b) or outer(a, b)")
    others = ((scalar(value), sign) for k, (value, sign) in enumerate(factors) if k not in numerators)
    scalars = [value if sign > 0 else power(value, number(sign)) for value, sign in others]
    if not numerators:
        return switches.product(scalars)
    return each(lambda e: switches.product([*scalars, e]), *numerators.values())
