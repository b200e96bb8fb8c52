"""The formulation for a steady problem, and its base for all problems that one network solves at once."""

from collections.abc import Mapping, Sequence
from typing import cast

from lightning_pmsm.analysis.counting import count_conditions, excess_conditions
from lightning_pmsm.analysis.resonance import is_resonant
from lightning_pmsm.config.settings import Settings
from lightning_pmsm.control.at_once import AtOnceController
from lightning_pmsm.control.controller import Controller
from lightning_pmsm.estimation.estimate import MOST_ERROR
from lightning_pmsm.estimation.measurement import Measurement
from lightning_pmsm.estimation.verdict import DEFAULT_TOLERANCE, RESONANCE, Check, Circumstances, stalled
from lightning_pmsm.first_guess import FirstGuess
from lightning_pmsm.formulations.base import Formulation, Offer, free_walls
from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.methods import METHODS, Method, Phase, at_once, attempt_at_once, block_at_once, pmsm, wr_pmsm
from lightning_pmsm.networks.piecewise import Piecewise
from lightning_pmsm.problem.problem import Problem


class AllAtOnce(Formulation):
    """One network covers the whole problem. Before each block, the samples gather on its present structure."""

    marches = False

    @property
    def label(self) -> Mapping[str, str]:
        return {"span": "at_once"}

    def method(self, settings: Settings) -> Method:
        named = METHODS[settings.method.name]
        return at_once if named in (pmsm, wr_pmsm) else named

    def fewest_pieces(self, span: Span, settings: Settings) -> int:
        return 1

    def controller(self, settings: Settings, step_work: Sequence[float]) -> Controller:
        return AtOnceController(
            span=self.problem.span,
            tolerance=settings.tolerance or DEFAULT_TOLERANCE,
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

    def attempt_phases(self, first: int, last: int, settings: Settings) -> list[Phase]:
        return attempt_at_once(first, last, settings)

    def block_phases(self, refinement: Phase, settings: Settings) -> list[Phase]:
        return block_at_once(refinement, settings)


class Steady(AllAtOnce):
    """A boundary value problem, whose points have no time."""

    name = "steady"
    takes_pilot = True
    not_extensible = "it has no time"

    @classmethod
    def offer(cls, problem: Problem, guess: FirstGuess, settings: Settings) -> Offer:
        return Offer(problem.span is None)

    def network_checks(self, networks: Piecewise, measured: Sequence[Measurement], run: Circumstances) -> list[Check]:
        """Look for a resonance too, unless the grids have done so."""
        looked = self.pilot is not None and self.pilot.role != "none"
        resonant = not looked and is_resonant(self.problem, networks, self.guess.scales.scale, self.guess.floating)
        resonance = Check(flaw=RESONANCE, least_error=MOST_ERROR) if resonant else Check()
        return [*super().network_checks(networks, measured, run), resonance]

    def checks(self, measured: Sequence[Measurement], run: Circumstances) -> list[Check]:
        return [*super().checks(measured, run), stalled(run, measured, "more steps"), free_walls(self.problem)]
