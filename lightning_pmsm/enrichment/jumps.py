"""Inputs for the surfaces and times at which the equations jump, and for the edges at which their conditions do."""

from collections.abc import Sequence

import torch

from lightning_pmsm.analysis.characteristics import Characteristics
from lightning_pmsm.analysis.singularities import Survey
from lightning_pmsm.enrichment.base import FixedInputs, too_many
from lightning_pmsm.enrichment.profiles import (
    FLUX_EDGE,
    KINK,
    VALUE_EDGE,
    SingularSet,
    distance_from,
    inputs_at,
    singular_set,
)
from lightning_pmsm.enrichment.ranges import power_law
from lightning_pmsm.geometry.axes import at_time
from lightning_pmsm.geometry.portable import to_text
from lightning_pmsm.geometry.surfaces import Surface, face_level
from lightning_pmsm.networks.features import Formula
from lightning_pmsm.problem.interfaces import MAX_INTERFACES, Interface, space_order

_MOST_SWITCHES, _MOST_EDGES = 12, 12


def kinks(survey: Survey) -> FixedInputs:
    """Return a `KINK` for each side of each surface, and for each switch at which no piece of time ends.

    Its order is one on an interface and in time. Elsewhere it is the order of the equations.
    """
    problem, layers = survey.problem, survey.layers
    interfaces = {interface.surface.level: interface.surface for interface in problem.interfaces}
    formulas = [formula for surface in interfaces.values() for formula in _kinks_at(survey, surface, 1)]
    formulas += [formula for interface in problem.interfaces for formula in _resistances(survey, interface)]
    if len(layers) <= MAX_INTERFACES:
        order = max(1, *(space_order(e, problem.scope) for e in problem.equations.expressions))
        formulas += [formula for surface in layers for formula in _kinks_at(survey, surface, order)]
    switches = survey.switches if problem.is_global else []
    if problem.span and len(switches) <= _MOST_SWITCHES:
        formulas += [Formula(f"max(t - {t!r}, 0)", 2 / (problem.span[1] - t)) for t in switches]
    lines = too_many(len(layers), MAX_INTERFACES, "surfaces on which the equations jump")
    lines += too_many(len(switches), _MOST_SWITCHES, "switches in time")
    return FixedInputs(tuple(formulas), lines=tuple(lines))


def _kinks_at(survey: Survey, surface: Surface, order: int) -> list[Formula]:
    problem, found = survey.problem, []
    if not len(points := surface.sample(problem.span)):
        return []
    d, window, _ = distance_from(problem, surface, points)
    chords = (points + points.roll(1, 0)) / 2  # they lie within a small inclusion, which the pool may miss
    depths = Surface(d, problem.box).at(torch.cat([survey.start.pool, chords]))[0].nan_to_num(0, 0, 0)
    for side in (1, -1):
        if (depth := (side * depths).max().item()) > 0:
            found += inputs_at(problem.box, side * d, KINK, [2 / depth**order], window, p=order)
    return found


def _resistances(survey: Survey, interface: Interface) -> list[Formula]:
    """Divide an interface's kinks by each conductivity k that ranges set, since a flux q makes the slope q/k."""
    box, flux, found = survey.problem.box, interface.conditions, []
    for side in interface.surface.sides(interface.surface.sample(survey.problem.span)) if box.ranges else ():
        conductivities = flux.at(side).linearised(survey.start.state(flux, side))[1][:, 1:].abs().amax((0, 1, 3))
        conducts = conductivities > 0
        if (law := power_law(box, side[conducts], 1 / conductivities[conducts])[0]) != 1:
            distances = _kinks_at(survey, interface.surface, 1)
            found += [Formula(f"{text}*{to_text(law, box)}", amplitude / 2) for text, amplitude in distances]
    return found


def edges(survey: Survey, characteristics: Characteristics) -> FixedInputs:
    """Find the edges at which the conditions jump, if anything diffuses. Their distances are in shares of the box."""
    problem, box, jumps, found = survey.problem, survey.problem.box, survey.walls.jumps, []
    if not jumps or len(characteristics.inviscid) >= len(problem.real_fields):
        return FixedInputs()
    if lines := too_many(len(jumps), _MOST_EDGES, "edges at which the data jump"):
        return FixedInputs(lines=tuple(lines))
    size = min(box.space_lengths)
    anywhere = at_time(box.from_unit(torch.full((1, box.dimension), 0.37, dtype=torch.float64)), problem.start_time)
    for jump in jumps:
        d, window, s = distance_from(problem, jump.surface, jump.surface.projected(anywhere))
        edge = singular_set(problem, d / size, window, s / size, face_level(box, jump.face) / size)
        found.append((edge, jump.in_values))
    return at_edges(found)


def at_edges(found: Sequence[tuple[SingularSet, bool]]) -> FixedInputs:
    """Return a `VALUE_EDGE` for each edge that is marked as a jump in the values, and else a `FLUX_EDGE`."""
    formulas, factors = [], []
    for edge, in_values in found:
        formulas += edge.inputs(VALUE_EDGE, [2.0, 1.0]) if in_values else edge.inputs(FLUX_EDGE)
        factors.append(edge.weight(VALUE_EDGE if in_values else FLUX_EDGE))
    return FixedInputs(tuple(formulas), tuple(factors), on_fixed_schedules=False)
