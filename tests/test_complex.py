"""Complex fields, from their formulas to their figures."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import SMALL, TINY, points_in, problem
from scipy.io import savemat

import lightning_pmsm as pmsm
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.results.formulas import parser_for
from lightning_pmsm.symbolic.complex_numbers import parts

WAVE = {
    "domain": {"x": [0, "2*pi"]},
    "time": [0, 0.5],
    "time_step": 0.25,
    "fields": ["psi"],
    "complex": ["psi"],
    "equations": "i*psi_t = -psi_xx/2 + abs(psi)^2*psi",
    "initial": "psi = exp(i*x)",
    "boundary": {"x": "periodic"},
    "outputs": {"last": "psi(x=0, t=0.5)", "momentum": "integral(im(conj(psi)*psi_x))(t=0.5)"},
    "exact": "psi = exp(i*(x - 1.5*t))",
}


def wave(points):
    return np.exp(1j * (points[:, 0] - 1.5 * points[:, 1]))


@pytest.mark.parametrize(
    ("formula", "true"),
    [
        *(
            (f"{name}(z)", getattr(np, name))
            for name in ["exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh", "sqrt", "abs", "conj"]
        ),
        ("arg(z)", np.angle),
        ("re(z) - 2*im(z)", lambda z: z.real - 2 * z.imag),
        ("z^3/(1 + i)^2 - z^-2", lambda z: z**3 / 2j - z**-2),
        ("z^0.3 + z^i + 2^z", lambda z: z**0.3 + z**1j + 2**z),
        ("sech(c*z)", lambda z: 1 / np.cosh((0.5 - 2j) * z)),
        ("where(im(z) > 0, log(z), i)", lambda z: np.where(z.imag > 0, np.log(z), 1j)),
        ("diff(abs(z)^2*z, x)", lambda z: 2 * z.real * z + abs(z) ** 2),
        ("diff(conj(z)^2, t)", lambda z: -2j * z.conj()),
        ("sum(i*z, i, 1, 2)", lambda z: 3 * z),
    ],
)
def test_a_formula_is_split_as_numpy_computes_it(formula, true):
    made = problem(WAVE, parameters={"c": "0.5 - 2*i"}, definitions={"z": "x - 3 + i*(t - 0.25)"})
    points = points_in(made)
    found = Operator(parts(parser_for(made).complex_formula(formula)), made.scope)(points).numpy() @ [1, 1j]
    np.testing.assert_allclose(found, true((points.numpy() - [3, 0.25]) @ [1, 1j]), rtol=1e-10, atol=1e-13)
    assert made.parameters == {"c": 0.5 - 2j}


def test_it_is_the_same_problem_as_its_two_real_fields():
    size = "(psi_re^2 + psi_im^2)"
    by_hand = problem(
        WAVE | {"complex": None, "outputs": None, "exact": None},
        fields=["psi_re", "psi_im"],
        equations=[f"-psi_im_t = -psi_re_xx/2 + {size}*psi_re", f"psi_re_t = -psi_im_xx/2 + {size}*psi_im"],
        initial=["psi_re = cos(x)", "psi_im = sin(x)"],
    )
    assert problem(WAVE).expressions == by_hand.expressions and problem(WAVE).fields == ("psi",)


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    return pmsm.solve(problem(WAVE), run_dir=tmp_path_factory.mktemp("wave") / "run", tolerance=1e-3, **SMALL)


def test_the_solution_is_complex_wherever_it_is_asked(solved):
    loaded, points = pmsm.load(solved.run_dir), points_in(solved.problem).numpy()
    assert loaded.summary["verdict"]["converged"] and loaded.predict(points).shape == (len(points), 1)
    np.testing.assert_allclose(loaded.predict(points)[:, 0], wave(points), atol=3e-3)
    np.testing.assert_allclose(
        loaded.derivatives(points, ["psi_x", "x"]), np.c_[1j * wave(points), points[:, 0]], atol=0.02
    )
    assert loaded.derivatives(points, "abs(psi)").dtype == float
    assert loaded.output("last") == pytest.approx(np.exp(-0.75j), abs=3e-3)
    assert 0 < loaded.output_error("last") < 3e-3
    assert loaded.summary["outputs"]["last_im"]["value"] == pytest.approx(np.sin(-0.75), abs=3e-3)
    assert loaded.output("momentum") == pytest.approx(2 * np.pi, rel=3e-3)
    assert loaded.statistics(0.5, draws=2048).mass.value == pytest.approx(2 * np.pi, rel=3e-3)
    grid = loaded.on_grid(5, ["psi", "abs(psi)"], t=0)
    assert (grid["psi"].dtype, grid["abs(psi)"].dtype) == (complex, float)


def test_a_figure_shows_the_modulus_and_the_phase(solved):
    assert {axes.get_ylabel() for axes in solved.plot().axes} >= {"abs(psi)", "arg(psi)"}
    assert "|error in psi|" in {axes.get_ylabel() for axes in solved.plot("error").axes}


def test_a_table_has_both_parts_and_is_read_back(solved, cli):
    assert cli("predict", solved.run_dir, "--grid", 4, "--derivatives", "psi_x", "-o", "out.csv")[0] == 0
    assert Path("out.csv").read_text().startswith("x,t,psi_re,psi_im,re(psi_x),im(psi_x)\n")
    assert cli("output", solved.run_dir, "psi(x=0)", "t=0.5")[1].startswith("t,re(psi(x=0)),im(psi(x=0)),error\n")
    points = points_in(solved.problem).numpy()
    np.savez("named.npz", x=points[:, 0], t=points[:, 1], psi=wave(points))
    savemat("other.mat", {"x": points[:, 0], "t": points[:, 1], "w": wave(points)})
    assert cli("predict", solved.run_dir, "--grid", 4, "-o", "own.csv")[0] == 0
    for words in (["own.csv"], ["named.npz"], ["other.mat", "--names", "psi=w"]):
        code, out, error = cli("evaluate", solved.run_dir, "--json", "--reference", *words)
        assert code == 0 and json.loads(out)["rel_l2"] < 2e-3, error


@pytest.mark.slow
def test_an_export_has_both_parts(solved, cli):
    assert cli("export", solved.run_dir, "-o", "w.pt2")[0] == cli("export", solved.run_dir, "-o", "w.pvd")[0] == 0
    points = points_in(solved.problem)
    found = torch.export.load("w.pt2").module()(points).detach().numpy() @ [1, 1j]
    np.testing.assert_allclose(found, solved.predict(points)[:, 0])
    assert 'Name="psi_im"' in Path("w_frames/0000.vti").read_text()


X = np.linspace(0, 2 * np.pi, 200)


@pytest.mark.parametrize(
    "columns", [{"start": np.exp(1j * X)}, {"psi": np.exp(1j * X)}, {"start_re": np.cos(X), "start_im": np.sin(X)}]
)
def test_a_complex_table_is_a_definition_and_is_saved(columns):
    made = problem(WAVE, definitions={"start": {"table": {"x": X, **columns}}}, initial="psi = start")
    for read in (made, pmsm.Problem.from_dict(made.to_dict())):
        points = points_in(read)
        found = Operator(list(read.start.values()), read.scope)(points).numpy() @ [1, 1j]
        np.testing.assert_allclose(found, np.exp(1j * points[:, 0].numpy()), atol=1e-5)


def test_complex_measurements_are_fitted_as_two_sensors():
    points = points_in(problem(WAVE)).numpy()
    data = {"x": points[:, 0], "t": points[:, 1], "psi": wave(points)}
    made = problem(WAVE, unknowns={"g": 2}, equations="i*psi_t = -psi_xx/2 + g*psi", data=data, exact=None)
    saved = pmsm.load(pmsm.solve(made, run_dir="r", **TINY).run_dir).problem
    np.testing.assert_allclose(saved.measured("psi_re") + 1j * saved.measured("psi_im"), wave(points))


MIXED = {"fields": ["psi", "n"], "initial": ["psi = 1", "n = 0"], "exact": None}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"complex": ["phi"]}, "complex: unknown field 'phi'"),
        ({"complex": None}, "complex: [psi]"),
        ({"equations": "i*psi_t = (psi > 0)*psi_xx"}, "a side of a comparison must be real"),
        ({"equations": "i*psi_t = max(psi, 1)"}, "an argument of max must be real"),
        ({"equations": "re(psi_t) = im(psi)"}, "1 complex field(s) need as many complex equations"),
        ({"outputs": {"top": "maximum(psi)"}}, "must be real"),
        ({"domain": {"x": [0, "i"]}}, "must be real"),
        (MIXED | {"equations": ["i*psi_t = n*psi", "n_t = psi"]}, "take re(...), im(...) or abs(...)"),
        (MIXED | {"equations": ["psi_t = n*psi", "n_t = 1"], "initial": ["psi = 1", "n = i"]}, "a real field equal to"),
    ],
)
def test_a_fault_is_named(changes, words):
    with pytest.raises(pmsm.InputError) as caught:
        problem(WAVE, **changes)
    assert words in str(caught.value)
