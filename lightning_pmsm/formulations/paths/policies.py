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

from lightning_pmsm.formulations.paths.draft import FEW_AXES
from lightning_pmsm.formulations.paths.equation import Linearised
from lightning_pmsm.formulations.paths.features import DOWN, NEAR, Levels
from lightning_pmsm.geometry.axes import duration_of
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.symbolic import algebra
from lightning_pmsm.symbolic.basis import with_gradient

_STARTS, _STEPS, _PATHS, _POINTS = 4, 16, 24, 128
_WIDE, _NARROW = (12.0, 49), (0.5, 21)
"""The multiples are first tried over so many decades either way in so many steps, and then around the best."""
_FACTORS = (0.95, 1.0, 1.03, 1.07, 1.15, 1.3)
"""The best multiples without noise are tried with it at these factors, since it may then pay to aim further."""
_SHARES = (1.0, 0.5, 0.25)
"""A reward in a running term may be worth hurrying to, and resting at. So controls also stop after these shares."""
_SURE = 4.0
"""So many standard errors are taken off what a control earns, and twice what half as many steps would change."""


class _Controls(NamedTuple):
    """For each path, the level function to follow, the size of the slope q, and the share of the time that it acts."""

    functions: Tensor
    multiples: Tensor
    shares: Tensor

    def at(self, rows: Tensor) -> "_Controls":
        return _Controls(*(part[rows] for part in self))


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
        equation = self.levels.process.equation
        if not (len(self.levels) and equation.is_steered and not equation.steers_noise and self._side):
            return 0.0, ()
        if any(own.side != self._side for own in equation.obstacles):  # An opponent may stop it on the way.
            return 0.0, ()
        starts, least, most, ends = (part.to(random.template) for part in self._best)
        own = self._side * network(starts)[:, 0].detach()
        size, k = torch.where(least - own > known, most - own, 0).nan_to_num(0).max(0)
        return size.item(), tuple(ends[k].tolist())

    @cached_property
    def _side(self) -> int:
        """This is 1 if f is convex in the gradient, -1 if it is concave, and else zero, as in a game."""
        process, random = self.levels.process, Random("convexity")
        with torch.device("cpu"), torch.no_grad():
            points = process.rows(_POINTS, random)
            sizes = _decades(_WIDE[0], _POINTS)[:, None]
            slopes, u = sizes * random.normal(*points.shape), process.equation.data_at(points)
            ahead, behind = (process.equation.linearised(points, u, sign * slopes).drift for sign in (1, -1))
            bends = ((ahead - behind) * slopes).sum(1)
        return int((bends > 0).any()) - int((bends < 0).any())

    @cached_property
    def _best(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """For each of the best controls, its start, the least and the most that it earns, and where it leads.

        A still better control saves at most all that this one pays.
        """
        process, random = self.levels.process, Random("policies")
        box = process.equation.problem.box
        count = _STARTS if box.space_dimension <= FEW_AXES and (box.focal_point is None or box.ranges) else 1
        starts = process.in_focus(count, (process.span[1],) * 2, random)
        found, factors = self._search(starts), starts.new_tensor(_FACTORS).repeat_interleave(_PATHS)
        controls = found.at(torch.arange(2 * count, device="cpu").repeat_interleave(len(factors)))
        controls = controls._replace(multiples=controls.multiples * factors.repeat(2 * count))
        starts = starts.repeat_interleave(2 * len(factors), 0)
        noise = random.normal(_STEPS, 2, _PATHS, starts.shape[1])
        fine, coarse = (self._follow(starts, controls, own) for own in (noise.flatten(0, 1), noise.sum(1) / 2**0.5))
        earned, bias = fine.earned.view(-1, _PATHS), (fine.earned - coarse.earned).view(-1, _PATHS).mean(1).abs()
        doubt = _SURE * earned.std(1) / _PATHS**0.5 + _SURE / 2 * bias
        most = earned.amax(1) + doubt + fine.paid.view(-1, _PATHS).mean(1)
        return starts[::_PATHS], earned.mean(1) - doubt, most, fine.ends[::_PATHS]

    def _search(self, starts: Tensor) -> _Controls:
        """Return two controls for each start, which earn the most without noise around two of the wide steps.

        One of those earns the most itself. The other ends nearest to a feature, since a reward may lie between steps.
        """
        equation, functions = self.levels.process.equation, torch.arange(len(self.levels), device="cpu")
        held = {symbol.name for symbol in algebra.symbols_in(equation.rest)}
        shares = starts.new_tensor(_SHARES[:1] if held.isdisjoint(equation.problem.coordinates) else _SHARES)

        def tried(multiples: Tensor, shares: Tensor) -> tuple[_Controls, Tensor, Tensor]:
            """Follow the multiples (starts, functions, n) for these shares (n,) of the time."""
            each = torch.broadcast_tensors(functions[functions % 3 <= DOWN, None], multiples, shares)
            controls = _Controls(*(part.flatten() for part in each))
            still = starts.new_zeros(_STEPS, 1, starts.shape[1])
            earned, _, ends = self._follow(starts.repeat_interleave(each[0][0].numel(), 0), controls, still)
            nearness = self.levels(ends).gather(1, (controls.functions // 3 * 3 + NEAR)[:, None])
            return controls, earned.nan_to_num(-torch.inf, -torch.inf).view_as(each[0]), nearness.view_as(each[0])

        wide, narrow = _decades(*_WIDE) * self._unit(starts), _decades(*_NARROW)
        _, *found = tried(wide.expand(len(starts), 1, -1), shares[:1])
        multiples = torch.cat([wide[part.argmax(2)][..., None] * narrow for part in found], 2)
        shares = shares.repeat_interleave(count := multiples.shape[2])
        controls, earned, _ = tried(multiples.repeat(1, 1, len(shares) // count) / shares, shares)
        rows = torch.arange(earned.numel(), device="cpu")
        earned, rows = (
            part.view(len(starts), -1, 2, len(narrow)).transpose(1, 2).flatten(2) for part in (earned, rows)
        )
        return controls.at(rows.gather(2, earned.argmax(2, keepdim=True)).flatten())

    def _unit(self, starts: Tensor) -> float:
        """Return about the least slope whose control crosses the focus in the whole time, to centre the search on."""
        equation, sizes = self.levels.process.equation, _decades(40, 81)
        points = starts[:1].expand(len(sizes), -1)
        pushes = equation.linearised(points, torch.ones_like(sizes), sizes[:, None].expand_as(points)).drift
        pushes = (pushes - equation.plain_drift(points)).abs().amax(1).nan_to_num(0, 0, 0)
        speed = max(equation.problem.box.lengths) / duration_of(self.levels.process.span)
        return sizes[(pushes >= min(speed, pushes.max().item() / 2)).long().argmax()].item()

    def _source(self, points: Tensor) -> Tensor:
        """Return f - u f_u without any control, with the data for u."""
        equation = self.levels.process.equation
        idle = equation.linearised(points, u := equation.data_at(points), torch.zeros_like(points))
        return idle.values - idle.growth * u

    def _follow(self, points: Tensor, controls: _Controls, noise: Tensor) -> _Outcome:
        """Follow each control with normal numbers (steps, m, columns) in turn. More is better in `earned`."""
        process, equation = self.levels.process, self.levels.process.equation
        functions, multiples, shares = controls
        durations = torch.full_like(multiples, duration_of(process.span) / len(noise))
        running, paid, discount = torch.zeros_like(multiples), torch.zeros_like(multiples), torch.ones_like(multiples)
        running -= durations / 2 * self._source(points)  # This and its like at the end make the trapezoidal rule.
        for step, normal in enumerate(noise):
            rises = with_gradient(lambda z: self.levels(z).gather(1, functions[:, None])[:, 0], points)[1]
            rises[:, equation.problem.box.space_dimension :] = 0
            sizes = self._side * multiples * (step < shares * len(noise))
            slopes = sizes[:, None] * (rises / rises.norm(dim=1, keepdim=True)).nan_to_num(0, 0, 0)
            u = equation.data_at(points)
            both = equation.linearised(points.repeat(2, 1), u.repeat(2), torch.cat([slopes, 0 * slopes]))
            steered, idle = map(Linearised._make, zip(*(part.chunk(2) for part in both), strict=True))
            rate = steered.values - (slopes * steered.drift).sum(1)
            running += discount * durations * (rate - steered.growth * u)
            paid += discount * durations * (rate - idle.values).abs()
            discount = discount * (durations * steered.growth).exp()
            points = process.stepped(points, steered.drift, durations, normal.repeat(len(points) // len(normal), 1))
        running += discount * durations / 2 * self._source(points)
        return _Outcome(self._side * (running + discount * equation.data_at(points)), paid, points)
