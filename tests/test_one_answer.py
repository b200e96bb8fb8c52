"""Problems with no solution or many, and those with a constant that is open: none may pass for solved."""

import numpy as np
import onnxruntime
import pytest
import torch
from helpers import QUIET, SMALL, points_in, problem, problem_file
from scipy.integrate import solve_bvp
from scipy.optimize import brentq

import lightning_pmsm as pmsm
from lightning_pmsm.analysis.branches import other_solutions
from lightning_pmsm.analysis.counting import count_conditions, count_with, excess_conditions, lacking_conditions
from lightning_pmsm.analysis.resonance import is_resonant
from lightning_pmsm.first_guess import first_guess
from lightning_pmsm.optim.gauss_newton import assign

LINE, SQUARE = {"domain": {"x": [0, 1]}}, {"domain": {"x": [0, 1], "y": [0, 1]}}
TIMED = LINE | {"time": [0, 1], "initial": "u = sin(x)", "boundary": "u = 0"}
BRIEF = SMALL | {"tolerance": 1e-3, "budget.work": 25}
PAIR = {"fields": ["u", "v"], "initial": ["u = x", "v = x"]}
FLOW = SQUARE | {"fields": ["u", "v", "p"], "boundary": ["u = 0", "v = 0"]}
FLOW |= {"equations": ["laplacian(u) = p_x", "laplacian(v) = p_y + x", "u_x + v_y = 0"]}


@pytest.mark.parametrize(
    ("keys", "needed"),
    [
        (TIMED | {"equations": "u_t = u_xx"}, [1, 1]),
        (TIMED | {"equations": "u_t + u_x = 50*u"}, [1, 0]),
        (TIMED | {"equations": "u_t - 1e-3*u_x = 0", "time": [0, 1e3]}, [0, 1]),
        (TIMED | {"equations": "u_t + u_x = 1e-6*u_xx"}, [1, 0]),
        (TIMED | {"equations": "u_t + u_xxx = 0"}, [1, 2]),
        (TIMED | {"equations": "u_t = -u_xxxx - 30*u_xx"}, [2, 2]),
        (TIMED | {"equations": "u_tt = u_xx", "initial": ["u = x", "u_t = 0"]}, [1, 1]),
        (TIMED | {"equations": "u_t = -u"}, [0, 0]),
        (TIMED | {"equations": "u_t + u_x = 0", "initial": None, "terminal": "u = x"}, [0, 1]),
        (TIMED | PAIR | {"equations": ["u_t = v", "v_t = u_xx"]}, [1, 1]),
        (TIMED | PAIR | {"equations": ["u_t + u_x = 9*(v - u)", "v_t + 2*v_x = 9*(u - v)"]}, [2, 0]),
        (TIMED | PAIR | {"equations": ["u_t = -v_xx", "v_t = u_xx"]}, [2, 2]),
        (LINE | {"equations": "u_xxxx = 1", "boundary": "u = 0"}, [4]),
        (SQUARE | {"equations": "laplacian(u) = 1", "boundary": "u = 0"}, [1] * 4),
        (SQUARE | {"equations": "laplacian(laplacian(u)) = 1", "boundary": "u = 0"}, [2] * 4),
        (FLOW, [2] * 4),
    ],
)
def test_each_face_needs_as_many_conditions_as_theory_says(keys, needed):
    assert [count.fewest for count in count_conditions(problem(keys).forward)] == needed


@pytest.mark.parametrize(
    "keys",
    [
        LINE | {"equations": "u_xx = 1", "boundary": {"x_min": ["u = 0", "u_x = 0"], "x_max": "free"}},
        TIMED | {"equations": "u_t = u_xx + 2*u_x/x", "boundary": {"x_min": "free", "x_max": "u = 0"}},
        TIMED | {"equations": "u_t = x^2*u_xx", "boundary": {"x_min": "free", "x_max": "u = 0"}},
        SQUARE | {"equations": "laplacian(u) + 400*u = 1", "boundary": "u = 0"},
    ],
    ids=["initial values", "an axis", "a diffusion that vanishes", "waves"],
)
def test_sound_problems_get_no_complaint(keys):
    counts = count_conditions(problem(keys).forward)
    assert not lacking_conditions(counts) and not excess_conditions(counts)


