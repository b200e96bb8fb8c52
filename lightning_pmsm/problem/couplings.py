"""Refusing parts that do not fit together: fields on their own axes, free ends, and data at both ends of the time."""

import itertools
from collections.abc import Sequence

from lightning_pmsm.errors import InputError, located, shorten
from lightning_pmsm.geometry.axes import instant
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.problem.statement import Statement
from lightning_pmsm.problem.subsystems import no_such_field
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.calculus import Switch
from lightning_pmsm.symbolic.integrals import holds_any

_POINTS = 100


def require_room_between_ends(problem: Statement) -> None:
    """Refuse a free end that has no first value, or that starts without room. The problem is the one that is solved."""
    first = {algebra.jet(field): formula for (field, order), formula in problem.start.items() if not order}
    first |= {algebra.jet(field): formula for field, formula in problem.guess.items()}
    points = problem.box.points(_POINTS, instant(problem.start_time), Random("ends"))
    for axis in problem.calculus.stretched:
        length, key = problem.calculus.length(axis).xreplace(first), problem.start_key if problem.span else "guess"
        for field, _ in algebra.jets_in([length], problem.real_fields):
            raise InputError(f"{key}: the free end {field} needs a first value; begin with '{field} = ...'")
        if not (Operator([length], problem.scope)(points) > 0).all():
            raise InputError(
                f"{key}: {problem.box.names[axis]} has no length between its ends at first. If it grows from nothing, "
                "start a little later, from a thin layer"
            )


def require_data_at_both_ends(problem: Statement) -> None:
    """Refuse terminal conditions that do not stand for the initial data which some fields lack."""
    assert problem.terminal is not None
    conditions, fields = problem.terminal.conditions, problem.terminal_fields
    wanted = sum(problem.time_orders[problem.real_fields.index(field)] for field in fields)
    with located("terminal"):
        if not fields:
            raise InputError("every field has initial data; give each one either initial or terminal data")
        if problem.infinite:
            raise InputError("with initial data too, the domain has to be finite; give its ends conditions")
        for field in (field for field in fields if not any(holds_any(e, [field]) for e in conditions.expressions)):
            raise InputError(f"{field} has neither initial nor terminal data; add '{field} = ...' under one of them")
        if len(conditions) != wanted:
            raise InputError(f"{', '.join(fields)} need(s) {wanted} condition(s) here, and there are {len(conditions)}")


def require_continuous_fields(crossed: Sequence[Switch], problem: Statement) -> None:
    """Refuse a flux such as (c/K)_x where K jumps, which makes c jump too, and give the forms that are solved."""
    for switch in (own for own in crossed if own.axis < problem.box.space_dimension):
        jets = algebra.jets_in([switch.formula], problem.real_fields)
        if len(jets) == 1 and not jets[0][1]:
            u, x, text = jets[0][0], problem.coordinates[switch.axis], shorten(problem.calculus.text(switch.formula))
            raise InputError(
                f"'{text}' has to be continuous where {shorten(problem.calculus.equality(switch.argument))}, so {u} "
                f"jumps there, and a field cannot. Solve for that formula instead: for {u}_t = (D*K*({u}/K)_{x})_{x}, "
                f"write the field w, the definition {u}: K*w, and K*w_t = (D*K*w_{x})_{x}. Or give each layer its own "
                "axis and field; see docs/coupled.md"
            )


def require_own_axes(problem: Statement) -> None:
    """Refuse data that vary along an axis which their field lacks, and a condition that no fields can meet."""
    for event in problem.events:
        for name in (name for name, value in event.values.items() if problem.axes_in(value)):
            raise InputError(
                f"events.{shorten(event.name)}: the new {name} varies in space; take the fields at a place"
            )
    if len(problem.subsystems) == 1:
        return
    names, given = problem.box.space_names, [(problem.start_key, f, e) for (f, _), e in problem.start.items()]
    for key, field, formula in (*given, *(("guess", *entry) for entry in problem.guess.items())):
        for axis in set(problem.axes_in(formula)) - set(problem.field_axes[field]):
            raise InputError(
                f"{key}: {field} does not depend on {names[axis]}, but its formula does; remove that, or add "
                f"{names[axis]} under fields"
            )
    for wall in problem.walls:
        for condition, (axis, _) in itertools.product(wall.conditions.expressions, wall.faces):
            with located(f"boundary.{wall.key}: '{shorten(problem.calculus.text(condition))} = 0'"):
                if not holds_any(condition, [f for f, axes in problem.field_axes.items() if axis in axes]):
                    raise InputError(
                        f"it holds no field that has the axis {names[axis]}; put it under the faces of its own fields, "
                        "or under equations"
                    )
                if (axes := tuple(sorted({*problem.axes_in(condition), axis}))) not in problem.field_axes.values():
                    raise InputError(no_such_field(axes, problem.field_axes, names))
