"""Inputs for the edges at which two walls, or a wall and an interface, meet and make the solution singular.

Near such an edge the fields go as r^p with p < 1 (Grisvard, 1985). That is so where the domain's angle ω exceeds π;
where a given value meets a given flux at more than π/2; and for coupled fields, such as displacements, at any end of a
clamp or of an interface (Williams, 1952).
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_pmsm.analysis.boundary import boundary_parts
from lightning_pmsm.enrichment.base import FixedInputs
from lightning_pmsm.enrichment.profiles import CORNER, ROOT, Profile, SingularSet
from lightning_pmsm.geometry.axes import at_time, moved_to
from lightning_pmsm.geometry.cuts import Cut
from lightning_pmsm.geometry.portable import to_text
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.geometry.surfaces import Surface, face_level
from lightning_pmsm.networks.features import Formula, shared
from lightning_pmsm.problem.interfaces import space_order
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.symbolic.algebra import jets_in, number

_MOST_INPUTS = 32
_POINTS, _NEWTON_STEPS, _BESIDE = 64, 12, 1e-4
_PARALLEL, _OBTUSE = 0.999, 1.05 * math.pi / 2
_BRANCH_CUT = 0.6
"""A corner's branch cut reaches this share of the way through what lies behind it."""
_ANY_POWER = 0.5
"""Where p depends on the materials, the inputs have this one. All larger powers are smoother functions of them."""


class _Side(NamedTuple):
    """A smooth surface, and the fields whose values are given on it. An interface has None."""

    surface: Surface
    given: frozenset[str] | None
    cut: Cut | None = None


def corners(problem: Problem) -> FixedInputs:
    """Return a `CORNER` for each singular edge that stands still."""
    box, formulas, factors = problem.box, list[Formula](), []
    for pair in () if any(box.periodic) else itertools.combinations(_sides(problem), 2):
        if _may_be_singular(problem, *pair):
            for corner, profile, p, c in _wedges(problem, *pair):
                formulas += corner.inputs(profile, p=p, c=c)
                factors += [corner.weight(CORNER, c=c)] if _coupled(problem) else []
    return FixedInputs(tuple(shared(formulas, _MOST_INPUTS)), tuple(factors), permanent=True)


def _sides(problem: Problem) -> list[_Side]:
    box, found = problem.box, [_Side(interface.surface, None) for interface in problem.interfaces]
    for part in boundary_parts(problem):
        on_values = [condition for condition in part.conditions if not space_order(condition, problem.scope)]
        given = frozenset(name for name, _ in jets_in(on_values, problem.real_fields))
        if isinstance(part.place, Cut):
            found += [_Side(Surface(level, box), given, part.place) for level in part.place.levels]
        else:
            found.append(_Side(Surface(face_level(box, part.place), box), given))
    return [side for side in found if not side.surface.moves]


def _coupled(problem: Problem) -> set[str]:
    """Return the fields of a system that have mixed derivatives in space."""
    jets, space = jets_in(problem.equations.expressions, problem.real_fields), problem.box.space_dimension
    mixed = {name for name, index in jets if len(set(index)) == len(index) == 2 and max(index) < space}
    return mixed if len(mixed) > 1 else set()


def _ends_a_clamp(problem: Problem, first: _Side, second: _Side) -> bool:
    """Tell whether coupled fields are all given on just one of two walls, or whether an interface of theirs ends."""
    if not (coupled := _coupled(problem)) or first.given is None or second.given is None:
        return bool(coupled) and first.given != second.given
    return (coupled <= first.given) != (coupled <= second.given)


def _may_be_singular(problem: Problem, first: _Side, second: _Side) -> bool:
    differ = None not in (first.given, second.given) and first.given != second.given
    return (
        _ends_a_clamp(problem, first, second)
        or bool(first.cut and second.cut)
        or (differ and bool(first.cut or second.cut))
    )


def _on_both(problem: Problem, first: Surface, second: Surface) -> Tensor:
    """Return points on the zeros of two levels, by Newton's method."""
    box = problem.box
    points = at_time(box.sample(_POINTS, Random("edges")), problem.start_time)
    for _ in range(_NEWTON_STEPS):
        levels, slopes = (
            torch.stack(pair, 1).nan_to_num(0, 0, 0) for pair in zip(first.at(points), second.at(points), strict=True)
        )
        points = moved_to(points, box.space(points) - (torch.linalg.pinv(slopes) @ levels[:, :, None])[:, :, 0])
    return points[(levels.abs() < 1e-9 * min(box.space_lengths) * slopes.norm(dim=2)).all(1)]


def _wedges(problem: Problem, first: _Side, second: _Side) -> Iterator[tuple[SingularSet, Profile, float, float]]:
    """Yield each singular wedge with its p and c. Its d runs from the edge along the line that halves the domain."""
    box, surfaces = problem.box, (first.surface, second.surface)
    if not len(edge := _on_both(problem, *surfaces)):
        return
    slopes = torch.stack([surface.at(edge)[1] for surface in surfaces], 1)
    reach = max(box.space_lengths) * torch.logspace(math.log10(_BESIDE), 0, 60, dtype=edge.dtype)
    for signs in itertools.product((1, -1), repeat=2):
        factors = edge.new_tensor(signs) / slopes.norm(dim=2)
        normals = slopes * factors[:, :, None]
        cosines, inward, across = normals.prod(1).sum(1), normals.sum(1), normals[:, 0] - normals[:, 1]
        ahead, behind, left, right = (
            box.holds(moved_to(edge, box.space(edge) + reach[0] * way)) for way in (inward, -inward, across, -across)
        )
        if first.given is None:  # The wedge is all of the wall's side, and the interface halves it.
            chosen = ahead & ~behind & ~left & right & (signs[0] > 0)
        else:
            chosen = ahead & (left == right) & ~behind
        if not len(found := (chosen & (cosines.abs() < _PARALLEL)).nonzero()):
            continue
        k = int(found[0])
        angle = math.pi + math.acos(cosines[k]) * (1 if left[k] else -1)
        if _ends_a_clamp(problem, first, second):
            p = _ANY_POWER
        elif first.given != second.given and angle > _OBTUSE:
            p = math.pi / angle / 2
        elif left[k]:
            p = math.pi / angle
        else:
            continue
        a, b = (
            surface.level * number(float(f"{f:.12g}")) for surface, f in zip(surfaces, factors[k].tolist(), strict=True)
        )
        d, e = (a + b) / number(inward[k].norm().item()), (a - b) / number(across[k].norm().item())
        if first.given is None:
            d, e, inward = b, a, normals[:, 1]
        back = moved_to(
            edge[k].expand(len(reach), -1), box.space(edge)[k] - reach[:, None] * inward[k] / inward[k].norm()
        )
        clear = (
            ~box.holds(back) & (box.contains(box.space(back)) if left[k] else reach <= min(box.space_lengths))
        ).cumprod(0)
        if clear.any():
            profile = ROOT if p == _ANY_POWER and not box.holds(back).any() else CORNER
            yield (
                SingularSet(to_text(d, box), e=to_text(e, box)),
                profile,
                p,
                _BRANCH_CUT * reach[int(clear.sum()) - 1].item(),
            )
