"""How far to trust a solution, from its estimated error and the checks that its formulation adds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from lightning_pmsm.estimation.estimate import MOST_ERROR, ErrorParts, Estimate, flat_fields
from lightning_pmsm.estimation.measurement import Measurement, Slab
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.region import INTERIOR

DEFAULT_TOLERANCE = 1e-3
MARGIN = 0.5
"""An estimate has to be below this share of the bar, since true errors are up to twice their estimates."""
ERROR_CONTROL = "budget=standard, with no step counts, in float64 and on the built-in network"
"""These settings turn error control on."""


def allowed_error(tolerance: float | None) -> float:
    """Return the largest estimate of a run that has converged, which is what the solvers have to reach."""
    return MARGIN * (tolerance or DEFAULT_TOLERANCE)


class Cause(NamedTuple):
    """Why a run has not converged, and what may help."""

    words: str
    advice: Sequence[str] = ()


RESONANCE = Cause(
    "the problem has no solution, or many: some shape all but solves it without any source or data, as at a resonance",
    ["moving a coefficient off that eigenvalue, or adding a condition that fixes the shape"],
)


@dataclass(frozen=True)
class Check:
    """What one examination of a solution tells the verdict."""

    entries: Mapping[str, Any] = field(default_factory=dict)
    """These are added to the verdict."""
    flaw: Cause | None = None
    """A flaw denies convergence, however small the estimate is. Without a `least_error`, no error is known."""
    shortfall: Cause | None = None
    """A shortfall denies it too, but leaves the estimate to be trusted."""
    cause: Cause | None = None
    """A cause explains an estimate that is above the bar."""
    least_error: float = 0.0
    advice: Sequence[str] = ()
    """This is given even if the run has converged."""


@dataclass(frozen=True)
class Circumstances:
    """What the verdict needs to know of a run besides its errors."""

    label: Mapping[str, str]
    tolerance: float | None = None
    short_of_work: bool = False

    @property
    def bar(self) -> float:
        """The error up to which a run has converged."""
        return self.tolerance or DEFAULT_TOLERANCE

    def allows(self, estimate: float) -> bool:
        """Tell whether an estimate is far enough below the bar for the true error to be below it too."""
        return estimate <= allowed_error(self.tolerance)

    @property
    def more_work(self) -> str:
        """The setting that gives this run more work."""
        return "a larger budget.work" if self.label.get("budget") == "thorough" else "budget=thorough"


def verdict(
    problem: Problem,
    measured: Sequence[Measurement],
    run: Circumstances,
    checks: Sequence[Check] = (),
) -> dict[str, Any]:
    """Tell whether the run converged, its error by field and over time, and if it did not, why and what to try.

    The problem is the one that was solved, and the verdict is in the user's time. What the noise in any data leaves
    open is part of the error, but is not held against the solver.
    """
    estimate = Estimate.of(measured)
    flaw = next((check.flaw for check in checks if check.flaw), None)
    own = Estimate.of(measured, noise=False)
    shortfall = next((check.shortfall for check in checks if check.shortfall), None)
    witnessed = max((check.least_error for check in checks), default=0.0)
    met = run.allows(own.error)
    converged = met and run.allows(witnessed) and not flaw and not shortfall
    cause = flaw or (shortfall if met else _cause(run, checks, ErrorParts.of(measured)))
    estimate = estimate.raised_to(witnessed)
    if not converged and cause is None:
        cause = Cause("the estimate is too near the bar to vouch for it", ["a larger tolerance"])
    piece, term = worst_residual(measured)
    worst_point = dict(zip(problem.coordinates, piece.worst[term], strict=True)) if piece.worst else None
    if worst_point and problem.span:
        worst_point["t"] *= problem.direction
    untrusted = [slab for slab, error in own.by_slab if flaw or not (met or run.allows(error))]
    entry = {
        "converged": converged,
        "error_estimate": estimate.error,
        "estimate_holds": not any(check.flaw and not check.least_error for check in checks),
        "bar": run.bar,
        "norm": "L2",
    }
    for check in checks:
        entry.update(check.entries)
    return entry | {
        "by_field": dict(zip(problem.real_outputs, estimate.by_field, strict=True)),
        "flat": [problem.real_outputs[f] for f in flat_fields(measured)],
        **_over_time(problem, estimate.by_slab, untrusted),
        "cause": cause and cause.words,
        "worst_term": term if piece.worst else None,
        "worst_point": worst_point,
        "try": [*(cause.advice if cause else ()), *(advice for check in checks for advice in check.advice)],
    }


def after_failure(
    entry: Mapping[str, Any] | None, problem: Problem, run: Circumstances, failure: str, complete: bool
) -> dict[str, Any]:
    """Turn the verdict on the pieces that a failed run has measured, if there are any, into that on the whole."""
    nothing = {"bar": run.bar, "norm": "L2", **_over_time(problem, [], []), "worst_term": None, "worst_point": None}
    failed = {"converged": False, "cause": f"training failed: {failure}", "try": []}
    unknown = {"error_estimate": MOST_ERROR, "by_field": dict.fromkeys(problem.real_outputs, MOST_ERROR)}
    return {**(entry or nothing), **({} if complete else unknown), **failed}


def worst_residual(measured: Sequence[Measurement]) -> tuple[Measurement, str]:
    """Return the piece and the loss term with the largest held-out residual."""
    return max(((piece, name) for piece in measured for name in piece.residuals), key=lambda p: p[0].residuals[p[1]])


def _over_time(problem: Problem, by_slab: Sequence[tuple[Slab, float]], untrusted: Sequence[Slab]) -> dict[str, Any]:
    if problem.span is None:
        return {"by_time": [], "trusted_until": None}
    sign, by_time, until = problem.direction, [], problem.span[0]
    for slab, error in by_slab:
        assert slab.span is not None
        start, end = sorted(sign * t + 0.0 for t in slab.span)  # Adding zero turns -0.0 into 0.0.
        by_time.append({"from": start, "to": end, "error": error})
        until = slab.span[1]
    if untrusted and untrusted[0].span:
        until = untrusted[0].span[0]
    backward = {"backward": True} if sign < 0 else {}
    return {**backward, "by_time": by_time[::sign], "trusted_until": sign * until + 0.0}


def _cause(run: Circumstances, checks: Sequence[Check], errors: ErrorParts) -> Cause | None:
    """Blame the settings if the solver's error is the main one and they held it back, or else ask the checks."""
    label, explained = run.label, next((check.cause for check in checks if check.cause), None)
    if errors.mostly_added:
        return explained
    if label.get("schedule") != "controlled":
        changes = {
            "optimizer=gauss_newton": label.get("optimizer") != "gauss_newton",
            "method=pmsm sampler=tracked": label.get("sampler") != "tracked" or label.get("method") in ("pinn", "msm"),
            ERROR_CONTROL: True,
        }
        return Cause("the schedule was fixed, and did not follow the error", [c for c, due in changes.items() if due])
    if label.get("samples") == "still":
        return Cause("the samples stood still, and did not follow the solution", ["sampler.moving=true"])
    return explained


def stalled(run: Circumstances, measured: Sequence[Measurement], remedy: str) -> Check:
    """Give the last cause to fall back on: the work ran out, or neither that remedy nor a larger network helped."""
    if run.short_of_work:
        words, advice = "the budget ran out before the tolerance was met", run.more_work
    else:
        inside = worst_residual(measured)[1] == INTERIOR
        where = "the equations' sources and coefficients" if inside else "the initial and boundary data"
        words = f"neither {remedy} nor larger networks lowered the error"
        advice = f"looking for a jump or a singularity in {where} at the worst point"
    return Check(cause=Cause(words, [advice, "a larger tolerance"]))
