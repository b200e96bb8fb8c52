"""Inputs for a problem with ranges, and how a width or a rate depends on them."""

import sympy
import torch
from sympy import Expr, Symbol
from torch import Tensor

from lightning_pmsm.analysis.singularities import Survey
from lightning_pmsm.analysis.steepness import known_parts
from lightning_pmsm.enrichment.base import FixedInputs
from lightning_pmsm.geometry.axes import Axis
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.operators import Operator, Scope
from lightning_pmsm.geometry.portable import to_text
from lightning_pmsm.geometry.surfaces import SWITCHING, is_geometric, levels_in
from lightning_pmsm.networks.features import Formula
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.algebra import call, calls_in, number, partial, power
from lightning_pmsm.symbolic.builder import MAX_LENGTH

_WIDE = 2.5
"""A range is wide if one end is so many times the other."""
_MOST_SWITCHES, _MOST_PLACED = 12, 8
_PER_WIDTH = 0.3
"""An input that is a distance changes by so much over the width of its shape."""
_SLIGHT, _SURE = 0.03, 4.0
"""A range counts in a power law if it changes the logarithm by this much, and by so many standard errors."""


def range_inputs(survey: Survey) -> FixedInputs:
    """Return log p for each wide range p, and max(g, 0) wherever a formula switches at g(ranges, t) = 0."""
    box, formulas = survey.problem.box, []
    wide = [axis for axis in box.ranges if 0 < _WIDE * axis.lower <= axis.upper]
    for shape in [*(_linearising(axis) for axis in wide), *_kinks(survey)]:
        lowest, highest = (end.item() for end in _values(shape, box, survey.start.pool).aminmax())
        if highest > lowest:
            centred = shape - number(float(f"{(lowest + highest) / 2:.6g}"))
            formulas.append(Formula(to_text(centred, box), 2 / (highest - lowest)))
    return FixedInputs(tuple(formulas))


def _kinks(survey: Survey) -> list[Expr]:
    box = survey.problem.box
    ranges, space = ({Symbol(name) for name in names} for names in (box.range_names, box.space_names))
    levels = levels_in(survey.problem.expressions, SWITCHING)
    levels = [level for level in levels if level.free_symbols & ranges and not level.free_symbols & space]
    return [call("max", level, number(0)) for level in levels] if len(levels) <= _MOST_SWITCHES else []


def placed_shapes(survey: Survey) -> FixedInputs:
    """Return each source or coefficient whose shape in space ranges set, and the distances from its fronts and peaks.

    A network's first layer is linear, so it cannot follow a peak whose path is a product of ranges and the time.
    """
    problem, box = survey.problem, survey.problem.box
    known = (part for e in problem.equations.expressions for part in known_parts(e, is_geometric))
    parts = [part for part in known if _is_placed(part, box)]
    calls = {f for e in problem.expressions for f in calls_in(e, ("exp", "tanh", "cosh", "sigmoid", "erf", "erfc"))}
    arguments = sorted({f.args[0] for f in calls if _is_placed(f.args[0], box)}, key=sympy.default_sort_key)
    inputs = {distance: _PER_WIDTH for argument in arguments for distance in _distances(argument, box)}
    totals = [total for part in parts if (total := _summed_along(part, box)) is not None]
    for part in [*parts, *totals]:
        values = _values(part, box, survey.start.pool)
        if values.isfinite().all() and (extent := (values.max() - values.min()).item()) > 0:
            inputs[part - number(float(f"{values.median().item():.6g}"))] = 2 / extent
    formulas = [Formula(to_text(shape, box), amplitude) for shape, amplitude in inputs.items()]
    formulas = [formula for formula in formulas if len(formula.text) < MAX_LENGTH]
    return FixedInputs(tuple(formulas) if len(formulas) <= _MOST_PLACED else ())


def _is_placed(formula: Expr, box: Box) -> bool:
    """Tell whether a formula is a smooth function of both space and ranges."""
    names = {symbol.name for symbol in formula.free_symbols}
    smooth = is_geometric(formula) and not calls_in(formula, SWITCHING)
    return smooth and not names.isdisjoint(box.space_names) and not names.isdisjoint(box.range_names)


def _summed_along(medium: Expr, box: Box) -> Expr | None:
    """Return ∫ m dx = -Σ m_k'/k² for a medium m = Σ m_k of sines and cosines, without its uniform part.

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


def _linearising(axis: Axis) -> Expr:
    """Return the function of a range in which a power law is linear. One that may change sign enters as it is."""
    return call("log", Symbol(axis.name)) if axis.lower > 0 else Symbol(axis.name)


def _values(formula: Expr, box: Box, points: Tensor) -> Tensor:
    return Operator([formula], Scope(box, (), {}))(points)[:, 0]


def power_law(box: Box, points: Tensor, rates: Tensor) -> tuple[Expr, Tensor]:
    """Split positive rates (n,) at points into a product of powers of the ranges, and the rest (n,).

    This is the least-squares fit log rate ≈ c + Σ a_k (log p_k - mean log p_k), without its insignificant a_k. So the
    product is about one at a typical setting, and is exactly one if the rates do not depend on the ranges.
    """
    if not box.ranges or len(rates) < 2 * len(box.ranges) + 4:
        return sympy.S.One, rates
    shapes = [_linearising(axis) for axis in box.ranges]
    columns, logs = torch.stack([_values(shape, box, points) for shape in shapes], 1), rates.log()
    centres, spreads = columns.mean(0), columns.std(0)
    standard = (columns - centres) / spreads
    effects = torch.linalg.pinv(standard) @ (logs - logs.mean())
    least = max(_SLIGHT, _SURE * (logs - standard @ effects).std().item() / len(rates) ** 0.5)
    terms = [
        number(float(f"{effect / spread:.3g}")) * (shape - number(float(f"{centre:.3g}")))
        for shape, effect, centre, spread in zip(shapes, effects, centres, spreads, strict=True)
        if abs(effect) > least
    ]
    factor = call("exp", sympy.Add(*terms))
    return factor, rates / _values(factor, box, points)
