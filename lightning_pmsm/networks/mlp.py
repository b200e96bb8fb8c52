"""The solution network, its first-order correction, and one network for each piece of a long time axis."""

import copy
import itertools
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from lightning_pmsm.networks.features import Column, Features
from lightning_pmsm.problem.domain import Box, Random, mirrored

_QUADRATIC_GAIN = 0.3


def input_gain(column: Column) -> float:
    """How strongly a new unit listens to a feature: less to one of second degree."""
    return _QUADRATIC_GAIN if column.power + (column.cycles > 0) + column.time_power > 1 else 1.0


def dense(inputs: int, outputs: int, random: Random, deviation: float) -> nn.Linear:
    """A float64 layer with normal weights and zero bias, made without touching the global random state."""
    layer = nn.Linear(inputs, outputs, device="meta")
    layer.weight = nn.Parameter(random.normal(outputs, inputs) * deviation)
    layer.bias = nn.Parameter(random.template.new_zeros(outputs))
    return layer


class SolutionNetwork(nn.Module):
    """u = offset + scale * MLP(features(x, t)), with tanh between the layers."""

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
            gains = [*map(input_gain, features.columns), *[1.0] * len(features.formulas)]
            self.linears[0].weight *= random.template.new_tensor(gains)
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
        """The layers, first to last."""
        return [layer for layer in self.layers if isinstance(layer, nn.Linear)]

    @property
    def hidden(self) -> list[int]:
        """The widths of the hidden layers."""
        return [layer.out_features for layer in self.linears[:-1]]

    @property
    def gain(self) -> float:
        """The root mean square length of a hidden unit's weights. A new network has about one."""
        return torch.cat([layer.weight.detach().square().sum(1) for layer in self.linears[:-1]]).mean().sqrt().item()

    def forward(self, points: Tensor) -> Tensor:
        """Fields (n, F) at points (n, d + 1)."""
        *hidden, last = self.linears
        x = self.features(points)
        for layer in hidden:
            x = torch.tanh(layer(x))
        return self.offset + self.scale * last(x)


class CorrectedNetwork(SolutionNetwork):
    """u(θ) + ∂u/∂θ · δ: a frozen network and its first-order change, which is linear in the parameters δ.

    The features ∂u/∂θ hold far more than the network reaches by training, because a δ that helps is mostly too long
    a step for θ. Here it is no step at all, and one least-squares solve finds it.
    """

    def __init__(self, network: SolutionNetwork) -> None:
        nn.Module.__init__(self)
        frozen = copy.deepcopy(network).requires_grad_(False)
        self.features, self.layers = frozen.features, frozen.layers
        self.changes = copy.deepcopy(frozen.layers).requires_grad_(True)
        for parameter in self.changes.parameters():
            nn.init.zeros_(parameter)
        self.register_buffer("offset", frozen.offset)
        self.register_buffer("scale", frozen.scale)

    @property
    def linear_changes(self) -> list[nn.Linear]:
        """δ, layer by layer."""
        return [layer for layer in self.changes if isinstance(layer, nn.Linear)]

    def forward(self, points: Tensor) -> Tensor:
        """Fields (n, F) at points (n, d + 1)."""
        layers, changes, x = self.linears, self.linear_changes, self.features(points)
        a, da = layers[0](x), changes[0](x)
        for layer, change in zip(layers[1:], changes[1:], strict=True):
            x = torch.tanh(a)
            a, da = layer(x), change(x) + nn.functional.linear((1 - x * x) * da, layer.weight)
        return self.offset + self.scale * (a + da)


class OnColumns(nn.Module):
    """A user's module, which takes only the columns of the points that the problem has."""

    def __init__(self, module: nn.Module, box: Box) -> None:
        super().__init__()
        self.module, self._columns = module, slice(box.columns[0], box.columns[-1] + 1)

    @staticmethod
    def where_needed(module: nn.Module, box: Box) -> nn.Module:
        """The module itself, if the problem has both space and time."""
        return OnColumns(module, box) if box.steady or box.lumped else module

    def forward(self, points: Tensor) -> Tensor:
        return self.module(points[..., self._columns])


class Piecewise(nn.Module):
    """Networks that follow each other in time; network k + 1 answers after `handovers[k]`.

    With a `box` it is called on the coordinates that users see, and gives only so many `outputs`.
    """

    handovers: Tensor

    def __init__(
        self,
        networks: Sequence[nn.Module],
        handovers: Sequence[float],
        box: Box | None = None,
        outputs: int | None = None,
    ) -> None:
        super().__init__()
        self._box, self._outputs = box and box.bare, outputs
        self.networks = nn.ModuleList(networks)
        self.register_buffer("handovers", next(networks[0].parameters()).new_tensor(handovers))

    def forward(self, points: Tensor) -> Tensor:
        """Fields (n, F) at points (n, d + 1), without a branch on the data, so that it can be exported."""
        points = self._box.padded(points) if self._box else points
        values = self.networks[0](points)
        for k in range(1, len(self.networks)):
            values = torch.where(points[:, -1:] > self.handovers[k - 1], self.networks[k](points), values)
        return values[:, : self._outputs]

    def at(self, t: float) -> nn.Module:
        """The network that answers for a time of the forward problem."""
        return self.networks[int((self.handovers < t).sum())]

    def shares(self, points: Tensor) -> list[tuple[nn.Module, Tensor | slice]]:
        """Each network that answers for some of the points, with their rows."""
        if len(self.networks) == 1:
            return [(self.networks[0], slice(None))]
        owner = torch.bucketize(points[:, -1].contiguous(), self.handovers)
        return [(self.networks[k], owner == k) for k in owner.unique().tolist()]


class Backward(Piecewise):
    """The same for a terminal problem. The networks and handovers are in -t, and the points in t."""

    def forward(self, points: Tensor) -> Tensor:
        return super().forward(mirrored(points))

    def as_solved(self) -> Piecewise:
        """The networks as a function of -t."""
        return Piecewise(list(self.networks), self.handovers.tolist())
