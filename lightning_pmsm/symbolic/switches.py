"""Conditions and choices as expressions. A condition is 1 where it holds and 0 elsewhere."""

import math
from collections.abc import Sequence

import sympy
from sympy import Expr

from lightning_pmsm.errors import InputError
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.algebra import POSITIVE, STEP, call, gated, number


def leading_factor(expression: Expr) -> Expr:
    """Return the number in front of the first term that varies, in an order that does not depend on those numbers."""
    terms = [term.as_coeff_Mul() for term in sympy.Add.make_args(expression) if not term.is_Number]
    return min(terms, key=lambda term: sympy.default_sort_key(term[1]))[0] if terms else sympy.S.One


def not_negative(argument: Expr) -> Expr:
    """Return the condition argument >= 0, in a form in which x < 1, 1 > x and not x >= 1 are one expression."""
    return 1 - call(POSITIVE, -argument) if leading_factor(argument) < 0 else call(STEP, argument)


def positive(argument: Expr) -> Expr:
    """Return the condition argument > 0."""
    return 1 - not_negative(-argument)


def equal(first: Expr, second: Expr) -> Expr:
    """Return whether two constants are equal, up to rounding."""
    if not (first.is_Number and second.is_Number):
        raise InputError(
            "== and != compare constants, such as the indices of sums; otherwise compare with < <= > >=, and give the "
            "value on a face under its own key of boundary"
        )
    return number(math.isclose(first, second, rel_tol=1e-12))


def is_condition(expression: Expr) -> bool:
    """Tell whether an expression is built from comparisons by products and complements."""
    if expression.is_Function:
        return algebra.function_name(expression) in (STEP, POSITIVE)
    if expression.is_Pow:
        return bool(expression.exp.is_Integer and expression.exp > 0) and is_condition(expression.base)
    if expression.is_Mul:
        return all(map(is_condition, expression.args))
    if expression.is_Add:
        return not (rest := 1 - expression).is_Add and is_condition(rest)
    return expression in (0, 1)


def product(factors: Sequence[Expr]) -> Expr:
    """Multiply factors. Where one that is a condition fails, the others need not be defined."""
    conditions = [factor for factor in factors if not factor.is_Number and is_condition(factor)]
    if not conditions:
        return sympy.Mul(*factors)
    return gated(sympy.Mul(*conditions), sympy.Mul(*(factor for factor in factors if factor not in conditions)))


def choice(condition: Expr, if_true: Expr, if_false: Expr) -> Expr:
    """Choose between two values by a condition. Each needs to be defined only where it is chosen."""
    return gated(condition, if_true) + gated(1 - condition, if_false)
