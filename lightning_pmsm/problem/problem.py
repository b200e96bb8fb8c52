"""The Problem: a differential equation with its domain, conditions and measurements."""

import copy
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any

from sympy import Expr, Symbol

from lightning_pmsm.errors import InputError, located, shorten, unknown
from lightning_pmsm.files import PathLike
from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.plain_yaml import read_yaml
from lightning_pmsm.problem import checks, couplings, description, typesetting
from lightning_pmsm.problem.definitions.callables import PLACEHOLDER
from lightning_pmsm.problem.definitions.tabulated import tables_in, with_tables_changed, with_tables_in
from lightning_pmsm.problem.focus import FarWall
from lightning_pmsm.problem.reading import MAX_DERIVATIVES, Reader
from lightning_pmsm.problem.source import FORMAT_VERSION, KEYS, plain
from lightning_pmsm.problem.table_ranges import given_beyond_tables
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.calculus import Calculus
from lightning_pmsm.symbolic.integrals import integrals_in
from lightning_pmsm.symbolic.parser import Parser
from lightning_pmsm.symbolic.values import Value

Equations = str | Sequence[str]
Table = PathLike | Mapping[str, Any]


class Problem(Reader):
    """An equation written as formulas. The keywords are the keys of a problem file; see docs/problem-format.md.

    >>> import lightning_pmsm as pmsm
    >>> problem = pmsm.Problem(
    ...     domain={"x": (0, 1)}, time=(0, 0.5), time_step=0.125,
    ...     equations="u_t = 0.1*u_xx", initial="u = sin(pi*x)", boundary={"x": "u = 0"},
    ... )
    >>> problem.coordinates
    ('x', 't')
    """

    family: "Problem | None" = None
    """The problem of which this is one setting, if it is."""

    def __init__(
        self,
        *,
        domain: Mapping[str, Sequence[float | str]] | None = None,
        time: Sequence[float | str] | None = None,
        equations: Equations | None = None,
        initial: Equations | None = None,
        terminal: Equations | None = None,
        boundary: Mapping[str, Equations] | Equations | None = None,
        name: str = "problem",
        fields: Sequence[str] | Mapping[str, Sequence[str]] = ("u",),
        parameters: Mapping[str, float | str | Sequence[float | str]] | None = None,
        definitions: Mapping[str, float | str | Sequence[Any] | Callable[..., Any] | Mapping[str, Table]] | None = None,
        without: Mapping[str, str] | None = None,
        unknowns: Mapping[str, float | str] | None = None,
        data: Table | Sequence[Table] | None = None,
        exact: Equations | None = None,
        time_step: float | str | None = None,
        monitor: str | None = None,
        ranges: Mapping[str, Sequence[float | str] | Mapping[str, Sequence[float | str]]] | None = None,
        outputs: Mapping[str, str | Mapping[str, float | str]] | None = None,
        focus: Mapping[str, Sequence[float | str] | float | str] | None = None,
        complex: Sequence[str] | None = None,
        coordinates: str | None = None,
        units: Mapping[str, str] | None = None,
        time_origin: str | datetime | None = None,
        vectors: Sequence[str] | None = None,
        guess: Equations | None = None,
        controls: Mapping[str, Sequence[float | str]] | None = None,
        events: Mapping[str, Mapping[str, Equations]] | None = None,
        eigenvalue: str | Mapping[str, float | str] | None = None,
    ) -> None:
        given = {
            "name": str(name), "coordinates": coordinates, "domain": domain, "focus": focus, "without": without,
            "time": time, "fields": fields, "vectors": vectors, "complex": complex, "parameters": parameters,
            "ranges": ranges, "unknowns": unknowns, "controls": controls, "definitions": definitions,
            "equations": equations, "initial": initial, "terminal": terminal, "boundary": boundary, "guess": guess,
            "outputs": outputs, "data": data, "exact": exact, "time_step": time_step, "monitor": monitor,
            "units": units, "time_origin": time_origin, "events": events, "eigenvalue": eigenvalue,
        }  # fmt: skip
        self._read({key: value for key, value in given.items() if value is not None})
        if self.free_axes:  # Only the problem that is solved has a box in which its formulas can be tried.
            couplings.require_room_between_ends(self.forward)
            checks.require_finite(self.forward)

    @classmethod
    def from_file(cls, path: PathLike) -> "Problem":
        """Read a problem file."""
        with located(os.fspath(path)):
            return cls.from_dict(read_yaml(path), Path(path).stem, Path(path).parent)

    @classmethod
    def from_dict(cls, data: object, name: str = "problem", folder: Path = Path()) -> "Problem":
        """Build a problem from the content of a problem file in that folder; `name` serves if it has none."""
        if not isinstance(data, Mapping):
            raise InputError(
                "a problem needs the keys domain, time, equations, initial, boundary, each as 'key: value'"
            )
        for key in data:
            if key not in KEYS:
                raise unknown("key", key, KEYS)
        entries = {key: value for key, value in data.items() if value is not None}
        if (version := entries.pop("format_version", FORMAT_VERSION)) != FORMAT_VERSION:
            raise InputError(
                f"format_version: this release reads {FORMAT_VERSION}, not {shorten(version)}; upgrade lightning-pmsm"
            )
        return cls(**{"name": name, **with_tables_in(folder, entries)})

    @classmethod
    def within(cls, source: Mapping[str, Any], horizon: Sequence[FarWall]) -> "Problem":
        """Read what has been accepted before, with far walls at any infinite ends."""
        problem = object.__new__(cls)
        problem.horizon = tuple(horizon)
        problem._read({key: value for key, value in source.items() if value is not None})
        return problem

    def closed(self, horizon: Sequence[FarWall]) -> "Problem":
        """Return the problem with these walls at its infinite ends. It is saved as it was written."""
        if (key := tuple(horizon)) == self.horizon:
            return self
        if key not in (known := vars(self).setdefault("_closed", {})):
            known[key] = SavedProblem.within(self._source, key)
        return known[key]

    def to_dict(self) -> dict[str, Any]:
        """Return the content of a problem file, with tables as lists. A Python function leaves only its name."""
        data = with_tables_changed(plain(self._source), lambda _, table: table.as_lists())
        for key, value in data.get("definitions", {}).items():
            if callable(value):
                data["definitions"][key] = {PLACEHOLDER: getattr(value, "__name__", type(value).__name__)}
        if self.conventions.units:
            data["units"] = dict(self.conventions.units)
        if self.conventions.origin:
            data["time_origin"] = str(self.conventions.origin)
        return dict(data)

    def as_written(self) -> dict[str, Any]:
        """Return the keys with their values, which hold the tables that were read and any Python functions."""
        return dict(self._source)

    def replace(self, **changes: Any) -> "Problem":
        """Return a new problem with some keys changed; None removes one."""
        names_a_file = any(isinstance(table, str | os.PathLike) for table in tables_in(changes).values())
        return (Problem if names_a_file else type(self)).from_dict(self._source | changes)

    def __repr__(self) -> str:
        return f"Problem({self.name!r}, coordinates={self.coordinates}, fields={self.fields})"

    def _repr_latex_(self) -> str:
        return typesetting.typeset(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).within, (self._source, self.horizon)

    @property
    def time(self) -> Span:
        """The interval of time. It is (0, 1) for a steady problem, so the package itself asks for `span`."""
        return self.span or (0.0, 1.0)

    @cached_property
    def forward(self) -> "Problem":
        """The problem as it is solved, from its first time on and in a box that stands still.

        For a terminal problem t is replaced by -t, and an axis with a free end runs from 0 to 1.
        """
        return _Forward.of(self) if self.backward or self.free_axes else self

    @cached_property
    def guessed(self) -> "Problem":
        """A forward problem with its first guesses in place of the unknowns."""
        if not self.unknowns:
            return self
        guesses, derivative = {u.name: u.guess for u in self.unknowns}, Calculus(self.calculus.coordinates).derivative

        def filled(expression: Expr) -> Expr:
            jets = algebra.jets_in([expression], list(guesses))
            with located("unknowns: with the first guesses"):
                return algebra.substituted(expression, {algebra.jet(n, i): derivative(guesses[n], i) for n, i in jets})

        def known(operator: Operator) -> Operator:
            return Operator([*map(filled, operator.expressions)], replace(operator.scope, fields=self.real_fields))

        return self.changed(
            scope=replace(self.scope, fields=self.real_fields),
            unknowns=(),
            controls=tuple(replace(control, law=filled(control.law)) for control in self.controls),
            equations=known(self.equations),
            initial=known(self.initial),
            start={key: filled(formula) for key, formula in self.start.items()},
            walls=tuple(replace(wall, conditions=known(wall.conditions)) for wall in self.walls),
            interfaces=tuple(replace(i, conditions=known(i.conditions)) for i in self.interfaces),
        )

    @cached_property
    def localised(self) -> "Problem":
        """A forward problem with each field at a place taken at the point itself, which shows its terms' sizes."""
        if not (local := {found: jet for found in self.integrals if (jet := found.local) is not None}):
            return self

        def rewritten(operator: Operator) -> Operator:
            changed = [expression.xreplace(local) for expression in operator.expressions]
            pairs = zip(changed, operator.expressions, strict=True)  # u(x=0) = u(x=1) would say nothing.
            return Operator([new if new.free_symbols else old for new, old in pairs], operator.scope)

        walls = tuple(replace(wall, conditions=rewritten(wall.conditions)) for wall in self.walls)
        return self.changed(equations=rewritten(self.equations), walls=walls)

    @cached_property
    def one_way(self) -> "Problem":
        """A forward problem whose terminal fields run forward too, which shows whether they run the right way."""
        time, jets = self.box.dimension, algebra.jets_in(self.equations.expressions, self.terminal_fields)
        turned = {algebra.jet(*found): -algebra.jet(*found) for found in jets if found[1].count(time) % 2}
        equations = [expression.xreplace(turned) for expression in self.equations.expressions]
        return self.changed(equations=Operator(equations, self.equations.scope), terminal=None) if turned else self

    def changed(self, **attributes: Any) -> "Problem":
        """Copy a forward problem with other operators. The copy is saved as it was written, and keeps `forward`."""
        other = copy.copy(self)
        for derived in ("guessed", "localised", "one_way"):
            vars(other).pop(derived, None)
        vars(other).update(attributes, forward=self.forward)
        return other

    def __copy__(self) -> "Problem":
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def describe(self) -> str:
        """Describe the problem as it was understood, with parameters and definitions written out."""
        return description.describe(self, self.notes())

    def notes(self) -> list[str]:
        """List what has been read as it is written, but may have been meant otherwise."""
        return [*self._remarks, *given_beyond_tables(self), *description.notes(self)]


