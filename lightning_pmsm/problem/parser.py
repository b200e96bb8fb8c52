"""From the text of a formula to an expression. Python's parser reads the grammar; nothing is ever run."""

import ast
import math
import re
import unicodedata
from functools import reduce

import sympy
from sympy import Expr

from lightning_pmsm.errors import InputError, shorten, unknown
from lightning_pmsm.problem import algebra
from lightning_pmsm.problem.algebra import Calculus, Index, call, number, power

MAX_LENGTH = 4000
MAX_NESTING = 40

_PASTED = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014", "-")
    | dict.fromkeys("\u00d7\u00b7\u22c5\u2217", "*")
    | dict.fromkeys("\u200b\u2060\u00ad", "")
    | {"\u00f7": "/", "\u2044": "/", "\u2215": "/", "\u00bd": "(1/2)", "\u00bc": "(1/4)", "\u00be": "(3/4)"}
)
_SUPERSCRIPT = re.compile("\u207b?[\u2070\u00b9\u00b2\u00b3\u2074-\u2079]+")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>[^\W\d]\w*)|(?P<sign>\*\*|[-+*/^(),])|\S"
)
_SHORTHAND = {
    "sqrt": lambda a: power(a, number(0.5)),
    "sech": lambda a: power(call("cosh", a), number(-1)),
    "ln": lambda a: call("log", a),
    "arctan": lambda a: call("atan", a),
}
_CALLABLE = {*algebra.FUNCTIONS, *algebra.EXTREMA, *_SHORTHAND, "diff", "laplacian"}


def normalised(text: str) -> str:
    """Text with pasted signs and look-alike letters in their plain form."""
    text = _SUPERSCRIPT.sub(lambda m: f"^({unicodedata.normalize('NFKC', m[0])})", text)
    return unicodedata.normalize("NFKC", text.translate(_PASTED)).translate(_PASTED).strip()


