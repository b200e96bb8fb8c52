"""The error of an output: how far it moves when the solution does by each part of its estimated error."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor, nn

from lightning_pmsm.networks.approximation import Approximation, approximation, evaluate_jets
from lightning_pmsm.networks.jets.interface import trainable
from lightning_pmsm.networks.piecewise import Piecewise
from lightning_pmsm.outputs.evaluation import PROBED_FROM, Evaluation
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
        """Return u + ∂u/∂θ · δ for a change δ of the parameters."""
        network = approximation(network).varying()
        other, share = copy.deepcopy(network), _NUDGE / max(change.abs().max().item(), _NUDGE)
        vector = nn.utils.parameters_to_vector(trainable(other)).detach()
        nn.utils.vector_to_parameters(vector + share * change.to(vector), trainable(other))
        return Shifted(network.requires_grad_(False), other.requires_grad_(False), 1 / share)

    def forward(self, points: Tensor) -> Tensor:
        return self.network(points).lerp(self.other(points), self._factor)

    def jets(self, points: Tensor, basis: Basis) -> Tensor:
        own, other = (evaluate_jets(network, points.double(), basis) for network in (self.network, self.other))
        return own + self._factor * (other - own)


@dataclass(frozen=True)
class Measurer:
    """It computes one output of a solution, and its error."""

    problem: Problem
    output: Output
    nodes: Nodes
    neighbours: Callable[[], Sequence[Piecewise]] = field(repr=False)
    """It gives solutions that each differ from this one by an independent part of its error."""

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
        cost = self.cost(places[torch.linspace(0, places.count - 1, PROBED_FROM).long()])
        return min(max(int(evaluations / cost), fewest), places.count)

    def error_parts(self, places: Places, values: Tensor) -> Tensor:
        """Return independent parts (n, K) of the error of these values: the solution's, the nodes' and rounding's."""
        evaluation, parts = Evaluation(self.problem, self.output, self.nodes.guide, self.nodes), [_ROUNDING * values]
        if self.output.depends_on(self.problem.scope.fields):
            if not (neighbours := self.neighbours()):
                return torch.full_like(values[:, None], torch.inf)
            parts += [replace(evaluation, network=neighbour)(places) - values for neighbour in neighbours]
        sampled = any(len(getattr(f, "limits", ())) > max(FINEST) for f in self.output.functionals.values())
        count = 0 if self.output.is_local else _SAMPLED_VARIANTS if sampled else _VARIANTS
        for variant in range(1, count + 1):
            other = replace(evaluation, nodes=replace(self.nodes, variant=variant))
            parts.append((other(places) - values) / count**0.5)
        return torch.stack(parts, 1)

    def errors(self, places: Places, values: Tensor) -> Tensor:
        """Return the estimated error (n,) of these values. It is infinite where the error could make one undefined."""
        errors = self.error_parts(places, values).norm(dim=1)
        return errors.masked_fill(errors.isnan() & ~values.isnan(), torch.inf)
