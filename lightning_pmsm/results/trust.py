"""The verdict on a Solution."""

from typing import Any

from lightning_pmsm.control.density_checks import check_density
from lightning_pmsm.control.fitting import fit_entries
from lightning_pmsm.control.posedness import is_ill_posed
from lightning_pmsm.control.review import review, review_density
from lightning_pmsm.control.terms import as_solved
from lightning_pmsm.control.verdict import Circumstances, Estimate, held_out, verdict, verdict_on_failure
from lightning_pmsm.networks.mlp import Backward
from lightning_pmsm.results.solution import Solution


def judge(solution: Solution, tolerance: float | None = None, short_of_work: bool = False) -> dict[str, Any]:
    """`held_out_residuals` and `verdict`, from the errors that training measured, or else from measuring them now.

    Training measures on its own samples. Those that stand still may have missed the structure, so it is searched for.
    """
    problem, measured = as_solved(solution.problem, solution.defaults), solution.measured
    network = solution.network.as_solved() if isinstance(solution.network, Backward) else solution.network
    if solution.defaults.density and not solution.finished:
        measured = review_density(solution.problem.forward, network)
    elif not (measured and solution.finished):
        measured = review(problem, network, problem.time[1], solution.defaults)
    elif solution.label.get("samples") == "still":
        reviewed = review(problem, network, problem.time[1], solution.defaults)
        measured = max(measured, reviewed, key=lambda pieces: Estimate.of(pieces, solution.defaults.scale).error)
    ill_posed = is_ill_posed(solution.problem.forward if solution.defaults.density else problem, network)
    checks = check_density(solution.problem.forward, network) if solution.defaults.density else None
    run = Circumstances(solution.label, tolerance, short_of_work, ill_posed, checks)
    judged = {"held_out_residuals": held_out(measured), "verdict": verdict(problem, solution.defaults, measured, run)}
    return fit_entries(measured[-1].fit) | judged


def judge_failure(solution: Solution, tolerance: float | None, failure: str) -> dict[str, Any]:
    """The `verdict` on a run that failed, from the errors that it had measured. Nothing is computed anew."""
    problem, run = as_solved(solution.problem, solution.defaults), Circumstances(solution.label, tolerance)
    return {"verdict": verdict_on_failure(problem, solution.defaults, solution.measured, run, failure)}
