"""The weak form on splines, against closed forms: its quadrature, the coarse solutions, and the rows that it gives."""

import math

import numpy as np
import pytest
import torch
from helpers import QUIET, Exact, points_in, problem
from scipy.optimize import brentq

import lightning_pmsm as pmsm
from lightning_pmsm.enrichment.corners import corners
from lightning_pmsm.geometry.portable import from_text
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.symbolic.basis import Basis
from lightning_pmsm.weak import knots
from lightning_pmsm.weak.balance import softness, why_it_moves
from lightning_pmsm.weak.coarse import CoarseSolver
from lightning_pmsm.weak.form import NoWeakFormError, weak_form
from lightning_pmsm.weak.galerkin import Galerkin
from lightning_pmsm.weak.rows import WeakRows

PLANE_STRESS = {
    "strain": "(grad(U) + transpose(grad(U)))/2",
    "stress": "E/(1 - nu^2)*((1 - nu)*strain + nu*trace(strain)*identity)",
}
SOLID = {"fields": ["U"], "vectors": ["U"], "definitions": PLANE_STRESS, "equations": "div(stress) = 0"}
BEAM = SOLID | {
    "domain": {"x": [0, "L"], "y": ["-c", "c"]},
    "parameters": {"L": 0.6, "c": 0.01, "E": 7e10, "nu": 0.3, "P": 2e3, "J": "2*c^3/3"},
    "definitions": PLANE_STRESS
    | {
        "bent": [
            "P*y*((6*L - 3*x)*x + (2 + nu)*(y^2 - c^2))/(6*E*J)",
            "-P*(3*nu*y^2*(L - x) + (4 + 5*nu)*c^2*x + (3*L - x)*x^2)/(6*E*J)",
        ]
    },
    "boundary": {
        "y": "dot(stress, normal) = 0",
        "x_min": "U = bent",
        "x_max": "dot(stress, normal) = [0, -P*(c^2 - y^2)/(2*J)]",
    },
    "exact": "U = bent",
}
"""Timoshenko and Goodier's cantilever, thirty times as long as it is deep."""
TUBE = SOLID | {
    "domain": {"x": [0, 2.1], "y": [0, 2.1]},
    "parameters": {"E": 3, "nu": 0.25},
    "without": {"bore": "x^2 + y^2 < 1", "outside": "x^2 + y^2 > 4"},
    "boundary": {
        "x_min": ["U1 = 0", "stress[1][2] = 0"],
        "y_min": ["U2 = 0", "stress[1][2] = 0"],
        "bore": "dot(stress, normal) = -normal",
        "outside": "dot(stress, normal) = 0",
    },
    "exact": "U = (1 - nu + 4*(1 + nu)/(x^2 + y^2))*[x, y]/(3*E)",
}
"""Lamé's ring under a unit pressure."""
FLOW = {
    "fields": ["u", "v", "p"],
    "equations": [
        "rho*(u*u_x + v*u_y) = -p_x + mu*laplacian(u)",
        "rho*(u*v_x + v*v_y) = -p_y + mu*laplacian(v)",
        "u_x + v_y = 0",
    ],
}
WAKE = FLOW | {
    "domain": {"x": [-0.5, 1], "y": [-0.5, 0.5]},
    "parameters": {"rho": 1, "mu": "1/40", "k": "20 - sqrt(400 + 4*pi^2)"},
    "definitions": {"a": "1 - exp(k*x)*cos(2*pi*y)", "b": "k*exp(k*x)*sin(2*pi*y)/(2*pi)"},
    "boundary": {"all": ["u = a", "v = b"]},
    "exact": ["u = a", "v = b", "p = ((exp(2*k) - exp(-k))/(3*k) - exp(2*k*x))/2"],
}
"""Kovasznay's flow, with a pressure of the mean zero."""
SLIT = FLOW | {
    "domain": {"x": [0, 0.05], "y": [0, 0.001]},
    "parameters": {"rho": 1000, "mu": 1e-3},
    "boundary": {"y": ["u = 0", "v = 0"], "x_min": ["v = 0", "p = 30"], "x_max": ["v = 0", "p = 0"]},
    "exact": ["u = 3e5*y*(0.001 - y)", "v = 0", "p = 30 - 600*x"],
}
LAYERS = {
    "domain": {"x": [0, 1], "y": [0, 1]},
    "definitions": {"k": "where(x + y/2 < 0.7, 1, 5)", "kinked": "(x + y/2 - 0.7)/k"},
    "equations": "div(k*grad(u)) = 0",
    "boundary": "u = kinked",
    "exact": "u = kinked",
}
BALL = {
    "coordinates": "cylindrical",
    "domain": {"r": [0, 1.1], "z": [-1.1, 1.1]},
    "without": {"air": "r^2 + z^2 > 1"},
    "equations": "-laplacian(u) = 6",
    "boundary": {"air": "u_n + u = 0"},
    "exact": "u = 3 - r^2 - z^2",
}
BRATU = {
    "domain": {"x": [0, 1], "y": [0, 1]},
    "equations": "-laplacian(u) = 2*exp(u)",
    "boundary": {"x": "u = 0", "y": "u_n = 0"},
}


