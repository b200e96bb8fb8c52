"""Reading the integrals in equations, conditions and definitions, and their values before anything is solved."""

import ast
import re
from collections.abc import Mapping, Sequence

import sympy
import torch
from sympy import Expr, Symbol
from torch import Tensor

from lightning_pmsm.errors import InputError, located, shorten, unknown
from lightning_pmsm.geometry.box import ROUNDED, Face
from lightning_pmsm.geometry.integration.choice import PROBES, chosen
from lightning_pmsm.geometry.integration.quadrature import Quadrature, Resolution, evaluated
from lightning_pmsm.geometry.integration.values import BoundIntegral
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.problem.definitions.tabulated import TableDefinition
from lightning_pmsm.problem.places import Build, PlaceParser
from lightning_pmsm.problem.statement import Statement
from lightning_pmsm.problem.subsystems import axes_in
from lightning_pmsm.symbolic import algebra, integrals
from lightning_pmsm.symbolic.calculus import Calculus
from lightning_pmsm.symbolic.complex_numbers import on_parts, real
from lightning_pmsm.symbolic.integrals import IntegralTerm, Limits
from lightning_pmsm.symbolic.parser import Parser
from lightning_pmsm.symbolic.values import Value, each, scalar

_CALL = re.compile(r"(?<!\w)integral *\(")
_PLACE = re.compile(r"[\w)\]] *\( *\w+ *=[^=]")
_PAST = (
    "an integral over the past, or a field at another time, is not supported: each piece of time is solved from the "
    "present state alone. Add a field that remembers, as m_t = u - m/tau does for a memory exp(-(t - s)/tau)"
)
_OF_DATA, _OF_GUESSES, _WORST_OF_DATA = 1e-10, 1e-2, 1e-4
"""An integral without fields aims at the first error, and is refused above the third. The second is for the others."""
_CHECKED_ROWS = 100


