"""method=grid against closed forms, what it refuses, and what the commands make of its run folder."""

import gc
import itertools
import json
import multiprocessing
import os
import signal
import sys
import weakref
from functools import partial
from unittest import mock

import numpy as np
import onnxruntime
import pytest
import torch
from helpers import HEAT, QUIET, ROOT, in_new_process, points_in, problem, problem_file
from hypothesis import given, strategies
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import erf, erfc

import lightning_pmsm as pmsm
from lightning_pmsm.errors import InputError, Interrupted
from lightning_pmsm.first_guess import first_guess
from lightning_pmsm.formulations import formulate
from lightning_pmsm.grid import refinement, stepping
from lightning_pmsm.grid.level import solved_level
from lightning_pmsm.grid.line import Line
from lightning_pmsm.grid.work import Counted, WorkAccount
from lightning_pmsm.solvers.base import Task
from lightning_pmsm.solvers.grids import FirstGrids

GRID = QUIET | {"method": "grid", "budget.test_points": 5000}
LINE, SQUARE = {"domain": {"x": [0, 1]}}, {"domain": {"x": [0, 1], "y": [0, 1]}}
RING = {"domain": {"x": [0, "2*pi"]}, "time": [0, 1], "boundary": "periodic"}


def made_for(keys, u, operator, *conditions, **faces):
    """The problem whose solution is u, with a source and wall data to match. U stands for the field in the formulas."""

    def matched(formula):
        return f"{formula.replace('U', 'u')} = {formula.replace('U', 'w')}"

    walls = {face: [matched(c) for c in on_face] for face, on_face in ({"all": conditions} | faces).items() if on_face}
    start = {"initial": ["u = w", "u_t = w_t"][: 1 + ("U_tt" in operator)]} if "time" in keys else {}
    made = {"definitions": {"w": u}, "equations": matched(operator), "exact": "u = w", "boundary": walls}
    return made | start | keys


def pulse(at, width):
    """An insulated rod that is heated evenly for a moment."""
    heated = {"equations": f"u_t = u_xx + exp(-((t - {at})/{width})^2)", "initial": "u = 0", "boundary": "u_n = 0"}
    return TIMED | heated | {"exact": f"u = {width}*sqrt(pi)/2*(1 + erf((t - {at})/{width}))"}