def convection(viscosity, buoyancy, size=1.0):
    """Return a heated cavity, with the boundary layers of a developed flow on its walls."""
    keys = {"domain": {"x": [0, size], "y": [0, size]}, "fields": ["u", "v", "p", "T"]}
    keys["equations"] = [
        "u_x + v_y = 0",
        f"u*u_x + v*u_y = -p_x + {viscosity}*laplacian(u)",
        f"u*v_x + v*v_y = -p_y + {viscosity}*laplacian(v) + {buoyancy}*T",
        f"u*T_x + v*T_y = {viscosity}*laplacian(T)",
    ]
    keys["boundary"] = {"x": ["u = 0", "v = 0", f"T = 1 - x/{size}"], "y": ["u = 0", "v = 0", "T_n = 0"]}
    layers = torch.nn.Linear(2, 4).double()
    slopes = torch.tensor([[0, 0], [0, 0], [0, 0], [-5, 1]]) / size
    assign(list(layers.parameters()), torch.cat([slopes.flatten(), torch.zeros(4)]))
    return keys, layers


@pytest.mark.parametrize(("viscosity", "buoyancy", "size"), [(3e-3, 1, 1), (1, 1e7, 1), (1.5e-5, -0.3, 0.1)])
def test_a_buoyant_flow_needs_three_conditions_in_any_units(viscosity, buoyancy, size):
    keys, layers = convection(viscosity, buoyancy, size)
    for network in (None, layers):
        assert [count[1:] for count in count_with(problem(keys).forward, network)] == [(3, 3, 3)] * 4
    keys["boundary"]["y"].pop()
    assert "y_min has 2 conditions" in lacking_conditions(count_conditions(problem(keys).forward))


HOLE = {"without": {"hole": "(x - 0.5)^2 + (y - 0.5)^2 < 0.04"}}
UPSTREAM = {"all": "free", "x_min": "u = 0", "y_min": "u = 0"}
CUBE = {"domain": {"x1..x3": [0, 1]}, "without": {"hole": "sum((x[i] - 0.5)^2, i, 1, 3) < 0.04"}}


def piston(speed, equation):
    keys = {"without": {"hole": f"x < 0.4 + {speed}*t"}, "equations": equation}
    return TIMED | keys | {"boundary": {"hole": "free", "x_max": "free"}}


@pytest.mark.parametrize(
    ("keys", "lacks"),
    [
        (LINE | {"without": {"hole": "x < 0.2"}, "equations": "u_x + u = 1", "boundary": "free"}, "the boundary"),
        (
            LINE | {"without": {"hole": "0.4 < x < 0.6"}, "equations": "u_x = 1"}
            | {"boundary": {"all": "free", "x_min": "u = 0"}},
            "the boundary of the part between 0.6 and 1",
        ),
        (SQUARE | HOLE | {"equations": "u_x + u_y/2 = 1", "boundary": UPSTREAM}, "hole"),
        (SQUARE | HOLE | {"equations": "0 = 1e9*(u_x + u_y - u)", "boundary": UPSTREAM | {"hole": "u = 0"}}, None),
        (SQUARE | {"equations": "u_x = u", "boundary": {"all": "free", "x_min": "u = 1"}}, None),
        (SQUARE | {"equations": "(y - 0.5)*u_x = 1", "boundary": {"all": "free", "x_min": "u = 1"}}, None),
        (SQUARE | HOLE | {"equations": "(y - 0.5)*u_x - (x - 0.5)*u_y + u = 1"}
         | {"boundary": {"all": "u = 1", "hole": "free"}}, None),
        (SQUARE | HOLE | {"equations": "laplacian(u) = 1", "boundary": {"all": "u = 0", "hole": "free"}}, "hole"),
        (SQUARE | {"without": {"hole": "x + y > 1.5"}, "equations": "u_x + u_y = 1", "boundary": UPSTREAM}, None),
        (TIMED | SQUARE | HOLE | {"equations": "u_t + u_x + u_y = 0", "boundary": UPSTREAM}, "hole"),
        (TIMED | CUBE | {"equations": "u_t + u_x3 = 0", "initial": "u = x1"}
         | {"boundary": {"all": "free", "x3_min": "u = 0"}}, "hole"),
        (piston(0.3, "u_t + 0.2*u_x = 0"), None),
        (piston(0.3, "u_t + 0.3*u_x = 0"), None),
        (piston(0.3, "u_t + 0.4*u_x = 0"), "hole"),
        (piston(-0.3, "u_t = -u"), "hole"),
    ],
)  # fmt: skip
def test_what_flows_in_through_a_region_needs_a_condition(keys, lacks):
    lacking = [count.place for count in count_conditions(problem(keys).forward) if count.given < count.fewest]
    assert lacking == ([lacks] if lacks else [])


