"""pmsm output, study, optimize and calibrate."""

import warnings
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lightning_pmsm.cli.options import deliver, listed, loaded, table_output, values_in
from lightning_pmsm.cli.text import aligned
from lightning_pmsm.errors import InputError, located, shorten, unknown
from lightning_pmsm.estimation.wording import describe_outputs
from lightning_pmsm.files import fresh_file, new_output
from lightning_pmsm.outputs.extent import OutsideDomainWarning
from lightning_pmsm.plain_yaml import read_yaml
from lightning_pmsm.problem.definitions.tabulated import with_tables_in
from lightning_pmsm.results.folder import RunFolder, as_json
from lightning_pmsm.results.formulas import parser_for
from lightning_pmsm.results.grid import grid_points, spans_of
from lightning_pmsm.results.overview import output_entries
from lightning_pmsm.results.questions import joined_output
from lightning_pmsm.results.solution import Solution
from lightning_pmsm.tables.writing import OUTPUT_SUFFIXES


def output(arguments: Namespace) -> None:
    path, solution = table_output(arguments), loaded(arguments)
    if arguments.name is None:
        if not solution.problem.named_outputs or path:
            raise InputError("name an output or write a formula, as in pmsm output RUN 'maximum(u)' t=1")
        print(*describe_outputs({"outputs": output_entries(solution)}), sep="\n")
        return
    variables, spans = joined_output(solution.measurers(arguments.name)).variables, spans_of(solution.problem)
    if arguments.values and not variables:
        raise InputError(f"'{shorten(arguments.name)}' has no variable to give a value to")
    points = grid_points(
        {name: spans[name] for name in variables}, listed(arguments.values), 2, parser_for(solution.problem)
    )
    values: dict[str, Any] = dict(zip(variables, points.T, strict=True))
    values |= {"extrapolate": True} if arguments.extrapolate else {}
    found = [solution.output(arguments.name, **values).reshape(-1, 1)]
    with warnings.catch_warnings(action="ignore", category=OutsideDomainWarning):
        found.append(solution.output_error(arguments.name, **values).reshape(-1, 1))
    labels = [arguments.name]
    if np.iscomplexobj(found[0]):
        labels, found[0] = [f"{part}({arguments.name})" for part in ("re", "im")], found[0].view(float)
    names = [f"{name}_" if name in variables else name for name in (*labels, "error")]
    deliver(path, [*variables, *names], [points, *found])


def _figure_path(arguments: Namespace, stem: str) -> Path:
    """Return the path of -o, or else a new one among the run's figures."""
    if arguments.output is None:
        return fresh_file(RunFolder.existing(arguments.run).figures / f"{stem}.png")
    if arguments.output.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"{arguments.output}: -o names a figure, which may be .png, .pdf or .svg")
    return new_output(arguments.output, arguments.force)


def study(arguments: Namespace) -> None:
    from lightning_pmsm.results import figures
    from lightning_pmsm.results.figures.ranges import study_figure

    solution, name = loaded(arguments), arguments.name
    path = _figure_path(arguments, f"study_{name}" if name.isidentifier() else "study")
    held = values_in(arguments.values, solution.problem, solution.problem.coordinates)
    (found,), _ = solution.studies(name, arguments.settings, held)
    summary, title = found.summary(), ", ".join([shorten(name), *(f"{key} = {value:g}" for key, value in held.items())])
    figure = study_figure(found, shorten(name, 30), f"{solution.problem.name}: {title}")
    figures.save(figures.with_units(figure, solution.problem.conventions.units), path)
    if arguments.json:
        print(as_json(_head(solution) | {"output": name, "at": held, "figure": str(path)} | summary), end="")
        return
    print(f"output     {title}, at {summary['settings']:,} settings")
    if summary["undefined"]:
        print(f"undefined  at {summary['undefined']:.1%} of them, which are left out")
    print(f"mean       {summary['mean']:.6g}\nstd        {summary['std']:.4g}")
    print("quantiles  " + ", ".join(f"{level:.0%} {value:.5g}" for level, value in summary["quantiles"].items()))
    by_solver = f"{summary['error']:.1e}" if np.isfinite(summary["error"]) else "not known"
    print(f"error      {by_solver} by the solver, and {summary['sampling_error']:.1e} in the mean by sampling")
    rows = [
        {"range": key, **{kind: f"{summary[kind][key]:.3f}" for kind in ("first", "total")}} for key in summary["first"]
    ]
    print(f"\nSobol's indices\n{aligned(rows)}\n\nwrote {path}")


