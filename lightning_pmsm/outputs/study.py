"""What an output does as the ranges vary by their distributions: its spread, and which ranges cause that."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_pmsm.geometry.random import sobol
from lightning_pmsm.outputs.errors import Measurer
from lightning_pmsm.outputs.evaluation import PROBED_FROM
from lightning_pmsm.outputs.places import Places
from lightning_pmsm.problem.ranges import Range
from lightning_pmsm.tables.arrays import Array

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
_EVALUATIONS = 8e6
"""A study evaluates the fields about so often, unless it is told how many settings to take."""
_MOST_SETTINGS, _FEWEST_DRAWS = 50_000, 64
_CHECKED_SETTINGS = 16
_BATCHES = 8


def drawn_settings(ranges: Sequence[Range], shares: Tensor) -> dict[str, Tensor]:
    """Turn points (n, ranges) of the unit cube into settings that have the ranges' distributions."""
    return {entry.name: entry.quantiles(column) for entry, column in zip(ranges, shares.T, strict=True)}


@dataclass(frozen=True)
class Study:
    """An output at the settings of Saltelli's scheme (2010): two sets, and the first with each range of the second."""

    ranges: Sequence[Range]
    shares: Tensor
    """The settings (2 + ranges, draws, ranges), as shares of their distributions."""
    values: Tensor
    error: float
    """The root mean square of the output's estimated error, or infinity if that is not known."""

    @staticmethod
    def of(
        measurer: Measurer, ranges: Sequence[Range], held: Mapping[str, float], settings: int | None, share: float = 1.0
    ) -> "Study":
        """Evaluate an output at so many settings, or else at as many as a `share` of the usual work allows."""

        def places(shares: Tensor) -> Places:
            fixed = {name: torch.full_like(shares[:, 0], value) for name, value in held.items()}
            return Places(len(shares), fixed | drawn_settings(ranges, shares))

        cost = measurer.cost(places(sobol(PROBED_FROM, 2 * len(ranges))[:, : len(ranges)]))
        wanted = (settings or min(share * _EVALUATIONS / cost, _MOST_SETTINGS)) / (2 + len(ranges))
        rounded = math.ceil if settings else math.floor
        draws = max(2 ** rounded(math.log2(max(wanted, 1))), _FEWEST_DRAWS)
        first, second = sobol(draws, 2 * len(ranges)).chunk(2, 1)
        mixed = [torch.where(row, second, first) for row in torch.eye(len(ranges), dtype=torch.bool)]
        shares = torch.stack([first, second, *mixed])
        values = measurer.values(places(shares.flatten(0, 1))).view(shares.shape[:2])
        error = measurer.overall_error(places(first[:_CHECKED_SETTINGS]), values[0, :_CHECKED_SETTINGS], 2)
        return Study(ranges, shares, values, error)

    def summary(self) -> dict[str, Any]:
        """Return the statistics. They leave out the settings at which the output is undefined."""
        defined = self.values[self.values.isfinite()].numpy()
        defined = defined if len(defined) else np.full(1, np.nan)
        means = torch.stack([batch.nanmean() for batch in self.values.chunk(_BATCHES, 1)])
        first, total = (dict(zip((r.name for r in self.ranges), row, strict=True)) for row in self._indices().tolist())
        return {
            "mean": float(defined.mean()),
            "std": float(defined.std()),
            "quantiles": dict(zip(LEVELS, np.quantile(defined, LEVELS).tolist(), strict=True)),
            "first": first,
            "total": total,
            "undefined": (~self.values.isfinite()).double().mean().item(),
            "settings": self.values.numel(),
            "error": self.error,
            "sampling_error": means.std().item() / _BATCHES**0.5,
        }

    def _indices(self) -> Array:
        """Return Sobol's first and total indices (2, ranges), from the draws at which every value is defined."""
        from scipy.stats import sobol_indices

        defined = self.values.isfinite().all(0)
        if defined.sum() < 2:
            return np.full((2, len(self.ranges)), np.nan)
        # SciPy needs all 2^k draws. One that has the mean throughout adds nothing to the sums whose ratios it takes.
        values = self.values.where(defined, self.values[:2, defined].mean()).numpy()[:, None]
        # It fails on a single range, so the two plain sets stand in for two more.
        found = sobol_indices(func={"f_A": values[0], "f_B": values[1], "f_AB": values}, n=len(defined))
        return np.clip([found.first_order[2:], found.total_order[2:]], 0, 1)