TIMED = LINE | {"time": [0, 1]}
EXACT = {
    "heat": HEAT,
    "robin and a nonlinear flux": made_for(TIMED, "2 + sin(3*x - t)", "U_t - (U^2*U_x)_x", "U_n + 2*U"),
    "a wall with a rate": made_for(TIMED, "exp(-t)*cos(2*x)", "U_t - U_xx", "U_t + U_n"),
    "advection": made_for(TIMED, "sin(4*(x - t))", "U_t + U_x", x_min=["U"])
    | {"boundary": {"x_min": "u = w", "x_max": "free"}},
    "waves": made_for(TIMED, "sin(3*x)*cos(2*t)", "U_tt - U_xx", "U"),
    "third order": made_for(TIMED, "sin(2*x + t)", "U_t + U_xxx", x_min=["U"], x_max=["U", "U_x"]),
    "fourth order": made_for(TIMED, "exp(-t)*sin(3*x)", "U_t + U_xxxx", "U", "U_xx"),
    "cantilever": made_for(LINE, "x^2*exp(x)", "U_xxxx", x_min=["U", "U_x"], x_max=["U_xx", "U_xxx"]),
    "periodic and dispersive": made_for(RING, "sin(2*x + 8*t)", "U_t + U_xxx"),
    "plate": made_for(SQUARE, "sin(2*x)*exp(y)", "U_xxxx + 2*U_xxyy + U_yyyy", "U", "U_n"),
    "mixed derivative": made_for(SQUARE, "sin(3*x*y)", "U_xx + U_xy + U_yy - U^3", "U", y=["U_n"]),
    "channel": made_for(SQUARE | {"time": [0, 1]}, "sin(2*pi*x - t)*cos(y)", "U_t + U_x - 0.1*laplacian(U)", "U")
    | {"boundary": {"x": "periodic", "y": "u = w"}},
    "consolidation, with a rate of a slope": TIMED
    | {"fields": ["w", "p"], "equations": ["w_xx = p_x", "w_xt = p_xx"], "initial": ["w = 0", "p = 1"]}
    | {"boundary": {"x_min": ["w = 0", "p_x = 0"], "x_max": ["w_x - p = -1", "p = 0"]}}
    | {"definitions": {"k(n)": "(n + 1/2)*pi"}, "exact": "p = sum(2*(-1)^n/k(n)*cos(k(n)*x)*exp(-k(n)^2*t), n, 0, 99)"},
    "a string that a force holds to a sum": TIMED
    | {"fields": ["a", "b", "f"], "equations": ["a_tt = a_xx + f", "b_tt = b_xx + f", "a + b = 2*cos(x)*exp(-t)"]}
    | {"definitions": {"mean": "cos(x)*exp(-t)", "wave": "sin(2*x)*cos(2*t)"}}
    | {"initial": ["a = mean + wave", "b = mean - wave", "a_t = -mean", "b_t = -mean"]}
    | {
        "boundary": ["a = mean + wave", "b = mean - wave"],
        "exact": ["a = mean + wave", "b = mean - wave", "f = 2*mean"],
    },
    "a bead on a circle": {
        "time": [0, 2],
        "fields": ["a", "b", "f"],
        "initial": ["a = 1", "b = 0", "a_t = 0", "b_t = 1"],
    }
    | {"equations": ["a_tt = -f*a - b", "b_tt = -f*b + a", "a^2 + b^2 = 1"]}
    | {"exact": ["a = cos(t + t^2/2)", "b = sin(t + t^2/2)", "f = (1 + t)^2"]},
    "terminal": TIMED
    | {"equations": "u_t + u_xx = 0", "terminal": "u = sin(x)", "definitions": {"w": "exp(t - 1)*sin(x)"}}
    | {"boundary": "u = w", "exact": "u = w"},
    "interface": LINE
    | {"definitions": {"k": "where(x < 0.3, 1, 100)"}, "equations": "(k*u_x)_x = 0"}
    | {"boundary": {"x_min": "u = 0", "x_max": "u = 0.307"}, "exact": "u = min(x, 0.3) + max(x - 0.3, 0)/100"},
    "algebraic field": TIMED
    | {"fields": ["u", "q"], "equations": ["u_t = q", "q = u_xx"], "initial": "u = sin(pi*x)", "boundary": "u = 0"}
    | {"exact": ["u = exp(-pi^2*t)*sin(pi*x)", "q = -pi^2*exp(-pi^2*t)*sin(pi*x)"]},
    "switch": {"time": [0, 2], "equations": "u_t = 50*((t < 1) - u)", "initial": "u = 0"}
    | {"exact": "u = (1 - exp(-50*min(t, 1)))*exp(-50*max(t - 1, 0))"},
    "short pulse": pulse(0.637, 1e-3),
    "singular at zero": made_for(LINE, "sqrt(1 + 3*x)", "(U*U_x)_x", "U"),
    "floating": made_for(SQUARE, "cos(pi*x)*y^2", "laplacian(U)", "U_n"),
}


@pytest.mark.filterwarnings("ignore:only derivatives")
@pytest.mark.parametrize("name", EXACT)
def test_the_error_is_within_the_tolerance_and_the_estimate(name):
    summary = pmsm.solve(problem(EXACT[name]), **GRID).summary
    assert summary["verdict"]["converged"] and summary["method"] == "grid"
    assert summary["over_variation"] < min(1e-3, max(3 * summary["verdict"]["error_estimate"], 1e-5))


def test_a_start_that_breaks_a_constraint_is_not_converged():
    off = problem(EXACT["a bead on a circle"], initial=["a = 1.05", "b = 0", "a_t = 0", "b_t = 1"], exact=None)
    assert not pmsm.solve(off, **GRID | {"budget.work": 20}).summary["verdict"]["converged"]


