"""Regions cut from the box."""

import json
import math
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import SMALL, TINY, mostly_slow, nested, problem, problem_file
from vtkmodules.vtkIOXML import vtkXMLImageDataReader

import lightning_pmsm as pmsm
from lightning_pmsm.enrichment.corners import corners
from lightning_pmsm.enrichment.walls import holes
from lightning_pmsm.first_guess import first_guess
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.features import Features

RING = {
    "domain": {"x": [-1, 1], "y": [-1, 1]},
    "without": {"rim": "x^2 + y^2 > 1", "pipe": "x^2 + y^2 < 0.3^2"},
    "equations": "laplacian(u) = 0",
    "boundary": {"rim": "u = 0", "pipe": "u_n = 1/0.3"},
}
"""Its solution is -log r."""
PISTON = {
    "domain": {"x": [0, 2]},
    "time": [0, 1],
    "time_step": 0.25,
    "without": {"piston": "x > 1 + t/2"},
    "definitions": {"g": "exp(-t)*cos(x)"},
    "equations": "u_t = u_xx",
    "initial": "u = g",
    "boundary": {"x_min": "u_n = 0", "piston": "u_n + u = g_x + g"},
    "exact": "u = g",
}


def on_wall(posed, name, n=500):
    wall, random = next(wall for wall in posed.walls if wall.name.endswith(name)), Random(0)
    points = wall.placed(posed.box, posed.box.points(n, posed.span, random), random)
    return wall, points[wall.applies(posed.box, points)]


@pytest.mark.parametrize("d", [2, 5, 12])
def test_points_fill_a_ball_evenly(d):
    """In twelve dimensions it is a three-thousandth of its box."""
    r2 = f"sum(x[i]^2, i, 1, {d})"
    ball = problem(RING, domain={f"x1..x{d}": [-1, 1]}, without={"rim": f"{r2} > 1"}, boundary={"rim": "u = 0"})
    radii = ball.box.points(3000, ball.span, Random(1)).norm(dim=1)
    assert radii.max() <= 1 and (radii**d).mean() == pytest.approx(0.5, abs=0.04)
    assert on_wall(ball, "rim")[1].norm(dim=1).numpy() == pytest.approx(1)


def test_normals_point_out_of_the_domain_in_a_box_that_is_not_square():
    plate = problem(
        RING,
        domain={"x": [-10, 10], "y": [-1, 1]},
        without={"hole": "(x/3)^2 + (2*y)^2 < 1"},
        boundary={"all": "u = 0"},
    )
    wall, points = on_wall(plate, "hole")
    slope = points[:, :2] * torch.tensor([1 / 9, 4])
    assert (points[:, 0] ** 2 / 9 + 4 * points[:, 1] ** 2).numpy() == pytest.approx(1)
    torch.testing.assert_close(wall.cut.normals(points), -slope / slope.norm(dim=1, keepdim=True))


def test_a_step_has_two_walls_and_hides_parts_of_two_faces():
    channel = problem(
        RING, domain={"x": [0, 4], "y": [0, 2]}, without={"step": "x < 2 and y > 1"}, boundary={"all": "u = x"}
    )
    x, y = on_wall(channel, "step")[1].T
    upright, flat = ((x - 2).abs() < 1e-9) & (y >= 1), ((y - 1).abs() < 1e-9) & (x <= 2)
    assert (upright | flat).all() and min(upright.sum(), flat.sum()) > 50
    x, y = on_wall(channel, "all")[1].T
    assert len(x) > 400 and not ((x < 2 - 1e-9) & (y > 1 + 1e-9)).any()


def test_a_face_that_is_gone_needs_no_condition():
    assert "nothing is left of x_max" in problem(PISTON).describe()
    x, t = on_wall(problem(PISTON), "piston")[1].T
    torch.testing.assert_close(x, 1 + t / 2)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"without": {"rim": "x^2 + y^2 < 9", "pipe": "x > 0"}}, "nothing is left of the domain"),
        ({"without": {"rim": "x^2 + y^2 > 1", "pipe": "x > 5"}}, "without.pipe: it cuts nothing"),
        ({"without": {"rim": "x^2 + y^2 > 1", "pipe": "x + y > 1.8"}}, "without.pipe: it cuts nothing"),
        ({"boundary": {"rim": "u = 0"}}, "pipe"),
        ({"without": {"rim": "x^2 + y^2 - 1", "pipe": "x > 0"}}, "an inequality"),
        ({"without": {"rim": "u > 1", "pipe": "x > 0"}}, "cannot depend on u"),
        ({"boundary": {"rim": "u = 0", "pipe": "periodic"}}, "periodic"),
        ({"without": {"x": "x > 0"}, "boundary": {"all": "u = 0"}}, "x"),
    ],
)
def test_a_bad_shape_is_refused_before_training(cli, changes, words):
    code, _, error = cli("train", problem_file(RING, **changes), "run_dir=r")
    assert code == 2 and "problem.yaml" in error and words in error and not Path("r").exists()


@pytest.fixture(scope="module")
def ring(tmp_path_factory):
    return pmsm.solve(problem(RING), run_dir=tmp_path_factory.mktemp("ring") / "run", tolerance=1e-4, **SMALL)


