"""Eigenvalues on splines, against closed forms and published values."""

import json
from itertools import pairwise
from math import pi

import numpy as np
import pytest
import torch
from helpers import QUIET, mostly_slow, problem, problem_file
from scipy.optimize import brentq
from scipy.sparse import diags_array, eye_array
from scipy.special import jn_zeros, mathieu_a, mathieu_b

import lightning_pmsm as pmsm
from lightning_pmsm.cli.main import main
from lightning_pmsm.spectra.search import Search

LINE, SQUARE, OPEN = {"x": [0, 1]}, {"x": [0, 1], "y": [0, 1]}, {"x": ["-inf", "inf"]}
STRING = {"domain": LINE, "eigenvalue": {"name": "E", "count": 3}, "equations": "-u_xx = E*u", "boundary": "u = 0"}
DRUM = STRING | {"domain": SQUARE, "equations": "-laplacian(u) = E*u"}
BOUND = STRING | {"domain": OPEN, "boundary": None}
MORSE = BOUND | {"equations": "-u_xx/2 + 10*(1 - exp(2 - x))^2*u = E*u"}
CLOUD = BOUND | {"eigenvalue": "E", "equations": ["-u_xx/2 + 1e-8*x^2*u - u^3 = E*u", "integral(u^2) = 2"]}
DISC = jn_zeros(0, 1)[0] ** 2, *[jn_zeros(1, 1)[0] ** 2] * 2
FREE = {a: [f"u_{a}{a} + 0.3*u_{b}{b} = 0", f"u_{a}{a}{a} + 1.7*u_{a}{b}{b} = 0"] for a, b in ("xy", "yx")}


def layered(ratio):
    """The first frequencies of a string whose speed triples at 0.4, and whose slope is divided there by 9 or by 1."""

    def mismatch(w):
        return np.cos(0.4 * w) * np.sin(0.2 * w) + ratio * np.sin(0.4 * w) * np.cos(0.2 * w)

    marks = np.linspace(0.1, 20, 200)
    return [brentq(mismatch, a, b) for a, b in pairwise(marks) if mismatch(a) * mismatch(b) < 0][:3]


def command(*words):
    return main([*map(str, words)])


def wanted(count, **more):
    return {"eigenvalue": {"name": "E", "count": count, **more}}