@pytest.mark.parametrize(("at", "width"), [(0.2, 3e-3), (0.45, 1e-3), (0.71, 3e-3)])
def test_grids_that_agree_by_chance_on_a_short_pulse_do_not_hide_its_error(at, width):
    summary = pmsm.solve(problem(pulse(at, width)), **GRID).summary
    assert summary["over_variation"] < 1.5 * summary["verdict"]["error_estimate"] < 1.5e-3


def test_a_narrow_source_that_no_formula_places_is_not_missed():
    def hump(x):
        return 750 * (1 - ((x - 0.3712) / 1e-3) ** 2).clamp(min=0)

    rod = pmsm.Problem(**LINE, definitions={"q": hump}, equations="u_xx + 1 + q = 0", boundary="u = 0")
    assert pmsm.solve(rod, **GRID).predict([[0.5]])[0, 0] == pytest.approx(1 / 8 + 0.3712 / 2, rel=1e-3)


def test_a_tight_tolerance_is_met():
    assert pmsm.solve(problem(HEAT), tolerance=1e-7, **GRID).summary["over_variation"] < 1e-7


@pytest.mark.parametrize("tolerance", [2e-4, 1e-5, 1e-7])
def test_rounding_in_the_thin_cells_of_a_beam_neither_spoils_it_nor_goes_unseen(tolerance):
    beam = pmsm.Problem.from_file(ROOT / "scripts/problems/traps/wheel_on_beam.yaml")
    summary = pmsm.solve(beam, tolerance=tolerance, **GRID).summary
    estimate = summary["verdict"]["error_estimate"]
    assert summary["over_variation"] < 2 * estimate <= 2e-4  # Near 1e-5, the processor's rounding decides the verdict.
    assert summary["verdict"]["converged"] == (estimate <= tolerance / 2)


def test_stiff_kinetics_match_another_integrator():
    def rates(t, y):
        return [-0.04 * y[0] + 1e4 * y[1] * y[2], 0.04 * y[0] - 1e4 * y[1] * y[2] - 3e7 * y[1] ** 2, 3e7 * y[1] ** 2]

    equations = ["a_t = -0.04*a + 1e4*b*c", "b_t = 0.04*a - 1e4*b*c - 3e7*b^2", "c_t = 3e7*b^2"]
    keys = {"time": [0, 1e4], "fields": list("abc"), "equations": equations, "initial": ["a = 1", "b = 0", "c = 0"]}
    t = np.geomspace(1e-2, 1e4, 50)
    true = solve_ivp(rates, (0, 1e4), [1, 0, 0], "Radau", t, rtol=1e-9, atol=1e-14).y.T
    errors = np.abs(pmsm.solve(problem(keys), **GRID).predict(t[:, None]) - true)
    assert (errors.max(0) < 1e-3 * np.ptp(true, axis=0)).all()


@pytest.mark.slow
def test_a_latent_heat_is_conserved():
    """The front of Neumann's solution is at 2 λ √t. Expanding (k T_x)_x, or stepping over the peak, would move it."""
    definitions = {"c": "1 + 2*sech(T/0.02)^2/0.04", "k": "1.5 + 0.5*tanh(T/0.02)"}
    keys = {"domain": {"x": [0, 3]}, "time": [0, 0.2], "fields": ["T"], "definitions": definitions}
    keys |= {"equations": "c*T_t = (k*T_x)_x", "initial": "T = -1", "boundary": {"x_min": "T = 1", "x_max": "T = -1"}}

    def balance(s):
        melted = 2 * np.exp(-(s**2) / 2) / (erf(s / 2**0.5) * np.sqrt(2 * np.pi))
        return melted - np.exp(-(s**2)) / (erfc(s) * np.sqrt(np.pi)) - 2 * s

    solution = pmsm.solve(problem(keys), tolerance=2e-2, **GRID)
    front = brentq(lambda x: solution.predict([[x, 0.2]])[0, 0], 0, 3)
    assert front == pytest.approx(2 * brentq(balance, 0.01, 2) * 0.2**0.5, rel=0.02)


