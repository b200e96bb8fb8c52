"""How much measurements count against the equations, and what their noise leaves open."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from lightning_pmsm.control.curvature import CURVATURE, curvature_rows, curvatures
from lightning_pmsm.control.defaults import Defaults
from lightning_pmsm.control.error_equation import ErrorEquation, ErrorField
from lightning_pmsm.control.residuals import held_out_residuals
from lightning_pmsm.control.scales import rms, smoothest_jets
from lightning_pmsm.networks.fitted import FittedNetwork
from lightning_pmsm.networks.jets import evaluate_jets
from lightning_pmsm.optim.objective import Term
from lightning_pmsm.problem.basis import Basis
from lightning_pmsm.problem.domain import Random
from lightning_pmsm.problem.operators import Operator
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.region import data_term
from lightning_pmsm.sampling.rows import RowSource

_LEAST_WEIGHT = 1e-6
_RESIDUAL_WORTH = 30.0
_LEAST_CURVATURE = 0.3
_BALANCED = 2.0
"""The factor within which each curvature's loss is what it was weighed for, once the weights have settled."""
_POINTS = 500
_NOISE_DRAWS = 12
_LEAST_SHARE = 1e-3
"""Of what holds a constant in place, at least this much must be the data, and not the network's limits."""
_MOST_DEVIATION = 0.5
"""Of a constant's size."""
_SETTLED = 0.3
"""In a constant's standard deviations: the correction that shows that training has found its value."""


@dataclass(frozen=True)
class Fit:
    """What the data say. A deviation is infinite where they determine nothing, and NaN where they are too few."""

    noise: dict[str, float]
    """The standard deviation of each measured field."""
    values: dict[str, float]
    deviations: dict[str, float]
    settled: bool = True

    @property
    def undetermined(self) -> list[str]:
        return [name for name, deviation in self.deviations.items() if deviation == math.inf]

    def unknowns(self) -> dict[str, dict[str, float | None]]:
        """As in summary.json."""
        finite = {name: deviation if math.isfinite(deviation) else None for name, deviation in self.deviations.items()}
        return {name: {"value": value, "std": finite[name]} for name, value in self.values.items()}


def misfits(problem: Problem, network: nn.Module) -> dict[str, Tensor]:
    """For each measured field, the network's values less the measurements."""
    template, found = next(network.parameters()), {}
    for name, rows in problem.data.items():
        values = evaluate_jets(network, rows[:, :-1].to(template), Basis())[0, :, problem.scope.fields.index(name)]
        found[name] = values - rows[:, -1].to(template)
    return found


def with_data_weighed(
    problem: Problem,
    network: nn.Module,
    scales: Defaults,
    terms: Mapping[str, Term],
    source: RowSource,
    random: Random,
    shaped: bool = True,
) -> Defaults:
    """Weights by which all the equations' residuals count as much as the noise of _RESIDUAL_WORTH measurements.

    With less, the network would break the equations to follow the noise. With much more, the unknowns would drift to
    where the equations are easier to solve. Curvature counts only once the network is `shaped`, or it would stay flat.
    """
    residual = sum(size**2 for size in held_out_residuals(network, dict(terms), source, _POINTS, random).sizes.values())
    sizes: dict[str, tuple[float, ...]] = {}
    units = []
    for name, misfit in misfits(problem, network).items():
        scale, variance = scales.scale[problem.scope.fields.index(name)], max(misfit.square().mean().item(), 1e-200)
        weight = len(misfit) / _RESIDUAL_WORTH * residual * scale**2 / variance
        size = scale / (max(weight, _LEAST_WEIGHT) if weight < 1 else 1.0) ** 0.5
        sizes[data_term(name)] = (size,)
        units.append(variance / size**2 / len(misfit))
    if shaped and (bends := curvatures(problem)):
        loss = _curvature_worth(problem) * max(units)
        sizes[CURVATURE] = tuple((_typical_curvatures(problem, bends, network, scales) / loss**0.5).tolist())
    return replace(scales, residual_scales=scales.residual_scales | sizes)


