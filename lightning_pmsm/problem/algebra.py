"""The expressions behind formulas: their functions, symbols, derivatives and size limits.

SymPy keeps sums, products and powers in canonical form. Functions are inert, because SymPy's own would
rewrite exp(x + 1000.0) into an overflow and can take exponential time on nested arguments.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import sympy
import torch
from sympy import Expr, Symbol

from lightning_pmsm.errors import InputError

MAX_ORDER = 4
MAX_TIME_ORDER = 2
MAX_EXPONENT = 100
MAX_NODES = 20_000
MAX_EXPANDED_DEPTH = 100
MAX_WORK = 30_000

Index = tuple[int, ...]
"""A derivative, as its sorted axes: () is the value, (0, 0) is d²/dx², and time is the last axis."""


@dataclass(frozen=True)
class Function:
    """A function of one argument, and its derivative as an expression of that argument."""

    evaluate: Callable[[torch.Tensor], torch.Tensor]
    derivative: Callable[[Expr], Expr]


FUNCTIONS: dict[str, Function] = {
    "exp": Function(torch.exp, lambda a: call("exp", a)),
    "log": Function(torch.log, lambda a: 1 / a),
    "sin": Function(torch.sin, lambda a: call("cos", a)),
    "cos": Function(torch.cos, lambda a: -call("sin", a)),
    "tan": Function(torch.tan, lambda a: 1 + call("tan", a) ** 2),
    "atan": Function(torch.atan, lambda a: 1 / (1 + a**2)),
    "sinh": Function(torch.sinh, lambda a: call("cosh", a)),
    "cosh": Function(torch.cosh, lambda a: call("sinh", a)),
    "tanh": Function(torch.tanh, lambda a: 1 - call("tanh", a) ** 2),
    "erf": Function(torch.erf, lambda a: 2 / math.sqrt(math.pi) * call("exp", -(a**2))),
    "erfc": Function(torch.erfc, lambda a: -2 / math.sqrt(math.pi) * call("exp", -(a**2))),
    "sigmoid": Function(torch.sigmoid, lambda a: call("sigmoid", a) * call("sigmoid", -a)),
    "abs": Function(torch.abs, lambda a: call("sign", a)),
    "sign": Function(torch.sign, lambda a: sympy.S.Zero),
}
EXTREMA = {"min": torch.minimum, "max": torch.maximum}


def number(value: float) -> Expr:
    """A finite constant; whole numbers stay exact, so that x^2.0 is x^2."""
    if not math.isfinite(value):
        raise InputError("a constant is not finite: it overflows, divides by zero or leaves a function's domain")
    return sympy.Integer(int(value)) if value == int(value) and abs(value) < 2**31 else sympy.Float(value, 17)


def call(name: str, *arguments: Expr) -> Expr:
    """A function applied to expressions; constants are folded."""
    if not all(a.is_Number for a in arguments):
        return sympy.Function(f"{name}'")(*arguments)
    function = EXTREMA[name] if name in EXTREMA else FUNCTIONS[name].evaluate
    return number(function(*(torch.tensor(float(a), dtype=torch.float64, device="cpu") for a in arguments)).item())


def function_name(expression: Expr) -> str:
    """The name under which `call` made this expression."""
    return expression.func.__name__.rstrip("'")


def power(base: Expr, exponent: Expr) -> Expr:
    """base^exponent, in floating point for constants, so that a tower of powers fails at once."""
    if base.is_Number and exponent.is_Number:
        try:
            return number(math.pow(float(base), float(exponent)))
        except (OverflowError, ValueError):
            raise InputError(
                f"({float(base):g})^({float(exponent):g}) is not a finite real number: "
                "it divides by zero, takes a negative root or passes the limit of 1e308"
            ) from None
    if base.is_Number and base > 0:
        return call("exp", call("log", base) * exponent)
    if exponent.is_Number:
        _check_exponent(exponent)
        if not exponent.is_Integer and base.is_Mul:
            return sympy.Pow(base, exponent, evaluate=False)  # SymPy would split off a root of the sign
    return base**exponent


def _check_exponent(exponent: Expr) -> None:
    if abs(exponent) > MAX_EXPONENT:
        raise InputError(f"the exponent {float(exponent):g} is past the limit of {MAX_EXPONENT}")


def jet(name: str, index: Index = ()) -> Symbol:
    """The symbol of a derivative of a field, or of a definition given as a Python function."""
    return Symbol(f"{name}:{','.join(map(str, sorted(index)))}")


def split_jet(symbol: Symbol) -> tuple[str, Index] | None:
    """The name and derivative of a `jet` symbol; None for any other."""
    name, colon, axes = symbol.name.partition(":")
    return (name, tuple(int(a) for a in axes.split(",") if a)) if colon else None


def jets_in(expressions: Sequence[Expr], names: Sequence[str]) -> list[tuple[str, Index]]:
    """The derivatives of `names` that occur in the expressions, sorted."""
    found = (split_jet(s) for e in expressions for s in e.free_symbols)
    return sorted({j for j in found if j is not None and j[0] in names})


def normal(axis: int) -> Symbol:
    """The symbol of one component of the outward normal."""
    return Symbol(f"normal@{axis}")


@lru_cache(maxsize=1 << 16)
def _extent(expression: Expr) -> tuple[int, int]:
    """Nodes and depth of the expression written out as a tree."""
    if expression.is_Atom and not expression.is_Symbol:
        number(float(expression) if expression.is_real else math.nan)
        if expression.is_Rational and max(abs(expression.p), expression.q).bit_length() > 2000:
            raise InputError("a constant grows past the limit of 1e308")
    if expression.is_Pow and expression.exp.is_Number:
        _check_exponent(expression.exp)
    parts = [_extent(a) for a in expression.args]
    return 1 + sum(p[0] for p in parts), 1 + max((p[1] for p in parts), default=0)


def bounded(expression: Expr) -> Expr:
    """The expression, if it is within the limits on size and constants."""
    nodes, depth = _extent(expression)
    if nodes > MAX_NODES or depth > MAX_EXPANDED_DEPTH:
        raise InputError(
            f"with its definitions and derivatives written out, the formula is past the limit of {MAX_NODES} "
            f"operations or {MAX_EXPANDED_DEPTH} levels; simplify it"
        )
    return expression


def _chain_rule(expression: Expr, of_symbol: Callable[[Symbol], Expr], on_node: Callable[[Expr], Expr]) -> Expr:
    known: dict[Expr, Expr] = {}

    def derive(e: Expr) -> Expr:
        if e.is_Atom:
            return of_symbol(e) if e.is_Symbol else sympy.S.Zero
        if e not in known:
            slopes = [derive(a) for a in e.args]
            known[e] = on_node(sympy.Add(*(_slope(e, i) * s for i, s in enumerate(slopes) if s != 0)))
        return known[e]

    return derive(expression)


def _slope(e: Expr, i: int) -> Expr:
    """The derivative of `e` in its i-th argument."""
    if e.is_Add:
        return sympy.S.One
    if e.is_Mul:
        return sympy.Mul(*e.args[:i], *e.args[i + 1 :])
    if e.is_Pow:
        lower = number(float(e.exp) - 1) if e.exp.is_Number else e.exp - 1
        return e * call("log", e.base) if i else e.exp * power(e.base, lower)
    name = function_name(e)
    if name in EXTREMA:
        lead = call("sign", e.args[i] - e.args[1 - i])
        return (1 + (lead if name == "max" else -lead)) / 2
    return FUNCTIONS[name].derivative(e.args[0])


def partial(expression: Expr, symbol: Symbol) -> Expr:
    """The derivative in one symbol, with all others held."""
    return _chain_rule(expression, lambda s: sympy.Integer(int(s == symbol)), lambda e: e)


@lru_cache(maxsize=1 << 16)
def _sign_arguments(expression: Expr) -> frozenset[Expr]:
    own = expression.args if expression.is_Function and function_name(expression) == "sign" else ()
    return frozenset(own).union(*map(_sign_arguments, expression.args))


@dataclass(frozen=True)
class Switch:
    """A formula that holds sign(argument), and was differentiated along an axis on which the argument depends."""

    formula: Expr
    argument: Expr
    axis: int


class Calculus:
    """Total derivatives along the coordinates, within one allowance of work for a whole problem."""

    def __init__(self, coordinates: Sequence[str]) -> None:
        self.coordinates = tuple(coordinates)
        self.switches: list[Switch] = []
        """Where a derivative has taken that of `sign` as zero, which is right only if the formula does not jump."""
        self._work = 0

    def spend(self, expression: Expr) -> Expr:
        """Count one newly built expression against the allowance."""
        self._work += 1 + len(expression.args)
        if self._work > MAX_WORK:
            raise InputError(f"the formulas expand past the limit of {MAX_WORK} terms in all; simplify them")
        return bounded(expression)

    def derivative(self, expression: Expr, index: Index) -> Expr:
        """The derivative of a formula, with u_x turning into u_xx."""
        for axis in index:
            expression = self._along(expression, axis)
        return expression

    def _along(self, expression: Expr, axis: int) -> Expr:
        time = len(self.coordinates) - 1

        def of_symbol(symbol: Symbol) -> Expr:
            if (found := split_jet(symbol)) is None:
                return sympy.Integer(int(symbol.name == self.coordinates[axis]))
            index = (*found[1], axis)
            if index.count(time) > MAX_TIME_ORDER or len(index) - index.count(time) > MAX_ORDER:
                raise InputError(
                    f"a derivative of {found[0]} is past the limit of order {MAX_ORDER} in space and "
                    f"{MAX_TIME_ORDER} in time; add a field for a lower derivative"
                )
            return jet(found[0], index)

        for argument in sorted(_sign_arguments(expression), key=str):
            if any(split_jet(s) or s.name == self.coordinates[axis] for s in argument.free_symbols):
                self.switches.append(Switch(expression, argument, axis))
        return _chain_rule(expression, of_symbol, self.spend)

    def text(self, expression: Expr) -> str:
        """The expression in the notation of a problem file, with six significant digits."""
        names: dict[Expr, Expr] = {f: sympy.Float(f, 6) for f in expression.atoms(sympy.Float)}
        for symbol in expression.free_symbols:
            if found := split_jet(symbol):
                suffix = "".join(self.coordinates[a] for a in found[1])
                names[symbol] = Symbol(f"{found[0]}_{suffix}" if suffix else found[0])
            elif symbol.name.startswith("normal@"):
                names[symbol] = Symbol(f"n_{self.coordinates[int(symbol.name[7:])]}")
        return sympy.sstr(expression.xreplace(names), full_prec=False).replace("**", "^").replace("'", "")
