"""The interfaces of a Jacobian and of its Gram matrix, and their dense forms. sparse.py has those in blocks."""

from collections.abc import Sequence
from functools import partial
from typing import Protocol

import torch
from torch import Tensor

from lightning_pmsm.memory import large_empty
from lightning_pmsm.networks.jets.interface import Jets
from lightning_pmsm.optim.matrices import Solver, factorised, lower_gram, solve_factored
from lightning_pmsm.optim.shared_gram import SharedGram
from lightning_pmsm.optim.world import World


class Gram(Protocol):
    """A matrix JᵀJ."""

    diagonal: Tensor
    iterates: bool
    """Whether each solve is by iteration, and so costs as much as the factor."""

    def solver(self, shift: Tensor, waits: bool = True) -> Solver | None:
        """Factorise the matrix with `shift` added to its diagonal. Return None if that is not positive definite.

        Unless the host `waits` to learn that from a GPU, the solver gives NaN instead.
        """

    def factor(self, shift: Tensor) -> Tensor | None:
        """Return the Cholesky factor U of that as one matrix, of which the upper triangle is valid, if there is one."""


class Jacobian(Protocol):
    """The slopes J (N, P) of one process's residuals in the parameters."""

    def write(self, jets: Jets, adjoint: Tensor, first_row: int) -> None:
        """Fill one row for each point of the jets with the gradient of Σ adjoint * jets."""

    def weigh_rows(self, weights: Tensor) -> None:
        """Multiply the rows by these weights, most of which are one. A weight of zero also clears NaN."""

    def times(self, changes: Tensor) -> Tensor:
        """Multiply J by a vector (P,) or a matrix (P, K)."""

    def transposed_times(self, sources: Tensor) -> Tensor:
        """Multiply Jᵀ by a vector (N,) or a matrix (N, K)."""

    def gram(self, world: World) -> Gram:
        """Compute JᵀJ for the rows of all processes."""

    def gram_for_steps(self, world: World, beside: Sequence[Tensor] = ()) -> Gram:
        """Return JᵀJ in the fastest form whose solves need not be exact, and sum the tensors `beside` it in place."""

    def dense(self) -> Tensor:
        """Return J as one matrix."""


class Workspace:
    """Memory that is kept from one Jacobian to the next, since fresh pages cost as much as filling them."""

    def __init__(self) -> None:
        self._memory: Tensor | None = None

    def matrix(self, rows: int, columns: int, template: Tensor) -> Tensor:
        """Return an empty matrix that is stored by columns, in place of the last one."""
        if self._memory is None or len(self._memory) < rows * columns:
            self._memory = None  # freed before its successor is made
            self._memory = large_empty(rows * columns, template)
        return self._memory[: rows * columns].view(columns, rows).T


def weigh(matrix: Tensor, weights: Tensor) -> None:
    """Do to a matrix what `Jacobian.weigh_rows` says. To find the few rows, the host would wait for a GPU."""
    rows = (weights != 1).nonzero()[:, 0] if matrix.is_cpu else slice(None)
    factors = weights[rows, None]
    matrix[rows] = torch.where(factors == 0, 0.0, matrix[rows] * factors)


class DenseGram:
    """The lower triangle of a Gram matrix, whose diagonal is overwritten."""

    iterates = False

    def __init__(self, lower: Tensor) -> None:
        self._lower, self.diagonal = lower, lower.diagonal().clone()

    def solver(self, shift: Tensor, waits: bool = True) -> Solver | None:
        factor = self.factor(shift, waits)
        return None if factor is None else partial(solve_factored, factor)

    def factor(self, shift: Tensor, waits: bool = True) -> Tensor | None:
        self._lower.diagonal().copy_(self.diagonal + shift)
        return factorised(self._lower, waits)


def gram_of(lower: Tensor, world: World, beside: Sequence[Tensor] = ()) -> Gram:
    """Return the sum of each process's lower triangle, and sum the tensors `beside` it in place."""
    return DenseGram(lower) if world.size == 1 else SharedGram(lower, world, beside)


class DenseJacobian:
    """A Jacobian in one `matrix`, for a network of `size` parameters or for some `columns` of them."""

    def __init__(self, matrix: Tensor, size: int, columns: Tensor | None) -> None:
        self._matrix, self._size, self._columns = matrix, size, columns

    def write(self, jets: Jets, adjoint: Tensor, first_row: int) -> None:
        out = self._matrix[first_row : first_row + adjoint.shape[1]]
        if self._columns is None:
            jets.jacobian(adjoint, out)
        else:
            jets.jacobian(adjoint, whole := out.new_empty(self._size, len(out)).T)
            out.T.copy_(whole.T[self._columns])

    def weigh_rows(self, weights: Tensor) -> None:
        weigh(self._matrix, weights)

    def times(self, changes: Tensor) -> Tensor:
        return self._matrix @ changes

    def transposed_times(self, sources: Tensor) -> Tensor:
        return self._matrix.T @ sources

    def gram(self, world: World) -> Gram:
        return self.gram_for_steps(world)

    def gram_for_steps(self, world: World, beside: Sequence[Tensor] = ()) -> Gram:
        return gram_of(lower_gram(self._matrix), world, beside)

    def dense(self) -> Tensor:
        return self._matrix
