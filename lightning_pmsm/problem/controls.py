"""Controls: reading them, and the maxima and minima over them, into a plain equation and feedback laws."""

import ast
import math
from collections.abc import Iterable, Mapping

import sympy
from sympy import Expr, Symbol

from lightning_pmsm.errors import InputError, located, shorten, unknown
from lightning_pmsm.geometry.axes import at_time
from lightning_pmsm.geometry.operators import Operator, Scope
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.problem.focus import infinite_end
from lightning_pmsm.problem.integrals import EquationParser
from lightning_pmsm.problem.places import Build
from lightning_pmsm.problem.statement import Statement
from lightning_pmsm.problem.variables import Control
from lightning_pmsm.symbolic import algebra, families
from lightning_pmsm.symbolic.algebra import Index
from lightning_pmsm.symbolic.basis import autograd_jets
from lightning_pmsm.symbolic.calculus import Calculus
from lightning_pmsm.symbolic.complex_numbers import real
from lightning_pmsm.symbolic.controls.closed_forms import unbounded
from lightning_pmsm.symbolic.controls.elimination import maximum
from lightning_pmsm.symbolic.controls.terms import Interval, control, controls_in, interval_of, name_of
from lightning_pmsm.symbolic.integrals import integrals_in
from lightning_pmsm.symbolic.values import Value, components, scalar
from lightning_pmsm.tables.labels import place_of

MAX_CONTROLS = 200
_SIGNS = {"maximum": 1, "minimum": -1}
_POINTS = 500
_ORDER = "Nest them, as in maximum(minimum(f, b), a), where the inner player knows the outer one's choice"


