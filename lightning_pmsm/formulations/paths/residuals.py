"""The residual of an equation without walls, from one pass through the network and no Hessian."""

from dataclasses import dataclass
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn

from lightning_pmsm.formulations.paths.equation import Equation, Linearised
from lightning_pmsm.geometry.axes import duration_of
from lightning_pmsm.networks.jets.interface import Jets
from lightning_pmsm.networks.paths.link import Link
from lightning_pmsm.networks.paths.network import BASE, GAIN, PathNetwork
from lightning_pmsm.networks.paths.sums import Jet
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


def at_obstacles(equation: Equation, u: Tensor, bounds: list[Tensor], residual: Tensor) -> tuple[Tensor, Tensor]:
    """Return the residual (n,) with the equation's obstacles, and where the solution rests on one of their `bounds`."""
    stopped = torch.zeros_like(u, dtype=torch.bool)
    for obstacle, bound in zip(equation.obstacles[::-1], bounds[::-1], strict=True):
        apart = contact_rate(equation) * (u - bound)
        rests = obstacle.side * (apart - residual) < 0
        residual, stopped = torch.where(rests, apart, residual), stopped | rests
    return residual, stopped


class BoundEquation:
    """An equation and a network on fixed points. It takes the `jets` of the network's core."""

    def __init__(self, equation: Equation, network: PathNetwork, points: Tensor) -> None:
        self._equation, self._shift, self._bounds = equation, network.shift, equation.bounds_at(points)
        self._diffusion, self._rest = equation.at(points, network)
        self._shapes = network.shapes.jet(points, self._diffusion)
        self.jets, self._frame = network.framed(points, self._shapes, self._diffusion)

    @staticmethod
    def of(equation: Equation, network: nn.Module, points: Tensor) -> "BoundEquation":
        """Bind them in the form that the network has."""
        network = cast(PathNetwork, network)
        return (_Linked if network.shapes.recipe.link else BoundEquation)(equation, network, points)

    def _solution(self, jets: Tensor) -> Jet:
        """Return the jet of base + gain · core, with shapes (n,), (n, columns) and (n,)."""
        (values, gradients, curvatures), core = self._shapes, jets[0, :, 0] + self._shift
        gain = values[:, GAIN]
        gradient = gradients[:, BASE] + core[:, None] * gradients[:, GAIN]
        gradient += gain[:, None] * self._frame.gradient(jets[1:-1, :, 0])
        return Jet(values[:, BASE] + gain * core, gradient, curvatures[:, BASE] + gain * jets[-1, :, 0])

    def state(self, jets: Tensor) -> State:
        """Put the solution together from the core's jets, and evaluate the equation."""
        u, gradient, curvature = self._solution(jets)
        rest = self._rest(u, gradient)
        residual = gradient[:, -1] - curvature - rest.values
        return State(u, gradient, rest, *at_obstacles(self._equation, u, self._bounds, residual), residual)

    def _row(self, state: State) -> Tensor:
        return state.residual

    def _slopes(self, state: State) -> tuple[Tensor, Tensor, Tensor]:
        """Return the row's slope in base + gain · core, the drift of that, and the slope where it has stopped."""
        return -state.rest.growth, state.rest.drift, torch.full_like(state.u, contact_rate(self._equation))

    def values(self, jets: Tensor) -> Tensor:
        """Return the residuals (n, 1)."""
        return self._row(self.state(jets))[:, None]

    def linearised(self, jets: Tensor) -> tuple[Tensor, Tensor]:
        """Return the residuals (n, 1), and their derivatives (1, C, n, 1) in the core's jets."""
        state, gain = self.state(jets), self._shapes.values[:, GAIN]
        in_value, drift, on_contact = self._slopes(state)
        along = torch.cat([-drift[:, :-1], torch.ones_like(gain)[:, None]], 1)
        in_core = self._shapes.gradients[:, GAIN, -1] + gain * in_value
        slopes = torch.cat([in_core[None], gain * self._frame.pulled_back(along), -gain[None]]) * ~state.stopped
        slopes[0] += on_contact * gain * state.stopped
        return self._row(state)[:, None], slopes[None, :, :, None]


class _Linked(BoundEquation):
    """For u = T(φ) and κ = T''/T', a row is the residual over T': φ_t - a : ∇²φ - κ a : ∇φ∇φ - f(T, T' ∇φ) / T'."""

    def __init__(self, equation: Equation, network: PathNetwork, points: Tensor) -> None:
        super().__init__(equation, network, points)
        self._link = cast(Link, network.shapes.recipe.link)

    def _solution(self, jets: Tensor) -> Jet:
        phi, gradient, curvature = super()._solution(jets)
        slope, squared = self._link.slope(u := self._link(phi)), (gradient * self._diffusion.times(gradient)).sum(1)
        return Jet(u, slope[:, None] * gradient, slope * curvature + u * squared)

    def _row(self, state: State) -> Tensor:
        return state.residual / self._link.slope(state.u)

    def _slopes(self, state: State) -> tuple[Tensor, Tensor, Tensor]:
        (values, growth, drift), slope = state.rest, self._link.slope(state.u)
        kappa, spread = state.u / slope, self._diffusion.times(gradient := state.gradient / slope[:, None])
        in_value = (
            kappa * (values / slope - (drift * gradient).sum(1)) - growth - (1 - kappa**2) * (gradient * spread).sum(1)
        )
        return in_value, drift + 2 * kappa[:, None] * spread, contact_rate(self._equation) - kappa * self._row(state)


def state_at(equation: Equation, network: nn.Module, points: Tensor) -> State:
    """Evaluate a network and its residual at any number of points."""
    network, states = cast(PathNetwork, network), []
    for part in network.chunks(points, Basis()):
        bound = BoundEquation.of(equation, network, part)
        states.append(bound.state(bound.jets.evaluate()))
    u, gradient, rest, *others = zip(*states, strict=True)
    joined = Linearised(*map(torch.cat, zip(*rest, strict=True)))
    return State(torch.cat(u), torch.cat(gradient), joined, *map(torch.cat, others))


@dataclass(frozen=True, kw_only=True)
class PathTerm(Term):
    """The loss term of the equation. Its `operator` only says that there is one residual at each point."""

    equation: Equation

    def bound(self, network: nn.Module, points: Tensor) -> tuple[Jets, BoundEquation]:
        bound = BoundEquation.of(self.equation, network, points)
        return bound.jets, bound

    def residuals(self, network: nn.Module, points: Tensor) -> Tensor:
        parts = (self.bound(network, part) for part in self.chunks(network, points))
        return torch.cat([bound.values(jets.evaluate()) for jets, bound in parts]) / self.sizes(network, points)
