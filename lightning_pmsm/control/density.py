"""Whether a problem is one of a density, and the frames, sizes and weights of its network if so."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor, nn

from lightning_pmsm.control.capacity import MOST_PARAMETERS, Size, work_of
from lightning_pmsm.control.scales import smoothest_jets
from lightning_pmsm.networks.density import DensityNetwork, Frame, PeakNetwork, Shape, chebyshev, entries
from lightning_pmsm.networks.jets import evaluate_jets
from lightning_pmsm.networks.mlp import Piecewise
from lightning_pmsm.problem.basis import Basis
from lightning_pmsm.problem.caching import cached_on_problem
from lightning_pmsm.problem.domain import Random, at_random_times
from lightning_pmsm.problem.kolmogorov import Kolmogorov, NoDensityError, kolmogorov_form
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.ensemble import Ensemble, simulate
from lightning_pmsm.sampling.mixture import Mixture
from lightning_pmsm.sampling.seeds import constant_jets, start_values

_POINTS = 4000
_CONCENTRATED = 0.05
"""Half of the box must lie below this share of the highest initial value."""
_NEGLIGIBLE = 1e-4
"""Of the height: what a wall may give to the density."""
_MOST_REWEIGHTED = 1.0
_FEW_AXES, _MOST_AT_WALLS = 3, 0.05
"""With more axes the general network would be further off than one that overlooks a wall which this share reaches."""

_NODES = 64
_FRAME_DEGREES, _TRAINED_DEGREES = {True: 24, False: 7}, {True: 4, False: 7}
"""By whether the peaks stay Gaussian. If not, a frame has sampling noise, and no term that training could not undo."""
_MOST_AFFINE, _MOST_AT_FIRST = 1700, 2600
"""Parameters."""
_DEPTH, _FIRST_WIDENING, _WIDENING = 2, 1.5, 1.25
_LEAST_WIDTH = 2
_TAIL = 2.0
"""Residuals count half where log u is so many times further below the height than at a typical draw."""


class Density(NamedTuple):
    """A problem as one of a density. With an `objection`, its network would leave out something that matters."""

    form: Kolmogorov
    ensemble: Ensemble
    objection: str


def density_of(problem: Problem) -> Density:
    """Raises NoDensityError if the network cannot hold the solution at all."""
    if isinstance(found := _density_or_refusal(problem.forward), str):
        raise NoDensityError(found)
    return found


@cached_on_problem
def _density_or_refusal(problem: Problem) -> Density | str:
    try:
        with torch.device("cpu"), torch.no_grad():
            return _examined(problem)
    except NoDensityError as error:
        return str(error)


def _examined(problem: Problem) -> Density:
    box, random = problem.box, Random("density")
    pool = at_random_times(box.sample(_POINTS, random), problem.time, random)
    if any(box.periodic):
        raise NoDensityError("an axis is periodic")
    if len(problem.fields) == 1 and (values := start_values(problem, 0)(pool)).min() < 0:
        raise NoDensityError("the initial data are negative somewhere")
    form = kolmogorov_form(problem)
    if values.median() > _CONCENTRATED * values.max():
        raise NoDensityError("the initial data fill the box")
    ensemble = simulate(form, box, problem.time)
    if not form.log_start(ensemble.draw((problem.time[0],) * 2, _POINTS, random)).isfinite().all():
        raise NoDensityError("the initial data are not positive around their peaks")
    objections = {
        "the density reaches a wall": ensemble.share_at_walls > _MOST_AT_WALLS
        or (ensemble.reaches_a_wall and box.dimension <= _FEW_AXES),
        "a wall feeds the density": _is_fed(problem, ensemble, pool, random),
        "a rate of growth reshapes the density": ensemble.reweighted > _MOST_REWEIGHTED,
    }
    return Density(form, ensemble, next((words for words, holds in objections.items() if holds), ""))


def _is_fed(problem: Problem, ensemble: Ensemble, pool: Tensor, random: Random) -> bool:
    """Whether a wall's condition asks for more than next to nothing."""
    height, duration = ensemble.frames.log_height.amax(1).min().exp(), problem.time[1] - problem.time[0]
    particles = ensemble.draw(problem.time, _POINTS, random)
    for wall in problem.walls:
        points = torch.cat([wall.placed(problem.box, pool, random), wall.placed(problem.box, particles)])
        values, slopes = wall.conditions.at(points).linearised(constant_jets(wall.conditions, points, (0.0,)))
        smoothest = points.new_tensor(smoothest_jets(wall.conditions.basis, problem.box, duration))
        if (_NEGLIGIBLE * height * (slopes.abs() * smoothest[:, None, None]).amax((1, 3)) < values.abs().T).any():
            return True
    return False


