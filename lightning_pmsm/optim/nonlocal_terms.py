"""A loss term whose equations hold integrals of the fields. Their part of its Jacobian is exact."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import torch
from torch import Tensor, nn

from lightning_pmsm.geometry.integration.quadrature import Quadrature
from lightning_pmsm.geometry.integration.values import BoundIntegral, Nodes, Sums, operator_values, with_integrals
from lightning_pmsm.geometry.operators import Bound
from lightning_pmsm.networks.approximation import approximation, evaluate_jets
from lightning_pmsm.networks.jets.interface import Jets, parameter_count, summed_jacobian
from lightning_pmsm.optim.terms import Term

_ROWS_AT_ONCE = 4000
_MOST_KEPT = 3_000_000
"""An integral with up to so many terms keeps its nodes and its kernel from one evaluation to the next."""


class _IntegralOfNetwork:
    """An integral on fixed rows, as a function of a network's parameters."""

    def __init__(self, network: nn.Module, integral: BoundIntegral) -> None:
        self._network, self.integral, self._size = approximation(network), integral, parameter_count(network)
        self._kept = [*map(self._with_jets, integral.sums())] if integral.size <= _MOST_KEPT else []

    def _with_jets(self, sums: Sums) -> tuple[Sums, list[Jets]]:
        return sums, [self._network.jets_at(site.points, site.basis) for site in sums.sites]

    def _parts(self) -> Iterable[tuple[Sums, list[Jets]]]:
        return self._kept or map(self._with_jets, self.integral.sums())

    def values(self) -> Tensor:
        """Return its values (n,)."""
        parts = [sums.terms([jets.evaluate() for jets in at_sites]).sum(1) for sums, at_sites in self._parts()]
        return self.integral.on_rows(torch.cat(parts))

    def linearised(self) -> tuple[Tensor, Tensor]:
        """Return its values (n,), and its gradients (levels, P) in the parameters."""
        values, gradients = [], []
        for sums, at_sites in self._parts():
            fields = [jets.evaluate(record=True) for jets in at_sites]
            value, slopes = sums.linearised(fields)
            values.append(value)
            gradients.append(reduce(torch.add, map(self._gradients, sums.sites, at_sites, fields, slopes)))
        return self.integral.on_rows(torch.cat(values)), torch.cat(gradients)

    def _gradients(self, site: Nodes, jets: Jets, fields: Tensor, slopes: Mapping[tuple[int, int], Tensor]) -> Tensor:
        """Return what one site adds to those gradients."""
        groups, levels, _ = next(iter(slopes.values())).shape
        adjoint, parts = torch.zeros_like(fields), []
        for (channel, field), slope in slopes.items():
            slope = slope.sum(2, keepdim=True) if site.shape[2] == 1 else slope
            if site.shape[1] == levels:
                adjoint[channel, :, field] = slope.flatten()
            else:  # The levels of a group weigh the same nodes differently.
                adjoint.zero_()[channel, :, field] = 1
                jets.jacobian(adjoint, (by_node := fields.new_empty(self._size, fields.shape[1])).T)
                parts.append((slope @ by_node.unflatten(1, (groups, -1)).permute(1, 2, 0)).flatten(0, 1))
        total = reduce(torch.add, parts) if parts else summed_jacobian(jets, adjoint, groups * levels, self._size)
        jets.forget()
        return total


class NonlocalJets:
    """A network's jets on some rows, with the value of each integral as a further field."""

    def __init__(self, network: nn.Module, local: Jets, integrals: Sequence[BoundIntegral]) -> None:
        self._local, self._integrals = local, integrals
        self._of_network = [_IntegralOfNetwork(network, integral) for integral in integrals]
        self._slopes: Sequence[Tensor] = ()

    def evaluate(self, record: bool = False) -> Tensor:
        if not record:
            return with_integrals(self._local.evaluate(), [integral.values() for integral in self._of_network])
        values, self._slopes = zip(*(integral.linearised() for integral in self._of_network), strict=True)
        return with_integrals(self._local.evaluate(record=True), values)

    def _split(self, adjoint: Tensor) -> tuple[Tensor, Tensor]:
        count = len(self._integrals)
        return adjoint[:, :, :-count], adjoint[0, :, -count:].T

    def gradient(self, adjoint: Tensor) -> Tensor:
        local, of_integrals = self._split(adjoint)
        parts = zip(of_integrals, self._integrals, self._slopes, strict=True)
        return self._local.gradient(local) + sum(own @ integral.on_rows(slopes) for own, integral, slopes in parts)

    def jacobian(self, adjoint: Tensor, out: Tensor) -> None:
        local, of_integrals = self._split(adjoint)
        self._local.jacobian(local, out)
        for own, integral, slopes in zip(of_integrals, self._integrals, self._slopes, strict=True):
            integral.add_to(out, own, slopes)

    def forget(self) -> None:
        self._local.forget()
        self._slopes = ()


@dataclass(frozen=True, kw_only=True)
class NonlocalTerm(Term):
    """A term with integrals, which it takes by a `quadrature`."""

    quadrature: Quadrature

    @property
    def is_pointwise(self) -> bool:
        return False

    def chunks(self, network: nn.Module, points: Tensor) -> tuple[Tensor, ...]:
        """Keep many rows together, since they share the levels of their integrals."""
        return points.tensor_split(max(1, -(-len(points) // _ROWS_AT_ONCE)))

    def bound(self, network: nn.Module, points: Tensor) -> tuple[Jets, Bound]:
        local = approximation(network).jets_at(points, self.operator.basis)
        jets = NonlocalJets(network, local, self._integrals_on(points))
        return jets, self.operator.with_integrals_as_fields.at(points)

    def residuals(self, network: nn.Module, points: Tensor) -> Tensor:
        return self._values(network, points) / self.sizes(network, points)

    def _values(self, network: nn.Module, points: Tensor) -> Tensor:
        return operator_values(self.operator, points, partial(evaluate_jets, network), self.quadrature)

    def node_count(self, points: Tensor) -> float:
        return sum(integral.cost for integral in self._integrals_on(points))

    def _integrals_on(self, points: Tensor) -> list[BoundIntegral]:
        return [BoundIntegral(found, self.operator.scope, self.quadrature, points) for found in self.operator.integrals]

    def quadrature_error(self, network: nn.Module, points: Tensor) -> Tensor:
        finer = replace(self, quadrature=self.quadrature.finer(self.operator.integrals))
        return (finer._values(network, points) - self._values(network, points)).nan_to_num(0, 0, 0)
