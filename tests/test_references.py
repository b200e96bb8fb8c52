"""The solvers behind the benchmarks' references and rivals, against closed forms and published values."""

import importlib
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


@pytest.fixture
def engineering(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    return importlib.import_module("references.engineering")


@pytest.fixture
def elements(engineering):
    pytest.importorskip("skfem")
    return importlib.import_module("rivals.finite_elements")


def test_the_lasers_block_keeps_all_the_heat(engineering):
    nodes, weights = np.polynomial.legendre.leggauss(24)
    axes = np.meshgrid(*(low + (high - low) * (nodes + 1) / 2 for low, high in engineering.BLOCK), indexing="ij")
    rise = engineering.laser_track(*(axis.ravel() for axis in axes), np.full(24**3, 1.5)) - 295
    mean = np.einsum("ijk,i,j,k", rise.reshape(24, 24, 24), *[weights / 2] * 3)
    assert 7900 * 500 * 0.02 * 0.01 * 0.006 * mean == pytest.approx(30 * 1.5, rel=1e-3)


def test_the_lasers_reference_meets_the_heat_equation_and_the_flux(engineering):
    def around(point, axis, offsets):
        return engineering.laser_track(*(point + np.outer(offsets, np.eye(4)[axis])).T)

    inside, on_top, h = [0.0115, 4e-4, -5e-4, 1], [0.012 + 6e-4, 0, 0, 1], 1e-5
    laplacian = sum(around(inside, axis, [-h, 0, h]) @ [1, -2, 1] for axis in range(3)) / h**2
    assert 7900 * 500 * around(inside, 3, [-h, h]) @ [-1, 1] / (2 * h) == pytest.approx(16 * laplacian, rel=1e-3)
    slope = around(on_top, 2, [0, -h, -2 * h]) @ [3, -4, 1] / (2 * h)
    assert 16 * slope == pytest.approx(30 * np.exp(-0.5) / (2 * np.pi * 6e-4**2), rel=1e-3)


@pytest.mark.parametrize(
    ("name", "level", "known", "within"),
    [
        ("beam", 6, 4 * 100 * 0.5**3 / (200e9 * 0.01 * 0.025**3), 2e-3),
        ("bar", 2, 4 * 200 * 0.24**3 / (70e9 * 0.03 * 0.02**3), 1e-2),
        ("cooks_membrane", 12, 23.96, 5e-4),
        ("heated_cavity", 16, 4.52, 1e-3),
        ("cylinder", 8, 5.58, 1e-3),
    ],
)
def test_finite_elements_give_beam_theory_and_the_published_values(elements, name, level, known, within):
    assert elements.SOLVERS[name](level).output() == pytest.approx(known, rel=within)


def test_a_field_is_read_at_the_right_place_in_curved_cells(engineering, elements):
    (basis, _), _ = elements.cylinder(4).fields
    points = engineering.points_of("cylinder")[::5]
    np.testing.assert_allclose(elements.values_at(basis, basis.doflocs, points), points, atol=1e-9)


def test_each_point_of_the_family_gets_its_own_setting(elements):
    points = np.array([[48, 52, 1, 1 / 3, 16], [0, 20, 1, 1 / 3, 16], [48, 52, 2, 1 / 3, 16]])
    (displacement,), _, _ = elements.solve_at("cooks_family", 12, points)
    np.testing.assert_allclose(displacement[:, 1], [23.96, 0, 11.98], atol=0.01)
