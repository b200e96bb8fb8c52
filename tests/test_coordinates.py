"""Polar, cylindrical and spherical coordinates."""

import numpy as np
import pytest
import torch
from helpers import SMALL, TINY, points_in, problem, problem_file

import lightning_pmsm as pmsm
from lightning_pmsm.analysis.counting import count_conditions
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.problem.problem import SavedProblem
from lightning_pmsm.results.formulas import parser_for
from lightning_pmsm.results.shapes import TrueShape
from lightning_pmsm.symbolic.basis import autograd_jets

R, THETA, PHI, Z = {"r": [0, 2]}, {"theta": [0, "pi"]}, {"phi": [0, "2*pi"]}, {"z": [0, 3]}
POISSON = {"equations": "laplacian(u) = 1", "boundary": {"all": "u = 0"}}
IN_PLANE = {"X": "r*cos(phi)", "Y": "r*sin(phi)"}
IN_SPACE = {"X": "r*sin(theta)*cos(phi)", "Y": "r*sin(theta)*sin(phi)", "Z": "r*cos(theta)"}


@pytest.mark.parametrize(
    ("system", "domain", "definitions", "formula", "laplacian", "square"),
    [
        ("polar", R, {}, "r^4", "16*r^2", "16*r^6"),
        ("polar", PHI | R, IN_PLANE, "X^3*Y", "6*X*Y", "9*X^4*Y^2 + X^6"),
        ("cylindrical", R | Z, {}, "r^2*z^2", "4*z^2 + 2*r^2", "4*r^2*z^4 + 4*r^4*z^2"),
        ("cylindrical", R | PHI | Z, IN_PLANE, "X^2*z + Y", "2*z", "4*X^2*z^2 + 1 + X^4"),
        ("spherical", R, {}, "r^4", "20*r^2", "16*r^6"),
        ("spherical", R | THETA, {"Z": "r*cos(theta)"}, "Z^3", "6*Z", "9*Z^4"),
        ("spherical", R | THETA | PHI, IN_SPACE, "X^2*Y + Z^3", "2*Y + 6*Z", "4*X^2*Y^2 + X^4 + 9*Z^4"),
        ("spherical", THETA | PHI, {}, "sin(theta)*cos(phi)", "-2*f", "1 - f^2"),
    ],
)
def test_the_operators_agree_with_cartesian_ones(system, domain, definitions, formula, laplacian, square):
    made = problem(POISSON, coordinates=system, domain=domain, definitions=definitions | {"f": formula})
    pairs = {"laplacian(f)": laplacian, "div(grad(f))": laplacian, "dot(grad(f), grad(f))": square}
    found, true = (
        Operator([*map(parser_for(made).formula, side)], made.scope)(points_in(made))
        for side in (pairs, pairs.values())
    )
    np.testing.assert_allclose(found, true, rtol=1e-8, atol=1e-9)


def test_the_normal_derivative_is_the_true_one_on_a_face_and_on_a_region():
    keys = {"coordinates": "polar", "domain": {"r": [0, 2], "phi": [0, "pi/2"]}, "definitions": IN_PLANE}
    conditions = {"r_max": "u = 0", "phi_min": "u_n = -3", "phi_max": "u_n = -2", "cap": "u_n = 2"}
    made = problem(POISSON, without={"cap": "X > 1.5"}, boundary=conditions, **keys)
    plane = Operator([parser_for(made).formula("2*X + 3*Y")], made.scope)
    for wall in (wall for wall in made.walls if wall.key != "r_max"):
        points = wall.placed(made.box, points_in(made))
        points = points[wall.applies(made.box, points)]
        found = wall.conditions(points, autograd_jets(plane, points, wall.conditions.basis))
        assert len(found) and found.abs().max() < 1e-6, wall.key


def test_the_centre_and_the_poles_are_no_walls_and_a_full_turn_closes():
    ball = problem(POISSON, coordinates="spherical", domain=R | THETA | PHI)
    assert [wall.faces for wall in ball.walls] == [((0, 1),)] and ball.box.periodic == (False, False, True)
    assert not ball.free_walls and [count[:3] for count in count_conditions(ball)] == [("r_max", 1, 1)]
    slit = problem(POISSON, coordinates="polar", domain=R | PHI, boundary={"r": "u = 0", "phi": "u = 1"})
    assert [wall.faces for wall in slit.walls] == [((0, 1),), ((1, 0), (1, 1))]


def test_a_wave_that_spreads_takes_one_condition_on_each_wall():
    ring = problem(POISSON, coordinates="polar", domain={"r": [1, 3]} | PHI, equations="laplacian(u) + 25*u = 1")
    assert [count[1:] for count in count_conditions(ring)] == [(1, 1, 1)] * 2


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"coordinates": "polr"}, "polar"),
        ({"domain": {"r": [0, 1], "theta": [0, 1]}}, "the axes of polar coordinates are r, phi, and not theta"),
        ({"domain": {"r": [-1, 1]}}, "a radius is not negative"),
        ({"domain": R | {"phi": [0, 360]}}, "radians"),
        ({"coordinates": "spherical", "domain": R | {"theta": [0, 4]}}, "theta runs from 0 to pi"),
        ({"coordinates": "spherical"}, "add theta"),
        ({"boundary": {"r_min": "u_r = 0", "r_max": "u = 0"}}, "r_min is a centre or a pole"),
        ({"boundary": {"all": "periodic"}}, "r cannot be periodic"),
        ({"domain": {"r": [1, 2]}, "boundary": {"r_max": "u = 0"}}, "the face r_min has no condition"),
    ],
)
def test_a_fault_is_named(changes, words):
    with pytest.raises(pmsm.InputError) as caught:
        problem(POISSON | {"coordinates": "polar", "domain": R | PHI}, **changes)
    assert words in str(caught.value)


