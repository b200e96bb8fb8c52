"""The lowest eigenvalues of sparse matrices Σ μ^k A_k, or the nearest to a value, with none skipped.

With A c = μ B c and a shift σ, the operator T = (A - σB)⁻¹B has the eigenvalues 1/(μ - σ). Small matrices give them
all. For large ones, ARPACK finds those nearest to σ. It can miss one of a multiple, so it starts anew on the rest of
the space until all that it finds there is too far. Further shifts to the left show that none lies below.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lightning_pmsm.errors import TrainingError

Complex = NDArray[np.complex128]

_MOST_DENSE, _MOST_FOUND, _MOST_DESCENTS = 300, 400, 8
_INFINITE = 1e6
"""An eigenvalue that is so many times further from the shift than those sought is that of a constraint or a penalty."""
_RUNGS = (6.0, 80.0, 1000.0)
"""Shifts lie so many times the spread below the lowest. Each sees what is from an eighth to twice as far below."""
_ROUGH = 1e-3
_FLOATING = 1e-12
"""This on the diagonal of a multiplier fixes its free constant."""


class Eigenpairs(NamedTuple):
    """Eigenvalues in the order that is wanted, with their vectors as columns."""

    values: Complex
    vectors: Complex
    is_complete: bool = True
    """Whether the search has shown that none is missing."""


def order_of(values: NDArray[Any], near: complex | None) -> NDArray[np.intp]:
    """Sort by the real part or by the distance from a value. Of a conjugate pair, the upper comes first."""
    return np.argsort((values.real if near is None else np.abs(values - near)) - 1e-7 * values.imag, kind="stable")


def factorised(matrix: Any) -> Callable[[NDArray[Any]], NDArray[Any]]:
    """Return the solve with a matrix. Splines in three dimensions fill it in, and LAPACK is then the faster."""
    from scipy.linalg import lu_factor, lu_solve
    from scipy.sparse.linalg import splu

    if is_full(matrix.shape[0], matrix.nnz):
        factors = lu_factor(matrix.toarray(order="F"), overwrite_a=True, check_finite=False)
        return lambda values: lu_solve(factors, values, check_finite=False)
    try:
        return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01).solve
    except RuntimeError:
        raise TrainingError("the equations hold for some mode at every value of the eigenvalue") from None


def is_full(size: int, entries: float) -> bool:
    """Tell whether the factors of a matrix with so many entries would be nearly full."""
    return entries > 0.04 * size**2


def balanced(matrix: Any) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return factors for the rows and the columns that give them all about the length one (Ruiz, 2001)."""
    squares, left, right = abs(matrix).power(2), np.ones(matrix.shape[0]), np.ones(matrix.shape[1])
    for _ in range(12):
        rows, columns = left * (squares @ right), right * (left @ squares)
        left, right = left / np.sqrt(rows + (rows == 0)), right / np.sqrt(columns + (columns == 0))
    return np.sqrt(left), np.sqrt(right)


