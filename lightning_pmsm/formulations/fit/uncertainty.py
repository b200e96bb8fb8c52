"""How much measurements count against the equations, and what their noise leaves open."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor, nn

from lightning_pmsm.analysis.scales import Scales, rms, smoothest_jets
from lightning_pmsm.estimation.bars import refutes
from lightning_pmsm.estimation.defect_correction import DefectCorrection, ErrorField
from lightning_pmsm.estimation.measurement import Inference
from lightning_pmsm.estimation.residuals import held_out_residuals
from lightning_pmsm.formulations.fit.curvature import CURVATURE, curvature_rows, curvatures
from lightning_pmsm.formulations.fit.reduction import ReducedCorrection
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.approximation import evaluate_jets
from lightning_pmsm.networks.joined import JoinedNetworks
from lightning_pmsm.optim.terms import ProbedTerm, Term
from lightning_pmsm.problem.caching import cached_on_problem
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.sampling.region import data_term
from lightning_pmsm.sampling.rows import RowSource

_LEAST_WEIGHT = 1e-4
"""With less, a network that holds one solution almost exactly would keep the unknowns there, whatever the data say."""
_RESIDUAL_WORTH = 30.0
_LEAST_CURVATURE = 0.3
_BALANCED = 2.0
"""Once the weights have settled, each curvature's loss is within this factor of what it was weighed for."""
_NEAR_THE_NOISE = 2.0
_POINTS = 500
_NOISE_DRAWS = 12
_LEAST_SHARE = 1e-3
"""Of what holds a constant in place, at least this much must be the data, and not the network's limits."""
_MOST_DEVIATION = 0.5
"""A constant whose deviation is a larger share of its size is undetermined."""
_ENTANGLED, _MOST_SLACK = 100.0, 0.05
"""So is one that the others make so many times looser, if the residuals could hide that share of it."""
_SETTLED = 0.3
"""Training has found a constant once its correction is below this share of its standard deviation."""


@cached_on_problem
def sensor_terms(problem: Problem) -> dict[str, Term]:
    """Return each sensor's loss term, in the units of its measurements."""
    terms = {}
    for name in problem.data:
        if (probe := problem.probes.get(name)) is None:
            formula = Operator([problem.sensors[name].output.expression], problem.scope)
            terms[name] = Term(data_term(name), formula, (1.0,), observed=True)
        else:
            terms[name] = ProbedTerm(data_term(name), probe.outline, (1.0,), observed=True, probe=probe)
    return terms


def misfits(problem: Problem, network: nn.Module) -> dict[str, Tensor]:
    """Return for each sensor the network's readings less the measurements."""
    template, terms = next(network.parameters()), sensor_terms(problem)
    return {name: terms[name].residuals(network, rows.to(template))[:, 0] for name, rows in problem.data.items()}


def _variance(misfit: Tensor, noise: float | None) -> float:
    """Return the square of a sensor's given noise once the misfit has come near it, and else that of the misfit."""
    seen = max(misfit.square().mean().item(), 1e-200)
    return seen if noise is None else max(noise**2, seen / _NEAR_THE_NOISE**2)


def with_data_weighed(
    problem: Problem,
    network: nn.Module,
    scales: Scales,
    terms: Mapping[str, Term],
    source: RowSource,
    random: Random,
    shaped: bool,
) -> Scales:
    """Weigh the data so that all the equations' residuals count as much as the noise of _RESIDUAL_WORTH measurements.

    With less, the network would break the equations to follow the noise. With much more, the unknowns would drift to
    where the equations are easier to solve. Curvature counts only once the network is `shaped`, or it would stay flat.
    """
    residual = sum(size**2 for size in held_out_residuals(network, terms, source, _POINTS, random).sizes.values())
    sizes: dict[str, tuple[float, ...]] = {}
    units = []
    for name, misfit in misfits(problem, network).items():
        sensor = problem.sensors[name]
        scale, variance = sensor.size(problem.scope.fields, scales.scale), _variance(misfit, sensor.noise)
        weight = len(misfit) / _RESIDUAL_WORTH * residual * scale**2 / variance
        size = scale / (max(weight, _LEAST_WEIGHT) if weight < 1 else 1.0) ** 0.5
        sizes[data_term(name)] = (size,)
        units.append(variance / size**2 / len(misfit))
    if shaped and (second := curvatures(problem)):
        loss = _curvature_worth(problem) * max(units)
        sizes[CURVATURE] = tuple((_typical_curvatures(problem, second, network, scales) / loss**0.5).tolist())
    return replace(scales, residual_scales=scales.residual_scales | sizes)


def _curvature_worth(problem: Problem) -> float:
    """Tell how many measurements' noise counts as much as one second derivative of its typical size.

    The likeliest weight is the number of features that the data resolve, which grows about as their root.
    """
    return sum(map(len, problem.data.values())) ** 0.5 / 2