@pytest.mark.parametrize("axis", ["r", "theta", "phi"])
def test_a_laplacian_on_such_an_axis_is_refused_without_coordinates(cli, axis):
    code, _, message = cli("check", problem_file(POISSON, domain={axis: [1, 2]}))
    assert code == 2 and "coordinates: polar" in message
    assert not problem(POISSON, domain={axis: [1, 2]}, coordinates="cartesian").notes()


def test_only_what_depends_on_the_coordinates_is_refused_without_them():
    line = POISSON | {"domain": {"r": [1, 2]}, "equations": "u_rr + dot(grad(u), grad(u)) = 1"}
    problem(line)
    for changes in ({"outputs": {"q": "integral(laplacian(u))"}}, {"equations": "div(r*grad(u)) = 1"}):
        with pytest.raises(pmsm.InputError, match="coordinates: cartesian"):
            problem(line | changes)
    with pytest.raises(pmsm.InputError, match="grad depends on whether phi"):
        problem(line, domain={"r": [1, 2], "phi": [0, 1]})


def test_a_run_that_was_begun_without_coordinates_still_resumes():
    saved = SavedProblem.from_dict(POISSON | {"domain": {"r": [1, 2]}})
    pmsm.solve(saved, run_dir="r", **TINY | {"trainer.max_steps": 3})
    assert pmsm.resume("r").finished and pmsm.load("r").derivatives([[1.5]], ["laplacian(u)"]).shape == (1, 1)


@pytest.fixture(scope="module")
def disc(tmp_path_factory):
    keys = {"coordinates": "polar", "domain": R | PHI, "boundary": {"all": "u = 1 + 2*cos(phi)"}}
    return pmsm.solve(
        problem(POISSON, **keys), run_dir=tmp_path_factory.mktemp("disc") / "run", tolerance=1e-4, **SMALL
    )


def test_a_solution_is_regular_at_the_centre_and_its_integrals_follow_the_geometry(disc):
    points = np.r_[points_in(disc.problem), np.c_[np.zeros(9), np.linspace(0, 6, 9)]]
    r, phi = points.T
    assert disc.summary["verdict"]["converged"]
    np.testing.assert_allclose(disc.predict(points)[:, 0], r**2 / 4 + r * np.cos(phi), atol=5e-4)
    for formula, true in {"integral(u)": 2 * np.pi, "integral(u_n, all)": 4 * np.pi, "integral(r, r)": 2}.items():
        assert disc.output(formula) == pytest.approx(true, rel=1e-3), formula
    assert disc.statistics(draws=4096).integral("1 + u").value == pytest.approx(6 * np.pi, rel=0.05)


def test_the_wall_of_a_region_has_its_true_area():
    keys = {"coordinates": "spherical", "domain": R | THETA, "without": {"cap": "r*cos(theta) > 1"}}
    solution = pmsm.solve(problem(POISSON, **keys), **TINY)
    assert solution.output("integral(1, cap)") == pytest.approx(3 * np.pi, rel=1e-3)
    assert solution.output("integral(1)") == pytest.approx(9 * np.pi, rel=1e-3)


def test_a_disc_is_drawn_round(disc):
    axes = disc.plot().axes[0]
    image = axes.images[0].get_array()
    assert (axes.get_xlabel(), axes.get_aspect(), axes.get_xlim()) == ("x", 1, (-2, 2))
    assert 1 - image.mask.mean() == pytest.approx(np.pi / 4, rel=0.01)
    middle = image[len(image) // 2]
    assert (middle[0], middle[-1]) == pytest.approx((-1, 3), abs=0.03)
    assert np.hypot(*disc.plot("samples").axes[0].collections[0].get_offsets().T).max() <= 2


@pytest.mark.slow
def test_a_disc_is_exported_round(disc, cli, tmp_path):
    for option in (["--frames", 10**10], ["--resolution", 0]):
        assert cli("export", disc.run_dir, "-o", "disc.pvd", *option)[0] == 2
    assert cli("export", disc.run_dir, "-o", "disc.pvd", "--resolution", 5)[0] == 0
    text = (tmp_path / "disc_frames" / "0000.vti").read_text()
    assert 'Origin="-2 -2 0"' in text and "vtkGhostType" in text


@pytest.mark.parametrize("free", [[0, 1], [0, 2], [0, 1, 2]])
@pytest.mark.parametrize(("system", "domain"), [("spherical", R | THETA | PHI), ("cylindrical", R | PHI | Z)])
def test_true_places_lead_back_to_their_positions(system, domain, free):
    made = problem(POISSON, coordinates=system, domain=domain)
    x = np.tile(position := np.array([1.0, 0.7, 2.0]), (50, 1))
    x[:, free] = points_in(made).numpy()[:, free]
    if (shape := TrueShape.of(made.system, made.box, free, position)) is None:
        assert (system, free) == ("cylindrical", [0, 2])
        return
    back, outside = shape.positions(shape.cartesian(x))
    torch.testing.assert_close(back, x)
    assert not outside.any()
