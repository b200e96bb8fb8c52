"""A Gram matrix that several processes sum, and then factorise together.

Its upper triangle is cut into panels of rows, which are dealt out in turn (Choi et al., 1996). A panel's owner finishes
it and sends it to the others, while each takes the panel before off its own later ones.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from lightning_pmsm.memory import large_empty
from lightning_pmsm.optim.matrices import Solver, factorised
from lightning_pmsm.optim.world import World

_PANEL = 128


class SharedGram:
    """The sum of each process's `lower` triangle. The tensors `beside` it are summed in place by the same exchange."""

    iterates = False

    def __init__(self, lower: Tensor, world: World, beside: Sequence[Tensor] = ()) -> None:
        panels = [lower.T[start : start + _PANEL, start:] for start in range(0, len(lower), _PANEL)]
        summed = world.totals([*panels, *beside])
        self._world, self._panels = world, summed[: len(panels)]
        for tensor, total in zip(beside, summed[len(panels) :], strict=True):
            tensor.copy_(total)
        self.diagonal = torch.cat([panel.diagonal() for panel in self._panels])

    def solver(self, shift: Tensor, waits: bool = True) -> Solver | None:
        panels = self._factorised(shift, waits)
        return None if panels is None else partial(_solved, panels)

    def factor(self, shift: Tensor) -> Tensor | None:
        if (panels := self._factorised(shift, waits=True)) is None:
            return None
        return torch.cat([torch.nn.functional.pad(panel, (len(shift) - panel.shape[1], 0)) for panel in panels])

    def _factorised(self, shift: Tensor, waits: bool) -> list[Tensor] | None:
        world, count = self._world, len(self._panels)
        sizes, own = [panel.numel() for panel in self._panels], range(world.rank, count, world.size)
        room = large_empty(sum(sizes), shift).split(sizes)
        factor = [part.view_as(panel) for part, panel in zip(room, self._panels, strict=True)]
        for k in own:
            factor[k].copy_(self._panels[k]).diagonal().add_(shift[k * _PANEL : (k + 1) * _PANEL])

        def update(k: int, finished: int) -> None:
            right = factor[finished][:, (k - finished) * _PANEL :]
            factor[k].addmm_(right[:, :_PANEL].T, right, alpha=-1)

        def sent(k: int) -> Callable[[], object]:
            if k in own:
                if k:
                    update(k, k - 1)
                _finish(factor[k])
            return world.broadcast(factor[k], k % world.size)

        arrivals = [sent(0)]
        for k in range(count - 1):
            if k not in own:
                arrivals[k]()
            arrivals.append(sent(k + 1))
            for later in (later for later in own if later > k + 1):
                update(later, k)
        for k in {*own, count - 1}:
            arrivals[k]()
        if (waits or shift.is_cpu) and not factor[-1][-1, -1].isfinite():
            return None
        return factor


def _finish(panel: Tensor) -> None:
    """Turn a panel into rows of the Cholesky factor U, or into NaN, which then spreads to all later ones."""
    if (triangle := factorised(panel[:, : len(panel)].T, waits=False)) is None:
        panel.fill_(math.nan)
    else:
        torch.linalg.solve_triangular(triangle.T, panel, upper=False, out=panel)[:, : len(panel)] = triangle


def _solved(factor: Sequence[Tensor], right: Tensor) -> Tensor:
    """Solve UᵀU x = right, a vector or matrix, panel by panel."""
    x, solve = right.reshape(len(right), -1).clone(), torch.linalg.solve_triangular
    parts = [
        (panel[:, : len(panel)], panel[:, len(panel) :], x[start : start + _PANEL], x[start + _PANEL :])
        for start, panel in zip(range(0, len(x), _PANEL), factor, strict=True)
    ]
    for triangle, rest, own, later in parts:
        later.addmm_(rest.T, own.copy_(solve(triangle.T, own, upper=False)), alpha=-1)
    for triangle, rest, own, later in reversed(parts):
        own.copy_(solve(triangle, own.addmm_(rest, later, alpha=-1), upper=True))
    return x.reshape(right.shape)
