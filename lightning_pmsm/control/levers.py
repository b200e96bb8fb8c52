"""The principle of all controllers: of the ways to lower an error, take the one that needs the least work.

There are three levers: more steps, a larger network, and a shorter piece of time. What each yields is guessed at first,
and measured whenever it is pulled. Finite elements choose between h and p in this way (Demkowicz et al., 2002).
"""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from enum import Enum
from typing import NamedTuple

_YIELDS = (0.25, 6.0)
"""No lever is taken to yield less or more, so that one which has failed is tried again once the others cost enough."""
_LEARNING, _FORGETTING = 0.65, 0.15
_RETRY_LENGTH = (0.25, 0.5)
"""These bound the share of a piece that is tried again."""


class Lever(Enum):
    """A way to lower the error."""

    STEPS = "steps"
    SIZE = "size"
    LENGTH = "length"


@dataclass(frozen=True)
class Yields:
    """How much each lever lowers the logarithm of the error, for each unit by which it is pulled."""

    steps: float = 2.0
    """Its unit is a factor e in the work of an attempt."""
    size: float = 1.2
    """Its unit is one level."""
    length: float = 2.5
    """Its unit is a factor e in the number of pieces."""

    def after(self, lever: Lever, pulled: float, before: float, after: float) -> "Yields":
        """Move a lever's yield toward what it has shown, when it changed the error from `before` to `after`."""
        seen = min(max(math.log(before / after) / pulled, _YIELDS[0]), _YIELDS[1])
        return replace(self, **{lever.value: _LEARNING * seen + (1 - _LEARNING) * getattr(self, lever.value)})

    def aged(self) -> "Yields":
        """Move all yields a part of the way back to the guesses, since what was seen holds less for another attempt."""
        return Yields(
            *(seen + _FORGETTING * (guess - seen) for seen, guess in zip(astuple(self), astuple(Yields()), strict=True))
        )


class Move(NamedTuple):
    """A pull of one lever."""

    lever: Lever
    total_work: float
    """What this lever alone would take to meet the target on the present piece's time."""
    work: float
    """What it takes until the next measurement."""
    share: float = 1.0
    """The share of the piece that remains."""


def moves(
    errors: Sequence[float], work: Sequence[float], target: float, yields: Yields, growth: float | None
) -> list[Move]:
    """List the moves after blocks with these errors, the cheapest way to the target first.

    `work` is that of the attempt up to each block, and `growth` its factor on the next level, if there is one.
    """
    needed = math.log(errors[-1] / target)
    share = min(max(math.exp(-needed / yields.length), _RETRY_LENGTH[0]), _RETRY_LENGTH[1])
    by_steps, block = yields.steps, next_block(work)
    if len(errors) > 1:
        by_steps = math.log(errors[-2] / errors[-1]) / math.log(work[-1] / work[-2])
    # Another attempt costs at least as much as two halves of this one.
    attempt = work[0] * max(math.exp(-needed / yields.length) / _RETRY_LENGTH[1], 1)
    found = [Move(Lever.LENGTH, attempt * math.exp(needed / yields.length), work[0], share)]
    if by_steps > _YIELDS[0]:
        found.append(Move(Lever.STEPS, max(work[-1] * math.expm1(needed / by_steps), block), block))
    if growth:
        found.append(Move(Lever.SIZE, attempt * growth ** (needed / yields.size), work[0] * growth))
    return sorted(found, key=lambda move: move.total_work)


def next_block(work: Sequence[float]) -> float:
    """Guess the work of another block from that of an attempt up to each of its blocks."""
    return work[-1] - work[-2] if len(work) > 1 else work[0] / 2
