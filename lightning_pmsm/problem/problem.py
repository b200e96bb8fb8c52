"""The Problem: a time-dependent PDE with its domain and conditions."""

import copy
import numbers
import os
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from lightning_pmsm.errors import InputError, located, shorten, unknown
from lightning_pmsm.files import PathLike
from lightning_pmsm.plain_yaml import MAX_DEPTH, read_yaml
from lightning_pmsm.problem import algebra, families
from lightning_pmsm.problem.calculus import Calculus, Derivative
from lightning_pmsm.problem.callables import PLACEHOLDER, PythonDefinition, is_placeholder
from lightning_pmsm.problem.checks import require_finite
from lightning_pmsm.problem.conditions import Wall, assign_faces, is_word, listed, read_equations, read_explicit
from lightning_pmsm.problem.domain import Box
from lightning_pmsm.problem.interfaces import Interface, find_interfaces
from lightning_pmsm.problem.operators import Operator, Scope
from lightning_pmsm.problem.parser import Parser
from lightning_pmsm.problem.smoothness import crosses_a_jump, lost_delta, require_true_slopes
from lightning_pmsm.problem.surfaces import is_geometric
from lightning_pmsm.problem.tokens import normalised

FORMAT_VERSION = 1
MAX_DIMENSION = 100
MAX_FIELDS = 16
MAX_SLICES = 5000
MAX_DERIVATIVES = 250
MONITORS = ("gradient", "value")
_REQUIRED = ("domain", "time", "equations", "initial", "boundary")
_OPTIONAL = ("terminal", "name", "fields", "parameters", "definitions", "exact", "time_step", "monitor")
KEYS = (*_REQUIRED, *_OPTIONAL, "format_version")
_RADII = ("r", "R", "rho", "ρ", "radius")

Equations = str | Sequence[str]


