"""Fields on their own axes, free ends, and data at both ends of the time, against closed forms."""

import json
import math
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
from helpers import QUIET, SMALL, TINY, mostly_slow, problem, problem_file
from scipy.optimize import brentq
from scipy.special import erf

import lightning_pmsm as pmsm
from lightning_pmsm.errors import InputError
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.jets.interface import trainable
from lightning_pmsm.symbolic.basis import Basis, autograd_jets

GRID = QUIET | {"method": "grid"}
TANK = {
    "domain": {"x": [0, 1]},
    "time": [0, 0.3],
    "fields": {"c": ["x", "t"], "bath": ["t"]},
    "parameters": {"depth": "-tan(2)/2"},
    "equations": ["c_t = c_xx", "depth*bath_t = -c_x(x=1)"],
    "initial": ["c = cos(2*x)", "bath = c(x=1)"],
    "boundary": {"x_min": "c_x = 0", "x_max": "c = bath"},
    "exact": ["c = cos(2*x)*exp(-4*t)", "bath = cos(2)*exp(-4*t)"],
}
LAW_ON_THE_WALL = TANK | {
    "equations": ["c_t = c_xx", "bath = c(x=1)"],
    "boundary": {"x_min": "c_x = 0", "x_max": "depth*bath_t = -c_x"},
}
BEADS = {
    "domain": {"x": [0, 1], "r": [0, 1]},
    "time": [0, 1],
    "fields": {"c": ["x", "t"], "q": ["x", "r", "t"]},
    "definitions": {"C": "exp(-t)*cos(x)", "Q": "exp(-t)*cos(x)*cos(r)/cos(1)"},
    "equations": ["c_t = c_xx - q_r(r=1) - tan(1)*C", "q_t = q_rr"],
    "initial": ["c = C", "q = Q"],
    "boundary": {"x": "c = C", "r_min": "q_r = 0", "r_max": "q = c"},
    "exact": ["c = C", "q = Q"],
}
LAYERS = {
    "domain": {"x": [0, 1], "z": [0, 2]},
    "fields": {"a": ["x"], "b": ["z"]},
    "equations": ["a_xx = 0", "b_zz = 0"],
    "boundary": {"x_min": "a = 1", "x_max": "3*a = b(z=0)", "z_min": "2*b_z = a_x(x=1)", "z_max": "b = 0"},
    "exact": ["a = 1 - 0.75*x", "b = 0.75 - 0.375*z"],
}
LAMBDA = brentq(lambda s: s * math.exp(s * s) * erf(s) - 1 / math.sqrt(math.pi), 0.1, 2)
ICE = {
    "domain": {"x": [0, "s"]},
    "time": [0.2, 1],
    "fields": {"T": ["x", "t"], "s": ["t"]},
    "parameters": {"lam": LAMBDA},
    "equations": ["T_t = T_xx", "s_t = T_x(x=s)"],
    "initial": ["s = 2*lam*sqrt(t)", "T = erf(x/(2*sqrt(t)))/erf(lam) - 1"],
    "boundary": {"x_min": "T = -1", "x_max": "T = 0"},
    "exact": ["T = erf(x/(2*sqrt(t)))/erf(lam) - 1", "s = 2*lam*sqrt(t)"],
}
"""Neumann's solution."""
ICE_TO_THE_LEFT = ICE | {
    "domain": {"x": ["s", 0]},
    "initial": ["s = -2*lam*sqrt(t)", "T = -erf(x/(2*sqrt(t)))/erf(lam) - 1"],
    "boundary": {"x_max": "T = -1", "x_min": "T = 0"},
    "exact": ["T = -erf(x/(2*sqrt(t)))/erf(lam) - 1", "s = -2*lam*sqrt(t)"],
}
DEAD_ZONE = {
    "domain": {"x": [0, "s"]},
    "fields": {"c": ["x"], "s": []},
    "equations": ["c_xx = 2", "c_x(x=s) = 0"],
    "boundary": {"x_min": "c = 4", "x_max": "c = 0"},
    "guess": "s = 1",
    "exact": ["c = (2 - x)^2", "s = 2"],
}
HEATING = {
    "domain": {"x": [0, "pi"]},
    "time": [0, 1],
    "fields": ["y", "p"],
    "parameters": {"B": "exp(-2)/(1.5 - exp(-2)/2)"},
    "equations": ["y_t = y_xx - p", "-p_t = p_xx"],
    "initial": "y = sin(x)",
    "terminal": "p = y",
    "boundary": ["y = 0", "p = 0"],
    "exact": ["y = (exp(-t) - B*sinh(t))*sin(x)", "p = B*exp(t)*sin(x)"],
}
CASES = {
    "tank": TANK,
    "heating": HEATING,
    "law on the wall": LAW_ON_THE_WALL,
    "layers": LAYERS,
    "dead zone": DEAD_ZONE,
    "ice": ICE,
    "ice to the left": ICE_TO_THE_LEFT,
    "beads": BEADS,
    "law beside a condition": TANK
    | {"equations": "c_t = c_xx", "boundary": {"x_min": "c_x = 0", "x_max": ["c = bath", "depth*bath_t = -c_x"]}},
    "Stefan's law on its face": ICE
    | {"equations": "T_t = T_xx", "boundary": {"x_min": "T = -1", "x_max": ["T = 0", "s_t = T_x"]}},
}