class Search:
    """A polynomial in μ as a linear pencil for the vectors (c, μc/s, ...), where s is a typical eigenvalue."""

    def __init__(self, matrices: Mapping[int, Any], multipliers: NDArray[np.bool_], size: float | None) -> None:
        from scipy.sparse import block_array, csr_array, diags_array, eye_array

        n, degree = len(multipliers), max(matrices)
        parts = [matrices.get(k, csr_array((n, n))) for k in range(degree + 1)]
        left, right = balanced(parts[0])
        self.size = size or abs(diags_array(left) @ parts[-1] @ diags_array(right)).max() ** (-1 / degree)
        left, self._right = balanced(sum(abs(part) * self.size**k for k, part in enumerate(parts)))
        parts = [diags_array(left) @ part @ diags_array(self._right) * self.size**k for k, part in enumerate(parts)]
        parts[0] = parts[0] + diags_array(_FLOATING * multipliers)
        shifted = [[eye_array(n) if i == j else csr_array((n, n)) for j in range(degree)] for i in range(degree)]
        self._a = block_array([parts[:-1], *shifted[1:]], format="csr")
        self._b = block_array([[*shifted[-1][:-1], -parts[-1]], *shifted[:-1]], format="csr") / self.size
        self._used = np.flatnonzero(abs(self._b).sum(0))
        self.is_rough = False
        """Whether some eigenvalues lie too close together for ARPACK to tell them apart."""

    def __call__(self, count: int, spare: int, near: complex | None, known: Complex | None, verify: bool) -> Eigenpairs:
        """Find so many, and as many more as are `spare`. Those that are `known` from a coarser mesh place the shift."""
        spread = self.size if known is None else np.abs(known - known[0]).max() or self.size
        if near is not None:
            return self._around(
                near - 0.0137 * spread * (known is not None) - 1e-6 * self.size, count, spare, near, known
            )
        shift = -0.137 * spread if known is None else known[0].real - 0.25 * spread + 1j * known[:count].imag.mean()
        for _ in range(_MOST_DESCENTS):
            found = self._around(shift, count, spare, None, known)
            spread = np.abs(found.values - found.values[0]).max() or self.size
            if not verify or len(self._used) <= _MOST_DENSE or (lower := self._below(found.values[0], spread)) is None:
                return found
            shift, known = lower - 0.1 * abs(found.values[0] - lower), None
        return found._replace(is_complete=False)

    def _inverse(self, shift: complex) -> "_Inverse":
        shift = shift if self._a.dtype.kind == "c" or abs(shift.imag) > 1e-6 * abs(shift) else shift.real
        matrix = self._a - shift * self._b
        return _Inverse(shift, factorised(matrix), self._b[:, self._used].astype(matrix.dtype), self._used, self)

    def _below(self, lowest: complex, spread: float) -> complex | None:
        """Return about where an eigenvalue lies below the lowest that is known, if one does."""
        for rung in _RUNGS:
            inverse = self._inverse(lowest - rung * spread)
            for value in inverse.shift + 1 / inverse.largest(1, np.empty((len(self._used), 0)), 1e-2)[0]:
                if value.real < lowest.real - rung * spread / 8:
                    return complex(value)
        return None

    def _around(
        self, shift: complex, count: int, spare: int, near: complex | None, known: Complex | None
    ) -> Eigenpairs:
        from scipy.linalg import eig, orth

        inverse, total, is_complete = self._inverse(shift), count + spare, True
        if len(self._used) <= max(_MOST_DENSE, 4 * total):
            thetas, vectors = eig(inverse.operator(np.eye(len(self._used))))
        else:
            basis, thetas, is_complete = np.empty((len(self._used), 0), inverse.mass.dtype), np.empty(0), False
            while not is_complete and len(thetas) < _MOST_FOUND:
                new, vectors = inverse.largest(max(len(thetas) // 2, total - len(thetas), 2), basis, 1e-11)
                if len(thetas) >= total:
                    wanted = (values := inverse.shift + 1 / thetas)[order_of(values, near)[:count]]
                    radius = np.abs(np.append(wanted, [] if known is None else known[:count]) - inverse.shift).max()
                    if is_complete := bool(len(new)) and 1 / np.abs(new).max() > radius * (1 - 1e-9):
                        break
                vectors = vectors if basis.dtype.kind == "c" else np.hstack([vectors.real, vectors.imag])
                if not len(new):
                    break
                basis = orth(np.hstack([basis, vectors]), 1e-9)
                thetas, vectors = eig(basis.conj().T @ inverse.operator(basis))
                kept = basis @ vectors
            if not len(thetas):
                raise TrainingError("ARPACK has found no eigenvalue; give one near which to look, as in near: 0")
            vectors = kept
        is_finite = np.abs(thetas) * _INFINITE > np.sort(np.abs(thetas))[::-1][:total][-1]
        values, vectors = inverse.shift + 1 / thetas[is_finite], vectors[:, is_finite]
        chosen = order_of(values, near)[:total]
        whole = inverse.whole(vectors[:, chosen].real) + 1j * inverse.whole(vectors[:, chosen].imag)
        return Eigenpairs(
            values[chosen], self._right[:, None] * whole[: len(self._right)], is_complete and not self.is_rough
        )


@dataclass(frozen=True)
class _Inverse:
    """T on the unknowns that B `used`. The others, such as a pressure, follow from those."""

    shift: complex
    solve: Callable[[NDArray[Any]], NDArray[Any]]
    mass: Any
    used: NDArray[np.intp]
    search: Search

    def whole(self, vectors: NDArray[Any]) -> NDArray[Any]:
        return self.solve(self.mass @ vectors)

    def operator(self, vectors: NDArray[Any]) -> NDArray[Any]:
        return self.whole(vectors)[self.used]

    def largest(self, count: int, known: NDArray[Any], tolerance: float) -> tuple[Complex, Complex]:
        """Return the largest eigenvalues of T that are not those of a `known` orthonormal invariant basis."""
        from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

        def deflated(vector: NDArray[Any]) -> NDArray[Any]:
            image = self.operator(vector)
            return image - known @ (known.conj().T @ image)

        operator = LinearOperator((len(self.used),) * 2, deflated, dtype=self.mass.dtype)
        start = deflated(np.random.default_rng(known.shape[1]).normal(size=len(self.used)))
        try:
            return eigs(
                operator,
                count,
                v0=start,
                tol=tolerance,
                ncv=min(max(3 * count, 20 if tolerance > _ROUGH else 40), len(start)),
                maxiter=30,
            )
        except ArpackNoConvergence as partial:
            if len(partial.eigenvalues) or tolerance > _ROUGH / 10:
                return partial.eigenvalues, partial.eigenvectors
            self.search.is_rough = True
            return self.largest(count, known, _ROUGH)
