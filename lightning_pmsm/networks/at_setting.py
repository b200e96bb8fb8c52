"""A network for a problem with ranges, with some of those held at fixed values."""

from collections.abc import Mapping
from dataclasses import replace

from torch import Tensor, nn

from lightning_pmsm.geometry.axes import with_columns
from lightning_pmsm.networks.approximation import Approximation, evaluate_jets
from lightning_pmsm.symbolic.basis import Basis


class AtSetting(Approximation):
    """It takes points without the columns that are `held`."""

    def __init__(self, network: nn.Module, held: Mapping[int, float]) -> None:
        super().__init__()
        self.network, self._held = network, dict(held)

    def forward(self, points: Tensor) -> Tensor:
        return self.network(with_columns(points, self._held))

    def jets(self, points: Tensor, basis: Basis) -> Tensor:
        free = [column for column in range(points.shape[1] + len(self._held)) if column not in self._held]
        indices = tuple(tuple(free[axis] for axis in index) for index in basis.indices)
        sums = tuple(tuple((w, tuple(free[axis] for axis in index)) for w, index in channel) for channel in basis.sums)
        return evaluate_jets(self.network, with_columns(points, self._held), replace(basis, indices=indices, sums=sums))
