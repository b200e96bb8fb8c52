"""New solution networks from trained ones: larger, on other times or in other units, with the same function."""

import json
import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from lightning_pmsm.networks.density import DensityNetwork, Frame, PeakNetwork, chebyshev, part_of, y_box
from lightning_pmsm.networks.features import Column, Features, Formula, Wave
from lightning_pmsm.networks.fitted import Constants, FittedNetwork
from lightning_pmsm.networks.mlp import CorrectedNetwork, SolutionNetwork
from lightning_pmsm.problem.domain import Box, Random

_RIDGE = 1e-5
_CONTINUED_RATE = 0.5
"""A network that takes over runs on at this share of its predecessor's speed: far extrapolation is seldom right."""


def restored(box: Box, quadratic: bool, state: Mapping[str, Tensor]) -> nn.Module:
    """The network, on the CPU, that has this state_dict."""
    state = {key: value.cpu() for key, value in state.items()}
    if "parts.0.scale" in state:
        return _restored_with_unknowns(box, quadratic, state)
    if not (count := sum(key.endswith(".affine") for key in state)):
        return _restored(box, quadratic, state)
    peaks = []
    for own in (part_of(state, f"terms.{k}") for k in range(count)):
        has_products = own["mlp.layers.0.weight"].shape[1] > box.dimension + 1
        mlp = _restored(y_box(box.dimension), has_products, part_of(own, "mlp"))
        peaks.append(PeakNetwork(Frame(**part_of(own, "frame")), own["affine"].clone(), mlp))
    return DensityNetwork(peaks)


def _restored_with_unknowns(box: Box, quadratic: bool, state: Mapping[str, Tensor]) -> FittedNetwork:
    parts = [part_of(state, f"parts.{k}") for k in range(sum(key.endswith(".scale") for key in state))]
    constants = Constants(parts[-1]["offset"], parts[-1]["scale"]) if "weight" in parts[-1] else None
    if constants:
        constants.load_state_dict(parts.pop())
    return FittedNetwork([_restored(box, quadratic, part) for part in parts], constants)


def _restored(box: Box, quadratic: bool, state: Mapping[str, Tensor]) -> SolutionNetwork:
    waves = [Wave(int(axis), *rest) for axis, *rest in state.get("features.saved_waves", torch.empty(0)).tolist()]
    *hidden, fields = (len(bias) for key, bias in state.items() if key.startswith("layers.") and key.endswith("bias"))
    saved = bytes(state["features.saved_formulas"].tolist()) if "features.saved_formulas" in state else b"[]"
    ones, formulas = [1.0] * fields, [Formula(*formula) for formula in json.loads(saved)]
    along = state["features.saved_along"].tolist() if "features.saved_along" in state else None
    features = Features(box, (0.0, 1.0), quadratic, waves, formulas, "features.saved_muted" in state, along)
    network = SolutionNetwork(features, hidden, ones, ones, Random())
    if "changes.0.bias" in state:
        network = CorrectedNetwork(network)
    network.to(state["scale"].dtype).load_state_dict(state)
    return network


@torch.no_grad()
def enlarged(
    network: SolutionNetwork,
    span: tuple[float, float],
    width: int,
    waves: Sequence[Wave],
    random: Random,
    formulas: Sequence[Formula] = (),
) -> SolutionNetwork:
    """The same function, without any correction, from inputs scaled to `span` and from more units and waves.

    New units listen to the old ones, but no old unit listens to them or to the new inputs yet. An old formula that is
    not among `formulas` is lost, and only that changes the function.
    """
    old = network.features
    waves = list(dict.fromkeys([*old.waves, *waves]))
    features = Features(old.box, span, old.quadratic, waves, formulas, old.muted, old.along)
    hidden = [max(width, size) for size in network.hidden]
    larger = SolutionNetwork(features, hidden, network.offset.tolist(), network.scale.tolist(), random)
    larger.to(network.scale)
    for new, layer in zip(larger.linears, network.linears, strict=True):
        rows, columns = len(layer.weight), len(old.columns) if layer is network.linears[0] else layer.in_features
        new.weight[:rows] = 0
        new.weight[:rows, :columns], new.bias[:rows] = layer.weight[:, :columns], layer.bias
    listened = zip(old.formulas, network.linears[0].weight[:, len(old.columns) :].T, strict=True)
    weights = {formula.text: formula.amplitude * column for formula, column in listened}
    for k, (text, amplitude) in enumerate(formulas, len(features.columns)):
        if text in weights:
            larger.linears[0].weight[: network.hidden[0], k] = weights[text] / amplitude
    centre, half = _centre_and_half(span)
    old_centre, old_half = _centre_and_half(old.span)
    _substitute_time(larger, network.hidden[0], (centre - old_centre) / old_half, half / old_half)
    return larger


