"""Reading the key `coordinates`, and finding the ends of the axes that are no walls."""

import math
from collections.abc import Mapping, Sequence

from sympy import Expr

from lightning_pmsm.errors import InputError, shorten, unknown
from lightning_pmsm.geometry.axes import Axis
from lightning_pmsm.geometry.box import Face
from lightning_pmsm.symbolic.curvilinear import AXES, CARTESIAN, CoordinateSystem

_ROUNDING = 1e-9
_WIDEST = {"r": (0.0, math.inf), "theta": (0.0, math.pi)}


def read_system(value: object, axes: Sequence[str]) -> CoordinateSystem:
    """Read the name of a system, and refuse axes that it does not have."""
    if (name := str(value).strip().lower()) == CARTESIAN:
        return CoordinateSystem(tuple(axes))
    if name not in AXES:
        raise unknown("system", value, [*AXES, CARTESIAN])
    if not axes or (foreign := [axis for axis in axes if axis not in AXES[name]]):
        found = f", and not {shorten(foreign[0])}" if axes else ""
        raise InputError(f"the axes of {name} coordinates are {', '.join(AXES[name])}{found}; give some under domain")
    if name == "spherical" and "phi" in axes and "theta" not in axes:
        raise InputError("what depends on phi on a sphere depends on theta too; add theta: [0, pi], or use polar")
    return CoordinateSystem(tuple(axes), name)


def is_full_turn(system: CoordinateSystem, axis: Axis) -> bool:
    """Tell whether an axis goes once around, so that its ends are the same place."""
    return system.is_curved and axis.name == "phi" and abs(axis.upper - axis.lower - 2 * math.pi) < _ROUNDING


def centres_of(system: CoordinateSystem, axes: Sequence[Axis], ends: Mapping[Face, Expr]) -> tuple[Face, ...]:
    """Return the ends at which r is zero, or theta is zero or π. Refuse axes that go beyond them."""
    found = []
    for k, axis in enumerate(axes if system.is_curved else ()):
        if axis.name == "phi" and axis.upper - axis.lower > 2 * math.pi + _ROUNDING:
            raise InputError("domain.phi: it goes around more than once; angles are in radians, as in [0, 2*pi]")
        if (widest := _WIDEST.get(axis.name)) is None:
            continue
        if axis.lower < -_ROUNDING or axis.upper > widest[1] + _ROUNDING:
            limits = "a radius is not negative" if axis.name == "r" else "theta runs from 0 to pi at most, in radians"
            raise InputError(f"domain.{axis.name}: {limits}")
        for side, (end, limit) in enumerate(zip((ends[k, 0], ends[k, 1]), widest, strict=True)):
            if end.is_Number and abs(float(end) - limit) <= _ROUNDING * min(axis.upper, 1):
                found.append((k, side))
    return tuple(found)