def _curvature_worth(problem: Problem) -> float:
    """The measurements whose noise counts as much as one second derivative of its typical size.

    The likeliest weight is the number of features that the data resolve, which grows about as their root.
    """
    return sum(map(len, problem.data.values())) ** 0.5 / 2


def _typical_curvatures(problem: Problem, bends: Operator, network: nn.Module, scales: Defaults) -> Tensor:
    """Each is at least a share of the smoothest function's."""
    points = curvature_rows(problem)[:, :-1].to(next(network.parameters()))
    jets = evaluate_jets(network, points, bends.basis)
    smoothest = points.new_tensor(smoothest_jets(bends.basis, problem.box, problem.time[1] - problem.time[0]))
    least = bends(points[:1], smoothest[:, None, None] * points.new_tensor(scales.scale))[0]
    return rms(bends(points, jets).T).maximum(_LEAST_CURVATURE * least)


def measure_fit(
    problem: Problem, equation: ErrorEquation, terms: Mapping[str, Term], own: ErrorField, random: Random
) -> tuple[Fit, ErrorField]:
    """The fit, and the errors that other draws of the noise would make. `own` are the solver's errors."""
    network, noise = own.network, {}
    for name, misfit in misfits(problem, network).items():
        left = len(misfit) - equation.freedom(data_term(name))
        noise[name] = (misfit.square().sum().item() / left) ** 0.5 if left > 0.5 else math.nan
    known = {data_term(name): [0.0 if math.isnan(size) else size] for name, size in noise.items()}
    balanced = CURVATURE not in terms
    if not balanced and math.isfinite(sum(terms[CURVATURE].scales)):
        unit = max((known[data_term(f)][0] / terms[data_term(f)].scales[0]) ** 2 / len(problem.data[f]) for f in noise)
        known[CURVATURE] = [size * (unit * len(curvature_rows(problem))) ** 0.5 for size in terms[CURVATURE].scales]
        losses = terms[CURVATURE].residuals(network, curvature_rows(problem).to(own.changes)).square().mean(0)
        balanced = not ((losses / (unit * _curvature_worth(problem))).log().abs() > math.log(_BALANCED)).any()
    errors = equation.noise_errors(known, _NOISE_DRAWS, random)
    if not (isinstance(network, FittedNetwork) and (constants := network.constants)):
        return Fit(noise, {}, {}, balanced), errors
    count, names = len(constants.offset), problem.scope.fields[len(problem.outputs) :]
    influence = equation.influence_on_last(count, known, [*map(data_term, noise)])
    values, unsolved = constants.values.detach(), own.changes[-count:].square().sum(1)
    deviations = constants.scale * (influence.variance + influence.slack + unsolved).sqrt()
    size = torch.maximum(values.abs(), constants.scale)
    determined = (influence.share >= _LEAST_SHARE) & (deviations <= _MOST_DEVIATION * size)
    settled = ((constants.weight.abs() * constants.scale <= _SETTLED * deviations + 1e-6 * size) | ~determined).all()
    deviations = torch.where(
        determined, deviations * (math.nan if all(map(math.isnan, noise.values())) else 1), math.inf
    )
    by_name = [dict(zip(names, column.tolist(), strict=True)) for column in (values, deviations)]
    return Fit(noise, by_name[0], by_name[1], bool(settled) and balanced), errors


def fit_entries(fit: Fit | None) -> dict[str, Any]:
    """Those of summary.json."""
    return {} if fit is None else {"unknowns": fit.unknowns(), "noise": fit.noise}


def describe_fit(summary: Mapping[str, Any]) -> list[str]:
    """Those entries in words."""
    lines = []
    for name, entry in summary.get("unknowns", {}).items():
        if name in summary["verdict"]["undetermined"]:
            spread = ", which the data cannot determine"
        else:
            spread = ", with too few data for a deviation" if entry["std"] is None else f" ± {entry['std']:.2g}"
        lines.append(f"unknown    {name} = {entry['value']:.6g}{spread}")
    noise = [f"{name} {size:.2g}" for name, size in summary.get("noise", {}).items() if size and math.isfinite(size)]
    return lines + [f"noise      {', '.join(noise)}"] * bool(noise)
