"""A solution from small networks that each hold a patch of space, blended by a partition of unity.

A row of the loss depends on the few networks whose windows reach its point. So the Jacobian is sparse, and the cost of
a step grows about as the number of patches does (Moseley, Markham and Nissen-Meyer, 2023).
"""

import copy
import itertools
import json
import statistics
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import lru_cache, reduce
from typing import Any, cast

import torch
from torch import Tensor, nn

from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.approximation import Approximation, StateDict, Unused, part_of
from lightning_pmsm.networks.features import Features, Inputs
from lightning_pmsm.networks.jets.interface import Block, Jets
from lightning_pmsm.networks.mlp import SolutionNetwork
from lightning_pmsm.networks.partition import HIGHEST_ORDER, Partition, Side
from lightning_pmsm.symbolic.algebra import Index
from lightning_pmsm.symbolic.basis import Basis

_FEWEST_POSITIONS = 8


@lru_cache(maxsize=64)
def _product_rule(basis: Basis, time: int) -> dict[tuple[int, int], dict[Index, float]]:
    """List Leibniz's rule (w u)_α = Σ_β w_β u_(α-β) for β ≠ 0, by the channels of α and α - β, and then by β."""
    rule: dict[tuple[int, int], dict[Index, float]] = defaultdict(lambda: defaultdict(float))
    for c, channel in enumerate(basis.channels):
        for weight, index in channel:
            space = [k for k, axis in enumerate(index) if axis != time]
            for taken in (part for size in range(len(space)) for part in itertools.combinations(space, size + 1)):
                rest = tuple(axis for k, axis in enumerate(index) if k not in taken)
                rule[c, basis.indices.index(rest)][tuple(index[k] for k in taken)] += weight
    return rule


class _BlendedJets:
    """The jets of all patches, each at the points that its window reaches, and their weighted sum."""

    def __init__(self, network: "LocalNetworks", points: Tensor, inputs: Tensor, basis: Basis) -> None:
        rule = _product_rule(basis, network.partition.box.dimension)
        order = max((len(index) for terms in rule.values() for index in terms), default=0)
        windows = network.partition.windows_at(points, order)
        self._count, self._points, self._counts = len(points), windows.points, windows.counts
        self._sizes, self._window = network.blocks, windows.derivative(())
        self._couplings = [
            (c, lower, reduce(torch.add, (weight * windows.derivative(index) for index, weight in terms.items())))
            for (c, lower), terms in rule.items()
        ]
        self._held, by_feature = self._points.split(self._counts), inputs.mT.flatten(0, 1)
        self._jets = [
            patch.jets_from(by_feature.index_select(1, held).unflatten(0, (len(basis), -1)).mT, basis)
            for patch, held in zip(network.patches, self._held, strict=True)
        ]

    def evaluate(self, record: bool = False) -> Tensor:
        acting = [jets for jets, count in zip(self._jets, self._counts, strict=True) if count] or self._jets[:1]
        own = torch.cat([jets.evaluate(record).mT for jets in acting], 2)
        weighted = own * self._window
        for c, lower, factor in self._couplings:
            weighted[c].addcmul_(own[lower], factor)
        return own.new_zeros(*own.shape[:2], self._count).index_add_(2, self._points, weighted).mT

    def _adjoints(self, adjoint: Tensor) -> tuple[Tensor, ...]:
        outer = adjoint.mT.index_select(2, self._points)
        own = outer * self._window
        for c, lower, factor in self._couplings:
            own[lower].addcmul_(outer[c], factor)
        return own.mT.split(self._counts, 1)

    def blocks(self, adjoint: Tensor) -> Iterator[Block]:
        for group, own in enumerate(self._adjoints(adjoint)):
            if self._counts[group]:
                self._jets[group].jacobian(own, matrix := own.new_empty(self._sizes[group], own.shape[1]).T)
                yield Block(group, self._held[group], matrix)

    def jacobian(self, adjoint: Tensor, out: Tensor) -> None:
        columns = out.zero_().split(self._sizes, 1)
        for group, points, matrix in self.blocks(adjoint):
            columns[group][points] = matrix

    def gradient(self, adjoint: Tensor) -> Tensor:
        parts = zip(self._jets, self._adjoints(adjoint), self._sizes, strict=True)
        return torch.cat([jets.gradient(own) if own.shape[1] else own.new_zeros(size) for jets, own, size in parts])

    def forget(self) -> None:
        for jets in self._jets:
            jets.forget()


