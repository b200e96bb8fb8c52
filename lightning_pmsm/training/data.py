"""The DataModule: the time axis, the particles on it, and the position in the schedule."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor

from lightning_pmsm.config.settings import Settings
from lightning_pmsm.errors import InputError
from lightning_pmsm.geometry.axes import at_time, start_of
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.methods import Phase
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.records import from_plain, to_plain
from lightning_pmsm.sampling.hmc import BURN_IN, SHORT_BURN_IN
from lightning_pmsm.sampling.rows import Window
from lightning_pmsm.sampling.trajectories import Trajectories
from lightning_pmsm.training.drawing import Batch, Drawing, Learner
from lightning_pmsm.training.position import Position
from lightning_pmsm.training.samplers import sampler_for
from lightning_pmsm.training.schedule import Schedule

_LONGEST_PHASE = 3
"""A phase takes at most so many times its nominal steps."""


class CollocationDataModule(LightningDataModule):
    """It serves the points of one phase per epoch, on a time axis that grows or slides as the schedule says.

    A batch is drawn only when it is asked for, from a stream named by (seed, phase, step). So an epoch may end after
    any step, and a resumed run sees the same batches as an undisturbed one.

    >>> trainer.datamodule.trajectories.x.shape  # slices, samples and axes, after the example of `PMSMModule`
    torch.Size([5, 50, 1])
    """

    def __init__(self, problem: Problem, settings: Settings | None = None) -> None:
        super().__init__()
        self.problem, self._given_settings = problem, settings
        self.position = Position(reached=start_of(problem.forward.span))
        self._paused = False
        self.drawing = Drawing(self)
        self._stored: dict[str, Tensor] = {}
        self._seeds: Tensor | None = None

    def setup(self, stage: str) -> None:
        assert self.trainer is not None
        self.trainer.reload_dataloaders_every_n_epochs = 1  # type: ignore[attr-defined]

    def serve(self, learner: Learner) -> None:
        """Draw points for this module from now on, unless it was made for another problem or other settings."""
        same_settings = self._given_settings in (None, learner.given_settings)
        if not same_settings or learner.posed.to_dict() != self.problem.to_dict():
            raise InputError("PMSMModule and CollocationDataModule need the same problem and the same settings")
        self.learner, self.settings = learner, learner.settings
        self.solved = learner.formulation.problem
        self.sampler = sampler_for(self.solved, self.settings)
        if not self.position.phase or not self.settings.controlled:
            self.schedule = learner.first_schedule

    # The time axis and the particles

    def start(self) -> None:
        """Put the particles on the module's device: restored ones, or new seeds."""
        self._template, budget, box = self.learner.template, self.settings.budget, self.solved.box
        stored = self._stored if self._seeds is None else self._tensors()
        self.trajectories = Trajectories.empty(box, self._template.new_tensor(self.schedule.times), budget.particles)
        x, shift = self.trajectories.x, self.trajectories.shift
        if stored:
            self._seeds = stored["seeds"].to(self._template)
            x[: len(stored["x"])], shift[: len(stored["x"])] = stored["x"], stored["shift"]
            self.drawing.move_to(self._template)
            self._stored = {}
        else:
            random, burn_in = (
                Random(self.settings.seed, "seeds"),
                SHORT_BURN_IN if self.settings.controlled else BURN_IN,
            )
            self._seeds = self.learner.formulation.placement.place_samples(
                self.trajectories, budget.initial_points, random, burn_in
            )
        if not self.schedule.moving:
            self._hold_still(box.sample(budget.particles, self.random("still")))

    def _hold_still(self, positions: Tensor) -> None:
        """Put the particles at the same positions on every slice, as far as the domain has them at that time."""
        box = self.solved.box
        for k, x in enumerate(self.trajectories.x):
            x[:] = box.space(box.kept_inside(at_time(positions, self.schedule.time(k))))

    def follow(self, schedule: Schedule) -> None:
        """Go on with a schedule that continues this one. Particles stay on the slices that the two have in common."""
        retimed, self.schedule = schedule.times != self.schedule.times, schedule.since(self.position.phase)
        if retimed:
            kept = schedule.pieces[-1][0] + 1
            self.trajectories = self.trajectories.on_times(self._template.new_tensor(schedule.times), kept)
            self.learner.formulation.placement.fill_paths(self.trajectories)
            if not schedule.moving:
                self._hold_still(self.trajectories.x[0].clone())
        elif not schedule.times and not self.position.phase:
            self.learner.formulation.placement.fill_paths(self.trajectories)

    def paths(self) -> dict[str, Any]:
        """Return a copy of the time axis, with the present phase and the particles, as plain data."""
        schedule, x, shift = self.schedule.since(self.position.phase), self.trajectories.x, self.trajectories.shift
        return {"schedule": to_plain(schedule), "x": x.clone(), "shift": shift.clone()}

    def fill_from(self, paths: dict[str, Any]) -> None:
        """Put the particles of earlier `paths()` on the empty slices."""
        times = self._template.new_tensor(paths["schedule"]["times"])
        x, shift = (paths[name].to(self._template) for name in ("x", "shift"))
        self.trajectories.fill_from(Trajectories(self.solved.box, times, x, shift))

    def return_to(self, paths: dict[str, Any]) -> None:
        """Put earlier `paths()` in place of the present ones."""
        self.schedule = replace(from_plain(Schedule, paths["schedule"]), first_phase=self.position.phase)
        times, x, shift = self._template.new_tensor(self.schedule.times), paths["x"], paths["shift"]
        self.trajectories = Trajectories(self.solved.box, times, x.to(self._template), shift.to(self._template))

    def time_of(self, index: int) -> float | None:
        """Return a slice's time as the user counts it."""
        t = self.schedule.time(index)
        return None if t is None else self.solved.direction * t + 0.0

    def window(self, first: int | None = None, last: int | None = None) -> Window:
        """Return the slices first .. last, by default those of the present phase, as a source of rows."""
        assert self._seeds is not None
        first, last = self.phase.first if first is None else first, self.phase.last if last is None else last
        box, formulation = self.solved.box, self.learner.formulation
        anchors = self._seeds if first == 0 else box.space(self.trajectories.on_slices(first, first))
        if len(anchors) == 0:
            anchors = box.positions(len(self._seeds), self.schedule.time(first), self.random("anchors"))
        shocked = self.learner.scaled_fields if formulation.smoothing.shock_width else None
        slices = (self.trajectories, self.solved.conditions, first, last)
        return formulation.placement.row_source(
            Window(*slices, anchors, self.schedule.moving, shocked, self.learner.network)
        )

    # The position in the schedule

    @property
    def finished(self) -> bool:
        """Whether the schedule has run to its end."""
        return self.position.phase >= self.schedule.end

    @property
    def start_due(self) -> bool:
        """Whether the first piece of a new run, or of the time by which a run is extended, has yet to be planned."""
        return not self.schedule.pieces or any(self.schedule.times[-1] <= end for end in self.settings.extended_from)

    @property
    def refinement_due(self) -> bool:
        """Whether a finished run is to go over its whole time again, for a new tolerance or with more work."""
        return self.position.refinements < self.settings.refinements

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
        wanted = self.learner.formulation.loss.starts_on_conditions and self.sampler.redraws
        return phase.steps // 2 if young and wanted and phase.network == "solution" else 0

    def where(self) -> str:
        """Name the present step and phase, for a message."""
        position, phase = self.position, self.phase
        reach = "" if (t := self.time_of(phase.last)) is None else f", as far as t = {t:g}"
        place = f"at step {position.step + 1} of phase {position.phase + 1}"
        return f"{place} ({phase.stage}, {phase.network} network{reach})"

    def count_step(self, work: float) -> None:
        """Note that the present phase has taken a step."""
        self.position.step += 1
        self.position.work, self.position.last_work = self.position.work + work, work
        if self.phase.network == "solution":
            self.position.solution_steps += 1
            self.position.reached = self.schedule.time(self.phase.last)

    def pause(self) -> None:
        """End this epoch after the present step, even in the middle of a phase."""
        self._paused = True

    def end_epoch(self) -> None:
        """Move on to the next phase if this one is done."""
        position, self._paused = self.position, False
        self.drawing.end_epoch(self.phase_done)
        if self.phase_done:
            position.phase, position.step, position.steps, position.row_factor = position.phase + 1, 0, None, 1.0

    # The batches

    def random(self, *key: object) -> Random:
        """Return the run's random stream of that name, on the module's device."""
        return Random(self.settings.seed, *key, template=self._template)

    def train_dataloader(self) -> "_Batches":
        return _Batches(self)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch

    def batches(self) -> Iterator[Batch]:
        """Yield the rest of the present phase, or as much of it as comes before a pause."""
        self.drawing.start_epoch()
        while not (self.finished or self.phase_done or self._paused):
            yield self.drawing.batch()

    # The checkpoint

    def _tensors(self) -> dict[str, Tensor]:
        assert self._seeds is not None
        return {"seeds": self._seeds.clone(), "x": self.trajectories.x, "shift": self.trajectories.shift}

    def state_dict(self) -> dict[str, Any]:
        schedule = to_plain(self.schedule) if self.settings.controlled else None
        own = {"position": to_plain(self.position), "schedule": schedule, "tensors": self._tensors()}
        return own | self.drawing.state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.position = from_plain(Position, state_dict["position"])
        if state_dict["schedule"] is not None:
            self.schedule = from_plain(Schedule, state_dict["schedule"])
        self.drawing.load_state_dict(state_dict)
        self._stored, self._seeds = state_dict["tensors"], None


class _Batches:
    """The batches of an epoch. Having a length keeps Lightning from drawing a batch ahead of its step."""

    def __init__(self, data: CollocationDataModule) -> None:
        self._data = data

    def __len__(self) -> int:
        """Return more steps than the phase will take, even if it is prolonged."""
        data = self._data
        if data.settings.controlled:
            return _LONGEST_PHASE * max(data.settings.budget.initial_steps, data.settings.budget.round_steps, 20)
        return sum(phase.steps for phase in data.schedule.phases if phase.piece == data.phase.piece)

    def __iter__(self) -> Iterator[Batch]:
        return self._data.batches()