class Problem:
    """A PDE written as formulas. The keywords are the keys of a problem file; see docs/problem-format.md."""

    direction = 1
    """-1 for the `forward` form of a terminal problem, whose t is the negative of the user's."""

    def __init__(
        self,
        *,
        domain: Mapping[str, Sequence[float | str]],
        time: Sequence[float | str],
        equations: Equations,
        initial: Equations | None = None,
        terminal: Equations | None = None,
        boundary: Mapping[str, Equations] | Equations,
        name: str = "problem",
        fields: Sequence[str] = ("u",),
        parameters: Mapping[str, float | str | Sequence[float | str]] | None = None,
        definitions: Mapping[str, float | str | Callable[..., Any]] | None = None,
        exact: Equations | None = None,
        time_step: float | str | None = None,
        monitor: str | None = None,
    ) -> None:
        given = {
            "name": str(name), "domain": domain, "time": time, "fields": fields, "parameters": parameters,
            "definitions": definitions, "equations": equations, "initial": initial, "terminal": terminal,
            "boundary": boundary, "exact": exact, "time_step": time_step, "monitor": monitor,
        }  # fmt: skip
        self._source: dict[str, Any] = {key: _plain(value) for key, value in given.items() if value is not None}
        self.name = shorten(name)
        if (initial is None) == (terminal is None):
            raise InputError("give either initial, the fields at the first time, or terminal, those at the last")
        self.start_key = "initial" if terminal is None else "terminal"
        parser = self._read_names()
        self._read_equations(parser)
        self._read_options(parser)
        self.calculus = parser.calculus
        self.interfaces: tuple[Interface, ...] = ()
        if self.direction > 0:
            require_finite(self)
        self._follow_derivatives()

    @classmethod
    def from_file(cls, path: PathLike) -> "Problem":
        """Read a problem file."""
        with located(os.fspath(path)):
            return cls.from_dict(read_yaml(path), Path(path).stem)

    @classmethod
    def from_dict(cls, data: object, name: str = "problem") -> "Problem":
        """Build a problem from the content of a problem file; `name` serves if it has none."""
        if not isinstance(data, Mapping):
            raise InputError(f"a problem needs the keys {', '.join(_REQUIRED)}, each as 'key: value'")
        for key in data:
            if key not in KEYS:
                raise unknown("key", key, KEYS)
        entries = {key: value for key, value in data.items() if value is not None}
        if (version := entries.pop("format_version", FORMAT_VERSION)) != FORMAT_VERSION:
            raise InputError(
                f"format_version: this release reads {FORMAT_VERSION}, not {shorten(version)}; upgrade lightning-pmsm"
            )
        for key in _REQUIRED:
            if key not in entries and not (key == "initial" and "terminal" in entries):
                raise InputError(f"{key}: this key is missing or empty; a problem needs {', '.join(_REQUIRED)}")
        return cls(**{"name": name, **entries})

    def to_dict(self) -> dict[str, Any]:
        """The content of a problem file for this problem. A Python function leaves only its name."""
        data = _plain(self._source)
        for key, value in data.get("definitions", {}).items():
            if callable(value):
                data["definitions"][key] = {PLACEHOLDER: getattr(value, "__name__", type(value).__name__)}
        return data

    def replace(self, **changes: Any) -> "Problem":
        """A new problem with some keys changed; None removes one."""
        return type(self).from_dict(self._source | changes)

    def __repr__(self) -> str:
        return f"Problem({self.name!r}, coordinates={self.coordinates}, fields={self.fields})"

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).from_dict, (self._source,)

    @property
    def backward(self) -> bool:
        """Whether the fields are given at the last time."""
        return self.start_key == "terminal" and self.direction > 0

    @property
    def start_time(self) -> float:
        """When the fields are given."""
        return self.time[self.backward]

    @cached_property
    def forward(self) -> "Problem":
        """The problem as it is solved, from its first time on. For a terminal problem, t is replaced by -t."""
        return _Mirrored.from_dict(self._source) if self.backward else self

    @property
    def conditions(self) -> tuple[Wall | Interface, ...]:
        """All that holds on a surface."""
        return (*self.walls, *self.interfaces)

    def changed(self, **attributes: Any) -> "Problem":
        """A forward problem with other operators. It is saved as it was written, and keeps its `forward`."""
        other = copy.copy(self)
        vars(other).update(attributes, forward=self.forward)
        return other

    def __copy__(self) -> "Problem":
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def _mapping(self, key: str) -> dict[str, Any]:
        value = self._source.get(key, {})
        if not isinstance(value, dict):
            raise InputError(f"{key}: expected 'name: value' entries, with a space after each colon")
        entries = {normalised(name): item for name, item in value.items()}
        if len(entries) < len(value):
            raise InputError(f"{key}: two names are spellings of the same letters; rename one")
        return entries

    def _declare_parameters(self, parser: Parser) -> dict[str, float]:
        """A list m stands for m1, m2 and so on."""
        parameters = {}
        for key, value in self._mapping("parameters").items():
            with located(f"parameters.{shorten(key)}"):
                numbered = isinstance(value, list) and len(value) > 1
                for name, item in ((f"{key}{k}", v) for k, v in enumerate(value, 1)) if numbered else [(key, value)]:
                    parameters[name] = parser.constant(item)
                    parser.declare(name, algebra.number(parameters[name]))
        return parameters

    def _axes(self) -> dict[str, Any]:
        """The entries of `domain`, with ranges written out."""
        entries, constants, axes = self._mapping("domain"), Parser(), {}
        if any(".." in key for key in entries):
            self._declare_parameters(constants)
        with located("domain"):
            for key, interval in entries.items():
                for name in families.members(key, constants.constant):
                    if name in axes:
                        raise InputError(f"the axis {shorten(name)} is given twice")
                    axes[name] = interval
            if not 1 <= len(axes) <= MAX_DIMENSION:
                raise InputError(f"give between 1 and the limit of {MAX_DIMENSION} axes, not {len(axes)}")
            if "t" in axes or "all" in axes:
                raise InputError("'t' and 'all' cannot name a space axis; the span of t goes under time")
        return axes

    def _read_names(self, unexpanded: Sequence[Derivative] = ()) -> Parser:
        axes = self._axes()
        self.coordinates: tuple[str, ...] = (*axes, "t")
        parser = Parser(tuple(axes), Calculus(self.coordinates, self.direction, unexpanded))
        with located("domain"):
            for axis, coordinate in enumerate(self.coordinates):
                parser.declare(coordinate, parser.calculus.coordinate(axis))
        with located("fields"):
            self.fields = _field_names(self._source.get("fields", ["u"]))
            for field in self.fields:
                parser.declare(field, algebra.jet(field))
        self.parameters = self._declare_parameters(parser)
        bounds = [_interval(f"domain.{axis}", value, parser) for axis, value in axes.items()]
        first, last = _interval("time", self._source.get("time"), parser)
        self.time = (first, last) if self.direction > 0 else (-last, -first)
        functions = {}
        for key, value in self._mapping("definitions").items():
            with located(f"definitions.{shorten(key)}"):
                if callable(value) or is_placeholder(value):
                    function = value if callable(value) else None
                    functions[key] = PythonDefinition(key, function, self.coordinates, self.direction)
                parser.declare(key, algebra.jet(key) if key in functions else parser.definition(value))
        with located("boundary"):
            self._faces = assign_faces(self._source.get("boundary"), tuple(axes), parser.constant)
        joined = {axis for value, faces in self._faces.values() if is_word(value, "periodic") for axis, _ in faces}
        lower, upper = zip(*bounds, strict=True)
        self.box = Box(tuple(axes), lower, upper, tuple(axis in joined for axis in range(len(axes))))
        self.scope = Scope(self.box, self.fields, functions)
        return parser

    def _read_equations(self, parser: Parser) -> None:
        fields, time = self.fields, self.box.dimension
        residuals = read_equations("equations", self._source.get("equations"), parser, fields)
        if len(residuals) < len(fields):
            raise InputError(
                f"equations: {len(fields)} fields ({', '.join(fields)}) need {len(fields)} equations, "
                f"but there are {len(residuals)}; add one for each field"
            )
        present = algebra.jets_in(residuals, fields)
        if absent := [f for f in fields if f not in dict(present)]:
            raise InputError(f"equations: the field {absent[0]} is in no equation; use it, or remove it from fields")
        self.time_orders = tuple(max(i.count(time) for name, i in present if name == f) for f in fields)
        if not any(self.time_orders):
            raise InputError(f"equations: there is no time derivative such as {fields[0]}_t; the PDE must evolve")
        if len({index for _, index in present}) > MAX_DERIVATIVES:
            raise InputError(f"equations: more than the limit of {MAX_DERIVATIVES} different derivatives")
        self.equations = Operator(residuals, self.scope)

        key = self.start_key
        self.start = read_explicit(key, self._source.get(key), parser, fields)
        for field, order in zip(fields, self.time_orders, strict=True):
            for k in range(algebra.MAX_TIME_ORDER + 1):
                name = f"{field}_{'t' * k}" if k else field
                if k < order and (field, k) not in self.start:
                    raise InputError(f"{key}: {field} is of order {order} in time, so add '{name} = ...'")
                if k >= max(order, 1) and (field, k) in self.start:
                    raise InputError(f"{key}: {field} is of order {order} in time, so remove '{name} = ...'")
        self.initial = Operator([algebra.jet(f, (time,) * k) - e for (f, k), e in self.start.items()], self.scope)

        self._switches = tuple(parser.calculus.switches)  # a wall's derivatives are taken at the wall alone
        self.walls = tuple(
            Wall(side, tuple(faces), Operator(read_equations(f"boundary.{side}", v, parser, fields, True), self.scope))
            for side, (v, faces) in self._faces.items()
            if not (is_word(v, "periodic") or is_word(v, "free"))
        )
        exact = read_explicit("exact", self._source["exact"], parser, fields) if "exact" in self._source else {}
        if any(order for _, order in exact):
            raise InputError(f"exact: give the fields themselves, as in {fields[0]} = formula")
        self.exact_fields = tuple(f for f in fields if (f, 0) in exact)
        self.exact = Operator([exact[f, 0] for f in self.exact_fields], self.scope) if exact else None

    def _read_options(self, parser: Parser) -> None:
        self.monitor: str | None = self._source.get("monitor")
        if self.monitor not in (None, *MONITORS):
            raise InputError(f"monitor: {unknown('value', self.monitor, MONITORS)}")
        self.time_step: float | None = None
        if "time_step" in self._source:
            with located("time_step"):
                self.time_step = parser.constant(self._source["time_step"])
                if not (self.time[1] - self.time[0]) / MAX_SLICES <= self.time_step:
                    raise InputError(f"it must be positive, and cut the time into at most {MAX_SLICES} steps")

    def _follow_derivatives(self) -> None:
        """Refuse a derivative that would be wrong, unless it is one across a jump that an interface can stand for."""
        if any(definition.function is None for definition in self.scope.functions.values()):
            return
        operators = (self.equations, self.initial, *(wall.conditions for wall in self.walls))
        expressions = [e for operator in operators for e in operator.expressions]
        require_true_slopes(expressions, self.scope, self.box.over(self.time))
        crossed = [switch for switch in dict.fromkeys(self._switches) if crosses_a_jump(switch, self.scope, self.time)]
        for switch in crossed:
            if not is_geometric(switch.argument):
                raise lost_delta(self.calculus, switch, "its place is not a formula of the coordinates")
        if crossed:
            parser = copy.copy(self)._read_names(list(dict.fromkeys(Derivative(s.formula, s.axis) for s in crossed)))
            equations = [parser.equation(text) for _, text in listed("equations", self._source["equations"])]
            try:
                self.interfaces = find_interfaces(equations, parser.calculus.stand_ins, self.scope, self.time)
            except InputError as error:
                raise lost_delta(self.calculus, crossed[0], str(error)) from None

    def describe(self) -> str:
        """The problem as understood, with parameters and definitions written out."""
        box, text = self.box, self.calculus.text
        lines = [f"problem    {self.name}"]
        for name, low, high, periodic in zip(box.names, box.lower, box.upper, box.periodic, strict=True):
            lines.append(f"domain     {name} in [{low:g}, {high:g}]{', periodic' * periodic}")
        lines += [f"time       t in [{self.time[0]:g}, {self.time[1]:g}]", f"fields     {', '.join(self.fields)}"]
        lines += [f"parameter  {name} = {value:g}" for name, value in self.parameters.items()]
        lines += [f"equation   {text(e)} = 0" for e in self.equations.expressions]
        for (field, order), formula in self.start.items():
            lines.append(f"{self.start_key:<10} {field}{'_t' * order} = {text(formula)}  at t = {self.start_time:g}")
        for wall in self.walls:
            faces = ", ".join(map(box.face_name, wall.faces))
            lines += [f"boundary   {text(e)} = 0  on {faces}" for e in wall.conditions.expressions]
        if free := [face for face in box.walls if all(face not in wall.faces for wall in self.walls)]:
            lines.append(f"boundary   no condition on {', '.join(map(box.face_name, free))}")
        for interface in self.interfaces:
            kept = " and ".join([*self.fields, *map(text, interface.conditions.expressions)])
            lines.append(f"interface  {self.calculus.equality(interface.surface.level)}: {kept} are continuous")
        if self.exact is not None:
            pairs = zip(self.exact_fields, self.exact.expressions, strict=True)
            lines += [f"exact      {field} = {text(e)}" for field, e in pairs]
        return "\n".join([*lines, *(f"note       {note}" for note in self.notes())])

    def notes(self) -> list[str]:
        """What has been read as it is written, but may have been meant otherwise."""
        written = str([self._source.get(key) for key in ("equations", "definitions")])
        radius = next((name for name in self.box.names if name in _RADII), None)
        if radius is None or not re.search(r"\b(laplacian|div) *\(", written):
            return []
        r, u = radius, self.fields[0]
        return [
            f"laplacian and div are Cartesian, also on an axis named {r}. If that is a radius, write "
            f"{u}_{r}{r} + {u}_{r}/{r} for a cylinder, or {u}_{r}{r} + 2*{u}_{r}/{r} for a sphere"
        ]


