"""A surface's level as a signed distance that a network can take as an input."""

import math
from typing import NamedTuple

import sympy
import torch
from sympy import Expr, Symbol
from torch import Tensor

from lightning_pmsm.geometry.surfaces import Surface, opposite_points
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.symbolic.algebra import call

_SEAM_POWER = 4
"""A window vanishes to this order, so that all derivatives that an equation may hold are periodic."""


class Distance(NamedTuple):
    """Forms of the distance from a surface that are smooth where a periodic axis closes."""

    level: Expr
    """Near the surface, this is the signed distance."""
    window: Expr
    """This factor makes any function of the level periodic."""
    distance: Expr
    """This is zero on the surface and nowhere else."""


def distance_from(problem: Problem, surface: Surface, points: Tensor) -> Distance:
    """Scale a surface's level to a slope of one at these points on it, and make it periodic."""
    slope = float(f"{surface.at(points)[1].norm(dim=1).median().item():.3g}")
    box, level = problem.box, surface.level / slope
    axes = [axis for axis in range(box.dimension) if surface.gradient[axis] != 0]
    if len(axes) == 1 and box.periodic[axes[0]] and surface.gradient[axes[0]].is_Number:
        length = box.lengths[axes[0]]
        angle = level * (math.pi / length)
        sine = call("sin", 2 * angle) * (length / (2 * math.pi))
        return Distance(sine, call("cos", angle) ** _SEAM_POWER, call("sin", angle) * (length / math.pi))
    return Distance(level, periodic_window(problem, surface), level)


def periodic_window(problem: Problem, surface: Surface) -> Expr:
    """Return a factor that vanishes on each seam across which the surface's level is not periodic."""
    box, window = problem.box, sympy.S.One
    for axis in (axis for axis in range(box.dimension) if box.periodic[axis] and surface.gradient[axis] != 0):
        lower, upper = (torch.column_stack(surface.at(z)) for z in opposite_points(box, axis, problem.span))
        if not torch.allclose(lower, upper, rtol=1e-9, atol=1e-9 * lower.abs().max().item()):
            angle = (Symbol(box.names[axis]) - box.lower[axis]) * (math.pi / box.lengths[axis])
            window *= call("sin", angle) ** _SEAM_POWER
    return window