class EquationParser(PlaceParser):
    """It reads integrals and places once it has a `domain`."""

    def __init__(self, space: tuple[str, ...], calculus: Calculus) -> None:
        super().__init__(space, calculus)
        self.infinite: Sequence[Face] = ()
        self.regions: Mapping[str, object] = {}
        """The text of each region under `without`."""
        self._open = self._depth = 0
        """The number of variables of integration, and of integrals, that surround what is being read."""
        self._declared = self.names
        """The problem's own names, which no variable or argument hides."""

    def _reads_places(self, text: str) -> bool:
        return (
            self._depth > 0 or bool(_PLACE.search(text)) or ("integral" not in self.names and bool(_CALL.search(text)))
        )

    def _placed(self, value: Value, values: Mapping[str, Value]) -> Value:
        if not hasattr(self, "domain"):
            raise InputError("a place belongs in a definition, an equation, a condition or an output")
        return super()._placed(value, values)

    def _apply(self, name: str, nodes: list[ast.expr], build: Build) -> Value:
        if name == "integral" and name not in self.names:
            return self._integral(nodes, build)
        if self._depth and self._takes_a_place(name):
            return self._by_position(name, self._lookup(name), nodes, build)
        return super()._apply(name, nodes, build)

    def _at(self, inner: Expr, values: Mapping[str, Expr]) -> Expr:
        box = self.domain.box
        if "t" in values and values["t"] != self.names["t"]:
            raise InputError(_PAST)
        for name in values.keys() & box.range_names:
            raise _couples(name)
        if any(integrals.integrals_in([value]) or algebra.table_calls_in(value) for value in values.values()):
            raise InputError("a place is a formula of the coordinates, without any field or table")
        values = {name: value for name, value in values.items() if name != "t"}
        for name in (name for name, value in values.items() if algebra.jets_in([value], self.domain.fields)):
            if not self._has_free_end(name):
                raise InputError(
                    f"a place is a formula of the coordinates. Where {name} has a free end, it is an end, or a "
                    "fixed share of the way between the two"
                )
        if not self._depth:
            return integrals.at_place(inner, values, self._lacking, box.coordinates)
        moved = integrals.moved(inner, {Symbol(name): value for name, value in values.items()}, box.coordinates)
        return self._on_own_axes(moved)

    def _has_free_end(self, name: str) -> bool:
        ends = [end for (axis, _), end in self.domain.ends.items() if self.domain.box.names[axis] == name]
        return bool(algebra.jets_in(ends, self.domain.fields))

    def _lacking(self, name: str) -> dict[str, Expr]:
        """Return a value for each space axis along which a field or a table does not vary."""
        box, own = self.domain.box, self.calculus.axes_of.get(name, self._space)
        return {box.names[k]: algebra.number(box.axes[k].lower) for k in self._space if k not in own}

    def _on_own_axes(self, formula: Expr) -> Expr:
        """Take each field at a place, also one that says where another's place is, at fixed values of what it lacks."""
        changes, coordinates = {}, self.domain.box.coordinates
        for place in integrals.places_in(formula):
            lacking = self._lacking(place.func.table.name) if place.func.table.name in self.domain.fields else {}
            values = (
                lacking.get(name, self._on_own_axes(value)) for name, value in zip(coordinates, place.args, strict=True)
            )
            changes[place] = place.func(*values)
        return formula.xreplace(changes)

    def _integral(self, nodes: list[ast.expr], build: Build) -> Value:
        over = self._runs_over("integral", nodes)
        if not hasattr(self, "domain"):
            raise InputError("an integral belongs in a definition, an equation, a condition or an output")
        box = self.domain.box
        if over == "t":
            raise InputError(_PAST)
        if over in box.range_names:
            raise _couples(over)
        outer = self.names, self._open, self._depth, self._on_boundary
        self._on_boundary |= len(nodes) == 2 and over not in box.space_names
        self._depth += 1
        try:
            if len(nodes) == 4:
                return self._between(over, nodes, build)
            if not box.space_dimension:
                raise InputError(f"an ODE system has no space to integrate over; and {_PAST}")
            return each(lambda e: on_parts(lambda part: self._over(over, part), e), build(nodes[0]))
        finally:
            self.names, self._open, self._depth, self._on_boundary = outer

    def _variable(self) -> Symbol:
        self._open += 1
        return Symbol(f"open@{self._open}")

    def _between(self, name: str, nodes: list[ast.expr], build: Build) -> Value:
        """The variable is a space axis, or else a new name that hides any other within the formula."""
        lower, upper = (real(scalar(build(node)), "a limit") for node in nodes[2:])
        limits = Limits(self._variable(), self._own(name, lower), self._own(name, upper))
        is_axis = name in self.domain.box.space_names
        if not is_axis:
            self.names = self.names | {name: limits.variable}
        place = {name: limits.variable} if is_axis else {}

        def summed(part: Expr) -> Expr:
            if not is_axis and self._is_memory(part, limits):
                raise InputError(_PAST)
            return self._summed(part, place, [limits])

        return each(lambda e: on_parts(summed, e), build(nodes[0]))

    def _is_memory(self, integrand: Expr, limits: Limits) -> bool:
        """Tell whether an integral runs up to a time, and takes fields at no place that its variable names."""
        placed = any(place.has(limits.variable) for place in integrals.places_in(integrand))
        timed = limits.lower.has(Symbol("t")) or limits.upper.has(Symbol("t"))
        return timed and not placed and integrals.holds_any(integrand, self.domain.fields)

    def _over(self, over: str, integrand: Expr) -> Expr:
        """Integrate over all space, along an axis, or over one face or all."""
        box, ends = self.domain.box, self.domain.ends
        faces = {box.face_name(face): face for face in ends}
        if not over:
            return self._along(self._spanned(integrand), integrand * self.system.volume, {})
        if over in box.space_names:
            return self._along([box.space_names.index(over)], integrand, {})
        if over in self.regions or (over == "all" and self.regions):
            raise InputError("an equation takes no integral over the wall of a region, though an output does")
        if over not in ("all", *faces):
            raise unknown("axis or wall", over, [*box.space_names, *faces, "all"])
        parts = []
        for face in box.walls if over == "all" else [faces[over]]:
            if face in self.infinite:
                raise _infinite(box.names[face[0]])
            if face not in self.domain.centres:
                others, place = [a for a in self._spanned(integrand) if a != face[0]], {box.names[face[0]]: ends[face]}
                parts.append(self._along(others, self._with_normal(integrand, face) * self._area(face), place))
        return sympy.Add(*parts)

    def _spanned(self, integrand: Expr) -> Sequence[int]:
        """Return the space of an integrand: all axes, or those of its fields if they have their own."""
        own = algebra.jets_in([integrand], self.domain.fields) and axes_in(integrand, self.calculus, len(self._space))
        return own or self._space

    def _along(self, axes: Sequence[int], integrand: Expr, place: dict[str, Expr]) -> Expr:
        names, ends = self.domain.box.names, self.domain.ends
        for axis, _ in (face for face in self.infinite if face[0] in axes):
            raise _infinite(names[axis])
        limits = [Limits(self._variable(), ends[axis, 0], ends[axis, 1]) for axis in axes]
        return self._summed(integrand, place | {names[a]: s for a, (s, _, _) in zip(axes, limits, strict=True)}, limits)

    def _summed(self, integrand: Expr, place: Mapping[str, Expr], limits: Sequence[Limits]) -> Expr:
        if algebra.holds_normal(integrand):
            raise InputError(
                f"the normal or a normal derivative needs a wall, as in integral(..., {self._example_axis}_max)"
            )
        runs = [name for name, value in place.items() if any(value == limit.variable for limit in limits)]
        integrand, limits, place = integrand * self._length(runs), list(limits), dict(place)
        for k, (variable, lower, upper) in enumerate(limits):  # As it is posed, a free end stands in the place.
            if names := [name for name in runs if place[name] == variable and self._has_free_end(name)]:
                integrand, place[names[0]] = integrand * (upper - lower), lower + variable * (upper - lower)
                limits[k] = Limits(variable, algebra.number(0), algebra.number(1))
        moved = self._at(integrand, place)
        if self.regions:
            own = {limit.variable for limit in limits}
            sites = [dict(zip(self._space_names, p.args, strict=False)) for p in integrals.places_in(moved)]
            sites = [site for site in [*sites, dict(place)] if any(own & value.free_symbols for value in site.values())]
            moved = algebra.gated(sympy.Mul(*{self._at(self._outside_regions(), site) for site in sites}), moved)
        return integrals.integral(moved, limits)

    @property
    def _space_names(self) -> tuple[str, ...]:
        return self.domain.box.space_names

    def _outside_regions(self) -> Expr:
        """Return the condition that holds in the domain."""
        parser = Parser(self._space_names, self.calculus)
        parser.learn_from(self)
        parser.names = self._declared
        with located("an integral passes over the regions under without, which hold none and use earlier definitions"):
            return sympy.Mul(*(1 - parser.formula(text) for text in self.regions.values()))


