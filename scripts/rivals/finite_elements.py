"""scikit-fem on the steady problems of problems/engineering: `finite_elements.py NAME REFERENCE.npz`. Prints a record.

Solids have quadratic quadrilaterals or hexahedra, and flows Taylor and Hood's Q2-Q1 with Newton's method. The meshes
are graded towards clamped corners and walls. A flow starts from its solution on a mesh of half the level. SuperLU
solves the linear systems.
"""

import itertools
import json
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import skfem
from scipy import sparse
from scipy.sparse.linalg import splu
from skfem.helpers import dot
from skfem.models import laplace, mass, unit_load

Array = np.ndarray
TARGET, FAMILY_TARGET = 1e-3, 3e-3
_ORDER = 4
"""Of the quadrature: three Gauss points along each axis."""


class Solved(NamedTuple):
    unknowns: int
    fields: list[tuple[skfem.Basis, Array]]
    """For each field its basis, and the coefficients (components, N)."""
    output: Callable[[], float]
    """The output of the problem's file, for comparison with a known value."""


def values_at(basis: skfem.Basis, coefficients: Array, points: Array) -> Array:
    """Return a field (n, components). scikit-fem's own probes take no curved cells, and are slow on graded meshes.

    Newton's method inverts the map of each cell whose box holds the point, and the cell that comes nearest is taken.
    """
    mesh, mapping = basis.mesh, basis.mapping
    nodes = mesh.doflocs[:, mesh.dofs.element_dofs]
    middle, half = (nodes.max(1) + nodes.min(1)) / 2, 0.51 * np.ptp(nodes, axis=1)
    point, cell = np.nonzero(np.all([abs(points[:, [k]] - middle[k]) <= half[k] for k in range(len(half))], 0))
    x = points[point].T[:, :, None]
    local = np.full_like(x, 0.5)
    for _ in range(1 if mesh.dim() == 3 else 6):  # The bar's cells are boxes, so their maps are affine.
        local = np.clip(
            local + np.einsum("ijkl,jkl->ikl", mapping.invDF(local, cell), x - mapping.F(local, cell)), 0, 1
        )
    order = np.lexsort((np.linalg.norm(x - mapping.F(local, cell), axis=0)[:, 0], point))
    nearest = order[np.searchsorted(point[order], np.arange(len(points)))]
    local, dofs = local[:, nearest, 0], basis.element_dofs[:, cell[nearest]]
    return sum(coefficients[:, dof] * basis.elem.lbasis(local, k)[0] for k, dof in enumerate(dofs)).T


def _graded(cells: int, power: float) -> Array:
    """Nodes in [0, 1] that crowd at 0."""
    return np.linspace(0, 1, cells + 1) ** power


def _graded_both_ways(cells: int, power: float) -> Array:
    """Nodes in [-1/2, 1/2] that crowd at both ends."""
    even = np.linspace(-1, 1, cells + 1)
    return np.sign(even) * (1 - (1 - abs(even)) ** power) / 2


def _solved(matrix: sparse.csr_matrix, right: Array, free: Array) -> Array:
    """The pattern is symmetric, and pivots on the diagonal keep the factors small."""
    factors = splu(matrix[free][:, free].tocsc(), "MMD_AT_PLUS_A", 1e-6, options={"SymmetricMode": True})
    return factors.solve(right[free])


def _derivatives(basis: skfem.Basis, i: int, j: int) -> sparse.csr_matrix:
    return skfem.BilinearForm(lambda u, v, _: v.grad[i] * u.grad[j]).assemble(basis)


