"""The sets on which a solution is singular, and the table of the shapes that it has near them.

An input is χ f(d): a profile f of the distance d from such a set, times a window χ that makes it periodic. Where the
equations' residuals have no bound, a weight that vanishes on the set makes up for that. All are portable formulas.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import sympy
import torch
from sympy import Expr, Symbol
from torch import Tensor

from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.portable import to_text
from lightning_pmsm.geometry.surfaces import Surface, opposite_points
from lightning_pmsm.networks.features import Formula
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.symbolic.algebra import call
from lightning_pmsm.symbolic.parser import Parser

_SEAM_POWER = 4
"""A window vanishes to this order, so that all derivatives that an equation may hold are periodic."""


class Profile(NamedTuple):
    """The inputs and the weight near one kind of singular set, as templates of its d, s and e and of parameters."""

    shapes: Sequence[str]
    weight: str = "1"


KINK = Profile(["max({d}, 0)^{p}"])
"""The derivative of order p jumps at d = 0, and the lower ones are continuous."""
CONTACT = Profile(["sign{d}", "abs{d}"])
"""A field and its slope jump."""
LAYER = Profile(["exp(-{d})"])
"""A boundary layer, with d in its widths."""
HOLE = Profile(["log(1 + max({d}, -0.5))"])
"""With d = r²/R² - 1 around a circle, this is log r², the fundamental solution of Laplace's equation in the plane."""
SPOT = Profile(["log({d})", "1/{d}^0.5"], weight="min({d}/{far}^2, 1)")
SHEET = Profile([*SPOT.shapes, "{d}^0.5"], weight="min({d}^0.5/{far}, 1)")
"""With d = ρ², these are log ρ, 1/ρ and ρ: the fundamental solutions of a source that is narrow across two, three and
one axes. The weight is the volume that a row at the distance ρ stands for."""

_STEP = "tanh({d}/{w})"
ONSET = Profile([_STEP, f"{{w}}*(1 - {_STEP}^2)"], "(1 + 0.1/(abs(t - {t0})/{age} + abs({s}/{w})^{m} + 1e-30))^-{q}")
"""A step that has spread to the width w ∝ (t - t0)^(1/m), and what a kink or a drift adds to it. Its rates grow as
(t - t0)^-q. The weight is 2^-q on the set at a tenth of the age, and so is low on next to no area."""
FLUX_ONSET = Profile(["({w}*exp(-({d}/{w})^2)/1.772453850905516 - {d}*erfc({d}/{w}))", "{w}*exp(-({d}/{w})^2)"])
"""w ierfc(d/w), the answer of a half space d > 0 to a sudden flux (Carslaw and Jaeger, 1959), and another shape of that
size. Both start from nothing, so that a network cannot slip a pulse of heat in before the first rows."""
ONSET_ON_INTERFACE = Profile([f"abs({_STEP})", f"abs({{d}})*(1 - {_STEP}^2)"])
"""The same with a kink, since the two sides spread at different rates."""

_RADIUS = "sqrt({d}^2 + {e}^2 + 1e-24)"
_HALF_ANGLE = f"atan({{d}}/({_RADIUS} + {{e}}))"
_NEAR_EDGE = f"(1 + {0.05**2}/({{s}}^2 + {{e}}^2 + 1e-24))"
VALUE_EDGE = Profile([_HALF_ANGLE, f"{{e}}/{_RADIUS}"], weight=f"{_NEAR_EDGE}^-1")
"""θ/2 and cos θ, with e + i d = r exp(iθ), around an edge where a wall's values jump. The weight is r²/(r² + 0.05²)."""
FLUX_EDGE = Profile(
    [f"{length}*{part}" for length in ("{d}", "{e}") for part in (f"log({_RADIUS})", _HALF_ANGLE)], f"{_NEAR_EDGE}^-0.5"
)
"""The terms of z log z, with z = e + i d, where a flux jumps or the kind of condition changes."""

