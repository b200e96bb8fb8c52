"""How far to trust a solution, from the measured errors of its pieces. docs/accuracy.md explains the estimate."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from lightning_pmsm.control.accounts import Accounts
from lightning_pmsm.control.defaults import Defaults
from lightning_pmsm.control.density_checks import DensityChecks
from lightning_pmsm.control.fitting import Fit
from lightning_pmsm.control.measurement import Measurement, Slab, variation
from lightning_pmsm.control.posedness import ILL_POSED
from lightning_pmsm.control.scales import SMALLEST_SCALE
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.region import INTERIOR

DEFAULT_TOLERANCE = 1e-3
_MOST = 1.0
"""A constant has this error, and a linearised equation says nothing beyond it."""
_GROWN = 10
"""Errors that have grown so many times since they were made are the equation's doing, not the solver's."""
_STRUCTURE = 0.1
"""In a field's guessed scale: a relief that is no noise."""
_MOST_NAMED = 12
_NOISY = ("most of the error comes from the noise in the data", ["more or better measurements"])
_CONTROLLED = "budget=standard, with no step counts, in float64 and on the built-in network"


@dataclass(frozen=True)
class Estimate:
    """The error of each field relative to its variation: over the whole time, and in each slab of it."""

    by_field: list[float]
    by_slab: list[tuple[Slab, float]]

    @property
    def error(self) -> float:
        """That of the worst field."""
        return max(self.by_field)

    @staticmethod
    def of(
        measured: Sequence[Measurement], guessed_scale: Sequence[float], smoothing: bool = True, noise: bool = True
    ) -> "Estimate":
        """The solver's error, with that of any `smoothing` and of any `noise` in the data unless they are left out.

        A field whose variation is next to nothing, and within its error, is flat: its guessed scale serves. That
        does not hold for one that had a structure, and has lost it.
        """
        slabs = [_with_errors(slab, smoothing, noise) for piece in measured for slab in piece.slabs]
        shares = [(slab.end - slab.start) / (slabs[-1].end - slabs[0].start) for slab in slabs]
        errors = [_root_sum(shares, column) for column in zip(*(slab.error for slab in slabs), strict=True)]
        sizes = variation(slabs)
        for f, (error, scale) in enumerate(zip(errors, guessed_scale, strict=False)):
            relief = max((piece.relief[f] for piece in measured if piece.relief), default=0.0)
            if sizes[f] <= min(SMALLEST_SCALE * scale, 3 * error) and relief < _STRUCTURE * scale:
                sizes[f] = scale
        by_slab = [(slab, max(_relative(slab.error, sizes))) for slab in slabs]
        return Estimate(_relative(errors, sizes), by_slab)


def _with_errors(slab: Slab, smoothing: bool, noise: bool) -> Slab:
    smoothed, noisy = slab.smoothing_error if smoothing else [], slab.noise_error if noise else []
    parts = itertools.zip_longest(slab.error, smoothed, noisy, fillvalue=0.0)
    return replace(slab, error=[math.hypot(own + added, random) for own, added, random in parts])


def _root_sum(weights: Sequence[float], values: Sequence[float]) -> float:
    return math.sqrt(sum(weight * value * value for weight, value in zip(weights, values, strict=True)))


def _relative(errors: Sequence[float], sizes: Sequence[float]) -> list[float]:
    return [error / size if error < _MOST * size else _MOST for error, size in zip(errors, sizes, strict=True)]


@dataclass(frozen=True)
class Circumstances:
    """What the verdict needs to know of a run besides its errors."""

    label: Mapping[str, str]
    tolerance: float | None = None
    short_of_work: bool = False
    ill_posed: bool = False
    density: DensityChecks | None = None


def held_out(measured: Sequence[Measurement]) -> dict[str, float]:
    """Each term's scaled residual, as a root mean square over the whole time."""
    duration = measured[-1].span[1] - measured[0].span[0]
    shares = [(piece.span[1] - piece.span[0]) / duration for piece in measured]
    return {name: _root_sum(shares, [piece.residuals[name] for piece in measured]) for name in measured[0].residuals}


