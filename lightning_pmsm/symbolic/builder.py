"""From the syntax tree of a formula to its value, node by node."""

import ast
import datetime
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import sympy
from sympy import Expr

from lightning_pmsm.errors import InputError, located, shorten
from lightning_pmsm.symbolic import algebra, families, functions, hints, macros, switches, tensors
from lightning_pmsm.symbolic.algebra import Index, number, power
from lightning_pmsm.symbolic.calculus import Calculus
from lightning_pmsm.symbolic.complex_numbers import real
from lightning_pmsm.symbolic.dates import refuse_date
from lightning_pmsm.symbolic.tokens import MAX_NESTING, normalised, syntax_tree, too_deep
from lightning_pmsm.symbolic.values import Value, alike, each, product, scalar
from lightning_pmsm.symbolic.vocabulary import CALLABLE, OF_EXTREMA, OF_SPACE, OPERATORS, SERIES, Vocabulary

MAX_LENGTH = 4000

_COMPARISONS: dict[type, Callable[[Expr, Expr], Expr]] = {
    ast.Gt: lambda a, b: switches.positive(a - b),
    ast.GtE: lambda a, b: switches.not_negative(a - b),
    ast.Lt: lambda a, b: switches.positive(b - a),
    ast.LtE: lambda a, b: switches.not_negative(b - a),
    ast.Eq: switches.equal,
    ast.NotEq: lambda a, b: 1 - switches.equal(a, b),
}


