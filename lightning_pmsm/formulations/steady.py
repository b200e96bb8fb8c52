"""The formulation for a steady problem."""

import math
from collections.abc import Sequence

from lightning_pmsm.analysis.branches import Branches, other_solutions
from lightning_pmsm.analysis.resonance import is_resonant
from lightning_pmsm.control.state import LOST
from lightning_pmsm.estimation.estimate import MOST_ERROR, Estimate
from lightning_pmsm.estimation.measurement import Measurement
from lightning_pmsm.estimation.undefined import undefined_check
from lightning_pmsm.estimation.verdict import RESONANCE, Cause, Check, Circumstances, stalled
from lightning_pmsm.formulations.base import Kind, Offer
from lightning_pmsm.formulations.parts.course import AllAtOnce
from lightning_pmsm.formulations.parts.examiner import Examiner
from lightning_pmsm.networks.piecewise import Piecewise

_NEAR = "a guess near the state that is wanted, or solving in time"


class SteadyExaminer(Examiner):
    """It also looks for a resonance, and for other solutions."""

    def network_checks(self, networks: Piecewise, measured: Sequence[Measurement], run: Circumstances) -> list[Check]:
        own = [self._uniqueness(networks, measured), undefined_check(self.problem, networks, measured, run)]
        return [*super().network_checks(networks, measured, run), *own]

    def _uniqueness(self, networks: Piecewise, measured: Sequence[Measurement]) -> Check:
        """Look for a resonance, unless the grids have done so, and then for other solutions."""
        near = self.problem, networks, self.guess.scales.scale, self.guess.floating
        if not self.pilot.has_solved and is_resonant(*near):
            return Check(flaw=RESONANCE, least_error=MOST_ERROR)
        return self._named(other_solutions(*near)) if Estimate.of(measured).error < LOST else Check()

    def _named(self, branches: Branches) -> Check:
        """Name any other solutions. An unstable one is not the answer, unless the guess has asked for it."""
        if not branches.others:
            return Check()
        others = [dict(zip(self.problem.real_fields, ranges, strict=True)) for ranges in branches.others]
        words = " and ".join(f"one with {', '.join(map(_extent, other, other.values()))}" for other in others)
        if self.problem.guess or not branches.unstable:
            advice = f"a guess, if another state is wanted: the problem has other solutions, such as {words}"
            return Check({"other_solutions": others}, advice=[advice])
        cause = Cause(f"the problem has several solutions, and this one is unstable. There is also {words}", [_NEAR])
        return Check({"other_solutions": others}, shortfall=cause, cause=cause)

    def checks(self, measured: Sequence[Measurement], run: Circumstances) -> list[Check]:
        return [*super().checks(measured, run), stalled(run, measured, "more steps")]


def _extent(field: str, extremes: Sequence[float]) -> str:
    """Put a field's range into words, with two or three digits of its width."""
    decimals = 2 - math.floor(math.log10(max(extremes[1] - extremes[0], 1e-6 * abs(extremes[1]), 1e-300)))
    least, greatest = (round(value, decimals) + 0.0 for value in extremes)
    return f"{field} from {least:.9g} to {greatest:.9g}"


STEADY = Kind(
    "steady",
    lambda problem, *_: Offer(problem.span is None),
    AllAtOnce,
    SteadyExaminer,
    not_extensible="it has no time",
    takes_pilot=True,
)
