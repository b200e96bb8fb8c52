"""A problem in words, as it was understood."""

from collections.abc import Iterator, Sequence

from sympy import Expr

from lightning_pmsm.errors import shorten
from lightning_pmsm.geometry.box import Face
from lightning_pmsm.geometry.integration.quadrature import MOST_NESTED_AXES
from lightning_pmsm.problem.definitions.tabulated import Property, TableDefinition
from lightning_pmsm.problem.statement import Statement
from lightning_pmsm.problem.subsystems import Subsystem, over
from lightning_pmsm.symbolic import algebra, hints
from lightning_pmsm.symbolic.calculus import linear_slopes
from lightning_pmsm.symbolic.controls.search import Searched
from lightning_pmsm.symbolic.curvilinear import AXES
from lightning_pmsm.symbolic.integrals import fields_under

_MOST_PRINTED = 250


def describe(problem: Statement, notes: Sequence[str]) -> str:
    """Describe a problem line by line, with parameters and definitions written out."""
    entries = [("problem", problem.name), *_names(problem), *_equations(problem)]
    return "\n".join(f"{key:<10} {words}" for key, words in [*entries, *(("note", note) for note in notes)])


def _end(problem: Statement, face: Face) -> str:
    if face in problem.infinite:
        return "inf" if face[1] else "-inf"
    return f"{float(end):g}" if (end := problem.ends[face]).is_Number else problem.calculus.text(end)


def _equation(problem: Statement, residual: Expr) -> str:
    """Write an equation out, unless that would take many seconds and fill many pages."""
    if (count := len(algebra.jets_in([residual], problem.real_fields))) <= _MOST_PRINTED:
        return f"{problem.calculus.text(residual)} = 0"
    return f"of {count:,} different derivatives, too long to print"


def _subsystem(problem: Statement, part: Subsystem) -> str:
    """Count the equations of some fields, and their conditions on each face."""
    counts = [f"{len(part.equations)} equation(s)"]
    for wall in problem.walls:
        for face in wall.faces:
            count = len(problem.conditions_on(part, wall.conditions.expressions, face[0]))
            counts += [f"{count} on {problem.box.face_name(face)}"] * bool(count)
    fields = ", ".join(problem.real_fields[f] for f in part.fields)
    return f"{fields} {over(part.axes, problem.box.space_names)}: {', '.join(counts)}"


def _names(problem: Statement) -> Iterator[tuple[str, str]]:
    box, text, axes = problem.box, problem.calculus.text, problem.calculus.coordinates
    for k, name in enumerate(box.space_names):
        low, high = (_end(problem, (k, side)) for side in (0, 1))
        focus = None if problem.eigenvalue else box.axes[k].focus
        wanted = "" if focus is None else f", with the focus {focus[0]:g}" + f" to {focus[1]:g}" * (focus[0] < focus[1])
        yield "domain", f"{name} in [{low}, {high}]{', periodic' if box.periodic[k] else ''}{wanted}"
    if problem.system.is_curved:
        left_out = [name for name in AXES[problem.system.name] if name not in box.space_names]
        yield "geometry", problem.system.name + f"; nothing depends on {' or '.join(left_out)}" * bool(left_out)
    if not box.space_dimension:
        yield "domain", "none: an ODE system"
    for cut in problem.regions:
        yield "without", f"{cut.name}, bounded by {' and '.join(map(problem.calculus.equality, cut.arguments))}"
    yield "time", f"t in [{box.span[0]:g}, {box.span[1]:g}]" if box.span else "none: a steady problem"
    complex_parts = {name: f"{name} = {name}_re + i*{name}_im" for name in problem.complex_fields}
    yield "fields", ", ".join(complex_parts.get(name, name) for name in problem.fields)
    for part in problem.subsystems if len(problem.subsystems) > 1 else ():
        yield "part", _subsystem(problem, part)
    for name, fields in problem.vectors.items():
        yield "vector", f"{name} = [{', '.join(fields)}], along {', '.join(box.space_names)}"
    yield from (("parameter", f"{name} = {value:g}") for name, value in problem.parameters.items())
    if units := problem.conventions.units:
        yield "units", ", ".join(f"{shorten(name)} in {unit}" for name, unit in units.items())
    yield from (("range", entry.describe()) for entry in problem.ranges)
    if problem.eigenvalue:
        yield "eigenvalue", problem.eigenvalue.describe()
    for unknown in () if problem.eigenvalue else problem.unknowns:
        arguments = f"({', '.join(axes[axis] for axis in unknown.axes)})" if unknown.axes else ""
        yield "unknown", f"{unknown.name}{arguments}, at first {text(unknown.guess)}"
    for name, table in {**problem.scope.functions, **problem.properties}.items():
        if isinstance(table, TableDefinition | Property):
            yield "table", f"{name}: a function of {' and '.join(table.names)}; {table.describe()}"
    for name, sensor in problem.sensors.items():
        meaning = "" if sensor.output.text == name else f" = {shorten(sensor.output.text)}"
        noise = "" if sensor.noise is None else f", with a noise of {sensor.noise:g}"
        use = "" if problem.has_data else "; not fitted, but kept for pmsm calibrate"
        yield "data", f"{shorten(name)}{meaning}: {len(sensor.values):,} measured{noise}{use}"
    for name, output in problem.named_outputs.items():
        variables = f"({', '.join(output.variables)})" if output.variables else ""
        aim = f", to within {output.tolerance:g}" if output.tolerance else ""
        yield "output", f"{name}{variables} = {shorten(output.text, 200)}{aim}"