class ControlParser(EquationParser):
    """It takes each maximum and minimum over controls as it reads it, and notes the best controls."""

    def __init__(self, space: tuple[str, ...], calculus: Calculus) -> None:
        super().__init__(space, calculus)
        self._bounds: dict[Symbol, tuple[Expr, Expr]] = {}
        self._intervals: dict[Symbol, Interval] = {}
        self._best: dict[Symbol, tuple[int, Expr]] = {}
        """The sign and the law of each control that has been optimised, the inner ones first."""
        self.provisos: dict[Symbol, Expr] = {}
        """Where one of these is negative, its control has no best value."""

    def declare_controls(self, entries: Mapping[str, object]) -> None:
        """Declare controls with their bounds, once the domain is known."""
        if len(entries) > MAX_CONTROLS:
            raise InputError(f"controls: there are {len(entries)}, which is more than the limit of {MAX_CONTROLS}")
        for k, axis in enumerate(self.domain.box.axes):
            lower = -math.inf if (k, 0) in self.infinite else axis.lower
            self._intervals[Symbol(axis.name)] = lower, math.inf if (k, 1) in self.infinite else axis.upper
        for name, value in entries.items():
            with located(f"controls.{shorten(name)}"):
                self._bounds[control(name)] = self._read_bounds(value)
                self.declare(name, control(name))
        for a, (lower, upper) in self._bounds.items():
            self._intervals[a] = interval_of(lower, self._intervals)[0], interval_of(upper, self._intervals)[1]

    def _read_bounds(self, value: object) -> tuple[Expr, Expr]:
        if not isinstance(value, list) or len(value) != 2:
            raise InputError(f"expected two bounds, as in [-1, 1], [0, inf] or [-inf, inf]; got {shorten(value)}")
        lower, upper = (
            sympy.sympify(infinite) if (infinite := infinite_end(end, self)) else real(scalar(self.definition(end)))
            for end in value
        )
        if not algebra.symbols_in(lower) | algebra.symbols_in(upper) <= self._intervals.keys():
            raise InputError("a bound is a formula of parameters, ranges and coordinates, without any field or control")
        if lower.is_infinite and lower == upper:
            raise InputError("the bounds are the same infinity; write [-inf, inf]")
        if interval_of(upper - lower, self._intervals)[1] < 0:
            raise InputError(f"the bounds are reversed; write [{shorten(value[1])}, {shorten(value[0])}]")
        if not ((width := upper - lower).is_Number or lower.is_infinite or upper.is_infinite):
            box = self.domain.box
            points = box.points(_POINTS, box.span, Random("bounds"))
            if len(faulty := points[~(Operator([width], Scope(box, (), {}))(points)[:, 0] >= 0)]):
                place = shorten(place_of(box.coordinates, faulty[0].tolist()))
                raise InputError(f"the bounds are reversed or undefined at {place}; correct them, or narrow the ranges")
        return lower, upper

    def _apply(self, name: str, nodes: list[ast.expr], build: Build) -> Value:
        if name not in _SIGNS or name in self.names or not self._bounds:
            return super()._apply(name, nodes, build)
        if self._depth:
            raise InputError(f"put a {name} that is to be integrated under definitions, and integrate its name")
        if len(nodes) < 2:
            raise InputError(
                f"{name} takes a formula and then controls, as in {name}(f, {name_of(min(self._bounds, key=str))})"
            )
        over = [a for node in nodes[1:] for a in self._controls_named(name, node, build)]
        sign, formula = _SIGNS[name], real(scalar(build(nodes[0])), f"the formula of a {name}")
        found = maximum(sign * formula, {a: self._bounds[a] for a in over}, self._intervals)
        for a, law in found.laws.items():
            earlier = self._best.setdefault(a, (sign, law))
            if earlier[0] != sign:
                raise InputError(
                    f"{name_of(a)} is both maximised and minimised, so the game has no order of play. Give each player "
                    f"a control of its own. {_ORDER}"
                )
            if earlier[1] != law:
                raise InputError(
                    f"{name_of(a)} is optimised twice, and would have two best values. Put all its terms into one "
                    f"{name}, or give each a control of its own"
                )
        self.provisos |= found.provisos
        return sign * found.value

    def _controls_named(self, name: str, node: ast.expr, build: Build) -> list[Symbol]:
        """Read a control, a vector of them, or a range such as a1..a9."""
        if isinstance(node, ast.Name) and ".." in (word := self._tree.word(node.id)):
            members = families.members(word, lambda end: self._number(scalar(self._lookup(end)), end))
            found = [self._lookup(member) for member in members]
        else:
            found = [*components(build(node)).values()]
        for a in (a for a in found if a not in self._bounds):
            advice = f"Here {name} runs over controls; that of two values is {name[:3]}(a, b)"
            raise unknown("control", self.calculus.text(a), [*map(name_of, self._bounds)], advice)
        return found

    def _derivative(self, formula: Expr, index: Index) -> Expr:
        for a in sorted(controls_in(formula), key=str):
            raise InputError(
                f"the control {name_of(a)} is chosen point by point, and has no derivative here; differentiate the "
                "fields alone, as in a*u_x"
            )
        return super()._derivative(formula, index)

    def _integral(self, nodes: list[ast.expr], build: Build) -> Value:
        value = super()._integral(nodes, build)
        for a in (a for found in integrals_in(components(value).values()) for a in found.variables & {*self._bounds}):
            raise InputError(f"the control {name_of(a)} stands under an integral; take it out, as a factor")
        return value

    def equation(self, text: object, on_boundary: bool = False) -> list[list[Expr]]:
        found = super().equation(text, on_boundary)
        self._require_optimised(part for parts in found for part in parts)
        return found

    def value(self, formula: object, on_boundary: bool = False) -> Value:
        found = super().value(formula, on_boundary)
        self._require_optimised(components(found).values())
        return found

    def _require_optimised(self, formulas: Iterable[Expr]) -> None:
        """Refuse a control that is left in what has been read."""
        for a in sorted(frozenset().union(*map(controls_in, formulas)), key=str):
            if a not in self._best:
                raise _unoptimised(a)
            sign = self._best[a][0]
            for b in (b for b, (other, law) in self._best.items() if other != sign and a in controls_in(law)):
                raise InputError(
                    f"{name_of(a)} and {name_of(b)} oppose each other and share a term, but are optimised apart, so "
                    f"the game has no order of play. {_ORDER}"
                )
            word = "maximum" if sign > 0 else "minimum"
            raise InputError(f"the control {name_of(a)} is used outside its {word}; put all its terms inside that")

    def finished_controls(self) -> tuple[Control, ...]:
        """Return the controls, once all equations have been read. From then on their names stand for their laws."""
        with located("controls"):
            for a in (a for a in self._bounds if a not in self._best):
                raise _unoptimised(a)
            laws: dict[Expr, Expr] = {}
            for a, (_, law) in reversed(self._best.items()):
                laws[a] = algebra.substituted(law, laws) if controls_in(law) else law
            self._require_optimised(laws.values())
        self.laws = laws
        return tuple(Control(name_of(a), *ends, self._best[a][0] > 0, laws[a]) for a, ends in self._bounds.items())


def _unoptimised(a: Symbol) -> InputError:
    name = name_of(a)
    return InputError(
        f"nothing optimises the control {name}; put its terms into maximum(..., {name}) or minimum(..., {name}), or "
        "move it under parameters"
    )


def require_best_controls(problem: Statement, provisos: Mapping[Symbol, Expr]) -> None:
    """Refuse a control that is unbounded somewhere, by the coefficients alone or for the data at the start."""
    fields, box = problem.real_fields, problem.box
    for a, proviso in provisos.items():
        if proviso.is_Number or not problem.scope.complete:
            continue
        operator = Operator([algebra.substituted(proviso, problem.parser.laws)], problem.scope)
        points, jets, when = box.points(_POINTS, problem.span, Random("controls")), None, ""
        if held := algebra.jets_in(operator.expressions, problem.scope.fields):
            if problem.unknowns or len(problem.start) < len(fields) or any(box.dimension in i for _, i in held):
                continue
            data = Operator([problem.start.get((field, 0), sympy.S.Zero) for field in fields], problem.scope)
            points, when = at_time(box.space(points), problem.start_time), f", for the {problem.start_key} data"
            jets = autograd_jets(data, points, operator.basis)
        values = operator(points, jets)[:, 0].nan_to_num(0, 0, 0)
        if len(faulty := points[values < -1e-9 * values.abs().max()]):
            place = shorten(place_of(box.coordinates, faulty[0].tolist()))
            reason = f"the formula improves without end along it at {place}{when}"
            raise InputError(f"controls: {unbounded(name_of(a), reason)}")
