"""Gram matrices and their Cholesky factors, on one process or several."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import scipy.linalg
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

from lightning_pmsm.optim.world import World

_BLOCK = 192

Solver = Callable[[Tensor], Tensor]
"""A solver applies the inverse of a matrix."""


@contextmanager
def threads_for_matrices() -> Iterator[None]:
    """Hand torch's CPU threads to SciPy's BLAS. The jets gain little from them, and two busy pools slow each other."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(threads, "blas"):
            yield
    finally:
        torch.set_num_threads(threads)


def _by_scipy(matrix: Tensor) -> bool:
    return matrix.device.type == "cpu" and torch.get_num_threads() == 1 and len(matrix) > 0


def lower_gram(jacobian: Tensor) -> Tensor:
    """Compute only the lower triangle of JᵀJ, for half the work. It is stored by columns.

    torch has no symmetric product. SciPy's serves where it can; elsewhere the blocks above the diagonal are skipped.
    """
    if _by_scipy(jacobian):
        by_rows = jacobian.is_contiguous()
        array = jacobian.numpy().T if by_rows else jacobian.numpy()
        return torch.from_numpy(scipy.linalg.get_blas_funcs("syrk", [array])(1.0, array, trans=not by_rows, lower=True))
    size = jacobian.shape[1]
    upper = jacobian.new_zeros(size, size)
    for start in range(0, size, _BLOCK):
        torch.mm(jacobian[:, start : start + _BLOCK].T, jacobian[:, start:], out=upper[start : start + _BLOCK, start:])
    return upper.T


def shared_gram(jacobian: Tensor, world: World) -> Tensor:
    """Compute `lower_gram` of the rows of all processes. Little more than the triangle is exchanged."""
    gram = lower_gram(jacobian)
    if world.size > 1:
        blocks = [gram.T[start : start + _BLOCK, start:] for start in range(0, len(gram), _BLOCK)]
        sizes = [block.numel() for block in blocks]
        packed = gram.new_empty(sum(sizes))
        parts = [part.view_as(block) for part, block in zip(packed.split(sizes), blocks, strict=True)]
        torch._foreach_copy_(parts, blocks)
        world.total(packed)
        torch._foreach_copy_(blocks, parts)
    return gram


def factorised(gram: Tensor) -> Tensor | None:
    """Return the Cholesky factor U (UᵀU = gram, of which the lower triangle is read), or None if there is none.

    Only the upper triangle of U is valid.
    """
    if _by_scipy(gram):
        lower = gram.numpy()
        factor, failed = scipy.linalg.get_lapack_funcs("potrf", [lower])(lower, lower=True, clean=False)
        return None if failed else torch.from_numpy(factor).T
    factor, failed = torch.linalg.cholesky_ex(gram)
    return None if failed else factor.T


def solve_factored(factor: Tensor, right: Tensor) -> Tensor:
    """Solve UᵀU x = right, a vector or matrix. torch.cholesky_solve copies U, and is ten times slower for a vector."""
    half = torch.linalg.solve_triangular(factor.T, right.reshape(len(right), -1), upper=False)
    return torch.linalg.solve_triangular(factor, half, upper=True).reshape(right.shape)


class ShiftedSystems:
    """A Gram matrix with `shift(k)` added to its diagonal, for k = 0, 1, ... in turn. The matrix is overwritten.

    Each process factorises it for another k. So with two of them, a second try finds its factor ready.
    """

    def __init__(self, gram: Tensor, shift: Callable[[int], Tensor], world: World) -> None:
        self._gram, self._diagonal, self._shift, self._world = gram, gram.diagonal().clone(), shift, world
        self._first: int | None = None
        self._factor: Tensor | None = None
        self._found: list[bool] = []

    def solver(self, k: int) -> Solver | None:
        """Return the solver for the k-th shift, or None if that matrix is not positive definite."""
        world = self._world
        if (first := k - k % world.size) != self._first:
            self._gram.diagonal().copy_(self._diagonal + self._shift(first + world.rank))
            self._first, self._factor = first, factorised(self._gram)
            self._found = world.each(self._factor is not None, self._diagonal)
        return partial(self._solve, k - first) if self._found[k - first] else None

    def _solve(self, owner: int, right: Tensor) -> Tensor:
        if self._factor is None or owner != self._world.rank:
            return self._world.total(torch.zeros_like(right))
        return self._world.total(solve_factored(self._factor, right))
