"""Showing by the equations that a field is flat, and finding the size against which its error then counts.

A flat field has no variation to divide by, but neither has one that the network has missed. By our own rule, u is flat
if with a constant in its place every equation and condition r that holds it has |r| ≤ _HOLDS · T, where T is r's
largest term in the other fields. Its size is then the least T / |∂r/∂u|, with ∂r/∂u taken on the smoothest shape.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from lightning_pmsm.analysis.features import features_of
from lightning_pmsm.analysis.scales import median, rms, smoothest_jets
from lightning_pmsm.estimation.measurement import Measurement, root_mean_square, variation
from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.approximation import evaluate_jets
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.region import INITIAL, INTERIOR, Region

SUSPECT = 3.0
"""A field that varies by no more than so many times its error may be flat."""
ROUNDING = 1e-12
"""A smaller share of a value is lost in the sums that give it."""
_HOLDS = 0.05
_POINTS = 600


def with_flat_fields(found: Measurement, problem: Problem, network: nn.Module, units: Sequence[float]) -> Measurement:
    """Add the sizes of the flat fields. Where nothing in the problem has a size, the network's `units` serve."""
    sizes, errors, means = variation(found.slabs), root_mean_square(found.slabs), found.slabs[0].mean
    fields = range(len(problem.real_fields))
    suspects = [f for f in fields if sizes[f] <= SUSPECT * errors[f] + ROUNDING * abs(means[f])]
    if constants := [f for f in suspects if f in problem.constant_fields]:
        flat = [
            (abs(means[f]) if abs(means[f]) > SUSPECT * errors[f] else units[f]) * (f in constants)
            for f in range(len(sizes))
        ]
        found, suspects = replace(found, flat=flat), [f for f in suspects if f not in constants]
    if not suspects or problem.equations.basis.logarithm or not problem.scope.complete:
        return found
    template, flat = next(network.parameters()), list(found.flat) or [0.0] * len(sizes)
    with torch.device("cpu"):
        sets = [
            (operator, points, evaluate_jets(network, points.to(template), operator.basis).detach().cpu().double())
            for operator, points in _conditions(problem, found.span)
        ]
        spreads = torch.zeros(sets[0][2].shape[2], dtype=torch.float64)
        spreads[: len(sizes)] = spreads.new_tensor(sizes)
        for f, size in _sizes_if_flat(problem, sets, suspects, spreads).items():
            flat[f] = size if size < torch.inf else abs(means[f]) if abs(means[f]) > SUSPECT * errors[f] else units[f]
    return replace(found, flat=flat)


def _conditions(problem: Problem, span: Span | None) -> Iterator[tuple[Operator, Tensor]]:
    """Yield the initial data if the span has them, the walls and the equations, with points that meet any feature."""
    region, random = Region(problem.box, problem.conditions, span, features_of(problem).placed), Random("flat")
    starts = len(problem.initial) and span and problem.span and span[0] == problem.span[0]
    operators = {INITIAL: problem.initial} if starts else {}
    operators |= {wall.name: wall.conditions for wall in problem.walls} | {INTERIOR: problem.equations}
    for name, operator in operators.items():
        yield operator, region.onto_features(name, region.uniform(name, _POINTS, random), random)


def _sizes_if_flat(
    problem: Problem, sets: Sequence[tuple[Operator, Tensor, Tensor]], suspects: list[int], spreads: Tensor
) -> dict[int, float]:
    """Return the size of each suspect that is flat. If one is not, the others are tried again beside it."""
    levels, sizes, driven = [_level(f, sets) for f in suspects], spreads.new_tensor(torch.inf), set[int]()
    for operator, points, jets in sets:
        jets = jets.clone()
        jets[:, :, suspects] = 0
        jets[0, :, suspects] = jets.new_tensor(levels)
        residuals, slopes = (part.nan_to_num(0, 0, 0) for part in operator.at(points).linearised(jets))
        smoothest = jets.new_tensor(smoothest_jets(operator.basis, problem.box, problem.span))
        responses = (rms(slopes.transpose(2, 3)) * smoothest[:, None]).amax(1)
        terms = rms((slopes * jets)[:, 1:].transpose(2, 3)).sum(1).maximum(responses * spreads)
        others = terms.index_fill(1, torch.tensor(suspects), 0).amax(1)
        rounding = ROUNDING * (responses * rms(jets[0].T)).amax(1)
        responses = responses[:, suspects]
        broken = (rms(residuals.T) > _HOLDS * others + rounding)[:, None] & (responses > 0)
        driven |= {f for f, is_driven in zip(suspects, broken.any(0).tolist(), strict=True) if is_driven}
        sizes = sizes.minimum(torch.where(others[:, None] > 0, others[:, None] / responses, torch.inf).amin(0))
    if not driven:
        return dict(zip(suspects, sizes.tolist(), strict=True))
    left = [f for f in suspects if f not in driven]
    return _sizes_if_flat(problem, sets, left, spreads) if left else {}


def _level(f: int, sets: Sequence[tuple[Operator, Tensor, Tensor]]) -> float:
    """Return the constant for a field: what the first condition on its value alone asks for, or else its median."""
    level = median(sets[-1][2][0, :, f], 0)
    for operator, points, jets in sets:
        for k in range(len(operator)):
            held = [(channel, field) for row, channel, field in operator.dependencies if row == k]
            if (0, f) in held and all(field == f for _, field in held):
                jets = torch.zeros_like(jets)
                jets[0] = level
                residuals, slopes = operator.at(points).linearised(jets)
                return (level - median((residuals[:, k] / slopes[k, 0, :, f]).nan_to_num(0, 0, 0), 0)).item()
    return level.item()
