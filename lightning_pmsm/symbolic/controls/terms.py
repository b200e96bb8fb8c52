"""The symbols of controls, a formula as a sum of functions of them, and bounds on a formula's values."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import lru_cache, reduce

import numpy as np
import sympy
from sympy import Expr, Symbol

from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.algebra import call, is_call

Terms = dict[Expr, Expr]
"""Σ cₖ φₖ as {φₖ: cₖ}. No coefficient cₖ holds a control, and each factor of φₖ does."""
Interval = tuple[float, float]

ONE = sympy.S.One
_MOST_PRODUCTS = 20_000
"""A product of sums is multiplied out up to so many terms, which admits the square of a sum of 100 controls."""


def control(name: str) -> Symbol:
    """Return the symbol of a control."""
    return Symbol(f"control@{name}")


def name_of(symbol: Symbol) -> str:
    """Return the name of a control."""
    return str(symbol.name).removeprefix("control@")


@lru_cache(maxsize=1 << 16)
def controls_in(formula: Expr) -> frozenset[Symbol]:
    """Return the controls that stand in a formula."""
    return frozenset(symbol for symbol in algebra.symbols_in(formula) if symbol.name.startswith("control@"))


def collected(pairs: Iterable[tuple[Expr, Expr]]) -> Terms:
    """Add up the coefficients of like terms."""
    found = defaultdict(list)
    for shape, coefficient in pairs:
        found[shape].append(coefficient)
    return {shape: total for shape, parts in found.items() if not (total := sympy.Add(*parts)).is_zero}


def terms_of(formula: Expr) -> Terms:
    """Multiply out the products and squares that hold controls, and the sine and cosine of a shifted control."""
    if not controls_in(formula):
        return {ONE: formula}
    if formula.is_Add:
        return collected(pair for term in formula.args for pair in terms_of(term).items())
    if formula.is_Mul or (formula.is_Pow and formula.exp == 2):
        factors = formula.args if formula.is_Mul else [formula.base] * 2
        sums = [terms_of(factor) for factor in factors if controls_in(factor)]
        if math.prod(map(len, sums)) <= _MOST_PRODUCTS:
            return reduce(_product, sums, {ONE: sympy.Mul(*(f for f in factors if not controls_in(f)))})
    if is_call(formula, algebra.GATE) and not controls_in(formula.args[0]):
        return {shape: algebra.gated(formula.args[0], c) for shape, c in terms_of(formula.args[1]).items()}
    if is_call(formula, "sin", "cos"):
        angle = terms_of(formula.args[0])
        shift = angle.pop(ONE, sympy.S.Zero)
        if len(angle) == 1 and (sign := next(iter(angle.values()))) in (1, -1):
            cos, sin = (call(name, *angle) for name in ("cos", "sin"))
            c, s = call("cos", shift), call("sin", shift)
            return collected([(cos, c), (sin, -sign * s)] if is_call(formula, "cos") else [(cos, s), (sin, sign * c)])
    return {formula: ONE}


def _product(first: Terms, second: Terms) -> Terms:
    pairs = itertools.product(first.items(), second.items())
    return collected((b if a == 1 else a * b, c * d) for (a, c), (b, d) in pairs)


def interval_of(formula: Expr, known: Mapping[Symbol, Interval]) -> Interval:
    """Enclose a formula's values by interval arithmetic. A symbol that is not `known` may have any value."""
    if formula.is_Number:
        return float(formula), float(formula)
    if formula.is_Symbol:
        return known.get(formula, (-math.inf, math.inf))
    if is_call(formula, "sin", "cos", "tanh", "erf", "sign"):
        return -1, 1
    if is_call(formula, "sigmoid", algebra.STEP, algebra.POSITIVE):
        return 0, 1
    parts = [interval_of(argument, known) for argument in formula.args]
    if formula.is_Add:
        return sum(low for low, _ in parts), sum(high for _, high in parts)
    if formula.is_Mul:
        return reduce(lambda a, b: _hull(x * y if x and y else 0 for x in a for y in b), parts)
    sizes = max(parts[0][0], -parts[0][1], 0), max(map(abs, parts[0]))
    with np.errstate(all="ignore"):
        if is_call(formula, "exp"):
            return _hull(np.exp(np.array(parts[0], float)))
        if formula.is_Pow and formula.exp.is_Number and (parts[0][0] >= 0 or not formula.exp.is_odd):
            return _hull(np.array(sizes, float) ** float(formula.exp))
    return sizes if is_call(formula, "abs") else (-math.inf, math.inf)


def _hull(values: Iterable[float]) -> Interval:
    ordered = sorted(values)
    return float(ordered[0]), float(ordered[-1])
