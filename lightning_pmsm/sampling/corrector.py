"""Our addition to the paper's advection: it keeps the samples on the structure, and finds new structure."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_pmsm.geometry.axes import at_time
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.random import Random

_LOST_BELOW = 0.02
_BIRTH_SHARE = 0.15
_SCOUTS = 10


@dataclass
class Corrector:
    """The correction of one slice's samples by the monitor m there. The `scouts` are trial positions."""

    box: Box
    monitor: Callable[[Tensor], Tensor]
    power: int
    scouts: Tensor
    t: float | None = None

    def __post_init__(self) -> None:
        self._scouted = self.monitor(self.scouts)

    def _threshold(self, values: Tensor, scouted: Tensor) -> Tensor:
        """Return the monitor below which a sample is off the structure."""
        best_scouts = scouted.topk(min(_SCOUTS, len(scouted))).values[-1]
        return _LOST_BELOW * torch.maximum(values.quantile(0.9), best_scouts)

    def health(self, x: Tensor) -> dict[str, float]:
        """Return the shares of the samples that are distinct, inside the box and on the structure."""
        values = self.monitor(x)
        on_structure = values > self._threshold(values, self._scouted)
        return {
            "distinct": len(x.unique(dim=0)) / len(x),
            "inside": self.box.contains(x).sum().item() / len(x),
            "on_structure": on_structure.sum().item() / len(x),
        }

    def correct(self, x: Tensor, moves: int, births: bool, random: Random) -> tuple[Tensor, dict[str, float]]:
        """Restart lost samples from others drawn ∝ m, replace a few by scouts on the structure, and move them all.

        A random step x → x' is accepted with the chance min(1, (m(x')/m(x))^(2/power)) (Metropolis et al., 1953), which
        leaves the density |u|² or ‖∇u‖² invariant. Also returns the shares restarted and born.
        """
        x, values, scouted = x.clone(), self.monitor(x), self._scouted
        threshold = self._threshold(values, scouted if births else torch.zeros_like(scouted))
        lost = values <= threshold
        restarted, born = int(lost.sum()), 0
        if restarted == len(x):
            x = self.scouts[random.weighted(scouted, len(x))]
        elif restarted:
            x[lost] = x[random.weighted(values * ~lost, restarted)]
        if births and (born := min(int((scouted > threshold).sum()), int(_BIRTH_SHARE * len(x)))):
            places = (lost + random.uniform(len(x))).topk(born).indices
            x[places] = self.scouts[random.distinct(scouted * (scouted > threshold), born)]
        return self._moved(x, moves, random), {"restarted": restarted / len(x), "born": born / len(x)}

    def _moved(self, x: Tensor, moves: int, random: Random) -> Tensor:
        """Make the Metropolis moves."""
        values = self.monitor(x)
        for _ in range(moves):
            proposal = self.box.jitter(x, random)
            proposed = self.monitor(proposal)
            accepted = random.uniform(len(x)) ** (self.power / 2) * values <= proposed
            accepted &= ~self.box.removed(at_time(proposal, self.t))
            x, values = torch.where(accepted[:, None], proposal, x), torch.where(accepted, proposed, values)
        return x