def _typical_curvatures(problem: Problem, second: Operator, network: nn.Module, scales: Scales) -> Tensor:
    """Return the size of each second derivative, but at least a share of the smoothest function's."""
    points = curvature_rows(problem)[:, :-1].to(next(network.parameters()))
    jets = evaluate_jets(network, points, second.basis)
    smoothest = points.new_tensor(smoothest_jets(second.basis, problem.box, problem.span))
    least = second(points[:1], smoothest[:, None, None] * points.new_tensor(scales.scale))[0]
    return rms(second(points, jets).T).maximum(_LEAST_CURVATURE * least)


def infer(
    problem: Problem, correction: DefectCorrection, terms: Mapping[str, Term], own: ErrorField, random: Random
) -> tuple[Inference, ErrorField]:
    """Return what the data say, and the errors that other draws of their noise would make, by linearisation."""
    network, noise = own.network, {}
    for name, misfit in misfits(problem, network).items():
        left = len(misfit) - correction.freedom(data_term(name))
        noise[name] = (misfit.square().sum().item() / left) ** 0.5 if left > 0.5 else math.nan
    assumed = {}
    for name, size in noise.items():
        given = problem.sensors[name].noise
        assumed[name] = given if given and not refutes(size, given, len(problem.data[name])) else size
    known = {data_term(name): [0.0 if math.isnan(size) else size] for name, size in assumed.items()}
    balanced = CURVATURE not in terms
    if not balanced and math.isfinite(sum(terms[CURVATURE].scales)):
        unit = max((known[data_term(f)][0] / terms[data_term(f)].scales[0]) ** 2 / len(problem.data[f]) for f in noise)
        known[CURVATURE] = [size * (unit * len(curvature_rows(problem))) ** 0.5 for size in terms[CURVATURE].scales]
        losses = terms[CURVATURE].residuals(network, curvature_rows(problem).to(own.changes)).square().mean(0)
        balanced = not ((losses / (unit * _curvature_worth(problem))).log().abs() > math.log(_BALANCED)).any()
    errors = correction.noise_errors(known, _NOISE_DRAWS, random)
    if not (constants := cast(JoinedNetworks, network).constants if problem.unknowns else None):
        return Inference(noise, {}, {}, balanced), errors
    count, names = len(constants.offset), [variable.name for variable in problem.variables if not variable.axes]
    influence = correction.influence_on_last(count, known, [*map(data_term, noise)])
    values, unsolved = constants.values.detach(), own.changes[-count:].square().sum(1)
    deviations = constants.scale * (influence.variance + unsolved).sqrt()
    size = torch.maximum(values.abs(), constants.scale)
    determined = (influence.share >= _LEAST_SHARE) & (deviations <= _MOST_DEVIATION * size)
    # The network's own error tells constants apart that the equations do not, but only by about that error.
    inflation = (influence.looseness.diagonal() * torch.linalg.pinv(influence.looseness, 0).diagonal()).sqrt()
    determined &= (inflation < _ENTANGLED) | (constants.scale * influence.slack.sqrt() < _MOST_SLACK * size)
    combination = _in_words(names, influence.looseness * torch.outer(constants.scale, constants.scale), ~determined)
    # Training itself does not head for the reduced problem's constants, so only what its correction has left counts.
    unfound = own.changes[-count:, 0] if isinstance(correction, ReducedCorrection) else constants.weight
    settled = ((unfound.abs() * constants.scale <= _SETTLED * deviations + 1e-6 * size) | ~determined).all()
    if all(map(math.isnan, assumed.values())):  # The data are too few to show their noise.
        deviations = deviations * math.nan
    deviations = deviations.masked_fill(~determined, math.inf)
    by_name = [dict(zip(names, column.tolist(), strict=True)) for column in (values, deviations)]
    return Inference(noise, by_name[0], by_name[1], bool(settled) and balanced, combination), errors


def _in_words(names: Sequence[str], looseness: Tensor, undetermined: Tensor) -> str:
    """Say how the undetermined constants can change together, if they are held much more firmly in other directions."""
    names = [name for name, is_open in zip(names, undetermined.tolist(), strict=True) if is_open]
    among = looseness[undetermined][:, undetermined].cpu()
    deviations = among.diagonal().sqrt()
    if len(names) < 2 or not (correlations := among / torch.outer(deviations, deviations)).isfinite().all():
        return ""
    sizes, directions = torch.linalg.eigh(correlations)
    if sizes[0] > 1 / _ENTANGLED:
        return ""
    if len(names) == 2:
        first, second = (directions[:, 0] / deviations).tolist()
        return f"near these values they fix only {first / second:.3g}*{names[0]} + {names[1]}"
    change = directions[:, -1] * deviations
    steps = ", ".join(f"{name} by {step:+.3g}" for name, step in zip(names, (change / change[0]).tolist(), strict=True))
    return f"changes in the proportion of {steps} fit as well"
