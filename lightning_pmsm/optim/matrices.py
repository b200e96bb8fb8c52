"""Gram matrices and their Cholesky factors."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

import scipy
import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor

_BLOCK = 192
_SMALLEST_THREADED_FACTOR = 2000
"""Threads meet so often in a smaller factorisation that they gain little, and lose twentyfold on a busy machine."""

Solver = Callable[[Tensor], Tensor]
"""A solver applies the inverse of a matrix."""


@contextmanager
def with_threads(count: int) -> Iterator[None]:
    """Give torch so many CPU threads for a while."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def threads_for_matrices() -> Iterator[None]:
    """Hand torch's CPU threads to SciPy's BLAS. The jets gain little from them, and two busy pools slow each other."""
    threads = torch.get_num_threads()
    with with_threads(1), _blas().limit(limits=threads):
        yield


@cache
def _blas() -> ThreadpoolController:
    _ = scipy.linalg.blas  # Only a library that is loaded can be given threads.
    return ThreadpoolController().select(user_api="blas")


def _by_scipy(matrix: Tensor) -> bool:
    return matrix.device.type == "cpu" and torch.get_num_threads() == 1 and len(matrix) > 0


def lower_gram(jacobian: Tensor) -> Tensor:
    """Compute only the lower triangle of JᵀJ, for half the work. It is stored by columns.

    torch has no symmetric product. SciPy's serves where it can; elsewhere the blocks above the diagonal are skipped.
    """
    if _by_scipy(jacobian):
        by_rows = jacobian.stride(0) >= jacobian.stride(1)
        array = jacobian.numpy().T if by_rows else jacobian.numpy()
        return torch.from_numpy(scipy.linalg.get_blas_funcs("syrk", [array])(1.0, array, trans=not by_rows, lower=True))
    size = jacobian.shape[1]
    upper = jacobian.new_zeros(size, size)
    for start in range(0, size, _BLOCK):
        torch.mm(jacobian[:, start : start + _BLOCK].T, jacobian[:, start:], out=upper[start : start + _BLOCK, start:])
    return upper.T


def factorised(gram: Tensor, waits: bool = True) -> Tensor | None:
    """Return the Cholesky factor U (UᵀU = gram, of which the lower triangle is read), or None if there is none.

    Only the upper triangle of U is valid. Unless the host `waits` for a GPU, a U of NaN takes the place of None there.
    """
    if _by_scipy(gram):
        lower = gram.numpy()
        with _blas().limit(limits=1 if len(lower) < _SMALLEST_THREADED_FACTOR else None):
            factor, failed = scipy.linalg.get_lapack_funcs("potrf", [lower])(lower, lower=True, clean=False)
        return None if failed else torch.from_numpy(factor).T
    factor, failed = torch.linalg.cholesky_ex(gram)
    if waits or gram.is_cpu:
        return None if failed else factor.T
    return factor.masked_fill_(failed > 0, torch.nan).T


def solve_factored(factor: Tensor, right: Tensor) -> Tensor:
    """Solve UᵀU x = right, a vector or matrix. torch.cholesky_solve copies U, and is ten times slower for a vector."""
    half = torch.linalg.solve_triangular(factor.T, right.reshape(len(right), -1), upper=False)
    return torch.linalg.solve_triangular(factor, half, upper=True).reshape(right.shape)


def over_factor(rows: Tensor, factor: Tensor) -> Tensor:
    """Return rows U⁻¹."""
    if _by_scipy(rows):
        solve = scipy.linalg.get_blas_funcs("trsm", [lower := factor.numpy().T])
        return torch.from_numpy(solve(1.0, lower, rows.numpy(), side=1, lower=True, trans_a=True))
    return torch.linalg.solve_triangular(factor, rows, upper=True, left=False)
