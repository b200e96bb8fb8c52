"""The kinds of problem. A new one is a `Kind` that is put together from parts, and added to `KINDS`."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from lightning_pmsm.analysis.horizon import horizon_of
from lightning_pmsm.config.settings import Settings
from lightning_pmsm.errors import InputError, located
from lightning_pmsm.estimation.verdict import DEFAULT_TOLERANCE
from lightning_pmsm.first_guess import FirstGuess, first_guess
from lightning_pmsm.formulations.base import Formulation, Kind
from lightning_pmsm.formulations.closed_loop.formulation import CLOSED_LOOP, in_closed_loop
from lightning_pmsm.formulations.density.examination import may_be_a_density
from lightning_pmsm.formulations.density.formulation import DENSITY
from lightning_pmsm.formulations.evolution import EVOLUTION, EVOLUTION_WITHOUT_ROUNDS
from lightning_pmsm.formulations.fit.formulation import FIT
from lightning_pmsm.formulations.paths.equation import NoPathsError
from lightning_pmsm.formulations.paths.formulation import PATHS, along_paths
from lightning_pmsm.formulations.paths.reading import equation_of
from lightning_pmsm.formulations.pilot import PILOTS, Pilot
from lightning_pmsm.formulations.spectrum import SPECTRUM, as_a_spectrum
from lightning_pmsm.formulations.steady import STEADY
from lightning_pmsm.formulations.two_way import TWO_WAY
from lightning_pmsm.grid.answer import GridReport
from lightning_pmsm.problem.focus import FarWall
from lightning_pmsm.problem.outputs.functionals import Output
from lightning_pmsm.problem.outputs.infinity import require_covered
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.records import from_plain, to_plain
from lightning_pmsm.smoothing import Smoothing
from lightning_pmsm.weak.coarse import SplineReport

KINDS: tuple[Kind, ...] = (
    DENSITY,
    FIT,
    STEADY,
    TWO_WAY,
    EVOLUTION_WITHOUT_ROUNDS,
    EVOLUTION,
    PATHS,
    CLOSED_LOOP,
    SPECTRUM,
)
"""A problem in a box gets the first of these that takes it."""
_FEW_AXES, _MOST_AXES_IN_A_BOX = 3, 6


@dataclass(frozen=True)
class _Saved:
    """What a checkpoint keeps of a formulation."""

    name: str
    guess: FirstGuess
    smoothing: dict[str, float]
    pilot: tuple[str, SplineReport | GridReport] | None = None
    horizon: tuple[FarWall, ...] = ()


def formulate(problem: Problem, settings: Settings) -> Formulation:
    """Choose the formulation for a new run."""
    if problem.eigenvalue:
        return as_a_spectrum(problem, settings)
    if problem.controls and not problem.infinite and _may_follow_paths(settings):
        with suppress(NoPathsError):
            return in_closed_loop(problem)
    if not problem.infinite or problem.horizon:
        return _in_a_box(problem, settings)
    formulation = _without_walls(problem, settings)
    for key, output in _questions(problem).items():
        with located(key):
            require_covered(output, problem.box, formulation.posed.horizon)
    return formulation


def _may_follow_paths(settings: Settings) -> bool:
    return settings.controlled and settings.sampler.moving and settings.network.kind == "auto"


def _questions(problem: Problem) -> dict[str, Output]:
    """Return the outputs and the sensors' formulas, by the keys to name in an error."""
    outputs = {f"outputs.{name}": output for name, output in problem.named_outputs.items()}
    return outputs | {f"data: column {name}": sensor.output for name, sensor in problem.sensors.items()}


def _without_walls(problem: Problem, settings: Settings) -> Formulation:
    """Take paths for a backward equation or an obstacle, and in many dimensions unless it is a density.

    Any other problem gets walls far from its focus. So does one in few dimensions with an output over all space.
    """
    axes, reason = problem.box.space_dimension, ""
    try:
        if not _may_follow_paths(settings):
            raise NoPathsError("the settings ask for another method")
        equation = equation_of(problem.forward)
        covers_all = any(output.infinite_ends for output in _questions(problem).values())
        if covers_all and axes <= _MOST_AXES_IN_A_BOX and not equation.obstacles:
            raise NoPathsError("an output covers all space")
        if problem.backward or equation.obstacles or (axes > _FEW_AXES and not may_be_a_density(problem)):
            with suppress(NoPathsError):
                return in_closed_loop(problem)
            return along_paths(problem)
    except NoPathsError as error:
        reason = str(error)
    if reason and axes > _MOST_AXES_IN_A_BOX:
        raise InputError(
            f"no formulation fits this problem: with infinite ends in {axes} dimensions, it has to be a density or an "
            f"equation with a process of its own, but {reason}. Give finite ends and conditions to try the general one"
        )
    boxed = _in_a_box(problem.closed(horizon_of(problem, settings.tolerance or DEFAULT_TOLERANCE)), settings)
    if not (reason or axes <= _FEW_AXES or boxed.kind is DENSITY):
        with suppress(NoPathsError):
            return along_paths(problem)
    return boxed


def _in_a_box(problem: Problem, settings: Settings) -> Formulation:
    guess, remarks = first_guess(problem), []
    for kind in KINDS:
        takes, remark = kind.offer(problem, guess, settings)
        remarks += [remark] if remark else []
        if takes:
            return Formulation(kind, problem, guess, remarks=tuple(remarks)).with_first_smoothing(settings)
    raise AssertionError("every problem is steady or an evolution")


def saved_form(formulation: Formulation) -> dict[str, Any]:
    """Convert a formulation to plain data."""
    report, sizes = formulation.pilot.report, formulation.smoothing.sizes
    pilot = (formulation.pilot.name, report) if report else None
    return to_plain(_Saved(formulation.kind.name, formulation.guess, dict(sizes), pilot, formulation.posed.horizon))


def restored_formulation(problem: Problem, data: object) -> Formulation:
    """Rebuild a formulation from its `saved_form`, without examining the problem again."""
    saved = from_plain(_Saved, data)
    kinds, problem = {kind.name: kind for kind in KINDS}, problem.closed(saved.horizon)
    pilot = PILOTS[saved.pilot[0]](saved.pilot[1], problem.forward) if saved.pilot else Pilot()
    return Formulation(kinds[saved.name], problem, saved.guess, Smoothing(saved.smoothing), pilot=pilot)
