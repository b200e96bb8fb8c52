"""Inputs for the sources, data and coefficients whose place or shape in space is set by ranges.

A network's first layer is linear, so it cannot follow a peak whose path is a product of ranges and the time.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Self

import sympy
from sympy import Expr, Symbol

from lightning_pmsm.analysis.characteristics import Characteristics
from lightning_pmsm.analysis.singularities import Survey
from lightning_pmsm.analysis.steepness import known_parts
from lightning_pmsm.enrichment.base import Enrichment, FixedInputs
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.portable import to_text
from lightning_pmsm.geometry.surfaces import KINKED, is_geometric
from lightning_pmsm.networks.features import Formula
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.algebra import calls_in, number, partial, power
from lightning_pmsm.symbolic.parser import MAX_LENGTH

_MOST_INPUTS = 8
_PER_WIDTH = 0.3
"""An input that is a distance changes by so much over the width of its shape."""


@dataclass(frozen=True)
class PlacedShapes(FixedInputs):
    """Each such formula, and the distances from its fronts and peaks in their widths."""

    kind: Literal["placed_shapes"] = "placed_shapes"

    @classmethod
    def find(cls, survey: Survey, characteristics: Characteristics, earlier: Sequence[Enrichment]) -> Self | None:
        problem, box = survey.problem, survey.problem.box
        known = (part for e in problem.equations.expressions for part in known_parts(e, is_geometric))
        parts = [part for part in known if _is_placed(part, box)]
        calls = {f for e in problem.expressions for f in calls_in(e, ("exp", "tanh", "cosh", "sigmoid", "erf", "erfc"))}
        arguments = sorted({f.args[0] for f in calls if _is_placed(f.args[0], box)}, key=sympy.default_sort_key)
        inputs = {distance: _PER_WIDTH for argument in arguments for distance in _distances(argument, box)}
        totals = [total for part in parts if (total := _summed_along(part, box)) is not None]
        for part in [*parts, *totals]:
            values = Operator([part], problem.scope)(survey.start.pool)
            if values.isfinite().all() and (extent := (values.max() - values.min()).item()) > 0:
                inputs[part - number(float(f"{values.median().item():.6g}"))] = 2 / extent
        formulas = [Formula(to_text(shape, box), amplitude) for shape, amplitude in inputs.items()]
        formulas = [formula for formula in formulas if len(formula.text) < MAX_LENGTH]
        return cls(tuple(formulas)) if 0 < len(formulas) <= _MOST_INPUTS else None


def _is_placed(formula: Expr, box: Box) -> bool:
    """Tell whether a formula is a smooth function of both space and ranges."""
    names = {symbol.name for symbol in formula.free_symbols}
    smooth = is_geometric(formula) and not calls_in(formula, (*algebra.JUMPING, *KINKED))
    return smooth and not names.isdisjoint(box.space_names) and not names.isdisjoint(box.range_names)


def _summed_along(medium: Expr, box: Box) -> Expr | None:
    """Return the integral along a line of a medium that is a sum of sines and cosines, without its uniform part.

    To first order, this is how much the medium delays a front that has crossed it.
    """
    if box.space_dimension != 1 or medium.has(Symbol("t")):
        return None
    x, integrals = Symbol(box.names[0]), []
    for term in (term for term in sympy.Add.make_args(medium) if term.has(x)):
        factor, wave = term.as_independent(x)
        if not algebra.is_call(wave, "sin", "cos") or (wavenumber := partial(wave.args[0], x)).has(x):
            return None
        integrals.append(-factor * partial(wave, x) / wavenumber**2)
    return sympy.Add(*integrals)


def _distances(argument: Expr, box: Box) -> list[Expr]:
    """Return an argument that is linear in space. For a quadratic one, return the offsets from its centre.

    If that travels in a plane, they are taken along and across its path, and along it from where it began.
    """
    space = [Symbol(name) for name in box.space_names if argument.has(Symbol(name))]
    slopes = [partial(argument, x) for x in space]
    if not any(slope.has(*space) for slope in slopes):
        return [argument]
    bends = [partial(slope, x) for slope, x in zip(slopes, space, strict=True)]
    if any(bend == 0 or bend.has(*space) for bend in bends):
        return []
    offsets = [slope * power(bend**2 + number(1e-60), number(-0.25)) for slope, bend in zip(slopes, bends, strict=True)]
    rates = [partial(offset, Symbol("t")) for offset in offsets]
    if len(offsets) != 2 or not any(rate != 0 for rate in rates):
        return offsets
    (first, second), (ahead, aside) = offsets, rates
    unit = power(ahead**2 + aside**2 + number(1e-60), number(-0.5))
    along, across = unit * (first * ahead + second * aside), unit * (first * aside - second * ahead)
    return [along, across, along.xreplace({Symbol("t"): number(box.span[0])})] if box.span else [along, across]
