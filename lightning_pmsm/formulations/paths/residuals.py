"""The residual of an equation without walls, from one pass through the network and no Hessian."""

from dataclasses import dataclass
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn

from lightning_pmsm.formulations.paths.equation import Equation, Linearised, Obstacle
from lightning_pmsm.geometry.axes import duration_of
from lightning_pmsm.networks.jets.interface import Jets
from lightning_pmsm.networks.paths.network import BASE, GAIN, PathNetwork
from lightning_pmsm.optim.terms import Term
from lightning_pmsm.symbolic.basis import Basis

_CONTACT = 10.0
"""A distance from an obstacle counts as a residual that would build it up so many times over the whole time."""


class State(NamedTuple):
    """A solution at some points, and what the equation makes of it."""

    u: Tensor
    gradient: Tensor
    rest: Linearised
    residual: Tensor
    stopped: Tensor
    """Where the solution rests on an obstacle. The residual there is its distance from that, as a rate."""
    unhindered: Tensor
    """The residual of the equation alone."""


def contact_rate(equation: Equation) -> float:
    """Return the residual that a unit of distance from an obstacle counts as."""
    return _CONTACT / duration_of(equation.problem.span)


def at_obstacle(equation: Equation, u: Tensor, bound: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
    """Return the residual (n,) with the equation's obstacle, and where the solution rests on its `bound`."""
    apart = contact_rate(equation) * (u - bound)
    stopped = cast(Obstacle, equation.obstacle).side * (apart - residual) < 0
    return torch.where(stopped, apart, residual), stopped


class BoundEquation:
    """An equation and a network on fixed points. It takes the `jets` of the network's core."""

    def __init__(self, equation: Equation, network: PathNetwork, points: Tensor) -> None:
        self._equation, self._points, self._shift = equation, points, network.shift
        self.diffusion = equation.diffusion(points)
        self._shapes = network.shapes.jet(points, self.diffusion)
        self.jets, self._frame = network.framed(points, self._shapes, self.diffusion)
        self._bound = equation.obstacle and equation.obstacle.bound(points)[:, 0]
        self._contact = contact_rate(equation)

    def state(self, jets: Tensor) -> State:
        """Put the solution together from the core's jets, and evaluate the equation."""
        (values, gradients, curvatures), core = self._shapes, jets[0, :, 0] + self._shift
        gain = values[:, GAIN]
        u = values[:, BASE] + gain * core
        gradient = gradients[:, BASE] + core[:, None] * gradients[:, GAIN]
        gradient += gain[:, None] * self._frame.gradient(jets[1:-1, :, 0])
        rest = self._equation.linearised(self._points, u, gradient)
        residual = gradient[:, -1] - curvatures[:, BASE] - gain * jets[-1, :, 0] - rest.values
        if self._equation.obstacle is None:
            return State(u, gradient, rest, residual, torch.zeros_like(u, dtype=torch.bool), residual)
        return State(u, gradient, rest, *at_obstacle(self._equation, u, cast(Tensor, self._bound), residual), residual)

    def values(self, jets: Tensor) -> Tensor:
        """Return the residuals (n, 1)."""
        return self.state(jets).residual[:, None]

    def linearised(self, jets: Tensor) -> tuple[Tensor, Tensor]:
        """Return the residuals (n, 1), and their derivatives (1, C, n, 1) in the core's jets."""
        state, gain = self.state(jets), self._shapes.values[:, GAIN]
        along = -state.rest.drift
        along[:, -1] = 1
        in_value = self._shapes.gradients[:, GAIN, -1] - gain * state.rest.growth
        slopes = torch.cat([in_value[None], gain * self._frame.pulled_back(along), -gain[None]]) * ~state.stopped
        slopes[0] += self._contact * gain * state.stopped
        return state.residual[:, None], slopes[None, :, :, None]


def state_at(equation: Equation, network: nn.Module, points: Tensor) -> State:
    """Evaluate a network and its residual at any number of points."""
    network, states = cast(PathNetwork, network), []
    for part in network.chunks(points, Basis()):
        bound = BoundEquation(equation, network, part)
        states.append(bound.state(bound.jets.evaluate()))
    u, gradient, rest, *others = zip(*states, strict=True)
    joined = Linearised(*map(torch.cat, zip(*rest, strict=True)))
    return State(torch.cat(u), torch.cat(gradient), joined, *map(torch.cat, others))


@dataclass(frozen=True, kw_only=True)
class PathTerm(Term):
    """The loss term of the equation. Its `operator` only says that there is one residual at each point."""

    equation: Equation

    def bound(self, network: nn.Module, points: Tensor) -> tuple[Jets, BoundEquation]:
        bound = BoundEquation(self.equation, cast(PathNetwork, network), points)
        return bound.jets, bound

    def residuals(self, network: nn.Module, points: Tensor) -> Tensor:
        return state_at(self.equation, network, points).residual[:, None] / self.sizes(network, points)
