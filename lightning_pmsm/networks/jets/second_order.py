"""The product rule on jets whose derivatives are of at most second order in space, or of first in time."""

from functools import lru_cache

import torch
from torch import Tensor

from lightning_pmsm.symbolic.basis import Basis


def is_second_order(basis: Basis, time: int) -> bool:
    """Tell whether a basis has only derivatives that `Rules` can handle."""
    indices = [index for channel in basis.channels for _, index in channel]
    return all(len(index) < 2 or (len(index) == 2 and time not in index) for index in indices)


class Rules:
    """The product rule for jets (C, n, K) in one basis, on the device of `template`."""

    def __init__(self, basis: Basis, time: int, template: Tensor) -> None:
        first, left, right, weights = _tables(basis, time)
        self.first = first.to(template)
        """Each channel's weights (C, time + 1) on the first derivatives."""
        self._left, self._right = left.to(template.device), right.to(template.device)
        self._weights = weights.to(template)

    def crossed(self, a: Tensor, b: Tensor) -> Tensor:
        """Return Σ w a_i b_j (C, n) over each channel's second derivatives (i, j), summed over the last axis."""
        return self._weights @ (a[self._left] * b[self._right]).sum(2)

    def product(self, a: Tensor, b: Tensor) -> Tensor:
        """Multiply two jets, column by column: (ab)_ij = a b_ij + a_ij b + a_i b_j + a_j b_i."""
        jets = a[0] * b + a * b[0]
        jets[0] /= 2
        crossed = a[self._left] * b[self._right] + a[self._right] * b[self._left]
        return jets + torch.tensordot(self._weights, crossed, 1)


@lru_cache(maxsize=32)
def _tables(basis: Basis, time: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    parts = [(c, weight, index) for c, channel in enumerate(basis.channels) for weight, index in channel]
    seconds = [part for part in parts if len(part[2]) == 2]
    with torch.device("cpu"):
        first, weights = (torch.zeros(len(basis), size, dtype=torch.float64) for size in (time + 1, len(seconds)))
        for c, weight, index in parts:
            if len(index) == 1:
                first[c, index[0]] += weight
        for k, (c, weight, _) in enumerate(seconds):
            weights[c, k] = weight
        left, right = ([basis.indices.index((index[side],)) for *_, index in seconds] for side in (0, 1))
        return first, torch.tensor(left, dtype=torch.long), torch.tensor(right, dtype=torch.long), weights
