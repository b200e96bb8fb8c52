"""A solution with free ends in the user's coordinates. Its networks take the share ξ of the way between the ends."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.networks.piecewise import Piecewise
from lightning_pmsm.symbolic.basis import Basis, autograd_jets


class Unfolded(Piecewise):
    """The operator `ends` gives the lower and the upper end of each of these `axes` in turn."""

    unfolds = True

    def __init__(self, folded: Piecewise, axes: Sequence[int], ends: Operator) -> None:
        super().__init__(list(folded.networks), folded.handovers.tolist(), folded._outputs, folded._backward)
        self.gauge, self._axes, self._ends = folded.gauge, list(axes), ends

    def with_networks(self, networks: Sequence[nn.Module], gauge: nn.Module | None = None) -> "Unfolded":
        return Unfolded(super().with_networks(networks, gauge), self._axes, self._ends)

    def ends(self, points: Tensor) -> Tensor:
        """Return the ends (n, 2 axes) at the times of points."""
        return self._ends(points, self.on_shares(points)[None])

    def on_shares(self, points: Tensor) -> Tensor:
        """Return the fields at points that hold ξ. Those without a space axis are the same for any."""
        return super().forward(points)

    def folded(self, points: Tensor) -> Tensor:
        """Return points with ξ in place of x."""
        ends, columns = self.ends(points), list(points.unbind(1))
        for k, axis in enumerate(self._axes):
            columns[axis] = (columns[axis] - ends[:, 2 * k]) / (ends[:, 2 * k + 1] - ends[:, 2 * k])
        return torch.stack(columns, 1)

    def placed(self, points: Tensor) -> Tensor:
        ends, placed = self.ends(points), points.clone()
        placed[:, self._axes] = ends[:, ::2].lerp(ends[:, 1::2], points[:, self._axes])
        return placed

    def forward(self, points: Tensor) -> Tensor:
        return super().forward(points if points.ndim != 2 else self.folded(points))

    def jets(self, points: Tensor, basis: Basis) -> Tensor:
        return autograd_jets(self, points, basis)
