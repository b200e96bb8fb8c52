"""The spectral solver behind the benchmarks' references, and their mesh solver, against closed forms."""

import runpy

import numpy as np
import pytest
from helpers import ROOT

SPECTRAL = runpy.run_path(str(ROOT / "scripts" / "references" / "spectral.py"))
VOLUMES = runpy.run_path(str(ROOT / "scripts" / "rivals" / "finite_volumes.py"))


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


@pytest.mark.parametrize("reach", [0, 1], ids=["explicit", "implicit"])
def test_the_mesh_solver_is_of_second_order(reach):
    def exact(x, y, t):
        return np.exp(-0.2 * t) * np.sin(x) * np.sin(y)

    walls = VOLUMES["value"](0), VOLUMES["slope"]()
    bounds, points = [(0, 1.5 * np.pi), (0, np.pi / 2)], np.random.default_rng(0).random((50, 3))
    case = VOLUMES["Case"](bounds, 1, lambda *x: [exact(*x, 0)], lambda m, t, u: 0.1 * m.laplacian(u, *walls), reach)
    solved = (VOLUMES["solve"](case, cells, points, 0.01, np.inf)[0][:, 0] for cells in (24, 96))
    coarse, fine = (np.abs(values - exact(*points.T)).mean() for values in solved)
    assert fine < 2e-4 and 10 < coarse / fine < 25
