"""How far an answer runs ahead or behind in time, where errors grow in an unstable state before a front arrives.

A front that its tail pulls gets its speed from values far below a network's error, so no change of the network shows
what they do. The error e of a field that diffuses obeys e_t = D Δe - v·∇e + σ e + r, with the residual r. By Feynman
and Kac it is a mean over paths dX = -v ds + √(2D) dW that run backward from (x, t),

    e(x, t) = E[ ∫ w(s) r(X_s, s) ds + Σ w(s) j(X_s, s) ],    w(s) = exp ∫_s^t σ,

where j is the answer's jump at each handover, and its misfit at the start. Paths start where the field changes, with a
density ∝ |u_t|. Their mean gives <e, u_t> / |u_t|, which is the error that a shift in time makes, and at most |e|.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import torch
from torch import Tensor

from lightning_pmsm.analysis.amplitudes import governing_equations
from lightning_pmsm.analysis.boundary import boundary_parts
from lightning_pmsm.geometry.axes import Span, at_time, duration_of
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.approximation import jets_on_cpu
from lightning_pmsm.networks.piecewise import Piecewise
from lightning_pmsm.problem.interfaces import space_order
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.seeds import constant_jets, start_values
from lightning_pmsm.symbolic.basis import Basis
from lightning_pmsm.symbolic.integrals import holds_any

_PATHS, _CANDIDATES, _SURVEYED = 2000, 20_000, 1000
_LEAST_GROWTH = 5.0
"""Below so many e-foldings over the whole time, the defect correction follows the growth."""
_STEPS_PER_FOLDING, _MOST_STEPS = 5, 150
_SURE = 3.0
"""A mean over the paths counts from so many standard errors. Below that the standard error does, since the true error
of five runs on Fisher's equation was two to nine times as large."""
_FEWEST_PATHS = 20
"""If fewer paths carry all the weight, they have lingered in a thin unstable layer, which diffusion keeps stable."""


def lag_errors(problem: Problem, networks: Piecewise) -> list[float]:
    """Return the least that can be assumed of each field's root mean square error: zero, unless it is unstable."""
    fields = range(len(problem.real_fields))
    plain = set(problem.time_orders) == {1} and problem.is_local and not problem.interfaces
    if problem.equations.is_linear or not (plain and problem.scope.complete):
        return [0.0 for _ in fields]
    with torch.device("cpu"):
        return [_Field(problem, networks, f).lag_error() for f in fields]


class _Coefficients(NamedTuple):
    """The r and σ (n,), and the v and D (n, d), of the error's equation at some points."""

    residual: Tensor
    growth: Tensor
    velocity: Tensor
    diffusion: Tensor