class LocalNetworks(Approximation):
    """u = Σ window * network, with one network for each patch. All have the same features."""

    def __init__(self, partition: Partition, networks: Sequence[SolutionNetwork]) -> None:
        super().__init__()
        self.partition, self.local = partition, nn.ModuleList(networks)
        saved = torch.tensor(list(json.dumps(partition.patches).encode()), dtype=torch.uint8)
        self.register_buffer("saved_patches", saved.to(networks[0].scale.device))

    @property
    def patches(self) -> list[SolutionNetwork]:
        """The network of each patch."""
        return cast(list[SolutionNetwork], list(self.local))

    @property
    def features(self) -> Features:
        """The inputs of every patch."""
        return self.patches[0].features

    @property
    def blocks(self) -> list[int]:
        return [sum(p.numel() for p in self.patches[0].layers.parameters())] * len(self.local)

    @property
    def gain(self) -> float:
        return statistics.fmean(patch.gain for patch in self.patches)

    def forward(self, points: Tensor) -> Tensor:
        terms = (self.partition.window(k, points)[:, None] * patch(points) for k, patch in enumerate(self.patches))
        return reduce(torch.add, terms)

    def jets_at(self, points: Tensor, basis: Basis) -> Jets:
        if any(len(index) > HIGHEST_ORDER for channel in basis.channels for _, index in channel):
            return super().jets_at(points, basis)
        return self.masked_jets_at(points, basis, ())

    def masked_jets_at(self, points: Tensor, basis: Basis, unused: Sequence[Unused]) -> Jets:
        return _BlendedJets(self, points, self.patches[0].masked_inputs(points, basis, unused), basis)

    def chunk_size(self, points: Tensor, basis: Basis) -> int:
        return len(self.local) * self.patches[0].chunk_size(points, basis) // 2

    def corrected(self) -> "LocalNetworks":
        return LocalNetworks(self.partition, [patch.corrected() for patch in self.patches])

    def varying(self) -> "LocalNetworks":
        return LocalNetworks(self.partition, [cast(SolutionNetwork, patch.varying()) for patch in self.patches])

    def grown(self, span: Span | None, width: int, inputs: Inputs, random: Random, continued: bool) -> "LocalNetworks":
        return LocalNetworks(self.partition, [p.grown(span, width, inputs, random, continued) for p in self.patches])

    def rescale(self, offset: Sequence[float], scale: Sequence[float]) -> None:
        for patch in self.patches:
            patch.rescale(offset, scale)

    def architecture(self) -> dict[str, Any]:
        return self.patches[0].architecture()

    @classmethod
    def restored(cls, box: Box, quadratic: bool, state: StateDict) -> "LocalNetworks | None":
        if "saved_patches" not in state:
            return None
        saved = json.loads(bytes(state["saved_patches"].tolist()))
        patches = tuple(tuple(Side(*side) for side in patch) for patch in saved)
        networks = [SolutionNetwork.restored(box, quadratic, part_of(state, f"local.{k}")) for k in range(len(patches))]
        return LocalNetworks(Partition(box.bare, patches), networks)


def divided(network: SolutionNetwork | LocalNetworks, count: int, hard: Tensor) -> SolutionNetwork | LocalNetworks:
    """Return the same function on so many patches, by halving those that hold most of the `hard` positions."""
    if isinstance(network, SolutionNetwork):
        partition, networks = Partition(network.features.box), [network]
    else:
        partition, networks = network.partition, network.patches
    owned = [partition.owned(k, hard) for k in range(len(networks))]
    while len(networks) < count:
        k = max(range(len(owned)), key=lambda k: len(owned[k]))
        if len(owned[k]) < _FEWEST_POSITIONS:
            break
        partition, positions = partition.halved(k, owned[k]), owned[k]
        networks.append(copy.deepcopy(networks[k]))
        owned[k] = partition.owned(k, positions)
        owned.append(partition.owned(len(owned), positions))
    return LocalNetworks(partition, networks) if len(networks) > 1 else network
