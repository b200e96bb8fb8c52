"""Inputs for a shape. A solution varies as a logarithm around a small hole, and as a root at an inner corner."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, Self

import torch
from sympy import Expr

from lightning_pmsm.analysis.amplitudes import InitialState
from lightning_pmsm.analysis.characteristics import Characteristics
from lightning_pmsm.analysis.singularities import Survey
from lightning_pmsm.enrichment.base import Enrichment, FixedInputs
from lightning_pmsm.geometry.axes import at_time
from lightning_pmsm.geometry.portable import to_text
from lightning_pmsm.geometry.surfaces import Surface
from lightning_pmsm.networks.features import Formula, shared
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.symbolic.algebra import call, number

_MOST_HOLES, _MOST_CORNERS = 32, 16
"""Any further ones share their inputs."""
_SIDES = tuple(itertools.product((1, -1), (1, -1)))
_PARALLEL = 0.999
_WELL_WITHIN = 0.6
_POINTS = 4000


@dataclass(frozen=True)
class Holes(FixedInputs):
    """A logarithm for each hole, as in the fundamental solution of Laplace's equation in the plane."""

    kind: Literal["holes"] = "holes"

    @classmethod
    def find(cls, survey: Survey, characteristics: Characteristics, earlier: Sequence[Enrichment]) -> Self | None:
        return cls(tuple(formulas)) if (formulas := hole_inputs(survey.start)) else None


@dataclass(frozen=True)
class Corners(FixedInputs):
    """The leading singular functions at each re-entrant corner (Grisvard, 1985)."""

    kind: Literal["corners"] = "corners"

    @classmethod
    def find(cls, survey: Survey, characteristics: Characteristics, earlier: Sequence[Enrichment]) -> Self | None:
        return cls(tuple(formulas)) if (formulas := corner_inputs(survey.problem)) else None


def hole_inputs(start: InitialState) -> list[Formula]:
    """Return log(1 + level/depth) for each curved surface that bounds the domain. For a circle that is log r²."""
    problem, found = start.problem, []
    for level in dict.fromkeys(level for cut in problem.cuts for level in cut.levels):
        surface = Surface(level, problem.box)
        periodic = any(problem.box.periodic[axis] and slope != 0 for axis, slope in enumerate(surface.gradient))
        if periodic or len(wall := Surface(level, problem.box.bare).sample(problem.span)) < 2:
            continue
        wall = wall[wall[:, -1].argsort()] if surface.moves else wall
        outside, chords = surface.at(start.pool[:_POINTS])[0], surface.at((wall + wall.roll(1, 0)) / 2)[0]
        side = 1 if outside.min() >= 0 else -1
        depth = float(f"{(-side * chords).max().item():.2g}")
        if (side * outside).min() >= 0 and depth > 1e-9 * outside.abs().max():
            logarithm = call("log", 1 + call("max", side * level / number(depth), number(-0.5)))
            height = torch.log1p(side * outside / depth).max().item()
            found.append(Formula(to_text(logarithm, problem.box), 2 / max(height, 1)))
    return shared(found, _MOST_HOLES)


class _Wedge(NamedTuple):
    """A region's edge that juts into the domain, between two planes."""

    ahead: Expr
    """The distance from the edge along the line that halves the domain's angle."""
    aside: Expr
    angle: float
    """The domain's angle at the edge."""
    depth: float
    """So far behind the edge, a point is still well within the region."""

    def inputs(self) -> list[Expr]:
        """Return the parts of (z / (z + depth))^(π / angle), with z = ahead + i aside. Its cut is in the region."""
        along, across = self.ahead * (self.ahead + self.depth) + self.aside**2, self.aside * self.depth
        size = (along**2 + across**2 + number(1e-30 * self.depth**4)) ** number(0.5)
        power = math.pi / self.angle
        height = (size / ((self.ahead + self.depth) ** 2 + self.aside**2)) ** number(power)
        phase = 2 * power * call("atan", across / (size + along))
        return [height * call("cos", phase), height * call("sin", phase)]


def corner_inputs(problem: Problem) -> list[Formula]:
    """Return for each corner that juts into the domain the two shapes whose slope has no bound there."""
    wedges = []
    for cut in () if any(problem.box.periodic) else problem.cuts:
        surfaces = (Surface(level, problem.box) for level in cut.levels)
        planes = [s for s in surfaces if not s.moves and all(slope.is_Number for slope in s.gradient)]
        for pair in itertools.combinations(planes, 2):
            wedges += [wedge for signs in _SIDES if (wedge := _wedge(problem, pair, signs))]
    formulas = [Formula(to_text(shape, problem.box), 1.0) for wedge in wedges for shape in wedge.inputs()]
    return shared(formulas, 2 * _MOST_CORNERS)


def _wedge(problem: Problem, planes: tuple[Surface, Surface], signs: tuple[int, int]) -> _Wedge | None:
    """Return the wedge in which these multiples of the levels are both positive, if a region fills it."""
    box = problem.box
    slopes = torch.tensor([[float(slope) for slope in plane.gradient] for plane in planes], dtype=torch.float64)
    factors = slopes.new_tensor(signs) / slopes.norm(dim=1)
    normals = slopes * factors[:, None]
    if not abs(cosine := (normals[0] @ normals[1]).item()) < _PARALLEL:
        return None
    middle = at_time(box.from_unit(slopes.new_full((1, box.dimension), 0.5)), problem.start_time)
    edge = box.space(middle)[0] - torch.linalg.pinv(slopes) @ torch.cat([plane.at(middle)[0] for plane in planes])
    inward, across = normals[0] + normals[1], normals[0] - normals[1]
    reach = max(box.space_lengths) * torch.logspace(-4, 0, 60, dtype=torch.float64)
    around = edge + reach[0] * torch.stack([-inward, across, -across])
    behind = edge + reach[:, None] * inward / inward.norm()
    within = int((box.removed(at_time(behind, problem.start_time)) & box.contains(behind)).cumprod(0).sum())
    if not within or not box.holds(at_time(around, problem.start_time)).all():
        return None
    first, second = (plane.level * number(factor) for plane, factor in zip(planes, factors.tolist(), strict=True))
    ahead, aside = -(first + second) / number(inward.norm().item()), (first - second) / number(across.norm().item())
    return _Wedge(ahead, aside, math.pi + math.acos(cosine), reach[within - 1].item() * _WELL_WITHIN)
