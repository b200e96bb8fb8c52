"""References for problems/engineering: a Green's function for the laser, and else finite elements on a fine mesh."""

from functools import partial

import numpy as np

from references.jumps import Reference, random_points
from references.spectral import Array

FINE_LEVELS = {"beam": 24, "cooks_membrane": 64, "bar": 7, "heated_cavity": 64, "cylinder": 56, "cooks_family": 24}
"""The meshes of the references that need scikit-fem."""
BLOCK = ((0, 0.02), (-0.005, 0.005), (-0.006, 0))
_SETTINGS = 100
"""The family is solved for so many."""


def laser_track(x: Array, y: Array, z: Array, t: Array) -> Array:
    """T = 295 + P/(ρc) ∫ Gx Gy Gz da, over the age a of the heat.

    Each G is a Gaussian about the spot's place at the time t - a, with its images in both walls. Its variance is 2αa,
    and σ² more along the surface. The substitution a = t w⁴ removes the singularity of Gz.
    """
    heat_capacity, (nodes, weights) = 7900 * 500, np.polynomial.legendre.leggauss(64)
    w, weights = (nodes[:, None] + 1) / 2, weights[:, None] / 2
    age, kernel = t * w**4, 4 * t * w**3 * weights
    sources, widths = (0.004 + 0.008 * (t - age), 0, 0), (6e-4, 6e-4, 0)
    for place, source, sigma, (low, high) in zip((x, y, z), sources, widths, BLOCK, strict=True):
        variance = sigma**2 + 2 * 16 / heat_capacity * age
        images = (one + 2 * k * (high - low) for one in (source, 2 * high - source) for k in range(-2, 3))
        kernel *= sum(np.exp(-((place - image) ** 2) / (2 * variance)) for image in images)
        kernel /= np.sqrt(2 * np.pi * variance)
    return 295 + 30 / heat_capacity * kernel.sum(0)


def _in_the_block() -> Reference:
    points = random_points(*BLOCK, (0, 1.5))
    return points, laser_track(*points.T)[:, None]


def _in_cooks_panel(points: Array, rise: Array | float) -> Array:
    x, y = points.T[:2]
    return points[(y > 44 * x / 48) & (y < 44 + rise * x / 48)]


def points_of(name: str) -> Array:
    """Uniform points in a steady problem's body. Those of the family come setting by setting."""
    if name == "cooks_family":
        random = np.random.default_rng(0)
        settings = random.uniform((0.5, 0.1, 8), (2, 0.45, 20), (_SETTINGS, 3)).repeat(400, axis=0)
        return _in_cooks_panel(np.hstack([random.uniform(0, (48, 64), (len(settings), 2)), settings]), settings[:, 2])
    if name == "cooks_membrane":
        return _in_cooks_panel(random_points((0, 48), (0, 60)), 16)
    if name == "cylinder":
        points = random_points((0, 2.2), (0, 0.41))
        return points[np.hypot(*(points - 0.2).T) > 0.05]
    boxes = {
        "beam": ((0, 0.5), (-0.0125, 0.0125)),
        "bar": ((0, 0.24), (-0.015, 0.015), (-0.01, 0.01)),
        "heated_cavity": ((0, 1), (0, 1)),
    }
    return random_points(*boxes[name])


def _on_a_fine_mesh(name: str) -> Reference:
    from rivals.finite_elements import solve_at  # Only the `benchmark` extra has scikit-fem.

    points = points_of(name)
    return points, np.hstack(solve_at(name, FINE_LEVELS[name], points)[0])


COMPUTED = {name: partial(_on_a_fine_mesh, name) for name in FINE_LEVELS} | {"laser_track": _in_the_block}
