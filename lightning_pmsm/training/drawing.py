"""Drawing the collocation points of each step, on the window that the DataModule has reached."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

from torch import Tensor, nn

from lightning_pmsm.config.settings import Settings
from lightning_pmsm.estimation.review import correction_counts, term_counts
from lightning_pmsm.formulations.base import Formulation
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.methods import Phase
from lightning_pmsm.optim.terms import Term
from lightning_pmsm.optim.world import World
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.batches import STEPS_PER_SCORE, by_chances, chances_of, evenly
from lightning_pmsm.sampling.region import INTERIOR
from lightning_pmsm.sampling.rows import Rows, Window
from lightning_pmsm.training.kept_rows import KeptRows
from lightning_pmsm.training.position import Position
from lightning_pmsm.training.samplers import Request, Sampler
from lightning_pmsm.training.schedule import Schedule

_POINTS_PER_TERM = 700
"""Drawing a term's rows takes calls that cost as much as so many points do."""
_INITIAL_ROWS = 2
"""Under error control the start gets so many times the rows of the walls, since it holds a whole solution's detail."""
_HELD_OUT_DIVISOR = 3
"""A defect correction is checked on a third as many rows as it is solved on."""


class Learner(Protocol):
    """What the DataModule needs of the module that it serves."""

    posed: Problem
    given_settings: Settings
    settings: Settings
    formulation: Formulation
    first_schedule: Schedule
    network: nn.Module
    world: World

    @property
    def template(self) -> Tensor:
        """An empty tensor with the device and dtype of the networks."""

    def terms(self) -> dict[str, Term]:
        """Return the loss terms of the present step."""

    def score(self, name: str, points: Tensor) -> Tensor:
        """Compute the size (n,) of a loss term's residual, at points that all ranks have."""

    def own_score(self, name: str, points: Tensor) -> Tensor:
        """Do the same at this rank's own points."""

    def scaled_fields(self, points: Tensor) -> Tensor:
        """Compute the fields over their scales."""


class Batch(NamedTuple):
    """The points of one step by loss term, with weights for the terms whose points were drawn with unequal chances."""

    rows: Rows
    weights: Mapping[str, Tensor] | None = None
    drawn_apart: bool = False
    """Whether each rank has drawn its own. If not, all have the same."""


class TimeAxis(Protocol):
    """What drawing needs of the DataModule."""

    learner: Learner
    solved: Problem
    settings: Settings
    sampler: Sampler
    position: Position

    @property
    def phase(self) -> Phase: ...

    @property
    def phase_steps(self) -> int: ...

    @property
    def steps_on_conditions(self) -> int: ...

    def window(self) -> Window: ...

    def random(self, *key: object) -> Random: ...