def assert_right(solution):
    verdict = solution.summary["verdict"]
    assert verdict["converged"] and solution.summary["over_variation"] < max(3 * verdict["error_estimate"], 1e-6)


@pytest.mark.parametrize("name", mostly_slow(CASES, quick=5))
def test_a_grid_meets_the_closed_form(name):
    assert_right(pmsm.solve(problem(CASES[name]), **GRID))


@pytest.mark.parametrize("name", mostly_slow(CASES, quick=2))
def test_networks_meet_the_closed_form(name):
    assert_right(pmsm.solve(problem(CASES[name]), tolerance=1e-3, **SMALL))


@pytest.fixture(scope="module")
def ice(tmp_path_factory):
    outputs = {"cold": "integral(T)", "front": "s", "flux": "T_x(x=s)", "reached": "first_time(s > 1)"}
    outputs["last"] = "integral(T(t=1))"
    return pmsm.solve(problem(ICE, outputs=outputs), run_dir=tmp_path_factory.mktemp("ice") / "run", **GRID).run_dir


@pytest.fixture(scope="module")
def beads(tmp_path_factory):
    made = problem(BEADS, outputs={"held": "integral(q)", "free": "integral(c)"})
    return pmsm.solve(made, run_dir=tmp_path_factory.mktemp("beads") / "run", **GRID).run_dir


def test_outputs_and_derivatives_follow_a_free_end(ice):
    solution, size = pmsm.load(ice), math.sqrt(math.pi) * erf(LAMBDA)
    assert solution.output("cold", t=1.0) == pytest.approx(2 * (math.exp(-(LAMBDA**2)) - 1) / size, rel=1e-3)
    assert solution.output("last") == pytest.approx(solution.output("cold", t=1.0))
    assert solution.output("flux", t=1.0) == pytest.approx(LAMBDA, rel=1e-3)
    assert solution.output("reached") == pytest.approx(0.25 / LAMBDA**2, rel=1e-3)
    slopes = solution.derivatives([[0.5, 1.0]], ["T_x", "T_t"])[0]
    assert slopes == pytest.approx(np.array([1, -0.25]) * math.exp(-1 / 16) / size, rel=2e-3)
    assert np.abs(solution.residual([[0.5, 1.0]])).max() < 1e-2


def test_beyond_a_free_end_only_the_end_itself_is_known(ice):
    with pytest.warns(UserWarning, match="outside the domain"):
        ((temperature, end),) = pmsm.load(ice).predict([[1.0, 0.25]])
    assert pmsm.load(ice).output("T(t=1)", x=1.2) == pytest.approx(erf(0.6) / erf(LAMBDA) - 1, abs=1e-3)
    with pytest.warns(UserWarning, match="outside the domain"):
        assert np.isnan(pmsm.load(ice).output("T(t=0.25)", x=0.8))
    assert np.isnan(temperature) and end == pytest.approx(LAMBDA, rel=1e-3)


def test_each_field_is_shown_and_integrated_over_its_own_axes(beads):
    solution = pmsm.load(beads)
    grid = solution.on_grid(5)
    assert grid.c.dims == ("x", "t") and grid.q.dims == ("x", "r", "t")
    assert solution.output("free", t=0.0) == pytest.approx(math.sin(1), rel=1e-3)
    assert solution.output("held", t=0.0) == pytest.approx(math.sin(1) * math.tan(1), rel=1e-3)
    with pytest.warns(UserWarning, match="outside the domain"):
        ((c, q),) = solution.predict([[0.0, 7.0, 0.0]])
    assert c == pytest.approx(1, rel=1e-3) and np.isnan(q)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ice", "beads"])
