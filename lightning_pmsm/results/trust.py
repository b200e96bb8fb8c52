"""The verdict on a Solution."""

from typing import Any, cast

from lightning_pmsm.estimation.bars import held_to_verdict
from lightning_pmsm.estimation.estimate import Estimate, residuals_over_time
from lightning_pmsm.estimation.flatness import with_flat_fields
from lightning_pmsm.estimation.verdict import Circumstances, after_failure, verdict
from lightning_pmsm.formulations.review import review
from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.results.overview import focal_check, output_check, output_entries, worst_setting
from lightning_pmsm.results.solution import Solution


def judge(solution: Solution, tolerance: float | None = None, short_of_work: bool = False) -> dict[str, Any]:
    """Return the summary's entries on a solution's error, from what training measured or else by measuring now.

    Training measures on its own samples. Those that no velocity carries may miss the structure, so it is searched for.
    """
    formulation, measured, networks = solution.formulation, solution.measured, solution.network.in_forward_time()
    run = Circumstances(solution.label, tolerance, short_of_work)
    unmeasured = not (measured and solution.finished)
    if unmeasured or solution.label.get("samples") in ("still", "without_velocity"):
        found = review(formulation, networks)
        if unmeasured or Estimate.of(found.measured).error > Estimate.of(measured).error:
            measured, solution.error_parts = found
    problem, units = formulation.problem, formulation.guess.scales.scale
    measured = [piece if piece.flat else with_flat_fields(piece, problem, networks, units) for piece in measured]
    checks = [*formulation.network_checks(networks, measured, run), *formulation.checks(measured, run)]
    # The outputs' error bars follow the verdict on the fields, and the whole verdict then follows the outputs.
    solution.summary = solution.summary | {"verdict": verdict(problem, measured, run, checks)}
    outputs = output_entries(solution)
    checks += [output_check(outputs, run), focal_check(solution, run), worst_setting(solution, measured)]
    return held_to_verdict(
        formulation.summary_entries(measured)
        | ({"outputs": outputs} if outputs else {})
        | ({"units": dict(problem.conventions.units)} if problem.conventions.units else {})
        | {
            "held_out_residuals": residuals_over_time(measured),
            "verdict": verdict(problem, measured, run, checks),
        }
    )


def judge_failure(solution: Solution, tolerance: float | None, failure: str) -> dict[str, Any]:
    """Return the verdict on a run that failed, from the errors that it had measured. Nothing is computed anew."""
    formulation, measured, run = solution.formulation, solution.measured, Circumstances(solution.label, tolerance)
    problem, entry, complete = formulation.unsmoothed, None, False
    if measured:
        entry = verdict(problem, measured, run, formulation.checks(measured, run))
        complete = problem.span is None or cast(Span, measured[-1].span)[1] >= problem.span[1]
    return {"verdict": after_failure(entry, problem, run, failure, complete)}
