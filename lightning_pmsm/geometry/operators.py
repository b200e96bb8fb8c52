"""Expressions bound to a problem's names, ready to evaluate on points and jets."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import sympy
import torch
from sympy import Expr, Symbol
from torch import Tensor

from lightning_pmsm.geometry.box import Box
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.algebra import Index
from lightning_pmsm.symbolic.basis import Basis, Channel, autograd_jets
from lightning_pmsm.symbolic.calculus import linear_slopes, may_change_in_time
from lightning_pmsm.symbolic.integrals import IntegralTerm, fields_under, integrals_in
from lightning_pmsm.symbolic.program import Program, program_of


class CoordinateFunction(Protocol):
    """A definition that is no formula, such as a table or a Python function."""

    @property
    def lost(self) -> bool:
        """Whether the problem was saved without it."""

    def __call__(self, points: Tensor) -> Tensor:
        """Return its values (n, 1) at points."""


@dataclass(frozen=True)
class Scope:
    """What the symbols of a problem's expressions refer to."""

    box: Box
    fields: tuple[str, ...]
    """All that networks give: the problem's fields, then its unknown functions, then its unknown constants."""
    functions: Mapping[str, CoordinateFunction]
    normals: Callable[[Tensor], Tensor] | None = None
    """The outward normals of a wall that is no face of the box."""
    integrals: Callable[[IntegralTerm, Tensor], Tensor] | None = None
    """It gives an integral's values (n,) at points, with the fields as they are at the start."""

    @property
    def complete(self) -> bool:
        """Whether no Python function was lost when the problem was saved."""
        return not any(definition.lost for definition in self.functions.values())

    def value(self, symbol: Symbol, points: Tensor) -> Tensor:
        """Return the values (n,) of a symbol that is not a field."""
        if found := algebra.split_jet(symbol):
            return autograd_jets(self.functions[found[0]], points, Basis.of([found[1]]))[-1, :, 0]
        if isinstance(symbol, IntegralTerm):
            assert self.integrals is not None
            return self.integrals(symbol, points)
        if symbol.name.startswith("normal@"):
            normals = self.normals(points) if self.normals else self.box.normals(points)
            return normals[:, int(symbol.name[7:])]
        return points[:, self.box.coordinates.index(symbol.name)]


