"""A named part of a loss."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor, nn

from lightning_pmsm.geometry.constants import constant
from lightning_pmsm.geometry.operators import Bound, Difference, Operator
from lightning_pmsm.geometry.surfaces import Surface
from lightning_pmsm.networks.approximation import approximation, evaluate_jets
from lightning_pmsm.networks.jets.interface import GatheredJets, Jets
from lightning_pmsm.problem.outputs.probes import BoundProbe, Probe

_POINTS_AT_ONCE = 2000


@dataclass(frozen=True)
class Term:
    """Residuals (operator(u) - operator(reference)) / scales; their mean square, times `weight`, is a loss term."""

    name: str
    operator: Operator
    scales: Sequence[float]
    weight: float = 1.0
    reference: nn.Module | None = None
    across: Surface | None = None
    """With a surface, the residuals are the operator's jumps across it."""
    weights: Callable[[nn.Module, Tensor], Tensor] | None = None
    """Factors (n,) or (n, E) on the residuals at points. They may depend on the network, which is held still."""
    in_full: bool = False
    """Whether its outliers count in full even in a robust loss."""
    applies: Callable[[Tensor], Tensor] | None = None
    """A test for the points at which the term counts. Without one, it counts everywhere."""
    observed: bool = False
    """Whether its targets are measurements, which have noise."""
    targeted: bool = False
    """Whether each of its rows is a point followed by what the operator should give there, as a measurement's is."""

    @property
    def has_targets(self) -> bool:
        return self.targeted or self.observed

    def _points(self, rows: Tensor) -> Tensor:
        return rows[:, : -len(self.operator)] if self.has_targets else rows

    @property
    def is_pointwise(self) -> bool:
        """Whether a row is a point, and looks at the fields there alone."""
        return self.across is None and not self.has_targets

    def chunks(self, network: nn.Module, points: Tensor) -> tuple[Tensor, ...]:
        """Split rows into the parts that are computed at once."""
        return approximation(network).chunks(points, self.operator.basis)

    def node_count(self, points: Tensor) -> float:
        """Tell at how many further points the network is evaluated for these rows, by the work that it takes."""
        return 0.0

    def quadrature_error(self, network: nn.Module, points: Tensor) -> Tensor | None:
        """Return what a finer quadrature would add to the operator's values (n, E), if that holds any integrals."""
        return None

    def bound(self, network: nn.Module, points: Tensor) -> tuple[Jets, Bound]:
        """Return the network's jets on fixed points, and the operator that takes them."""
        points = self._points(points)
        if self.across is None:
            return approximation(network).jets_at(points, self.operator.basis), self.operator.at(points)
        sides = self.across.sides(points)
        jets = GatheredJets([approximation(network).jets_at(side, self.operator.basis) for side in sides], [1, 1])
        return jets, Difference(*map(self.operator.at, sides))

    def sizes(self, network: nn.Module, points: Tensor) -> Tensor:
        """Return the divisors (1, E) or (n, E) of the residuals at the points."""
        scales = constant(self.scales, points)[None]
        if self.applies is not None:
            scales = scales / self.applies(points)[:, None]
        return scales if self.weights is None else scales / self.weights(network, points).reshape(len(points), -1)

    def target(self, points: Tensor) -> Tensor | None:
        """Return what the operator should give at the points, unless that is zero."""
        if self.reference is None:
            return points[:, -len(self.operator) :] if self.has_targets else None
        return self.operator(points, evaluate_jets(self.reference, points, self.operator.basis))

    def residuals(self, network: nn.Module, points: Tensor) -> Tensor:
        """Compute the scaled residuals (n, E)."""
        sides = (self._points(points),) if self.across is None else self.across.sides(points)
        values, *other = (self.operator(z, evaluate_jets(network, z, self.operator.basis)) for z in sides)
        target = other[0] if other else self.target(points)
        return (values if target is None else values - target) / self.sizes(network, points)

    def score(self, network: nn.Module, points: Tensor) -> Tensor:
        """Return the size (n,) of the scaled residual, or zero where it is not finite."""
        return self.residuals(network, points).norm(dim=1).nan_to_num(0, 0, 0)


@dataclass(frozen=True, kw_only=True)
class ProbedTerm(Term):
    """A term for measurements of places or integrals, in which each row looks at the fields on nodes of its own."""

    probe: Probe

    def bound(self, network: nn.Module, points: Tensor) -> tuple[Jets, BoundProbe]:
        probe = self.probe.at(self._points(points))
        groups = probe.nodes.split(max(_POINTS_AT_ONCE // len(points), 1))
        parts = [approximation(network).jets_at(group.flatten(0, 1), self.probe.basis) for group in groups]
        return GatheredJets(parts, [len(group) for group in groups]), probe

    def residuals(self, network: nn.Module, points: Tensor) -> Tensor:
        jets, probe = self.bound(network, points)
        return (probe.values(jets.evaluate()) - points[:, -1:]) / self.sizes(network, points)
