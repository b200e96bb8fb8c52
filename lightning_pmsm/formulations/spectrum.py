"""The formulation for an eigenvalue problem. Its solvers are in solvers/spectra.py, and no Trainer has a part in it."""

from collections.abc import Sequence
from typing import Any, cast

from lightning_pmsm.analysis.scales import Scales
from lightning_pmsm.config.settings import Settings
from lightning_pmsm.errors import InputError
from lightning_pmsm.estimation.measurement import Measurement, Spectrum
from lightning_pmsm.estimation.verdict import Check, Circumstances
from lightning_pmsm.first_guess import FirstGuess
from lightning_pmsm.formulations.base import Formulation, Kind, Offer
from lightning_pmsm.formulations.parts.course import AllAtOnce
from lightning_pmsm.formulations.parts.examiner import Examiner
from lightning_pmsm.networks.piecewise import Piecewise
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.region import INTERIOR


def as_a_spectrum(problem: Problem, settings: Settings) -> Formulation:
    """Formulate a problem with an eigenvalue. A mode has no scale, so nothing is surveyed."""
    if not settings.controlled or settings.method.name == "grid":
        raise InputError("eigenvalues have their own solvers; leave out the method, the network and any step counts")
    zeros, ones = ((value,) * len(problem.scope.fields) for value in (0.0, 1.0))
    return Formulation(SPECTRUM, problem, FirstGuess(Scales(zeros, ones, {INTERIOR: ones}, "value"), None))


class _Examiner(Examiner):
    """The solvers bring their own checks."""

    def describe(self) -> list[str]:
        return []

    def objections(self) -> list[str]:
        return []

    def notes(self) -> list[str]:
        return []

    def checks(self, measured: Sequence[Measurement], run: Circumstances) -> list[Check]:
        return [Check({"refers_to": "the largest eigenvalue"})]

    def network_checks(self, networks: Piecewise, measured: Sequence[Measurement], run: Circumstances) -> list[Check]:
        return []

    def summary_entries(self, measured: Sequence[Measurement]) -> dict[str, Any]:
        return cast(Spectrum, measured[-1].spectrum).as_summary()


SPECTRUM = Kind(
    "spectrum",
    lambda *_: Offer(False),  # `as_a_spectrum` is asked before any survey is made.
    AllAtOnce,
    _Examiner,
    not_extensible="an eigenvalue problem has no time",
    sized_by_settings=False,
    is_trained=False,
)
