"""pmsm predict, simulate, evaluate, plot and export."""

import math
import warnings
from argparse import Namespace
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from lightning_pmsm.cli.options import checked_output, chosen_times, deliver, listed, loaded, table_output, values_in
from lightning_pmsm.cli.text import aligned
from lightning_pmsm.errors import InputError, located, unknown
from lightning_pmsm.estimation.wording import describe_fit, describe_outputs, describe_spectrum, describe_verdict
from lightning_pmsm.files import new_output
from lightning_pmsm.outputs.extent import OutsideDomainWarning, in_words
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.results.choices import MOST_TIMES_DRAWN, NO_AXES, checked_fields, checked_marginal, checked_slice
from lightning_pmsm.results.errors import error_report, exact_errors
from lightning_pmsm.results.folder import RunFolder, as_json
from lightning_pmsm.results.formulas import parser_for, real_columns
from lightning_pmsm.results.grid import assignments, grid_points, spans_of
from lightning_pmsm.results.reference import reference_for
from lightning_pmsm.results.solution import Solution
from lightning_pmsm.results.trust import judge
from lightning_pmsm.tables.points import read_points

_TEST_POINTS = 200_000


def _slice(words: Sequence[str], solution: Solution) -> dict[str, float]:
    box = solution.problem.box
    with located("--slice"):
        if words and not box.dimension:
            raise InputError(NO_AXES)
        return checked_slice(values_in(words, solution.problem, box.names, "axis"), box)


def _for_points(arguments: Namespace) -> tuple[Path | None, Solution]:
    """Return the output and the solution of a command that takes points."""
    if (arguments.points is None) == (arguments.grid is None):
        raise InputError("give either a file of points or --grid, as in --grid 101")
    output = table_output(arguments)
    with warnings.catch_warnings(action="ignore", category=OutsideDomainWarning):  # The points' warning says it.
        return output, loaded(arguments)


def _points(arguments: Namespace, problem: Problem, columns: int) -> NDArray[Any]:
    if arguments.points is not None:
        return read_points(arguments.points, problem.coordinates, problem.real_outputs, problem.conventions)
    with located("--grid"):
        return grid_points(spans_of(problem), listed(arguments.grid), columns, parser_for(problem))


def predict(arguments: Namespace) -> None:
    output, solution = _for_points(arguments)
    problem = solution.problem
    extra = [name for name in listed(arguments.derivatives) if name not in problem.coordinates]
    with located("--derivatives"):
        names = real_columns([*problem.outputs, *extra], problem)
        operator = solution.operator(names, arguments.residual)
    if arguments.residual:
        count = len(problem.equations)
        residuals = ["residual"] if count == 1 else [f"residual_{k + 1}" for k in range(count)]
        names += [f"{name}_" if name in names else name for name in residuals]
    points = _points(arguments, problem, len(names))
    deliver(
        output, [*problem.coordinates, *names], [points, solution.evaluate(points, operator, arguments.extrapolate)]
    )


def simulate(arguments: Namespace) -> None:
    output, solution = _for_points(arguments)
    problem, starts = solution.problem, _points(arguments, solution.problem, 3)
    options = {key: vars(arguments)[key] for key in ("paths", "steps", "seed", "extrapolate")}
    found = solution.simulate(starts, **options)
    names = [*problem.coordinates, *([problem.fields[0]] if arguments.costs else (c.name for c in problem.controls))]
    start, path, cost, error = (f"{n}_" if n in names else n for n in ("start", "path", "cost", "cost_error"))
    costs = np.stack([found["cost"], found["cost_error"]], 1)
    if arguments.costs:
        with warnings.catch_warnings(action="ignore", category=OutsideDomainWarning):
            values = solution.predict(starts, extrapolate=arguments.extrapolate)[:, :1]
        return deliver(output, [*names, cost, error], [starts, values, costs])
    k, j, step = np.indices(found["states"].shape[:3]).reshape(3, -1)
    ranges, times = starts[k, problem.box.space_dimension : -1], found["times"][k, step, None]
    columns = [np.stack([k, j], 1), found["states"][k, j, step], ranges, times, found["controls"][k, j, step], costs[k]]
    return deliver(output, [start, path, *names, cost, error], columns)


def _against_reference(arguments: Namespace, solution: Solution) -> dict[str, Any]:
    problem = solution.problem
    with located("--names"):
        names = assignments(arguments.names, list(problem.names), "name")
    reference = reference_for(problem, arguments.reference, names, arguments.axes and listed([arguments.axes]))
    points, true = torch.from_numpy(reference.points), torch.from_numpy(reference.values)
    if not arguments.extrapolate and (outside := solution.excludes(points, counts := Counter[str]())).any():
        words = in_words(counts, len(points))
        if outside.all():
            raise InputError(f"{words}; --extrapolate compares the network's values there")
        warnings.warn(f"{words}. They are left out, unless --extrapolate is given", OutsideDomainWarning, stacklevel=1)
        points, true = points[~outside], true[~outside]
    predicted = torch.from_numpy(solution.evaluate(points, solution.operator(reference.fields), extrapolate=True))
    t = None if problem.span is None else points[:, -1]
    renamed = {name: source for name, source in reference.sources.items() if name != source}
    report = error_report(t, predicted, true, reference.fields, problem.whole_of)
    return {"against": "reference", "read_as": renamed} | report


