"""Operators on the points of a grid, as functions of the grid's unknowns y and their rates y'."""

from collections.abc import Iterator, Sequence
from functools import lru_cache, reduce

import numpy as np
import torch
from scipy import sparse
from sympy import Expr
from torch import Tensor

from lightning_pmsm.geometry.axes import at_time
from lightning_pmsm.geometry.operators import BoundOperator, Operator
from lightning_pmsm.grid.line import Matrix
from lightning_pmsm.symbolic.calculus import linear_slopes, may_change_in_time
from lightning_pmsm.tables.arrays import Array


class Block:
    """An operator at some positions, whose jets are `on_values` @ y + `on_rates` @ y'.

    The jets are flattened from (C, n, F), and the operator's values from (n, E).
    """

    def __init__(self, operator: Operator, positions: Tensor, on_values: Matrix, on_rates: Matrix) -> None:
        self.on_values, self.on_rates = on_values, on_rates
        self._operator, self._positions = operator, positions
        self._shape = (len(operator.basis), len(positions), len(operator.scope.fields))
        self._bound: tuple[float | None, BoundOperator] | None = None
        self._dependencies = np.array(operator.dependencies, dtype=int).reshape(-1, 3).T
        (expression, channel, field), points = self._dependencies[:, :, None], np.arange(len(positions))
        self.rows = (points * len(operator) + expression).ravel()
        self.columns = np.ravel_multi_index(np.broadcast_arrays(channel, points, field), self._shape).ravel()
        """The value and the jet that each slope belongs to."""
        self.size = len(positions) * len(operator)

    def _at(self, t: float | None) -> BoundOperator:
        if self._bound is None or (self._operator.changes_in_time and self._bound[0] != t):
            self._bound = (t, self._operator.at(at_time(self._positions, t)))
        return self._bound[1]

    def values(self, t: float | None, jets: Array) -> Array:
        """Evaluate the operator."""
        return self._at(t).values(torch.from_numpy(jets.reshape(self._shape))).numpy().ravel()

    def slopes(self, t: float | None, jets: Array) -> Array:
        """Evaluate its derivatives in the jets."""
        slopes = self._at(t).linearised(torch.from_numpy(jets.reshape(self._shape)))[1].nan_to_num(0, 0, 0).numpy()
        expression, channel, field = self._dependencies
        return slopes[expression, channel, :, field].ravel()


class AffineBlock(Block):
    """A block whose slopes never change. Only its sources are evaluated, once for each time."""

    _slopes: Array | None = None
    _sources: tuple[BoundOperator, Array] | None = None

    def values(self, t: float | None, jets: Array) -> Array:
        bound = self._at(t)
        if self._sources is None or self._sources[0] is not bound:
            self._sources = (bound, super().values(t, np.zeros_like(jets)))
        return self._sources[1] + np.bincount(self.rows, self.slopes(t, jets) * jets[self.columns], self.size)

    def slopes(self, t: float | None, jets: Array) -> Array:
        if self._slopes is None:
            self._slopes = super().slopes(t, jets)
        return self._slopes


@lru_cache(maxsize=64)
def is_affine(expressions: tuple[Expr, ...], fields: tuple[str, ...], functions: tuple[str, ...]) -> bool:
    """Tell whether the expressions' slopes depend neither on the fields nor on the time, as `functions` may."""
    slopes = linear_slopes(expressions, fields)
    return slopes is not None and not may_change_in_time(slopes, functions)


class Stack:
    """Blocks one below the other. The values of each `inner` block, times its matrix, add to the jets of one."""

    def __init__(self, blocks: Sequence[Block], inner: Sequence[tuple[int, Matrix, Block]] = ()) -> None:
        self._blocks, self._inner = blocks, None
        both = [sparse.hstack([block.on_values, block.on_rates]) for block in blocks]
        self._on_state = Matrix(sparse.vstack(both))
        self._on_differences, self._differences = in_differences(self._on_state)
        self._ends = np.cumsum([0, *(matrix.shape[0] for matrix in both)])
        starts = np.cumsum([0, *(block.size for block in blocks)])
        rows = np.concatenate([start + block.rows for start, block in zip(starts, blocks, strict=False)])
        columns = np.concatenate([start + block.columns for start, block in zip(self._ends, blocks, strict=False)])
        self._slopes = Matrix((np.arange(1.0, len(rows) + 1), (rows, columns)), shape=(starts[-1], self._ends[-1]))
        self._order = self._slopes.data.astype(int) - 1
        if inner:
            placed = [
                sparse.eye_array(self._ends[-1], matrix.shape[0], k=-self._ends[k]) @ matrix for k, matrix, _ in inner
            ]
            self._inner = Matrix(sparse.hstack(placed)), Stack([block for *_, block in inner])

    def _jets(self, t: float | None, state: Array) -> Iterator[tuple[Block, Array]]:
        jets = self._on_differences @ (self._differences @ state)
        if self._inner:
            jets += self._inner[0] @ self._inner[1].values(t, state)
        return ((block, jets[self._ends[k] : self._ends[k + 1]]) for k, block in enumerate(self._blocks))

    def values(self, t: float | None, state: Array) -> Array:
        """Evaluate the blocks on a state, which is y followed by y'."""
        return np.concatenate([block.values(t, jets) for block, jets in self._jets(t, state)])

    def jacobian(self, t: float | None, state: Array) -> Matrix:
        """Return the derivatives of the values in the state."""
        self._slopes.data = np.concatenate([block.slopes(t, jets) for block, jets in self._jets(t, state)])[self._order]
        if not self._inner:
            return self._slopes @ self._on_state
        return self._slopes @ (self._on_state + self._inner[0] @ self._inner[1].jacobian(t, state))

    def pattern(self) -> Matrix:
        """Return a matrix that is positive wherever the Jacobian may not be zero."""
        self._slopes.data, jets = np.ones(len(self._order)), abs(self._on_state)
        return self._slopes @ (jets + abs(self._inner[0]) @ self._inner[1].pattern() if self._inner else jets)


def in_differences(matrix: Matrix) -> tuple[Matrix, Matrix]:
    """Factorise a matrix so that each row of a derivative is applied as Σ w_j (y_j - y_first).

    Summed directly, a fourth derivative loses ε y / h⁴ to rounding, which in thin cells is as large as any source.
    """
    entries, counts = np.arange(matrix.nnz), np.diff(matrix.indptr)
    is_derivative = (abs(matrix.sum(1)) < 1e-10 * abs(matrix).sum(1)).repeat(counts)
    firsts = matrix.indices[matrix.indptr[:-1].repeat(counts)]
    own, first = (
        Matrix((ones, (entries, columns)), shape=(matrix.nnz, matrix.shape[1]))
        for ones, columns in ((np.ones(matrix.nnz), matrix.indices), (1.0 * is_derivative, firsts))
    )
    return Matrix((matrix.data, entries, matrix.indptr), shape=(matrix.shape[0], matrix.nnz)), own - first


def tensor_product(factors: Sequence[Matrix]) -> Matrix:
    """Return the matrix that applies each factor along its own axis of an array that has been flattened."""
    return reduce(lambda a, b: Matrix(sparse.kron(a, b)), factors, Matrix(np.ones((1, 1))))


def unit(row: int, column: int, rows: int, columns: int) -> Matrix:
    """Return the matrix whose only entry is a one."""
    return Matrix(([1.0], ([row], [column])), shape=(rows, columns))


def outer_product(factors: Sequence[Array]) -> Array:
    """Return the products of one entry of each factor, in the order of an array that has been flattened."""
    return reduce(lambda a, b: np.outer(a, b).ravel(), factors, np.ones(1))