def cantilever(mesh: skfem.Mesh, young: float, nu: float, force: Sequence[float], probe: Sequence[float]) -> Solved:
    """Clamp the end x = 0, and spread a force over the other. In two dimensions this is plane stress.

    With G_ij = ∫ ∂_i v ∂_j u, the stiffness has the blocks λ G_ij + μ G_ji + μ δ_ij Σ G_kk. The output is the size
    of the last displacement at `probe`.
    """
    axes = range(mesh.dim())
    mu, lame = young / (2 + 2 * nu), young * nu / (1 + nu) / (1 - (len(axes) - 1) * nu)
    basis = skfem.Basis(mesh, skfem.ElementHex2() if len(axes) == 3 else skfem.ElementQuad2(), intorder=_ORDER)
    g = {(i, j): _derivatives(basis, i, j) for i, j in itertools.combinations_with_replacement(axes, 2)}
    g |= {(j, i): block.T for (i, j), block in g.items() if i < j}
    trace = sum(g[k, k] for k in axes)
    stiffness = sparse.bmat([[lame * g[i, j] + mu * (g[j, i] + (i == j) * trace) for j in axes] for i in axes], "csr")
    end = mesh.facets_satisfying(lambda x: np.isclose(x[0], mesh.p[0].max()))
    shares = unit_load.assemble(basis.boundary(end, intorder=_ORDER))
    load, free = np.outer(force, shares / shares.sum()).ravel(), np.tile(basis.doflocs[0] > 1e-12, len(axes))
    displacement = np.zeros((len(axes), basis.N))
    displacement.flat[free] = _solved(stiffness, load, free)
    field = basis, displacement
    return Solved(int(free.sum()), [field], lambda: abs(values_at(*field, np.array([probe]))[0, -1]))


def beam(level: int) -> Solved:
    mesh = skfem.MeshQuad.init_tensor(0.5 * _graded(4 * level, 2.5), 0.025 * _graded_both_ways(level, 2))
    return cantilever(mesh, 200e9, 0.29, [0, -100 / 0.01], [0.5, 0])


def bar(level: int) -> Solved:
    across = _graded_both_ways(level, 2)
    mesh = skfem.MeshHex.init_tensor(0.24 * _graded(5 * level, 2), 0.03 * across, 0.02 * across)
    return cantilever(mesh, 70e9, 0.33, [0, 0, -200], [0.24, 0, 0])


def cooks_membrane(level: int, young: float = 1, nu: float = 1 / 3, rise: float = 16) -> Solved:
    square = skfem.MeshQuad.init_tensor(_graded_both_ways(level, 2) + 0.5, _graded_both_ways(level, 2) + 0.5)
    along, up = square.p
    mesh = skfem.MeshQuad(np.array([48 * along, 44 * along + up * (44 + (rise - 44) * along)]), square.t)
    return cantilever(mesh, young, nu, [0, 1], [48, 44 + rise / 2])


