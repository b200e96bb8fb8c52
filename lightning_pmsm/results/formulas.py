"""Reading the formulas that users ask of a solution, with every name that its problem declares."""

from lightning_pmsm.errors import located, shorten, unknown
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.symbolic.calculus import Calculus
from lightning_pmsm.symbolic.parser import Parser


def parser_for(problem: Problem) -> Parser:
    """Return a parser that knows the coordinates, fields, parameters, unknowns, definitions and tables.

    Each one has a calculus of its own, so that questions neither change the problem nor use up its allowance of terms.
    """
    calculus = Calculus(problem.calculus.coordinates, problem.direction)
    calculus.axes_of = dict(problem.calculus.axes_of)
    parser = Parser(problem.box.space_names, calculus)
    parser.names = dict(problem.names)
    parser.example_field = problem.fields[0]
    return parser


def require_field(text: str, problem: Problem) -> None:
    """Refuse what cannot stand in for a field. Any name or formula can, if it has one value at each point."""
    problem = problem.family or problem
    if isinstance(text, str) and text.isidentifier() and "_" not in text and text not in problem.names:
        raise unknown("field", text, [*problem.outputs, *defined_names(problem)])
    with located(f"field {shorten(text)}"):
        parser_for(problem).formula(text)


def defined_names(problem: Problem) -> list[str]:
    """List the parameters, definitions, tables and unknown constants: all names that `predict` does not give."""
    return [name for name in problem.names if name not in (*problem.coordinates, *problem.outputs)]
