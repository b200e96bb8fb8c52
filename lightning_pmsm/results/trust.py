"""The verdict on a Solution."""

from typing import Any, cast

from lightning_pmsm.estimation.defect_correction import ErrorField
from lightning_pmsm.estimation.estimate import Estimate, residuals_over_time
from lightning_pmsm.estimation.measurement import Measurement
from lightning_pmsm.estimation.review import correction_for_review
from lightning_pmsm.estimation.verdict import Circumstances, after_failure, verdict
from lightning_pmsm.formulations.base import Formulation
from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.piecewise import Piecewise
from lightning_pmsm.results.solution import Solution


def judge(solution: Solution, tolerance: float | None = None, short_of_work: bool = False) -> dict[str, Any]:
    """Return the summary's entries on a solution's error, from what training measured or else by measuring now.

    Training measures on its own samples. Those that no velocity carries may miss the structure, so it is searched for.
    """
    formulation, measured, networks = solution.formulation, solution.measured, solution.network.in_forward_time()
    scale, run = formulation.guess.scales.scale, Circumstances(solution.label, tolerance, short_of_work)
    if not (measured and solution.finished):
        measured = review(formulation, networks)
    elif solution.label.get("samples") in ("still", "without_velocity"):
        measured = max(measured, review(formulation, networks), key=lambda pieces: Estimate.of(pieces, scale).error)
    checks = [*formulation.network_checks(networks, measured, run), *formulation.checks(measured, run)]
    return formulation.summary_entries(measured) | {
        "held_out_residuals": residuals_over_time(measured),
        "verdict": verdict(formulation.problem, scale, measured, run, checks),
    }


def judge_failure(solution: Solution, tolerance: float | None, failure: str) -> dict[str, Any]:
    """Return the verdict on a run that failed, from the errors that it had measured. Nothing is computed anew."""
    formulation, measured, run = solution.formulation, solution.measured, Circumstances(solution.label, tolerance)
    problem, entry, complete = formulation.unsmoothed, None, False
    if measured:
        entry = verdict(problem, formulation.guess.scales.scale, measured, run, formulation.checks(measured, run))
        complete = problem.span is None or cast(Span, measured[-1].span)[1] >= problem.span[1]
    return {"verdict": after_failure(entry, problem, run, failure, complete)}


def review(formulation: Formulation, networks: Piecewise) -> list[Measurement]:
    """Measure finished networks one after the other, without trusting the run's samples to be on the structure."""
    random, measured = Random("verdict"), []
    inherited: ErrorField | None = None
    for network, source in formulation.sources_for_review(networks, random):
        span, fixed = source.region.span, formulation.fixed_rows(random.template)
        scales = formulation.measured_scales(network, source, span, random)
        scales = formulation.balanced(scales, formulation.terms(scales, span), network, source, random, shaped=True)
        terms = formulation.terms(scales, span, inherited.network if inherited else None)
        correction = correction_for_review(formulation.problem, network, terms, source, fixed, random)
        measurement, inherited = formulation.error_meter(correction, terms, source, random).measure(inherited)
        measured.append(measurement)
    return measured
