"""The monitor: a number that is large where the solution has structure."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from lightning_pmsm.geometry.axes import at_time
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.constants import constant
from lightning_pmsm.networks.approximation import evaluate_jets
from lightning_pmsm.symbolic.basis import Basis, FieldFunction, autograd_jets

SEEN_BY_UNIFORM = 10
"""Norms over uniform points mean something once so many of them, in effect, lie on the structure."""
_EPSILON = 1e-300
"""This is the paper's ε. Anything larger would outweigh a narrow peak in ten dimensions."""


@dataclass(frozen=True)
class Monitor:
    """|u| for `value` and ‖∇u‖² for `gradient`, of fields less their offsets, in units of their scales and the box."""

    kind: str
    box: Box
    offset: tuple[float, ...]
    scale: tuple[float, ...]

    @property
    def power(self) -> int:
        """The power of |u| or ‖∇u‖ that the monitor is."""
        return 2 if self.kind == "gradient" else 1

    @property
    def _basis(self) -> Basis:
        return Basis.of([(axis,) for axis in range(self.box.space_dimension)] if self.kind == "gradient" else [])

    def _components(self, jets: Tensor) -> Tensor:
        if self.kind == "value":
            return (jets[0] - constant(self.offset, jets)) / constant(self.scale, jets)
        if not self.box.space_dimension:
            return torch.zeros_like(jets[0])
        slopes = jets[1:] * constant(self.box.space_lengths, jets)[:, None, None] / constant(self.scale, jets)
        return slopes.transpose(0, 1).flatten(1)

    def __call__(self, network: nn.Module, points: Tensor) -> Tensor:
        """Compute the monitor (n,) of a network, which is zero outside the domain."""
        size = self._components(evaluate_jets(network, points, self._basis)).norm(dim=1)
        return torch.where(self.box.holds(points), size**self.power, 0.0)

    def at(self, network: nn.Module, t: float | None) -> Callable[[Tensor], Tensor]:
        """Return a network's monitor at one time, as a function of positions."""
        return lambda x: self(network, at_time(x, t))

    def log(self, function: FieldFunction, points: Tensor) -> Tensor:
        """Compute log(monitor) (n,) of any function, differentiably. |u| or ‖∇u‖ has a floor of about ε."""
        components = self._components(autograd_jets(function, points, self._basis))
        unit = components.detach().abs().amax(1).clamp_min(_EPSILON)
        logs = self.power * (unit.log() + ((components / unit[:, None]).square().sum(1) + 1e-12).log() / 2)
        return logs.masked_fill(self.box.removed(points), -torch.inf)


def effective_size(weights: Tensor) -> float:
    """Return Kish's effective sample size (Σw)² / Σw², which says how many of the points carry the weight."""
    scaled = weights / weights.max().clamp_min(torch.finfo(weights.dtype).tiny)
    return (scaled.sum().square() / scaled.square().sum().clamp_min(1)).item()
