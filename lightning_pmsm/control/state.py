"""What the controller can decide, and what it remembers from one decision to the next."""

import math
from dataclasses import asdict, dataclass, field, replace
from enum import Enum
from typing import Any, NamedTuple


class TimePiece(NamedTuple):
    """The times that one network covers, and the level of its size."""

    start: float
    end: float
    level: int

    @property
    def length(self) -> float:
        return self.end - self.start


class Action(Enum):
    """What follows a block."""

    CONTINUE = "continue"
    RETRY = "retry"
    RETRY_AFRESH = "retry afresh"
    ADVANCE = "advance"
    START_AGAIN = "start again"
    SHARPEN = "sharpen"
    FINISH = "finish"


@dataclass
class State:
    """All that the controller remembers. Work is counted from the start of the run."""

    piece: TimePiece
    began: float
    pass_began: float
    attempt_began: float
    errors: list[float] = field(default_factory=list)
    """After each block of this attempt."""
    work: list[float] = field(default_factory=list)
    """Likewise."""
    last_length: float = 0.0
    last_error: float = math.inf
    """Of the attempt before this one, after its first block, if that had the same level."""
    limited_in_space: bool = False
    ceiling: float = math.inf
    """The longest piece to try, given those that failed. It rises with each that does not."""
    known_variation: list[float] | None = None
    """What a failed attempt, which reached further, has shown of each field's variation."""
    amplification: list[float] | None = None
    """By origin, from the last pass."""
    slack: float = 1.0
    """How many times the tolerance this pass aims at, because it could not afford less."""
    stretched: bool = False
    """Whether a lack of work made this piece longer than its target asks for."""
    safe_length: float = math.inf
    """As `ceiling`, but given the pieces that were spoilt, and so in force even when work is lacking."""
    failures: int = 0
    """Of attempts from this start."""
    retries: int = 0
    passes: int = 1
    worst_miss: float = 0.0
    """The largest error of a piece that was kept although it missed its target."""
    short_of_work: bool = False
    halvings: int = 0
    """Of the viscosity, since this attempt was found good with the run's own."""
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
        """Turn to half the viscosity that made this error."""
        self.halvings, self.blocks_since_halving, self.broader_error = self.halvings + 1, 0, smoothing_error

    def affords(self, available: float, work: float) -> bool:
        """Notes a refusal, for the verdict."""
        self.short_of_work |= available < work
        return available >= work

    @property
    def next_block(self) -> float:
        """The work of another block, from that of the last one."""
        return self.work[-1] - self.work[-2] if len(self.work) > 1 else (self.work[0] - self.attempt_began) / 2

    def to_dict(self) -> dict[str, Any]:
        """Plain data, for a checkpoint."""
        return asdict(self) | {"piece": tuple(self.piece)}

    @staticmethod
    def from_dict(data: dict[str, Any]) -> "State":
        """The inverse of `to_dict`."""
        return replace(State(**data), piece=TimePiece(*data["piece"]))
