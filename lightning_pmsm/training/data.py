"""The DataModule: the time axes, the trajectories and the point sets."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor

from lightning_pmsm.config.settings import Settings
from lightning_pmsm.errors import InputError
from lightning_pmsm.problem.domain import Random
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.region import INTERIOR
from lightning_pmsm.sampling.rows import Rows, Window, on_each
from lightning_pmsm.sampling.seeds import initial_seeds
from lightning_pmsm.sampling.trajectories import Trajectories
from lightning_pmsm.training.schedule import Phase, Schedule

if TYPE_CHECKING:
    from lightning_pmsm.training.module import PMSMModule

UNIFORM, PARTICLES, WALLS = "uniform", "particles", "walls"
"""The point sets of a phase that trains the potential."""


@dataclass
class Position:
    """How far the schedule has come. With the weights and the trajectories, this is the whole state of a run."""

    phase: int = 0
    step: int = 0
    steps: int | None = None
    """The length of this phase, where it departs from the schedule's."""
    row_factor: float = 1.0
    solution_steps: int = 0
    saved_steps: int = 0
    """What the rounds have left over for the refinement; negative if they took more than their share."""
    levels: list[float] = field(default_factory=list)
    """The held-out residual after each of the latest rounds."""
    seconds: float = 0.0
    logged_rows: int = 0


