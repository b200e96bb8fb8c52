"""The interface of the controllers. They act on measured errors and counted work, and never on seconds."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from lightning_pmsm.control.state import Action, State, TimePiece
from lightning_pmsm.estimation.measurement import Measurement
from lightning_pmsm.geometry.axes import Span

SAFETY = 0.35
"""A controller aims at this share of the tolerance."""
LOST = 0.1
"""Above this error a network has not found the solution, and tells nothing about it."""
CHEAP_WORK, POLISHED = 380.0, 3e-8
"""Without a tolerance of the user's, blocks go on for this much work in all, or down to this error."""


class Decision(NamedTuple):
    """What follows a block, and the state in which it does."""

    action: Action
    state: State


@dataclass(frozen=True)
class Controller(ABC):
    """It brings a solution to a `tolerance`, with no more than `work`."""

    span: Span | None
    """The time that it has to cover."""
    tolerance: float
    work: float
    step_work: Sequence[float]
    """The work of a step on the network of each level."""
    guessed_scale: Sequence[float]
    polish: bool = False
    """Whether to go beyond the tolerance while that is cheap."""

    def decide(
        self, state: State, measured: Sequence[Measurement], spent: float, slipped: float | None = None
    ) -> Decision:
        """Decide after a block. `measured` ends with the present piece, and the given state is left as it is.

        `slipped` is the time at which the rounds lost hold of the solution, if they did.
        """
        state = copy.deepcopy(state)
        state.work.append(spent)
        state.blocks_since_halving += 1
        return Decision(self._act(state, measured, slipped), state)

    def work_left(self, state: State, spent: float) -> float:
        """Return the work that may still be spent."""
        return state.began + self.work - spent

    def within(self, pieces: Sequence[TimePiece]) -> "Controller":
        """Return a controller whose pieces each lie within one of these."""
        return self

    @abstractmethod
    def first_state(self, spent: float = 0.0, level: int = 0) -> State:
        """Return the state with the first attempt."""

    @abstractmethod
    def own_error(self, state: State, measured: Sequence[Measurement]) -> float:
        """Return the relative error that the present piece itself has made, in its worst field."""

    @abstractmethod
    def share_done(self, state: State, spent: float) -> float:
        """Tell about how far the run has come."""

    @abstractmethod
    def _act(self, state: State, measured: Sequence[Measurement], slipped: float | None) -> Action:
        """Choose the action, and bring this copy of the state up to it."""
