"""Holding the error bars in a summary to its verdict, whose estimate a witness may have raised above theirs."""

import math
from collections.abc import Mapping
from typing import Any

LINEAR = 0.1
"""Error bars come from a linearisation, which tells nothing of a solution that is off by more than this share."""
EXPLAINED = 0.95
"""An error that is at least this share of the verdict's estimate accounts for it."""


def estimate_in(verdict: Mapping[str, Any]) -> float:
    """Return a verdict's estimate, or infinity if a flaw voids it. One that was not finite has been stored as null."""
    holds = verdict.get("estimate_holds", True) and verdict["error_estimate"] is not None
    return float(verdict["error_estimate"]) if holds else math.inf


def held_to_verdict(summary: Mapping[str, Any]) -> dict[str, Any]:
    """Return a summary whose values at the focus and whose unknowns have no smaller errors than the verdict allows.

    An error that is not known is None.
    """
    held, verdict = dict(summary), dict(summary.get("verdict") or {})
    if "error_estimate" not in verdict:
        return held
    estimate, held["verdict"] = estimate_in(verdict), verdict
    at_focus = verdict.get("at_focus", {}).values()
    if at_focus and not any((at["error"] or 0) >= EXPLAINED * estimate * abs(at["value"] or 0) > 0 for at in at_focus):
        verdict["at_focus"] = {name: _at_least(at, "error", estimate) for name, at in verdict["at_focus"].items()}
    if "worst_setting_error" in verdict:
        verdict["worst_setting_error"] = max(verdict["worst_setting_error"], estimate)
    if (unknowns := summary.get("unknowns")) and ((own := solver_error_in(verdict)) > LINEAR or _is_raised(verdict)):
        held["unknowns"] = {name: _at_least(entry, "std", own) for name, entry in unknowns.items()}
    return held


def solver_error_in(verdict: Mapping[str, Any]) -> float:
    """Return the estimate without what the noise in any data leaves open."""
    estimate = estimate_in(verdict)
    if not _is_raised(verdict):
        return float(verdict["solver_error"] + verdict.get("smoothing_error", 0.0))
    return estimate if estimate >= 1 else math.sqrt(max(estimate**2 - verdict.get("noise_error", 0.0) ** 2, 0.0))


def _is_raised(verdict: Mapping[str, Any]) -> bool:
    """Tell whether the estimate of a fit is more than its parts make up."""
    if "noise_error" not in verdict:
        return True
    parts = math.hypot(verdict["solver_error"] + verdict.get("smoothing_error", 0.0), verdict["noise_error"])
    return parts < EXPLAINED * estimate_in(verdict)


def _at_least(entry: Mapping[str, Any], key: str, share: float) -> dict[str, Any]:
    known = share <= LINEAR and entry[key] is not None and entry["value"] is not None
    return {**entry, key: max(entry[key], share * abs(entry["value"])) if known else None}


def refutes(misfit: float, noise: float, count: float) -> bool:
    """Tell whether the root mean square misfit of so many measurements is clearly above a noise.

    It scatters by 1/√(2 count) of itself. This allows four times that, and a tenth for a noise that was rounded.
    """
    return misfit > noise * (1.1 + 3 / math.sqrt(count))
