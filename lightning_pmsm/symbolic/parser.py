"""From a formula to an expression, against the names that a problem declares."""

from collections.abc import Sequence

import sympy
from sympy import Expr

from lightning_pmsm.errors import InputError, shorten
from lightning_pmsm.symbolic import algebra, hints, macros
from lightning_pmsm.symbolic.builder import MAX_LENGTH, Builder
from lightning_pmsm.symbolic.complex_numbers import parts, real
from lightning_pmsm.symbolic.tokens import sides, syntax_tree
from lightning_pmsm.symbolic.values import Value, alike, components, each, scalar
from lightning_pmsm.symbolic.vocabulary import CALLABLE


class Parser(Builder):
    """A parser of formulas, with the names declared so far."""

    @staticmethod
    def of(space: tuple[str, ...], fields: Sequence[str] = ()) -> "Parser":
        """Make a parser that knows these space axes, the time and these fields."""
        parser = Parser(space)
        parser.names = {name: sympy.Symbol(name) for name in (*space, "t")} | {f: algebra.jet(f) for f in fields}
        parser.example_field = fields[0] if fields else parser.example_field
        return parser

    def declare_macro(self, key: str, formula: object) -> None:
        """Declare a definition with arguments, under a key such as K(d)."""
        name, arguments = macros.head_of(key)
        self._require_new(name)
        rows = formula if isinstance(formula, list) else [formula]
        for item in (item for row in rows for item in (row if isinstance(row, list) else [row])):
            if not isinstance(text := self._text(item), float):
                syntax_tree(text, [*self.names, *arguments], CALLABLE, places=True)
        self.macros[name] = macros.Macro(arguments, formula, dict(self.names), dict(self.macros))

    def constant(self, value: object) -> float:
        """Evaluate a number, or a formula such as 2*pi that gives one."""
        return self._number(self.formula(value), value)

    def complex_constant(self, value: object) -> tuple[float, float]:
        """Evaluate the two parts of a constant that may be complex."""
        re, im = parts(self.complex_formula(value))
        return self._number(re, value), self._number(im, value)

    def _number(self, expression: Expr, value: object) -> float:
        if not expression.is_Number:
            if ranges := [name for name in self._ranges if expression.has(sympy.Symbol(name))]:
                raise InputError(
                    f"'{shorten(value)}' must be a constant, and {ranges[0]} is a range. A formula of ranges goes "
                    "under definitions; for a time that varies, solve to the latest"
                )
            raise InputError(f"'{shorten(value)}' must be a constant; a formula that varies goes under definitions")
        return float(expression)

    def sides(self, text: object) -> list[str]:
        """Split an equation into its two sides, or refuse it as none."""
        found = sides(text, self._reads_places(text)) if isinstance(text, str) else []
        if len(found) != 2:
            hint = hints.for_table(str(text)[:MAX_LENGTH])
            raise InputError(
                hint or f"'{shorten(text)}' is not an equation; write it with one '=', as in {self.example_field} = 0"
            )
        return found

    def equation(self, text: object, on_boundary: bool = False) -> list[list[Expr]]:
        """Parse an equation into the residuals of its components, left side minus right. A complex one has two parts.

        A component that says nothing, or only what another says, is left out.
        """
        self._begin(on_boundary)
        residual = each(lambda a, b: a - b, *alike([self._read(side) for side in self.sides(text)]))
        different = dict.fromkeys(components(residual).values())
        found = [[algebra.bounded(part) for part in parts(e) if part != 0] for e in different]
        return [component for component in found if component] or [[sympy.S.Zero]]

    def formula(self, value: object, on_boundary: bool = False) -> Expr:
        """Parse a formula or a number into a real scalar expression."""
        return real(self.complex_formula(value, on_boundary))

    def complex_formula(self, value: object, on_boundary: bool = False) -> Expr:
        """Parse a formula or a number into a scalar expression, which may hold the imaginary unit."""
        return scalar(self.value(value, on_boundary))

    def value(self, formula: object, on_boundary: bool = False) -> Value:
        """Parse a formula or a number into a scalar, a vector or a tensor."""
        self._begin(on_boundary)
        return self._read(formula)

    def definition(self, value: object) -> Value:
        """Parse a definition, in which a vector or a tensor may also be given as a list of formulas."""
        self._begin(defining=True)
        return self._value(value)

    def _begin(self, on_boundary: bool = False, defining: bool = False) -> None:
        self._on_boundary, self._defining, self.names_normal = on_boundary, defining, False