def _couples(name: str) -> InputError:
    return InputError(f"{name} is a range, whose settings this would couple; do that under outputs, or make it an axis")


def _infinite(name: str) -> InputError:
    return InputError(f"an equation takes no integral to an infinite end; give {name} finite ends, far enough out")


def require_places_inside(found: IntegralTerm, problem: Statement, points: Tensor) -> None:
    """Refuse an integral that takes a field outside the box, or a table beyond its rows, from any of these points."""
    box = problem.box
    values, weights = Quadrature({found.name: Resolution(2, {})}).nodes(found, box, points[:_CHECKED_ROWS])
    symbols = {place: Symbol(f"place@{k}") for k, place in enumerate(found.places)}
    values |= {symbol: 1 + Random("places", k).uniform(*weights.shape) for k, symbol in enumerate(symbols.values())}
    for place, symbol in symbols.items():
        (slope,) = evaluated([algebra.partial(found.integrand.xreplace(symbols), symbol)], values)
        there = torch.stack(evaluated(place.args, values), 2)[weights * slope != 0]
        if isinstance(table := problem.scope.functions.get(place.func.table.name), TableDefinition):
            with located(f"definitions.{place.func.table.name}: {table.source}"):
                table.require_cover(there, "an integral")
        elif (outside := ~box.bare.reaches(there, ROUNDED)).any():
            where = ", ".join(
                f"{n} = {v:.3g}" for n, v in zip(box.space_names, there[outside][0].tolist(), strict=False)
            )
            if not found.limits:
                ends = " and ".join(
                    f"{axis.name} in [{axis.lower:g}, {axis.upper:g}]" for axis in box.axes[: box.space_dimension]
                )
                raise InputError(
                    f"the place of {shorten(problem.calculus.text(found))} is outside the domain; keep "
                    f"{shorten(ends, 200)}"
                )
            raise InputError(
                f"an integral takes {place.func.table.name} at {shorten(where)}, outside the domain; keep its limits "
                "within that by max and min, or make the axis periodic"
            )


