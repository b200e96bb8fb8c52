"""Reachable tubes on grids, by hj_reachability: WENO of fifth order in space, and Runge-Kutta of third in time.

    PYTHONPATH=scripts python -m rivals.level_sets PROBLEM REFERENCE.npz

The seconds leave out imports, but not JAX's compiling.
"""

import json
import sys
import time

import hj_reachability as hj
import jax.numpy as jnp
import numpy as np
from references.spectral import Array
from scipy.interpolate import RegularGridInterpolator
from scipy.ndimage import map_coordinates

CELLS = {"pursuit": (24, 48), "followers3": (12, 24, 48), "followers4": (12, 24)}
_TIMES = np.linspace(0, 1, 41)


class _Pursuit(hj.ControlAndDisturbanceAffineDynamics):
    def __init__(self) -> None:
        turns = hj.sets.Box(jnp.array([-3.0]), jnp.array([3.0]))
        super().__init__("max", "min", turns, turns)

    def open_loop_dynamics(self, state: Array, time: float) -> Array:
        return 0.75 * jnp.array([jnp.cos(state[2]) - 1, jnp.sin(state[2]), 0.0])

    def control_jacobian(self, state: Array, time: float) -> Array:
        return jnp.array([[state[1]], [-state[0]], [-1.0]])

    def disturbance_jacobian(self, state: Array, time: float) -> Array:
        return jnp.array([[0.0], [0.0], [1.0]])


class _Followers(hj.ControlAndDisturbanceAffineDynamics):
    def __init__(self, count: int) -> None:
        motors, calm = (hj.sets.Box(-bound, bound) for bound in (jnp.full(count, 0.5), jnp.zeros(1)))
        super().__init__("min", "max", motors, calm)

    def open_loop_dynamics(self, state: Array, time: float) -> Array:
        return jnp.concatenate([-state[:1] / 2, -state[0] - (0.5 + 20 * state[0] ** 2) * state[1:]])

    def control_jacobian(self, state: Array, time: float) -> Array:
        return 0.4 * jnp.eye(len(state))[:, 1:]

    def disturbance_jacobian(self, state: Array, time: float) -> Array:
        return jnp.zeros((len(state), 1))


def solved(problem: str, cells: int, points: Array) -> tuple[Array, float]:
    """Return the value at points, by cubic interpolation in space, and the seconds that the grid took."""
    start, axes = time.perf_counter(), points.shape[1] - 1
    if problem == "pursuit":
        ends, shape, periodic = np.array([1.5, 1.5, np.pi]), (cells + 1, cells + 1, cells // 2), 2
    else:
        ends, shape, periodic = np.full(axes, 1.1), (cells + 1,) * axes, None
    grid = hj.Grid.from_lattice_parameters_and_boundary_conditions(
        hj.sets.Box(-ends, ends), shape, periodic_dims=periodic
    )
    if problem == "pursuit":
        dynamics, target = _Pursuit(), jnp.linalg.norm(grid.states[..., :2], axis=-1) - 0.25
    else:
        dynamics, target = (
            _Followers(axes - 1),
            (grid.states[..., :1] ** 2 + grid.states[..., 1:] ** 2 - 0.0625).sum(-1) / 2,
        )
    settings = hj.SolverSettings.with_accuracy(
        "very_high", value_postprocessor=lambda _, values: jnp.minimum(values, target)
    )
    values = np.asarray(hj.solve(settings, dynamics, grid, -_TIMES, target, progress_bar=False))
    seconds, places = time.perf_counter() - start, (points[:, :-1] + ends) / np.array(grid.spacings)
    if periodic:  # Four more cells on either side let the spline wrap.
        values, places = np.pad(values, [(0, 0)] * 3 + [(4, 4)], "wrap"), places + np.array([0, 0, 4])
    in_space = np.array([map_coordinates(state, places.T, mode="mirror") for state in values])
    return RegularGridInterpolator((_TIMES, np.arange(len(points))), in_space)(
        (1 - points[:, -1], np.arange(len(points)))
    ), seconds


if __name__ == "__main__":
    points, true = np.load(sys.argv[2]).values()
    runs = []
    for cells in CELLS[sys.argv[1]]:
        values, seconds = solved(sys.argv[1], cells, points)
        runs.append(
            {
                "cells": cells,
                "seconds": seconds,
                "error": float(np.sqrt(np.mean((values - true[:, 0]) ** 2)) / true.std()),
            }
        )
    print(json.dumps({"runs": runs}))
