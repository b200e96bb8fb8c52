"""A problem in LaTeX, for a notebook. Users' names reach it as plain letters, and never as commands."""

import re
from collections.abc import Iterator
from typing import Any

import sympy
from sympy import Expr, Symbol
from sympy.printing.latex import LatexPrinter, greek_letters_set, tex_greek_dictionary

from lightning_pmsm.problem.statement import Statement
from lightning_pmsm.symbolic import algebra

_LONGEST = 600
"""One side of an equation may have this many characters of LaTeX. More would not fit on a line."""
_MOST_ROWS, _MOST_AXES = 30, 4


def typeset(problem: Statement) -> str:
    """Typeset the equations and conditions, with parameters and definitions written out, and then the domain."""
    rows = [f"{equation} && {where}" for equation, where in _rows(problem)]
    if len(rows) > _MOST_ROWS:
        rows[_MOST_ROWS:] = [r"&\ \vdots"]
    body = r" \\ ".join([*rows, rf"& \rlap{{{_domain(problem)}}}"])
    return rf"$$\begin{{aligned}} {body} \end{{aligned}}$$"


def _rows(problem: Statement) -> Iterator[tuple[str, str]]:
    box = problem.box
    yield from ((_equation(problem, residual), "") for residual in problem.equations.expressions)
    for (field, order), formula in problem.start.items():
        name = _name(f"{field}_{'t' * order}" if order else field)
        yield f"{name} &= {_formula(problem, formula)}", rf"\text{{at }} t = {problem.start_time:g}"
    for wall in problem.walls:
        places = [wall.cut.name] if wall.cut else [box.face_name(face) for face in wall.faces]
        place = r",\ ".join(map(_name, places)) if len(places) <= _MOST_AXES else rf"\text{{{len(places)} walls}}"
        place = rf"\text{{on }} {place}" if place else rf"\text{{at }} t = {problem.end_time:g}"
        yield from ((_equation(problem, e), place) for e in wall.conditions.expressions)
    for control in problem.controls[:_MOST_ROWS]:
        ends = (_formula(problem, end) for end in (control.lower, control.upper))
        aim = rf"\text{{{'maximises' if control.maximises else 'minimises'} in }} [{', '.join(ends)}]"
        yield f"{_name(control.name)} &= {_formula(problem, control.law)}", aim


def _equation(problem: Statement, residual: Expr) -> str:
    """Typeset a residual. On the left go the terms with the highest time derivative, or else all that hold a field."""
    time, terms = problem.box.dimension, sympy.Add.make_args(residual)
    orders = [
        max((i.count(time) for _, i in algebra.jets_in([term], problem.real_fields)), default=-1) for term in terms
    ]
    left = sympy.Add(*(term for term, order in zip(terms, orders, strict=True) if order == max(orders)))
    return f"{_formula(problem, left)} &= {_formula(problem, left - residual)}"


def _formula(problem: Statement, expression: Expr) -> str:
    text = _Printer({"full_prec": False}).doprint(problem.calculus.as_written(expression))
    return text if len(text) <= _LONGEST else r"\text{a long formula; describe() has it}"


def _domain(problem: Statement) -> str:
    box = problem.box
    ends = {face: f"{float(e):g}" if e.is_Number else _formula(problem, e) for face, e in problem.ends.items()}
    ends |= {face: (r"-\infty", r"\infty")[face[1]] for face in problem.infinite}
    axes = [
        rf"{_name(name)} \in [{ends[k, 0]}, {ends[k, 1]}]" + (r"\text{ periodic}" if box.periodic[k] else "")
        for k, name in enumerate(box.space_names)
    ]
    axes += [rf"{_name(axis.name)} \in [{axis.lower:g}, {axis.upper:g}]" for axis in box.ranges]
    parts = axes if len(axes) <= _MOST_AXES else [axes[0], r"\dots", axes[-1]]
    if box.span:
        parts.append(rf"t \in [{box.span[0]:g}, {box.span[1]:g}]")
    parts += [rf"\text{{without }} {_name(cut.name)}" for cut in problem.regions]
    parts += [rf"{_name(unknown.name)} \text{{ unknown}}" for unknown in problem.unknowns]
    return r",\quad ".join(parts)


def _name(name: str) -> str:
    """Typeset a name: theta2_xx gives θ with the subscript 2,xx."""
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
