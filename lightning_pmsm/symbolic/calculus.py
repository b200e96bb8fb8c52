"""Total derivatives of formulas, what they pass over at a jump, and formulas as text."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import sympy
from sympy import Expr, Symbol
from sympy.printing.str import StrPrinter

from lightning_pmsm.errors import InputError
from lightning_pmsm.symbolic import algebra, complex_numbers
from lightning_pmsm.symbolic.algebra import MAX_ORDER, MAX_TIME_ORDER, Index, calls_in, jet, split_jet
from lightning_pmsm.symbolic.controls.terms import name_of
from lightning_pmsm.symbolic.integrals import IntegralTerm, fields_under, integrals_in

MAX_WORK, _WORK_PER_PAIR = 30_000, 60
"""A problem may build so many terms, and so many more for each pair of its coordinates."""


def linear_slopes(expressions: Sequence[Expr], fields: Sequence[str]) -> list[Expr] | None:
    """Return the slopes in the fields' derivatives, or None if one holds a field or one is under a jump or integral."""
    if fields_under(expressions, fields):
        return None
    jets = [jet(*found) for found in algebra.jets_in(expressions, fields)]
    slopes = [algebra.partial(expression, symbol) for expression in expressions for symbol in jets]
    jumps = [call for expression in expressions for call in calls_in(expression, algebra.JUMPING)]
    return None if algebra.jets_in([*slopes, *jumps], fields) else slopes


def may_change_in_time(expressions: Sequence[Expr], functions: Sequence[str]) -> bool:
    """Tell whether the time stands in an expression, or one of these tables or Python functions does."""
    symbols = [*map(algebra.symbols_in, expressions), *(found.variables for found in integrals_in(expressions))]
    return any(Symbol("t") in some for some in symbols) or bool(algebra.jets_in(expressions, functions))


@dataclass(frozen=True)
class Switch:
    """A formula that may jump where `argument` is zero, and was differentiated along an axis on which that depends."""

    formula: Expr
    argument: Expr
    axis: int


@dataclass(frozen=True)
class Derivative:
    """The derivative of a formula along one axis."""

    formula: Expr
    axis: int


