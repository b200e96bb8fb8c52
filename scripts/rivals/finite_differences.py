"""parabolic2d on a mesh: `finite_differences.py CELLS`. Prints JSON.

Five-point differences and Crank-Nicolson, with as many time steps as cells on an axis, and one sparse factorisation.
The error is taken at the mesh's own nodes and times, and measuring it is not timed.
"""

import json
import sys
import time

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu


def peak_and_source(x: np.ndarray, y: np.ndarray, t: float) -> tuple[np.ndarray, np.ndarray]:
    height, p, q = 4 - 3 * np.exp(-2 * t), x - t, y - t**2
    shape = np.exp(-100 * p**2) * np.exp(-100 * q**2)
    rate = 6 * np.exp(-2 * t) + 200 * height * (p + 2 * t * q)
    return height * shape, (rate - height * (4e4 * (p**2 + q**2) - 400)) * shape


def solve(cells: int) -> dict[str, float]:
    start = time.perf_counter()
    axis, h = np.linspace(-0.2, 2.5, cells + 1, retstep=True)
    times, dt = np.linspace(0, 1.55, cells + 1, retstep=True)
    x, y, n = axis[:, None], axis[None, :], cells - 1
    second = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)) / h**2
    implicit = splu((sparse.eye_array(n * n) - dt / 2 * sparse.kronsum(second, second)).tocsc(), "MMD_AT_PLUS_A")
    u, source = peak_and_source(x, y, 0.0)
    squared_error = squared_size = worst = measuring = 0.0
    for t in times[1:]:
        true, next_source = peak_and_source(x, y, t)
        new = true.copy()  # for its boundary values
        new[1:-1, 1:-1] = 0
        both = u + new
        laplacian = (both[2:, 1:-1] + both[:-2, 1:-1] + both[1:-1, 2:] + both[1:-1, :-2] - 4 * both[1:-1, 1:-1]) / h**2
        right = u[1:-1, 1:-1] + dt / 2 * (laplacian + (source + next_source)[1:-1, 1:-1])
        new[1:-1, 1:-1] = implicit.solve(right.ravel()).reshape(n, n)
        u, source, paused = new, next_source, time.perf_counter()
        squared_error, squared_size = squared_error + ((u - true) ** 2).sum(), squared_size + (true**2).sum()
        worst = max(worst, np.abs(u - true).max())
        measuring += time.perf_counter() - paused
    seconds = time.perf_counter() - start - measuring
    return {"cells": cells, "seconds": seconds, "rel_l2": (squared_error / squared_size) ** 0.5, "linf": worst}


if __name__ == "__main__":
    print(json.dumps(solve(int(sys.argv[1]))))