def test_the_coarsest_grid_conserves_what_a_nonlinear_flux_carries():
    made = problem(TIMED, equations="u_t = (u^3*u_x - u^2*x*(1 - x))_x", initial="u = 1 + x", boundary="u_x = 0")
    level = solved_level(made, 0, None, first_guess(made).scales, WorkAccount(1e3))
    (line,) = level.system.lines
    assert np.ptp(level.history.values[:, line.cells] @ line.widths) < 1e-9


@given(strategies.lists(strategies.floats(0.5, 2), min_size=8, max_size=14), strategies.integers(0, 3))
def test_differences_are_exact_for_polynomials_on_any_cells(widths, order):
    line = Line([np.cumsum([0.0, *widths])], ghosts=True, period=None, seamless=False)
    polynomial = np.polynomial.Polynomial(np.ones(order + 2 - order % 2))
    found = line.on_faces(order) @ polynomial(line.nodes)
    np.testing.assert_allclose(found, polynomial.deriv(order)(line.faces), rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"domain": {"x": [0, 1], "y": [0, 1], "z": [0, 1]}}, "up to 2 space dimensions, and this has 3"),
        (
            SQUARE
            | {"fields": ["u", "v", "p"], "initial": ["u = 0", "v = 0"], "boundary": ["u = 0", "v = 0"]}
            | {"equations": ["u_t + p_x = laplacian(u)", "v_t + p_y = laplacian(v) + x", "u_x + v_y = 0"]},
            "pressure p of an incompressible flow",
        ),
        ({"without": {"hole": "abs(x - 0.5) < 0.1"}}, "no regions"),
        ({"data": {"x": [0.5], "t": [0.1], "u": [0.9]}}, "does not fit measurements"),
        ({"equations": "u_t + u*u_x = 0"}, "no shock"),
        ({"equations": "u_t = -u_xx"}, "ill posed"),
        ({"equations": "u_t = (where(x < t, 1, 2)*u_x)_x"}, "interfaces that stand still"),
        ({"boundary": {"x_min": "u = 0", "x_max": "free"}}, "x_max has no conditions"),
    ],
)
def test_what_no_grid_takes_is_refused_before_a_folder_is_made(changes, reason, tmp_path):
    with pytest.raises(InputError, match=f"method=grid cannot solve this problem: .*{reason}"):
        pmsm.solve(problem(HEAT, exact=None, **changes), **GRID)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_solution_that_blows_up_fails_with_its_time(cli):
    code, _, error = cli(
        "train", problem_file({"time": [0, 2], "equations": "u_t = u^2", "initial": "u = 1"}), "method=grid"
    )
    assert code == 1 and "no grid could be solved" in error


def test_too_little_work_is_named():
    verdict = pmsm.solve(problem(HEAT), tolerance=1e-9, **GRID | {"budget.work": 25}).summary["verdict"]
    assert not verdict["converged"] and "too much of the budget" in verdict["cause"]


