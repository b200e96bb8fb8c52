"""The error of an output: how far it moves when the solution does by each part of its estimated error."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from lightning_pmsm.networks.approximation import Approximation, approximation, evaluate_jets
from lightning_pmsm.networks.jets.interface import trainable
from lightning_pmsm.networks.piecewise import Piecewise
from lightning_pmsm.outputs.evaluation import PROBED_FROM, Evaluation
from lightning_pmsm.outputs.extent import Extent
from lightning_pmsm.outputs.places import Places
from lightning_pmsm.outputs.reductions import FINEST, Nodes
from lightning_pmsm.problem.outputs.functionals import Output
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.symbolic.basis import Basis

_TRIED = 4
_VARIANTS, _SAMPLED_VARIANTS = 2, 4
"""So many other sets of nodes show the error of the first. One of random draws may agree with it by chance."""
_ROUNDING = 1e-14
"""A sum of thousands of terms is rounded by about this share."""
_NUDGE = 1e-7
"""A first-order change is a difference over this much of the largest parameter's change."""


class Shifted(Approximation):
    """A network plus a multiple of its difference from another."""

    def __init__(self, network: nn.Module, other: nn.Module, factor: float) -> None:
        super().__init__()
        self.network, self.other, self._factor = network, other, factor

    @staticmethod
    def along(network: nn.Module, change: Tensor) -> "Shifted":
        """Return u + ∂u/∂θ · δ for a change δ of the parameters.

        A correction's own parameters enter linearly, and set no limit to the step. Their changes are huge and nearly
        cancel, so a short step would only magnify the rounding.
        """
        network = approximation(network).varying()
        linear = {id(p) for p in network.linear_parameters()}
        parts = zip(trainable(network), change.split([p.numel() for p in trainable(network)]), strict=True)
        largest = max([_NUDGE, *(part.abs().max().item() for p, part in parts if id(p) not in linear)])
        other, share = copy.deepcopy(network), _NUDGE / largest
        vector = nn.utils.parameters_to_vector(trainable(other)).detach()
        nn.utils.vector_to_parameters(vector + share * change.to(vector), trainable(other))
        return Shifted(network.requires_grad_(False), other.requires_grad_(False), 1 / share)

    def forward(self, points: Tensor) -> Tensor:
        return self.network(points).lerp(self.other(points), self._factor)

    def jets(self, points: Tensor, basis: Basis) -> Tensor:
        own, other = (evaluate_jets(network, points.double(), basis) for network in (self.network, self.other))
        return own + self._factor * (other - own)


class Doubt(NamedTuple):
    """How far a solution may be off."""

    neighbours: Sequence[Piecewise] = ()
    """Solutions that each differ from it by an independent part of its error. Without any, that is not known."""
    extent: Extent | None = None
    """If the error is known only up to some time, this has reached that one."""


@dataclass(frozen=True)
class Measurer:
    """It computes one output of a solution, and its error."""

    problem: Problem
    output: Output
    nodes: Nodes
    doubt: Callable[[], Doubt] = field(repr=False)

    def values(self, places: Places) -> Tensor:
        """Return the output (n,)."""
        return Evaluation(self.problem, self.output, self.nodes.guide, self.nodes)(places)

    def cost(self, places: Places) -> float:
        """Tell how many evaluations of the fields each of many places like these takes."""
        self.values(places)  # This settles the panels.
        before, tried = self.nodes.evaluations, places[torch.arange(min(places.count, _TRIED))]
        self.values(tried)
        return max((self.nodes.evaluations - before) / tried.count, 1)

    def affordable(self, places: Places, evaluations: float, fewest: int) -> int:
        """Tell how many of the places take so many evaluations of the fields."""
        before = self.nodes.evaluations
        self.values(places[torch.arange(1)])
        if self.nodes.evaluations - before > evaluations:
            return min(fewest, places.count)
        cost = self.cost(places[torch.linspace(0, places.count - 1, PROBED_FROM, dtype=torch.float64).long()])
        return min(max(int(evaluations / cost), fewest), places.count)

    def unknown(self, places: Places, values: Tensor) -> Tensor:
        """Tell which of these values need the solution where its error is not known."""
        if not self.output.depends_on(self.problem.scope.fields):
            return torch.zeros_like(values, dtype=torch.bool)
        neighbours, extent = self.doubt()
        if not neighbours or extent is None:
            return torch.full_like(values, not neighbours, dtype=torch.bool)
        within = replace(self, nodes=replace(self.nodes, extent=extent, lacking=set())).values(places)
        later = extent.unreached(places.values["t"]) if "t" in self.output.variables else False
        return (within.isnan() & ~values.isnan()) | later

    def error_parts(self, places: Places, values: Tensor) -> Tensor:
        """Return independent parts (n, K) of the error of these values: the solution's, the nodes' and rounding's."""
        if (unknown := self.unknown(places, values)).all():
            return torch.full_like(values[:, None], torch.inf)
        evaluation, parts = Evaluation(self.problem, self.output, self.nodes.guide, self.nodes), [_ROUNDING * values]
        if self.output.depends_on(self.problem.scope.fields):
            parts += [replace(evaluation, network=other)(places) - values for other in self.doubt().neighbours]
        sampled = any(len(getattr(f, "limits", ())) > max(FINEST) for f in self.output.functionals.values())
        count = 0 if self.output.is_local else _SAMPLED_VARIANTS if sampled else _VARIANTS
        for variant in range(1, count + 1):
            other = replace(evaluation, nodes=replace(self.nodes, variant=variant))
            parts.append((other(places) - values) / count**0.5)
        return torch.stack(parts, 1).masked_fill(unknown[:, None], torch.inf)

    def errors(self, places: Places, values: Tensor) -> Tensor:
        """Return the estimated error (n,) of these values. It is infinite where it is not known.

        That is so too where the solution's error could make a value undefined.
        """
        errors = self.error_parts(places, values).norm(dim=1)
        return errors.masked_fill(errors.isnan(), torch.inf).masked_fill(values.isnan(), torch.nan)

    def overall_error(self, places: Places, values: Tensor, order: float) -> float:
        """Return the errors' power mean of this order, over the values that are sure to be defined."""
        if self.unknown(places, values).any():
            return math.inf
        if not len(known := (errors := self.errors(places, values))[errors.isfinite()]):
            return math.inf if errors.isinf().any() else math.nan
        return float(known.norm(order) / len(known) ** (1 / order))
