"""The error of one piece of time: its own, and what it inherits from the pieces before it."""

import itertools
import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from lightning_pmsm.control.error_equation import DRAWS, ErrorEquation, ErrorField
from lightning_pmsm.control.fitting import Fit, measure_fit
from lightning_pmsm.control.residuals import held_out_residuals
from lightning_pmsm.control.scales import median
from lightning_pmsm.networks.jets import evaluate_jets
from lightning_pmsm.optim.objective import Term
from lightning_pmsm.problem.basis import Basis
from lightning_pmsm.problem.domain import Random, at_time
from lightning_pmsm.problem.operators import Operator
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.bisection import graded_points
from lightning_pmsm.sampling.monitor import SEEN_BY_UNIFORM, effective_size
from lightning_pmsm.sampling.region import INITIAL, INTERIOR, Region
from lightning_pmsm.sampling.rows import RowSource

ORIGINS = 16
"""Errors are told apart by the sixteenth of the time in which they were made."""
PARTS = 1 + DRAWS
_SLABS, _EIGHTHS = 20, 8
_POINTS = 6000
_POINTS_FOR_SHOCKS = 20_000
_RESIDUAL_POINTS = 1000
_LOST_GAIN, _LOST_RESIDUAL = 5.0, 0.03
_MISFIT_SHARE = 0.3
"""Of the misfit at the start, which the error equation cannot hold, at least this much is taken to last."""
_SEEN_GROWTH, _MOST_GROWTH, _GROWTH_POINTS = 5.0, 100.0, 400
"""Least squares holds back what grows within a piece. Past the first growth, it sees so much less of the error."""
_BACKGROUND = 1e-3
"""Where the uniform points vary by less than this share of the range, they have met only the background."""


@dataclass(frozen=True)
class Slab:
    """The fields' mean, variance and root mean square error between two times.

    Under a viscosity the error is the mean absolute one, and the variance the square of the mean absolute deviation.
    """

    start: float
    end: float
    mean: list[float]
    variance: list[float]
    error: list[float]
    smoothing_error: list[float] = field(default_factory=list)
    """What a viscosity or a rounding adds, if there is one."""
    noise_error: list[float] = field(default_factory=list)
    """What the noise in the measurements adds, if there are any."""


@dataclass(frozen=True)
class Measurement:
    """What was measured on one piece. Lists are by field, and errors are absolute."""

    slabs: list[Slab]
    own_error: list[float]
    """Without what was inherited: the larger of that over the piece and that at its end."""
    misfit: list[float]
    """How far the piece's start is from what it was given."""
    by_origin: list[list[float]]
    """The integral over this piece's time of the squared errors from each origin."""
    residuals: dict[str, float]
    worst: dict[str, list[float]]
    overfit: float
    burst: float = 0.0
    """The largest share of a field's change that falls in one eighth of the piece."""
    viscosity: float = 0.0
    rounding: float = 0.0
    fit: Fit | None = None
    relief: list[float] = field(default_factory=list)
    """From each field's lowest value to its highest, with the structure at the piece's start among the points."""

    @property
    def span(self) -> tuple[float, float]:
        """The piece's times."""
        return self.slabs[0].start, self.slabs[-1].end

    @property
    def smoothing_error(self) -> list[float]:
        """What smoothing adds in this piece, the earlier pieces' included."""
        columns = list(zip(*(slab.smoothing_error for slab in self.slabs), strict=True))
        return [statistics.fmean(column) for column in columns] or [0.0] * len(self.own_error)

    @property
    def relative_error(self) -> float:
        """The worst field's own error and that of smoothing, over its variation in this piece."""
        errors = [own + added for own, added in zip(self.own_error, self.smoothing_error, strict=True)]
        return worst_ratio(errors, variation(self.slabs))

    def to_dict(self) -> dict[str, Any]:
        """Plain data, for a checkpoint."""
        return vars(self) | {"slabs": [asdict(slab) for slab in self.slabs], "fit": self.fit and asdict(self.fit)}

    @staticmethod
    def from_dict(data: dict[str, Any]) -> "Measurement":
        """The inverse of `to_dict`."""
        fit = Fit(**data["fit"]) if data.get("fit") else None
        return replace(Measurement(**data), slabs=[Slab(**slab) for slab in data["slabs"]], fit=fit)


@dataclass(frozen=True)
class _Norm:
    """Over points: the root mean square, or with `weights` the weighted mean size."""

    weights: Tensor | None = None

    def __call__(self, squares: Tensor) -> Tensor:
        return squares.mean(0).sqrt() if self.weights is None else self.mean(squares.sqrt())

    def __getitem__(self, rows: Tensor) -> "_Norm":
        return self if self.weights is None else _Norm(self.weights[rows])

    def mean(self, values: Tensor) -> Tensor:
        """Over the points."""
        return values.mean(0) if self.weights is None else torch.tensordot(self.weights / self.weights.sum(), values, 1)


