"""A polynomial that stands for the sensors' readings around the best setting, where the chains spend their time."""

import itertools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_pmsm.geometry.random import Random
from lightning_pmsm.outputs.likelihood import Posterior

_HIGHEST_DEGREE, _MOST_TERMS, _SETTINGS_PER_TERM = 8, 250, 3
_MARGINS = (8.0, 4.0, 2.0)
"""The polynomial reaches so many deviations beyond the distance of a typical draw, by the first that it can."""
_FAITHFUL = 0.1
"""The errors of all of a sensor's readings together may be this share of the noise of one."""


@dataclass(frozen=True)
class EmulatedPosterior(Posterior):
    """Its misfits are polynomials in w = (Φ(z) - centre) @ to_ball where |w| ≤ 1, and elsewhere the solution's."""

    centre: Tensor
    to_ball: Tensor
    factors: Tensor
    """For each term, the columns that it is the product of. The last column holds ones."""
    coefficients: list[Tensor]

    def misfits(self, z: Tensor) -> list[Tensor]:
        w = (torch.special.ndtr(z) - self.centre) @ self.to_ball
        if w.norm(dim=1).max() > 1:
            return super().misfits(z)
        terms = _terms(w, self.factors)
        return [terms @ coefficients for coefficients in self.coefficients]


def _terms(w: Tensor, factors: Tensor) -> Tensor:
    return torch.cat([w, torch.ones_like(w[:, :1])], 1)[:, factors].prod(2)


def emulated(posterior: Posterior, best: Tensor, curvature: Tensor, random: Random) -> Posterior:
    """Return a posterior that is far cheaper near the best z, or the given one if no polynomial is true to it there."""
    density = (-best.square() / 2).exp() / (2 * math.pi) ** 0.5
    to_deviations = torch.linalg.cholesky(curvature) / density[:, None]
    for margin in _MARGINS:
        if found := _fitted(posterior, torch.special.ndtr(best), to_deviations / (len(best) ** 0.5 + margin), random):
            return found
    return posterior


def _within_the_ranges(centre: Tensor, w: Tensor, to_ball: Tensor) -> Tensor:
    """Return the shares of points in the ball, mirrored into the ranges, or drawn in if that would leave the ball."""
    offsets = w @ torch.linalg.inv(to_ball)
    mirrored = 1 - ((centre + offsets) % 2 - 1).abs()
    room = (torch.where(offsets > 0, 1 - centre, centre) / offsets.abs()).amin(1, keepdim=True)
    drawn_in = centre + offsets * room.clamp_max(1) * w.norm(dim=1, keepdim=True)
    return torch.where(((mirrored - centre) @ to_ball).norm(dim=1, keepdim=True) <= 1, mirrored, drawn_in)


def _fitted(posterior: Posterior, centre: Tensor, to_ball: Tensor, random: Random) -> EmulatedPosterior | None:
    count = len(centre)
    degree = max(d for d in range(1, _HIGHEST_DEGREE + 1) if math.comb(count + d, d) <= _MOST_TERMS)
    factors = torch.tensor(list(itertools.combinations_with_replacement(range(count + 1), degree)))
    fitted = _SETTINGS_PER_TERM * len(factors)
    directions = random.normal(fitted + len(factors), count)
    w = directions / directions.norm(dim=1, keepdim=True) * random.uniform(len(directions), 1) ** (1 / count)
    levels = _within_the_ranges(centre, w, to_ball)
    terms, coefficients = _terms((levels - centre) @ to_ball, factors), []
    misfits = posterior.misfits(torch.special.ndtri(levels))
    inverse = torch.linalg.pinv(terms[:fitted])
    for channel, true in zip(posterior.channels, misfits, strict=True):
        coefficients.append(inverse @ true[:fitted])
        noise = channel.variances(true.square().sum(1)).min().sqrt()
        if not (terms @ coefficients[-1] - true)[fitted:].norm(dim=1).max() <= _FAITHFUL * noise:
            return None
    parts = (posterior.ranges, posterior.held, posterior.channels)
    return EmulatedPosterior(*parts, centre, to_ball, factors, coefficients)