class Calculus:
    """Derivatives along the coordinates, within one allowance of work for a whole problem.

    With a `direction` of -1, the expressions' t is the negative of the formulas'. A derivative that is among
    `unexpanded` is not taken, and gets a symbol of its own.
    """

    def __init__(self, coordinates: Sequence[str], direction: int = 1, unexpanded: Collection[Derivative] = ()) -> None:
        self.coordinates, self.direction = tuple(coordinates), direction
        self.switches: list[Switch] = []
        """Where the derivative of a jump was taken as zero. If the formula does jump there, a delta is lacking."""
        self.stand_ins = {derivative: Symbol(f"derivative@{k}") for k, derivative in enumerate(unexpanded)}
        self.axes_of: dict[str, tuple[int, ...]] = {}
        """For each unknown, table and field that lacks an axis, the axes along which it varies."""
        self.stretched: dict[int, tuple[Expr, Expr]] = {}
        """The ends a and b of each axis whose symbol stands for ξ, where a formula's coordinate is a + ξ (b - a)."""
        self._work, self._most_work = 0, MAX_WORK + _WORK_PER_PAIR * (len(coordinates) - 1) ** 2

    def coordinate(self, axis: int) -> Expr:
        """Return what a coordinate's name stands for in a formula."""
        if ends := self.stretched.get(axis):
            return ends[0] + Symbol(self.coordinates[axis]) * (ends[1] - ends[0])
        return Symbol(self.coordinates[axis]) * (self.direction if axis == len(self.coordinates) - 1 else 1)

    @cached_property
    def axis_of(self) -> dict[Expr, int]:
        """The axis of each `coordinate`."""
        return {self.coordinate(axis): axis for axis in range(len(self.coordinates))}

    def spend(self, expression: Expr) -> Expr:
        """Count one newly built expression against the allowance."""
        self._work += 1 + len(expression.args)
        if self._work > self._most_work:
            raise InputError(f"the formulas expand past the limit of {self._most_work} terms in all; simplify them")
        return algebra.bounded(expression)

    def derivative(self, expression: Expr, index: Index) -> Expr:
        """Return the total derivative of a formula, in which u_x turns into u_xx."""
        return complex_numbers.on_parts(lambda part: self._of_real(part, index), expression)

    def stretch(self, axis: int, ends: tuple[Expr, Expr]) -> None:
        """Let an axis run from 0 to 1 between these ends."""
        self.stretched[axis] = ends
        vars(self).pop("axis_of", None)

    @property
    def lengths(self) -> list[Expr]:
        """The distance between the ends of each stretched axis."""
        return [*map(self.length, self.stretched)]

    def length(self, axis: int) -> Expr:
        """Return the distance in a formula's coordinate for each unit of an axis's symbol."""
        lower, upper = self.stretched.get(axis, (0, sympy.S.One))
        return upper - lower

    def written_derivative(self, expression: Expr, index: Index) -> Expr:
        """Return the derivative that a formula means: ∂/∂x = ∂/∂ξ / (b - a), and at fixed x, ∂/∂t - x_t ∂/∂x."""
        if not self.stretched:
            return self.derivative(expression, index)
        for axis in index:
            terms = [self.derivative(expression, (axis,)) / self.length(axis)]
            for k in self.stretched if axis not in self.stretched else ():
                if (speed := self._plain.derivative(self.coordinate(k), (axis,))) != 0:
                    terms.append(-speed * self.derivative(expression, (k,)) / self.length(k))
            expression = sympy.Add(*terms)
        return expression

    @property
    def _plain(self) -> "Calculus":
        plain = Calculus(self.coordinates, self.direction)
        plain.axes_of = self.axes_of
        return plain

    def _of_real(self, expression: Expr, index: Index) -> Expr:
        for axis in index:
            expression = self._along(expression, axis)
        return expression * self.direction ** index.count(len(self.coordinates) - 1)

    def _along(self, expression: Expr, axis: int) -> Expr:
        time = len(self.coordinates) - 1
        if (stand_in := self.stand_ins.get(Derivative(expression, axis))) is not None:
            return stand_in

        def of_symbol(symbol: Symbol) -> Expr:
            if isinstance(symbol, IntegralTerm):
                return self.spend(symbol.derivative(Symbol(self.coordinates[axis])))
            if symbol.name.startswith("derivative@"):
                return Symbol(f"{symbol.name}'")
            if (found := split_jet(symbol)) is None:
                return sympy.Integer(int(symbol.name == self.coordinates[axis]))
            if axis not in self.axes_of.get(found[0], (axis,)):
                return sympy.S.Zero
            index = (*found[1], axis)
            if index.count(time) > MAX_TIME_ORDER or len(index) - index.count(time) > MAX_ORDER:
                raise InputError(
                    f"a derivative of {found[0]} is past the limit of order {MAX_ORDER} in space and "
                    f"{MAX_TIME_ORDER} in time; add a field for a lower derivative"
                )
            return jet(found[0], index)

        for argument in sorted({jump.args[0] for jump in calls_in(expression, algebra.JUMPING)}, key=str):
            varying = (split_jet(s) or s.name == self.coordinates[axis] for s in argument.free_symbols)
            if any(varying) or integrals_in([argument]):
                self.switches.append(Switch(expression, argument, axis))
        return algebra.chain_rule(expression, of_symbol, self.spend, algebra.MAX_NODES)

    def text(self, expression: Expr, digits: int = 6) -> str:
        """Write the expression in the notation of a problem file, with so many significant digits."""
        return _Printer({"full_prec": False}).doprint(self.as_written(expression, digits)).replace("**", "^")

    def as_written(self, expression: Expr, digits: int = 6) -> Expr:
        """Rewrite an expression for display, with the user's names and in the user's time."""
        names: dict[Expr, Expr] = {f: sympy.Float(f, digits) for f in expression.atoms(sympy.Float)}
        time = len(self.coordinates) - 1
        for symbol in expression.free_symbols:
            if found := split_jet(symbol):
                suffix = "".join(self.coordinates[a] for a in found[1])
                name = Symbol(f"{found[0]}_{suffix}" if suffix else found[0])
                names[symbol] = name * self.direction ** found[1].count(time)
            elif symbol.name.startswith("normal@"):
                names[symbol] = Symbol(f"n_{self.coordinates[int(symbol.name[7:])]}")
            elif isinstance(symbol, IntegralTerm):
                names[symbol] = self._written_integral(symbol, digits)
            elif symbol.name.startswith("control@"):
                names[symbol] = Symbol(name_of(symbol))
            elif symbol.name.startswith("s@"):
                names[symbol] = Symbol(f"s{int(symbol.name[2:]) + 1}")
            elif symbol == complex_numbers.UNIT:
                names[symbol] = Symbol("i")
            elif symbol.name == self.coordinates[time]:
                names[symbol] = self.coordinate(time)
        return expression.xreplace(names)

    def _written_integral(self, found: IntegralTerm, digits: int) -> Expr:
        if found.local is not None:
            own = self.axes_of.get(found.integrand.func.table.name, range(len(self.coordinates)))
            place = [(self.coordinates[k], value) for k, value in enumerate(found.integrand.args) if k in own]
            words = (f"{name}={self.text(value, digits)}" for name, value in place if value != Symbol(name))
            return Symbol(
                f"({self.text(found.local)})({', '.join(words)})"
                if self.direction < 0
                else f"{self.text(found.local)}({', '.join(words)})"
            )
        written = self.as_written(found.integrand, digits)
        for limits in reversed(found.limits):
            written = sympy.Function("integral'")(written, *(self.as_written(part, digits) for part in limits))
        return written

    def equality(self, level: Expr) -> str:
        """Write level = 0 as text, with its constant on the right."""
        constant, rest = level.as_coeff_Add()
        sign = self.direction if rest == Symbol(self.coordinates[-1]) else 1
        return f"{self.text(sign * rest)} = {float(-sign * constant):g}"


class _Printer(StrPrinter):
    def _print_Function(self, expr: Expr) -> str:
        name, arguments = algebra.function_name(expr), self.stringify(expr.args, ", ")
        if algebra.is_table_call(expr):
            return f"{algebra.table_call_name(expr)}({arguments})"
        if name == algebra.POSITIVE:
            return f"({arguments} > 0)"
        return f"where({arguments}, 0)" if name == algebra.GATE else f"{name}({arguments})"