def verdict(
    problem: Problem, defaults: Defaults, measured: Sequence[Measurement], run: Circumstances
) -> dict[str, Any]:
    """Whether the run converged, its error by field and over time, and if it did not, why and what to try.

    The problem is the one that was solved, and the verdict is in the user's time.
    """
    estimate, bar = Estimate.of(measured, defaults.scale), run.tolerance or DEFAULT_TOLERANCE
    fit, sign = measured[-1].fit, problem.direction
    flaw = _flaw(defaults, run) or _density_flaw(problem, run, estimate.error, bar) or _undetermined(fit)
    shown = min(max(estimate.error, run.density.least_error if run.density else 0.0), _MOST)
    converged = estimate.error <= bar and not flaw
    beyond = [slab.start for slab, error in estimate.by_slab if flaw or (error > bar and not converged)]
    solvers_own = Estimate.of(measured, defaults.scale, smoothing=False, noise=False).error
    piece, term = max(((m, name) for m in measured for name in m.residuals), key=lambda p: p[0].residuals[p[1]])
    growth = max(Accounts(measured, problem.time[1], defaults.scale).amplification())
    mostly_added = estimate.error > 2 * solvers_own
    noise = [max(slab.noise_error, default=0.0) - max(slab.smoothing_error, default=0.0) for slab in measured[-1].slabs]
    flaw = flaw or (_NOISY if mostly_added and sum(noise) > 0 else None)
    cause, advice = (None, []) if converged else flaw or _cause(problem, growth, term, mostly_added, run)
    advice = list(advice)
    if problem.free_walls and not fit:
        advice.append("checking that nothing flows in through a free face, which no residual would show")
    *place, time = piece.worst[term]
    spans = [(sorted((sign * slab.start + 0.0, sign * slab.end + 0.0)), error) for slab, error in estimate.by_slab]
    smoothing = {
        "viscosity": max(piece.viscosity for piece in measured) or defaults.viscosity,
        "rounding": max(piece.rounding for piece in measured) or defaults.rounding,
        "smoothing_error": Estimate.of(measured, defaults.scale, noise=False).error - solvers_own,
    }
    return {
        "converged": converged,
        "error_estimate": _MOST if run.ill_posed else shown,
        "bar": bar,
        "norm": "L1" if defaults.viscosity else "L2",
        **(smoothing if defaults.smooths else {}),
        **(_density_entries(run.density) if run.density else {}),
        **({"solver_error": solvers_own, "undetermined": fit.undetermined} if fit else {}),
        **({"backward": True} if sign < 0 else {}),
        "by_field": dict(zip(problem.outputs, estimate.by_field, strict=True)),
        "by_time": [
            {"from": start, "to": end, "error": error} for (start, end), error in spans[::sign] if not problem.steady
        ],
        "trusted_until": None if problem.steady else sign * (beyond[0] if beyond else measured[-1].span[1]) + 0.0,
        "cause": cause,
        "worst_term": term,
        "worst_point": dict(
            zip(problem.coordinates, [[*place, sign * time][k] for k in problem.box.columns], strict=True)
        ),
        "try": advice,
    }


def verdict_on_failure(
    problem: Problem, defaults: Defaults, measured: Sequence[Measurement], run: Circumstances, failure: str
) -> dict[str, Any]:
    """The verdict on what a failed run has. Where no piece was measured, nothing is known of the solution."""
    sign, (start, end) = problem.direction, problem.time
    entry: dict[str, Any] = {
        "bar": run.tolerance or DEFAULT_TOLERANCE,
        "norm": "L2",
        **({"backward": True} if sign < 0 else {}),
        "by_time": [],
        "trusted_until": None if problem.steady else sign * start + 0.0,
        "worst_term": None,
        "worst_point": None,
    }
    if measured:
        entry = verdict(problem, defaults, measured, run)
    if not measured or measured[-1].span[1] < end:
        entry |= {"error_estimate": _MOST, "by_field": dict.fromkeys(problem.outputs, _MOST)}
    return entry | {"converged": False, "cause": f"training failed: {failure}", "try": []}


def _flaw(defaults: Defaults, run: Circumstances) -> tuple[str, list[str]] | None:
    """What is wrong however small the residuals are."""
    if run.ill_posed:
        return ILL_POSED, []
    if defaults.density and defaults.objection:
        return f"{defaults.objection}, which the network for densities leaves out", ["network.kind=general"]
    if defaults.viscosity and defaults.jumps and not defaults.jumps.conservative:
        advice = "writing each equation as diff(q, t) + div(f) = s, for the quantities q that are conserved"
        return "the equations are not conservation laws as they stand, so they give a shock no speed", [advice]
    if defaults.jumps and defaults.jumps.sharp and not defaults.viscosity:
        return "the solution holds a jump, and only error control adds the viscosity that it needs", [_CONTROLLED]
    return None


def _undetermined(fit: Fit | None) -> tuple[str, list[str]] | None:
    if fit is None or not fit.undetermined:
        return None
    advice = ["moving one under parameters, if only a combination matters", "measurements where it has an effect"]
    return f"the data cannot determine {', '.join(fit.undetermined)}", advice


