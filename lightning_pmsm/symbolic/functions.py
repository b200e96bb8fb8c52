"""The built-in functions of numbers, as a formula calls them."""

from collections.abc import Callable, Sequence
from functools import partial, reduce

from sympy import Expr

from lightning_pmsm.errors import InputError
from lightning_pmsm.symbolic import algebra, switches
from lightning_pmsm.symbolic.algebra import call, number, power
from lightning_pmsm.symbolic.bessel import bessel
from lightning_pmsm.symbolic.complex_numbers import joined, modulus, parts, real


def _atan2(y: Expr, x: Expr) -> Expr:
    """Return the angle of a place as a choice between the half planes, so that its jump at ±π is found as others are.

    The angle of fields is left alone, since a phase's derivative is meant without that jump.
    """
    angle = call("atan2", y, x)
    if y.is_Number or (x.is_Number and x > 0) or any(map(algebra.split_jet, angle.free_symbols)):
        return angle
    return switches.choice(switches.not_negative(y), angle, angle)


_OF_COMPLEX: dict[str, Callable[[Expr], Expr]] = {
    **{name: partial(call, name) for name in ("exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh")},
    "sqrt": lambda a: power(a, number(0.5)),
    "sech": lambda a: power(call("cosh", a), number(-1)),
    "ln": partial(call, "log"),
    "abs": modulus,
    "re": lambda a: parts(a).re,
    "im": lambda a: parts(a).im,
    "arg": lambda a: parts(a).angle,
    "conj": lambda a: joined(parts(a).re, -parts(a).im),
}
_OF_REAL: dict[str, Callable[[Expr], Expr]] = {
    **{name: partial(call, name) for name in algebra.FUNCTIONS.keys() - {algebra.POSITIVE, *_OF_COMPLEX}},
    **{f"arc{name}": partial(call, f"a{name}") for name in ("sin", "cos", "tan")},
    "step": switches.not_negative,
    "heaviside": switches.not_negative,
}
_OF_TWO: dict[str, Callable[[Expr, Expr], Expr]] = {
    "atan2": _atan2,
    **{f"bessel{kind}": partial(bessel, kind) for kind in "jyik"},
    "hankel1": lambda n, x: joined(bessel("j", n, x), bessel("y", n, x)),
    "hankel2": lambda n, x: joined(bessel("j", n, x), -bessel("y", n, x)),
}
LINEAR = ("re", "im", "conj")
"""These act on each component of a vector or a tensor."""
NAMES = frozenset({*_OF_COMPLEX, *_OF_REAL, *_OF_TWO, *algebra.EXTREMA})
YIELDING = frozenset({"re", "im", "arg", "conj", "asin", "acos", "arcsin", "arccos", *_OF_TWO})
"""A declared name hides these even before a bracket, where it may be a field at a place."""


def applied(name: str, arguments: Sequence[Expr]) -> Expr:
    """Apply one of the NAMES."""
    if name not in _OF_COMPLEX:
        arguments = [real(argument, f"an argument of {name}") for argument in arguments]
    if name in algebra.EXTREMA:
        if len(arguments) < 2:
            raise InputError(f"{name} takes two or more arguments")
        return reduce(lambda a, b: algebra.bounded(call(name, a, b)), arguments)
    if name in _OF_TWO:
        if len(arguments) != 2:
            raise InputError(f"{name} takes two arguments, as in {name}({'y, x' if name == 'atan2' else '0, x'})")
        return _OF_TWO[name](*arguments)
    if len(arguments) != 1:
        raise InputError(f"{name} takes one argument, not {len(arguments)}")
    return (_OF_COMPLEX.get(name) or _OF_REAL[name])(arguments[0])
