"""The potential's loss in one phase. The solution is frozen then, so its derivatives are computed once."""

from typing import NamedTuple

import torch
from torch import Tensor

from lightning_pmsm.geometry.box import Box
from lightning_pmsm.networks.potential import PotentialNetwork
from lightning_pmsm.optim.objective import share_gradient
from lightning_pmsm.optim.world import World
from lightning_pmsm.sampling import transport
from lightning_pmsm.sampling.rows import Rows
from lightning_pmsm.sampling.transport import Transport

UNIFORM, PARTICLES, WALLS = "uniform", "particles", "walls"
"""The point sets of a phase that trains the potential."""
_CHUNK = 1024


class Carried(NamedTuple):
    """A quantity q (n, K) and its gradient (n, d + 1, K) at points, the uniform ones first."""

    points: Tensor
    q: Tensor
    slopes: Tensor
    spread: bool
    """Whether q² is carried as a density; if not, the level sets of q are."""


class VelocityLoss:
    """The mean square of the transport equation, and of the flux through the walls if that is penalised.

    With the `times` of the slices, the equation keeps MSM's term for the growth of ∫q².
    """

    def __init__(
        self,
        potential: PotentialNetwork,
        carried: Carried,
        batch: Rows,
        times: Tensor | None,
        box: Box,
        duration: float,
        neumann_weight: float,
        world: World,
    ) -> None:
        self._potential, self._world = potential, world
        self.parameters = list(potential.parameters())
        sets = {"transport": (_transport(carried, len(batch[UNIFORM]), times), 1.0)}
        if WALLS in batch:
            sets["neumann"] = (transport.wall_flux(batch[WALLS], box, duration), neumann_weight)
        mine = slice(self._world.rank, None, self._world.size)
        self._rows = [(rows[mine], weight / len(rows.points)) for rows, weight in sets.values()]
        self.names = list(sets)
        self.losses = carried.q.new_zeros(len(sets))

    def backward(self) -> Tensor:
        """Return the loss over all processes, and leave its gradient in the parameters' `grad`."""
        losses = torch.zeros_like(self.losses)
        gradient = losses.new_zeros(sum(p.numel() for p in self.parameters))
        for k, (rows, weight) in enumerate(self._rows):
            for start in range(0, len(rows.points), _CHUNK):
                loss = weight * rows[start : start + _CHUNK].residuals(self._potential).square().sum()
                gradient += torch.cat([g.flatten() for g in torch.autograd.grad(loss, self.parameters)])
                losses[k] += loss.detach()
        self.losses = share_gradient(self.parameters, gradient, losses, self._world)
        return self.losses.sum()

    @torch.no_grad()
    def fit_output_layer(self) -> Tensor:
        """Minimise over the output layer, in which the rows are linear. Return the loss after that."""
        systems = torch.stack([transport.normal_equations(self._potential, rows, w) for rows, w in self._rows])
        constants = torch.stack([weight * rows.rate.square().sum() for rows, weight in self._rows])
        systems, constants = self._world.total(systems), self._world.total(constants)
        output = transport.ridge_solution(systems.sum(0))
        self.losses = (systems[:, :, :-1] @ output - 2 * systems[:, :, -1]) @ output + constants
        if output.isfinite().all():
            self._potential.output.copy_(output)
        return self.losses.sum()


def _transport(carried: Carried, uniform: int, times: Tensor | None) -> Transport:
    points, q, slopes, spread = carried
    growth = None
    if times is not None and spread:
        rates = transport.growth_rates(q[:uniform].unflatten(0, (len(times), -1)), times)
        growth = rates[torch.bucketize(points[:, -1].contiguous(), times)]
    return Transport.of(points, q, slopes, growth, spread)
