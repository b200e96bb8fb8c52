"""Numerical checks of a problem's formulas, before any training."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import sympy
import torch
from torch import Tensor

from lightning_pmsm.errors import InputError, located
from lightning_pmsm.geometry.axes import at_random_times, at_time, moved_to
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.integration.choice import PROBES, chosen
from lightning_pmsm.geometry.integration.quadrature import Quadrature
from lightning_pmsm.geometry.integration.values import operator_values
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.geometry.roots import bisected
from lightning_pmsm.geometry.shape import Shape
from lightning_pmsm.geometry.surfaces import KINKED, argument_of
from lightning_pmsm.problem.definitions.tabulated import TableDefinition
from lightning_pmsm.problem.focus import is_uncrossed
from lightning_pmsm.problem.integrals import require_places_inside
from lightning_pmsm.problem.poles import pole_without_integral
from lightning_pmsm.problem.statement import Statement
from lightning_pmsm.symbolic import algebra, hints
from lightning_pmsm.symbolic.algebra import calls_in
from lightning_pmsm.symbolic.basis import autograd_jets
from lightning_pmsm.symbolic.integrals import holds_any, integrals_in
from lightning_pmsm.tables.columns import Columns
from lightning_pmsm.tables.labels import TIME, place_of

_POINTS = 2000


def require_a_shape(box: Box) -> None:
    """Refuse cuts that leave nothing, and one that takes nothing."""
    if not isinstance(box, Shape):
        return
    if not len(box.stock):
        raise InputError(
            "without: nothing is left of the domain. Each region names what is taken away, so to keep a disc, "
            f"write {' + '.join(f'{axis}^2' for axis in box.space_names[:2])} > 1"
        )
    if box.span and box.moves:
        for t in box.span:
            if not box.holds(box.points(_POINTS, (t, t), Random("ends"))).any():
                raise InputError(f"without: nothing is left of the domain at t = {abs(t):g}; shorten the time")
    for cut in box.cuts:
        if not box.has_wall(cut):
            raise InputError(
                f"without.{cut.name}: it cuts nothing from the domain, as it lies outside the box or within another "
                "region; correct its inequality, or remove it"
            )


def require_enough_equations(problem: Statement, residuals: list[sympy.Expr], written: int) -> None:
    """Refuse too few equations, or too many complex ones. The `residuals` are the real parts of so many `written`."""
    fields, count = problem.fields, len(problem.complex_fields)
    real = len(problem.real_fields) - len(problem.switched)
    if written < len(fields):
        raise InputError(
            f"equations: {len(fields)} fields ({', '.join(fields)}) need {len(fields)} equations, "
            f"but there are {written}; add one for each field"
        )
    if len(residuals) < real or (written == len(fields) and len(residuals) > written + count):
        raise InputError(
            f"equations: {count} complex field(s) need as many complex equations, and there are "
            f"{len(residuals) - written}. In the equation of a real field, take re(...), im(...) or abs(...)"
        )
    if sum(bool(algebra.jets_in([residual], problem.real_fields)) for residual in residuals) < real:
        raise InputError(
            "equations: one that holds the fields under integrals alone does not fix a field at each point. If it "
            f"normalises a mode: {hints.EIGENVALUES}"
        )


def _regions(problem: Statement, inside: Tensor, random: Random) -> list[tuple[str, Operator, Tensor]]:
    """Return each set of residuals with its key, and with points where it must hold, made from points inside."""
    box, start = problem.box, at_time(problem.box.space(inside), problem.start_time)
    regions = [(problem.start_key, problem.initial, box.kept_inside(start)), ("equations", problem.equations, inside)]
    for wall in problem.walls:
        points = wall.placed(box, inside, random)
        regions.append((f"boundary.{wall.key}", wall.conditions, points[wall.applies(box, points)]))
    return [(key, operator, points) for key, operator, points in regions if len(operator) and len(points)]


def require_a_clear_time(problem: Statement, tables: Mapping[str, Columns]) -> None:
    """Refuse a file's column t if it may be the field T: in a table that multiplies T's rate or its curvature.

    Such a coefficient is a property of the material, whereas data, sources and velocities do change with time.
    """
    for name, table in tables.items():
        if "T" not in problem.fields or table.labels.get(TIME) != TIME or TIME in table.units or "T" in table:
            continue
        for equation in problem.equations.expressions:
            jets = (
                jet for jet in algebra.jets_in([equation], ["T"]) if len(jet[1]) > 1 or problem.box.dimension in jet[1]
            )
            if any(algebra.jets_in([algebra.partial(equation, algebra.jet(*jet))], [name]) for jet in jets):
                raise InputError(
                    f"definitions.{name}: {table.label}: the column t could be the time or the field T, as {name} is a "
                    "coefficient; call it time or T"
                )


def require_finite(problem: Statement) -> None:
    """Refuse a problem whose data, sources or coefficients are not given and finite where they are used."""
    if not problem.scope.complete:
        return
    random = Random("finite")
    inside = problem.box.points(_POINTS, problem.span, random)
    if problem.span:
        inside[:100, -1], inside[100:200, -1] = problem.span
    inside = problem.box.kept_inside(inside)
    for name, definition in problem.scope.functions.items():
        with located(f"definitions.{name}"):
            definition(inside)
    regions = _regions(problem, inside, random)
    if problem.exact is not None:
        regions.append(("exact", problem.exact, inside))
    guessed = [algebra.jet(field) - formula for field, formula in problem.guess.items()]
    regions += [("guess", Operator([residual], problem.scope), inside) for residual in guessed]
    _require_cover(problem, regions)
    _require_properties_cover(problem, regions)
    for key, operator, points in regions:
        for k, expression in enumerate(operator.expressions):
            with located(_place(key, k, operator)):
                for found in integrals_in([expression]):
                    require_places_inside(found, problem, points)
                # An integral of the fields is no more known than they are.
                opened = operator.with_integrals_as_fields
                parts = list(dict.fromkeys(_data_parts(opened.expressions[k], opened.scope.fields)))
                _require_finite_parts(problem, parts, points)
                if key in (problem.start_key, "equations"):
                    _require_bounded_source(problem, expression, points[-1:])
                if key == "equations" and (pole := pole_without_integral(problem, expression, points)) is not None:
                    _refuse_any(problem, pole)


def _require_cover(problem: Statement, regions: list[tuple[str, Operator, Tensor]]) -> None:
    """Refuse a table that does not cover the points where a formula depends on it. A condition may switch it off."""
    everywhere = at_random_times(problem.box.sample(_POINTS, Random("cover")), problem.span, Random("times"))
    regions = regions + [(f"without.{c.name}", Operator(c.arguments, problem.scope), everywhere) for c in problem.cuts]
    for (name, table), (key, operator, points) in itertools.product(problem.scope.functions.items(), regions):
        if isinstance(table, TableDefinition) and algebra.jets_in(operator.expressions, [name]):
            with located(f"definitions.{name}: {table.source}"):
                table.require_cover(points[_depends_on(name, operator, points)], key)


def _require_properties_cover(problem: Statement, regions: list[tuple[str, Operator, Tensor]]) -> None:
    """Refuse a table against fields and coordinates that is used beyond its coordinates."""
    columns = {name: axis for axis, name in enumerate(problem.coordinates)}
    for (name, table), (key, operator, points) in itertools.product(problem.properties.items(), regions):
        if columns.keys() & table.names and (calls := table.calls_in(operator.expressions)):
            freed = [e.xreplace(dict.fromkeys(calls, algebra.jet(name))) for e in operator.expressions]
            used = points[_depends_on(name, Operator(freed, operator.scope), points)]
            with located(f"definitions.{name}: {table.source}"):
                table.require_cover({axis: used[:, column] for axis, column in columns.items()}, key)


def _depends_on(name: str, operator: Operator, points: Tensor) -> Tensor:
    """Tell where an operator has a slope in a definition, or switches by it, for fields with random values."""
    scope = replace(operator.scope, fields=(name, *operator.scope.fields))
    switches = [switch for e in operator.expressions for switch in calls_in(e, (*algebra.JUMPING, *KINKED))]
    freed = Operator([*operator.expressions, *map(argument_of, switches)], scope)
    jets = 0.5 + Random("cover").uniform(len(freed.basis), len(points), len(scope.fields))
    return (freed.at(points).linearised(jets)[1][..., 0] != 0).any(0).any(0)


def _place(key: str, k: int, operator: Operator) -> str:
    return key if len(operator) == 1 else f"{key}[{k + 1}]"


def _data_parts(expression: sympy.Expr, fields: tuple[str, ...]) -> list[sympy.Expr]:
    """Return the largest parts of an expression that hold no field."""
    if not algebra.jets_in([expression], fields):
        return [] if expression.is_Number else [expression]
    if algebra.is_call(expression, algebra.GATE):
        condition, value = expression.args
        behind = [] if algebra.jets_in([condition], fields) else _data_parts(value, fields)
        return [*_data_parts(condition, fields), *(algebra.gated(condition, part) for part in behind)]
    arguments = list(expression.args)
    if expression.is_Mul:  # A factor may overflow where the product does not, as in the slope of a narrow sech.
        holding = [argument for argument in arguments if algebra.jets_in([argument], fields)]
        arguments = [sympy.Mul(*(argument for argument in arguments if argument not in holding)), *holding]
    return [part for argument in arguments for part in _data_parts(argument, fields)]


def _refuse_any(problem: Statement, points: Tensor) -> None:
    if len(points := points[~problem.box.removed(points)]):
        where = place_of(problem.coordinates, points[0].tolist())
        raise InputError(
            f"the formula is not finite at {where}; look for a division by zero, an overflow, or a root or "
            "logarithm of a negative number, and change the formula or the domain"
        )


def _require_bounded_source(problem: Statement, expression: sympy.Expr, point: Tensor) -> None:
    """Refuse data and sources that are infinite at a corner or the centre. A coefficient such as 1/r may be.

    A 0/0 at a single point, as in sin(x)/x, does no harm, and neither does a pole on a face that nothing crosses.
    """
    source = sympy.Add(*(a for a in sympy.Add.make_args(expression) if not holds_any(a, problem.scope.fields)))
    unit = torch.tensor([[0.0], [0.5], [1.0]], dtype=torch.float64, device="cpu")
    unit = unit.repeat(1, problem.box.dimension)
    for (axis, side), end in problem.ends.items():
        is_free = problem.box.face_name((axis, side)) in problem.free_walls
        if is_free and (problem.controls or is_uncrossed((axis, side), end, problem)):
            unit[2 * side, axis] = 0.5
    points = moved_to(point.expand(3, -1), problem.box.from_unit(unit))
    _refuse_any(problem, points[Operator([source], problem.scope)(points)[:, 0].isinf()])


def _require_finite_parts(problem: Statement, parts: list[sympy.Expr], points: Tensor) -> None:
    """Test the points themselves, then beside each zero of a denominator that lies between them."""
    if not parts:
        return
    operator = Operator(parts, problem.scope)
    values = operator(points)
    _refuse_any(problem, points[~values.isfinite().all(1)])
    suspects = {p.base for part in parts for p in part.atoms(sympy.Pow) if p.exp.is_Number and p.exp < 0}
    for function in (f for part in parts for f in part.atoms(sympy.Function)):
        name, argument = algebra.function_name(function), function.args[0]
        if name == "tan" or (name == "abs" and suspects):
            suspects.add(algebra.call("cos", argument) if name == "tan" else argument)
    for suspect in suspects:
        if (zero := _zero_of(Operator([suspect], problem.scope), points)) is not None:
            _refuse_any(problem, zero[~(operator(zero).abs() <= 1e3 * values.abs().amax(0)).all(1)])


def _zero_of(denominator: Operator, points: Tensor) -> Tensor | None:
    """Find one point just beside a sign change of the denominator by bisection, or None if there is no such change."""
    values = denominator(points)[:, 0]
    if not values.min() < 0 < values.max():
        return None
    below, above = points[values.argmin()][None], points[values.argmax()][None]
    return bisected(lambda middle: denominator(middle) <= 0, below, above, halvings=36)[1]


def exact_defects(problem: Statement, point_sets: list[Tensor]) -> dict[str, float]:
    """Measure how far `exact` is from satisfying each key, relative to the size of its terms, from points inside."""
    exact, inside, defects = problem.exact, torch.cat(point_sets), {}
    assert exact is not None and problem.exact_fields == problem.scope.fields
    fields = partial(autograd_jets, exact)
    for key, operator, points in _regions(problem, inside, Random("exact")):
        jets = autograd_jets(exact, points, operator.basis)
        slopes = operator.at(points).linearised(jets)[1]
        quadrature = chosen(
            Quadrature(), operator.integrals, operator.scope, fields, points[:PROBES], problem.span, 1e-9
        )
        values = operator_values(operator, points, fields, quadrature.quadrature)
        typical = autograd_jets(exact, inside, operator.basis).abs().amax(1, keepdim=True)
        sizes = (slopes.abs() * torch.maximum(jets.abs(), typical)).amax((1, 2, 3))
        for k, defect in enumerate((values.abs().amax(0) / sizes.clamp_min(1e-300)).tolist()):
            defects[_place(key, k, operator)] = defect
    for interface in problem.interfaces:
        sides, flux = interface.surface.sides(interface.surface.sample(problem.span)), interface.conditions
        above, below = (torch.cat([exact(z), flux(z, autograd_jets(exact, z, flux.basis))], 1) for z in sides)
        typical = torch.cat([exact(inside), flux(inside, autograd_jets(exact, inside, flux.basis))], 1).abs().amax(0)
        defects[interface.name] = ((above - below).abs().amax(0) / typical.clamp_min(1e-300)).max().item()
    return defects