class Flow:
    """U·∇q - D Δq + ∇p = f for q = U1, U2 and perhaps T, with div U = 0 and the buoyancy f = (0, T)."""

    def __init__(self, mesh: skfem.Mesh) -> None:
        self.basis = skfem.Basis(mesh, skfem.ElementQuad2(), intorder=_ORDER)
        self.pressure_basis = self.basis.with_element(skfem.ElementQuad1())
        self.laplace, self.mass = laplace.assemble(self.basis), mass.assemble(self.basis)
        self.gradient = [
            skfem.BilinearForm(lambda p, v, _, i=i: -p * v.grad[i]).assemble(self.pressure_basis, self.basis)
            for i in range(2)
        ]

    def linearised(self, state: Array, diffusions: Sequence[float]) -> tuple[sparse.csr_matrix, Array]:
        """Return the Jacobian and the residual. The state is each q in turn, and then p."""
        count = len(diffusions)
        carried = [self.basis.interpolate(q) for q in state[: count * self.basis.N].reshape(count, -1)]
        velocity = np.array(carried[:2])
        convection = skfem.BilinearForm(lambda u, v, _: dot(velocity, u.grad) * v).assemble(self.basis)
        blocks = np.full((count + 1, count + 1), None)
        for i, diffusion in enumerate(diffusions):
            blocks[i, i] = convection + diffusion * self.laplace
        for i, gradient in enumerate(self.gradient):
            blocks[i, -1], blocks[-1, i] = gradient, gradient.T
        if count == 3:
            blocks[1, 2] = -self.mass
        residual = sparse.bmat(blocks) @ state
        weighted_mass = skfem.BilinearForm(lambda u, v, w: w.weight * u * v)
        for i, j in itertools.product(range(count), range(2)):
            block = weighted_mass.assemble(self.basis, weight=carried[i].grad[j])
            blocks[i, j] = block if blocks[i, j] is None else blocks[i, j] + block
        return sparse.bmat(blocks, "csr"), residual

    def newton(self, state: Array, free: Array, diffusions: Sequence[float], last_step: float = 3e-3) -> None:
        """Improve the free entries in place. The error that is left is about the square of `last_step`."""
        for _ in range(20):
            jacobian, residual = self.linearised(state, diffusions)
            step = _solved(jacobian, residual, free)
            state[free] -= step
            if np.linalg.norm(step) < last_step * np.linalg.norm(state):
                return
        raise RuntimeError("Newton's method does not converge")

    def interpolated(self, coarse: Solved) -> Array:
        """Return the state that a coarser mesh gives."""
        velocity, pressure, *temperature = coarse.fields
        carried = [values_at(*field, self.basis.doflocs.T).T.ravel() for field in (velocity, *temperature)]
        return np.r_[*carried, values_at(*pressure, self.pressure_basis.doflocs.T)[:, 0]]


