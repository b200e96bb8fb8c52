"""The rows that one step leaves for the next ones."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from lightning_pmsm.optim.world import World
from lightning_pmsm.sampling.rows import Rows


@dataclass
class KeptRows:
    """While ranks draw, each holds its `own`. Between epochs they are `joined`, so that any ranks can go on."""

    hard: Rows = field(default_factory=dict)
    """Those with the largest residuals."""
    ahead: list[Rows] = field(default_factory=list)
    """Those that have been drawn for later steps."""
    is_own: bool = False

    def _mapped(self, change: Callable[[Tensor], Tensor], is_own: bool = False) -> "KeptRows":
        hard, *ahead = ({name: change(points) for name, points in rows.items()} for rows in (self.hard, *self.ahead))
        return KeptRows(hard, ahead, is_own)

    def to(self, template: Tensor) -> "KeptRows":
        return self._mapped(lambda points: points.to(template))

    def own(self, world: World) -> "KeptRows":
        """Return this rank's part."""
        if self.is_own or world.size == 1:
            return self
        return self._mapped(lambda points: points.tensor_split(world.size)[world.rank], is_own=True)

    def joined(self, world: World, template: Tensor) -> "KeptRows":
        """Return the parts of all ranks, in their order."""
        if not self.is_own:
            return self
        parts = world.gathered(self._mapped(lambda points: points.cpu().clone()))
        hard, *ahead = map(_concatenated, zip(*((part.hard, *part.ahead) for part in parts), strict=True))
        return KeptRows(hard, ahead).to(template)


def _concatenated(parts: Sequence[Rows]) -> Rows:
    return {name: torch.cat([rows[name] for rows in parts]) for name in parts[0]}