def _equations(problem: Statement) -> Iterator[tuple[str, str]]:
    box, text = problem.box, problem.calculus.text
    yield from (("equation", _equation(problem, e)) for e in (*problem.equations.expressions, *problem.normalisation))
    for control in problem.controls:
        lower, upper = (f"{float(end):g}" if end.is_Number else text(end) for end in (control.lower, control.upper))
        is_searched = any(isinstance(call.func.table, Searched) for call in algebra.table_calls_in(control.law))
        law = "by a search at each point" if is_searched else f"at {shorten(text(control.law), _MOST_PRINTED)}"
        yield (
            "control",
            f"{control.name} in [{lower}, {upper}] {'maximises' if control.maximises else 'minimises'} {law}",
        )
    for (field, order), formula in problem.start.items():
        yield problem.start_key, f"{field}{'_t' * order} = {text(formula)}  at t = {problem.start_time:g}"
    for event in problem.events:
        actions = " and ".join(f"{name} = {text(value)}" for name, value in event.values.items()) or "stop"
        yield "event", f"{shorten(event.name)}: when {shorten(event.when, _MOST_PRINTED)}, then {actions}"
    for wall in problem.walls:
        place = wall.cut.name if wall.cut else ", ".join(map(box.face_name, wall.faces))
        key, place = ("boundary", f"on {place}") if place else (wall.key, f"at t = {problem.end_time:g}")
        yield from ((key, f"{text(e)} = 0  {place}") for e in wall.conditions.expressions)
    if problem.centres:
        yield "boundary", f"regular, with no condition, on {', '.join(map(box.face_name, problem.centres))}"
    if problem.free_walls:
        yield "boundary", f"no condition on {', '.join(problem.free_walls)}"
    if gone := [box.face_name(face) for face in box.walls if problem.ends[face].is_Number and not box.has_face(face)]:
        yield "boundary", f"nothing is left of {', '.join(gone)}"
    for interface in problem.interfaces:
        kept = " and ".join([*problem.real_fields, *map(text, interface.conditions.expressions)])
        yield "interface", f"{problem.calculus.equality(interface.surface.level)}: {kept} are continuous"
    yield from (("guess", f"{field} = {text(formula)}") for field, formula in problem.guess.items())
    if problem.exact is not None:
        pairs = zip(problem.exact_fields, problem.exact.expressions, strict=True)
        yield from (("exact", f"{field} = {text(e)}") for field, e in pairs)


def notes(problem: Statement) -> Iterator[str]:
    """Yield notes on what has been read as it is written, but may have been meant otherwise."""
    u = problem.fields[0]
    if any(len(found.limits) > MOST_NESTED_AXES for found in problem.integrals):
        yield (
            f"an integral over more than {MOST_NESTED_AXES} axes is sampled. That serves a field which fills the box, "
            "but around a narrow peak the errors of all the empty space outweigh it"
        )
    if problem.span is None and not (problem.has_data or problem.eigenvalue) and _is_homogeneous(problem):
        yield f"there is no source and no data, so {u} = 0 is a solution. If modes are wanted: {hints.EIGENVALUES}"
    present = algebra.jets_in(problem.expressions, problem.real_fields)
    for field in problem.real_fields:
        timeless = not any(name == field and problem.box.dimension in index for name, index in present)
        fixed = (field, ()) in present or len(problem.measured(field)) or fields_under(problem.expressions, [field])
        if (problem.is_global or timeless) and not fixed:
            remedy = "its mean is set to zero" if timeless else "one row of data would fix it"
            yield f"only derivatives of {field} occur, so any constant may be added to it; {remedy}"


def _is_homogeneous(problem: Statement) -> bool:
    """Tell whether all equations and conditions are linear, and hold where the fields are zero."""
    if linear_slopes(problem.expressions, problem.real_fields) is None:
        return False
    zero = {algebra.jet(*jet): algebra.number(0) for jet in algebra.jets_in(problem.expressions, problem.real_fields)}
    return all(expression.xreplace(zero) == 0 for expression in problem.expressions)