class Parser:
    """Parses formulas against the names declared so far."""

    def __init__(self, space: tuple[str, ...] = ()) -> None:
        self.calculus = Calculus((*space, "t"))
        self.names: dict[str, Expr] = {}
        self._on_boundary = False
        self._tokens: list[str] = []

    def declare(self, name: str, value: Expr) -> None:
        """Give a name its meaning."""
        if not re.fullmatch(r"[^\W\d]\w{0,39}", name):
            raise InputError(f"'{shorten(name)}' is not a name; use up to 40 letters, digits and _, a letter first")
        if name in self.names:
            raise InputError(f"'{name}' is already a coordinate, field, parameter or definition; rename one")
        owner, _, suffix = name.rpartition("_")
        if self.names.get(owner) == algebra.jet(owner) and self._spellings(suffix):
            raise InputError(f"'{name}' already means a derivative of {owner}; choose another name")
        self.names[name] = value

    def constant(self, value: object) -> float:
        """A number, or a formula such as 2*pi that gives one."""
        expression = self.formula(value)
        if not expression.is_Number:
            raise InputError(f"'{shorten(value)}' must be a constant; a formula that varies goes under definitions")
        return float(expression)

    def equation(self, text: object, on_boundary: bool = False) -> Expr:
        """Left side minus right side."""
        sides = normalised(text).replace("==", "=").split("=") if isinstance(text, str) else []
        if len(sides) != 2:
            raise InputError(f"'{shorten(text)}' is not an equation; write it with one '=', as in u = 0")
        left, right = (self.formula(side, on_boundary) for side in sides)
        return algebra.bounded(left - right)

    def formula(self, value: object, on_boundary: bool = False) -> Expr:
        """The expression for a formula or number."""
        if isinstance(value, bool) or not isinstance(value, str | int | float):
            raise InputError(f"expected a number or a formula, got {shorten(repr(value))}")
        text = str(value)
        if len(text) > MAX_LENGTH:
            raise InputError(f"the formula is longer than the limit of {MAX_LENGTH} characters; use definitions")
        if isinstance(value, float):
            return number(value)
        self._on_boundary = on_boundary
        try:
            tree = ast.parse(self._masked(normalised(text)), mode="eval").body
        except SyntaxError:
            raise InputError(f"cannot read '{shorten(text.strip())}'; check its operators and parentheses") from None
        except (RecursionError, MemoryError):
            raise _too_deep() from None
        return self._build(tree, 0)

    def _masked(self, text: str) -> str:
        """The formula with each name and number replaced by _0, _1, ..., so that `lambda` is a name like any."""
        self._tokens, words, depth = [], [], 0
        previous: re.Match[str] | None = None
        for token in _TOKEN.finditer(text):
            if token.lastgroup is None:
                raise InputError(
                    f"'{shorten(token[0])}' is not allowed in '{shorten(text)}'; "
                    "a formula holds names, numbers, + - * / ^ and parentheses"
                )
            if previous is not None and _juxtaposed(previous, token):
                fix = "{}({})" if previous[0] in _CALLABLE and previous[0] not in self.names else "{}*{}"
                raise InputError(
                    f"an operator is missing in '{shorten(text)}'; write {fix.format(previous[0], token[0])}"
                )
            depth += (token[0] == "(") - (token[0] == ")")
            if depth > MAX_NESTING:
                raise _too_deep()
            if token.lastgroup == "sign":
                words.append("**" if token[0] == "^" else token[0])
            else:
                words.append(f"_{len(self._tokens)}")
                self._tokens.append(token[0])
            previous = token
        return " ".join(words)

    def _word(self, node: ast.Name) -> str:
        return self._tokens[int(node.id[1:])]

    def _build(self, node: ast.expr, depth: int) -> Expr:
        if depth > MAX_NESTING:
            raise _too_deep()
        match node:
            case ast.Name():
                return self._lookup(self._word(node))
            case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
                result = self._build(node.operand, depth + 1) * (-1 if isinstance(node.op, ast.USub) else 1)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                terms = _chain(node, ast.Add, ast.Sub)
                result = sympy.Add(*(sign * self._build(term, depth + 1) for term, sign in terms))
            case ast.BinOp(op=ast.Mult() | ast.Div()):
                factors = _chain(node, ast.Mult, ast.Div)
                result = sympy.Mul(*(power(self._build(f, depth + 1), number(sign)) for f, sign in factors))
            case ast.BinOp(op=ast.Pow()):
                result = power(self._build(node.left, depth + 1), self._build(node.right, depth + 1))
            case ast.Call(func=ast.Name() as name, keywords=[]):
                result = self._apply(self._word(name), node.args, depth + 1)
            case _:
                raise InputError("a comma or '*' is out of place; decimals take a point, as in 0.5")
        return self.calculus.spend(number(float(result)) if result.is_Number else result)

    def _lookup(self, word: str) -> Expr:
        if word[0] in "0123456789.":
            return number(float(word))
        if word in self.names:
            return self.names[word]
        if word in ("pi", "π"):
            return number(math.pi)
        owner, _, suffix = word.rpartition("_")
        if owner in self.names and not self.names[owner].is_Number and suffix:
            return self._suffixed(owner, suffix)
        if word in _CALLABLE:
            raise InputError(f"'{word}' is a function; write {word}(...)")
        if word == "e":
            raise InputError("unknown name 'e'; write exp(...) for a power of Euler's number, or declare e")
        raise InputError(f"{unknown('name', word, [*self.names, 'pi'])} A new name goes under parameters")

    def _suffixed(self, owner: str, suffix: str) -> Expr:
        value, axes = self.names[owner], self.calculus.coordinates
        if len(suffix) > 6 * max(map(len, axes)):
            raise InputError(f"{owner}_{shorten(suffix, 20)} is past the limit of order {algebra.MAX_ORDER}")
        spellings = self._spellings(suffix)
        if len(spellings) > 1:
            raise InputError(f"{owner}_{suffix} can be read in several ways; write it with diff({owner}, ...)")
        if spellings:
            return self.calculus.derivative(value, spellings.pop())
        if suffix != "n":
            derivatives = [f"{owner}_{axis * k}" for axis in axes for k in (1, 2)]
            raise unknown("name", f"{owner}_{suffix}", [*derivatives, *self.names])
        if not self._on_boundary:
            raise InputError(f"{owner}_n is the normal derivative, and belongs in a boundary condition")
        return sympy.Add(*(algebra.normal(a) * self.calculus.derivative(value, (a,)) for a in range(len(axes) - 1)))

    def _spellings(self, suffix: str) -> set[Index]:
        """Every derivative that the suffix spells with the coordinates' names."""
        ways: list[set[Index]] = [{()}, *(set() for _ in suffix)]
        for start in range(len(suffix)):
            for axis, name in enumerate(self.calculus.coordinates):
                if suffix.startswith(name, start):
                    ways[start + len(name)] |= {tuple(sorted((*w, axis))) for w in sorted(ways[start])[:2]}
        return ways[-1] - {()}

    def _apply(self, name: str, nodes: list[ast.expr], depth: int) -> Expr:
        if name not in _CALLABLE:
            if name in self.names:
                raise InputError(f"'{name}' is not a function; write {name} alone, or {name}*(...) for a product")
            raise unknown("function", name, _CALLABLE)
        arguments = [self._build(node, depth) for node in nodes]
        if name == "diff":
            return self._diff(arguments)
        if name in algebra.EXTREMA:
            if len(arguments) < 2:
                raise InputError(f"{name} takes two or more arguments")
            return reduce(lambda a, b: algebra.bounded(call(name, a, b)), arguments)
        if len(arguments) != 1:
            raise InputError(f"{name} takes one argument, not {len(arguments)}")
        if name == "laplacian":
            space = range(len(self.calculus.coordinates) - 1)
            return sympy.Add(*(self.calculus.derivative(arguments[0], (a, a)) for a in space))
        return _SHORTHAND[name](arguments[0]) if name in _SHORTHAND else call(name, arguments[0])

    def _diff(self, arguments: list[Expr]) -> Expr:
        axes = self.calculus.coordinates
        index: list[int] = []
        for argument in arguments[1:]:
            if argument.is_Symbol and argument.name in axes:
                index.append(axes.index(argument.name))
            elif index and argument.is_Integer and argument >= 1:
                index += index[-1:] * (min(int(argument), 99) - 1)
            else:
                index = []
                break
        if not index:
            raise InputError(f"write diff(formula, x) or diff(formula, x, 2), with x one of {', '.join(axes)}")
        if len(index) > algebra.MAX_ORDER:
            raise InputError(f"diff is past the limit of order {algebra.MAX_ORDER}")
        return self.calculus.derivative(arguments[0], tuple(index))


def _juxtaposed(left: re.Match[str], right: re.Match[str]) -> bool:
    """Whether two tokens make a product without its sign, as in 2x or (a)(b)."""
    if right[0] == "(":
        return left[0] == ")" or left.lastgroup == "number"
    return right.lastgroup != "sign" and (left[0] == ")" or left.lastgroup != "sign")


def _chain(node: ast.expr, direct: type, inverse: type) -> list[tuple[ast.expr, int]]:
    """The operands of a - b + c or a / b * c, each with 1 or -1; a long sum is not deep nesting."""
    operands = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, (direct, inverse)):
        operands.append((node.right, 1 if isinstance(node.op, direct) else -1))
        node = node.left
    return [(node, 1), *reversed(operands)]


def _too_deep() -> InputError:
    return InputError(f"the formula is nested deeper than the limit of {MAX_NESTING} levels; use definitions")
