"""What a controller can decide, and what it remembers from one decision to the next.

An attempt trains one network on one piece of time, in blocks of steps. A pass covers the whole time with pieces.
"""

import math
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

from lightning_pmsm.geometry.axes import Span, duration_of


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
    last_length: float = 0.0
    last_error: float = math.inf
    """The length and the first error of the attempt before this one, if that had the same level."""
    limited_in_space: bool = False
    """Whether a larger network would help more than a shorter piece."""
    ceiling: float = math.inf
    """The longest piece to try, given those that failed. It rises with each that does not."""
    safe_length: float = math.inf
    """The ceiling that the pieces with large errors set. It holds even when work is lacking."""
    known_variation: list[float] | None = None
    """What a failed attempt, which reached further, has shown of each field's variation."""
    amplification: list[float] | None = None
    """How much the errors from each origin grew in the last pass."""
    slack: float = 1.0
    """How many times the tolerance this pass aims at, because it could not afford less."""
    stretched: bool = False
    """Whether a lack of work made this piece longer than its target asks for."""
    failures: int = 0
    """How many attempts from this start have failed."""
    retries: int = 0
    passes: int = 1
    worst_miss: float = 0.0
    """The largest error of a piece that was kept although it missed its target."""
    short_of_work: bool = False
    halvings: int = 0
    """How often the smoothing has been halved in this attempt."""
    blocks_since_halving: int = 0
    broader_error: float = math.inf
    """The smoothing error before the last halving."""

    def begin(self, piece: TimePiece) -> None:
        """Turn to another attempt."""
        same = piece.level == self.piece.level
        self.last_length, self.last_error = (self.piece.length, self.errors[0]) if same else (0.0, math.inf)
        self.limited_in_space &= same
        self.piece, self.attempt_began, self.errors, self.work = piece, self.work[-1], [], []
        self.halvings, self.broader_error = 0, math.inf

    def halve(self, smoothing_error: float) -> None:
        """Turn to half the smoothing that made this error."""
        self.halvings, self.blocks_since_halving, self.broader_error = self.halvings + 1, 0, smoothing_error

    def request(self, work: float, available: float) -> bool:
        """Ask for work, and return whether it is granted. A refusal is recorded, so that the verdict can name it."""
        self.short_of_work |= available < work
        return available >= work

    @property
    def next_block(self) -> float:
        """The work of another block, as guessed from the last one."""
        return self.work[-1] - self.work[-2] if len(self.work) > 1 else (self.work[0] - self.attempt_began) / 2