def test_the_commands_take_a_coupled_run(name, request, cli):
    run = request.getfixturevalue(name)
    assert (
        cli("plot", run, "--kind", "solution", "error", "-o", "pictures")[0]
        == cli("export", run, "-o", "solution.onnx")[0]
        == 0
    )
    assert cli("export", run, "-o", "parts.pvd", "--frames", 2, "--resolution", 8)[0] == 0
    assert len(list(Path("parts_frames").iterdir())) == {"ice": 2, "beads": 4}[name]
    code, printed, _ = cli("evaluate", run, "--json")
    assert code == 0 and json.loads(printed)["over_variation"] < 1e-3
    points = np.full((1, len(pmsm.load(run).problem.coordinates)), 0.5)
    session = onnxruntime.InferenceSession("solution.onnx")
    assert session.run(None, {"points": points})[0] == pytest.approx(pmsm.load(run).predict(points))


@pytest.mark.slow
def test_an_integral_in_an_equation_follows_a_free_end():
    keys = ICE | {"definitions": {"gain": "integral(T_xx)"}, "equations": ["T_t = T_xx", "s_t = gain + T_x(x=0)"]}
    assert_right(solution := pmsm.solve(problem(keys), tolerance=1e-3, **SMALL))
    gain = LAMBDA - 1 / (math.sqrt(math.pi) * erf(LAMBDA))
    assert solution.derivatives([[0.1, 1.0]], "gain").item() == pytest.approx(gain, rel=1e-2)
    assert solution.output("gain", t=1.0) == pytest.approx(gain, rel=1e-2)


def test_a_drop_that_evaporates_ends_the_run():
    """Within it c = r² + 6t, whose flux at the surface shrinks the radius as s² = 1 - 4t."""
    drop = {
        "coordinates": "spherical",
        "domain": {"r": [0, "s"]},
        "time": [0, 1],
        "fields": {"c": ["r", "t"], "s": ["t"]},
        "equations": ["c_t = laplacian(c)", "s^2*s_t = -c_r(r=s)"],
        "initial": ["s = 1", "c = r^2"],
        "boundary": {"r_max": "c_r = 2*r"},
        "outputs": {"volume": "integral(1 + 0*c)"},
    }
    solution = pmsm.solve(problem(drop), **QUIET)
    (event,) = solution.summary["events"]
    assert "shrinks to nothing" in event["name"] and event["t"] == pytest.approx(0.25, rel=1e-3)
    assert solution.output("volume", t=0.125) == pytest.approx(4 / 3 * math.pi * 0.5**1.5, rel=1e-3)
    with pytest.warns(UserWarning, match="as far as this run has come"):
        assert np.isnan(solution.predict([[0.0, 0.5]])).all()


@pytest.mark.parametrize("keys", [TANK, BEADS, ICE], ids=["tank", "beads", "ice"])
def test_the_jacobian_of_a_field_at_a_place_is_exact(keys):
    module = pmsm.PMSMModule(made := problem(keys), pmsm.configure(**TINY))
    formulation, network = module.formulation, module.network
    term = formulation.loss.terms(formulation.guess.scales, made.span)["equations"]
    points, weights = made.forward.box.points(7, made.span, Random(0)), trainable(network)
    jets, bound = term.bound(network, points)
    slopes = bound.linearised(jets.evaluate(record=True))[1]
    start = torch.nn.utils.parameters_to_vector(weights).detach()
    step, values = 1e-6 * Random(1).normal(len(start)), []
    found = torch.empty(len(slopes), len(points), len(start), dtype=start.dtype)
    for adjoint, out in zip(slopes, found, strict=True):
        jets.jacobian(adjoint, out)
    for sign in (1, -1):
        torch.nn.utils.vector_to_parameters(start + sign * step, weights)
        values.append(term.residuals(network, points) * term.sizes(network, points))
    torch.testing.assert_close((found @ step).T, (values[0] - values[1]) / 2, rtol=1e-5, atol=1e-11)


def test_a_grid_gives_the_derivatives_of_its_own_values(beads):
    solution, basis = pmsm.load(beads), Basis.of([(0, 0), (0, 1), (1, 2), (2, 2)])
    points = solution.problem.box.points(50, solution.problem.span, Random(0))
    torch.testing.assert_close(solution.network.jets(points, basis), autograd_jets(solution.network, points, basis))


