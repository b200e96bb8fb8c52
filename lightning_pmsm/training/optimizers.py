"""Making the solution's optimizer, and taking a step with any of them."""

from typing import Any

import torch
from torch import Tensor, nn

from lightning_pmsm.config.settings import Optimizer
from lightning_pmsm.optim.gauss_newton import GaussNewton
from lightning_pmsm.optim.lbfgs import LBFGS
from lightning_pmsm.optim.objective import Objective
from lightning_pmsm.training.velocity import VelocityLoss

_EARLY_MOMENTUM = 0.5
"""Until a refinement, the loss changes from round to round, and Gauss-Newton has this share of its momentum."""


def build_optimizer(parameters: list[nn.Parameter], settings: Optimizer) -> torch.optim.Optimizer:
    """Make the optimizer that the settings name."""
    if settings.name == "gauss_newton":
        return GaussNewton(parameters, settings.damping, _EARLY_MOMENTUM * settings.momentum, settings.geodesic)
    if settings.name == "lbfgs":
        return LBFGS(parameters, settings.iterations, settings.history)
    fused = parameters[0].device.type in ("cpu", "cuda")
    return torch.optim.Adam(parameters, settings.lr, (0.9, settings.beta2), eps=1e-12, fused=fused)


def hand_over(optimizer: torch.optim.Optimizer, parameters: list[nn.Parameter]) -> None:
    """Give an optimizer other parameters. Lightning holds on to the object, so it is changed in place."""
    optimizer.state.clear()
    optimizer.param_groups[0]["params"][:] = parameters


def restart(optimizer: torch.optim.Optimizer, parameters: list[nn.Parameter]) -> None:
    """Make an optimizer as new, for these parameters."""
    optimizer.param_groups[0].update(optimizer.defaults)
    hand_over(optimizer, parameters)


def descend(optimizer: Any, objective: Objective | VelocityLoss) -> Tensor:
    """Step an optimizer in Lightning's wrapper. Return the loss before, or NaN if its gradient is not finite."""
    if isinstance(optimizer.optimizer, GaussNewton | LBFGS):
        return optimizer.step(lambda: objective)
    loss = objective.backward()
    loss = loss + 0 * torch.cat([p.grad.flatten() for p in objective.parameters if p.grad is not None]).sum()
    if loss.isfinite():
        optimizer.step()
    return loss