SPEEDS = {"definitions": {"k": "where(x < 0.4, 1, 9)"}}
QUICK = {
    "multiples and a zero": (DRUM | wanted(4) | {"boundary": "u_n = 0"}, pi**2 * np.array([0, 1, 1, 2])),
    "metres and joules": (
        BOUND | {"equations": "-1e-68/2e-30*u_xx + 1e-30*1e30*(x - 3e-8)^2/2*u = E*u"},
        1e-19 * np.array([0.5, 1.5, 2.5]),
    ),
    "a deeper well far away": (BOUND | {"equations": "-u_xx + min(x^2, x^2 - 200*x + 9999.5)*u = E*u"}, [0.5, 1, 2.5]),
    "a flux that jumps": (STRING | SPEEDS | {"equations": "-(k*u_x)_x = E^2*u"}, layered(3)),
    "in a condition of fourth order": (
        STRING
        | {
            "equations": "u_xxxx + E*u_xx = 0",
            "boundary": {"x_min": ["u = 0", "u_x = 0"], "x_max": ["u_xx = 0", "u_xxx + E*u_x = 0"]},
        },
        pi**2 / 4 * np.array([1, 9, 25]),
    ),
    "Orr and Sommerfeld, by Orszag": (
        STRING
        | wanted(1, near=0.24)
        | {
            "domain": {"x": [-1, 1]},
            "complex": ["u"],
            "equations": "u_xxxx - 2*u_xx + u = 1e4*i*((1 - x^2 - E)*(u_xx - u) + 2*u)",
            "boundary": ["u = 0", "u_x = 0"],
        },
        [0.23752649 + 0.00373967j],
    ),
    "a curved wall": (DRUM | {"domain": {"x": [-1, 1], "y": [-1, 1]}, "without": {"o": "x^2 + y^2 > 1"}}, DISC),
}
SLOW = {
    "a speed that jumps": (STRING | SPEEDS | {"equations": "-k*u_xx = E^2*u"}, layered(1 / 3)),
    "two jumps on one axis": (
        BOUND | wanted(1) | {"equations": "-u_xx + where(x^2 < 1, 0, pi^2/8)*u = E*u"},
        [pi**2 / 16],
    ),
    "an inner corner": (
        DRUM | {"domain": {"x": [0, 2], "y": [0, 2]}, "without": {"o": "x > 1 and y > 1"}},
        [9.639723844, 15.197251927, 2 * pi**2],
    ),
    "polar": (DRUM | {"coordinates": "polar", "domain": {"r": [0, 1], "phi": [0, "2*pi"]}}, DISC),
    "hydrogen": (
        BOUND | {"coordinates": "spherical", "domain": {"r": [0, "inf"]}, "equations": "-laplacian(u)/2 - u/r = E*u"},
        [-1 / 2, -1 / 8, -1 / 18],
    ),
    "barely bound": (BOUND | wanted(1) | {"equations": "-u_xx - 0.0101/cosh(x)^2*u = E*u"}, [-1e-4]),
    "a narrow well": (STRING | wanted(1) | {"equations": "-u_xx - 2e8/cosh(1e4*(x - 0.33))^2*u = E*u"}, [-1e8]),
    "a free plate": (
        DRUM | wanted(5) | {"equations": "laplacian(laplacian(u)) = E^2*u", "boundary": FREE},
        [0, 0, 0, 13.468197, 19.596137],
    ),
    "Stokes": (
        DRUM
        | {"fields": ["U", "p"], "vectors": ["U"], "boundary": "U = 0"}
        | {"equations": ["div(U) = 0", "grad(p) - laplacian(U) = E*U"]},
        [52.344691168, 92.124393972, 92.124393972],
    ),
    "Rayleigh and Benard": (
        STRING
        | wanted(1)
        | {"fields": ["w", "T"], "parameters": {"k": 3.116324}, "boundary": ["w = 0", "w_x = 0", "T = 0"]}
        | {"equations": ["T_xx - k^2*T + w = 0", "w_xxxx - 2*k^2*w_xx + k^4*w = E*k^2*T"]},
        [1707.761777],
    ),
    "first order": (
        STRING | wanted(3, near=7) | {"fields": ["u", "v"], "equations": ["u_x = E*v", "-v_x = E*u"]},
        pi * np.array([2, 3, 1]),
    ),
    "quadratic": (
        STRING | wanted(2, near="7*i") | {"complex": ["u"], "equations": "E^2*u + 2*E*u = u_xx"},
        -1 + 1j * np.sqrt(pi**2 * np.array([4, 9]) - 1),
    ),
    "Bloch": (
        STRING | {"complex": ["u"], "boundary": {"x_min": "u = exp(-i)*u(x=1)", "x_max": "u_x = exp(i)*u_x(x=0)"}},
        [1, (2 * pi - 1) ** 2, (2 * pi + 1) ** 2],
    ),
    "a reactor": (STRING | wanted(1) | {"equations": "-u_xx + 3*u = 20*u/E"}, [20 / (3 + pi**2)]),
    "high up": (DRUM | wanted(3, near=490), [50 * pi**2] * 3),
    "a cube": (DRUM | wanted(4) | {"domain": {"x1..x3": [0, 1]}}, pi**2 * np.array([3, 6, 6, 6])),
    "a soliton": (CLOUD, [-0.5]),
}


@pytest.mark.filterwarnings("ignore:only derivatives of p")
@pytest.mark.parametrize(
    ("keys", "true"), mostly_slow([*QUICK.values(), *SLOW.values()], len(QUICK)), ids=[*QUICK, *SLOW]
)
def test_eigenvalues_meet_the_tolerance_and_their_stated_errors(keys, true):
    solution = pmsm.solve(problem(keys), tolerance=1e-5, **QUIET)
    verdict, size = solution.summary["verdict"], np.abs(true).max()
    assert verdict["converged"] and verdict["none_skipped"]
    assert (np.abs(solution.eigenvalues - true) <= np.maximum(3 * solution.eigenvalue_errors, 1e-6 * size)).all()
    assert solution.eigenvalue_errors.max() < 1e-5 * size