class IntegralsAtStart:
    """The values of a problem's integrals if its fields stayed as they start, and its unknowns as they are guessed."""

    def __init__(self, problem: Statement) -> None:
        self._problem = problem
        self._known: dict[IntegralTerm, Expr] = {}
        self._rules: dict[IntegralTerm, Quadrature] = {}
        self._constants: dict[IntegralTerm, float] = {}

    def __call__(self, found: IntegralTerm, points: Tensor) -> Tensor:
        """Return an integral's values (n,) at points."""
        problem = self._problem
        if not integrals.fields_under([found], problem.scope.fields):
            return self._of_data(found, points, _OF_DATA)
        if found not in self._known:
            formulas = {field: problem.start.get((field, 0), sympy.S.Zero) for field in problem.real_fields}
            formulas = {field: f.xreplace({Symbol("t"): self._first_time}) for field, f in formulas.items()}
            formula, derivative = found, Calculus(problem.calculus.coordinates).derivative
            for given in (formulas, {entry.name: entry.guess for entry in problem.unknowns}):
                formula = integrals.with_formulas(formula, given, derivative)
            self._known[found] = formula
        values = {Symbol(name): column for name, column in zip(problem.coordinates, points.T, strict=True)}
        inner = {
            part: self._of_data(part, points, _OF_GUESSES) for part in integrals.integrals_in([self._known[found]])
        }
        return evaluated([self._known[found]], values | inner)[0]

    @property
    def _first_time(self) -> Expr:
        return algebra.number(self._problem.span[0] if self._problem.span else 0.0)

    def _of_data(self, found: IntegralTerm, points: Tensor, tolerance: float) -> Tensor:
        if not len(points):
            return points.new_zeros(0)
        if found not in self._rules:
            self._rules[found] = self._rule(found, tolerance)
        if found.variables or found not in self._constants:
            values = BoundIntegral(found, self._problem.scope, self._rules[found], points).values(None)
            if found.variables:
                return values
            self._constants[found] = values[0].item()
        return torch.full_like(points[:, 0], self._constants[found])

    def _rule(self, found: IntegralTerm, tolerance: float) -> Quadrature:
        problem = self._problem
        with torch.device("cpu"), torch.no_grad():
            probes = problem.box.points(PROBES, problem.span, Random("integrals"))
            quadrature, errors = chosen(Quadrature(), [found], problem.scope, None, probes, problem.span, tolerance)
        if tolerance == _OF_DATA and errors[found] > _WORST_OF_DATA:
            raise InputError(
                f"'{shorten(problem.calculus.text(found))}' can be computed only to {errors[found]:.0e}, as it is "
                "singular, very narrow or over many axes; work it out beforehand"
            )
        return quadrature