INFLOW = TIMED | {"equations": "u_t + u_x = 0", "boundary": {"x_min": "free", "x_max": "free"}}
TOO_MANY = LINE | {"equations": "u_xx = -1", "boundary": ["u = 0", "u_x = 0"]}


@pytest.mark.filterwarnings("always")
def test_check_names_the_face(cli):
    assert "x_min has no conditions, and the equations need 1" in cli("check", problem_file(INFLOW))[2]
    assert "has 4 conditions, and the equations take 2" in cli("check", problem_file(TOO_MANY))[1]


def cause_of(keys, **settings):
    verdict = pmsm.solve(problem(keys), **settings).summary["verdict"]
    assert not verdict["converged"]
    return verdict["cause"]


def test_the_verdict_names_a_wrong_count():
    with pytest.warns(UserWarning, match="many solutions"):
        assert "x_min has no conditions" in cause_of(INFLOW, **BRIEF)
    assert "has 4 conditions" in cause_of(TOO_MANY, run_dir="r", **SMALL)
    assert pmsm.load("r").summary["work"] < 100


def resonant(source, factor=1):
    return LINE | {"equations": f"u_xx + {factor}*pi^2*u = {source}", "boundary": "u = 0"}


@pytest.mark.parametrize("source", ["1", "sin(2*pi*x)"], ids=["none", "many"])
@pytest.mark.parametrize("how", [{"method": "grid"}, {"pilot": True}, {"pilot": False}], ids=str)
@pytest.mark.slow
def test_a_resonance_is_named(source, how):
    assert "resonance" in cause_of(resonant(source), **BRIEF | {"budget.work": 60} | how)


@pytest.mark.parametrize(("dimension", "squares"), [(2, 5), (3, 3)])
@pytest.mark.parametrize("factor", [1, 1.001])
def test_a_resonance_is_found_in_more_dimensions(dimension, squares, factor):
    keys = {"domain": {f"x1..x{dimension}": [0, 1]}, "equations": f"laplacian(u) + {factor * squares}*pi^2*u = 1"}
    anything = torch.nn.Linear(dimension, 1).double()
    assert is_resonant(problem(keys, boundary="u = 0"), anything, [1.0], ()) == (factor == 1)


@pytest.mark.parametrize("how", [{"pilot": True}, {"pilot": False}], ids=str)
def test_an_unstable_state_is_not_converged_and_the_others_are_named(how):
    keys = LINE | {"equations": "u_xx + 15*u - u^3 + 0.001 = 0", "boundary": "u = 0"}
    verdict = pmsm.solve(problem(keys), **BRIEF | {"budget.work": 40} | how).summary["verdict"]
    x = np.linspace(0, 1, 50)
    guess = 3 * np.stack([np.sin(np.pi * x), np.pi * np.cos(np.pi * x)])
    buckled = solve_bvp(lambda _, y: [y[1], y[0] ** 3 - 15 * y[0]], lambda a, b: [a[0], b[0]], x, guess).sol(0.5)[0]
    assert not verdict["converged"] and "several solutions" in verdict["cause"] and verdict["error_estimate"] < 1e-3
    assert sorted(sum(other["u"]) for other in verdict["other_solutions"]) == pytest.approx([-buckled, buckled], 0.02)


@pytest.mark.parametrize(
    ("keys", "unstable", "others"),
    [
        (LINE | {"equations": "u_xx + 9*u - u^3 = 0"}, False, 0),
        (LINE | {"equations": "u_xx + 15*u + sin(u) = 0"}, True, 0),
        (LINE | {"equations": "u_xx + exp(u) - 1 = 0"}, False, 1),
        ({"domain": {"x": [1e3, 1e3 + 1e-3]}, "equations": "0 = 1e-6*u_xx + 10*u - 1e18*u^3"}, True, 2),
        (LINE | {"equations": "u_xxxx = 600*u - u^3", "boundary": ["u = 0", "u_n = 0"]}, True, 2),
        (SQUARE | {"equations": "laplacian(u) + 30*u - u^2 = 0"}, True, 1),
    ],
)
def test_others_are_found_beside_the_state_of_rest(keys, unstable, others):
    made = problem({"boundary": "u = 0"} | keys)
    at_rest = torch.nn.Linear(made.box.dimension, 1).double()
    assign(list(at_rest.parameters()), torch.zeros(made.box.dimension + 1))
    branches = other_solutions(made, at_rest, [1e-12], ())
    assert (branches.unstable, len(branches.others)) == (unstable, others)


