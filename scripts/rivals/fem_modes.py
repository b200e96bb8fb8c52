"""The drum's tones by scikit-fem's quartic triangles and SciPy's eigsh, on meshes that are graded toward the corner.

PYTHONPATH=scripts python -m rivals.fem_modes
"""

import json
import time

import numpy as np
from references.modes import drum
from scipy.sparse.linalg import eigsh
from skfem import Basis, ElementTriP4, MeshTri, condense
from skfem.models.poisson import laplace, mass


def solved(gradings: int) -> dict[str, float]:
    start, mesh = time.perf_counter(), MeshTri.init_lshaped().refined(3)
    for _ in range(gradings):
        mesh = mesh.refined(np.flatnonzero((np.abs(mesh.p[:, mesh.t]).sum(0) == 0).any(0)))
    basis = Basis(mesh, ElementTriP4())
    stiffness, inertia, *_ = condense(laplace.assemble(basis), mass.assemble(basis), D=basis.get_dofs())
    values = np.sort(eigsh(stiffness, 6, inertia, sigma=0)[0])
    return {"seconds": time.perf_counter() - start, "error": float(np.abs(values - drum()).max() / drum().max())}


if __name__ == "__main__":
    print(json.dumps({"runs": [solved(gradings) for gradings in (0, 0, 2, 4, 6, 8, 10)][1:]}))