def test_modes_are_normalised_saved_and_given_by_the_commands(capsys):
    keys = {
        "equations": "-u_xx + x^2*u = E*u",
        "outputs": {"spread": "integral(x^2*u^2)", "inner": "integral(u^2, x, -9, 9)"},
    }
    assert command("train", problem_file(BOUND, **keys), "run_dir=run", "progress=false") == 0
    solution, x = pmsm.load("run"), np.array([[-0.7], [0.4], [500.0]])
    assert solution.summary["eigenvalues"] == pytest.approx([1, 3, 5])
    assert solution.predict(x) == pytest.approx(pi**-0.25 * np.exp(-(x**2) / 2), abs=1e-5)
    assert abs(solution.mode(1).predict(x)) == pytest.approx(abs(x) * (4 / pi) ** 0.25 * np.exp(-(x**2) / 2), abs=1e-5)
    assert solution.mode(2).residual(x[:2]) == pytest.approx(0, abs=1e-3)
    assert [solution.mode(2).output(name) for name in ("E", "spread", "inner")] == pytest.approx([5, 2.5, 1], 1e-5)
    assert {path.name for path in (solution.run_dir / "figures").iterdir()} >= {"solution.png", "spectrum.png"}
    capsys.readouterr()
    assert command("output", "run", "E", "--mode", "1") == 0
    assert float(capsys.readouterr().out.split()[-1].split(",")[0]) == pytest.approx(3)
    assert command("evaluate", "run", "--json") == 0
    assert len(json.loads(capsys.readouterr().out)["mode_errors"]) == 3
    assert command("predict", "run", "--grid", "3", "--mode", "3") == 2
    assert "numbered from 0 to 2" in capsys.readouterr().err


def test_an_equation_gives_a_mode_its_size():
    keys = {"equations": ["-u_xx = E*u", "u(x=0) = -2"], "boundary": {"x_min": "u_x = 0", "x_max": "u = 0"}}
    solution = pmsm.solve(problem(STRING, **keys), **QUIET)
    assert solution.mode(1).predict([[0.2]])[0, 0] == pytest.approx(-2 * np.cos(0.3 * pi), 1e-5)


def test_curves_cross_and_have_slopes():
    """Two strings that do not feel each other, one of them with the stiffness k: the curves are π² n² k and π² m²."""
    keys = {"fields": ["u", "v"], "ranges": {"k": [0.5, 2]}, "boundary": ["u = 0", "v = 0"]}
    solution = pmsm.solve(problem(STRING | wanted(2), equations=["-k*u_xx = E*u", "-v_xx = E*v"], **keys), **QUIET)
    k = np.array([0.55, 0.99, 1.01, 1.9])
    assert solution.summary["verdict"]["converged"]
    assert solution.output("E", k=k) == pytest.approx(pi**2 * np.minimum(k, 1))
    assert solution.mode(1).output("E_k", k=k) == pytest.approx(pi**2 * (k > 1), abs=1e-4)
    assert solution.at(k=1.5).eigenvalues == pytest.approx([pi**2, 1.5 * pi**2])
    assert abs(solution.at(k=1.5).mode(1).predict([[0.5]])[0]) == pytest.approx([2**0.5, 0], abs=1e-4)
    with pytest.raises(pmsm.InputError, match="give every range a value"):
        _ = solution.eigenvalues


@pytest.mark.slow
def test_ranges_move_an_end_and_a_mode_is_exported_at_a_setting(capsys):
    keys = {"domain": {"x": [0, "L"]}, "ranges": {"L": {"loguniform": [1, 3]}}}
    solution = pmsm.solve(problem(STRING, **keys), run_dir="run", **QUIET)
    assert solution.at(L=2.2).eigenvalues == pytest.approx((pi / 2.2 * np.arange(1, 4)) ** 2, 1e-4)
    assert command("export", "run", "-o", "mode.pt2") == 2 and "at one setting" in capsys.readouterr().err
    assert command("export", "run", "-o", "mode.pt2", "--at", "L=2", "--mode", "2") == 0
    values = torch.export.load("mode.pt2").module()(torch.tensor([[1 / 3], [1.0]], dtype=torch.float64))
    assert values.abs().numpy() == pytest.approx(1, 1e-3)