def variation(slabs: list[Slab]) -> list[float]:
    """Each field's standard deviation over the space and time of the slabs."""
    total, deviations = sum(slab.end - slab.start for slab in slabs), []
    for f in range(len(slabs[0].mean)):
        mean = sum((s.end - s.start) / total * s.mean[f] for s in slabs)
        deviations.append(
            math.sqrt(sum((s.end - s.start) / total * (s.variance[f] + _square(s.mean[f] - mean)) for s in slabs))
        )
    return deviations


def worst_ratio(errors: Sequence[float], sizes: Sequence[float]) -> float:
    """The largest of the fields' errors over their sizes; never zero, and infinite if one is not finite."""
    ratios = [error / max(size, 1e-300) for error, size in zip(errors, sizes, strict=True)]
    return max(*ratios, 1e-300) if math.isfinite(sum(ratios)) else math.inf


def _square(value: float) -> float:
    return value * value  # ** raises where this overflows to infinity


def origin_of(t: float, time: tuple[float, float]) -> int:
    """The origin that errors made at time t count to."""
    return min(int(ORIGINS * (t - time[0]) / (time[1] - time[0]) + 1e-9), ORIGINS - 1)


def measure_piece(
    problem: Problem,
    equation: ErrorEquation,
    terms: Mapping[str, Term],
    source: RowSource,
    inherited: ErrorField | None,
    random: Random,
    smoothing: Operator | None = None,
) -> tuple[Measurement, ErrorField]:
    """The measurement, and the errors that the next piece inherits; the last of those is that of any `smoothing`.

    Norms are over uniform points, unless these miss the structure, as they do a narrow peak in ten dimensions.
    """
    fields, (start, end) = len(problem.outputs), source.region.span
    own = replace(equation.own_errors(random), fields=fields)
    fit, noise = measure_fit(problem, equation, terms, own, random) if problem.data else (None, None)
    network = own.network
    smoothed, shocked = smoothing is not None, source.shocked is not None
    if source.shocked is None:
        (points, values), size = _telling_points(own, source, _POINTS, random), _Norm()
    else:
        points, weights = graded_points(source.shocked, source.region, _POINTS_FOR_SHOCKS, random)
        values, size = evaluate_jets(network, points, Basis())[0, :, :fields], _Norm(weights)
    check = held_out_residuals(network, dict(terms), source, _RESIDUAL_POINTS, random)
    if INITIAL not in terms:
        misfit = values.new_zeros(fields)
    elif terms[INITIAL].operator.basis.logarithm:
        first_points = source.near_structure(INITIAL, _POINTS, random)
        misfit = size((terms[INITIAL].residuals(network, first_points) * network(first_points)).square())
    else:
        misfit = _misfit(problem, terms[INITIAL], network, source.region.placed(INITIAL, points), size)
    late = points[:, -1].argsort()[-len(points) // _EIGHTHS :]
    last = points[late][-_GROWTH_POINTS:]
    growth = (
        points.new_ones(())
        if shocked or problem.at_once
        else _growth(equation, own, terms[INITIAL], last, source.region)
    )
    hidden = growth.clamp_max(_MOST_GROWTH) / _SEEN_GROWTH
    own_squares = own.values(points).square().sum(2)
    least = torch.maximum(
        _lost_share(check.typical * equation.unresolved_share) * values.std(0), _MISFIT_SHARE * misfit
    )
    shortfall = torch.cat([least / size(own_squares), hidden[None]]).nan_to_num(1, 1, 1).max().clamp_min(1)
    own, own_squares = replace(own, changes=own.changes * shortfall), own_squares * shortfall**2
    changes = own.changes.new_zeros(len(own.changes), ORIGINS * PARTS + smoothed)
    if inherited is not None:
        changes[:, : inherited.changes.shape[1]] += equation.carried(inherited).changes
    if smoothing is not None:
        changes[:, -1:] += equation.response(smoothing).changes
    first = origin_of(start, problem.time) * PARTS
    changes[:, first : first + PARTS] += own.changes
    errors = replace(own, changes=changes)
    squares = errors.values(points).square()
    by_origin = squares[:, :, : ORIGINS * PARTS].unflatten(2, (ORIGINS, PARTS)).sum(3)

    noise_squares = None if noise is None else replace(noise, fields=fields).values(points).square().sum(2)

    share_of_time = (end - start) / (problem.time[1] - problem.time[0])
    count = 1 if problem.steady else max(math.ceil(_SLABS * share_of_time - 1e-6), 1)
    edges = [start + (end - start) * k / count for k in range(count)] + [end]
    slabs = []
    for (low, high), rows in zip(itertools.pairwise(edges), _by_time(points, edges), strict=True):
        in_slab = size[rows]
        mean, error = in_slab.mean(values[rows]), in_slab(by_origin[rows].sum(2))
        variance = in_slab((values[rows] - mean).square()).square() if shocked else values[rows].var(0)
        added = in_slab(squares[rows, :, -1]).tolist() if smoothed else []
        noisy = [] if noise_squares is None else in_slab(noise_squares[rows]).tolist()
        slabs.append(Slab(low, high, mean.tolist(), variance.tolist(), error.tolist(), added, noisy))
    own_error = torch.maximum(size(own_squares), size[late](own_squares[late]))
    integrals = (end - start) * (size(by_origin).square() if shocked else by_origin.mean(0)).T
    on_anchors = evaluate_jets(network, at_time(source.anchors, start), Basis())[0, :, :fields]
    lowest, highest = torch.cat([values, on_anchors]).aminmax(dim=0)
    measurement = Measurement(
        slabs=slabs,
        own_error=own_error.tolist(),
        misfit=misfit.tolist(),
        by_origin=integrals.tolist(),
        residuals=check.sizes,
        worst=check.worst,
        overfit=equation.overfit,
        burst=_burst(network, source.near_structure(INTERIOR, 2 * _RESIDUAL_POINTS, random)),
        fit=fit,
        relief=(highest - lowest).tolist(),
    )
    return measurement, errors


def _growth(equation: ErrorEquation, errors: ErrorField, initial: Term, late: Tensor, region: Region) -> Tensor:
    """How many times the errors at the piece's start have grown at these late points, in the field where that is least.

    A field that starts from nothing takes up the errors of the others. That is no instability.
    """

    def sizes(parts: ErrorField, points: Tensor) -> Tensor:
        return _Norm()(parts.mismatch(initial.operator, points).square().sum(2))

    ratios = sizes(equation.carried(errors), late) / sizes(errors, region.placed(INITIAL, late))
    return ratios.nan_to_num(1, 1, 1).min()


def _burst(network: torch.nn.Module, points: Tensor) -> float:
    rates = evaluate_jets(network, points[points[:, -1].argsort()], Basis.of([(points.shape[1] - 1,)]))[1].abs()
    changes = torch.stack([part.sum(0) for part in rates.chunk(_EIGHTHS)])
    return (changes.amax(0) / changes.sum(0)).nan_to_num(0).max().item()


def _lost_share(residual: float) -> float:
    """The least relative error of a network with this typical residual that no change removes.

    The error equation is solved among the network's own changes. If it cannot follow the solution, neither can they,
    and what they miss is about the residual times how badly they fit, which is the residual again.
    """
    return min(_LOST_GAIN * residual * min(residual / _LOST_RESIDUAL, 1), 1)


def _telling_points(errors: ErrorField, source: RowSource, n: int, random: Random) -> tuple[Tensor, Tensor]:
    """Uniform points if they meet every field's structure, else points near it; and the fields there."""
    uniform, near = source.region.uniform(INTERIOR, n, random), source.near_structure(INTERIOR, n, random)
    values, near_values = (
        evaluate_jets(errors.network, points, Basis())[0, :, : errors.fields] for points in (uniform, near)
    )
    background = median(values, 0)
    energy, height = (values - background).square(), (near_values - background).abs().amax(0)
    seen = all(effective_size(column) >= SEEN_BY_UNIFORM for column in energy.T)
    return (uniform, values) if seen and (energy.mean(0).sqrt() >= _BACKGROUND * height).all() else (near, near_values)


def _by_time(points: Tensor, edges: list[float]) -> list[Tensor]:
    """The rows in each slab; all of them for a slab that has too few."""
    slab = torch.bucketize(points[:, -1].contiguous(), points.new_tensor(edges[1:-1]))
    return [rows if (rows := slab == k).sum() > 1 else slab >= 0 for k in range(len(edges) - 1)]


def _misfit(problem: Problem, initial: Term, network: torch.nn.Module, points: Tensor, size: _Norm) -> Tensor:
    """The size (F,) of each field's misfit; zero for one without an initial condition."""
    sizes = size((initial.residuals(network, points) * points.new_tensor(initial.scales)).square())
    given = list(problem.start)
    return torch.stack([sizes[given.index((f, 0))] if (f, 0) in given else 0 * sizes[0] for f in problem.outputs])