def heated_cavity(level: int) -> Solved:
    """The coarsest mesh goes from conduction by way of Ra = 1e4. The output is Nu, from the warm wall's reactions."""
    nodes = (1 - np.cos(np.linspace(0, np.pi, level + 1))) / 2
    flow = Flow(skfem.MeshQuad.init_tensor(nodes, nodes))
    x, y = flow.basis.doflocs
    sides, lids = np.isclose(abs(x - 0.5), 0.5), np.isclose(abs(y - 0.5), 0.5)
    state = np.r_[0 * x, 0 * x, 1 - x, np.zeros(flow.pressure_basis.N)]
    free = ~np.r_[sides | lids, sides | lids, sides, np.arange(flow.pressure_basis.N) == 0]
    diffusions = np.sqrt(0.71 / 1e5) * np.array([1, 1, 1 / 0.71])
    if level >= 16:
        state = flow.interpolated(heated_cavity(level // 2))
    else:
        flow.newton(state, free, np.sqrt(10) * diffusions, last_step=0.2)
    flow.newton(state, free, diffusions)
    velocity, temperature, p = np.split(state, [2 * len(x), 3 * len(x)])
    p = p - unit_load.assemble(flow.pressure_basis) @ p

    def nusselt() -> float:
        return flow.linearised(state, diffusions)[1][2 * len(x) : 3 * len(x)][sides & (x < 0.5)].sum() / diffusions[2]

    fields = [(flow.basis, velocity.reshape(2, -1)), (flow.pressure_basis, p[None]), (flow.basis, temperature[None])]
    return Solved(int(free.sum()), fields, nusselt)


def _channel(level: int) -> skfem.Mesh:
    """Rings of curved cells lead from the cylinder to the square around it, and ever longer cells to the outlet."""
    side, centre = np.linspace(0, 0.41, level + 1), 0.2 + 0.2j
    square = np.r_[side[:-1], 0.41 + 1j * side[:-1], side[:0:-1] + 0.41j, 1j * side[:0:-1], 0] - centre
    shares = np.expm1(np.linspace(0, 2.5, level + 1))[:, None] / np.expm1(2.5)
    rings = centre + (1 - shares) * 0.05 * square / abs(square) + shares * square
    wake = 0.41 + 1.79 * np.expm1(np.linspace(0, 2, 3 * level // 2 + 1))[:, None] / np.expm1(2) + 1j * side
    corners = [[z[:-1, :-1], z[1:, :-1], z[1:, 1:], z[:-1, 1:]] for z in (rings, wake)]
    nodes, cells = np.unique(np.hstack([np.reshape(c, (4, -1)) for c in corners]).round(12), return_inverse=True)
    mesh = skfem.MeshQuad2.from_mesh(skfem.MeshQuad(np.array([nodes.real, nodes.imag]), cells))
    z = [1, 1j] @ mesh.doflocs - centre
    z = centre + np.where(abs(z) < 0.05, 0.05 * z / abs(z), z)
    return replace(mesh, doflocs=np.array([z.real, z.imag]))


def cylinder(level: int) -> Solved:
    """The output is the drag coefficient, from the cylinder's reactions."""
    flow = Flow(_channel(level))
    x, y = flow.basis.doflocs
    inlet, body = np.isclose(x, 0), np.isclose(np.hypot(x - 0.2, y - 0.2), 0.05)
    held = inlet | body | np.isclose(abs(y - 0.205), 0.205)
    state = np.r_[~body * 1.2 * y * (0.41 - y) / 0.41**2, 0 * x, np.zeros(flow.pressure_basis.N)]
    free = ~np.r_[held, held, np.zeros(flow.pressure_basis.N, bool)]
    if level >= 8:
        state[free] = flow.interpolated(cylinder(level // 2))[free]
    flow.newton(state, free, [1e-3, 1e-3])
    velocity, p = np.split(state, [2 * len(x)])

    def drag() -> float:
        return -flow.linearised(state, [1e-3, 1e-3])[1][: len(x)][body].sum() / (0.2**2 * 0.05)

    return Solved(int(free.sum()), [(flow.basis, velocity.reshape(2, -1)), (flow.pressure_basis, p[None])], drag)


SOLVERS: dict[str, Callable[..., Solved]] = {
    f.__name__: f for f in (beam, bar, cooks_membrane, heated_cavity, cylinder)
}
SOLVERS["cooks_family"] = cooks_membrane
"""Each takes the level of its mesh, which is about the cells across the body, and then the values of any ranges."""


def solve_at(name: str, level: int, points: Array) -> tuple[list[Array], float, int]:
    """Return each field at points whose settings come in runs, and the seconds and the unknowns for one setting.

    The seconds cover the mesh, the assembly and the solution.
    """
    axes, parts, seconds = 3 if name == "bar" else 2, [], []
    for run in np.split(points, 1 + np.flatnonzero(np.diff(points[:, axes:], axis=0).any(1))):
        start = time.perf_counter()
        solved = SOLVERS[name](level, *run[0, axes:])
        seconds.append(time.perf_counter() - start)
        parts.append([values_at(*field, run[:, :axes]) for field in solved.fields])
    return [np.vstack(field) for field in zip(*parts, strict=True)], statistics.median(seconds), solved.unknowns


def over_variation(fields: list[Array], true: Array) -> float:
    """Return the error of the worst field, of which a vector is one."""
    wanted = np.split(true, np.cumsum([field.shape[1] for field in fields])[:-1], axis=1)
    return max(np.linalg.norm(a - b) / np.linalg.norm(b - b.mean(0)) for a, b in zip(fields, wanted, strict=True))


def coarsest(name: str, points: Array, true: Array) -> dict[str, Any]:
    """Return the record of the first level that meets the target, with the median seconds of three more solves."""
    for level in (*range(2, 12), *range(12, 41, 2)):
        fields, _, unknowns = solve_at(name, level, points)
        if (error := over_variation(fields, true)) < (FAMILY_TARGET if name == "cooks_family" else TARGET):
            seconds = statistics.median(solve_at(name, level, points[::100])[1] for _ in range(3))
            return {"level": level, "unknowns": unknowns, "error": error, "seconds": seconds}
    raise RuntimeError(f"no mesh meets the target of {name}")


if __name__ == "__main__":
    print(json.dumps(coarsest(sys.argv[1], *np.load(sys.argv[2]).values())))
