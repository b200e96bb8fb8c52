"""What a feedback law really achieves. With the slope q of the present value, a path and its cost obey

    dX/ds = H_p(X, q),     dC/ds = e^D (H - q · H_p - u H_u),     dD/ds = H_u,

back toward the data g. The cost from a start is J = C + e^D g at the end, or with an obstacle l the most extreme
C + e^D l on the way. A value that equals the J of its own law obeys Bellman's principle, and so is the viscosity
solution. A kink on the wrong side has a small residual, but a law that leads into it pays for that.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from lightning_pmsm.formulations.paths.equation import Equation
from lightning_pmsm.networks.approximation import frozen
from lightning_pmsm.symbolic.basis import with_gradient

Law = Callable[[Tensor, float], Tensor]
"""It gives the slopes (n, columns) that steer at points, after so many steps."""


class Rollouts(NamedTuple):
    """The points (K + 1, n, columns) of some paths, and the cost (K + 1, n) from each of them on."""

    points: Tensor
    costs: Tensor


def feedback(value: Callable[[Tensor], Tensor]) -> Law:
    """Return the law of a value function (n, 1)."""
    return lambda points, _: with_gradient(lambda z: value(z)[:, 0], points)[1].detach().nan_to_num(0, 0, 0)


def rough_feedback(network: nn.Module) -> Law:
    """Return it in single precision, which is several times faster. That of a corrected network needs double."""
    law = feedback(frozen(network).cpu().float().to(next(network.parameters()).device))
    return lambda points, step: law(points.to(torch.float32), step).to(points)


def followed(
    players: Sequence[tuple[Equation, Law]], starts: Tensor, steps: int, pushes: Tensor | None = None
) -> Rollouts:
    """Let each part of H follow its law. The controls jump, so the steps of Runge and Kutta's rule are fixed.

    Any `pushes` (steps, n, columns) move the paths, each by so much during its step.
    """
    from torchdiffeq import odeint

    equation = players[0][0]
    durations = (starts[:, -1:] - equation.span[0]) / steps

    def rates(step: Tensor, state: Tensor) -> Tensor:
        points, total = state[:, :-2], torch.zeros_like(state)
        for part, law in players:
            slopes = law(points.detach(), step.item())
            running, growth, drift = part.linearised(points, torch.zeros_like(points[:, 0]), slopes)
            running = (running - (slopes * drift).sum(1)) * state[:, -1].exp()
            total += torch.column_stack([drift, running, growth])
        total[:, -3] = -1
        if pushes is None:
            return total * durations
        return total * durations + nn.functional.pad(pushes[int(step)], (0, 2))

    grid = torch.arange(steps + 1).to(starts)
    states = odeint(rates, torch.nn.functional.pad(starts, (0, 2)), grid, method="rk4", options={"perturb": True})
    points, paid, discounts = states[:, :, :-2], states[:, :, -2], states[:, :, -1].exp()
    totals = (paid[-1] + discounts[-1] * equation.data_at(points[-1])).expand_as(paid)
    if equation.obstacles:
        stopping = [paid + discounts * bound.view_as(paid) for bound in equation.bounds_at(points.flatten(0, 1))]
        totals = _with_stops(totals[0], stopping, [obstacle.side for obstacle in equation.obstacles])
    return Rollouts(points, (totals - paid) / discounts)


def costates(equation: Equation, law: Law, starts: Tensor, steps: int) -> Tensor:
    """Return Pontryagin's costates (steps, n, columns): the slopes of each path's cost if its controls are kept.

    On the best path they choose the same controls as the law does.
    """
    with torch.enable_grad():
        pushes = starts.new_zeros(steps, *starts.shape, requires_grad=True)
        costs = followed([(equation, law)], starts, steps, pushes).costs[0]
        return torch.autograd.grad(costs.sum(), pushes)[0].nan_to_num(0, 0, 0)


def _with_stops(at_the_end: Tensor, stopping: list[Tensor], sides: list[int]) -> Tensor:
    """Return the totals (K + 1, n) from each step on, given what `stopping` (K + 1, n) at each obstacle comes to.

    Going back from the end, J = max(J, l) for an obstacle below and min(J, l) for one above, the innermost first.
    """
    peaks = [side * _with_peaks(side * own) for side, own in zip(sides, stopping, strict=True)]

    def held(totals: Tensor, bounds: list[Tensor], step: int) -> Tensor:
        for side, bound in zip(sides[::-1], bounds[::-1], strict=True):
            totals = totals.maximum(bound[step]) if side > 0 else totals.minimum(bound[step])
        return totals

    later, found = at_the_end, []
    for step in reversed(range(len(stopping[0]))):
        found.append(held(later, stopping, step))
        later = held(later, peaks, step)
    return torch.stack(found[::-1])


def _with_peaks(values: Tensor) -> Tensor:
    """Raise each local maximum among the steps' values (K + 1, n) to the peak of its parabola."""
    before, here, after = values[:-2], values[1:-1], values[2:]
    rises = (after - before).square() / (8 * (2 * here - before - after).clamp_min(1e-150))
    return values + nn.functional.pad(torch.where((here > before) & (here >= after), rises, 0), (0, 0, 1, 1))
