"""Reading the formulas that users ask of a solution, with every name that its problem declares."""

from collections.abc import Sequence

from sympy import Expr

from lightning_pmsm.errors import located, shorten, unknown
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.symbolic.calculus import Calculus
from lightning_pmsm.symbolic.complex_numbers import is_complex
from lightning_pmsm.symbolic.parser import Parser
from lightning_pmsm.symbolic.values import component_text, components, squeezed
from lightning_pmsm.tables.arrays import part_names


def parser_for(problem: Problem) -> Parser:
    """Return a parser that knows the coordinates, fields, parameters, unknowns, definitions and tables.

    Each one has a calculus of its own, so that questions neither change the problem nor use up its allowance of terms.
    """
    parser = Parser(problem.box.space_names, Calculus(problem.calculus.coordinates, problem.direction))
    parser.learn_from(problem.parser)
    return parser


def scalars_of(formulas: Sequence[str], problem: Problem) -> list[tuple[str, Expr]]:
    """Read formulas into scalars, each with its own text: U1, U2 for a vector, and A[1][1], A[1][2] for a tensor."""
    problem = problem.family or problem
    parser, found = parser_for(problem), list[tuple[str, Expr]]()
    for formula in formulas:
        with located(shorten(formula)):
            scalars = components(squeezed(parser.value(formula)))
        names = problem.vectors.get(formula) or [component_text(formula, index) for index in scalars]
        found += zip(names, scalars.values(), strict=True)
    return found


def require_field(text: str, problem: Problem) -> None:
    """Refuse what cannot stand in for a field. Any name or formula can, if it has one value at each point."""
    problem = problem.family or problem
    if isinstance(text, str) and text.isidentifier() and "_" not in text and text not in problem.names:
        raise unknown("field", text, [*problem.outputs, *defined_names(problem)])
    with located(f"field {shorten(text)}"):
        parser_for(problem).value(text)


def defined_names(problem: Problem) -> list[str]:
    """List the parameters, definitions, tables and unknown constants: the scalars that `predict` does not give."""
    taken = (*problem.coordinates, *problem.outputs, *problem.real_outputs, *problem.vectors)
    return [name for name, value in problem.names.items() if name not in taken and isinstance(squeezed(value), Expr)]


def real_columns(formulas: Sequence[str], problem: Problem, parts: Sequence[str] = ("re", "im")) -> list[str]:
    """Replace a vector by its components, and a complex formula by these functions of it or by psi_re and psi_im."""
    columns: list[str] = []
    for formula, scalar in scalars_of(formulas, problem):
        if formula in problem.complex_fields and parts == ("re", "im"):
            columns += part_names(formula)
        else:
            columns += [f"{part}({formula})" for part in parts] if is_complex(scalar) else [formula]
    return list(dict.fromkeys(columns))
