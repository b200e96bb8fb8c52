"""Eigenvalues from the literature and from other methods. With ranges, they are those at each of some settings."""

from collections.abc import Callable
from functools import cache, partial
from itertools import pairwise

import numpy as np
from numpy.polynomial import chebyshev, legendre
from scipy.linalg import eig, eigh, solve_banded
from scipy.sparse.linalg import LinearOperator, eigsh
from scipy.special import mathieu_a, mathieu_b


def drum() -> np.ndarray:
    """Trefethen and Betcke, Computed eigenmodes of planar regions (2006)."""
    return np.array([9.6397238440, 15.1972519265, 2 * np.pi**2, 29.5214811142, 31.9126359571, 41.4745098902])


def two_electrons() -> np.ndarray:
    """Pekeris (1959)."""
    return np.array([-2.903724376])


def chladni(degree: int = 30, nu: float = 0.3) -> np.ndarray:
    """Ritz's method on the plate's energy, with Legendre's polynomials."""
    x, weights = legendre.leggauss(degree + 1)
    unit = np.diag(np.sqrt(2 * np.arange(degree) + 1.0))
    slopes = [2**k * legendre.legval(x, legendre.legder(unit, k)) for k in range(3)]
    product = [[a * weights / 2 @ b.T for b in slopes] for a in slopes]
    bending = np.kron(product[2][2], product[0][0]) + np.kron(product[0][0], product[2][2])
    cross = np.kron(product[2][0], product[0][2])
    energy = bending + nu * (cross + cross.T) + 2 * (1 - nu) * np.kron(product[1][1], product[1][1])
    inverse = eigh(np.eye(degree**2), energy + np.eye(degree**2), eigvals_only=True)[::-1][:9]
    return np.append([0, 0, 0], np.sqrt(1 / inverse[3:] - 1))


def transition(Re: float, k: float = 1.02056, count: int = 70) -> np.ndarray:
    """Collocation, with Chebyshev's polynomials times (1 - y²)²."""
    y = chebyshev.chebpts1(count)
    basis = [chebyshev.Chebyshev.basis(n) * chebyshev.Chebyshev([0.5, 0, -0.5]) ** 2 for n in range(count)]
    v, second, fourth = (np.column_stack([own.deriv(order)(y) for own in basis]) for order in (0, 2, 4))
    w = second - k**2 * v
    values = eig(1j * k * ((1 - y**2)[:, None] * w + 2 * v) - (fourth - k**2 * second - k**2 * w) / Re, w)[0]
    values = values[np.abs(values) < 2]  # Collocation has spurious ones, which are very large.
    return values[[values.real.argmin()]]


def mathieu(q: float) -> np.ndarray:
    return np.sort([*(mathieu_a(n, q) for n in range(5)), *(mathieu_b(n, q) for n in range(1, 5))])[:7]


def cloud(coupling: float = 0.00433 * 10000) -> np.ndarray:
    """Central differences for r ψ in imaginary time, extrapolated from two grids."""

    def on_grid(count: int) -> float:
        r, h = np.linspace(0, 9, count + 1)[1:-1], 9 / count
        u = r * np.exp(-(r**2) / 4)
        for _ in range(2000):
            u /= np.sqrt(h * u @ u)
            diagonal = 1 / h**2 + r**2 / 2 + coupling * (u / r) ** 2
            value = h * (diagonal @ u**2 - u[1:] @ u[:-1] / h**2)
            beside = np.full_like(r, -0.5 / h**2)
            u = solve_banded((1, 1), np.array([beside, diagonal + 20, beside]), u)
        return value

    return np.array([(4 * on_grid(1600) - on_grid(800)) / 3])


def _effective(left: np.ndarray, operator: np.ndarray, right: np.ndarray, vector: np.ndarray) -> np.ndarray:
    found = np.tensordot(left, vector.reshape(len(left), operator.shape[2], -1), 1)
    return np.tensordot(np.tensordot(found, operator, ((1, 2), (0, 3))), right, ((1, 2), (2, 1))).ravel()


@cache
def lattice_field(sites: int = 16, levels: int = 14, bond: int = 12) -> np.ndarray:
    """The density matrix renormalisation group (White, 1992), on each site's own lowest levels."""
    lowering = np.diag(np.sqrt(np.arange(1, 80)), 1)
    q, p = (lowering + lowering.T) / 2, lowering - lowering.T
    energies, states = eigh((-p @ p / 2 + q @ q + np.linalg.matrix_power(q, 4) / 2)[:70, :70])
    q, states = q[:70, :70], states[:, :levels]
    operator = np.zeros((3, 3, levels, levels))
    operator[0, 0] = operator[2, 2] = np.eye(levels)
    operator[0, 1], operator[1, 2], operator[0, 2] = (
        states.T @ q @ states,
        -states.T @ q @ states,
        np.diag(energies[:levels]),
    )
    sizes, random = [1, *[bond] * (sites - 1), 1], np.random.default_rng(0)
    tensors = [random.normal(size=(a, levels, b)) * 0.3 ** np.arange(levels)[:, None] for a, b in pairwise(sizes)]
    behind, ahead = [np.eye(3)[0].reshape(1, 3, 1)], []
    for _ in range(7):  # The first sweep only makes the tensors orthogonal. Each later one runs the other way.
        end = behind[0][:, ::-1]
        for k, tensor in enumerate(tensors):
            if ahead:
                applied = partial(_effective, behind[k], operator, ahead[sites - 1 - k])
                (energy,), tensor = eigsh(
                    LinearOperator((tensor.size,) * 2, applied), 1, which="SA", v0=tensor.ravel(), tol=1e-9
                )
            own, rest = np.linalg.qr(tensor.reshape(sizes[k] * levels, -1))
            tensors[k] = own.reshape(sizes[k], levels, -1)
            if k + 1 < sites:
                tensors[k + 1] = np.tensordot(rest / np.linalg.norm(rest), tensors[k + 1], 1)
            behind.append(
                np.einsum("awb,asc,wvst,btd->cvd", behind[k], tensors[k], operator, tensors[k], optimize=True)
            )
        tensors, operator = [own.T for own in reversed(tensors)], operator.transpose(1, 0, 2, 3)
        behind, ahead = [end], behind
    return np.array([energy])


SPECTRA: dict[str, tuple[Callable[..., np.ndarray], list[dict[str, float]]]] = {
    "drum": (drum, [{}]),
    "chladni": (chladni, [{}]),
    "transition": (transition, [{"Re": float(value)} for value in range(4100, 10000, 650)]),
    "mathieu": (mathieu, [{"q": value} for value in np.linspace(0.01, 9.9, 23).tolist()]),
    "cloud": (cloud, [{}]),
    "two_electrons": (two_electrons, [{}]),
    "lattice_field": (lattice_field, [{}]),
}
