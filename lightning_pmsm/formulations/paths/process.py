"""The paths of the linearised equation's own process. They start at late times, and run back toward the data."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from lightning_pmsm.formulations.paths.equation import Equation
from lightning_pmsm.formulations.paths.fading import Fading
from lightning_pmsm.geometry.axes import Span, at_time, duration_of
from lightning_pmsm.geometry.constants import constant, sent
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.paths.sums import Diffusion
from lightning_pmsm.symbolic.basis import FieldFunction, with_gradient

_SCATTER = 0.06
"""Rows start around a single place, as far as its noise carries in this share of the time, for the sake of slopes."""
_EARLIEST = 1e-3
"""No path goes further back than to this share of the root of its time."""
_LOUDER = 1.5
"""In one dimension the loudest path has so much more noise. In many, a little more on every axis goes as far."""
_STEPS_FOR_ROWS, _POINTS, _STARTS, _CALMEST = 4, 8, 400, 1e24


def _root_of(correlation: Tensor) -> Tensor:
    """Return R with RᵀR equal to a correlation. It is symmetric, so that it changes smoothly along a path."""
    sizes, directions = torch.linalg.eigh(correlation)
    return (directions * sizes.clamp_min(0).sqrt()[..., None, :]) @ directions.mT


@dataclass(frozen=True, eq=False)
class Process:
    """dX = b dτ + √(2a) dW, by Euler's steps. The drift b is the equation's slope in the gradient."""

    equation: Equation

    @property
    def span(self) -> Span:
        """The whole time, forward."""
        return self.equation.span

    @cached_property
    def fading(self) -> Fading:
        """How its control wears the data down."""
        with torch.device("cpu"), torch.no_grad():
            return Fading.of(self.equation, self.starts(_STARTS, Random("fading")))

    @cached_property
    def _ends(self) -> list[list[float]]:
        """The lower and the upper end of each column."""
        problem = self.equation.problem
        ends = [[axis.lower for axis in problem.box.axes], [axis.upper for axis in problem.box.axes]]
        periodic = [(axis, side) for axis, flag in enumerate(problem.box.periodic) for side in (0, 1) if flag]
        passable = problem.box.walls if problem.controls and not self.equation.factors else ()
        for axis, side in (*problem.infinite, *periodic, *passable):
            ends[side][axis] = math.inf if side else -math.inf
        return ends

    @cached_property
    def geometric(self) -> list[bool]:
        """Whether each column's noise grows in proportion to it from an end at zero. It then moves in its logarithm."""
        points = self.equation.problem.box.points(_POINTS, self.span, Random("geometric"))
        scales, found = self.equation.diffusion(points).scales, []
        for k, ends in enumerate(zip(*self._ends, strict=True)):
            doubled = points.clone()
            doubled[:, k] *= 2
            positive = ends == (0, math.inf) and bool(scales[:, k].all())
            found.append(positive and bool((self.equation.diffusion(doubled).scales / scales)[:, k].min() > 1.7))
        return found

    def stepped(
        self, points: Tensor, drift: Tensor, durations: Tensor, normal: Tensor, diffusion: Diffusion | None = None
    ) -> Tensor:
        """Move points back in time by durations (n,), given standard normal numbers of their shape."""
        (scales, correlation), durations = diffusion or self.equation.diffusion(points), durations[:, None]
        root = sent(self._constant_root, points) if correlation.ndim == 2 else _root_of(correlation)
        noise = (normal[:, None] @ root)[:, 0]
        drift = torch.cat([drift[:, :-1], -torch.ones_like(durations)], 1)
        change = drift * durations + (2 * durations).sqrt() * scales * noise
        moved = points + change
        if any(self._ending):
            near_an_end = self._toward_an_end(points + drift * durations, scales, durations, noise)
            moved = torch.where(constant(self._ending, points, torch.bool), near_an_end, moved)
        if any(self.geometric):
            grown = points * (change / points - durations * (scales / points).square()).exp()
            moved = torch.where(constant(self.geometric, points, torch.bool), grown, moved)
        return moved.clamp(*(constant(ends, points) for ends in self._ends))

    @cached_property
    def _constant_root(self) -> Tensor:
        with torch.device("cpu"):
            point = self.equation.problem.box.points(1, self.span, Random())
            return _root_of(self.equation.diffusion(point).correlation)

    @cached_property
    def _ending(self) -> list[bool]:
        """Whether each column is an axis of space with a finite end that its paths can reach, as a variance's can."""
        axes, columns = self.equation.problem.box.space_dimension, enumerate(zip(*self._ends, strict=True))
        return [k < axes and not self.geometric[k] and any(map(math.isfinite, ends)) for k, ends in columns]

    def _toward_an_end(self, means: Tensor, scales: Tensor, durations: Tensor, noise: Tensor) -> Tensor:
        """Draw the distance from the nearer end as the square of a normal number, with the step's mean and variance.

        Paths crowd at an end where their noise vanishes, and Euler's steps would miss that.
        """
        lower, upper = (constant(ends, means) for ends in self._ends)
        means = means.clamp(lower, upper)
        inward = torch.where(means - lower <= upper - means, 1.0, -1.0)
        distances = torch.minimum(means - lower, upper - means)
        variances = durations * (scales.square() + self.equation.diffusion(means).scales.square())
        calm = (2 * distances.square() / variances).nan_to_num(1).clamp(1, _CALMEST)
        centre = (calm - 1 + (calm * (calm - 1)).sqrt()).sqrt()
        return means + inward * distances * ((centre + inward * noise).square() / (1 + centre.square()) - 1)

    def walk(
        self,
        points: Tensor,
        times: Tensor,
        random: Random,
        solution: FieldFunction | None = None,
        loudness: Tensor | float = 1.0,
    ) -> Tensor:
        """Return the paths (K, n, columns) from these points at the times (K, n), as any `solution` steers them."""
        equation, found = self.equation, []
        for t in times:
            normal, durations = loudness * random.normal(*points.shape), (points[:, -1] - t).clamp_min(0)
            if solution is not None and equation.is_steered:
                diffusion, linearised = equation.at(points, solution)
                u, gradient = with_gradient(lambda z: solution(z)[:, 0], points)
                drift = linearised(u, gradient).drift.nan_to_num(0, 0, 0)
                drift *= self.fading.moving_share(u, gradient, drift, durations)[:, None]
                points = self.stepped(points, drift, durations, normal, diffusion)
            else:
                points = self.stepped(points, equation.plain_drift(points), durations, normal)
            found.append(points)
        return torch.stack(found)

    def roots(self, starts: Tensor, steps: int, random: Random) -> Tensor:
        """Draw √τ (steps, n) for each path, one in each of so many equal parts, since the most happens at the data."""
        shares = 1 - (torch.arange(steps, device=starts.device)[:, None] + random.uniform(steps, len(starts))) / steps
        return (starts[:, -1] - self.span[0]).sqrt() * shares.clamp_min(_EARLIEST)

    def in_focus(self, n: int, span: Span, random: Random) -> Tensor:
        """Draw uniform points of the focus in a span of time."""
        return self._onto_single_places(self.equation.problem.box.shown.points(n, span, random))

    def spread_over_focus(self, unit: Tensor) -> Tensor:
        """Map points of the unit cube to those at which the answer is wanted. A focal point has the last time."""
        box, (start, end) = self.equation.problem.box, self.span
        times = end if box.focal_point else start + (end - start) * unit[:, -1]
        return self._onto_single_places(at_time(box.shown.spread(unit[:, :-1]), times))

    def _onto_single_places(self, points: Tensor) -> Tensor:
        for k, axis in enumerate(self.equation.problem.box.axes):
            if axis.focus and axis.focus[0] == axis.focus[1]:
                points[:, k] = axis.focus[0]
        return points

    def starts(self, n: int, random: Random) -> Tensor:
        """Draw the points at which rows' paths begin: at the last time, and unless the focus is a point at any."""
        box, (start, end) = self.equation.problem.box, self.span
        points = self.in_focus(n, (end, end), random)
        spread = points.new_full((n,), _SCATTER * duration_of(self.span))
        scattered = self.stepped(points, torch.zeros_like(points), spread, random.normal(*points.shape))
        single = [bool(axis.focus and axis.focus[0] == axis.focus[1]) for axis in box.axes]
        points = torch.where(constant(single, points, torch.bool), scattered, points)
        if box.focal_point is None:
            shares = random.uniform(len(points[::2]))
            shares[::2] **= 4  # A steep drift takes all other paths away from the edge of the focus at the data.
            points[::2, -1] = start + (end - start) * shares.clamp_min(_EARLIEST**2)
        return points

    def rows(self, n: int, random: Random, solution: FieldFunction | None = None, louder: bool = True) -> Tensor:
        """Draw n points along paths. A few are `louder`, or the network would be free where only rare paths go."""
        starts = self.starts(-(-n // _STEPS_FOR_ROWS), random)
        times = self.span[0] + self.roots(starts, _STEPS_FOR_ROWS, random).square()
        loudness = 1 + _LOUDER * random.uniform(len(starts), 1) ** 4 / self.equation.problem.box.space_dimension**0.5
        points = self.walk(starts, times, random, solution, loudness if louder else 1).flatten(0, 1)
        return points[random.permutation(len(points))[:n]]
