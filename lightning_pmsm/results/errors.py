"""Errors against an exact solution or a reference."""

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from lightning_pmsm.analysis.scales import Scales
from lightning_pmsm.estimation.measurement import stop_of
from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.results.solution import Solution
from lightning_pmsm.sampling.monitor import SEEN_BY_UNIFORM, Monitor, effective_size
from lightning_pmsm.sampling.region import INTERIOR, Region
from lightning_pmsm.sampling.seeds import structure_points
from lightning_pmsm.symbolic import algebra

_TIME_BINS = 10


def error_norms(predicted: Tensor, true: Tensor) -> dict[str, float]:
    """Return the paper's relative L2 and absolute L∞ errors over all entries. The first is NaN if `true` is zero."""
    error, size = (predicted - true).cpu().double(), true.cpu().double().norm().item()
    return {"rel_l2": error.norm().item() / size if size else math.nan, "linf": error.abs().max().item()}


def error_report(
    t: Tensor | None, predicted: Tensor, true: Tensor, fields: tuple[str, ...], whole_of: Callable[[str], str] = str
) -> dict[str, Any]:
    """Return the norms overall, by field and by time: at each time if there are few, else in equal bins.

    `over_variation` is the worst field's root mean square error over its standard deviation on all the points, and
    `over_variation_l1` its mean absolute error over its mean absolute deviation. A vector is one field: its
    components, which have the same `whole_of`, add up in both. By field, each refers to the variation of the whole.
    """
    times = true.new_empty(0) if t is None else torch.from_numpy(np.unique(t.numpy()))
    if t is None:
        edges, group = [], times
    elif len(times) <= 2 * _TIME_BINS + 1:
        edges = [(time, time) for time in times.tolist()]
        group = torch.searchsorted(times, t.contiguous())
    else:
        marks = torch.linspace(times[0].item(), times[-1].item(), _TIME_BINS + 1, dtype=t.dtype)
        edges = list(zip(marks[:-1].tolist(), marks[1:].tolist(), strict=True))
        group = torch.bucketize(t.contiguous(), marks[1:-1], right=True)
    deviation = true.double() - true.double().mean(0)
    together = deviation.new_tensor([[whole_of(a) == whole_of(b) for a in fields] for b in fields])
    varies = together @ (true.amax(0) > true.amin(0)).double() > 0
    variations = {power: together @ deviation.abs().pow(power).mean(0) for power in (1, 2)}

    def over_variation(errors: Tensor, columns: slice, power: int) -> float:
        error, variation = together[columns, columns] @ errors.pow(power).mean(0), variations[power][columns]
        ratios = (error / variation)[varies[columns]] ** (1 / power)
        return ratios.max().item() if len(ratios) else math.nan

    def norms(rows: Tensor | slice, columns: slice) -> dict[str, float]:
        found, wanted = predicted[rows, columns], true[rows, columns]
        errors = (found - wanted).double().abs()
        shares = {"over_variation": over_variation(errors, columns, 2)}
        return error_norms(found, wanted) | shares | {"over_variation_l1": over_variation(errors, columns, 1)}

    every = slice(None)
    by_time = [
        {"from": start, "to": end} | norms(rows, every)
        for k, (start, end) in enumerate(edges)
        if len(rows := (group == k).nonzero()[:, 0])
    ]
    by_field = {name: norms(every, slice(k, k + 1)) for k, name in enumerate(fields)}
    return norms(every, every) | {"points": len(true), "by_field": by_field, "by_time": by_time}


def _variation(problem: Problem, scales: Scales) -> tuple[Operator, Monitor]:
    """Return the exact fields less their offsets, and a monitor for them."""
    assert problem.exact is not None
    columns = [problem.real_outputs.index(field) for field in problem.exact_fields]
    formulas = [e - algebra.number(scales.offset[k]) for e, k in zip(problem.exact.expressions, columns, strict=True)]
    scale = tuple(scales.scale[k] for k in columns)
    return Operator(formulas, problem.scope), Monitor(scales.monitor, problem.box, (0.0,), scale)


def fresh_points(problem: Problem, scales: Scales, n: int, span: Span | None) -> dict[str, Tensor]:
    """Draw n `uniform` points at random times, and n/10 near the exact solution's `structure`, all in any focus."""
    random, region = Random("errors"), Region(problem.box, problem.walls, span)
    if problem.box.focal_point is not None:
        return dict.fromkeys(("uniform", "structure"), problem.focal_points(n // 10, random))
    uniform = problem.box.points_in_focus(n, span, Random("errors in focus")) if problem.box.has_focus else None
    found = structure_points(*_variation(problem, scales), span, min(max(n // 400, 100), 500), random)
    near = region.near(INTERIOR, random.pick(found, n // 10), random)
    if uniform is not None:
        return {"uniform": uniform, "structure": torch.cat([near[problem.box.in_focus(near)], uniform[:2]])}
    return {"uniform": region.uniform(INTERIOR, n, random), "structure": near}


def exact_errors(solution: Solution, n: int) -> dict[str, Any]:
    """Measure the errors against the exact solution on `fresh_points`.

    `linf` covers both sets. `rel_l2` is that of the uniform points, unless they miss the structure, as they do a
    narrow peak in ten dimensions; then it is that of the others, and `rel_l2_points` says so.
    """
    problem, scales, reports, energies = solution.problem, solution.formulation.guess.scales, {}, {}
    variation = _variation(problem, scales)[0]
    offset = torch.tensor(
        [scales.offset[problem.real_outputs.index(f)] for f in problem.exact_fields], dtype=torch.float64
    )
    stop = stop_of(solution.measured)
    span = problem.span if stop is None else (cast(Span, problem.span)[0], stop)
    for name, points in fresh_points(problem, scales, n, span).items():
        shifted = torch.cat([variation(part) for part in points.split(20_000)])
        predicted = torch.from_numpy(solution.derivatives(points, problem.exact_fields, extrapolate=True))
        t = None if problem.span is None else points[:, -1]
        reports[name] = error_report(t, predicted, shifted + offset, problem.exact_fields, problem.whole_of)
        energies[name] = shifted.square().sum(1)
    missed = effective_size(energies["uniform"]) < SEEN_BY_UNIFORM and energies["structure"].max() > 0
    chosen = "structure" if missed else "uniform"
    return reports[chosen] | {
        "linf": max(report["linf"] for report in reports.values()),
        "rel_l2_points": chosen,
        "rel_l2_on_structure": reports["structure"]["rel_l2"],
    }
