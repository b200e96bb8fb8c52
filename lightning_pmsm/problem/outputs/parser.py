"""The parser of outputs, which adds places, integrals, extremes and first times to the formulas of a problem."""

import ast
from collections.abc import Mapping, Sequence
from functools import cached_property, partial, reduce

import sympy
from sympy import Expr, Symbol
from torch import Tensor

from lightning_pmsm.errors import InputError, located, shorten, unknown
from lightning_pmsm.geometry.box import ROUNDED, Box, Face
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.problem.focus import FarWall
from lightning_pmsm.problem.outputs.functionals import (
    BIAS,
    Extreme,
    FirstTime,
    Functional,
    Integral,
    Limits,
    Output,
    Place,
    WallIntegral,
)
from lightning_pmsm.problem.outputs.infinity import FarField, require_covered
from lightning_pmsm.problem.places import Build, Domain, PlaceParser
from lightning_pmsm.problem.statement import Statement
from lightning_pmsm.symbolic import algebra, integrals
from lightning_pmsm.symbolic.algebra import number
from lightning_pmsm.symbolic.calculus import Calculus
from lightning_pmsm.symbolic.complex_numbers import UNIT, joined, on_parts, parts, real
from lightning_pmsm.symbolic.parser import Parser
from lightning_pmsm.symbolic.values import Value, component_text, components, each, scalar, squeezed
from lightning_pmsm.tables.arrays import part_names
from lightning_pmsm.tables.labels import place_of

MAX_OUTPUTS = 64
_MOST_NESTED = 3
"""Integrals, extremes and first times may stand within each other so deep, since their work multiplies."""
_SIGNS = {"maximum": 1, "minimum": -1}
_CHECKED_POINTS, _FAR = 200, 1e300


