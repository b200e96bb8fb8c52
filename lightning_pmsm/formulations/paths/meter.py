"""The error of a solution without walls, from its residual along paths.

By the formula of Feynman and Kac, the error at a point is the mean of the discounted residual that the paths from that
point gather. The sum varies little from path to path, since the residual is small. At a focal point its mean is a
correction, and what is left is the sampling error and the bias of having linearised the equation.

What too few of these paths meet is left to `RareEvents`, and a better control than the network's to `Policies`.
"""

import itertools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import torch
from torch import Tensor

from lightning_pmsm.estimation.defect_correction import ErrorField
from lightning_pmsm.estimation.measurement import Measurement, Slab, root_mean_square, variation
from lightning_pmsm.estimation.meter import ErrorMeter
from lightning_pmsm.estimation.residuals import held_out_residuals
from lightning_pmsm.estimation.verdict import DEFAULT_TOLERANCE, allowed_error
from lightning_pmsm.formulations.paths.equation import Local
from lightning_pmsm.formulations.paths.policies import Policies
from lightning_pmsm.formulations.paths.process import Process
from lightning_pmsm.formulations.paths.rare import Rare, RareEvents
from lightning_pmsm.formulations.paths.residuals import State, contact_rate, state_at
from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.paths.network import PathNetwork
from lightning_pmsm.sampling.region import INTERIOR

_STEPS, _PATHS, _MOST_BATCHES = 16, 1024, 8
"""A batch has so many paths of so many steps. A focal point gets up to so many batches, if those will suffice."""
_AIM = 0.25
"""They aim at this share of the tolerance."""
_PER_START, _SLABS, _POINTS = 8, 4, 1000
_SURE, _STEPS_BIAS = 1.5, 0.1
"""The error of a correction is so many standard errors, and that share of itself for the paths' coarse steps."""
_BEYOND_TRAINING = 2.0
"""An error from rare places that is so many times the ordinary one is no tail of that: in ordinary problems it is a
tenth at most. Above the tolerance it is a slab's `noise_error`, since training does not lower it either."""


class Sums(NamedTuple):
    """What each path (n,) has gathered."""

    errors: Tensor
    """The mean of these is the true solution less the network's."""
    bias: Tensor
    """The mean of these is about what the equation's curvature adds to that."""


