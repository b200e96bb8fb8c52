"""Newton's method with a sparse direct solver, damped by the natural monotonicity test (Deuflhard, 2004)."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from lightning_pmsm.grid.line import Matrix
from lightning_pmsm.grid.system import System
from lightning_pmsm.tables.arrays import Array

_MOST_ITERATIONS, _LEAST_DAMPING, _TOLERANCE = 60, 1e-6, 1e-8
_STAGNATION = 1e-4
"""A correction that is below this share, and that a full step does not lessen, comes from rounding."""
_INEXACT = 0.25
"""An inverse that misses a known solution by this share also understates the correction that a start needs."""
ROUNDING = 1e-13
"""This share of a value is lost in the sums that give it."""

Solve = Callable[[Array], Array]
"""It applies the inverse of a matrix."""


class GridFailure(Exception):
    """The equations on one grid could not be solved. The message says how that showed."""


class LostInRounding(GridFailure):
    """The matrix is too ill-conditioned to correct a start, and that of a finer grid would be more so."""


def factorised_with_scaled_rows(matrix: Matrix, sizes: Array) -> Solve:
    """Factorise a matrix whose unknowns have these typical sizes, after bringing all rows to one size."""
    scaled = matrix @ sparse.diags_array(sizes)
    factors = 1 / np.maximum(abs(scaled).max(1).toarray().ravel(), 1e-300)
    try:
        factorisation = splu(sparse.csc_array(sparse.diags_array(factors) @ scaled))
    except RuntimeError:
        raise GridFailure("the grid's matrix is singular") from None
    return lambda right: sizes * factorisation.solve(factors * right)


def newton(
    residual: Callable[[Array], Array],
    jacobian: Callable[[Array], Matrix],
    y: Array,
    sizes_at: Callable[[Array], Array],
) -> tuple[Array, Solve]:
    """Find a zero of F by steps y -= λ Δ, with Δ = J⁻¹F(y). Also return the last inverse.

    λ is halved until ‖J⁻¹F(y - λ Δ)‖ < (1 - λ/4) ‖Δ‖, in the maximum norm relative to the unknowns' sizes.
    """
    damping = 1.0
    for _ in range(_MOST_ITERATIONS):
        solve = factorised_with_scaled_rows(matrix := jacobian(y), sizes_at(y))
        step = solve(residual(y))
        if not np.isfinite(step).all():
            raise GridFailure("the equations are not finite")
        damping, sizes = min(4 * damping, 1.0), np.maximum(sizes_at(y), sizes_at(y - step))
        if (length := np.abs(step / sizes).max()) <= _TOLERANCE:
            return y - step, solve
        while True:
            following = solve(residual(y - damping * step))
            if (left := np.abs(following / sizes).max()) < (1 - damping / 4) * length:
                break
            if length <= _STAGNATION:
                if np.linalg.norm((solve(matrix @ y) - y) / sizes) > _INEXACT * np.linalg.norm(y / sizes):
                    raise LostInRounding("a finer grid would be lost in rounding")
                return y - step, solve  # The start may be a coarser grid's answer, with which it would agree.
            if (damping := damping / 2) < _LEAST_DAMPING:
                raise GridFailure("Newton's method finds no way to a solution")
        y = y - damping * step
        if left <= _TOLERANCE:
            return y - following, solve
    raise GridFailure("Newton's method does not converge")


def sizes_of(system: System, least: Array, y: Array) -> Array:
    """Return for each unknown its variable's range or its `least` scale, but enough to lie above rounding."""
    sizes = least.copy()
    for part in system.subgrids:
        by_node = part.by_node(y)
        own = np.maximum(np.ptp(by_node, axis=0), ROUNDING / _TOLERANCE * np.abs(by_node).max(0))
        sizes[part.variables] = np.maximum(own, least[part.variables])
    return sizes[system.variable_of]
