"""One class for each kind of problem. A new kind is a subclass of `Formulation` that is added to `FORMULATIONS`."""

from dataclasses import dataclass
from typing import Any

from lightning_pmsm.config.settings import Settings
from lightning_pmsm.first_guess import FirstGuess, first_guess
from lightning_pmsm.formulations.base import Formulation
from lightning_pmsm.formulations.density.formulation import Density
from lightning_pmsm.formulations.evolution import Evolution
from lightning_pmsm.formulations.fit.formulation import Fit
from lightning_pmsm.formulations.over_ranges import EvolutionOverRanges, LinearOverRanges
from lightning_pmsm.formulations.pilot import Pilot, Role
from lightning_pmsm.formulations.piloting import in_role
from lightning_pmsm.formulations.steady import Steady
from lightning_pmsm.grid.answer import GridReport
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.records import from_plain, to_plain
from lightning_pmsm.smoothing import Smoothing

FORMULATIONS: tuple[type[Formulation], ...] = (Density, Fit, Steady, LinearOverRanges, EvolutionOverRanges, Evolution)
"""A problem gets the first of these that takes it."""


@dataclass(frozen=True)
class _Saved:
    """What a checkpoint keeps of a formulation."""

    name: str
    guess: FirstGuess
    smoothing: dict[str, float]
    pilot: tuple[Role, GridReport] | None = None


def formulate(problem: Problem, settings: Settings) -> Formulation:
    """Choose the formulation for a new run."""
    guess, remarks = first_guess(problem), []
    for kind in FORMULATIONS:
        takes, remark = kind.offer(problem, guess, settings)
        remarks += [remark] if remark else []
        if takes:
            return kind(problem, guess, remarks=tuple(remarks)).with_first_smoothing(settings)
    raise AssertionError("every problem is steady or an evolution")


def saved_form(formulation: Formulation) -> dict[str, Any]:
    """Convert a formulation to plain data."""
    kind, pilot = formulation.kind, (formulation.pilot.role, formulation.pilot.report) if formulation.pilot else None
    return to_plain(_Saved(kind.name, kind.guess, dict(kind.smoothing.sizes), pilot))


def restored_formulation(problem: Problem, data: object) -> Formulation:
    """Rebuild a formulation from its `saved_form`, without examining the problem again."""
    saved = from_plain(_Saved, data)
    kinds = {kind.name: kind for kind in FORMULATIONS}
    pilot = saved.pilot and Pilot(*saved.pilot, problem.forward.box.bare)
    return in_role(kinds[saved.name](problem, saved.guess, Smoothing(saved.smoothing)), pilot)
