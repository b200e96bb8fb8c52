"""A recipe that is being written, and the points along paths on which its parts are tried out."""

from collections.abc import Sequence

from sympy import Expr, Symbol
from torch import Tensor

from lightning_pmsm.formulations.paths.process import Process
from lightning_pmsm.geometry.axes import duration_of
from lightning_pmsm.networks.paths.shapes import Recipe, Shapes
from lightning_pmsm.networks.paths.sums import Jet, Sum, like_terms, symbols, text_of
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.algebra import number

FEW_AXES, MOST_RAW_AXES = 3, 10
"""A term with few axes is evaluated with its like. Up to the second number, each axis is an input too."""


def short_number(value: float | Tensor) -> Expr:
    """Return a measured value as a constant of six digits."""
    return number(float(f"{float(value):.6g}"))


class Draft:
    """It collects sums and definitions. Its formulas are in the `columns`, of which the last is the time `tau`."""

    def __init__(self, process: Process, points: Tensor) -> None:
        self.process, self.equation, problem = process, process.equation, process.equation.problem
        self.box, self.duration = problem.box, duration_of(problem.span)
        self.columns = symbols("c", len(problem.coordinates))
        self.space, self.tau = self.columns[: self.box.space_dimension], self.columns[-1]
        self.geometric = {x for x, geometric in zip(self.columns, process.geometric, strict=True) if geometric}
        self.points = points
        self.diffusion, self.drift = self.equation.diffusion(self.points), self.equation.plain_drift(self.points)
        self._renaming = dict(zip(map(Symbol, problem.coordinates), self.columns, strict=True))
        self._renaming[Symbol("t")] = self.tau + number(process.span[0])
        self._sums: list[Sum] = []
        self._definitions: list[str] = []
        self._names: dict[object, Expr] = {}

    def renamed(self, formula: Expr) -> Expr:
        """Write a formula of the problem's coordinates in the columns."""
        return formula.xreplace(self._renaming)

    def axes_in(self, formula: Expr) -> frozenset[Symbol]:
        """Return the columns of space that a formula holds."""
        return algebra.symbols_in(formula).intersection(self.space)

    def defined(self, formula: Expr) -> Expr:
        """Give a formula a name, so that the texts that use it stay short."""
        if not formula.is_Atom and formula not in self._names:
            self._definitions.append(text_of(formula))
            self._names[formula] = Symbol(f"d{len(self._definitions) - 1}")
        return self._names.get(formula, formula)

    def summed(self, terms: Sequence[Expr], width: float = 0.0) -> Expr:
        """Return the name of the `Sum` of these terms."""
        if (key := (tuple(terms), width)) not in self._names:
            self._sums.append(Sum(like_terms(terms, self.columns), width))
            self._names[key] = Symbol(f"s{len(self._sums) - 1}")
        return self._names[key]

    def recipe(self, formulas: Sequence[Expr]) -> Recipe:
        """Return the recipe for these formulas."""
        texts = tuple(map(text_of, formulas))
        return Recipe(len(self.columns), self.process.span, list(self._sums), tuple(self._definitions), texts)

    def measured(self, formulas: Sequence[Expr]) -> Jet:
        """Return the jets of formulas at the points."""
        return Shapes(self.recipe(formulas)).jet(self.points, self.diffusion)

    def values(self, formulas: Sequence[Expr]) -> Tensor:
        """Return the values (n, p) of formulas at the points."""
        return Shapes(self.recipe(formulas))(self.points)
