"""Where data must settle a whole function, the less curved of two that fit equally well is taken.

This is Tikhonov regularisation: each second derivative counts as measured to be zero, with an uncertainty that follows
its own size.
"""

import torch
from torch import Tensor

from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.problem.caching import cached_on_problem
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.symbolic import algebra

CURVATURE = "curvature"
"""This names the loss term."""
_POINTS = 600


def _open_fields(problem: Problem) -> list[str]:
    """List the fields that the conditions leave open. In an ODE system, only a few numbers can be lacking."""
    if not problem.box.space_dimension:
        return []
    fixing = (algebra.jets_in(wall.conditions.expressions, problem.real_fields) for wall in problem.walls)
    if problem.free_walls or not all(fixing):
        return list(problem.real_fields)
    orders = zip(problem.real_fields, problem.time_orders, strict=True)
    return [field for field, order in orders if any((field, k) not in problem.start for k in range(order))]


@cached_on_problem
def curvatures(problem: Problem) -> Operator | None:
    """Return the second derivatives, along each of its coordinates, of every function that is left to the data."""
    determined = set(problem.real_fields) - set(_open_fields(problem))
    left = [variable for variable in problem.variables if variable.name not in determined]
    jets = [algebra.jet(variable.name, (axis, axis)) for variable in left for axis in variable.axes]
    return Operator(jets, problem.scope) if jets else None


@cached_on_problem
def curvature_rows(problem: Problem) -> Tensor:
    """Return fixed points, each followed by the zero that stands for its measurement."""
    points = problem.box.points(_POINTS, problem.span, Random(CURVATURE))
    return torch.column_stack([points, torch.zeros_like(points[:, 0])])
