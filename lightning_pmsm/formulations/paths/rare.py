"""The part of the error that comes from places which ordinary paths seldom meet.

The error at a start is -E ∫ exp(∫ f_u) r dτ along paths, where r is the residual. Over the rare strata this mean is
taken on their particles, each weighted by 1 / Σ n_s / P_s over all strata s that hold it, where n_s particles are drawn
from a stratum of probability P_s (the balance heuristic of Veach and Guibas, 1995).

A control goes where it pays. If f holds c · a_ij u_i u_j, then exp(cu) solves a linear equation (Cole and Hopf). So a
point counts exp(c Δu) times as much as the noise alone makes it, where Δu is what it gains over an ordinary point, and
a mean E makes the error log(1 + cE) / c. For any other control, c is that of the slope that leads to the point.
A gain counts only as far as the base shows it too, since the network is free where no row lies.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn

from lightning_pmsm.formulations.paths.features import Levels
from lightning_pmsm.formulations.paths.residuals import state_at
from lightning_pmsm.formulations.paths.splitting import Strata, strata_of
from lightning_pmsm.geometry.axes import duration_of
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.paths.network import PathNetwork

_SCOUTS, _NODES = 6, 1500
"""So many particles of each stratum show which strata matter, and these then share so many more."""
_SURE, _COARSE = 2.0, 0.1
"""The error of the sum is so many standard errors, and that share of itself for the paths' coarse steps."""
_CLOSER, _MATTERS = 8, 0.05
"""A closer look has so many times the effort, on the level functions with this share of the largest part."""
_ORDINARY, _MET = 512, 0.01
"""So many points stand for ordinary paths. A stratum that holds this share of the steered ones is not rare."""
_GUESSED = 3.0
"""Where c differs between the points, or a control would stay at them, the sum may be off by so many times itself."""
_LARGEST_EXPONENT = 300.0


class Rare(NamedTuple):
    """What the rare places add to the solution, on average over the focus."""

    mean: float = 0.0
    error: float = 0.0
    """The error of that mean."""
    concentration: float = 1.0
    """The root mean square over the focus is about so many times the mean."""
    place: tuple[float, ...] = ()
    """The point that adds the most."""
    functions: tuple[int, ...] = ()
    """The level functions that matter."""
    elsewhere: float = 0.0
    """The size of what the others add."""


class _Nodes(NamedTuple):
    """Particles (n,) with the numbers of their strata, and what each would add if it were the only one."""

    strata: Tensor
    starts: Tensor
    points: Tensor
    gains: Tensor
    tilts: Tensor
    """The factor by which a control makes each likelier. The gains hold it."""
    curvatures: Tensor
    """The c of each."""
    stays: Tensor
    """The part of c Δu that a control could earn by staying, from a running term that the network has not learnt."""
    rates: Tensor
    """How much larger f_u is than at the start, times the whole time from there."""


