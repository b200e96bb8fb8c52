"""The general solution network, a multilayer perceptron with tanh units, and its first-order correction."""

import copy
import itertools
import math
from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn

from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.constants import constant
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.approximation import Approximation, StateDict, Unused, part_of
from lightning_pmsm.networks.columns import Column
from lightning_pmsm.networks.features import Features, Inputs
from lightning_pmsm.networks.jets.forward import CorrectedJets, ForwardJets
from lightning_pmsm.networks.jets.interface import Jets
from lightning_pmsm.symbolic.basis import Basis

_QUADRATIC_GAIN = 0.3
_RIDGE = 1e-5
_CONTINUED_RATE = 0.5
"""A network that takes over runs on at this share of its predecessor's speed: far extrapolation is seldom right."""


def dense(inputs: int, outputs: int, random: Random, deviation: float) -> nn.Linear:
    """Make a float64 layer with normal weights and zero bias, without touching the global random state."""
    layer = nn.Linear(inputs, outputs, device="meta")
    layer.weight = nn.Parameter(random.normal(outputs, inputs) * deviation)
    layer.bias = nn.Parameter(random.template.new_zeros(outputs))
    return layer


class SolutionNetwork(Approximation):
    """u = offset + scale · MLP(features(x, t)), with tanh units and the first weights of Glorot and Bengio (2010)."""

    offset: Tensor
    scale: Tensor

    def __init__(
        self, features: Features, hidden: Sequence[int], offset: Sequence[float], scale: Sequence[float], random: Random
    ) -> None:
        super().__init__()
        self.features = features
        sizes = [len(features), *hidden, len(offset)]
        self.layers = nn.ModuleList(dense(a, b, random, (2 / (a + b)) ** 0.5) for a, b in itertools.pairwise(sizes))
        with torch.no_grad():
            gains = [_QUADRATIC_GAIN if column.degree > 1 else 1.0 for column in features.columns]
            self.linears[0].weight *= random.template.new_tensor(gains + [1.0] * len(features.formulas))
        self.register_buffer("offset", random.template.new_tensor(offset))
        self.register_buffer("scale", random.template.new_tensor(scale))

    @torch.no_grad()
    def reshape_start(self, gain: float, time_gain: float | None, scatter: Random | None) -> None:
        """Scale a new first layer's weights. With `scatter`, each unit turns at a random point, not in the middle."""
        first, features = self.linears[0], self.features
        gains = [time_gain or gain if column == Column(time_power=1) else gain for column in features.columns]
        first.weight *= first.weight.new_tensor(gains + [gain] * len(features.formulas))
        if scatter:
            first.bias.copy_((first.weight * (2 * scatter.uniform(*first.weight.shape) - 1)).sum(1))

    @property
    def linears(self) -> list[nn.Linear]:
        """The layers, from first to last."""
        return cast(list[nn.Linear], list(self.layers))

    @property
    def hidden(self) -> list[int]:
        """The widths of the hidden layers."""
        return [layer.out_features for layer in self.linears[:-1]]

    @property
    def gain(self) -> float:
        return torch.cat([layer.weight.detach().square().sum(1) for layer in self.linears[:-1]]).mean().sqrt().item()

    def _last_hidden(self, points: Tensor) -> Tensor:
        x = self.features(points)
        for layer in self.linears[:-1]:
            x = torch.tanh(layer(x))
        return x

    def forward(self, points: Tensor) -> Tensor:
        return self.offset + self.scale * self.linears[-1](self._last_hidden(points))

    def jets_at(self, points: Tensor, basis: Basis) -> Jets:
        return self.jets_from(self.features.jets(points, basis), basis)

    def masked_jets_at(self, points: Tensor, basis: Basis, unused: Sequence[Unused]) -> Jets:
        return self.jets_from(self.masked_inputs(points, basis, unused), basis)

    def masked_inputs(self, points: Tensor, basis: Basis, unused: Sequence[Unused]) -> Tensor:
        """Compute the jets of the features, with zeros in the `unused` channels if there are formulas among them."""
        inputs = self.features.jets(points, basis)
        for channels, rows in unused if self.features.formulas else ():
            inputs[:, rows].index_fill_(0, constant(channels, points, torch.long), 0)
        return inputs

    def jets_from(self, inputs: Tensor, basis: Basis) -> ForwardJets:
        """Bind the network to the jets (C, n, I) of its inputs."""
        return ForwardJets(self.linears, self.offset, self.scale, inputs, basis)

    def _jet_width(self, points: Tensor, basis: Basis) -> int:
        return self.linears[0].out_features

    def raise_by(self, jumps: Sequence[float]) -> "SolutionNetwork":
        self.offset = self.offset + self.offset.new_tensor(jumps[: len(self.offset)])
        return self

    @property
    def size(self) -> int:
        """The number of its weights, whether they are frozen or not."""
        return sum(parameter.numel() for parameter in self.layers.parameters())

    def corrected(self) -> "CorrectedNetwork":
        return CorrectedNetwork(self)

    @torch.no_grad()
    def grown(
        self, span: Span | None, width: int, inputs: Inputs, random: Random, continued: bool
    ) -> "SolutionNetwork":
        """New units take input from the old ones, but their outputs and the new inputs start with zero weights.

        That keeps the function (Chen, Goodfellow and Shlens, 2016), unless an old formula is missing from the inputs.
        """
        old, first = self.features, self.linears[0]
        waves = list(dict.fromkeys([*old.waves, *inputs.waves]))
        features = Features(old.box, span, old.quadratic, waves, inputs.formulas, old.muted, old.along)
        hidden = [max(width, size) for size in self.hidden]
        larger = SolutionNetwork(features, hidden, self.offset.tolist(), self.scale.tolist(), random).to(self.scale)
        for new, layer in zip(larger.linears, self.linears, strict=True):
            rows, columns = len(layer.weight), len(old.columns) if layer is first else layer.in_features
            new.weight[:rows] = 0
            new.weight[:rows, :columns], new.bias[:rows] = layer.weight[:, :columns], layer.bias
        old_columns = zip(old.formulas, first.weight[:, len(old.columns) :].T, strict=True)
        weights = {formula.text: formula.amplitude * column for formula, column in old_columns}
        for k, (text, amplitude) in enumerate(features.formulas, len(features.columns)):
            if text in weights:
                larger.linears[0].weight[: first.out_features, k] = weights[text] / amplitude
        if span and old.span:
            (centre, half), (old_centre, old_half) = (((a + b) / 2, (b - a) / 2) for a, b in (span, old.span))
            larger._substitute_time(first.out_features, (centre - old_centre) / old_half, half / old_half)
        if continued:
            larger._substitute_time(first.out_features, _CONTINUED_RATE - 1, _CONTINUED_RATE)
        return larger

    def _substitute_time(self, units: int, shift: float, stretch: float) -> None:
        """Make the first units see shift + stretch τ for τ. The features are polynomials in τ, so this is exact."""
        first, columns = self.linears[0], [*self.features.columns, Column()]
        substitution = [[0.0] * len(columns) for _ in columns]
        for row, column in zip(substitution, columns, strict=True):
            degree = column.time_power
            for power in range(degree + 1):
                coefficient = math.comb(degree, power) * stretch**power * shift ** (degree - power)
                row[columns.index(column._replace(time_power=power))] = coefficient
        polynomial = first.weight[:, : len(columns) - 1]
        weights = torch.cat([polynomial, first.bias[:, None]], 1)[:units] @ first.weight.new_tensor(substitution)
        polynomial[:units], first.bias[:units] = weights[:, :-1], weights[:, -1]

    @torch.no_grad()
    def rescale(self, offset: Sequence[float], scale: Sequence[float]) -> None:
        last, fields = self.linears[-1], len(self.offset)
        offsets, scales = self.offset.new_tensor(offset[:fields]), self.scale.new_tensor(scale[:fields])
        last.weight *= (self.scale / scales)[:, None]
        last.bias.copy_((self.offset - offsets + self.scale * last.bias) / scales)
        self.offset.copy_(offsets)
        self.scale.copy_(scales)

    @torch.no_grad()
    def fit_last_layer(self, points: Tensor, values: Tensor) -> None:
        """Set the last layer W to minimise mean ‖W h - y‖² + _RIDGE ‖W‖², for the scaled `values` y (n, F)."""
        x, last = self._last_hidden(points), self.linears[-1]
        x = torch.cat([x, torch.ones_like(x[:, :1])], 1)
        gram = x.T @ x + _RIDGE * len(x) * torch.eye(x.shape[1]).to(x)
        weights = torch.linalg.solve(gram, x.T @ ((values - self.offset) / self.scale))
        last.weight.copy_(weights[:-1].T)
        last.bias.copy_(weights[-1])

    def architecture(self) -> dict[str, Any]:
        return {"quadratic": self.features.quadratic}

    @classmethod
    def restored(cls, box: Box, quadratic: bool, state: StateDict) -> "SolutionNetwork":
        *hidden, fields = (len(b) for key, b in state.items() if key.startswith("layers.") and key.endswith("bias"))
        features, ones = Features.restored(box, quadratic, part_of(state, "features")), [1.0] * fields
        network = SolutionNetwork(features, hidden, ones, ones, Random())
        if "changes.0.bias" in state:
            network = network.corrected()
        network.to(state["scale"].dtype).load_state_dict(state)
        return network


