"""The processes that share a run's rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class World:
    """A group of processes, which must all make the same calls. `total` sums a contiguous tensor over them in place."""

    rank: int = 0
    size: int = 1
    total: Callable[[Tensor], Tensor] = lambda tensor: tensor

    @staticmethod
    def of_process_group() -> "World":
        """Return the ranks of torch's default process group."""

        def total(tensor: Tensor) -> Tensor:
            torch.distributed.all_reduce(tensor)
            return tensor

        return World(torch.distributed.get_rank(), torch.distributed.get_world_size(), total)

    def total_each(self, tensors: Sequence[Tensor]) -> None:
        """Sum several tensors over the processes in place, by one exchange."""
        if self.size > 1:
            packed = self.total(torch.cat([tensor.flatten() for tensor in tensors]))
            for tensor, part in zip(tensors, packed.split([tensor.numel() for tensor in tensors]), strict=True):
                tensor.copy_(part.view(tensor.shape))

    def share(self, rows: Tensor) -> Tensor:
        """Return this process's rows."""
        return rows[self.rank :: self.size]

    def joined(self, mine: Tensor, count: int) -> Tensor:
        """Gather all `count` rows from each process's `share` of them."""
        if self.size == 1:
            return mine
        whole = mine.new_zeros(count, *mine.shape[1:])
        self.share(whole).copy_(mine)
        return self.total(whole)

    def agreed(self, values: Tensor) -> Tensor:
        """Return the first process's values, so that rounding cannot lead the processes to different decisions."""
        return values if self.size == 1 else self.total(torch.zeros_like(values) if self.rank else values.clone())

    def all_hold(self, flag: bool, template: Tensor) -> bool:
        """Tell whether a flag holds on every process, by way of the device of `template`."""
        return flag if self.size == 1 else not self.total(template.new_tensor([not flag])).item()

    def map(self, function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
        """Apply a function that acts row by row, with every process computing its share."""
        if len(rows) < self.size:
            return self.agreed(function(rows).contiguous())
        return self.joined(function(self.share(rows)), len(rows))