@pytest.mark.parametrize(("rayleigh", "unstable"), [(600, False), (720, True)])
def test_a_layer_that_is_heated_from_below_has_rolls_above_the_critical_rayleigh_number(rayleigh, unstable):
    """Between walls that slip, that is 27π⁴/4 = 657.5 (Rayleigh, 1916)."""
    keys = {"domain": {"x": [0, "sqrt(2)"], "y": [0, 1]}, "fields": ["u", "v", "p", "T"]}
    keys["equations"] = ["u_x + v_y = 0", "p_x = laplacian(u)", f"p_y = laplacian(v) + {rayleigh}*T"]
    keys["equations"].append("u*T_x + v*T_y - v = laplacian(T)")
    keys["boundary"] = {"x": ["u = 0", "v_x = 0", "T_x = 0"], "y": ["u_y = 0", "v = 0", "T = 0"]}
    at_rest = torch.nn.Linear(2, 4).double()
    assign(list(at_rest.parameters()), torch.zeros(12))
    branches = other_solutions(problem(keys), at_rest, [3, 3, 50, 0.1], [2])
    assert (branches.unstable, len(branches.others)) == (unstable, 2 * unstable)


def test_the_lower_branch_of_bratu_is_converged():
    bratu = problem(LINE, equations="u_xx + exp(u) = 0", boundary="u = 0")
    verdict = pmsm.solve(bratu, **BRIEF | {"pilot": True, "budget.work": 40}).summary["verdict"]
    theta = brentq(lambda theta: theta - 2**0.5 * np.cosh(theta / 4), 5, 20)
    assert verdict["converged"]
    assert verdict["other_solutions"][0]["u"][1] == pytest.approx(2 * np.log(np.cosh(theta / 4)), rel=1e-2)


PLATE = {"domain": {"x": [-1, 1], "y": [-1, 1]}, "without": {"hole": "(x - 0.1)^2 + y^2 < 0.15^2"}}
STRESSES = {"fields": ["a", "b", "s"], "equations": ["a_x + s_y = 0", "s_x + b_y = 0", "laplacian(a + b) = 0"]}
STRESSES["boundary"] = {"x": ["a = 1", "s = 0"], "y": ["b = 0", "s = 0"]}
STRESSES["boundary"]["hole"] = ["a*(x - 0.1) + s*y = 0", "s*(x - 0.1) + b*y = 0"]
VELOCITIES = {"fields": ["u", "v"], "equations": ["u_x + v_y = 0", "u_y = v_x"]}
VELOCITIES["boundary"] = {"x": "u = 1", "y": "v = 0", "hole": "u*(x - 0.1) + v*y = 0"}
POTENTIAL = {"equations": "laplacian(u) = 0", "boundary": {"all": "u_n = 0", "x": "u = x"}}


@pytest.mark.parametrize(("keys", "is_open"), [(STRESSES, True), (VELOCITIES, True), (POTENTIAL, False)])
def test_a_dislocation_or_a_circulation_around_a_hole_is_found(keys, is_open):
    fields = len((plate := problem(PLATE | keys)).fields)
    assert is_resonant(plate, torch.nn.Linear(2, fields).double(), [1.0] * fields, ()) == is_open


@pytest.mark.parametrize("how", [{"method": "grid"}, {"pilot": False}], ids=str)
def test_a_problem_near_a_resonance_is_solved(how):
    k = np.pi * 1.005
    solution = pmsm.solve(problem(resonant(1, 1.005**2)), **BRIEF | {"budget.work": 100} | how)
    assert solution.summary["verdict"]["converged"]
    assert solution.predict([[0.5]])[0, 0] == pytest.approx((1 - 1 / np.cos(k / 2)) / k**2, rel=1e-3)


@pytest.mark.filterwarnings("ignore:only derivatives")
def test_fluxes_that_do_not_balance_the_source_are_named():
    assert "do not balance" in cause_of(
        SQUARE | {"equations": "laplacian(u) = 1", "boundary": "u_n = 0"}, method="grid", **QUIET
    )


