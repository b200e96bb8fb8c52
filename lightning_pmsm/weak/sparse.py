"""The solve with a sparse matrix K, which has a block for each equation and field, in any units."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_pmsm.weak.splines import Splines

_BALANCINGS = 4
_SMOOTHING = 0.05

Blocks = Sequence[Sequence[Any]]


class SingularError(Exception):
    """The matrix has no inverse."""


def stabilisation(blocks: Blocks, constraint: int, multiplier: int, splines: Splines, present: Tensor) -> Any:
    """Return a penalty on the jumps of a multiplier's third derivatives (Hoang et al., 2018), for its own block.

    Without it, a pressure on the same splines as the velocity oscillates. It is a small share of the diagonal of the
    Schur complement -B A⁻¹ Bᵀ, in which each field stands with the equation whose Bᵀ is most like its B.
    """
    from scipy.sparse import csr_array, diags_array, eye_array, kron

    schur = np.zeros(len(splines))
    for f in (f for f in range(len(blocks)) if f != multiplier and blocks[constraint][f].nnz):
        rows = [row for row in blocks if row is not blocks[constraint] and row[multiplier].nnz and row[f].nnz]
        products = [(blocks[constraint][f].multiply(row[multiplier].T), row[f].diagonal()) for row in rows]
        if products:
            both, own = max(products, key=lambda pair: abs(pair[0].sum()) / (abs(pair[0]).sum() + 1e-300))
            schur -= both @ np.divide(1, own, out=0 * own, where=own != 0)
    penalty = 0
    for axis, line in enumerate(splines.lines):
        factors = [
            csr_array(line.roughness().numpy()) if a == axis else eye_array(len(other))
            for a, other in enumerate(splines.lines)
        ]
        jumps = reduce(kron, factors).tocsr()
        jumps = jumps[abs(jumps) @ ~present.numpy() == 0]
        penalty = penalty + jumps.T @ diags_array(jumps.power(2) @ schur) @ jumps
    return _SMOOTHING * penalty


def factorised(blocks: Blocks, present: Tensor, floating: Sequence[int]) -> Callable[[Tensor], Tensor]:
    """Factorise K for the splines that are `present`, after balancing it as Ruiz (2001) does.

    A constant in a `floating` field is in its null space. So one of that field's columns gets a random part, which
    makes the matrix regular, and takes up whatever of a right side is out of its range.
    """
    from scipy.sparse import block_array, coo_array
    from scipy.sparse.linalg import splu

    used, count = np.tile(present.numpy(), len(blocks)), int(present.sum())
    matrix = block_array(blocks, format="csr")[used][:, used].tocoo()
    left, right = np.ones(matrix.shape[0]), np.ones(matrix.shape[1])
    for _ in range(_BALANCINGS):
        for factors, places in ((left, matrix.row), (right, matrix.col)):
            squares = (matrix.data * left[matrix.row] * right[matrix.col]) ** 2
            factors /= np.sqrt(np.bincount(places, squares, len(factors)) + 1e-300)
    matrix.data *= left[matrix.row] * right[matrix.col]
    for f in floating:
        pinned = np.full(len(left), f * count + right[f * count :][:count].argmin())
        column = np.random.default_rng(f).random(len(left)) / len(left)
        matrix = matrix + coo_array((column, (np.arange(len(left)), pinned)), matrix.shape)
    try:
        factor = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.001)
    except (RuntimeError, ValueError) as error:
        raise SingularError from error

    def solve(values: Tensor) -> Tensor:
        found = torch.zeros_like(values)
        found[present] = (
            torch.from_numpy(right * factor.solve(left * values[present].T.flatten().numpy())).view(-1, count).T
        )
        return found

    return solve