class OutputParser(PlaceParser):
    """It knows a problem's names and its named outputs. What it reads does not change the problem."""

    def __init__(self, problem: Statement) -> None:
        super().__init__(problem.box.space_names, Calculus(problem.calculus.coordinates, problem.direction))
        self.learn_from(problem.parser)
        self._problem, self._box = problem, problem.box
        self._horizon: Sequence[FarWall] = getattr(problem, "horizon", ())
        self.domain = Domain(problem.box, problem.ends, problem.centres, problem.real_fields)
        self.names |= problem.output_names
        self._functionals: dict[str, Functional] = {}
        for output in problem.named_outputs.values():
            for name, functional in output.functionals.items():
                self._register(functional, name)

    def output(self, text: object, tolerance: float | None = None) -> Output:
        """Read the formula of a real output."""
        return self._output(self.formula(text, on_boundary=True), str(text), tolerance)

    def parts_of(self, text: object) -> list[Output]:
        """Read the formula of an output that is asked of a solution, which has to cover it."""
        for output in (found := self._in_parts(self.complex_formula(text, on_boundary=True), str(text), None)):
            require_covered(output, self._box, self._horizon)
        return found

    def declare_outputs(self, name: str, text: object, tolerance: float | None) -> dict[str, Output]:
        """Read an entry of `outputs` into real ones. A vector F gives F1, F2, ..., and a complex z gives z_re, z_im."""
        value, outputs = squeezed(self.value(text, on_boundary=True)), dict[str, Output]()
        for index, formula in components(value).items():
            own = name + "".join(map(str, index))
            found = self._in_parts(formula, component_text(str(text), index), tolerance)
            for part, output in zip(part_names(own) if len(found) > 1 else [own], found, strict=True):
                outputs[part] = output
                self.declare(part, output.expression)
            if len(found) > 1:
                self.declare(own, joined(*(output.expression for output in found)))
        if isinstance(value, tuple):
            self.declare(name, value)
        return outputs

    def _in_parts(self, formula: Expr, text: str, tolerance: float | None) -> list[Output]:
        re, im = parts(formula)
        if im == 0:
            return [self._output(re, text, tolerance)]
        return [self._output(re, f"re({text})", tolerance), self._output(im, f"im({text})", tolerance)]

    def _reads_places(self, text: str) -> bool:
        return True

    def _output(self, expression: Expr, text: str, tolerance: float | None) -> Output:
        if self._depth(expression) > _MOST_NESTED:
            raise InputError(f"integrals, extremes and first times are nested deeper than the limit of {_MOST_NESTED}")
        if "normal" in (variables := self._variables(expression)):
            field, axis = self.example_field, self._example_axis
            raise InputError(f"the normal or a normal derivative needs a wall, as in integral({field}_n, {axis}_max)")
        ordered = tuple(name for name in self._box.coordinates if name in variables)
        return Output(expression, dict(self._functionals), ordered, text, tolerance)

    # What a formula depends on

    def _register(self, functional: Functional, name: str | None = None) -> Expr:
        name = name or f"output@{len(self._functionals)}"
        self._functionals[name] = functional
        self.calculus.axes_of[name] = tuple(k for k, c in enumerate(self._box.coordinates) if c in functional.variables)
        return algebra.jet(name)

    def _variables(self, *formulas: Expr) -> frozenset[str]:
        """Return what formulas depend on: coordinates, variables of integration, and perhaps `normal`."""
        found, coordinates = set[str](), self._box.coordinates
        for symbol in (symbol for formula in formulas for symbol in algebra.symbols_in(formula)):
            if isinstance(symbol, integrals.IntegralTerm):
                found |= self._variables(*symbol.variables)
            elif (jet := algebra.split_jet(symbol)) is None:
                found |= set() if symbol in (UNIT, BIAS) else {symbol.name.partition("@")[0]}
            elif jet[0] in self._functionals:
                found |= self._functionals[jet[0]].variables
            else:
                found |= {name for k, name in enumerate(coordinates) if k in self.calculus.axes_of.get(jet[0], [k])}
        return frozenset(found)

    def _left(self, inner: Expr, limits: Sequence[Limits]) -> frozenset[str]:
        """Return the variables that are left of a formula once some have run through their limits."""
        bound, used = {limit.name for limit in limits}, [inner]
        if bound & set(self._box.space_names):
            used += [region.condition for region in self._problem.regions]
        return self._variables(*used) - bound | self._variables(*(end for limit in limits for end in limit[1:]))

    def _depth(self, formula: Expr) -> int:
        within = (self._functionals[name] for name, _ in algebra.jets_in([formula], list(self._functionals)))
        return max((self._depth(f.inner) + (not isinstance(f, Place)) for f in within), default=0)

    # Places

    @property
    def _moving(self) -> list[str]:
        return [self._box.names[axis] for axis in (*self._problem.free_axes, *self.calculus.stretched)]

    def _varies(self, formula: Expr) -> bool:
        return len(self._variables(formula)) > 0

    def _at(self, inner: Expr, values: Mapping[str, Expr]) -> Expr:
        own = {name: value * self.calculus.direction if name == "t" else value for name, value in values.items()}
        self._require_inside(own)
        names, ends = self._box.names, self._problem.ends
        if len(faces := [face for face in self._box.walls if own.get(names[face[0]]) == ends[face]]) == 1:
            inner = self._with_normal(inner, faces[0])
        variables = self._variables(inner) - own.keys() | self._variables(*own.values())
        solved = {name: value for name, value in own.items() if name in self._moving and value.free_symbols}
        if solved and (others := {name: value for name, value in values.items() if name not in solved}):
            return self._at(self._at(inner, solved), others)  # An end is that of the place's own time.
        return self._register(Place(inner, variables, tuple(own.items())))

    @cached_property
    def _anywhere(self) -> Tensor:
        return self._box.points(_CHECKED_POINTS, self._box.span, Random("outputs"))

    def _require_inside(self, values: Mapping[str, Expr]) -> None:
        """Refuse values that leave the domain at any setting. Those that depend on the solution cannot be tested."""
        box, problem, points = self._box, self._problem, self._anywhere.clone()
        plain = {Symbol(name) for name in box.coordinates if name not in box.space_names}
        free = [box.names[axis] for axis in problem.free_axes]
        known = {name: value for name, value in values.items() if value.free_symbols <= plain and name not in free}
        for name, value in known.items():
            points[:, box.coordinates.index(name)] = Operator([value], problem.scope)(self._anywhere)[:, 0]
        for k, axis in ((k, axis) for k, axis in enumerate(box.axes) if axis.name in known and not axis.periodic):
            lower, upper = Operator(self._limits(axis.name)[1:], problem.scope)(points).T
            slack = ROUNDED * (axis.upper - axis.lower)
            if problem.eigenvalue:  # A mode is known all the way to an infinite end.
                lower, upper = lower - _FAR * ((k, 0) in problem.infinite), upper + _FAR * ((k, 1) in problem.infinite)
            if len(rows := (~((points[:, k] >= lower - slack) & (points[:, k] <= upper + slack))).nonzero()):
                value, *ends = (column[rows[0, 0]].item() for column in (points[:, k], lower, upper))
                if (k, int(value > ends[1])) in problem.infinite:
                    raise InputError(f"{axis.name} = {value:g} lies outside the focus; move the place, or widen that")
                raise InputError(
                    f"{axis.name} = {value:g} lies outside the domain, which there is [{ends[0]:g}, {ends[1]:g}]; "
                    "move the place, or widen the domain"
                )
        if problem.regions and known.keys() >= set(box.space_names) and box.removed(points, ROUNDED).all():
            place = place_of(box.space_names, points[0, : box.space_dimension].tolist())
            raise InputError(f"{place} lies outside the domain, in a region under without; move the place")

    # Integrals, extremes and first times

    def _apply(self, name: str, nodes: list[ast.expr], build: Build) -> Value:
        if name == "first_time":
            return self._first_time(nodes, build)
        if name == "integral" or name in _SIGNS:
            return self._over(name, nodes, build)
        if self._takes_a_place(name):
            return self._by_position(name, self._lookup(name), nodes, build)
        return super()._apply(name, nodes, build)

    def _limits(self, name: str) -> Limits:
        k = self._box.coordinates.index(name)
        if k in self._space:
            return Limits(name, self._problem.ends[k, 0], self._problem.ends[k, 1])
        return Limits(name, number(self._box.axes[k].lower), number(self._box.axes[k].upper))

    def _first_time(self, nodes: list[ast.expr], build: Build) -> Expr:
        if self._box.span is None:
            raise InputError("a steady problem has no time, and so no first_time")
        if len(nodes) != 1:
            raise InputError(f"first_time takes one condition, as in first_time({self._example_place} > 1)")
        condition = self._condition(build(nodes[0]))
        return self._register(FirstTime(condition, self._variables(condition) - {"t"}, self._limits("t")))

    def _over(self, name: str, nodes: list[ast.expr], build: Build) -> Value:
        """Read an integral or an extreme: over all space, a wall or an axis, or between limits."""
        over = self._runs_over(name, nodes)
        if len(nodes) == 4:
            return self._between(name, over, nodes, build)
        return each(lambda e: self._at_own_time(self._over_whole(name, over, e), e), self._inner(name, nodes[0], build))

    def _at_own_time(self, result: Expr, inner: Expr) -> Expr:
        """Take free ends at the time of the formula between them, as in integral(u(t=1))."""
        places = (self._functionals[name] for name, _ in algebra.jets_in([inner], list(self._functionals)))
        times = {t for place in places if isinstance(place, Place) for name, t in place.values if name == "t"}
        if not (self._moving and times) or "t" in self._variables(inner) or "t" not in self._variables(result):
            return result
        if len(times) > 1:
            raise InputError("the free ends differ between these times; take an integral or an extreme at each")
        return on_parts(partial(self._at, values={"t": self.calculus.direction * times.pop()}), result)

    def _inner(self, name: str, node: ast.expr, build: Build) -> Value:
        """Read what is integrated, component by component, or the number whose extreme is wanted."""
        return build(node) if name == "integral" else scalar(build(node))

    def _over_whole(self, name: str, over: str, inner: Expr) -> Expr:
        if over in self._box.coordinates:
            return self._to_the_ends(name, inner, [over])
        if not self._space:
            raise InputError(f"an ODE system has no space; write {name}(f, t) for the one over time")
        if over:
            return self._on_walls(name, inner, over)
        volume = self.system.volume if name == "integral" else 1
        return self._to_the_ends(name, inner * volume, self._spanned(inner))

    def _spanned(self, inner: Expr) -> list[str]:
        """Return the space of a formula: all axes, or its own if the fields have their own."""
        own = [name for name in self._box.space_names if name in self._variables(inner)]
        return own if own and len(self._problem.subsystems) > 1 else list(self._box.space_names)

    def _lookup(self, name: str) -> Value:
        """Turn each place in a definition into one of an output, which may be a free end."""

        def opened(formula: Expr) -> Expr:
            placed = [found for found in integrals.integrals_in([formula]) if found.local is not None]
            return formula.xreplace({found: self._at(found.local, _moved_in(found, self._box)) for found in placed})

        value = super()._lookup(name)
        return each(opened, value) if len(self._problem.subsystems) > 1 else value

    def _between(self, name: str, variable: str, nodes: list[ast.expr], build: Build) -> Value:
        """The variable is a coordinate, or else a new name that hides any other within the formula."""
        lower, upper = (self._own(variable, real(scalar(build(node)), "a limit")) for node in nodes[2:])
        if variable in self._box.coordinates:
            if variable == "t" and self.calculus.direction < 0:
                lower, upper = -upper, -lower
            for end in (lower, upper):
                self._require_inside({variable: end})
        outer, limits = self.names, [Limits(variable, lower, upper)]
        if variable not in self._box.coordinates:
            self.names = self.names | {variable: Symbol(variable)}
        try:
            return each(lambda e: self._reduced(name, e, limits), self._inner(name, nodes[0], build))
        finally:
            self.names = outer

    def _to_the_ends(self, name: str, inner: Expr, axes: Sequence[str]) -> Expr:
        """Let whole axes run. A fit needs bare integrals for its sensors, and so does not test the far walls."""
        problem, limits = self._problem, [self._limits(axis) for axis in axes]
        ends = tuple(face for face in problem.infinite if self._box.names[face[0]] in axes)
        value, walls = self._reduced(name, inner, limits, ends), [w for w in self._horizon if w.face in ends]
        if not ends or problem.has_data:
            return value
        far = FarField(problem, walls, limits, self._functionals, self._reduced, self._at)
        return far.guarded(name, inner, value, in_time="t" in self._variables(value))

    def _reduced(self, name: str, inner: Expr, limits: Sequence[Limits], ends: tuple[Face, ...] = ()) -> Expr:
        if not limits:
            return inner
        if name == "integral":
            inner *= self._length([limit.name for limit in limits])
            integral = partial(Integral, limits=tuple(limits), infinite_ends=ends)
            return on_parts(lambda part: self._register(integral(part, self._left(part, limits))), inner)
        inner = real(inner, f"the formula of a {name}")
        return self._register(
            Extreme(inner, self._left(inner, limits), tuple(limits), _SIGNS[name], infinite_ends=ends)
        )

    def _on_walls(self, name: str, inner: Expr, wall: str) -> Expr:
        box, regions = self._box, [region.name for region in self._problem.regions]
        faces: dict[str, Face] = {box.face_name(face): face for face in self._problem.ends}
        if wall not in ("all", *faces, *regions):
            raise unknown("axis or wall", wall, [*box.coordinates, *faces, *regions, "all"])
        space, found = [self._limits(axis) for axis in box.space_names], []
        for face in box.walls if wall == "all" else [faces[wall]] if wall in faces else []:
            end, is_wall = self._problem.ends[face], name != "integral" or face not in self._problem.centres
            if is_wall and (not end.is_Number or box.has_face(face)):
                others = [axis for axis in self._spanned(inner) if axis != box.names[face[0]]]
                area = self._area(face) if name == "integral" else 1
                on_face = self._to_the_ends(name, self._with_normal(inner, face) * area, others)
                if face in self._problem.infinite:
                    on_face = on_parts(partial(self._at_infinity, face), on_face)
                found.append(on_parts(partial(self._at, values={box.names[face[0]]: end}), on_face))
        for region in (region for region in regions if wall in ("all", region)):
            if name != "integral":
                raise InputError(f"{name} takes no region's wall; leave out {wall} for that over the whole domain")
            per_area = self.system.on_any_wall(inner) * self.system.volume * self.system.stretch
            found.append(on_parts(partial(self._on_region, region, space), per_area))
        if not found:
            raise InputError(f"the domain has no wall at {wall}")
        if name == "integral":
            return sympy.Add(*found)
        return reduce(lambda a, b: algebra.call(name[:3], a, b), found)

    def _at_infinity(self, face: Face, inner: Expr) -> Expr:
        return self._register(Place(inner, self._variables(inner), (), infinite_ends=(face,)))

    def _on_region(self, region: str, space: Sequence[Limits], inner: Expr) -> Expr:
        return self._register(WallIntegral(inner, self._left(inner, space) - {"normal"}, region, tuple(space)))