def test_the_combination_that_the_data_fix_is_named():
    x, t = (axis.ravel() for axis in np.meshgrid([0.2, 0.5, 0.7], [0.2, 0.6, 1]))
    data = {"x": x, "t": t, "u": np.round(np.exp(-1.3 * t) * np.sin(np.pi * x), 6)}
    keys = TIMED | {"unknowns": {"D": 0.05, "k": 0.3}, "equations": "u_t = D*u_xx - k*u", "initial": "u = sin(pi*x)"}
    assert "determine D, k: near these values they fix only 9.87*D + k" in cause_of(
        keys | {"data": data}, **SMALL | {"budget.work": 60}
    )


@pytest.mark.filterwarnings("ignore:only derivatives")
@pytest.mark.slow
def test_a_pressure_has_mean_zero_at_each_time_also_when_exported(cli):
    keys = TIMED | {"fields": ["u", "p"], "equations": ["u_t = -u", "p_xx = u"], "initial": "u = cos(pi*x)"}
    solution = pmsm.solve(problem(keys, boundary="p_x = 0"), run_dir="r", **BRIEF | {"budget.work": 60})
    points = points_in(solution.problem).numpy()
    true = -np.exp(-points[:, 1]) * np.cos(np.pi * points[:, 0]) / np.pi**2
    assert solution.summary["verdict"]["converged"]
    np.testing.assert_allclose(solution.derivatives(points, ["p", "p_t"]), np.column_stack([true, -true]), atol=1e-4)
    assert cli("export", "r", "-o", "m.onnx")[0] == 0
    session = onnxruntime.InferenceSession("m.onnx")
    np.testing.assert_allclose(session.run(None, {session.get_inputs()[0].name: points})[0][:, 1], true, atol=1e-4)


@pytest.mark.filterwarnings("ignore:only derivatives")
def test_a_flux_that_jumps_is_resolved_without_a_pilot():
    keys = SQUARE | {"equations": "laplacian(u) = 0", "boundary": {"all": "u_n = 0", "y_min": "u_n = sign(0.5 - x)"}}
    solution = pmsm.solve(problem(keys), **BRIEF | {"budget.work": 60})
    x, y = (points := points_in(solution.problem, 500).numpy()).T[:, :, None]
    k = np.pi * np.arange(1, 4000, 2)
    depth = (np.exp(-k * y) + np.exp(-k * (2 - y))) / (1 - np.exp(-2 * k))
    true = (4 * np.sin(k / 2) / k**2 * np.cos(k * x) * depth).sum(1)
    assert solution.summary["verdict"]["converged"]
    assert np.sqrt(np.mean((solution.predict(points)[:, 0] - true) ** 2)) < 1e-4 * true.std()


@pytest.mark.parametrize(
    ("boundary", "found"),
    [
        ({"x": "u = 0", "y": "u_n = 0"}, 0),
        ({"x": "u = y", "y": "u_y = 1"}, 0),
        ({"x": "u = 0", "y_min": "u_n = 1", "y_max": "u_n = 0"}, 2),
        ({"x": "u = 0", "y_min": "u_n + u_x = 0", "y_max": "u = 0"}, 2),
        ({"all": "u = 0", "y_min": "where(abs(x - 0.5) < 0.2, u_n, u) = 0"}, 2),
    ],
)
def test_a_change_in_the_kind_of_condition_is_an_edge_only_if_it_is_singular(boundary, found):
    assert len(first_guess(problem(SQUARE, equations="laplacian(u) = 1", boundary=boundary)).jumps) == found


@pytest.mark.parametrize("drift", [0.05, 5, -5])
def test_a_network_that_overshoots_a_bound_on_a_wall_lacks_no_condition(drift):
    """The capacity -u vanishes at the wall's value, and just above it the diffusion would run backward."""
    soil = problem(
        equations=f"-u*u_t = u_xx + {drift}*u_x",
        initial="u = -1",
        boundary={"x_min": "u = -1", "x_max": "u = 0"},
        exact=None,
    )
    overshooting = torch.nn.Linear(2, 1).double()
    assign(list(overshooting.parameters()), torch.tensor([1.01, 0.0, -1.0]))
    assert not lacking_conditions(count_with(soil.forward, overshooting))


@pytest.mark.parametrize(("factor", "resonant"), [("0", False), ("30", False), ("5*pi^2", True)])
def test_a_periodic_axis_is_resonant_only_at_its_own_eigenvalues(factor, resonant):
    strip = pmsm.Problem(
        domain={"x": [0, 1], "y": [0, 1]}, boundary={"x": "periodic", "y": "u = 0"},
        equations=f"laplacian(u) + {factor}*u = 1",
    )  # fmt: skip
    assert is_resonant(strip, torch.nn.Linear(2, 1).double(), [1.0], []) == resonant
