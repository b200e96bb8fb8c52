"""Named streams of random numbers."""

import hashlib

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from lightning_pmsm.geometry.constants import sent


def sobol(n: int, axes: int, seed: int = 0) -> Tensor:
    """Return the first points (n, axes) of a scrambled Sobol sequence in the unit cube, on the CPU in float64."""
    with torch.device("cpu"):
        return SobolEngine(axes, scramble=True, seed=seed).draw(n, dtype=torch.float64)


class Random:
    """A random stream named by a key such as (seed, "rows", step), so that no generator state needs saving.

    Numbers are drawn on the CPU in float64 and then follow `template`, so every device and rank sees the same ones.
    """

    def __init__(self, *key: object, template: Tensor | None = None) -> None:
        digest = hashlib.blake2b(repr(key).encode(), digest_size=7).digest()
        self.generator = torch.Generator("cpu").manual_seed(int.from_bytes(digest, "little"))
        self.template = torch.empty(0, dtype=torch.float64, device="cpu") if template is None else template

    def uniform(self, *shape: int) -> Tensor:
        """Draw uniform numbers in [0, 1)."""
        return sent(torch.rand(shape, generator=self.generator, dtype=torch.float64, device="cpu"), self.template)

    def stratified(self, n: int) -> Tensor:
        """Draw one uniform number in each of n equal parts of [0, 1), in order."""
        offsets = self.uniform(n)
        return (torch.arange(n, device=offsets.device) + offsets) / n

    def normal(self, *shape: int) -> Tensor:
        """Draw standard normal numbers to single precision, which is several times faster."""
        return sent(torch.randn(shape, generator=self.generator, dtype=torch.float32, device="cpu"), self.template)

    def integers(self, high: int, n: int) -> Tensor:
        """Draw n integers in [0, high)."""
        return sent(torch.randint(high, (n,), generator=self.generator, device="cpu"), self.template, torch.long)

    def permutation(self, n: int) -> Tensor:
        """Put the numbers 0 .. n - 1 in random order."""
        return sent(torch.randperm(n, generator=self.generator, device="cpu"), self.template, torch.long)

    def pick(self, rows: Tensor, n: int) -> Tensor:
        """Draw n of the rows, with replacement."""
        return rows[self.integers(len(rows), n)]

    def weighted(self, weights: Tensor, n: int) -> Tensor:
        """Draw n indices in proportion to the weights by systematic resampling (Kitagawa, 1996), in random order."""
        shares = weights / weights.max().clamp_min(1e-30) + 1e-30
        total = shares.cpu().cumsum(0).to(weights)  # CUDA has no deterministic cumulative sum
        marks = (self.permutation(n) + self.uniform(1)) / n * total[-1]
        return torch.searchsorted(total, marks).clamp_max(len(weights) - 1)

    def distinct(self, weights: Tensor, n: int) -> Tensor:
        """Draw n indices in proportion to the weights, without replacement (Efraimidis and Spirakis, 2006)."""
        return (weights / -self.uniform(len(weights)).clamp(1e-30, 1 - 1e-7).log()).topk(n).indices
