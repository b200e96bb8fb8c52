"""The error of one piece of time, as the root sum of squares of its own parts and those that it inherits.

The defect correction sees only the span of ∂u/∂θ. So the own parts are multiplied by the least factor ≥ 1 that brings
them up to `_lost_share`, `_misfit`, `_unseen_change` and `_imbalance`, and that is at least `_growth` / _SEEN_GROWTH.
These safeguards are our own.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from lightning_pmsm.analysis.scales import median
from lightning_pmsm.estimation.balance import imbalance
from lightning_pmsm.estimation.defect_correction import DRAWS, DefectCorrection, ErrorField
from lightning_pmsm.estimation.flatness import with_flat_fields
from lightning_pmsm.estimation.measurement import ORIGINS, Inference, Measurement, Slab, origin_of, slab_spans
from lightning_pmsm.estimation.residuals import held_out_residuals
from lightning_pmsm.geometry.axes import Span, at_time, duration_of
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.approximation import evaluate_jets
from lightning_pmsm.networks.gauge import setting_polynomials
from lightning_pmsm.optim.terms import Term
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.bisection import graded_points
from lightning_pmsm.sampling.monitor import SEEN_BY_UNIFORM, effective_size
from lightning_pmsm.sampling.region import INITIAL, INTERIOR
from lightning_pmsm.sampling.rows import RowSource
from lightning_pmsm.symbolic.basis import Basis

_PARTS = 1 + DRAWS
_EIGHTHS, _GAUGE_DEGREE = 8, 10
_POINTS, _POINTS_FOR_SHOCKS, _RESIDUAL_POINTS, _GROWTH_POINTS = 6000, 20_000, 1000, 400
_LOST_GAIN, _LOST_RESIDUAL = 5.0, 0.03
_MISFIT_SHARE = 0.3
"""At least this share of the misfit at the start, which the defect correction cannot remove, is taken to last.

With ranges all of it is, since nothing smooths it from one setting to the next.
"""
_SEEN_GROWTH, _MOST_GROWTH = 5.0, 100.0
"""Least squares damps errors that grow within a piece. It is trusted up to the first factor of growth."""
_UNSEEN = 1e-3
"""Too few rows fall in this first share of a piece to tell how the solution changes there."""
_BACKGROUND = 1e-3
"""Where the uniform points vary by less than this share of the range, they have met only the background."""

NoiseStudy = Callable[[DefectCorrection, Mapping[str, Term], ErrorField, Random], tuple[Inference, ErrorField]]
"""From the solver's own errors, it tells what the measurements say, and the errors that their noise makes."""


@dataclass(frozen=True)
class _Norm:
    """The root mean square over points, or with `weights` the weighted mean of the absolute values."""

    weights: Tensor | None = None

    def __call__(self, squares: Tensor) -> Tensor:
        return squares.mean(0).sqrt() if self.weights is None else self.mean(squares.sqrt())

    def __getitem__(self, rows: Tensor) -> "_Norm":
        return self if self.weights is None else _Norm(self.weights[rows])

    def mean(self, values: Tensor) -> Tensor:
        return values.mean(0) if self.weights is None else torch.tensordot(self.weights / self.weights.sum(), values, 1)

    def variance(self, values: Tensor) -> Tensor:
        return values.var(0) if self.weights is None else self((values - self.mean(values)).square()).square()


class _NormPoints(NamedTuple):
    """The points on which norms are taken, with the fields there."""

    points: Tensor
    values: Tensor
    norm: _Norm
    uniform: slice | None = None
    """Which of them are uniform, if the others gather on a spot."""


