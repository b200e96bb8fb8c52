"""A loss as a set of named residual vectors. Adam sums their squares and Gauss-Newton stacks them."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from lightning_pmsm.geometry.constants import constant
from lightning_pmsm.geometry.operators import BoundOperator, Difference, Operator
from lightning_pmsm.geometry.surfaces import Surface
from lightning_pmsm.networks.approximation import approximation, evaluate_jets
from lightning_pmsm.networks.jets.interface import Jets, TwoSidedJets, trainable
from lightning_pmsm.optim.world import World

_OUTLIER = 20.0
"""From this multiple of the typical residual, a robust loss grows only linearly, as Huber's does."""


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
    """Whether each of its rows is a point followed by the value that was measured there."""

    def _points(self, rows: Tensor) -> Tensor:
        return rows[:, :-1] if self.observed else rows

    def bound(self, network: nn.Module, points: Tensor) -> tuple[Jets, BoundOperator | Difference]:
        """Return the network's jets on fixed points, and the operator that takes them."""
        points = self._points(points)
        if self.across is None:
            return approximation(network).jets_at(points, self.operator.basis), self.operator.at(points)
        sides = self.across.sides(points)
        jets = TwoSidedJets(*(approximation(network).jets_at(side, self.operator.basis) for side in sides))
        return jets, Difference(*map(self.operator.at, sides))

    def sizes(self, network: nn.Module, points: Tensor) -> Tensor:
        """Return the divisors (1, E) or (n, E) of the residuals at the points."""
        scales = constant(self.scales, points)[None]
        if self.applies is not None:
            scales = scales / self.applies(points)[:, None]
        return scales if self.weights is None else scales / self.weights(network, points).reshape(len(points), -1)

    def target(self, points: Tensor) -> Tensor | float:
        """Return what the operator should give at the points."""
        if self.reference is None:
            return points[:, -1:] if self.observed else 0.0
        return self.operator(points, evaluate_jets(self.reference, points, self.operator.basis))

    def residuals(self, network: nn.Module, points: Tensor) -> Tensor:
        """Compute the scaled residuals (n, E)."""
        sides = (self._points(points),) if self.across is None else self.across.sides(points)
        values, *other = (self.operator(z, evaluate_jets(network, z, self.operator.basis)) for z in sides)
        return (values - (other[0] if other else self.target(points))) / self.sizes(network, points)

    def score(self, network: nn.Module, points: Tensor) -> Tensor:
        """Return the size (n,) of the scaled residual, or zero where it is not finite."""
        return self.residuals(network, points).norm(dim=1).nan_to_num(0, 0, 0)


@dataclass
class _Chunk:
    term: int
    jets: Jets
    operator: BoundOperator | Difference
    target: Tensor | float
    factor: Tensor
    """The factors (1, E) or (n, E) that scale and weight the residuals."""
    indices: Tensor
    """Which of its term's points this chunk holds."""

    @property
    def rows(self) -> int:
        return len(self.indices) * self.factor.shape[1]