class CorrectedNetwork(SolutionNetwork):
    """u(θ) + ∂u/∂θ · δ: a frozen network and its first-order change, which is linear in the parameters δ.

    A δ from the defect correction is mostly too large for u(θ + δ) to be near this, so it is kept apart from θ.
    """

    def __init__(self, network: SolutionNetwork) -> None:
        nn.Module.__init__(self)
        copied = copy.deepcopy(network).requires_grad_(False)
        self.features, self.layers = copied.features, copied.layers
        self.changes = copy.deepcopy(copied.layers).requires_grad_(True)
        for parameter in self.changes.parameters():
            nn.init.zeros_(parameter)
        self.register_buffer("offset", copied.offset)
        self.register_buffer("scale", copied.scale)

    def forward(self, points: Tensor, moved: Tensor | None = None) -> Tensor:
        """The features may have `moved` too, if they come from another corrected network."""
        x = self.features(points)
        a, da = self.layers[0](x), self.changes[0](x)
        if moved is not None:
            da = da + nn.functional.linear(moved, self.linears[0].weight)
        for layer, change in zip(self.linears[1:], list(self.changes)[1:], strict=True):
            x = torch.tanh(a)
            a, da = layer(x), change(x) + nn.functional.linear((1 - x * x) * da, layer.weight)
        return self.offset + self.scale * (a + da)

    def jets_from(self, inputs: Tensor, basis: Basis) -> ForwardJets:
        changes = cast(list[nn.Linear], list(self.changes))
        return CorrectedJets(self.linears, changes, self.offset, self.scale, inputs, basis)

    def corrected(self) -> "CorrectedNetwork":
        return self.varying()

    def linear_parameters(self) -> list[nn.Parameter]:
        return list(self.changes.parameters())

    def varying(self) -> "CorrectedNetwork":
        network = copy.deepcopy(self).double().requires_grad_(False)
        network.changes.requires_grad_(True)
        return network
