"""The first shape that the solution takes, and particles on it."""

from collections.abc import Callable

import sympy
import torch
from torch import Tensor

from lightning_pmsm.problem import algebra
from lightning_pmsm.problem.basis import FieldFunction
from lightning_pmsm.problem.domain import Random, at_time
from lightning_pmsm.problem.operators import Operator
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.hmc import draw_seeds
from lightning_pmsm.sampling.monitor import Monitor


def start_values(problem: Problem, order: int, offset: tuple[float, ...] | None = None) -> FieldFunction:
    """The initial fields (order 0) or their rates (order 1) as a function of position; zero where none is given.

    An offset is subtracted from the formula, not from its values, so that the far tail of 273 + peak survives.
    """
    formulas = [problem.start.get((field, order), sympy.S.Zero) for field in problem.fields]
    if offset is not None:
        formulas = [f - algebra.number(c) for f, c in zip(formulas, offset, strict=True)]
    operator = Operator(formulas, problem.scope)
    return lambda points: operator(at_time(points[:, :-1], problem.time[0]))


def constant_jets(operator: Operator, points: Tensor, values: tuple[float, ...]) -> Tensor:
    """The jets (C, n, F) of constant fields."""
    jets = points.new_zeros(len(operator.basis), len(points), len(values))
    jets[0] = points.new_tensor(values)
    return jets


def first_shape(problem: Problem, offset: tuple[float, ...]) -> FieldFunction | None:
    """The initial fields if they vary in space, else their rates, else the sources just after the start."""
    random = Random("shape")
    early = problem.time[0] + (problem.time[1] - problem.time[0]) / 20
    probes = at_time(problem.box.positions(20_000, early, random), early)

    def sources(points: Tensor) -> Tensor:
        points = at_time(points[:, :-1], early)
        return problem.equations(points, constant_jets(problem.equations, points, offset)).nan_to_num(0, 0, 0)

    for shape in (start_values(problem, 0, offset), start_values(problem, 1), sources):
        values = shape(probes)
        if (values != values[0]).any():
            return shape
    return None


def seed_density(
    problem: Problem, shape: FieldFunction, kind: str, scale: tuple[float, ...]
) -> Callable[[Tensor], Tensor]:
    """The paper's log π₀ of positions (n, d), for a shape with its offset removed."""
    columns = shape(at_time(problem.box.from_unit(torch.full((1, 1), 0.5, device="cpu").double()), 0.0)).shape[1]
    monitor = Monitor(kind, problem.box, (0.0,), scale if len(scale) == columns else (1.0,))
    return lambda x: monitor.log(shape, at_time(x, problem.time[0]))


def initial_seeds(problem: Problem, monitor: Monitor, n: int, random: Random, burn_in: int = 20) -> Tensor:
    """n positions (n, d) from π₀; uniform ones if the problem starts without any structure."""
    problem, box, t, fields = problem.guessed, problem.box, problem.time[0], len(problem.fields)
    if (shape := first_shape(problem, monitor.offset[:fields])) is None:
        return box.positions(n, t, random)
    seeds = draw_seeds(seed_density(problem, shape, monitor.kind, monitor.scale[:fields]), box, n, random, burn_in)
    return box.kept_inside(at_time(seeds, t))[:, :-1]


def structure_points(
    function: FieldFunction, monitor: Monitor, span: tuple[float, float], n: int, random: Random
) -> Tensor:
    """n points (n, d + 1) of space and time, drawn from a function's monitor."""
    box = monitor.box
    return box.kept_inside(draw_seeds(lambda z: monitor.log(function, z), box.over(span), n, random, burn_in=4))
