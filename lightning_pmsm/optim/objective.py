"""A loss as a set of named residual vectors. Adam sums their squares and Gauss-Newton stacks them."""

from collections.abc import Collection, Iterator, Mapping, Sequence

import torch
from torch import Tensor, nn

from lightning_pmsm.geometry.constants import constant
from lightning_pmsm.networks.approximation import approximation
from lightning_pmsm.networks.jets.interface import Jets, trainable
from lightning_pmsm.optim.chunks import Part, chunks_of
from lightning_pmsm.optim.jacobians import DenseJacobian, Jacobian, Workspace
from lightning_pmsm.optim.sparse import BlockJacobian
from lightning_pmsm.optim.terms import Term
from lightning_pmsm.optim.world import World

_OUTLIER = 20.0
"""Rows drawn by residual crowd at a corner or a pole, and would rule the fit if they counted as squares."""


class Objective:
    """The loss ‖r‖² of a network on fixed points. A term with the weight β and n points z has the rows

        r = √(β w(z) / n) · (operator(u)(z) - target(z)) / size(z),

    where w is one unless the term has importance `weights` (n,). Each process holds a share of the rows: it takes
    that from the points of all, or has `drawn_apart` its own.
    """

    def __init__(
        self,
        network: nn.Module,
        terms: Sequence[tuple[Term, Tensor]],
        world: World | None = None,
        robust: bool = False,
        weights: Mapping[str, Tensor] | None = None,
        drawn_apart: bool = False,
    ) -> None:
        self.world, self._robust = world or World(), robust
        self._peers = World() if drawn_apart else self.world
        """The processes that have the same points."""
        self._weights: Tensor | float = 1.0
        self.parameters = trainable(network)
        self.names = [term.name for term, _ in terms]
        self._in_full = [term.in_full or term.observed for term, _ in terms]
        self.size = sum(p.numel() for p in self.parameters)
        self._template = self.parameters[0].detach()
        self.losses = self._template.new_zeros(len(terms))
        """Each term's loss on this process after `linearise`, and on all after `backward` or an optimizer's step."""
        self._blocks, parts = approximation(network).blocks, []
        for k, (term, points) in enumerate(terms):
            share = (term.weight / max(len(points), 1) * self._peers.size / self.world.size) ** 0.5
            pieces = term.chunks(network, self._peers.share(points).contiguous())
            indices = self._peers.share(torch.arange(len(points), device=points.device)).split([len(p) for p in pieces])
            for piece, held in zip(pieces, indices, strict=True):
                if len(piece):
                    factor = share / term.sizes(network, piece)
                    if weights and term.name in weights:
                        factor = factor * weights[term.name][held, None].sqrt()
                    parts.append(Part(k, term, piece, held, factor.expand(len(piece), len(term.operator))))
        self._chunks = chunks_of(network, parts)
        self._terms = torch.cat([self._template.new_empty(0, dtype=torch.long), *(c.terms for c in self._chunks)])
        self.rows = len(self._terms)

    def arranged(self, values: Sequence[Tensor], scaled: bool = False) -> Tensor:
        """Arrange values (n, E, K) at each term's points as this process's rows (N, K), like `residuals()`.

        With `scaled` they are scaled and weighted as the residuals are.
        """
        parts = [torch.cat([values[part.number][part.indices] for part in chunk.parts]) for chunk in self._chunks]
        if scaled:
            parts = [part * chunk.factor[:, :, None] for part, chunk in zip(parts, self._chunks, strict=True)]
        rows = torch.cat([part.transpose(0, 1).flatten(0, 1) for part in parts])
        return (rows.T * self._weights).T if scaled else rows

    def rows_of(self, names: Collection[str]) -> Tensor:
        """Tell which of this process's rows belong to these terms."""
        return constant([name in names for name in self.names], self._template, torch.bool)[self._terms]

    def _stacked(self, parts: list[Tensor]) -> Tensor:
        return torch.cat([self._template.new_empty(0), *(part.T.flatten() for part in parts)])

    def _by_term(self, residuals: Tensor) -> Tensor:
        return self._template.new_zeros(len(self.names)).index_add_(0, self._terms, residuals.square())

    def residuals(self) -> Tensor:
        """Compute this process's rows (N,) of the vector whose squared norm is the loss."""
        return self._stacked([c.residuals(c.operator.values(c.jets.evaluate())) for c in self._chunks]) * self._weights

    def _linearised(self) -> Iterator[tuple[Jets, Tensor, Tensor]]:
        """Yield each chunk's jets, residuals (n, E) and their slopes (E, C, n, F)."""
        for chunk in self._chunks:
            values, slopes = chunk.operator.linearised(chunk.jets.evaluate(record=True))
            yield chunk.jets, chunk.residuals(values), slopes * chunk.factor.T[:, None, :, None]
            chunk.jets.forget()

    def linearise(self, columns: Tensor | None = None, room: Workspace | None = None) -> tuple[Tensor, Jacobian]:
        """Return `residuals()`, and their Jacobian in the parameters or in some `columns`."""
        jacobian, parts, row = empty_jacobian(self.rows, self.size, self._blocks, self._template, columns, room), [], 0
        for jets, residuals, slopes in self._linearised():
            parts.append(residuals)
            for adjoint in slopes:
                jacobian.write(jets, adjoint, row)
                row += len(residuals)
        residuals = self._stacked(parts)
        if self._robust:
            self._weights = self._outlier_weights(residuals).maximum(constant(self._in_full, residuals)[self._terms])
            jacobian.weigh_rows(self._weights)
            residuals *= self._weights
        self.losses = self._by_term(residuals)
        return residuals, jacobian

    def _outlier_weights(self, residuals: Tensor) -> Tensor:
        """Return √min(1, c/|r|), which gives the loss of Huber (1964). Our threshold is c = _OUTLIER · (mean √|r|)²."""
        roots = residuals.abs().nan_to_num(0, 0, 0).sqrt()
        total, rows = self._peers.total(torch.stack([roots.sum(), roots.new_full((), len(roots))]))
        return (_OUTLIER**0.5 * total / rows / roots).nan_to_num(1, 1, 1).clamp_max(1)

    def backward(self, scale: float = 1.0) -> Tensor:
        """Return scale * loss over all processes, and leave its gradient in the parameters' `grad`."""
        gradient, parts = self._template.new_zeros(self.size), []
        for jets, residuals, slopes in self._linearised():
            gradient += jets.gradient((slopes * residuals.T[:, None, :, None]).sum(0))
            parts.append(residuals)
        losses = self._by_term(self._stacked(parts))
        self.losses = share_gradient(self.parameters, 2 * scale * gradient, losses, self.world)
        return scale * self.losses.sum()


def empty_jacobian(
    rows: int,
    size: int,
    blocks: Sequence[int] | None,
    template: Tensor,
    columns: Tensor | None = None,
    room: Workspace | None = None,
) -> Jacobian:
    """Make the kind of Jacobian that suits a network with `size` parameters in these `blocks`."""
    if blocks and columns is None:
        return BlockJacobian(rows, blocks, template)
    matrix = (room or Workspace()).matrix(rows, size if columns is None else len(columns), template)
    return DenseJacobian(matrix, size, columns)


def share_gradient(parameters: Sequence[nn.Parameter], gradient: Tensor, losses: Tensor, world: World) -> Tensor:
    """Sum a flat gradient and losses over the world in one exchange; set `grad` and return the losses."""
    *parts, losses = world.total(torch.cat([gradient, losses])).split([*(p.numel() for p in parameters), len(losses)])
    for parameter, part in zip(parameters, parts, strict=True):
        parameter.grad = part.view_as(parameter)
    return losses