def bratu_peak(bracket):
    """The middle of 2 log(cosh(a/4) / cosh(a (x - 1/2)/2)), where a = 2 cosh(a/4)."""
    return 2 * math.log(math.cosh(brentq(lambda a: a - 2 * math.cosh(a / 4), *bracket) / 4))


def coarse_error(posed):
    """Each field's distance from the exact one, over the size of that or else of the first field."""
    points = posed.box.points(500, None, Random(0))
    found, exact = CoarseSolver(posed).solved(()).fields(points, Basis())[0], posed.exact(points)
    return ((found - exact).norm(dim=0) / exact.norm(dim=0).where(exact.any(0), exact[:, 0].norm())).max().item()


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_nodes_hold_the_volume_and_the_area_of_a_round_hole(dimension):
    names, radius = "xyz"[:dimension], 0.31
    square = " + ".join(f"({name} - {0.43 + 0.05 * k})^2" for k, name in enumerate(names))
    posed = problem(
        {"domain": {name: [0, 1] for name in names}, "without": {"hole": f"{square} < {radius}^2"}},
        equations="laplacian(u) = 1",
        boundary="u = 0",
    )
    inside, *walls = (part.weights.sum() for part in Galerkin(posed, knots.first_splines(posed, (), 216), ()).integrals)
    area = 2 * math.pi * radius if dimension == 2 else 4 * math.pi * radius**2
    assert inside == pytest.approx(1 - area * radius / dimension, rel=1e-5)
    assert sum(walls) == pytest.approx(2 * dimension + area, rel=1e-5)


@pytest.mark.filterwarnings("ignore:only derivatives")
@pytest.mark.parametrize(
    ("keys", "bound"),
    [(BEAM, 1e-6), (TUBE, 3e-5), (WAKE, 3e-4), (SLIT, 1e-8), (LAYERS, 3e-2), (BALL, 1e-6)],
    ids=["beam", "tube", "wake", "slit", "layers", "ball"],
)
def test_coarse_solutions_match_closed_forms(keys, bound):
    assert coarse_error(problem(keys)) < bound