class CollocationDataModule(LightningDataModule):
    """Serves the points of one phase per epoch, on a time axis that grows or slides as the schedule says.

    A batch is drawn only when it is asked for, from a stream named by (seed, phase, step). So an epoch may end after
    any step, and a resumed run sees the same batches as an undisturbed one.
    """

    def __init__(self, problem: Problem, settings: Settings | None = None) -> None:
        super().__init__()
        self.problem, self._given_settings = problem, settings
        self.position = Position()
        self.paused = False
        self.report: dict[str, float] = {}
        """Measurements that wait for the next logged row."""
        self._hard: Rows = {}
        self._stored: dict[str, Tensor] = {}
        self._seeds: Tensor | None = None
        self._fixed: tuple[int, Rows] | None = None

    def setup(self, stage: str) -> None:
        """Take the schedule from the module, so that the two cannot disagree."""
        assert self.trainer is not None
        self.module: PMSMModule = self.trainer.lightning_module  # type: ignore[assignment]
        if self.module.problem.to_dict() != self.problem.to_dict() or self._given_settings not in (
            None,
            self.module.settings,
        ):
            raise InputError("PMSMModule and CollocationDataModule need the same problem and the same settings")
        self.settings: Settings = self.module.settings
        self.schedule: Schedule = self.module.schedule
        self.trainer.reload_dataloaders_every_n_epochs = 1  # type: ignore[attr-defined]

    def start(self) -> None:
        """Put the point sets on the module's device: restored ones, or new seeds."""
        like, budget, box = self.module.like, self.settings.budget, self.problem.box
        if self._seeds is not None:
            self._stored = self._tensors()
        self.trajectories = Trajectories.empty(box, like.new_tensor(self.schedule.times), budget.particles)
        x, shift = self.trajectories.x, self.trajectories.shift
        if self._stored:
            self._seeds = self._stored["seeds"].to(like)
            x[: len(self._stored["x"])], shift[: len(self._stored["x"])] = self._stored["x"], self._stored["shift"]
            self._hard, self._stored = {name: rows.to(like) for name, rows in self._hard.items()}, {}
        else:
            count, random = budget.initial_points + budget.particles, Random(self.settings.seed, "seeds")
            with torch.device("cpu"):
                seeds = initial_seeds(self.problem, self.module.monitor, count, random)
            self._seeds, x[0] = seeds.to(like).split([budget.initial_points, budget.particles])
        if not self.schedule.moving:
            x[:] = box.sample(budget.particles, self.random("still"))

    def random(self, *key: object) -> Random:
        """The run's random stream of that name, on the module's device."""
        return Random(self.settings.seed, *key, like=self.module.like)

    @property
    def finished(self) -> bool:
        """Whether the schedule has run to its end."""
        return self.position.phase >= len(self.schedule.phases)

    @property
    def phase(self) -> Phase:
        """The present phase, or the last one of a finished run."""
        return self.schedule.phases[min(self.position.phase, len(self.schedule.phases) - 1)]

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
    def reached(self) -> int:
        """The last slice of the global time axis so far."""
        return self.phase.last

    def next_phase(self) -> None:
        """Move on."""
        position = self.position
        position.phase, position.step, position.steps, position.row_factor = position.phase + 1, 0, None, 1.0

    def window(self, first: int, last: int) -> Window:
        """The slices first .. last, with the initial points that belong to the first of them."""
        assert self._seeds is not None
        anchors = self._seeds if first == 0 else self.trajectories.on_slices(first, first)[:, :-1]
        if len(anchors) == 0:
            anchors = self.problem.box.sample(len(self._seeds), self.random("anchors"))
        return Window(self.trajectories, self.problem.walls, first, last, anchors, self.schedule.moving)

    def hardest_positions(self) -> Tensor:
        """Positions (n, d) where the residual was largest at the last step."""
        return self._hard.get(INTERIOR, self.module.like.new_empty(0, len(self.problem.coordinates)))[:, :-1]

    def train_dataloader(self) -> _Batches:
        return _Batches(self)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch

    def batch(self) -> Rows:
        """The points of the next step, by loss term."""
        position, phase = self.position, self.phase
        random = self.random("rows", position.phase, position.step)
        if phase.network == "solution" and self.settings.sampler.name == "tracked":
            rows = self._fresh(random)
        else:
            if self._fixed is None or self._fixed[0] != position.phase:
                self._fixed = (position.phase, self._slices() if phase.network == "solution" else self._transport())
            rows = self._fixed[1]
        size = self.module.optimizer_settings(phase).batch_size
        if size is None or phase.network == "potential":
            return rows
        return {name: p if len(p) <= size else p[random.permutation(len(p))[:size]] for name, p in rows.items()}

    def _slices(self) -> Rows:
        phase, budget = self.phase, self.settings.budget
        counts = (phase.particles[1], budget.uniform_points, budget.initial_points, budget.boundary_points)
        return self.window(phase.first, phase.last).fixed(*counts, self.random("slices"))

    def _fresh(self, random: Random) -> Rows:
        budget, factor = self.settings.budget, self.position.row_factor
        window = self.window(self.phase.first, self.phase.last)
        interior = max(round(factor * budget.rows / len(self.problem.equations)), 2)
        conditions = max(budget.condition_rows // len(self.problem.fields), 2)
        counts = window.region.counts(interior, conditions, conditions)
        rows, self._hard = window.fresh(counts, random, self.settings.sampler.resample, self.module.score, self._hard)
        if self.problem.equations.may_be_undefined:
            rows[INTERIOR] = self._where_defined(rows[INTERIOR])
        return rows

    def _where_defined(self, points: Tensor) -> Tensor:
        """The rows for an equation such as u_t = log(u), which a young network can make undefined.

        The conditions alone first bring the network into range. Strays are then skipped, unless they are the
        majority or the refinement is half over: that is left to fail.
        """
        stage, early = self.phase.stage, self.position.step < self.phase_steps / 2
        if stage == "initial" and self.position.step < self.settings.budget.initial_steps // 2:
            return points[:0]
        if stage == "refinement" and not early:
            return points
        defined = self.module.score(INTERIOR, points) > 0
        return points[defined] if 2 * defined.sum() >= len(points) else points

    def _transport(self) -> Rows:
        """S_u on the phase's slices; the tracked sampler adds its particles, and draws new uniform points."""
        phase, budget, box = self.phase, self.settings.budget, self.problem.box
        tracked, times = self.settings.sampler.name == "tracked", self.window(phase.first, phase.last).times
        random = self.random("transport", self.position.phase) if tracked else self.random("slices")
        rows = {UNIFORM: on_each(box.sample(budget.uniform_points, random), times)}
        if tracked:
            rows[PARTICLES] = self.trajectories.on_slices(phase.first, phase.last)
        if self.settings.sampler.neumann_weight and box.walls:
            rows[WALLS] = on_each(box.onto(box.walls, box.sample(budget.boundary_points, random), random), times)
        return rows

    def _tensors(self) -> dict[str, Tensor]:
        assert self._seeds is not None
        return {"seeds": self._seeds.clone(), "x": self.trajectories.x, "shift": self.trajectories.shift}

    def state_dict(self) -> dict[str, Any]:
        return {"position": asdict(self.position), "hard": self._hard, "tensors": self._tensors()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.position = Position(**state_dict["position"])
        self._hard, self._stored, self._seeds, self._fixed = state_dict["hard"], state_dict["tensors"], None, None


class _Batches:
    """The rest of the present phase. Having a length keeps Lightning from drawing a batch ahead of its step."""

    def __init__(self, data: CollocationDataModule) -> None:
        self._data = data

    def __len__(self) -> int:
        phases, piece = self._data.schedule.phases, self._data.phase.piece
        return sum(phase.steps for phase in phases if phase.piece == piece)

    def __iter__(self) -> Iterator[Rows]:
        data = self._data
        for taken in itertools.count():
            if data.finished or data.phase_done or (taken and data.paused):
                return
            yield data.batch()
