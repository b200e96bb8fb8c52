"""Inputs for a problem with ranges, and how a width or a rate depends on them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Self

import sympy
import torch
from sympy import Expr, Symbol
from torch import Tensor

from lightning_pmsm.analysis.characteristics import Characteristics
from lightning_pmsm.analysis.singularities import Survey
from lightning_pmsm.enrichment.base import Enrichment, FixedInputs
from lightning_pmsm.geometry.axes import Axis
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.operators import Operator, Scope
from lightning_pmsm.geometry.portable import to_text
from lightning_pmsm.geometry.surfaces import KINKED, levels_in
from lightning_pmsm.networks.features import Formula
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.algebra import call, number

_WIDE = 2.5
"""A range is wide if one end is so many times the other."""
_MOST_SWITCHES = 12
_SLIGHT, _SURE = 0.03, 4.0
"""A range counts in a power law if it changes the logarithm by this much, and by so many standard errors."""


@dataclass(frozen=True)
class RangeInputs(FixedInputs):
    """The logarithm of each wide range, and a kink wherever a formula switches by the ranges and the time alone."""

    kind: Literal["ranges"] = "ranges"

    @classmethod
    def find(cls, survey: Survey, characteristics: Characteristics, earlier: Sequence[Enrichment]) -> Self | None:
        box, formulas = survey.problem.box, []
        wide = [axis for axis in box.ranges if 0 < _WIDE * axis.lower <= axis.upper]
        for shape in [*(_linearising(axis) for axis in wide), *_kinks(survey)]:
            lowest, highest = (end.item() for end in _values(shape, box, survey.start.pool).aminmax())
            if highest > lowest:
                centred = shape - number(float(f"{(lowest + highest) / 2:.6g}"))
                formulas.append(Formula(to_text(centred, box), 2 / (highest - lowest)))
        return cls(tuple(formulas)) if formulas else None


def _kinks(survey: Survey) -> list[Expr]:
    box = survey.problem.box
    ranges, space = ({Symbol(name) for name in names} for names in (box.range_names, box.space_names))
    levels = levels_in(survey.problem.expressions, (*algebra.JUMPING, *KINKED))
    levels = [level for level in levels if level.free_symbols & ranges and not level.free_symbols & space]
    return [call("max", level, number(0)) for level in levels] if len(levels) <= _MOST_SWITCHES else []


def _linearising(axis: Axis) -> Expr:
    """Return the function of a range in which a power law is linear. One that may change sign enters as it is."""
    return call("log", Symbol(axis.name)) if axis.lower > 0 else Symbol(axis.name)


def _values(formula: Expr, box: Box, points: Tensor) -> Tensor:
    return Operator([formula], Scope(box, (), {}))(points)[:, 0]


def power_law(box: Box, points: Tensor, rates: Tensor) -> tuple[Expr, Tensor]:
    """Split positive rates (n,) at points into a product of powers of the ranges, and the rest (n,).

    The product is about one at a typical setting, and is exactly one if the rates do not depend on the ranges.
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
