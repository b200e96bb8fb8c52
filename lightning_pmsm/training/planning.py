"""Under error control the schedule is written as the run goes: the phases for each decision of the controller."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from lightning_pmsm.config.settings import Settings
from lightning_pmsm.control.at_once import AtOnceController
from lightning_pmsm.control.capacity import Capacity, Size
from lightning_pmsm.control.controller import Controller
from lightning_pmsm.control.defaults import Defaults
from lightning_pmsm.control.density import DensityCapacity, density_of
from lightning_pmsm.control.directions import inputs_along
from lightning_pmsm.control.jumps import Jumps
from lightning_pmsm.control.review import ROWS_PER_PARAMETER
from lightning_pmsm.control.rounding import cusps
from lightning_pmsm.control.shocks import easing, viscosity_for
from lightning_pmsm.control.state import TimePiece
from lightning_pmsm.control.verdict import DEFAULT_TOLERANCE
from lightning_pmsm.errors import InputError
from lightning_pmsm.networks.features import Formula
from lightning_pmsm.problem.kolmogorov import NoDensityError
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.trajectories import slice_times
from lightning_pmsm.training.schedule import Phase, Schedule, gathering, longest_piece, method_for, without_motion

_FEWEST_ROUNDS = 10
"""An easy round takes one step, and with few rounds a sudden change in the solution is lost."""
_MOST_ROUND_ROWS = 1000
"""For the smallest network. The rounds only keep hold of the solution, so further rows go to the refinement."""
_WARM_STEPS = 4
"""The initial stage of a network that starts from a trained one."""
_FIRST_BLOCK, _LONGEST_BLOCK = 12, 60
_OVERFIT = 2.0
"""From this ratio of held-out to fitted residual, the next error equation gets twice the rows."""
_MOST_JACOBIAN_ENTRIES = 4e7
"""Of the equations; with the conditions and the other rows, the error equation then takes 0.6 GiB."""
_POTENTIAL_WORK = 1.5
"""With the advection and the corrector."""
_DENSITY_ROWS = 1.2
"""For each parameter."""
_DENSITY_GAIN = 1.5
"""A density's network may be so small that the cheap work would last for dozens of blocks."""
_THINNEST = 1e-3
"""Steps do not find a solution that is smoothed over a smaller share; it has to be sharpened from this one."""


def _first_width(settings: Settings) -> float:
    return max(settings.tolerance or DEFAULT_TOLERANCE, _THINNEST)


def with_viscosity_added(problem: Problem, defaults: Defaults, settings: Settings) -> Defaults:
    """With the viscosity that a run with these settings adds, once it needs one."""
    viscosity = defaults.viscosity or viscosity_for(problem, defaults.jumps or Jumps(), _first_width(settings))
    return replace(defaults, viscosity=viscosity)


def _with_network_chosen(problem: Problem, defaults: Defaults, settings: Settings) -> Defaults:
    """A run that is resumed or extended keeps its kind."""
    kind, possible = settings.network.kind, settings.controlled and settings.sampler.moving
    if kind == "general" or (defaults.objection and not defaults.density) or (kind == "auto" and not possible):
        return defaults
    try:
        if not possible:
            raise NoDensityError("it needs error control, and samples that move")
        if problem.at_once or problem.cuts or problem.box.lumped:
            raise NoDensityError("it needs a whole box and a time, and no data")
        if defaults.jumps and defaults.jumps.found:
            raise NoDensityError("the problem has jumps")
        objection = density_of(problem).objection
    except NoDensityError as error:
        if kind == "density" or defaults.density:
            raise InputError(f"the network for densities cannot serve: {error}; use network.kind=general") from None
        return replace(defaults, objection=str(error))
    return replace(defaults, density=defaults.density or kind == "density" or not objection, objection=objection)


def for_settings(problem: Problem, defaults: Defaults, settings: Settings) -> Defaults:
    """With the kind of network, and the viscosity and rounding, that a run with these settings starts with."""
    defaults = _with_network_chosen(problem, defaults, settings)
    if not settings.controlled or defaults.jumps is None:
        return defaults
    defaults = replace(defaults, rounding=_first_width(settings) if cusps(problem) else 0.0)
    return with_viscosity_added(problem, defaults, settings) if defaults.jumps and defaults.jumps.sharp else defaults


