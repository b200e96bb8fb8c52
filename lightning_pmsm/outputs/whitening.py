"""Coordinates in which a posterior is nearly round, even where it is a thin ridge that the ends of the ranges cut off.

The map follows the simulator of Geweke, Hajivassiliou and Keane: each range in turn is placed within the interval that
the earlier ones leave it. It uses the logistic distribution for the normal one, since its tails never round to zero.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

_EDGE = 1e-15
"""Shares stay this far from zero and one, so that their normal quantiles are finite."""
_UNIFORM_PRECISION = 12.0


@dataclass(frozen=True)
class Whitening:
    """It maps all of space onto the shares Φ(z) of the prior. Far from the ends, they are `centre` + `factor` @ w."""

    centre: Tensor
    factor: Tensor
    """This is lower triangular."""

    @staticmethod
    def around(best: Tensor, curvature: Tensor) -> "Whitening":
        """Make the map for an optimum z, at which the energy has this curvature, the prior's included."""
        identity, density = torch.eye(len(best)).to(best), (-best.square() / 2).exp() / (2 * math.pi) ** 0.5
        precision = (curvature - identity) / density.outer(density) + _UNIFORM_PRECISION * identity
        return Whitening(torch.special.ndtr(best), torch.linalg.cholesky(torch.linalg.inv(precision)))

    def __call__(self, w: Tensor) -> tuple[Tensor, Tensor]:
        """Return z (S, k), and up to a constant the logarithm (S,) of the volume of shares for each volume of w."""
        shares, rising, falling = self.centre.expand_as(w), logsigmoid(w), logsigmoid(-w)
        log_volume = (rising + falling).sum(1)
        for k, column in enumerate(self.factor.T):
            lower, upper = -shares[:, k] / column[k], (1 - shares[:, k]) / column[k]
            below_lower, above_upper = logsigmoid(lower), logsigmoid(-upper)
            below_upper, above_lower = above_upper + upper, below_lower - lower
            below = torch.logaddexp(below_lower + falling[:, k], below_upper + rising[:, k])
            above = torch.logaddexp(above_lower + falling[:, k], above_upper + rising[:, k])
            shares = torch.addr(shares, below - above, column)
            log_volume += below_upper + above_lower - below - above
        return torch.special.ndtri(shares.clamp(_EDGE, 1 - _EDGE)), log_volume
