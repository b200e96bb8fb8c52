"""A loss as a set of named residual vectors. Adam sums their squares and Gauss-Newton stacks them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from lightning_pmsm.networks.jets import Jets, chunks, evaluate_jets, jets_at, trainable
from lightning_pmsm.problem.operators import BoundOperator, Operator


@dataclass(frozen=True)
class Term:
    """Residuals (operator(u) - operator(reference)) / scales; their mean square, times `weight`, is a loss term."""

    name: str
    operator: Operator
    scales: Sequence[float]
    weight: float = 1.0
    reference: nn.Module | None = None

    def target(self, points: Tensor) -> Tensor | float:
        """What the operator should give at the points."""
        if self.reference is None:
            return 0.0
        return self.operator(points, evaluate_jets(self.reference, points, self.operator.basis))

    def residuals(self, network: nn.Module, points: Tensor) -> Tensor:
        """Scaled residuals (n, E)."""
        values = self.operator(points, evaluate_jets(network, points, self.operator.basis))
        return (values - self.target(points)) / points.new_tensor(self.scales)


@dataclass(frozen=True)
class Team:
    """The processes that share the rows; `total` sums a tensor over them."""

    rank: int = 0
    size: int = 1
    total: Callable[[Tensor], Tensor] = lambda tensor: tensor

    def share(self, rows: Tensor) -> Tensor:
        """This process's rows."""
        return rows[self.rank :: self.size]

    def map(self, function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
        """One number (n,) for each row, of which every process computes its share."""
        values = rows.new_zeros(len(rows))
        if len(mine := self.share(rows)):
            values[self.rank :: self.size] = function(mine)
        return self.total(values)


@dataclass
class _Chunk:
    term: int
    jets: Jets
    operator: BoundOperator
    target: Tensor | float
    factor: Tensor
    rows: int


class Objective:
    """The loss Σ_terms weight * mean(residual²) of a network on fixed points, of which this process holds a share."""

    def __init__(self, network: nn.Module, terms: Sequence[tuple[Term, Tensor]], team: Team | None = None) -> None:
        self.team = team or Team()
        self.parameters = trainable(network)
        self.names = [term.name for term, _ in terms]
        self._like = self.parameters[0].detach()
        self.losses = self._like.new_zeros(len(terms))
        """Each term's loss over all processes, as of the last `linearise` or `backward`."""
        self._chunks = []
        for k, (term, points) in enumerate(terms):
            factor = (term.weight / max(len(points), 1)) ** 0.5 / points.new_tensor(term.scales)
            basis = term.operator.basis
            for part in chunks(network, self.team.share(points).contiguous(), basis):
                if len(part):
                    jets, rows = jets_at(network, part, basis), len(part) * len(factor)
                    self._chunks.append(_Chunk(k, jets, term.operator.at(part), term.target(part), factor, rows))
        self.rows = sum(chunk.rows for chunk in self._chunks)

    def _stacked(self, parts: list[Tensor]) -> Tensor:
        return torch.cat([self._like.new_empty(0), *(part.T.flatten() for part in parts)])

    def residuals(self) -> Tensor:
        """This process's rows (N,) of the vector whose squared norm is the loss."""
        return self._stacked([(c.operator.values(c.jets.evaluate()) - c.target) * c.factor for c in self._chunks])

    def _linearised(self, losses: Tensor) -> Iterator[tuple[Jets, Tensor, Tensor]]:
        """Each chunk's jets, residuals (n, E) and their slopes (E, C, n, F); adds to `losses` on the way."""
        for chunk in self._chunks:
            values, slopes = chunk.operator.linearised(chunk.jets.evaluate(record=True))
            residuals = (values - chunk.target) * chunk.factor
            losses[chunk.term] += residuals.square().sum()
            yield chunk.jets, residuals, slopes * chunk.factor[:, None, None, None]
            chunk.jets.forget()

    def linearise(self, jacobian: Tensor) -> Tensor:
        """`residuals()`, with their Jacobian in the parameters written to `jacobian` (N, P)."""
        parts, row, losses = [], 0, torch.zeros_like(self.losses)
        for jets, residuals, slopes in self._linearised(losses):
            parts.append(residuals)
            for adjoint in slopes:
                jets.jacobian(adjoint, jacobian[row : row + len(residuals)])
                row += len(residuals)
        self.losses = self.team.total(losses)
        return self._stacked(parts)

    def backward(self, scale: float = 1.0) -> Tensor:
        """scale * loss over all processes; its gradient is left in the parameters' `grad`."""
        losses = torch.zeros_like(self.losses)
        gradient = self._like.new_zeros(sum(p.numel() for p in self.parameters))
        for jets, residuals, slopes in self._linearised(losses):
            gradient += jets.gradient((slopes * residuals.T[:, None, :, None]).sum(0))
        self.losses = share_gradient(self.parameters, 2 * scale * gradient, losses, self.team)
        return scale * self.losses.sum()


def share_gradient(parameters: Sequence[nn.Parameter], gradient: Tensor, losses: Tensor, team: Team) -> Tensor:
    """Sum a flat gradient and losses over the team in one exchange; set `grad` and return the losses."""
    *parts, losses = team.total(torch.cat([gradient, losses])).split([*(p.numel() for p in parameters), len(losses)])
    for parameter, part in zip(parameters, parts, strict=True):
        parameter.grad = part.view_as(parameter)
    return losses