@dataclass(frozen=True)
class Planner:
    """Turns a problem's settings into a controller, and its pieces into phases."""

    problem: Problem
    defaults: Defaults
    settings: Settings

    @property
    def _jumps(self) -> Jumps:
        return self.defaults.jumps or Jumps()

    def formulas(self, span: tuple[float, float]) -> list[Formula]:
        """The inputs for directions and jumps of the network on that span."""
        along = inputs_along(self.defaults.directions, self.problem.box, self.settings.network.quadratic)
        return [*along, *self._jumps.inputs(span)]

    @cached_property
    def capacity(self) -> Capacity | DensityCapacity:
        if self.defaults.density:
            return DensityCapacity(self.problem, self.settings.network.width)
        shape, (start, end) = self.settings.network, self.problem.time
        formulas = max(len(self.formulas((t, end))) for t in (start, *self._jumps.stops[:3]))
        muted = bool(self.defaults.directions)
        return Capacity(self.problem, shape.width, shape.depth, shape.quadratic, self.defaults.waves, formulas, muted)

    @cached_property
    def sizes(self) -> list[Size]:
        """By level."""
        return self.capacity.levels()

    @cached_property
    def controller(self) -> Controller:
        """For the time that this run adds: all of it, unless it extends another."""
        settings, (start, end) = self.settings, self.problem.time
        span = (max([start, *settings.extended_from]), end)
        assert settings.budget.work is not None
        return (AtOnceController if self.defaults.at_once else Controller)(
            span=span,
            tolerance=settings.tolerance or DEFAULT_TOLERANCE,
            work=settings.budget.work,
            step_work=[self.capacity.step_work(size, self._rows(size)) for size in self.sizes],
            guessed_scale=self.defaults.scale,
            first_length=math.inf if self.defaults.density else longest_piece(span, self.defaults, settings),
            longest=(span[1] - span[0]) / settings.network.pieces,
            polish=settings.tolerance is None and not self.defaults.smooths,
            polish_gain=_DENSITY_GAIN * self.defaults.density,
            may_start_again=not settings.extended_from,
            stops=self._jumps.stops,
            longest_from=self._jumps.longest_pieces(),
        )

    def _rows(self, size: Size) -> int:
        """The rows grow with the parameters."""
        if self.defaults.density:
            return max(self.settings.budget.rows, round(_DENSITY_ROWS * size.parameters))
        return round(self.settings.budget.rows * size.parameters / self.sizes[0].parameters)

    def work(self, phase: Phase, rows: int) -> float:
        """The work of one step of a phase on so many rows."""
        if phase.network == "potential":
            return _POTENTIAL_WORK
        return self.capacity.step_work(self.sizes[phase.level], rows)

    def attempt(self, schedule: Schedule, number: int, piece: TimePiece, warm: bool, afresh: bool) -> Schedule:
        """The schedule with the method's phases for piece `number`, in place of that and any later ones."""
        first = schedule.pieces[number - 1][1] if number else 0
        step = self.defaults.time_step
        if (piece.start, piece.end) != self.controller.span:
            step = min(step, piece.length / _FEWEST_ROUNDS)
        step = max(step, piece.length / (self.settings.network.max_time_steps or math.inf))
        times = (*schedule.times[:first], *slice_times((piece.start, piece.end), step))
        last = len(times) - 1
        opening, *rounds, _ = method_for(self.defaults, self.settings)(first, last, self.settings)
        if self.defaults.at_once:
            opening, rounds = replace(opening, steps=self.settings.budget.initial_steps), []
        halvings = easing(self._jumps, self.defaults.viscosity, piece.start)
        warm, afresh = warm and not halvings and piece.start not in self._jumps.stops, afresh or halvings > 0
        opening = replace(opening, steps=_WARM_STEPS if warm else opening.steps, afresh=afresh, easing=halvings)
        schedule = replace(schedule, times=times, pieces=(*schedule.pieces[:number], (first, last)))
        phases = without_motion([opening, *rounds], self.settings, self.defaults.density or self.defaults.lumped)
        rows = round(self._rows(self.sizes[piece.level]) * min(_MOST_ROUND_ROWS / self.settings.budget.rows, 1))
        return self.block(
            schedule.then(replace(p, piece=number, level=piece.level, rows=rows) for p in phases), piece, 0, 1.0
        )

    def block(self, schedule: Schedule, piece: TimePiece, earlier_blocks: int, overfit: float) -> Schedule:
        """The schedule with another refinement of its last piece, and the error equation after it."""
        size, everyone = self.sizes[piece.level], (0, self.settings.budget.particles)
        steps = min(_FIRST_BLOCK * 2 ** (earlier_blocks + self.defaults.at_once), _LONGEST_BLOCK)
        refinement = Phase(
            "refinement", "solution", *schedule.pieces[-1], steps, everyone,
            piece=len(schedule.pieces) - 1, level=piece.level, rows=self._rows(size),
        )  # fmt: skip
        rows = min(
            ROWS_PER_PARAMETER * size.parameters * (2 if overfit > _OVERFIT else 1),
            _MOST_JACOBIAN_ENTRIES / size.parameters,
        )
        correction = replace(refinement, stage="correction", steps=1, rows=max(round(rows), 2 * self._rows(size)))
        gather = [gathering(refinement, self.settings)] if self.defaults.at_once and schedule.moving else []
        return schedule.then([*gather, refinement, correction])
