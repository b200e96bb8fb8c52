"""The processes that share a run's rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from lightning_pmsm.memory import large_empty

_Value = TypeVar("_Value")


@dataclass(frozen=True)
class World:
    """A group of processes, which must all make the same calls."""

    rank: int = 0
    size: int = 1
    total: Callable[[Tensor], Tensor] = lambda tensor: tensor
    """It sums a contiguous tensor over the processes, in place."""
    broadcast: Callable[[Tensor, int], Callable[[], object]] = lambda tensor, rank: lambda: None
    """It starts to copy one rank's contiguous tensor into the others', and returns the call that waits for that."""

    @staticmethod
    def of_process_group() -> "World":
        """Return the ranks of torch's default process group."""

        def total(tensor: Tensor) -> Tensor:
            torch.distributed.all_reduce(tensor)
            return tensor

        def broadcast(tensor: Tensor, rank: int) -> Callable[[], object]:
            return torch.distributed.broadcast(tensor, rank, async_op=True).wait

        return World(torch.distributed.get_rank(), torch.distributed.get_world_size(), total, broadcast)

    def totals(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Return the sums of several tensors over the processes, by one exchange. They are contiguous."""
        sizes = [tensor.numel() for tensor in tensors]
        packed = large_empty(sum(sizes), tensors[0])
        parts = [part.view(own.shape).copy_(own) for part, own in zip(packed.split(sizes), tensors, strict=True)]
        self.total(packed)
        return parts

    def total_each(self, tensors: Sequence[Tensor]) -> None:
        """Do the same in place."""
        if self.size > 1:
            torch._foreach_copy_(list(tensors), self.totals(tensors))

    def share(self, rows: Tensor) -> Tensor:
        """Return this process's rows."""
        return rows[self.rank :: self.size]

    def gathered(self, value: _Value) -> list[_Value]:
        """Return each process's value, of which any tensors must be on the CPU."""
        values: list[Any] = [value] * self.size
        if self.size > 1:
            torch.distributed.all_gather_object(values, value)
        return values

    def agreed(self, values: Tensor) -> Tensor:
        """Return the first process's values, so that rounding cannot lead the processes to different decisions."""
        if self.size > 1:
            self.broadcast(values := values.clone(memory_format=torch.contiguous_format), 0)()
        return values

    def map(self, function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
        """Apply a function that acts row by row, with every process computing its share."""
        if len(rows) < self.size:
            return self.agreed(function(rows))
        mine = function(self.share(rows))
        if self.size == 1:
            return mine
        whole = mine.new_zeros(len(rows), *mine.shape[1:])
        self.share(whole).copy_(mine)
        return self.total(whole)