@dataclass(frozen=True)
class _Field:
    problem: Problem
    networks: Piecewise
    f: int

    def lag_error(self) -> float:
        problem, random, span = self.problem, Random("lag"), cast(Span, self.problem.span)
        if not self._diffuses():
            return 0.0
        rate = self._reaction_rate(problem.box.points(_SURVEYED, span, random))
        if not rate * duration_of(span) > _LEAST_GROWTH:
            return 0.0
        candidates = problem.box.points_in_focus(_CANDIDATES, span, random)
        changes = jets_on_cpu(self.networks, candidates, Basis.of([(problem.box.dimension,)]))[1, :, self.f]
        shares = changes.abs().cumsum(0) / changes.abs().sum()
        chosen = torch.searchsorted(shares, (torch.arange(_PATHS).to(shares) + 0.5) / _PATHS).clamp_max(len(shares) - 1)
        step = max(1 / (_STEPS_PER_FOLDING * rate), duration_of(span) / _MOST_STEPS)
        errors, weights = self._errors(candidates[chosen], step, random)
        if not weights.sum().square() / weights.square().sum() >= _FEWEST_PATHS:
            return 0.0
        errors *= changes[chosen].sign() * changes.abs().mean() / changes.square().mean().sqrt()
        mean, noise = errors.mean().abs().item(), errors.std().item() / math.sqrt(_PATHS)
        return mean if mean > _SURE * noise else noise

    def _reaction_rate(self, points: Tensor) -> float:
        """Return the largest σ that the field's values have without its slopes, which only steepen it."""
        values = jets_on_cpu(self.networks, points, Basis())[0]
        return self._coefficients(points, constant_jets(self.problem.equations, points, values)).growth.max().item()

    def _diffuses(self) -> bool:
        """Tell whether the field's equation has no derivatives but its own u_t, u_x and u_xx along each axis."""
        equations, time = self.problem.equations, self.problem.box.dimension
        own = governing_equations(self.problem)[self.f]
        terms = [(f, i) for k, c, f in equations.dependencies if k == own and c for _, i in equations.basis.channels[c]]
        plain = all(f == self.f and len(i) <= 2 and len(set(i)) == 1 and i != (time, time) for f, i in terms)
        return plain and (self.f, (time,)) in terms and any(len(index) == 2 for _, index in terms)

    def _coefficients(self, points: Tensor, jets: Tensor) -> _Coefficients:
        """Other fields may hold the growth back, so σ is at most that of the fastest mode of all the reactions."""
        problem, basis, time = self.problem, self.problem.equations.basis, self.problem.box.dimension
        residuals, slopes = problem.equations.at(points).linearised(jets)
        rows = governing_equations(problem)
        capacities = slopes[rows, basis.indices.index((time,)), :, range(len(rows))]
        slopes = (slopes[rows] / capacities[:, None, :, None]).nan_to_num(0, 0, 0)
        growth = -slopes[self.f, 0, :, self.f]
        if len(rows) > 1:
            growth = growth.minimum(torch.linalg.eigvals(-slopes[:, 0].transpose(0, 1)).real.amax(1))
        by_order = points.new_zeros(3, *points.shape)
        for channel, slope in zip(basis.channels[1:], slopes[self.f, 1:, :, self.f], strict=True):
            for weight, index in (term for term in channel if len(term[1]) <= 2):
                by_order[len(index), :, index[0]] += weight * slope
        residual = (residuals[:, rows[self.f]] / capacities[self.f]).nan_to_num(0, 0, 0)
        return _Coefficients(residual, growth, by_order[1, :, :time], (-by_order[2, :, :time]).clamp_min(0))

    def _errors(self, starts: Tensor, longest_step: float, random: Random) -> tuple[Tensor, Tensor]:
        """Return each path's sum and its last weight, by Euler-Maruyama steps that are sampled at random times."""
        box, name, scope = self.problem.box, self.problem.real_fields[self.f], self.problem.scope
        absorbing = [
            part
            for part in boundary_parts(self.problem)
            if any(holds_any(condition, [name]) and not space_order(condition, scope) for condition in part.conditions)
        ]
        x, t = box.space(starts).clone(), starts[:, -1].clone()
        weights, errors = torch.ones_like(t), torch.zeros_like(t)
        pieces = list(zip(self.networks.networks, cast(Sequence[Span], self.networks.spans(box.span)), strict=True))
        for k, (network, (begin, end)) in reversed(list(enumerate(pieces))):
            marks = torch.linspace(end, begin, math.ceil((end - begin) / longest_step) + 1, dtype=t.dtype)
            for mark in marks[1:].tolist():
                if not (moving := t > mark).any():
                    continue
                step = t[moving] - mark
                ago = step * random.uniform(len(step))
                points = torch.column_stack([x[moving], t[moving] - ago])
                found = self._coefficients(points, jets_on_cpu(network, points, self.problem.equations.basis))
                errors[moving] += weights[moving] * (found.growth * ago).exp() * found.residual * step
                noise = (2 * found.diffusion * step[:, None]).sqrt() * random.normal(*found.diffusion.shape)
                moved = at_time(x[moving] - found.velocity * step[:, None] + noise, mark)
                weights[moving] *= (found.growth * step).exp()
                for part in absorbing:
                    weights[moving] *= part.depth(moved) < 0
                x[moving], t[moving] = box.space(box.kept_inside(at_time(box.fold(box.space(moved)), mark))), mark
            points = at_time(x, begin)
            before = jets_on_cpu(pieces[k - 1][0], points, Basis())[0] if k else start_values(self.problem, 0)(points)
            jumps = (jets_on_cpu(network, points, Basis())[0] - before)[:, self.f]
            errors += torch.where(starts[:, -1] > begin, weights * jumps, 0)
        return errors, weights
