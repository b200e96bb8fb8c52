"""Controls that head for a feature, and the values that they really earn.

If f is convex in the gradient, then f(p) ≥ f(q) + b(q) · (p - q) for every slope q, where b = ∂f/∂p. So whichever q is
followed, the solution is at least

    E [ data(X_end) + ∫ f(q) - q · b(q) dτ ],    dX = b(q) dτ + √(2a) dW,

with the discount of f_u. For a concave f it is at most that. A network that falls short has settled on a local optimum,
which its residual along its own paths cannot show. Here q is a multiple of the direction in which a level function
rises, and the multiple is searched for. This needs no noise, and so reaches what is too far for any noise.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor, nn

from lightning_pmsm.formulations.paths.equation import Linearised
from lightning_pmsm.formulations.paths.features import DOWN, NEAR, Levels
from lightning_pmsm.geometry.axes import duration_of
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.symbolic.basis import gradient

_STARTS, _STEPS, _PATHS = 4, 16, 128
_WIDE, _NARROW = (12.0, 49), (0.5, 21)
"""The multiples are first tried over so many decades either way in so many steps, and then around the best."""
_SURE = 4.0
"""So many standard errors, and times the difference that half as many steps make, are taken off what a control earns,
and also what it pays in a step."""


class _Outcome(NamedTuple):
    """What each path has earned, what it has paid for its control, and where it ends."""

    earned: Tensor
    paid: Tensor
    ends: Tensor


def _decades(reach: float, n: int) -> Tensor:
    return torch.logspace(-reach, reach, n, dtype=torch.float64, device="cpu")


@dataclass(frozen=True, eq=False)
class Policies:
    """The best of these controls from a few starts in the focus."""

    levels: Levels

    def missed(self, network: nn.Module, known: float, random: Random) -> tuple[float, tuple[float, ...]]:
        """Return how far a network may be from the solution if a control beats it by more than is `known`.

        The place that the control leads to comes second.
        """
        if not (len(self.levels) and self.levels.process.equation.is_steered and self._side):
            return 0.0, ()
        starts, least, most, ends = (part.to(random.template) for part in self._best)
        own = self._side * network(starts)[:, 0].detach()
        size, k = torch.where(least - own > known, most - own, 0).nan_to_num(0).max(0)
        return size.item(), tuple(ends[k].tolist())

    @cached_property
    def _data(self) -> Operator:
        equation = self.levels.process.equation
        return Operator([equation.data], equation.problem.scope)

    @cached_property
    def _side(self) -> int:
        """This is 1 if f is convex in the gradient, -1 if it is concave, and else zero, as in a game."""
        process, random = self.levels.process, Random("convexity")
        with torch.device("cpu"), torch.no_grad():
            points = process.rows(_PATHS, random)
            sizes = _decades(_WIDE[0], _PATHS)[:, None]
            slopes, u = sizes * random.normal(*points.shape), self._data(points)[:, 0]
            ahead, behind = (process.equation.linearised(points, u, sign * slopes).drift for sign in (1, -1))
            bends = ((ahead - behind) * slopes).sum(1)
        return int((bends > 0).any()) - int((bends < 0).any())

    @cached_property
    def _best(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The starts, the least and the most that the best control from each earns, and where it leads.

        A still better control saves at most all that this one pays.
        """
        process, random = self.levels.process, Random("policies")
        single = process.equation.problem.box.focal_point is not None and not process.equation.problem.ranges
        starts = process.in_focus(1 if single else _STARTS, (process.span[1],) * 2, random)
        functions, multiples, coarse = self._search(starts)
        own = torch.arange(len(starts), device="cpu").repeat_interleave(1 + _PATHS)
        noise = random.normal(2 * _STEPS, len(starts), 1 + _PATHS, starts.shape[1])
        noise[:, :, 0] = 0
        outcome = self._follow(starts[own], functions[own], multiples[own], noise.flatten(1, 2))
        earned, paid, ends = (part.unflatten(0, (len(starts), -1)) for part in outcome)
        doubt = _SURE * (earned[:, 1:].std(1) / _PATHS**0.5 + (earned[:, 0] - coarse).abs()) + paid[:, 0] / _STEPS
        mean = earned[:, 1:].mean(1)
        return starts, mean - doubt, earned.amax(1) + doubt + paid[:, 0], ends[:, 0]

    def _search(self, starts: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the level function and the multiple that earn the most from each start without noise, and how much.

        A reward may lie between two of the wide steps. So the narrow ones also go around the path that ends nearest.
        """
        functions = torch.arange(len(self.levels), device="cpu")
        functions = functions[functions % 3 <= DOWN].view(1, -1, 1)

        def tried(multiples: Tensor) -> tuple[Tensor, Tensor]:
            shape = multiples.shape
            each = starts.repeat_interleave(shape[1] * shape[2], 0), functions.expand(shape).flatten()
            earned, _, ends = self._follow(*each, multiples.flatten(), starts.new_zeros(_STEPS, 1, starts.shape[1]))
            nearness = self.levels(ends).gather(1, (each[1] // 3 * 3 + NEAR)[:, None])
            return earned.nan_to_num(-torch.inf, -torch.inf).view(shape), nearness.view(shape)

        wide, narrow = (_decades(reach, n) for reach, n in (_WIDE, _NARROW))
        wide = wide * self._unit(starts)
        found = tried(wide.expand(len(starts), functions.numel(), -1))
        multiples = torch.cat([wide[part.argmax(2)][..., None] * narrow for part in found], 2)
        most, best = tried(multiples)[0].flatten(1).max(1)
        return (
            functions.flatten()[best // multiples.shape[2]],
            multiples.flatten(1).gather(1, best[:, None])[:, 0],
            most,
        )

    def _unit(self, starts: Tensor) -> float:
        """Return about the least slope whose control crosses the focus in the whole time, to centre the search on."""
        equation, sizes = self.levels.process.equation, _decades(40, 81)
        points = starts[:1].expand(len(sizes), -1)
        pushes = equation.linearised(points, torch.ones_like(sizes), sizes[:, None].expand_as(points)).drift
        pushes = (pushes - equation.plain_drift(points)).abs().amax(1).nan_to_num(0, 0, 0)
        speed = max(equation.problem.box.lengths) / duration_of(self.levels.process.span)
        return sizes[(pushes >= min(speed, pushes.max().item() / 2)).long().argmax()].item()

    def _follow(self, points: Tensor, functions: Tensor, multiples: Tensor, noise: Tensor) -> _Outcome:
        """Follow each control with normal numbers (steps, n, columns). More is better in `earned`."""
        process, equation = self.levels.process, self.levels.process.equation
        durations = torch.full_like(multiples, duration_of(process.span) / len(noise))
        running, paid, discount = torch.zeros_like(multiples), torch.zeros_like(multiples), torch.ones_like(multiples)
        for normal in noise:
            with torch.enable_grad():
                here = points.clone().requires_grad_()
                rises = gradient(self.levels(here).gather(1, functions[:, None])[:, 0], here, differentiable=False)
            rises[:, equation.problem.box.space_dimension :] = 0
            slopes = self._side * multiples[:, None] * (rises / rises.norm(dim=1, keepdim=True)).nan_to_num(0, 0, 0)
            u = self._data(points)[:, 0]
            both = equation.linearised(points.repeat(2, 1), u.repeat(2), torch.cat([slopes, 0 * slopes]))
            steered, idle = map(Linearised._make, zip(*(part.chunk(2) for part in both), strict=True))
            rate = steered.values - (slopes * steered.drift).sum(1)
            running += discount * durations * (rate - steered.growth * u)
            paid += discount * durations * (rate - idle.values).abs()
            discount = discount * (durations * steered.growth).exp()
            points = process.stepped(points, steered.drift, durations, normal.expand_as(points))
        return _Outcome(self._side * (running + discount * self._data(points)[:, 0]), paid, points)
