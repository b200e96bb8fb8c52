"""Orthogonal coordinate systems, by their scale factors (Morse and Feshbach, 1953)."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import sympy
from sympy import Expr, Symbol

from lightning_pmsm.errors import InputError
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.algebra import Index, call, number, power

CARTESIAN = "cartesian"
AXES = {"polar": ("r", "phi"), "cylindrical": ("r", "phi", "z"), "spherical": ("r", "theta", "phi")}
_RADII, _ANGLES = ("r", "R", "rho", "ρ", "radius"), ("theta", "θ", "phi", "φ")

Derivative = Callable[[Expr, Index], Expr]
_R = Symbol("r")


@dataclass(frozen=True)
class CoordinateSystem:
    """The `axes` of space in a system. Nothing depends on an axis that is left out, and without r the radius is one.

    A vector has its components along the unit vectors of these axes.
    """

    axes: tuple[str, ...] = ()
    name: str = CARTESIAN
    assumed: bool = False
    """Whether it is Cartesian only because no system was named."""
    radius: Expr = _R
    """What r stands for in a formula."""

    def require_known_for(self, operator: str) -> None:
        """Refuse to guess the meaning of laplacian, div or grad. Along a radius, grad is the same in every system."""
        suspects = _ANGLES if operator == "grad" else (*_RADII, *_ANGLES)
        if self.assumed and (curved := [axis for axis in self.axes if axis in suspects]):
            raise InputError(
                f"{operator} depends on whether {curved[0]} is a radius or an angle. If "
                "it is, add 'coordinates: polar' (r, phi), cylindrical (r, phi, z) or spherical (r, theta, phi); if "
                "not, add 'coordinates: cartesian'"
            )

    @property
    def is_curved(self) -> bool:
        """Whether it is not Cartesian."""
        return self.name != CARTESIAN

    @property
    def _radius(self) -> Expr:
        return self.radius if "r" in self.axes else sympy.S.One

    @property
    def distance_from_axis(self) -> Expr:
        """The radius of the circles along which phi runs."""
        return self._radius * call("sin", Symbol("theta")) if "theta" in self.axes else self._radius

    @cached_property
    def directions(self) -> tuple[str, ...]:
        """The axes, and then those that are left out. Without r the domain is a surface, and r is none of them."""
        return (*self.axes, *(name for name in AXES.get(self.name, ())[1:] if name not in self.axes))

    @cached_property
    def _triad(self) -> tuple[str, ...]:
        """The axes of a curved system, filled up to the three of space."""
        return tuple(dict.fromkeys((*self.axes, *AXES[self.name], *("z",) * (self.name == "polar"))))

    @property
    def handedness(self) -> int:
        """It is 1 if the axes are right-handed in their order, and else -1. Cartesian ones are taken to be."""
        if not self.is_curved:
            return 1
        order = [(*AXES[self.name], "z").index(name) for name in self._triad]
        return int((-1) ** sum(a > b for a, b in itertools.combinations(order, 2)))

    def length(self, axis: int) -> Expr:
        """Return the scale factor, which is the length of a unit step along an axis, or along one that is left out."""
        if not self.is_curved:
            return sympy.S.One
        return {"theta": self._radius, "phi": self.distance_from_axis}.get(self._triad[axis], sympy.S.One)

    def curvature(self, a: int, b: int) -> Expr:
        """Return (∂h_a/∂b) / (h_a h_b) for two `directions`: how the line along the first bends from the second."""
        if a == b or b >= len(self.axes) or self.directions[a] not in ("theta", "phi"):
            return sympy.S.Zero
        return algebra.partial(self.length(a), Symbol(self.axes[b])) / (self.length(a) * self.length(b))

    @property
    def _density(self) -> Expr:
        if not self.is_curved:
            return sympy.S.One
        return self.distance_from_axis * (self._radius if self.name == "spherical" else 1)

    @property
    def volume(self) -> Expr:
        """The volume for each unit of the axes. It holds all of an angle that is left out, and a unit length of z."""
        turns = 2 * math.pi if self.is_curved and "phi" not in self.axes else 1
        return number(turns * (2 if self.name == "spherical" and "theta" not in self.axes else 1)) * self._density

    def divergence(self, components: Sequence[Expr], derivative: Derivative) -> Expr:
        """Return (1/H) Σ ∂(H v_a / h_a)/∂a for H = Π h. Each flux stays under one derivative, so grids conserve it."""
        terms = []
        for axis, component in enumerate(components):
            if component != 0:
                constant, area = (self._density / self.length(axis)).as_independent(
                    Symbol(self.axes[axis]), as_Add=False
                )
                terms.append(derivative(area * component, (axis,)) * constant / self._density)
        return sympy.Add(*terms)

    @property
    def stretch(self) -> Expr:
        """A wall's area over `volume`, for each unit of its area among the axes, by its normal among those."""
        if not self.is_curved:
            return sympy.S.One
        return power(
            sympy.Add(*((algebra.normal(a) / self.length(a)) ** 2 for a in range(len(self.axes)))), number(0.5)
        )

    def on_any_wall(self, formula: Expr) -> Expr:
        """Express the true normal in a formula by the normal among the axes. The two are one only on a face."""
        if not self.is_curved:
            return formula
        normals = (algebra.normal(a) for a in range(len(self.axes)))
        return formula.xreplace({n: n / (self.length(a) * self.stretch) for a, n in enumerate(normals)})
