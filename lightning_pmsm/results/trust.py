"""The verdict on a Solution."""

import warnings
from typing import Any, cast

import torch

from lightning_pmsm.config.settings import Settings
from lightning_pmsm.estimation.bars import held_to_verdict
from lightning_pmsm.estimation.estimate import Estimate, residuals_over_time
from lightning_pmsm.estimation.flatness import with_flat_fields
from lightning_pmsm.estimation.measurement import stop_of
from lightning_pmsm.estimation.verdict import Cause, Circumstances, after_failure, verdict
from lightning_pmsm.formulations.blow_up import blow_up_check
from lightning_pmsm.formulations.review import review
from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.problem.table_ranges import beyond_tables
from lightning_pmsm.results.errors import exact_errors
from lightning_pmsm.results.overview import focal_check, output_check, output_entries, worst_setting
from lightning_pmsm.results.solution import Solution

_POINTS = 5000
_ERRORS = ("rel_l2", "linf", "over_variation", "over_variation_l1", "rel_l2_points", "rel_l2_on_structure")


def judge(solution: Solution, tolerance: float | None = None, short_of_work: bool = False) -> dict[str, Any]:
    """Return the summary's entries on a solution's error, from what training measured or else by measuring now.

    Training measures on its own samples. Those that no velocity carries may miss the structure, so it is searched for.
    """
    formulation, measured, networks = solution.formulation, solution.measured, solution.network.in_forward_time()
    run = Circumstances(solution.label, tolerance, short_of_work)
    unmeasured = not (measured and solution.finished)
    if unmeasured or solution.label.get("samples") in ("still", "without_velocity"):
        anew = review(formulation, networks)
        if unmeasured or Estimate.of(anew.measured).error > Estimate.of(measured).error:
            measured, solution.error_parts = anew
    problem, units = formulation.problem, formulation.guess.scales.scale
    measured = [piece if piece.flat else with_flat_fields(piece, problem, networks, units) for piece in measured]
    checks = [
        *formulation.examiner.network_checks(networks, measured, run),
        *solution.checks,
        *formulation.examiner.checks(measured, run),
    ]
    # The outputs' error bars follow the verdict on the fields, and the whole verdict then follows the outputs.
    solution.summary = solution.summary | {"verdict": verdict(problem, measured, run, checks)}
    outputs = output_entries(solution)
    checks += [output_check(outputs, run), focal_check(solution, run), worst_setting(solution, measured)]
    found = verdict(problem, measured, run, checks)
    if solution.problem.free_axes and (worst := found.get("worst_point")):
        point = solution.network.placed(solution.network.handovers.new_tensor([list(worst.values())]))
        found["worst_point"] = dict(zip(worst, point[0].tolist(), strict=True))
    return held_to_verdict(
        formulation.examiner.summary_entries(measured)
        | ({"outputs": outputs} if outputs else {})
        | ({"units": dict(problem.conventions.units)} if problem.conventions.units else {})
        | {
            "held_out_residuals": residuals_over_time(measured),
            "verdict": found,
        }
    )


def judge_failure(solution: Solution, tolerance: float | None, failure: str) -> dict[str, Any]:
    """Return the verdict on a run that failed, from the errors that it had measured. Nothing is computed anew."""
    formulation, measured, run = solution.formulation, solution.measured, Circumstances(solution.label, tolerance)
    problem, entry, complete = formulation.unsmoothed, None, False
    if measured:
        entry = verdict(problem, measured, run, formulation.examiner.checks(measured, run))
        complete = problem.span is None or cast(Span, measured[-1].span)[1] >= problem.span[1]
    return {"verdict": after_failure(entry, problem, run, failure, complete)}


def warn_of_tables(solution: Solution) -> None:
    """Warn if the solution leaves the range of a table against a field."""
    problem = solution.problem
    if problem.properties:
        points = problem.box.points(_POINTS, problem.span, Random("tables"))
        values = torch.from_numpy(solution.predict(points, extrapolate=True))
        for name, column in zip(problem.real_fields, values.T, strict=False):
            for words in beyond_tables(problem, name, column, "the solution"):
                warnings.warn(words, stacklevel=1)


def measure(solution: Solution, settings: Settings, short_of_work: bool) -> dict[str, Any]:
    """Return the finished solution's residuals and verdict, and its errors if there is an exact solution."""
    if is_cut_short(solution):
        return _until_a_blow_up(solution, settings)
    warn_of_tables(solution)
    results = judge(solution, settings.tolerance, short_of_work)
    if solution.problem.exact is None:
        return results
    errors = exact_errors(solution, settings.budget.test_points)
    return {key: errors[key] for key in _ERRORS} | results


def is_cut_short(solution: Solution) -> bool:
    """Tell whether the measured pieces of a finished run end before its time does, as they do at a blow-up."""
    whole, last = solution.formulation.problem.span, solution.measured[-1].span if solution.measured else None
    if stop_of(solution.measured) is not None:
        return False
    return solution.formulation.course.marches and whole is not None and last is not None and last[1] < whole[1]


def _until_a_blow_up(solution: Solution, settings: Settings) -> dict[str, Any]:
    """Return the results of a run that a blow-up has ended. It has no outputs, and no errors over the whole time."""
    check = blow_up_check(solution.formulation.examiner, solution.network.in_forward_time(), solution.measured)
    cause = check.cause or Cause("the solution blows up")
    verdict = verdict_so_far(solution, settings, cause)["verdict"] | dict(check.entries)
    return {"held_out_residuals": residuals_over_time(solution.measured), "verdict": verdict}


def verdict_so_far(solution: Solution, settings: Settings, cause: Cause) -> dict[str, Any]:
    """Return the verdict on a run that has ended early for this cause. It takes no time, and is never converged."""
    results = judge_failure(solution, settings.tolerance, cause.words)
    return results | {"verdict": results["verdict"] | {"cause": cause.words, "try": list(cause.advice)}}
