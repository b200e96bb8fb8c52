"""The formulation for initial data of some fields and terminal data of others, as in a mean-field game."""

from collections.abc import Sequence

from lightning_pmsm.estimation.measurement import Measurement
from lightning_pmsm.estimation.verdict import Check, Circumstances, stalled
from lightning_pmsm.formulations.base import Kind, Offer
from lightning_pmsm.formulations.parts.course import AllAtOnce
from lightning_pmsm.formulations.parts.examiner import Examiner


class _TwoWayExaminer(Examiner):
    def checks(self, measured: Sequence[Measurement], run: Circumstances) -> list[Check]:
        return [*super().checks(measured, run), stalled(run, measured, "more steps")]


TWO_WAY = Kind(
    "two_way",
    lambda problem, *_: Offer(problem.terminal is not None),
    AllAtOnce,
    _TwoWayExaminer,
    not_extensible="train anew with a longer time, since the terminal data bear on all of it",
    takes_pilot=True,
)
