"""The other solutions that the verdict leaves possible. Error bars are how far a number moves among them."""

import math
import statistics
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from lightning_pmsm.estimation.bars import EXPLAINED, LINEAR, estimate_in
from lightning_pmsm.estimation.estimate import Estimate, sizes_of
from lightning_pmsm.estimation.measurement import Measurement
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.networks.approximation import Approximation, evaluate_jets
from lightning_pmsm.networks.piecewise import Piecewise
from lightning_pmsm.outputs.errors import Shifted
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.symbolic.basis import Basis


class Judged(NamedTuple):
    """The part of a solution whose error a linearisation can tell."""

    until: float | None
    """It ends at this time of the user's. A steady one has none."""
    stated: float
    """Its relative error by the verdict."""
    carried: float
    """Its relative error by the measurements, which is what the neighbours carry."""


def judged_part(
    problem: Problem, measured: Sequence[Measurement], verdict: Mapping[str, Any], finished: bool
) -> Judged | None:
    """Return the part up to the first span of time whose error is too large or was not measured, if there is one."""
    own = Estimate.of(measured)
    estimate = estimate_in(verdict) if "error_estimate" in verdict else own.error
    if problem.span is None:
        return Judged(None, estimate, own.error) if estimate <= LINEAR else None
    sign = -1 if problem.backward else 1
    spans = [(slab.span[1], error) for slab, error in own.by_slab if slab.span]
    if by_time := verdict.get("by_time", [])[::sign]:
        told = [(sign * row["to" if sign > 0 else "from"], row["error"]) for row in by_time]
    else:
        told = spans
    if finished and max(error for _, error in told) < EXPLAINED * estimate:
        told = [(end, estimate) for end, _ in told]  # The verdict does not say when this error arose.
    if not (count := next((k for k, (_, error) in enumerate(told) if not error <= LINEAR), len(told))):
        return None
    until = told[count - 1][0]
    if finished and count == len(told):
        return Judged(problem.end_time, estimate, own.error)
    stated, carried = ([error**2 for end, error in part if end <= until] or [0.0] for part in (told, spans))
    return Judged(sign * until, math.sqrt(statistics.fmean(stated)), math.sqrt(statistics.fmean(carried)))


def raised(
    network: Piecewise, neighbours: Sequence[Piecewise], part: Judged, measured: Sequence[Measurement], problem: Problem
) -> list[Piecewise]:
    """Return neighbours that carry the stated error.

    What they lack of it was found by other means, and may lie where they do not differ at all. So besides that they
    are scaled up, two more join them: u + e (u - mean) and u + e · variation, with e² = stated² - carried².
    """
    if part.carried >= EXPLAINED * part.stated:
        return list(neighbours)
    lacking, pieces = math.sqrt(part.stated**2 - part.carried**2), list(network.networks)
    factor = part.stated / part.carried if part.carried else 1.0
    others: list[list[nn.Module]] = [
        [Shifted(*pair, factor) for pair in zip(pieces, n.networks, strict=True)] for n in neighbours
    ]
    slabs, box = [slab for piece in measured for slab in piece.slabs], problem.forward.box
    means = [statistics.fmean(column) for column in zip(*(slab.mean for slab in slabs), strict=True)]
    changes = [(lacking, [-lacking * mean for mean in means]), (0.0, [lacking * size for size in sizes_of(measured)])]
    end = box.span and box.span[1]
    if network.at(end).gaussians_at(end) is not None:  # A density stays zero in most of the box.
        changes = [(lacking, [0.0] * len(means))]
    others += [[Moved(piece, gain, shifts, box) for piece in pieces] for gain, shifts in changes]
    return [network.with_networks(networks) for networks in others]


class Moved(Approximation):
    """A network whose fields u have become (1 + gain) u + shift. The shift ends with the focus, as the verdict does."""

    def __init__(self, network: nn.Module, gain: float, shifts: Sequence[float], box: Box) -> None:
        super().__init__()
        self.network, self._gain, self._shifts, self._box = network, gain, shifts, box

    def forward(self, points: Tensor) -> Tensor:
        return self.jets(points, Basis())[0]

    def jets(self, points: Tensor, basis: Basis) -> Tensor:
        jets, fields = evaluate_jets(self.network, points, basis), len(self._shifts)
        change = torch.zeros_like(jets)
        change[:, :, :fields] = self._gain * jets[:, :, :fields]
        change[0, :, :fields] += self._box.in_focus(points)[:, None] * jets.new_tensor(self._shifts)
        return jets + change
