"""The networks of a problem without walls. They grow by widening, and in many dimensions gain learned sums."""

import itertools
from abc import abstractmethod
from collections.abc import Iterator
from typing import ClassVar, cast

from torch import Tensor, nn

from lightning_pmsm.formulations.families import NetworkFamily, Size, tanh_parameters
from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.approximation import Approximation
from lightning_pmsm.networks.features import Inputs
from lightning_pmsm.networks.paths.learned import SITE_DEPTH, Sites, SumsNetwork, sums_parameters
from lightning_pmsm.networks.paths.network import INPUTS, PathNetwork
from lightning_pmsm.networks.paths.shapes import Recipe

_FIRST_WIDTH, _WIDENING, _ROWS_PER_PARAMETER = 12, 1.35, 2.0
_CORE_DEPTH = 2
"""The sites' network has the depth where there are sums, and the core so many layers."""


class PathNetworks(NetworkFamily):
    """Networks on a recipe, and on any sites."""

    _first_with_sums: ClassVar[int]
    """The level from which on there are learned sums."""
    _work_of_a_site: ClassVar[float] = 1.0
    """The work of a site's numbers, in those of a plain network, as timed on `beads` and `followers`."""

    @property
    @abstractmethod
    def _recipe(self) -> Recipe: ...

    @property
    @abstractmethod
    def _sites(self) -> Sites | None: ...

    def _sites_at(self, level: int) -> Sites | None:
        return self._sites if level >= self._first_with_sums else None

    def _depth(self, level: int) -> int:
        return _CORE_DEPTH if self._sites_at(level) else self.settings.network.depth

    def new(self, span: Span | None, level: int, random: Random) -> Approximation:
        network = PathNetwork.new(self._recipe, [self.sizes[level].width] * self._depth(level), random)
        if self.problem.equations.may_be_undefined:  # The least noise could turn a tiny slope under a root.
            network.core.linears[-1].weight.data.zero_()
        return SumsNetwork.around(network, sites, random) if (sites := self._sites_at(level)) else network

    def successor(
        self, source: nn.Module, span: Span | None, level: int, random: Random, continued: bool, hard: Tensor
    ) -> nn.Module:
        if self._sites_at(level) and not cast(PathNetwork, source).learns_sums:
            return self.new(span, level, random)
        return super().successor(source, span, level, random, continued, hard)

    def rows(self, level: int) -> int:
        return round(_ROWS_PER_PARAMETER * self.sizes[level].parameters)

    def _ever_larger(self) -> Iterator[Size]:
        width, inputs = _FIRST_WIDTH, len(self._recipe.formulas[INPUTS])
        for level in itertools.count():
            sites = self._sites_at(level)
            yield Size(
                width,
                tanh_parameters(inputs, width, self._depth(level), 1) + (sums_parameters(sites, width) if sites else 0),
            )
            if not (self._sites_at(level + 1) and not sites):  # Gaining sums is a level of its own.
                width = round(_WIDENING * width)

    def _inputs(self, span: Span | None) -> Inputs:
        return Inputs()

    def _jet_values(self, size: Size, rows: int) -> float:
        level = self.sizes.index(size)
        values = len(self._recipe.formulas) * (size.width * self._depth(level) + self._recipe.columns)
        if sites := self._sites_at(level):
            values += round(self._work_of_a_site * sites.offsets.numel() * size.width * SITE_DEPTH)
        return rows * values
