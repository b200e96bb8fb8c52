"""Smoothing what no network can fit, such as a shock. A new way to do so is a class that is added to `SMOOTHERS`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from lightning_pmsm.estimation.estimate import ErrorParts
from lightning_pmsm.estimation.measurement import Measurement
from lightning_pmsm.estimation.verdict import Cause, Check
from lightning_pmsm.first_guess import FirstGuess
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.smoothing.base import Smoother
from lightning_pmsm.smoothing.rounding import Rounding
from lightning_pmsm.smoothing.viscosity import Viscosity

SMOOTHERS: tuple[Smoother, ...] = (Rounding(), Viscosity())
"""They are applied in this order."""
_THINNEST = 1e-3
"""Training does not find a solution that is smoothed over a smaller share, but has to follow it from this one."""


@dataclass(frozen=True)
class Smoothing:
    """The size of each smoother that is in use, by its name."""

    sizes: Mapping[str, float] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.sizes)

    def in_use(self) -> list[tuple[Smoother, float]]:
        """List the smoothers that have a size, with those sizes."""
        return [(smoother, self.sizes[smoother.name]) for smoother in SMOOTHERS if smoother.name in self.sizes]

    @property
    def shock_width(self) -> float:
        """The size of the smoother that stands for shocks, or zero."""
        return max((size for smoother, size in self.in_use() if smoother.holds_shocks), default=0.0)

    def completed(self, size_for: Callable[[Smoother, float], float], tolerance: float) -> "Smoothing":
        """Add each smoother that is not yet in use, if `size_for` it and the width that suits the tolerance says so."""
        width = max(tolerance, _THINNEST)
        sizes = {s.name: self.sizes.get(s.name) or size_for(s, width) for s in SMOOTHERS}
        return Smoothing({name: size for name, size in sizes.items() if size})

    def halved(self, times: int) -> "Smoothing":
        """Halve all sizes so many times."""
        return Smoothing({name: size / 2.0**times for name, size in self.sizes.items()})

    def applied(self, problem: Problem, guess: FirstGuess) -> Problem:
        """Return the problem with the smoothed equations."""
        for smoother, size in self.in_use():
            problem = smoother.applied(problem, guess, size)
        return problem

    def added_terms(self, problem: Problem, guess: FirstGuess) -> Operator | None:
        """Estimate what the size s adds to each equation N as 2 (N_s - N_(s/2)), which stays bounded at a cusp."""
        if not self:
            return None
        whole, half = (self.halved(times).applied(problem, guess).equations for times in (0, 1))
        return Operator([2 * (a - b) for a, b in zip(whole.expressions, half.expressions, strict=True)], whole.scope)

    def easing(self, guess: FirstGuess, t: float | None, duration: float) -> int:
        """Tell how many halvings a new network that starts at t should take to come down to these sizes."""
        return max((smoother.easing(guess, size, t, duration) for smoother, size in self.in_use()), default=0)

    def check(self, guess: FirstGuess, measured: Sequence[Measurement], errors: ErrorParts, more_work: str) -> Check:
        """Tell the verdict how much smoothing is left, and what it adds to the error."""
        flaws = (smoother.flaw(guess, self.sizes.get(smoother.name, 0.0)) for smoother in SMOOTHERS)
        check = Check(flaw=next((flaw for flaw in flaws if flaw), None))
        if not self:
            return check
        entries: dict[str, Any] = {"norm": "L1" if self.shock_width else "L2"}
        for name in (smoother.name for smoother in SMOOTHERS):
            entries[name] = max(piece.smoothing.get(name, 0.0) for piece in measured) or self.sizes.get(name, 0.0)
        entries["smoothing_error"] = errors.without_noise - errors.solver
        words = "most of the error comes from smoothing, which could not be made thinner"
        cause = Cause(words, [more_work, "a larger tolerance"]) if errors.mostly_added else None
        return replace(check, entries=entries, cause=cause)
