"""What a controller can decide, and what it remembers from one decision to the next.

An attempt trains one network on one piece of time, in blocks of steps. A pass covers the whole time with pieces.
"""

import math
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

from lightning_pmsm.control.levers import Lever, Yields, next_block
from lightning_pmsm.geometry.axes import Span, duration_of, start_of

LOST = 0.1
"""Above this error a network has not found the solution, and tells nothing about it."""


class TimePiece(NamedTuple):
    """The times that one network covers, and the level of its size."""

    span: Span | None
    level: int

    @property
    def start(self) -> float:
        assert self.span is not None
        return self.span[0]

    @property
    def end(self) -> float:
        assert self.span is not None
        return self.span[1]

    @property
    def length(self) -> float:
        return duration_of(self.span)


class Action(Enum):
    """What follows a block."""

    CONTINUE = "train another block"
    SHARPEN = "halve the smoothing, and train another block"
    GROW = "enlarge the network, and train another block"
    RETRY = "make another attempt from the same start, with the network of this one"
    RETRY_AFRESH = "make another attempt from the same start, without it"
    ADVANCE = "keep this piece, and turn to the next"
    START_AGAIN = "make another pass"
    FINISH = "end the run"


@dataclass
class State:
    """All that a controller remembers. Work is counted from the start of the run."""

    piece: TimePiece
    began: float
    pass_began: float
    attempt_began: float
    errors: list[float] = field(default_factory=list)
    work: list[float] = field(default_factory=list)
    """The error and the count of work after each block of this attempt."""
    yields: Yields = field(default_factory=Yields)
    before: tuple[TimePiece, float] | None = None
    """The attempt before this one with its error, if the two can be compared."""
    ceiling: float = math.inf
    """The longest piece to try, given those that failed. It rises with each that does not."""
    amplification: list[float] | None = None
    """How much the errors from each origin grew in the last pass."""
    slack: float = 1.0
    """How many times the tolerance this pass aims at, because it could not afford less."""
    failures: int = 0
    """How many attempts from this start have failed."""
    retries: int = 0
    passes: int = 1
    short_of_work: bool = False
    halvings: int = 0
    """How often the smoothing has been halved in this attempt."""
    blocks_since_halving: int = 0
    broader_error: float = math.inf
    """The smoothing error before the last halving."""

    def record(self, error: float) -> None:
        """Add the error of a block, and learn from it what the lever that was last pulled yields."""
        self.errors.append(error)
        if self.halvings or not error < LOST:
            return
        if len(self.errors) == 2 and self.errors[0] < LOST:
            self.yields = self.yields.after(Lever.STEPS, math.log(self.own_work[1] / self.own_work[0]), *self.errors)
        elif len(self.errors) == 1 and self.before and self.before[1] < LOST:
            earlier, earlier_error = self.before
            shortening = earlier.length / self.piece.length if earlier.span else 1.0
            if earlier.level < self.piece.level:
                self.yields = self.yields.after(Lever.SIZE, 1, earlier_error / shortening, error)
            elif shortening > 1:
                self.yields = self.yields.after(Lever.LENGTH, math.log(shortening), earlier_error, error)

    def begin(self, piece: TimePiece, comparable: bool = False) -> None:
        """Turn to another attempt. It is `comparable` if its error will show what the lever that made it yields."""
        retried = start_of(piece.span) == start_of(self.piece.span)
        self.before = (self.piece, self.errors[-1]) if comparable else None
        self.yields = self.yields.aged()
        self.failures, self.retries = (self.failures + 1) * retried, self.retries + retried
        self.piece, self.attempt_began, self.errors, self.work = piece, self.work[-1], [], []
        self.halvings, self.broader_error = 0, math.inf

    def grow(self) -> None:
        """Go on with the next larger network. Its errors and its work count anew."""
        self.before, self.yields = (self.piece, self.errors[-1]), self.yields.aged()
        self.piece, self.attempt_began = self.piece._replace(level=self.piece.level + 1), self.work[-1]
        self.errors, self.work, self.blocks_since_halving = [], [], 0

    def halve(self, smoothing_error: float) -> None:
        """Turn to half the smoothing that made this error."""
        self.halvings, self.blocks_since_halving, self.broader_error = self.halvings + 1, 0, smoothing_error

    def request(self, work: float, available: float) -> bool:
        """Ask for work, and return whether it is granted. A refusal is recorded, so that the verdict can name it."""
        self.short_of_work |= available < work
        return available >= work

    @property
    def own_work(self) -> list[float]:
        """The work of this attempt up to each of its blocks."""
        return [work - self.attempt_began for work in self.work]

    @property
    def next_block(self) -> float:
        """The work of another block."""
        return next_block(self.own_work)