@pytest.mark.slow
def test_mathieus_values_hold_between_the_settings_that_were_solved():
    keys = {"domain": {"x": [0, "2*pi"]}, "ranges": {"q": [0, 10]}, "boundary": {"x": "periodic"}}
    solution = pmsm.solve(problem(STRING, equations="-u_xx + 2*q*cos(2*x)*u = E*u", **keys), **QUIET)
    for q in (0.03, 1.7, 9.2):
        errors = solution.at(q=q).eigenvalues - [mathieu_a(0, q), mathieu_b(1, q), mathieu_a(1, q)]
        assert (abs(errors) < 2 * solution.eigenvalue_errors).all()


@pytest.mark.slow
def test_an_attraction_breaks_the_symmetry_of_two_wells():
    equations = ["-u_xx/2 + (x^2 - 4)^2/4*u - 2*u^3 = E*u", "integral(u^2) = 1"]
    solution = pmsm.solve(problem(CLOUD, equations=equations), **QUIET)
    assert solution.summary["verdict"]["converged"] and abs(solution.output("integral(x*u^2)")) > 1.5


@pytest.mark.slow
def test_a_slit_that_the_cells_bridge_is_not_converged():
    keys = {"without": {"slit": "abs(x - y) < 0.002 and x > 0.5"}, "boundary": "u_n = 0"}
    solution = pmsm.solve(problem(DRUM, **keys), **QUIET | {"budget.work": 30})
    assert "thinner than the cells" in solution.summary["verdict"]["cause"]
    assert not solution.summary["verdict"]["converged"] and np.isinf(solution.eigenvalue_errors).all()


def test_the_search_finds_every_copy_of_a_multiple_and_a_value_far_below():
    diagonal = np.concatenate([[-400.0], np.ones(6), np.arange(2.0, 500)])
    search = Search({0: diags_array(diagonal), 1: -eye_array(len(diagonal))}, np.zeros(len(diagonal), bool), 1.0)
    found = search(8, 1, None, np.array([1.0, 2.0], complex), verify=True)
    assert found.is_complete and found.values[:8] == pytest.approx(diagonal[:8])


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (STRING | {"equations": "-u_xx = E*u + 1"}, "equations: it has a source"),
        (STRING | {"boundary": {"x_min": "u = 0", "x_max": "u = 1"}}, "boundary.x_max: it has data"),
        (STRING | {"equations": "-u_xx = u"}, "E is in no equation"),
        (STRING | {"equations": "u_xx + 20*u = E*u"}, "no lowest value.*write -E for E"),
        (STRING | {"equations": "-u_xx = exp(E)*u"}, "polynomials in E"),
        (STRING | {"equations": "-u_xx + u^3 = E*u"}, "its own normalisation"),
        (STRING | {"equations": "u_xxxx = E*u"}, r"need 2 condition\(s\) on x_min, not 1"),
        (STRING | {"boundary": ["u = 0", "u_x = 0"]}, r"need 1 condition\(s\) on x_min, not 2"),
        (STRING | {"equations": "-u_xx + 9*u_x = E*u", "boundary": {"x": "periodic"}}, r"add 'complex: \[u\]'"),
        (STRING | {"complex": ["u"], "equations": "-u_xx = E*conj(u)"}, "has no spectrum"),
        (STRING | wanted(0), "count: give a whole number"),
        (STRING | {"eigenvalue": {"name": "E", "number": 2}}, "unknown key 'number'"),
        (STRING | {"time": [0, 1], "initial": "u = 0"}, "an eigenvalue problem has none"),
        (MORSE | wanted(5), r"4 bound state\(s\).*write count: 4"),
        (BOUND | {"equations": "-u_xx + (x^2 + 0.001*x^3)*u = E*u"}, "no lowest value.*toward infinity"),
        (BOUND | {"equations": "-u_xx + x^2*exp(-x^2/200)*u = E*u"}, r"0 bound state\(s\)"),
    ],
)
def test_bad_input_is_told_its_fix(keys, words):
    with pytest.raises(pmsm.InputError, match=words):
        pmsm.solve(problem(keys), **QUIET)
