"""The formulation for a steady problem, and its base for all problems that one network solves at once."""

import math
from collections.abc import Mapping, Sequence
from typing import cast

from lightning_pmsm.analysis.branches import Branches, other_solutions
from lightning_pmsm.analysis.counting import count_conditions, excess_conditions
from lightning_pmsm.analysis.resonance import is_resonant
from lightning_pmsm.config.settings import Settings
from lightning_pmsm.control.at_once import AtOnceController
from lightning_pmsm.control.controller import Controller
from lightning_pmsm.control.state import LOST
from lightning_pmsm.estimation.estimate import MOST_ERROR, Estimate
from lightning_pmsm.estimation.measurement import Measurement
from lightning_pmsm.estimation.undefined import undefined_check
from lightning_pmsm.estimation.verdict import RESONANCE, Cause, Check, Circumstances, allowed_error, stalled
from lightning_pmsm.first_guess import FirstGuess
from lightning_pmsm.formulations.base import Formulation, Offer
from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.methods import METHODS, Method, Phase, at_once, attempt_at_once, block_at_once, pmsm, wr_pmsm
from lightning_pmsm.networks.piecewise import Piecewise
from lightning_pmsm.problem.problem import Problem


class WithoutRounds(Formulation):
    """Each network is trained on its whole span from the start."""

    @property
    def label(self) -> Mapping[str, str]:
        return {"span": "at_once"}

    def attempt_phases(self, first: int, last: int, settings: Settings) -> list[Phase]:
        return attempt_at_once(first, last, settings)

    def block_phases(self, refinement: Phase, settings: Settings) -> list[Phase]:
        return block_at_once(refinement, settings)


class AllAtOnce(WithoutRounds):
    """One network covers the whole problem. Before each block, the samples gather on its present structure."""

    marches = False

    def method(self, settings: Settings) -> Method:
        named = METHODS[settings.method.name]
        return at_once if named in (pmsm, wr_pmsm) else named

    def fewest_pieces(self, span: Span, settings: Settings) -> int:
        return 1

    def controller(self, settings: Settings, step_work: Sequence[float]) -> Controller:
        return AtOnceController(
            span=self.problem.span,
            tolerance=allowed_error(settings.tolerance),
            work=cast(float, settings.budget.work),
            step_work=step_work,
            guessed_scale=self.guess.scales.scale,
            polish=settings.tolerance is None and not self.smoothing,
            overdetermined=self.overdetermined,
        )

    @property
    def overdetermined(self) -> bool:
        """Whether a face has more conditions than the equations take."""
        return bool(excess_conditions(count_conditions(self.unsmoothed)))


class Steady(AllAtOnce):
    """A boundary value problem, whose points have no time."""

    name = "steady"
    takes_pilot = True
    not_extensible = "it has no time"

    @classmethod
    def offer(cls, problem: Problem, guess: FirstGuess, settings: Settings) -> Offer:
        return Offer(problem.span is None)

    def network_checks(self, networks: Piecewise, measured: Sequence[Measurement], run: Circumstances) -> list[Check]:
        own = [self.uniqueness_check(networks, measured), undefined_check(self.problem, networks, measured, run)]
        return [*super().network_checks(networks, measured, run), *own]

    def uniqueness_check(self, networks: Piecewise, measured: Sequence[Measurement]) -> Check:
        """Look for a resonance, unless the grids have done so, and then for other solutions."""
        near = self.problem, networks, self.guess.scales.scale, self.guess.floating
        if not self.pilot.has_solved and is_resonant(*near):
            return Check(flaw=RESONANCE, least_error=MOST_ERROR)
        return self._named(other_solutions(*near)) if Estimate.of(measured).error < LOST else Check()

    def _named(self, branches: Branches) -> Check:
        """Name any other solutions. The found one is not the answer if it is unstable."""
        if not branches.others:
            return Check()
        others = [dict(zip(self.problem.real_fields, ranges, strict=True)) for ranges in branches.others]
        words = " and ".join(f"one with {', '.join(map(_extent, other, other.values()))}" for other in others)
        in_time = "solving in time, from a start near the state that is wanted"
        if not branches.unstable:
            advice = f"{in_time}, if it is not this stable one: the problem has other solutions, such as {words}"
            return Check({"other_solutions": others}, advice=[advice])
        cause = Cause(f"the problem has several solutions, and this one is unstable. There is also {words}", [in_time])
        return Check({"other_solutions": others}, shortfall=cause, cause=cause)

    def checks(self, measured: Sequence[Measurement], run: Circumstances) -> list[Check]:
        return [*super().checks(measured, run), stalled(run, measured, "more steps")]


def _extent(field: str, extremes: Sequence[float]) -> str:
    """Put a field's range into words, with two or three digits of its width."""
    decimals = 2 - math.floor(math.log10(max(extremes[1] - extremes[0], 1e-6 * abs(extremes[1]), 1e-300)))
    least, greatest = (round(value, decimals) + 0.0 for value in extremes)
    return f"{field} from {least:.9g} to {greatest:.9g}"