@torch.no_grad()
def continued(
    network: SolutionNetwork,
    span: tuple[float, float],
    width: int,
    waves: Sequence[Wave],
    random: Random,
    formulas: Sequence[Formula] = (),
) -> SolutionNetwork:
    """A network for the following `span`, which starts on this one's last state and moves on as it did."""
    successor = enlarged(network, span, width, waves, random, formulas)
    _substitute_time(successor, network.hidden[0], _CONTINUED_RATE - 1, _CONTINUED_RATE)
    return successor


@torch.no_grad()
def reframed(network: DensityNetwork, frames: Sequence[Frame], width: int, random: Random) -> DensityNetwork:
    """About the same function in frames on a part of its span, or a continuation on the span that follows."""
    peaks = []
    for peak, frame in zip(network.peaks, frames, strict=True):
        (start, end), degrees = frame.span.tolist(), peak.affine.shape[1]
        nodes = (math.pi * (torch.arange(degrees).to(peak.affine) + 0.5) / degrees).cos()
        old = chebyshev(peak.frame.tau(start + (end - start) * (nodes + 1) / 2).clamp(-1, 1), degrees)
        affine = torch.linalg.solve(chebyshev(nodes, degrees), old @ peak.affine.T).T.contiguous()
        reshape = continued if start >= peak.frame.span[1] else enlarged
        peaks.append(PeakNetwork(frame, affine, reshape(peak.mlp, (start, end), width, (), random)))
    return DensityNetwork(peaks)


@torch.no_grad()
def rescale(network: SolutionNetwork, offset: Sequence[float], scale: Sequence[float]) -> None:
    """Give the network another offset and scale, and its last layer the weights that keep its function."""
    last, offsets, scales = network.linears[-1], network.offset.new_tensor(offset), network.scale.new_tensor(scale)
    last.weight *= (network.scale / scales)[:, None]
    last.bias.copy_((network.offset - offsets + network.scale * last.bias) / scales)
    network.offset.copy_(offsets)
    network.scale.copy_(scales)


@torch.no_grad()
def fit_last_layer(network: SolutionNetwork, points: Tensor, values: Tensor) -> None:
    """Bring the network near these values (n, F), by least squares with a ridge that keeps the weights modest."""
    *hidden, last = network.linears
    x = network.features(points)
    for layer in hidden:
        x = torch.tanh(layer(x))
    x = torch.cat([x, torch.ones_like(x[:, :1])], 1)
    gram = x.T @ x + _RIDGE * len(x) * torch.eye(x.shape[1]).to(x)
    weights = torch.linalg.solve(gram, x.T @ ((values - network.offset) / network.scale))
    last.weight.copy_(weights[:-1].T)
    last.bias.copy_(weights[-1])


def _centre_and_half(span: tuple[float, float]) -> tuple[float, float]:
    return (span[0] + span[1]) / 2, (span[1] - span[0]) / 2


def _substitute_time(network: SolutionNetwork, units: int, shift: float, stretch: float) -> None:
    """Make the first `units` units see shift + stretch τ for τ. The features are polynomials in τ, so that is exact."""
    first, columns = network.linears[0], [*network.features.columns, Column()]
    substitution = [[0.0] * len(columns) for _ in columns]
    for row, column in zip(substitution, columns, strict=True):
        degree = column.time_power
        for power in range(degree + 1):
            coefficient = math.comb(degree, power) * stretch**power * shift ** (degree - power)
            row[columns.index(column._replace(time_power=power))] = coefficient
    polynomial = first.weight[:, : len(columns) - 1]
    weights = torch.cat([polynomial, first.bias[:, None]], 1)[:units] @ first.weight.new_tensor(substitution)
    polynomial[:units], first.bias[:units] = weights[:, :-1], weights[:, -1]
