"""The spectral solver behind the benchmarks' references, against closed forms."""

import runpy

import numpy as np
import pytest
from helpers import ROOT

SPECTRAL = runpy.run_path(str(ROOT / "scripts" / "spectral.py"))


@pytest.mark.parametrize(("walls", "wave"), [("zero", np.sin), ("insulated", np.cos), ("periodic", np.sin)])
def test_a_driven_wave_between_each_kind_of_wall(walls, wave):
    grid = SPECTRAL["Grid"]([(0, 2), (0, 1)], (16, 8), walls)

    def shape(x, y):
        return wave(3 * np.pi * x) * wave(2 * np.pi * y)

    def source(u, t):
        return (0.13 * np.pi**2 * np.cos(t) - np.sin(t)) * shape(*grid.x)[None]

    points, values = SPECTRAL["solve"](grid, 0.01 * grid.laplacian, source, [shape(*grid.x)], 2, 200)
    np.testing.assert_allclose(values[:, 0], np.cos(points[:, 2]) * shape(*points.T[:2]), atol=1e-8)


def test_burgers_against_cole_and_hopf():
    def exact(x, t):
        return 2 * np.exp(-t) * np.sin(x) / (1.5 + np.exp(-t) * np.cos(x))

    grid = SPECTRAL["Grid"]([(0, 2 * np.pi)], (64,), "periodic")
    start = [exact(grid.x[0], 0)]
    points, values = SPECTRAL["solve"](grid, grid.laplacian, lambda u, t: -grid.slope(u * u / 2), start, 1, 400)
    np.testing.assert_allclose(values[:, 0], exact(*points.T), atol=1e-8)
