"""A problem in words, as it was understood."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from lightning_pmsm.problem.definitions.tabulated import Property, TableDefinition
from lightning_pmsm.problem.statement import Statement
from lightning_pmsm.symbolic import algebra

_RADII = ("r", "R", "rho", "ρ", "radius")


def describe(problem: Statement, notes: Sequence[str]) -> str:
    """Describe a problem line by line, with parameters and definitions written out."""
    entries = [("problem", problem.name), *_names(problem), *_equations(problem)]
    return "\n".join(f"{key:<10} {words}" for key, words in [*entries, *(("note", note) for note in notes)])


def _names(problem: Statement) -> Iterator[tuple[str, str]]:
    box, text, axes = problem.box, problem.calculus.text, problem.calculus.coordinates
    for name, low, high, periodic in zip(box.names, box.lower, box.upper, box.periodic, strict=True):
        yield "domain", f"{name} in [{low:g}, {high:g}]{', periodic' if periodic else ''}"
    if not box.dimension:
        yield "domain", "none: an ODE system"
    for cut in problem.cuts:
        yield "without", f"{cut.name}, bounded by {' and '.join(map(problem.calculus.equality, cut.arguments))}"
    yield "time", f"t in [{box.span[0]:g}, {box.span[1]:g}]" if box.span else "none: a steady problem"
    yield "fields", ", ".join(problem.fields)
    yield from (("parameter", f"{name} = {value:g}") for name, value in problem.parameters.items())
    for unknown in problem.unknowns:
        arguments = f"({', '.join(axes[axis] for axis in unknown.axes)})" if unknown.axes else ""
        yield "unknown", f"{unknown.name}{arguments}, at first {text(unknown.guess)}"
    for name, table in {**problem.scope.functions, **problem.properties}.items():
        if isinstance(table, TableDefinition | Property):
            yield "table", f"{name}: a function of {' and '.join(table.names)}; {table.describe()}"
    yield from (("data", f"{name}: {len(rows):,} measured") for name, rows in problem.data.items())


def _equations(problem: Statement) -> Iterator[tuple[str, str]]:
    box, text = problem.box, problem.calculus.text
    yield from (("equation", f"{text(e)} = 0") for e in problem.equations.expressions)
    for (field, order), formula in problem.start.items():
        yield problem.start_key, f"{field}{'_t' * order} = {text(formula)}  at t = {problem.start_time:g}"
    for wall in problem.walls:
        place = wall.cut.name if wall.cut else ", ".join(map(box.face_name, wall.faces))
        yield from (("boundary", f"{text(e)} = 0  on {place}") for e in wall.conditions.expressions)
    if problem.free_walls:
        yield "boundary", f"no condition on {', '.join(problem.free_walls)}"
    if gone := [box.face_name(face) for face in box.walls if not box.has_face(face)]:
        yield "boundary", f"nothing is left of {', '.join(gone)}"
    for interface in problem.interfaces:
        kept = " and ".join([*problem.fields, *map(text, interface.conditions.expressions)])
        yield "interface", f"{problem.calculus.equality(interface.surface.level)}: {kept} are continuous"
    if problem.exact is not None:
        pairs = zip(problem.exact_fields, problem.exact.expressions, strict=True)
        yield from (("exact", f"{field} = {text(e)}") for field, e in pairs)


def notes(problem: Statement, source: Mapping[str, Any]) -> Iterator[str]:
    """Yield notes on what has been read as it is written, but may have been meant otherwise."""
    definitions = [value for value in source.get("definitions", {}).values() if not isinstance(value, dict)]
    r, u = next((name for name in problem.box.names if name in _RADII), None), problem.fields[0]
    if r is not None and re.search(r"\b(laplacian|div) *\(", str([source["equations"], definitions])):
        yield (
            f"laplacian and div are Cartesian, also on an axis named {r}. If that is a radius, write "
            f"{u}_{r}{r} + {u}_{r}/{r} for a cylinder, or {u}_{r}{r} + 2*{u}_{r}/{r} for a sphere"
        )
    present = algebra.jets_in(problem.expressions, problem.fields)
    for field in problem.fields:
        timeless = not any(name == field and problem.box.dimension in index for name, index in present)
        if (problem.is_global or timeless) and (field, ()) not in present and field not in problem.data:
            remedy = "its mean is set to zero" if timeless else "one row of data would fix it"
            yield f"only derivatives of {field} occur, so any constant may be added to it; {remedy}"
