"""A maximum over several controls, taken over one after another."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import sympy
from numpy.typing import NDArray
from sympy import Expr, Symbol

from lightning_pmsm.symbolic.algebra import number
from lightning_pmsm.symbolic.controls.closed_forms import Best, Choice, unbounded
from lightning_pmsm.symbolic.controls.search import searched
from lightning_pmsm.symbolic.controls.terms import (
    ONE,
    Interval,
    Terms,
    collected,
    controls_in,
    interval_of,
    name_of,
    terms_of,
)


class Maximum(NamedTuple):
    """A maximum over controls. The law of each may hold those that follow it, and any that are not among them."""

    value: Expr
    laws: dict[Symbol, Expr]
    provisos: dict[Symbol, Expr]
    """Where one of these is negative, its control has no best value."""


def maximum(formula: Expr, bounds: Mapping[Symbol, Sequence[Expr]], known: Mapping[Symbol, Interval]) -> Maximum:
    """Maximise over the controls that have these bounds. The result is a sum with a term for each, where they separate.

    On a quadratic form this completes one square after another, which is Gaussian elimination.
    """
    terms, laws, provisos = terms_of(formula), dict[Symbol, Expr](), dict[Symbol, Expr]()
    done = [terms.pop(ONE, sympy.S.Zero)]
    left = [Choice(a, lower, upper, partial(interval_of, known=known)) for a, (lower, upper) in bounds.items()]
    # A heading goes before its speed, and a free square before a clipped one, as they leave closed forms to the others.
    plain = {factor.as_base_exp()[0] for shape in terms for factor in sympy.Mul.make_args(shape)}
    left.sort(key=lambda choice: (choice.a in plain, not (choice.lower.is_infinite and choice.upper.is_infinite)))
    while left:
        if linear := _linear_system(group := _coupled(left, terms), _holding(terms, group)):
            value, laws = linear.value, laws | linear.laws
        elif solved := next(((choice, best) for choice in left if (best := _closed_form(choice, terms))), None):
            choice, (value, laws[choice.a], provisos[choice.a]) = solved
        else:
            value, found = searched(_total(_holding(terms, group)), group)
            laws |= {choice.a: law for choice, law in zip(group, found, strict=True)}
        terms = {shape: c for shape, c in terms.items() if controls_in(shape).isdisjoint(laws)}
        left, new = [choice for choice in left if choice.a not in laws], terms_of(value)
        done.append(new.pop(ONE, sympy.S.Zero))
        terms = collected([*terms.items(), *new.items()]) if new else terms
    return Maximum(sympy.Add(*done, _total(terms)), laws, provisos)


def _total(terms: Terms) -> Expr:
    return sympy.Add(*(shape * coefficient for shape, coefficient in terms.items()))


def _holding(terms: Terms, choices: Sequence[Choice]) -> Terms:
    controls = {choice.a for choice in choices}
    return {shape: c for shape, c in terms.items() if not controls_in(shape).isdisjoint(controls)}


def _linear_system(choices: Sequence[Choice], terms: Terms) -> Maximum | None:
    """Maximise g·a - aᵀQa over unbounded controls, if Q = LLᵀ is constant: a = Q⁻¹g/2 gives |L⁻¹g|²/4.

    Completing the squares in symbols gives the same, but takes twenty seconds for thirty controls.
    """
    controls = [choice.a for choice in choices]
    if len(controls) < 2 or not all(choice.lower.is_infinite and choice.upper.is_infinite for choice in choices):
        return None
    products = {a * b: (i, j) for i, a in enumerate(controls) for j, b in enumerate(controls[: i + 1])}
    if not all(shape in controls or (shape in products and c.is_Number) for shape, c in terms.items()):
        return None
    form = np.zeros((len(controls), len(controls)))
    for shape in terms.keys() & products.keys():
        form[products[shape]] = -float(terms[shape]) / 2
    try:
        inverse = np.tril(np.linalg.inv(np.linalg.cholesky(form + form.T)))
    except np.linalg.LinAlgError:
        raise unbounded(name_of(controls[0]), "its quadratic form is not definite, or has the wrong sign") from None

    def times_g(matrix: NDArray[np.float64]) -> list[Expr]:
        return [sympy.Add(*(number(k) * terms.get(a, 0) for k, a in zip(row, controls, strict=True))) for row in matrix]

    value = sympy.Add(*(part**2 for part in times_g(inverse / 2)))
    return Maximum(value, dict(zip(controls, times_g(inverse.T @ inverse / 2), strict=True)), {})


def _closed_form(choice: Choice, terms: Terms) -> Best | None:
    """Maximise over one control. Other controls join its coefficients, unless they are a common positive factor."""
    own = []
    for shape, coefficient in _holding(terms, [choice]).items():
        others = [factor for factor in sympy.Mul.make_args(shape) if choice.a not in controls_in(factor)]
        mine = sympy.Mul(*(factor for factor in shape.args if factor not in others)) if others else shape
        own.append((mine, sympy.Mul(*others), coefficient))
    factors = {factor for _, factor, _ in own}
    common = factors.pop() if len(factors) == 1 and choice.interval(*factors)[0] >= 0 else ONE
    best = choice.best(collected((shape, factor / common * coefficient) for shape, factor, coefficient in own))
    return best and best._replace(value=common * best.value)


def _coupled(choices: Sequence[Choice], terms: Terms) -> list[Choice]:
    """Return the first control, and all that a chain of shared terms joins to it."""
    group = list(choices[:1])
    while True:
        reached = frozenset().union(*map(controls_in, _holding(terms, group)))
        if len(wider := [choice for choice in choices if choice.a in reached]) == len(group):
            return group
        group = wider