class Drawing:
    """It draws each step's batch, and keeps what one step leaves for the next ones."""

    def __init__(self, axis: TimeAxis) -> None:
        self._axis, self._kept = axis, KeptRows()
        self._epoch_window: Window | None = None
        self._chances: dict[str, Tensor] = {}
        self._fixed: tuple[int, Rows] | None = None

    def move_to(self, template: Tensor) -> None:
        self._kept = self._kept.to(template)

    def start_epoch(self) -> None:
        """The particles may have moved, so the window is made anew."""
        self._epoch_window = None

    def end_epoch(self, ends_phase: bool) -> None:
        """Join what the ranks have kept, so that a checkpoint holds it all."""
        if ends_phase:
            self._kept.ahead = []
        self._kept_by_all()

    def state_dict(self) -> dict[str, Any]:
        return {"hard": self._kept.hard, "ahead": self._kept.ahead, "chances": self._chances}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._chances = {name: bounds.cpu() for name, bounds in state_dict.get("chances", {}).items()}
        self._kept, self._fixed = KeptRows(state_dict["hard"], state_dict.get("ahead", [])), None

    def hardest_positions(self) -> Tensor:
        """Return the positions where the residual was largest at the last step."""
        axis = self._axis
        box = axis.solved.box
        return box.space(self._kept_by_all().hard.get(INTERIOR, axis.learner.template.new_empty(0, box.dimension)))

    def _kept_by_all(self) -> KeptRows:
        self._kept = self._kept.joined(self._axis.learner.world, self._axis.learner.template)
        return self._kept

    def batch(self) -> Batch:
        axis = self._axis
        position, phase = axis.position, axis.phase
        random = axis.random("rows", position.phase, position.step)
        if phase.stage == "correction":
            return Batch(self._correction_rows(1, random))
        world, optimizer = axis.learner.world, axis.settings.optimizer_in(phase.stage)
        if phase.network == "solution" and axis.sampler.redraws:
            self._kept = self._kept.own(world)
            random = axis.random("rows", position.phase, position.step, world.rank) if world.rank else random
            rows = self._solution_rows(random, world.size)
            rows = evenly(rows, -(-optimizer.batch_size // world.size), random) if optimizer.batch_size else rows
            return Batch(rows, drawn_apart=True)
        if self._fixed is None or self._fixed[0] != position.phase:
            drawn = self._solution_rows(random) if phase.network == "solution" else self._velocity_rows()
            self._fixed = (position.phase, drawn)
        rows = self._fixed[1]
        if phase.network == "potential" or optimizer.batch_size is None:
            return Batch(rows)
        if not optimizer.importance:
            return Batch(evenly(rows, optimizer.batch_size, random))
        if position.step % STEPS_PER_SCORE == 0:
            self._chances = chances_of(rows, optimizer.batch_size, axis.learner.score, optimizer.importance)
        return Batch(*by_chances(rows, self._chances, optimizer.batch_size, random))

    def held_out_correction_rows(self) -> Rows:
        """Draw rows like those of a defect correction's batch, on which it is checked."""
        return self._correction_rows(_HELD_OUT_DIVISOR, self._axis.random("other rows", self._axis.position.phase))

    def _correction_rows(self, divisor: int, random: Random) -> Rows:
        axis = self._axis
        window = axis.window()
        counts = self._of_terms(correction_counts(axis.solved, window.region, (axis.phase.rows or 0) // divisor))
        rows = window.fresh(counts, random, axis.settings.sampler.resample, axis.learner.score, self._kept.hard)[0]
        return rows | axis.learner.formulation.loss.lasting_rows(axis.learner.network, counts[INTERIOR], random)

    def _of_terms(self, counts: dict[str, int]) -> dict[str, int]:
        terms = self._axis.learner.terms()
        return {name: count for name, count in counts.items() if name in terms}

    def _drawn(self, random: Random, ranks: int) -> list[Rows]:
        """Draw one rank's rows for the next step, or for several at once if the calls cost more than the points."""
        axis = self._axis
        phase, budget, problem = axis.phase, axis.settings.budget, axis.solved
        self._epoch_window = self._epoch_window or axis.window()
        window, rows = self._epoch_window, phase.rows or budget.rows
        interior = round(axis.position.row_factor * rows / len(problem.equations))
        conditions = budget.condition_rows * rows // budget.rows // len(problem.real_fields)
        initial = conditions * (_INITIAL_ROWS if axis.settings.controlled else 1)
        counts = self._of_terms(term_counts(problem, window.region, interior, initial, conditions))
        loss = axis.learner.formulation.loss
        steps = 1
        if axis.settings.controlled and phase.stage != "extension" and not axis.position.halvings:
            steps = max(_POINTS_PER_TERM * len(counts) // interior, loss.steps_per_draw, budget.steps_per_draw)
            steps = max(min(steps, axis.phase_steps - axis.position.step), 1)
        counts = {name: steps * -(-count // ranks) for name, count in counts.items()}
        request = Request(window, phase.particles[1], counts, axis.learner.own_score, self._kept.hard)
        drawn, self._kept.hard = axis.sampler.rows(request, random, axis.random("slices"))
        targeted = loss.rows_with_targets(axis.learner.network, -(-interior // ranks), steps, random)
        return [{name: points[k::steps] for name, points in drawn.items()} | targeted[k] for k in range(steps)]

    def _solution_rows(self, random: Random, ranks: int = 1) -> Rows:
        axis = self._axis
        drawn, *self._kept.ahead = self._kept.ahead or self._drawn(random, ranks)
        loss, is_young = axis.learner.formulation.loss, axis.position.step < axis.steps_on_conditions
        drawn |= {name: drawn[name][:0] for name in (loss.late_terms if is_young else loss.early_terms)}
        if not is_young and axis.sampler.redraws and loss.may_be_undefined:
            drawn[INTERIOR] = self._where_defined(drawn[INTERIOR])
        return drawn

    def _velocity_rows(self) -> Rows:
        """Draw the rows of the potential. There are none on a single slice, or if the velocity is to stay zero."""
        axis = self._axis
        if axis.phase.first == axis.phase.last or not axis.settings.sampler.velocity:
            return {}
        streams = axis.random("transport", axis.position.phase), axis.random("slices")
        return axis.sampler.velocity_rows(axis.window(), *streams)

    def _where_defined(self, points: Tensor) -> Tensor:
        """Skip the points at which a young network makes an equation such as u_t = log(u) undefined.

        If they are the majority, or a fixed schedule's refinement is half over, the step is left to fail instead.
        """
        axis = self._axis
        late = axis.position.step >= axis.phase_steps / 2
        if axis.phase.stage == "refinement" and late and not axis.settings.controlled:
            return points
        defined = axis.learner.own_score(INTERIOR, points) > 0
        return points[defined] if 2 * defined.sum() >= len(points) else points
