"""The DataModule: the time axes, the trajectories and the point sets."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from typing import Any

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor

from lightning_pmsm.config.settings import Settings
from lightning_pmsm.control.review import data_rows, error_equation_rows, term_counts
from lightning_pmsm.errors import InputError
from lightning_pmsm.problem.domain import Random, at_time
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.batches import STEPS_PER_SCORE, by_chances, chances_of, evenly
from lightning_pmsm.sampling.ensemble import Ensemble
from lightning_pmsm.sampling.monitor import Monitor
from lightning_pmsm.sampling.region import INTERIOR
from lightning_pmsm.sampling.rows import DensityWindow, Rows, Score, Window
from lightning_pmsm.sampling.seeds import initial_seeds
from lightning_pmsm.sampling.trajectories import Trajectories
from lightning_pmsm.training.position import Position
from lightning_pmsm.training.samplers import Request, sampler_for
from lightning_pmsm.training.schedule import Phase, Schedule

_LONGEST_PHASE = 3
_OTHER_ROWS = 3
"""The error equation is checked on a third as many rows as it is fitted on."""


class CollocationDataModule(LightningDataModule):
    """Serves the points of one phase per epoch, on a time axis that grows or slides as the schedule says.

    A batch is drawn only when it is asked for, from a stream named by (seed, phase, step). So an epoch may end after
    any step, and a resumed run sees the same batches as an undisturbed one.
    """

    def __init__(self, problem: Problem, settings: Settings | None = None) -> None:
        super().__init__()
        self.problem, self._given_settings = problem, settings
        self.position = Position(reached=problem.forward.time[0])
        self.paused = False
        self.shocked: Callable[[Tensor], Tensor] | None = None
        """The module's scaled fields, once they may hold shocks."""
        self.ensemble: Ensemble | None = None
        """A density's particles. They take the place of those that a learned velocity carries."""
        self.report: dict[str, float] = {}
        """Measurements that wait for the next logged row."""
        self.weights: dict[str, Tensor] = {}
        """Those of the last batch's points, for the terms whose points were drawn with unequal chances."""
        self._epoch_window: Window | None = None
        self._chances: dict[str, Tensor] = {}
        self._hard: Rows = {}
        self._stored: dict[str, Tensor] = {}
        self._seeds: Tensor | None = None
        self._fixed: tuple[int, Rows] | None = None

    def setup(self, stage: str) -> None:
        assert self.trainer is not None
        self.trainer.reload_dataloaders_every_n_epochs = 1  # type: ignore[attr-defined]

    def require_same(self, problem: Problem, settings: Settings) -> None:
        """Refuse a module that was made for something else."""
        if problem.to_dict() != self.problem.to_dict() or self._given_settings not in (None, settings):
            raise InputError("PMSMModule and CollocationDataModule need the same problem and the same settings")

    def prepare(self, solved: Problem, settings: Settings, schedule: Schedule, score: Score) -> None:
        """Take the module's form of the problem, settings and way to score points, and any schedule not yet begun."""
        self.problem, self.settings, self.sampler, self._score = solved, settings, sampler_for(solved, settings), score
        if not self.position.phase or not settings.controlled:
            self.schedule = schedule

    def start(self, template: Tensor, monitor: Monitor) -> None:
        """Put the point sets on the device of `template`: restored ones, or new seeds."""
        self._template, budget, box = template, self.settings.budget, self.problem.box
        if self._seeds is not None:
            self._stored = self._tensors()
        self.trajectories = Trajectories.empty(box, template.new_tensor(self.schedule.times), budget.particles)
        x, shift = self.trajectories.x, self.trajectories.shift
        if self._stored:
            self._seeds = self._stored["seeds"].to(template)
            x[: len(self._stored["x"])], shift[: len(self._stored["x"])] = self._stored["x"], self._stored["shift"]
            self._hard, self._stored = {name: rows.to(template) for name, rows in self._hard.items()}, {}
        elif self.ensemble:
            self._seeds = self.ensemble.paths(self.trajectories.times[:1], budget.initial_points)[0]
            x[:] = self.ensemble.paths(self.trajectories.times, budget.particles)
        else:
            count, random = budget.initial_points + budget.particles, Random(self.settings.seed, "seeds")
            with torch.device("cpu"):
                seeds = initial_seeds(self.problem, monitor, count, random)
            self._seeds, x[0] = seeds.to(template).split([budget.initial_points, budget.particles])
        if not self.schedule.moving:
            x[:] = box.sample(budget.particles, self.random("still"))
            self._keep_inside()

    def _keep_inside(self) -> None:
        for x, t in zip(self.trajectories.x, self.schedule.times, strict=False):
            x[:] = self.problem.box.kept_inside(at_time(x, t))[:, :-1]

    def follow(self, schedule: Schedule) -> None:
        """Go on with a schedule that continues this one. Particles stay on the slices that the two have in common."""
        if schedule.times != self.schedule.times:
            kept = schedule.pieces[-1][0] + 1
            self.trajectories = self.trajectories.on_times(self._template.new_tensor(schedule.times), kept)
            if not schedule.moving:
                self.trajectories.x[:] = self.trajectories.x[0].clone()
            if self.ensemble:
                self.trajectories.x[:] = self.ensemble.paths(self.trajectories.times, self.settings.budget.particles)
        self.schedule = schedule.since(self.position.phase)
        if not schedule.moving:
            self._keep_inside()

    def paths(self) -> dict[str, Any]:
        """A copy of the time axis, with the present phase and the particles, as plain data."""
        schedule, x, shift = self.schedule.since(self.position.phase), self.trajectories.x, self.trajectories.shift
        return {"schedule": schedule.to_dict(), "x": x.clone(), "shift": shift.clone()}

    def return_to(self, paths: dict[str, Any]) -> None:
        """Put earlier `paths()` in place of the present ones."""
        self.schedule = replace(Schedule.from_dict(paths["schedule"]), first_phase=self.position.phase)
        times, x, shift = self._template.new_tensor(self.schedule.times), paths["x"], paths["shift"]
        self.trajectories = Trajectories(self.problem.box, times, x.to(self._template), shift.to(self._template))

    def random(self, *key: object) -> Random:
        """The run's random stream of that name, on the module's device."""
        return Random(self.settings.seed, *key, template=self._template)

    @property
    def finished(self) -> bool:
        """Whether the schedule has run to its end."""
        return self.position.phase >= self.schedule.end

    @property
    def phase(self) -> Phase:
        """The present phase, or the last one of a finished run."""
        return self.schedule.phase(self.position.phase)

    @property
    def phase_steps(self) -> int:
        """How many steps the present phase is to have."""
        return self.phase.steps if self.position.steps is None else self.position.steps

    @property
    def phase_starting(self) -> bool:
        """Whether the present phase has yet to take a step."""
        return not self.finished and self.position.step == 0

    @property
    def phase_done(self) -> bool:
        """Whether the present phase has taken its last step."""
        return not self.finished and self.position.step >= self.phase_steps

    @property
    def steps_on_conditions(self) -> int:
        """How many of the present phase's first steps leave the equations out."""
        phase = self.phase
        young = phase.stage == "initial" and (not self.settings.controlled or (phase.afresh and phase.piece == 0))
        unready = self.problem.equations.may_be_undefined or self.problem.unknowns
        return phase.steps // 2 if young and unready and self.sampler.redraws and phase.network == "solution" else 0

    def where(self) -> str:
        """The present step and phase, for a message."""
        position, phase = self.position, self.phase
        return (
            f"at step {position.step + 1} of phase {position.phase + 1} "
            f"({phase.stage}, {phase.network} network, as far as t = {self.time_of(phase.last):g})"
        )

    def time_of(self, index: int) -> float:
        """A slice's time as the user counts it."""
        return self.problem.direction * self.schedule.times[index] + 0.0

    def count_step(self, work: float) -> None:
        """Note that the present phase has taken a step."""
        position = self.position
        position.step, position.work = position.step + 1, position.work + work
        if self.phase.network == "solution":
            position.solution_steps, position.reached = (
                position.solution_steps + 1,
                self.schedule.times[self.phase.last],
            )

    def next_phase(self) -> None:
        """Move on."""
        position = self.position
        position.phase, position.step, position.steps, position.row_factor = position.phase + 1, 0, None, 1.0

    def window(self, first: int, last: int) -> Window:
        """The slices first .. last, with the initial points that belong to the first of them."""
        assert self._seeds is not None
        anchors = self._seeds if first == 0 else self.trajectories.on_slices(first, first)[:, :-1]
        if len(anchors) == 0:
            anchors = self.problem.box.positions(len(self._seeds), self.schedule.times[first], self.random("anchors"))
        conditions, moving = self.problem.conditions, self.schedule.moving
        if self.ensemble:
            return DensityWindow(self.trajectories, conditions, first, last, anchors, ensemble=self.ensemble)
        return Window(self.trajectories, conditions, first, last, anchors, moving, self.shocked)

    def hardest_positions(self) -> Tensor:
        """Positions (n, d) where the residual was largest at the last step."""
        return self._hard.get(INTERIOR, self._template.new_empty(0, self.problem.box.dimension + 1))[:, :-1]

    def train_dataloader(self) -> "_Batches":
        return _Batches(self)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch

    def batch(self) -> Rows:
        """The points of the next step, by loss term."""
        position, phase, self.weights = self.position, self.phase, {}
        random = self.random("rows", position.phase, position.step)
        if phase.stage == "correction":
            return self._error_rows(1, random)
        if phase.network == "solution" and self.sampler.redraws:
            rows = self._solution_rows(random)
        else:
            if self._fixed is None or self._fixed[0] != position.phase:
                drawn = self._solution_rows(random) if phase.network == "solution" else self._velocity_rows()
                self._fixed = (position.phase, drawn)
            rows = self._fixed[1]
        optimizer = self.settings.optimizer_in(phase.stage)
        if phase.network == "potential" or optimizer.batch_size is None:
            return rows
        if self.sampler.redraws or not optimizer.importance:
            return evenly(rows, optimizer.batch_size, random)
        if position.step % STEPS_PER_SCORE == 0:
            self._chances = chances_of(rows, optimizer.batch_size, self._score, optimizer.importance)
        rows, self.weights = by_chances(rows, self._chances, optimizer.batch_size, random)
        return rows

    def other_rows(self) -> Rows:
        """Rows like those of the error equation's batch, on which it is checked."""
        return self._error_rows(_OTHER_ROWS, self.random("other rows", self.position.phase))

    def _error_rows(self, divisor: int, random: Random) -> Rows:
        window = self.window(self.phase.first, self.phase.last)
        counts = error_equation_rows(self.problem, window.region, (self.phase.rows or 0) // divisor)
        rows = window.fresh(counts, random, self.settings.sampler.resample, self._score, self._hard)[0]
        return rows | data_rows(self.problem, self._template)

    def _solution_rows(self, random: Random) -> Rows:
        phase, budget = self.phase, self.settings.budget
        self._epoch_window = self._epoch_window or self.window(phase.first, phase.last)
        window, rows = self._epoch_window, phase.rows or budget.rows
        interior = round(self.position.row_factor * rows / len(self.problem.equations))
        conditions = budget.condition_rows * rows // budget.rows // len(self.problem.fields)
        counts = term_counts(self.problem, window.region, interior, conditions, conditions)
        request = Request(window, phase.particles[1], counts, self._score, self._hard)
        drawn, self._hard = self.sampler.rows(request, random, self.random("slices"))
        if self.sampler.redraws and self.problem.equations.may_be_undefined:
            drawn[INTERIOR] = self._where_defined(drawn[INTERIOR])
        elif self.position.step < self.steps_on_conditions:
            drawn[INTERIOR] = drawn[INTERIOR][:0]
        return drawn | data_rows(self.problem, self._template)

    def _velocity_rows(self) -> Rows:
        window = self.window(self.phase.first, self.phase.last)
        return self.sampler.velocity_rows(window, self.random("transport", self.position.phase), self.random("slices"))

    def _where_defined(self, points: Tensor) -> Tensor:
        """The rows for an equation such as u_t = log(u), which a young network can make undefined.

        The conditions alone first bring the network into range. Strays are then skipped, unless they are the
        majority or a fixed schedule's refinement is half over: that is left to fail.
        """
        stage, early = self.phase.stage, self.position.step < self.phase_steps / 2
        if self.position.step < self.steps_on_conditions:
            return points[:0]
        if stage == "refinement" and not early and not self.settings.controlled:
            return points
        defined = self._score(INTERIOR, points) > 0
        return points[defined] if 2 * defined.sum() >= len(points) else points

    def _tensors(self) -> dict[str, Tensor]:
        assert self._seeds is not None
        return {"seeds": self._seeds.clone(), "x": self.trajectories.x, "shift": self.trajectories.shift}

    def state_dict(self) -> dict[str, Any]:
        schedule = self.schedule.to_dict() if self.settings.controlled else None
        drawing = {"hard": self._hard, "chances": self._chances}
        return {"position": asdict(self.position), "schedule": schedule, "tensors": self._tensors()} | drawing

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.position = Position(**state_dict["position"])
        if state_dict["schedule"] is not None:
            self.schedule = Schedule.from_dict(state_dict["schedule"])
        self._chances = {name: bounds.cpu() for name, bounds in state_dict.get("chances", {}).items()}
        self._hard, self._stored, self._seeds, self._fixed = state_dict["hard"], state_dict["tensors"], None, None


class _Batches:
    """The rest of the present phase. Having a length keeps Lightning from drawing a batch ahead of its step."""

    def __init__(self, data: CollocationDataModule) -> None:
        self._data = data

    def __len__(self) -> int:
        """More than the phase will take, even if it is prolonged."""
        data = self._data
        if data.settings.controlled:
            return _LONGEST_PHASE * max(data.settings.budget.initial_steps, data.settings.budget.round_steps, 20)
        return sum(phase.steps for phase in data.schedule.phases if phase.piece == data.phase.piece)

    def __iter__(self) -> Iterator[Rows]:
        data = self._data
        data._epoch_window = None  # particles move only between epochs
        for taken in itertools.count():
            if data.finished or data.phase_done or (taken and data.paused):
                return
            yield data.batch()
