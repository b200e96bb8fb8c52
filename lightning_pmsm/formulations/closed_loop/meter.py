"""The error of a value function, from the closed loop. It has two parts, of which neither looks at a residual.

The value differs from the cost J that its own law achieves, on new starts and with twice the steps of training. And J
is not the best: a player gains g by leaving the law. So the error is √(mean (u - J)² + (2 g)²), since a search finds
only a part of what can be gained. `Policies` also looks for a prize that is far from all these paths.
"""

import itertools
import math
from dataclasses import dataclass

import torch

from lightning_pmsm.estimation.defect_correction import ErrorField
from lightning_pmsm.estimation.measurement import Measurement, Slab, root_mean_square
from lightning_pmsm.estimation.meter import ErrorMeter
from lightning_pmsm.formulations.closed_loop.design import design_of
from lightning_pmsm.formulations.closed_loop.rollouts import feedback, followed
from lightning_pmsm.formulations.closed_loop.search import gains_by_search
from lightning_pmsm.formulations.closed_loop.starts import POOL, by_residual
from lightning_pmsm.formulations.paths.meter import resized
from lightning_pmsm.formulations.paths.policies import Policies
from lightning_pmsm.formulations.paths.process import Process
from lightning_pmsm.sampling.region import INTERIOR

_COORDINATES, _FEWEST_STARTS, _SLABS = 12_000, 480, 4
"""The starts have so many coordinates in all."""
_SEARCHED, _UNFOUND = 10, 2.0
"""One start in so many is searched from."""
_FAR = 3.0
"""A prize elsewhere counts if it is so many times the error that is known."""


@dataclass(frozen=True, kw_only=True)
class LoopMeter(ErrorMeter):
    """It measures the error in the focus."""

    process: Process
    policies: Policies

    def measure(self, inherited: ErrorField | None) -> tuple[Measurement, ErrorField]:
        errors, box, (start, end) = self.correction.own_errors(self.random), self.problem.box, self.process.span
        count = max(_COORDINATES // len(box.coordinates), _FEWEST_STARTS) // _SLABS
        spans = list(itertools.pairwise([start + (end - start) * k / _SLABS for k in range(_SLABS)] + [end]))
        spans = [(start, end)] if box.focal_point else spans
        times = [(end, end)] if box.focal_point else spans
        equation, network, steps = self.process.equation, errors.network, design_of(self.problem).steps
        pools = (self.process.in_focus(POOL * count, span, self.random) for span in times)
        drawn = [by_residual(equation, network, pool, count, self.random) for pool in pools]
        starts, weights = (torch.stack(part) for part in zip(*drawn, strict=True))
        shares, law = weights / weights.sum(1, keepdim=True), feedback(network)
        costs = followed([(equation, law)], starts.flatten(0, 1), 2 * steps).costs[0].view_as(shares)
        misfits = (network(starts.flatten(0, 1)).view_as(costs) - costs).nan_to_num(math.inf).abs()
        few = count // _SEARCHED
        gains = gains_by_search(self.problem, law, starts[:, :few].flatten(0, 1), steps, self.random).view(-1, few)
        lost = (shares[:, :few] * gains.square()).sum(1) / shares[:, :few].sum(1)
        squares, starts = (shares * misfits.square()).sum(1) + _UNFOUND**2 * lost, starts.flatten(0, 1)
        prize, place = self.policies.missed(network, _FAR * squares.max().sqrt().item(), self.random)
        means = (shares * costs.nan_to_num(0, 0, 0)).sum(1) * (box.focal_point is None)
        variances = (shares * (costs.nan_to_num(0, 0, 0) - means[:, None]).square()).sum(1)
        found = zip(spans, means.tolist(), variances.tolist(), (squares + prize**2).sqrt().tolist(), strict=True)
        slabs = [Slab(span, [mean], [variance], [error]) for span, mean, variance, error in found]
        error, worst = root_mean_square(slabs), list(place) if prize else starts[misfits.argmax()].tolist()
        residuals = {INTERIOR: error[0] / design_of(self.problem).variation}
        measurement = Measurement(slabs, error, [0.0], [], residuals, {INTERIOR: worst}, self.correction.overfit)
        return measurement, resized(errors, starts, error[0])
