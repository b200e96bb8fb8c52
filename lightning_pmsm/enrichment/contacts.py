"""Inputs for jumps whose paths are known in advance, because every field is carried at a constant velocity.

The networks then jump exactly there, so that no viscosity is needed.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, Self

import sympy
from sympy import Expr, Symbol

from lightning_pmsm.analysis.amplitudes import governing_equations
from lightning_pmsm.analysis.characteristics import Characteristics
from lightning_pmsm.analysis.singularities import Singularity, Survey
from lightning_pmsm.enrichment.base import Enrichment
from lightning_pmsm.enrichment.profiles import CONTACT, SingularSet
from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.portable import to_expression, to_text
from lightning_pmsm.geometry.surfaces import Surface
from lightning_pmsm.networks.features import Inputs
from lightning_pmsm.problem.interfaces import Interface
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.algebra import jet, number, partial

_MOST_CONTACTS = 8
_TIME = Symbol("t")

Velocity = list[Expr]


class Contact(NamedTuple):
    """A surface that carries a jump."""

    level: str
    """Its portable formula, which is at most about one in the box."""
    crossing: tuple[int, ...]
    """The fields that move through it, and so must not jump there."""


@dataclass(frozen=True)
class Contacts(Enrichment):
    """All the jumps of a problem, if this holds for all."""

    contacts: tuple[Contact, ...]
    kind: Literal["contacts"] = "contacts"
    on_fixed_schedules = True

    @classmethod
    def find(cls, survey: Survey, characteristics: Characteristics) -> Self | None:
        problem, box = survey.problem, survey.problem.box
        jumps = [singularity for singularity in survey.singularities if singularity.order == 0]
        velocities = _velocities(problem) if jumps and not characteristics.sharp else None
        if not velocities or not _keeps_its_jumps(survey, velocities):
            return None
        levels = dict.fromkeys(_carried(jump, velocities[f], box) for jump in jumps for f in sorted(jump.fields))
        inside = [level for level in levels if len(Surface(level, box).sample(problem.span))]
        periodic = [Symbol(name) for name, closes in zip(box.names, box.periodic, strict=True) if closes]
        if not 0 < len(inside) <= _MOST_CONTACTS or any(level.free_symbols & set(periodic) for level in inside):
            return None
        return cls(tuple(_contact(survey, level, velocities) for level in inside))

    def inputs(self, box: Box, span: Span | None, quadratic: bool) -> Inputs:
        return Inputs(formulas=[formula for c in self.contacts for formula in SingularSet(c.level).inputs(CONTACT)])

    @property
    def _crossed(self) -> dict[str, Contact]:
        """The contacts that some field crosses, by the names of their loss terms."""
        return {f"contact_{k}": contact for k, contact in enumerate(self.contacts, 1) if contact.crossing}

    def interfaces(self, problem: Problem) -> Iterator[Interface]:
        """Yield the conditions that keep the crossing fields continuous, which their equations do not."""
        for name, (level, crossing) in self._crossed.items():
            values = Operator([jet(problem.real_fields[f]) for f in crossing], problem.scope)
            yield Interface(name, Surface(to_expression(level, problem.box), problem.box), values)

    def sizes(self, scale: Sequence[float]) -> dict[str, tuple[float, ...]]:
        """Return the sizes of those conditions for fields of this scale."""
        return {name: tuple(scale[f] for f in contact.crossing) for name, contact in self._crossed.items()}

    def describe(self, box: Box) -> list[str]:
        return [f"input      {len(self.contacts)} jump(s) that move at constant velocities, and so stay exact"]


def _keeps_its_jumps(survey: Survey, velocities: Sequence[Velocity]) -> bool:
    """Tell whether no jump can give rise to another, as by a reflection, and none was overlooked."""
    problem = survey.problem
    for wall in problem.walls:
        for (axis, side), condition in itertools.product(wall.faces, wall.conditions.expressions):
            fields = dict(algebra.jets_in([condition], problem.real_fields))
            outward = (velocities[problem.real_fields.index(field)][axis] * (2 * side - 1) for field in fields)
            if len(fields) > 1 and any(not speed.is_Number or speed > 0 for speed in outward):
                return False
    overlooked = survey.walls.jumps or survey.layers or len(survey.stops) < len(survey.switches)
    return not (overlooked or problem.cuts or problem.has_data or any(not found.limits for found in problem.integrals))


def _velocities(problem: Problem) -> list[Velocity] | None:
    """Return each field's velocity c, if its equation is u_t + c·grad(u) = f with a constant c and no other slope."""
    box, found = problem.box, []
    if problem.span is None or set(problem.time_orders) != {1} or len(problem.equations) > len(problem.real_fields):
        return None
    for field, k in zip(problem.real_fields, governing_equations(problem), strict=True):
        equation = problem.equations.expressions[k]
        slopes = [(name, index) for name, index in algebra.jets_in([equation], problem.real_fields) if index]
        pace = partial(equation, jet(field, (box.dimension,)))
        if pace == 0 or any(name != field or len(index) > 1 for name, index in slopes):
            return None
        found.append([partial(equation, jet(field, (axis,))) / pace for axis in range(box.space_dimension)])
        if not all(part.free_symbols <= set(map(Symbol, box.range_names)) for part in (pace, *found[-1])):
            return None
    return found


def _carried(singularity: Singularity, velocity: Velocity, box: Box) -> Expr:
    """Return g(x - c (t - t0)), on whose zeros a jump lies that starts from g(x) = 0 at t0."""
    age, space = _TIME - number(singularity.time), map(Symbol, box.space_names)
    origins = {x: x - speed * age for x, speed in zip(space, velocity, strict=True)}
    return algebra.substituted(singularity.surface.level, origins)


def _contact(survey: Survey, level: Expr, velocities: Sequence[Velocity]) -> Contact:
    """A field with the velocity c crosses the surface g = 0 unless g_t + c·grad(g) = 0."""
    problem, surface = survey.problem, Surface(level, survey.problem.box)
    drifts = [sympy.Add(*map(sympy.Mul, velocity, surface.gradient)) for velocity in velocities]
    parts = Operator([level, surface.rate, *(drift + surface.rate for drift in drifts)], problem.scope)
    size, rate, *passing = parts(survey.start.pool).abs().amax(0).tolist()
    crossing = tuple(f for f, speed in enumerate(passing) if speed > 1e-9 * rate)
    return Contact(to_text(level * number(float(f"{1 / size:.3g}")), problem.box), crossing)
