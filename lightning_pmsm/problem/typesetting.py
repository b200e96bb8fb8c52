"""A problem in LaTeX, for a notebook. Users' names reach it as plain letters, and never as commands."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import sympy
from sympy import Expr, Symbol
from sympy.printing.latex import LatexPrinter, greek_letters_set, tex_greek_dictionary

from lightning_pmsm.problem import algebra

if TYPE_CHECKING:
    from lightning_pmsm.problem.problem import Problem

_LONGEST = 600
"""Characters of LaTeX on one side of an equation. More would not fit on a line."""
_MOST_ROWS, _MOST_AXES = 30, 4


def typeset(problem: Problem) -> str:
    """The equations and conditions, with parameters and definitions written out, and then the domain."""
    rows = [f"{equation} && {where}" for equation, where in _rows(problem)]
    rows[_MOST_ROWS:] = [r"&\ \vdots"] * (len(rows) > _MOST_ROWS)
    body = r" \\ ".join([*rows, rf"& \rlap{{{_domain(problem)}}}"])
    return rf"$$\begin{{aligned}} {body} \end{{aligned}}$$"


def _rows(problem: Problem) -> Iterator[tuple[str, str]]:
    box = problem.box
    yield from ((_equation(problem, residual), "") for residual in problem.equations.expressions)
    for (field, order), formula in problem.start.items():
        name = _name(f"{field}_{'t' * order}" if order else field)
        yield f"{name} &= {_formula(problem, formula)}", rf"\text{{at }} t = {problem.start_time:g}"
    for wall in problem.walls:
        places = [wall.cut.name] if wall.cut else [box.face_name(face) for face in wall.faces]
        place = r",\ ".join(map(_name, places)) if len(places) <= _MOST_AXES else rf"\text{{{len(places)} walls}}"
        yield from ((_equation(problem, e), rf"\text{{on }} {place}") for e in wall.conditions.expressions)


def _equation(problem: Problem, residual: Expr) -> str:
    """On the left, the terms with the highest time derivative; without any, all that hold a field."""
    time, terms = problem.box.dimension, sympy.Add.make_args(residual)
    orders = [max((i.count(time) for _, i in algebra.jets_in([term], problem.fields)), default=-1) for term in terms]
    left = sympy.Add(*(term for term, order in zip(terms, orders, strict=True) if order == max(orders)))
    return f"{_formula(problem, left)} &= {_formula(problem, left - residual)}"


def _formula(problem: Problem, expression: Expr) -> str:
    text = _Printer({"full_prec": False}).doprint(problem.calculus.as_written(expression))
    return text if len(text) <= _LONGEST else r"\text{a long formula; describe() has it}"


def _domain(problem: Problem) -> str:
    box = problem.box
    axes = [
        rf"{_name(name)} \in [{low:g}, {high:g}]" + r"\text{ periodic}" * periodic
        for name, low, high, periodic in zip(box.names, box.lower, box.upper, box.periodic, strict=True)
    ]
    parts = [] if box.lumped else axes if len(axes) <= _MOST_AXES else [axes[0], r"\dots", axes[-1]]
    parts += [rf"t \in [{problem.time[0]:g}, {problem.time[1]:g}]"] * (not problem.steady)
    parts += [rf"\text{{without }} {_name(cut.name)}" for cut in problem.cuts]
    parts += [rf"{_name(unknown.name)} \text{{ unknown}}" for unknown in problem.unknowns]
    return r",\quad ".join(parts)


def _name(name: str) -> str:
    """theta2_xx gives θ with the subscript 2,xx."""
    first, *others = re.findall(r"[^\W_]+", name) or ["?"]
    stem = first.rstrip("0123456789") or first
    if stem in greek_letters_set or stem in tex_greek_dictionary:
        shown = tex_greek_dictionary.get(stem, f"\\{stem}")
    else:
        shown = stem if len(stem) == 1 else rf"\mathit{{{stem}}}"
    subscript = ",".join(part for part in (first[len(stem) :], *others) if part)
    return f"{shown}_{{{subscript}}}" if subscript else shown


class _Printer(LatexPrinter):
    def _print_Symbol(self, expr: Symbol, style: Any = None) -> str:
        return _name(expr.name)

    def _print_Function(self, expr: Expr, exp: str | None = None) -> str:
        name, arguments = algebra.function_name(expr), [self._print(argument) for argument in expr.args]
        if algebra.is_table_call(expr):
            text = rf"{_name(algebra.table_call_name(expr))}\left({', '.join(arguments)}\right)"
        elif name == algebra.POSITIVE:
            text = rf"\left[{arguments[0]} > 0\right]"
        elif name == algebra.GATE:
            text = rf"{arguments[0]} \left({arguments[1]}\right)"
        elif name == "abs":
            text = rf"\left|{arguments[0]}\right|"
        else:
            text = rf"\operatorname{{{name}}}\left({', '.join(arguments)}\right)"
        return f"{text}^{{{exp}}}" if exp else text