class Objective:
    """The loss Σ_terms weight * mean(residual²) of a network on fixed points, of which this process holds a share.

    A term's points may have `weights` (n,) of their own in that mean.
    """

    def __init__(
        self,
        network: nn.Module,
        terms: Sequence[tuple[Term, Tensor]],
        world: World | None = None,
        robust: bool = False,
        weights: Mapping[str, Tensor] | None = None,
    ) -> None:
        self.world, self._robust = world or World(), robust
        self._weights: Tensor | float = 1.0
        self.parameters = trainable(network)
        self.names = [term.name for term, _ in terms]
        self._in_full = [term.in_full or term.observed for term, _ in terms]
        self.size = sum(p.numel() for p in self.parameters)
        self._template = self.parameters[0].detach()
        self.losses = self._template.new_zeros(len(terms))
        """Each term's loss over all processes, as of the last `linearise` or `backward`."""
        self._chunks = []
        for k, (term, points) in enumerate(terms):
            share, basis = (term.weight / max(len(points), 1)) ** 0.5, term.operator.basis
            parts = approximation(network).chunks(self.world.share(points).contiguous(), basis)
            indices = self.world.share(torch.arange(len(points), device=points.device)).split([len(p) for p in parts])
            for part, held in zip(parts, indices, strict=True):
                if len(part):
                    factor = share / term.sizes(network, part)
                    if weights and term.name in weights:
                        factor = factor * weights[term.name][held, None].sqrt()
                    self._chunks.append(_Chunk(k, *term.bound(network, part), term.target(part), factor, held))
        self.rows = sum(chunk.rows for chunk in self._chunks)

    def arranged(self, values: Sequence[Tensor], scaled: bool = False) -> Tensor:
        """Arrange values (n, E, K) at each term's points as this process's rows (N, K), like `residuals()`.

        With `scaled` they are scaled and weighted as the residuals are.
        """
        parts = [values[c.term][c.indices] * (c.factor[:, :, None] if scaled else 1) for c in self._chunks]
        rows = torch.cat([part.transpose(0, 1).flatten(0, 1) for part in parts])
        return (rows.T * self._weights).T if scaled else rows

    def rows_of(self, names: Collection[str]) -> Tensor:
        """Tell which of this process's rows belong to these terms."""
        marks = [c.indices.new_full((c.rows,), self.names[c.term] in names, dtype=torch.bool) for c in self._chunks]
        return torch.cat(marks)

    def _stacked(self, parts: list[Tensor]) -> Tensor:
        return torch.cat([self._template.new_empty(0), *(part.T.flatten() for part in parts)])

    def residuals(self) -> Tensor:
        """Compute this process's rows (N,) of the vector whose squared norm is the loss."""
        parts = [(c.operator.values(c.jets.evaluate()) - c.target) * c.factor for c in self._chunks]
        return self._stacked(parts) * self._weights

    def _linearised(self, losses: Tensor) -> Iterator[tuple[Jets, Tensor, Tensor]]:
        """Yield each chunk's jets, residuals (n, E) and their slopes (E, C, n, F), and add to `losses`."""
        for chunk in self._chunks:
            values, slopes = chunk.operator.linearised(chunk.jets.evaluate(record=True))
            residuals = (values - chunk.target) * chunk.factor
            losses[chunk.term] += residuals.square().sum()
            yield chunk.jets, residuals, slopes * chunk.factor.T[:, None, :, None]
            chunk.jets.forget()

    def linearise(self, jacobian: Tensor, columns: Tensor | None = None) -> Tensor:
        """Return `residuals()`, and write their Jacobian in the parameters, or some `columns`, to `jacobian`."""
        parts, row, losses = [], 0, torch.zeros_like(self.losses)
        for jets, residuals, slopes in self._linearised(losses):
            parts.append(residuals)
            for adjoint in slopes:
                write_jacobian(jets, adjoint, jacobian[row : row + len(residuals)], self.size, columns)
                row += len(residuals)
        residuals = self._stacked(parts)
        if self._robust:
            terms = torch.cat([c.indices.new_full((c.rows,), c.term) for c in self._chunks])
            self._weights = self._outlier_weights(residuals).maximum(constant(self._in_full, residuals)[terms])
            outliers = (self._weights < 1).nonzero()[:, 0]
            jacobian[outliers] *= self._weights[outliers, None]
            residuals *= self._weights
            losses = torch.zeros_like(losses).index_add_(0, terms, residuals.square())
        self.losses = self.world.total(losses)
        return residuals

    def _outlier_weights(self, residuals: Tensor) -> Tensor:
        """Return Huber's weights. Rows drawn by residual crowd at a corner or a pole, and would else rule the fit."""
        roots = residuals.abs().nan_to_num(0, 0, 0).sqrt()
        total, rows = self.world.total(torch.stack([roots.sum(), roots.new_full((), len(roots))]))
        return (_OUTLIER * (total / rows / roots).square()).sqrt().nan_to_num(1, 1, 1).clamp_max(1)

    def backward(self, scale: float = 1.0) -> Tensor:
        """Return scale * loss over all processes, and leave its gradient in the parameters' `grad`."""
        losses = torch.zeros_like(self.losses)
        gradient = self._template.new_zeros(self.size)
        for jets, residuals, slopes in self._linearised(losses):
            gradient += jets.gradient((slopes * residuals.T[:, None, :, None]).sum(0))
        self.losses = share_gradient(self.parameters, 2 * scale * gradient, losses, self.world)
        return scale * self.losses.sum()


def write_jacobian(jets: Jets, adjoint: Tensor, out: Tensor, size: int, columns: Tensor | None) -> None:
    """Write the Jacobian for a network of `size` parameters to `out`, or only some `columns` of it."""
    if columns is None:
        jets.jacobian(adjoint, out)
    else:
        jets.jacobian(adjoint, whole := out.new_empty(len(out), size))
        out.copy_(whole[:, columns])


def share_gradient(parameters: Sequence[nn.Parameter], gradient: Tensor, losses: Tensor, world: World) -> Tensor:
    """Sum a flat gradient and losses over the world in one exchange; set `grad` and return the losses."""
    *parts, losses = world.total(torch.cat([gradient, losses])).split([*(p.numel() for p in parameters), len(losses)])
    for parameter, part in zip(parameters, parts, strict=True):
        parameter.grad = part.view_as(parameter)
    return losses
