"""Importance sampling, ∫f ≈ mean f(x)/q(x), at scrambled Sobol points x of a Gaussian mixture q fitted to |f|."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lightning_pmsm.geometry.axes import at_time
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.mixture import Mixture
from lightning_pmsm.geometry.random import Random, sobol
from lightning_pmsm.sampling.hmc import draw_seeds
from lightning_pmsm.sampling.monitor import effective_size

Integrand = Callable[[Tensor], Tensor]
"""An integrand maps positions (n, d) in the box to values (n,)."""

BATCHES = 16
"""The draws come in so many batches, each with its own scrambling. Their scatter gives the sampling error."""
_PILOT, _ROUNDS, _SEEDS = 8192, 4, 1000
_EFFICIENT = 0.7
"""A mixture is good enough once its effective sample size is this share of the draws."""
_MOST_PARTS, _POINTS_PER_ENTRY = 16, 2
_WIDE_SHARE, _BOX_SHARE = 0.2, 0.03
"""These shares of the draws cover the mixture's tails, and the whole box."""
_CLIPPED, _LEAST_ACCEPTED = 1e-4, 1e-3
"""Rejection sampling leaves out this share of the mass, where the mixture covers it worst."""
_POSITIONS_AT_ONCE = 2**15


class Sampled(NamedTuple):
    """A value and its standard error, which is infinite if it is not known."""

    value: NDArray[np.float64]
    error: NDArray[np.float64]


def jackknifed(batches: Tensor, statistic: Callable[[Tensor], Tensor] = lambda mean: mean) -> Sampled:
    """Apply a statistic s to the mean of B batches, with the jackknife error √((B - 1)/B · Σ (s_(-b) - mean)²)."""
    count, total = len(batches), batches.sum(0)
    others = torch.stack([statistic((total - batch) / (count - 1)) for batch in batches])
    return Sampled(statistic(total / count).numpy()[()], (others.std(0) * (count - 1) / count**0.5).numpy()[()])


