"""Residuals on points that never train."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import nn

from lightning_pmsm.geometry.axes import at_time, duration_of
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.optim.terms import Term
from lightning_pmsm.sampling.region import INTERIOR
from lightning_pmsm.sampling.rows import RowSource

_EARLY_SHARE = 8


@dataclass(frozen=True)
class Residuals:
    """The sizes and worst points are by loss term."""

    sizes: dict[str, float]
    """The root mean square of the scaled residual."""
    worst: dict[str, list[float]]
    """The point of the largest residual."""
    typical: float
    """(mean √|r|)² of the equations on the structure, which a few singular points do not rule."""

    @property
    def total(self) -> float:
        """The sum over the terms, which is infinite if one is not finite."""
        total = sum(self.sizes.values())
        return total if math.isfinite(total) else math.inf


def held_out_residuals(
    network: nn.Module, terms: Mapping[str, Term], source: RowSource, n: int, random: Random
) -> Residuals:
    """Measure the equations on n uniform points and as many near the structure, and each condition on half of that.

    The anchors are also tried just after the start, where a solution that drops its structure must break the equation.
    Measurements are no equations, and are left out.
    """
    sizes, worst, typical, span = {}, {}, 0.0, source.region.span
    for name, term in ((name, term) for name, term in terms.items() if not term.has_targets):
        count = n if name == INTERIOR else n // 2
        points = torch.cat([source.anywhere(name, count, random), source.near_structure(name, count, random)])
        if name == INTERIOR and span:
            delays = duration_of(span) * 10 ** (-1 - 3 * random.uniform(n // _EARLY_SHARE))
            early = at_time(random.pick(source.anchors, len(delays)), span[0] + delays)
            points[-len(delays) :] = source.region.box.kept_inside(early)
        norms = term.residuals(network, points).cpu().double().norm(dim=1)
        sizes[name] = norms.square().mean().sqrt().item()
        worst[name] = points[int(norms.nan_to_num(math.inf).argmax())].tolist()
        if name == INTERIOR:
            typical = norms[count:].nan_to_num(1.0).sqrt().mean().square().item()
    return Residuals(sizes, worst, typical)