class Operator:
    """E expressions of the coordinates and the fields' derivatives; an equation's residual is one.

    Any integrals of the fields count as coefficients, with their values at the start. That serves for judging sizes
    and speeds. Their true values go in through `with_integrals_as_fields`.
    """

    def __init__(
        self, expressions: Sequence[Expr], scope: Scope, merge_rate: bool = False, logarithm: bool = False
    ) -> None:
        self.expressions, self.scope = tuple(expressions), scope
        self._merge_rate, self._logarithm = merge_rate, logarithm

    # An operator is compiled on first use, since that of a hundred correlated axes would take long and is never used.

    @cached_property
    def _collapsed(self) -> tuple[list[Expr], tuple[Channel, ...]]:
        return _collapse(self.expressions, self.scope, self._merge_rate)

    @cached_property
    def basis(self) -> Basis:
        """The derivatives of the fields that it takes."""
        collapsed, sums = self._collapsed
        wanted = [index for _, index in algebra.jets_in(collapsed, self.scope.fields)]
        return replace(Basis.of(wanted, sums), logarithm=self._logarithm)

    @cached_property
    def _places(self) -> dict[Symbol, tuple[int, int]]:
        """The channel and the field of each symbol that stands for a derivative."""
        collapsed, fields = self._collapsed[0], self.scope.fields
        channels = {index: c for c, index in enumerate(self.basis.indices)}
        places = {algebra.jet(f, i): (channels[i], fields.index(f)) for f, i in algebra.jets_in(collapsed, fields)}
        present = set().union(*map(algebra.symbols_in, collapsed))
        return places | {_summed(f): (len(self.basis) - 1, k) for k, f in enumerate(fields) if _summed(f) in present}

    @cached_property
    def _slopes(self) -> list[tuple[int, Symbol, Expr]]:
        slopes = ((k, s, algebra.partial(e, s)) for k, e in enumerate(self._collapsed[0]) for s in self._places)
        return [entry for entry in slopes if entry[2] != 0]

    @cached_property
    def dependencies(self) -> list[tuple[int, int, int]]:
        """The expression, the channel and the field of each slope that is not zero."""
        return [(k, *self._places[symbol]) for k, symbol, _ in self._slopes]

    @cached_property
    def _values(self) -> Program:
        return program_of(tuple(self._collapsed[0]), frozenset(self._places))

    @cached_property
    def _values_and_slopes(self) -> Program:
        return program_of((*self._collapsed[0], *(slope for *_, slope in self._slopes)), frozenset(self._places))

    def __len__(self) -> int:
        return len(self.expressions)

    @cached_property
    def integrals(self) -> list[IntegralTerm]:
        """The integrals in it that hold a field or an unknown."""
        return [found for found in integrals_in(self.expressions) if fields_under([found], self.scope.fields)]

    @cached_property
    def with_integrals_as_fields(self) -> "Operator":
        """The same operator for jets that have a further field for each of the `integrals`."""
        symbols = {found: algebra.jet(found.name) for found in self.integrals}
        scope = replace(self.scope, fields=(*self.scope.fields, *(found.name for found in self.integrals)))
        return Operator([e.xreplace(symbols) for e in self.expressions], scope, self._merge_rate, self._logarithm)

    @cached_property
    def may_be_undefined(self) -> bool:
        """Whether a field stands under a root, a logarithm or a fraction bar."""
        inner = [p.base for e in self.expressions for p in e.atoms(sympy.Pow) if not (p.exp.is_Integer and p.exp > 0)]
        inner += [f for e in self.expressions for f in e.atoms(sympy.Function) if algebra.function_name(f) == "log"]
        return bool(algebra.jets_in(inner, self.scope.fields))

    @cached_property
    def has_roots(self) -> bool:
        """Whether a field stands under a power that is no whole number, whose slopes have no bound near zero."""
        bases = [p.base for e in self.expressions for p in e.atoms(sympy.Pow) if not p.exp.is_Integer]
        return bool(algebra.jets_in(bases, self.scope.fields))

    @cached_property
    def is_linear(self) -> bool:
        """Whether no slope depends on a field, and no field stands under a jump."""
        return linear_slopes(self.expressions, self.scope.fields) is not None

    @cached_property
    def changes_in_time(self) -> bool:
        """Whether an expression may depend on the time by more than the fields."""
        return may_change_in_time(self.expressions, list(self.scope.functions))

    @cached_property
    def lean(self) -> "Operator":
        """This operator with the fewest channels: u_t - αΔu is one. Its slopes no longer tell the terms apart."""
        return Operator(self.expressions, self.scope, merge_rate=True, logarithm=self.basis.logarithm)

    def __call__(self, points: Tensor, jets: Tensor | None = None) -> Tensor:
        """Return the values (n, E) at points, from jets (C, n, F) in `basis` if the expressions hold fields."""
        return self.at(points).values(jets)

    def at(self, points: Tensor, basis: Basis | None = None) -> "BoundOperator":
        """Bind the operator to fixed points, so that sources and coefficients are computed only once.

        It will take jets in `basis`, which may have more channels than its own.
        """
        return BoundOperator(self, points, basis or self.basis)


class Bound(Protocol):
    """Expressions on fixed points, as functions of a network's jets there."""

    def values(self, jets: Tensor) -> Tensor:
        """Return the values (n, E)."""

    def linearised(self, jets: Tensor) -> tuple[Tensor, Tensor]:
        """Return the values (n, E), and their derivatives (E, C, n, F) in the jets."""


class BoundOperator:
    """An operator on fixed points."""

    def __init__(self, operator: Operator, points: Tensor, basis: Basis) -> None:
        self._operator, self._points = operator, points
        own = operator.basis
        self._channels = range(len(own)) if basis is own else [basis.channels.index(c) for c in own.channels]
        self._prepared: dict[Program, list[Any]] = {}

    def _run(self, program: Program, jets: Tensor | None) -> list[Tensor]:
        places, scope = self._operator._places, self._operator.scope
        if program not in self._prepared:
            early = {s: scope.value(s, self._points) for s in program.symbols if s not in places}
            self._prepared[program] = program.prepare(early)
        late = {} if jets is None else {s: jets[self._channels[c], :, f] for s, (c, f) in places.items()}
        return program.finish(self._prepared[program], late, self._points[:, 0])

    def values(self, jets: Tensor | None) -> Tensor:
        """Return the values (n, E)."""
        return torch.stack(self._run(self._operator._values, jets), 1)

    def linearised(self, jets: Tensor) -> tuple[Tensor, Tensor]:
        """Return the values (n, E), and their derivatives (E, C, n, F) in the jets."""
        count = len(self._operator)
        results = self._run(self._operator._values_and_slopes, jets)
        slopes = jets.new_zeros(count, *jets.shape)
        for (k, channel, field), slope in zip(self._operator.dependencies, results[count:], strict=True):
            slopes[k, self._channels[channel], :, field] = slope
        return torch.stack(results[:count], 1), slopes


