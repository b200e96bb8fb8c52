"""The domain that a solution's free ends sweep, as a box with cuts that move."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from sympy import Expr, Symbol
from torch import Tensor

from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.cuts import Cut
from lightning_pmsm.geometry.operators import Operator, Scope
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.geometry.shape import Shape
from lightning_pmsm.networks.piecewise import Piecewise
from lightning_pmsm.networks.unfolded import Unfolded
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.symbolic import algebra, switches
from lightning_pmsm.symbolic.integrals import IntegralTerm, index_of

_POINTS, _MARGIN = 2000, 1e-4


@dataclass(frozen=True)
class _SolvedField:
    """A field without a space axis, as a known function of the coordinates."""

    network: Piecewise
    column: int
    lost = False

    def __call__(self, points: Tensor) -> Tensor:
        return self.network(points.to(self.network.handovers))[:, self.column, None].to(points)


@dataclass(frozen=True)
class _SolvedTable:
    """The same as a table of the coordinates, which may stand in the place of an integral."""

    name: str
    names: tuple[str, ...]
    field: _SolvedField
    is_known: ClassVar[bool] = True
    has_poles: ClassVar[bool] = False

    def evaluate(self, orders: tuple[int, ...], arguments: Sequence[Tensor | float]) -> Tensor:
        columns = torch.broadcast_tensors(*(torch.as_tensor(own, dtype=torch.float64) for own in arguments))
        return self.field(torch.stack(columns, -1).reshape(-1, len(columns))).view_as(columns[0])


def with_known_ends(found: IntegralTerm, problem: Problem, network: Piecewise) -> IntegralTerm:
    """Return an integral with the solved values in place of the fields that are free ends."""
    box, changes = problem.box, dict[Expr, Expr]()
    here = [
        algebra.number(box.lower[k]) if k < box.space_dimension else Symbol(name)
        for k, name in enumerate(box.coordinates)
    ]
    for name, _ in algebra.jets_in(list(problem.ends.values()), problem.real_fields):
        table = _SolvedTable(name, box.coordinates, _SolvedField(network, problem.real_fields.index(name)))
        places = (place for place in found.places if place.func.table.name == name and not index_of(place))
        changes |= dict.fromkeys([algebra.jet(name), *places], algebra.table_call(table, here, (0,) * len(here)))
    return found.with_values(changes) if changes else found


def unfolded(network: Piecewise, problem: Problem) -> Piecewise:
    """Return a network that takes the coordinates of the problem as it was posed."""
    if not problem.free_axes:
        return network
    ends = [problem.ends[axis, side] for axis in problem.free_axes for side in (0, 1)]
    return Unfolded(network, problem.free_axes, Operator(ends, problem.scope))


def with_solved_ends(problem: Problem, network: Piecewise) -> Problem:
    """Return the problem in the least box that holds its free ends, less what lies beyond those at each time."""
    if not problem.free_axes:
        return problem
    with torch.device("cpu"), torch.no_grad():
        points, axes = problem.box.bare.points(_POINTS, problem.span, Random("ends")), list(problem.box.axes)
        if problem.span:
            points[0, -1], points[1, -1] = problem.span
        values = network(points.to(network.handovers)).to(points)
        for k in problem.free_axes:
            ends = Operator([problem.ends[k, 0], problem.ends[k, 1]], problem.scope)(points, values[None])
            least, most = (end.item() for end in ends.nan_to_num(0, 0, 0).aminmax())
            lower, upper = (_MARGIN * (most - least or 1) * (not problem.ends[k, side].is_Number) for side in (0, 1))
            axes[k] = axes[k]._replace(lower=least - lower, upper=most + upper)
    box = Box(tuple(axes))
    scope = Scope(box, (), {name: _SolvedField(network, f) for f, name in enumerate(problem.real_fields)})
    free = {face: end for face, end in problem.ends.items() if algebra.jets_in([end], problem.real_fields)}
    beyond = {face: (Symbol(box.names[face[0]]) - end) * (2 * face[1] - 1) for face, end in free.items()}
    cuts = (
        *problem.cuts,
        *(Cut(box.face_name(face), switches.positive(level), scope) for face, level in beyond.items()),
    )
    shape = Shape(box.axes, cuts=cuts)
    return problem.changed(box=shape, cuts=cuts, scope=replace(problem.scope, box=shape))
