"""The directions along which a network's jets are taken, such that their second derivatives add up to Σ a_ij ∂_i ∂_j.

That sum is carried forward as one channel of its own (Li et al., 2024), so no Hessian is formed.
"""

from functools import lru_cache
from typing import Protocol

import torch
from torch import Tensor

from lightning_pmsm.networks.paths.sums import Diffusion
from lightning_pmsm.symbolic.basis import Basis

_HAIR = 1e-10
"""All directions get this share more diffusion, so that the channels still span them where there is none."""


@lru_cache(maxsize=32)
def basis_of(directions: int) -> Basis:
    """Return the channels of the value, the slope along each direction, and the sum of their second derivatives."""
    return Basis.of([(k,) for k in range(directions)], (tuple((1.0, (k, k)) for k in range(directions)),))


def root_of(crossed: Tensor, duration: float) -> Tensor:
    """Return the triangular R with R Rᵀ equal to the diffusion (..., I, I) among some inputs of size one."""
    crossed = crossed.nan_to_num(0, 0, 0)
    crossed.diagonal(0, -2, -1).mul_(1 + _HAIR).add_(_HAIR / duration)
    return torch.linalg.cholesky_ex(crossed).L


class Frame(Protocol):
    """D directions at each of n points."""

    def gradient(self, channels: Tensor) -> Tensor:
        """Turn the slopes (D, n) along them into the gradient (n, columns)."""

    def pulled_back(self, along: Tensor) -> Tensor:
        """Return the factors (D, n) on those slopes that give the derivative along vectors (n, columns)."""


class InputFrame:
    """One direction for each of a few inputs with these gradients (n, I, columns), however many axes there are."""

    def __init__(self, gradients: Tensor, diffusion: Diffusion, duration: float) -> None:
        self._gradients, self._root = gradients, root_of(diffusion.crossed(gradients), duration)
        self.slopes = self._root.permute(2, 0, 1)
        """Those (D, n, I) of the inputs."""

    def gradient(self, channels: Tensor) -> Tensor:
        in_inputs = torch.linalg.solve_triangular(self._root.mT, channels.T[:, :, None], upper=True)
        return (in_inputs.mT @ self._gradients)[:, 0]

    def pulled_back(self, along: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._root, self._gradients @ along[:, :, None], upper=False)[:, :, 0].T


class AxisFrame:
    """One direction for each column, for noise without correlation. The columns vary over about these `lengths`."""

    def __init__(self, diffusion: Diffusion, lengths: Tensor, duration: float) -> None:
        scales = diffusion.scales[:1] if (diffusion.scales == diffusion.scales[:1]).all() else diffusion.scales
        self.steps = (scales.square() + _HAIR * lengths.square() / duration).sqrt()
        """The lengths (n, columns) of the directions, or a single row of them."""

    def gradient(self, channels: Tensor) -> Tensor:
        return channels.T / self.steps

    def pulled_back(self, along: Tensor) -> Tensor:
        return (along / self.steps).T