class Difference:
    """An operator on one set of points less the same on another. The jets hold the first's fields, then the other's."""

    def __init__(self, first: BoundOperator, second: BoundOperator) -> None:
        self._first, self._second = first, second

    def values(self, jets: Tensor) -> Tensor:
        """Return the values (n, E)."""
        first, second = jets.chunk(2, 2)
        return self._first.values(first) - self._second.values(second)

    def linearised(self, jets: Tensor) -> tuple[Tensor, Tensor]:
        """Return the values (n, E), and their derivatives (E, C, n, 2F) in the jets."""
        first_jets, second_jets = jets.chunk(2, 2)
        first, second = self._first.linearised(first_jets), self._second.linearised(second_jets)
        return first[0] - second[0], torch.cat([first[1], -second[1]], 3)


class SideBySide:
    """Operators with equally many expressions, each on its own run of the points."""

    def __init__(self, operators: Sequence[BoundOperator], counts: Sequence[int]) -> None:
        self._operators, self._counts = operators, list(counts)

    def values(self, jets: Tensor) -> Tensor:
        """Return the values (n, E)."""
        return torch.cat([op.values(own) for op, own in zip(self._operators, jets.split(self._counts, 1), strict=True)])

    def linearised(self, jets: Tensor) -> tuple[Tensor, Tensor]:
        """Return the values (n, E), and their derivatives (E, C, n, F) in the jets."""
        parts = [op.linearised(own) for op, own in zip(self._operators, jets.split(self._counts, 1), strict=True)]
        return torch.cat([values for values, _ in parts]), torch.cat([slopes for _, slopes in parts], 2)


def _summed(field: str) -> Symbol:
    return Symbol(f"{field}@sum")


def _collapse(expressions: tuple[Expr, ...], scope: Scope, with_rate: bool) -> tuple[list[Expr], tuple[Channel, ...]]:
    """Make a single channel of u_xx, u_yy, ... and perhaps u_t, where they enter only through one weighted sum."""
    present, time = {index for _, index in algebra.jets_in(expressions, scope.fields)}, scope.box.dimension
    needed_below = Basis.of(index[:k] + index[k + 1 :] for index in present for k in range(len(index))).indices
    seconds: list[Index] = [(a, a) for a in range(time) if (a, a) in present and (a, a) not in needed_below]
    rate: list[Index] = [(time,)] if with_rate and (time,) in present and (time,) not in needed_below else []
    for parts in (seconds + rate, seconds):
        if len(parts) > 1 and (ratios := _common_ratios(expressions, scope.fields, parts)):
            swap = {algebra.jet(f, i): sympy.S.Zero for f in scope.fields for i in parts[1:]}
            swap |= {algebra.jet(f, parts[0]): _summed(f) for f in scope.fields}
            return [e.xreplace(swap) for e in expressions], (tuple(zip(ratios, parts, strict=True)),)
    return list(expressions), ()


def _factored(expression: Expr) -> tuple[Expr, Expr]:
    """Split an expression into a number and the rest, also where SymPy has multiplied the number into a sum."""
    return expression.primitive() if expression.is_Add else expression.as_coeff_Mul()


def _common_ratios(expressions: tuple[Expr, ...], fields: tuple[str, ...], parts: list[Index]) -> tuple[float, ...]:
    """Return the constant ratios that all slopes in these derivatives of a field share, or () if there are none."""
    ratios = set()
    for expression in expressions:
        for field in fields:
            slopes = [_factored(algebra.partial(expression, algebra.jet(field, index))) for index in parts]
            if any(factor != 0 for factor, _ in slopes):
                if len({rest for _, rest in slopes}) > 1 or slopes[0][0] == 0:
                    return ()
                ratios.add(tuple(float(factor / slopes[0][0]) for factor, _ in slopes))
    return ratios.pop() if len(ratios) == 1 else ()
