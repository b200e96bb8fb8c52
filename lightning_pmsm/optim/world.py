"""The processes that share a run's rows."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class World:
    """`total` sums a contiguous tensor over the processes, in place. All of them must make the same calls."""

    rank: int = 0
    size: int = 1
    total: Callable[[Tensor], Tensor] = lambda tensor: tensor

    def share(self, rows: Tensor) -> Tensor:
        """This process's rows."""
        return rows[self.rank :: self.size]

    def joined(self, mine: Tensor, count: int) -> Tensor:
        """All `count` rows, from each process's `share` of them."""
        if self.size == 1:
            return mine
        whole = mine.new_zeros(count, *mine.shape[1:])
        self.share(whole).copy_(mine)
        return self.total(whole)

    def agreed(self, values: Tensor) -> Tensor:
        """The first process's values, so that rounding cannot lead the processes to different decisions."""
        return values if self.size == 1 else self.total(torch.zeros_like(values) if self.rank else values.clone())

    def each(self, flag: bool, template: Tensor) -> list[bool]:
        """Every process's flag. It travels on the device of `template`."""
        return [flag] if self.size == 1 else self.joined(template.new_tensor([flag]), self.size).bool().tolist()

    def map(self, function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
        """A function that acts row by row, of which every process computes its share."""
        if len(rows) < self.size:
            return self.agreed(function(rows).contiguous())
        return self.joined(function(self.share(rows)), len(rows))