def _density_flaw(problem: Problem, run: Circumstances, estimate: float, bar: float) -> tuple[str, list[str]] | None:
    """What the checks away from the particles have found, unless the errors on them are above the bar anyway."""
    checks, advice = run.density, ["another seed", "a smaller tolerance"]
    if checks is None or estimate > bar:
        return None
    if checks.false_height > bar:
        *x, t = checks.false_point
        place = _place(dict(zip(problem.coordinates, [*x, problem.direction * t], strict=True)))
        return f"there is a false peak, {checks.false_height:.1g} times as high as the highest, at {place}", advice
    if checks.share_at_walls > bar:
        cause = f"{checks.share_at_walls:.1%} of the mass reaches a wall, which the network for densities leaves out"
        return cause, ["a larger box, if its walls only stand for far away"]
    return ("the mass changes, though the equation conserves it", advice) if checks.least_error > bar else None


def _density_entries(checks: DensityChecks) -> dict[str, float]:
    mass = dict(zip(("mass_drift", "mass_drift_error"), checks.mass_drift or (), strict=False))
    return mass | {"mass_at_walls": checks.share_at_walls, "false_peak": checks.false_height}


def _place(point: Mapping[str, float]) -> str:
    parts = [f"{name} = {value:.3g}" for name, value in point.items()]
    return ", ".join(parts if len(parts) <= _MOST_NAMED else [*parts[: _MOST_NAMED - 2], "...", parts[-1]])


def _cause(
    problem: Problem, growth: float, term: str, mostly_smoothing: bool, run: Circumstances
) -> tuple[str, list[str]]:
    label = run.label
    if label.get("schedule") != "controlled":
        changes = {
            "optimizer=gauss_newton": label.get("optimizer") != "gauss_newton",
            "method=pmsm sampler=tracked": label.get("sampler") != "tracked" or label.get("method") in ("pinn", "msm"),
            _CONTROLLED: True,
        }
        return "the schedule was fixed, and did not follow the error", [text for text, due in changes.items() if due]
    if label.get("samples") == "still":
        return "the samples stood still, and did not follow the solution", ["sampler.moving=true"]
    more = "a larger budget.work" if label.get("budget") == "thorough" else "budget=thorough"
    if mostly_smoothing:
        return "most of the error comes from smoothing, which could not be made thinner", [more, "a larger tolerance"]
    if growth > _GROWN and not problem.at_once:
        return f"the equation amplifies small errors, here up to {growth:,.0f} times", [more, "a shorter time"]
    if run.short_of_work:
        return "the budget ran out before the tolerance was met", [more, "a larger tolerance"]
    where = "the equations' sources and coefficients" if term == INTERIOR else "the initial and boundary data"
    remedies = "neither more steps" if problem.at_once else "neither shorter pieces"
    return f"{remedies} nor larger networks lowered the error", [
        f"looking for a jump or a singularity in {where} at the worst point",
        "a larger tolerance",
    ]


def describe_verdict(entry: dict[str, Any]) -> list[str]:
    """A verdict in words."""
    word, estimate = "converged" if entry["converged"] else "NOT converged", entry["error_estimate"]
    size = "as large as" if estimate >= _MOST else f"about {estimate:.1e} of"
    lines = [f"verdict    {word}: the error is {size} the variation (bar {entry['bar']:.0e})"]
    if "smoothing_error" in entry:
        parts = [f"a viscosity of {entry['viscosity']:.2g}"] * bool(entry["viscosity"])
        parts += [f"cusps rounded over {entry['rounding']:.2g} of the scale"] * bool(entry["rounding"])
        norm = "; errors are in the L1 norm" * (entry["norm"] == "L1")
        lines.append(f"smoothing  {entry['smoothing_error']:.1e} of that comes from {' and '.join(parts)}{norm}")
    if "solver_error" in entry:
        lines.append(f"solver     {entry['solver_error']:.1e} of that is the solver's own, and the rest is the data's")
    if "mass_drift" in entry:
        lines.append(f"mass       changes by {entry['mass_drift']:.0e}, give or take {entry['mass_drift_error']:.0e}")
    if len(entry["by_field"]) > 1:
        lines.append(f"by field   {', '.join(f'{name} {error:.1e}' for name, error in entry['by_field'].items())}")
    if slabs := entry["by_time"]:
        shown = [slabs[k] for k in sorted({round(quarter * (len(slabs) - 1) / 4) for quarter in range(5)})]
        lines.append("over time  " + ", ".join(f"{slab['error']:.0e} at t = {slab['to']:.3g}" for slab in shown))
    if slabs and not entry["converged"] and "solver_error" not in entry:
        until = entry["trusted_until"]
        way, start = ("back", slabs[-1]["to"]) if entry.get("backward") else ("up", slabs[0]["from"])
        lines.append(f"trusted    {way} to t = {until:.4g}" if until != start else "trusted    not from the start")
    if not entry["converged"]:
        lines.append(f"cause      {entry['cause']}")
    if entry["worst_term"]:
        lines.append(f"worst      {entry['worst_term']}, at {_place(entry['worst_point'])}")
    return [*lines, *(f"try        {advice}" for advice in entry["try"])]
