"""The expressions behind formulas: their functions, symbols, derivatives and size limits.

SymPy keeps sums, products and powers in canonical form. Functions are inert, because SymPy's own would
rewrite exp(x + 1000.0) into an overflow and can take exponential time on nested arguments.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar, Protocol

import sympy
import torch
from sympy import Expr, Symbol

from lightning_pmsm.errors import InputError

MAX_ORDER = 4
MAX_TIME_ORDER = 2
MAX_EXPONENT = 100
MAX_NODES = 60_000
MAX_EXPANDED_DEPTH = 100

STEP, POSITIVE = "step", "positive"
"""These functions are 1 where the argument is at least zero (STEP) or above zero (POSITIVE), and 0 elsewhere."""
JUMPING = ("sign", STEP, POSITIVE)
GATE = "when"
"""when(condition, value) is their product, but zero even where the condition fails and the value is undefined."""
GROWING = ("exp", "cosh", "sinh")

Index = tuple[int, ...]
"""An index names a derivative by its sorted axes: () is the value, (0, 0) is d²/dx², and time is the last axis."""


@dataclass(frozen=True)
class Function:
    """A function of one argument, and its derivative as an expression of that argument."""

    evaluate: Callable[[torch.Tensor], torch.Tensor]
    derivative: Callable[[Expr], Expr]


def _indicator(holds: torch.Tensor, argument: torch.Tensor) -> torch.Tensor:
    return torch.where(argument.isnan(), argument.detach(), holds.to(argument.dtype))


FUNCTIONS: dict[str, Function] = {
    "exp": Function(torch.exp, lambda a: call("exp", a)),
    "log": Function(torch.log, lambda a: 1 / a),
    "sin": Function(torch.sin, lambda a: call("cos", a)),
    "cos": Function(torch.cos, lambda a: -call("sin", a)),
    "tan": Function(torch.tan, lambda a: 1 + call("tan", a) ** 2),
    "atan": Function(torch.atan, lambda a: 1 / (1 + a**2)),
    "asin": Function(torch.asin, lambda a: power(1 - a**2, number(-0.5))),
    "acos": Function(torch.acos, lambda a: -power(1 - a**2, number(-0.5))),
    "sinh": Function(torch.sinh, lambda a: call("cosh", a)),
    "cosh": Function(torch.cosh, lambda a: call("sinh", a)),
    "tanh": Function(torch.tanh, lambda a: 1 - call("tanh", a) ** 2),
    "erf": Function(torch.erf, lambda a: 2 / math.sqrt(math.pi) * call("exp", -(a**2))),
    "erfc": Function(torch.erfc, lambda a: -2 / math.sqrt(math.pi) * call("exp", -(a**2))),
    "sigmoid": Function(torch.sigmoid, lambda a: call("sigmoid", a) * call("sigmoid", -a)),
    "abs": Function(torch.abs, lambda a: call("sign", a)),
    "sign": Function(torch.sign, lambda a: sympy.S.Zero),
    STEP: Function(lambda a: _indicator(a >= 0, a), lambda a: sympy.S.Zero),
    POSITIVE: Function(lambda a: _indicator(a > 0, a), lambda a: sympy.S.Zero),
}
EXTREMA = {"min": torch.minimum, "max": torch.maximum}
OF_TWO = {**EXTREMA, "atan2": torch.atan2}


def number(value: float) -> Expr:
    """Return a finite constant. Whole numbers stay exact, so that x^2.0 is x^2."""
    if not math.isfinite(value):
        raise InputError("a constant is not finite: it overflows, divides by zero or leaves a function's domain")
    return sympy.Integer(int(value)) if value == int(value) and abs(value) < 2**31 else sympy.Float(value, 17)


def call(name: str, *arguments: Expr) -> Expr:
    """Apply a named function to expressions, and fold constants."""
    if name == GATE:
        return gated(*arguments)
    if not all(a.is_Number for a in arguments):
        return sympy.Function(f"{name}'")(*arguments)
    function = OF_TWO[name] if name in OF_TWO else FUNCTIONS[name].evaluate
    return number(function(*(torch.tensor(float(a), dtype=torch.float64, device="cpu") for a in arguments)).item())


def extremum(name: str, terms: Sequence[Expr]) -> Expr:
    """Return the `max` or `min` of one or more terms, nested as shallowly as can be."""
    half = len(terms) // 2
    return call(name, extremum(name, terms[:half]), extremum(name, terms[half:])) if half else terms[0]


class Tabulated(Protocol):
    """A function of several arguments that a table gives, with all its derivatives."""

    is_known: ClassVar[bool]
    """Whether it can be evaluated by itself, as a field at a place cannot."""
    has_poles: ClassVar[bool]
    """Whether it may be infinite or undefined somewhere."""

    @property
    def name(self) -> str:
        """Its name in a formula."""

    @property
    def names(self) -> Sequence[str]:
        """The names of its arguments."""

    def evaluate(self, orders: tuple[int, ...], arguments: Sequence[torch.Tensor | float]) -> torch.Tensor: ...


def table_call(table: Tabulated, arguments: Sequence[Expr], orders: tuple[int, ...] = ()) -> Expr:
    """Apply a table, or its derivative of these orders in the arguments, to expressions; constants are folded."""
    orders = orders or (0,) * len(arguments)
    if table.is_known and all(a.is_Number for a in arguments):
        values = [torch.tensor(float(a), dtype=torch.float64, device="cpu") for a in arguments]
        return number(table.evaluate(orders, values).item())
    return sympy.Function(f"{table.name}@{orders}", table=table, orders=orders)(*arguments)


def is_table_call(expression: Expr) -> bool:
    """Tell whether `table_call` made this expression. Its `func` then has the `table` and the `orders`."""
    return bool(expression.is_Function) and hasattr(expression.func, "table")


@lru_cache(maxsize=1 << 16)
def table_calls_in(expression: Expr) -> frozenset[Expr]:
    """Return the parts of an expression that `table_call` made."""
    return frozenset([expression] if is_table_call(expression) else []).union(*map(table_calls_in, expression.args))


def table_call_name(expression: Expr) -> str:
    """Return the name to show for a call of a table: k, or k_TT for its second derivative in T."""
    table, orders = expression.func.table, expression.func.orders
    suffix = "".join(name * order for name, order in zip(table.names, orders, strict=True))
    return f"{table.name}_{suffix}" if suffix else table.name


def function_name(expression: Expr) -> str:
    """Return the name under which `call` made this expression."""
    return expression.func.__name__.rstrip("'")


def is_call(expression: Expr, *names: str) -> bool:
    """Tell whether the expression is one of these functions, applied to something."""
    return bool(expression.is_Function) and function_name(expression) in names


@lru_cache(maxsize=1 << 16)
def calls_in(expression: Expr, names: tuple[str, ...]) -> frozenset[Expr]:
    """Return the parts of an expression that are one of these functions, applied to something."""
    own = [expression] if is_call(expression, *names) else []
    return frozenset(own).union(*(calls_in(argument, names) for argument in expression.args))


@lru_cache(maxsize=1 << 16)
def _may_not_be_finite(expression: Expr) -> bool:
    if expression.is_Pow and not (expression.exp.is_Integer and expression.exp > 0):
        return True
    risky = is_call(expression, "log", "tan", "asin", "acos", *GROWING)
    risky = risky or (is_table_call(expression) and expression.func.table.has_poles)
    return risky or any(map(_may_not_be_finite, expression.args))


def gated(condition: Expr, value: Expr) -> Expr:
    """Return the value where the condition holds and zero elsewhere, as a plain product wherever that is safe."""
    if condition.is_Number or not _may_not_be_finite(value):
        return condition * value
    factor, rest = value.as_coeff_Mul()
    return factor * sympy.Function(f"{GATE}'")(condition, rest)


def power(base: Expr, exponent: Expr) -> Expr:
    """Return base^exponent, in floating point for constants, so that a tower of powers fails at once."""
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
    """Return the symbol of a derivative of a field, or of a definition given as a Python function."""
    return Symbol(f"{name}:{','.join(map(str, sorted(index)))}")


@lru_cache(maxsize=1 << 14)
def split_jet(symbol: Symbol) -> tuple[str, Index] | None:
    """Return the name and derivative of a `jet` symbol, or None for any other symbol."""
    name, colon, axes = symbol.name.partition(":")
    return (name, tuple(int(a) for a in axes.split(",") if a)) if colon else None


@lru_cache(maxsize=1 << 16)
def symbols_in(expression: Expr) -> frozenset[Symbol]:
    """Return the free symbols, for which SymPy would go through a shared part each time that it occurs."""
    return frozenset([expression]) if expression.is_Symbol else frozenset().union(*map(symbols_in, expression.args))


def jets_in(expressions: Sequence[Expr], names: Sequence[str]) -> list[tuple[str, Index]]:
    """Return the derivatives of `names` that occur in the expressions, sorted."""
    found = (split_jet(s) for e in expressions for s in symbols_in(e))
    return sorted({j for j in found if j is not None and j[0] in names})


def normal(axis: int) -> Symbol:
    """Return the symbol of one component of the outward normal."""
    return Symbol(f"normal@{axis}")


def holds_normal(expression: Expr) -> bool:
    """Tell whether a component of the normal stands in an expression."""
    return any(symbol.name.startswith("normal@") for symbol in symbols_in(expression))


@lru_cache(maxsize=1 << 16)
def _tree_size(expression: Expr) -> tuple[int, int]:
    """Return the node count and depth of the expression as a tree. Refuse constants that are past the limits."""
    if expression.is_Atom and not expression.is_Symbol:
        number(float(expression) if expression.is_real else math.nan)
        if expression.is_Rational and max(abs(expression.p), expression.q).bit_length() > 2000:
            raise InputError("a constant grows past the limit of 1e308")
    if expression.is_Pow and expression.exp.is_Number:
        _check_exponent(expression.exp)
    parts = [_tree_size(a) for a in expression.args]
    return 1 + sum(p[0] for p in parts), 1 + max((p[1] for p in parts), default=0)


def bounded(expression: Expr) -> Expr:
    """Return the expression, or refuse it if it is past the limits on size and constants."""
    nodes, depth = _tree_size(expression)
    if nodes > MAX_NODES or depth > MAX_EXPANDED_DEPTH:
        raise _too_large()
    return expression


def _too_large() -> InputError:
    return InputError(
        f"with its definitions and derivatives written out, the formula is past the limit of {MAX_NODES} "
        f"operations or {MAX_EXPANDED_DEPTH} levels; simplify it"
    )


def substituted(expression: Expr, values: Mapping[Expr, Expr]) -> Expr:
    """Substitute as `xreplace` does, but fold constants and check the limits as the parser does."""
    if expression in values or expression.is_Atom:
        return values.get(expression, expression)
    if is_call(expression, GATE) and substituted(expression.args[0], values) == 0:
        return sympy.S.Zero
    return rebuilt(expression, [substituted(a, values) for a in expression.args])


def rebuilt(expression: Expr, arguments: Sequence[Expr]) -> Expr:
    """Apply the outermost operation of an expression to other arguments."""
    if is_table_call(expression):
        return table_call(expression.func.table, arguments, expression.func.orders)
    if expression.is_Function:
        return call(function_name(expression), *arguments)
    return bounded(power(*arguments) if expression.is_Pow else expression.func(*arguments))


def chain_rule(
    expression: Expr, of_symbol: Callable[[Symbol], Expr], on_node: Callable[[Expr], Expr], most_nodes: float = math.inf
) -> Expr:
    """Differentiate an expression, given the derivatives of its symbols. A jump contributes nothing."""
    known: dict[Expr, Expr] = {}

    def derive(e: Expr) -> Expr:
        if e.is_Atom:
            return of_symbol(e) if e.is_Symbol else sympy.S.Zero
        if e not in known and is_call(e, GATE):
            known[e] = on_node(gated(e.args[0], derive(e.args[1])))
        elif e not in known:
            slopes = [derive(a) for a in e.args]
            if e.is_Mul and sum(s != 0 for s in slopes) * (len(slopes) - 1) > most_nodes:
                raise _too_large()  # before the product rule has been written out, which costs the square
            known[e] = on_node(sympy.Add(*(_slope(e, i) * s for i, s in enumerate(slopes) if s != 0)))
        return known[e]

    return derive(expression)


def _slope(e: Expr, i: int) -> Expr:
    """Return the derivative of `e` in its i-th argument."""
    if e.is_Add:
        return sympy.S.One
    if e.is_Mul:
        return sympy.Mul(*e.args[:i], *e.args[i + 1 :])
    if e.is_Pow:
        lower = number(float(e.exp) - 1) if e.exp.is_Number else e.exp - 1
        return e * call("log", e.base) if i else e.exp * power(e.base, lower)
    if is_table_call(e):
        return table_call(e.func.table, e.args, tuple(order + (k == i) for k, order in enumerate(e.func.orders)))
    name = function_name(e)
    if name in EXTREMA:
        lead = call("sign", e.args[i] - e.args[1 - i])
        return (1 + (lead if name == "max" else -lead)) / 2
    if name == "atan2":
        return (-e.args[0] if i else e.args[1]) / (e.args[0] ** 2 + e.args[1] ** 2)
    return FUNCTIONS[name].derivative(e.args[0])


def partial(expression: Expr, symbol: Symbol) -> Expr:
    """Return the partial derivative in one symbol, with all others held fixed."""
    if expression.is_Add:  # A long sum has few terms that hold the symbol.
        expression = sympy.Add(*(term for term in expression.args if symbol in symbols_in(term)))
    return chain_rule(expression, lambda s: sympy.Integer(int(s == symbol)), lambda e: e)