def frames_on(ensemble: Ensemble, span: tuple[float, float]) -> list[Frame]:
    """Each peak's, as Chebyshev series."""
    steps, nodes = ensemble.frames, np.polynomial.chebyshev.chebpts1(_NODES)
    first, last = torch.searchsorted(steps.times, steps.times.new_tensor(span)).tolist()
    near = slice(max(first - 4, 0), last + 4)
    fit = np.linalg.pinv(np.polynomial.chebyshev.chebvander(nodes, _FRAME_DEGREES[ensemble.gaussian] - 1))

    def series(values: Tensor) -> Tensor:
        spline = CubicSpline(steps.times[near].numpy(), values.numpy())
        return torch.from_numpy(np.tensordot(fit, spline(span[0] + (span[1] - span[0]) * (nodes + 1) / 2), 1))

    parts = [series(v) for v in (steps.mean[near], torch.linalg.inv(steps.colouring[near]), steps.log_height[near])]
    return [Frame(steps.times.new_tensor(span), *(part[:, k] for part in parts)) for k in range(ensemble.peaks)]


def frames_as_mixture(networks: Piecewise, t: float) -> Mixture | None:
    """At a time of the forward problem; None for a general network."""
    if not isinstance(network := networks.at(t), DensityNetwork):
        return None
    frames = [peak.frame for peak in network.peaks]
    parts = (frame.at(chebyshev(frame.tau(frame.span.new_tensor([t])), len(frame.mean))) for frame in frames)
    means, whitening, log_heights = map(torch.cat, zip(*parts, strict=True))
    colouring = torch.linalg.inv(whitening)
    return Mixture((log_heights + torch.linalg.slogdet(colouring)[1]).softmax(0), means, colouring @ colouring.mT)


def tail_weights(network: nn.Module, points: Tensor) -> Tensor:
    """The factor (n,) on residuals of log u. These grow in the tails, where they do the least harm."""
    assert isinstance(network, DensityNetwork)
    depth = network.log_height(points[:, -1]) - evaluate_jets(network, points, Basis(logarithm=True))[0, :, 0]
    return 1 / (1 + (2 * depth.clamp_min(0) / (points.shape[1] + 1) / _TAIL).square())


@dataclass(frozen=True)
class DensityCapacity:
    """The networks for a density; see `Capacity`. Peaks that stay Gaussian start with next to no tanh units."""

    problem: Problem
    width: int

    @cached_property
    def _ensemble(self) -> Ensemble:
        return density_of(self.problem).ensemble

    def shape(self, width: int) -> Shape:
        """Of each peak's network."""
        gaussian, d = self._ensemble.gaussian, self.problem.box.dimension
        full = self._ensemble.peaks * _TRAINED_DEGREES[gaussian] * entries(d, True).shape[1] <= _MOST_AFFINE
        return Shape(width, _DEPTH, not gaussian, _TRAINED_DEGREES[gaussian], full)

    def _size(self, width: int) -> Size:
        return Size(width, (), self._ensemble.peaks * self.shape(width).parameters(self.problem.box.dimension))

    def levels(self) -> list[Size]:
        """Level 0, and all above it that stay within the limit."""
        width = _LEAST_WIDTH if self._ensemble.gaussian else round(_FIRST_WIDENING * self.width)
        while width > _LEAST_WIDTH and self._size(width).parameters > _MOST_AT_FIRST:
            width -= 1
        sizes = [self._size(width)]
        while (size := self._size(width := max(round(_WIDENING * width), width + 2))).parameters <= MOST_PARAMETERS:
            sizes.append(size)
        return sizes

    def step_work(self, size: Size, rows: int) -> float:
        """The work of a Gauss-Newton step."""
        channels, d = len(self.problem.equations.lean.basis), self.problem.box.dimension
        return work_of(size.parameters, rows, rows * channels * self._ensemble.peaks * (_DEPTH * size.width + 3 * d))

    def network(self, span: tuple[float, float], width: int, random: Random) -> DensityNetwork:
        """The frames' own Gaussians."""
        return DensityNetwork([PeakNetwork.new(f, self.shape(width), random) for f in frames_on(self._ensemble, span)])
