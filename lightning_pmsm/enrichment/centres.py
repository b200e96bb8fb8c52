"""Inputs for a domain that holds a centre, an axis or a pole of its curved coordinates.

A field that is smooth in space is a smooth function of the Cartesian coordinates, and so is regular there.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Self

import sympy
from sympy import Expr, Symbol

from lightning_pmsm.analysis.characteristics import Characteristics
from lightning_pmsm.analysis.singularities import Survey
from lightning_pmsm.enrichment.base import Enrichment, FixedInputs
from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.portable import to_text
from lightning_pmsm.networks.features import Formula
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.symbolic.algebra import call, number

_CORE = 0.2
"""The residuals' weight falls to a half at this share of the radius from the centre, and at this sine from a pole."""


@dataclass(frozen=True)
class Centres(FixedInputs):
    """The Cartesian coordinates, and a weight that offsets the factors 1/r and 1/sin θ of the equations."""

    weight: str = "1"
    kind: Literal["centres"] = "centres"
    permanent = True

    @classmethod
    def find(cls, survey: Survey, characteristics: Characteristics, earlier: Sequence[Enrichment]) -> Self | None:
        problem, formulas = survey.problem, []
        if not problem.centres:
            return None
        for shape in _cartesian(problem):
            values = Operator([shape], problem.scope)(survey.start.pool)
            lowest, highest = (float(f"{end:.3g}") for end in values.aminmax())
            centred = shape - number((lowest + highest) / 2)
            formulas.append(Formula(to_text(centred, problem.box), 2 / max(highest - lowest, values.std().item())))
        return cls(tuple(formulas), to_text(_weight(problem), problem.box))

    def weights(self, span: Span | None) -> list[str]:
        return [self.weight]


def _cartesian(problem: Problem) -> list[Expr]:
    """Return the Cartesian coordinates. Where a symmetry hides some of them, take the square of a distance."""
    names, across = problem.box.space_names, problem.system.distance_from_axis
    radius = Symbol("r") if "r" in names else sympy.S.One
    flat = [across * call(name, Symbol("phi")) for name in ("cos", "sin")] if "phi" in names else [across**2]
    return [*flat, radius * call("cos", Symbol("theta"))] if "theta" in names else flat


def _weight(problem: Problem) -> Expr:
    """Each angle brings a second power of its scale factor into the equations, and a symmetry a first one."""
    box, names, factors = problem.box, problem.box.space_names, []
    for axis in {axis for axis, _ in problem.centres}:
        is_radius = names[axis] == "r"
        distance = Symbol("r") / number(box.upper[axis]) if is_radius else call("sin", Symbol("theta"))
        twice = "phi" in names or (is_radius and "theta" in names)
        factors.append((1 + _CORE**2 / (distance**2 + number(1e-24))) ** number(-1 if twice else -0.5))
    return sympy.Mul(*factors)