def _moved_in(found: integrals.IntegralTerm, box: Box) -> dict[str, Expr]:
    """Return the coordinates that a field at a place does not share with the point."""
    return {
        name: value for name, value in zip(box.coordinates, found.integrand.args, strict=True) if value != Symbol(name)
    }


def read_outputs(problem: Statement, entries: Mapping[str, object]) -> tuple[dict[str, Output], dict[str, Value]]:
    """Read the entries of `outputs`, which may use earlier ones. Return the real outputs, and all their new names."""
    if len(entries) > MAX_OUTPUTS:
        raise InputError(f"outputs: there are more than the limit of {MAX_OUTPUTS}")
    parser, outputs = OutputParser(problem), dict[str, Output]()
    for name, entry in entries.items():
        with located(f"outputs.{shorten(name)}"):
            outputs |= parser.declare_outputs(name, *_formula_and_tolerance(entry, parser))
    return outputs, {name: value for name, value in parser.names.items() if name not in problem.names}


def _formula_and_tolerance(entry: object, parser: Parser) -> tuple[object, float | None]:
    if not isinstance(entry, dict):
        return entry, None
    for key in entry.keys() - {"formula", "tolerance"}:
        raise unknown("key", key, ["formula", "tolerance"], "Inside { } a formula with a comma needs quotes")
    if "formula" not in entry:
        raise InputError('give its formula too, as in {formula: "maximum(u)", tolerance: 0.01}')
    if entry.get("tolerance") is None:
        return entry["formula"], None
    with located("tolerance"):
        if (tolerance := parser.constant(entry["tolerance"])) <= 0:
            raise InputError("it must be positive; it is an absolute error, in the output's units")
    return entry["formula"], tolerance
