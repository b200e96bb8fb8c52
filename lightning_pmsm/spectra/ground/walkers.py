"""Samples that follow ψ² while it is trained, by Hamiltonian Monte Carlo in a batch of chains."""

import math

import torch
from torch import Tensor

from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.ground_state import GroundState
from lightning_pmsm.symbolic.basis import with_gradient

_ACCEPTED, _WAY, _MOST_LEAPS = 0.8, 1.4, 5
"""The step adapts to this share of accepted moves. A move goes so many deviations, in at most so many leaps."""
_SITES_AT_ONCE = 12_000


class Walkers:
    """The positions `x` of the chains. Their own covariance is the metric."""

    def __init__(self, network: GroundState, x: Tensor, random: Random) -> None:
        self._network, self.x, self._random, self._step = network, x, random, x.shape[1] ** -0.25
        self._root = x.std(0).diag()

    @property
    def leaps(self) -> int:
        return min(math.ceil(_WAY / self._step), _MOST_LEAPS)

    def _slopes(self, x: Tensor) -> tuple[Tensor, Tensor]:
        parts = [
            with_gradient(self._network.logarithm, part)
            for part in x.split(_SITES_AT_ONCE // len(self._network.windows))
        ]
        values, slopes = map(torch.cat, zip(*parts, strict=True))
        return 2 * values, 2 * slopes @ self._root

    def move(self, adapting: bool = True) -> None:
        """Make one transition. One that is `adapting` leaves ψ² only nearly invariant."""
        x, momenta = self.x, self._random.normal(*self.x.shape)
        (logs, forces), steps = self._slopes(x), self._step * (0.5 + self._random.uniform(len(x), 1))
        before = logs - momenta.square().sum(1) / 2
        for _ in range(self.leaps):
            momenta = momenta + steps * forces / 2
            logs, forces = self._slopes(x := x + steps * momenta @ self._root.T)
            momenta = momenta + steps * forces / 2
        is_taken = self._random.uniform(len(x)).log() < logs - momenta.square().sum(1) / 2 - before
        self.x = torch.where(is_taken[:, None], x, self.x)
        if adapting:
            self._step = min(self._step * math.exp(is_taken.double().mean().item() - _ACCEPTED), 1.0)
            self._root = torch.linalg.cholesky(self.x.T.cov())