class SavedProblem(Problem):
    """The problem of a run folder. It opens even if it has a fault that only a later release refuses."""

    def _follow_derivatives(self) -> None:
        try:
            super()._follow_derivatives()
        except InputError as error:
            warnings.warn(f"this run solves another equation than was meant: {error}", stacklevel=1)


class _Mirrored(Problem):
    direction = -1


def _plain(value: Any, depth: int = 0) -> Any:
    """A copy in the types of a YAML file; functions pass through."""
    if depth > MAX_DEPTH:
        raise InputError(f"the problem is nested deeper than the limit of {MAX_DEPTH} levels")
    if isinstance(value, Mapping):
        return {str(key): _plain(item, depth + 1) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Sequence) and not isinstance(value, str | bytes):
        return [_plain(item, depth + 1) for item in value]
    return float(value) if isinstance(value, numbers.Real) and not isinstance(value, int) else value


def _field_names(value: object) -> tuple[str, ...]:
    names = value.split(",") if isinstance(value, str) else value
    if not isinstance(names, list) or not 1 <= len(names) <= MAX_FIELDS or not all(isinstance(n, str) for n in names):
        raise InputError(f"give a list of names such as [u, v], up to the limit of {MAX_FIELDS}")
    return tuple(map(normalised, names))


def _interval(key: str, value: object, parser: Parser) -> tuple[float, float]:
    with located(key):
        if not isinstance(value, list) or len(value) != 2:
            raise InputError(f"expected an interval such as [0, 1], got {shorten(value)}")
        low, high = (parser.constant(end) for end in value)
        if low > high:
            backward = ", and to solve backward from the last time, terminal in place of initial" * (key == "time")
            raise InputError(f"the interval is reversed; write [{value[1]}, {value[0]}]{backward}")
        if not 1e-10 * max(abs(low), abs(high), 1e-20) < high - low < 1e30:
            raise InputError("the interval is empty, or its length cannot be resolved; widen, shift or rescale it")
        return low, high