@dataclass(frozen=True, kw_only=True)
class PathMeter(ErrorMeter):
    """It measures the error in the focus, and corrects the value at a focal point."""

    process: Process
    events: RareEvents
    policies: Policies

    def measure(self, inherited: ErrorField | None) -> tuple[Measurement, ErrorField]:
        errors, box, (start, end) = self.correction.own_errors(self.random), self.problem.box, self.process.span
        network, correction = cast(PathNetwork, errors.network), 0.0
        rare, times = self._rare(network), (start, end) if box.focal_point is None else (end, end)
        if box.focal_point is None:
            ends = [start + (end - start) * k / _SLABS for k in range(_SLABS)] + [end]
            slabs = [self._in_focus(network, span, span) for span in itertools.pairwise(ends)]
        elif box.ranges:
            slab = self._in_focus(network, (start, end), times)
            slabs = [replace(slab, mean=[0.0], variance=[slab.variance[0] + slab.mean[0] ** 2])]
        else:
            slab, correction = self._at_the_point(network, rare.mean)
            slabs = [slab]
        at_a_point = box.focal_point is not None and not box.ranges
        unknown = rare.error if at_a_point else rare.concentration * (abs(rare.mean) + rare.error)
        residuals = held_out_residuals(network, self.terms, self.source, _POINTS // 2, self.random)
        worst, ordinary = residuals.worst, root_mean_square(slabs)[0]
        if unknown > max(_BEYOND_TRAINING * ordinary, allowed_error(self.tolerance) * variation(slabs)[0]):
            slabs, worst = [replace(slab, noise_error=[unknown]) for slab in slabs], {INTERIOR: list(rare.place)}
        else:
            slabs = [replace(slab, error=[math.hypot(slab.error[0], unknown)]) for slab in slabs]
        error = math.hypot(ordinary, unknown)
        measurement = Measurement(slabs, [error], [0.0], [], residuals.sizes, worst, self.correction.overfit)
        if at_a_point:
            return measurement, self._around_the_point(errors, error, correction)
        return measurement, resized(errors, self.process.in_focus(_POINTS, times, self.random), error)

    def _rare(self, network: PathNetwork) -> Rare:
        """Ask the witnesses that share no paths with training, and look closer at what matters to the tolerance."""
        rare = self.events.measure(network, self.random)
        values = network(self.process.spread_over_focus(self.random.uniform(_POINTS, len(self.problem.coordinates))))
        size = values.square().mean().sqrt() if self.problem.box.focal_point else values.std()
        if rare.error > allowed_error(self.tolerance) * size.item():
            rare = self.events.closer(network, rare, self.random)
        missed, place = self.policies.missed(network, abs(rare.mean) + rare.error, self.random)
        return Rare(error=missed, place=place) if missed else rare

    def _around_the_point(self, errors: ErrorField, error: float, correction: float) -> ErrorField:
        """Give the parts of the error the size that is left at the focal point, and all of it around that.

        The correction is a constant, so the slopes at the point and the values beside it keep their errors.
        """
        around = self.process.starts(_POINTS, self.random)
        size = errors.values(around).square().sum(2).mean().sqrt().item()
        errors = resized(errors, around, max(size, math.hypot(error, correction)))
        point, units = self.process.in_focus(1, (self.process.span[1],) * 2, self.random), errors.changes[:, :1] * 0
        units[-1] = 1  # The last parameter is the bias of the last layer.
        constant = resized(replace(errors, changes=units), point, 1.0)
        elsewhere = errors.changes - constant.changes * (constant.values(point) * errors.values(point))[0]
        return replace(errors, changes=torch.cat([elsewhere, (constant.changes * error).nan_to_num(0, 1, -1)], 1))

    def _in_focus(self, network: PathNetwork, span: Span, times: Span) -> Slab:
        """Measure the mean square error at these times. Products of different paths from one start have no bias.

        They miss what no two paths from one start meet, which the mean over all starts does not. Half of the starts
        are drawn by their residuals, since an error may sit in a corner of the focus.
        """
        pool = self.process.in_focus(_POINTS, times, self.random)
        state = state_at(self.process.equation, network, pool)
        starts, weights = by_sizes(pool, state.residual.square(), 2 * _PATHS // _SLABS // _PER_START, self.random)
        sums = self._gathered(network, starts.repeat_interleave(_PER_START, 0))
        errors = sums.errors.view(-1, _PER_START)
        squares, errors = weights * (errors.mean(1).square() - errors.var(1) / _PER_START), weights[:, None] * errors
        error = (squares.mean().clamp_min(0) + squares.std() / len(squares) ** 0.5).sqrt()
        error = (
            error.maximum(errors.mean().abs() + errors.std() / errors.numel() ** 0.5)
            + (weights[:, None] * sums.bias.view_as(errors)).mean().abs()
        )
        return Slab(span, [state.u.mean().item()], [state.u.var().item()], [error.nan_to_num(math.inf).item()])

    def _at_the_point(self, network: PathNetwork, rare: float) -> tuple[Slab, float]:
        """Correct the network by the paths from the focal point and by the `rare` part. Return what is left."""
        span = self.process.span
        starts = self.process.in_focus(_PATHS, (span[1], span[1]), self.random)
        value, batches = network(starts[:1]).item(), [self._gathered(network, starts)]
        aim = _AIM * (self.tolerance or DEFAULT_TOLERANCE) * abs(value)
        needed = (_SURE * batches[0].errors.std().item() / max(aim, 1e-300)) ** 2 / _PATHS
        if needed < _MOST_BATCHES:
            batches += [self._gathered(network, starts) for _ in range(int(needed))]
        errors, bias = (torch.cat(parts) for parts in zip(*batches, strict=True))
        ordinary, sampling = errors.mean().nan_to_num(0, 0, 0), _SURE * errors.std() / len(errors) ** 0.5
        correction = ordinary + rare
        if self.corrects:
            network.shift += correction / network.slope_in_core(network.shapes(starts[:1]), network(starts[:1]))[0, 0]
        left = torch.hypot(sampling, _STEPS_BIAS * ordinary if self.corrects else correction) + bias.mean().abs()
        slab = Slab(span, [0.0], [(value + correction.item()) ** 2], [left.nan_to_num(math.inf).item()])
        return slab, correction.item()

    def _gathered(self, network: PathNetwork, starts: Tensor) -> Sums:
        """Sum the residual along a path from each start, until it comes to rest on any obstacle."""
        process, equation = self.process, self.process.equation
        roots = process.roots(starts, _STEPS, self.random)
        points = process.walk(starts, process.span[0] + roots.square(), self.random, network)
        states = [state_at(equation, network, step) for step in points]
        weights = 2 * roots * (starts[:, -1] - process.span[0]).sqrt() / _STEPS
        for state, own in zip(states, weights, strict=True):
            own *= process.fading.moving_share(state.u, state.gradient, state.rest.drift, own)
        growth = torch.stack([state.rest.growth for state in states])
        residuals, stopped = torch.stack([s.residual for s in states]), torch.stack([s.stopped for s in states])
        times = torch.cat([starts[None, :, -1], points[:, :, -1]])
        so_far = roots.new_ones(_STEPS, _STEPS).tril()  # CUDA has no deterministic cumulative sum.
        discounts = (so_far @ (growth * -times.diff(dim=0))).exp()
        running = so_far.tril(-1) @ stopped.to(roots) == 0
        gains = -residuals * torch.where(stopped, 1 / contact_rate(equation), weights)
        gains = gains.masked_fill(self.events.holds(points.flatten(0, 1)).view_as(gains), 0)
        errors = (discounts * running * gains).sum(0)
        on_contact = (discounts * running * stopped * gains.abs()).sum(0)  # Where to stop is uncertain by as much.
        if equation.is_linear:
            return Sums(errors, on_contact)
        if equation.is_steered and not equation.is_noisy:  # Nothing shows the error's slope, so no residual may cancel.
            return Sums(errors, (discounts * running * gains.abs()).sum(0))
        size, duration = errors.square().mean().sqrt(), (starts[:, -1] - process.span[0]).clamp_min(1e-300)
        bends = torch.stack(
            [
                self._bend(equation.at(step, network), state, size, duration)
                for step, state in zip(points, states, strict=True)
            ]
        )
        return Sums(errors, on_contact + (discounts * running * weights * bends).sum(0))

    @staticmethod
    def _bend(local: Local, state: State, size: Tensor, duration: Tensor) -> Tensor:
        """Return what the equation's curvature makes of an error of this size, whose slope lies along the solution's.

        The sums of the paths scatter by as much as the noise changes the error along them, which gives its slope.
        """
        diffusion, linearised = local
        lively = (2 * duration * diffusion.crossed(state.gradient[:, None])[:, 0, 0]).sqrt()
        share = torch.where(lively > 0, size / lively, size / state.u.abs()).nan_to_num(0, 1, 1).clamp_max(1)
        sides = [
            linearised(state.u + sign * size, state.gradient * (1 + sign * share[:, None])).values for sign in (1, -1)
        ]
        return ((sides[0] + sides[1]) / 2 - state.rest.values).abs()


def by_sizes(pool: Tensor, sizes: Tensor, n: int, random: Random) -> tuple[Tensor, Tensor]:
    """Draw n of these points, half evenly and half by their sizes (m,), with the weights that undo that."""
    sizes = sizes.nan_to_num(0, 0, 0)
    chances = (1 + (sizes / sizes.mean()).nan_to_num(1)) / 2
    chosen = random.weighted(chances, n)
    return pool[chosen], 1 / chances[chosen]


def resized(errors: ErrorField, points: Tensor, error: float) -> ErrorField:
    """Scale the parts of an error, so that their root mean square on the points is `error`."""
    size = errors.values(points).square().sum(2).mean().sqrt()
    return replace(errors, changes=errors.changes * (error / size).nan_to_num(1, 1, 1))
