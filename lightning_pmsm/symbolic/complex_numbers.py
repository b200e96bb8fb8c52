"""Complex formulas. The imaginary unit is an ordinary symbol, until a formula is split into its two real parts."""

import math
from collections.abc import Callable
from functools import lru_cache, reduce
from typing import NamedTuple

import sympy
from sympy import Expr, Symbol

from lightning_pmsm.errors import InputError
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.algebra import GATE, call, number, power

UNIT = Symbol("i@")


class Parts(NamedTuple):
    """The real and the imaginary part of a formula."""

    re: Expr
    im: Expr

    def times(self, other: "Parts") -> "Parts":
        """Return the product."""
        re, im = self.re * other.re - self.im * other.im, self.re * other.im + self.im * other.re
        return Parts(algebra.bounded(re), algebra.bounded(im))

    def inverse(self) -> "Parts":
        """Return one over it."""
        factor = power(self.square, number(-1))
        return Parts(self.re * factor, -self.im * factor)

    @property
    def square(self) -> Expr:
        """The square of the modulus."""
        return self.re**2 + self.im**2

    @property
    def angle(self) -> Expr:
        """The argument, between -π and π."""
        return call("atan2", self.im, self.re)


def joined(re: Expr, im: Expr) -> Expr:
    """Return the formula with these parts."""
    return re + UNIT * im


def is_complex(formula: Expr) -> bool:
    """Tell whether a formula has an imaginary part."""
    return parts(formula).im != 0


def real(formula: Expr, what: str = "the formula") -> Expr:
    """Return a formula without the imaginary unit, or refuse one that is complex."""
    re, im = parts(formula)
    if im != 0:
        raise InputError(f"{what} must be real, and is complex; take re(...), im(...), abs(...) or arg(...)")
    return re


def on_parts(linear: Callable[[Expr], Expr], formula: Expr) -> Expr:
    """Apply a linear operation, which knows only real formulas, to both parts of a formula."""
    re, im = parts(formula)
    return linear(re) if im == 0 else joined(linear(re), linear(im))


def modulus(formula: Expr) -> Expr:
    """Return abs(formula). The root is exact, so that an even power of it is a polynomial."""
    z = parts(formula)
    if z.re == 0 or z.im == 0:
        return call("abs", z.re + z.im)
    return number(math.sqrt(z.square)) if z.square.is_Number else sympy.Pow(z.square, sympy.S.Half)


@lru_cache(maxsize=1 << 14)
def parts(formula: Expr) -> Parts:
    """Split a formula. Roots and logarithms take their principal values."""
    if UNIT not in algebra.symbols_in(formula):
        return Parts(formula, sympy.S.Zero)
    if formula == UNIT:
        return Parts(sympy.S.Zero, sympy.S.One)
    inner = [parts(argument) for argument in formula.args]
    if formula.is_Add:
        return Parts(sympy.Add(*(z.re for z in inner)), sympy.Add(*(z.im for z in inner)))
    if formula.is_Mul:
        return reduce(Parts.times, inner)
    if all(z.im == 0 for z in inner):
        return Parts(algebra.rebuilt(formula, [z.re for z in inner]), sympy.S.Zero)
    if formula.is_Pow:
        return _power(*inner)
    if (name := algebra.function_name(formula)) == GATE:
        return Parts(*(algebra.gated(inner[0].re, part) for part in inner[1]))
    if name not in _HOLOMORPHIC:
        raise InputError(f"{name.partition('@')[0]} takes real numbers; take re(...), im(...), abs(...) or arg(...)")
    return _HOLOMORPHIC[name](inner[0])


def _power(base: Parts, exponent: Parts) -> Parts:
    if exponent.im != 0 or not exponent.re.is_Number:
        return _exp(exponent.times(_log(base)))
    if not exponent.re.is_Integer:
        size, angle = power(base.square, exponent.re / 2), exponent.re * base.angle
        return Parts(size * call("cos", angle), size * call("sin", angle))
    return reduce(Parts.times, [base if exponent.re > 0 else base.inverse()] * abs(int(exponent.re)))


def _exp(z: Parts) -> Parts:
    return Parts(call("exp", z.re) * call("cos", z.im), call("exp", z.re) * call("sin", z.im))


def _log(z: Parts) -> Parts:
    return Parts(call("log", z.square) / 2, z.angle)


def _sin(z: Parts) -> Parts:
    return Parts(call("sin", z.re) * call("cosh", z.im), call("cos", z.re) * call("sinh", z.im))


def _cos(z: Parts) -> Parts:
    return Parts(call("cos", z.re) * call("cosh", z.im), -call("sin", z.re) * call("sinh", z.im))


def _sinh(z: Parts) -> Parts:
    return Parts(call("sinh", z.re) * call("cos", z.im), call("cosh", z.re) * call("sin", z.im))


def _cosh(z: Parts) -> Parts:
    return Parts(call("cosh", z.re) * call("cos", z.im), call("sinh", z.re) * call("sin", z.im))


_HOLOMORPHIC: dict[str, Callable[[Parts], Parts]] = {
    "exp": _exp,
    "log": _log,
    "sin": _sin,
    "cos": _cos,
    "sinh": _sinh,
    "cosh": _cosh,
    "tan": lambda z: _sin(z).times(_cos(z).inverse()),
    "tanh": lambda z: _sinh(z).times(_cosh(z).inverse()),
}
