"""Telling the user of values of a field that lie beyond a table against that field."""

from collections.abc import Iterator

import sympy
from torch import Tensor

from lightning_pmsm.geometry.axes import at_time
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.problem.statement import Statement
from lightning_pmsm.symbolic import algebra

_POINTS = 2000
_SLACK = 1e-3
"""A value that lies beyond a table by less than this share of its range is not reported."""


def beyond_tables(problem: Statement, field: str, values: Tensor, origin: str) -> Iterator[str]:
    """Tell of each table in use whose range these values of a field leave. `origin` says where they come from."""
    if not len(values := values[values.isfinite()]):
        return
    least, greatest = values.min().item(), values.max().item()
    for table in problem.properties.values():
        if field in table.names and table.calls_in(problem.expressions):
            low, high = table.range_of(field)
            if max(low - least, greatest - high) > _SLACK * (high - low):
                yield (
                    f"{field} reaches {least if low - least > greatest - high else greatest:.4g} in {origin}, but the "
                    f"table of {table.name} has {field} in [{low:g}, {high:g}] only, and levels off beyond; add rows, "
                    "or check the units"
                )


def given_beyond_tables(problem: Statement) -> Iterator[str]:
    """Tell of the initial values, wall values and measurements that lie beyond a table."""
    if not problem.properties or not problem.scope.complete:
        return
    box, random = problem.box, Random("ranges")
    inside = box.points(_POINTS, problem.span, random)
    for field in problem.real_fields:
        if (formula := problem.start.get((field, 0))) is not None:
            points = box.kept_inside(at_time(box.space(inside), problem.start_time))
            yield from beyond_tables(problem, field, Operator([formula], problem.scope)(points), problem.start_key)
        for wall in problem.walls:
            if formulas := list(_values_set_by(wall.conditions, field)):
                points = wall.placed(box, inside, random)
                values = Operator(formulas, wall.conditions.scope)(points[wall.applies(box, points)])
                yield from beyond_tables(problem, field, values, f"boundary.{wall.key}")
        yield from beyond_tables(problem, field, problem.measured(field), "data")


def _values_set_by(conditions: Operator, field: str) -> Iterator[sympy.Expr]:
    """Yield the formula of each condition that can be written as field = formula."""
    symbol = algebra.jet(field)
    for condition in conditions.expressions:
        if algebra.jets_in([condition], conditions.scope.fields) == [(field, ())]:
            slope = algebra.partial(condition, symbol)
            if slope != 0 and not slope.has(symbol) and not algebra.table_calls_in(condition):
                yield -condition.xreplace({symbol: sympy.S.Zero}) / slope