def test_grids_span_ranges():
    keys = TANK | {
        "ranges": {"D": {"loguniform": [0.5, 2]}},
        "equations": ["c_t = D*c_xx", "depth*bath_t = -D*c_x(x=1)"],
        "exact": ["c = cos(2*x)*exp(-4*D*t)", "bath = cos(2)*exp(-4*D*t)"],
        "outputs": {"last": "bath(t=0.3)"},
    }
    assert_right(solution := pmsm.solve(problem(keys), **GRID))
    assert pmsm.load(solution.run_dir).output("last", D=0.7) == pytest.approx(math.cos(2) * math.exp(-0.84), rel=1e-3)
    slope = solution.derivatives([[0.0, 1.0, 0.25]], "c_D").item()
    assert slope == pytest.approx(-math.exp(-1), rel=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "column", "values"),
    [(TANK, "bath", lambda t: math.cos(2) * np.exp(-4 * t)), (ICE, "s", lambda t: 2 * LAMBDA * np.sqrt(t))],
)
def test_a_field_without_a_space_axis_is_fitted_to(keys, column, values):
    times = np.linspace(*keys["time"], 20)
    equations = [keys["equations"][0], keys["equations"][1].replace("= ", "= k*")]
    made = problem(keys, equations=equations, unknowns={"k": 0.5}, data={"t": times, column: values(times)})
    assert pmsm.solve(made, **QUIET).summary["unknowns"]["k"]["value"] == pytest.approx(1, rel=1e-2)


def test_check_counts_part_by_part(cli):
    printed = cli("check", problem_file(BEADS))[1]
    assert "c over x: 1 equation(s), 1 on x_min, 1 on x_max" in printed
    assert "q over x and r: 1 equation(s), 1 on r_min, 1 on r_max" in printed
    printed = cli("check", problem_file(LAYERS, boundary=LAYERS["boundary"] | {"z_max": "free"}))[2]
    assert "the boundary of z has 1 condition, and the equations need 2" in printed


def test_terminal_data_for_a_field_that_diffuses_forward_are_ill_posed(cli):
    assert "ill posed" not in "".join(cli("check", problem_file(HEATING))[1:])
    assert "ill posed" in "".join(cli("check", problem_file(HEATING, equations=["y_t = y_xx - p", "p_t = p_xx"]))[1:])


JUMPING = {
    "domain": {"x": [0, 2]},
    "fields": ["c"],
    "definitions": {"K": "where(x < 1, 1, 3)", "D": "where(x < 1, 1, 2/3)"},
    "equations": "(D*K*(c/K)_x)_x = 0",
    "boundary": {"x_min": "c = 1", "x_max": "c = 0"},
}


def test_the_form_that_is_offered_for_a_field_that_jumps_is_solved():
    with pytest.raises(InputError, match=r"write the field w, the definition c: K\*w"):
        problem(JUMPING)
    definitions = JUMPING["definitions"] | {"c": "K*w"}
    solution = pmsm.solve(problem(JUMPING, fields=["w"], definitions=definitions, equations="(D*K*w_x)_x = 0"), **GRID)
    assert solution.derivatives([[0.999], [1.001]], "c").ravel() == pytest.approx([1 / 3, 1], abs=2e-3)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (TANK | {"equations": "c_t = c_xx"}, "bath need.* 1 equation.* without a space axis, and there are 0"),
        (ICE | {"equations": "T_t = T_xx"}, "The law of a free end"),
        (TANK | {"equations": ["c_t = c_xx", "bath_t = -c_x"]}, "too many over x"),
        (TANK | {"domain": {"x": [0, 1], "y": [0, 1]}}, "domain.y: no field has this axis"),
        (TANK | {"fields": {"c": ["z", "t"], "bath": ["t"]}}, "fields.c: unknown coordinate 'z'"),
        (TANK | {"fields": {"c": ["x", "t"], "bath": []}}, "every field has t"),
        (TANK | {"equations": ["c_t = c_xx", "bath_t = -c_x(x=2)"]}, r"outside the domain; keep x in \[0, 1\]"),
        (TANK | {"initial": ["c = 1", "bath = x"]}, "bath does not depend on x"),
        (TANK | {"boundary": {"x_min": "c_x = 0", "x_max": "bath = 1"}}, "no field that has the axis x"),
        (LAYERS | {"equations": ["a_xx = b", "b_zz = 0"]}, "Take a field at a place"),
        (ICE | {"initial": ["s = 0", "T = 0"]}, "start a little later"),
        (ICE | {"initial": ["T = 0"]}, "s is of order 1 in time, so add"),
        (ICE | {"domain": {"x": [0, "T"]}}, "a free end is a field without a space axis"),
        (DEAD_ZONE | {"guess": "c = 1"}, "the free end s needs a first value"),
        (HEATING | {"terminal": "y = 0"}, "p has neither initial nor terminal data"),
        (HEATING | {"initial": ["y = 0", "p = 0"]}, "either initial or terminal"),
        (HEATING | {"terminal": ["p = 0", "y = 0"]}, "p need.* 1 condition"),
    ],
)
def test_bad_input_gets_the_fix(keys, words):
    with pytest.raises(InputError, match=words):
        problem(keys)
