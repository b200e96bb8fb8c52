"""The points of a loss's terms, cut and joined into batches of the size that is fastest."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from typing import NamedTuple

import torch
from torch import Tensor, nn

from lightning_pmsm.geometry.operators import Bound, SideBySide
from lightning_pmsm.networks.approximation import Unused, approximation
from lightning_pmsm.networks.jets.interface import Jets, runs_of
from lightning_pmsm.optim.terms import Term
from lightning_pmsm.symbolic.basis import Basis


class Part(NamedTuple):
    """Some of the points of a term, which has this `number` in its loss."""

    number: int
    term: Term
    points: Tensor
    indices: Tensor
    """Their places among all points of the term."""
    factor: Tensor
    """The factors (n, E) that scale and weight their residuals."""


@dataclass(frozen=True)
class Chunk:
    """Parts whose jets are computed in one pass through the network. Its rows are by expression, then by point."""

    parts: Sequence[Part]
    jets: Jets
    operator: Bound

    @cached_property
    def factor(self) -> Tensor:
        """The factors (n, E) of all parts."""
        return torch.cat([part.factor for part in self.parts])

    @cached_property
    def target(self) -> Tensor | None:
        """What the operator should give (n, E), unless that is zero."""
        targets = [part.term.target(part.points) for part in self.parts]
        if all(target is None for target in targets):
            return None
        return torch.cat([0 * p.factor if t is None else t for p, t in zip(self.parts, targets, strict=True)])

    @property
    def terms(self) -> Tensor:
        """The number of each row's term."""
        return torch.cat([torch.full_like(p.indices, p.number) for p in self.parts]).repeat(self.factor.shape[1])

    def residuals(self, values: Tensor) -> Tensor:
        """Turn the operator's values (n, E) into residuals."""
        return (values if self.target is None else values - self.target) * self.factor


def chunks_of(network: nn.Module, parts: Sequence[Part]) -> list[Chunk]:
    """Bind a network to the parts. Small ones are joined, since a pass over few points costs mostly its calls."""
    groups: list[list[Part]] = []
    for part in parts:
        if group := next((group for group in groups if _go_together(network, [*group, part])), None):
            group.append(part)
        else:
            groups.append([part])
    return [chunk for group in groups for chunk in _bound(network, group)]


@lru_cache(maxsize=64)
def _common(bases: tuple[Basis, ...]) -> Basis:
    return reduce(Basis.joined, bases)


def _basis_of(parts: Sequence[Part]) -> Basis:
    return _common(tuple(part.term.operator.basis for part in parts))


def _go_together(network: nn.Module, parts: Sequence[Part]) -> bool:
    alike = len({len(part.term.operator) for part in parts}) == 1
    plain = all(part.term.is_pointwise for part in parts)
    count = sum(len(part.points) for part in parts)
    return alike and plain and count <= approximation(network).chunk_size(parts[0].points, _basis_of(parts))


def _bound(network: nn.Module, parts: Sequence[Part]) -> list[Chunk]:
    if len(parts) > 1:
        basis, counts = _basis_of(parts), [len(part.points) for part in parts]
        unused = []
        for part, run in zip(parts, runs_of(counts), strict=True):
            own = part.term.operator.basis.channels
            unused.append(Unused([c for c, channel in enumerate(basis.channels) if channel not in own], run))
        if jets := approximation(network).masked_jets_at(torch.cat([part.points for part in parts]), basis, unused):
            return [Chunk(parts, jets, SideBySide([p.term.operator.at(p.points, basis) for p in parts], counts))]
    return [Chunk([part], *part.term.bound(network, part.points)) for part in parts]