@dataclass(frozen=True, eq=False)
class RareEvents:
    """It measures networks on the strata of a process, which no row of training comes from."""

    levels: Levels
    functions: tuple[int, ...]
    effort: int = 1
    _closer: dict[tuple[int, ...], "RareEvents"] = field(default_factory=dict)

    @staticmethod
    def of(levels: Levels) -> "RareEvents":
        """Look along all level functions."""
        return RareEvents(levels, tuple(range(len(levels))))

    def closer(self, network: nn.Module, found: Rare, random: Random) -> Rare:
        """Measure again with more particles, and only along the level functions that have mattered."""
        events = self._closer.setdefault(found.functions, RareEvents(self.levels, found.functions, _CLOSER))
        again = events.measure(network, random)
        return again._replace(error=again.error + found.elsewhere)

    @cached_property
    def _strata(self) -> Strata:
        """The strata of all level functions in one row."""
        chosen = torch.tensor(self.functions, device="cpu")
        strata = strata_of(self.levels, chosen, self.effort, Random("strata", self.effort))
        return Strata(*(part.flatten(0, 1) for part in strata))

    def _within(self, points: Tensor) -> Tensor:
        """Tell which strata (n, S) hold each point."""
        heights, thresholds = self.levels(points)[:, list(self.functions)], self._strata.thresholds.to(points)
        return (heights[:, None] > thresholds.view(-1, len(self.functions))).flatten(1)

    def holds(self, points: Tensor) -> Tensor:
        """Tell which points (n,) are rare, so that `measure` counts them. Steered paths count all they meet."""
        if not self.functions or self.levels.process.equation.is_steered:
            return torch.zeros_like(points[:, 0], dtype=torch.bool)
        return self._within(points).any(1)

    def measure(self, network: nn.Module, random: Random) -> Rare:
        """Sum the residual of a network over the rare strata."""
        if not self.functions:
            return Rare()
        process, count = self.levels.process, len(self.functions)
        probabilities, variances = (part.to(random.template) for part in self._strata[3:5])
        scouted = self._nodes(network, torch.full_like(probabilities, _SCOUTS).long(), random)
        needs = (scouted.gains.abs().view(-1, _SCOUTS).mean(1) * probabilities).view(-1, count).T
        needs = torch.nn.functional.max_pool1d(needs, 5, 1, 2).T.flatten().sqrt()  # Scouts miss the rim of a feature.
        counts = (1 + self.effort * _NODES * needs / needs.sum()).nan_to_num(1).long()
        counts = counts.clamp_max(self._strata.points.shape[1])
        nodes = self._nodes(network, counts, random)
        within = self._within(nodes.points)
        densities = within.to(probabilities) @ (counts / probabilities).nan_to_num(0, 0, 0)
        weights = torch.where(probabilities[nodes.strata] > 0, 1 / densities, 0).nan_to_num(0, 0, 0)
        if process.equation.is_steered:
            met = self._within(process.rows(_ORDINARY, random, network, louder=False)).to(weights).mean(0) > _MET
            is_met = met[nodes.strata]
            weights = weights * ~is_met / (1 + (weights * nodes.tilts)[is_met].sum())
        touched = self._strata.touched.to(weights).where(within, 1).amin(1)
        exposures = _exposures(nodes.rates, weights, touched)
        parts = weights * nodes.gains * torch.where(exposures < 0, 1 / (1 - exposures), exposures.exp())
        by_stratum = torch.zeros_like(probabilities).index_add_(0, nodes.strata, parts)
        doubts = (by_stratum * (_SURE * variances.sqrt()).clamp_max(_SURE).expm1()).view(-1, count).sum(0)
        sizes = by_stratum.abs().view(-1, count).sum(0)
        mean = parts.sum().item()
        error = math.hypot(doubts.norm().item(), _SURE * parts.norm().item(), _COARSE * mean)
        error += _SURE * abs((parts @ exposures.abs().clamp_max(1)).item())
        shares = (parts.abs() / parts.abs().sum()).nan_to_num(0)
        mean, error = _under_control(mean, error, nodes, shares)
        matter = sizes >= _MATTERS * sizes.max()
        outside = ~within.view(len(parts), -1, count)[:, :, matter].flatten(1).any(1)
        stopping, place = self._beyond_the_obstacle(network, random)
        return Rare(
            mean,
            error + stopping,
            self._concentration(nodes.starts, shares),
            place if stopping > error else tuple(nodes.points[shares.argmax()].tolist()),
            tuple(j for j, matters in zip(self.functions, matter.tolist(), strict=True) if matters),
            parts[outside].abs().sum().item() + stopping,
        )

    def _drawn(self, counts: Tensor, random: Random) -> tuple[Tensor, Tensor, Tensor]:
        """Draw so many particles from each stratum, and return their strata, starts and points."""
        with torch.device("cpu"):
            order, counts = random.permutation(self._strata.points.shape[1]).cpu(), counts.cpu()
            strata, ranks = (torch.arange(len(order)) < counts[:, None]).nonzero().T
            starts, points = (part[strata, order[ranks]] for part in self._strata[:2])
        return strata.to(random.template.device), starts.to(random.template), points.to(random.template)

    def _nodes(self, network: nn.Module, counts: Tensor, random: Random) -> _Nodes:
        """Evaluate particles. On the way to one, f and f_u are those at its start, until it comes to its stratum."""
        process, equation = self.levels.process, self.levels.process.equation
        strata, starts, points = self._drawn(counts, random)
        state, passed = state_at(equation, network, points), starts[:, -1] - points[:, -1]
        whole = starts[:, -1] - process.span[0]
        home = torch.cat([starts[:, :-1], points[:, -1:]], 1)
        at_home = equation.linearised(home, network(home)[:, 0].detach(), torch.zeros_like(home))
        curvatures, stays, exponents = (torch.zeros_like(passed) for _ in range(3))
        if equation.is_steered:
            running = equation.linearised(points, state.u, torch.zeros_like(points)).values - at_home.values
            dwelt = passed * (self._strata.probabilities / self._strata.touched).to(points)[strata]
            gained = (state.u - network(home)[:, 0].detach() + running * dwelt).nan_to_num(0, 0, 0)
            left = points[:, -1] - process.span[0]
            curvatures = self._curvatures(points, state.u, points - home, gained + running * left)
            stays = torch.minimum(curvatures * running, -curvatures * state.residual) * left
            stays = stays.nan_to_num(0, 0, 0).relu()
            usual = self._usual_exponents(network, points[:, -1], curvatures, random)
            exponents = (curvatures * (self._gains(network, starts, points) + running * dwelt) - usual).nan_to_num(
                0, 0, 0
            ).amin(0) + stays
        tilts = exponents.clamp_max(_LARGEST_EXPONENT).exp()
        gains = -state.residual * whole * (at_home.growth * passed).exp() * tilts
        rates = (state.rest.growth - at_home.growth) * whole
        return _Nodes(
            strata, starts, points, gains.nan_to_num(0, 0, 0), tilts, curvatures, stays, rates.nan_to_num(0, 0, 0)
        )

    def _curvatures(self, points: Tensor, u: Tensor, ways: Tensor, gained: Tensor) -> Tensor:
        """Return c = p · (b(p) - b(0)) / 2 a_ij p_i p_j, for the even slope p that gains so much along these ways."""
        equation = self.levels.process.equation
        diffusion = equation.diffusion(points)
        in_noise = (ways / diffusion.scales).nan_to_num(0, 0, 0)
        slopes = (gained[:, None] * in_noise / diffusion.scales / in_noise.square().sum(1, True)).nan_to_num(0, 0, 0)
        pushes = equation.linearised(points, u, slopes).drift - equation.linearised(points, u, 0 * slopes).drift
        return ((slopes * pushes).sum(1) / (2 * diffusion.crossed(slopes[:, None])[:, 0, 0])).nan_to_num(0, 0, 0)

    def _gains(self, network: nn.Module, starts: Tensor, points: Tensor) -> Tensor:
        """Return Δu (2, n) from starts to later points, by the network and by its base, with f as at the start."""
        home, passed = torch.cat([starts[:, :-1], points[:, -1:]], 1), starts[:, -1] - points[:, -1]
        paid = (
            self.levels.process.equation.linearised(home, network(home)[:, 0], torch.zeros_like(home)).values * passed
        )
        base = cast(PathNetwork, network).base
        changes = [(network(points) - network(starts))[:, 0] + paid, (base(points) - base(home))[:, 0]]
        return torch.stack(changes).detach().nan_to_num(0, 0, 0)

    def _usual_exponents(self, network: nn.Module, times: Tensor, curvatures: Tensor, random: Random) -> Tensor:
        """Return log E exp(c Δu) (2, n) over ordinary points of about these times: the sum of their weights."""
        process, bins = self.levels.process, 8
        starts = process.spread_over_focus(random.uniform(_ORDINARY // bins, len(process.geometric)))
        starts[:, -1], step = process.span[1], duration_of(process.span) / bins
        middles = process.span[1] - step * (torch.arange(bins).to(starts)[:, None] + 0.5)
        points = process.walk(starts, middles, random).flatten(0, 1)
        own = self._gains(network, starts.repeat(bins, 1), points).view(2, bins, -1)[
            :, ((process.span[1] - times) / step).long().clamp(0, bins - 1)
        ]
        return (curvatures[:, None] * own).logsumexp(2) - math.log(len(starts))

    def _beyond_the_obstacle(self, network: nn.Module, random: Random) -> tuple[float, tuple[float, ...]]:
        """Return the most that stopping in one stratum gains, and where. A path need only touch it."""
        if not (obstacles := self.levels.process.equation.obstacles) or self.effort > 1:
            return 0.0, ()
        touched = self._strata.touched.to(random.template)
        points = self._drawn(torch.full_like(touched, 4 * _SCOUTS), random)[2]
        values = network(points).detach()
        beyond = (
            torch.stack([side * (bound(points) - values) for bound, side in obstacles])
            .nan_to_num(0, 0, 0)
            .amax(0)
            .relu()
        )
        most, k = (touched * beyond.view(len(touched), -1).mean(1)).max(0)
        return _SURE * most.item(), tuple(points[int(k) * 4 * _SCOUTS].tolist())

    def _concentration(self, starts: Tensor, shares: Tensor) -> float:
        """Return 1/√ of the share of the focus that the sum comes from, by the three axes along which it is least."""
        process = self.levels.process
        if (box := process.equation.problem.box).focal_point is not None:
            return 1.0
        unit = box.shown.space_time(process.span).to_unit(starts)
        widths = 2 * (shares @ (unit - shares @ unit).square()).sqrt()  # This is exact for an exponential tail.
        spanned = [not axis.focus or axis.focus[0] < axis.focus[1] for axis in box.axes]
        least = sorted(width for width, counts in zip(widths.tolist(), spanned, strict=True) if counts)[:3]
        return math.prod(min(max(width, 0.01), 1) for width in least) ** -0.5


def _exposures(rates: Tensor, weights: Tensor, touched: Tensor) -> Tensor:
    """Return about ∫ f_u dτ over a visit to each node: its mean over all paths, divided by the chance of a visit.

    A place where f_u is very negative can take no more than all that the paths which touch it are worth.
    """
    parts = weights * torch.stack([rates.clamp_max(0), rates.clamp_min(0)])
    lowest, highest = (parts.sum(1).square() / (parts @ touched)).nan_to_num(0, 0, 0)
    return rates.clamp(lowest, highest.clamp_max(_LARGEST_EXPONENT))


def _under_control(mean: float, error: float, nodes: _Nodes, shares: Tensor) -> tuple[float, float]:
    """Turn a mean E with its error into log(1 + cE) / c with its error. The size of c is taken for either sign of E."""
    if not (c := (shares @ nodes.curvatures.abs()).item()):
        return mean, error

    def transformed(value: float) -> float:
        return math.copysign(math.log1p(c * abs(value)) / c, value)

    stays = (shares @ nodes.stays).item()  # Arriving early pays so much more, and few particles do.
    if (shares @ (nodes.curvatures.abs() / c - 1).abs()).item() + stays > _COARSE:
        return 0.0, (1 + stays) * transformed((1 + _GUESSED) * abs(mean) + error)
    return transformed(mean), max(abs(transformed(mean + sign * error) - transformed(mean)) for sign in (1, -1))
