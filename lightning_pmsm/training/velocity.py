"""The potential's loss in one phase. The solution is frozen then, so its derivatives are computed once."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from lightning_pmsm.optim.objective import share_gradient
from lightning_pmsm.sampling import transport
from lightning_pmsm.sampling.region import INTERIOR
from lightning_pmsm.sampling.rows import Rows
from lightning_pmsm.sampling.transport import Transport
from lightning_pmsm.training.data import PARTICLES, UNIFORM, WALLS
from lightning_pmsm.training.schedule import Phase

if TYPE_CHECKING:
    from lightning_pmsm.training.module import PMSMModule

_CHUNK = 1024


class VelocityLoss:
    """The mean square of the transport equation, and of the flux through the walls if that is penalised."""

    def __init__(self, module: PMSMModule, batch: Rows, phase: Phase) -> None:
        self._potential, self._team = module.potential, module.team
        self.parameters = list(module.potential.parameters())
        sets = {"transport": (_transport(module, batch, phase), 1.0)}
        if WALLS in batch:
            start, end = module.schedule.span(phase.piece)
            flux = transport.wall_flux(batch[WALLS], module.problem.box, end - start)
            sets["neumann"] = (flux, module.settings.sampler.neumann_weight)
        mine = slice(self._team.rank, None, self._team.size)
        self._rows = [(rows[mine], weight / len(rows.points)) for rows, weight in sets.values()]
        self.names = list(sets)
        self.losses = module.like.new_zeros(len(sets))

    def backward(self) -> Tensor:
        """The loss over all processes; its gradient is left in the parameters' `grad`."""
        losses = torch.zeros_like(self.losses)
        gradient = losses.new_zeros(sum(p.numel() for p in self.parameters))
        for k, (rows, weight) in enumerate(self._rows):
            for start in range(0, len(rows.points), _CHUNK):
                loss = weight * rows[start : start + _CHUNK].residuals(self._potential).square().sum()
                gradient += torch.cat([g.flatten() for g in torch.autograd.grad(loss, self.parameters)])
                losses[k] += loss.detach()
        self.losses = share_gradient(self.parameters, gradient, losses, self._team)
        return self.losses.sum()

    @torch.no_grad()
    def fit_output_layer(self) -> Tensor:
        """Minimise over the output layer, in which the rows are linear. Returns the loss after that."""
        systems = torch.stack([transport.normal_equations(self._potential, rows, w) for rows, w in self._rows])
        constants = torch.stack([weight * rows.rate.square().sum() for rows, weight in self._rows])
        systems, constants = self._team.total(systems), self._team.total(constants)
        output = transport.ridge_solution(systems.sum(0))
        self.losses = (systems[:, :, :-1] @ output - 2 * systems[:, :, -1]) @ output + constants
        if output.isfinite().all():
            self._potential.output.copy_(output)
        return self.losses.sum()


def _transport(module: PMSMModule, batch: Rows, phase: Phase) -> Transport:
    uniform, spread = batch[UNIFORM], True
    if PARTICLES in batch:
        points = torch.cat([uniform, batch[PARTICLES]])
        q, slopes = transport.solution_and_slopes(module.network, module.monitor, points)
        spread = module.monitor.kind == "value"
    else:
        points, scales = uniform, module.defaults.residual_scales[INTERIOR]
        q, slopes = transport.residual_and_slopes(module.problem.equations, scales, module.network, points)
    growth = None
    if phase.conserve and spread:
        times = module.data.trajectories.times[phase.first : phase.last + 1]
        rates = transport.growth_rates(q[: len(uniform)].unflatten(0, (len(times), -1)), times)
        growth = rates[torch.bucketize(points[:, -1].contiguous(), times)]
    return Transport.of(points, q, slopes, growth, spread)