class Importance:
    """An importance sampler for an integrand. `guess` is a mixture close to it; without one, it is searched for."""

    def __init__(
        self, integrand: Integrand, box: Box, guess: Mixture | None, random: Random, t: float | None = None
    ) -> None:
        self._integrand, self._box, self._random, self._t = integrand, box, random, t
        self._within = box.space(box.kept_inside(at_time(box.from_unit(random.template.new_full((1, 1), 0.5)), t)))[0]
        if guess is None:
            seeds = draw_seeds(lambda x: (integrand(x).square() + 1e-300).log(), box, _SEEDS, random, burn_in=4)
            seeds = box.space(box.kept_inside(at_time(seeds, t)))
            guess = self._fitted(seeds, torch.ones_like(seeds[:, 0]))
        self._pilot = torch.zeros(1, dtype=torch.float64)
        self._proposal = best = self._defensive(guess)
        self.centre, self.deviations = guess.means[0], guess.covariances[0].diagonal().sqrt()
        """The rough mean and standard deviations of the position under |integrand|."""
        for refits in range(_ROUNDS + 1):
            x, weights = self._weighted(_PILOT)
            if (size := effective_size(weights.abs())) > effective_size(self._pilot.abs()):
                best, self._pilot, shares = self._proposal, weights, weights.abs() / weights.abs().sum()
                self.centre = shares @ x
                self.deviations = (shares @ (x - self.centre).square()).sqrt()
            if refits == _ROUNDS or not 1 < size < _EFFICIENT * _PILOT:
                break
            sizes = weights.abs().clamp_max(weights.abs().mean() * _PILOT**0.5)
            self._proposal = self._defensive(self._fitted(x, sizes * effective_size(sizes) / sizes.sum()))
        self._proposal = best

    def drawing_from(self, random: Random) -> "Importance":
        """Return a copy that draws from another random stream."""
        other = copy.copy(self)
        other._random = random
        return other

    def _fitted(self, x: Tensor, counts: Tensor) -> Mixture:
        parts = counts.sum().item() / (_POINTS_PER_ENTRY * (x.shape[1] + 1) * (x.shape[1] + 2) / 2)
        return Mixture.fitted(x, counts, min(math.ceil(parts), _MOST_PARTS), self._random)

    def _defensive(self, mixture: Mixture) -> Mixture:
        """Add wide parts that keep the weights bounded, as in a defensive mixture (Hesterberg, 1995)."""
        box, one = self._box, mixture.shares.new_ones(1)
        variances = (one.new_tensor(box.lengths) / 3).square().diag()
        everywhere = Mixture(one, box.from_unit(one[None] / 2), variances[None])
        wide = mixture.widened(1 + 2 / box.dimension**0.5)
        return Mixture.joined((1 - _WIDE_SHARE - _BOX_SHARE, mixture), (_WIDE_SHARE, wide), (_BOX_SHARE, everywhere))

    @property
    def negative_share(self) -> float:
        """The negative part's share of the integral of |integrand|, or NaN if that integral is zero."""
        return (self._pilot.clamp_max(0).sum().abs() / self._pilot.abs().sum()).item()

    def _draws(self, unit: Tensor, axes: Sequence[int] = (), held: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return positions (G, m, d) and their weights 1/(m q) (G, m). One outside is moved in, with no weight."""
        x, log_density = self._proposal.draws(unit.clamp(1e-12, 1 - 1e-12), axes, held)
        inside = self._box.holds(at_time(x.flatten(0, 1), self._t)).view(x.shape[:2])
        volumes = torch.where(inside, (-log_density).exp() / len(unit), 0)
        return torch.where(inside[:, :, None], x, self._within), volumes

    def _weighted(self, n: int) -> tuple[Tensor, Tensor]:
        """Draw independent positions (n, d), with weights (n,) whose mean is the integral."""
        (x,), (volumes,) = self._draws(self._random.uniform(n, 1 + self._box.dimension))
        return x, (n * volumes * self._integrand(x).detach()).nan_to_num(0, 0, 0)

    def _sobol(self, n: int, axes: int) -> Iterator[Tensor]:
        for seed in self._random.integers(2**31, BATCHES).tolist():
            yield sobol(max(n // BATCHES, 1), 1 + axes, seed)

    def nodes(self, n: int) -> tuple[Tensor, Tensor]:
        """Return n positions (n, d) with their volumes (n,), as one rule of quadrature."""
        unit = torch.cat(list(self._sobol(n, self._box.dimension)))
        (x,), (volumes,) = self._draws(unit)
        return x, volumes

    def integrals(self, summed: Callable[[Tensor, Tensor], Tensor], n: int) -> Tensor:
        """Return each batch's sum of a function of positions (m, d) and volumes (m,), from n draws in all."""
        batches = []
        for unit in self._sobol(n, self._box.dimension):
            parts = ((part, *self._draws(part)) for part in unit.split(_POSITIONS_AT_ONCE))
            batches.append(sum(summed(x[0], volumes[0] * len(part) / len(unit)) for part, x, volumes in parts))
        return torch.stack([torch.as_tensor(batch) for batch in batches])

    def across(self, integrand: Integrand, axes: Sequence[int], held: Tensor, n: int) -> Tensor:
        """Integrate over all other axes (batches, G), from n draws for each of the values `held` (G, a) of these."""
        unit, parts = torch.cat(list(self._sobol(n, self._box.dimension - len(axes)))), []
        for part in held.split(max(_POSITIONS_AT_ONCE // len(unit), 1)):
            x, volumes = self._draws(unit, axes, part)
            terms = torch.where(volumes > 0, integrand(x.flatten(0, 1)).view_as(volumes) * volumes, 0)
            parts.append(BATCHES * terms.unflatten(1, (BATCHES, -1)).sum(2).T)
        return torch.cat(parts, 1)

    def accepted(self, n: int) -> Tensor:
        """Draw n independent positions (n, d) in proportion to the integrand, by rejection sampling."""
        weights = self._pilot.clamp_min(0).sort(descending=True).values
        above = weights.cumsum(0) - weights * torch.arange(1, len(weights) + 1)
        bound = min(weights[above <= _CLIPPED * weights.sum()][-1], weights.mean() / _LEAST_ACCEPTED)
        kept, count = [], 0
        while count < n:
            x, weights = self._weighted(_PILOT)
            kept.append(x[self._random.uniform(_PILOT) * bound < weights])
            count += len(kept[-1])
        return torch.cat(kept)[:n]
