"""Inputs for the surfaces and times at which a coefficient or a source jumps, so that the solution has a kink."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Self

import torch

from lightning_pmsm.analysis.characteristics import Characteristics
from lightning_pmsm.analysis.singularities import Survey
from lightning_pmsm.enrichment.base import Enrichment, FixedInputs, too_many
from lightning_pmsm.enrichment.levels import distance_from
from lightning_pmsm.enrichment.ranges import power_law
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.portable import to_text
from lightning_pmsm.geometry.surfaces import Surface
from lightning_pmsm.networks.features import Formula
from lightning_pmsm.problem.interfaces import MAX_INTERFACES, Interface, space_order
from lightning_pmsm.symbolic.algebra import call, number

_MOST_SWITCHES = 12


@dataclass(frozen=True)
class Kinks(FixedInputs):
    """Inputs that are as smooth on each such surface as the solution is."""

    layers: int = 0
    switches: int = 0
    """These count the surfaces other than interfaces, and the times at which no piece of time ends."""
    kind: Literal["kinks"] = "kinks"

    @classmethod
    def find(cls, survey: Survey, characteristics: Characteristics, earlier: Sequence[Enrichment]) -> Self | None:
        problem, layers = survey.problem, survey.layers
        interfaces = {interface.surface.level: interface.surface for interface in problem.interfaces}
        formulas = [formula for surface in interfaces.values() for formula in _one_sided_powers(survey, surface, 1)]
        formulas += [formula for interface in problem.interfaces for formula in _resistances(survey, interface)]
        if len(layers) <= MAX_INTERFACES:
            smoothness = max(1, *(space_order(e, problem.scope) for e in problem.equations.expressions))
            formulas += [formula for surface in layers for formula in _one_sided_powers(survey, surface, smoothness)]
        switches = survey.switches if problem.is_global else []
        if problem.span and len(switches) <= _MOST_SWITCHES:
            formulas += [Formula(f"max(t - {t!r}, 0)", 2 / (problem.span[1] - t)) for t in switches]
        return cls(tuple(formulas), len(layers), len(switches)) if formulas or layers or switches else None

    def describe(self, box: Box) -> list[str]:
        layers = too_many(self.layers, MAX_INTERFACES, "surfaces on which the equations jump")
        return layers + too_many(self.switches, _MOST_SWITCHES, "switches in time")


def _one_sided_powers(survey: Survey, surface: Surface, power: int) -> list[Formula]:
    """Return for each side the distance to a power, and zero on the other side. Lower derivatives are continuous."""
    problem = survey.problem
    if not len(points := surface.sample(problem.span)):
        return []
    form = distance_from(problem, surface, points)
    chords = (points + points.roll(1, 0)) / 2  # they lie within a small inclusion, which the pool may miss
    depths = Surface(form.level, problem.box).at(torch.cat([survey.start.pool, chords]))[0].nan_to_num(0, 0, 0)
    found = []
    for side in (1, -1):
        if (depth := (side * depths).max().item()) > 0:
            formula = form.window * call("max", side * form.level, number(0)) ** power
            found.append(Formula(to_text(formula, problem.box), 2 / depth**power))
    return found


def _resistances(survey: Survey, interface: Interface) -> list[Formula]:
    """Divide the one-sided distances by each conductivity that ranges set, since a flux makes such slopes."""
    box, flux, found = survey.problem.box, interface.conditions, []
    for side in interface.surface.sides(interface.surface.sample(survey.problem.span)) if box.ranges else ():
        conductivities = flux.at(side).linearised(survey.start.state(flux, side))[1][:, 1:].abs().amax((0, 1, 3))
        conducts = conductivities > 0
        if (law := power_law(box, side[conducts], 1 / conductivities[conducts])[0]) != 1:
            distances = _one_sided_powers(survey, interface.surface, 1)
            found += [Formula(f"{text}*{to_text(law, box)}", amplitude / 2) for text, amplitude in distances]
    return found