class Builder(Vocabulary):
    """It gives each operation, call and index of a formula its meaning."""

    def __init__(self, space: tuple[str, ...] = (), calculus: Calculus | None = None) -> None:
        super().__init__(space, calculus)
        self.refuses_dates = True
        self._indices: dict[str, int] = {}
        """The present value of the index of each sum that is being expanded."""
        self._calls = 0
        """How many macros are being expanded."""

    def _reads_places(self, text: str) -> bool:
        """Tell whether this formula may hold a place, as in u(x=0)."""
        return False

    def _value(self, value: object) -> Value:
        def read(item: object) -> Any:
            return [*map(read, item)] if isinstance(item, list) else self._read(item)

        return self.frame.literal(read(value)) if isinstance(value, list) else self._read(value)

    def _text(self, value: object) -> str | float:
        if isinstance(value, datetime.date | datetime.time):
            refuse_date(str(value))
        if isinstance(value, bool) or not isinstance(value, str | int | float):
            raise InputError(f"expected a number or a formula, got {shorten(repr(value))}")
        if len(str(value)) > MAX_LENGTH:
            raise InputError(f"the formula is longer than the limit of {MAX_LENGTH} characters; use definitions")
        return value if isinstance(value, float) else normalised(str(value))

    def _read(self, value: object) -> Value:
        if isinstance(text := self._text(value), float):
            return number(text)
        if self.refuses_dates:
            refuse_date(text)
        try:
            self._tree = syntax_tree(text, self.names, CALLABLE, self._reads_places(text))
            self._built: dict[tuple[object, ...], Value] = {}
            return self._build(self._tree.root, 0)
        except InputError as error:
            hint = hints.for_notation(text, self._coordinates, self.names, self.example_field)
            raise InputError(hint or str(error)) from None

    def _expanded(self, name: str, arguments: Sequence[Value]) -> Value:
        """Read the formula of a macro with these values of its arguments."""
        macro = self.macros[name]
        head = f"{name}({', '.join(macro.arguments)})"
        if len(arguments) != len(macro.arguments):
            raise InputError(f"{head} takes {len(macro.arguments)} argument(s), not {len(arguments)}")
        if self._calls >= macros.MAX_DEPTH:
            raise InputError(f"definitions call each other deeper than the limit of {macros.MAX_DEPTH} levels")
        outer = self.names, self.macros, self._indices, self._tree, self._built, self._calls
        self.names = {**macro.names, **dict(zip(macro.arguments, arguments, strict=True))}
        self.macros, self._indices, self._calls = dict(macro.macros), {}, self._calls + 1
        try:
            with located(f"in {head}"):
                return self._value(macro.formula)
        finally:
            self.names, self.macros, self._indices, self._tree, self._built, self._calls = outer

    def _build(self, node: ast.expr, depth: int) -> Value:
        if depth > MAX_NESTING:
            raise too_deep()
        if isinstance(node, ast.Name):
            return self._lookup(self._tree.word(node.id))
        # In a double sum, a part that holds only one of the indices is built once for each of its values.
        key = (node, *(item for item in self._indices.items() if item[0] in self._tree.words_in(node)))
        if key not in self._built:
            built = self._operation(node, lambda part: self._build(part, depth + 1))
            self._built[key] = each(lambda e: self.calculus.spend(number(float(e)) if e.is_Number else e), built)
        return self._built[key]

    def _operation(self, node: ast.expr, build: Callable[[ast.expr], Value]) -> Value:
        match node:
            case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
                return each(lambda e: -e if isinstance(node.op, ast.USub) else e, build(node.operand))
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                terms, signs = zip(*_chain(node, ast.Add, ast.Sub), strict=True)
                return each(lambda *e: sympy.Add(*map(sympy.Mul, signs, e)), *alike([build(term) for term in terms]))
            case ast.BinOp(op=ast.Mult() | ast.Div()):
                return product([(build(factor), sign) for factor, sign in _chain(node, ast.Mult, ast.Div)])
            case ast.BinOp(op=ast.Mod()):
                return _remainder(scalar(build(node.left)), scalar(build(node.right)))
            case ast.Subscript():
                return self._subscript(node, build)
            case ast.BinOp(op=ast.Pow()):
                return power(scalar(build(node.left)), scalar(build(node.right)))
            case ast.Compare() if all(type(op) in _COMPARISONS for op in node.ops):
                compared = (scalar(build(part)) for part in (node.left, *node.comparators))
                pairs = itertools.pairwise(real(side, "a side of a comparison") for side in compared)
                return sympy.Mul(*(_COMPARISONS[type(op)](*pair) for op, pair in zip(node.ops, pairs, strict=True)))
            case ast.BoolOp(op=ast.And()):
                return sympy.Mul(*(self._condition(build(part)) for part in node.values))
            case ast.BoolOp(op=ast.Or()):
                return 1 - sympy.Mul(*(1 - self._condition(build(part)) for part in node.values))
            case ast.UnaryOp(op=ast.Not()):
                return 1 - self._condition(build(node.operand))
            case ast.IfExp():
                return self._choice(build, node.test, node.body, node.orelse)
            case ast.List():
                return self.frame.literal(_items(node, build))
            case ast.Attribute():
                return self._suffixed("(...)", build(node.value), self._tree.word(node.attr)[1:])
            case ast.Call(func=ast.Name() as name, keywords=[]) if self._tree.word(name.id) in self.macros:
                return self._expanded(self._tree.word(name.id), [build(argument) for argument in node.args])
            case ast.Call(func=ast.Name() as name, keywords=[]):
                return self._apply(self._tree.word(name.id), node.args, build)
        raise InputError("a comma or '*' is out of place; decimals take a point, as in 0.5, and a vector is [a, b]")

    def _subscript(self, node: ast.expr, build: Callable[[ast.expr], Value]) -> Value:
        """Resolve a run of indices. The first may complete a name, and the others pick components."""
        indices: list[int] = []
        while isinstance(node, ast.Subscript):
            if isinstance(node.slice, ast.Tuple):
                raise InputError("each index has brackets of its own, as in A[1][2]")
            indices.insert(0, families.whole(scalar(build(node.slice)), "an index"))
            node = node.value
        if (member := self._member(node, indices[0], build)) is None:
            return self.frame.indexed(build(node), indices)
        return self.frame.indexed(member, indices[1:]) if indices[1:] else member

    def _member(self, node: ast.expr, index: int, build: Callable[[ast.expr], Value]) -> Value | None:
        """Read x[2] as x2, u_x[2] as u_x2 and (...)_x[2] as (...)_x2. Return None if a component is meant."""
        if isinstance(node, ast.Attribute):
            suffix = f"{self._tree.word(node.attr)[1:]}{index}"
            return self._suffixed("(...)", build(node.value), suffix) if suffix in self.calculus.coordinates else None
        if not isinstance(node, ast.Name):
            return None
        owner, _, axis = (stem := self._tree.word(node.id)).rpartition("_")
        derivative = owner in self.names and stem not in self.names
        if f"{stem}{index}" in self.names or (derivative and f"{axis}{index}" in self.calculus.coordinates):
            return self._lookup(f"{stem}{index}")
        if (value := self.names.get(owner if derivative else stem)) is None:
            has_components = stem in OF_SPACE
        else:
            has_components = isinstance(value, tuple) or len(self._space) == 1
        if not has_components:
            raise families.missing_member(axis if derivative else stem, index, list(self.names))
        return None

    def _series(self, name: str, nodes: list[ast.expr], build: Callable[[ast.expr], Value]) -> Value:
        """Expand a sum or product. Within it, its index hides a parameter or definition of the same name."""
        index = self._tree.word(nodes[1].id) if len(nodes) == 4 and isinstance(nodes[1], ast.Name) else ""
        if not index.isidentifier():
            raise InputError(f"{name} takes a term, an index and its two limits, as in {name}(x[i]^2, i, 1, 10)")
        if index in self.calculus.coordinates or self._is_field(index):
            raise InputError(f"'{index}' is a coordinate or field; give {name} another index, such as i")
        limits = (families.whole(scalar(build(node)), f"a limit of {name}") for node in nodes[2:])
        outer, terms = (self.names, self._indices), []
        try:
            steps, self.names, self._indices = families.counted(*limits), dict(self.names), dict(self._indices)
            for k in steps:
                self.names[index], self._indices[index] = self.calculus.spend(number(k)), k
                terms.append(build(nodes[0]))
        finally:
            self.names, self._indices = outer
        if name in OF_EXTREMA:
            if not terms:
                raise InputError(f"{name} needs at least one term; put the lower limit first")
            return algebra.extremum(OF_EXTREMA[name], [real(scalar(term)) for term in terms])
        if name == "prod":
            return product([(term, 1) for term in terms])
        return each(sympy.Add, *alike(terms)) if terms else number(0)

    def _apply(self, name: str, nodes: list[ast.expr], build: Callable[[ast.expr], Value]) -> Value:
        if not self.is_function(name):
            raise self._no_function(name, len(nodes))
        if name in OPERATORS and not self._space:
            raise InputError(f"{name} needs space axes; add domain and boundary")
        if name in SERIES:
            return self._series(name, nodes, build)
        if name == "where":
            if len(nodes) != 3:
                raise InputError(f"where takes a condition and two values, as in where({self._example_axis} < 0, 1, 2)")
            return self._choice(build, *nodes)
        arguments = [build(node) for node in nodes]
        if name == "diff":
            index = self._index(arguments[1:])
            return each(lambda e: self._derivative(e, index), arguments[0])
        if name in functions.LINEAR and len(arguments) == 1:
            return each(lambda e: functions.applied(name, [e]), arguments[0])
        if name in functions.NAMES:
            return functions.applied(name, [*map(scalar, arguments)])
        if name in tensors.OF_TWO and len(arguments) != 2:
            raise InputError(f"{name} takes two vectors, as in {name}(grad(a), grad(b))")
        if name in tensors.OF_ONE and len(arguments) != 1:
            raise InputError(f"{name} takes one argument, not {len(arguments)}")
        if name in tensors.DIFFERENTIAL:
            of_vector = name == "grad" and isinstance(arguments[0], tuple)
            self.system.require_known_for("a vector's grad" if of_vector else name)
        return getattr(self.frame, name)(*arguments)

    def _condition(self, value: Value) -> Expr:
        if not switches.is_condition(condition := scalar(value)):
            raise InputError(
                f"a condition must be a comparison, such as {self._example_axis} < 1, or several joined by and, or, not"
            )
        return condition

    def _choice(
        self, build: Callable[[ast.expr], Value], test: ast.expr, if_true: ast.expr, if_false: ast.expr
    ) -> Value:
        """Build where(test, a, b). Under a constant condition the other value is not read: it may divide by zero."""
        condition = self._condition(build(test))
        if condition.is_Number:
            return build(if_true if condition else if_false)
        return each(lambda a, b: switches.choice(condition, a, b), *alike([build(if_true), build(if_false)]))

    def _index(self, arguments: Sequence[Value]) -> Index:
        """Return the derivative that the later arguments of diff name."""
        index: list[int] = []
        for argument in map(scalar, arguments):
            if argument in self.calculus.axis_of:
                index.append(self.calculus.axis_of[argument])
            elif index and argument.is_Integer and argument >= 1:
                index += index[-1:] * (min(int(argument), 99) - 1)
            else:
                index = []
                break
        if not index:
            raise InputError(
                f"write diff(formula, {self._example_axis}) or diff(formula, {self._example_axis}, 2); the coordinates "
                f"are {', '.join(self._coordinates)}"
            )
        if len(index) > algebra.MAX_ORDER:
            raise InputError(f"diff is past the limit of order {algebra.MAX_ORDER}")
        return tuple(index)


def _items(node: ast.List, build: Callable[[ast.expr], Value]) -> list[Any]:
    """Build what stands in [ ], with inner lists left as lists."""
    return [_items(item, build) if isinstance(item, ast.List) else build(item) for item in node.elts]


def _remainder(dividend: Expr, divisor: Expr) -> Expr:
    if not (dividend.is_Number and divisor.is_Number and divisor):
        raise InputError("% takes two constants, the second not zero, as in x[i % 10 + 1]; a percentage is 0.01")
    return number(float(dividend) % float(divisor))


def _chain(node: ast.expr, direct: type, inverse: type) -> list[tuple[ast.expr, int]]:
    """Flatten a - b + c or a / b * c into operands, each with 1 or -1, so that a long sum is not deep nesting."""
    operands = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, (direct, inverse)):
        operands.append((node.right, 1 if isinstance(node.op, direct) else -1))
        node = node.left
    return [(node, 1), *reversed(operands)]
