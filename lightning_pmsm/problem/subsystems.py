"""Fields on their own axes. Those with the same axes form a subsystem, with the equations that hold over these axes.

Every field is still a function of a whole point, and ignores the coordinates that it lacks. So is every equation, and
points that are even in the whole box are even on its own axes too.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from sympy import Expr

from lightning_pmsm.errors import InputError, located, shorten, unknown
from lightning_pmsm.problem.source import field_names
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.calculus import Calculus
from lightning_pmsm.symbolic.integrals import IntegralTerm
from lightning_pmsm.symbolic.tokens import normalised

Axes = tuple[int, ...]


class Subsystem(NamedTuple):
    """Some space axes, with the numbers of the real fields that have just those, and of their equations."""

    axes: Axes
    fields: tuple[int, ...]
    equations: tuple[int, ...]


def read_fields(value: object, space: Sequence[str], ranges: Sequence[str], timed: bool) -> dict[str, Axes]:
    """Read the key `fields`, a list of names or a mapping to coordinates, into each field's space axes."""
    with located("fields"):
        names = field_names(list(value) if isinstance(value, dict) else value)
        if len(set(names)) < len(names):
            raise InputError(
                f"'{next(n for n in names if names.count(n) > 1)}' is already declared; choose another name"
            )
    if not isinstance(value, dict):
        return dict.fromkeys(names, tuple(range(len(space))))
    found = {}
    for name, listed in zip(names, value.values(), strict=True):
        with located(f"fields.{shorten(name)}"):
            found[name] = _axes_of(listed, space, ranges, timed)
    for k in (k for k in range(len(space)) if not any(k in axes for axes in found.values())):
        raise InputError(f"domain.{space[k]}: no field has this axis; list it under fields, or remove it")
    return found


def _axes_of(listed: object, space: Sequence[str], ranges: Sequence[str], timed: bool) -> Axes:
    coordinates = [*space, *(["t"] if timed else [])]
    if not isinstance(listed, list) or not all(isinstance(word, str) for word in listed):
        raise InputError(f"list the coordinates on which it depends, as in [{', '.join(coordinates)}], or [] for none")
    words = [*map(normalised, listed)]
    for word in (word for word in words if word not in (*coordinates, *ranges)):
        raise unknown("coordinate", word, coordinates)
    if timed and "t" not in words:
        raise InputError(
            "in a problem with time every field has t; add it. What is fitted and constant goes under unknowns"
        )
    return tuple(k for k, name in enumerate(space) if name in words)


def axes_in(formula: Expr, calculus: Calculus, count: int) -> Axes:
    """Return those of the first so many axes on which a formula depends."""
    found: set[int] = set()
    for symbol in algebra.symbols_in(formula):
        if jet := algebra.split_jet(symbol):
            found.update(calculus.axes_of.get(jet[0], range(count)))
        else:
            names = {part.name for part in (symbol.variables if isinstance(symbol, IntegralTerm) else [symbol])}
            found.update(k for k in range(count) if calculus.coordinates[k] in names)
    return tuple(sorted(axis for axis in found if axis < count))


def subsystems_of(fields: Mapping[str, Axes], equations: Sequence[Axes], space: Sequence[str]) -> tuple[Subsystem, ...]:
    """Match the equations, which hold over these axes, with the fields. Each set of axes needs as many of both."""
    own, names = list(fields.values()), list(fields)
    if len(set(own)) == 1:
        return (Subsystem(own[0], tuple(range(len(own))), tuple(range(len(equations)))),)
    for k, axes in enumerate(equations):
        if axes not in own:
            raise InputError(f"equations[{k + 1}]: {no_such_field(axes, fields, space)}")
    found = [Subsystem(axes, _numbers(own, axes), _numbers(equations, axes)) for axes in dict.fromkeys(own)]
    for part in (part for part in found if len(part.equations) < len(part.fields)):
        crowded = next((own for own in found if len(own.equations) > len(own.fields)), None)
        raise InputError(
            f"equations: {', '.join(names[f] for f in part.fields)} need(s) {len(part.fields)} equation(s) "
            f"{over(part.axes, space)}, and there are {len(part.equations)}. Add one. The law of a free end or of a "
            "tank is an equation too, with the other fields at a place, as in s_t = -c_x(x=s)"
            + (f". There are too many {over(crowded.axes, space)}" if crowded else "")
        )
    return tuple(found)


def _numbers(items: Iterable[Axes], axes: Axes) -> tuple[int, ...]:
    return tuple(k for k, item in enumerate(items) if item == axes)


def over(axes: Axes, space: Sequence[str]) -> str:
    """Name some axes, as in 'over x and r'."""
    return f"over {' and '.join(space[k] for k in axes)}" if axes else "without a space axis"


def no_such_field(axes: Axes, fields: Mapping[str, Axes], space: Sequence[str]) -> str:
    """Say that a formula holds over axes which no field has together, and how to mend that."""
    example = next((f"{name}({space[own[-1]]}=...)" for name, own in reversed(list(fields.items())) if own), "")
    return f"it holds {over(axes, space)}, but no field has just that. Take a field at a place, as in {example}"
