"""pmsm stats, marginal and draw."""

from argparse import Namespace
from typing import Any

import numpy as np

from lightning_pmsm.cli.options import chosen_times, deliver, listed, loaded, table_output
from lightning_pmsm.cli.text import aligned
from lightning_pmsm.errors import InputError, located, shorten
from lightning_pmsm.results.folder import as_json
from lightning_pmsm.results.formulas import parser_for
from lightning_pmsm.results.grid import grid_points
from lightning_pmsm.results.solution import Solution
from lightning_pmsm.results.statistics import Statistics, axis_numbers
from lightning_pmsm.sampling.importance import Sampled

_TIMES = 5
_GRID = {1: "101", 2: "41"}


def _at(arguments: Namespace, solution: Solution, t: float) -> Statistics:
    draws = {"draws": arguments.draws} if getattr(arguments, "draws", None) is not None else {}
    return solution.statistics(None if solution.problem.steady else t, arguments.field, seed=arguments.seed, **draws)


def _answers(arguments: Namespace, statistics: Statistics) -> dict[str, Sampled]:
    answers = {"mass": statistics.mass}
    if not (arguments.integral or arguments.expectation):
        return answers | {"mean": statistics.mean, "covariance": statistics.covariance}
    answers |= {f"integral of {formula}": statistics.integral(formula) for formula in arguments.integral}
    return answers | {f"expectation of {f}": statistics.expectation(f) for f in arguments.expectation}


def _with_error(value: Any, error: Any) -> str:
    return f"{value:.6g} ± {error:.1g}"


def _column(answers: dict[str, Sampled], axes: tuple[str, ...]) -> dict[str, str]:
    """The covariance is shown by its deviations."""
    cells: dict[str, str] = {}
    for name, (value, error) in answers.items():
        if name == "covariance":
            name, value = "deviation", np.sqrt(value.diagonal())
            error = error.diagonal() / (2 * value)
        labels = [f"{name} {axis}" for axis in axes] if np.ndim(value) else [shorten(name)]
        cells |= dict(zip(labels, map(_with_error, np.ravel(value), np.ravel(error)), strict=True))
    return cells


def stats(arguments: Namespace) -> None:
    solution = loaded(arguments.run)
    problem = solution.problem
    times = (
        chosen_times(arguments.times, problem) or np.linspace(*problem.time, 1 if problem.steady else _TIMES).tolist()
    )
    found = [_answers(arguments, _at(arguments, solution, t)) for t in times]
    if arguments.json:
        series = {
            name: {part: [getattr(answers[name], part).tolist() for answers in found] for part in Sampled._fields}
            for name in found[0]
        }
        head: dict[str, Any] = {"problem": problem.name, "run": solution.label, "axes": problem.box.names}
        head |= {} if problem.steady else {"t": times}
        print(as_json(head | series), end="")
        return
    columns = {
        "steady" if problem.steady else f"t = {t:g}": _column(answers, problem.box.names)
        for t, answers in zip(times, found, strict=True)
    }
    rows = next(iter(columns.values()))
    print(aligned([{"": row} | {head: cells[row] for head, cells in columns.items()} for row in rows]))
    print("\n± is the standard error of sampling. The solution's own error is in the verdict.")


def marginal(arguments: Namespace) -> None:
    output, solution, axes = table_output(arguments), loaded(arguments.run), listed(arguments.axes)
    problem, box = solution.problem, solution.problem.box
    if box.lumped:
        raise InputError("an ODE system has no space axes")
    spans = {box.names[k]: (box.lower[k], box.upper[k]) for k in axis_numbers(axes, box.names)}
    if len(axes) not in _GRID:
        raise InputError("name one axis or two")
    with located("--grid"):
        points = grid_points(spans, listed(arguments.grid or [_GRID[len(axes)]]), 3, parser_for(problem))
    times = chosen_times(arguments.times, problem) or [problem.time[not problem.backward]]
    time = [] if problem.steady else ["t"]
    rows = [
        np.c_[points, np.full((len(points), len(time)), t), *_at(arguments, solution, t).marginal(axes, points)]
        for t in times
    ]
    names = [name + "_" * (name in axes) for name in ("density", "error")]
    deliver(output, [*axes, *time, *names], [np.concatenate(rows)])


def draw(arguments: Namespace) -> None:
    output, solution = table_output(arguments), loaded(arguments.run)
    problem = solution.problem
    times = chosen_times(arguments.times, problem) or [problem.time[not problem.backward]]
    draws = [_at(arguments, solution, t).draw(arguments.count) for t in times]
    points = np.c_[np.concatenate(draws), np.repeat(times, arguments.count)]
    deliver(output, problem.coordinates, [points[:, problem.box.columns]])
