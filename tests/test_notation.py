"""Definitions with arguments, and the special functions."""

import numpy as np
import pytest
from helpers import HEAT, points_in, problem
from scipy import special

import lightning_pmsm as pmsm
from lightning_pmsm.geometry.operators import Operator
from lightning_pmsm.results.formulas import parser_for
from lightning_pmsm.symbolic.basis import Basis, autograd_jets

PLAIN = HEAT | {"exact": None}


def values_of(formula, **changes):
    made = problem(PLAIN, **changes)
    z = points_in(made)
    return z.numpy().T, Operator([parser_for(made).formula(formula)], made.scope)(z)[:, 0].numpy()


@pytest.mark.parametrize(
    ("formula", "true"),
    [
        ("besselj(0, 7*x)", lambda x, t: special.j0(7 * x)),
        ("bessely(1, x + t)", lambda x, t: special.y1(x + t)),
        ("besseli(0.5, x)", lambda x, t: np.sinh(x) * np.sqrt(2 / (np.pi * x))),
        ("besselk(2, 1 + x)", lambda x, t: special.kn(2, 1 + x)),
        ("diff(besselj(0, 3*x), x)", lambda x, t: -3 * special.j1(3 * x)),
        ("x^2*diff(besselk(1, x), x, 2) + x*diff(besselk(1, x), x)", lambda x, t: (x**2 + 1) * special.k1(x)),
        ("im(hankel1(0, x)) - im(hankel2(0, x))", lambda x, t: 2 * special.y0(x)),
        ("atan2(t - 0.2, x - 0.5)", lambda x, t: np.arctan2(t - 0.2, x - 0.5)),
        ("atan2(1, -x) + atan2(x, 2)", lambda x, t: np.arctan2(1, -x) + np.arctan2(x, 2)),
        ("diff(atan2(t, x), x)", lambda x, t: -t / (x**2 + t**2)),
        ("asin(x) + arccos(t)", lambda x, t: np.arcsin(x) + np.arccos(t)),
        ("diff(asin(x) - acos(x), x)", lambda x, t: 2 / np.sqrt(1 - x**2)),
        ("where(x < 0.5, asin(2*x), 0)", lambda x, t: np.arcsin(2 * x * (x < 0.5))),
    ],
)
def test_a_special_function_and_its_derivatives(formula, true):
    z, found = values_of(formula)
    np.testing.assert_allclose(found, true(*z), rtol=1e-9, atol=1e-12)


def test_autograd_goes_through_a_bessel_function():
    made = problem(PLAIN)
    operator, z = Operator([parser_for(made).formula("besselj(0, x)")], made.scope), points_in(made)
    second = autograd_jets(operator, z, Basis.of([(0, 0)]))[-1, :, 0]
    np.testing.assert_allclose(second, (special.jv(2, z[:, 0].numpy()) - special.j0(z[:, 0].numpy())) / 2)


def test_a_definition_takes_numbers_formulas_indices_and_other_definitions():
    definitions = {"w": 2, "K(d)": "exp(-w*d^2)", "pair(a, w)": "K(a) + w", "slope(f)": "f_x", "mode(n)": "sin(n*x)"}
    (x, t), found = values_of("pair(x - t, 5) + slope(x^3) + sum(mode(k), k, 1, 2)", definitions=definitions)
    np.testing.assert_allclose(found, np.exp(-2 * (x - t) ** 2) + 5 + 3 * x**2 + np.sin(x) + np.sin(2 * x))


def test_a_definition_may_take_a_field_and_a_vector():
    plane = {"domain": {"x": [0, 1], "y": [0, 1]}}
    short = {"definitions": {"size(v)": "dot(v, v)", "f(a)": "a*(1 - a)"}, "equations": "u_t = size(grad(u)) + f(u)"}
    written_out = problem(PLAIN, equations="u_t = u_x^2 + u_y^2 + u*(1 - u)", **plane)
    assert problem(PLAIN, **short, **plane).equations.expressions == written_out.equations.expressions


@pytest.mark.parametrize("name", ["i", "integral", "re", "arg", "atan2", "besselj"])
def test_a_declared_name_stays_the_users(name):
    made = problem(PLAIN, parameters={name: 0.1}, equations=f"u_t = {name}*u_xx")
    assert made.equations.expressions == problem().equations.expressions


CHAIN = {"f0(a)": "a"} | {f"f{k}(a)": f"f{k - 1}(a)" for k in range(1, 13)}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"definitions": {"K(d)": "d"}, "initial": "u = K(x, t)"}, "K(d) takes 1 argument(s), not 2"),
        ({"definitions": {"K(d)": "d"}, "initial": "u = K"}, "'K' is a function"),
        ({"definitions": {"K(d)": "d*q"}, "initial": "u = K(x)"}, "in K(d): unknown name 'q'"),
        ({"definitions": {"K(d)": "K(d)"}, "initial": "u = K(x)"}, "unknown function 'K'"),
        ({"definitions": {"K(d)": "d +"}}, "definitions.K(d): cannot read"),
        ({"definitions": {"K(d, d)": "d"}}, "different names as arguments"),
        ({"definitions": {"u(d)": "d"}}, "'u' is already"),
        ({"definitions": {"K(d)": {"table": {"x": [0, 1], "K": [0, 1]}}}}, "a table's arguments are its columns"),
        ({"definitions": CHAIN, "initial": "u = f12(x)"}, "deeper than the limit"),
        ({"initial": "u = besselj(x, 1)"}, "the order comes first"),
        ({"initial": "u = J0(x)"}, "besselj(0, a)"),
        ({"initial": "u = asin(2*x)"}, "not finite"),
    ],
)
def test_a_fault_is_named(changes, words):
    with pytest.raises(pmsm.InputError) as caught:
        problem(PLAIN, **changes)
    assert words in str(caught.value)


MODES = {"domain": {"x": [0, 1]}, "equations": "-u_xx = lam*u", "boundary": "u = 0"}


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"unknowns": {"lam": 10}},
        {"fields": ["u", "lam"], "equations": ["-u_xx = lam*u", "integral(u^2) = 1"]},
    ],
)
def test_an_eigenvalue_that_is_not_declared_is_told_its_key(changes):
    with pytest.raises(pmsm.InputError, match="name the eigenvalue"):
        problem(MODES, **changes)


def test_a_problem_that_zero_solves_is_told_so():
    assert "name the eigenvalue" in problem(MODES, parameters={"lam": "pi^2"}).notes()[0]
    assert not problem(MODES, parameters={"lam": 1}, boundary="u = 1").notes()