def test_a_guess_leads_the_coarse_solution_to_the_state_that_is_near():
    middle = torch.full((1, 2), 0.5, dtype=torch.float64)
    for guess, bracket in ((None, (0, 4)), ("u = 3*sin(pi*x)", (4, 20))):
        found = CoarseSolver(problem(BRATU, guess=guess)).solved(()).fields(middle, Basis())
        assert found.item() == pytest.approx(bratu_peak(bracket), rel=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:only derivatives")
def test_continuation_reaches_a_buoyant_flow_with_like_work_in_any_units():
    """De Vahl Davis (1983) has 68.59 for the fastest rise at mid-height, at Ra = 1e5 and Pr = 0.71."""
    solves = []
    for length, diffusivity, warmth in ((1, 1, 1), (0.04, 2.2e-5, 17)):
        buoyancy = 0.71e5 * diffusivity**2 / (length**3 * warmth)
        equations = [FLOW["equations"][0], f"{FLOW['equations'][1]} + {buoyancy}*(T - 290)", FLOW["equations"][2]]
        cavity = {
            "domain": {"x": [0, length], "y": [0, length]},
            "fields": ["u", "v", "p", "T"],
            "parameters": {"rho": 1, "mu": 0.71 * diffusivity},
            "equations": [*equations, f"u*T_x + v*T_y = {diffusivity}*laplacian(T)"],
        }
        walls = {"x_min": f"T = {290 + warmth}", "x_max": "T = 290", "y": "T_n = 0"}
        solver = CoarseSolver(problem(cavity, boundary={key: ["u = 0", "v = 0", walls[key]] for key in walls}))
        line = length * torch.tensor([[x, 0.5] for x in np.linspace(0, 0.2, 200)])
        rise = solver.solved(()).fields(line, Basis())[0, :, 1].max().item()
        assert rise * length / diffusivity == pytest.approx(68.59, rel=3e-3)
        solves.append(solver.solves)
    assert solves[0] == pytest.approx(solves[1], rel=0.2)


def test_weak_rows_see_a_beam_that_bends_too_little_and_lead_to_the_right_one():
    posed = problem(BEAM)
    rows, network = WeakRows(posed, [CoarseSolver(posed).solved(())]), Exact(posed)
    with torch.no_grad():
        network.gain *= 0.9
    exact = posed.exact(posed.box.points(20_000, None, Random(0)))
    np.testing.assert_allclose(rows.errors(network), 0.1 * exact.square().mean(0).sqrt(), rtol=0.02)
    points, targets = rows.drawn(network, 50, Random(0)).split(2, 1)
    np.testing.assert_allclose(targets / exact.std(0), posed.exact(points) / exact.std(0), atol=1e-5)


def test_a_fin_is_soft_and_a_held_square_is_not():
    square = {"domain": {"x": [0, 1], "y": [0, 1]}, "equations": "laplacian(u) = 1", "boundary": "u = 0"}
    fin = square | {"domain": {"x": [0, 10], "y": [0, 1]}, "boundary": {"all": "u_n = 0", "x_min": "u = 0"}}
    assert softness(problem(square)) == pytest.approx(4 * 0.04126, rel=0.01)
    assert softness(problem(fin)) == pytest.approx(4 * 100 * math.sqrt(2 / 15), rel=0.01)


@pytest.mark.filterwarnings("ignore:only derivatives")
@pytest.mark.parametrize(
    ("left", "right", "words"),
    [
        ("[-1, 0]", "[1, 0]", "free to move"),
        ("[0, 0]", "[1, 0]", "do not balance"),
        ("[0, -1]", "[0, 1]", "do not balance"),
    ],
    ids=["pulled at both ends", "a net force", "a net moment"],
)
def test_a_body_that_nothing_holds_is_refused(left, right, words):
    ends = {"x_min": f"dot(stress, normal) = {left}", "x_max": f"dot(stress, normal) = {right}"}
    with pytest.raises(pmsm.InputError, match=words):
        pmsm.solve(problem(BEAM, boundary=BEAM["boundary"] | ends, exact=None), **QUIET)


@pytest.mark.filterwarnings("ignore:only derivatives")
@pytest.mark.parametrize("keys", [BEAM, TUBE, SLIT | {"parameters": {"rho": 0, "mu": 1e-3}}, BALL])
def test_what_is_held_is_not_said_to_move(keys):
    assert not why_it_moves(problem(keys))


@pytest.mark.parametrize("equation", ["u_x + u_y = 1", "u_xx*u_yy - u_xy^2 = 1", "u_xxxx + u_yy = 0"])
def test_other_equations_have_no_weak_form(equation):
    with pytest.raises(NoWeakFormError):
        weak_form(problem(BRATU, equations=equation))


@pytest.mark.filterwarnings("ignore:only derivatives")
@pytest.mark.parametrize(
    "keys", [BEAM, *(pytest.param(keys, marks=pytest.mark.slow) for keys in (SLIT, TUBE, WAKE))], ids=range(4)
)
def test_solids_and_flows_are_solved_by_the_network_with_a_true_verdict(keys):
    solution = pmsm.solve(problem(keys), tolerance=1e-3, **QUIET)
    points, verdict = points_in(solution.problem, 500), solution.summary["verdict"]
    points = points[solution.problem.box.holds(points)]
    exact = solution.problem.exact(points).numpy()
    sizes = np.where(exact.any(0), exact.std(0), exact[:, 0].std())
    assert solution.summary["pilot"] == "splines" and solution.summary["networks"] == 1
    assert verdict["converged"]
    assert ((solution.predict(points) - exact).std(0) / sizes).max() < 1e-3


@pytest.mark.slow
def test_without_weak_rows_the_beam_locks_and_is_not_called_converged():
    solution = pmsm.solve(problem(BEAM), weak_rows=False, pilot=False, **QUIET | {"budget.work": 60})
    assert solution.summary["over_variation"] > 0.1
    assert not solution.summary["verdict"]["converged"]


@pytest.mark.parametrize("pilot", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_guess_gives_the_upper_state_also_without_splines(pilot):
    line = BRATU | {"domain": {"x": [0, 1]}, "equations": "-u_xx = 2*exp(u)", "boundary": "u = 0"}
    solution = pmsm.solve(problem(line, guess="u = 3*sin(pi*x)"), pilot=pilot, tolerance=1e-3, **QUIET)
    assert solution.predict([[0.5]]).item() == pytest.approx(bratu_peak((4, 20)), rel=1e-3)
    assert solution.summary["verdict"]["converged"]


def test_the_inputs_at_a_clamp_are_finite_on_its_edge():
    posed = problem(BEAM, boundary={"all": "dot(stress, normal) = 0", "x_max": "U = 0"}, exact=None)
    inputs = from_text(tuple(formula.text for formula in corners(posed).formulas), 2)
    ends = torch.tensor([[0.6, 0.01], [0.6, -0.01], [0.6 + 1e-9, 0.01 + 1e-9]], dtype=torch.float64)
    assert inputs(ends).shape == (3, 4) and inputs(ends).isfinite().all()
