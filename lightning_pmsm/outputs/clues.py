"""What an output's formula, and the problem's own, tell of where it may change within a short distance."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import sympy
from sympy import Expr, Symbol
from torch import Tensor

from lightning_pmsm.analysis.features import features_in, features_of
from lightning_pmsm.geometry.surfaces import SIGMOIDAL, SWITCHING, argument_of, is_geometric
from lightning_pmsm.problem.outputs.functionals import Functional, Output, Place
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.features import REACH, Feature
from lightning_pmsm.symbolic import algebra

_HEIGHTS = (0, 2, -2, -16)
"""A steep function of g has its middle, its flanks and the end of its tail where g has these values."""
_DISTANCES = (-REACH, -2.0, 0.0, 2.0, REACH)
"""So has a bump, at so many half widths from its core."""
_FEW_PLACES = 16
"""A feature with more places along an axis moves or bends. If it has levels, those follow it better."""

Spot = Mapping[str, Tensor]
"""The places of a feature along each coordinate in which it is narrow."""


@dataclass
class Clues:
    """Level functions, whose zeros must be looked at, and places that are known as numbers."""

    given: list[Expr] = field(default_factory=list)
    """The levels that hold neither fields nor functionals."""
    solved: list[Expr] = field(default_factory=list)
    spots: list[Spot] = field(default_factory=list)


def levels_in(formulas: Iterable[Expr], kinks: bool = False) -> list[Expr]:
    """Return the functions that are positive on just one side of each jump in the formulas, and perhaps each kink."""
    names = SWITCHING if kinks else algebra.JUMPING
    calls = {call for formula in formulas for call in algebra.calls_in(formula, names)}
    levels = {-call.args[0] if algebra.is_call(call, algebra.STEP) else argument_of(call) for call in calls}
    return sorted(levels, key=sympy.default_sort_key)


def clues_of(problem: Problem, output: Output, formula: Expr) -> Clues:
    """Gather a formula's jumps, kinks and narrow features, with those of the functionals in it.

    The fields may be narrow wherever the problem's data are. A kink that the fields place is left to the quadrature.
    """
    solved = [*problem.scope.fields, *output.functionals]
    levels = [*levels_in([formula], kinks=True), *_steep_in_own_variables(problem, formula)]
    clues = Clues(solved=[level for level in levels_in([formula]) if algebra.jets_in([level], solved)])
    clues.given += [level for level in levels if not algebra.jets_in([level], solved)]
    if problem.scope.complete:
        _add(clues, features_in(problem, [_with_fields_for_the_rest(problem, formula)]), problem, 1)
    if algebra.jets_in([formula], problem.scope.fields):
        _add(clues, features_of(problem).placed, problem, problem.forward.direction)
    for name, _ in algebra.jets_in([formula], list(output.functionals)):
        within = clues_of(problem, output, output.functionals[name].inner)
        clues.given += _seen_from_outside(within.given, output.functionals[name])
        clues.spots += within.spots
    clues.given = list(dict.fromkeys(clues.given))
    return clues


def _is_coordinate(problem: Problem, symbol: Symbol) -> bool:
    return symbol.name in problem.coordinates


def _with_fields_for_the_rest(problem: Problem, formula: Expr) -> Expr:
    """The search for features passes over a field, but knows no functional, normal or variable of integration."""
    known = {algebra.jet(*jet) for jet in algebra.jets_in([formula], list(problem.scope.functions))}
    others = sorted((s for s in algebra.symbols_in(formula) - known if not _is_coordinate(problem, s)), key=str)
    return formula.xreplace({s: algebra.jet(problem.scope.fields[0], (0,) * k) for k, s in enumerate(others)})


def _steep_in_own_variables(problem: Problem, formula: Expr) -> list[Expr]:
    """Return levels for the steep functions of a variable that is no coordinate, as in integral(f(s), s, 0, 1)."""
    arguments = sorted(
        {call.args[0] for call in algebra.calls_in(formula, ("exp", *SIGMOIDAL))}, key=sympy.default_sort_key
    )
    own = (g for g in arguments if is_geometric(g) and not all(_is_coordinate(problem, s) for s in g.free_symbols))
    return [g - height for g in own for height in _HEIGHTS]


def _add(clues: Clues, features: Sequence[Feature], problem: Problem, direction: float) -> None:
    time = Symbol("t")
    for feature in features:
        levels = [level.xreplace({time: int(direction) * time}) for level in feature.levels]
        clues.given += [level - height for level in levels for height in _HEIGHTS]
        spot = {}
        for axis, name in enumerate(problem.coordinates):
            places, widths = feature.along(axis)
            if len(places) and (len(places) <= _FEW_PLACES or not levels):
                around = places[:, None] + widths[:, None] * places.new_tensor(_DISTANCES)
                spot[name] = (direction if name == "t" else 1) * around.flatten()
        if spot:
            clues.spots.append(spot)


def _seen_from_outside(levels: Sequence[Expr], functional: Functional) -> list[Expr]:
    """Return the levels of a functional's inner formula that are functions of its own variables."""
    values = {Symbol(name): value for name, value in functional.values} if isinstance(functional, Place) else {}
    placed = (level.xreplace(values) for level in levels if is_geometric(level))
    return [g for g in placed if g.free_symbols and all(s.name in functional.variables for s in g.free_symbols)]
