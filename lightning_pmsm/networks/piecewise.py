"""A solution for the whole time, from networks that follow each other."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from lightning_pmsm.geometry.axes import Span, mirrored
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.networks.approximation import Approximation, approximation, evaluate_jets
from lightning_pmsm.networks.gauge import Gauge
from lightning_pmsm.symbolic.basis import Basis, autograd_jets


class Piecewise(Approximation):
    """Network k + 1 answers after `handovers[k]`. Only so many `outputs` are given, or by default all.

    The networks and handovers are always in forward time. A `backward` one takes points in the user's time, which for a
    terminal problem is its negative.
    """

    handovers: Tensor
    unfolds = False
    """Whether its networks take other coordinates of space than it does."""

    def __init__(
        self,
        networks: Sequence[nn.Module],
        handovers: Sequence[float],
        outputs: int | None = None,
        backward: bool = False,
    ) -> None:
        super().__init__()
        self._outputs, self._backward = outputs, backward
        self.networks = nn.ModuleList(networks)
        self.register_buffer("handovers", next(networks[0].parameters()).new_tensor(handovers))
        self.gauge: nn.Module | None = None

    @property
    def is_smooth(self) -> bool:
        return all(approximation(network).is_smooth for network in self.networks)

    def centre(self, box: Box, fields: Sequence[int]) -> None:
        """Take the means in space off these fields from now on. The box is that of the forward problem."""
        self.gauge = Gauge(box, fields, list(self.networks), self.spans(box.span)) if fields else None

    def in_forward_time(self) -> "Piecewise":
        """Return the networks as they were trained, with all their outputs."""
        return Piecewise(list(self.networks), self.handovers.tolist())

    def with_networks(self, networks: Sequence[nn.Module], gauge: nn.Module | None = None) -> "Piecewise":
        """Return a solution of the same pieces with other networks, and the same gauge unless another is given."""
        other = Piecewise(networks, self.handovers.tolist(), self._outputs, self._backward)
        other.gauge = gauge or self.gauge
        return other

    def forward(self, points: Tensor) -> Tensor:
        """Compute the fields (..., F) at points (..., coordinates), with no branch on the data, as an export needs."""
        if points.ndim != 2:
            values = self(points.reshape(-1, points.shape[-1]))
            return values.reshape(*points.shape[:-1], values.shape[-1])
        points = mirrored(points) if self._backward else points
        values = self.networks[0](points)
        for k in range(1, len(self.networks)):
            values = torch.where(points[:, -1:] > self.handovers[k - 1], self.networks[k](points), values)
        return (values if self.gauge is None else values - self.gauge(points))[:, : self._outputs]

    def placed(self, points: Tensor) -> Tensor:
        """Return where points of its networks lie, in the coordinates that it takes itself."""
        return points

    def at(self, t: float | None) -> Approximation:
        """Return the network that answers for a forward time."""
        return approximation(self.networks[0 if t is None else int((self.handovers < t).sum())])

    def spans(self, whole: Span | None) -> list[Span | None]:
        """Split the whole forward time into the span of each network."""
        return [None] if whole is None else list(itertools.pairwise([whole[0], *self.handovers.tolist(), whole[1]]))

    def jets(self, points: Tensor, basis: Basis) -> Tensor:
        if not self._backward:
            return self._forward_jets(points, basis)
        time = points.shape[1] - 1
        sums = tuple(tuple((w * (-1) ** index.count(time), index) for w, index in channel) for channel in basis.sums)
        signs = points.new_tensor([*((-1) ** index.count(time) for index in basis.indices), *[1] * len(sums)])
        return self._forward_jets(mirrored(points), Basis(basis.indices, sums)) * signs[:, None, None]

    def _forward_jets(self, points: Tensor, basis: Basis) -> Tensor:
        jets = self._jets_of_networks(points, basis)
        return jets if self.gauge is None else jets - autograd_jets(self.gauge, points, basis)

    def _jets_of_networks(self, points: Tensor, basis: Basis) -> Tensor:
        if len(self.networks) == 1 or len(points) == 0:
            return evaluate_jets(self.networks[0], points, basis)
        owners = torch.bucketize(points[:, -1].contiguous(), self.handovers)
        parts = {k: evaluate_jets(self.networks[k], points[owners == k], basis) for k in owners.unique().tolist()}
        jets = points.new_empty(len(basis), len(points), next(iter(parts.values())).shape[2])
        for k, part in parts.items():
            jets[:, owners == k] = part
        return jets
