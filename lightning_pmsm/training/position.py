"""Where a run stands in its schedule."""

from dataclasses import dataclass, field
from typing import NamedTuple

from lightning_pmsm.config.settings import Settings


@dataclass
class Position:
    """How far the schedule has come. With the weights and the trajectories, this is the whole state of a run."""

    phase: int = 0
    step: int = 0
    steps: int | None = None
    """The length of this phase, where it departs from the schedule's."""
    row_factor: float = 1.0
    solution_steps: int = 0
    work: float = 0.0
    last_work: float = 0.0
    """The work so far and that of the last step, in the units of budget.work."""
    reached: float | None = None
    """The latest time that the solution has been trained on."""
    saved_steps: int = 0
    """What the rounds have left over for the refinement, which is negative if they took more than their share."""
    levels: list[float] = field(default_factory=list)
    """The held-out residual after each of the latest rounds."""
    residual: float = 0.0
    """Under error control: the residual of the latest step that trained the solution."""
    lost_rounds: int = 0
    """Under error control: how many rounds in a row have ended far from any solution."""
    slipped: float | None = None
    """Under error control: the time from which the rounds of this attempt first failed to keep hold of the solution."""
    halvings: int = 0
    """How many halvings of the smoothing this phase has yet to make."""
    last_halving: int = 0
    """The step after which it made the latest one."""
    refinements: int = 0
    """How many of the settings' refinements have begun."""
    began: float = 0.0
    """The count of work at which the latest of those began."""
    seconds: float = 0.0
    logged_rows: int = 0


class Aim(NamedTuple):
    """A tolerance that outputs need, and the work that is left to reach it in the pass with this number."""

    tolerance: float
    work: float
    passes: int

    def applied_to(self, settings: Settings) -> Settings:
        """Return the settings of a refinement toward it."""
        changes = {"tolerance": self.tolerance, "refinements": settings.refinements + self.passes}
        return settings.with_work(self.work).model_copy(update=changes)
