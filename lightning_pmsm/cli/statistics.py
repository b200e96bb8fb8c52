"""pmsm stats, marginal and draw."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from lightning_pmsm.cli.options import chosen_times, deliver, listed, loaded, table_output
from lightning_pmsm.cli.text import aligned
from lightning_pmsm.errors import InputError, located, shorten
from lightning_pmsm.geometry.axes import at_time
from lightning_pmsm.results.choices import NO_AXES
from lightning_pmsm.results.folder import as_json
from lightning_pmsm.results.formulas import parser_for
from lightning_pmsm.results.grid import grid_points
from lightning_pmsm.results.solution import Solution
from lightning_pmsm.results.statistics import Statistics, axis_numbers
from lightning_pmsm.sampling.counts import require_room
from lightning_pmsm.sampling.densities.importance import BATCHES, Sampled

_TIMES = 5
_GRID = {1: "101", 2: "41"}


def _at(arguments: Namespace, solution: Solution, t: float | None) -> Statistics:
    draws = {"draws": arguments.draws} if getattr(arguments, "draws", None) is not None else {}
    return solution.statistics(t, arguments.field, seed=arguments.seed, **draws)


def _answers(arguments: Namespace, statistics: Statistics) -> dict[str, Sampled]:
    answers = {"mass": statistics.mass}
    if not (arguments.integral or arguments.expectation):
        return answers | {"mean": statistics.mean, "covariance": statistics.covariance}
    answers |= {f"integral of {formula}": statistics.integral(formula) for formula in arguments.integral}
    return answers | {f"expectation of {f}": statistics.expectation(f) for f in arguments.expectation}


def _with_error(value: Any, error: Any) -> str:
    return f"{value:.6g} ± {error:.1g}" if np.isfinite(error) else f"{value:.6g} ± ?"


def _column(answers: dict[str, Sampled], axes: tuple[str, ...]) -> dict[str, str]:
    """Format the answers for one time. The covariance is shown by its standard deviations."""
    cells: dict[str, str] = {}
    for name, (value, error) in answers.items():
        if name == "covariance":
            name, value = "deviation", np.sqrt(value.diagonal())
            error = error.diagonal() / (2 * value)
        labels = [f"{name} {axis}" for axis in axes] if np.ndim(value) else [shorten(name)]
        cells |= dict(zip(labels, map(_with_error, np.ravel(value), np.ravel(error)), strict=True))
    return cells


def stats(arguments: Namespace) -> None:
    solution = loaded(arguments)
    problem = solution.problem
    times: Sequence[float | None] = chosen_times(arguments.times, problem) or _reached_times(solution)
    found = [_answers(arguments, _at(arguments, solution, t)) for t in times]
    if arguments.json:
        series = {
            name: {part: [getattr(answers[name], part).tolist() for answers in found] for part in Sampled._fields}
            for name in found[0]
        }
        head: dict[str, Any] = {"problem": problem.name, "run": solution.label, "axes": problem.box.names}
        head |= {"t": times} if problem.span else {}
        print(as_json(head | series), end="")
        return
    columns = {
        "steady" if t is None else f"t = {t:g}": _column(answers, problem.box.names)
        for t, answers in zip(times, found, strict=True)
    }
    rows = next(iter(columns.values()))
    print(aligned([{"": row} | {head: cells[row] for head, cells in columns.items()} for row in rows]))
    print("\n± is the error of the solution and of sampling together, and ? one that is not known.")


def marginal(arguments: Namespace) -> None:
    output, solution, axes = table_output(arguments), loaded(arguments), listed(arguments.axes)
    problem, box = solution.problem, solution.problem.box
    if not box.dimension:
        raise InputError(NO_AXES)
    spans = {box.names[k]: (box.lower[k], box.upper[k]) for k in axis_numbers(axes, box.names)}
    if len(axes) not in _GRID:
        raise InputError("name one axis or two")
    times = _times_or_last(arguments, solution)
    values = 2 * len(times) * (len(axes) + 3) + BATCHES
    with located("--grid"):
        points = grid_points(spans, listed(arguments.grid or [_GRID[len(axes)]]), values, parser_for(problem))
    x = torch.from_numpy(points)
    rows = [np.c_[at_time(x, t), *_at(arguments, solution, t).marginal(axes, points)] for t in times]
    names = [f"{name}_" if name in axes else name for name in ("density", "error")]
    deliver(output, [*axes, *problem.coordinates[box.dimension :], *names], [np.concatenate(rows)])


def draw(arguments: Namespace) -> None:
    output, solution = table_output(arguments), loaded(arguments)
    times = _times_or_last(arguments, solution)
    total = len(times) * arguments.count
    require_room(f"a sample of {total:,} draws", 2 * total * len(solution.problem.coordinates))
    points = [at_time(torch.from_numpy(_at(arguments, solution, t).draw(arguments.count)), t) for t in times]
    deliver(output, solution.problem.coordinates, [torch.cat(points).numpy()])


def _times_or_last(arguments: Namespace, solution: Solution) -> Sequence[float | None]:
    return chosen_times(arguments.times, solution.problem) or [solution.reached]


def _reached_times(solution: Solution) -> list[float | None]:
    span, reached = solution.problem.span, solution.reached
    if span is None or reached is None:
        return [None]
    return np.unique(np.linspace(span[solution.problem.backward], reached, _TIMES)).tolist()
