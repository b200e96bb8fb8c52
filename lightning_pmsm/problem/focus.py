"""Infinite ends, the focus that goes with them, and the walls that a solver may put up far from it."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import sympy
import torch
from sympy import Expr, Symbol

from lightning_pmsm.errors import InputError, located, shorten, unknown
from lightning_pmsm.geometry.axes import Axis, at_time, surroundings
from lightning_pmsm.geometry.box import Box, Face
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.problem.conditions import Wall
from lightning_pmsm.problem.source import interval, resolvable
from lightning_pmsm.problem.statement import Statement
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.basis import autograd_jets
from lightning_pmsm.symbolic.parser import Parser
from lightning_pmsm.symbolic.tokens import normalised

_INFINITY = re.compile(r"([-+]?) *(\.?inf|infinity|∞)", re.IGNORECASE)
_POINTS, _FAR, _AGREED = 50, 1e6, 1e-2
"""The data are tried at so many points, so many lengths of the focus away, and must fit to this share of their size."""


@dataclass(frozen=True)
class FarWall:
    """A wall that stands for an infinite end."""

    face: Face
    place: float
    margin: float = 0.0
    """How far it lies beyond all that happens at the start. This is zero if things happen everywhere."""
    held: tuple[tuple[str, int], ...] = ()
    """The fields, each with the order of a normal derivative, that keep their values from the start on it."""


def infinite_end(end: object, parser: Parser) -> float | None:
    """Return the infinity that an end of an interval spells, or None if it is finite."""
    if isinstance(end, float):
        return end if math.isinf(end) else None
    found = _INFINITY.fullmatch(normalised(end)) if isinstance(end, str) else None
    return float(f"{found[1]}inf") if found and found[2] not in parser.names else None


def is_open(value: object, parser: Parser) -> bool:
    """Tell whether an entry of `domain` has an infinite end."""
    return isinstance(value, list) and len(value) == 2 and any(infinite_end(end, parser) for end in value)


def open_ends(name: str, value: Sequence[object], parser: Parser) -> tuple[float, float]:
    """Read the ends of an axis of which one or both are infinite."""
    with located(f"domain.{name}"):
        lower, upper = (infinite_end(end, parser) or parser.constant(end) for end in value)
        if not lower < upper:
            raise InputError("the interval is empty or reversed; write [0, inf], [-inf, 0] or [-inf, inf]")
    return lower, upper


def require_axes(foci: Mapping[str, object], axes: Sequence[str]) -> None:
    """Refuse a focus on anything but an axis of space."""
    for name in (name for name in foci if name not in axes):
        raise InputError(f"focus: {unknown('axis', name, axes, 'A focus lies in space, and holds at all times')}")


def focused(axis: Axis, value: object, parser: Parser) -> Axis:
    """Give an axis its focus. An infinite end moves to the edge of what is shown, until a far wall replaces it."""
    name, ends = axis.name, f"[{axis.lower:g}, {axis.upper:g}]"
    if value is None:
        if math.isinf(axis.upper - axis.lower):
            start = axis.lower if math.isfinite(axis.lower) else min(axis.upper - 1, 0)
            raise InputError(
                f"domain.{name}: an infinite axis needs a focus, where the answer is wanted; add "
                f"focus: {{{name}: [{start:g}, {start + 1:g}]}}, or a single number for a point"
            )
        return axis
    with located(f"focus.{name}"):
        if is_open(value, parser):
            raise InputError("a focus is finite; give the interval in which the answer is wanted")
        single = None if isinstance(value, list) else parser.constant(value)
    focus = interval(f"focus.{name}", value, parser) if single is None else (single, single)
    if focus[0] < axis.lower or focus[1] > axis.upper:
        raise InputError(f"focus.{name}: {shorten(value)} lies outside the domain, {ends}; move it, or widen that")
    lower, upper = (
        edge if math.isinf(end) else end
        for edge, end in zip(surroundings(focus), (axis.lower, axis.upper), strict=True)
    )
    if not resolvable(lower, upper):
        raise InputError(f"focus.{name}: its size cannot be resolved; widen, shift or rescale it")
    return axis._replace(lower=lower, upper=upper, focus=focus)


def focus_of_modes(ends: tuple[float, float], walls: Sequence[FarWall]) -> list[float]:
    """Return the part of an infinite axis that figures show of modes. Until the walls are known, any part will do."""
    lower, upper = ends
    focus = [
        lower if math.isfinite(lower) else min(upper - 1, -1),
        upper if math.isfinite(upper) else max(lower + 1, 1),
    ]
    for wall in walls:
        focus[wall.face[1]] = wall.place + (1 - 2 * wall.face[1]) * wall.margin
    return focus


def is_uncrossed(face: Face, end: Expr, problem: Statement) -> bool:
    """Tell whether the highest derivatives across a face all have factors that vanish on it, as S²·V_SS at S = 0."""
    axis, equations = face[0], problem.equations.expressions
    across = [jet for jet in algebra.jets_in(equations, problem.real_fields) if axis in jet[1]]
    highest = max((index.count(axis) for _, index in across), default=0)
    jets = [algebra.jet(*jet) for jet in across if jet[1].count(axis) == highest]
    try:
        slopes = (algebra.partial(equation, jet) for equation in equations for jet in jets)
        on_face = {Symbol(problem.coordinates[axis]): end}
        return bool(jets) and all(algebra.substituted(slope, on_face).is_zero for slope in slopes)
    except InputError:  # The equation is singular there.
        return False


def far_walls(walls: Sequence[FarWall], problem: Statement) -> list[Wall]:
    """Return the conditions on the far walls. Two ends of an axis share theirs if they can."""
    groups: dict[tuple[int, tuple[tuple[str, int], ...]], list[Face]] = {}
    for wall in (wall for wall in walls if wall.held):
        groups.setdefault((wall.face[0], wall.held), []).append(wall.face)

    def kept(field: str, index: algebra.Index) -> Expr:
        return algebra.jet(field, index) - problem.calculus.derivative(
            problem.start.get((field, 0), sympy.S.Zero), index
        )

    return [
        Wall(
            f"far_{problem.box.face_name(faces[0]) if len(faces) == 1 else problem.box.names[axis]}",
            tuple(faces),
            Operator([kept(field, (axis,) * order) for field, order in held], problem.scope),
        )
        for (axis, held), faces in groups.items()
    ]


def require_agreement(conditions: Operator, face: Face, problem: Statement) -> None:
    """Refuse conditions at an infinite end that the fields break at the start, since nothing comes in from there."""
    box: Box = problem.box.bare
    if not problem.scope.complete or len(problem.start) < len(problem.real_fields) or problem.unknowns:
        return
    data = Operator([problem.start[field, 0] for field in problem.real_fields], problem.scope)
    near = box.onto([face], inside := at_time(box.sample(_POINTS, Random("infinity")), problem.start_time))
    far = near.clone()
    far[:, face[0]] += (2 * face[1] - 1) * _FAR * box.lengths[face[0]]
    values, slopes = conditions.at(far).linearised(autograd_jets(data, far, conditions.basis))
    typical = autograd_jets(data, inside, conditions.basis).abs().amax(1, keepdim=True)
    sizes = (slopes.abs() * typical).amax((1, 2, 3))
    if (values.abs() > _AGREED * sizes + torch.finfo(sizes.dtype).tiny).any():
        raise InputError(
            f"{box.face_name(face)} is at infinity, where this contradicts the {problem.start_key} data. An infinite "
            "end needs no condition; remove it, or name only the finite faces"
        )
