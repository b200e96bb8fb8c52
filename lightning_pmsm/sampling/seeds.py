"""The first shape that the solution takes, and samples on it."""

from collections.abc import Callable

import sympy
import torch
from torch import Tensor

from lightning_pmsm.geometry.axes import Span, at_time, duration_of, start_of
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.hmc import BURN_IN, SHORT_BURN_IN, draw_seeds
from lightning_pmsm.sampling.monitor import Monitor
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.basis import FieldFunction


def start_values(problem: Problem, order: int, offset: tuple[float, ...] | None = None) -> FieldFunction:
    """Return the initial fields (order 0) or their rates (order 1) as a function of points, or zero if not given.

    A steady problem's guess takes their place. An offset is subtracted from the formula, not from its values, so that
    the far tail of 273 + peak survives.
    """
    given = {**problem.start, **{(field, 0): guess for field, guess in problem.guess.items()}}
    formulas = [given.get((field, order), sympy.S.Zero) for field in problem.real_fields]
    if offset is not None:
        formulas = [f - algebra.number(c) for f, c in zip(formulas, offset, strict=True)]
    operator = Operator(formulas, problem.scope)
    return lambda points: operator(at_time(problem.box.space(points), start_of(problem.span)))


def constant_jets(operator: Operator, points: Tensor, values: tuple[float, ...] | Tensor) -> Tensor:
    """Return the jets (C, n, F) of fields without any slope, whose values are (F,) or (n, F)."""
    values = torch.as_tensor(values, dtype=points.dtype, device=points.device)
    jets = points.new_zeros(len(operator.basis), len(points), values.shape[-1])
    jets[0] = values
    return jets


def first_shape(problem: Problem, offset: tuple[float, ...]) -> FieldFunction | None:
    """Return the initial fields if they vary in space, else their rates, else the sources just after the start."""
    random = Random("shape")
    early = None if problem.span is None else problem.span[0] + duration_of(problem.span) / 20
    probes = at_time(problem.box.positions(20_000, early, random), early)

    def sources(points: Tensor) -> Tensor:
        points = at_time(problem.box.space(points), early)
        return problem.equations(points, constant_jets(problem.equations, points, offset)).nan_to_num(0, 0, 0)

    for shape in (start_values(problem, 0, offset), start_values(problem, 1), sources):
        values = shape(probes)
        if (values != values[0]).any():
            return shape
    return None


def seed_density(
    problem: Problem, shape: FieldFunction, kind: str, scale: tuple[float, ...]
) -> Callable[[Tensor], Tensor]:
    """Return the paper's log π₀ of positions (n, d), for a shape with its offset removed."""
    t = start_of(problem.span)
    middle = problem.box.from_unit(torch.full((1, 1), 0.5, dtype=torch.float64, device="cpu"))
    columns = shape(at_time(middle, t)).shape[1]
    monitor = Monitor(kind, problem.box, (0.0,), scale if len(scale) == columns else (1.0,))
    return lambda x: monitor.log(shape, at_time(x, t))


def initial_seeds(problem: Problem, monitor: Monitor, n: int, random: Random, burn_in: int = BURN_IN) -> Tensor:
    """Draw n positions from π₀, or uniform ones if the problem starts without any structure."""
    problem, box, t, fields = problem.guessed, problem.box, start_of(problem.span), len(problem.real_fields)
    if (shape := first_shape(problem, monitor.offset[:fields])) is None:
        return box.positions(n, t, random)
    seeds = draw_seeds(seed_density(problem, shape, monitor.kind, monitor.scale[:fields]), box, n, random, burn_in)
    return box.space(box.kept_inside(at_time(seeds, t)))


def structure_points(function: FieldFunction, monitor: Monitor, span: Span | None, n: int, random: Random) -> Tensor:
    """Draw n points of space and time from a function's monitor."""
    points = draw_seeds(lambda z: monitor.log(function, z), monitor.box.space_time(span), n, random, SHORT_BURN_IN)
    return monitor.box.kept_inside(points)
