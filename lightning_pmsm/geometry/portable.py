"""Formulas of the coordinates as text that needs no problem to be read: the axes are x0, x1, ... and t."""

import re
from functools import lru_cache

from sympy import Add, Expr, Symbol

from lightning_pmsm.geometry.axes import Axis, Role
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.operators import Operator, Scope
from lightning_pmsm.symbolic.basis import Basis
from lightning_pmsm.symbolic.calculus import Calculus
from lightning_pmsm.symbolic.parser import Parser

_ALL_DIGITS = 17


def _numbered(dimension: int) -> tuple[str, ...]:
    return tuple(f"x{axis}" for axis in range(dimension))


def to_text(expression: Expr, box: Box) -> str:
    """Write an expression of the box's coordinates as portable text, in parentheses."""
    names = _numbered(box.dimension)
    renamed = expression.xreplace({Symbol(old): Symbol(new) for old, new in zip(box.names, names, strict=True)})
    return f"({Calculus((*names, 't')).text(renamed, _ALL_DIGITS)})"


def to_expression(text: str, box: Box) -> Expr:
    """Read portable text as an expression of the box's coordinates."""
    names = _numbered(box.dimension)
    renaming = {Symbol(old): Symbol(new) for old, new in zip(names, box.names, strict=True)}
    return Parser.of(names).formula(text).xreplace(renaming)


def axes_in(text: str) -> set[int]:
    """Return the axes that portable text holds."""
    return {int(number) for number in re.findall(r"\bx(\d+)", text)}


@lru_cache(maxsize=256)
def from_text(texts: tuple[str, ...], dimension: int, basis: Basis | None = None) -> Operator:
    """Make an operator of the formulas. With a basis, it gives all of them for one channel, then for the next."""
    names, by_text = _numbered(dimension), []
    for text in texts:
        parser = Parser.of(names)
        formula, derivative = parser.formula(text), parser.calculus.derivative
        by_text.append([Add(*(w * derivative(formula, index) for w, index in c)) for c in (basis or Basis()).channels])
    box = Box((*(Axis(name, 0.0, 1.0) for name in names), Axis("t", 0.0, 1.0, role=Role.TIME)))
    return Operator([e for channel in zip(*by_text, strict=True) for e in channel], Scope(box, (), {}))
