"""An output is a formula in which symbols stand for functionals of the solution. Each of those holds a formula too."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from sympy import Expr, Symbol
from torch import Tensor

from lightning_pmsm.geometry.box import Box, Face
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.integrals import holds_any

BIAS = Symbol("@bias")
"""This is 0 for an output's value, and ±1 on the other nodes that show its error."""


class Limits(NamedTuple):
    """A variable that runs from one formula to another."""

    name: str
    lower: Expr
    upper: Expr


@dataclass(frozen=True)
class Functional:
    """Something that is computed from the `inner` formula, and is a function of the `variables` that are left."""

    inner: Expr
    variables: frozenset[str]
    infinite_ends: tuple[Face, ...] = field(default=(), kw_only=True)
    """The infinite ends that it runs to, or lies on."""


@dataclass(frozen=True)
class Place(Functional):
    """The formula where some coordinates have these values."""

    values: tuple[tuple[str, Expr], ...]


@dataclass(frozen=True)
class Integral(Functional):
    """The integral over the part of the limits that lies in the domain."""

    limits: tuple[Limits, ...]


@dataclass(frozen=True)
class WallIntegral(Functional):
    """The integral over the wall of a region."""

    region: str
    limits: tuple[Limits, ...]
    """Those of all space axes."""


@dataclass(frozen=True)
class Extreme(Functional):
    """The maximum over the part of the limits that lies in the domain, or with a `sign` of -1 the minimum."""

    limits: tuple[Limits, ...]
    sign: int


@dataclass(frozen=True)
class FirstTime(Functional):
    """The first time at which a condition holds."""

    times: Limits


@dataclass(frozen=True)
class Output:
    """A number for each value of its `variables`, which are coordinates."""

    expression: Expr
    functionals: Mapping[str, Functional]
    """What the expression's symbols stand for, by the name in `algebra.jet`."""
    variables: tuple[str, ...]
    text: str
    tolerance: float | None = None
    """The absolute error that a run aims at."""

    def depends_on(self, fields: Sequence[str]) -> bool:
        """Tell whether any of these fields stands in it, however deep."""

        def holds(formula: Expr) -> bool:
            within = (self.functionals[name].inner for name, _ in algebra.jets_in([formula], list(self.functionals)))
            return holds_any(formula, fields) or any(map(holds, within))

        return holds(self.expression)

    @property
    def infinite_ends(self) -> list[Face]:
        """The infinite ends that any of its functionals runs to, however deep."""

        def ends_in(formula: Expr) -> set[Face]:
            within = (self.functionals[name] for name, _ in algebra.jets_in([formula], list(self.functionals)))
            return {face for found in within for face in (*found.infinite_ends, *ends_in(found.inner))}

        return sorted(ends_in(self.expression))

    @property
    def is_local(self) -> bool:
        """Whether it is a formula at a point, as a definition is."""
        return not algebra.jets_in([self.expression], list(self.functionals))

    def plain_field(self, fields: Sequence[str]) -> str | None:
        """Return the one of these fields that it is, at a place or anywhere."""
        formula = self.expression
        for name, functional in reversed(list(self.functionals.items())):
            if isinstance(functional, Place) and formula == algebra.jet(name):
                formula = functional.inner
        return next((field for field in fields if formula == algebra.jet(field)), None)


@dataclass(frozen=True)
class Sensor:
    """The measurements of one output."""

    name: str
    output: Output
    places: Mapping[str, Tensor]
    """The output's variables for each measurement. For a calibration, ranges may be lacking."""
    values: Tensor
    noise: float | None
    """The standard deviation, if it is given."""

    def points(self, box: Box) -> Tensor:
        """Return a point for each measurement. A coordinate that it has no value for is in the middle of its axis."""
        return box.points_with(self.places, len(self.values))

    def size(self, fields: Sequence[str], scales: Sequence[float]) -> float:
        """Return the scale of the field that it measures, or else how far its own values vary."""
        if (field := self.output.plain_field(fields)) is not None:
            return scales[fields.index(field)]
        middle = self.values.median()
        return (self.values - middle).abs().max().item() or middle.abs().item() or 1.0
