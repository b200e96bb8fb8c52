"""Integrals within equations. Each is a symbol that knows its integrand, so that all else sees a local equation.

An integrand holds no jets. A field stands in it at a place, as a function of that place's coordinates.
"""

import hashlib
import itertools
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import sympy
from sympy import Expr, Symbol
from torch import Tensor

from lightning_pmsm.errors import InputError
from lightning_pmsm.symbolic import algebra, switches
from lightning_pmsm.symbolic.algebra import Index, calls_in, partial, substituted, symbols_in

_HIGHEST_POWER = 4
"""An integral may stand within another up to this power."""


class Limits(NamedTuple):
    """A variable that runs from one formula to another."""

    variable: Symbol
    lower: Expr
    upper: Expr


@dataclass(frozen=True)
class AtPlace:
    """A field, an unknown or a table as a function of all coordinates, which have these `names`."""

    name: str
    names: tuple[str, ...]
    is_known: ClassVar[bool] = False
    has_poles: ClassVar[bool] = False

    def evaluate(self, orders: tuple[int, ...], arguments: Sequence[Tensor | float]) -> Tensor:
        raise TypeError(f"only a quadrature can evaluate {self.name} at a place")


class IntegralTerm(Symbol):
    """The integral of a formula between limits, the outermost first. Without any, it is that formula's value."""

    integrand: Expr
    limits: tuple[Limits, ...]

    def __new__(cls, integrand: Expr, limits: tuple[Limits, ...]) -> "IntegralTerm":
        digest = hashlib.sha256(str((integrand, limits)).encode()).hexdigest()[:12]
        symbol = Symbol.__xnew__(cls, f"integral@{digest}")
        symbol.integrand, symbol.limits = integrand, limits
        return symbol

    def __getnewargs_ex__(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (self.integrand, self.limits), {}

    def _hashable_content(self) -> tuple[Any, ...]:
        return (*super()._hashable_content(), hash(self.integrand))  # Two problems' tables may share a name.

    @property
    def variables(self) -> frozenset[Symbol]:
        """The symbols of which it is a function."""
        formulas = [self.integrand, *(end for limits in self.limits for end in limits[1:])]
        return frozenset().union(*map(symbols_in, formulas)) - {limits.variable for limits in self.limits}

    @property
    def places(self) -> list[Expr]:
        """The fields at places in its integrand."""
        return sorted(places_in(self.integrand), key=sympy.default_sort_key)

    @property
    def local(self) -> Symbol | None:
        """If it is just one derivative of a field at a place, the symbol for that at the point itself."""
        if self.limits or self.places != [self.integrand]:
            return None
        return algebra.jet(self.integrand.func.table.name, index_of(self.integrand))

    def with_values(self, values: Mapping[Expr, Expr]) -> Expr:
        """Substitute for some of its `variables` or `places`."""
        ends = [Limits(s, substituted(lower, values), substituted(upper, values)) for s, lower, upper in self.limits]
        return _numbered(substituted(self.integrand, values), ends)

    def derivative(self, x: Symbol) -> Expr:
        """Differentiate by Leibniz's rule, (∫_a^b f)' = ∫ f' + f(b) b' - f(a) a'. A moving jump acts as a limit."""
        terms = [_numbered(algebra.bounded(partial(self.integrand, x)), self.limits)]
        for k, (_, lower, upper) in enumerate(self.limits):
            terms += [
                self._on(k, end, sign * partial(end, x) * self.integrand) for sign, end in ((-1, lower), (1, upper))
            ]
        for (k, root), steps in self._jumps_moving_with(x).items():
            below, above = (
                substituted(self.integrand, {step: sides[n] for step, sides in steps.items()}) for n in (0, 1)
            )
            lower, upper = self.limits[k][1:]
            within = switches.not_negative(root - lower) * switches.not_negative(upper - root)
            terms.append(self._on(k, root, algebra.gated(within, (below - above) * partial(root, x))))
        result = sympy.Add(*terms)
        if any(sum(place.func.orders) > algebra.MAX_ORDER for term in integrals_in([result]) for place in term.places):
            raise InputError(f"a derivative under an integral is past the limit of order {algebra.MAX_ORDER}")
        return result

    def _on(self, k: int, value: Expr, integrand: Expr) -> Expr:
        """Integrate a formula over all variables but the k-th, which is held at a value."""
        held = {self.limits[k].variable: value}
        others = [Limits(s, substituted(a, held), substituted(b, held)) for s, a, b in self.limits if s not in held]
        return _numbered(substituted(integrand, held), others)

    def _jumps_moving_with(self, x: Symbol) -> dict[tuple[int, Expr], dict[Expr, tuple[Expr, Expr]]]:
        """Return, by variable and by its value there, the steps that jump with their values below and above."""
        found: dict[tuple[int, Expr], dict[Expr, tuple[Expr, Expr]]] = {}
        for step in (step for step in calls_in(self.integrand, algebra.JUMPING) if x in symbols_in(step)):
            level = step.args[0]
            k = max((k for k, limits in enumerate(self.limits) if limits.variable in symbols_in(level)), default=None)
            slope = sympy.S.Zero if k is None else partial(level, self.limits[k].variable)
            if k is None or not slope.is_Number or slope == 0:
                raise InputError(
                    f"the integrand jumps at a place that moves with {x}, so its derivative holds a delta. Put that "
                    "place into the limits, as in integral(u(s), s, x - 1, x + 1), or smooth the jump"
                )
            root = -substituted(level, {self.limits[k].variable: sympy.S.Zero}) / slope
            sides = (algebra.call(algebra.function_name(step), sign * slope) for sign in (-1, 1))
            found.setdefault((k, root), {})[step] = (next(sides), next(sides))
        return found


def _numbered(integrand: Expr, limits: Sequence[Limits]) -> Expr:
    """Make an integral whose variables are numbered from zero, so that the same one is always the same symbol."""
    if integrand == 0 or any(lower == upper for _, lower, upper in limits):
        return sympy.S.Zero
    if not limits and not places_in(integrand):
        return integrand
    names: dict[Expr, Expr] = {old.variable: Symbol(f"s@{k}") for k, old in enumerate(limits)}
    factor, rest = integrand.xreplace(names).as_coeff_Mul()
    return factor * IntegralTerm(rest, tuple(Limits(*(part.xreplace(names) for part in old)) for old in limits))


def places_in(formula: Expr) -> list[Expr]:
    """Return the fields at places in a formula."""
    return [call for call in algebra.table_calls_in(formula) if isinstance(call.func.table, AtPlace)]


def index_of(place: Expr) -> Index:
    """Return the derivative that is taken of a field at a place."""
    return tuple(axis for axis, order in enumerate(place.func.orders) for _ in range(order))


def integrals_in(formulas: Iterable[Expr]) -> list[IntegralTerm]:
    """Return the integrals in some formulas, in a fixed order."""
    return sorted({s for formula in formulas for s in symbols_in(formula) if isinstance(s, IntegralTerm)}, key=str)


def fields_under(formulas: Iterable[Expr], fields: Collection[str]) -> set[str]:
    """Return those of these fields that stand under an integral."""
    return {place.func.table.name for found in integrals_in(formulas) for place in found.places} & set(fields)


def holds_any(formula: Expr, fields: Sequence[str]) -> bool:
    """Tell whether any of these fields stands in a formula, also under an integral."""
    return bool(algebra.jets_in([formula], fields) or fields_under([formula], fields))


def moved(formula: Expr, values: Mapping[Expr, Expr], coordinates: tuple[str, ...]) -> Expr:
    """Return a formula where some coordinates have other values, with all its fields at places."""
    place, changes = [values.get(Symbol(name), Symbol(name)) for name in coordinates], dict(values)
    for symbol in symbols_in(formula):
        if isinstance(symbol, IntegralTerm):
            changes[symbol] = symbol.with_values(values)
        elif found := algebra.split_jet(symbol):
            orders = tuple(found[1].count(axis) for axis in range(len(coordinates)))
            changes[symbol] = algebra.table_call(AtPlace(found[0], coordinates), place, orders)
    return substituted(formula, changes)


def at_place(
    formula: Expr, values: Mapping[str, Expr], fixed: Callable[[str], Mapping[str, Expr]], names: tuple[str, ...]
) -> Expr:
    """Return a formula where some coordinates have these values. Each field that moves becomes a symbol of its own.

    A field is taken at the `fixed` values of the coordinates that it lacks, so its symbol does not depend on those.
    """
    symbols: dict[Expr, Expr] = {Symbol(name): value for name, value in values.items()}
    changes = dict(symbols)
    for symbol in symbols_in(formula):
        if isinstance(symbol, IntegralTerm):
            changes[symbol] = symbol.with_values({s: v for s, v in symbols.items() if s in symbol.variables})
        elif (found := algebra.split_jet(symbol)) and values.keys() - (lacking := fixed(found[0])).keys():
            place = {Symbol(name): value for name, value in {**values, **lacking}.items()}
            changes[symbol] = _numbered(moved(symbol, place, names), [])
    return substituted(formula, changes)


def integral(integrand: Expr, limits: Sequence[Limits]) -> Expr:
    """Integrate a formula that has been `moved`. It may be a polynomial in other integrals, or in formulas of them."""
    own, terms = {limit.variable for limit in limits}, []
    if any(integrals_in([end]) or places_in(end) or _has_jets(end) for limit in limits for end in limit[1:]):
        raise InputError("the limits of an integral are formulas of the coordinates, without any field or table")
    for product, factor in _monomials(integrand).items():
        varying = [part for part in product if any(own & inner.variables for inner in integrals_in([part]))]
        outside = sympy.Mul(*(part for part in product if part not in varying))
        match varying:
            case []:
                terms.append(outside * _numbered(factor, limits))
            case [IntegralTerm() as nested]:
                terms.append(outside * _numbered(factor * nested.integrand, [*limits, *nested.limits]))
            case _:
                raise _nested_nonlinearly()
    return algebra.bounded(sympy.Add(*terms))


def _has_jets(formula: Expr) -> bool:
    return any(map(algebra.split_jet, symbols_in(formula)))


def _monomials(formula: Expr) -> dict[tuple[Expr, ...], Expr]:
    """Write a formula as a polynomial in its integrals: return the factor of each product of them."""
    if not integrals_in([formula]):
        return {(): formula}
    if formula.is_Add:
        terms = [term for argument in formula.args for term in _monomials(argument).items()]
    elif formula.is_Mul or (formula.is_Pow and formula.exp.is_Integer and 1 < formula.exp <= _HIGHEST_POWER):
        first, rest = formula.as_two_terms() if formula.is_Mul else (formula.base, formula.base ** (formula.exp - 1))
        pairs = itertools.product(_monomials(first).items(), _monomials(rest).items())
        terms = [(tuple(sorted(a + b, key=str)), algebra.bounded(f * g)) for (a, f), (b, g) in pairs]
    elif not (places_in(formula) or symbols_in(formula) - set(integrals_in([formula]))):
        return {(formula,): sympy.S.One}
    else:
        raise _nested_nonlinearly()
    found: dict[tuple[Expr, ...], Expr] = {}
    for product, factor in terms:
        found[product] = found.get(product, sympy.S.Zero) + factor
    if max(map(len, found)) > _HIGHEST_POWER:
        raise _nested_nonlinearly()
    return found


def _nested_nonlinearly() -> InputError:
    return InputError(
        "an integral within another may only be a factor there, or a power of one. Give it a field of its own, with an "
        "equation such as m = integral(...)"
    )


def with_formulas(formula: Expr, fields: Mapping[str, Expr], derivative: Callable[[Expr, Index], Expr]) -> Expr:
    """Put formulas of the coordinates in place of some fields, wherever those stand under an integral."""
    changes: dict[Expr, Expr] = {}
    for found in (found for found in integrals_in([formula]) if fields_under([found], fields)):
        # The formulas may hold integrals of their own, whose variables must not be taken for these.
        opened: dict[Expr, Expr] = {old.variable: Symbol(f"open@{k}") for k, old in enumerate(found.limits)}
        integrand, values = found.integrand.xreplace(opened), {}
        for place in (place for place in places_in(integrand) if place.func.table.name in fields):
            names, given = place.func.table.names, derivative(fields[place.func.table.name], index_of(place))
            values[place] = moved(given, dict(zip(map(Symbol, names), place.args, strict=True)), names)
        limits = [Limits(*(part.xreplace(opened) for part in old)) for old in found.limits]
        changes[found] = integral(substituted(integrand, values), limits)
    return substituted(formula, changes) if changes else formula