def test_a_flux_through_a_pipe_gives_the_logarithm(ring):
    r, angle = np.random.default_rng(0).uniform((0.3, 0), (1, 2 * math.pi), (200, 2)).T
    points = np.column_stack([r * np.cos(angle), r * np.sin(angle)])
    assert ring.predict(points)[:, 0] == pytest.approx(-np.log(r), abs=2e-4)
    assert ring.summary["verdict"]["converged"]
    radii = np.linalg.norm(np.load(ring.run_dir / "samples.npz")["x"], axis=-1)
    assert np.nanmin(radii) >= 0.3 - 1e-9 and np.nanmax(radii) <= 1 + 1e-9


def test_results_leave_out_what_is_cut(ring, cli):
    with pytest.warns(UserWarning, match="2 of 3"):
        ring.predict([[0, 0], [0.5, 0], [0.9, 0.9]])
    code, out, _ = cli("stats", ring.run_dir, "--json")
    mass = math.pi * (0.91 / 2 + 0.09 * math.log(0.3))
    assert code == 0 and json.loads(out)["mass"]["value"] == pytest.approx([mass], rel=1e-2)
    assert cli("plot", ring.run_dir, "-o", "pictures")[0] == 0 and Path("pictures/solution.png").exists()
    assert json.loads(cli("evaluate", ring.run_dir, "--json")[1])["verdict"]["converged"]


def test_a_vtk_image_hides_what_is_cut(ring, cli):
    assert cli("export", ring.run_dir, "-o", "ring.pvd", "--resolution", "5")[0] == 0
    reader = vtkXMLImageDataReader()
    reader.SetFileName(str(*Path("ring_frames").iterdir()))
    reader.Update()
    image = reader.GetOutput()
    assert [image.IsPointVisible(k) for k in (0, 11, 12)] == [0, 1, 0]
    assert image.GetPointData().GetArray("u").GetValue(11) == pytest.approx(math.log(2), abs=1e-3)


@pytest.mark.parametrize("region", ["x < 0 and y < 0", "-0.5 < x < 0 and -0.5 < y < 0", "x + y/3 < 0 and y < x"])
def test_the_inputs_at_an_inner_corner_are_harmonic_and_have_no_seam(region):
    posed = problem(RING, without={"notch": region}, boundary={"all": "u = x"})
    formulas = corners(posed).formulas
    assert len(formulas) == (8 if "-0.5" in region else 2)
    features = Features(posed.box, posed.span, False, formulas=formulas)
    points = posed.box.points(20_000, posed.span, Random(0))
    assert (nested(features, points[:50], (0, 0)) + nested(features, points[:50], (1, 1))).abs().max() < 1e-6
    beside = points + torch.tensor([0.003, 0.002])
    assert (features(beside) - features(points))[posed.box.holds(beside)].abs().max() < 0.2


@pytest.mark.parametrize(
    ("count", "limit", "inputs"), [(13, None, 13), (5, 4, 4), pytest.param(40, None, 32, marks=pytest.mark.slow)]
)
def test_every_one_of_many_holes_is_in_an_input(count, limit, inputs, monkeypatch):
    if limit:
        monkeypatch.setattr("lightning_pmsm.enrichment.walls._MOST_HOLES", limit)
    centres = [(k + 0.5) / count for k in range(count)]
    discs = " or ".join(f"(x - {centre})^2 + y^2 < {0.2 / count}^2" for centre in centres)
    posed = problem(RING, domain={"x": [0, 1], "y": [-0.05, 0.05]}, without={"holes": discs}, boundary="u = x")
    formulas = holes(SimpleNamespace(problem=posed, pool=posed.box.points(4000, posed.span, Random(0)))).formulas
    features = Features(posed.box, posed.span, False, formulas=formulas)
    near, far = (features(torch.tensor([[x, y / count] for x in centres]).double()) for y in (0.2, 0.4))
    assert len(formulas) == inputs and (far - near)[:, -inputs:].amax(1).min() > 0.1


def test_every_layer_at_fourteen_walls_has_an_input():
    cube = pmsm.Problem(domain={"x1..x7": [0, 1]}, equations="1e-4*laplacian(u) = u", boundary="u = 1")
    (layers,) = first_guess(cube).enrichments
    assert len(layers.formulas) == 14


def test_a_wall_that_moves():
    solution = pmsm.solve(problem(PISTON), tolerance=1e-4, **SMALL)
    assert solution.summary["over_variation"] < 1e-4 and solution.summary["verdict"]["converged"]
    t, x = np.load(solution.run_dir / "samples.npz").values()
    assert not (x[:, :, 0] > 1 + t[:, None] / 2 + 1e-9).any()


@pytest.mark.parametrize("words", mostly_slow([{"method": "msm", "sampler": "paper"}, {"method": "wr_pmsm"}]))
def test_the_papers_methods_take_a_shape(words):
    solution = pmsm.solve(problem(PISTON), **TINY | words)
    assert solution.finished and solution.summary["over_variation"] < 1