def _own_verdict(solution: Solution) -> dict[str, Any]:
    """Return the summary's verdict, which knows the run's tolerance and budget, or else judge the solution anew."""
    if solution.finished and "by_time" in solution.summary.get("verdict", {}):
        fitted = ["unknowns", "noise"] if solution.problem.data else []
        fitted += ["outputs"] if solution.problem.named_outputs else []
        fitted += [key for key in solution.summary if key.startswith(("eigenvalue", "mode_"))]
        return {key: solution.summary.get(key, {}) for key in (*fitted, "held_out_residuals", "verdict")}
    return judge(solution)


def evaluate(arguments: Namespace) -> None:
    solution = loaded(arguments)
    if arguments.reference:
        report = _against_reference(arguments, solution)
    elif arguments.names or arguments.axes:
        raise InputError("--names and --axes describe a --reference file; give one")
    elif solution.problem.exact is not None:
        report = {"against": "exact"} | exact_errors(solution, _TEST_POINTS)
    else:
        report = {"against": "nothing"} | _own_verdict(solution)
    if arguments.json:
        print(as_json({"problem": solution.problem.name, "run": solution.label} | report), end="")
        return
    print(f"problem    {solution.problem.name}\nran        {' '.join(f'{k}={v}' for k, v in solution.label.items())}")
    if "verdict" in report:
        print("There is no exact solution or reference, so these are held-out residuals and the estimated error.")
        for name, value in report["held_out_residuals"].items():
            print(f"residual   {name} {value or math.inf:.3e}")
        found = [*describe_fit(report), *describe_spectrum(report), *describe_outputs(report)]
        print(*found, *describe_verdict(report["verdict"]), sep="\n")
        return
    notes = [f"{name} read from {source}" for name, source in report.get("read_as", {}).items()]
    if report.get("rel_l2_points") == "structure":
        notes.append("near the structure, which uniform points miss")
    print("; ".join([f"against    {report['against']}", f"{report['points']:,} points", *notes]))
    print(f"rel_l2     {report['rel_l2']:.3e}\nlinf       {report['linf']:.3e}")
    print(f"over_variation {report['over_variation']:.3e}\nover_variation_l1 {report['over_variation_l1']:.3e}\n")
    if len(report["by_field"]) > 1:
        print(aligned([{"field": name} | norms for name, norms in report["by_field"].items()]), end="\n\n")
    if report["by_time"]:
        print(aligned([{"t from": row.pop("from")} | row for row in report["by_time"]]))


def plot(arguments: Namespace) -> None:
    from lightning_pmsm.results import figures

    kinds = listed(arguments.kind or list(figures.FILES))
    for kind in kinds:
        if kind not in figures.FILES:
            raise unknown("kind", kind, figures.FILES)
    views = [_view(arguments, run) for run in arguments.runs]
    if len({(view.solution.problem.coordinates, tuple(view.fields)) for view in views}) > 1:
        raise InputError("runs side by side must have the same coordinates and fields")
    if arguments.kind and "animation" in kinds and not views[0].moves:
        raise InputError("an animation needs both space and time")
    if arguments.kind and "body" in kinds and not figures.body.has_body(views[0]):
        raise InputError("a body needs three space axes; --kind solution draws any problem")
    folder = arguments.output or RunFolder.existing(arguments.runs[0]).figures
    if folder.is_file() or (folder.suffix.lower() in (".png", ".gif", ".html", ".pdf", ".svg") and not folder.is_dir()):
        raise InputError(f"{folder}: -o names a folder for the figures, not a file")
    names = figures.file_names(kinds, several=len(views) > 1)
    if arguments.output and folder.is_dir():
        for name in names:
            new_output(folder / name, arguments.force)
    print(*(figures.draw(views[0], kinds, folder) if len(views) == 1 else figures.compare(views, folder)), sep="\n")


def _view(arguments: Namespace, run: Path) -> Any:
    solution = loaded(arguments, run)
    problem, fields = solution.problem, checked_fields(listed(arguments.field), solution.problem)
    times, fixed = chosen_times(arguments.times, problem, MOST_TIMES_DRAWN), _slice(arguments.slice, solution)
    with located("--marginal"):
        axes = checked_marginal(listed(arguments.marginal or []), fixed, problem.box)
    return solution.view(fixed, times, fields, axes)


def export(arguments: Namespace) -> None:
    from lightning_pmsm.results.export import files as formats

    output = checked_output(arguments, formats.SUFFIXES)
    solution, suffix = loaded(arguments), output.suffix.lower()
    if suffix == ".pvd":
        solution = solution.at(**{entry.name: entry.median for entry in solution.problem.ranges})
        fixed = _slice(arguments.slice, solution)
        names = checked_fields(listed(arguments.field), solution.problem) or solution.problem.outputs
        names = real_columns(names, solution.problem)
        options = arguments.resolution, arguments.frames, arguments.force, arguments.extrapolate
        formats.export_vtk(solution, output, names, fixed, *options)
    elif arguments.slice or arguments.resolution or arguments.field:
        raise InputError(
            "--field, --slice and --resolution apply to .pvd only; the other formats hold the whole fields"
        )
    else:
        (formats.export_onnx if suffix == ".onnx" else formats.export_torch)(solution, output)
    print(f"wrote {output}")
