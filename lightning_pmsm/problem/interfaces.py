"""The conditions on a surface across which a coefficient jumps.

An equation Σ c ∂f/∂a + ... = 0 in which f jumps on g = 0 holds a delta of the size Σ c (∂g/∂a) [f], where [f] is the
jump. The second derivatives outside of any such f add to it, since the fields have kinks there. The size must be zero.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import sympy
from sympy import Expr, Symbol
from torch import Tensor

from lightning_pmsm.errors import InputError
from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.operators import Operator, Scope
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.geometry.surfaces import Surface, face_level, levels_in
from lightning_pmsm.problem.smoothness import crosses_a_jump, jumps_across
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.algebra import calls_in
from lightning_pmsm.symbolic.calculus import Derivative, Switch

MAX_INTERFACES = 40


@dataclass(frozen=True)
class Interface:
    """A surface on which the fields may have a kink, and the fluxes that are the same on both its sides."""

    name: str
    """The name of its loss term."""
    surface: Surface
    conditions: Operator

    @property
    def weight(self) -> int:
        """Its share of the boundary's rows, which is that of one face of the box."""
        return 1

    def placed(self, box: Box, points: Tensor, random: Random | None = None) -> Tensor:
        """Move points onto the surface. One that does not get there has two like sides, and so does no harm."""
        return box.landed(lambda z, _: self.surface.projected(z), box.holds, points, random)

    def applies(self, box: Box, points: Tensor) -> Tensor:
        """Tell at which of the placed points the conditions hold."""
        return box.holds(points)


def space_order(expression: Expr, scope: Scope) -> int:
    """Return the highest order in space of any field's derivative."""
    time = scope.box.dimension
    return max((len(index) - index.count(time) for _, index in algebra.jets_in([expression], scope.fields)), default=0)


def surfaces_of_jumps(expressions: Sequence[Expr], scope: Scope, span: Span | None) -> list[Surface]:
    """Return the surfaces in the box on which an expression jumps, and any periodic seam at which it does."""
    box = scope.box
    found: dict[Expr, Surface] = {}
    for surface in (Surface(level, box) for level in levels_in(expressions, algebra.JUMPING)):
        if any(jumps_across(expression, surface, scope, span) for expression in expressions):
            seams = [a for a in range(box.dimension) if box.periodic[a] and surface.differs_between_ends(a, span)]
            found |= {s.level: s for s in (surface, *(Surface(face_level(box, (a, 0)), box) for a in seams))}
    return list(found.values())


def is_nested(equations: Sequence[Expr], stand_ins: Mapping[Derivative, Symbol]) -> bool:
    """Tell whether the derivative of a formula that jumps is differentiated again, or stands outside the equations."""
    present = {symbol for equation in equations for symbol in equation.free_symbols}
    return not present >= set(stand_ins.values()) or any(symbol.name.endswith("'") for symbol in present)


def find_interfaces(
    equations: Sequence[Expr], stand_ins: Mapping[Derivative, Symbol], scope: Scope, span: Span | None
) -> tuple[Interface, ...]:
    """Find the interfaces of equations in which each derivative of a formula that jumps is a symbol."""
    used = {symbol: d for d, symbol in stand_ins.items() if any(e.has(symbol) for e in equations)}
    if is_nested(equations, stand_ins):
        raise InputError("only an equation can hold it, as a flux whose derivative is taken once")
    fluxes = [derivative.formula for derivative in used.values()]
    if any(space_order(e, scope) > 2 for e in equations) or any(space_order(f, scope) > 1 for f in fluxes):
        raise InputError("the conditions at a jump are known only for equations of second order")
    if any(_jumps_in_time(derivative, scope, span) for derivative in used.values()):
        raise InputError("the field itself would jump at that time")
    surfaces = surfaces_of_jumps(fluxes, scope, span)
    if len(surfaces) > MAX_INTERFACES:
        raise InputError(f"there are more than the limit of {MAX_INTERFACES} interfaces")
    interfaces = []
    for k, surface in enumerate(surfaces, 1):
        conditions = [flux for e in equations if (flux := _flux(e, used, surface, scope, span)) is not None]
        if not conditions:
            raise InputError("no diffusion acts across it, so the field itself would jump")
        interfaces.append(Interface(f"interface_{k}", surface, Operator(conditions, scope)))
    return tuple(interfaces)


def _jumps_in_time(derivative: Derivative, scope: Scope, span: Span | None) -> bool:
    arguments = {switch.args[0] for switch in calls_in(derivative.formula, algebra.JUMPING)}
    timed = [Switch(derivative.formula, a, derivative.axis) for a in arguments if a.free_symbols == {Symbol("t")}]
    return derivative.axis == scope.box.dimension and any(crosses_a_jump(switch, scope, span) for switch in timed)


def _flux(
    equation: Expr, derivatives: Mapping[Symbol, Derivative], surface: Surface, scope: Scope, span: Span | None
) -> Expr | None:
    """Return the flux that is continuous across the surface, less a common factor, or None if there is none."""
    normal = (*surface.gradient, surface.rate)
    parts = [(algebra.partial(equation, s), normal[d.axis] * d.formula) for s, d in derivatives.items()]
    parts += [_kink_part(equation, field, normal) for field in scope.fields]
    if not (parts := [(factor, part) for factor, part in parts if factor != 0 and part != 0]):
        return None
    ratios = [factor / parts[0][0] for factor, _ in parts]
    nonlinear = any(factor.has(*derivatives) for factor, _ in parts)
    if nonlinear or any(space_order(r, scope) or jumps_across(r, surface, scope, span) for r in ratios):
        axis = next((a for a, slope in zip(scope.box.names, normal, strict=False) if slope != 0), scope.box.names[0])
        raise InputError(
            "it is multiplied by what jumps too. Put the whole flux under one derivative, "
            f"(k*{scope.fields[0]}_{axis})_{axis}"
        )
    flux = sympy.Add(*(ratio * part for ratio, (_, part) in zip(ratios, parts, strict=True)))
    if space_order(flux, scope) == 0 and jumps_across(flux, surface, scope, span):
        raise InputError("no diffusion acts across it, so the field itself would jump")
    return flux if space_order(flux, scope) else None


def _kink_part(equation: Expr, field: str, normal: Sequence[Expr]) -> tuple[Expr, Expr]:
    """Return the coefficient of a field's second derivative across the surface, and its first derivative across it."""
    pairs = itertools.combinations_with_replacement(range(len(normal)), 2)
    present = equation.free_symbols
    seconds = [(a, b) for a, b in pairs if algebra.jet(field, (a, b)) in present]
    slopes = {(a, b): algebra.partial(equation, algebra.jet(field, (a, b))) for a, b in seconds}
    across = sympy.Add(*(normal[a] * algebra.jet(field, (a,)) for a in range(len(normal) - 1)))
    size = sympy.Add(*(component**2 for component in normal[:-1]))
    return sympy.Add(*(slope * normal[a] * normal[b] for (a, b), slope in slopes.items())) / size, across
