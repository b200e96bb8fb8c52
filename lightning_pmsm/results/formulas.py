"""Reading the formulas that users ask of a solution, with every name that its problem declares."""

from collections.abc import Sequence

from lightning_pmsm.errors import located, shorten, unknown
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.symbolic.calculus import Calculus
from lightning_pmsm.symbolic.complex_numbers import is_complex
from lightning_pmsm.symbolic.parser import Parser
from lightning_pmsm.tables.arrays import part_names


def parser_for(problem: Problem) -> Parser:
    """Return a parser that knows the coordinates, fields, parameters, unknowns, definitions and tables.

    Each one has a calculus of its own, so that questions neither change the problem nor use up its allowance of terms.
    """
    parser = Parser(problem.box.space_names, Calculus(problem.calculus.coordinates, problem.direction))
    parser.learn_from(problem.parser)
    return parser


def require_field(text: str, problem: Problem) -> None:
    """Refuse what cannot stand in for a field. Any name or formula can, if it has one value at each point."""
    problem = problem.family or problem
    if isinstance(text, str) and text.isidentifier() and "_" not in text and text not in problem.names:
        raise unknown("field", text, [*problem.outputs, *defined_names(problem)])
    with located(f"field {shorten(text)}"):
        parser_for(problem).complex_formula(text)


def defined_names(problem: Problem) -> list[str]:
    """List the parameters, definitions, tables and unknown constants: all names that `predict` does not give."""
    return [
        name for name in problem.names if name not in (*problem.coordinates, *problem.outputs, *problem.real_outputs)
    ]


def complex_among(formulas: Sequence[str], problem: Problem) -> list[bool]:
    """Tell which formulas are complex."""
    parser, found = parser_for(problem.family or problem), []
    for formula in formulas:
        with located(shorten(formula)):
            found.append(is_complex(parser.complex_formula(formula)))
    return found


def real_columns(formulas: Sequence[str], problem: Problem, parts: Sequence[str] = ("re", "im")) -> list[str]:
    """Replace each complex formula by these functions of it. The parts of a field keep their names, such as psi_re."""
    columns: list[str] = []
    for formula, is_split in zip(formulas, complex_among(formulas, problem), strict=True):
        if formula in problem.complex_fields and parts == ("re", "im"):
            columns += part_names(formula)
        else:
            columns += [f"{part}({formula})" for part in parts] if is_split else [formula]
    return list(dict.fromkeys(columns))
