"""Reading the key `guess`, the state from which a steady problem starts."""

from sympy import Expr

from lightning_pmsm.errors import InputError, located, shorten, unknown
from lightning_pmsm.problem.conditions import listed, read_explicit
from lightning_pmsm.problem.statement import Statement
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.integrals import holds_any
from lightning_pmsm.symbolic.parser import Parser
from lightning_pmsm.symbolic.values import components


def read_guess(value: object, parser: Parser, problem: Statement) -> dict[str, Expr]:
    """Return a formula of the coordinates for each of the real fields that has a guess."""
    if problem.span is not None:
        raise InputError(f"guess: only a steady problem takes one, and this starts from {problem.start_key}; remove it")
    names = list(dict.fromkeys([*problem.vectors, *problem.fields, *problem.real_fields]))
    ends = [end for both in problem.calculus.stretched.values() for end in both]
    for place, text in listed("guess", value):
        with located(place):
            left, right = (side.strip() for side in parser.sides(text))
            if left.partition("[")[0] not in names:
                raise unknown("field", left, names, f"A guess is written as {names[0]} = formula")
            others = [f for f in problem.scope.fields if not algebra.jets_in(ends, [f])]
            if any(holds_any(e, others) for e in components(parser.value(right)).values()):
                raise InputError(f"'{shorten(right)}' holds a field or an unknown; write a formula of the coordinates")
    return {field: e for (field, _), e in read_explicit("guess", value, parser, problem.real_fields).items()}