@dataclass(frozen=True)
class ErrorMeter:
    """It measures the network of a defect `correction` on the rows of `source`."""

    problem: Problem
    correction: DefectCorrection
    terms: Mapping[str, Term]
    source: RowSource
    random: Random
    marching: bool = True
    """Whether errors pass from the start of the piece to its end, and may grow on the way."""
    smoothing: Operator | None = None
    """What smoothing adds to the equations."""
    noise_study: NoiseStudy | None = None
    floating: Sequence[int] = ()
    """The fields whose means in space do not count."""
    units: Sequence[float] = ()
    """The scales in which the network gives the fields."""
    tolerance: float | None = None
    corrects: bool = False
    """Whether the network is to be kept, so that a meter may take off it any error that it finds."""

    def measure(self, inherited: ErrorField | None) -> tuple[Measurement, ErrorField]:
        """Return the measurement, and the errors that the next piece inherits."""
        correction, source, random, span = self.correction, self.source, self.random, self.source.region.span
        own = replace(correction.own_errors(random), fields=len(self.problem.real_outputs))
        if by_quadrature := correction.quadrature_errors():
            own.changes[:, :1] += by_quadrature.changes
        inference, noise = self.noise_study(correction, self.terms, own, random) if self.noise_study else (None, None)
        network = own.network
        sample = self._norm_points(network)
        points, values, norm, _ = sample = sample._replace(values=self._centred(sample.points, sample.values))
        residuals = held_out_residuals(network, self.terms, source, _RESIDUAL_POINTS, random)
        misfit = self._misfit(network, sample)
        late = points[:, -1].argsort()[-len(points) // _EIGHTHS :] if span else torch.arange(len(points))

        errors = self._errors_from_elsewhere(own, inherited)
        own_values, error_values = self._values_of_both(own, errors, points)
        own_squares = own_values.square().sum(2)
        lost = _lost_share(residuals.typical * correction.unresolved_share) * values.std(0)
        lasting = misfit if self.problem.ranges else _MISFIT_SHARE * misfit
        floors = lost.maximum(lasting).maximum(self._unseen_change(network, sample)) / norm(own_squares)
        hidden = self._growth(own, points[late][-_GROWTH_POINTS:]).clamp_max(_MOST_GROWTH) / _SEEN_GROWTH
        unbalanced = self._imbalance(network, sample) / (norm(own_squares) / norm.variance(values).sqrt()).max()
        factors = [floors, hidden[None], unbalanced[None]] + ([_evenly(sample, own_squares)] if sample.uniform else [])
        shortfall = torch.cat(factors).nan_to_num(1, 1, 1).max().clamp_min(1)
        own_squares, whole = own_squares * shortfall**2, self.problem.span
        first = origin_of(span[0], whole) * _PARTS if span and whole else 0
        errors.changes[:, first : first + _PARTS] += shortfall * own.changes
        error_values[:, :, first : first + _PARTS] += shortfall.detach() * own_values
        squares = error_values.square()
        by_origin = squares[:, :, : ORIGINS * _PARTS].unflatten(2, (ORIGINS, _PARTS)).sum(3)
        smoothed = None if self.smoothing is None else squares[:, :, -1]
        noisy = None
        if noise is not None:
            noisy = self._centred(points, replace(noise, fields=own.fields).values(points)).square().sum(2)
        mean_squares = by_origin.mean(0) if norm.weights is None else norm(by_origin).square()
        measurement = Measurement(
            slabs=list(self._slabs(sample, by_origin.sum(2), smoothed, noisy)),
            own_error=torch.maximum(norm(own_squares), norm[late](own_squares[late])).tolist(),
            misfit=misfit.tolist(),
            by_origin=(duration_of(span) * mean_squares.T).tolist(),
            residuals=residuals.sizes,
            worst=residuals.worst,
            overfit=correction.overfit,
            burst=self._burst(network),
            inference=inference,
            quadrature_share=_share_of(by_quadrature, own_squares, points, norm) if by_quadrature else 0.0,
        )
        if noise is not None:
            errors = replace(errors, changes=torch.cat([errors.changes, noise.changes], 1))
        return with_flat_fields(measurement, self.problem, network, self.units), errors

    def _values_of_both(self, own: ErrorField, others: ErrorField, points: Tensor) -> tuple[Tensor, Tensor]:
        """Evaluate two sets of errors by one pass through the network, without the many parts that are zero."""
        present = others.changes.any(0).nonzero()[:, 0]
        both = replace(own, changes=torch.cat([own.changes, others.changes[:, present]], 1)).values(points)
        both = self._centred(points, both.detach())
        values = both.new_zeros(*both.shape[:2], others.changes.shape[1])
        return both[:, :, :_PARTS], values.index_copy_(2, present, both[:, :, _PARTS:])

    def _centred(self, points: Tensor, values: Tensor) -> Tensor:
        """Take off the floating fields (n, F, ...) the polynomial in the time and any ranges that fits them best."""
        if not self.floating:
            return values
        span, columns = self.source.region.span, list(self.floating)
        tau = 2 * (points[:, -1:] - span[0]) / duration_of(span) - 1 if span else points[:, :1]
        powers = tau ** torch.arange(_GAUGE_DEGREE + 1 if span else 1, device=points.device)
        polynomials = setting_polynomials(self.problem.box, span, points) if self.problem.ranges else powers
        basis = torch.linalg.qr(polynomials).Q
        part, values = values[:, columns], values.clone()
        values[:, columns] = part - (basis @ (basis.T @ part.flatten(1))).view_as(part)
        return values

    def _fields(self, network: nn.Module, points: Tensor) -> Tensor:
        return evaluate_jets(network, points, Basis())[0, :, : len(self.problem.real_outputs)]

    def _norm_points(self, network: nn.Module) -> _NormPoints:
        """Take uniform points, unless they miss the structure, as they do a narrow peak in ten dimensions."""
        source, random, box = self.source, self.random, self.problem.box
        if source.shocked is not None:
            points, weights = graded_points(source.shocked, source.region, _POINTS_FOR_SHOCKS, random)
            counted = box.in_focus(points)
            return _NormPoints(points[counted], self._fields(network, points[counted]), _Norm(weights[counted]))
        draws = [
            box.points_in_focus(_POINTS, source.region.span, random),
            source.near_structure(INTERIOR, _POINTS, random),
        ]
        if box.has_focus:
            near_in_focus = draws[1][box.in_focus(draws[1])]
            draws[1] = near_in_focus if len(near_in_focus) > _GROWTH_POINTS else draws[0]
        if any(feature.is_spot for feature in source.region.features):  # It is what the user has come for.
            points = torch.cat([part[: _POINTS // 2] for part in draws])
            return _NormPoints(points, self._fields(network, points), _Norm(), slice(_POINTS // 2))
        uniform, near = (_NormPoints(points, self._fields(network, points), _Norm()) for points in draws)
        background = median(uniform.values, 0)
        energy, height = (uniform.values - background).square(), (near.values - background).abs().amax(0)
        seen = all(effective_size(column) >= SEEN_BY_UNIFORM for column in energy.T)
        return uniform if seen and (energy.mean(0).sqrt() >= _BACKGROUND * height).all() else near

    def _misfit(self, network: nn.Module, sample: _NormPoints) -> Tensor:
        """Return how far (F,) each field is from its initial condition, or zero if it has none."""
        if (initial := self.terms.get(INITIAL)) is None:
            return sample.values.new_zeros(len(self.problem.real_outputs))
        if initial.operator.basis.logarithm:
            points = self.source.near_structure(INITIAL, _POINTS, self.random)
            return sample.norm((initial.residuals(network, points) * network(points)).square())
        points, given = self.source.region.placed(INITIAL, sample.points), list(self.problem.start)
        sizes = sample.norm((initial.residuals(network, points) * points.new_tensor(initial.scales)).square())
        return torch.stack(
            [sizes[given.index((f, 0))] if (f, 0) in given else 0 * sizes[0] for f in self.problem.real_outputs]
        )

    def _imbalance(self, network: nn.Module, sample: _NormPoints) -> float:
        """Return the relative error that the conservation laws show, if there are shocks."""
        if sample.norm.weights is None:
            return 0.0
        duration = duration_of(self.source.region.span)
        return imbalance(self.problem, network, sample.points, sample.norm.weights, duration)

    def _unseen_change(self, network: nn.Module, sample: _NormPoints) -> Tensor:
        """Return √_UNSEEN times the change (F,) in that first share of the piece, if it is over half the whole."""
        spread = slice(None, None, max(len(sample.points) // _GROWTH_POINTS, 1))  # The points may be in order of time.
        span, x = self.source.region.span, self.problem.box.space(sample.points[spread])
        if span is None or not self.marching:
            return sample.values.new_zeros(sample.values.shape[1])
        start = self._fields(network, at_time(x, span[0]))
        early = _Norm()((self._fields(network, at_time(x, span[0] + _UNSEEN * duration_of(span))) - start).square())
        later = _Norm()((sample.values[spread] - start).square())
        early[list(self.floating)] = 0
        return torch.where(early > later / 2, early * _UNSEEN**0.5, 0.0)

    def _growth(self, errors: ErrorField, late: Tensor) -> Tensor:
        """Return ‖e(late)‖ / ‖e(start)‖ for these errors taken as initial data, in the field where that is least.

        A field that starts from zero takes up the errors of the others, which is no instability.
        """
        if not self.marching or self.source.shocked is not None:
            return late.new_ones(())

        def sizes(parts: ErrorField, points: Tensor) -> Tensor:
            return _Norm()(parts.mismatch(self.terms[INITIAL].operator, points).square().sum(2))

        ratios = sizes(self.correction.carried(errors), late) / sizes(errors, self.source.region.placed(INITIAL, late))
        return ratios.nan_to_num(1, 1, 1).min()

    def _errors_from_elsewhere(self, own: ErrorField, inherited: ErrorField | None) -> ErrorField:
        """Return the inherited errors by their origins. Last comes that of any smoothing."""
        changes = own.changes.new_zeros(len(own.changes), ORIGINS * _PARTS + (self.smoothing is not None))
        if inherited is not None:
            changes[:, : inherited.changes.shape[1]] += self.correction.carried(inherited).changes
        if self.smoothing is not None:
            changes[:, -1:] += self.correction.response(self.smoothing).changes
        return replace(own, changes=changes)

    def _slabs(self, sample: _NormPoints, *squared_errors: Tensor | None) -> Iterator[Slab]:
        """Summarise the fields, and the squares of the errors in the order of `Slab`, in short spans of time."""
        for span, rows in self._by_time(sample.points):
            norm, values = sample.norm[rows], sample.values[rows]
            errors = ([] if squares is None else norm(squares[rows]).tolist() for squares in squared_errors)
            slab = Slab(span, norm.mean(values).tolist(), norm.variance(values).tolist(), *errors)
            yield replace(slab, vectors=self.problem.components)

    def _by_time(self, points: Tensor) -> list[tuple[Span | None, Tensor]]:
        """Return the span of each slab with its rows. One that has too few gets all of them."""
        everything = points.new_ones(len(points), dtype=torch.bool)
        if (span := self.source.region.span) is None:
            return [(None, everything)]
        spans = slab_spans(span, self.problem.span)
        slab = torch.bucketize(points[:, -1].contiguous(), points.new_tensor([part[0] for part in spans[1:] if part]))
        return [(part, rows if (rows := slab == k).sum() > 1 else everything) for k, part in enumerate(spans)]

    def _burst(self, network: nn.Module) -> float:
        if not self.marching:
            return 0.0
        points = self.source.near_structure(INTERIOR, 2 * _RESIDUAL_POINTS, self.random)
        rate = Basis.of([(self.problem.box.dimension,)])
        rates = evaluate_jets(network, points[points[:, -1].argsort()], rate)[1].abs()
        changes = torch.stack([part.sum(0) for part in rates.chunk(_EIGHTHS)])
        return (changes.amax(0) / changes.sum(0)).nan_to_num(0).max().item()


def _evenly(sample: _NormPoints, squares: Tensor) -> Tensor:
    """Return how many times (F,) the relative error is larger on the uniform points alone."""
    whole, even = (_Norm()(squares[rows]) / sample.values[rows].std(0) for rows in (slice(None), sample.uniform))
    return even / whole


def _share_of(part: ErrorField, squares: Tensor, points: Tensor, norm: _Norm) -> float:
    """Return the largest share that a part has in any field's error, whose `squares` (n, F) at the points are given."""
    own = replace(part, fields=squares.shape[1]).values(points).square().sum(2)
    return (norm(own) / norm(squares)).nan_to_num(0, 0, 0).max().clamp_max(1).item()


def _lost_share(residual: float) -> float:
    """Return the least relative error of a network whose typical residual after the correction is ρ.

    It is ∝ ρ² up to _LOST_RESIDUAL, and then ∝ ρ: where u is a poor fit, the functions ∂u/∂θ fit its error as poorly.
    """
    return min(_LOST_GAIN * residual * min(residual / _LOST_RESIDUAL, 1), 1)