_REAL, _IMAGINARY = "({d}*({d} + {c}) + {e}^2)", "({e}*{c})"  # of z conj(z + c)
_SIZE = f"({_REAL}^2 + {_IMAGINARY}^2 + 1e-30*{{c}}^4)^0.5"
_HEIGHT, _PHASE = f"({_SIZE}/(({{d}} + {{c}})^2 + {{e}}^2))^{{p}}", f"2*{{p}}*atan({_IMAGINARY}/({_SIZE} + {_REAL}))"
CORNER = Profile(
    [f"{_HEIGHT}*cos({_PHASE})", f"{_HEIGHT}*sin({_PHASE})"], "(1 + (0.3*{c})^2/({d}^2 + {e}^2 + 1e-30*{c}^2))^-0.5"
)
"""The parts of (z/(z + c))^p, with z = d + i e. With p = π/ω, they are the leading singular functions at a re-entrant
corner of the angle ω (Grisvard, 1985). Their branch cut, -c < z < 0, lies outside the domain."""
_ROOT = "max(sqrt({d}^2 + {e}^2 + 1e-30*{c}^2) + {d}, 1e-15*{c})^0.5"
ROOT = Profile([f"{_ROOT}/{{c}}^0.5", f"{{e}}/{_ROOT}/{{c}}^0.5"], CORNER.weight)
"""The parts of √(2z/c), for an edge whose own power depends on the materials. That is a smoother function of these."""


class SingularSet(NamedTuple):
    """The surface d = 0, or the edge d = e = 0. Each formula is in parentheses, and is empty if nothing needs it."""

    d: str
    """The signed distance near the set."""
    window: str = ""
    s: str = ""
    """On a periodic axis d has a second zero. This is a form of it that has none."""
    e: str = ""
    """The distance at a right angle to d."""

    def inputs(self, profile: Profile, amplitudes: Sequence[float] = (), **parameters: object) -> list[Formula]:
        """Return the inputs of a profile, by default with amplitudes of one."""
        window = f"{self.window}*" if self.window else ""
        texts = [window + shape.format(**self._asdict(), **parameters) for shape in profile.shapes]
        return [Formula(*pair) for pair in zip(texts, amplitudes or [1.0] * len(texts), strict=True)]

    def weight(self, profile: Profile, **parameters: object) -> str:
        """Return the weight of a profile."""
        return profile.weight.format(**self._asdict(), **parameters)


def singular_set(problem: Problem, *formulas: Expr) -> SingularSet:
    """Make a singular set of the expressions for d, and for as many of the window, s and e as it has."""
    return SingularSet(*(to_text(formula, problem.box) for formula in formulas))


def inputs_at(
    box: Box, d: Expr, profile: Profile, amplitudes: Sequence[float] = (), window: Expr = sympy.S.One, **parameters: int
) -> list[Formula]:
    """Return the inputs of a profile at the surface d = 0, in the canonical form by which a network knows them."""
    parser, found = Parser.of(("d",)), []
    for text, amplitude in SingularSet("d").inputs(profile, amplitudes, **parameters):
        found.append(Formula(to_text(window * parser.formula(text).xreplace({Symbol("d"): d}), box), amplitude))
    return found


def distance_from(problem: Problem, surface: Surface, points: Tensor) -> tuple[Expr, Expr, Expr]:
    """Return d, the window and s for a surface, from its level g scaled to a slope of one at these points on it.

    A plane across a periodic axis of length L has d = L sin(2a)/2π, χ = cos⁴ a and s = L sin(a)/π, with a = πg/L.
    """
    slope = float(f"{surface.at(points)[1].norm(dim=1).median().item():.3g}")
    box, level = problem.box, surface.level / slope
    axes = [axis for axis in range(box.dimension) if surface.gradient[axis] != 0]
    if len(axes) == 1 and box.periodic[axes[0]] and surface.gradient[axes[0]].is_Number:
        length = box.lengths[axes[0]]
        angle = level * (math.pi / length)
        sine = call("sin", 2 * angle) * (length / (2 * math.pi))
        return sine, call("cos", angle) ** _SEAM_POWER, call("sin", angle) * (length / math.pi)
    return level, periodic_window(problem, surface), level


def periodic_window(problem: Problem, surface: Surface) -> Expr:
    """Return Π sin⁴(π (x - lower)/L), over the periodic axes along which the surface's level is not periodic."""
    box, window = problem.box, sympy.S.One
    for axis in (axis for axis in range(box.dimension) if box.periodic[axis] and surface.gradient[axis] != 0):
        lower, upper = (torch.column_stack(surface.at(z)) for z in opposite_points(box, axis, problem.span))
        if not torch.allclose(lower, upper, rtol=1e-9, atol=1e-9 * lower.abs().max().item()):
            angle = (Symbol(box.names[axis]) - box.lower[axis]) * (math.pi / box.lengths[axis])
            window *= call("sin", angle) ** _SEAM_POWER
    return window