def optimize(arguments: Namespace) -> None:
    solution, name = loaded(arguments), arguments.name
    if stray := [word for word in arguments.values if "<" in word or ">" in word]:
        raise InputError(f"'{shorten(stray[0])}' is a constraint; put --subject-to before it")
    held = values_in(arguments.values, solution.problem, solution.problem.coordinates)
    best = solution.optimize(name, arguments.subject_to, arguments.maximize, **held)
    if arguments.json:
        print(as_json(_head(solution) | {"output": name, "at": held} | best), end="")
        return

    def labelled(key: str) -> str:
        unit = solution.problem.conventions.units.get(key)
        return shorten(f"{key} ({unit})" if unit else key)

    def error(entry: dict[str, Any]) -> str:
        return f"{entry['error']:.1e}" if np.isfinite(entry["error"]) else "not known"

    print(f"{'greatest' if arguments.maximize else 'least':11}{labelled(name)} = {best['value']:.6g}")
    print(f"error      {error(best)}")
    if best["undefined"]:
        print(f"undefined  at {best['undefined']:.1%} of the settings, which are left out")
    ranges = [
        {
            "range": labelled(key),
            "best": f"{value:.6g}",
            "as good within the error": "{:.5g} to {:.5g}".format(*best["intervals"][key]),
            "at its end": best["bounds"].get(key),
        }
        for key, value in best["setting"].items()
    ]
    constraints = [
        {
            "constraint": shorten(text),
            "value": f"{entry['value']:.6g}",
            "error": error(entry),
            "active": "yes" if entry["active"] else "no",
            "met": "yes" if entry["sure"] else "only within its error" if np.isfinite(entry["error"]) else "not known",
        }
        for text, entry in best["constraints"].items()
    ]
    print(*(f"\n{aligned(rows)}" for rows in (ranges, constraints) if rows), sep="\n")


def _head(solution: Solution) -> dict[str, Any]:
    return {"problem": solution.problem.name, "run": solution.label}


def _data_in(paths: Sequence[Path]) -> list[Any] | None:
    """Return the tables, with those that a YAML file describes under `data`."""
    entries: list[Any] = []
    for path in paths:
        if path.suffix.lower() not in (".yaml", ".yml"):
            entries.append(path)
            continue
        with located(path):
            content = read_yaml(path)
            content = content if isinstance(content, dict) and "data" in content else {"data": content}
            if content["data"] is None:
                raise InputError("it describes no data; write data: {file: lab.csv, columns: {...}}")
        entries += with_tables_in(path.parent, content)["data"]
    return entries or None


def calibrate(arguments: Namespace) -> None:
    from lightning_pmsm.results import figures

    solution, path = loaded(arguments), _figure_path(arguments, "calibration")
    table = arguments.save_draws and new_output(arguments.save_draws, arguments.force)
    if table and table.suffix.lower() not in OUTPUT_SUFFIXES:
        raise InputError(f"{table}: {unknown('file type', table.suffix, OUTPUT_SUFFIXES)}")
    found = solution.calibrate(_data_in(arguments.data), draws=arguments.draws, seed=arguments.seed)
    figures.save(found.plot(), path)
    if table:
        deliver(table, list(found), [np.stack([entry["draws"] for entry in found.values()], 1)])
    ranges = {name: {key: value for key, value in entry.items() if key != "draws"} for name, entry in found.items()}
    if arguments.json:
        print(as_json(_head(solution) | {"ranges": ranges, "figure": str(path)} | found.diagnostics), end="")
        return
    print(aligned([_posterior_row(name, entry) for name, entry in ranges.items()]))
    print(
        "\nmisfit     " + ", ".join(f"{shorten(name)} {size:.2g}" for name, size in found.diagnostics["misfit"].items())
    )
    print(f"divergent  {found.diagnostics['divergences']} transitions\nwrote {path}")


def _posterior_row(name: str, entry: dict[str, Any]) -> dict[str, str]:
    return {
        "range": name,
        "value": f"{entry['value']:.6g}",
        "std": f"{entry['std']:.2g}",
        "90% interval": "{:.6g} to {:.6g}".format(*entry["interval"]),
        "solver's std": f"{entry['solver_std']:.1g}",
        "r_hat": f"{entry['r_hat']:.3f}",
        "effective draws": f"{entry['effective_draws']:.0f}",
    }