@pytest.mark.slow
def test_the_commands_take_its_run_folder(cli):
    code, printed, _ = cli("train", problem_file(), "method=grid", "run_dir=r", "figures=false")
    assert code == 0 and "method=grid" in printed and "cells" in printed and "networks" not in printed
    points = points_in(problem()).numpy()
    np.save("points.npy", points)
    true = np.exp(-0.1 * np.pi**2 * points[:, 1]) * np.sin(np.pi * points[:, 0])
    assert cli("predict", "r", "points.npy", "-o", "out.npz")[0] == 0
    np.testing.assert_allclose(np.load("out.npz")["u"], true, atol=3e-4)
    np.testing.assert_allclose(pmsm.load("r").derivatives(points, "u_t")[:, 0], -0.1 * np.pi**2 * true, atol=3e-3)
    report = json.loads(cli("evaluate", "r", "--json")[1])
    assert report["run"]["method"] == "grid" and report["over_variation"] < 1e-3
    assert cli("plot", "r")[0] == cli("export", "r", "-o", "m.onnx")[0] == cli("export", "r", "-o", "m.pt2")[0] == 0
    session = onnxruntime.InferenceSession("m.onnx")
    exported = session.run(None, {session.get_inputs()[0].name: points})[0]
    for values in (exported, torch.export.load("m.pt2").module()(torch.from_numpy(points)).detach().numpy()):
        np.testing.assert_allclose(values[:, 0], np.load("out.npz")["u"], atol=1e-9)
    assert "already complete" in cli("resume", "r")[1]
    longer = pmsm.resume("r", until=1).summary
    assert longer["method"] == "grid" and longer["verdict"]["converged"] and longer["over_variation"] < 1e-3


def test_a_run_that_a_signal_stops_can_be_resumed(monkeypatch):
    def signalled(*arguments):
        signal.raise_signal(signal.SIGTERM)
        return solved_level(*arguments)

    with monkeypatch.context() as patch, pytest.raises(Interrupted, match="pmsm resume"):
        patch.setattr(refinement, "solved_level", signalled)
        pmsm.solve(problem(), run_dir="r", **GRID)
    assert pmsm.resume("r").summary["over_variation"] < 1e-3


def interrupt_first_steps():
    """Raise in each function that runs between building IDA and the end of its first step, and let it be freed."""
    made, build, solvers = problem().forward, stepping.Stepper._solver, weakref.WeakSet()
    solve = partial(solved_level, made, 0, None, first_guess(made).scales, WorkAccount(1e4))

    def built(*arguments):
        solvers.add(solver := build(*arguments))
        for owner, name, error in faults:
            patch.setattr(owner, name, mock.Mock(side_effect=error))
        return solver

    stepping.Stepper._solver, faults = built, []
    solve()
    gc.collect()
    assert not solvers, "one that has made a step is freed"
    places = [(stepping, "time_marks"), (Counted, "residual"), (Counted, "jacobian")]
    for place, error in itertools.product(places, [KeyboardInterrupt, MemoryError]):
        faults = [(*place, error)]
        with pytest.MonkeyPatch.context() as patch, pytest.raises(error):
            solve()
    gc.collect()


@pytest.mark.skipif(sys.platform != "linux", reason="a fork, which saves the imports, is safe only there")
def test_an_exception_before_the_first_time_step_does_not_crash_the_process():
    child = multiprocessing.get_context("fork").Process(target=interrupt_first_steps, daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0


def test_without_sundials_only_time_steps_on_grids_are_lacking(cli, monkeypatch):
    """This is how the package is installed on Linux on Arm."""
    for name in ("sksundae", "sksundae.ida"):
        monkeypatch.setitem(sys.modules, name, None)
    assert "pilot      none: a grid's time steps need scikit-sundae" in cli("check", problem_file())[1]
    code, _, error = cli("train", problem_file(), "method=grid")
    assert code == 2 and "pip install scikit-sundae" in error
    assert pmsm.solve(problem(EXACT["interface"]), **GRID).summary["verdict"]["converged"]
    settings = pmsm.configure()
    assert settings.piloted and "scikit-sundae" in FirstGrids().objection(
        Task(formulate(problem(), settings), settings)
    )


@pytest.mark.slow
def test_a_second_openmp_is_allowed_before_sundials_loads():
    """On macOS, torch and scikit-sundae each bring a libomp, and the second aborts unless this variable is set."""
    code = "import os, sys, lightning_pmsm.formulations as f; print(os.environ[sys.argv[1]], 'sksundae' in sys.modules)"
    name = "KMP_DUPLICATE_LIB_OK"
    environment = {key: value for key, value in os.environ.items() if key != name}
    assert in_new_process([sys.executable, "-c", code, name], env=environment).stdout == "True False\n"