class SavedProblem(Problem):
    """The problem of a run folder. It opens even if it has a fault that only a later release refuses."""

    _from_files = False

    def _follow_derivatives(self) -> None:
        try:
            super()._follow_derivatives()
        except InputError as error:
            warnings.warn(f"this run solves another equation than was meant: {error}", stacklevel=1)


class _Forward(Problem):
    is_posed = _from_files = False
    _original: Problem

    @staticmethod
    def of(original: Problem) -> "_Forward":
        forward = object.__new__(_Forward)
        forward._original, forward.horizon, forward.direction = (
            original,
            original.horizon,
            -1 if original.backward else 1,
        )
        forward._read(
            {key: value for key, value in original._source.items() if key != "exact" or not original.free_axes}
        )
        return forward

    def __reduce__(self) -> tuple[Any, ...]:
        return _Forward.of, (self._original,)

    def _without_reading(self, formula: Value) -> Expr | None:
        """Mirror a formula of very many derivatives, which is slow to read, if the time is only in those."""
        original, time = self._original, self._original.box.dimension
        if (
            isinstance(formula, tuple)
            or integrals_in([formula])
            or original._switches
            or original.free_axes
            or original.unknowns
            or original.controls
            or original.scope.functions
        ):
            return None
        jets = algebra.jets_in([formula], original.real_fields)
        if len(jets) <= MAX_DERIVATIVES or Symbol("t") in algebra.symbols_in(formula):
            return None
        return formula.xreplace({algebra.jet(*jet): -algebra.jet(*jet) for jet in jets if jet[1].count(time) % 2})

    def _known(self) -> dict[str, Value]:
        found = {name: self._without_reading(value) for name, value in self._original.names.items()}
        return {name: formula for name, formula in found.items() if formula is not None}

    def _residuals(self, parser: Parser) -> list[Expr]:
        found = [self._without_reading(residual) for residual in self._original.equations.expressions]
        return super()._residuals(parser) if None in found else found
